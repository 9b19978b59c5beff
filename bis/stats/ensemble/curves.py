"""Distributions as curves: a row of quantiles, at levels that are evenly spaced in normal scores."""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from bis.stats.arrays import Floats

SCORES = np.arange(-20, 21) * ndtri(0.95) / 10
"""The normal scores (k,) of a curve's columns. They are spaced so that the 5th and 95th percentiles are among them."""
LEVELS = ndtr(SCORES)
"""The probability below each column."""
P05, P50, P95 = 10, 20, 30
"""The columns of the 5th, 50th and 95th percentiles."""
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
"""The probability that each column stands for."""
SCORED = np.arange(P05, P95 + 1, 5)
"""The columns by which a prediction is scored."""


def at_level(curves: Floats, level: float | Floats) -> Floats:
    """The quantile (m,) of each curve (m, k) at a level, or the quantiles (r, m) at levels (r, m).

    >>> at_level(np.array([10 + 2 * SCORES]), 0.975).round(2)
    array([13.92])
    """
    return at_scores(curves, ndtri(level))


def at_scores(curves: Floats, scores: float | Floats) -> Floats:
    """The same at the levels of standard normal scores."""
    column = np.interp(scores, SCORES, np.arange(len(SCORES))) + np.zeros(len(curves))
    rows = np.arange(len(curves))
    left = np.minimum(np.nan_to_num(column).astype(int), len(SCORES) - 2)
    return curves[rows, left] + (column - left) * (curves[rows, left + 1] - curves[rows, left])


def share_above(curves: Floats, value: float | Floats) -> Floats:
    """The probability (m,) of exceeding a value."""
    value = np.broadcast_to(value, len(curves))
    rows = np.arange(len(curves))
    columns_below = np.sum(curves <= value[:, None], axis=1)
    left = np.clip(columns_below, 1, len(SCORES) - 1) - 1
    with np.errstate(invalid="ignore", divide="ignore"):  # beyond a flat end of a curve, where this is not used
        share_of_step = (value - curves[rows, left]) / (curves[rows, left + 1] - curves[rows, left])
        interpolated = ndtr(-SCORES[left] - share_of_step * (SCORES[1] - SCORES[0]))
    return np.select([columns_below == 0, columns_below == len(SCORES)], [1.0, 0.0], interpolated)


def widened_curves(curves: Floats, variance: float | Floats) -> Floats:
    """With more variance (m,). Each quantile moves away from the median as it would in a normal distribution."""
    added_variance = np.reshape(variance, (-1, 1))
    offsets = curves - curves[:, [P50]]
    wider_offsets = np.sign(SCORES) * np.sqrt(offsets**2 + added_variance * SCORES**2)
    return np.asarray(curves + (wider_offsets - offsets) * (added_variance > 0))


def predictive_loss(quantiles: Floats, observed: Floats) -> Floats:
    """The pinball loss (m,) of the quantiles (m, 5) at the `SCORED` levels, weighted so that each level counts alike.

    It is a proper score: on average it is least for the true distribution.
    """
    missed = observed[:, None] - quantiles
    pinball = np.maximum(LEVELS[SCORED] * missed, (LEVELS[SCORED] - 1) * missed)
    level_weights = np.exp(SCORES[SCORED] ** 2 / 2)  # a level's expected loss goes with the normal density there
    return pinball @ level_weights / 2


@cache
def even_scores(variables: int, count: int) -> Floats:
    """Scores (variables, count) of independent normal variables, spread far more evenly than random ones would be."""
    from scipy.stats import qmc

    ranks = qmc.Sobol(variables, seed=0).random(count).T.argsort(axis=1).argsort(axis=1)
    return np.asarray(ndtri((ranks + 0.5) / count))


def curves_of(values: Floats) -> Floats:
    """The curves (m, k) of values (m, n) that were drawn at `even_scores`."""
    count = values.shape[1]
    ordered = np.sort(values, axis=1)
    position = np.interp(SCORES, ndtri((np.arange(count) + 0.5) / count), np.arange(count))
    below, above = ordered[:, np.floor(position).astype(int)], ordered[:, np.ceil(position).astype(int)]
    return np.asarray(below + (above - below) * (position % 1))
