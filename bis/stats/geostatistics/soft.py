"""Interval, censored and imprecise observations on the transformed scale: their bounds, and a first guess.

- An exact value keeps its value. Its standard deviation is carried over by matching a lognormal (log), or else to
  first order.
- The guess for an interval is uniform in the property's unit.
- The guess for a censored value is the tail, beyond its bound, of the normal distribution that all the observations
  follow on the transformed scale. That distribution is fitted by maximum likelihood, censoring included.

The guesses ignore where the points lie. `bis.stats.geostatistics.censoring` improves on them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bis.errors import TooLittleDataError
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.censoring import ValueBounds, truncated_moments
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import IDENTITY, Power, Transform

_FEWEST_KNOWN = 3  # values, to fit a normal distribution to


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
        """Which observations (n,) have only a lower or only an upper bound."""
        return np.isinf(self.lower) | np.isinf(self.upper)

    def take(self, chosen: Integers | Mask) -> "Soft":
        """The observations that some indices or a mask select."""
        return Soft(self.lower[chosen], self.upper[chosen], self.sd[chosen])


def as_latent(transform: Transform, soft: Soft) -> Soft:
    """Under a fitted transform, a zero says only that the value falls short of the smallest amount."""
    if not isinstance(transform, Power):
        return soft
    is_zero = soft.upper == 0
    return Soft(np.where(is_zero, -np.inf, soft.lower), np.where(is_zero, transform.smallest, soft.upper), soft.sd)


def moments(transform: Transform, soft: Soft, least: float = -np.inf, most: float = np.inf) -> tuple[Floats, Floats]:
    """Each observation's mean and error variance (n,) on the transformed scale.

    `least` and `most` are the bounds of the property itself, which close the open side of a censored value.
    """
    mean, variance = np.zeros((2, len(soft.lower)))
    exact, censored = soft.exact, soft.censored
    interval = ~exact & ~censored
    mean[exact] = transform.forward(soft.lower[exact])
    mean[interval], variance[interval] = transform.uniform_moments(soft.lower[interval], soft.upper[interval])
    if censored.any():
        lower, upper = _transformed(transform, soft.take(censored), least, most)
        mean[censored], variance[censored] = _tail_moments(mean[~censored], lower, upper)
    return mean, variance + transform.carried(mean, soft.sd**2)


def value_bounds_of(transform: Transform, soft: Soft, guess: Floats, least: float, most: float) -> ValueBounds:
    """The observations' bounds on the transformed scale. `guess` (n,) has their means from `moments`."""
    low, high = np.where(soft.exact, guess, _transformed(transform, soft, least, most))
    return ValueBounds(low, high, transform.carried(guess, soft.sd**2))


def presence_shares(transform: Transform, soft: Soft, threshold: float) -> Floats:
    """For amounts that may be zero: the probability (n,) that each observation reaches the `threshold` of presence.

    Behind '<5' or '0-40' there may be nothing, or a small amount. How likely each is follows from a mixture of zeros
    and normal transformed amounts, fitted to all the observations. Any other interval is uniform.
    """
    low, high = np.maximum(soft.lower, 0), soft.upper
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.where(np.isinf(high), 1.0, np.clip((high - np.maximum(low, threshold)) / (high - low), 0, 1))
    shares = np.where(low == high, (low >= threshold) & (low > 0), shares)
    possible = np.flatnonzero(shares > 0)
    possible = possible[np.lexsort((high[possible], low[possible]))]  # so that the order of the rows changes no sum
    may_be_zero = (low[possible] == 0) & np.isfinite(high[possible])
    start, end = np.maximum(low[possible], threshold), high[possible]
    middles = np.where(np.isinf(end), start, (start + end) / 2)
    sure_amounts = transform.forward(middles[~may_be_zero & (start > 0)])
    if not may_be_zero.any() or len(sure_amounts) < _FEWEST_KNOWN or not np.ptp(sure_amounts):
        return shares
    bounds = ValueBounds(transform.forward(start), transform.forward(end), np.zeros(len(possible)))
    shares[possible] = _presence_in_mixture(bounds, may_be_zero, shares[possible], sure_amounts, len(shares))
    return shares


def _presence_in_mixture(
    bounds: ValueBounds, may_be_zero: Mask, presence: Floats, sure_amounts: Floats, total: int
) -> Floats:
    """Improve the `presence` (k,) of k of the `total` observations by expectation-maximisation. The others are zero."""
    centre, spread = sure_amounts.mean(), sure_amounts.std()
    for _ in range(500):
        share_present = presence.sum() / total
        as_amount = share_present * (ndtr((bounds.high - centre) / spread) - ndtr((bounds.low - centre) / spread))
        as_amount_or_zero = np.maximum(as_amount + 1 - share_present, 1e-12)
        previous = presence
        presence = np.where(may_be_zero, as_amount / as_amount_or_zero, presence)
        amounts = bounds.expected(Prediction(np.full(len(presence), centre), np.full(len(presence), spread**2)))
        centre = np.average(amounts.mean, weights=presence)
        spread = np.sqrt(np.average((amounts.mean - centre) ** 2 + amounts.variance, weights=presence))
        if np.abs(presence - previous).max() < 1e-5:
            break
    return presence


def _transformed(transform: Transform, soft: Soft, least: float, most: float) -> Floats:
    """The lower and upper bounds (2, n) on the transformed scale, within those of the property."""
    if transform != IDENTITY:
        least = max(least, 0)
    bounds = np.clip([soft.lower, soft.upper], least, most)
    low, high = transform.forward(bounds)
    if isinstance(transform, Power):  # it goes on beyond the property's bounds, and is cut off on the way back
        return np.array([np.where(bounds[0] > 0, low, -np.inf), np.where(bounds[1] < most, high, np.inf)])
    return np.array([low, high])


def _tail_moments(known: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The moments between the bounds of a normal distribution, itself fitted by expectation-maximisation."""
    if len(known) < _FEWEST_KNOWN or not np.ptp(known):
        raise TooLittleDataError(
            "Censored observations are placed in the distribution of the others, and there are too few different "
            "uncensored ones for that.",
            "Load at least three exact or interval observations.",
        )
    known = np.sort(known)
    bounds, position, repeats = np.unique(
        np.column_stack([lower, upper]), axis=0, return_inverse=True, return_counts=True
    )
    is_wide = bounds[:, 0] < bounds[:, 1]  # a value censored at the property's own bound leaves one possible value
    centre, spread = known.mean(), known.std()
    mean, variance = bounds[:, 0].copy(), np.zeros(len(bounds))
    total = len(known) + len(lower)
    for _ in range(300):
        score_mean, score_variance = truncated_moments(*((bounds[is_wide] - centre) / spread).T)
        mean[is_wide] = centre + spread * score_mean
        variance[is_wide] = spread**2 * score_variance
        previous_centre, previous_spread = centre, spread
        centre = (known.sum() + repeats @ mean) / total
        sum_of_squares = np.sum((known - centre) ** 2) + repeats @ ((mean - centre) ** 2 + variance)
        spread = np.sqrt(sum_of_squares / total)
        if abs(centre - previous_centre) + abs(spread - previous_spread) < 1e-8 * spread:
            break
    return mean[position.ravel()], variance[position.ravel()]
