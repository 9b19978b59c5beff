"""Experimental variograms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, chunks

MOST_PAIRS = 3_000_000
"""Above this many pairs, a fixed random sample of about this many stands in for them."""


@dataclass(frozen=True)
class Lags:
    """For each lag that has pairs: their mean distance, their semivariance and their number."""

    distance: Floats
    semivariance: Floats
    pairs: Floats


def experimental_variogram(
    xy: Floats, values: Floats, cutoff: float | None = None, lags: int = 15, robust: bool = False
) -> Lags:
    """Matheron's estimator, or Cressie and Hawkins's (1980) if `robust`, from points (n, 2) and values (n,).

    The lags have equal widths up to `cutoff`, by default a third of the bounding box's diagonal, as in gstat. Memory
    does not grow with the number of pairs.

    >>> experimental_variogram(np.array([[0.0, 0], [1, 0], [2, 0]]), np.array([0.0, 1, 3]), 2, 2).semivariance
    array([1.25, 4.5 ])
    """
    cutoff = cutoff or float(np.hypot(*np.ptp(xy, axis=0))) / 3 or 1.0
    pairs, distances, contrasts = np.zeros((3, lags))
    for distance, difference in _pairs(xy, values, cutoff):
        lag = np.clip(np.ceil(distance * lags / cutoff).astype(np.intp) - 1, 0, lags - 1)
        pairs += np.bincount(lag, minlength=lags)
        distances += np.bincount(lag, distance, lags)
        contrasts += np.bincount(lag, np.sqrt(np.abs(difference)) if robust else difference**2, lags)
    pairs, distances, contrasts = (by_lag[pairs > 0] for by_lag in (pairs, distances, contrasts))
    mean_contrast = contrasts / pairs
    if robust:
        bias_correction = 0.457 + 0.494 / pairs  # Cressie and Hawkins 1980
        return Lags(distances / pairs, mean_contrast**4 / bias_correction / 2, pairs)
    return Lags(distances / pairs, mean_contrast / 2, pairs)


def _pairs(xy: Floats, values: Floats, cutoff: float) -> Iterator[tuple[Floats, Floats]]:
    """Distances and differences of the pairs within the cutoff, each pair at most once."""
    count = len(xy)
    if count * (count - 1) // 2 <= MOST_PAIRS:
        yield from _all_pairs(xy, values, cutoff)
        return
    # Every point takes part: random subsets are paired within themselves, which samples all pairs alike.
    order = np.random.default_rng(0).permutation(count)
    for part in chunks(count, max(2 * MOST_PAIRS // count, 64)):
        yield from _all_pairs(xy[order[part]], values[order[part]], cutoff)


def _all_pairs(xy: Floats, values: Floats, cutoff: float) -> Iterator[tuple[Floats, Floats]]:
    for rows in chunks(len(xy), 64):
        distance = cdist(xy[rows], xy[rows.start :])
        near = np.triu(distance <= cutoff, k=1)
        yield distance[near], (values[rows, None] - values[rows.start :])[near]
