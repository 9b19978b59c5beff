"""Interval, censored and imprecise observations on the transformed scale: their limits, and a first guess.

- An exact value keeps its value. Its standard deviation is carried over by matching a lognormal (log) or to first
  order (sqrt).
- The guess for an interval is uniform in the property's unit.
- The guess for a censored value is the tail, beyond its limit, of the normal distribution that all the observations
  follow on the transformed scale. That distribution is fitted by maximum likelihood, censoring included.

The guesses ignore where the points lie. `bis.stats.geostatistics.censoring` improves on them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, xlogy

from bis.errors import TooLittleDataError
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.censoring import Limits, truncated_moments
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import Transform, forward


@dataclass(frozen=True)
class Soft:
    """Observations that may be imprecise: their lower and upper bounds and their standard deviations, each (n,).

    The bounds of an exact value are equal, and one bound of a censored value is infinite.
    """

    lower: Floats
    upper: Floats
    sd: Floats

    @property
    def exact(self) -> Mask:
        """Which observations (n,) are a single value."""
        return self.lower == self.upper

    @property
    def censored(self) -> Mask:
        """Which observations (n,) have only a lower or only an upper limit."""
        return np.isinf(self.lower) | np.isinf(self.upper)

    def take(self, chosen: Integers | Mask) -> "Soft":
        """The observations that some indices or a mask select."""
        return Soft(self.lower[chosen], self.upper[chosen], self.sd[chosen])


def uniform_moments(transform: Transform, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a transformed uniform variable, for lower < upper.

    >>> [each.round(3) for each in uniform_moments("log", np.array([0.0]), np.array([1.0]))]
    [array([-1.]), array([1.])]
    """
    if transform == "log1p":
        return uniform_moments("log", lower + 1, upper + 1)
    width = upper - lower
    if transform == "none":
        return (lower + upper) / 2, width**2 / 12
    if transform == "sqrt":
        mean = 2 / 3 * (upper**1.5 - lower**1.5) / width
        return mean, np.maximum((lower + upper) / 2 - mean**2, 0)
    share = lower / upper
    edge = xlogy(share, share) / (1 - share)
    variance = 1 - edge**2 / np.where(share > 0, share, 1)
    return np.log(upper) - 1 - edge, np.maximum(variance, 0)


def moments(transform: Transform, soft: Soft, least: float = -np.inf, most: float = np.inf) -> tuple[Floats, Floats]:
    """Each observation's mean and error variance (n,) on the transformed scale.

    `least` and `most` are the bounds of the property itself, which close the open side of a censored value.
    """
    mean, variance = np.zeros((2, len(soft.lower)))
    exact, censored = soft.exact, soft.censored
    between = ~exact & ~censored
    mean[exact] = forward(transform, soft.lower[exact])
    mean[between], variance[between] = uniform_moments(transform, soft.lower[between], soft.upper[between])
    if censored.any():
        lower, upper = _transformed(transform, soft.take(censored), least, most)
        mean[censored], variance[censored] = _tail_moments(mean[~censored], lower, upper)
    return mean, variance + carried(transform, mean, soft.sd**2)


def limits_of(transform: Transform, soft: Soft, guess: Floats, least: float, most: float) -> Limits:
    """The observations' limits on the transformed scale. `guess` (n,) has their means from `moments`."""
    low, high = np.where(soft.exact, guess, _transformed(transform, soft, least, most))
    return Limits(low, high, carried(transform, guess, soft.sd**2))


def presence_shares(transform: Transform, soft: Soft, threshold: float) -> Floats:
    """For amounts that may be zero: the probability (n,) that each observation reaches the `threshold` of presence.

    Behind '<5' or '0-40' there may be nothing, or a small amount. How likely each is follows from a mixture of zeros
    and normal transformed amounts, fitted to all the observations. Any other interval is uniform.
    """
    low, high = np.maximum(soft.lower, 0), soft.upper
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.where(np.isinf(high), 1.0, np.clip((high - np.maximum(low, threshold)) / (high - low), 0, 1))
    shares = np.where(low == high, (low >= threshold) & (low > 0), shares)
    own = np.flatnonzero(shares > 0)
    own = own[np.lexsort((high[own], low[own]))]
    is_open, start, end = (low[own] == 0) & np.isfinite(high[own]), np.maximum(low[own], threshold), high[own]
    sure = forward(transform, np.where(np.isinf(end), start, (start + end) / 2)[~is_open & (start > 0)])
    if not is_open.any() or len(sure) < 3 or not np.ptp(sure):
        return shares
    limits, weights = Limits(forward(transform, start), forward(transform, end), np.zeros(len(own))), shares[own]
    centre, spread = sure.mean(), sure.std()
    for _ in range(500):
        present = weights.sum() / len(shares)
        within = present * (ndtr((limits.high - centre) / spread) - ndtr((limits.low - centre) / spread))
        before, weights = weights, np.where(is_open, within / np.maximum(within + 1 - present, 1e-12), weights)
        found = limits.expected(Prediction(np.full(len(own), centre), np.full(len(own), spread**2)))
        centre = np.average(found.mean, weights=weights)
        spread = np.sqrt(np.average((found.mean - centre) ** 2 + found.variance, weights=weights))
        if np.abs(weights - before).max() < 1e-5:
            break
    shares[own] = weights
    return shares


def _transformed(transform: Transform, soft: Soft, least: float, most: float) -> Floats:
    return forward(transform, np.clip([soft.lower, soft.upper], least if transform == "none" else max(least, 0), most))


def carried(transform: Transform, mean: Floats, variance: Floats) -> Floats:
    """An error variance in the property's unit, carried over to the transformed scale at the transformed `mean`."""
    if transform in ("log", "log1p"):
        return np.log1p(variance * np.exp(-2 * mean))
    if transform == "sqrt":
        return variance / np.maximum(4 * mean**2, np.maximum(2 * np.sqrt(variance), 1e-300))
    return variance


def _tail_moments(known: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The moments between the bounds of a normal distribution, itself fitted by expectation-maximisation."""
    if len(known) < 3 or not np.ptp(known):
        raise TooLittleDataError(
            "Censored observations are placed in the distribution of the others, and there are too few different "
            "uncensored ones for that. Load at least three exact or interval observations."
        )
    known = np.sort(known)
    limits = np.column_stack([lower, upper])
    bounds, position, repeats = np.unique(limits, axis=0, return_inverse=True, return_counts=True)
    wide = bounds[:, 0] < bounds[:, 1]  # a limit on the property's own bound leaves one possible value
    centre, spread = known.mean(), known.std()
    mean, variance = bounds[:, 0].copy(), np.zeros(len(bounds))
    total = len(known) + len(lower)
    for _ in range(300):
        first, second = truncated_moments(*((bounds[wide] - centre) / spread).T)
        mean[wide], variance[wide] = centre + spread * first, spread**2 * second
        before, centre = (centre, spread), (known.sum() + repeats @ mean) / total
        spread = np.sqrt((np.sum((known - centre) ** 2) + repeats @ ((mean - centre) ** 2 + variance)) / total)
        if abs(centre - before[0]) + abs(spread - before[1]) < 1e-8 * spread:
            break
    return mean[position.ravel()], variance[position.ravel()]
