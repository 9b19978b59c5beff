"""A map of a property from a soil map's legend: the typical values of each unit's soils, which points may update."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import shapely

from bis.errors import TooLittleDataError
from bis.messages import Note
from bis.methods.base.observed_values import leave_out, positions, read_points
from bis.methods.base.parameters import Layered, Names, Product
from bis.methods.base.polygons import polygon_of, refuse_overlaps
from bis.methods.base.result import Result
from bis.methods.base.rules import Only, Rules
from bis.methods.legacy.legend import Legend, read_legend
from bis.methods.pipeline.distributions import Quantiles
from bis.methods.pipeline.extent import GridKeys
from bis.methods.pipeline.method import Model, OnOneScale, Realiser
from bis.methods.pipeline.surface import Places, read_surface
from bis.methods.pipeline.training import Training, with_values, without_copies
from bis.stats.arrays import Floats, Integers, Mask, groups
from bis.stats.draws import Draws
from bis.stats.ensemble.curves import P05, P50, P95, WEIGHTS, at_scores
from bis.stats.geostatistics.transforms import IDENTITY
from bis.stats.geostatistics.variogram import Structure, Variogram
from bis.stats.legacy.typical_values import UnitPoints, Units, declustering_weights, sd_of, updated
from bis.stats.simulation.conditional import field_for
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_NUGGET_SHARE, _RANGE_PER_WIDTH = 0.3, 0.25
"""What is assumed of the variation within a polygon, for the limits of areas."""
_FEWEST_CELLS_TO_CENTRE = 20


@dataclass(frozen=True, kw_only=True)
class _LegendTraining(Training):
    """The legend, and any points with the number of their `unit`."""

    legend: Legend


class Parameters(OnOneScale, Layered):
    cv_schemes: ClassVar[tuple[str, ...]] = ("cv",)

    map: Product
    """The polygon map, loaded with its legend's typical values."""
    property: str
    """What is mapped."""
    grid: Product | GridKeys | None = None
    """A raster whose cells with data are mapped, or a table such as {cell = 10}, which lays cells over the polygon map
    or over the one named `within`.
    """
    surveys: Names | None = None
    """Update each unit's typical value with these surveys' points in it."""

    rules: ClassVar[Rules] = (Only("evaluate", "lab_methods", "years", "depth_method").given("surveys"),)

    def read(self, inputs: Inputs, result: Result) -> _LegendTraining:
        measured, soil_map = inputs.measured(self.property), inputs.table(self.map, "map")
        refuse_overlaps(soil_map.frame, self.map)
        legend = read_legend(soil_map, self.map, measured, self.depth, self.min_coverage, result)
        grid = self.grid or GridKeys()
        if isinstance(grid, GridKeys):
            grid = grid.model_copy(update={"within": grid.within or self.map})
        points = pd.DataFrame(columns=["x", "y", "value", "error_variance"], dtype=float)
        if self.surveys:
            try:
                points = self._points_in_units(legend, inputs, result)
            except TooLittleDataError as error:
                if not self._is_one_of_several:
                    raise
                result.notes.append(Note(error.cause + " The legend alone is mapped."))
        if not len(points):
            _note_limits(result)
        return _LegendTraining(points, measured, read_surface(inputs, grid, [], result), legend=legend)

    def _points_in_units(self, legend: Legend, inputs: Inputs, result: Result) -> pd.DataFrame:
        points = read_points(inputs, self.request(self.property, self.surveys), result)
        polygon = polygon_of(legend.polygons.geometry.to_numpy(), positions(points))
        points = points.assign(unit=legend.unit_of_polygon[polygon])
        points = leave_out(result, points, polygon < 0, "it lies in no polygon that has a value")
        if not len(points):
            raise TooLittleDataError(f"No point lies in a polygon of '{self.map}' that has a value.")
        points = with_values(without_copies(points, result), inputs.measured(self.property), IDENTITY, result)
        return points.sort_values(["x", "y", "lower", "upper"], ignore_index=True)

    def fit(self, training: Training) -> "_UnitMap":
        assert isinstance(training, _LegendTraining)
        legend, rows = training.legend, training.rows
        units = legend.units
        if len(rows):
            unit_m2 = np.bincount(legend.unit_of_polygon, shapely.area(legend.polygons.geometry.to_numpy()))
            unit, weight = rows.unit.to_numpy(int), np.empty(len(rows))
            for in_unit in groups(unit):
                weight[in_unit] = declustering_weights(positions(rows)[in_unit], unit_m2[unit[in_unit[0]]])
            points = UnitPoints(unit, weight, rows.lower.to_numpy(float), rows.upper.to_numpy(float))
            units = updated(units, points, training.measured.bounds)
        grid = training.surface.grid
        shapes = shapely.STRtree(legend.polygons.geometry.to_numpy())
        reach_m = float(np.hypot(grid.cell_width, grid.cell_height) / 2)
        return _UnitMap(shapes, shapely.STRtree(legend.blank_shapes), legend.unit_of_polygon, units, reach_m)


def _note_limits(result: Result) -> None:
    """Say what the limits rest on, where that is less than the legend's own percentiles."""
    remedy = "Load the legend's percentiles, or name surveys with points in the units."
    if assumed := int(result.metrics["units.with_assumed_spread"]):
        cause = f"the legend shows no spread in {assumed:,} of the units, so their limits are assumed."
        result.notes.append(Note.warning(cause, remedy))
    if not result.metrics["profiles.with_percentiles"] and assumed < result.metrics["units.mapped"]:
        cause = "the limits show only how a unit's typical profiles differ, and single spots differ more."
        result.notes.append(Note.warning(cause, remedy))


@dataclass(frozen=True)
class _UnitMap(Model):
    """Each place has the distribution of its polygon's unit. Just outside the map, it has one within `reach_m`."""

    gap: ClassVar[str] = "they lie in no polygon that has a typical value"

    shapes: shapely.STRtree
    blank_shapes: shapely.STRtree
    unit_of_polygon: Integers
    units: Units
    reach_m: float

    def _unit_at(self, places: Places) -> Integers:
        """The number of each place's unit, or -1."""
        polygon = np.full(len(places), -1)
        if len(places):
            extent = shapely.box(*places.xy.min(axis=0), *places.xy.max(axis=0))
            near = np.sort(self.shapes.query(extent))
            polygon = np.append(near, -1)[polygon_of(self.shapes.geometries[near], places.xy)]
            outside = np.flatnonzero(polygon < 0)
            outside = np.delete(outside, self.blank_shapes.query(shapely.points(places.xy[outside]), "intersects")[0])
            asked, nearest = self.shapes.query_nearest(
                shapely.points(places.xy[outside]), self.reach_m, all_matches=False
            )
            polygon[outside[asked]] = nearest
        return np.asarray(np.append(self.unit_of_polygon, -1)[polygon])

    def rasters(self, training: Training) -> Sequence[str]:
        return []

    def reaches(self, places: Places) -> Mask:
        return self._unit_at(places) >= 0

    def predict(self, places: Places) -> Quantiles:
        unit = self._unit_at(places)
        return Quantiles(self.units.curves[unit], self.units.mean[unit])

    def simulate(self, training: Training, draws: Draws) -> Realiser:
        """All the polygons of a unit share the error of its mean, and a random field varies around that."""
        units, surface = self.units, training.surface
        width_m = np.sqrt(np.median(shapely.area(self.shapes.geometries)))
        variogram = Variogram(0, (Structure("exponential", 1 - _NUGGET_SHARE, _RANGE_PER_WIDTH * width_m),))
        field = field_for(variogram, draws.in_space("field"), surface.grid)
        unit_scores = draws.of("units").normals(len(units.mean))
        error_share = np.clip(units.error_variance / np.maximum(sd_of(units.curves) ** 2, 1e-300), 0, 1)

        # The field must not move a whole unit's mean, as the error of that is known.
        field_means, unit_of_sample = np.zeros(unit_scores.shape), self._unit_at(surface.sample)
        in_sample = field.at(surface.sample.xy)
        for cells in groups(unit_of_sample):
            if len(cells) >= _FEWEST_CELLS_TO_CENTRE and (unit := unit_of_sample[cells[0]]) >= 0:
                field_means[:, unit] = in_sample[:, cells].mean(axis=1)
        off_centre = units.mean - units.curves @ WEIGHTS

        def realise(places: Places) -> Floats:
            unit = self._unit_at(places)
            within = field.at(places.xy) - field_means[:, unit]
            within += np.sqrt(_NUGGET_SHARE) * draws.in_nugget("nugget").noise(places.xy)
            scores = np.sqrt(error_share[unit]) * unit_scores[:, unit] + np.sqrt(1 - error_share[unit]) * within
            return np.asarray(at_scores(units.curves[unit], scores) + off_centre[unit])

        return realise

    def record(self, training: Training, result: Result) -> None:
        assert isinstance(training, _LegendTraining)
        legend, measured, unit = training.legend, training.measured, self.unit_of_polygon
        point_counts = np.bincount(
            training.rows.reindex(columns=["unit"]).unit.to_numpy(int), minlength=len(self.units.mean)
        )
        polygons = legend.polygons[["id", "map_unit"]].assign(
            mean=self.units.mean[unit],
            p05=self.units.curves[unit, P05],
            p50=self.units.curves[unit, P50],
            p95=self.units.curves[unit, P95],
            error_variance=self.units.error_variance[unit],
            typical=legend.units.mean[unit],
            points=point_counts[unit],
            geometry=legend.polygons.geometry,
        )
        units = dict.fromkeys(("mean", "p05", "p50", "p95", "typical"), measured.unit)
        facts = {"value": "mean", "property": measured.name}
        result.tables["polygons"] = Tabular(polygons, f"{measured.name} by map unit", "map", units, facts=facts)
