"""A trend with kriged residuals: fitting it, predicting with it, and its cross-validation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis import progress
from bis.errors import BisError
from bis.methods.base.observations import positions
from bis.methods.base.parameters import Positive
from bis.methods.base.result import Layer, Result
from bis.methods.geostatistics.variograms import VariogramKeys, record_fit
from bis.methods.mapping.surface import TrendKeys, choose_terms, covariates_of
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.crossvalidation import block_predictions, default_block_size, number_squares
from bis.stats.geostatistics.fitting import Fit
from bis.stats.geostatistics.kriging import Kriging, Neighbours, Prediction
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.transforms import QUANTILES
from bis.stats.trends.design_matrix import Covariates, Design, Term
from bis.stats.trends.regression import fit_linear

FEWEST_POINTS = 4
EXTRAPOLATED = Layer("Where a covariate lies outside the range of the data", classes={0: "inside", 1: "outside"})


class SpatialKeys(TrendKeys):
    neighbours: Annotated[int, Field(ge=1)] | Literal["all"] | None = None
    """Krige from at least this many nearest points, or from "all". By default all up to 1,000 points, else 64."""
    variogram: VariogramKeys = Field(default_factory=VariogramKeys)
    """The variogram of the residuals from the trend, on the transformed scale."""
    cv_block: Positive | None = None
    """The side in metres of the squares that spatial cross-validation holds out. By default a tenth of the area's."""

    def squares(self, rows: pd.DataFrame, result: Result) -> Integers:
        """Each row's square for spatial cross-validation."""
        size = self.cv_block or default_block_size(positions(rows))
        result.metrics["cv_blocks.size_m"] = size
        return number_squares(positions(rows), size)


def quantile_layers(name: str, unit: str | None) -> dict[str, Layer]:
    """The mean and the quantiles that every map of a property has."""
    wording = {"p05": "5th percentile", "p50": "median", "p95": "95th percentile"}
    layers = {
        key: Layer(f"{name}, {wording[key]}", unit, uncertainty=("p05", "p95") * (key == "p50")) for key in QUANTILES
    }
    return {"mean": Layer(f"{name}, predicted mean", unit, uncertainty=("p05", "p95"))} | layers


@dataclass(frozen=True)
class SpatialModel:
    """A fitted model. `design` is None for simple kriging around zero."""

    design: Design | None
    kriging: Kriging
    fit: Fit
    calibration: Points

    def matrix(self, covariates: Covariates, count: int) -> Floats:
        return np.empty((count, 0)) if self.design is None else self.design.matrix(covariates, count)

    def predict(
        self, xy: Floats, covariates: Covariates, lattice: Lattice | None = None, block: Floats | None = None
    ) -> Prediction:
        found = self.kriging.predict(xy, self.matrix(covariates, len(xy)), lattice, block)
        if self.design is None:
            return found
        return Prediction(
            found.mean,
            found.variance + self.design.unseen_variance(covariates, len(xy), self.kriging.trend.coefficients),
        )

    @cached_property
    def leave_one_out(self) -> Prediction:
        return self.kriging.leave_one_out()

    def held_out(self, rows: pd.DataFrame, kriged: Mask, squares: Integers) -> dict[str, Prediction]:
        """Each row's true value as predicted without the row ('cv') and without its fold of squares ('cv_blocks').

        `kriged` marks the rows that the model was fitted to. Rows that spatial cross-validation does not reach are NaN.
        """
        progress.report("Cross-validating")
        xy, covariates = positions(rows), covariates_of(rows)
        mean, variance = np.empty((2, len(rows)))
        errors = self.kriging.points.error_variance[np.argsort(self.kriging.order)]
        mean[kriged], variance[kriged] = self.leave_one_out.mean, np.maximum(self.leave_one_out.variance - errors, 0)
        others = self.predict(xy[~kriged], {name: values[~kriged] for name, values in covariates.items()})
        mean[~kriged], variance[~kriged] = others.mean, others.variance
        blocks = block_predictions(self.kriging, squares[kriged], xy, self.matrix(covariates, len(rows)), squares)
        return {"cv": Prediction(mean, variance), "cv_blocks": blocks}

    def record(self, result: Result, prefix: str, keys: VariogramKeys, what: str) -> None:
        """Store the variogram with its figure, and the trend's coefficients."""
        record_fit(result, f"{prefix}variogram", keys, self.calibration, self.fit, self.kriging.variogram, what)
        result.notes += self.kriging.notes
        result.model[f"{prefix}neighbours"] = self.kriging.neighbours or "all"
        if self.design is not None:
            result.model[f"{prefix}trend"] = self.design.in_own_units(self.kriging.trend.coefficients)


def fit_spatial(
    rows: pd.DataFrame,
    values: Floats,
    error_variance: Floats,
    terms: list[Term] | None,
    variogram: VariogramKeys,
    neighbours: Neighbours,
    calibrating: Mask | None = None,
) -> SpatialModel:
    """Fit to the `calibrating` rows, by default all, and krige from all. `terms` of None means a known mean of zero."""
    own = rows if calibrating is None else rows[calibrating]
    if len(own) < FEWEST_POINTS:
        raise BisError(
            f"Too few points: there are {len(own)}, and kriging needs at least {FEWEST_POINTS}. "
            "Load more, or use more surveys."
        )
    design = None if terms is None else Design(terms, covariates_of(own), len(own))
    matrix = np.empty((len(rows), 0)) if design is None else design.matrix(covariates_of(rows), len(rows))
    points = Points(positions(rows), values, error_variance, matrix)
    calibration = points if calibrating is None else points.take(calibrating)
    progress.report("Fitting the variogram")
    fit = variogram.fitted(calibration)
    trend = None if len(calibration) == len(points) else Kriging(calibration, fit.variogram, 1).trend
    return SpatialModel(design, Kriging(points, fit.variogram, neighbours, trend), fit, calibration)


def linear_terms(
    keys: TrendKeys, groups: list[list[Term]], rows: pd.DataFrame, values: Floats, error_variance: Floats
) -> list[Term]:
    """The terms of a linear trend, chosen by weighted least squares if the job asks for selection.

    A point's weight is one over its whole variance: its own error plus what all share. One over its error alone, as in
    Kempen et al. 2015, would give an exact observation an infinite weight.
    """
    total = float(values.var()) or 1.0
    weights = 1 / (error_variance + max(total - error_variance.mean(), 0.1 * total))
    return choose_terms(groups, keys.select, keys.signs, rows, lambda design: fit_linear(design, values, weights))
