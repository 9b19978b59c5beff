"""How far the values of areas alone show that a property varies gradually within them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bis.stats.arrays import Floats
from bis.stats.disaggregation.supports import Support, mean_covariances, patches
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.variogram import Variogram

_MOST_AREAS = 300
_HALF_TRUSTED = 8  # so many areas are trusted half as far as very many
_SHARES = np.linspace(0, 0.995, 101)
_PRIOR = np.r_[0.9, np.full(100, 0.001)]  # smoothing a true boundary costs far more than keeping a false one


def continuity(areas: Sequence[Support], values: Floats, variogram: Variogram, grid: Grid) -> float:
    """The weight, from 0 to 1, that the kriged detail within areas deserves beside their flat values (n,).

    The values are taken as a mix of means of the variogram's field, and of steps or errors that say nothing about
    their neighbours. The weight is the posterior mean of the field's share, and is lowered when the areas are few.
    """
    if len(areas) < 2 or np.ptp(values) <= 1e-9 * np.abs(values).max():
        return 0.0
    chosen = patches(np.array([each.centre for each in areas]))[:_MOST_AREAS]
    (field,) = mean_covariances([areas[each] for each in chosen], [replace(variogram, nugget=0)], grid)
    contrasts = np.linalg.qr(np.ones((len(chosen), 1)), "complete")[0][:, 1:]
    variances, axes = np.linalg.eigh(contrasts.T @ field @ contrasts)
    squares = (values[chosen] @ contrasts @ axes) ** 2 + 1e-300
    mixed = _SHARES[:, None] * np.maximum(variances / (variances.mean() or 1.0), 0) + 1 - _SHARES[:, None]
    deviance = np.log(mixed).sum(axis=1) + len(squares) * np.log((squares / mixed).sum(axis=1))
    posterior = _PRIOR * np.exp((deviance.min() - deviance) / 2)
    return float(posterior @ _SHARES / posterior.sum() * _trust(len(areas)))


def trend_weight(values: Floats, design: Floats) -> float:
    """The weight, from 0 to 1, that a trend deserves within areas when it is fitted to their values (n,) and means
    of the design (n, p). It is the James-Stein factor 1 - 1 / F, lowered when the areas are few.
    """
    coefficients, _, rank, _ = np.linalg.lstsq(design, values, rcond=None)
    left, explained = np.sum((values - design @ coefficients) ** 2), (design @ coefficients).var() * len(values)
    if not (1 < rank < len(values) and explained > 0):
        return 0.0
    return float(max(1 - left / (len(values) - rank) / (explained / (rank - 1)), 0) * _trust(len(values)))


def _trust(count: int) -> float:
    return count / (count + _HALF_TRUSTED)
