"""A property with many zeros, such as peat thickness: presence times amount (Kempen et al. 2015, 2.5)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError, TooLittleDataError, listing
from bis.methods.base.class_areas import read_classes
from bis.methods.base.observed_values import leave_out, positions
from bis.methods.base.parameters import NotNegative, Observed, Product
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.methods.geostatistics.calibrating import calibrated, record_calibration
from bis.methods.geostatistics.spatial_model import SpatialKeys, SpatialModel, fit_spatial
from bis.methods.geostatistics.trends import TrendKeys, covariates_in, extrapolation, flattened
from bis.methods.peat.presence import Presence, PresenceKeys, Stages, fit_presence
from bis.methods.peat.zero_inflated import default_threshold, read_zero_inflated, with_amounts
from bis.methods.pipeline.distributions import ZeroInflated
from bis.methods.pipeline.method import GridMethod, Model, Scale
from bis.methods.pipeline.surface import Covariate, Places, Surface
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Mask
from bis.stats.geostatistics.calibration import Calibration
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.soft import Soft
from bis.stats.geostatistics.transforms import Transform
from bis.store.jobs.inputs import Inputs

_SUBAREA = "@subarea"


class Parameters(SpatialKeys, GridMethod, Observed):
    cv_columns = ("observed", "lower", "upper", "is_updated", "predicted", "presence", "prediction", "variance")

    updated: Product | None = None
    """The points of a `peat_update` job. They stand in for the observations at their sites."""
    threshold: NotNegative | None = None
    """Less than this counts as absent. By default 1 cm for a length, and otherwise only zero does."""
    transform: Scale | None = None
    """The scale on which the amount is kriged. "auto" is a power that is fitted to the amounts. It is the default,
    but with `updated`, or with a variogram that gives a nugget, a sill or a range, the default is "log".
    """
    stages: Stages = Field(default_factory=Stages)
    """Which surveys serve the model of the amount."""
    presence: PresenceKeys = Field(default_factory=PresenceKeys)
    """The logistic model of presence."""
    subareas: Product | None = None
    """A class raster, or a polygon map by its map units. Each subarea gets its own models."""

    rules = (
        Only("depth", "depths").without("updated").because("a thickness is not measured by layer"),
        Only("stages.selection").when("when covariates are selected", lambda keys: keys.selects()),
        Only("presence.stages.selection").when(
            "when the covariates of presence are selected", lambda keys: keys.presence.trend(keys).selects()
        ),
    )

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.updated and self.scale() != "log":
            raise ValueError('Updated points carry the variance of their logarithm, so they need transform = "log".')
        return self

    def default_scale(self) -> Scale:
        return "log" if self.updated or self.variogram.gives_parameters() else "auto"

    def trends(self) -> list[TrendKeys]:
        return [self, self.presence.trend(self)]

    def read(self, inputs: Inputs, result: Result) -> Training:
        names = flattened([*self.covariates, *(self.presence.covariates or [])])
        request = self.request(self.property, self.surveys, self.visits)
        measured = inputs.measured(self.property)
        threshold = default_threshold(measured) if self.threshold is None else self.threshold
        rows = read_zero_inflated(inputs, request, self.updated, threshold, result)
        surface = self.surface(inputs, names, rows, result)
        self._refuse_absent_surveys(rows)
        rows = surface.attach(rows, names, result)
        if self.subareas:
            rows, surface = _with_subareas(inputs, self.subareas, rows, surface, result)

        def transform_for(amounts: Soft, present: pd.DataFrame) -> Transform:
            _, calibrating, _ = self.stages.masks(present)
            return self.transform_for(amounts.take(calibrating), present[calibrating], measured, surface)

        rows, transform = with_amounts(rows, measured, threshold, transform_for)
        return Training(rows, measured, surface, transform)

    def _refuse_absent_surveys(self, rows: pd.DataFrame) -> None:
        for stages in (self.stages, self.presence.stages):
            if absent := sorted(stages.surveys() - set(rows.survey)):
                raise BisError(
                    f"The stages name {listing(absent)}, which gave this job no points.",
                    f"It has points from {listing(rows.survey.unique())}.",
                )

    def fit(self, training: Training, full_model: "TwoStep | None" = None, keep_variogram: bool = False) -> "TwoStep":
        """Fit each subarea's models. `full_model` is that of all the points, if these are a part."""
        if not self.subareas:
            earlier = full_model.subareas[0] if full_model else None
            return TwoStep(self, training.transform, {0: self._fit_subarea("", training, earlier, keep_variogram)})
        subareas = {}
        for code, name in (training.surface.covariates[_SUBAREA].classes or {}).items():
            inside = training.take(_subarea_codes(training.places) == code)
            earlier = full_model.subareas[code] if full_model else None
            try:
                subareas[code] = self._fit_subarea(name, inside, earlier, keep_variogram)
            except BisError as error:
                if not full_model:  # in cross-validation, the other subareas can still be scored
                    raise type(error)(f"In the subarea {name}: " + error.cause, error.remedy) from error
        return TwoStep(self, training.transform, subareas)

    def _fit_subarea(
        self, name: str, training: Training, earlier: "_Subarea | None", keep_variogram: bool
    ) -> "_Subarea":
        present = training.take(~np.isnan(training.values))
        selecting, calibrating, predicting = self.stages.masks(present.rows)
        if not selecting.any():
            raise TooLittleDataError(
                f"{self.property} is absent at every point that could serve to model its amount.",
                "Check the surveys and the threshold.",
            )
        terms = self.linear_terms(present.take(selecting))
        kriged_from = present.take(predicting)
        if earlier is None:
            amount = fit_spatial(kriged_from, terms, self.variogram, self.neighbours, calibrating[predicting])
        else:
            amount = earlier.amount.refit(kriged_from, terms, keep_variogram, calibrating[predicting])
        presence = fit_presence(training, self.presence, self, earlier.presence if earlier else None, keep_variogram)
        calibration = earlier.calibration if earlier and keep_variogram else calibrated(amount, kriged_from)
        return _Subarea(name, presence, amount, calibration)

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> "TwoStep":
        assert isinstance(whole, TwoStep)
        return self.fit(part, whole, keep_variogram)


def _with_subareas(
    inputs: Inputs, name: str, rows: pd.DataFrame, surface: Surface, result: Result
) -> tuple[pd.DataFrame, Surface]:
    """The points that lie in a subarea, and the surface, both with the subarea's code as a covariate."""
    classes = read_classes(inputs, name, surface.grid)
    codes = classes.at(positions(rows))
    rows = leave_out(result, rows.assign(**{f"@{_SUBAREA}": codes}), np.isnan(codes), "it lies in no subarea")
    subareas = Covariate(
        lambda window: np.nan_to_num(classes.read(window), nan=np.inf),  # a gap here is no missing covariate
        classes.at,
        classes={int(code): classes.name(code) for code in np.unique(codes[~np.isnan(codes)])},
    )
    return rows, replace(surface, covariates=surface.covariates | {_SUBAREA: subareas})


def _subarea_codes(places: Places) -> Floats:
    return places.covariates.get(_SUBAREA, np.zeros(len(places)))


@dataclass(frozen=True)
class _Subarea:
    name: str
    presence: Presence
    amount: SpatialModel
    calibration: Calibration

    @property
    def prefix(self) -> str:
        """What the names of its metrics start with. It is empty if the job has no subareas."""
        word = "".join(character if character.isalnum() else "_" for character in self.name)
        return f"{word}." if word else ""


@dataclass(frozen=True)
class TwoStep(Model):
    """The models of presence and of the amount, for each subarea by its code. Without subareas the code is 0."""

    gap = "they lie in no subarea, or in one without points"

    keys: Parameters
    transform: Transform
    subareas: dict[int, _Subarea]

    def _by_subarea(self, places: Places) -> Iterator[tuple[_Subarea, Mask]]:
        """Each subarea that has any of the places, and which those are."""
        for code, subarea in self.subareas.items():
            is_inside = _subarea_codes(places) == code
            if is_inside.any():
                yield subarea, is_inside

    def predict(self, places: Places) -> ZeroInflated:
        scaled_mean, scaled_variance, presence = np.full((3, len(places)), np.nan)
        for subarea, is_inside in self._by_subarea(places):
            inside = places.take(is_inside)
            amount = subarea.calibration(subarea.amount.predict(inside), partial(subarea.amount.distances_m, inside))
            scaled_mean[is_inside], scaled_variance[is_inside] = amount.mean, amount.variance
            presence[is_inside] = subarea.presence.predict(inside)
        return ZeroInflated(Prediction(scaled_mean, scaled_variance), self.transform, presence=presence)

    def rasters(self, training: Training) -> list[str]:
        designs = (model.design for subarea in self.subareas.values() for model in (subarea.amount, subarea.presence))
        return covariates_in(*designs) + ([_SUBAREA] if self.keys.subareas else [])

    def reaches(self, places: Places) -> Mask:
        return np.isin(_subarea_codes(places), list(self.subareas))

    def extrapolation(self, places: Places) -> tuple[Mask, Mask]:
        is_extrapolated, is_held_back = np.zeros((2, len(places)), bool)
        for subarea, is_inside in self._by_subarea(places):
            is_extrapolated[is_inside], is_held_back[is_inside] = extrapolation(
                places.take(is_inside), subarea.amount.design, subarea.presence.design
            )
        return is_extrapolated, is_held_back

    def record(self, training: Training, result: Result) -> None:
        for subarea in self.subareas.values():
            subarea.amount.record(result, subarea.prefix, f"{self.transform.title(self.keys.property)} where present")
            record_calibration(subarea.calibration, result, subarea.prefix)
            subarea.presence.record(result, f"{subarea.prefix}presence_")
