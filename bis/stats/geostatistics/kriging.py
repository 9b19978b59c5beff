"""Simple, ordinary and external drift kriging, with all points or with local neighbourhoods."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Literal, Self

import numpy as np
from scipy.spatial import cKDTree

from bis.errors import BisError, TooLittleDataError
from bis.stats.arrays import Floats, Integers, Mask, chunks, groups, parallel_map
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.likelihood import Likelihood, Trend
from bis.stats.geostatistics.neighbourhoods import Lattice, Neighbourhoods
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

Neighbours = int | Literal["all"] | None
ALL_BY_DEFAULT = 1000
DEFAULT_NEIGHBOURS = 64
MOST_POINTS_AT_ONCE = 12_000
EXACT_TREND = 2500


@dataclass(frozen=True)
class Prediction:
    """Predicted values (m,) and the variances (m,) of their errors."""

    mean: Floats
    variance: Floats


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
        if len(points) <= points.design.shape[1]:
            raise TooLittleDataError(
                f"Too few points: there are {len(points)}, and kriging with this trend needs at least "
                f"{points.design.shape[1] + 1}. Load more points or use fewer covariates."
            )
        if not variogram.sill > 0:
            raise BisError("The variogram has no variance. Give it a positive nugget or partial_sill.")
        self.order = points.canonical_order()
        """`self.points` are the given points in this order."""
        self.points = points.take(self.order)
        self.neighbours = _neighbour_count(neighbours, len(points))
        self.notes: list[str] = []
        self.variogram = variogram
        self._search = None
        if self.neighbours is not None:
            self._search = self._neighbourhoods(self.neighbours)
        self._estimates_trend = trend is None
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
        own = self.variogram.sill if block is None else float(self.variogram.between(block, block).mean())
        mean, variance, total = np.zeros((3, len(xy)))
        for members, weights, cross, whitener, near in self._systems(xy, lattice, block):
            moved = (whitener.apply(self.columns[near]) if self._search else self._white).T @ cross
            from_trend = self._trend_variance(design[members] - moved[1:].T)
            unexplained = own - np.einsum("ij,ij->j", cross, cross) + from_trend
            mean[members] += weights * moved[0]
            variance[members] += weights * unexplained
            total[members] += weights
        return Prediction(design @ self.trend.coefficients + mean / total, np.maximum(variance / total, 0))

    def weighted(self, columns: Floats, xy: Floats, lattice: Lattice | None = None) -> Floats:
        """Simple kriging (m, k), in single precision, of many columns (n, k) that follow `self.points`."""
        found, total = np.zeros((len(xy), columns.shape[1]), np.float32), np.zeros(len(xy), np.float32)
        whole = None if self._search else self._solved(self._whitener, columns.copy())
        for members, weights, cross, whitener, near in self._systems(xy, lattice, None, whitened=False):
            solved = self._solved(whitener, columns[near]) if whole is None else whole
            if np.ndim(weights):
                found[members] += (cross * weights).T @ solved
            else:
                found[members] = cross.T @ solved
            total[members] += weights
        found /= total[:, None]
        return found

    def at_points(self, columns: Floats, chosen: Mask) -> Floats:
        """The same at the chosen points, for their values without their known errors but with their nuggets."""
        own, found = np.flatnonzero(chosen), columns[chosen]
        blocks = self._search.blocks(self.points.xy[own]) if self._search else [(slice(None), np.arange(len(chosen)))]
        for members, near in blocks:
            near = np.union1d(near, own[members])
            solved = self._solved(self.whitener_of(near), columns[near])[np.searchsorted(near, own[members])]
            found[members] -= self.points.error_variance[own[members], None] * solved
        return found

    @staticmethod
    def _solved(whitener: Whitener, columns: Floats) -> Floats:
        return whitener.apply_transposed(whitener.apply(columns))

    def with_errors(self, error_variance: Floats) -> Self:
        """The same kriging and trend, with other error variances (n,) for `self.points`."""
        other = copy(self)
        other.points, other.notes = replace(self.points, error_variance=error_variance), []
        other._stabilise(self.trend)
        return other

    def of_others(self, points: Points, neighbours: Neighbours) -> "Kriging":
        """The same variogram and trend with other points. Only what it `depends_on` decides a tile."""
        other = Kriging(points, self.variogram, neighbours, self.trend)
        if other._search:
            other._search.make_local(other.points.xy, like=self._search)
        return other

    def depends_on(self, tile: Grid, margin: float) -> bytes:
        """The model, and the points that may be used in a tile or lie within `margin` of it, with their values."""
        near = self._search.may_serve(tile, margin) if self._search else slice(None)
        model = repr((self.variogram, self.neighbours, self._search and self._search.is_clustered)).encode()
        arrays = self.points.xy[near], self.columns[near], self.points.error_variance[near]
        return b"".join(
            [model, *(each.tobytes() for each in (*arrays, self.trend.coefficients, self.trend.covariance))]
        )

    def sources(self) -> list[tuple[Variogram, Floats | float, float]]:
        """The independent fields that make up the values, each with its factor at the points and at a target."""
        return [(self.variogram, 1.0, 1.0)]

    def nuggets(self, normals: Callable[[int], Floats]) -> Floats:
        """Draws (r, n) of the points' nuggets, from a source of so many standard normal numbers for each draw."""
        return np.sqrt(self.variogram.nugget) * normals(len(self.points))

    def error_covariance(self, xy: Floats, design: Floats, near: Integers, whitener: Whitener) -> Floats:
        """The covariances (m, m) of the errors at targets (m, 2), without the nugget, given the points `near`."""
        cross = whitener.apply(self._cross(near, xy, None, compact=False))
        gaps = design - cross.T @ whitener.apply(self.points.design[near])
        return self.variogram.between(xy, xy) - cross.T @ cross + gaps @ self.trend.covariance @ gaps.T

    def _systems(
        self, xy: Floats, lattice: Lattice | None, block: Floats | None, whitened: bool = True
    ) -> Iterator[tuple[Any, Floats | float, Floats, Whitener, Any]]:
        """Yield the kriging systems, one for each group of targets.

        Each has the targets, their blending weights, their covariances with the points that they are kriged from, and
        the whitener and the numbers of those points.
        """
        if self._search is None:
            for part in chunks(len(xy), max(2**17 // len(self.points), 512)):
                cross = self._cross(slice(None), xy[part], block, compact=False)
                yield part, 1.0, self._whitener.apply(cross) if whitened else cross, self._whitener, slice(None)
            return
        # With evenly spread points and an exponential model, the screening effect hides the edges between blocks.
        blend = self._search.is_clustered or any(each.model != "exponential" for each in self.variogram.structures)
        plain = ((members, near, 1.0) for members, near in self._search.blocks(xy, lattice))
        for members, near, weights in self._search.blended(xy, lattice) if blend else plain:
            whitener = self.whitener_of(near, invert=len(members) > len(near))
            cross = self._cross(near, xy[members], block, compact=True)
            yield members, weights, whitener.apply(cross) if whitened else cross, whitener, near

    def leave_one_out(self, places: Integers | None = None) -> Prediction:
        """Predict each point, in the given order, from the others, in closed form (Dubrule 1983).

        Points with the same number in `places` (n,) are held out together. The variance includes the point's own
        error variance. A point without which the trend cannot be estimated, such as the only one in its class, gets
        NaN. With neighbourhoods, or when it was given, the trend is not estimated again.
        """
        places = np.arange(len(self.points)) if places is None else places[self.order]
        if self._search is None:
            factor = self._whitener.matrix()
            solved = factor.T @ self._white
            taken = solved[:, 1:] @ np.linalg.cholesky(self.trend.covariance) if self._estimates_trend else None
            gaps, variance = _without_places(factor, solved, places, taken)
            residual, variance = gaps[:, 0], variance + (self._trend_variance(gaps[:, 1:]) if taken is None else 0)
        else:
            residual, variance = np.empty((2, len(self.points)))
            _, first, places = np.unique(places, return_index=True, return_inverse=True)
            blocks = [
                (part, near)
                for members, near in self._search.blocks(self.points.xy[first[places]])
                for part in _whole_places(members, places)
            ]

            def leave_out(batch: slice) -> list[tuple[Integers, Floats, Floats]]:
                return [self._leave_out(members, near, places[members]) for members, near in blocks[batch]]

            for batch in parallel_map(leave_out, chunks(len(blocks), 32)):
                for members, missed, spread in batch:
                    residual[members], variance[members] = missed, spread
        back = np.argsort(self.order)
        return Prediction((self.points.values - residual)[back], variance[back])

    def whitener_of(self, chosen: Integers, invert: bool = False) -> Whitener:
        """The factorised covariance matrix of some of `self.points`."""
        return Whitener(self.variogram.among(self.points.xy[chosen], self.points.error_variance[chosen]), invert)

    def _leave_out(self, members: Integers, near: Integers, places: Integers) -> tuple[Integers, Floats, Floats]:
        others = np.setdiff1d(near, members, assume_unique=True)
        largest = int(np.unique(places, return_counts=True)[1].max())
        if self._search and largest > 4:  # the twins crowd the other places out of the neighbourhood
            others = np.union1d(others, np.setdiff1d(self._search.nearest(self.points.xy[members], largest), members))
        chosen = np.concatenate([others, members])
        whitener, count = self.whitener_of(chosen), len(members)
        corner = whitener.matrix(count)  # the members come last, so only these rows involve them
        gaps, variance = _without_places(corner, corner.T @ whitener.apply(self.columns[chosen])[-count:], places)
        return members, gaps[:, 0], variance + self._trend_variance(gaps[:, 1:])

    def _trend_variance(self, gap: Floats) -> Floats:
        return np.einsum("ij,ij->i", gap @ self.trend.covariance, gap)

    def _cross(self, near: Integers | slice, targets: Floats, block: Floats | None, compact: bool) -> Floats:
        if block is not None:
            return reduce(np.add, (self._cross(near, targets + each, None, compact) for each in block)) / len(block)
        return self._between(near, targets, compact)

    def _between(self, near: Integers | slice, targets: Floats, compact: bool) -> Floats:
        places = self.points.xy[near]
        if not compact:
            return self.variogram.between(places, targets)
        # Squared distances as one matrix product. Around a nearby origin, its cancellation costs no digit that matters.
        first, second = (self.variogram.isotropic(each - targets[0]) for each in (places, targets))
        rows, columns = np.ones((len(first), 4)), np.ones((4, len(second)))
        rows[:, :2], rows[:, 2] = -2 * first, np.einsum("ij,ij->i", first, first)
        columns[:2], columns[3] = second.T, np.einsum("ij,ij->i", second, second)
        squared = rows @ columns
        return self.variogram.covariance(np.sqrt(np.abs(squared, out=squared), out=squared), overwrite=True)

    def _solve(self, trend: Trend | None) -> None:
        points = self.points
        if self._search is None or (trend is None and len(points) <= EXACT_TREND):
            whitener = self.whitener_of(np.arange(len(points)), invert=self._search is None)
            white = whitener.apply(np.column_stack([points.values, points.design]))
            trend = trend or least_squares(white[:, 1:], white[:, 0])
            if self._search is None:
                white[:, 0] -= white[:, 1:] @ trend.coefficients
                self._whitener, self._white = whitener, white
        elif trend is None and not points.design.shape[1]:
            trend = Trend(np.empty(0), np.empty((0, 0)))
        self.trend: Trend = trend or Likelihood(points, exact=False).trend(self.variogram)
        self.columns = np.column_stack([points.values - points.design @ self.trend.coefficients, points.design])
        """The residuals from the trend, then the design (n, 1 + p)."""

    def _stabilise(self, trend: Trend | None) -> None:
        """Solve the system with the smallest nugget at which it is not singular and the surface does not overshoot."""
        given = self.variogram
        smooth = any(each.is_smooth for each in given.structures)
        noise = (given.nugget + self.points.error_variance.min()) / given.sill
        floors = [floor for floor in (1e-6, 1e-5, 1e-4, 1e-3, 1e-2) if floor > noise]
        if noise >= 1e-6 or not (smooth or self._has_coincident_points()):
            floors.insert(0, 0.0)
        for floor in floors:
            self.variogram = replace(given, nugget=max(given.nugget, floor * given.sill))
            try:
                self._solve(trend)
            except np.linalg.LinAlgError:
                if floor == floors[-1]:
                    raise
                continue
            if not smooth or floor == floors[-1] or not self._overshoots():
                break
        if self.variogram.nugget > given.nugget:
            cause = "a model this smooth is unstable" if smooth else "coincident points make a singular system"
            self.notes.append(
                f"The nugget was raised from {given.nugget:.3g} to {self.variogram.nugget:.3g}: with less, {cause}."
            )

    def _has_coincident_points(self) -> bool:
        gaps = cKDTree(self.points.xy).query(self.points.xy, k=[2])[0]
        return bool(gaps.min() <= 1e-8 * self.variogram.range)

    def _overshoots(self) -> bool:
        """Whether the kriged residuals at random places near the points exceed 1.5 times the largest observed one."""
        random = np.random.default_rng(0)
        reach = self.variogram.range * np.exp(random.uniform(-3, 0.5, (2000, 1)))
        probes = self.points.xy[random.integers(len(self.points), size=2000)] + reach * random.normal(size=(2000, 2))
        kriged = self.predict(probes, np.zeros((len(probes), self.points.design.shape[1]))).mean
        return bool(np.abs(kriged).max() > 1.5 * np.abs(self.columns[:, 0]).max())


def _whole_places(members: Integers, places: Integers) -> list[Integers]:
    """Cut a block's points into parts of about 256, as a dense cluster can fill one block. No place is split."""
    if len(members) <= 256:
        return [members]
    members = members[np.argsort(places[members], kind="stable")]
    return [members[part] for part in groups(np.searchsorted(places[members], places[members]) // 256)]


def _without_places(
    factor: Floats, solved: Floats, places: Integers, taken: Floats | None = None
) -> tuple[Floats, Floats]:
    """What kriging from the other places misses of some columns (n, k), and its variances (n,).

    The precision matrix is factor' factor, less taken taken' for the trend. `solved` is that matrix times the columns.
    """
    taken = np.empty((len(places), 0)) if taken is None else taken
    full = np.einsum("ij,ij->j", factor, factor)
    precision = full - np.einsum("ij,ij->i", taken, taken)
    variance = 1 / np.where(precision > 1e-9 * full, precision, np.nan)
    gaps = solved * variance[:, None]
    _, place, sizes = np.unique(places, return_inverse=True, return_counts=True)
    twins = np.flatnonzero(sizes[place] > 1)
    for own in (twins[each] for each in groups(place[twins])):
        block = factor[:, own].T @ factor[:, own] - taken[own] @ taken[own].T
        is_known = np.linalg.eigvalsh(block)[0] > 1e-12 * full[own].max()
        covariance = np.linalg.inv(block) if is_known else block * np.nan
        gaps[own], variance[own] = covariance @ solved[own], covariance.diagonal()
    return gaps, variance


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
    if count > (MOST_POINTS_AT_ONCE if count == points else 2000):
        raise BisError(
            f"Kriging from {count:,} points at once needs too much memory and time. "
            f"Set neighbours = {DEFAULT_NEIGHBOURS}, or leave it out."
        )
    return None if count == points else count
