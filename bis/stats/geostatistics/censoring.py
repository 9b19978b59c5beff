"""Conditioning on censored and interval observations jointly, by expectation propagation (Minka 2001).

Each such observation is replaced by a pseudo-observation: a value with an error variance, which kriging can take. It
is chosen so that the point's leave-one-out prediction, updated with it, has the mean and variance of that prediction
cut off at the observation's limits. The pseudo-observations depend on each other, so this is repeated until they
settle. The slope of their likelihood is then that of the censored data, so REML can fit a variogram to them too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.kriging import Prediction

VAGUE = 300
"""Each inexact value has a prior with this many times the variance of the data. It keeps a pseudo-observation
finite where its limits say nothing new."""
MOST_STEPS = 60


@dataclass(frozen=True)
class Limits:
    """What each observation (n,) lies between on the transformed scale, and the variance of its measuring error.

    The limits of an exact observation are equal.
    """

    low: Floats
    high: Floats
    error_variance: Floats

    @property
    def inexact(self) -> Mask:
        """Which observations (n,) are intervals or censored."""
        return self.low < self.high

    def take(self, chosen: Integers | Mask) -> "Limits":
        """The limits of some of the observations."""
        return Limits(self.low[chosen], self.high[chosen], self.error_variance[chosen])

    def minus(self, offset: Floats) -> "Limits":
        """The limits of the residuals from a known mean (n,)."""
        return Limits(self.low - offset, self.high - offset, self.error_variance)

    def expected(self, normal: Prediction) -> Prediction:
        """The mean and variance (n,) of normal variables, given that each lies within its limits."""
        mean, variance, inexact = self.low.copy(), np.zeros(len(self.low)), self.inexact
        centre, spread = normal.mean[inexact], np.sqrt(np.maximum(normal.variance[inexact], 1e-200))
        first, second = truncated_moments((self.low[inexact] - centre) / spread, (self.high[inexact] - centre) / spread)
        mean[inexact], variance[inexact] = centre + spread * first, spread**2 * second
        return Prediction(mean, variance)


def truncated_moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a standard normal variable between limits. SciPy computes them one by one.

    >>> [each.round(4) for each in truncated_moments(np.array([0.0, 40]), np.array([np.inf, np.inf]))]
    [array([ 0.7979, 40.025 ]), array([0.3634, 0.0006])]
    """
    sign = np.where(low > -high, -1.0, 1.0)  # the lower tail keeps its digits
    near, far = np.maximum(sign * low, sign * high), np.minimum(sign * low, sign * high)
    beyond = np.minimum(near + 100, 0)  # further out than 100, a tail only shifts
    near, far = np.minimum(near - beyond, 1e3), np.maximum(far - beyond, -1e3)
    with np.errstate(all="ignore"):
        mass = log_ndtr(near) + np.log(-np.expm1(log_ndtr(far) - log_ndtr(near)))
        at_far, at_near = (np.exp(-(each**2) / 2 - mass) / np.sqrt(2 * np.pi) for each in (far, near))
        mean = at_far - at_near
        variance = 1 + far * at_far - near * at_near - mean**2
    narrow = near - far < 1e-2
    mean, variance = np.where(narrow, (far + near) / 2, mean), np.where(narrow, (near - far) ** 2 / 12, variance)
    return sign * (mean + beyond), np.clip(variance, 1e-200, 1)


class Propagation:
    """The pseudo-observations of one set of points, which start from a first guess with its error variance (n,).

    `values` and `error_variance` are what to krige from; exact observations keep their own. `expected` has each
    observation's mean and variance given all the data. `vague` (n,) may be lowered where nothing else holds the values.
    """

    def __init__(self, values: Floats, error_variance: Floats, limits: Limits) -> None:
        self.limits, self.values, self.error_variance = limits, values.copy(), error_variance.copy()
        self.expected = Prediction(values, np.where(limits.inexact, error_variance - limits.error_variance, 0))
        self.vague = np.full(len(values), float(VAGUE))
        self._guess = values[limits.inexact]
        self._total = float(np.sort(values).var() + np.sort(self.expected.variance).mean()) if len(values) else 0.0

    def settle(
        self, leave_one_out: Callable[[Floats, Floats], Prediction], tolerance: float = 1e-3, steps: int = MOST_STEPS
    ) -> bool:
        """Update the pseudo-observations, and say whether they settled within the number of `steps`.

        `leave_one_out` takes the values and error variances (n,). It predicts each from the others, with its own
        error in the variance, or gives NaN where it cannot. `tolerance` is in standard deviations of the data.
        """
        damping, before = 0.8, np.inf
        for _ in range(steps if len(self._guess) else 0):
            change = self._update(leave_one_out(self.values, self.error_variance), damping)
            if change < tolerance:
                return True
            if change > before:  # close neighbours that all make up for the same gap overshoot together
                damping = max(damping * 0.7, 0.15)
            before = change
        return not len(self._guess)

    def _update(self, others: Prediction, damping: float) -> float:
        """One step for all the points at once. Returns how far the expected values still are from agreeing."""
        own = self.limits.inexact
        limits, prior = self.limits.take(own), 1 / (self.vague[own] * self._total)
        variance = np.maximum(self.error_variance[own] - limits.error_variance, 1e-12 * self._total)
        precision, pull = 1 / variance, self.values[own] / variance
        around = np.nan_to_num(1 / np.maximum(others.variance[own] - variance, 1e-9 * self._total))
        centre = np.nan_to_num(others.mean[own])

        spread = 1 / (around + prior)
        cut = limits.expected(Prediction((around * centre + prior * self._guess) * spread, spread))
        wanted = np.maximum(1 / np.maximum(cut.variance, 1e-12 * self._total) - around, prior)
        wanted_pull = cut.mean * (wanted + around) - around * centre
        gaps = cut.mean - (pull + around * centre) / (precision + around)
        gaps = np.abs(gaps) + np.abs(np.sqrt(cut.variance) - (precision + around) ** -0.5)

        precision += damping * (wanted - precision)
        pull += damping * (wanted_pull - pull)
        self.values[own], self.error_variance[own] = pull / precision, 1 / precision + limits.error_variance
        mean, spreads = self.values.copy(), np.zeros(len(own))
        mean[own], spreads[own] = cut.mean, cut.variance
        self.expected = Prediction(mean, spreads)
        return float(np.sqrt(np.mean(np.sort(gaps) ** 2) / self._total))
