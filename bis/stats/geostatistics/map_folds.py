"""Folds whose distances match a map's (kNNDM, Linnenbrink and others 2024), and the area to which they apply."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers, Mask

_LEVELS = (np.arange(200) + 0.5) / 200
_CANDIDATES = 14
_MOST_COMPARED = 3000
_MOST_JOINED = 2000
ALIKE = 0.25
"""A difference of less than this many standard deviations of a covariate never makes a place unlike the points."""


def fold_distances(positions: Floats, folds: Integers, most: int = _MOST_COMPARED) -> Floats:
    """The distance from each of up to `most` positions (n, p) to the nearest one in another fold."""
    is_asked = np.random.default_rng(0).permutation(len(positions)) < most
    found = [cKDTree(positions[folds != fold]).query(positions[(folds == fold) & is_asked])[0] for fold in set(folds)]
    return np.concatenate(found)


def matched_folds(xy: Floats, wanted: Floats, count: int) -> Integers:
    """Put distinct places (n, 2) in `count` folds, so that their `fold_distances` are distributed like those `wanted`.

    The candidates are random folds, and clusters of many sizes that are dealt to the folds along their first
    principal axis. The one at the least Wasserstein distance is taken. No fold may hold over half of the places.
    """
    best = np.random.default_rng(0).permutation(len(xy)) % count
    if len(xy) <= count or not len(wanted) or fold_distances(xy, best).mean() >= wanted.mean():
        return best

    def gap(folds: Integers) -> float:
        return float(np.abs(np.quantile(fold_distances(xy, folds), _LEVELS) - np.quantile(wanted, _LEVELS)).mean())

    axis = np.linalg.eigh(np.cov(xy.T))[1][:, -1]
    along, least = xy @ (axis if axis.sum() > 0 else -axis), gap(best)
    for own in _clusterings(xy, np.unique(np.geomspace(count, max(len(xy) / 2, count), _CANDIDATES).astype(int))):
        folds = (np.argsort(np.argsort(np.bincount(own, along) / np.bincount(own), kind="stable")) % count)[own]
        if np.bincount(folds).max() <= len(xy) / 2 and (found := gap(folds)) < least:
            best, least = folds, found
    return best


def _clusterings(xy: Floats, counts: Integers) -> Iterator[Integers]:
    """The cluster (n,) of each place, for each count of clusters. Ward's method keeps natural clusters whole."""
    from scipy.cluster.hierarchy import fcluster, ward

    small = _k_means(xy, _MOST_JOINED) if len(xy) > _MOST_JOINED else np.arange(len(xy))
    tree = ward(_centres(xy, small))
    for count in counts:
        yield fcluster(tree, count, "maxclust")[small] - 1 if count <= len(tree) else _k_means(xy, count)


def _centres(xy: Floats, own: Integers) -> Floats:
    return np.column_stack([np.bincount(own, each) / np.bincount(own) for each in xy.T])


def _k_means(xy: Floats, count: int) -> Integers:
    """A few steps of k-means. A tree finds the nearest centres, as there may be tens of thousands of them."""
    centres = xy[np.random.default_rng(0).choice(len(xy), count, replace=False)]
    for _ in range(4):
        own = np.unique(cKDTree(centres).query(xy)[1], return_inverse=True)[1]
        centres = _centres(xy, own)
    return own


@dataclass(frozen=True)
class Reach:
    """The positions that are no further from the points than the points of a fold were from the other folds."""

    tree: cKDTree
    limit: float

    @classmethod
    def of(cls, positions: Floats, folds: Integers, least: float = 0.0) -> "Reach":
        """The limit is the upper whisker of those distances (Meyer and Pebesma 2021), and at `least` so much."""
        distances = fold_distances(positions, folds) if np.ptp(folds) else np.zeros(1)
        first, third = np.quantile(distances, [0.25, 0.75])
        return cls(cKDTree(positions), max(float(min(third + 1.5 * (third - first), distances.max())), least))

    def holds(self, positions: Floats) -> Mask:
        """Which positions (m,) are within reach."""
        # Cells come row by row, so the point that is nearest to one is within reach of most of the next few.
        likely = self.tree.data[self.tree.query(positions[3::6])[1]] if len(positions) > 3 else self.tree.data[:1]
        gaps = positions - likely[np.minimum(np.arange(len(positions)) // 6, len(likely) - 1)]
        inside = np.einsum("ij,ij->i", gaps, gaps) <= self.limit**2
        bound = self.limit * (1 + 1e-9) + 1e-9
        inside[~inside] = np.isfinite(self.tree.query(positions[~inside], distance_upper_bound=bound)[0])
        return inside
