"""A continuous map from a polygon map's typical values, by area-to-point kriging (Kerry and others)."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis import progress
from bis.errors import BisError, counted, listing
from bis.methods.base.observed_values import leave_out, positions, read_points
from bis.methods.base.parameters import Layered, Names, NotNegative, Product
from bis.methods.base.polygons import refuse_overlaps
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.methods.disaggregation.averaged_areas import Areas, map_units, sharing_a_value
from bis.methods.disaggregation.disaggregated import Bounds, Disaggregated, OnDemand, bounded, toward_flat
from bis.methods.disaggregation.map_errors import MapErrors, fit_map_errors
from bis.methods.disaggregation.point_variogram import PointVariogram, fit_point_variogram, is_given
from bis.methods.disaggregation.polygon_cells import PolygonCells
from bis.methods.disaggregation.system import System
from bis.methods.geostatistics.trends import flattened, term_groups
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.methods.pipeline.extent import GridKeys
from bis.methods.pipeline.method import Model, OnOneScale
from bis.methods.pipeline.surface import read_surface, usable_cells
from bis.methods.pipeline.training import Training, with_values
from bis.soil.properties import Property
from bis.stats.arrays import Floats
from bis.stats.disaggregation.areal_kriging import Areal, Steps, with_points
from bis.stats.disaggregation.supports import Support
from bis.stats.geostatistics.censoring import Propagation
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.trends.design_matrix import Design
from bis.store.jobs.inputs import Inputs

DEFAULT_NEIGHBOURS = 32
MANY_POLYGONS = 500
"""On a map with more polygons than this, a hundred points are enough to keep the fitted model in cross-validation."""


@dataclass(frozen=True, kw_only=True)
class PolygonTraining(Training):
    """Training data that has polygons besides its points, if any, and the trend's design at every mapped cell."""

    areas: Areas
    design: Floats


class Parameters(OnOneScale, Layered):
    cv_schemes: ClassVar[tuple[str, ...]] = ("cv",)

    map: Product
    """The polygon map."""
    property: str
    """Which of its values is mapped."""
    grid: Product | GridKeys | None = None
    """A raster whose cells with data are mapped, or a table such as {cell = 10}, which lays cells over the polygon map
    or over the one named `within`. The cells are the polygons' discretising points.
    """
    algorithm: Literal["kriging", "rasterise"] = "kriging"
    """Rasterising gives each cell its polygon's value, as a baseline."""
    covariates: list[Product] = Field(default_factory=list)
    """Rasters for a trend, averaged over the polygons. "NAME^2" is squared before that."""
    trend: Literal["regression", "drift"] = "regression"
    """Fit the trend by least squares and krige its residuals, or make it an external drift. The uncertainty of a
    drift's coefficients is included in the kriging variance.
    """
    classes: str | None = None
    """A label of the map, or "map_unit": broad classes whose means are subtracted before kriging."""
    error_variance: NotNegative | str | None = None
    """The variance of the error in each polygon's value: a number, the label that holds it, or "auto", which estimates
    it from the points, together with the map's bias. By default "auto" with `surveys`, and otherwise 0.
    """
    surveys: Names | None = None
    """Krige from these surveys' points as well as from the polygons: area-and-point kriging."""
    non_negative: bool | None = None
    """By default the prediction is held within the property's bounds, keeping each polygon's mean. True also holds it
    at or above zero where the property has no such bound. False leaves it as kriged.
    """
    neighbours: Annotated[int, Field(ge=1)] | Literal["all"] | None = None
    """How many polygons, and how many points, a cell is kriged from. By default all of a small map, else 32."""
    variogram: VariogramKeys = Field(default_factory=VariogramKeys)
    """The variogram of points. What is left out is fitted to the points, if any, or else found by deconvolution."""
    support: Literal["polygon", "unit"] | None = None
    """What a value is the mean of: its own polygon, or all the polygons of its map unit. By default the polygon, but
    with error_variance = "auto" the polygons of a unit that share a value count as one.
    """

    rules = (
        Only(
            "covariates", "classes", "error_variance", "surveys", "non_negative", "neighbours", "variogram", "support"
        ).where("algorithm", "kriging"),
        Only("above", "areas", "realisations").where("algorithm", "kriging"),
        Only("trend").given("covariates"),
        Only("depth", "evaluate", "lab_methods", "years", "variogram.fit").given("surveys"),
        Only("depths")
        .when('with `surveys` and `error_variance` = "auto"', lambda keys: keys._estimates_errors())
        .because("the polygons' values must be corrected for each depth"),
    )

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.error_variance == "auto" and not self.surveys:
            raise ValueError('error_variance = "auto" is estimated from points. Name their surveys, or give a number.')
        return self

    def _estimates_errors(self) -> bool:
        return bool(self.surveys) and self.error_variance in (None, "auto")

    def read(self, inputs: Inputs, result: Result) -> PolygonTraining:
        measured, table, names = (
            inputs.measured(self.property),
            inputs.table(self.map, "map"),
            flattened(self.covariates),
        )
        for column in (self.classes, None if self._estimates_errors() else self.error_variance):
            if isinstance(column, str) and column not in table.frame:
                raise BisError(f"'{self.map}' has no label '{column}'. Load it with --label {column}=COLUMN.")
        if self.property not in table.units:
            raise BisError(
                f"'{self.map}' has no values of {self.property}. Load it with --value {self.property}=COLUMN."
            )
        if self.non_negative and measured.bounds[0] >= 0:
            result.notes.append(f"non_negative has no effect here, as {self.property} is never negative. Remove it.")
        refuse_overlaps(table.frame, self.map)
        grid = self.grid or GridKeys()
        grid = grid if isinstance(grid, str) else grid.model_copy(update={"within": grid.within or self.map})
        surface = read_surface(inputs, grid, names, result)
        usable, covariates, _ = usable_cells(surface.read(names))
        progress.report("Finding the polygons' cells")
        cells = PolygonCells(self.map, table.frame.assign(value=table.frame[self.property]), surface.grid, usable)
        result.notes += cells.notes if self.algorithm == "kriging" else []
        rows = pd.DataFrame(columns=["x", "y", "value", "error_variance"], dtype=float)
        if self.surveys:
            rows = read_points(inputs, self.request(self.property, self.surveys), result)
            rows = leave_out(result, rows, cells.cell_at(positions(rows)) < 0, "it lies in no mapped cell")
            rows = with_values(rows, measured, "none", result)
            rows = rows.sort_values(["x", "y", "value", "error_variance"])  # ties among neighbours go by this order
        terms, count = [group[0] for group in term_groups(self.covariates, surface)], len(cells.rows)
        design = Design(terms, covariates, count).matrix(covariates, count)
        areas = self._areas(cells)
        if areas.are_units:
            result.notes.append(
                f"The {len(cells.polygons):,} polygons hold {counted(len(areas), 'separate value')}. Each is taken as "
                "the mean over all the mapped cells of the polygons that share it."
            )
        return PolygonTraining(rows, measured, surface, areas=areas, design=design)

    def _areas(self, cells: PolygonCells) -> Areas:
        if self.support != "unit":
            is_joined = self.support is None and self._estimates_errors()
            return Areas(cells, sharing_a_value(cells.polygons) if is_joined else None)
        if cells.polygons.map_unit.isna().all():
            raise BisError(f"'{self.map}' has no map units. Load it with --map-unit COLUMN, or leave support out.")
        areas = Areas(cells, map_units(cells.polygons))
        areas.common(cells.polygons.value, f"their value of {self.property}")
        return areas

    def fit(self, training: Training) -> Disaggregated:
        assert isinstance(training, PolygonTraining)
        areas, cells, rasters = training.areas, training.areas.cells, flattened(self.covariates)
        if self.algorithm == "rasterise":
            return Disaggregated(
                areas, rasters, np.append(cells.all_polygons.value.to_numpy(float), np.nan)[cells.owner]
            )
        if not (len(training.rows) or np.ptp(areas.values) or is_given(self.variogram.form())):
            note = (
                "Every polygon has the same value, so the map is flat and has no variance. For a variance, give the "
                "variogram's partial_sill and range, or add points with surveys."
            )
            return Disaggregated(areas, rasters, np.full(len(cells.rows), areas.values[0]), notes=(note,))
        system, fitted = self._system(training)
        found, kriging, trend = system.solve()
        if isinstance(fitted, PointVariogram) and fitted.weight < 1:
            in_trend = system.design @ trend.coefficients
            parts = [(fitted.weight, found.mean - system.offset - in_trend), (fitted.trend_weight or 0, in_trend)]
            found = toward_flat(found, areas, parts)
        is_exact = system.data.error_variance[: len(areas)] == 0
        for own, value, exact in zip(areas.own_cells, areas.values, is_exact, strict=True):
            if exact and len(own):  # parts of an area that were kriged from different neighbours miss it a little
                found.mean[own] += value - found.mean[own].mean()
        kept = [own for own, exact in zip(areas.own_cells, is_exact, strict=True) if exact or not len(training.rows)]
        bounds = self._bounds(training.measured)
        mean = bounded(found.mean, kept, bounds)
        notes = self._bounds_notes(found.mean, training.measured, len(kept) == len(areas))
        if kriging.is_regularised:
            notes.append("The kriging system was nearly singular, so a small ridge was added to its diagonal.")
        checked, count = None, len(system.data.values)
        is_large = training.is_large if len(training.rows) else False
        is_large |= len(areas) > MANY_POLYGONS and len(np.unique(system.places)) >= 100
        if len(training.rows) and (is_large or isinstance(fitted, PointVariogram)):
            left = kriging.leave_out(np.arange(len(areas), count), trend, system.places)
            mean_there = np.clip(left.mean + system.offset[cells.cell_at(training.places.xy)], *bounds)
            checked = Prediction(mean_there, left.variance * system.widening)
        negative = int(np.sum(found.mean < 0)) if training.measured.bounds[0] >= 0 or self.non_negative else 0
        has_own_errors = not self._estimates_errors()
        return Disaggregated(
            areas, rasters, mean, found.variance, fitted, checked, tuple(notes), negative, has_own_errors, system
        )

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> Model:
        assert isinstance(whole, Disaggregated) and isinstance(part, PolygonTraining)
        return OnDemand(self._system(part, whole.fitted, keep_variogram)[0], self._bounds(part.measured))

    def can_keep_variogram(self) -> bool:
        return self._estimates_errors() or self.variogram.is_open()

    def _system(
        self, training: PolygonTraining, whole: PointVariogram | MapErrors | None = None, keep: bool = False
    ) -> tuple[System, PointVariogram | MapErrors]:
        """Fit the model, or `keep` that of the `whole` sample, and set up its kriging."""
        areas, design, xy = training.areas, training.design, training.places.xy
        count, at_points, form = len(areas), areas.cells.cell_at(xy), self.variogram.form()
        offset, class_means = self._class_means(areas)
        data = Areal(
            [*areas.supports, *map(Support.point, xy)],
            np.concatenate([areas.values - class_means, training.values - offset[at_points]]),
            np.concatenate([self._errors(areas), training.error_variance]),
            np.vstack([areas.means(design), design[at_points]]),
        )
        if design.shape[1] > 1 and (len(data.values) <= design.shape[1] or np.linalg.cond(data.design) > 1e7):
            raise BisError(f"{count} polygons are too few, or too alike, to fit this trend. Use fewer covariates.")
        zones = np.concatenate([np.arange(count), areas.zone_at(xy)])
        places = training.place_numbers if len(xy) else np.empty(0, int)
        pseudo = Propagation(data.values[count:], training.error_variance, training.limits.minus(offset[at_points]))
        fitted: PointVariogram | MapErrors
        if keep and whole:
            fitted = whole
        elif len(xy) and (self._estimates_errors() or not is_given(form) or form.nugget is None):
            earlier = whole if isinstance(whole, MapErrors) else None
            fitted = fit_map_errors(self.variogram, areas, data, zones, places, pseudo, earlier)
        else:
            fitted = fit_point_variogram(self.variogram, areas, data)
        data = with_points(data, pseudo.values, pseudo.error_variance)
        if isinstance(fitted, MapErrors) and self._estimates_errors():
            data.values[:count], data.error_variance[:count] = fitted.found.corrected(data.values[:count])
        is_small = len(data.values) <= min(1000, 3e7 / len(design))
        size = None if self.neighbours == "all" else self.neighbours or (None if is_small else DEFAULT_NEIGHBOURS)
        steps = Steps(fitted.steps, zones)
        system = System(areas, data, fitted.variogram, steps, design, offset, places, None, size, fitted.widening)
        is_quick = whole and size and count > MANY_POLYGONS  # a trend hardly matters among so many
        if is_quick or (self.covariates and self.trend == "regression"):
            system = system.with_plain_trend()
        return system.settled(pseudo), fitted

    def _class_means(self, areas: Areas) -> tuple[Floats, Floats]:
        """The mean of its broad class for each cell, and for each area."""
        cells = areas.cells
        if not self.classes:
            return np.zeros(len(cells.rows)), np.zeros(len(areas))
        overall, by_class = cells.polygons.value.mean(), cells.polygons.groupby(self.classes).value.mean()
        means = cells.all_polygons[self.classes].map(by_class).fillna(overall).to_numpy(float)
        offset = np.append(means, overall)[cells.owner]
        has_cells = [len(own) > 0 for own in areas.own_cells]
        return offset, np.where(has_cells, areas.means(offset), means[cells.numbers][areas.first])

    def _errors(self, areas: Areas) -> Floats:
        """The error variances that the job gives."""
        if self.error_variance in (None, "auto"):
            return np.zeros(len(areas))
        if not isinstance(self.error_variance, str):
            return np.full(len(areas), self.error_variance)
        polygons = areas.cells.polygons
        errors = pd.to_numeric(polygons[self.error_variance].fillna("0"), "coerce")
        if not (errors >= 0).all():
            named = listing(polygons.id[~(errors >= 0)])
            raise BisError(f"The label '{self.error_variance}' is not a variance for the polygons {named}. Correct it.")
        return areas.common(errors, f"their label '{self.error_variance}'")

    def _bounds(self, measured: Property) -> Bounds:
        low, high = (-np.inf, np.inf) if self.non_negative is False else measured.bounds
        return max(low, 0) if self.non_negative else low, high

    def _bounds_notes(self, mean: Floats, measured: Property, keeps_means: bool) -> list[str]:
        if self.non_negative is False:
            if beyond := int(np.sum(mean != np.clip(mean, *measured.bounds))):
                return [
                    f"In {counted(beyond, 'cell')} the prediction is negative or otherwise beyond the bounds of "
                    f"{measured.name}. Remove non_negative = false to hold it within them."
                ]
            return ["non_negative has no effect here on the prediction, which lies within the bounds in any case."]
        outside = int(np.sum(mean != np.clip(mean, *self._bounds(measured))))
        kept = ", and the polygons' means were kept" if keeps_means else ""
        return [f"In {counted(outside, 'cell')} the prediction was brought within the bounds{kept}."] * (outside > 0)
