"""Whether the values under a limit bear out the tail that a transform implies for the values above it."""

import numpy as np
from scipy.special import boxcox, inv_boxcox, log_ndtr, ndtr, ndtri

from bis.stats.arrays import Floats
from bis.stats.geostatistics.transforms import Transform

FEWEST_VALUES, _MOST_VALUES = 30, 2000
_POWERS = {"none": 1.0, "sqrt": 0.5, "log": 0.0, "log1p": 0.0}
_BY_CHANCE = 4.0
"""Twice the gain in log likelihood that one more parameter exceeds by chance in about one sample in twenty."""
_LEVELS = (np.arange(20) + 0.5) / 20


def excess_ratio(lower: Floats, upper: Floats, limit: float, transform: Transform) -> tuple[float, float]:
    """The mean excess over `limit` under the best Box-Cox power, as a multiple of that under the `transform`.

    The observations (n,) lie between `lower` and `upper`, and those that are not positive are passed over. The ratio
    is 1 unless that power fits them better than chance could explain, and makes a difference. The power comes second.
    """
    some = np.lexsort([upper, lower])[:: len(lower) // _MOST_VALUES + 1]
    lower, upper = lower[some], upper[some]
    lower, upper = np.maximum(lower[upper > 0], 0) / limit, upper[upper > 0] / limit
    is_exact = lower == upper
    if len(set(lower[np.isfinite(upper)])) < FEWEST_VALUES:
        return 1.0, _POWERS[transform]
    from scipy.optimize import minimize

    def misfit(vector: Floats, power: float) -> float:
        with np.errstate(all="ignore"):
            low, high = ((boxcox(each, power) - vector[0]) / np.exp(vector[1]) for each in (lower, upper))
            low, high = np.where(lower > 0, low, -np.inf), np.where(np.isinf(upper), np.inf, high)
            exact = (power - 1) * np.log(lower) - low**2 / 2 - vector[1]
            between = np.where(np.isinf(upper), log_ndtr(-low), np.log(np.maximum(ndtr(high) - ndtr(low), 1e-300)))
        return -float(np.where(is_exact, exact, between).sum())

    def fit(power: float) -> tuple[float, float, float]:
        known = boxcox(lower[lower > 0], power)
        end = minimize(misfit, [known.mean(), np.log(known.std())], (power,), "Nelder-Mead", tol=1e-3)
        mean, spread = end.x[0], np.exp(end.x[1])
        beyond = mean - spread * ndtri(ndtr(mean / spread) * _LEVELS)
        return 2 * end.fun, float(np.fmin(inv_boxcox(beyond, power), 10).mean() - 1), power

    (own, stated, _), (best, found, power) = fit(_POWERS[transform]), min(map(fit, np.linspace(-0.5, 1.5, 9)))
    ratio = float(np.clip(found / stated, 0.25, 3))
    return ratio if own - best > _BY_CHANCE and abs(ratio - 1) > 0.1 else 1.0, float(power)
