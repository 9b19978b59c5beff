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
_FACTORS_AT_ONCE = 2**20  # with fewer, the threads wait for each other between the short steps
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
        self.tree = cKDTree(inputs[:, :2], balanced_tree=False)  # which is built in half the time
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
        """Some points as the others predict them, and the distances and numbers (m, k) of the `count` nearest.

        A process with `neighbours` predicts from no more than those.
        """
        others, targets = np.flatnonzero(~hidden), self.inputs[hidden]
        if self.neighbours is not None:
            of_others = self.take(~hidden)
            distances, nearest = of_others.nearest(targets, count)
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

    def _locally(self, targets: Floats, nearest: Integers) -> tuple[Floats, Floats]:
        """Simple kriging of the residuals, with one small system for each target.

        The systems are factorised side by side, one column of each at a time, so the targets are the last axis of
        every array. Each column is followed by its covariance with the target, and by its point's residuals.
        """
        kernel, count = self.kernel, nearest.shape[1]
        offsets = np.zeros((targets.shape[1], count + 1, len(targets)))  # the last of each set is the target itself
        offsets[:, :count] = self.inputs.T[:, nearest.T] - targets.T[:, None]
        # Around the target, single precision is enough.
        in_space = (offsets[:2] * kernel.smooth_scale).astype(np.float32)
        in_all_inputs = (offsets * kernel.rough_scales[:, None, None]).astype(np.float32)
        noise = (kernel.nugget + self.error_variance[nearest.T]).astype(np.float32)
        residuals = self._residuals.reshape(len(self.inputs), -1)

        factor = np.empty((count, count + 1 + residuals.shape[1], len(targets)), np.float32)
        for point in range(count):
            column = factor[point, point:]
            covariances = kernel.structures(_from_first(in_space[:, point:]), _from_first(in_all_inputs[:, point:]))
            column[: len(covariances)], column[len(covariances) :] = covariances, residuals[nearest[:, point]].T
            column[0] += noise[point]
            column -= np.einsum("kim,km->im", factor[:point, point:], factor[:point, point])
            column /= np.sqrt(np.maximum(column[0], noise[point]))  # only rounding could take it below the noise

        white_cross, white_residuals = factor[:, count].astype(float), factor[:, count + 1 :]
        trend = self._design(targets) @ self._trend
        kriged = np.einsum("km,kjm->mj", white_cross, white_residuals).reshape(trend.shape)
        return trend + kriged, kernel.nugget + kernel.smooth + kernel.rough - np.sum(white_cross**2, axis=0)

    @staticmethod
    def _parts_for_neighbours(nearest: Integers) -> Iterator[slice]:
        target_count, neighbour_count = nearest.shape
        return chunks(target_count, min(_FACTORS_AT_ONCE // neighbour_count**2, 4096))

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


def _from_first(sets: Floats) -> Floats:
    """The distances (k, m) from the first of k inputs to each of them, in m sets (p, k, m)."""
    differences = sets - sets[:, :1]
    return np.asarray(np.sqrt(np.einsum("pkm,pkm->km", differences, differences)))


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
