"""How far the values of areas alone show that a property varies gradually within them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bis.stats.arrays import TINY, Floats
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
    chosen = patches(np.array([area.centre for area in areas]))[:_MOST_AREAS]
    (field,) = mean_covariances([areas[number] for number in chosen], [replace(variogram, nugget=0)], grid)
    # Contrasts remove the unknown mean. Along the field's axes they are independent, whatever the field's share.
    contrasts = np.linalg.qr(np.ones((len(chosen), 1)), "complete")[0][:, 1:]
    variances, axes = np.linalg.eigh(contrasts.T @ field @ contrasts)
    squares = (values[chosen] @ contrasts @ axes) ** 2 + TINY
    relative_variances = np.maximum(variances / (variances.mean() or 1.0), 0)
    variances_by_share = _SHARES[:, None] * relative_variances + 1 - _SHARES[:, None]
    log_determinant = np.log(variances_by_share).sum(axis=1)
    deviance = log_determinant + len(squares) * np.log((squares / variances_by_share).sum(axis=1))  # at the best scale
    posterior = _PRIOR * np.exp((deviance.min() - deviance) / 2)
    return float(posterior @ _SHARES / posterior.sum() * _trust(len(areas)))


def trend_weight(values: Floats, design: Floats) -> float:
    """The weight, from 0 to 1, that a trend deserves within areas: the James-Stein factor 1 - 1 / F.

    The trend is fitted to the areas' values (n,) and their means of the design (n, p). Few areas lower the weight.
    """
    coefficients, _, rank, _ = np.linalg.lstsq(design, values, rcond=None)
    fitted = design @ coefficients
    explained = fitted.var() * len(values)
    if not (1 < rank < len(values) and explained > 0):
        return 0.0
    residual_mean_square = np.sum((values - fitted) ** 2) / (len(values) - rank)
    explained_mean_square = explained / (rank - 1)
    return float(max(1 - residual_mean_square / explained_mean_square, 0) * _trust(len(values)))


def _trust(count: int) -> float:
    return count / (count + _HALF_TRUSTED)
