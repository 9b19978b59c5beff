"""How well the uncertainty that a map states fits observations, of which some are intervals or censored."""

import numpy as np
from scipy.special import ndtr
from scipy.stats import truncnorm

from bis.stats.arrays import TINY, Floats


def squared_deviations(low: Floats, high: Floats) -> Floats:
    """The squared deviation ratios (n,) of observations whose bounds (n,) are in standard deviations from the map.

    An inexact observation gets the ratio that the map expects of it, so that the mean is 1 if the map is right.

    >>> squared_deviations(np.array([2.0, 0.0]), np.array([2.0, np.inf])).round(6)
    array([4., 1.])
    """
    ratios = np.clip(0, low, high) ** 2  # of the point between the bounds that is nearest to the map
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
    level_of_low = np.where(low == -np.inf, 0, 1 - presence * ndtr(-low))
    level_of_high = 1 - presence * ndtr(-high)
    level_of_lower_limit = np.where(presence < 0.95, 0, 0.05)  # a lower limit of zero holds all the zeros
    within_both = np.maximum(np.minimum(level_of_high, 0.95) - np.maximum(level_of_low, level_of_lower_limit), 0)
    return np.asarray(within_both / np.maximum(level_of_high - level_of_low, TINY))
