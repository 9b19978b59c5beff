"""Transforms to a scale on which errors are about normal, and their back-transforms."""

from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from bis.stats.arrays import TINY, Floats
from bis.stats.geostatistics.kriging import Prediction

Transform = Literal["none", "log", "sqrt", "log1p"]
"""log1p is log(1 + value). The ensemble takes it in place of the log of a property that has zeros."""
QUANTILES = {"p05": 0.05, "p50": 0.5, "p95": 0.95}
"""The levels of the quantiles that a map gives, by the names of their products."""


def forward(transform: Transform, values: Floats) -> Floats:
    """The values on the transformed scale. The logarithm of zero is minus infinity."""
    match transform:
        case "log":
            with np.errstate(divide="ignore"):
                return np.log(values)
        case "log1p":
            return np.log1p(values)
        case "sqrt":
            return np.sqrt(values)
    return values


def backward(transform: Transform, values: Floats) -> Floats:
    """The inverse of `forward`. A negative square root stands for zero."""
    match transform:
        case "log":
            return np.exp(values)
        case "log1p":
            return np.expm1(np.maximum(values, 0))
        case "sqrt":
            return np.maximum(values, 0) ** 2
    return values


def back_mean(transform: Transform, normal: Prediction) -> Floats:
    """The mean in the property's unit: exp(μ + σ²/2) after a log, μ² + σ² after a square root.

    >>> back_mean("sqrt", Prediction(np.array([3.0]), np.array([0.5])))
    array([9.5])
    """
    if transform in ("log", "log1p"):
        return backward(transform, normal.mean + normal.variance / 2)
    return backward(transform, normal.mean) + (normal.variance if transform == "sqrt" else 0)


def back_quantile(transform: Transform, normal: Prediction, level: float | Floats) -> Floats:
    """The quantile (m,) of each prediction at `level`, back-transformed to the property's unit."""
    return backward(transform, normal.mean + ndtri(level) * np.sqrt(normal.variance))


def mixture_quantile(transform: Transform, presence: Floats, normal: Prediction, level: float | Floats) -> Floats:
    """A quantile of a value that is zero with probability 1 - presence (Kempen et al. 2015, 2.5.5, exactly).

    >>> mixture_quantile("log", np.array([0.4, 1.0]), Prediction(np.log([50.0, 50.0]), np.ones(2)), 0.5).round()
    array([ 0., 50.])
    """
    is_above_zeros = presence > 1 - level
    level_among_amounts = np.where(is_above_zeros, 1 - (1 - level) / np.where(is_above_zeros, presence, 1), 0.5)
    return np.where(is_above_zeros, np.maximum(back_quantile(transform, normal, level_among_amounts), 0), 0.0)


def mixture_above(transform: Transform, presence: Floats, normal: Prediction, limit: float | Floats) -> Floats:
    """The probability (m,) of reaching a positive `limit`, for a value that is zero with probability 1 - presence."""
    threshold = forward(transform, np.maximum(limit, 0.0))
    sd = np.sqrt(np.maximum(normal.variance, TINY))
    return presence * ndtr((normal.mean - threshold) / sd)
