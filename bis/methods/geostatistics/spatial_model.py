"""A trend with kriged residuals: fitting it, predicting with it, and its cross-validation in closed form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from bis import progress
from bis.errors import BisError
from bis.methods.base.result import Result
from bis.methods.geostatistics.trends import TrendKeys
from bis.methods.geostatistics.variograms import VariogramKeys, record_fit
from bis.methods.mapping.training import Places, Training
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.crossvalidation import block_predictions
from bis.stats.geostatistics.fitting import Fit
from bis.stats.geostatistics.kriging import Kriging, Neighbours, Prediction
from bis.stats.geostatistics.points import Points
from bis.stats.trends.design_matrix import Design, Term

FEWEST_POINTS = 4


class SpatialKeys(TrendKeys):
    """The keys of a trend and of the kriging of its residuals."""

    neighbours: Annotated[int, Field(ge=1)] | Literal["all"] | None = None
    """Krige from at least this many nearest points, or from "all". By default all up to 1,000 points, else 64."""
    variogram: VariogramKeys = Field(default_factory=VariogramKeys)
    """The variogram of the residuals from the trend, on the transformed scale."""


@dataclass(frozen=True)
class SpatialModel:
    """A fitted model, with the keys of its variogram. `design` is None for simple kriging around zero."""

    design: Design | None
    kriging: Kriging
    keys: VariogramKeys
    fit: Fit
    calibration: Points

    def matrix(self, places: Places) -> Floats:
        """The trend's design matrix (m, p) at the places."""
        return _matrix(self.design, places)

    def predict(self, places: Places, block: Floats | None = None) -> Prediction:
        """Krige at the places, or over the `block` of offsets around each. A class without points adds variance."""
        found = self.kriging.predict(places.xy, self.matrix(places), places.lattice, block)
        if self.design is None:
            return found
        unseen = self.design.unseen_variance(places.covariates, len(places), self.kriging.trend.coefficients)
        return Prediction(found.mean, found.variance + unseen)

    @cached_property
    def leave_one_out(self) -> Prediction:
        """Each kriged point as predicted from the others. The variance includes the point's own error."""
        return self.kriging.leave_one_out()

    def held_out(self, places: Places, kriged: Mask, squares: Integers) -> dict[str, Prediction]:
        """Each point's true value as predicted without it ('cv') and without its fold of squares ('cv_blocks').

        `kriged` marks the points that the model was fitted to. Those that spatial cross-validation skips are NaN.
        """
        mean, variance = np.empty((2, len(places)))
        errors = self.kriging.points.error_variance[np.argsort(self.kriging.order)]
        mean[kriged], variance[kriged] = self.leave_one_out.mean, np.maximum(self.leave_one_out.variance - errors, 0)
        others = self.predict(places.take(~kriged))
        mean[~kriged], variance[~kriged] = others.mean, others.variance
        blocks = block_predictions(self.kriging, squares[kriged], places.xy, self.matrix(places), squares)
        return {"cv": Prediction(mean, variance), "cv_blocks": blocks}

    def record(self, result: Result, prefix: str, what: str) -> None:
        """Store the variogram of `what` with its figure, and the trend's coefficients."""
        record_fit(result, f"{prefix}variogram", self.keys, self.calibration, self.fit, self.kriging.variogram, what)
        result.notes += self.kriging.notes
        result.model[f"{prefix}neighbours"] = self.kriging.neighbours or "all"
        if self.design is not None:
            result.model[f"{prefix}trend"] = self.design.in_own_units(self.kriging.trend.coefficients)


def _matrix(design: Design | None, places: Places) -> Floats:
    return np.empty((len(places), 0)) if design is None else design.matrix(places.covariates, len(places))


def fit_spatial(
    training: Training,
    terms: list[Term] | None,
    variogram: VariogramKeys,
    neighbours: Neighbours,
    calibrating: Mask | None = None,
) -> SpatialModel:
    """Fit to the `calibrating` points, by default all, and krige from all. Without `terms` the mean is zero."""
    places = training.places
    own = places if calibrating is None else places.take(calibrating)
    if len(own) < FEWEST_POINTS:
        raise BisError(
            f"Too few points: there are {len(own)}, and kriging needs at least {FEWEST_POINTS}. "
            "Load more, or use more surveys."
        )
    design = None if terms is None else Design(terms, own.covariates, len(own))
    points = Points(places.xy, training.values, training.error_variance, _matrix(design, places))
    calibration = points if calibrating is None else points.take(calibrating)
    progress.report("Fitting the variogram")
    fit = variogram.fitted(calibration)
    trend = None if len(calibration) == len(points) else Kriging(calibration, fit.variogram, 1).trend
    return SpatialModel(design, Kriging(points, fit.variogram, neighbours, trend), variogram, fit, calibration)
