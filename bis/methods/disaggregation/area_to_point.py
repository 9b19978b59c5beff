"""A continuous map from a polygon map's typical values, by area-to-point kriging (Kerry and others)."""

from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
import shapely
from pydantic import Field, model_validator
from scipy.spatial import cKDTree

from bis import progress
from bis.errors import BisError, counted, listing
from bis.methods.base.observations import leave_out, positions, read_points, soft_of
from bis.methods.base.parameters import Layered, Names, NotNegative, Product
from bis.methods.base.polygons import rasterised, refuse_overlaps
from bis.methods.base.result import Layer, Rasters, Result
from bis.methods.geostatistics.variograms import VariogramKeys, record_variogram, variogram_figure
from bis.methods.mapping.learner import Learner
from bis.methods.mapping.surface import REMARKS, Surface, flattened, usable_cells
from bis.stats.arrays import Floats, Integers, groups, parallel_map
from bis.stats.disaggregation.area_to_point import AreaKriging, Areal, without_negatives
from bis.stats.disaggregation.deconvolution import deconvolute
from bis.stats.disaggregation.supports import Support
from bis.stats.geostatistics.fitting import OpenStructure, OpenVariogram, fit_reml
from bis.stats.geostatistics.likelihood import Trend
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.soft import moments
from bis.stats.geostatistics.variogram import Variogram
from bis.stats.trends.design_matrix import Design
from bis.store.inputs import Inputs

DEFAULT_NEIGHBOURS = 32
_LOOSE_BLOCK = 16  # cells along the side of a group of cells that lie in no polygon


class Parameters(Layered):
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
    """Fit it by least squares and krige its residuals, or make it an external drift, whose doubt enters the variance.
    """
    classes: str | None = None
    """A label of the map, or "map_unit": broad classes whose means are taken off before kriging."""
    error_variance: NotNegative | str = 0.0
    """Of each polygon's value: a number, or the label that holds it."""
    surveys: Names | None = None
    """Add these surveys' points to the system: area-and-point kriging."""
    non_negative: bool = False
    """Remove negative predictions, keeping each polygon's mean."""
    neighbours: Annotated[int, Field(ge=1)] | Literal["all"] | None = None
    """The polygons, and as many points, that a polygon's cells use. By default all of a small map, and else 32."""
    variogram: VariogramKeys = Field(default_factory=VariogramKeys)
    """The variogram of points. What is left out is found by deconvolution, and the nugget from points if there are any.
    """

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.algorithm == "rasterise" and (self.covariates or self.classes or self.surveys):
            raise ValueError("Rasterising takes no covariates, classes or surveys.")
        return self


class Disaggregation:
    """The polygons as groups of cells. The first groups have values; then come those without, and loose cells."""

    def __init__(self, parameters: Parameters, inputs: Inputs, result: Result) -> None:
        self.keys, self.result, self.measured = parameters, result, inputs.measured(parameters.property)
        table, names = inputs.table(parameters.map, "map"), flattened(parameters.covariates)
        polygons = table.frame
        for column in (parameters.classes, parameters.error_variance):
            if isinstance(column, str) and column not in polygons:
                raise BisError(f"'{parameters.map}' has no label '{column}'. Load it with --label {column}=COLUMN.")
        if parameters.property not in table.units:
            raise BisError(
                f"'{parameters.map}' has no values of {parameters.property}. "
                f"Load it with --value {parameters.property}=COLUMN."
            )
        refuse_overlaps(polygons, parameters.map)
        self.surface = Surface(inputs, parameters.grid, names, result)
        self.grid = self.surface.grid
        self.usable, self.covariates, counts = usable_cells(self.surface.read(names))
        result.notes += [REMARKS["no_covariate"].format(f"{counts['no_covariate']:,}")] * bool(counts["no_covariate"])
        self.rows, self.columns = np.nonzero(self.usable)
        self.index = np.where(self.usable, np.cumsum(self.usable).reshape(self.usable.shape) - 1, -1)
        progress.report("Finding the polygons' cells")
        self.owner = rasterised(polygons.geometry.to_numpy(), self.grid)[self.usable]
        self._sort_polygons(polygons.assign(value=polygons[parameters.property]))
        self.points = pd.DataFrame(columns=["x", "y", "value", "error_variance"], dtype=float)
        if parameters.surveys:
            rows = read_points(inputs, parameters.request(parameters.property, parameters.surveys), result)
            self.points = leave_out(result, rows, self.cell_at(positions(rows)) < 0, "it lies in no mapped cell")
            self.points["value"], self.points["error_variance"] = moments(
                "none", soft_of(self.points), *self.measured.bounds
            )

    def cell_at(self, xy: Floats) -> Integers:
        """The number of the mapped cell at each point, or -1."""
        rows, columns = self.grid.cell_of(xy)
        inside = (rows >= 0) & (rows < self.grid.height) & (columns >= 0) & (columns < self.grid.width)
        return np.where(inside, self.index[rows * inside, columns * inside], -1)

    def _sort_polygons(self, polygons: pd.DataFrame) -> None:
        shapes, sizes = polygons.geometry.to_numpy(), np.bincount(self.owner + 1, minlength=len(polygons) + 1)[1:]
        inner = shapely.get_coordinates(shapely.point_on_surface(shapes))
        has_value, cell = polygons.value.notna().to_numpy(), self.cell_at(inner)
        used = has_value & ((sizes > 0) | (cell >= 0))
        for which, fate in (
            (~has_value, "have no value; their cells are predicted from the others"),
            (has_value & ~used, "lie outside the mapped cells, and are not used"),
            (used & (sizes == 0), "hold no cell's centre, and enter as points"),
            (
                used
                & (sizes > 0)
                & (sizes * self.grid.cell_area < 0.8 * shapely.area(shapes) - 4 * self.grid.cell_area),
                "are only partly mapped; their value holds for that part",
            ),
        ):
            if which.any() and self.keys.algorithm == "kriging":
                self.result.notes.append(
                    f"{counted(which.sum(), 'polygon')} {fate} ({listing(polygons.id[which], 5)})."
                )
        if not (used & (sizes > 0)).any():
            raise BisError(
                f"No polygon of '{self.keys.map}' with a value holds a cell of the grid. "
                "Check their extents, or use a finer grid."
            )
        self.all_polygons, self.polygons = (
            polygons,
            polygons[used].assign(x=inner[used, 0], y=inner[used, 1], cell=cell[used]),
        )
        loose = len(polygons) + self.rows // _LOOSE_BLOCK * self.grid.width + self.columns // _LOOSE_BLOCK
        labels = np.where(self.owner >= 0, self.owner, loose)
        by_label = {int(labels[each[0]]): each for each in groups(labels)}
        self.own_cells = [by_label.pop(number, np.empty(0, int)) for number in np.flatnonzero(used).tolist()]
        self.other_cells = list(by_label.values())

    def _design(self) -> Floats:
        """The trend's design at every mapped cell."""
        terms = [group[0] for group in self.surface.groups(self.keys.covariates)]
        return Design(terms, self.covariates, len(self.rows)).matrix(self.covariates, len(self.rows))

    def _class_means(self) -> tuple[Floats, Floats]:
        """The mean of its broad class for each polygon with a value, and for each cell."""
        if not self.keys.classes:
            return np.zeros(len(self.polygons)), np.zeros(len(self.rows))
        means = (
            self.all_polygons[self.keys.classes]
            .map(self.polygons.groupby(self.keys.classes).value.mean())
            .fillna(self.polygons.value.mean())
        )
        return means[self.polygons.index].to_numpy(float), np.append(means, self.polygons.value.mean())[self.owner]

    def _errors(self) -> Floats:
        given = self.keys.error_variance
        errors = (
            pd.to_numeric(self.polygons[given].fillna("0"), "coerce").to_numpy(float)
            if isinstance(given, str)
            else np.full(len(self.polygons), given)
        )
        if not (errors >= 0).all():
            raise BisError(
                f"The label '{given}' is not a variance for the polygons "
                f"{listing(self.polygons.id[~(errors >= 0)])}. Correct it."
            )
        return errors

    def solve(self, points: pd.DataFrame, variogram: Variogram | None = None) -> tuple[Floats, Floats, Variogram]:
        """The prediction and the variance of every mapped cell, and the variogram."""
        polygons, design, (class_means, offset) = self.polygons, self._design(), self._class_means()
        at_points, count = self.cell_at(positions(points)), len(self.polygons)
        cells = [*self.own_cells, *[np.empty(0, int)] * len(points), *self.other_cells]
        places = np.vstack([positions(polygons), positions(points), np.zeros((len(self.other_cells), 2))])
        targets = [
            Support.of_cells(self.grid, self.rows[each], self.columns[each]) if len(each) else Support.point(xy)
            for each, xy in zip(cells, places, strict=True)
        ]
        averaged = np.vstack(
            [
                *(
                    design[each if len(each) else [cell]].mean(axis=0)
                    for each, cell in zip(self.own_cells, polygons.cell, strict=True)
                ),
                design[at_points],
            ]
        )
        values = np.concatenate([polygons.value - class_means, points.value - offset[at_points]])
        data = Areal(targets[: len(values)], values, np.concatenate([self._errors(), points.error_variance]), averaged)
        if design.shape[1] > 1 and (len(values) <= design.shape[1] or np.linalg.cond(averaged) > 1e7):
            raise BisError(
                f"{len(values)} polygons are too few, or too alike, to fit this trend. Use fewer covariates."
            )
        plain = np.linalg.lstsq(averaged, values, rcond=None)[0]
        variogram = variogram or self._variogram(data, values - averaged @ plain, count)
        kriging = AreaKriging(data, targets, self._neighbours(targets, count, len(values)), variogram, self.grid)
        trend = (
            Trend(plain, np.zeros((len(plain),) * 2))
            if self.keys.covariates and self.keys.trend == "regression"
            else kriging.trend()
        )
        mean, variance = np.empty((2, len(self.rows)))
        wanted = [number for number, each in enumerate(cells) if len(each)]
        for number, found in zip(
            wanted,
            parallel_map(lambda number: kriging.predict(number, design[cells[number]], trend), wanted),
            strict=True,
        ):
            mean[cells[number]], variance[cells[number]] = found.mean, found.variance
        self.result.notes += ["The system was nearly singular, and a small ridge was added."] * kriging.is_regularised
        return mean + offset, variance, variogram

    def _variogram(self, data: Areal, residuals: Floats, count: int) -> Variogram:
        keys, result = self.keys.variogram, self.result
        progress.report("Deconvoluting")
        found = deconvolute(
            data.supports[:count],
            residuals[:count],
            data.error_variance[:count],
            self.grid,
            keys.form(),
            keys.cutoff,
            keys.lags,
            keys.robust,
        )
        point = found.point.variogram
        if not point.partial_sill > 0:
            raise BisError(
                "A pure nugget averages out over polygons, and leaves nothing to krige. Give a positive partial_sill."
            )
        if keys.nugget is None and len(residuals) - count >= 10:
            form = OpenVariogram(
                None, tuple(OpenStructure(**vars(each)) for each in point.structures), point.angle, point.ratio
            )
            point = fit_reml(
                Points.of(
                    np.array([each.centre for each in data.supports[count:]]),
                    residuals[count:],
                    data.error_variance[count:],
                ),
                form,
            ).variogram
        doubts = ["is flat"] * found.is_flat + [f"rests on only {count} polygons"] * (
            found.areal is not None and count < 30
        )
        doubts += [f"leaves the point model on a bound: {listing(found.point.on_bound)}"] * bool(found.point.on_bound)
        if cause := " and ".join(doubts):
            result.notes.append(
                f"Warning: the polygons' variogram {cause}. The variation within polygons, and so the variance, "
                "is poorly known."
            )
        record_variogram(result, "variogram", point)
        distance = np.linspace(0, found.lags.distance.max(initial=point.range / 10), 121)
        curves = {
            "polygons": (found.lags.distance, found.lags.semivariance),
            "point model": (distance, point.semivariance(distance)),
            "point model, regularised": (found.distance, found.regularised),
        }
        curves |= {"polygon model": (distance, found.areal.semivariance(distance))} if found.areal else {}
        series = {name: pd.DataFrame({"distance_m": x, "semivariance": y}) for name, (x, y) in curves.items()}
        result.tables["variogram"] = variogram_figure(series, f"Deconvolution of {self.keys.property}", ["polygons"])
        return point

    def _neighbours(self, targets: list[Support], count: int, data: int) -> list[Integers] | None:
        """For each group, the polygons whose edges are nearest to its centre, and the nearest points."""
        asked = self.keys.neighbours
        if asked == "all" or (asked is None and data <= 1000 and data * len(self.rows) <= 3e7):
            return None
        size, centres = asked or DEFAULT_NEIGHBOURS, np.array([each.centre for each in targets])
        shapes, places = self.polygons.geometry.to_numpy(), shapely.points(centres)
        reach = cKDTree(positions(self.polygons)).query(centres, [min(size, count)])[0][:, 0]
        target, polygon = shapely.STRtree(shapes).query(places, "dwithin", reach * 1.001 + 1e-6)
        gaps, tree = shapely.distance(places[target], shapes[polygon]), cKDTree(centres[count:data])
        near = []
        for number, pairs in enumerate(groups(target)):
            chosen = polygon[pairs[np.lexsort((polygon[pairs], gaps[pairs]))[:size]]]
            if data > count:  # a large polygon takes more points, so that those inside it count
                inside = len(
                    tree.query_ball_point(centres[number], np.sqrt(len(targets[number]) * self.grid.cell_area / 2))
                )
                chosen = np.append(
                    chosen, count + tree.query(centres[number], min(size + min(inside, 200), data - count))[1]
                )
            near.append(np.append(chosen, number) if number < data else chosen)
        return near

    def finish(self, mean: Floats) -> Floats:
        """Count negative predictions, remove them if asked, and measure how well the polygons' means are kept."""
        negative = int(np.sum(mean < 0)) if self.measured.bounds[0] >= 0 or self.keys.non_negative else 0
        for each in [*self.own_cells, *self.other_cells] if negative and self.keys.non_negative else ():
            if len(each) and mean[each].min() < 0:
                mean[each] = without_negatives(mean[each])
        if negative:
            fate = (
                "were set to zero, and each polygon's mean was kept"
                if self.keys.non_negative
                else "are negative. non_negative = true removes them"
            )
            self.result.notes.append(f"{counted(negative, 'prediction')} {fate}.")
        gaps = np.array(
            [
                mean[each].mean() - value
                for each, value in zip(self.own_cells, self.polygons.value, strict=True)
                if len(each)
            ]
        )
        self.result.measure("mass", {"largest_error": np.abs(gaps).max(), "mean_error": gaps.mean()})
        self.result.metrics |= {
            "cells.negative": negative,
            "cells.mapped": len(mean),
            "polygons.used": len(self.polygons),
            "points.used": len(self.points),
        }
        return mean

    def on_grid(self, values: Floats) -> Floats:
        return np.append(values, np.nan)[self.index]


def learners(parameters: Parameters, inputs: Inputs, refit: bool) -> dict[str, Learner]:
    if not parameters.surveys:
        raise BisError(
            "Without surveys this map does not depend on the sample. Name its layer 'prediction' under maps."
        )
    work = Disaggregation(parameters, inputs, Result())
    kept = None if refit else work.solve(work.points)[2]

    def predict(known: pd.DataFrame, asked: pd.DataFrame) -> tuple[Floats, Floats]:
        mean, variance = (each[work.cell_at(positions(asked))] for each in work.solve(known, kept)[:2])
        return mean, (mean - asked.value.to_numpy()) ** 2 / variance

    return {
        "": Learner(work.points.assign(observed=work.points.low.where(work.points.low == work.points.high)), predict)
    }


def run(parameters: Parameters, inputs: Inputs) -> Result:
    result = Result()
    work = Disaggregation(parameters, inputs, result)
    name, unit = work.measured.name, work.measured.unit
    if parameters.algorithm == "rasterise":
        values = work.finish(np.append(work.all_polygons.value.to_numpy(float), np.nan)[work.owner])
        result.notes += [f"{np.isnan(values).sum():,} cells lie in no polygon with a value, and are empty."] * bool(
            np.isnan(values).any()
        )
        layers = {"prediction": (Layer(f"{name}, rasterised", unit), work.on_grid(values))}
    else:
        mean, variance, _ = work.solve(work.points)
        layers = {
            "prediction": (
                Layer(f"{name}, by area-to-point kriging", unit, uncertainty=("variance",)),
                work.on_grid(work.finish(mean)),
            ),
            "variance": (Layer(f"{name}, area-to-point kriging variance", f"({unit})^2"), work.on_grid(variance)),
        }
    result.rasters = Rasters.of_arrays(work.grid, layers)
    return result
