"""How well the uncertainty that a map states fits observations, of which some are intervals or censored.

An inexact observation is filled in from how all of them deviate from the map. Filled in from the map's own
distribution, it would make any map look more nearly right.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bis.stats.arrays import TINY, Floats
from bis.stats.geostatistics.censoring import ValueBounds
from bis.stats.geostatistics.kriging import Prediction

_STEPS = 50


class Deviations(NamedTuple):
    """The normal distribution of the observations, in standard deviations from the map."""

    mean: float = 0.0
    sd: float = 1.0

    @classmethod
    def of(cls, low: Floats, high: Floats) -> "Deviations":
        """Fit it to bounds (n,) by expectation-maximisation. The map's own claim counts as one more observation."""
        is_known = np.isfinite(low) | np.isfinite(high)
        order = np.lexsort((high[is_known], low[is_known]))
        bounds, fitted = ValueBounds(low[is_known][order], high[is_known][order], np.zeros(len(order))), cls()
        for _ in range(_STEPS if bounds.inexact.any() else 0):
            expected = bounds.expected(fitted._at(len(order)))
            mean = expected.mean.sum() / (len(order) + 1)
            sum_of_squares = np.sum((expected.mean - mean) ** 2 + expected.variance)
            fitted = cls(float(mean), float(np.sqrt((sum_of_squares + 1) / (len(order) + 1))))
        return fitted

    def _at(self, count: int) -> Prediction:
        return Prediction(np.full(count, self.mean), np.full(count, self.sd**2))

    def squared(self, low: Floats, high: Floats) -> Floats:
        """The squared deviation ratios (n,) of observations between bounds (n,). An inexact one gets its expected one.

        >>> Deviations().squared(np.array([2.0, 0.0]), np.array([2.0, np.inf])).round(6)
        array([4., 1.])
        """
        expected = ValueBounds(low, high, np.zeros(len(low))).expected(self._at(len(low)))
        return expected.mean**2 + expected.variance

    def chance_inside(self, low: Floats, high: Floats, presence: Floats | float = 1.0) -> Floats:
        """The probability (n,) that a value between two bounds (n,) lies within the map's 90% limits.

        With the probability 1 - `presence` the value is zero.

        >>> Deviations().chance_inside(np.array([0.0]), np.array([np.inf])).round(6)
        array([0.9])
        """

        def level_of(score: Floats) -> Floats:
            return np.where(score == -np.inf, 0, 1 - presence * ndtr((self.mean - score) / self.sd))

        # A lower limit of zero holds all the zeros.
        lower_limit, upper_limit = (
            -ndtri(np.minimum(beyond / np.maximum(presence, TINY), 1)) for beyond in (0.95, 0.05)
        )
        within_both = np.minimum(level_of(high), level_of(upper_limit)) - np.maximum(
            level_of(low), level_of(lower_limit)
        )
        return np.asarray(np.maximum(within_both, 0) / np.maximum(level_of(high) - level_of(low), TINY))
