"""A map unit's distribution: a mixture of its typical profiles, which points in the unit then update.

A distribution is a curve of quantiles, as in `bis.stats.ensemble.curves`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtri

from bis.stats.arrays import Floats, Integers
from bis.stats.ensemble.curves import LEVELS, SCORES, WEIGHTS

_BISECTIONS, _ROUNDS_FOR_LIMITS = 30, 12
_LEGEND_AS_POINTS = 5
"""A legend's spread weighs as much as this many points."""
_FINE_SCORES = ndtri((np.arange(200) + 0.5) / 200)


def curves_through(typical: Floats, limits: Floats, levels: Floats, bounds: tuple[float, float]) -> Floats:
    """Curves (m, k) that pass through two percentiles (m, 2) at `levels` (m, 2), and have the typical value as mean.

    Each half is normal, in the logarithm if the values are positive. The median is what is left to choose.
    """
    is_positive = (limits[:, :1] > 0) & (bounds[0] >= 0)

    def forward(values: Floats) -> Floats:
        return np.where(is_positive, np.log(np.where(is_positive, values, 1)), values)

    ends, scores = forward(limits), ndtri(levels)

    def with_median(median: Floats) -> Floats:
        slopes = (ends - median) / scores
        scaled = median + SCORES * np.where(SCORES < 0, slopes[:, :1], slopes[:, 1:])
        return np.clip(np.where(is_positive, np.exp(np.where(is_positive, scaled, 0)), scaled), *bounds)

    # A median at either percentile would make a spike, so it stays in the middle three fifths.
    low, high = ends @ [[0.8], [0.2]], ends @ [[0.2], [0.8]]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_too_high = (with_median(middle) @ WEIGHTS > typical)[:, None]
        low, high = np.where(is_too_high, low, middle), np.where(is_too_high, middle, high)
    return with_median((low + high) / 2)


def curves_around(mean: Floats, sd: Floats, bounds: tuple[float, float]) -> Floats:
    """Curves (m, k) with these moments: lognormal for an amount, and else normal."""
    mean, sd = mean[:, None], sd[:, None]
    is_amount = (mean > 0) & (bounds[0] >= 0)
    log_variance = np.log1p((sd / np.where(is_amount, mean, 1)) ** 2)
    lognormal = mean * np.exp(np.sqrt(log_variance) * SCORES - log_variance / 2)
    return np.clip(np.where(is_amount, lognormal, mean + sd * SCORES), *bounds)


def mixture(curves: Floats, shares: Floats) -> Floats:
    """The curve (k,) of a unit in which each of some curves (n, k) holds for its share (n,) of the land."""
    if len(curves) == 1:
        return np.asarray(curves[0])
    values = np.concatenate([np.interp(_FINE_SCORES, SCORES, curve) for curve in curves])
    order = np.argsort(values)
    below = np.cumsum(np.repeat(shares, len(_FINE_SCORES))[order])
    return np.asarray(values[order][np.searchsorted(below, LEVELS * below[-1]).clip(max=len(values) - 1)])


def sd_of(curves: Floats) -> Floats:
    """The standard deviation (m,) of each curve."""
    return np.sqrt((curves - (curves @ WEIGHTS)[:, None]) ** 2 @ WEIGHTS)


def declustering_weights(xy: Floats, area_m2: float) -> Floats:
    """One over the number of points within half their mean spacing, as `report.map_unit_summary` has it."""
    return 1 / cKDTree(xy).query_ball_point(xy, np.sqrt(area_m2 / len(xy)) / 2, return_length=True)


@dataclass(frozen=True)
class Units:
    """Each map unit's mean (m,) with the variance of its error, and the curve (m, k) of the values in it."""

    mean: Floats
    error_variance: Floats
    curves: Floats


@dataclass(frozen=True)
class UnitPoints:
    """Points (n,): the number of each one's unit, its declustering weight, and the bounds of its value."""

    unit: Integers
    weight: Floats
    low: Floats
    high: Floats


def updated(legend: Units, points: UnitPoints, bounds: tuple[float, float]) -> Units:
    """Weigh each unit's points against its typical value, by how far off the points show the whole legend to be.

    An interval or a censored value counts with its mean and variance under its unit's distribution.
    """
    units = legend
    for _ in range(_ROUNDS_FOR_LIMITS if (points.low < points.high).any() else 1):
        units = _updated_once(legend, points, *_expected(units, points, bounds), bounds)
    return units


def _expected(units: Units, points: UnitPoints, bounds: tuple[float, float]) -> tuple[Floats, Floats]:
    low, high = np.clip([points.low, points.high], *bounds)
    mean, variance = low.copy(), np.zeros(len(low))
    for number in np.flatnonzero(low < high):
        values = np.interp(_FINE_SCORES, SCORES, units.curves[points.unit[number]])
        between = values[(values >= low[number]) & (values <= high[number])]
        if not len(between):
            between = values.clip(low[number], high[number])
        mean[number], variance[number] = between.mean(), between.var()
    return mean, variance


def _updated_once(
    legend: Units, points: UnitPoints, values: Floats, value_variance: Floats, bounds: tuple[float, float]
) -> Units:
    def by_unit(amounts: Floats) -> Floats:
        return np.bincount(points.unit, amounts, len(legend.mean)).astype(float)

    weight = by_unit(points.weight)
    is_sampled = weight > 0
    count = np.where(is_sampled, weight**2 / np.maximum(by_unit(points.weight**2), 1e-300), 0)
    count = np.minimum(count, np.maximum(2 * weight, 1))  # one tight cluster tells little, however many its points
    shares = points.weight / weight[points.unit]
    sampled_mean = np.where(is_sampled, by_unit(shares * values), legend.mean)
    squares = count * by_unit(shares * ((values - sampled_mean[points.unit]) ** 2 + value_variance))
    degrees = np.maximum(count - 1, 0)

    # The legend's spreads are scaled to suit all the points, and each unit's own points then have their say.
    is_amount = bounds[0] >= 0 and (legend.mean > 0).all()
    scale = legend.mean if is_amount else np.full(len(weight), sd_of(legend.curves).mean() or values.std() or 1)
    level = (sampled_mean * count + legend.mean) / (count + 1) / legend.mean if is_amount else 1.0
    stated = np.maximum(sd_of(legend.curves), scale / 10) * level
    stretch = (np.sum(squares / stated**2) + _LEGEND_AS_POINTS) / (degrees.sum() + _LEGEND_AS_POINTS)
    variance = (squares + _LEGEND_AS_POINTS * stretch * stated**2) / (
        degrees + _LEGEND_AS_POINTS - 2 * degrees / (degrees + _LEGEND_AS_POINTS)
    )

    # The legend's error is a share of its values. Each possible share counts by how well it explains the points.
    usual_error = np.mean(np.sqrt(legend.error_variance) / scale).clip(min=0.1)
    log_factors = np.linspace(-3, 3, 25)
    error_variances = (usual_error * np.exp(log_factors)[:, None] * scale) ** 2
    of_sampled_mean = variance / np.maximum(count, 1e-12)
    total = error_variances + of_sampled_mean
    deviance = (
        np.sum((np.log(total) + (sampled_mean - legend.mean) ** 2 / total)[:, is_sampled], axis=1) + log_factors**2
    )
    chances = np.exp((deviance.min() - deviance) / 2)
    chances /= chances.sum()
    pull = error_variances / total
    means = legend.mean + pull * (sampled_mean - legend.mean)
    mean = np.where(is_sampled, chances @ means, legend.mean)
    error_variance = chances @ ((1 - pull) * error_variances + (means - mean) ** 2)
    return Units(mean, error_variance, curves_around(mean, np.sqrt(variance + error_variance), bounds))
