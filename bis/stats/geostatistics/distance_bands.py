"""Calibrating limits by the distance to the nearest point, from predictions that were held out at such distances."""

from collections.abc import Iterator, Sequence

import numpy as np

from bis.stats.arrays import TINY, Floats, Integers, Mask

PRIOR_PLACES = 30
"""A model's own limits count for as much as this many held-out places."""
_FACTOR_BOUNDS = (0.1, 10)
_PLACES_IN_A_BAND = 200
_BAND_RATIO = 2.0
"""A band of distances ends at least this many times as far out as it starts."""


def bands_of(distances_m: Floats, places: Integers) -> Iterator[tuple[float, Mask]]:
    """Cut held-out points (n,) into bands from near to far, each with enough places to calibrate it.

    A band comes as its median distance and its points.
    """
    descending = np.sort(distances_m[np.unique(places, return_index=True)[1]])[::-1]
    edges = [np.inf]
    while len(descending) >= 2 * _PLACES_IN_A_BAND:
        edge = min(descending[_PLACES_IN_A_BAND], descending[0] / _BAND_RATIO)
        descending = descending[descending < edge]
        if len(descending) >= _PLACES_IN_A_BAND:
            edges.insert(0, edge)
    for start, end in zip([0.0, *edges], edges, strict=False):
        inside = (start <= distances_m) & (distances_m < end)
        yield float(np.median(distances_m[inside])), inside


def between_bands(distances_m: Floats, of_bands_m: Sequence[float], by_band: Sequence[float] | Floats) -> Floats:
    """What the bands hold, at any distances. It changes gradually between the bands, and not beyond them."""
    return np.interp(np.log(distances_m + TINY), np.log(np.array(of_bands_m) + TINY), by_band)


def stretch(
    ratios: Floats, level: float, places_per_ratio: float, prior: float = 1.0, prior_places: int = PRIOR_PLACES
) -> float:
    """The factor on a limit's distance from the median at which it holds the share `level` of the held-out values.

    `ratios` (n,) say how far each value lies out, in such distances. A few places hardly move it from the `prior`.
    """
    if not len(ratios):
        return prior
    quantile = np.clip(np.quantile(ratios, level, method="weibull"), *_FACTOR_BOUNDS)
    places = len(ratios) * places_per_ratio
    trust = places / (places + prior_places)
    return float(quantile**trust * prior ** (1 - trust))
