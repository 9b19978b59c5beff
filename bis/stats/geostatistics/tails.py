"""Whether the values under a limit bear out the tail that a transform implies for the values above it."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import boxcox, inv_boxcox, log_ndtr, ndtr, ndtri

from bis.stats.arrays import Floats
from bis.stats.geostatistics.transforms import Transform

FEWEST_VALUES = 30
_POWERS = {"none": 1.0, "sqrt": 0.5, "log": 0.0, "log1p": 0.0}
_BY_CHANCE = 4.0
"""Twice the gain in log likelihood that one more parameter exceeds by chance in about one sample in twenty."""
_LEVELS = (np.arange(20) + 0.5) / 20


def excess_ratio(lower: Floats, upper: Floats, limit: float, transform: Transform) -> float:
    """The mean excess over `limit` under the best Box-Cox power, as a multiple of that under the `transform`.

    The observations (n,) lie between `lower` and `upper`, and those that are not positive are passed over. The ratio
    is 1 unless the other power fits them better than chance could explain.
    """
    lower, upper = np.maximum(lower[upper > 0], 0) / limit, upper[upper > 0] / limit
    is_exact = lower == upper
    if len(set(lower[np.isfinite(upper)])) < FEWEST_VALUES:
        return 1.0

    def misfit(vector: Floats, power: float) -> float:
        with np.errstate(all="ignore"):
            low, high = ((boxcox(each, power) - vector[0]) / np.exp(vector[1]) for each in (lower, upper))
            low, high = np.where(lower > 0, low, -np.inf), np.where(np.isinf(upper), np.inf, high)
            exact = (power - 1) * np.log(lower) - low**2 / 2 - vector[1]
            between = np.where(np.isinf(upper), log_ndtr(-low), np.log(np.maximum(ndtr(high) - ndtr(low), 1e-300)))
        return -float(np.where(is_exact, exact, between).sum())

    def fit(power: float) -> tuple[float, float]:
        known = boxcox(lower[lower > 0], power)
        end = minimize(misfit, [known.mean(), np.log(known.std())], (power,), "Nelder-Mead", tol=1e-3)
        mean, spread = end.x[0], np.exp(end.x[1])
        beyond = mean - spread * ndtri(ndtr(mean / spread) * _LEVELS)
        return 2 * end.fun, float(np.fmin(inv_boxcox(beyond, power), 10).mean() - 1)

    (own, stated), (best, found) = fit(_POWERS[transform]), min(map(fit, np.linspace(-0.5, 1.5, 9)))
    return float(np.clip(found / stated, 0.25, 3)) if own - best > _BY_CHANCE else 1.0
