"""The linear model of coregionalisation (Wackernagel 2003, chapter 26), and its fit by residual maximum likelihood.

Each matrix of sills is fitted as a Cholesky factor, so every model that the search tries is valid.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, Integers
from bis.stats.geostatistics.fitting import NUGGET_FLOOR, OpenVariogram, plausible_vectors
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.likelihood import even_groups
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

BLOCK = 450
_MOST_BLOCKS = 6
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
            replace(each, partial_sill=sill) for each, sill in zip(self.shapes.structures, sills, strict=True)
        )
        return replace(self.shapes, nugget=nugget, structures=tuple(structures))

    def distances(self, first: Floats, second: Floats) -> Floats:
        """The distances (n, m) between two sets of positions, allowing for anisotropy."""
        return np.asarray(cdist(self.shapes.isotropic(first), self.shapes.isotropic(second)))

    def correlations(self, stack: Stack) -> list[Floats]:
        """The correlations (n, n) of the nugget and of each structure."""
        apart = self.distances(stack.points.xy, stack.points.xy)
        same = (stack.samples[:, None] == stack.samples) * 1.0
        return [same, *(each.correlation(apart) for each in self.shapes.structures)]

    def among(self, stack: Stack, correlations: list[Floats] | None = None) -> Floats:
        """The covariance matrix (n, n) of observations, with their own errors on the diagonal."""
        matrix = np.diag(stack.points.error_variance)
        for sills, each in zip(self.sills, correlations or self.correlations(stack), strict=True):
            matrix += sills[stack.kinds][:, stack.kinds] * each
        return matrix

    def with_given(self, form: OpenVariogram) -> "Coregionalisation":
        """The same correlations, with the nugget and the partial sills that are given for the first property."""
        scales = np.ones(self.sills.shape[:2])
        for number, given in enumerate([form.nugget, *(each.partial_sill for each in form.structures)]):
            if given is not None:
                scales[number, 0] = np.sqrt(max(given, 1e-6 * self.direct().sill) / self.sills[number, 0, 0])
        return replace(self, sills=self.sills * scales[:, :, None] * scales[:, None, :])


def first_guess(variogram: Variogram, count: int) -> Coregionalisation:
    """So many independent properties that each have about this variogram."""
    sills = np.maximum([variogram.nugget, *(each.partial_sill for each in variogram.structures)], variogram.sill / 10)
    shapes = replace(variogram, nugget=0, structures=tuple(replace(s, partial_sill=1) for s in variogram.structures))
    return Coregionalisation(shapes, sills[:, None, None] * np.eye(count))


def fit_coregionalisation(
    stack: Stack, start: Coregionalisation, open_ranges: list[bool]
) -> tuple[Coregionalisation, float]:
    """Fit the sills and the open ranges, for properties of a like variance. Also gives Akaike's criterion."""
    from scipy.optimize import minimize

    stack = stack.take(stack.points.canonical_order())
    variance, extent, size = float(np.mean(stack.points.residuals() ** 2)), stack.points.extent(), start.sills.shape
    rows, columns = np.tril_indices(size[1])
    blocks, on_diagonal, count = [stack.take(each) for each in _blocks(stack)], rows == columns, size[0] * len(rows)
    floor = np.eye(size[1]) * NUGGET_FLOOR * variance * (np.arange(size[0]) == 0)[:, None, None]

    def model_of(vector: Floats) -> tuple[Coregionalisation, Floats]:
        entries, factors = vector[:count].reshape(size[0], -1), np.zeros(size)
        factors[:, rows, columns] = np.where(on_diagonal, np.exp(entries), entries) * np.sqrt(variance)
        ranges = zip(start.shapes.structures, np.exp(vector[count:]).tolist(), strict=True)
        shapes = replace(start.shapes, structures=tuple(replace(each, range=reach) for each, reach in ranges))
        return Coregionalisation(shapes, factors @ factors.mT + floor), factors

    def misfit(vector: Floats) -> tuple[float, Floats]:
        model, factors = model_of(vector)
        value, by_sills, by_ranges = (sum(each) for each in zip(*(_misfit(model, own) for own in blocks), strict=True))
        slopes = (2 * by_sills @ factors)[:, rows, columns]
        slopes = slopes * np.where(on_diagonal, factors[:, rows, columns], np.sqrt(variance))
        prior = _AWAY_FROM_ZERO * np.tile(on_diagonal, size[0])
        return value - prior @ vector[:count], np.r_[slopes.ravel() - prior, by_ranges]

    entries = np.linalg.cholesky(start.sills / variance + 1e-8 * np.eye(size[1]))[:, rows, columns]
    entries[:, on_diagonal] = np.log(entries[:, on_diagonal])
    ranges = np.log([each.range for each in start.shapes.structures])
    bounds = [(-7.0, 2.5) if each else (-12.0, 12.0) for each in np.tile(on_diagonal, size[0])]
    for reach, is_open in zip(ranges, open_ranges, strict=True):
        bounds.append((np.log(1e-4 * extent), np.log(2 * extent)) if is_open else (reach, reach))
    options = {"ftol": 1e-6, "maxfun": 150}
    end = minimize(misfit, np.r_[entries.ravel(), ranges], jac=True, bounds=bounds, options=options)
    return model_of(end.x)[0], 2 * float(end.fun) + 2 * (count + sum(open_ranges))


def plausible_coregionalisations(
    stack: Stack, fitted: Coregionalisation, open_ranges: list[bool]
) -> list[Coregionalisation]:
    """The models at the `plausible_vectors` around a fitted one. Each scales and shears its Cholesky factors."""
    stack, size = stack.take(stack.points.canonical_order()), fitted.sills.shape
    stack = stack.take(_blocks(stack)[0]) if len(stack.kinds) > BLOCK else stack
    factors, (rows, columns) = (
        np.linalg.cholesky(fitted.sills + 1e-9 * fitted.direct().sill * np.eye(size[1])),
        np.tril_indices(size[1]),
    )
    count, spread = size[0] * len(rows), np.sqrt(fitted.sills.sum(axis=0).diagonal())[rows] / 2

    def model_at(vector: Floats) -> Coregionalisation:
        steps, moved, stretches = vector[:count].reshape(size[0], -1), factors.copy(), iter(np.exp(vector[count:]))
        own = factors[:, rows, columns]
        moved[:, rows, columns] = np.where(rows == columns, own * np.exp(steps / 2), own + steps * spread)
        pairs = zip(fitted.shapes.structures, open_ranges, strict=True)
        shapes = tuple(replace(each, range=each.range * next(stretches)) if free else each for each, free in pairs)
        return Coregionalisation(replace(fitted.shapes, structures=shapes), moved @ moved.mT)

    centre = np.zeros(count + sum(open_ranges))
    return list(map(model_at, plausible_vectors(lambda each: model_at(each).among(stack), centre, stack.points.design)))


def _misfit(model: Coregionalisation, stack: Stack) -> tuple[float, Floats, Floats]:
    """Minus the log likelihood of the residuals, and its slopes by the sills and by the logs of the ranges."""
    points, correlations = stack.points, model.correlations(stack)
    whitener = Whitener(model.among(stack, correlations))
    inverse = whitener.precision()
    solved = inverse @ points.design
    normal = points.design.T @ solved + np.eye(solved.shape[1]) * 1e-6 / model.direct().sill  # a block may lack a class
    inverse -= solved @ np.linalg.solve(normal, solved.T)
    weights = inverse @ (residuals := points.residuals())
    value = (residuals @ weights + np.linalg.slogdet(normal)[1]) / 2 - np.log(whitener.diagonal()).sum()
    pull, members = (inverse - np.outer(weights, weights)) / 2, np.eye(model.sills.shape[1])[stack.kinds]
    by_sills = np.array([members.T @ (pull * each) @ members for each in correlations])
    nearer = model.distances(points.xy, points.xy) * np.exp(-1e-5)
    longer = np.array([members.T @ (pull * each.correlation(nearer)) @ members for each in model.shapes.structures])
    return value, by_sills, np.sum((longer - by_sills[1:]) * model.sills[1:], axis=(1, 2)) / 1e-5


def _blocks(stack: Stack) -> list[Integers]:
    """The sets of points whose likelihoods are multiplied: the first property's, with the others nearest to them."""
    xy, random = stack.points.xy, np.random.default_rng(0)
    if len(xy) <= BLOCK:
        return [np.arange(len(xy))]
    chosen = [np.flatnonzero(stack.kinds == 0)]
    for own in (np.flatnonzero(stack.kinds == kind) for kind in range(1, stack.kinds.max() + 1)):
        nearest = cKDTree(xy[own]).query(xy[chosen[0]], min(5, len(own)))[1]
        chosen += [own[nearest.ravel()], random.permutation(own)[:150]]
    kept = np.unique(np.concatenate(chosen))
    blocks: list[Integers] = [kept[each] for each in even_groups(xy[kept], BLOCK)]
    if len(blocks) <= _MOST_BLOCKS:
        return blocks
    spread = kept[np.argsort(random.permutation(stack.samples.max() + 1)[stack.samples[kept]], kind="stable")[:BLOCK]]
    return [spread, *(blocks[number] for number in random.permutation(len(blocks))[: _MOST_BLOCKS - 1])]
