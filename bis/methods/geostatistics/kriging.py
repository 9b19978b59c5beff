"""Ordinary kriging and kriging with external drift, of a property or of its logarithm or square root."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from bis import progress
from bis.errors import BisError, counted, listing
from bis.formats import units
from bis.formats.units import Property
from bis.methods.base.observations import positions, soft_of
from bis.methods.base.parameters import Observed, Positive, Product
from bis.methods.base.point_sources import read_either
from bis.methods.base.result import Cells, Layer, Rasters, Result
from bis.methods.geostatistics.spatial_model import (
    EXTRAPOLATED,
    SpatialKeys,
    SpatialModel,
    fit_spatial,
    linear_terms,
    quantile_layers,
)
from bis.methods.geostatistics.variograms import keys_of
from bis.methods.mapping.learner import Learner
from bis.methods.mapping.surface import REMARKS, Surface, covariates_of, extrapolation, flattened, usable_cells
from bis.stats.arrays import Floats, count_outside
from bis.stats.geometry.grid import Grid, Window
from bis.stats.geostatistics.crossvalidation import deviation_scores, error_scores
from bis.stats.geostatistics.kriging import ALL_BY_DEFAULT, DEFAULT_NEIGHBOURS, Prediction, block_offsets
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.soft import moments
from bis.stats.geostatistics.transforms import QUANTILES, Transform, back_mean, back_quantile, forward
from bis.stats.trends.design_matrix import Covariates, Term
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular


class Parameters(SpatialKeys, Observed):
    points: Product | None = None
    """Map another job's table of points, with their error variances. `property` then names its column."""
    transform: Transform = "none"
    """The scale on which the kriging is done."""
    block: Positive | None = None
    """Predict the mean of a square of this side in metres around each cell's centre, in place of the centre's value."""
    areas: Product | None = None
    """A polygon map. The product `areas` gives each polygon's mean and total with their standard errors."""
    local_mean: Product | None = None
    """A raster that is the known mean, in place of a trend. Only the residuals from it are kriged."""
    local_mean_variance: Product | None = None
    """A raster of that mean's variance, which is added to the kriging variance (Kerry and others, 2.4)."""

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.block and self.transform != "none":
            raise ValueError(
                'A block\'s mean cannot be transformed back. Use transform = "none", or areas in place of block.'
            )
        if self.local_mean and (self.covariates or self.areas):
            raise ValueError(
                "local_mean goes with neither covariates nor areas. Name it among the covariates in its place."
            )
        if self.local_mean_variance and not self.local_mean:
            raise ValueError("local_mean_variance needs local_mean.")
        return self

    def known_rasters(self) -> list[str]:
        return [name for name in (self.local_mean, self.local_mean_variance) if name]


@dataclass(frozen=True)
class Fitted:
    """A fitted job, which predicts on the transformed scale. `factor` turns the local mean into the property's unit."""

    parameters: Parameters
    spatial: SpatialModel
    factor: float

    def rasters(self) -> list[str]:
        terms = self.spatial.design.terms if self.spatial.design else ()
        return list(dict.fromkeys([*(term.covariate for term in terms), *self.parameters.known_rasters()]))

    def predict(self, xy: Floats, covariates: Covariates, lattice: Lattice | None = None) -> Prediction:
        side = self.parameters.block
        block = block_offsets(side, side) if side else None
        return self.with_local_mean(self.spatial.predict(xy, covariates, lattice, block), covariates)

    def with_local_mean(self, residual: Prediction, covariates: Covariates) -> Prediction:
        mean, variance = _local_mean(self.parameters, covariates, self.factor)
        return Prediction(residual.mean + mean, residual.variance + variance)


def _local_mean(parameters: Parameters, covariates: Covariates, factor: float) -> tuple[Floats | float, Floats | float]:
    """The known mean and its variance, on the transformed scale."""
    if not parameters.local_mean:
        return 0.0, 0.0
    mean = covariates[parameters.local_mean] * factor
    if parameters.transform != "none" and (mean <= 0).any():
        raise BisError(
            f"'{parameters.local_mean}' has values of zero or less, which a {parameters.transform} cannot take. "
            "Name it among the covariates, or use no transform."
        )
    variance = covariates[parameters.local_mean_variance] * factor**2 if parameters.local_mean_variance else 0 * mean
    carried = {
        "none": lambda: variance,
        "log": lambda: np.log1p(variance / mean**2),
        "sqrt": lambda: variance / (4 * mean),
    }
    return forward(parameters.transform, mean), carried[parameters.transform]()


@dataclass(frozen=True)
class Prepared:
    """A job's points with their covariates and transformed values ('value', 'error_variance'), ready to be fitted."""

    parameters: Parameters
    measured: Property
    surface: Surface
    rows: pd.DataFrame
    groups: list[list[Term]]
    factor: float

    def fit(self, rows: pd.DataFrame) -> Fitted:
        keys, errors = self.parameters, rows.error_variance.to_numpy()
        values = rows.value.to_numpy() - _local_mean(keys, covariates_of(rows), self.factor)[0]
        terms = None if keys.local_mean else linear_terms(keys, self.groups, rows, values, errors)
        return Fitted(keys, fit_spatial(rows, values, errors, terms, keys.variogram, keys.neighbours), self.factor)


def prepare(parameters: Parameters, inputs: Inputs, result: Result) -> Prepared:
    names = [*flattened(parameters.covariates), *parameters.known_rasters()]
    surface = Surface(inputs, parameters.grid, names, result)
    rows, measured = read_either(
        inputs, parameters, parameters.points, parameters.property, parameters.surveys, result, parameters.visits
    )
    rows = surface.attach(rows, names, result)
    _check_domain(parameters.transform, rows, measured.name)
    soft = soft_of(rows)
    rows["value"], rows["error_variance"] = moments(parameters.transform, soft, *measured.bounds)
    if inexact := int((~soft.exact).sum()):
        result.notes.append(
            f"{counted(inexact, 'interval or censored observation')} entered with their uncertainty, and are not "
            "scored."
        )
    unit = parameters.local_mean and surface.units[parameters.local_mean]
    factor = units.required_factor(unit, measured.unit, measured.name) if unit else 1.0
    return Prepared(parameters, measured, surface, rows, surface.groups(parameters.covariates), factor)


def _check_domain(transform: Transform, rows: pd.DataFrame, name: str) -> None:
    wrong = ((rows.low < 0) & (rows.low > -np.inf)) | (rows.high < 0) | ((rows.high == 0) & (transform == "log"))
    if transform != "none" and wrong.any():
        kind = "zero or negative" if transform == "log" else "negative"
        raise BisError(
            f"{counted(wrong.sum(), 'value')} of {name} {'is' if wrong.sum() == 1 else 'are'} {kind} "
            f"({listing(rows.site[wrong], 5)}), "
            f'which transform = "{transform}" cannot take. For data with zeros use method = "two_step" or '
            'transform = "sqrt"; else "none".'
        )


def learners(parameters: Parameters, inputs: Inputs, refit: bool) -> dict[str, Learner]:
    prepared = prepare(parameters, inputs, Result())
    rows = prepared.rows.assign(observed=prepared.rows.low.where(prepared.rows.low == prepared.rows.high))
    kept = {} if refit else {"variogram": keys_of(prepared.fit(rows).spatial.kriging.variogram)}
    local = (
        {"neighbours": parameters.neighbours or DEFAULT_NEIGHBOURS} if len(rows) > ALL_BY_DEFAULT else {}
    )  # as for the job's own map
    prepared = replace(prepared, parameters=parameters.model_copy(update=kept | local | {"block": None}))

    def predict(known: pd.DataFrame, asked: pd.DataFrame) -> tuple[Floats, Floats]:
        found = prepared.fit(known).predict(positions(asked), covariates_of(asked))
        ratios = (found.mean - asked.value.to_numpy()) ** 2 / (found.variance + asked.error_variance.to_numpy())
        return back_mean(parameters.transform, found), ratios

    return {"": Learner(rows, predict)}


def run(parameters: Parameters, inputs: Inputs) -> Result:
    result = Result()
    prepared = prepare(parameters, inputs, result)
    fitted, measured, surface = prepared.fit(prepared.rows), prepared.measured, prepared.surface
    scale = measured.name if parameters.transform == "none" else f"{parameters.transform}({measured.name})"
    fitted.spatial.record(result, "", parameters.variogram, scale)
    result.metrics["points.used"] = len(prepared.rows)
    _cross_validate(fitted, prepared.rows, result)
    if parameters.areas:
        result.tables["areas"] = _area_means(fitted, prepared, inputs.table(parameters.areas, "map").frame, result)
    unit = measured.unit if parameters.transform == "none" else f"{parameters.transform}({measured.unit})"
    layers = quantile_layers(measured.name, measured.unit) | {
        "prediction": Layer(f"{scale}, kriging prediction", unit, uncertainty=("variance",)),
        "variance": Layer(f"{scale}, kriging variance", f"({unit})^2"),
        "extrapolated": EXTRAPOLATED,
    }
    remarks = REMARKS | {
        "impossible": f"In {{}} cells the mean lies outside the bounds of {measured.name}. "
        "A transform may suit it better."
    }
    tiles = _Tiles(fitted, surface.grid, surface.lattice, measured.bounds)
    result.rasters = Rasters(surface.grid, layers, surface.sources(fitted.rasters()), tiles, remarks)
    return result


@dataclass(frozen=True)
class _Tiles:
    fitted: Fitted
    grid: Grid
    lattice: Lattice
    bounds: tuple[float, float]

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        usable, covariates, counts = usable_cells(sources)
        rows, columns = np.nonzero(usable)
        found = self.fitted.predict(
            self.grid.centres(rows + window.row, columns + window.column), covariates, self.lattice
        )
        transform, design = self.fitted.parameters.transform, self.fitted.spatial.design
        outside, flagged = extrapolation([design] if design else [], covariates, len(rows))
        layers = {name: back_quantile(transform, found, level) for name, level in QUANTILES.items()}
        layers |= {
            "mean": back_mean(transform, found),
            "prediction": found.mean,
            "variance": found.variance,
            "extrapolated": outside * 1.0,
        }
        impossible = count_outside(layers["mean"], self.bounds)
        return Cells.at(usable, layers, counts | flagged | {"impossible": impossible})


def _cross_validate(fitted: Fitted, rows: pd.DataFrame, result: Result) -> None:
    transform, errors = fitted.parameters.transform, rows.error_variance.to_numpy()
    table = rows[["survey", "site", "x", "y"]].assign(observed=rows.low.where(rows.low == rows.high))
    for name, residual in fitted.spatial.held_out(
        rows, np.ones(len(rows), bool), fitted.parameters.squares(rows, result)
    ).items():
        found = fitted.with_local_mean(residual, covariates_of(rows))
        mean = back_mean(transform, found)
        scored = table.observed.notna().to_numpy() & ~np.isnan(mean)
        table["predicted" if name == "cv" else "predicted_by_blocks"] = mean
        if scored.any():
            found, observed = (
                Prediction(found.mean[scored], (found.variance + errors)[scored]),
                rows.low.to_numpy()[scored],
            )
            low, high = (back_quantile(transform, found, level) for level in (0.05, 0.95))
            scores = error_scores(mean[scored], observed) | deviation_scores(found, rows.value.to_numpy()[scored])
            result.measure(
                name, scores | {"coverage": np.mean((low <= observed) & (observed <= high)), "n": scored.sum()}
            )
    result.tables["cross_validation"] = Tabular(
        table, "Each point predicted from the others", chart={"x": "observed", "y": ["predicted"], "scatter": True}
    )


def _area_means(fitted: Fitted, prepared: Prepared, polygons: pd.DataFrame, result: Result) -> Tabular:
    from bis.methods.base.polygons import cells_in
    from bis.stats.geostatistics.area_means import area_mean

    surface, found = prepared.surface, []
    for shape in progress.track(polygons.geometry, "Means over polygons", len(polygons)):
        rows, columns = cells_in(shape, surface.grid)
        if len(rows):
            window = Window(int(rows.min()), int(columns.min()), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)
            sources = surface.read(fitted.rasters(), window)
            usable, covariates, _ = usable_cells(
                {name: cells[rows - window.row, columns - window.column] for name, cells in sources.items()}
            )
            rows, columns = rows[usable], columns[usable]
        if not len(rows):
            found.append((0.0, np.nan, np.nan, False))
            continue
        mapped = fitted.spatial.predict(surface.grid.centres(rows, columns), covariates, surface.lattice)
        design = fitted.spatial.matrix(covariates, len(rows))
        area = area_mean(
            fitted.spatial.kriging, fitted.parameters.transform, surface.grid, (rows, columns), design, mapped
        )
        found.append((len(rows) * surface.grid.cell_area / 1e4, area.mean, area.se, area.thinned))
    table = pd.DataFrame(found, columns=["mapped_ha", "mean", "se", "se_is_upper_bound"])
    table = table.assign(total=table["mean"] * table.mapped_ha, total_se=table.se * table.mapped_ha)
    if (bare := table.mapped_ha == 0).any():
        result.notes.append(
            f"No mapped cell has its centre in {counted(bare.sum(), 'polygon')} ({listing(polygons.id[bare], 5)})."
        )
    unit = prepared.measured.unit
    frame = pd.concat([polygons[["id", "map_unit"]], table, polygons[["geometry"]]], axis=1)
    return Tabular(
        frame,
        f"{prepared.measured.name} by polygon",
        "map",
        {"mean": unit, "se": unit, "total": f"{unit} ha", "total_se": f"{unit} ha"},
        facts={"value": "mean"},
    )
