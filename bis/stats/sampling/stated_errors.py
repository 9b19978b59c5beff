"""How well the uncertainty that a map states fits observations, of which some are intervals or limits."""

import numpy as np
from scipy.special import ndtr
from scipy.stats import truncnorm

from bis.stats.arrays import Floats


def squared_deviations(low: Floats, high: Floats) -> Floats:
    """The squared deviation ratios (n,) of observations whose bounds (n,) are in standard deviations from the map.

    An interval or a limit gets the ratio that the map expects of it, so that the mean is 1 if the map is right.

    >>> squared_deviations(np.array([2.0, 0.0]), np.array([2.0, np.inf])).round(6)
    array([4., 1.])
    """
    ratios = np.clip(0, low, high) ** 2
    is_wide = (low + 1e-4 < high) & (ratios < 400)  # elsewhere the nearest bound is as good, and has no rounding error
    if is_wide.any():
        mean, variance = truncnorm.stats(low[is_wide], high[is_wide], moments="mv")
        ratios[is_wide] = mean**2 + variance
    return np.asarray(ratios)


def chance_inside(low: Floats, high: Floats, presence: Floats | float = 1.0) -> Floats:
    """The map's own probability (n,) that a value between two bounds (n,) lies within its 90% limits.

    The bounds are in standard deviations from the map. With the probability 1 - `presence` the value is zero.

    >>> chance_inside(np.array([0.0]), np.array([np.inf])).round(6)
    array([0.9])
    """
    start = np.where(low == -np.inf, 0, 1 - presence * ndtr(-low))
    end = 1 - presence * ndtr(-high)
    floor = np.where(presence < 0.95, 0, 0.05)  # a lower limit of zero holds all the zeros
    return np.asarray(np.maximum(np.minimum(end, 0.95) - np.maximum(start, floor), 0) / np.maximum(end - start, 1e-300))
