"""How far the errors of two maps go together, as the places at which both were measured show it.

Two layers of a profile may rise and fall together from field to field, while their lab errors are independent. A cell
has both kinds of error and a large area only the first, so each gets its own correlation.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, Integers

_MOST_PLACES, _IN_A_CLUSTER = 300, 6
_RANGES = np.geomspace(0.01, 0.5, 5)  # shares of the places' extent
_LEAST_VARIANCE = 0.03
"""A component with about this share of the variance or less takes the correlation of the values as a whole."""
_ROUNDS = 4
_BY_CHANCE = 4.6
"""Independent maps exceed this chi-square of two degrees of freedom one time in ten."""


class Coupling(NamedTuple):
    """The correlations of two maps' spatial errors, of their nuggets, and of their whole errors in a typical cell."""

    in_space: float
    in_nugget: float
    in_cells: float


class _Components(NamedTuple):
    """`nugget` and `spatial` each have two variances and a covariance. `evidence` is the covariances' chi-square."""

    misfit: float
    evidence: float
    nugget: Floats
    spatial: Floats


def coupling_of(xy: Floats, residuals: Floats, error_variance: Floats, cell_distances: Floats) -> Coupling | None:
    """From two maps' residuals (n, 2) and their known error variances (n, 2) at common places (n, 2).

    `cell_distances` are those from some of the maps' cells to the nearest point. There is no coupling if chance
    explains it.
    """
    chosen = _sample(xy)
    xy, residuals = xy[chosen], residuals[chosen] - residuals[chosen].mean(axis=0)
    spread = residuals.std(axis=0)
    if not spread.all():
        return None
    residuals = residuals / spread
    distances = cdist(xy, xy)
    fits = {reach: _components(np.exp(-distances / reach), residuals) for reach in _RANGES * (distances.max() or 1.0)}
    reach = min(fits, key=lambda reach: fits[reach].misfit)
    _, evidence, nugget, spatial = fits[reach]
    if evidence < _BY_CHANCE:
        return None
    nugget[:2] -= error_variance[chosen].mean(axis=0) / spread**2
    # About this share of the spatial variance is left in a cell after kriging.
    unexplained = np.mean(1 - np.exp(-1.5 * cell_distances / reach)) if len(cell_distances) else 1.0
    overall = float(np.mean(residuals[:, 0] * residuals[:, 1]))
    return Coupling(*(_correlation(part, overall) for part in (spatial, nugget, nugget + unexplained * spatial)))


def _sample(xy: Floats) -> Integers:
    """Of many places, small clusters all over the area. They show both the short and the long distances."""
    if len(xy) <= _MOST_PLACES:
        return np.arange(len(xy))
    centres = np.random.default_rng(0).permutation(len(xy))[: _MOST_PLACES // _IN_A_CLUSTER]
    return np.unique(cKDTree(xy).query(xy[centres], _IN_A_CLUSTER)[1])


def _components(correlations: Floats, residuals: Floats) -> _Components:
    """The parts of two maps' residuals (n, 2) under a spatial correlation (n, n).

    Along each eigenvector, the expected squares and products of the residuals are those of the nugget plus the
    eigenvalue times those of space. So they follow from a weighted regression on the eigenvalues.
    """
    centred = correlations - correlations.mean(axis=0) - correlations.mean(axis=1, keepdims=True) + correlations.mean()
    eigenvalues, axes = np.linalg.eigh(centred - 1 / len(centred))  # the mean comes first, and is left out
    first, second = residuals.T @ axes[:, 1:]
    moments = np.column_stack([first**2, second**2, first * second])
    design = np.column_stack([np.ones(len(first)), np.maximum(eigenvalues[1:], 0)])
    expected = design.mean(axis=1)
    for _ in range(_ROUNDS):
        components = np.linalg.lstsq(design / expected[:, None], moments / expected[:, None], rcond=None)[0]
        expected = design @ np.maximum(components[:, :2].mean(axis=1), _LEAST_VARIANCE / 3)
    misfit = np.sum(np.log(expected) + moments[:, :2].mean(axis=1) / expected)
    evidence = np.sum((design @ components[:, 2] / expected) ** 2)
    return _Components(float(misfit), float(evidence), *components)


def _correlation(component: Floats, overall: float) -> float:
    first, second, covariance = component
    # A variance that came out negative is raised, by something that has the overall correlation.
    added = _LEAST_VARIANCE - min(first, second, 0)
    return float(np.clip((covariance + added * overall) / np.sqrt((first + added) * (second + added)), -1, 1))


def mixing_weights(correlations: Floats) -> Floats:
    """Rows (k, k) of weights on k independent variables, which give about these correlations (k, k).

    Correlations that were estimated pair by pair may contradict each other a little, which is taken out first.
    """
    variances, axes = np.linalg.eigh(correlations)
    weights = np.linalg.cholesky(axes * np.maximum(variances, 1e-9) @ axes.T)
    weights[np.abs(weights) < 1e-7] = 0
    return np.asarray(weights / np.linalg.norm(weights, axis=1, keepdims=True))
