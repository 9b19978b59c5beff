"""Cross-validation by spatial blocks, and the scores of any cross-validation."""

from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers, parallel_map
from bis.stats.geostatistics.kriging import ALL_BY_DEFAULT, DEFAULT_NEIGHBOURS, Kriging, Neighbours, Prediction

FOLDS = 5


def default_block_size(xy: Floats) -> float:
    """A tenth of the side of a square as large as the box around the middle 98% of the points."""
    spans = np.diff(np.quantile(xy, [0.01, 0.99], axis=0), axis=0)[0]
    return float(max(np.sqrt(spans.prod()), spans.max() / 2)) / 10 or 1.0


def number_places(xy: Floats) -> Integers:
    """Number the places of points (n, 2). Twins, which cross-validation must hold out together, share a number.

    Twins lie within 2 m of each other, or within a fiftieth of the points' mean spacing if that is less.

    >>> number_places(np.array([[0, 0], [900, 0], [0.5, 0], [0, 900], [900, 0]]))
    array([0, 2, 0, 1, 2])
    """
    distinct, position = np.unique(xy @ np.array([1, 1j]), return_inverse=True)
    xy, first = np.column_stack([distinct.real, distinct.imag]), np.arange(len(distinct))
    pairs = cKDTree(xy).query_pairs(min(2, default_block_size(xy) / 5 / len(xy) ** 0.5), output_type="ndarray")
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    return np.unique(first[first], return_inverse=True)[1][position]


def number_squares(xy: Floats, size: float) -> Integers:
    """Lay squares of side `size` over points (n, 2), number them at random, and give each point's number (n,)."""
    squares = np.floor((xy - xy.min(axis=0)) / size) @ np.array([1, 1j])
    distinct, square = np.unique(squares, return_inverse=True)
    return np.random.default_rng(0).permutation(len(distinct))[square]


def block_predictions(
    kriging: Kriging, own_squares: Integers, xy: Floats, design: Floats, squares: Integers
) -> Prediction:
    """Predict the targets (m, 2) in each fold of `squares` (m,) from the points in the other folds.

    `own_squares` (n,) holds the squares of the kriging's points, in the order in which they were given. The
    variogram is not fitted again. The trend is estimated again in each fold,
    except with more than 1,000 points or when the fold holds all the points of a class.
    """
    points, own_squares = kriging.points, own_squares[kriging.order]
    mean, variance = np.full((2, len(xy)), np.nan)

    def predict(fold: int) -> None:
        rest = points.take(own_squares % FOLDS != fold)
        scored = np.flatnonzero(squares % FOLDS == fold)
        size = rest.design.shape[1]
        if len(scored) and len(rest) > size + 1:
            refit = len(points) <= ALL_BY_DEFAULT and size and np.linalg.matrix_rank(rest.design) == size
            default: Neighbours = DEFAULT_NEIGHBOURS if len(points) > 3 * ALL_BY_DEFAULT else "all"
            model = Kriging(rest, kriging.variogram, kriging.neighbours or default, None if refit else kriging.trend)
            found = model.predict(xy[scored], design[scored])
            mean[scored], variance[scored] = found.mean, found.variance

    list(parallel_map(predict, range(FOLDS)))
    return Prediction(mean, variance)


def error_scores(predicted: Floats, observed: Floats, weights: Floats | None = None) -> dict[str, float]:
    """ME, MAE, RMSE and R² (one minus squared error over variance). An error is predicted minus observed.

    >>> error_scores(np.array([2.0, 2, 6]), np.array([1.0, 2, 6]))["me"]
    0.3333333333333333
    """
    errors, mean = predicted - observed, partial(np.average, weights=weights)
    scores = {"me": mean(errors), "mae": mean(np.abs(errors)), "rmse": np.sqrt(mean(errors**2))}
    if np.ptp(observed) > 0:
        scores["r2"] = 1 - mean(errors**2) / mean((observed - mean(observed)) ** 2)
    return {name: float(value) for name, value in scores.items()}


def deviation_scores(prediction: Prediction, observed: Floats) -> dict[str, float]:
    """The mean and median squared deviation ratio: 1 and 0.455 when the variances are right."""
    ratios = (prediction.mean - observed) ** 2 / np.maximum(prediction.variance, 1e-300)
    return {"msdr": float(ratios.mean()), "median_sdr": float(np.median(ratios))}
