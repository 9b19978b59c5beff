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
_MOST_STEPS, _SETTLED_WITHIN = 25, 5e-3


@dataclass(frozen=True)
class System:
    """`data` holds the areas and then the points, and `steps` has the zone of each.

    `design` and the known `offset` are given by cell, and `places` numbers the points' places. Without a `trend` it
    is fitted by generalised least squares. A cell is kriged from so many `neighbours`, or with None from all the data.
    Every variance is multiplied by `widening`.

    A target is a group of cells that are solved together. The first targets are the supports of the data.
    """

    areas: Areas
    data: Areal
    variogram: Variogram
    steps: Steps
    design: Floats
    offset: Floats
    places: Integers
    trend: Trend | None
    neighbours: int | None
    widening: float = 1.0

    def with_plain_trend(self) -> "System":
        """The system with a trend that is fitted by least squares, in which uncertain data count for less."""
        weights = (1 + self.data.error_variance / (self.variogram.sill + self.steps.variance)) ** -0.5
        coefficients = np.linalg.lstsq(self.data.design * weights[:, None], self.data.values * weights, rcond=None)[0]
        return replace(self, trend=Trend(coefficients, np.zeros((len(coefficients), len(coefficients)))))

    def settled(self, pseudo: Propagation) -> "System":
        """The system with pseudo-observations for its censored points, given the areas and all the other points."""
        inexact = np.flatnonzero(pseudo.value_bounds.inexact)
        if not len(inexact):
            return self
        kriging = self._kriging([], first_target=len(self.data.values))

        def leave_one_out() -> Prediction:
            values, error_variance = pseudo.values, pseudo.error_variance
            data = with_points(self.data, values, error_variance)
            kriging.revalue(data.values, data.error_variance)
            held_out = kriging.leave_out(len(self.areas) + inexact, self.trend or kriging.trend())
            mean, variance = np.full((2, len(values)), np.nan)
            mean[inexact] = held_out.mean
            variance[inexact] = held_out.variance + error_variance[inexact]
            return Prediction(mean, variance)

        pseudo.settle(leave_one_out, _SETTLED_WITHIN, _MOST_STEPS)
        return replace(self, data=with_points(self.data, pseudo.values, pseudo.error_variance))

    def cells_by_target(self, wanted: Integers | None = None) -> tuple[list[Integers], int]:
        """The `wanted` cells of each target, and the number of the first target that has any."""
        cells, no_cells = self.areas.cells, np.empty(0, int)
        areas_are_cut_up = self.neighbours and (len(self.places) or self.areas.are_units)
        if wanted is None and not areas_are_cut_up:
            return [*self.areas.cells_by_area, *[no_cells] * len(self.places), *cells.other_cells], 0
        wanted = np.arange(len(cells)) if wanted is None else np.unique(wanted)
        pieces = [wanted[members] for members in groups(self._piece_of_cell()[wanted])]
        data_count = len(self.data.values)
        return [no_cells] * data_count + pieces, data_count

    def solve(self, wanted: Integers | None = None) -> tuple[Prediction, AreaKriging, Trend]:
        """Predict the `wanted` cells, by default all. The cells that are not wanted are NaN."""
        cells_by_target, first_target = self.cells_by_target(wanted)
        kriging = self._kriging(cells_by_target[len(self.data.values) :], first_target)
        trend = self.trend or kriging.trend()

        def predict(target: int) -> Prediction:
            return kriging.predict(target, self.design[cells_by_target[target]], trend)

        targets = [target for target, cells in enumerate(cells_by_target) if len(cells)]
        mean, variance = np.full((2, len(self.design)), np.nan)
        for target, prediction in zip(targets, parallel_map(predict, targets), strict=True):
            mean[cells_by_target[target]] = prediction.mean
            variance[cells_by_target[target]] = prediction.variance
        return Prediction(mean + self.offset, variance * self.widening), kriging, trend

    def _kriging(self, further_targets: list[Integers], first_target: int) -> AreaKriging:
        """The kriging of the data's supports, from `first_target` on, and of more groups of cells in one zone."""
        targets = [*self.data.supports, *map(self.areas.cells.support, further_targets)]
        further_zones = [self.areas.zone_of_cell[cells[0]] for cells in further_targets]
        zones = np.append(self.steps.zones, further_zones).astype(int)
        neighbourhoods = None
        if self.neighbours is not None:
            neighbourhoods = self._neighbourhoods(targets, zones, self.neighbours, first_target)
            if first_target and self.trend:  # the areas' own neighbours would serve only to fit the trend
                neighbourhoods[: len(self.areas)] = np.arange(len(self.areas))[:, None]
        steps = Steps(self.steps.variance, zones)
        return AreaKriging(
            self.data, targets, neighbourhoods, self.variogram, self.areas.cells.grid, steps, first_target
        )

    @cached_property
    def _point_xy(self) -> Floats:
        return np.array([support.centre for support in self.data.supports[len(self.areas) :]]).reshape(-1, 2)

    def _piece_of_cell(self) -> Integers:
        """Label the cells that are solved together. A large polygon is cut up, so that each part has its own points."""
        if self.neighbours is None:
            return self.areas.zone_of_cell
        cells = self.areas.cells
        cells_per_point = len(cells) / max(len(self.places), 1e-9)
        side = max(int(np.sqrt(cells_per_point * self.neighbours / 2)), _LEAST_BLOCK)  # it holds half the neighbours
        blocks = cells.blocks(side)
        pieces = np.empty(len(cells), np.int64)
        for number, members in enumerate(filter(len, [*cells.cells_by_polygon, *cells.other_cells])):
            is_large = max(np.ptp(cells.rows[members]), np.ptp(cells.columns[members])) > 2 * side
            pieces[members] = number * cells.grid.width * cells.grid.height + (blocks[members] if is_large else 0)
        return pieces

    def _neighbourhoods(self, targets: list[Support], zones: Integers, count: int, first_target: int) -> list[Integers]:
        """Each target's data: the areas of the `count` nearest polygons, its own area, and its points."""
        area_count = len(self.areas)
        centres = np.array([target.centre for target in targets])
        neighbourhoods = [
            np.append(areas, zone) if zone < area_count else areas
            for areas, zone in zip(self._nearest_areas(centres, count), zones, strict=True)
        ]
        if not len(self.places):
            return neighbourhoods
        points_by_target = self._nearest_points(targets, centres, zones, count, first_target)
        return [
            np.append(areas, area_count + points)
            for areas, points in zip(neighbourhoods, points_by_target, strict=True)
        ]

    def _nearest_areas(self, centres: Floats, count: int) -> list[Integers]:
        """For each centre, the areas of the `count` polygons whose edge is nearest."""
        if count >= len(self.areas):
            return [np.arange(len(self.areas))] * len(centres)
        polygons = self.areas.cells.polygons
        shapes, centre_points = polygons.geometry.to_numpy(), shapely.points(centres)
        # No edge is further than its polygon's inner point, so this reach holds at least `count` polygons.
        reach_m = cKDTree(positions(polygons)).query(centres, [count])[0][:, 0]
        centre, polygon = shapely.STRtree(shapes).query(centre_points, "dwithin", reach_m * 1.001 + 1e-6)
        gaps_m = shapely.distance(centre_points[centre], shapes[polygon])
        nearest_areas = []
        for pairs in groups(centre):
            nearest_first = pairs[np.lexsort((polygon[pairs], gaps_m[pairs]))]
            nearest_areas.append(self.areas.of_polygon[polygon[nearest_first[:count]]])
        return nearest_areas

    def _nearest_points(
        self, targets: list[Support], centres: Floats, zones: Integers, count: int, first_target: int
    ) -> list[Integers]:
        """The points that lie among each target's cells, and `count` more. No polygon takes the place of a point.

        A point also gets the others of its place. Where the property has steps, a target gets the nearest points in
        its own zone as well.
        """
        area_count, xy = len(self.areas), self._point_xy
        tree, cell_area = cKDTree(xy), self.areas.cells.grid.cell_area
        nearest = []
        for number, (target, centre) in enumerate(zip(targets, centres, strict=True)):
            radius_m = np.sqrt(target.box_size * cell_area / 2) if len(target) and number >= first_target else 0
            among_cells = min(tree.query_ball_point(centre, radius_m, return_length=True), _MOST_EXTRA_POINTS)
            nearest.append(np.atleast_1d(tree.query(centre, min(count + among_cells, len(xy)))[1]))
        for twins in groups(self.places):
            for point in twins:
                nearest[area_count + point] = np.append(nearest[area_count + point], twins)
        if not self.steps.variance:
            return nearest

        points_by_zone = {zones[area_count + points[0]]: points for points in groups(self.steps.zones[area_count:])}
        for zone_targets in groups(zones):
            zone_points = points_by_zone.get(zones[zone_targets[0]])
            if zone_points is None:
                continue
            ranks = range(1, min(count // 2 + 1, len(zone_points)) + 1)
            nearest_in_zone = cKDTree(xy[zone_points]).query(centres[zone_targets], ranks)[1]
            for number, chosen in zip(zone_targets, nearest_in_zone, strict=True):
                nearest[number] = np.append(nearest[number], zone_points[chosen])
        return nearest
