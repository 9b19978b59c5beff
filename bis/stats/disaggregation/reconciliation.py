"""Reconciling a polygon map with points: how far its values can be trusted, and how sharp its boundaries are.

The property is a trend, plus a continuous field, plus a step that is constant within each area, plus a nugget. An
area's value is a linear function of the property's mean there, plus an error. A share of that value, the overlap, may
have been computed from the very points that lie in the area. That share is no new evidence, so it is taken out.

Everything is fitted by residual maximum likelihood, with weak priors that matter only when the data are few.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import approx_fprime, minimize

from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.disaggregation.areal_kriging import Areal
from bis.stats.disaggregation.supports import mean_covariances, patches
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.fitting import NUGGET_FLOOR, OpenVariogram
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.variogram import Variogram

_MOST_AREAS, _MOST_POINTS = 200, 600
_ROUNDING = 1e-3  # the least error variance of an area's value, as a share of the data's variance
_COPIED = 0.9  # from this overlap on, a value is taken to be the mean of its points and nothing else
_USELESS = 1e6  # the error variance, in variances of the data, of a value that says nothing
# The last three numbers of a vector of parameters: the bias in standard deviations of the data, the logarithm of the
# slope, and the logarithm of the share that is no overlap.
_BIAS, _LOG_SLOPE, _LOG_INDEPENDENT = -3, -2, -1
_LOG_ERROR = -4  # the last of the variances is that of the areas' errors
_BOUNDS_OF_FAULTS = [(-30, 30), (-3, 3), (np.log(0.02), 0)]
# The scales of the priors, which are Student's t: of the logarithm of a variance, of the bias and of the log slope.
_VARIANCE_PRIOR, _BIAS_PRIOR, _SLOPE_PRIOR = 2.5, 0.15, 0.25


@dataclass(frozen=True)
class Overlap:
    """The `share` of each area's value that is the mean of the points inside it. `means` is NaN without points."""

    share: float
    means: Floats


@dataclass(frozen=True)
class Reconciliation:
    """The variogram of points, the variance of the `steps` between areas, and the faults of the areas' values.

    Apart from the overlap, a value is too high by `bias` at `centre`, rises by `slope` for each unit of the true mean,
    and has `error_variance` once it is corrected for both. `scale` is about the variance of the points.
    """

    variogram: Variogram
    steps: float
    error_variance: float
    bias: float
    slope: float
    centre: float
    overlap: Overlap
    scale: float
    deviance: float = 0.0
    doubt: Floats = field(default_factory=lambda: np.zeros((3, 3)), compare=False)
    """A root of the covariance of three fitted numbers: the log error variance, the bias and the log slope."""

    def corrected(self, values: Floats) -> tuple[Floats, Floats]:
        """The areas' values (k,) without their bias and overlap, and the variances of the errors that remain."""
        is_sampled = ~np.isnan(self.overlap.means)
        if self.overlap.share == 1:  # nothing tests the other values, so each is taken to be worth one point
            return values, np.where(is_sampled, _USELESS, 1.0) * self.scale
        share = self.overlap.share * is_sampled
        independent = (values - share * np.nan_to_num(self.overlap.means)) / (1 - share)
        errors = self.error_variance + _ROUNDING * self.scale / (1 - share) ** 2
        return self.centre + (independent - self.centre - self.bias) / self.slope, errors

    def simulated_faults(self, corrected: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """What doubt about the correction does to the `corrected` values (k,), for standard normal `scores` (r, 3).

        Gives the shifts (r, k), which the areas share and which so do not average out, and the changes (r, 1) of the
        variance of their own errors.
        """
        log_error, bias, log_slope = (scores @ self.doubt.T).T[:, :, None]
        return bias / self.slope + log_slope * (corrected - self.centre), self.error_variance * np.expm1(log_error)


def reconcile(
    data: Areal,
    zones: Integers,
    shapes: list[Variogram],
    form: OpenVariogram,
    grid: Grid,
    overlap: Overlap | Floats,
    scale: float,
    with_doubt: bool = True,
) -> Reconciliation:
    """Fit the model to k areas and the points that follow them in `data`.

    `zones` (n,) is the number of the area that each datum lies in, which is k or more outside them. The likeliest of
    `shapes` gives the ranges, and the variances that `form` leaves open are fitted. `overlap` is either known, or is
    the mean (k,) of the points in each area, and then its share is fitted. `scale` is about the points' variance.
    Only realisations need the fit `with_doubt`.
    """
    means = overlap.means if isinstance(overlap, Overlap) else overlap
    known_share = overlap.share if isinstance(overlap, Overlap) else None
    chosen = _chosen(data, zones, ~np.isnan(means))
    is_point = chosen >= len(means)
    is_sampled = np.isin(chosen, np.flatnonzero(~np.isnan(means)))  # an area with points in it
    problems = [_Problem(data, zones, chosen, shape, form, grid, means, scale) for shape in shapes]

    def fitted(kept: Mask, share: float | None) -> Reconciliation:
        return min((problem.solve(kept, share, with_doubt) for problem in problems), key=lambda model: model.deviance)

    if known_share is None and _are_copies(data, zones, means, scale):
        known_share = 1.0
    if known_share is None:
        known_share = 0.0
        tested = is_point | is_sampled
        if is_sampled.sum() > 1:
            with_overlap, without_overlap = fitted(tested, None), fitted(tested, 0.0)
            by_chance = 3 + 72 / is_point.sum()  # the gain in deviance; a few points match by chance more easily
            if without_overlap.deviance - with_overlap.deviance > by_chance:
                known_share = 1.0 if with_overlap.overlap.share > _COPIED else with_overlap.overlap.share
            elif tested.all():
                return without_overlap
    if known_share == 1:  # the areas add nothing to their points
        return fitted(is_point, known_share)
    if known_share == 0:
        return fitted(np.ones(len(chosen), bool), known_share)
    return fitted(is_point | is_sampled, known_share)


def _are_copies(data: Areal, zones: Integers, means: Floats, scale: float) -> bool:
    """Whether nearly all the areas' values lie far closer to their points' means than sampling could bring them."""
    count, is_sampled = len(means), ~np.isnan(means)
    sizes = np.bincount(zones[count:], minlength=count)[:count]
    # By sampling alone, each of these would be about as large as the standard deviation of the points.
    misses = (np.abs(data.values[:count] - means) * np.sqrt(sizes))[is_sampled]
    return len(misses) > 0 and bool(np.quantile(misses, 0.8) < 0.03 * np.sqrt(scale))


def _chosen(data: Areal, zones: Integers, is_sampled: Mask) -> Integers:
    """The data that the likelihood uses. Of a large map: areas with points first, and the points inside them."""
    count, centres = len(is_sampled), np.array([support.centre for support in data.supports])
    order = patches(centres[:count])
    areas = np.sort(order[np.argsort(~is_sampled[order], kind="stable")][:_MOST_AREAS])
    points = count + np.lexsort((data.values[count:], *centres[count:].T))
    points = np.random.default_rng(0).permutation(points)
    points = points[np.argsort(~np.isin(zones[points], areas), kind="stable")]
    return np.concatenate([areas, points[:_MOST_POINTS]])


class _Problem:
    """The penalised likelihood for one shape of the variogram. Variances are searched as logarithms."""

    def __init__(
        self,
        data: Areal,
        zones: Integers,
        chosen: Integers,
        shape: Variogram,
        form: OpenVariogram,
        grid: Grid,
        means: Floats,
        scale: float,
    ) -> None:
        self.data, self.chosen, self.shape, self.means, self.scale = data, chosen, shape, means, scale
        self.is_point = np.array([not len(support) for support in data.supports])
        alone = [replace(shape, structures=(replace(structure, partial_sill=1.0),)) for structure in shape.structures]
        self.parts = mean_covariances([data.supports[datum] for datum in chosen], alone, grid)
        """The covariances of the chosen data for a variance of 1: under each structure, and then under the steps."""
        self.parts.append((zones[chosen, None] == zones[chosen]) * 1.0)

        sills = [structure.partial_sill for structure in form.structures]
        steps = None if None in sills else 0.0  # a variogram that is fixed in full leaves no room for steps
        if len(sills) != len(alone):
            sills = [None] * len(alone)
        self.fixed = [*sills, steps, form.nugget, None]
        """The partial sills, the steps, the nugget and the areas' error, each None where it is to be fitted."""
        guesses = np.array([structure.partial_sill for structure in shape.structures] + [0, shape.nugget, 0]) / scale
        floors = [0.1] * len(alone) + [0.05, 0.1, 0.05]
        self.usual = np.log(np.clip(guesses, floors, 10))
        """The logarithms of those variances, as shares of the scale, at which their priors are centred."""

    def model(self, vector: Floats, share: float | None) -> Reconciliation:
        """`vector` holds the partial sills, the steps, the nugget and the error; then the bias, slope and overlap."""
        searched = (np.exp(vector[:_BIAS]) * self.scale).tolist()
        variances = [variance if fixed is None else fixed for variance, fixed in zip(searched, self.fixed, strict=True)]
        *sills, steps, nugget, error_variance = variances
        structures = tuple(
            replace(structure, partial_sill=sill) for structure, sill in zip(self.shape.structures, sills, strict=True)
        )
        if share is None:
            share = float(1 - np.exp(vector[_LOG_INDEPENDENT]))
        return Reconciliation(
            variogram=replace(self.shape, nugget=nugget, structures=structures),
            steps=steps,
            error_variance=error_variance,
            bias=float(vector[_BIAS] * np.sqrt(self.scale)),
            slope=float(np.exp(vector[_LOG_SLOPE])),
            centre=float(self.data.values[: len(self.means)].mean()),
            overlap=Overlap(share, self.means),
            scale=self.scale,
        )

    def solve(self, kept: Mask, share: float | None, with_doubt: bool) -> Reconciliation:
        """The best model for the `kept` ones of the chosen data. A `share` of None is fitted."""
        data, used, count = self.data, self.chosen[kept], len(self.means)
        parts = [part[np.ix_(kept, kept)] for part in self.parts]
        areas = used[used < count]
        sampled_count = np.sum(~np.isnan(self.means[areas]))
        # An orthogonal basis of the design, as the kept data may lack a class.
        basis, singular_values, _ = np.linalg.svd(data.design[used], full_matrices=False)
        design = basis[:, singular_values > 1e-9 * singular_values[0]]

        def terms(vector: Floats) -> tuple[Floats, Floats, Floats, float]:
            """The weight of each part, the diagonal, the values, and the priors with the values' Jacobian."""
            model = self.model(vector, share)
            values, errors = model.corrected(data.values[:count])
            errors = np.append(errors, data.error_variance[count:])
            errors += max(model.variogram.nugget, 1e-8 * self.scale) * self.is_point
            weights = np.array([*(structure.partial_sill for structure in model.variogram.structures), model.steps])
            of_variances = 4 * np.log1p(((vector[:_BIAS] - self.usual) / _VARIANCE_PRIOR) ** 2).sum()
            of_bias = 2 * np.log1p((vector[_BIAS] / _BIAS_PRIOR) ** 2)
            of_slope = 3 * np.log1p((vector[_LOG_SLOPE] / _SLOPE_PRIOR) ** 2)
            slope_jacobian = 2 * len(areas) * vector[_LOG_SLOPE]
            overlap_jacobian = 2 * sampled_count * np.log(1 - model.overlap.share) if sampled_count else 0
            penalty = of_variances + of_bias + (of_slope + slope_jacobian) + overlap_jacobian
            return weights, errors[used], np.append(values, data.values[count:])[used], float(penalty)

        def objective(vector: Floats) -> tuple[float, Floats]:
            weights, diagonal, values, penalty = terms(vector)
            correlated = sum(weight * part for weight, part in zip(weights, parts, strict=True))
            whitener = Whitener(np.diag(diagonal) + correlated)
            projection = whitener.precision()
            solved_design = projection @ design
            information = design.T @ solved_design
            projection -= solved_design @ np.linalg.solve(information, solved_design.T)  # REML's matrix P
            solved = projection @ values
            deviance = values @ solved - 2 * np.log(whitener.diagonal()).sum() + np.linalg.slogdet(information)[1]

            # The slopes by the `terms` are exact. Those of the terms by the vector are cheap finite differences.
            by_covariance = projection
            by_covariance -= np.outer(solved, solved)
            by_weights = [np.vdot(by_covariance, part) for part in parts]
            by_terms = np.r_[by_weights, by_covariance.diagonal(), 2 * solved, 1.0]

            def linearised(nearby: Floats) -> float:
                return float(by_terms @ np.hstack(terms(nearby)))

            offset = (len(used) - design.shape[1]) * np.log(self.scale)  # frees the stopping rule of the unit
            return float(deviance + penalty - offset), approx_fprime(vector, linearised, 1e-6)

        bounds = [(np.log(NUGGET_FLOOR), np.log(100))] * len(self.usual) + _BOUNDS_OF_FAULTS
        starts = [-0.3, -3.0] if share is None else [0.0]  # an overlap of about a quarter, and of nearly all
        optima = [
            minimize(objective, np.r_[self.usual, 0, 0, start], jac=True, bounds=bounds, options={"ftol": 1e-6})
            for start in starts
        ]
        best = min(optima, key=lambda optimum: optimum.fun)
        fitted = replace(self.model(best.x, share), deviance=float(best.fun))
        if not with_doubt:
            return fitted
        doubt = _doubt(lambda vector: objective(vector)[1], best.x) * np.sqrt([[1.0], [self.scale], [1.0]])
        return replace(fitted, doubt=doubt)


def _doubt(slopes_at: Callable[[Floats], Floats], best: Floats) -> Floats:
    """`Reconciliation.doubt` by the curvature of the deviance. No parameter is doubted by more than 1."""
    curvature = approx_fprime(best, slopes_at, 0.02)
    precisions, axes = np.linalg.eigh((curvature + curvature.T) / 4)
    of_faults = axes[[_LOG_ERROR, _BIAS, _LOG_SLOPE]]
    return np.linalg.cholesky(of_faults / np.maximum(precisions, 1) @ of_faults.T)
