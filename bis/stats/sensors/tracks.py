"""Cleaning the readings of a sensor that was driven over a field (Viscarra Rossel et al. 2016, 2.2)."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import chdtri

from bis.stats.arrays import Floats, Integers, Mask, chunks, parallel_map
from bis.stats.sampling.clusters import Components

_AROUND = 64  # the nearest readings that show what is usual at a place
_GROSS = 100
"""A squared distance of this many times the critical one is an outlier even among readings like it."""
_SPIKE = 10  # interquartile ranges from the median; such readings are distrusted from the start
_TRIMMING_LEVEL = 0.001
"""Trimming at a fixed, mild level keeps a generous level of the test from eating into the sound readings."""
_MOST_ROUNDS = 10
_ROWS_PER_CHANNEL = 10  # with more complete rows than this, the incomplete ones are not needed for the covariances
_ROWS_AT_ONCE = 4096
_PAIRS_AT_ONCE = 2_000_000


def _whitened(readings: Floats, trusted: Mask) -> tuple[Floats, Integers]:
    """The readings' standardised principal components (n, k) among the trusted rows, and each row's degrees of freedom.

    A missing reading counts as what the row's other channels lead one to expect.
    """
    missing = np.isnan(readings)
    centre = np.ma.masked_invalid(readings[trusted]).mean(axis=0).filled(0)
    filled = np.where(missing, 0, readings - centre)
    is_complete = trusted & ~missing.any(axis=1)
    known = filled[is_complete if is_complete.sum() > _ROWS_PER_CHANNEL * filled.shape[1] else trusted]
    components = Components.fit(known, standardise=True)
    if missing.any():
        _fill_by_regression(filled, missing, components.centre, np.atleast_2d(np.cov(known.T)))
    scores = components.scores(filled, filled.shape[1]) / np.sqrt(components.variances)
    channels_read = (~missing).sum(axis=1)
    return scores, np.maximum(np.minimum(channels_read, scores.shape[1]), 1)


def _fill_by_regression(readings: Floats, missing: Mask, centre: Floats, covariance: Floats) -> None:
    """Overwrite the `missing` readings (n, k) with their regression on the channels that their row does have."""
    patterns, pattern_of_row = np.unique(missing, axis=0, return_inverse=True)
    for number, lacks in enumerate(patterns):
        if lacks.all() or not lacks.any():
            continue
        rows, has = pattern_of_row.ravel() == number, ~lacks
        slopes = np.linalg.lstsq(covariance[has][:, has], covariance[has][:, lacks], rcond=None)[0]
        readings[np.ix_(rows, lacks)] = centre[lacks] + (readings[rows][:, has] - centre[has]) @ slopes


def outliers(readings: Floats, level: float, xy: Floats | None = None) -> Mask:
    """Flag (n,) the rows of readings (n, k) that are multivariate outliers.

    A row is an outlier if its Mahalanobis distance has a probability below `level` under a normal distribution. The
    mean and covariance are those of the other rows, so that large spikes do not hide smaller ones. Given positions
    (n, 2), it must also stand out from the readings around it or be grossly wrong, so that a real hot spot is kept.
    """
    if not level or len(readings) < 3:
        return np.zeros(len(readings), bool)
    lower_quartile, median, upper_quartile = np.nanquantile(readings, [0.25, 0.5, 0.75], axis=0)
    interquartile = np.where(upper_quartile > lower_quartile, upper_quartile - lower_quartile, np.inf)
    trimmed = (np.abs(readings - median) > _SPIKE * interquartile).any(axis=1)
    spread = np.nanstd(readings, axis=0)
    for _ in range(_MOST_ROUNDS):
        scores, df = _whitened(readings, ~trimmed)
        squares = np.sum(scores**2, axis=1)
        previous = trimmed
        trimmed = squares > chdtri(max(scores.shape[1], 1), _TRIMMING_LEVEL)
        if np.array_equal(previous, trimmed):
            break
        if (np.nanstd(readings[~trimmed], axis=0) < 1e-9 * spread).any():  # trimming has left a channel constant
            break
    critical = chdtri(np.arange(1, readings.shape[1] + 1), level)[df - 1]
    flagged = squares > critical
    doubtful = np.flatnonzero(flagged & (squares < _GROSS * critical))
    if xy is not None and len(doubtful):
        tree = cKDTree(xy)
        for part in chunks(len(doubtful), _ROWS_AT_ONCE):
            rows = doubtful[part]
            around = scores[tree.query(xy[rows], min(_AROUND, len(xy)))[1]]
            centre = np.median(around, axis=1)
            median_square = np.median(np.sum((around - centre[:, None]) ** 2, axis=2), axis=1)
            local_variance = median_square / chdtri(df[rows], 0.5)
            flagged[rows] = np.sum((scores[rows] - centre) ** 2, axis=1) > critical[rows] * local_variance
    return np.asarray(flagged)


def moving_average(xy: Floats, values: Floats, radius: float) -> Floats:
    """For each point (n, 2), the mean of the values (n,) within `radius` of it."""
    tree = cKDTree(xy)
    most_within_radius = tree.query_ball_point(xy[:: max(len(xy) // 200, 1)], radius, return_length=True).max()
    # In the tree's order, the points of each part lie close together.
    parts = [tree.indices[part] for part in chunks(len(xy), max(_PAIRS_AT_ONCE // most_within_radius, 1))]

    def average(rows: np.ndarray) -> Floats:
        pairs = cKDTree(xy[rows]).sparse_distance_matrix(tree, radius, output_type="ndarray")
        return np.bincount(pairs["i"], values[pairs["j"]]) / np.bincount(pairs["i"])

    means = np.empty(len(xy))
    means[tree.indices] = np.concatenate(list(parallel_map(average, parts)))
    return means


def averaged_by_square(xy: Floats, values: Floats, side: float) -> tuple[Floats, Floats, Integers]:
    """For each square of width `side` that has readings: their average position and value, and their number."""
    squares = np.floor(xy / side).astype(np.int64)
    _, square, counts = np.unique(squares[:, 0] * 2**32 + squares[:, 1], return_inverse=True, return_counts=True)
    x, y, mean = (np.bincount(square, column) / counts for column in (*xy.T, values))
    return np.column_stack([x, y]), mean, counts
