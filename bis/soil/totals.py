"""What a property adds up to over an area, if that means anything."""

from typing import NamedTuple

from bis.soil import units
from bis.soil.properties import Property

M2_PER_HA = 1e4
"""The square metres in a hectare."""
_METRES_IN = {"mm": 0.001, "cm": 0.01, "dm": 0.1, "m": 1.0}
_NO_THICKNESS = ("peat_start_depth", "highest_water_table", "lowest_water_table")


class Total(NamedTuple):
    """A total's column, what it is called, its unit, and the factor by which it follows from mean times hectares."""

    column: str
    noun: str
    unit: str
    factor: float


def total_of(measured: Property) -> Total | None:
    """An amount per area has a total, and a thickness a volume. A content has neither.

    >>> total_of(Property("stock", "kg/m2")), total_of(Property("clay", "%"))
    (Total(column='total', noun='total', unit='t', factor=10.0), None)
    """
    if "/ha" in measured.unit:
        return Total("total", "total", measured.unit.replace("/ha", "", 1), 1.0)
    if measured.unit in _METRES_IN:
        volume = Total("volume_m3", "volume", "m3", _METRES_IN[measured.unit] * M2_PER_HA)
        return None if measured.name in _NO_THICKNESS else volume
    for unit in ("t", "mol", "m3"):
        if factor := units.factor(measured.unit, f"{unit}/ha"):
            return Total("total", "total", unit, factor)
    return None
