"""A property with many zeros, such as peat thickness: presence times amount (Kempen et al. 2015, 2.5)."""

from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError, listing
from bis.methods.base.observations import leave_out, positions
from bis.methods.base.parameters import Keys, Names, NotNegative, Observed, Product
from bis.methods.base.result import Cells, Layer, Rasters, Result
from bis.methods.geostatistics.spatial_model import (
    EXTRAPOLATED,
    SpatialKeys,
    SpatialModel,
    fit_spatial,
    linear_terms,
    quantile_layers,
)
from bis.methods.geostatistics.variograms import VariogramKeys, keys_of
from bis.methods.mapping.learner import Learner
from bis.methods.mapping.surface import (
    GRID,
    REMARKS,
    CovariateList,
    Surface,
    covariates_of,
    extrapolation,
    flattened,
    usable_cells,
)
from bis.methods.peat.presence import Presence, fit_presence
from bis.methods.peat.zero_inflated import read_zero_inflated
from bis.stats.arrays import Floats, Integers, Mask, groups
from bis.stats.geometry.grid import Grid, Window
from bis.stats.geostatistics.crossvalidation import deviation_scores, error_scores
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.transforms import QUANTILES, Transform, back_mean, mixture_quantile
from bis.stats.trends.design_matrix import Covariates
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular

_SUBAREA = "@subarea"


class Stages(Keys):
    """The surveys that serve at each stage of a model (Kempen et al. 2015, Table 1). By default all do."""

    selection: Names | None = None
    """For choosing the covariates. By default those of `calibration`."""
    calibration: Names | None = None
    """For the coefficients and the variogram."""
    prediction: Names | None = None
    """For kriging, together with those of `calibration`."""

    def masks(self, rows: pd.DataFrame) -> tuple[Mask, Mask, Mask]:
        def among(names: list[str] | None) -> Mask:
            return rows.survey.isin(names).to_numpy() if names else np.ones(len(rows), bool)

        calibrating = among(self.calibration)
        return among(self.selection or self.calibration), calibrating, among(self.prediction) | calibrating


class PresenceKeys(Keys):
    residuals: Literal["auto", "kriged", "none"] = "auto"
    """Krige the residuals when they show spatial structure, always, or never, which is the paper's own model."""
    covariates: CovariateList | None = None
    """Its covariates, if they differ from the job's."""
    signs: dict[str, Literal["+", "-"]] | None = None
    """Its expected signs, if they differ from the job's."""
    variogram: VariogramKeys = Field(default_factory=VariogramKeys)
    """The variogram of its residuals."""
    stages: Stages = Field(default_factory=Stages)
    """Which surveys serve it."""


class Parameters(SpatialKeys, Observed):
    updated: Product | None = None
    """The points of a `peat_update` job. They stand in for the observations at their sites."""
    threshold: NotNegative | None = None
    """Less than this counts as absent. By default 1 cm for a length, and else only zero does."""
    transform: Transform = "log"
    """The scale on which the amount is kriged."""
    stages: Stages = Field(default_factory=Stages)
    """Which surveys serve the model of the amount."""
    presence: PresenceKeys = Field(default_factory=PresenceKeys)
    """The logistic model of presence."""
    subareas: Product | None = None
    """A class raster, or a polygon map by its map units. Each subarea is modelled apart."""

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.updated and self.transform != "log":
            raise ValueError('Updated points carry the variance of their logarithm, so they need transform = "log".')
        return self

    def rasters(self) -> list[str]:
        return flattened([*self.covariates, *(self.presence.covariates or [])])


@dataclass(frozen=True)
class Fitted:
    """The two models of one subarea."""

    presence: Presence
    amount: SpatialModel

    def predict(self, xy: Floats, covariates: Covariates, lattice: Lattice | None = None) -> tuple[Floats, Prediction]:
        return self.presence.predict(xy, covariates, lattice), self.amount.predict(xy, covariates, lattice)


def fit(parameters: Parameters, surface: Surface, rows: pd.DataFrame) -> Fitted:
    keys, present = parameters.presence, rows[rows.presence > 0]
    selecting, calibrating, predicting = parameters.stages.masks(present)
    if not selecting.any():
        raise BisError(
            f"{parameters.property} is absent at every point that could serve to model its amount. "
            "Check the surveys and the threshold."
        )
    values, errors = present.value.to_numpy(), present.error_variance.to_numpy()
    terms = linear_terms(
        parameters, surface.groups(parameters.covariates), present[selecting], values[selecting], errors[selecting]
    )
    amount = fit_spatial(
        present[predicting],
        values[predicting],
        errors[predicting],
        terms,
        parameters.variogram,
        parameters.neighbours,
        calibrating[predicting],
    )
    covariates = parameters.covariates if keys.covariates is None else keys.covariates
    signs = (
        {name: sign for name, sign in parameters.signs.items() if name in flattened(covariates)}
        if keys.signs is None
        else keys.signs
    )
    presence = fit_presence(
        rows,
        keys.stages.masks(rows),
        surface.groups(covariates),
        parameters.select,
        signs,
        keys.residuals,
        keys.variogram,
        parameters.neighbours,
    )
    return Fitted(presence, amount)


def prepare(parameters: Parameters, inputs: Inputs, result: Result) -> tuple[Surface, pd.DataFrame]:
    """The grid, and the points with their covariates, presence, and transformed amount with its variance."""
    surface = Surface(inputs, parameters.grid, parameters.rasters(), result)
    request = parameters.request(parameters.property, parameters.surveys, parameters.visits)
    rows = read_zero_inflated(inputs, request, parameters.updated, parameters.transform, parameters.threshold, result)
    for stages in (parameters.stages, parameters.presence.stages):
        named = {name for names in stages.model_dump().values() for name in names or ()}
        if absent := sorted(named - set(rows.survey)):
            raise BisError(
                f"The stages name {listing(absent)}, which gave this job no points. "
                f"It has points from {listing(rows.survey.unique())}."
            )
    return surface, surface.attach(rows, parameters.rasters(), result)


def learners(parameters: Parameters, inputs: Inputs, refit: bool) -> dict[str, Learner]:
    if parameters.subareas:
        raise BisError("A job with subareas cannot be compared. Compare a job for each subarea.")
    surface, rows = prepare(parameters, inputs, Result())
    if not refit:
        whole, keys = fit(parameters, surface, rows), parameters.presence
        residuals = whole.presence.residuals
        presence = (
            {"residuals": "kriged", "variogram": keys_of(residuals.kriging.variogram)}
            if residuals
            else {"residuals": "none"}
        )
        parameters = parameters.model_copy(
            update={"variogram": keys_of(whole.amount.kriging.variogram), "presence": keys.model_copy(update=presence)}
        )

    def predict(known: pd.DataFrame, asked: pd.DataFrame) -> tuple[Floats, Floats]:
        presence, amount = fit(parameters, surface, known).predict(positions(asked), covariates_of(asked))
        ratios = (amount.mean - asked.value.to_numpy()) ** 2 / (amount.variance + asked.error_variance.to_numpy())
        return presence * back_mean(parameters.transform, amount), ratios

    return {"": Learner(rows, predict)}


def run(parameters: Parameters, inputs: Inputs) -> Result:
    result = Result()
    surface, rows = prepare(parameters, inputs, result)
    names, sources = {0: ""}, {}
    rows["subarea"] = 0
    if parameters.subareas:
        from bis.methods.base.classes import read_classes

        classes = read_classes(inputs, parameters.subareas, surface.grid)
        rows["subarea"] = classes.at(positions(rows))
        rows = leave_out(result, rows, rows.subarea.isna().to_numpy(), "it lies in no subarea")
        names, sources = {int(code): classes.name(code) for code in np.unique(rows.subarea)}, {_SUBAREA: classes.read}
    squares, fitted, checks = parameters.squares(rows, result), {}, []
    for code, name in names.items():
        own = (rows.subarea == code).to_numpy()
        try:
            fitted[code] = fit(parameters, surface, rows[own])
        except BisError as error:
            raise BisError(f"In the subarea {name}: {error}" if name else str(error)) from error
        prefix = f"{''.join(each if each.isalnum() else '_' for each in name)}." if name else ""
        fitted[code].amount.record(
            result, prefix, parameters.variogram, f"{parameters.transform}({parameters.property}) where present"
        )
        fitted[code].presence.record(result, f"{prefix}presence_", parameters.presence.variogram)
        checks.append(_cross_validate(parameters, fitted[code], rows[own], squares[own]))
    result.metrics["points.used"] = len(rows)
    _score(parameters.transform, pd.concat(checks).sort_index(), result)

    designs = [design for each in fitted.values() for design in (each.amount.design, each.presence.design) if design]
    used = dict.fromkeys(term.covariate for design in designs for term in design.terms)
    unit, name = inputs.measured(parameters.property).unit, parameters.property
    scale = unit if parameters.transform == "none" else f"{parameters.transform}({unit})"
    layers = (
        {"presence": Layer(f"{name}, probability of presence", "1")}
        | quantile_layers(name, unit)
        | {
            "prediction": Layer(f"{name} where present, kriging prediction", scale, uncertainty=("variance",)),
            "variance": Layer(f"{name} where present, kriging variance", f"({scale})^2"),
            "extrapolated": EXTRAPOLATED,
        }
    )
    tiles = _Tiles(fitted, parameters.transform, surface.grid, surface.lattice)
    remarks = REMARKS | {"no_model": "{} cells are empty because they lie in no subarea, or in one without points."}
    result.rasters = Rasters(surface.grid, layers, surface.sources(used) | sources, tiles, remarks)
    return result


@dataclass(frozen=True)
class _Tiles:
    fitted: dict[int, Fitted] = field(repr=False)
    transform: Transform
    grid: Grid
    lattice: Lattice

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        subareas = sources.pop(_SUBAREA, np.zeros(window.shape))
        unmodelled = ~np.isin(subareas, list(self.fitted)) & ~np.isnan(sources[GRID])
        usable, covariates, counts = usable_cells(sources | {GRID: np.where(unmodelled, np.nan, sources[GRID])})
        rows, columns = np.nonzero(usable)
        xy, codes = self.grid.centres(rows + window.row, columns + window.column), subareas[usable]
        presence, mean, variance, outside = np.zeros((4, len(xy)))
        counts |= {"no_model": int(unmodelled.sum()), "extrapolated": 0, "held": 0}
        for own in groups(codes):
            fitted, values = self.fitted[int(codes[own[0]])], {name: each[own] for name, each in covariates.items()}
            presence[own], amount = fitted.predict(xy[own], values, self.lattice)
            mean[own], variance[own] = amount.mean, amount.variance
            outside[own], flagged = extrapolation(
                filter(None, (fitted.amount.design, fitted.presence.design)), values, len(own)
            )
            counts |= {name: counts[name] + count for name, count in flagged.items()}
        amount = Prediction(mean, variance)
        layers = {name: mixture_quantile(self.transform, presence, amount, level) for name, level in QUANTILES.items()}
        layers |= {
            "presence": presence,
            "mean": presence * back_mean(self.transform, amount),
            "prediction": mean,
            "variance": variance,
            "extrapolated": outside,
        }
        return Cells.at(usable, layers, counts)


def _cross_validate(parameters: Parameters, fitted: Fitted, rows: pd.DataFrame, squares: Integers) -> pd.DataFrame:
    """Each row's presence and amount, predicted without it ('cv ...') and without its fold ('cv_blocks ...')."""
    kriged = (rows.presence > 0).to_numpy() & parameters.stages.masks(rows)[2]
    amounts = fitted.amount.held_out(rows, kriged, squares)
    presences = fitted.presence.held_out(rows, parameters.presence.stages.masks(rows)[2], squares)
    columns: dict[str, Floats] = {}
    for name, amount in amounts.items():
        columns |= {
            f"{name} presence": presences[name],
            f"{name} mean": amount.mean,
            f"{name} variance": amount.variance,
        }
    return rows.assign(**columns)


def _score(transform: Transform, rows: pd.DataFrame, result: Result) -> None:
    table = rows[["survey", "site", "x", "y", "observed", "lower", "upper", "is_updated"]].copy()
    for name in ("cv", "cv_blocks"):
        presence, mean, variance = (rows[f"{name} {part}"].to_numpy() for part in ("presence", "mean", "variance"))
        predicted = presence * back_mean(transform, Prediction(mean, variance))
        if name == "cv":
            table = table.assign(predicted=predicted, presence=presence, prediction=mean, variance=variance)
        scored = rows.observed.notna().to_numpy() & ~np.isnan(predicted)
        if not scored.any():
            continue
        own, amount = (
            rows[scored],
            Prediction(mean[scored], variance[scored] + rows.error_variance.fillna(0).to_numpy()[scored]),
        )
        observed, present = own.observed.to_numpy(), (own.presence > 0).to_numpy()
        low, high = (mixture_quantile(transform, presence[scored], amount, level) for level in (0.05, 0.95))
        scores = error_scores(predicted[scored], observed) | {
            "brier": np.mean((presence[scored] - present) ** 2),
            "n": scored.sum(),
        }
        if present.any():
            scores |= deviation_scores(
                Prediction(amount.mean[present], amount.variance[present]), own.value.to_numpy()[present]
            )
        result.measure(name, scores | {"coverage": np.mean((low <= observed * present) & (observed * present <= high))})
    chart = {"x": "observed", "y": ["predicted"], "scatter": True}
    result.tables["cross_validation"] = Tabular(
        table, "Each point predicted from the others", facts={"transform": transform}, chart=chart
    )
