"""Cleaning the readings of a sensor that was driven over a field (Viscarra Rossel et al. 2016, 2.2)."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import chdtri

from bis.stats.arrays import Floats, Integers, Mask, chunks, parallel_map
from bis.stats.sampling.clusters import Components

_AROUND = 64
_GROSS = 100
"""A squared distance of this many times the limit is an outlier even among readings like it."""


def _whitened(readings: Floats, trusted: Mask) -> tuple[Floats, Integers]:
    """The readings' standardised principal components (n, k) among the trusted rows, and each row's degrees of freedom.

    A missing reading counts as what the row's other channels lead one to expect.
    """
    missing = np.isnan(readings)
    centre = np.ma.masked_invalid(readings[trusted]).mean(axis=0).filled(0)
    filled = np.where(missing, 0, readings - centre)
    patterns, pattern = np.unique(missing, axis=0, return_inverse=True) if missing.any() else (missing[:0], missing)
    is_whole = trusted & ~missing.any(axis=1)
    known = filled[is_whole if is_whole.sum() > 10 * filled.shape[1] else trusted]
    components = Components.fit(known, standardise=True)
    covariance = np.atleast_2d(np.cov(known.T))
    for number in np.flatnonzero(patterns.any(axis=1) & ~patterns.all(axis=1)):
        lacks, own, centre = patterns[number], pattern.ravel() == number, components.centre
        slopes = np.linalg.lstsq(covariance[~lacks][:, ~lacks], covariance[~lacks][:, lacks], rcond=None)[0]
        filled[np.ix_(own, lacks)] = centre[lacks] + (filled[own][:, ~lacks] - centre[~lacks]) @ slopes
    scores = components.scores(filled, filled.shape[1]) / np.sqrt(components.variances)
    return scores, np.maximum(np.minimum((~missing).sum(axis=1), scores.shape[1]), 1)


def outliers(readings: Floats, level: float, xy: Floats | None = None) -> Mask:
    """Flag (n,) the rows of readings (n, k) that are multivariate outliers.

    A row is an outlier if its Mahalanobis distance has a probability below `level` under a normal distribution. The
    mean and covariance are those of the other rows, so that large spikes do not hide smaller ones. Given positions
    (n, 2), it must also stand out from the readings around it or be grossly wrong, so that a real hot spot is kept.
    """
    if not level or len(readings) < 3:
        return np.zeros(len(readings), bool)
    low, middle, high = np.nanquantile(readings, [0.25, 0.5, 0.75], axis=0)
    flagged = (np.abs(readings - middle) > 10 * np.where(high > low, high - low, np.inf)).any(axis=1)
    spread = np.nanstd(readings, axis=0)
    for _ in range(10):
        scores, df = _whitened(readings, ~flagged)
        squares, limits = np.sum(scores**2, axis=1), chdtri(np.arange(1, readings.shape[1] + 1), level)[df - 1]
        # Trimming at a fixed, mild level keeps a generous `level` from eating into the sound readings.
        before, flagged = flagged, squares > chdtri(max(scores.shape[1], 1), 0.001)
        if np.array_equal(before, flagged) or (np.nanstd(readings[~flagged], axis=0) < 1e-9 * spread).any():
            break
    flagged = squares > limits
    if xy is not None and len(doubtful := np.flatnonzero(flagged & (squares < _GROSS * limits))):
        tree = cKDTree(xy)
        for rows in (doubtful[part] for part in chunks(len(doubtful), 4096)):
            around = scores[tree.query(xy[rows], min(_AROUND, len(xy)))[1]]
            centre = np.median(around, axis=1)
            usual = np.median(np.sum((around - centre[:, None]) ** 2, axis=2), axis=1) / chdtri(df[rows], 0.5)
            flagged[rows] = np.sum((scores[rows] - centre) ** 2, axis=1) > limits[rows] * usual
    return np.asarray(flagged)


def moving_average(xy: Floats, values: Floats, radius: float) -> Floats:
    """For each point (n, 2), the mean of the values (n,) within `radius` of it."""
    tree = cKDTree(xy)
    crowd = tree.query_ball_point(xy[:: max(len(xy) // 200, 1)], radius, return_length=True).max()
    # In the tree's order, the points of each part lie close together.
    parts = [tree.indices[part] for part in chunks(len(xy), max(2_000_000 // crowd, 1))]

    def average(rows: np.ndarray) -> Floats:
        pairs = cKDTree(xy[rows]).sparse_distance_matrix(tree, radius, output_type="ndarray")
        return np.bincount(pairs["i"], values[pairs["j"]]) / np.bincount(pairs["i"])

    means = np.empty(len(xy))
    means[tree.indices] = np.concatenate(list(parallel_map(average, parts)))
    return means


def averaged_by_square(xy: Floats, values: Floats, side: float) -> tuple[Floats, Floats]:
    """Average positions (n, 2) and values (n,) within squares of width `side`, for each square that has readings."""
    squares = np.floor(xy / side).astype(np.int64)
    _, square, counts = np.unique(squares[:, 0] * 2**32 + squares[:, 1], return_inverse=True, return_counts=True)
    x, y, mean = (np.bincount(square, each) / counts for each in (*xy.T, values))
    return np.column_stack([x, y]), mean
