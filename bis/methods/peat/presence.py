"""The probability that something is present: a logistic trend, and its kriged residuals where they have structure."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bis.methods.base.result import Result
from bis.methods.geostatistics.spatial_model import SpatialModel, fit_spatial
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.methods.mapping.surface import choose_terms, covariates_of
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.kriging import Neighbours
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.trends.design_matrix import Covariates, Design, Term
from bis.stats.trends.regression import Regression, fit_logistic

FEWEST_FOR_STRUCTURE = 20
LEAST_GAIN = 0.02
"""Residuals have structure when kriging takes at least this share off their leave-one-out squared error."""


@dataclass(frozen=True)
class Presence:
    """A fitted model. Without a design, presence was seen at every point."""

    design: Design | None = None
    logistic: Regression | None = None
    residuals: SpatialModel | None = None

    def trend(self, covariates: Covariates, count: int) -> Floats:
        if self.design is None or self.logistic is None:
            return np.ones(count)
        return self.logistic.probability(self.design.matrix(covariates, count))

    def predict(self, xy: Floats, covariates: Covariates, lattice: Lattice | None = None) -> Floats:
        trend = self.trend(covariates, len(xy))
        return trend if self.residuals is None else np.clip(trend + self.residuals.predict(xy, {}, lattice).mean, 0, 1)

    def held_out(self, rows: pd.DataFrame, kriged: Mask, squares: Integers) -> dict[str, Floats]:
        """As `SpatialModel.held_out`. The logistic coefficients are kept."""
        trend = self.trend(covariates_of(rows), len(rows))
        if self.residuals is None:
            return {"cv": trend, "cv_blocks": trend}
        return {
            name: np.clip(trend + found.mean, 0, 1)
            for name, found in self.residuals.held_out(rows, kriged, squares).items()
        }

    def record(self, result: Result, prefix: str, keys: VariogramKeys) -> None:
        if self.design is None or self.logistic is None:
            result.notes.append("No point is without it, so presence is certain everywhere.")
            return
        result.model[f"{prefix}trend"] = self.design.in_own_units(self.logistic.coefficients)
        result.metrics[f"{prefix}residuals_kriged"] = self.residuals is not None
        if self.logistic.separated:
            result.notes.append(
                "The covariates separate presence from absence, so the logistic model has Firth's penalty."
            )
        if self.residuals is not None:
            self.residuals.record(result, prefix, keys, "the presence residuals")


def fit_presence(
    rows: pd.DataFrame,
    stages: tuple[Mask, Mask, Mask],
    groups: list[list[Term]],
    select: bool,
    signs: dict[str, Literal["+", "-"]],
    residuals: str,
    variogram: VariogramKeys,
    neighbours: Neighbours,
) -> Presence:
    """Fit to the column `presence`. `stages` marks the rows for selection, calibration and prediction."""
    selecting, calibrating, predicting = stages
    outcomes, covariates = rows.presence.to_numpy(), covariates_of(rows)
    if (outcomes[calibrating] == 1).all():
        return Presence()
    terms = choose_terms(
        groups, select, signs, rows[selecting], lambda design: fit_logistic(design, outcomes[selecting])
    )
    design = Design(terms, covariates_of(rows[calibrating]), int(calibrating.sum()))
    matrix = design.matrix(covariates, len(rows))
    logistic = fit_logistic(matrix[calibrating], outcomes[calibrating])
    if residuals == "none" or (residuals == "auto" and calibrating.sum() < FEWEST_FOR_STRUCTURE):
        return Presence(design, logistic)
    left, doubt = (outcomes - logistic.probability(matrix))[predicting], (outcomes * (1 - outcomes))[predicting]
    spatial = fit_spatial(rows[predicting], left, doubt, None, variogram, neighbours, calibrating[predicting])
    if residuals == "auto" and np.mean((spatial.leave_one_out.mean - left) ** 2) > (1 - LEAST_GAIN) * np.mean(left**2):
        return Presence(design, logistic)
    return Presence(design, logistic, spatial)
