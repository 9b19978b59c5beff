"""Fitting a transform to a property's values, and how well they show the tail beyond a limit.

The family has one parameter, the `shape`: 1 leaves the values as they are, and 0 takes their logarithms. In between,
the power is shape² below the median and shape (2 - shape) above it. That is how a gamma distribution bends, and peat
that thins out. One power for both halves would take its cue from the small values, and overstate the large ones.

Each shape is scored by the likelihood of a normal linear model, in which intervals, limits and zeros count for what
they are. The fitted shape is the mean of all, each weighed by that likelihood and a wide prior.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from bis.stats.arrays import TINY, Floats
from bis.stats.geostatistics.censoring import truncated_moments
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.soft import Soft, as_latent
from bis.stats.geostatistics.transforms import IDENTITY, POWER_OF, Power, Transform

_SHAPES = np.linspace(-1.2, 2.4, 25)
_USUAL_SHAPE, _USUAL_SHAPE_SD = 0.4, 0.8
_MOST_VALUES = 1500
_FEWEST_AMOUNTS = 5
"""Exact values that take fewer different amounts are codes, such as 0 and 1, and are left as they are."""
_POINTS_PER_COEFFICIENT = 5
_POINTS_PER_INDEPENDENT = 3
"""Neighbours resemble each other, so they show a tail about as well as a third as many independent values would."""
_MOST_STEPS = 100
_BY_CHANCE = 2.0
"""The gain in log likelihood that one more parameter exceeds by chance in about one sample in twenty."""
_MATTERS = 0.1
"""The least relative difference between two tails that is worth a warning."""


def with_shape(power: Power, shape: float) -> Power:
    """The member of the family with this shape. Its upper power is never negative, so that the tail has a mean."""
    if shape < 0:
        return replace(power, lower_power=2 * shape, upper_power=0.0, shape=shape)
    if shape > 1:
        return replace(power, lower_power=shape, upper_power=shape, shape=shape)
    return replace(power, lower_power=shape**2, upper_power=shape * (2 - shape), shape=shape)


def plain_power(soft: Soft, most: float, power: float = 1.0) -> Power | None:
    """One power, laid out for these observations. None if they are no amounts, or too few to transform."""
    lower, upper = np.where(np.isinf(soft.lower), 0, soft.lower), soft.upper
    if (lower < 0).any() or (upper < 0).any():
        return None
    known = ((lower + upper) / 2)[~soft.censored & (upper > 0)]
    if len(known) < _FEWEST_AMOUNTS or len(set(known)) < (_FEWEST_AMOUNTS if soft.exact.all() else 2):
        return None
    amounts = np.where(np.isinf(upper), lower, (lower + upper) / 2)
    bounds = np.concatenate([lower, upper])
    return Power(
        power,
        power,
        typical=float(np.median(amounts[amounts > 0])),
        smallest=float(bounds[bounds > 0].min()),
        has_zeros=bool((upper == 0).any()),
        most=float(most) if np.isfinite(most) else None,
    )


def fitted_power(soft: Soft, covariates: Floats, most: float) -> Transform:
    """The transform that suits observations (n,) around a linear trend in their covariates (n, p)."""
    plain = plain_power(soft, most)
    if plain is None:
        return IDENTITY
    log_likelihoods, _ = _fit_normals([with_shape(plain, shape) for shape in _SHAPES], soft, covariates)
    shape = np.average(_SHAPES, weights=_posterior(log_likelihoods))
    return with_shape(plain, round(float(shape), 3))


def _posterior(log_likelihoods: Floats) -> Floats:
    log_posterior = log_likelihoods - ((_SHAPES - _USUAL_SHAPE) / _USUAL_SHAPE_SD) ** 2 / 2
    return np.exp(log_posterior - log_posterior.max())


def _fit_normals(powers: list[Power], soft: Soft, covariates: Floats) -> tuple[Floats, Prediction]:
    """After each of k transforms, the greatest log likelihood (k,), and the mean and variance (k,) of all the values.

    The inexact values are filled in by expectation-maximisation.
    """
    # Sorting makes the sample, and every sum, the same for any order of the rows.
    sample = np.lexsort([*covariates.T, soft.upper, soft.lower])[:: len(covariates) // _MOST_VALUES + 1]
    soft, covariates = as_latent(powers[0], soft.take(sample)), covariates[sample]
    count, inexact = len(sample), ~soft.exact
    if (covariates.shape[1] + 1) * _POINTS_PER_COEFFICIENT > np.sum(~soft.censored):
        covariates = covariates[:, :0]
    standardised = (covariates - covariates.mean(axis=0)) / (covariates.std(axis=0) + TINY)
    axes, sizes, _ = np.linalg.svd(np.column_stack([np.ones(count), standardised]), full_matrices=False)
    basis = axes[:, sizes > 1e-8 * sizes[0]]

    low = np.array([np.where(soft.lower > 0, power.forward(np.maximum(soft.lower, 0)), -np.inf) for power in powers])
    high = np.array([power.forward(soft.upper) for power in powers])
    values = np.where(np.isinf(high), low, high)
    low, high = low[:, inexact], high[:, inexact]
    spread_within: Floats = np.zeros((len(powers), 1))
    sd = np.zeros((len(powers), 1))
    for _ in range(_MOST_STEPS):
        trend, sd_before = values @ basis @ basis.T, sd
        sum_of_squares = np.sum((values - trend) ** 2, axis=1, keepdims=True) + spread_within
        sd = np.sqrt(sum_of_squares / count) + 1e-6 * powers[0].typical
        low_scores, high_scores = (low - trend[:, inexact]) / sd, (high - trend[:, inexact]) / sd
        if not inexact.any() or np.allclose(sd, sd_before, 2e-4, 0):
            break
        score_means, score_variances = truncated_moments(low_scores, high_scores)
        values[:, inexact] = trend[:, inexact] + sd * score_means
        spread_within = sd**2 * score_variances.sum(axis=1, keepdims=True)

    log_slopes = np.array([power.log_slope(soft.lower[~inexact]) for power in powers])
    of_exact = log_slopes - np.log(sd) - ((values - trend)[:, ~inexact] / sd) ** 2 / 2
    log_likelihoods = of_exact.sum(axis=1) + _log_chance_between(low_scores, high_scores).sum(axis=1)
    return log_likelihoods, Prediction(trend.mean(axis=1), trend.var(axis=1) + sd[:, 0] ** 2)


def _log_chance_between(low: Floats, high: Floats) -> Floats:
    """For a standard normal variable. Bounds are mirrored into the lower tail, which keeps its digits."""
    near, far = np.where(low > -high, [-low, -high], [high, low])
    return np.asarray(log_ndtr(near) + np.log(TINY - np.expm1(log_ndtr(far) - log_ndtr(near))))


@dataclass(frozen=True)
class Tail:
    """How well it is known how far the censored values exceed their `limit`.

    Their excess may be off by a factor, whose logarithm has the standard deviation `doubt`. If the known values
    contradict a named transform, they call for `ratio` times the excess that it implies.
    """

    limit: float
    doubt: float
    ratio: float = 1.0

    @classmethod
    def of(cls, soft: Soft, transform: Transform, most: float) -> "Tail | None":
        """None if no observation (n,) is censored above."""
        is_beyond = np.isinf(soft.upper) & (soft.lower > 0)
        if not is_beyond.any():
            return None
        limit = float(np.median(soft.lower[is_beyond]))
        # The excess goes with the spread of the values, which only those that are known can show.
        known_count = max(np.sum(~is_beyond & (soft.upper != 0)), 1) / _POINTS_PER_INDEPENDENT
        of_spread = min(2 * np.sqrt(is_beyond.mean() / known_count), 0.9)
        upper_power = transform.upper_power if isinstance(transform, Power) else POWER_OF[transform.name]
        plain = plain_power(soft, most, upper_power)
        if plain is None or limit >= most:
            return cls(limit, of_spread)

        powers = [*(with_shape(plain, shape) for shape in _SHAPES), plain]
        log_likelihoods, normals = _fit_normals(powers, soft, np.empty((len(is_beyond), 0)))
        excesses = [
            power.mean_between(Prediction(*np.array([[mean], [variance]])), power.edge(limit), np.array(np.inf)) - limit
            for power, mean, variance in zip(powers, normals.mean, normals.variance, strict=True)
        ]
        log_excesses, posterior = np.log(np.ravel(excesses) + 1e-9 * limit), _posterior(log_likelihoods[:-1])
        likely = np.average(log_excesses[:-1], weights=posterior)
        if transform.is_fitted:
            of_shape = np.sqrt(np.average((log_excesses[:-1] - likely) ** 2, weights=posterior))
            return cls(limit, float(np.hypot(of_spread, of_shape)))
        off_by = likely - log_excesses[-1]
        if log_likelihoods.max() - log_likelihoods[-1] < _BY_CHANCE or abs(off_by) < _MATTERS:
            return cls(limit, of_spread)
        return cls(limit, float(np.hypot(of_spread, off_by)), float(np.exp(off_by)))

    def added_variance(self, transform: Transform, high_values: Floats) -> Floats:
        """What those factors add to the transformed variance (m,) of cells, given a high quantile (m,) of each."""
        excess = np.maximum(high_values - self.limit, 0)
        less, more = (transform.forward(self.limit + excess * np.exp(side * self.doubt / 2)) for side in (-1, 1))
        return (more - less) ** 2

    def drawn(self, values: Floats, scores: Floats) -> Floats:
        """Realisations (r, m), each with the factor of its own standard normal score (r, 1). The factors average 1."""
        factors = np.exp(self.doubt * scores - self.doubt**2 / 2)
        return np.asarray(values + (factors - 1).astype(values.dtype) * np.maximum(values - self.limit, 0))
