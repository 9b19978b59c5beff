"""Prediction by a Gaussian process: from all the points, or with many of them from the nearest."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers, Mask, chunks
from bis.stats.ensemble.kernel import Kernel, fit_kernel
from bis.stats.geostatistics.censoring import Propagation, ValueBounds
from bis.stats.geostatistics.kriging import Prediction

ALL_BY_DEFAULT = 600
"""Up to this many points, all are used unless a number of neighbours is given."""
DEFAULT_NEIGHBOURS = 32
_BEYOND = 0.02
"""A prediction is held within the range of the values, widened by this share."""
_COVARIANCES_AT_ONCE = 2**16  # half a megabyte, which stays in the processor's cache
_SETTLED_WITHIN = 0.02


class Process:
    """A kernel conditioned on values (n,) with known error variances, at inputs (n, p).

    With a number of `neighbours`, a linear trend is estimated from all the points, and its residuals are predicted
    from the nearest. The values may also be (n, k), of k variables that share the kernel, for `means` alone.
    """

    def __init__(
        self, kernel: Kernel, inputs: Floats, values: Floats, error_variance: Floats, neighbours: int | None
    ) -> None:
        self.kernel, self.inputs, self.values, self.error_variance = kernel, inputs, values, error_variance
        self.neighbours = neighbours
        self.tree = cKDTree(inputs[:, :2])
        self._bounds = _bounds_of(values)
        if neighbours is None:
            covariance = kernel.between(inputs, inputs) + np.diag(kernel.nugget + error_variance)
            self._whitener = lapack.dtrtri(cholesky(covariance, lower=True), lower=True)[0]
            self._weights = self._whitener.T @ (self._whitener @ values)
        else:
            # The points count as independent. The design is scaled so that the slopes' prior is the identity matrix.
            design = self._design(inputs)
            sill = kernel.nugget + kernel.smooth + kernel.rough
            weighted = design.T / (sill + error_variance)
            self._trend = np.linalg.solve(weighted @ design + np.eye(design.shape[1]), weighted @ values)
            self._residuals = values - design @ self._trend

    def _design(self, inputs: Floats) -> Floats:
        return np.column_stack([np.ones(len(inputs)), (inputs * self.kernel.slope_scales)[:, 2:]])

    def take(self, chosen: Mask) -> "Process":
        """The same kernel, conditioned on some of the points."""
        return Process(
            self.kernel, self.inputs[chosen], self.values[chosen], self.error_variance[chosen], self.neighbours
        )

    @cached_property
    def _precision(self) -> Floats:
        return np.asarray(self._whitener.T @ self._whitener)

    def from_the_others(self, hidden: Mask, count: int) -> tuple[Prediction, Floats, Integers]:
        """Some points as the others predict them, and the distances and numbers (m, k) of at least `count` nearest."""
        others, targets = np.flatnonzero(~hidden), self.inputs[hidden]
        if self.neighbours is not None:
            of_others = self.take(~hidden)
            distances, nearest = of_others.nearest(targets, max(count, self.neighbours))
            return of_others.predict(targets, nearest), distances, others[nearest]
        # Their block of the precision matrix is the inverse of their covariance given the others.
        covariance = np.linalg.inv(self._precision[np.ix_(hidden, hidden)])
        mean = np.clip(self.values[hidden] - covariance @ self._weights[hidden], *_bounds_of(self.values[others]))
        variance = np.maximum(covariance.diagonal() - self.error_variance[hidden], self.kernel.nugget)
        tree = cKDTree(self.inputs[others, :2])
        distances, nearest = tree.query(targets[:, :2], np.arange(min(count, len(others))) + 1)
        return Prediction(mean, variance), distances, others[nearest]

    def nearest(self, targets: Floats, count: int) -> tuple[Floats, Integers]:
        """The distances and the numbers (m, k) of the points nearest to each target."""
        return self.tree.query(targets[:, :2], np.arange(min(count, len(self.values))) + 1)

    def predict(self, targets: Floats, nearest: Integers | None = None) -> Prediction:
        """Predict at inputs (m, p). The variance includes the nugget. `nearest` saves the search for neighbours."""
        mean, variance = np.empty((2, len(targets)))
        if self.neighbours is None:
            for part in self._parts_for_all(len(targets)):
                cross = self.kernel.between(targets[part], self.inputs)
                explained = np.sum((cross @ self._whitener.T) ** 2, axis=1)
                mean[part] = cross @ self._weights
                variance[part] = self.kernel.variance(targets[part]) - explained
        else:
            nearest = self.nearest(targets, self.neighbours)[1] if nearest is None else nearest[:, : self.neighbours]
            for part in self._parts_for_neighbours(nearest):
                mean[part], variance[part] = self._locally(targets[part], nearest[part])
        return Prediction(np.clip(mean, *self._bounds), np.maximum(variance, self.kernel.nugget))

    def means(self, targets: Floats) -> Floats:
        """The predicted means (m, k) at inputs (m, p)."""
        if self.neighbours is None:
            parts = self._parts_for_all(len(targets))
            return np.vstack([self.kernel.between(targets[part], self.inputs) @ self._weights for part in parts])
        nearest = self.nearest(targets, self.neighbours)[1]
        parts = self._parts_for_neighbours(nearest)
        return np.vstack([self._locally(targets[part], nearest[part])[0] for part in parts])

    def _parts_for_all(self, target_count: int) -> Iterator[slice]:
        return chunks(target_count, max(_COVARIANCES_AT_ONCE // len(self.values), 256))

    @staticmethod
    def _parts_for_neighbours(nearest: Integers) -> Iterator[slice]:
        target_count, neighbour_count = nearest.shape
        return chunks(target_count, 2 * _COVARIANCES_AT_ONCE // neighbour_count**2)  # they are in single precision

    def _locally(self, targets: Floats, nearest: Integers) -> tuple[Floats, Floats]:
        """Simple kriging of the residuals, with one small system for each target."""
        kernel, count = self.kernel, nearest.shape[1]
        among = np.concatenate([self.inputs[nearest], targets[:, None]], axis=1)
        among = among - among[:, :1]  # around a nearby origin, single precision is enough
        in_space = _distances(among[..., :2] * kernel.smooth_scale)
        in_all_inputs = _distances(among * kernel.rough_scales)
        covariance = kernel.structures(in_space, in_all_inputs)
        system, cross = covariance[:, :count, :count], covariance[:, :count, count]
        system[:, range(count), range(count)] += kernel.nugget + self.error_variance[nearest]
        weights = np.linalg.solve(system, cross[..., None])[..., 0]
        residuals = self._residuals[nearest]
        kriged = np.sum((weights if residuals.ndim == 2 else weights[..., None]) * residuals, axis=1)
        mean = self._design(targets) @ self._trend + kriged
        return mean, kernel.nugget + kernel.smooth + kernel.rough - np.sum(weights * cross, axis=1)

    def leave_one_out(self, chosen: Mask) -> Prediction:
        """Each point as predicted from the others, with its own known error. Those not `chosen` may get NaN."""
        if self.neighbours is None:
            precision = np.sum(self._whitener**2, axis=0)
            return Prediction(self.values - self._weights / precision, 1 / precision)
        nearest = self.nearest(self.inputs[chosen], self.neighbours + 1)[1]
        itself_last = np.argsort(nearest == np.flatnonzero(chosen)[:, None], axis=1, kind="stable")
        from_others = self.predict(self.inputs[chosen], np.take_along_axis(nearest, itself_last[:, :-1], axis=1))
        mean, variance = np.full((2, len(chosen)), np.nan)
        mean[chosen], variance[chosen] = from_others.mean, from_others.variance
        return Prediction(mean, variance + self.error_variance)


def _bounds_of(values: Floats) -> Floats:
    return np.asarray(np.array([values.min(), values.max()]) + np.array([-1, 1]) * np.ptp(values) * _BEYOND)


def _distances(sets: Floats) -> Floats:
    """The distances (m, k, k) within each of m sets (m, k, p) of inputs, as one product of matrices."""
    squares = np.einsum("ijk,ijk->ij", sets, sets)[..., None]
    ones = np.ones((*sets.shape[:2], 1))
    # (a, |a|², 1) times (-2b, 1, |b|²) is the squared distance from a to b.
    rows = np.concatenate([sets, squares, ones], axis=2, dtype=np.float32)
    columns = np.concatenate([-2 * sets, ones, squares], axis=2, dtype=np.float32).transpose(0, 2, 1).copy()
    squared = rows @ columns
    squared[:, range(sets.shape[1]), range(sets.shape[1])] = 0
    return np.sqrt(np.abs(squared, out=squared), out=squared)


def fit_process(
    inputs: Floats,
    guess: Prediction,
    value_bounds: ValueBounds,
    shares: Floats,
    neighbours: int | None,
    start: Kernel | None,
    keep_start: bool,
) -> Process:
    """Fit the kernel, unless its `start` is kept, in turn with the pseudo-observations of inexact values."""
    pseudo = Propagation(guess.mean, guess.variance, value_bounds)

    def process(kernel: Kernel) -> Process:
        return Process(kernel, inputs, pseudo.values, pseudo.error_variance, neighbours)

    def fit(earlier: Kernel | None) -> Kernel:
        if start and keep_start:
            return start
        return fit_kernel(inputs, pseudo.values, pseudo.error_variance, shares, earlier or start)

    return process(pseudo.fit(fit, lambda kernel: process(kernel).leave_one_out(value_bounds.inexact), _SETTLED_WITHIN))
