"""The size at which each sample's silt ends, as the lab methods of its fractions state it."""

import re

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.stats.trends.compositions import CLAY_UM, USDA_SILT_UM

VISIT = ["survey", "site", "observed_on"]
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_SIZES = re.compile(rf"(?i)(?:{_NUMBER} ?(?:[µμu]m|mm)? ?(?:-|–|to) ?|([<>]) ?=? ?){_NUMBER} ?([µμu]m|mm)\b")
_SILT_ENDS_UM = (16, 75)
"""The finest and the coarsest size at which a national system lets its silt end."""


def sizes_in(lab_method: str) -> tuple[float, float] | None:
    """The least and the greatest particle size in µm that a lab method names.

    >>> sizes_in("pipette, 2-63 µm"), sizes_in("size = 0.002 - 0.02 mm"), sizes_in("<2 µm"), sizes_in("laser")
    ((2.0, 63.0), (2.0, 20.0), (0.0, 2.0), None)
    """
    matches = list(_SIZES.finditer(lab_method))
    # A method may also name the 2 mm sieve that the whole sample has passed.
    for match in reversed(matches):
        least, sign, size, unit = match.groups()
        size_um = _in_um(size, unit)
        sizes = (size_um, np.inf) if sign == ">" else (_in_um(least or "0", unit), size_um)
        if sizes != (0, 2000):
            return sizes
    return None


def _in_um(number: str, unit: str) -> float:
    return round(float(number.replace(",", ".")) * (1000 if unit.lower() == "mm" else 1), 6)


def _silt_end_um(fraction: str, lab_method: str) -> float:
    """The size between silt and sand that a method of one of the three fractions states, or NaN."""
    sizes = sizes_in(lab_method)
    if sizes is None or (fraction == "clay" and sizes == (0, CLAY_UM)):
        return np.nan
    least, most = sizes
    if fraction == "silt":
        silt_end, is_whole_fraction = most, least == CLAY_UM
    else:
        silt_end, is_whole_fraction = least, most >= 1000
    if fraction == "clay" or not is_whole_fraction or not _SILT_ENDS_UM[0] <= silt_end <= _SILT_ENDS_UM[1]:
        raise BisError(
            f"{fraction.capitalize()} by the lab method '{lab_method}' cannot be converted to the USDA's limits of 2 "
            "and 50 µm.",
            "Leave it out with surveys or lab_methods.",
        )
    return silt_end


def silt_ends_um(lab_methods: dict[str, pd.DataFrame]) -> pd.Series:
    """By visit, the size in µm at which silt ends. `lab_methods` has those of each fraction's observations.

    A visit whose methods state no size is taken to follow the USDA.
    """
    stated = []
    for fraction, rows in lab_methods.items():
        by_method = {method: _silt_end_um(fraction, method) for method in rows.lab_method.dropna().unique()}
        stated.append(rows.assign(silt_end_um=rows.lab_method.map(by_method).astype(float)))
    by_visit = pd.concat(stated).groupby(VISIT, dropna=False).silt_end_um.agg(["min", "max"])
    mixed = by_visit[by_visit["min"] < by_visit["max"]]
    if len(mixed):
        raise BisError(
            f"At {listing(mixed.index.get_level_values('site'), 5)}, the silt and the sand are of different limits, "
            f"such as {mixed['min'].iloc[0]:g} and {mixed['max'].iloc[0]:g} µm.",
            "Choose one system with lab_methods.",
        )
    return by_visit["min"].fillna(USDA_SILT_UM).rename("silt_end_um")
