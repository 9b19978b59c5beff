"""Simple, ordinary and external drift kriging, with all points or with local neighbourhoods."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.spatial import cKDTree

from bis.errors import BisError, TooLittleDataError
from bis.messages import Note
from bis.stats.arrays import Floats, Integers, Mask, chunks, groups, parallel_map
from bis.stats.draws import Draws
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.likelihood import Likelihood, Trend
from bis.stats.geostatistics.neighbourhoods import Lattice, Neighbourhoods
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

Neighbours = int | Literal["all"] | None
"""A number of neighbours to krige from, "all" for all the points, or None to let the number of points decide."""
ALL_BY_DEFAULT = 1000
"""Up to this many points, all are used unless a number of neighbours is given."""
DEFAULT_NEIGHBOURS = 64
MOST_POINTS_AT_ONCE = 12_000
"""The most points in one system. Their covariance matrix takes over a gigabyte."""
EXACT_TREND = 2500
"""Up to this many points the trend comes from their full covariance matrix, also with neighbourhoods."""
_MOST_NEIGHBOURS = 2000  # there is a system of this size for every block of targets
_NUGGET_FLOORS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)  # the shares of the sill that are tried in turn
_COVARIANCES_AT_ONCE = 2**17  # a megabyte, which stays in the processor's cache
_FEWEST_TARGETS_AT_ONCE = 512
_HELD_OUT_AT_ONCE = 256
_BLOCKS_PER_TASK = 32
_CROWDED_PLACE = 4  # more twins than this push the other places out of a neighbourhood
_PROBES = 2000
_OVERSHOOT = 1.5  # times the largest observed residual


@dataclass(frozen=True)
class Prediction:
    """Predicted values (m,) and the variances (m,) of their errors."""

    mean: Floats
    variance: Floats


class Source(NamedTuple):
    """An independent field that the values hold, with its factor at the points and at a target.

    One that changes over the years also has those of the points and of a target.
    """

    variogram: Variogram
    at_points: Floats | float = 1.0
    at_target: float = 1.0
    memory_years: float = np.inf
    years: Floats | float = 0.0
    target_year: float = 0.0


class _System(NamedTuple):
    """The kriging system of a group of m targets, which are kriged from the k points `near`.

    `cross` (k, m) has the covariances of those points with the targets. Where the systems of several lattices are
    blended, each target has its `blend_weights`.
    """

    targets: Integers | slice
    blend_weights: Floats | float
    cross: Floats
    whitener: Whitener
    near: Integers | slice


class Kriging:
    """The best linear unbiased predictor from `points` under `variogram`.

    The trend is always estimated from all the points, unless a `trend` is given. With a number of `neighbours`, the
    residuals are kriged from at least that many points, and the uncertainty of the trend is added to the variance. If
    the nugget is too small for a stable solution, it is raised and `notes` says so.

    >>> from bis.stats.geostatistics.variogram import Structure
    >>> points = Points.of(np.array([[0.0, 0.0], [10.0, 0.0]]), np.array([1.0, 3.0]))
    >>> Kriging(points, Variogram(0, (Structure("exponential", 1, 5),))).predict(np.array([[5.0, 0.0]])).mean
    array([2.])
    """

    def __init__(
        self, points: Points, variogram: Variogram, neighbours: Neighbours = None, trend: Trend | None = None
    ) -> None:
        if len(points) <= (0 if trend else points.design.shape[1]):
            raise TooLittleDataError(
                f"Too few points: there are {len(points)}, and kriging with this trend needs at least "
                f"{points.design.shape[1] + 1}.",
                "Load more points or use fewer covariates.",
            )
        if not variogram.sill > 0:
            raise BisError("The variogram has no variance.", "Give it a positive nugget or partial_sill.")
        self.order = points.canonical_order()
        """`self.points` are the given points in this order."""
        self.points = points.take(self.order)
        self.neighbours = _neighbour_count(neighbours, len(points))
        self.notes: list[Note] = []
        self.variogram = variogram
        self._search = None
        if self.neighbours is not None:
            self._search = self._neighbourhoods(self.neighbours)
        self._estimates_trend = trend is None
        self.trend_shift: Floats = np.zeros(points.design.shape[1])
        """What is added to the trend's coefficients (p,) in predictions and in realisations."""
        self._stabilise(trend)

    def _neighbourhoods(self, count: int) -> Neighbourhoods:
        return Neighbourhoods(self.points.xy, count, self.variogram.isotropic(np.eye(2)))

    def predict(
        self, xy: Floats, design: Floats | None = None, lattice: Lattice | None = None, block: Floats | None = None
    ) -> Prediction:
        """Predict at targets (m, 2) with their design (m, p).

        `block` (k, 2) holds the offsets of the points that discretise a block around each target. The prediction is
        then the block's mean, from which the nugget has averaged out.
        """
        design = np.ones((len(xy), self.points.design.shape[1])) if design is None else design
        prior_variance = (
            self._target_variance() if block is None else float(self.variogram.between(block, block).mean())
        )
        residual, variance, total_weight = np.zeros((3, len(xy)))
        for targets, blend_weights, white_cross, whitener, near in self._systems(xy, lattice, block):
            white_columns = whitener.apply(self.columns[near]) if self._search else self._white_columns
            kriged = white_columns.T @ white_cross  # simple kriging of the residuals, and of each column of the design
            explained = np.einsum("ij,ij->j", white_cross, white_cross)
            design_gap = design[targets] - kriged[1:].T
            from_trend = self._trend_variance(design_gap)
            residual[targets] += blend_weights * (kriged[0] + design_gap @ self.trend_shift)
            variance[targets] += blend_weights * (prior_variance - explained + from_trend)
            total_weight[targets] += blend_weights
        mean = design @ self.trend.coefficients + residual / total_weight
        return Prediction(mean, np.maximum(variance / total_weight, 0))

    def weighted(self, columns: Floats, xy: Floats, lattice: Lattice | None = None) -> Floats:
        """Simple kriging (m, k), in single precision, of many columns (n, k) that follow `self.points`."""
        kriged = np.zeros((len(xy), columns.shape[1]), np.float32)
        total_weight = np.zeros(len(xy), np.float32)
        solved_for_all = None if self._search else self._solved(self._whitener, columns.copy())
        for targets, blend_weights, cross, whitener, near in self._systems(xy, lattice, None, whitened=False):
            solved = self._solved(whitener, columns[near]) if solved_for_all is None else solved_for_all
            if np.ndim(blend_weights):
                kriged[targets] += (cross * blend_weights).T @ solved
            else:
                kriged[targets] = cross.T @ solved
            total_weight[targets] += blend_weights
        kriged /= total_weight[:, None]
        return kriged

    def at_points(self, columns: Floats, chosen: Mask) -> Floats:
        """The same at the chosen points, for their values without their known errors but with their nuggets."""
        numbers = np.flatnonzero(chosen)
        kriged = columns[chosen]
        one_block = [(slice(None), np.arange(len(chosen)))]
        for members, near in self._search.blocks(self.points.xy[numbers]) if self._search else one_block:
            near = np.union1d(near, numbers[members])
            solved = self._solved(self.whitener_of(near), columns[near])[np.searchsorted(near, numbers[members])]
            # The expected error of a value is its error variance times its row of C⁻¹ times the values.
            kriged[members] -= self.points.error_variance[numbers[members], None] * solved
        return kriged

    @staticmethod
    def _solved(whitener: Whitener, columns: Floats) -> Floats:
        """The inverse of the covariance matrix times `columns` (n, k), which is overwritten."""
        return whitener.apply_transposed(whitener.apply(columns))

    def with_errors(self, error_variance: Floats) -> Self:
        """The same kriging and trend, with other error variances (n,) for `self.points`."""
        kriging = copy(self)
        kriging.points = replace(self.points, error_variance=error_variance)
        kriging.notes = []
        kriging._stabilise(self.trend)
        return kriging

    def with_variogram(self, variogram: Variogram) -> "Kriging":
        """The kriging of all the same points under another variogram."""
        as_given = self.points.take(np.argsort(self.order))
        kriging = Kriging(as_given, variogram, "all", None if self._estimates_trend else self.trend)
        kriging.trend_shift = self.trend_shift
        return kriging

    def unbiased_after(self, curvature: float) -> Self:
        """The same kriging, for values that will go through a back-transform whose slope grows at this rate.

        The trend's error would raise their mean, since it gains more upward than it loses downward. Lowering the
        trend takes that back. For a logarithm this is the Lagrange term of ordinary lognormal kriging (Journel 1980).
        """
        kriging = copy(self)
        kriging.trend_shift = -curvature * self.trend.covariance @ self.points.design.mean(axis=0)
        return kriging

    def of_others(self, points: Points, neighbours: Neighbours) -> "Kriging":
        """The same variogram and trend with other points. Only what it `depends_on` decides a tile."""
        kriging = Kriging(points, self.variogram, neighbours, self.trend)
        kriging.trend_shift = self.trend_shift
        if kriging._search:
            kriging._search.make_local(kriging.points.xy, like=self._search)
        return kriging

    def depends_on(self, tile: Grid, margin: float) -> bytes:
        """The model, and the points that may be used in a tile or lie within `margin` of it, with their values."""
        near = self._search.may_serve(tile, margin) if self._search else slice(None)
        model = repr((self.variogram, self.neighbours, self._search and self._search.is_clustered)).encode()
        of_points = self.points.xy[near], self.columns[near], self.points.error_variance[near]
        of_trend = self.trend.coefficients, self.trend.covariance, self.trend_shift
        return model + b"".join(array.tobytes() for array in (*of_points, *of_trend))

    def sources(self) -> list[Source]:
        """The independent fields that make up the values."""
        return [Source(self.variogram)]

    def nuggets(self, draws: Draws) -> Floats:
        """Draws (r, n) of the points' nuggets."""
        return np.sqrt(self.variogram.nugget) * draws.at_samples(self.points.xy)

    def nuggets_at(self, draws: Draws, xy: Floats) -> Floats:
        """Draws (r, m) of the nuggets of targets (m, 2)."""
        return draws.noise(xy) * float(np.sqrt(self.variogram.nugget))

    def _target_variance(self) -> float:
        return self.variogram.sill

    def error_covariance(self, xy: Floats, design: Floats, near: Integers, whitener: Whitener) -> Floats:
        """The covariances (m, m) of the errors at targets (m, 2), without the nugget, given the points `near`."""
        white_cross = whitener.apply(self._cross(near, xy, None, compact=False))
        design_gaps = design - white_cross.T @ whitener.apply(self.points.design[near])
        explained = white_cross.T @ white_cross
        from_trend = design_gaps @ self.trend.covariance @ design_gaps.T
        return self.variogram.between(xy, xy) - explained + from_trend

    def _systems(
        self, xy: Floats, lattice: Lattice | None, block: Floats | None, whitened: bool = True
    ) -> Iterator[_System]:
        """Yield a system for each group of the targets (m, 2). Its `cross` is `whitened` unless that is declined."""
        if self._search is None:
            for part in chunks(len(xy), max(_COVARIANCES_AT_ONCE // len(self.points), _FEWEST_TARGETS_AT_ONCE)):
                cross = self._cross(slice(None), xy[part], block, compact=False)
                yield _System(
                    part, 1.0, self._whitener.apply(cross) if whitened else cross, self._whitener, slice(None)
                )
            return
        # With evenly spread points and an exponential model, the screening effect hides the edges between blocks.
        is_exponential = all(structure.model == "exponential" for structure in self.variogram.structures)
        blocks: Iterator[tuple[Integers, Integers, Floats | float]]
        if is_exponential and not self._search.is_clustered:
            blocks = ((targets, near, 1.0) for targets, near in self._search.blocks(xy[:, :2], lattice))
        else:
            blocks = self._search.blended(xy[:, :2], lattice)
        for targets, near, blend_weights in blocks:
            whitener = self.whitener_of(near, invert=len(targets) > len(near))
            cross = self._cross(near, xy[targets], block, compact=True)
            yield _System(targets, blend_weights, whitener.apply(cross) if whitened else cross, whitener, near)

    def leave_one_out(self, places: Integers | None = None) -> Prediction:
        """Predict each point, in the given order, from the others, in closed form (Dubrule 1983).

        Points with the same number in `places` (n,) are held out together. The variance includes the point's own
        error variance. A point without which the trend cannot be estimated, such as the only one in its class, gets
        NaN. With neighbourhoods, or when it was given, the trend is not estimated again.
        """
        places = np.arange(len(self.points)) if places is None else places[self.order]
        if self._search is None:
            missed, variance = self._leave_out_from_all(places)
        else:
            missed, variance = self._leave_out_by_blocks(self._search, places)
        given_order = np.argsort(self.order)
        return Prediction((self.points.values - missed)[given_order], variance[given_order])

    def whitener_of(self, chosen: Integers, invert: bool = False) -> Whitener:
        """The factorised covariance matrix of some of `self.points`."""
        return Whitener(self.variogram.among(self.points.xy[chosen], self.points.error_variance[chosen]), invert)

    def _leave_out_from_all(self, places: Integers) -> tuple[Floats, Floats]:
        """What the other places miss of each value (n,), and the variance (n,) of that."""
        factor = self._whitener.matrix()
        solved = factor.T @ self._white_columns
        if self._estimates_trend:
            trend_factor = solved[:, 1:] @ np.linalg.cholesky(self.trend.covariance)
            missed, variance = _without_places(factor, solved, places, trend_factor)
            return missed[:, 0], variance
        missed, variance = _without_places(factor, solved, places)
        return missed[:, 0], variance + self._trend_variance(missed[:, 1:])

    def _leave_out_by_blocks(self, search: Neighbourhoods, places: Integers) -> tuple[Floats, Floats]:
        """The same from neighbourhoods. All the points of a place go to the block of its first."""
        _, first_of_place, places = np.unique(places, return_index=True, return_inverse=True)
        blocks = [
            (part, near)
            for members, near in search.blocks(self.points.xy[first_of_place[places]])
            for part in _whole_places(members, places)
        ]

        def leave_out(batch: slice) -> list[tuple[Integers, Floats, Floats]]:
            return [self._leave_out(members, near, places[members]) for members, near in blocks[batch]]

        missed, variance = np.empty((2, len(self.points)))
        for batch in parallel_map(leave_out, chunks(len(blocks), _BLOCKS_PER_TASK)):
            for members, missed_in_block, variance_in_block in batch:
                missed[members] = missed_in_block
                variance[members] = variance_in_block
        return missed, variance

    def _leave_out(self, members: Integers, near: Integers, places: Integers) -> tuple[Integers, Floats, Floats]:
        others = np.setdiff1d(near, members, assume_unique=True)
        most_twins = int(np.unique(places, return_counts=True)[1].max())
        if self._search and most_twins > _CROWDED_PLACE:
            further = self._search.nearest(self.points.xy[members], most_twins)
            others = np.union1d(others, np.setdiff1d(further, members))
        chosen = np.concatenate([others, members])
        whitener = self.whitener_of(chosen)
        corner = whitener.matrix(len(members))  # the members come last, so only these rows involve them
        solved = corner.T @ whitener.apply(self.columns[chosen])[-len(members) :]
        missed, variance = _without_places(corner, solved, places)
        return members, missed[:, 0], variance + self._trend_variance(missed[:, 1:])

    def _trend_variance(self, design_gap: Floats) -> Floats:
        """The variance (m,) that the trend's error adds where kriging misses the design by `design_gap` (m, p)."""
        return np.einsum("ij,ij->i", design_gap @ self.trend.covariance, design_gap)

    def _cross(self, near: Integers | slice, targets: Floats, block: Floats | None, compact: bool) -> Floats:
        """The covariances (k, m) of the points `near` with targets (m, 2), or with the blocks around them."""
        if block is not None:
            return reduce(np.add, (self._cross(near, targets + offset, None, compact) for offset in block)) / len(block)
        return self._between(near, targets, compact)

    def _between(self, near: Integers | slice, targets: Floats, compact: bool) -> Floats:
        """The covariances (k, m) of the points `near` with targets (m, 2). `compact` ones lie close together."""
        places = self.points.xy[near]
        if not compact:
            return self.variogram.between(places, targets)
        # Squared distances as one matrix product. Around a nearby origin, its cancellation costs no digit that matters.
        first, second = (self.variogram.isotropic(xy - targets[0]) for xy in (places, targets))
        # The rows are (-2x, -2y, x² + y², 1) of the points, and the columns (x, y, 1, x² + y²) of the targets.
        rows, columns = np.ones((len(first), 4)), np.ones((4, len(second)))
        rows[:, :2], rows[:, 2] = -2 * first, np.einsum("ij,ij->i", first, first)
        columns[:2], columns[3] = second.T, np.einsum("ij,ij->i", second, second)
        squared = rows @ columns
        return self.variogram.covariance(np.sqrt(np.abs(squared, out=squared), out=squared), overwrite=True)

    def _solve(self, trend: Trend | None) -> None:
        """Estimate the trend unless it is given, and factorise the system of all the points if that is used."""
        points = self.points
        if self._search is None or (trend is None and len(points) <= EXACT_TREND):
            whitener = self.whitener_of(np.arange(len(points)), invert=self._search is None)
            white = whitener.apply(np.column_stack([points.values, points.design]))
            trend = trend or least_squares(white[:, 1:], white[:, 0])
            if self._search is None:
                white[:, 0] -= white[:, 1:] @ trend.coefficients
                self._whitener, self._white_columns = whitener, white
        elif trend is None and not points.design.shape[1]:
            trend = Trend(np.empty(0), np.empty((0, 0)))
        self.trend: Trend = trend or Likelihood(points, exact=False).trend(self.variogram)
        self.columns = np.column_stack([points.values - points.design @ self.trend.coefficients, points.design])
        """The residuals from the trend, then the design (n, 1 + p)."""

    def _stabilise(self, trend: Trend | None) -> None:
        """Solve the system with the smallest nugget at which it is not singular and the surface does not overshoot."""
        stated = self.variogram
        is_smooth = any(structure.is_smooth for structure in stated.structures)
        noise_share = (stated.nugget + self.points.error_variance.min()) / stated.sill
        floors = [floor for floor in _NUGGET_FLOORS if floor > noise_share]
        may_be_stable = noise_share >= _NUGGET_FLOORS[0] or not (is_smooth or self._has_coincident_points())
        if may_be_stable:
            floors.insert(0, 0.0)
        for floor in floors:
            self.variogram = replace(stated, nugget=max(stated.nugget, floor * stated.sill))
            try:
                self._solve(trend)
            except np.linalg.LinAlgError:
                if floor == floors[-1]:
                    raise
                continue
            if not is_smooth or floor == floors[-1] or not self._overshoots():
                break
        if self.variogram.nugget > stated.nugget:
            cause = "a model this smooth is unstable" if is_smooth else "coincident points make a singular system"
            raised = f"from {stated.nugget:.3g} to {self.variogram.nugget:.3g}"
            self.notes.append(Note(f"The nugget was raised {raised}: with less, {cause}."))

    def _has_coincident_points(self) -> bool:
        to_nearest = cKDTree(self.points.xy).query(self.points.xy, k=[2])[0]
        return bool(to_nearest.min() <= 1e-8 * self.variogram.range)

    def _overshoots(self) -> bool:
        """Whether the kriged residuals at random places near the points exceed 1.5 times the largest observed one."""
        random = np.random.default_rng(0)
        distances = self.variogram.range * np.exp(random.uniform(-3, 0.5, (_PROBES, 1)))  # from 0.05 to 1.6 ranges
        origins = self.points.xy[random.integers(len(self.points), size=_PROBES)]
        probes = origins + distances * random.normal(size=(_PROBES, 2))
        without_trend = np.zeros((_PROBES, self.points.design.shape[1]))
        kriged = self.predict(probes, without_trend).mean
        return bool(np.abs(kriged).max() > _OVERSHOOT * np.abs(self.columns[:, 0]).max())


def _whole_places(members: Integers, places: Integers) -> list[Integers]:
    """Cut a block's points into parts of about 256, as a dense cluster can fill one block. No place is split."""
    if len(members) <= _HELD_OUT_AT_ONCE:
        return [members]
    members = members[np.argsort(places[members], kind="stable")]
    start_of_place = np.searchsorted(places[members], places[members])
    return [members[part] for part in groups(start_of_place // _HELD_OUT_AT_ONCE)]


def _without_places(
    factor: Floats, solved: Floats, places: Integers, trend_factor: Floats | None = None
) -> tuple[Floats, Floats]:
    """What kriging from the other places misses of some columns (n, k), and its variances (n,) (Dubrule 1983).

    The precision matrix is F'F - TT', with the `factor` F (n, n) and the `trend_factor` T (n, p). `solved` is that
    matrix times the columns. Where estimating the trend takes all of a place's precision, the results are NaN.
    """
    trend_factor = np.empty((len(places), 0)) if trend_factor is None else trend_factor
    with_known_trend = np.einsum("ij,ij->j", factor, factor)
    precision = with_known_trend - np.einsum("ij,ij->i", trend_factor, trend_factor)
    variance = 1 / np.where(precision > 1e-9 * with_known_trend, precision, np.nan)
    missed = solved * variance[:, None]

    # Twins are left out together, which takes the inverse of their block of the precision matrix.
    _, place, sizes = np.unique(places, return_inverse=True, return_counts=True)
    all_twins = np.flatnonzero(sizes[place] > 1)
    for at_one_place in groups(place[all_twins]):
        twins = all_twins[at_one_place]
        block = factor[:, twins].T @ factor[:, twins] - trend_factor[twins] @ trend_factor[twins].T
        is_invertible = np.linalg.eigvalsh(block)[0] > 1e-12 * with_known_trend[twins].max()
        covariance = np.linalg.inv(block) if is_invertible else block * np.nan
        missed[twins] = covariance @ solved[twins]
        variance[twins] = covariance.diagonal()
    return missed, variance


def block_offsets(width: float, height: float) -> Floats:
    """The 4 by 4 points (16, 2) that discretise a block, around its centre."""
    steps = (np.arange(4) - 1.5) / 4
    return np.stack(np.meshgrid(steps * width, steps * height), axis=-1).reshape(-1, 2)


def least_squares(design: Floats, values: Floats) -> Trend:
    """Estimate the trend by least squares from a whitened design (n, p) and whitened values (n,)."""
    orthogonal, triangle = np.linalg.qr(design)
    inverse = np.linalg.inv(triangle)
    return Trend(inverse @ (orthogonal.T @ values), inverse @ inverse.T)


def _neighbour_count(neighbours: Neighbours, points: int) -> int | None:
    """The number of neighbours to krige from, or None for all the points."""
    if neighbours is None:
        return None if points <= ALL_BY_DEFAULT else DEFAULT_NEIGHBOURS
    count = points if neighbours == "all" else min(neighbours, points)
    if count > (MOST_POINTS_AT_ONCE if count == points else _MOST_NEIGHBOURS):
        raise BisError(
            f"Kriging from {count:,} points at once needs too much memory and time.",
            f"Set neighbours = {DEFAULT_NEIGHBOURS}, or leave it out.",
        )
    return None if count == points else count
