"""The linear model of coregionalisation (Wackernagel 2003, chapter 26), and its fit by residual maximum likelihood.

Each matrix of sills is fitted as a Cholesky factor, so every model that the search tries is valid.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, Integers
from bis.stats.geostatistics.fitting import NUGGET_FLOOR, RANGE_BOUNDS, OpenVariogram
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.likelihood import even_groups
from bis.stats.geostatistics.plausible import plausible_vectors
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

BLOCK = 450
"""With more points than this, the likelihood is a product over blocks of at most this many."""
_MOST_BLOCKS = 6
_NEAREST_OF_OTHERS, _RANDOM_OF_OTHERS = 5, 150  # of each other property: for each mapped point, and anywhere
_STEP = 1e-5  # of a finite difference, in the logarithm of a range
_LOG_DIAGONAL_BOUNDS, _OFF_DIAGONAL_BOUNDS = (-7.0, 2.5), (-12.0, 12.0)  # of a factor, in standard deviations
_AWAY_FROM_ZERO = 0.5
"""The weight of a prior that keeps few points from showing a perfect correlation (Chung and others 2015)."""


@dataclass(frozen=True)
class Stack:
    """The points of k properties. `kinds` (n,) is 0 for the one that is mapped. Those of one sample share `samples`."""

    points: Points
    kinds: Integers
    samples: Integers

    def take(self, chosen: Integers) -> "Stack":
        """Some of the points."""
        return Stack(self.points.take(chosen), self.kinds[chosen], self.samples[chosen])


@dataclass(frozen=True)
class Coregionalisation:
    """`shapes` has the structures, each with a partial sill of 1. `sills` (1 + s, k, k) has the nugget's first."""

    shapes: Variogram
    sills: Floats

    def direct(self, kind: int = 0) -> Variogram:
        """The variogram of one property."""
        nugget, *sills = self.sills[:, kind, kind].tolist()
        structures = (
            replace(shape, partial_sill=sill) for shape, sill in zip(self.shapes.structures, sills, strict=True)
        )
        return replace(self.shapes, nugget=nugget, structures=tuple(structures))

    def distances(self, first: Floats, second: Floats) -> Floats:
        """The distances (n, m) between two sets of positions, allowing for anisotropy."""
        return np.asarray(cdist(self.shapes.isotropic(first), self.shapes.isotropic(second)))

    def correlations(self, stack: Stack) -> list[Floats]:
        """The correlations (n, n) of the nugget and of each structure."""
        distances = self.distances(stack.points.xy, stack.points.xy)
        same_sample = (stack.samples[:, None] == stack.samples).astype(float)
        return [same_sample, *(shape.correlation(distances) for shape in self.shapes.structures)]

    def among(self, stack: Stack, correlations: list[Floats] | None = None) -> Floats:
        """The covariance matrix (n, n) of observations, with their own errors on the diagonal."""
        matrix = np.diag(stack.points.error_variance)
        for sills, correlation in zip(self.sills, correlations or self.correlations(stack), strict=True):
            matrix += sills[stack.kinds][:, stack.kinds] * correlation
        return matrix

    def with_given(self, form: OpenVariogram) -> "Coregionalisation":
        """The same correlations, with the nugget and the partial sills that are given for the first property."""
        scales = np.ones(self.sills.shape[:2])
        for number, fixed_sill in enumerate([form.nugget, *(structure.partial_sill for structure in form.structures)]):
            if fixed_sill is not None:
                scales[number, 0] = np.sqrt(max(fixed_sill, 1e-6 * self.direct().sill) / self.sills[number, 0, 0])
        return replace(self, sills=self.sills * scales[:, :, None] * scales[:, None, :])


def first_guess(variogram: Variogram, count: int) -> Coregionalisation:
    """So many independent properties that each have about this variogram."""
    sills = [variogram.nugget, *(structure.partial_sill for structure in variogram.structures)]
    start_sills = np.maximum(sills, variogram.sill / 10)  # a search by logarithms cannot start at zero
    structures = tuple(replace(structure, partial_sill=1) for structure in variogram.structures)
    shapes = replace(variogram, nugget=0, structures=structures)
    return Coregionalisation(shapes, start_sills[:, None, None] * np.eye(count))


def fit_coregionalisation(
    stack: Stack, start: Coregionalisation, open_ranges: list[bool]
) -> tuple[Coregionalisation, float]:
    """Fit the sills and the open ranges, for properties of a like variance. Also gives Akaike's criterion.

    The vector that is searched holds the lower triangle of each Cholesky factor, in standard deviations of the data and
    with its diagonal as logarithms, and then the logarithms of the ranges.
    """
    from scipy.optimize import minimize

    stack = stack.take(stack.points.canonical_order())
    variance = float(np.mean(stack.points.residuals() ** 2))
    blocks = [stack.take(block) for block in _blocks(stack)]
    matrix_count, property_count, _ = start.sills.shape
    rows, columns = np.tril_indices(property_count)
    on_diagonal = rows == columns
    entry_is_diagonal = np.tile(on_diagonal, matrix_count)
    entry_count = len(entry_is_diagonal)
    nugget_floor = np.zeros(start.sills.shape)
    nugget_floor[0] = np.eye(property_count) * NUGGET_FLOOR * variance

    def model_of(vector: Floats) -> tuple[Coregionalisation, Floats]:
        entries = vector[:entry_count].reshape(matrix_count, -1)
        factors = np.zeros(start.sills.shape)
        factors[:, rows, columns] = np.where(on_diagonal, np.exp(entries), entries) * np.sqrt(variance)
        ranges = zip(start.shapes.structures, np.exp(vector[entry_count:]).tolist(), strict=True)
        shapes = replace(start.shapes, structures=tuple(replace(shape, range=reach) for shape, reach in ranges))
        return Coregionalisation(shapes, factors @ factors.mT + nugget_floor), factors

    def misfit(vector: Floats) -> tuple[float, Floats]:
        model, factors = model_of(vector)
        by_block = [_misfit(model, block) for block in blocks]
        total, by_sills, by_ranges = (sum(terms) for terms in zip(*by_block, strict=True))
        by_factors = (2 * by_sills @ factors)[:, rows, columns]
        by_entries = by_factors * np.where(on_diagonal, factors[:, rows, columns], np.sqrt(variance))
        prior_slopes = _AWAY_FROM_ZERO * entry_is_diagonal
        return total - prior_slopes @ vector[:entry_count], np.r_[by_entries.ravel() - prior_slopes, by_ranges]

    entries = np.linalg.cholesky(start.sills / variance + 1e-8 * np.eye(property_count))[:, rows, columns]
    entries[:, on_diagonal] = np.log(entries[:, on_diagonal])
    log_ranges = np.log([shape.range for shape in start.shapes.structures])
    extent = stack.points.extent()
    bounds = [_LOG_DIAGONAL_BOUNDS if is_diagonal else _OFF_DIAGONAL_BOUNDS for is_diagonal in entry_is_diagonal]
    for log_range, is_open in zip(log_ranges, open_ranges, strict=True):
        if is_open:
            bounds.append((np.log(RANGE_BOUNDS[0] * extent), np.log(RANGE_BOUNDS[1] * extent)))
        else:
            bounds.append((log_range, log_range))
    options = {"ftol": 1e-6, "maxfun": 150}
    optimum = minimize(misfit, np.r_[entries.ravel(), log_ranges], jac=True, bounds=bounds, options=options)
    return model_of(optimum.x)[0], 2 * float(optimum.fun) + 2 * (entry_count + sum(open_ranges))


def plausible_coregionalisations(
    stack: Stack, fitted: Coregionalisation, open_ranges: list[bool]
) -> list[Coregionalisation]:
    """The models at the `plausible_vectors` around a fitted one. Each scales and shears its Cholesky factors."""
    stack = stack.take(stack.points.canonical_order())
    if len(stack.kinds) > BLOCK:
        stack = stack.take(_blocks(stack)[0])
    matrix_count, property_count, _ = fitted.sills.shape
    factors = np.linalg.cholesky(fitted.sills + 1e-9 * fitted.direct().sill * np.eye(property_count))
    rows, columns = np.tril_indices(property_count)
    entries = factors[:, rows, columns]
    shear_unit = np.sqrt(fitted.sills.sum(axis=0).diagonal())[rows] / 2  # half of the property's standard deviation

    def model_at(vector: Floats) -> Coregionalisation:
        steps = vector[: entries.size].reshape(matrix_count, -1)
        moved = factors.copy()
        moved[:, rows, columns] = np.where(rows == columns, entries * np.exp(steps / 2), entries + steps * shear_unit)
        stretches = iter(np.exp(vector[entries.size :]))
        shapes = tuple(
            replace(shape, range=shape.range * next(stretches)) if is_open else shape
            for shape, is_open in zip(fitted.shapes.structures, open_ranges, strict=True)
        )
        return Coregionalisation(replace(fitted.shapes, structures=shapes), moved @ moved.mT)

    centre = np.zeros(entries.size + sum(open_ranges))
    draws = plausible_vectors(lambda vector: model_at(vector).among(stack), centre, stack.points)
    return [replace(model := model_at(vector), sills=factor * model.sills) for vector, factor in draws]


def _misfit(model: Coregionalisation, stack: Stack) -> tuple[float, Floats, Floats]:
    """Minus the log likelihood of the residuals, and its slopes by the sills and by the logs of the ranges."""
    points, correlations = stack.points, model.correlations(stack)
    whitener = Whitener(model.among(stack, correlations))
    projection = whitener.precision()
    solved = projection @ points.design
    ridge = np.eye(solved.shape[1]) * 1e-6 / model.direct().sill  # a block may lack a class
    information = points.design.T @ solved + ridge
    projection -= solved @ np.linalg.solve(information, solved.T)  # REML's matrix P
    residuals = points.residuals()
    weights = projection @ residuals
    misfit = (residuals @ weights + np.linalg.slogdet(information)[1]) / 2 - np.log(whitener.diagonal()).sum()

    by_covariance = (projection - np.outer(weights, weights)) / 2
    kind_indicators = np.eye(model.sills.shape[1])[stack.kinds]

    def summed_by_kinds(correlation: Floats) -> Floats:
        return kind_indicators.T @ (by_covariance * correlation) @ kind_indicators

    by_sills = np.array([summed_by_kinds(correlation) for correlation in correlations])
    shortened = model.distances(points.xy, points.xy) * np.exp(-_STEP)  # which is the same as longer ranges
    with_longer_ranges = np.array([summed_by_kinds(shape.correlation(shortened)) for shape in model.shapes.structures])
    by_ranges = np.sum((with_longer_ranges - by_sills[1:]) * model.sills[1:], axis=(1, 2)) / _STEP
    return misfit, by_sills, by_ranges


def _blocks(stack: Stack) -> list[Integers]:
    """The sets of points whose likelihoods are multiplied: the first property's, with the others nearest to them."""
    xy, random = stack.points.xy, np.random.default_rng(0)
    if len(xy) <= BLOCK:
        return [np.arange(len(xy))]
    mapped = np.flatnonzero(stack.kinds == 0)
    chosen = [mapped]
    for kind in range(1, stack.kinds.max() + 1):
        of_kind = np.flatnonzero(stack.kinds == kind)
        nearest = cKDTree(xy[of_kind]).query(xy[mapped], min(_NEAREST_OF_OTHERS, len(of_kind)))[1]
        chosen += [of_kind[nearest.ravel()], random.permutation(of_kind)[:_RANDOM_OF_OTHERS]]
    kept = np.unique(np.concatenate(chosen))
    blocks: list[Integers] = [kept[members] for members in even_groups(xy[kept], BLOCK)]
    if len(blocks) <= _MOST_BLOCKS:
        return blocks
    # A few compact blocks show only short distances, so one block has whole samples from all over the area.
    turn_of_sample = random.permutation(stack.samples.max() + 1)
    scattered = kept[np.argsort(turn_of_sample[stack.samples[kept]], kind="stable")[:BLOCK]]
    return [scattered, *(blocks[number] for number in random.permutation(len(blocks))[: _MOST_BLOCKS - 1])]
