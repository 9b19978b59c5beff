"""The restricted likelihood of a linear mixed model, and its generalised least-squares trend.

Small sets are one exact term. Large sets use a block form of Vecchia's (1988) approximation, as Stein, Chi and Welty
(2004) apply it to REML: the points are put in a coarse-to-fine order and cut into compact groups, and each group is
conditioned on the nearest points that came before it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers, chunks, parallel_map
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

GROUP = 24
"""The most points whose density one term gives."""
CONDITIONING = 48
"""The most earlier points on which a term is conditioned."""
_LEVEL_GROWTH = 4  # each level has four times the points of those before it, and so half their spacing
_PROBE_EVERY = 4
_GROUPS_PER_TASK = 128
_BATCH = 32  # terms at a time, so that their matrices stay in the processor's cache
_APART = 1e12  # the distance to a term's padding, which then correlates with nothing


@dataclass(frozen=True)
class Trend:
    """The estimated coefficients (p,) of a trend, and their covariance matrix (p, p)."""

    coefficients: Floats
    covariance: Floats


def compact_groups(xy: Floats, members: Integers, size: int) -> list[Integers]:
    """Split the indices `members` of points (n, 2) into groups of at most `size`, by halving the longer side."""
    if len(members) <= size:
        return [members]
    places = xy[members]
    members = members[np.argsort(places[:, np.argmax(np.ptp(places, axis=0))], kind="stable")]
    group_count = math.ceil(len(members) / size)
    cut = size * (group_count // 2)  # so that all the groups but the last are full
    return compact_groups(xy, members[:cut], size) + compact_groups(xy, members[cut:], size)


def even_groups(xy: Floats, most: int) -> list[Integers]:
    """As few compact groups of at `most` so many points (n, 2) as there can be, all of about one size."""
    group_count = math.ceil(len(xy) / most)
    return compact_groups(xy, np.arange(len(xy)), math.ceil(len(xy) / group_count))


def vecchia_terms(xy: Floats, most_terms: int | None = None) -> Integers:
    """The terms of Vecchia's approximation for points (n, 2), as indices (terms, CONDITIONING + GROUP).

    A row holds the points that a term is conditioned on and then the term's own group, both padded with -1.

    With `most_terms`, groups of the finest level are sampled. Each term is a true conditional density, so the fit
    stays consistent and loses only precision.
    """
    random = np.random.default_rng(0)
    order = random.permutation(len(xy))
    rank = np.full(len(xy), len(xy))
    terms: list[Integers] = []
    start, stop = 0, GROUP
    while start < len(xy):
        level = compact_groups(xy, order[start:stop], GROUP)
        level = [level[index] for index in random.permutation(len(level))]
        for number, members in enumerate(level):
            rank[members] = start + number
        if most_terms is not None:
            level = level[: max(most_terms - len(terms), most_terms // 2)]
        so_far = order[:stop]
        terms_of = partial(_terms, xy, so_far, cKDTree(xy[so_far]), rank)
        for new_terms in parallel_map(terms_of, (level[part] for part in chunks(len(level), _GROUPS_PER_TASK))):
            terms.extend(new_terms)
        start, stop = stop, _LEVEL_GROWTH * stop
    return np.array(terms)


def _terms(xy: Floats, known: Integers, tree: cKDTree, rank: Integers, level: list[Integers]) -> Integers:
    """A term for each group: it is conditioned on the earlier points nearest to every fourth member, taken in turns."""
    terms = np.full((len(level), CONDITIONING + GROUP), -1)
    for term, members in zip(terms, level, strict=True):
        term[CONDITIONING : CONDITIONING + len(members)] = members
    probes = terms[:, CONDITIONING::_PROBE_EVERY]
    probe_count = probes.shape[1]
    near_count = min(len(known), 2 * CONDITIONING)
    near = known[tree.query(xy[probes.ravel()], k=near_count)[1]].reshape(*probes.shape, near_count)
    is_earlier = (rank[near] < rank[probes[:, :1, None]]) & (probes[..., None] >= 0)

    # A row for each group: the nearest earlier point of each probe, then the second nearest of each, and so on.
    group, probe, _ = np.nonzero(is_earlier)
    nearness = np.cumsum(is_earlier, axis=2)[is_earlier] - 1
    width = near_count * probe_count
    in_turns = np.full((len(level), width), -1)
    in_turns[group, nearness * probe_count + probe] = near[is_earlier]

    # Probes share neighbours. Sorting by point and then by turn shows the first turn of each, and those are kept.
    point, turn = np.divmod(np.sort(in_turns * width + np.arange(width), axis=1), width)
    is_first = np.diff(point, axis=1, prepend=-1) > 0
    turns = np.sort(np.where(is_first, turn, width), axis=1)[:, :CONDITIONING]
    chosen = np.take_along_axis(in_turns, np.minimum(turns, width - 1), axis=1)
    terms[:, : turns.shape[1]] = np.where(turns < width, chosen, -1)
    return terms


class _Factorised(NamedTuple):
    """Some terms' whiteners, their whitened design and values (terms, k, p + 1), and each structure's correlations."""

    whiteners: list[Whitener]
    white: Floats
    correlations: list[Floats]


class Likelihood:
    """The restricted likelihood of `points` as a function of the variogram.

    The arrays have a row for each term, which holds its conditioning points and then its group. `count` is the number
    of points whose density the terms give. Most of the time goes to the correlations, so each pair has them once.
    """

    def __init__(self, points: Points, exact: bool, most_terms: int | None = None) -> None:
        index = np.arange(len(points))[None] if exact else vecchia_terms(points.xy, most_terms)
        self._conditioning = 0 if exact else CONDITIONING
        self._is_point = index >= 0
        self._xy = (points.xy - points.xy.mean(axis=0))[index]
        self._error_variance = points.error_variance[index]
        self._columns = np.column_stack([points.design, points.values])[index] * self._is_point[..., None]
        self._pairs = np.tril_indices(index.shape[1], -1)
        self._pair_cells = np.ravel_multi_index(self._pairs, (index.shape[1],) * 2)
        self._batches = list(chunks(len(index), _BATCH))
        self._keeps_distances = most_terms is not None or exact
        self._distances: dict[int, Floats] = {}
        self.count = int(self._is_point[:, self._conditioning :].sum())

    def trend(self, variogram: Variogram) -> Trend:
        """Estimate the trend by generalised least squares under `variogram`."""
        whites = parallel_map(lambda batch: self._factorise(variogram, batch).white, self._batches)
        return self._solve(list(whites))[0]

    def deviance(self, variogram: Variogram) -> float:
        """-2 times the restricted log-likelihood, without its constant."""
        return self.deviance_and_slopes(variogram, [])[0]

    def deviance_and_slopes(self, variogram: Variogram, nudged: Sequence[Variogram]) -> tuple[float, Floats]:
        """The deviance under `variogram`, and its first-order change (k,) for each of k slightly different ones.

        The change is the sum of M * dC for one matrix M, so all slopes together cost about one more factorisation.
        """
        parts = [self._factorise(variogram, batch) for batch in self._batches]
        trend, misfit = self._solve([part.white for part in parts])
        log_determinant = -2 * sum(
            np.log(whitener.diagonal()[self._conditioning :]).sum() for part in parts for whitener in part.whiteners
        )
        deviance = log_determinant + misfit - np.linalg.slogdet(trend.covariance)[1]
        changes = np.zeros(len(nudged))
        if nudged:
            size = len(trend.coefficients)
            mixing = np.eye(size + 1)  # turns the columns into the trend's uncertainty and the residual
            mixing[:size, :size] = np.linalg.cholesky(trend.covariance)
            mixing[:size, size] = -trend.coefficients
            for batch, part in zip(self._batches, parts, strict=True):
                sensitivity = self._sensitivity(part.whiteners, part.white @ mixing)
                changes += self._changes(variogram, nudged, batch, sensitivity, part.correlations)
        return float(deviance), changes

    def _distance(self, variogram: Variogram, batch: slice) -> Floats:
        """The distances (terms, pairs) within each term. Without anisotropy they do not depend on the variogram."""
        if variogram.ratio == 1 and batch.start in self._distances:
            return self._distances[batch.start]
        first, second = self._pairs
        x, y = np.moveaxis(variogram.isotropic(self._xy[batch]), -1, 0)
        across, down = x.take(first, axis=1) - x.take(second, axis=1), y.take(first, axis=1) - y.take(second, axis=1)
        distance = np.sqrt(across**2 + down**2)
        if not (is_point := self._is_point[batch]).all():
            distance[~(is_point.take(first, axis=1) & is_point.take(second, axis=1))] = _APART
        if variogram.ratio == 1 and self._keeps_distances:
            self._distances[batch.start] = distance
        return distance

    def _factorise(self, variogram: Variogram, batch: slice) -> _Factorised:
        distance, is_point = self._distance(variogram, batch), self._is_point[batch]
        correlations = [structure.correlation(distance) for structure in variogram.structures]
        of_pairs = np.zeros_like(distance)
        for structure, correlation in zip(variogram.structures, correlations, strict=True):
            of_pairs += structure.partial_sill * correlation
        term_count, size = is_point.shape
        matrices = np.zeros((term_count, size**2))
        for matrix, covariances in zip(matrices, of_pairs, strict=True):
            matrix[self._pair_cells] = covariances
        matrices[:, :: size + 1] = np.where(is_point, variogram.sill + self._error_variance[batch], 1.0)
        whiteners = [Whitener(matrix.reshape(size, size)) for matrix in matrices]
        white = self._columns[batch].copy()
        for whitener, columns in zip(whiteners, white, strict=True):
            whitener.apply(columns)
        return _Factorised(whiteners, white, correlations)

    def _solve(self, whites: list[Floats]) -> tuple[Trend, float]:
        """The trend, and the sum of the squared whitened residuals."""
        rows = np.concatenate([white[:, self._conditioning :].reshape(-1, white.shape[2]) for white in whites])
        design, values = rows[:, :-1], rows[:, -1]
        # The ridge is far below rounding unless a rare class is missing from the sampled terms.
        information = design.T @ design
        covariance = np.linalg.inv(information + 1e-14 * np.trace(information) * np.eye(len(information)))
        coefficients = covariance @ (design.T @ values)
        return Trend(coefficients, covariance), float(np.sum((values - design @ coefficients) ** 2))

    def _sensitivity(self, whiteners: list[Whitener], white: Floats) -> Floats:
        """The lower triangle of the slope M (terms, k, k) of the deviance against each term's covariance matrix.

        A term is the density of all its points over that of its conditioning points, so its slope is a difference too.
        """
        if not self._conditioning:
            solved = whiteners[0].apply_transposed(white[0])
            return (whiteners[0].lower_precision() - solved @ solved.T)[None]
        factors = np.array([whitener.matrix() for whitener in whiteners])
        conditioning_rows, group_rows = factors[:, : self._conditioning], factors[:, self._conditioning :]
        solved_conditioning = conditioning_rows.mT @ white[:, : self._conditioning]
        solved_all = solved_conditioning + group_rows.mT @ white[:, self._conditioning :]
        return group_rows.mT @ group_rows - solved_all @ solved_all.mT + solved_conditioning @ solved_conditioning.mT

    def _changes(
        self,
        variogram: Variogram,
        nudged: Sequence[Variogram],
        batch: slice,
        slopes: Floats,
        correlations: list[Floats],
    ) -> Floats:
        """The change (k,) in the sum of M * C from `variogram` to each of the `nudged` ones."""
        trace = float(np.vdot(np.einsum("tii->ti", slopes), self._is_point[batch]))
        by_pair = 2 * slopes.reshape(len(slopes), -1).take(self._pair_cells, axis=1)
        sums = [trace + float(np.vdot(by_pair, correlation)) for correlation in correlations]

        def sum_of(model: Variogram, number: int) -> float:
            """For one structure with a sill of 1. Most nudges leave its correlations as they were."""
            before, after = variogram.structures[number], model.structures[number]
            if (model.angle, model.ratio, after.smoothness) == (variogram.angle, variogram.ratio, before.smoothness):
                if after.range == before.range:
                    return sums[number]
                if after.model == "exponential":
                    by_decay = np.vdot(by_pair * correlations[number], self._distance(variogram, batch))
                    return sums[number] - float(by_decay) * (1 / after.range - 1 / before.range)
            return trace + float(np.vdot(by_pair, after.correlation(self._distance(model, batch))))

        def weighted(model: Variogram) -> float:
            sills = [structure.partial_sill for structure in model.structures]
            return model.nugget * trace + sum(sill * sum_of(model, number) for number, sill in enumerate(sills))

        return np.array([weighted(model) for model in nudged]) - weighted(variogram)
