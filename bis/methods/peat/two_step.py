"""A property with many zeros, such as peat thickness: presence times amount (Kempen et al. 2015, 2.5)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from bis.errors import BisError, TooLittleDataError, listing
from bis.methods.base.observed_values import leave_out, positions
from bis.methods.base.parameters import NotNegative, Observed, Product
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.methods.geostatistics.back_transform import BackTransform
from bis.methods.geostatistics.spatial_model import SpatialKeys, SpatialModel, fit_spatial
from bis.methods.geostatistics.trends import TrendKeys, covariates_in, extrapolation, flattened
from bis.methods.peat.presence import Presence, PresenceKeys, Stages, fit_presence
from bis.methods.peat.zero_inflated import read_zero_inflated
from bis.methods.pipeline.distributions import ZeroInflated
from bis.methods.pipeline.method import GridMethod, Model, Scale
from bis.methods.pipeline.surface import Covariate, Places
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Mask
from bis.stats.geostatistics.kriging import Prediction
from bis.store.jobs.inputs import Inputs

_SUBAREA = "@subarea"


class Parameters(SpatialKeys, GridMethod, Observed):
    cv_columns = ("observed", "lower", "upper", "is_updated", "predicted", "presence", "prediction", "variance")

    updated: Product | None = None
    """The points of a `peat_update` job. They stand in for the observations at their sites."""
    threshold: NotNegative | None = None
    """Less than this counts as absent. By default 1 cm for a length, and otherwise only zero does."""
    transform: Scale = "log"
    """The scale on which the amount is kriged. "auto" takes the one that predicts best in cross-validation."""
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
        if self.updated and self.transform != "log":
            raise ValueError('Updated points carry the variance of their logarithm, so they need transform = "log".')
        return self

    def trends(self) -> list[TrendKeys]:
        return [self, self.presence.trend(self)]

    def read(self, inputs: Inputs, result: Result) -> Training:
        names = flattened([*self.covariates, *(self.presence.covariates or [])])
        request = self.request(self.property, self.surveys, self.visits)
        rows = read_zero_inflated(inputs, request, self.updated, self.scale(), self.threshold, result)
        surface = self.surface(inputs, names, rows, result)
        for stages in (self.stages, self.presence.stages):
            named = {name for surveys in stages.model_dump().values() for name in surveys or ()}
            if absent := sorted(named - set(rows.survey)):
                raise BisError(
                    f"The stages name {listing(absent)}, which gave this job no points. "
                    f"It has points from {listing(rows.survey.unique())}."
                )
        rows = surface.attach(rows, names, result)
        if self.subareas:
            from bis.methods.base.class_areas import read_classes

            classes = read_classes(inputs, self.subareas, surface.grid)
            rows[f"@{_SUBAREA}"] = codes = classes.at(positions(rows))
            rows = leave_out(result, rows, np.isnan(codes), "it lies in no subarea")
            subareas = Covariate(
                lambda window: np.nan_to_num(classes.read(window), nan=np.inf),  # a gap here is no missing covariate
                classes.at,
                classes={int(code): classes.name(code) for code in np.unique(codes[~np.isnan(codes)])},
            )
            surface = replace(surface, covariates=surface.covariates | {_SUBAREA: subareas})
        return Training(rows, inputs.measured(self.property), surface, self.scale())

    def fit(self, training: Training, whole: "TwoStep | None" = None, keep_variogram: bool = False) -> "TwoStep":
        names = training.surface.covariates[_SUBAREA].classes if self.subareas else {0: ""}
        parts = {}
        for code, name in (names or {}).items():
            own, earlier = training.take(_subareas(training.places) == code), whole.parts[code] if whole else None
            try:
                parts[code] = self._fit_subarea(name, own, earlier, keep_variogram)
            except BisError as error:
                if not (whole and self.subareas):  # cross-validation can still score the other subareas
                    raise type(error)(f"In the subarea {name}: {error}" if name else str(error)) from error
        return TwoStep(self, parts)

    def _fit_subarea(self, name: str, training: Training, whole: "_Subarea | None", keep_variogram: bool) -> "_Subarea":
        present = training.take(~np.isnan(training.values))
        selecting, calibrating, predicting = self.stages.masks(present.rows)
        if not selecting.any():
            raise TooLittleDataError(
                f"{self.property} is absent at every point that could serve to model its amount. "
                "Check the surveys and the threshold."
            )
        terms, kriged = self.linear_terms(present.take(selecting)), present.take(predicting)
        if whole is None:
            amount = fit_spatial(kriged, terms, self.variogram, self.neighbours, calibrating[predicting])
        else:
            amount = whole.amount.refit(kriged, terms, keep_variogram, calibrating[predicting])
        presence = fit_presence(training, self.presence, self, whole.presence if whole else None, keep_variogram)
        back = whole.back if whole and keep_variogram else BackTransform.of(amount, kriged)
        return _Subarea(name, presence, amount, back)

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> "TwoStep":
        assert isinstance(whole, TwoStep)
        return self.fit(part, whole, keep_variogram)

    def can_keep_variogram(self) -> bool:
        is_open = self.presence.residuals != "none" and self.presence.variogram.is_open()
        return is_open or self.presence.residuals == "auto" or self.variogram.is_open() or self.transform != "none"


def _subareas(places: Places) -> Floats:
    return places.covariates.get(_SUBAREA, np.zeros(len(places)))


@dataclass(frozen=True)
class _Subarea:
    name: str
    presence: Presence
    amount: SpatialModel
    back: BackTransform


@dataclass(frozen=True)
class TwoStep(Model):
    """The models of presence and of the amount, for each subarea by its code. Without subareas the code is 0."""

    gap = "they lie in no subarea, or in one without points"

    keys: Parameters
    parts: dict[int, _Subarea]

    def _split(self, places: Places) -> Iterator[tuple[_Subarea, Mask, Places]]:
        for code, part in self.parts.items():
            if (own := _subareas(places) == code).any():
                yield part, own, places.take(own)

    def predict(self, places: Places) -> ZeroInflated:
        found = np.full((4, len(places)), np.nan)
        for part, own, inside in self._split(places):
            amount = part.amount.predict(inside)
            variance = amount.variance * part.amount.widening
            found[:, own] = amount.mean, variance, part.back.mean(amount), part.presence.predict(inside)
        return ZeroInflated(Prediction(found[0], found[1]), self.keys.scale(), found[2], presence=found[3])

    def rasters(self, training: Training) -> list[str]:
        designs = (each.design for part in self.parts.values() for each in (part.amount, part.presence))
        return covariates_in(*designs) + ([_SUBAREA] if self.keys.subareas else [])

    def reaches(self, places: Places) -> Mask:
        return np.isin(_subareas(places), list(self.parts))

    def extrapolation(self, places: Places) -> tuple[Mask, Mask]:
        flags = np.zeros((2, len(places)), bool)
        for part, own, inside in self._split(places):
            flags[:, own] = extrapolation(inside, part.amount.design, part.presence.design)
        return flags[0], flags[1]

    def rivals(self, training: Training) -> list["TwoStep"]:
        found = []
        for code, part in self.parts.items():
            kriged = training.take(training.rows.index.isin(part.amount.kriged.index))
            others = (replace(part, amount=each) for each in part.amount.plausible(kriged))
            found += [replace(self, parts=self.parts | {code: each}) for each in others]
        return found

    def record(self, training: Training, result: Result) -> None:
        for part in self.parts.values():
            prefix = f"{''.join(each if each.isalnum() else '_' for each in part.name)}." if part.name else ""
            part.amount.record(result, prefix, f"{self.keys.transform}({self.keys.property}) where present")
            part.amount.record_widening(result)
            part.back.record(result, prefix)
            part.presence.record(result, f"{prefix}presence_")
