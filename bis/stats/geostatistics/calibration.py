"""Calibrating a kriged distribution, so that its mean, its percentiles and its chances all move together."""

from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats
from bis.stats.geostatistics.censoring import ValueBounds
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import IDENTITY, Transform

FEWEST_POINTS = 20
LEAST_BIAS = 0.02
_FURTHEST_SHIFT = 0.5
"""In standard deviations, at the typical held-out point."""


@dataclass(frozen=True)
class Calibration:
    """A kriged distribution is moved by `shift` times its variance, and that variance is multiplied by `widening`.

    The widening keeps the mean. The shift takes away a `bias` that the held-out means had without it, as they do if
    the transformed values are skewed. It is zero where the variance is, so an exact observation is still honoured.
    """

    transform: Transform = IDENTITY
    widening: float = 1.0
    shift: float = 0.0
    bias: float = 0.0

    @classmethod
    def of(cls, transform: Transform, widening: float, held_out: Prediction, observed: ValueBounds) -> "Calibration":
        """With the shift at which the means of held-out predictions (n,) add up to the observed amounts.

        There is none unless they are off by over 2% and over twice the standard error of that.
        """
        if transform == IDENTITY or len(held_out.mean) < FEWEST_POINTS:
            return cls(transform, widening)
        order = np.lexsort((observed.low, held_out.mean))
        held_out, observed = Prediction(held_out.mean[order], held_out.variance[order]), observed.take(order)
        amounts = transform.mean_between(held_out, observed.low, observed.high)

        def errors(shift: float) -> Floats:
            return transform.mean(cls(transform, shift=shift)(held_out)) - amounts

        # A mean and a variance were fitted to these points, so the part of the errors that those explain is no chance.
        scores = (observed.expected(held_out).mean - held_out.mean) / np.sqrt(held_out.variance)
        quadratic, as_kriged = np.vander(scores, 3), errors(0)
        se_of_sum = np.linalg.norm(as_kriged - quadratic @ np.linalg.lstsq(quadratic, as_kriged, rcond=None)[0])
        if not abs(as_kriged.sum()) > max(LEAST_BIAS * amounts.sum(), 2 * se_of_sum):
            return cls(transform, widening)
        from scipy.optimize import brentq

        bias = float(as_kriged.sum() / amounts.sum())
        shift = float(-np.sign(bias) * _FURTHEST_SHIFT / np.sqrt(np.median(held_out.variance)))
        if errors(shift).sum() * bias < 0:
            shift = brentq(lambda shift: errors(shift).sum(), 0, shift)
        return cls(transform, widening, shift, bias)

    @property
    def is_neutral(self) -> bool:
        """Whether it changes nothing."""
        return self.widening == 1 and self.shift == 0

    def __call__(self, kriged: Prediction) -> Prediction:
        """The calibrated distribution on the transformed scale."""
        shifted = Prediction(kriged.mean + self.shift * kriged.variance, kriged.variance) if self.shift else kriged
        return shifted if self.widening == 1 else self.transform.widened(shifted, self.widening * kriged.variance)
