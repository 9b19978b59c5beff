"""Which columns of a table are the bands of spectra, and at which wavelengths."""

import re
from collections import Counter
from dataclasses import dataclass

from bis.errors import BisError, listing
from bis.formats.tables.table import Table

BAND = "nm:"
"""The prefix of the columns that hold a wavelength in a table of spectra."""
_TITLE = re.compile(
    r"(?i)(?P<prefix>[a-z]{1,4}[._ ]?|wave(?:length|number)[._ ]?)?"
    r"(?P<number>\d{3,5}(?:[.,]\d+)?|\d[.,]\d+e\+?0*[234])"
    r"[ _]?[(\[]?(?P<unit>nm|cm\^?[-−]1|cm⁻¹|1/cm)?[)\]]?"
)
_LONGEST_NEAR_INFRARED_NM = 3000


@dataclass(frozen=True)
class _Band:
    prefix: str
    number: float
    units: set[str]
    """What the title says of its unit: nothing, 'nm', 'cm-1', or both."""


def _bands_in(table: Table) -> dict[int, _Band]:
    bands = {}
    for index, title in enumerate(table.header):
        if found := _TITLE.fullmatch(title):
            prefix, unit = (found["prefix"] or "").lower(), (found["unit"] or "").lower()
            says = {
                "nm": prefix.startswith(("wl", "nm", "wavelength")) or unit == "nm",
                "cm-1": prefix.startswith(("wn", "wavenumber")) or "cm" in unit,
            }
            bands[index] = _Band(prefix, float(found["number"].replace(",", ".")), set(filter(says.get, says)))
    prefixes = Counter(band.prefix for band in bands.values())
    return {index: band for index, band in bands.items() if prefixes[band.prefix] > 2 and band.number}  # not x_32721


def bands_of(table: Table, wavenumbers: bool = False) -> dict[int, float]:
    """The wavelength in nm of each column that is named by one, or by a wavenumber as wn_3800 or 3800 cm-1.

    A number without a unit is a wavelength, unless the titles are said to be `wavenumbers`.
    """
    return {
        index: round(1e7 / band.number, 3) if "cm-1" in band.units or (wavenumbers and not band.units) else band.number
        for index, band in _bands_in(table).items()
    }


def checked_bands(table: Table, wavenumbers: bool | None) -> dict[int, float]:
    """As `bands_of`, in the order of the wavelengths. The table gets notes on how its titles were read.

    If it is not said whether bare numbers are `wavenumbers`, those that look like it are refused.
    """
    found, bands = _bands_in(table), bands_of(table, bool(wavenumbers))
    if len(bands) < 3:
        raise BisError(
            f"{table.name} needs a row for each spectrum and a column for each wavelength, at least three. Name each "
            "by its nm, such as 350, or by its wavenumber, such as wn_3800."
        )
    if both := [table.header[index] for index, band in found.items() if len(band.units) > 1]:
        raise BisError(f"The titles {listing(both, 3)} name both a wavelength and a wavenumber. Correct them.")
    counts = Counter(bands.values())
    if twins := [table.header[index] for index, nm in bands.items() if counts[nm] > 1]:
        raise BisError(
            f"{table.name} has several columns for one wavelength ({listing(twins, 6)}). Each must be named once. "
            "Remove the repeats, or give their titles more decimals."
        )
    bare = [band.number for band in found.values() if not band.units]
    if wavenumbers and not bare and all("nm" in band.units for band in found.values()):
        raise BisError(f"The titles of {table.name} name wavelengths. Leave out --wavenumbers, or correct them.")
    if converted := [nm for index, nm in bands.items() if nm != found[index].number]:
        table.notes.append(f"Read the wavenumbers as wavelengths of {min(converted):g} to {max(converted):g} nm.")
    if wavenumbers is None and looks_like_wavenumbers(table):
        raise BisError(
            f"The bands {bare[0]:g} to {bare[-1]:g} of {table.name} have no unit, and look like wavenumbers. Add "
            "--wavenumbers if they are in cm-1, or --wavelengths if they are in nm."
        )
    if len(prefixes := {band.prefix: table.header[index] for index, band in found.items()}) > 1:
        raise BisError(
            f"{table.name} has columns of several kinds that could be bands ({listing(prefixes.values(), 4)}). Give "
            "the bands titles of one kind, and rename or remove the other columns."
        )
    return dict(sorted(bands.items(), key=lambda item: item[1]))


def looks_like_wavenumbers(table: Table) -> bool:
    """Whether the titles without a unit descend, or reach beyond the near infrared."""
    bare = [band.number for band in _bands_in(table).values() if not band.units]
    return bool(bare) and (max(bare) > _LONGEST_NEAR_INFRARED_NM or bare[0] > bare[-1])
