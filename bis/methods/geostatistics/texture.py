"""Clay, silt and sand that add up to 100, and the USDA texture class, by kriging log-ratios."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from bis.errors import BisError, TooLittleDataError, counted, listing
from bis.methods.base.observed_values import leave_out, read_points
from bis.methods.base.parameters import Layered, Names
from bis.methods.base.result import Layer, Result
from bis.methods.geostatistics.silt_sizes import VISIT, silt_limits
from bis.methods.geostatistics.spatial_model import SpatialKeys, SpatialModel, fit_spatial
from bis.methods.geostatistics.trends import covariates_in, extrapolation, flattened
from bis.methods.pipeline.distributions import Layers, Quantiles
from bis.methods.pipeline.method import GridMethod, Model, OnOneScale, Realiser
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Mask, chunks
from bis.stats.ensemble.curves import curves_of, even_scores
from bis.stats.geostatistics.points import Points
from bis.stats.simulation.draws import Draws
from bis.stats.trends.compositions import (
    BASIS,
    CLASSES,
    USDA_SILT_UM,
    fractions_of,
    to_usda_limit,
    usda_class,
    with_conversion_error,
)
from bis.stats.trends.design_matrix import Design
from bis.store.jobs.inputs import Inputs

FRACTIONS = ["clay", "silt", "sand"]
_SAMPLE = ["survey", "site", "x", "y", "observed_on"]
_LOG_VARIANCES = [f"{name}_log_variance" for name in FRACTIONS]
_MOST_OFF = 10
_SAMPLES = 256


class Parameters(OnOneScale, SpatialKeys, GridMethod, Layered):  # type: ignore[misc]  # it has only one scale
    cv_columns = ("observed", "predicted", "silt", "predicted_silt", "sand", "predicted_sand")

    surveys: Names | None = None
    """The surveys to use. By default all."""
    visits: Literal["latest", "all"] = "latest"
    """Whether a revisited site counts with its latest visit, or with all of them."""

    def read(self, inputs: Inputs, result: Result) -> Training:
        rows, names = _at_usda_limit(_closed(self._samples(inputs, result), result), result), flattened(self.covariates)
        surface = self.surface(inputs, names, rows, result)
        rows = surface.attach(rows, names, result)
        rows = rows.assign(**dict.fromkeys(("observed", "lower", "upper", "value"), rows.clay), error_variance=0.0)
        return Training(rows, Property("texture", "%", 0, 100), surface)

    def _samples(self, inputs: Inputs, result: Result) -> pd.DataFrame:
        """Each sample's fractions in percent with their variances. An interval or a limit counts as uniform."""
        found, lab_methods = [], {}
        for name in FRACTIONS:
            own, by = Result(), units.required_factor(inputs.measured(name).unit, "%", name)
            request = self.request(name, self.surveys, self.visits)
            rows = read_points(inputs, request, own, allow_none=True)
            lab_methods[name] = inputs.lab_methods(request)
            result.notes += [f"For {name}: {note}" for note in own.notes]
            low, high = (np.clip(rows[side] * by, 0, 100) for side in ("low", "high"))
            variance = (high - low) ** 2 / 12 + (rows.sd.fillna(0) * by) ** 2
            rows = rows.assign(**{name: (low + high) / 2, f"{name}_variance": variance})
            columns = rows.groupby(_SAMPLE, dropna=False)[[name, f"{name}_variance"]]
            found.append(columns.mean())
            if replicated := int((columns.size() > 1).sum()):
                result.notes.append(f"The replicates of {name} at {counted(replicated, 'site')} were averaged.")
        if sum(len(each) > 0 for each in found) < 2:
            raise TooLittleDataError(
                "A texture map needs observations of at least two of clay, silt and sand. Load them."
            )
        samples = pd.concat(found, axis=1).sort_index().reset_index()
        samples = samples.merge(silt_limits(lab_methods).reset_index(), "left", VISIT)
        return samples.fillna({"silt_limit_um": USDA_SILT_UM})

    def fit(self, training: Training, whole: "Texture | None" = None, keep_variogram: bool = False) -> "Texture":
        rows = training.rows
        logs, variances = np.log(rows[FRACTIONS].to_numpy(float)), rows[_LOG_VARIANCES].to_numpy(float)
        basis = whole.basis if whole and keep_variogram else self._uncorrelated(training, logs)
        models = []
        for number, contrast in enumerate(basis):
            own = training.with_exact(logs @ contrast, variances @ contrast**2)
            if whole:
                models.append(whole.ratios[number].refit(own, self.linear_terms(own), keep_variogram))
            else:
                models.append(fit_spatial(own, self.linear_terms(own), self.variogram, self.neighbours))
        band = float(np.sqrt(np.mean(np.log(rows.silt_limit_um / USDA_SILT_UM) ** 2)))
        return Texture(basis, models, band)

    def _uncorrelated(self, training: Training, logs: Floats) -> Floats:
        """The two contrasts whose residuals from a trend are uncorrelated, so that each can be kriged alone."""
        places, residuals = training.places, []
        for values in BASIS @ logs.T:
            terms = self.linear_terms(training.with_exact(values, 0 * values))
            design = Design(terms, places.covariates, len(places)).matrix(places.covariates, len(places))
            residuals.append(Points.of(places.xy, values, design=design).residuals())
        variances, axes = np.linalg.eigh(np.cov(residuals))
        basis = axes.T[::-1] @ BASIS if variances[0] > 1e-9 * variances[1] else BASIS
        return np.asarray(basis * np.where(basis[:, :1] < 0, -1, 1))

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> "Texture":
        assert isinstance(whole, Texture)
        return self.fit(part, whole, keep_variogram)

    def can_keep_variogram(self) -> bool:
        return True


def _closed(rows: pd.DataFrame, result: Result) -> pd.DataFrame:
    """The samples with three positive fractions that add up to 100, and the error variances of their logarithms."""
    rows = leave_out(result, rows, (rows[FRACTIONS].count(axis=1) < 2).to_numpy(), "it has only one fraction")
    errors = [f"{name}_variance" for name in FRACTIONS]
    values, variances = rows[FRACTIONS].to_numpy(float), rows[errors].to_numpy(float)
    is_derived = np.isnan(values)
    values = np.where(is_derived, np.maximum(100 - np.nansum(values, axis=1, keepdims=True), 0), values)
    variances = np.where(is_derived, np.nansum(variances, axis=1, keepdims=True), variances)
    gap, doubt = 100 - values.sum(axis=1, keepdims=True), variances.sum(axis=1, keepdims=True)
    is_off = (np.abs(gap) > _MOST_OFF + 2 * np.sqrt(doubt))[:, 0]
    if is_off.all():
        raise BisError("At no site do clay, silt and sand add up to about 100%. Check their columns and units.")
    gain = variances / (doubt + 1)  # the fractions that are least certain take up most of a gap
    values, variances = np.maximum(values + gain * gap, 0), variances * (1 - gain)
    least = min(0.5, values[values > 0].min() / 2)
    cases = {
        "one fraction was taken as what the other two leave": is_derived.any(axis=1),
        "a fraction is an interval, a limit or imprecise, and counts with its variance": doubt[:, 0] > 0,
        "the fractions were scaled to add up to 100": np.abs(gap[:, 0]) > 0.5,
        f"a fraction of zero, which has no logarithm, was taken as {least:g}%": (values == 0).any(axis=1),
    }
    for text, which in cases.items():
        if len(sites := rows.site[which & ~is_off]):
            result.notes.append(f"At {counted(len(sites), 'point')} ({listing(sites, 5)}) {text}.")
    values = np.where(values == 0, least, values)
    rows[_LOG_VARIANCES], rows[FRACTIONS] = np.log1p(variances / values**2), 100 * values / values.sum(1)[:, None]
    return leave_out(result, rows, is_off, f"its fractions miss 100% by more than {_MOST_OFF}")


def _at_usda_limit(rows: pd.DataFrame, result: Result) -> pd.DataFrame:
    """The samples with silt and sand that meet at 50 µm."""
    for limit, count in rows.silt_limit_um[rows.silt_limit_um != USDA_SILT_UM].value_counts().sort_index().items():
        result.notes.append(
            f"At {counted(count, 'point')} silt ends at {limit:g} µm, and was converted to the USDA's 50 µm. The "
            "limits of silt and sand, and the probability of the class, include the error of that."
        )
    silt, sand = to_usda_limit(*rows[["silt", "sand", "silt_limit_um"]].to_numpy(float).T)
    return rows.assign(silt=silt, sand=sand)


@dataclass(frozen=True)
class Composition(Quantiles):
    """The distribution of clay, which has those of all three `fractions`, the class of their means, and its chance."""

    fractions: tuple[Quantiles, ...] = ()
    classes: Floats | None = None
    certainty: Floats | None = None

    def layers(self, measured: Property) -> Layers:
        assert self.classes is not None and self.certainty is not None
        found: Layers = {}
        for name, each in zip(FRACTIONS, self.fractions, strict=True):
            own, limits = each.layers(replace(measured, name=name)), (f"{name}_p05", f"{name}_p95")
            found[name] = replace(own["mean"][0], uncertainty=limits, settled={"part": name}), each.mean()
            found |= {limits[0]: own["p05"], limits[1]: own["p95"]}
        return found | {
            "class": (Layer("USDA texture class", classes=CLASSES), self.classes),
            "class_probability": (Layer("The probability of the mapped texture class", "1"), self.certainty),
        }

    def against(self, rows: pd.DataFrame) -> pd.DataFrame:
        table = super().against(rows)
        for name, each in zip(FRACTIONS[1:], self.fractions[1:], strict=True):
            own = each.against(rows.assign(observed=rows[name]))
            table[f"predicted_{name}"] = own.predicted
            table[f"score.{name}.mae"], table[f"score.{name}.coverage"] = abs(own.predicted - rows[name]), own.is_inside
        is_right = self.classes == usda_class(*rows[FRACTIONS].to_numpy(float).T)
        return table.assign(**{"score.class.right": is_right, "score.class.probability": self.certainty})


@dataclass(frozen=True)
class Texture(Model):
    """A model of each of two log-ratios. With a `fraction` it is the model of just that one.

    `converted_band` is the root mean square, over the points, of the log of their silt's limit over 50 µm.
    """

    basis: Floats
    ratios: list[SpatialModel]
    converted_band: float = 0.0
    fraction: int | None = None

    def predict(self, places: Places) -> Quantiles:
        kriged = [each.predict(places) for each in self.ratios]
        centres = np.array([each.mean for each in kriged], np.float32)[..., None]
        spreads = np.sqrt([each.variance * own.widening for each, own in zip(kriged, self.ratios, strict=True)])
        spreads = spreads.astype(np.float32)[..., None]
        scores = even_scores(3 if self.converted_band else 2, _SAMPLES).astype(np.float32)[:, None]
        means, curves = np.empty((3, len(places))), []
        classes, certainty = np.empty((2, len(places)))
        for part in chunks(len(places), 256):
            drawn = fractions_of(centres[:, part] + spreads[:, part] * scores[:2], self.basis)
            means[:, part] = drawn.mean(axis=2)
            if self.converted_band:
                drawn = with_conversion_error(drawn, self.converted_band, scores[2])
            classes[part] = usda_class(*means[:, part])
            certainty[part] = np.mean(usda_class(*drawn) == classes[part, None], axis=1)
            curves.append([curves_of(each) for each in drawn])
        own = tuple(Quantiles(np.vstack(each), mean) for *each, mean in zip(*curves, means, strict=True))
        if self.fraction is not None:
            return own[self.fraction]
        return Composition(own[0].curves, own[0].expected, fractions=own, classes=classes, certainty=certainty)

    def properties(self) -> dict[str, Model]:
        return {name: replace(self, fraction=number) for number, name in enumerate(FRACTIONS)}

    def simulate(self, training: Training, draws: Draws) -> Realiser:
        ratios = [each.simulate(draws.of(number), training.surface.grid) for number, each in enumerate(self.ratios)]
        conversion_scores = draws.of("conversion").normals(1)  # one for the whole map, so it does not average out

        def realise(places: Places) -> Floats:
            fractions = fractions_of(np.array([ratio(places) for ratio in ratios]), self.basis)
            return with_conversion_error(fractions, self.converted_band, conversion_scores)[self.fraction or 0]

        return realise

    def rasters(self, training: Training) -> list[str]:
        return covariates_in(*(each.design for each in self.ratios))

    def extrapolation(self, places: Places) -> tuple[Mask, Mask]:
        return extrapolation(places, *(each.design for each in self.ratios))

    def record(self, training: Training, result: Result) -> None:
        result.model["contrasts"] = self.basis.tolist()
        for name, each in zip(("first", "second"), self.ratios, strict=True):
            each.record(result, f"{name}_", f"the {name} log-ratio")
        self.ratios[0].record_widening(result)
        result.summary.append(
            "An error without a name is that of clay. The metrics also score silt, sand and the class."
        )
