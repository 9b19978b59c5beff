"""Whether the values under a limit bear out the tail that a transform implies for the values above it."""

from typing import NamedTuple

import numpy as np
from scipy.special import boxcox, inv_boxcox, log_ndtr, ndtr, ndtri

from bis.stats.arrays import TINY, Floats
from bis.stats.geostatistics.transforms import Transform

FEWEST_VALUES, _MOST_VALUES = 30, 2000
_POWERS = {"none": 1.0, "sqrt": 0.5, "log": 0.0, "log1p": 0.0}
_BY_CHANCE = 4.0
"""Twice the gain in log likelihood that one more parameter exceeds by chance in about one sample in twenty."""
_CANDIDATE_POWERS = np.linspace(-0.5, 1.5, 9)
_LEVELS = (np.arange(20) + 0.5) / 20  # the quantiles over which a tail is averaged
_FURTHEST = 10  # times the limit; under a negative power the tail has no mean
_RATIO_BOUNDS = (0.25, 3)
_MATTERS = 0.1  # the least difference of the ratio from 1 that is reported


class _PowerFit(NamedTuple):
    """A normal distribution after a Box-Cox power, and its mean excess over the limit, in units of the limit."""

    deviance: float
    mean_excess: float
    power: float


def excess_ratio(lower: Floats, upper: Floats, limit: float, transform: Transform) -> tuple[float, float]:
    """The mean excess over `limit` under the best Box-Cox power, as a multiple of that under the `transform`.

    The observations (n,) lie between `lower` and `upper`, and those that are not positive are passed over. The ratio
    is 1 unless that power fits them better than chance could explain, and makes a difference. The power comes second.
    """
    sample = np.lexsort([upper, lower])[:: len(lower) // _MOST_VALUES + 1]
    lower, upper = lower[sample], upper[sample]
    lower, upper = np.maximum(lower[upper > 0], 0) / limit, upper[upper > 0] / limit
    is_exact = lower == upper
    if len(set(lower[np.isfinite(upper)])) < FEWEST_VALUES:
        return 1.0, _POWERS[transform]
    from scipy.optimize import minimize

    def misfit(mean_and_log_sd: Floats, power: float) -> float:
        mean, log_sd = mean_and_log_sd
        with np.errstate(all="ignore"):  # each formula is also worked out for the observations that take another
            low, high = ((boxcox(bound, power) - mean) / np.exp(log_sd) for bound in (lower, upper))
            low = np.where(lower > 0, low, -np.inf)
            high = np.where(np.isinf(upper), np.inf, high)
            log_jacobian = (power - 1) * np.log(lower)
            if_exact = log_jacobian - low**2 / 2 - log_sd
            if_interval = np.log(np.maximum(ndtr(high) - ndtr(low), TINY))
            if_inexact = np.where(np.isinf(upper), log_ndtr(-low), if_interval)
        return -float(np.where(is_exact, if_exact, if_inexact).sum())

    def fit(power: float) -> _PowerFit:
        known = boxcox(lower[lower > 0], power)
        optimum = minimize(misfit, [known.mean(), np.log(known.std())], (power,), "Nelder-Mead", tol=1e-3)
        mean, sd = optimum.x[0], np.exp(optimum.x[1])
        beyond_limit = mean - sd * ndtri(ndtr(mean / sd) * _LEVELS)  # the limit is 1, which every power turns into 0
        mean_excess = float(np.fmin(inv_boxcox(beyond_limit, power), _FURTHEST).mean() - 1)
        return _PowerFit(2 * optimum.fun, mean_excess, power)

    stated = fit(_POWERS[transform])
    best = min(map(fit, _CANDIDATE_POWERS))
    ratio = float(np.clip(best.mean_excess / stated.mean_excess, *_RATIO_BOUNDS))
    is_real = stated.deviance - best.deviance > _BY_CHANCE and abs(ratio - 1) > _MATTERS
    return ratio if is_real else 1.0, float(best.power)
