"""Principal components, k-means, and how well a sample covers geographic and feature space."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers

_MOST_STEPS = 100
_LEAST_GAIN = 1e-4  # the share by which a step of k-means must lower the mean squared distance


@dataclass(frozen=True)
class Components:
    """Principal components: the columns' centre and scale (p,), the loadings (p, k), and each one's variance (k,)."""

    centre: Floats
    scale: Floats
    loadings: Floats
    variances: Floats

    @classmethod
    def fit(cls, rows: Floats, standardise: bool) -> "Components":
        """Find the principal components of rows (n, p), each signed so that its first large loading is positive."""
        centre, spread = rows.mean(axis=0), rows.std(axis=0, ddof=1)
        scale = np.where(spread > 0, spread, 1.0) if standardise else np.ones(rows.shape[1])
        scaled = (rows - centre) / scale
        variances, loadings = np.linalg.eigh(scaled.T @ scaled / (len(rows) - 1))
        kept = np.flatnonzero(variances > 1e-12 * variances[-1])[::-1]
        loadings = loadings[:, kept]
        # The sign of an eigenvector is arbitrary. The largest loading cannot decide it, as two may tie.
        leading = np.argmax(np.abs(loadings) > 0.5 * np.abs(loadings).max(axis=0), axis=0)
        return cls(centre, scale, loadings * np.sign(loadings[leading, np.arange(len(kept))]), variances[kept])

    def scores(self, rows: Floats, count: int) -> Floats:
        """The first `count` components (n, count) of rows (n, p)."""
        return np.asarray((rows - self.centre) / self.scale @ self.loadings[:, :count])


def kmeans(
    rows: Floats, count: int, random: np.random.Generator, fixed: Floats | None = None, starts: int = 3
) -> Floats:
    """Find `count` cluster centres (count, d) for rows (n, d), as the best of several k-means++ starts.

    Any `fixed` centres take part in the clustering but do not move. That is spatial infill sampling (Walvoort, Brus and
    de Gruijter 2010), which the usual libraries lack.
    """
    fixed = np.empty((0, rows.shape[1])) if fixed is None else fixed

    attempts = [_settled(rows, _first_centres(rows, count, fixed, random), fixed) for _ in range(starts)]
    _, centres = min(attempts, key=lambda attempt: attempt[0])
    return centres[np.lexsort(centres.T[::-1])]


def _first_centres(rows: Floats, count: int, fixed: Floats, random: np.random.Generator) -> Floats:
    """Draw rows in proportion to their squared distance from the centres so far (Arthur and Vassilvitskii 2007)."""
    squared_gaps = cKDTree(fixed).query(rows)[0] ** 2 if len(fixed) else np.full(len(rows), np.inf)
    centres = np.empty((count, rows.shape[1]))
    for number in range(count):
        is_first = np.isinf(squared_gaps[0])
        chances = np.cumsum(np.ones(len(rows)) if is_first else squared_gaps)
        centres[number] = rows[np.searchsorted(chances, random.random() * chances[-1])]
        offsets = rows - centres[number]
        squared_gaps = np.minimum(squared_gaps, np.einsum("ij,ij->i", offsets, offsets))
    return centres


def _settled(rows: Floats, centres: Floats, fixed: Floats) -> tuple[float, Floats]:
    """The mean squared distance and the centres (k, d), once each has moved to the mean of its rows (Lloyd 1982)."""
    count = len(centres)
    cost = np.inf
    for _ in range(_MOST_STEPS):
        distance, nearest = cKDTree(np.vstack([centres, fixed])).query(rows)
        previous_cost = cost
        cost = float(np.mean(distance**2))
        if cost > previous_cost * (1 - _LEAST_GAIN):
            break
        sizes = np.bincount(nearest, minlength=count)[:count, None]
        sums = np.column_stack([np.bincount(nearest, column, count)[:count] for column in rows.T])
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return cost, centres


def nearest_centre(rows: Floats, centres: Floats) -> Integers:
    """The index (n,) of the centre (k, d) that is nearest to each row (n, d)."""
    return cKDTree(centres).query(rows)[1]


def mean_squared_shortest_distance(places: Floats, sample: Floats) -> float:
    """The mean squared distance from places (n, 2) to the nearest point of the sample (m, 2)."""
    return float(np.mean(cKDTree(sample).query(places)[0] ** 2))


def o1_criterion(population: Floats, sample: Floats) -> float:
    """Minasny and McBratney's (2006) criterion O1 of how evenly a sample (m, k) covers a population (n, k).

    Each covariate is cut into m equally likely bins, and O1 is the sum over all bins of |number of sites - 1|.

    >>> o1_criterion(np.arange(100.0)[:, None], np.array([[10.0], [20], [90]]))
    2.0
    """
    edges = np.quantile(population, np.linspace(0, 1, len(sample) + 1)[1:-1], axis=0)
    total = 0
    for cuts, values in zip(edges.T, sample.T, strict=True):
        sites_by_bin = np.bincount(np.searchsorted(cuts, values), minlength=len(sample))
        total += np.abs(sites_by_bin - 1).sum()
    return float(total)
