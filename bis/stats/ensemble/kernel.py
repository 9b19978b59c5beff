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
_EXACT_LIKELIHOOD = 400  # up to this many points it is one block
_BLOCK = 110
_MOST_CLUSTERS = 18
_FAR = 50  # in ranges; further out the correlation would underflow, and such numbers are slow
_MOST_DEVIATION = 5.0  # of a parameter from its prior, in standard deviations


@dataclass(frozen=True)
class Kernel:
    """`smooth`, `rough` and `nugget` are variances. The scales (p,) multiply the inputs of each part."""

    nugget: float
    smooth: float
    rough: float
    smooth_scale: float
    rough_scales: Floats
    slope_scales: Floats
    deviations: Floats | None = None
    """Where the fit ended: how many standard deviations each parameter lies from its prior."""

    def between(self, first: Floats, second: Floats) -> Floats:
        """The covariances (n, m) between two sets of inputs, without the nugget."""
        in_space = cdist(first[:, :2], second[:, :2]) * self.smooth_scale
        in_all_inputs = cdist(first * self.rough_scales, second * self.rough_scales)
        of_slopes = (first * self.slope_scales**2) @ second.T
        return self.structures(in_space, in_all_inputs) + of_slopes + 1  # the 1 is the variance of the intercept

    def structures(self, in_space: Floats, in_all_inputs: Floats) -> Floats:
        """The covariance of the Matérn 3/2 and the exponential structure, each at its scaled distances."""
        in_space = np.minimum(in_space, _FAR)
        return self.smooth * (1 + in_space) * np.exp(-in_space) + self.rough * np.exp(-np.minimum(in_all_inputs, _FAR))

    def variance(self, inputs: Floats) -> Floats:
        """The variance (m,) of the value at each input, with the nugget."""
        return self.nugget + self.smooth + self.rough + inputs**2 @ self.slope_scales**2 + 1


def fit_kernel(
    inputs: Floats, values: Floats, error_variance: Floats, shares: Floats, start: Kernel | None = None
) -> Kernel:
    """The most probable kernel. `shares` (p - 2,) is the weight that each covariate has before the data are seen.

    With many points the likelihood is a product over blocks: clusters for the short ranges, and thin samples for the
    long ones. The search is short from a `start` that was fitted to nearly the same values.
    """
    blocks = _blocks(inputs[:, :2])
    closeness = _closeness(inputs[:, :2])
    prior_mean, prior_sd = _prior(closeness, len(shares))

    def kernel_of(deviations: Floats) -> Kernel:
        parameters = np.exp(prior_mean + prior_sd * deviations)
        nugget, smooth, rough, smooth_inverse_square, rough_inverse_square = parameters[:5].tolist()
        for_all, by_covariate = parameters[5:7, None], parameters[7:].reshape(2, len(shares))
        in_rough, in_slopes = for_all * by_covariate * shares
        rough_scales = np.sqrt(np.r_[rough_inverse_square, rough_inverse_square, in_rough])
        slope_scales = np.sqrt(np.r_[0, 0, in_slopes])
        smooth_scale = smooth_inverse_square**0.5
        return Kernel(nugget + LEAST_NUGGET, smooth, rough, smooth_scale, rough_scales, slope_scales, deviations)

    def misfit(deviations: Floats) -> tuple[float, Floats]:
        kernel = kernel_of(deviations)
        by_block = [_misfit(kernel, inputs[block], values[block], error_variance[block]) for block in blocks]
        total = np.sum(by_block, axis=0)
        return total[0] + deviations @ deviations / 2, total[1:] * prior_sd + deviations

    bounds = [(-_MOST_DEVIATION, _MOST_DEVIATION)] * len(prior_mean)
    finest_smooth = 2 * closeness + 2  # a structure finer than the spacing is nugget
    bounds[3] = -_MOST_DEVIATION, (finest_smooth - prior_mean[3]) / prior_sd[3]
    first = 0 * prior_mean if start is None or start.deviations is None else start.deviations
    optimum = minimize(misfit, first, jac=True, bounds=bounds, options={"ftol": 1e-4, "maxiter": 60})
    return kernel_of(optimum.x)


def _closeness(xy: Floats) -> float:
    """Minus the logarithm of the usual distance between neighbours, for standardised positions (n, 2)."""
    distinct = np.unique(xy, axis=0)
    spacing = np.median(cKDTree(distinct).query(distinct, [2])[0]) if len(distinct) > 1 else 1.0
    return float(-np.log(np.clip(spacing, 1e-4, 1)))


def _prior(closeness: float, covariate_count: int) -> tuple[Floats, Floats]:
    """The means and the standard deviations of the logarithms of the parameters. Close points show shorter ranges."""
    priors = [
        (-1.6, 1.3),  # the nugget
        (-1.6, 1.5),  # the variance of the smooth structure
        (-1.0, 1.5),  # the variance of the rough structure
        (1 + closeness, 1.2 + closeness / 3),  # the inverse squared range of the smooth structure
        (closeness / 2 - 3, 1.5 + closeness / 2),  # that of the rough structure, in space
        (-0.5, 1.2),  # that of the rough structure, for all the covariates
        (-1.5, 1.5),  # the variance of the slopes, for all the covariates
        *[(0.0, 1.0)] * covariate_count,  # each covariate's factor on the last but one
        *[(0.0, 1.5)] * covariate_count,  # each covariate's factor on the last
    ]
    means, sds = zip(*priors, strict=True)
    return np.array(means), np.array(sds)


def _blocks(xy: Floats) -> list[Integers]:
    """The sets of points whose likelihoods are multiplied: clusters, and a third as many thin samples."""
    if len(xy) <= _EXACT_LIKELIHOOD:
        return [np.arange(len(xy))]
    order = np.random.default_rng(0).permutation(len(xy))
    cluster_count = min(len(xy) // _BLOCK, _MOST_CLUSTERS)
    clusters = cKDTree(xy).query(xy[order[-cluster_count:]], _BLOCK)[1]
    thin_samples = order[: cluster_count // 3 * _BLOCK].reshape(-1, _BLOCK)
    return [*clusters, *thin_samples]


def _misfit(kernel: Kernel, inputs: Floats, values: Floats, error_variance: Floats) -> Floats:
    """Minus the log likelihood, and then its slopes by the logarithms of the parameters, in the order of `_prior`.

    Each slope is the sum of (C⁻¹ - ww') / 2 times the slope of C (Rasmussen and Williams 2006, Eq. 5.9).
    """
    scaled, sloped = inputs * kernel.rough_scales, inputs * kernel.slope_scales
    scaled = scaled - scaled.mean(axis=0)
    in_space = cdist(inputs[:, :2], inputs[:, :2]) * kernel.smooth_scale
    in_all_inputs = cdist(scaled, scaled)
    decay = kernel.smooth * np.exp(-in_space)
    smooth = decay * (1 + in_space)
    rough = kernel.rough * np.exp(-in_all_inputs)
    covariance = smooth + rough + sloped @ sloped.T + 1 + np.diag(kernel.nugget + error_variance)

    factor = lapack.dpotrf(covariance, lower=True)[0]
    lower_of_inverse = lapack.dpotri(factor, lower=True)[0]
    inverse = lower_of_inverse + np.tril(lower_of_inverse, -1).T
    weights = inverse @ values
    misfit = values @ weights / 2 + np.log(factor.diagonal()).sum()

    by_covariance = (inverse - np.outer(weights, weights)) / 2
    by_nugget = np.trace(by_covariance) * (kernel.nugget - LEAST_NUGGET)
    by_variances = by_nugget, np.vdot(by_covariance, smooth), np.vdot(by_covariance, rough)
    by_smooth_range = -np.vdot(by_covariance, decay * in_space**2) / 2
    # For each input, the sum over pairs of this times half their squared difference, without forming the differences.
    pair_weights = -by_covariance * rough / np.where(in_all_inputs > 1e-9, in_all_inputs, np.inf)
    by_ranges = pair_weights.sum(axis=0) @ scaled**2 - np.sum(pair_weights @ scaled * scaled, axis=0)
    by_slopes = np.sum(by_covariance @ sloped * sloped, axis=0)[2:]
    by_shared = by_smooth_range, by_ranges[:2].sum(), by_ranges[2:].sum(), by_slopes.sum()
    return np.r_[misfit, by_variances, by_shared, by_ranges[2:], by_slopes]
