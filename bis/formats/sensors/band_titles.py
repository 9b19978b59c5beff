"""Which columns of a table are the bands of spectra, and at which wavelengths."""

import re
from collections import Counter
from dataclasses import dataclass

from bis.errors import BisError, listing
from bis.formats.tables.table import Table
from bis.messages import AddOption, Note, Option

BAND = "nm:"
"""The prefix of the columns that hold a wavelength in a table of spectra."""
_TITLE = re.compile(
    r"(?i)(?P<prefix>[a-z]{1,4}[._ ]?|wave(?:length|number)[._ ]?)?"
    r"(?P<number>\d{3,5}(?:[.,]\d+)?|\d[.,]\d+e\+?0*[234])"
    r"[ _]?[(\[]?(?P<unit>nm|cm\^?[-−]1|cm⁻¹|1/cm)?[)\]]?"
)
_LONGEST_NEAR_INFRARED_NM = 3000
_NM_PER_CM = 1e7
_FEWEST_BANDS = 3


@dataclass(frozen=True)
class _Band:
    prefix: str
    number: float
    units: set[str]
    """What the title says of its unit: nothing, 'nm', 'cm-1', or both."""


def _band_of(title: str) -> _Band | None:
    match = _TITLE.fullmatch(title)
    if not match:
        return None
    prefix, unit = (match["prefix"] or "").lower(), (match["unit"] or "").lower()
    units = set()
    if prefix.startswith(("wl", "nm", "wavelength")) or unit == "nm":
        units.add("nm")
    if prefix.startswith(("wn", "wavenumber")) or "cm" in unit:
        units.add("cm-1")
    return _Band(prefix, float(match["number"].replace(",", ".")), units)


def _bands_in(table: Table) -> dict[int, _Band]:
    bands = {column: band for column, title in enumerate(table.header) if (band := _band_of(title))}
    # A title such as x_32721 is no band, as too few others share its prefix.
    prefixes = Counter(band.prefix for band in bands.values())
    return {column: band for column, band in bands.items() if prefixes[band.prefix] >= _FEWEST_BANDS and band.number}


def bands_of(table: Table, wavenumbers: bool = False) -> dict[int, float]:
    """The wavelength in nm of each column that is named by one, or by a wavenumber as wn_3800 or 3800 cm-1.

    A number without a unit is a wavelength, unless the titles are said to be `wavenumbers`.
    """
    wavelengths_nm = {}
    for column, band in _bands_in(table).items():
        is_wavenumber = "cm-1" in band.units or (wavenumbers and not band.units)
        wavelengths_nm[column] = round(_NM_PER_CM / band.number, 3) if is_wavenumber else band.number
    return wavelengths_nm


def checked_bands(table: Table, wavenumbers: bool | None) -> dict[int, float]:
    """As `bands_of`, in the order of the wavelengths. The table gets notes on how its titles were read.

    If it is not said whether bare numbers are `wavenumbers`, those that look like it are refused.
    """
    bands, wavelengths_nm = _bands_in(table), bands_of(table, bool(wavenumbers))
    if len(bands) < _FEWEST_BANDS:
        raise BisError(
            f"{table.name} needs a row for each spectrum and a column for each wavelength, at least three.",
            "Name each by its nm, such as 350, or by its wavenumber, such as wn_3800.",
        )
    if both := [table.header[column] for column, band in bands.items() if len(band.units) > 1]:
        raise BisError(f"The titles {listing(both, 3)} name both a wavelength and a wavenumber.", "Correct them.")
    counts = Counter(wavelengths_nm.values())
    if twins := [table.header[column] for column, nm in wavelengths_nm.items() if counts[nm] > 1]:
        raise BisError(
            f"{table.name} has several columns for one wavelength ({listing(twins, 6)}). Each must be named once.",
            "Remove the repeats, or give their titles more decimals.",
        )
    if wavenumbers and all("nm" in band.units for band in bands.values()):
        remedy = "Leave out " + Option("wavenumbers", True) + ", or correct them."
        raise BisError(f"The titles of {table.name} name wavelengths.", remedy)
    if converted := [nm for column, nm in wavelengths_nm.items() if nm != bands[column].number]:
        table.notes.append(Note(f"Read the wavenumbers as wavelengths of {min(converted):g} to {max(converted):g} nm."))
    if wavenumbers is None and looks_like_wavenumbers(table):
        bare = [band.number for band in bands.values() if not band.units]
        in_cm, in_nm = AddOption("wavenumbers", True), Option("wavelengths", True)
        raise BisError(
            f"The bands {bare[0]:g} to {bare[-1]:g} of {table.name} have no unit, and look like wavenumbers.",
            in_cm + " if they are in cm-1, or " + in_nm + " if they are in nm.",
        )
    title_by_prefix = {band.prefix: table.header[column] for column, band in bands.items()}
    if len(title_by_prefix) > 1:
        raise BisError(
            f"{table.name} has columns of several kinds that could be bands ({listing(title_by_prefix.values(), 4)}).",
            "Give the bands titles of one kind, and rename or remove the other columns.",
        )
    return {column: wavelengths_nm[column] for column in sorted(wavelengths_nm, key=wavelengths_nm.__getitem__)}


def looks_like_wavenumbers(table: Table) -> bool:
    """Whether the titles without a unit descend, or reach beyond the near infrared."""
    bare = [band.number for band in _bands_in(table).values() if not band.units]
    return bool(bare) and (max(bare) > _LONGEST_NEAR_INFRARED_NM or bare[0] > bare[-1])
