"""Whether bands without a unit are wavelengths or wavenumbers, by their spacing, their range and their titles."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from bis.errors import BisError, listing
from bis.formats.sensors.band_titles import BandSet
from bis.formats.tables.table import Table
from bis.messages import AddOption, Note, Option
from bis.stats.arrays import Floats

_NM_PER_CM = 1e7
_LONGEST_NEAR_INFRARED_NM = 3000
_DETECTOR_ENDS_NM = ((900, 1100), (1650, 1750), (2400, 2700))
"""Where the range of silicon, of InGaAs and of extended InGaAs ends."""
_FINGERPRINT_CM, _HYDROXYL_CM = 1000, 3500
"""A mid-infrared spectrum in wavenumbers reaches from below the first to above the second."""
_NEAR_INFRARED_FROM_CM = 3600
_MID_INFRARED_WORDS = {"mir", "ftir", "drift", "drifts"}
_NEAR_INFRARED_WORDS = {"vis", "nir", "visnir", "vnir", "swir"}
_FEWEST_FOR_A_SPACING = 6
_MOST_UNEVENNESS = 0.1


class BandUnit(NamedTuple):
    """The verdict on bands without a unit, with its reason as a clause."""

    are_wavenumbers: bool
    is_sure: bool
    why: str


def _unevenness(numbers: Floats) -> float:
    """How far sorted numbers stray from even steps, in steps."""
    even, step = np.linspace(numbers[0], numbers[-1], len(numbers), retstep=True)
    return float(np.abs(numbers - even).max() / abs(step)) if step else 0.0


def judged_unit(band_set: BandSet) -> BandUnit:
    """Judge the bands whose titles name no unit, of which there must be some."""
    bare = band_set.bare_numbers
    numbers = np.sort(bare)
    least, most = numbers[0], numbers[-1]
    has_spacing = len(numbers) >= _FEWEST_FOR_A_SPACING
    is_even = has_spacing and _unevenness(numbers) <= _MOST_UNEVENNESS * _unevenness(1 / numbers)
    # A Fourier-transform instrument takes even steps in wavenumber, so its wavelengths take even steps in 1/x.
    is_even_inverted = has_spacing and _unevenness(1 / numbers) < _MOST_UNEVENNESS * _unevenness(numbers)
    fits_near_infrared_nm = most <= _LONGEST_NEAR_INFRARED_NM

    if is_even_inverted and fits_near_infrared_nm:
        return BandUnit(False, True, "they lie in the near infrared, and are evenly spaced as wavenumbers")
    if band_set.words & _MID_INFRARED_WORDS and (least < _FINGERPRINT_CM or is_even_inverted):
        return BandUnit(not is_even_inverted, True, "their titles say mid-infrared")
    if band_set.words & _NEAR_INFRARED_WORDS and (fits_near_infrared_nm or least >= _NEAR_INFRARED_FROM_CM):
        return BandUnit(not fits_near_infrared_nm, True, "their titles say visible or near infrared")
    if is_even and least < _FINGERPRINT_CM and most > _HYDROXYL_CM:
        return BandUnit(True, True, "they span the mid-infrared in even steps")
    if is_even_inverted:
        are_wavenumbers = bool(least >= _NEAR_INFRARED_FROM_CM)
        return BandUnit(are_wavenumbers, False, "they were converted from even steps in the other unit")
    if not fits_near_infrared_nm:
        return BandUnit(True, False, "they reach beyond the near infrared")
    if band_set.words & _MID_INFRARED_WORDS:
        return BandUnit(True, False, "their titles say mid-infrared")
    if bare[0] <= bare[-1]:
        return BandUnit(False, True, "they ascend through the visible or near infrared")
    if any(start <= most <= end for start, end in _DETECTOR_ENDS_NM):
        return BandUnit(False, False, "they end where a detector of the near infrared does, though they descend")
    return BandUnit(True, False, "they descend")


def wavelengths_of(band_set: BandSet, wavenumbers: bool) -> dict[int, float]:
    """The wavelength in nm of each column, the shortest first. `wavenumbers` speaks for the titles without a unit."""
    wavelengths_nm = {}
    for band in band_set.bands:
        units = band_set.units_of(band)
        is_wavenumber = "cm-1" in units or (wavenumbers and not units)
        wavelengths_nm[band.column] = round(_NM_PER_CM / band.number, 3) if is_wavenumber else band.number
    return {column: wavelengths_nm[column] for column in sorted(wavelengths_nm, key=wavelengths_nm.__getitem__)}


def checked_wavelengths(table: Table, band_set: BandSet, wavenumbers: bool | None) -> dict[int, float]:
    """As `wavelengths_of`. Unless `wavenumbers` is given, it must be sure. The table gets notes on what was taken."""
    bands = band_set.bands
    if both := [table.header[band.column] for band in bands if len(band_set.units_of(band)) > 1]:
        raise BisError(f"The titles {listing(both, 3)} name both a wavelength and a wavenumber.", "Correct them.")
    if wavenumbers and all("nm" in band_set.units_of(band) for band in bands):
        remedy = "Leave out " + Option("wavenumbers", True) + ", or correct them."
        raise BisError(f"The titles of {table.name} name wavelengths.", remedy)
    reason = ""
    if wavenumbers is None and (bare := band_set.bare_numbers):
        unit = judged_unit(band_set)
        if not unit.is_sure:
            looks = "wavenumbers" if unit.are_wavenumbers else "wavelengths"
            in_cm, in_nm = AddOption("wavenumbers", True), Option("wavelengths", True)
            raise BisError(
                f"The bands {bare[0]:g} to {bare[-1]:g} of {table.name} have no unit. "
                f"They look like {looks}, as {unit.why}.",
                in_cm + " if they are in cm-1, or " + in_nm + " if they are in nm.",
            )
        wavenumbers, reason = unit.are_wavenumbers, f" The bands have no unit, but {unit.why}."
    wavelengths_nm = wavelengths_of(band_set, bool(wavenumbers))
    counts = Counter(wavelengths_nm.values())
    if twins := [table.header[column] for column, nm in wavelengths_nm.items() if counts[nm] > 1]:
        raise BisError(
            f"{table.name} has several columns for one wavelength ({listing(twins, 6)}). Each must be named once.",
            "Remove the repeats, or give their titles more decimals.",
        )
    if converted := [wavelengths_nm[band.column] for band in bands if wavelengths_nm[band.column] != band.number]:
        span = f"{min(converted):g} to {max(converted):g} nm"
        table.notes.append(Note(f"Read the wavenumbers as wavelengths of {span}.{reason}"))
    return wavelengths_nm
