"""Cleaning the readings of a sensor that was driven over a field (Viscarra Rossel et al. 2016, 2.2)."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import chdtri

from bis.stats.arrays import Floats, Mask, chunks, parallel_map
from bis.stats.sampling.clusters import Components


def outliers(readings: Floats, level: float) -> Mask:
    """Flag (n,) the rows of readings (n, k) that are multivariate outliers.

    A row is an outlier if its Mahalanobis distance has a probability below `level` under a normal distribution.

    A missing reading counts as its channel's mean.
    """
    complete = np.where(np.isnan(readings), np.nanmean(readings, axis=0), readings)
    components = Components.fit(complete, standardise=True)
    squares = np.sum(components.scores(complete, readings.shape[1]) ** 2 / components.variances, axis=1)
    return np.asarray(squares > chdtri(max(len(components.variances), 1), level))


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
