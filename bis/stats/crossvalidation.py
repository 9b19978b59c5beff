"""Cross-validation by spatial blocks, and the scores of any cross-validation."""

import numpy as np

from bis.stats.arrays import Floats, Integers, parallel_map
from bis.stats.kriging import ALL_BY_DEFAULT, DEFAULT_NEIGHBOURS, Kriging, Prediction
from bis.stats.likelihood import Trend

FOLDS = 5
MOST_SCORED = 2000
"""Of a larger set, blocks are drawn at random until they hold about this many points."""


def default_block_size(xy: Floats) -> float:
    """A tenth of the side of a square as large as the box around the middle 98% of the points."""
    spans = np.diff(np.quantile(xy, [0.01, 0.99], axis=0), axis=0)[0]
    return float(max(np.sqrt(spans.prod()), spans.max() / 2)) / 10 or 1.0


def number_squares(xy: Floats, size: float) -> Integers:
    """The number (n,) of the square of side `size` that holds each point. Squares are numbered at random."""
    squares = np.floor((xy - xy.min(axis=0)) / size) @ np.array([1, 1j])
    distinct, square = np.unique(squares, return_inverse=True)
    return np.random.default_rng(0).permutation(len(distinct))[square]


def block_predictions(kriging: Kriging, squares: Integers) -> Prediction:
    """Predict the points of each fold of squares from the other folds, with the variogram kept.

    `squares` (n,) and the result are in the order in which the points were given; unscored points are NaN. The trend
    is estimated again in each fold up to 1,000 points, and kept above that or when a fold holds a whole class.
    """
    points, squares = kriging.points, squares[kriging.order]
    filled = np.cumsum(np.bincount(squares))
    last = max(int(np.searchsorted(filled, MOST_SCORED)), 4 * FOLDS - 1)
    mean, variance = np.full((2, len(points)), np.nan)

    def predict(fold: int) -> None:
        held = squares % FOLDS == fold
        rest, scored = points.take(~held), np.flatnonzero(held & (squares <= last))
        if not len(scored) or len(rest) <= rest.design.shape[1] + 1:
            return
        refit = len(points) <= ALL_BY_DEFAULT and np.linalg.matrix_rank(rest.design) == rest.design.shape[1]
        trend: Trend | None = None if refit else kriging.trend
        neighbours = kriging.neighbours or (DEFAULT_NEIGHBOURS if len(points) > 3 * ALL_BY_DEFAULT else "all")
        found = Kriging(rest, kriging.variogram, neighbours, trend).predict(points.xy[scored], points.design[scored])
        mean[scored], variance[scored] = found.mean, found.variance + points.error_variance[scored]

    list(parallel_map(predict, range(FOLDS)))
    back = np.argsort(kriging.order)
    return Prediction(mean[back], variance[back])


def error_scores(predicted: Floats, observed: Floats) -> dict[str, float]:
    """ME, MAE, RMSE and R² (one minus squared error over variance). An error is predicted minus observed.

    >>> error_scores(np.array([2.0, 2, 6]), np.array([1.0, 2, 6]))["me"]
    0.3333333333333333
    """
    errors = predicted - observed
    scores = {"me": errors.mean(), "mae": np.abs(errors).mean(), "rmse": np.sqrt(np.mean(errors**2))}
    if observed.var() > 0:
        scores["r2"] = 1 - np.mean(errors**2) / observed.var()
    return {name: float(value) for name, value in scores.items()}


def deviation_scores(prediction: Prediction, observed: Floats) -> dict[str, float]:
    """The mean and median squared deviation ratio: 1 and 0.455 when the variances are right."""
    ratios = (prediction.mean - observed) ** 2 / np.maximum(prediction.variance, 1e-300)
    return {"msdr": float(ratios.mean()), "median_sdr": float(np.median(ratios))}
