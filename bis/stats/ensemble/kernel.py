"""The covariance of a Gaussian process on position and covariates, and the fit of its parameters.

It is the sum of a smooth structure in space, an exponential structure in space and covariates together, a linear trend
with random slopes, and a nugget. Each covariate has its own range and its own variance of slope. The parameters have
lognormal priors, which keep them sensible when there are 30 points and 17 covariates.

Inputs have the position in their first two columns. They and the values are standardised by the caller.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, Integers

LEAST_NUGGET = 1e-3
_EXACT_LIKELIHOOD = 400
_BLOCK = 110


@dataclass(frozen=True)
class Kernel:
    """`smooth`, `rough` and `nugget` are variances. The scales (p,) multiply the inputs of each part."""

    nugget: float
    smooth: float
    rough: float
    smooth_scale: float
    rough_scales: Floats
    slope_scales: Floats

    def between(self, first: Floats, second: Floats) -> Floats:
        """The covariances (n, m) between two sets of inputs, without the nugget."""
        near = cdist(first[:, :2], second[:, :2]) * self.smooth_scale
        alike = cdist(first * self.rough_scales, second * self.rough_scales)
        return self.structures(near, alike) + (first * self.slope_scales**2) @ second.T + 1

    def structures(self, near: Floats, alike: Floats) -> Floats:
        """The covariance of the two structures at their scaled distances."""
        near = np.minimum(near, 50)  # numbers that underflow are slow
        return self.smooth * (1 + near) * np.exp(-near) + self.rough * np.exp(-np.minimum(alike, 50))

    def variance(self, inputs: Floats) -> Floats:
        """The variance (m,) of the value at each input, with the nugget."""
        return self.nugget + self.smooth + self.rough + inputs**2 @ self.slope_scales**2 + 1


def fit_kernel(inputs: Floats, values: Floats, error_variance: Floats, shares: Floats) -> Kernel:
    """The most probable kernel. `shares` (p - 2,) is the weight that each covariate has before the data are seen.

    With many points the likelihood is a product over blocks: clusters for the short ranges, and thin samples for the
    long ones. A row that was stored twice counts once, as it would make the nugget look like zero.
    """
    once = np.sort(np.unique(np.column_stack([inputs, values]), axis=0, return_index=True)[1])
    inputs, values, error_variance = inputs[once], values[once], error_variance[once]
    count, blocks = len(shares), _blocks(inputs[:, :2])
    distinct = np.unique(inputs[:, :2], axis=0)
    spacing = np.median(cKDTree(distinct).query(distinct, [2])[0]) if len(distinct) > 1 else 1.0
    closeness = -np.log(np.clip(spacing, 1e-4, 1))
    # The logarithms of: three variances, two inverse squared ranges, and the common and own factors of the covariates.
    centre = np.array([-1.6, -1.6, -1.0, 1 + closeness, closeness / 2 - 3, -0.5, -1.5, *np.zeros(2 * count)])
    spread = np.array([1.3, 1.5, 1.5, 1.2 + closeness / 3, 1.5 + closeness / 2, 1.2, 1.5, *np.repeat([1, 1.5], count)])

    def kernel_of(deviations: Floats) -> Kernel:
        each = np.exp(centre + spread * deviations)
        rough, slopes = each[5:7, None] * each[7:].reshape(2, count) * shares
        scales = np.sqrt([np.r_[each[4], each[4], rough], np.r_[0, 0, slopes]])
        return Kernel(float(each[0]) + LEAST_NUGGET, float(each[1]), float(each[2]), float(each[3]) ** 0.5, *scales)

    def misfit(deviations: Floats) -> tuple[float, Floats]:
        kernel = kernel_of(deviations)
        found = np.sum([_misfit(kernel, inputs[own], values[own], error_variance[own]) for own in blocks], axis=0)
        return found[0] + deviations @ deviations / 2, found[1:] * spread + deviations

    bounds = [(-5.0, 5.0)] * len(centre)
    bounds[3] = -5.0, (2 * closeness + 2 - centre[3]) / spread[3]  # a structure finer than the spacing is nugget
    return kernel_of(minimize(misfit, 0 * centre, jac=True, bounds=bounds, options={"ftol": 1e-4, "maxiter": 60}).x)


def _blocks(xy: Floats) -> list[Integers]:
    if len(xy) <= _EXACT_LIKELIHOOD:
        return [np.arange(len(xy))]
    order, count = np.random.default_rng(0).permutation(len(xy)), min(len(xy) // _BLOCK, 18)
    thin = order[: count // 3 * _BLOCK].reshape(-1, _BLOCK)
    return [*cKDTree(xy).query(xy[order[-count:]], _BLOCK)[1], *thin]


def _misfit(kernel: Kernel, inputs: Floats, values: Floats, error_variance: Floats) -> Floats:
    """Minus the log likelihood, and then its slopes along the logarithms in the order of `fit_kernel`."""
    scaled, sloped = inputs * kernel.rough_scales, inputs * kernel.slope_scales
    scaled = scaled - scaled.mean(axis=0)
    near, alike = cdist(inputs[:, :2], inputs[:, :2]) * kernel.smooth_scale, cdist(scaled, scaled)
    decay, rough = kernel.smooth * np.exp(-near), kernel.rough * np.exp(-alike)
    covariance = decay * (1 + near) + rough + sloped @ sloped.T + 1 + np.diag(kernel.nugget + error_variance)
    factor = lapack.dpotrf(covariance, lower=True)[0]
    inverse = lapack.dpotri(factor, lower=True)[0]
    inverse = inverse + np.tril(inverse, -1).T
    weights = inverse @ values
    pull = (inverse - np.outer(weights, weights)) / 2
    along = -pull * rough / np.where(alike > 1e-9, alike, np.inf)
    ranges = along.sum(axis=0) @ scaled**2 - np.sum(along @ scaled * scaled, axis=0)
    slopes = np.sum(pull @ sloped * sloped, axis=0)[2:]
    variances = np.trace(pull) * (kernel.nugget - LEAST_NUGGET), np.vdot(pull, decay * (1 + near)), np.vdot(pull, rough)
    common = -np.vdot(pull, decay * near**2) / 2, ranges[:2].sum(), ranges[2:].sum(), slopes.sum()
    return np.r_[values @ weights / 2 + np.log(factor.diagonal()).sum(), variances, common, ranges[2:], slopes]
