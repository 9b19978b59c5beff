"""Which columns of a table are the bands of spectra, and what their titles say.

A band's title is a number between a prefix and a suffix that it shares with the other bands, as scan_mir.600_abs.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from bis.formats.tables.table import Table

BAND = "nm:"
"""The prefix of the columns that hold a wavelength in a table of spectra."""
FEWEST_BANDS = 3
_FEWEST_FOR_A_SPECTROMETER = 10
_NUMBER = re.compile(r"(?<!\d)(?<!\d[.,])(?:\d[.,]\d+e\+?0*[234]|\d{1,5}(?:[.,]\d+)?)(?!\d)")
_UNIT = re.compile(r"[ _.]?[(\[]?(?:(?P<nm>nm)|cm\^?[-−.]1|cm⁻¹|1/cm)(?![a-z])[)\]]?")
_OTHER_UNITS = {"cm", "mm", "m", "um", "µm", "kpa", "hpa", "bar", "kev", "hz", "khz", "s", "ms"}
_LEAST_NUMBER = 100
_YEARS = range(1800, 2101)
_WORDS_BY_UNIT = {"nm": {"wl", "wvl", "nm", "wavelength", "lambda"}, "cm-1": {"wn", "wavenumber"}}
_WORDS_BY_KIND = {
    "absorbance": {"abs", "absorbance"},
    "reflectance": {"ref", "refl", "reflect", "reflectance"},
    "transmittance": {"trans", "transmittance"},
}
_WORDS_FOR_PERCENT = {"pcnt", "pct", "perc", "percent", "%"}


class _Affixes(NamedTuple):
    """What stands around a band's number, in lower case and without any unit."""

    prefix: str
    suffix: str


class Band(NamedTuple):
    """A column, the number in its title, and the unit that follows that number, if any."""

    column: int
    number: float
    unit: str | None


@dataclass(frozen=True)
class BandSet:
    """The columns whose titles differ only in their number, in the order of the file."""

    affixes: _Affixes
    bands: list[Band]

    @property
    def pattern(self) -> str:
        """The titles with a star for the number."""
        return "*".join(self.affixes)

    @property
    def columns(self) -> list[int]:
        """The column of each band."""
        return [band.column for band in self.bands]

    @cached_property
    def words(self) -> set[str]:
        """The words of the prefix and the suffix."""
        return set(re.findall(r"[^\W\d_]+|%", self.pattern))

    def units_of(self, band: Band) -> set[str]:
        """What a band's title says of its unit: nothing, 'nm', 'cm-1', or both."""
        in_affixes = {unit for unit, words in _WORDS_BY_UNIT.items() if words & self.words}
        return in_affixes | ({band.unit} if band.unit else set())

    @property
    def bare_numbers(self) -> list[float]:
        """The numbers whose titles name no unit."""
        return [band.number for band in self.bands if not self.units_of(band)]

    @property
    def is_in_percent(self) -> bool:
        """Whether the titles say that the cells are percentages."""
        return bool(self.words & _WORDS_FOR_PERCENT)

    @property
    def kind(self) -> str | None:
        """What the titles say was measured, if they do."""
        kinds = [kind for kind, words in _WORDS_BY_KIND.items() if words & self.words]
        return kinds[0] if len(kinds) == 1 else None

    @property
    def is_of_a_spectrometer(self) -> bool:
        """Whether it can hardly be anything but spectra, as a few depths or a series of years can."""
        bare = self.bare_numbers
        are_years = 0 < len(bare) < _LEAST_NUMBER and all(number in _YEARS for number in bare)
        return len(self.bands) >= _FEWEST_FOR_A_SPECTROMETER and not are_years


def _readings_of(column: int, title: str) -> Iterator[tuple[_Affixes, Band]]:
    """The title as a band, once for each number in it."""
    title = title.lower()
    for number in _NUMBER.finditer(title):
        prefix, suffix = title[: number.start()], title[number.end() :]
        unit = _UNIT.search(suffix)
        unit_name = None if unit is None else "nm" if unit["nm"] else "cm-1"
        suffix = _UNIT.sub("", suffix)
        if suffix.strip(" _.()[]") not in _OTHER_UNITS:
            yield _Affixes(prefix, suffix), Band(column, float(number[0].replace(",", ".")), unit_name)


def _are_counted(numbers: Collection[float]) -> bool:
    """Whether the numbers only count the columns, as V1 to V2151 do."""
    return _LEAST_NUMBER - 1 in numbers and _LEAST_NUMBER in numbers


def band_sets(table: Table) -> list[BandSet]:
    """The sets of columns that may be bands, in the order of the file."""
    readings_by_column = [list(_readings_of(column, title)) for column, title in enumerate(table.header)]
    counts = Counter(affixes for readings in readings_by_column for affixes, _ in readings)
    bands_by_affixes = defaultdict(list)
    for readings in filter(None, readings_by_column):
        affixes, band = max(readings, key=lambda reading: counts[reading[0]])
        bands_by_affixes[affixes].append(band)
    sets = [
        BandSet(affixes, [band for band in bands if band.number >= _LEAST_NUMBER])
        for affixes, bands in bands_by_affixes.items()
        if not _are_counted({band.number for band in bands})
    ]
    return [band_set for band_set in sets if len(band_set.bands) >= FEWEST_BANDS]


def likely_band_sets(table: Table) -> list[BandSet]:
    """The sets of a spectrometer or, if there are none, those whose titles have little else than their number."""
    sets = band_sets(table)
    of_spectrometers = [band_set for band_set in sets if band_set.is_of_a_spectrometer]
    plain = [band_set for band_set in sets if not band_set.words or not band_set.bare_numbers]
    return of_spectrometers or plain or sets
