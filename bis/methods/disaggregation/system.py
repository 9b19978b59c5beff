"""The kriging system of a polygon map and its points: which cells are solved together, and from which neighbours."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import cKDTree

from bis.methods.base.observed_values import positions
from bis.methods.disaggregation.averaged_areas import Areas
from bis.stats.arrays import Floats, Integers, groups, parallel_map
from bis.stats.disaggregation.areal_kriging import AreaKriging, Areal, Steps, with_points
from bis.stats.disaggregation.supports import Support
from bis.stats.geostatistics.censoring import Propagation
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.likelihood import Trend
from bis.stats.geostatistics.variogram import Variogram

_LEAST_BLOCK = 12  # cells along a side
_MOST_EXTRA_POINTS = 200
_MOST_STEPS = 25


@dataclass(frozen=True)
class System:
    """`data` holds the areas and then the points, and `steps` has the zone of each.

    `design` and the known `offset` are given by cell, and `places` numbers the points' places. Without a `trend` it
    is fitted by generalised least squares. A `size` of None means all the neighbours. Every variance is multiplied
    by `widening`.
    """

    areas: Areas
    data: Areal
    variogram: Variogram
    steps: Steps
    design: Floats
    offset: Floats
    places: Integers
    trend: Trend | None
    size: int | None
    widening: float = 1.0

    def with_plain_trend(self) -> "System":
        """The system with a trend that is fitted by least squares, in which uncertain data count for less."""
        weights = (1 + self.data.error_variance / (self.variogram.sill + self.steps.variance)) ** -0.5
        plain = np.linalg.lstsq(self.data.design * weights[:, None], self.data.values * weights, rcond=None)[0]
        return replace(self, trend=Trend(plain, np.zeros((len(plain),) * 2)))

    def settled(self, pseudo: Propagation) -> "System":
        """The system with pseudo-observations for its censored points, given the areas and all the other points."""
        inexact, count = np.flatnonzero(pseudo.limits.inexact), len(self.areas)
        if not len(inexact):
            return self
        kriging = self.kriging([], len(self.data.values))

        def leave_one_out(values: Floats, error_variance: Floats) -> Prediction:
            now = with_points(self.data, values, error_variance)
            kriging.revalue(now.values, now.error_variance)
            found = kriging.leave_out(count + inexact, self.trend or kriging.trend())
            mean, variance = np.full((2, len(values)), np.nan)
            mean[inexact], variance[inexact] = found.mean, found.variance + error_variance[inexact]
            return Prediction(mean, variance)

        pseudo.settle(leave_one_out, 5e-3, _MOST_STEPS)
        return replace(self, data=with_points(self.data, pseudo.values, pseudo.error_variance))

    def members(self, wanted: Integers | None = None) -> tuple[list[Integers], int]:
        """The `wanted` cells of each target, and the number of the first target that has any."""
        cells, count = self.areas.cells, len(self.data.values)
        if wanted is None and not (self.size and (len(self.places) or self.areas.are_units)):
            return [*self.areas.own_cells, *[np.empty(0, int)] * len(self.places), *cells.other_cells], 0
        wanted = np.arange(len(self.design)) if wanted is None else np.unique(wanted)
        return [np.empty(0, int)] * count + [wanted[each] for each in groups(self._pieces()[wanted])], count

    def solve(self, wanted: Integers | None = None) -> tuple[Prediction, AreaKriging, Trend]:
        """Predict the `wanted` cells, by default all. The cells that are not wanted are NaN."""
        (members, first), count = self.members(wanted), len(self.data.values)
        kriging = self.kriging(members[count:], first)
        trend = self.trend or kriging.trend()
        mean, variance = np.full((2, len(self.design)), np.nan)
        tasks = [(number, own) for number, own in enumerate(members) if len(own)]
        solved = parallel_map(lambda each: kriging.predict(each[0], self.design[each[1]], trend), tasks)
        for (_, own), found in zip(tasks, solved, strict=True):
            mean[own], variance[own] = found.mean, found.variance
        return Prediction(mean + self.offset, variance * self.widening), kriging, trend

    def kriging(self, others: list[Integers], first: int) -> AreaKriging:
        """The kriging of the data's own supports, from `first` on, and of `others`: groups of cells in one zone."""
        targets = [*self.data.supports, *map(self.areas.cells.support, others)]
        zones = np.append(self.steps.zones, [self.areas.zone_of_cell[each[0]] for each in others]).astype(int)
        near = None if self.size is None else self._neighbours(targets, zones, self.size, first)
        if near and first and self.trend:  # the areas' own neighbours would serve only to fit the trend
            near[: len(self.areas)] = np.arange(len(self.areas))[:, None]
        steps = Steps(self.steps.variance, zones)
        return AreaKriging(self.data, targets, near, self.variogram, self.areas.cells.grid, steps, first)

    @cached_property
    def _xy(self) -> Floats:
        return np.array([each.centre for each in self.data.supports[len(self.areas) :]]).reshape(-1, 2)

    def _pieces(self) -> Integers:
        """Label the cells that are solved together. A large polygon is cut up, so that each part has its own points."""
        cells = self.areas.cells
        if self.size is None:
            return self.areas.zone_of_cell
        pieces = np.empty(len(cells.rows), np.int64)
        side = max(int(np.sqrt(len(pieces) / max(len(self.places), 1e-9) * self.size / 2)), _LEAST_BLOCK)
        blocks = cells.rows // side * cells.grid.width + cells.columns // side
        for number, own in enumerate(each for each in [*cells.own_cells, *cells.other_cells] if len(each)):
            is_large = max(np.ptp(cells.rows[own]), np.ptp(cells.columns[own])) > 2 * side
            pieces[own] = number * cells.grid.width * cells.grid.height + (blocks[own] if is_large else 0)
        return pieces

    def _neighbours(self, targets: list[Support], zones: Integers, size: int, first: int) -> list[Integers]:
        """Each target's own area, the areas of the `size` nearest polygons, and its points.

        A polygon's distance is that from the target's centre to its edge.
        """
        polygons, count = self.areas.cells.polygons, len(self.areas)
        centres = np.array([each.centre for each in targets])
        shapes, places = polygons.geometry.to_numpy(), shapely.points(centres)
        if size < count:
            reach = cKDTree(positions(polygons)).query(centres, [size])[0][:, 0]
            target, polygon = shapely.STRtree(shapes).query(places, "dwithin", reach * 1.001 + 1e-6)
            gaps = shapely.distance(places[target], shapes[polygon])
            nearest = (polygon[pairs[np.lexsort((polygon[pairs], gaps[pairs]))[:size]]] for pairs in groups(target))
            near = [self.areas.of_polygon[each] for each in nearest]
        else:
            near = [np.arange(count)] * len(targets)
        near = [np.append(each, zone) if zone < count else each for each, zone in zip(near, zones, strict=True)]
        if not len(self.places):
            return near
        points = self._points(targets, centres, zones, size, first)
        return [np.append(areas, count + own) for areas, own in zip(near, points, strict=True)]

    def _points(
        self, targets: list[Support], centres: Floats, zones: Integers, size: int, first: int
    ) -> list[Integers]:
        """The points that lie among each target's cells, and `size` more. No polygon takes the place of a point.

        Where the property has steps, the nearest points in the target's own zone are added.
        """
        count, grid, xy = len(self.areas), self.areas.cells.grid, self._xy
        tree, found = cKDTree(xy), []
        for number, (target, centre) in enumerate(zip(targets, centres, strict=True)):
            radius = np.sqrt(target.box_size * grid.cell_area / 2) if len(target) and number >= first else 0
            inside = min(tree.query_ball_point(centre, radius, return_length=True), _MOST_EXTRA_POINTS)
            found.append(np.atleast_1d(tree.query(centre, min(size + inside, len(xy)))[1]))
        for twins in groups(self.places):
            for one in twins:
                found[count + one] = np.append(found[count + one], twins)
        by_zone = {zones[count + each[0]]: each for each in groups(self.steps.zones[count:])}
        for members in groups(zones) if self.steps.variance else ():
            if (own := by_zone.get(zones[members[0]])) is not None:
                nearest = cKDTree(xy[own]).query(centres[members], range(1, min(size // 2 + 1, len(own)) + 1))[1]
                for number, each in zip(members, nearest, strict=True):
                    found[number] = np.append(found[number], own[each])
        return found
