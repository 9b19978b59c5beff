"""Transforms to a scale on which values are about normal, and what a normal distribution there means in their unit.

A job may name one of three. Otherwise it gets a `Power`, which `bis.stats.geostatistics.power_fit` fits to its values.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri, xlogy

from bis.stats.arrays import TINY, Floats, Mask, chunks
from bis.stats.geostatistics.kriging import Prediction

QUANTILES = {"p05": 0.05, "p50": 0.5, "p95": 0.95}
"""The levels of the quantiles that a map gives, by the names of their products."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_LOWEST_SCORE, _HIGHEST_SCORE = -5.0, 6.0  # a long upper tail adds to the mean further out than the lower one does
_NEWTON_STEPS, _MOST_TURNS = 12, 60
_CELLS_AT_ONCE = 1024  # their nodes stay in the processor's cache


@dataclass(frozen=True)
class Transform:
    """The values as they are. Each other transform overrides what differs for it."""

    name: ClassVar[str] = "none"
    """What the key `transform` calls it."""
    is_shown: ClassVar[bool] = True
    """Whether the layers `prediction` and `variance` are on its scale. Otherwise they are in the property's unit."""

    @property
    def is_fitted(self) -> bool:
        """Whether the values chose it. Otherwise the job named it, and has said what their tail is like."""
        return False

    def forward(self, values: Floats) -> Floats:
        """The values on the transformed scale."""
        return values

    def backward(self, scaled: Floats) -> Floats:
        """The inverse of `forward`."""
        return scaled

    def edge(self, value: float | Floats) -> Floats:
        """What the transformed variable must exceed for the property to exceed `value`."""
        return np.asarray(value)

    def mean(self, normal: Prediction) -> Floats:
        """The mean (m,) in the property's unit of variables that are normal on the transformed scale."""
        return normal.mean

    def centre_for(self, mean: Floats, variance: Floats) -> Floats:
        """The transformed mean (m,) that, with this transformed variance, gives that `mean` in the property's unit."""
        return mean

    def carried(self, scaled: Floats, variance: Floats) -> Floats:
        """An error variance in the property's unit, carried over to the transformed scale at the `scaled` values."""
        return variance

    def uniform_moments(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The transformed mean and variance of a variable that is uniform between bounds, for lower < upper."""
        return (lower + upper) / 2, (upper - lower) ** 2 / 12

    def widened(self, normal: Prediction, variance: Floats) -> Prediction:
        """The distribution with another transformed variance, and the same mean in the property's unit."""
        return Prediction(self.centre_for(self.mean(normal), variance), variance)

    def curvature(self, scaled: Floats) -> float:
        """How fast the slope grows, as a share of itself, with which the mean of values (n,) follows their centre."""
        step = 0.05 * scaled.std()
        below, at, above = self.mean(Prediction(scaled.mean() + step * np.arange(-1, 2), np.full(3, scaled.var())))
        return float(2 * (below - 2 * at + above) / (above - below) / step) if above > below else 0.0

    def quantile(self, normal: Prediction, level: float | Floats) -> Floats:
        """The quantile (m,) at `level`, in the property's unit."""
        return self.backward(normal.mean + ndtri(level) * np.sqrt(normal.variance))

    def above(self, normal: Prediction, value: float | Floats) -> Floats:
        """The probability (m,) of exceeding a value in the property's unit."""
        return ndtr((normal.mean - self.edge(value)) / np.sqrt(np.maximum(normal.variance, TINY)))

    def mean_between(self, normal: Prediction, low: Floats, high: Floats) -> Floats:
        """The mean (m,) in the property's unit, given that the transformed variable lies between bounds (m,)."""
        sd = np.sqrt(np.maximum(normal.variance, TINY))
        from_level, to_level = ndtr((low - normal.mean) / sd), ndtr((high - normal.mean) / sd)
        levels = np.clip(from_level + _NODES[:, None] * (to_level - from_level), 1e-12, 1 - 1e-12)
        return np.asarray(_WEIGHTS @ self.backward(np.clip(normal.mean + sd * ndtri(levels), low, high)))

    def shown(self, normal: Prediction) -> Prediction:
        """What the layers `prediction` and `variance` hold."""
        return normal

    def from_shown(self, shown: Prediction) -> Prediction:
        """The inverse of `shown`."""
        return shown

    def of(self, text: str) -> str:
        """A name or a unit as those layers have it, such as 'log(cm)'."""
        return text

    def title(self, name: str) -> str:
        """What a variogram on its scale is of."""
        return self.of(name) if self.is_shown else f"transformed {name}"

    def as_stored(self) -> dict[str, Any]:
        """What a layer stores, for `stored_transform` to read."""
        return {"transform": self.name}


@dataclass(frozen=True)
class _OfAmounts(Transform):
    """A transform of values that are never negative."""

    def edge(self, value: float | Floats) -> Floats:
        return np.where(np.less(value, 0), -np.inf, self.forward(np.maximum(value, 0)))

    def of(self, text: str) -> str:
        return f"{self.name}({text})" if self.is_shown else text


@dataclass(frozen=True)
class Logarithm(_OfAmounts):
    """The natural logarithm. That of zero is minus infinity.

    >>> [moment.round(3) for moment in LOG.uniform_moments(np.array([0.0]), np.array([1.0]))]
    [array([-1.]), array([1.])]
    """

    name = "log"

    def forward(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(values)

    def backward(self, scaled: Floats) -> Floats:
        return np.exp(scaled)

    def mean(self, normal: Prediction) -> Floats:
        return np.exp(normal.mean + normal.variance / 2)

    def centre_for(self, mean: Floats, variance: Floats) -> Floats:
        return self.forward(mean) - variance / 2

    def carried(self, scaled: Floats, variance: Floats) -> Floats:
        return np.log1p(variance * np.exp(-2 * scaled))  # as in a lognormal distribution

    def uniform_moments(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        # The integrals of log x and of its square, in the ratio of the bounds, so that the lower one may be 0.
        ratio = lower / upper
        from_lower = xlogy(ratio, ratio) / (1 - ratio)
        variance = 1 - from_lower**2 / np.where(ratio > 0, ratio, 1)
        return np.log(upper) - 1 - from_lower, np.maximum(variance, 0)


@dataclass(frozen=True)
class SquareRoot(_OfAmounts):
    """The square root. A negative one stands for zero.

    >>> SQRT.mean(Prediction(np.array([3.0]), np.array([0.5])))
    array([9.5])
    """

    name = "sqrt"

    def forward(self, values: Floats) -> Floats:
        return np.sqrt(values)

    def backward(self, scaled: Floats) -> Floats:
        return np.maximum(scaled, 0) ** 2

    def mean(self, normal: Prediction) -> Floats:
        return self.backward(normal.mean) + normal.variance

    def centre_for(self, mean: Floats, variance: Floats) -> Floats:
        return np.sqrt(np.maximum(mean - variance, 0))

    def carried(self, scaled: Floats, variance: Floats) -> Floats:
        # The slope of the square root is infinite at zero, so near there the divisor has a floor.
        return variance / np.maximum(4 * scaled**2, np.maximum(2 * np.sqrt(variance), TINY))

    def uniform_moments(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        mean = 2 / 3 * (upper**1.5 - lower**1.5) / (upper - lower)
        return mean, np.maximum((lower + upper) / 2 - mean**2, 0)


@dataclass(frozen=True)
class Power(_OfAmounts):
    """Box and Cox's (1964) transform, with a `lower_power` below the `typical` value and an `upper_power` above it.

    It keeps the typical value and has a slope of 1 there, so a transformed variance has the size of the property's
    own. If the property `has_zeros`, all that falls short of the `smallest` amount is zero, as in Tobin's (1958)
    model. No value exceeds `most`.

    >>> Power(0.5, 0.5, typical=4, smallest=1, has_zeros=True).backward(np.array([-1.0, 0, 4, 8]))
    array([0., 1., 4., 9.])
    """

    name = "auto"
    is_shown = False

    lower_power: float
    upper_power: float
    typical: float
    smallest: float
    has_zeros: bool = False
    most: float | None = None
    shape: float | None = None
    """The fitted parameter from which the two powers follow. A named power that takes zeros has none."""

    @property
    def is_fitted(self) -> bool:
        return self.shape is not None

    def _powers(self, is_below: Mask) -> Floats:
        # A power of 0 is the logarithm, which a tiny one equals to eight digits.
        return np.where(is_below, self.lower_power or 1e-9, self.upper_power or 1e-9)

    def forward(self, values: Floats) -> Floats:
        powers = self._powers(np.less(values, self.typical))
        return self.typical * (1 + np.expm1(powers * LOG.forward(values / self.typical)) / powers)

    def log_slope(self, values: Floats) -> Floats:
        """The logarithm of the slope of `forward` at positive values."""
        return (self._powers(np.less(values, self.typical)) - 1) * np.log(values / self.typical)

    def _amounts(self, scaled: Floats) -> Floats:
        relative = scaled / self.typical - 1
        powers = self._powers(relative < 0)
        with np.errstate(divide="ignore", over="ignore"):
            return self.typical * np.exp(np.log1p(np.maximum(powers * relative, -1)) / powers)

    def backward(self, scaled: Floats) -> Floats:
        amounts = np.minimum(self._amounts(scaled), self.most or np.inf)
        if self.has_zeros:
            return amounts * (amounts > self.smallest * (1 - 1e-4))  # the smallest amount survives rounding
        return amounts

    def edge(self, value: float | Floats) -> Floats:
        at_least_smallest = np.where(np.less(value, 0), value, np.maximum(value, self.smallest * self.has_zeros))
        return np.where(np.less(value, self.most or np.inf), super().edge(at_least_smallest), np.inf)

    def _moments(self, centre: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """By Gauss and Legendre's rule, over the scores at which the property is neither zero nor `most`."""
        sd = np.sqrt(np.maximum(variance, (1e-9 * self.typical) ** 2))
        ends = self.edge(0.0), self.forward(np.array(self.most or np.inf))
        to_zero, to_most = ((end - centre) / sd for end in ends)
        first, last = np.clip([to_zero, to_most], _LOWEST_SCORE, _HIGHEST_SCORE)
        scores = first + _NODES[:, None] * (last - first)
        weights = _WEIGHTS[:, None] * np.exp(-(scores**2) / 2)
        share_zero, share_most = ndtr(to_zero), ndtr(-to_most)
        weights *= (1 - share_zero - share_most) / weights.sum(axis=0)
        amounts, most = np.minimum(self._amounts(centre + sd * scores), self.most or np.inf), self.most or 0.0
        mean = np.sum(weights * amounts, axis=0) + share_most * most
        of_amounts = np.sum(weights * (amounts - mean) ** 2, axis=0)
        return mean, of_amounts + share_zero * mean**2 + share_most * (most - mean) ** 2

    def mean(self, normal: Prediction) -> Floats:
        return self.shown(normal).mean

    def shown(self, normal: Prediction) -> Prediction:
        mean, variance = np.empty((2, len(normal.mean)))
        for part in chunks(len(mean), _CELLS_AT_ONCE):
            mean[part], variance[part] = self._moments(normal.mean[part], normal.variance[part])
        return Prediction(mean, variance)

    def widened(self, normal: Prediction, variance: Floats) -> Prediction:
        return Prediction(self._solved_centre(self.mean(normal), variance, normal.mean, _NEWTON_STEPS), variance)

    def centre_for(self, mean: Floats, variance: Floats) -> Floats:
        start = self.forward(np.maximum(mean, self.smallest / 2))
        return self._solved_centre(mean, variance, start, _NEWTON_STEPS)

    def _solved_centre(self, mean: Floats, variance: Floats, centre: Floats, steps: int) -> Floats:
        """By Newton's method, in steps of two standard deviations at most. Each place stops when it is solved."""
        centre, sd = centre.astype(float), np.sqrt(variance) + 1e-6 * self.typical
        unsolved = np.arange(len(centre))
        for _ in range(steps):
            nudge = 1e-3 * sd[unsolved]
            here, nudged = (
                np.log(self.mean(Prediction(centre[unsolved] + shift, variance[unsolved])) + TINY)
                for shift in (0, nudge)
            )
            in_nudges = (np.log(mean[unsolved] + TINY) - here) / np.maximum(nudged - here, 1e-15)
            centre[unsolved] += np.clip(in_nudges, -2000, 2000) * nudge
            unsolved = unsolved[np.abs(in_nudges) > 1]
        return centre

    def from_shown(self, shown: Prediction) -> Prediction:
        """The centre is solved in turn with a variance, which is scaled by how far its own is off."""
        centre = self.forward(np.maximum(shown.mean, self.smallest / 2)).astype(float)
        variance = self.carried(centre, shown.variance)
        # Relative variances are compared, by the logarithms that make this exact for a lognormal distribution.
        wanted_spread = np.log1p(shown.variance / (shown.mean**2 + TINY))
        unsolved = np.flatnonzero(wanted_spread > 0)
        for _ in range(_MOST_TURNS):
            centre[unsolved] = self._solved_centre(shown.mean[unsolved], variance[unsolved], centre[unsolved], steps=2)
            got = self.shown(Prediction(centre[unsolved], variance[unsolved]))
            ratio = wanted_spread[unsolved] / (np.log1p(got.variance / (got.mean**2 + TINY)) + TINY)
            variance[unsolved] *= np.clip(ratio, 0.25, 4)
            unsolved = unsolved[np.abs(ratio - 1) > 1e-4]
        return Prediction(centre, variance)

    def carried(self, scaled: Floats, variance: Floats) -> Floats:
        # The slope may be infinite at zero, so it is taken no nearer to zero than the error is large.
        values = np.sqrt(self._amounts(scaled) ** 2 + variance + (1e-6 * self.smallest) ** 2)
        return variance * np.exp(2 * self.log_slope(values))

    def uniform_moments(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        lower = np.maximum(lower, upper / 10)  # under a negative power, the values near zero have no mean
        scaled = self.forward(lower + _NODES[:, None] * (upper - lower))
        mean = _WEIGHTS @ scaled
        return mean, _WEIGHTS @ (scaled - mean) ** 2

    def as_stored(self) -> dict[str, Any]:
        return {"transform": self.name, "power": asdict(self)}


IDENTITY, LOG, SQRT = Transform(), Logarithm(), SquareRoot()
NAMED = {transform.name: transform for transform in (IDENTITY, LOG, SQRT)}
"""The transforms that a job can name."""
POWER_OF = {"none": 1.0, "sqrt": 0.5, "log": 0.0}
"""The power of each of those."""


def stored_transform(settled: Mapping[str, Any]) -> Transform:
    """The transform of a stored layer."""
    return Power(**settled["power"]) if "power" in settled else NAMED.get(settled.get("transform") or "none", IDENTITY)
