"""A continuous map from a polygon map's typical values, by area-to-point kriging (Kerry and others)."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis import progress
from bis.errors import BisError, counted, listing
from bis.messages import Note, Option
from bis.methods.base.observed_values import leave_out, positions, read_points
from bis.methods.base.parameters import Layered, Names, NotNegative, Product
from bis.methods.base.polygons import refuse_overlaps
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.methods.disaggregation.averaged_areas import Areas, map_unit_numbers, sharing_a_value
from bis.methods.disaggregation.disaggregated import (
    Bounds,
    Disaggregated,
    OnDemand,
    bounded,
    restore_means,
    toward_flat,
)
from bis.methods.disaggregation.map_errors import MapErrors, fit_map_errors
from bis.methods.disaggregation.point_variogram import PointVariogram, fit_point_variogram, is_given
from bis.methods.disaggregation.polygon_cells import PolygonCells
from bis.methods.disaggregation.system import System
from bis.methods.geostatistics.trends import flattened, term_groups
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.methods.pipeline.depth_series import in_words
from bis.methods.pipeline.extent import GridKeys
from bis.methods.pipeline.method import Model, OnOneScale
from bis.methods.pipeline.surface import Surface, read_surface, usable_cells
from bis.methods.pipeline.training import Training, with_values, without_copies
from bis.soil.properties import Property
from bis.soil.subjects import Subject
from bis.soil.units import required_factor
from bis.stats.arrays import Floats
from bis.stats.disaggregation.areal_kriging import AreaKriging, Areal, Steps, with_points
from bis.stats.disaggregation.supports import Support
from bis.stats.geostatistics.censoring import Propagation
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.likelihood import Trend
from bis.stats.geostatistics.transforms import IDENTITY
from bis.stats.trends.design_matrix import Design
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

DEFAULT_NEIGHBOURS = 32
MANY_POLYGONS, _MANY_PLACES = 500, 100
"""On a map with more polygons than this, so many places are enough to keep the fitted model in cross-validation."""
_MOST_FOR_ONE_SYSTEM, _MOST_DATA_TIMES_CELLS = 1000, 3e7
"""By default a map is kriged from all its polygons and points up to so many, and up to this product with its cells."""
_MOST_CONDITION = 1e7
"""A trend whose design has a larger condition number is refused."""


@dataclass(frozen=True, kw_only=True)
class PolygonTraining(Training):
    """Training data that has polygons besides its points, if any, and the trend's design at every mapped cell."""

    areas: Areas
    design: Floats


class Parameters(OnOneScale, Layered):
    cv_schemes: ClassVar[tuple[str, ...]] = ("cv",)

    map: Product
    """The polygon map, or the `polygons` of a map_units job."""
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
    non_negative: bool = False
    """The prediction is held within the property's bounds, keeping each polygon's mean. This also holds it at or above
    zero where the property has no such bound.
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
        measured, polygon_map = inputs.measured(self.property), inputs.table(self.map, "map")
        polygon_map = self._with_its_property(polygon_map, inputs)
        self._check_columns(polygon_map, result)
        if self.non_negative and measured.bounds[0] >= 0:  # no refusal, as a property's bounds can be changed later
            cause = f"non_negative has no effect here, as {self.property} is never negative."
            result.notes.append(Note(cause, "Remove it."))
        refuse_overlaps(polygon_map.frame, self.map)
        rasters = flattened(self.covariates)
        surface = read_surface(inputs, self._grid(), rasters, result)
        is_mapped, covariates, _ = usable_cells(surface.read(rasters))
        progress.report("Finding the polygons' cells")
        polygons = polygon_map.frame.assign(value=polygon_map.frame[self.property])
        cells = PolygonCells(self.map, polygons, surface.grid, is_mapped)
        if self.algorithm == "kriging":
            result.notes += cells.notes
        points = self._read_points(inputs, measured, cells, result)
        design = self._design(surface, covariates, len(cells))
        areas = self._areas(cells)
        if areas.are_units:
            result.notes.append(
                Note(
                    f"The {len(cells.polygons):,} polygons hold {counted(len(areas), 'separate value')}. Each is taken "
                    "as the mean over all the mapped cells of the polygons that share it."
                )
            )
        return PolygonTraining(points, measured, surface, areas=areas, design=design)

    def _with_its_property(self, polygon_map: Tabular, inputs: Inputs) -> Tabular:
        """The polygons of a map_units job have the property as their main column, and are of that job's depth."""
        if polygon_map.facts.get("property") != self.property:
            return polygon_map
        depth_cm = polygon_map.subject.depth_cm
        if depth_cm and self.surveys and tuple(self.depth or ()) != depth_cm:
            remedy = "Give depth = [{:g}, {:g}].".format(*depth_cm)
            raise BisError(f"'{self.map}' is of {in_words(depth_cm)}, and the points must be of that range.", remedy)
        column, unit = polygon_map.facts["value"], inputs.measured(self.property).unit
        values = polygon_map.frame[column] * required_factor(polygon_map.units[column], unit, self.property)
        return replace(
            polygon_map, frame=polygon_map.frame.assign(**{self.property: values}), units={self.property: unit}
        )

    def subject(self, training: Training, inputs: Inputs) -> Subject:
        subject = super().subject(training, inputs)
        return replace(subject, depth_cm=subject.depth_cm or inputs.version(self.map).content.subject.depth_cm)

    def _check_columns(self, polygon_map: Tabular, result: Result) -> None:
        states_errors = "property" in polygon_map.facts and self.algorithm == "kriging"
        if states_errors and not self.surveys and self.error_variance is None:
            cause = f"The values of '{self.map}' are taken as exact, so that each polygon keeps its mean."
            result.notes.append(Note(cause, 'error_variance = "error_variance" would allow for their errors.'))
        variance_label = None if self._estimates_errors() else self.error_variance
        for label in (self.classes, variance_label):
            if isinstance(label, str) and label not in polygon_map.frame:
                remedy = "Load it with " + Option("label", {label: "COLUMN"}) + "."
                raise BisError(f"'{self.map}' has no label '{label}'.", remedy)
        if self.property not in polygon_map.units:
            remedy = "Load it with " + Option("value", {self.property: "COLUMN"}) + "."
            raise BisError(f"'{self.map}' has no values of {self.property}.", remedy)

    def _grid(self) -> str | GridKeys:
        """The job's grid. Unless it says otherwise, cells are laid over the polygon map itself."""
        if isinstance(self.grid, str):
            return self.grid
        grid = self.grid or GridKeys()
        return grid.model_copy(update={"within": grid.within or self.map})

    def _read_points(self, inputs: Inputs, measured: Property, cells: PolygonCells, result: Result) -> pd.DataFrame:
        columns = ["x", "y", "value", "error_variance"]
        if not self.surveys:
            return pd.DataFrame(columns=columns, dtype=float)
        points = read_points(inputs, self.request(self.property, self.surveys), result)
        points = leave_out(result, points, cells.cell_at(positions(points)) < 0, "it lies in no mapped cell")
        points = without_copies(points, result)
        return with_values(points, measured, IDENTITY, result).sort_values(columns)  # ties among neighbours go by this

    def _design(self, surface: Surface, covariates: dict[str, Floats], cell_count: int) -> Floats:
        """The trend's design at each mapped cell."""
        terms = [alternatives[0] for alternatives in term_groups(self.covariates, surface)]
        return Design(terms, covariates, cell_count).matrix(covariates, cell_count)

    def _areas(self, cells: PolygonCells) -> Areas:
        if self.support != "unit":
            joins_equal_values = self.support is None and self._estimates_errors()
            return Areas(cells, sharing_a_value(cells.polygons) if joins_equal_values else None)
        if cells.polygons.map_unit.isna().all():
            remedy = "Load it with " + Option("map_unit", "COLUMN") + ", or leave support out."
            raise BisError(f"'{self.map}' has no map units.", remedy)
        areas = Areas(cells, map_unit_numbers(cells.polygons))
        areas.common(cells.polygons.value, f"their value of {self.property}")  # refuses a unit with several values
        return areas

    def fit(self, training: Training) -> Disaggregated:
        assert isinstance(training, PolygonTraining)
        areas, rasters = training.areas, flattened(self.covariates)
        if self.algorithm == "rasterise":
            return Disaggregated(
                areas, rasters, areas.cells.by_cell(areas.cells.all_polygons.value.to_numpy(float), np.nan)
            )
        has_points = len(training.rows) > 0
        if not (has_points or np.ptp(areas.values) or is_given(self.variogram.form())):
            note = Note(
                "Every polygon has the same value, so the map is flat and has no variance.",
                "For a variance, give the variogram's partial_sill and range, or add points with surveys.",
            )
            return Disaggregated(areas, rasters, np.full(len(areas.cells), areas.values[0]), notes=(note,))

        system, fitted = self._system(training)
        kriged, kriging, trend = system.solve()
        if isinstance(fitted, PointVariogram) and fitted.weight < 1:
            of_trend = system.design @ trend.coefficients
            of_residuals = kriged.mean - system.offset - of_trend
            kriged = toward_flat(kriged, areas, [(fitted.weight, of_residuals), (fitted.trend_weight or 0, of_trend)])
        is_exact = system.data.error_variance[: len(areas)] == 0
        restore_means(kriged.mean, areas, is_exact)

        # Points may move the mean of an area whose value is uncertain. Without points, every area keeps its mean.
        keeps_mean = is_exact | (not has_points)
        mean = bounded(kriged.mean, list(compress(areas.cells_by_area, keeps_mean)), self._bounds(training.measured))
        notes = self._notes_on_bounds(kriged.mean, training.measured, bool(keeps_mean.all()))
        if kriging.is_regularised:
            notes.append(Note("The kriging system was nearly singular, so a small ridge was added to its diagonal."))
        cannot_be_negative = training.measured.bounds[0] >= 0 or self.non_negative
        keeps_model = has_points and (_is_large(training) or isinstance(fitted, PointVariogram))
        return Disaggregated(
            areas,
            rasters,
            mean,
            kriged.variance,
            fitted,
            points_held_out=self._held_out(training, system, kriging, trend) if keeps_model else None,
            notes=tuple(notes),
            negative_count=int(np.sum(kriged.mean < 0)) if cannot_be_negative else 0,
            estimates_errors=self._estimates_errors(),
            system=system,
        )

    def _held_out(self, training: PolygonTraining, system: System, kriging: AreaKriging, trend: Trend) -> Prediction:
        """Each point as the fitted model predicts it without the points of its place."""
        points = np.arange(len(training.areas), len(system.data.values))
        held_out = kriging.leave_out(points, trend, system.places)
        mean = held_out.mean + system.offset[training.areas.cells.cell_at(training.places.xy)]
        return Prediction(np.clip(mean, *self._bounds(training.measured)), held_out.variance * system.widening)

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> Model:
        assert isinstance(whole, Disaggregated) and isinstance(part, PolygonTraining)
        return OnDemand(self._system(part, whole.fitted, keep_variogram)[0], self._bounds(part.measured))

    def _system(
        self, training: PolygonTraining, full_fit: PointVariogram | MapErrors | None = None, keep_fit: bool = False
    ) -> tuple[System, PointVariogram | MapErrors]:
        """Fit the model and set up its kriging. `full_fit` is the model of all the points, if these are a part."""
        areas, xy = training.areas, training.places.xy
        area_count, point_cells = len(areas), areas.cells.cell_at(xy)
        cell_offsets, area_offsets = self._class_means(areas)
        data = Areal(
            [*areas.supports, *map(Support.point, xy)],
            np.concatenate([areas.values - area_offsets, training.values - cell_offsets[point_cells]]),
            np.concatenate([self._given_error_variances(areas), training.error_variance]),
            np.vstack([areas.means(training.design), training.design[point_cells]]),
        )
        _refuse_unfittable_trend(data.design, area_count)
        zones = np.concatenate([np.arange(area_count), areas.zone_at(xy)])
        places = training.place_numbers if len(xy) else np.empty(0, int)
        point_bounds = training.value_bounds.minus(cell_offsets[point_cells])
        pseudo = Propagation(data.values[area_count:], training.error_variance, point_bounds)

        form = self.variogram.form()
        fitted: PointVariogram | MapErrors
        if keep_fit and full_fit:
            fitted = full_fit
        elif len(xy) and (self._estimates_errors() or not is_given(form) or form.nugget is None):
            full_errors = full_fit if isinstance(full_fit, MapErrors) else None
            fitted = fit_map_errors(self.variogram, areas, data, zones, places, pseudo, full_errors)
        else:
            fitted = fit_point_variogram(self.variogram, areas, data)
        data = with_points(data, pseudo.values, pseudo.error_variance)
        if isinstance(fitted, MapErrors) and self._estimates_errors():
            corrected = fitted.reconciliation.corrected(data.values[:area_count])
            data.values[:area_count], data.error_variance[:area_count] = corrected

        system = System(
            areas,
            data,
            fitted.variogram,
            Steps(fitted.steps, zones),
            design=training.design,
            offset=cell_offsets,
            places=places,
            trend=None,
            neighbours=self._neighbour_count(len(data.values), len(areas.cells)),
            widening=fitted.widening,
        )
        is_fold_of_large_map = full_fit and system.neighbours and area_count > MANY_POLYGONS  # a trend hardly matters
        if is_fold_of_large_map or (self.covariates and self.trend == "regression"):
            system = system.with_plain_trend()
        return system.settled(pseudo), fitted

    def _neighbour_count(self, data_count: int, cell_count: int) -> int | None:
        """How many polygons and points a cell is kriged from, or None for all."""
        if self.neighbours is not None:
            return None if self.neighbours == "all" else self.neighbours
        is_small = data_count <= min(_MOST_FOR_ONE_SYSTEM, _MOST_DATA_TIMES_CELLS / cell_count)
        return None if is_small else DEFAULT_NEIGHBOURS

    def _class_means(self, areas: Areas) -> tuple[Floats, Floats]:
        """The mean of its broad class for each cell, and for each area."""
        cells = areas.cells
        if not self.classes:
            return np.zeros(len(cells)), np.zeros(len(areas))
        overall_mean = cells.polygons.value.mean()
        mean_by_class = cells.polygons.groupby(self.classes).value.mean()
        by_polygon = cells.all_polygons[self.classes].map(mean_by_class).fillna(overall_mean).to_numpy(float)
        by_cell = cells.by_cell(by_polygon, overall_mean)
        of_first_polygon = by_polygon[cells.used_numbers][areas.first_polygon]
        return by_cell, np.where(areas.has_cells, areas.means(by_cell), of_first_polygon)

    def _given_error_variances(self, areas: Areas) -> Floats:
        if self.error_variance in (None, "auto"):
            return np.zeros(len(areas))
        if not isinstance(self.error_variance, str):
            return np.full(len(areas), self.error_variance)
        label, polygons = self.error_variance, areas.cells.polygons
        variances = pd.to_numeric(polygons[label].fillna("0"), "coerce")
        is_variance = variances >= 0
        if not is_variance.all():
            faulty = listing(polygons.id[~is_variance])
            raise BisError(f"The label '{label}' is not a variance for the polygons {faulty}.", "Correct it.")
        return areas.common(variances, f"their label '{label}'")

    def _bounds(self, measured: Property) -> Bounds:
        least, greatest = measured.bounds
        return (max(least, 0) if self.non_negative else least), greatest

    def _notes_on_bounds(self, kriged: Floats, measured: Property, keeps_means: bool) -> list[Note]:
        outside_count = int(np.sum(kriged != np.clip(kriged, *self._bounds(measured))))
        if not outside_count:
            return []
        kept = ", and the polygons' means were kept" if keeps_means else ""
        return [Note(f"In {counted(outside_count, 'cell')} the prediction was brought within the bounds{kept}.")]


def _is_large(training: PolygonTraining) -> bool:
    """Whether there is so much data that cross-validation keeps the fitted model."""
    has_many_places = len(np.unique(training.place_numbers)) >= _MANY_PLACES
    return training.is_large or (len(training.areas) > MANY_POLYGONS and has_many_places)


def _refuse_unfittable_trend(design: Floats, area_count: int) -> None:
    data_count, term_count = design.shape
    if term_count > 1 and (data_count <= term_count or np.linalg.cond(design) > _MOST_CONDITION):
        raise BisError(f"{area_count} polygons are too few, or too alike, to fit this trend.", "Use fewer covariates.")
