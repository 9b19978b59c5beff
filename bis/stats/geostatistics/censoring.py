"""Conditioning on censored and interval observations jointly, by expectation propagation (Minka 2001).

Each such observation is replaced by a pseudo-observation: a value with an error variance, which kriging can take. It
is chosen so that the point's leave-one-out prediction, updated with it, has the mean and variance of that prediction
cut off at the observation's bounds. The pseudo-observations depend on each other, so this is repeated until they
settle. The slope of their likelihood is then that of the censored data, so a model's parameters can be fitted to them
too. `Propagation.fit` does the two in turn, for every model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.points import Points

VAGUE = 300
"""Each inexact value has a prior with this many times the variance of the data. It keeps a pseudo-observation
finite where its bounds say nothing new."""
MOST_STEPS = 60
"""The steps after which pseudo-observations that have not settled are given up on."""
_FIRST_DAMPING, _LEAST_DAMPING = 0.8, 0.15  # the share of its full update that a pseudo-observation takes
_DAMPING_CUT = 0.7
_MOST_ROUNDS, _STEPS_IN_A_ROUND = 12, 3
_Parameters = TypeVar("_Parameters")


@dataclass(frozen=True)
class ValueBounds:
    """What each observation (n,) lies between on the transformed scale, and the variance of its measuring error.

    The bounds of an exact observation are equal.
    """

    low: Floats
    high: Floats
    error_variance: Floats

    @property
    def inexact(self) -> Mask:
        """Which observations (n,) are intervals or censored."""
        return self.low < self.high

    def take(self, chosen: Integers | Mask) -> "ValueBounds":
        """The bounds of some of the observations."""
        return ValueBounds(self.low[chosen], self.high[chosen], self.error_variance[chosen])

    def minus(self, offset: Floats) -> "ValueBounds":
        """The bounds of the residuals from a known mean (n,)."""
        return ValueBounds(self.low - offset, self.high - offset, self.error_variance)

    def expected(self, normal: Prediction) -> Prediction:
        """The mean and variance (n,) of normal variables, given that each lies within its bounds."""
        mean, variance, inexact = self.low.copy(), np.zeros(len(self.low)), self.inexact
        centre, spread = normal.mean[inexact], np.sqrt(np.maximum(normal.variance[inexact], 1e-200))
        score_mean, score_variance = truncated_moments(
            (self.low[inexact] - centre) / spread, (self.high[inexact] - centre) / spread
        )
        mean[inexact] = centre + spread * score_mean
        variance[inexact] = spread**2 * score_variance
        return Prediction(mean, variance)

    def drawn(self, from_others: Prediction, chances: Floats) -> Floats:
        """Draws (c, n) of the true values at uniform `chances` (c, n), given what the other points say of them."""
        drawn = np.tile(self.low, (len(chances), 1))
        is_unsure = self.inexact | (self.error_variance > 0)
        unsure, chances = self.take(is_unsure), chances[:, is_unsure]
        mean, variance = from_others.mean[is_unsure], from_others.variance[is_unsure]
        sd = np.sqrt(variance)

        # An interval or a censored value is drawn from the part of that prediction that lies within its bounds.
        lowest_level, highest_level = ndtr((unsure.low - mean) / sd), ndtr((unsure.high - mean) / sd)
        levels = np.clip(lowest_level + chances * (highest_level - lowest_level), 1e-12, 1 - 1e-12)
        within_bounds = np.clip(mean + sd * ndtri(levels), unsure.low, unsure.high)

        # An imprecise value is drawn from that prediction, once it is updated with the measurement.
        gain = variance / (variance + unsure.error_variance)
        measured = np.where(unsure.inexact, mean, unsure.low)
        updated = mean + gain * (measured - mean) + np.sqrt(variance * (1 - gain)) * ndtri(np.maximum(chances, 1e-12))

        drawn[:, is_unsure] = np.where(unsure.inexact, within_bounds, updated)
        return drawn


def truncated_moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and variance (n,) of a standard normal variable between bounds (n,). SciPy computes them one by one.

    >>> [moment.round(4) for moment in truncated_moments(np.array([0.0, 40]), np.array([np.inf, np.inf]))]
    [array([ 0.7979, 40.025 ]), array([0.3634, 0.0006])]
    """
    sign = np.where(low > -high, -1.0, 1.0)  # mirrored into the lower tail, which keeps its digits
    near, far = np.maximum(sign * low, sign * high), np.minimum(sign * low, sign * high)
    shift = np.minimum(near + 100, 0)  # further out than 100, a tail only shifts
    near, far = np.minimum(near - shift, 1e3), np.maximum(far - shift, -1e3)
    with np.errstate(all="ignore"):  # bounds that almost meet hold no mass, and are treated as uniform below
        log_mass = log_ndtr(near) + np.log(-np.expm1(log_ndtr(far) - log_ndtr(near)))
        density_far = np.exp(-(far**2) / 2 - log_mass) / np.sqrt(2 * np.pi)
        density_near = np.exp(-(near**2) / 2 - log_mass) / np.sqrt(2 * np.pi)
        mean = density_far - density_near
        variance = 1 + far * density_far - near * density_near - mean**2
    is_narrow = near - far < 1e-2
    mean = np.where(is_narrow, (far + near) / 2, mean)
    variance = np.where(is_narrow, (near - far) ** 2 / 12, variance)
    return sign * (mean + shift), np.clip(variance, 1e-200, 1)


class Propagation:
    """The pseudo-observations of one set of points, which start from a first guess with its error variance (n,).

    `values` and `error_variance` are what to krige from; exact observations keep their own. `expected` has each
    observation's mean and variance given all the data. `vague` (n,) may be lowered where nothing else holds the values.
    """

    def __init__(self, values: Floats, error_variance: Floats, value_bounds: ValueBounds) -> None:
        self.value_bounds, self.values, self.error_variance = value_bounds, values.copy(), error_variance.copy()
        self.expected = Prediction(
            values, np.where(value_bounds.inexact, error_variance - value_bounds.error_variance, 0)
        )
        self.vague = np.full(len(values), float(VAGUE))
        self.is_settled = True
        self._guess = values[value_bounds.inexact]
        # Sorted, so that the order of the rows changes no digit.
        self._data_variance = (
            float(np.sort(values).var() + np.sort(self.expected.variance).mean()) if len(values) else 0.0
        )

    def fit(
        self,
        fit: Callable[[_Parameters | None], _Parameters],
        leave_one_out: Callable[[_Parameters], Prediction],
        tolerance: float,
    ) -> _Parameters:
        """Fit a model's parameters in turn with the pseudo-observations, and leave those settled under them.

        Both functions read the present `values` and `error_variance`. `fit` may start from the parameters of the
        round before. For `leave_one_out` and `tolerance`, see `settle`.
        """
        parameters = fit(None)
        inexact = self.value_bounds.inexact
        for _ in range(_MOST_ROUNDS if inexact.any() else 0):
            before = self.expected.mean[inexact]
            self.settle(partial(leave_one_out, parameters), tolerance, _STEPS_IN_A_ROUND)
            parameters = fit(parameters)
            if self._relative_size(self.expected.mean[inexact] - before) < 2 * tolerance:
                break
        self.settle(partial(leave_one_out, parameters), tolerance)
        return parameters

    def settle(self, leave_one_out: Callable[[], Prediction], tolerance: float, steps: int = MOST_STEPS) -> None:
        """Update the pseudo-observations under given parameters. `is_settled` says whether the `steps` were enough.

        `leave_one_out` predicts each of the present `values` (n,) from the others, with its own error in the
        variance, or gives NaN where it cannot. `tolerance` is in standard deviations of the data.
        """
        damping, previous_change = _FIRST_DAMPING, np.inf
        for _ in range(steps if self.value_bounds.inexact.any() else 0):
            change = self._update(leave_one_out(), damping)
            self.is_settled = change < tolerance
            if self.is_settled:
                return
            if change > previous_change:  # close neighbours that all make up for the same gap overshoot together
                damping = max(damping * _DAMPING_CUT, _LEAST_DAMPING)
            previous_change = change

    def of(self, points: Points) -> Points:
        """The points with the present pseudo-observations as their values."""
        return replace(points, values=self.values.copy(), error_variance=self.error_variance.copy())

    def _relative_size(self, gaps: Floats) -> float:
        return float(np.sqrt(np.mean(np.sort(gaps**2)) / self._data_variance))

    def _update(self, others: Prediction, damping: float) -> float:
        """One step for all the points at once. Returns how far the expected values still are from agreeing.

        Normal distributions are multiplied by adding their precisions, and their pulls: precision times mean.
        """
        inexact = self.value_bounds.inexact
        value_bounds = self.value_bounds.take(inexact)
        least_variance = 1e-12 * self._data_variance
        prior_precision = 1 / (self.vague[inexact] * self._data_variance)
        variance = np.maximum(self.error_variance[inexact] - value_bounds.error_variance, least_variance)
        precision = 1 / variance
        pull = self.values[inexact] / variance

        # What the other points say of each one. Where they say nothing, their precision is zero.
        others_precision = np.nan_to_num(
            1 / np.maximum(others.variance[inexact] - variance, 1e-9 * self._data_variance)
        )
        others_pull = others_precision * np.nan_to_num(others.mean[inexact])
        uncut_variance = 1 / (others_precision + prior_precision)
        uncut_mean = (others_pull + prior_precision * self._guess) * uncut_variance
        cut = value_bounds.expected(Prediction(uncut_mean, uncut_variance))

        # The pseudo-observation that would give the same moments, and how far the present one is from doing so.
        wanted_precision = np.maximum(1 / np.maximum(cut.variance, least_variance) - others_precision, prior_precision)
        wanted_pull = cut.mean * (wanted_precision + others_precision) - others_pull
        joint_precision = precision + others_precision
        gap_in_mean = cut.mean - (pull + others_pull) / joint_precision
        gap_in_sd = np.sqrt(cut.variance) - joint_precision**-0.5
        gaps = np.abs(gap_in_mean) + np.abs(gap_in_sd)

        precision += damping * (wanted_precision - precision)
        pull += damping * (wanted_pull - pull)
        self.values[inexact] = pull / precision
        self.error_variance[inexact] = 1 / precision + value_bounds.error_variance
        self.expected = Prediction(self.values.copy(), np.zeros(len(inexact)))
        self.expected.mean[inexact] = cut.mean
        self.expected.variance[inexact] = cut.variance
        return self._relative_size(gaps)
