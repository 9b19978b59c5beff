"""A continuous map from a polygon map's typical values, by area-to-point kriging (Kerry and others)."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis import progress
from bis.errors import BisError, counted, listing
from bis.methods.base.observations import leave_out, positions, read_points
from bis.methods.base.parameters import Layered, Names, NotNegative, Product
from bis.methods.base.polygons import refuse_overlaps
from bis.methods.base.result import Result, amount
from bis.methods.disaggregation.point_variogram import PointVariogram, fit_point_variogram
from bis.methods.disaggregation.polygon_cells import PolygonCells
from bis.methods.geostatistics.trends import flattened, term_groups
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.methods.mapping.distributions import Distribution, Empirical, Normal
from bis.methods.mapping.method import MapMethod, Model
from bis.methods.mapping.surface import read_surface, usable_cells
from bis.methods.mapping.training import Places, Training, with_values
from bis.stats.arrays import Floats, Integers, Mask, parallel_map
from bis.stats.disaggregation.area_to_point import AreaKriging, Areal, without_negatives
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.likelihood import Trend
from bis.stats.trends.design_matrix import Design
from bis.store.inputs import Inputs

DEFAULT_NEIGHBOURS = 32


@dataclass(frozen=True, kw_only=True)
class PolygonTraining(Training):
    """Training data that has polygons besides its points, if any, and the trend's design at every mapped cell."""

    cells: PolygonCells
    design: Floats


class Parameters(MapMethod, Layered):
    map: Product
    """The polygon map."""
    property: str
    """Which of its values is mapped."""
    grid: Product
    """The raster whose cells with data are mapped. They are the polygons' discretising points."""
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
    error_variance: NotNegative | str = 0.0
    """The variance of the error in each polygon's value: a number, or the label that holds it."""
    surveys: Names | None = None
    """Krige from these surveys' points as well as from the polygons: area-and-point kriging."""
    non_negative: bool = False
    """Remove negative predictions, keeping each polygon's mean."""
    neighbours: Annotated[int, Field(ge=1)] | Literal["all"] | None = None
    """How many polygons, and points, a polygon's cells are kriged from. By default all of a small map, else 32."""
    variogram: VariogramKeys = Field(default_factory=VariogramKeys)
    """The variogram of points. What is left out is found by deconvolution, and the nugget from the points, if any."""

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.algorithm == "rasterise" and (self.covariates or self.classes or self.surveys):
            raise ValueError("Rasterising takes no covariates, classes or surveys.")
        return self

    def read(self, inputs: Inputs, result: Result) -> PolygonTraining:
        measured, table, names = (
            inputs.measured(self.property),
            inputs.table(self.map, "map"),
            flattened(self.covariates),
        )
        for column in (self.classes, self.error_variance):
            if isinstance(column, str) and column not in table.frame:
                raise BisError(f"'{self.map}' has no label '{column}'. Load it with --label {column}=COLUMN.")
        if self.property not in table.units:
            raise BisError(
                f"'{self.map}' has no values of {self.property}. Load it with --value {self.property}=COLUMN."
            )
        refuse_overlaps(table.frame, self.map)
        surface = read_surface(inputs, self.grid, names, result)
        usable, covariates, _ = usable_cells(surface.read(names))
        progress.report("Finding the polygons' cells")
        cells = PolygonCells(self.map, table.frame.assign(value=table.frame[self.property]), surface.grid, usable)
        result.notes += cells.notes if self.algorithm == "kriging" else []
        rows = pd.DataFrame(columns=["x", "y", "value", "error_variance"], dtype=float)
        if self.surveys:
            rows = read_points(inputs, self.request(self.property, self.surveys), result)
            rows = leave_out(result, rows, cells.cell_at(positions(rows)) < 0, "it lies in no mapped cell")
            rows = with_values(rows, measured, "none", result)
        terms, count = [group[0] for group in term_groups(self.covariates, surface)], len(cells.rows)
        design = Design(terms, covariates, count).matrix(covariates, count)
        return PolygonTraining(rows, measured, surface, cells=cells, design=design)

    def fit(self, training: Training, variogram: PointVariogram | None = None) -> "Disaggregated":
        assert isinstance(training, PolygonTraining)
        cells, design = training.cells, training.design
        if self.algorithm == "rasterise":
            values = np.append(cells.all_polygons.value.to_numpy(float), np.nan)[cells.owner]
            return Disaggregated(self, cells, values)
        class_means, offset = self._class_means(cells)
        count, at_points = len(cells.polygons), cells.cell_at(training.places.xy)
        targets, members = cells.supports(training.places.xy)
        values = np.concatenate([cells.polygons.value - class_means, training.values - offset[at_points]])
        errors = np.concatenate([self._errors(cells.polygons), training.error_variance])
        data = Areal(targets[: len(values)], values, errors, np.vstack([cells.means(design), design[at_points]]))
        if design.shape[1] > 1 and (len(values) <= design.shape[1] or np.linalg.cond(data.design) > 1e7):
            raise BisError(
                f"{len(values)} polygons are too few, or too alike, to fit this trend. Use fewer covariates."
            )
        plain = np.linalg.lstsq(data.design, values, rcond=None)[0]
        residuals = values - data.design @ plain
        variogram = variogram or fit_point_variogram(self.variogram, data, residuals, count, cells.grid)
        size = self.neighbours or ("all" if len(values) <= min(1000, 3e7 / len(design)) else DEFAULT_NEIGHBOURS)
        near = None if size == "all" else cells.neighbours(targets, len(values), int(size))
        kriging = AreaKriging(data, targets, near, variogram.variogram, cells.grid)
        is_plain = self.covariates and self.trend == "regression"
        trend = Trend(plain, np.zeros((len(plain),) * 2)) if is_plain else kriging.trend()
        mean, variance = np.empty((2, len(design)))
        wanted = [(number, own) for number, own in enumerate(members) if len(own)]
        solved = parallel_map(lambda each: kriging.predict(each[0], design[each[1]], trend), wanted)
        for (_, own), found in zip(wanted, solved, strict=True):
            mean[own], variance[own] = found.mean, found.variance
        checked = kriging.leave_out(np.arange(count, len(values)), trend)
        checked = Prediction(checked.mean + offset[at_points], checked.variance)
        return Disaggregated(self, cells, mean + offset, variance, variogram, checked, kriging.is_regularised)

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> "Disaggregated":
        assert isinstance(whole, Disaggregated)
        return self.fit(part, whole.variogram if keep_variogram else None)

    def _class_means(self, cells: PolygonCells) -> tuple[Floats, Floats]:
        """The mean of its broad class for each polygon with a value, and for each cell."""
        if not self.classes:
            return np.zeros(len(cells.polygons)), np.zeros(len(cells.rows))
        overall, by_class = cells.polygons.value.mean(), cells.polygons.groupby(self.classes).value.mean()
        means = cells.all_polygons[self.classes].map(by_class).fillna(overall)
        return means[cells.polygons.index].to_numpy(float), np.append(means, overall)[cells.owner]

    def _errors(self, polygons: pd.DataFrame) -> Floats:
        if not isinstance(self.error_variance, str):
            return np.full(len(polygons), self.error_variance)
        errors = pd.to_numeric(polygons[self.error_variance].fillna("0"), "coerce").to_numpy(float)
        if not (errors >= 0).all():
            named = listing(polygons.id[~(errors >= 0)])
            raise BisError(f"The label '{self.error_variance}' is not a variance for the polygons {named}. Correct it.")
        return errors


@dataclass
class Disaggregated(Model):
    """Every mapped cell's prediction. All the cells of a polygon are solved together, which keeps its mean."""

    gap = "they lie in no polygon with a value"

    keys: Parameters
    cells: PolygonCells
    mean: Floats
    variance: Floats | None = None
    variogram: PointVariogram | None = None
    checked: Prediction | None = None
    is_regularised: bool = False
    negative: int = field(init=False)

    def __post_init__(self) -> None:
        self.negative = int(np.sum(self.mean < 0))
        for own in [*self.cells.own_cells, *self.cells.other_cells] if self.keys.non_negative else ():
            if len(own) and self.mean[own].min() < 0:
                self.mean[own] = without_negatives(self.mean[own])

    def predict(self, places: Places) -> Distribution:
        at = self.cells.cell_at(places.xy)
        return (
            Empirical(self.mean[at]) if self.variance is None else Normal(Prediction(self.mean[at], self.variance[at]))
        )

    def rasters(self, training: Training) -> list[str]:
        return flattened(self.keys.covariates)

    def reaches(self, places: Places) -> Mask:
        return ~np.isnan(self.mean[self.cells.cell_at(places.xy)])

    def held_out(self, training: Training, squares: Integers) -> dict[str, Distribution] | None:
        return {"cv": Normal(self.checked)} if self.checked else None

    def record(self, training: Training, result: Result) -> None:
        if self.variogram:
            self.variogram.record(result, self.keys.property)
        if self.is_regularised:
            result.notes.append("The kriging system was nearly singular, so a small ridge was added to its diagonal.")
        negative = self.negative if training.measured.bounds[0] >= 0 or self.keys.non_negative else 0
        if negative and self.keys.non_negative:
            result.notes.append(
                f"{counted(negative, 'prediction')} were set to zero, and each polygon's mean was kept."
            )
        elif negative:
            result.notes.append(f"{counted(negative, 'prediction')} are negative. non_negative = true removes them.")
        polygons, has_cells = self.cells.polygons, [len(own) > 0 for own in self.cells.own_cells]
        gaps = (self.cells.means(self.mean) - polygons.value.to_numpy())[has_cells]
        result.measure("mass", {"largest_error": np.abs(gaps).max(), "mean_error": gaps.mean()})
        result.metrics |= {"cells.negative": negative, "polygons.used": len(polygons)}
        largest = round(float(np.abs(gaps).max()), 4)
        kept = f"to within {amount(largest, training.measured.unit)}" if largest else "exactly"
        result.summary.append(f"It rests on {counted(len(polygons), 'polygon')}, and keeps the mean of each {kept}.")
