"""The probability that something is present: a logistic trend, and its kriged residuals where they have structure."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis.messages import Note
from bis.methods.base.parameters import Keys, Names
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.methods.geostatistics.spatial_model import SpatialKeys, SpatialModel, fit_spatial
from bis.methods.geostatistics.trends import CovariateList, flattened
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Mask
from bis.stats.trends.design_matrix import Design
from bis.stats.trends.regression import Regression, fit_logistic

FEWEST_FOR_STRUCTURE = 20
LEAST_GAIN = 0.02
"""Residuals have structure when kriging takes at least this share off their leave-one-out squared error."""


class Stages(Keys):
    """The surveys that serve at each stage of a model (Kempen et al. 2015, Table 1). By default all do."""

    selection: Names | None = None
    """The surveys on which the covariates are chosen. By default those of `calibration`."""
    calibration: Names | None = None
    """The surveys to which the coefficients and the variogram are fitted."""
    prediction: Names | None = None
    """The surveys that are kriged from, together with those of `calibration`."""

    rules = (Only("prediction").given("calibration").because("all the surveys are otherwise kriged from"),)

    def surveys(self) -> set[str]:
        """All the surveys that are named."""
        return {*(self.selection or ()), *(self.calibration or ()), *(self.prediction or ())}

    def masks(self, rows: pd.DataFrame) -> tuple[Mask, Mask, Mask]:
        """The points that serve for selection, for calibration and for prediction."""

        def among(names: list[str] | None) -> Mask:
            return rows.survey.isin(names).to_numpy() if names else np.ones(len(rows), bool)

        calibrating = among(self.calibration)
        return among(self.selection or self.calibration), calibrating, among(self.prediction) | calibrating


class PresenceKeys(Keys):
    """The keys of the model of presence."""

    residuals: Literal["auto", "kriged", "none"] = "auto"
    """Krige the residuals when they show spatial structure, always, or never, which is the paper's own model."""
    covariates: CovariateList | None = None
    """The covariates of presence, if they differ from the job's."""
    signs: dict[str, Literal["+", "-"]] | None = None
    """Their expected signs, if they differ from the job's."""
    variogram: VariogramKeys = Field(default_factory=VariogramKeys)
    """The variogram of the residuals of presence."""
    stages: Stages = Field(default_factory=Stages)
    """Which surveys serve the model of presence."""

    rules = (Only("variogram", "stages.prediction").where("residuals", "auto", "kriged"),)

    def trend(self, job: SpatialKeys) -> SpatialKeys:
        """The job's keys, with the covariates and the signs of presence."""
        covariates = job.covariates if self.covariates is None else self.covariates
        signs = {name: sign for name, sign in job.signs.items() if name in flattened(covariates)}
        return job.model_copy(update={"covariates": covariates, "signs": signs if self.signs is None else self.signs})


@dataclass(frozen=True)
class Presence:
    """A fitted model. Without a design, presence was seen at every point."""

    design: Design | None = None
    logistic: Regression | None = None
    residuals: SpatialModel | None = None
    declined: SpatialModel | None = None
    """A kriging of the residuals that gained too little. The searches for a part of the points start from it."""

    def _trend(self, places: Places) -> Floats:
        if self.design is None or self.logistic is None:
            return np.ones(len(places))
        return self.logistic.probability(self.design.matrix(places.covariates, len(places)))

    def predict(self, places: Places) -> Floats:
        """The probability of presence (m,)."""
        trend = self._trend(places)
        return trend if self.residuals is None else np.clip(trend + self.residuals.predict(places).mean, 0, 1)

    def record(self, result: Result, prefix: str) -> None:
        """Store the logistic coefficients, and the variogram of the residuals if they are kriged."""
        if self.design is None or self.logistic is None:
            result.notes.append(Note("The property is present at every point, so presence is certain everywhere."))
            return
        result.model[f"{prefix}trend"] = self.design.in_own_units(self.logistic.coefficients)
        result.metrics[f"{prefix}residuals_kriged"] = self.residuals is not None
        if self.logistic.separated:
            result.notes.append(
                Note("The covariates separate presence from absence, so the logistic model has Firth's penalty.")
            )
        if self.residuals is not None:
            self.residuals.record(result, prefix, "the presence residuals")


def fit_presence(
    training: Training,
    keys: PresenceKeys,
    job: SpatialKeys,
    full_model: Presence | None = None,
    keep_variogram: bool = False,
) -> Presence:
    """Fit to the points' column `presence`. What `keys` leaves out is as in the `job`.

    `full_model` is the model of all the points, if these are a part. With `keep_variogram`, the residuals are kriged
    just as they are in that.
    """
    full_residuals = full_model.residuals if full_model else None
    treatment = keys.residuals
    if full_model and keep_variogram:
        treatment = "kriged" if full_residuals else "none"
    selecting, calibrating, predicting = keys.stages.masks(training.rows)
    outcomes, places = training.rows.presence.to_numpy(), training.places
    if (outcomes[calibrating] == 1).all():
        return Presence()
    terms = keys.trend(job).terms(training.take(selecting), lambda design: fit_logistic(design, outcomes[selecting]))
    design = Design(terms, places.take(calibrating).covariates, int(calibrating.sum()))
    matrix = design.matrix(places.covariates, len(places))
    logistic = fit_logistic(matrix[calibrating], outcomes[calibrating])
    if treatment == "none" or (treatment == "auto" and calibrating.sum() < FEWEST_FOR_STRUCTURE):
        return Presence(design, logistic)

    outcome_variance = outcomes * (1 - outcomes)  # not zero where an observation leaves presence in doubt
    residuals = training.with_exact(outcomes - logistic.probability(matrix), outcome_variance).take(predicting)
    if start := full_residuals or (full_model.declined if full_model else None):
        kriged = start.refit(residuals, None, keep_variogram, calibrating[predicting])
    else:
        kriged = fit_spatial(residuals, None, keys.variogram, job.neighbours, calibrating[predicting])
    if treatment == "auto" and _lacks_structure(residuals.values, kriged):
        return Presence(design, logistic, declined=kriged)
    return Presence(design, logistic, kriged)


def _lacks_structure(residuals: Floats, kriged: SpatialModel) -> bool:
    error_if_kriged = np.mean((kriged.leave_one_out.mean - residuals) ** 2)
    return bool(error_if_kriged > (1 - LEAST_GAIN) * np.mean(residuals**2))
