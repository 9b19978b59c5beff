"""The places and squares that cross-validation holds out, and the scores of its errors."""

from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers, as_complex

FOLDS = 5
"""The folds to which the squares of a spatial cross-validation are dealt."""
_TWINS_WITHIN_M = 2


def default_block_size(xy: Floats) -> float:
    """A tenth of the side of a square as large as the box around the middle 98% of the points."""
    spans = np.diff(np.quantile(xy, [0.01, 0.99], axis=0), axis=0)[0]
    side = max(np.sqrt(spans.prod()), spans.max() / 2)  # the box of a transect has hardly any area
    return float(side) / 10 or 1.0


def number_places(xy: Floats) -> Integers:
    """Number the places of points (n, 2). Twins, which cross-validation must hold out together, share a number.

    Twins lie within 2 m of each other, or within a fiftieth of the points' mean spacing if that is less.

    >>> number_places(np.array([[0, 0], [900, 0], [0.5, 0], [0, 900], [900, 0]]))
    array([0, 2, 0, 1, 2])
    """
    distinct, position = np.unique(as_complex(xy), return_inverse=True)
    xy = np.column_stack([distinct.real, distinct.imag])
    fiftieth_of_spacing = default_block_size(xy) / 5 / len(xy) ** 0.5
    twins = cKDTree(xy).query_pairs(min(_TWINS_WITHIN_M, fiftieth_of_spacing), output_type="ndarray")
    first_twin = np.arange(len(distinct))
    np.minimum.at(first_twin, twins[:, 1], twins[:, 0])
    return np.unique(first_twin[first_twin], return_inverse=True)[1][position]


def number_squares(xy: Floats, size: float) -> Integers:
    """Lay squares of side `size` over points (n, 2), number them at random, and give each point's number (n,)."""
    squares = as_complex(np.floor((xy - xy.min(axis=0)) / size))
    distinct, square = np.unique(squares, return_inverse=True)
    return np.random.default_rng(0).permutation(len(distinct))[square]


def error_scores(predicted: Floats, observed: Floats, weights: Floats | None = None) -> dict[str, float]:
    """ME, MAE, RMSE and R² (one minus squared error over variance). An error is predicted minus observed.

    >>> error_scores(np.array([2.0, 2, 6]), np.array([1.0, 2, 6]))["me"]
    0.3333333333333333
    """
    errors = predicted - observed
    mean = partial(np.average, weights=weights)
    scores = {"me": mean(errors), "mae": mean(np.abs(errors)), "rmse": np.sqrt(mean(errors**2))}
    if np.ptp(observed) > 0:
        scores["r2"] = 1 - mean(errors**2) / mean((observed - mean(observed)) ** 2)
    return {name: float(value) for name, value in scores.items()}
