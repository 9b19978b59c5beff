"""Folds whose distances match a map's (kNNDM, Linnenbrink and others 2024), and the area to which they apply."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers, Mask, ranks_of

_LEVELS = (np.arange(200) + 0.5) / 200  # the quantiles at which two distributions of distances are compared
_CANDIDATES = 14  # numbers of clusters that are tried
_MOST_COMPARED = 3000
_MOST_JOINED = 2000  # Ward's method needs all pairs of distances, so more places are first gathered by k-means
_RUN_OF_CELLS = 6
_FURTHER = 1.5
"""Wide squares are held out too if the remotest cells lie this many times as far out as the map's folds reach."""
ALIKE = 0.25
"""A difference of less than this many standard deviations of a covariate never makes a place unlike the points."""


def fold_distances(positions: Floats, folds: Integers, most: int = _MOST_COMPARED) -> Floats:
    """The distance from each of up to `most` positions (n, p) to the nearest one in another fold."""
    is_asked = np.random.default_rng(0).permutation(len(positions)) < most
    distances = []
    for fold in set(folds):
        other_folds = cKDTree(positions[folds != fold])
        distances.append(other_folds.query(positions[(folds == fold) & is_asked])[0])
    return np.concatenate(distances)


def matched_folds(xy: Floats, wanted: Floats, count: int) -> Integers:
    """Put distinct places (n, 2) in `count` folds, so that their `fold_distances` are distributed like those `wanted`.

    The candidates are random folds, and clusters of many sizes that are dealt to the folds along their first
    principal axis. The one at the least Wasserstein distance is taken. No fold may hold over half of the places.
    """
    best: Integers = np.random.default_rng(0).permutation(len(xy)) % count
    if len(xy) <= count or not len(wanted) or fold_distances(xy, best).mean() >= wanted.mean():
        return best

    def gap(folds: Integers) -> float:
        return float(np.abs(np.quantile(fold_distances(xy, folds), _LEVELS) - np.quantile(wanted, _LEVELS)).mean())

    axis = np.linalg.eigh(np.cov(xy.T))[1][:, -1]
    along_axis = xy @ (axis if axis.sum() > 0 else -axis)  # the sign of an eigenvector is arbitrary
    least_gap = gap(best)
    cluster_counts = np.unique(np.geomspace(count, max(len(xy) / 2, count), _CANDIDATES).astype(int))
    for cluster in _clusterings(xy, cluster_counts):
        centres_along_axis = np.bincount(cluster, along_axis) / np.bincount(cluster)
        folds = (ranks_of(centres_along_axis) % count)[cluster]
        if np.bincount(folds).max() > len(xy) / 2:
            continue
        candidate_gap = gap(folds)
        if candidate_gap < least_gap:
            best, least_gap = folds, candidate_gap
    return best


def wide_folds(xy: Floats, wanted: Floats, matched: Integers) -> Integers | None:
    """Squares that hold places (n, 2) out as far as the remotest distances `wanted`, if the `matched` folds do not."""
    remotest_m = np.quantile(wanted, 0.99)
    if remotest_m < _FURTHER * np.quantile(fold_distances(xy, matched), 0.9):
        return None
    side_m = min(3 * remotest_m, np.ptp(xy, axis=0).max() / 4)
    column, row = ((xy - xy.min(axis=0)) // side_m).astype(int).T
    folds = (column + 2 * row) % 5  # no two squares of a fold touch
    return folds if np.bincount(folds).max() <= 0.7 * len(folds) else None


def _clusterings(xy: Floats, counts: Integers) -> Iterator[Integers]:
    """The cluster (n,) of each place, for each count of clusters. Ward's method keeps natural clusters whole."""
    from scipy.cluster.hierarchy import fcluster, ward

    small_cluster = _k_means(xy, _MOST_JOINED) if len(xy) > _MOST_JOINED else np.arange(len(xy))
    tree = ward(_centres(xy, small_cluster))
    for count in counts:
        yield fcluster(tree, count, "maxclust")[small_cluster] - 1 if count <= len(tree) else _k_means(xy, count)


def _centres(xy: Floats, cluster: Integers) -> Floats:
    return np.column_stack([np.bincount(cluster, coordinate) / np.bincount(cluster) for coordinate in xy.T])


def _k_means(xy: Floats, count: int) -> Integers:
    """A few steps of k-means. A tree finds the nearest centres, as there may be tens of thousands of them."""
    centres = xy[np.random.default_rng(0).choice(len(xy), count, replace=False)]
    for _ in range(4):
        cluster = np.unique(cKDTree(centres).query(xy)[1], return_inverse=True)[1]
        centres = _centres(xy, cluster)
    return cluster


@dataclass(frozen=True)
class Reach:
    """The positions that are no further from the points than the points of a fold were from the other folds."""

    tree: cKDTree
    limit: float

    @classmethod
    def of(cls, positions: Floats, folds: Integers, least: float = 0.0) -> "Reach":
        """The limit is the upper whisker of those distances (Meyer and Pebesma 2021), and at `least` so much."""
        distances = fold_distances(positions, folds) if np.ptp(folds) else np.zeros(1)
        lower_quartile, upper_quartile = np.quantile(distances, [0.25, 0.75])
        whisker = min(upper_quartile + 1.5 * (upper_quartile - lower_quartile), distances.max())  # as in a box plot
        return cls(cKDTree(positions), max(float(whisker), least))

    def holds(self, positions: Floats) -> Mask:
        """Which positions (m,) are within reach."""
        # Cells come row by row, so the point that is nearest to one is within reach of most of the next few.
        middles = positions[_RUN_OF_CELLS // 2 :: _RUN_OF_CELLS]
        likely = self.tree.data[self.tree.query(middles)[1]] if len(middles) else self.tree.data[:1]
        run = np.minimum(np.arange(len(positions)) // _RUN_OF_CELLS, len(likely) - 1)
        gaps = positions - likely[run]
        inside = np.einsum("ij,ij->i", gaps, gaps) <= self.limit**2
        bound = self.limit * (1 + 1e-9) + 1e-9  # the tree leaves out a point at exactly its bound
        inside[~inside] = np.isfinite(self.tree.query(positions[~inside], distance_upper_bound=bound)[0])
        return inside
