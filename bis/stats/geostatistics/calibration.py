"""Calibrating a kriged distribution, so that its mean, its percentiles and its chances all move together."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from bis.stats.arrays import Floats, Integers
from bis.stats.geostatistics.censoring import ValueBounds
from bis.stats.geostatistics.distance_bands import bands_of, between_bands, stretch
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import IDENTITY, Transform

FEWEST_POINTS = 20
LEAST_BIAS = 0.02
_FURTHEST_SHIFT = 0.5
"""In standard deviations, at the typical held-out point."""
_LEAST_STRETCH = 1.05
"""Limits that need less hold over 88% already."""
_ROUNDS = 3


@dataclass(frozen=True)
class Calibration:
    """A kriged distribution is moved by `shift` times its variance, and that variance is multiplied by `widening`.

    The widening keeps the mean. The shift takes away a `bias` that the held-out means had without it, as they do if
    the transformed values are skewed. It is zero where the variance is, so an exact observation is still honoured.
    `in_gaps` has a further factor on the variance, by the distance in metres to the nearest point.
    """

    transform: Transform = IDENTITY
    widening: float = 1.0
    shift: float = 0.0
    bias: float = 0.0
    in_gaps: dict[float, float] = field(default_factory=dict)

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

    def with_gaps(self, held_out: Prediction, values: Floats, distances_m: Floats, places: Integers) -> "Calibration":
        """With limits that hold 90% of the values (n,) that were held out at each distance. None gets narrower."""
        in_gaps = {}
        for distance_m, inside in bands_of(distances_m, places):
            kriged = self(Prediction(held_out.mean[inside], held_out.variance[inside]))
            places_per_value = len(np.unique(places[inside])) / inside.sum()
            half_width, factor = ndtri(0.95) * np.sqrt(kriged.variance), 1.0
            for _ in range(_ROUNDS):  # the median moves as the variance grows, since the mean is kept
                median = self.transform.widened(kriged, factor**2 * kriged.variance).mean
                factor = max(stretch(np.abs(values[inside] - median) / half_width, 0.9, places_per_value), 1.0)
            in_gaps[distance_m] = factor**2
        return replace(self, in_gaps=in_gaps) if max(in_gaps.values()) > _LEAST_STRETCH**2 else self

    @property
    def is_neutral(self) -> bool:
        """Whether it changes nothing."""
        return self.widening == 1 and self.shift == 0 and not self.in_gaps

    def __call__(self, kriged: Prediction, distances_m: Callable[[], Floats] = lambda: np.zeros(1)) -> Prediction:
        """The calibrated distribution on the transformed scale. The distances (m,) are asked for if they matter."""
        shifted = Prediction(kriged.mean + self.shift * kriged.variance, kriged.variance) if self.shift else kriged
        if self.widening == 1 and not self.in_gaps:
            return shifted
        in_gaps = between_bands(distances_m(), [*self.in_gaps], [*self.in_gaps.values()]) if self.in_gaps else 1.0
        return self.transform.widened(shifted, self.widening * in_gaps * kriged.variance)
