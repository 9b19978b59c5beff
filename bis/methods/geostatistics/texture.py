"""Clay, silt and sand that add up to 100, and the USDA texture class, by kriging log-ratios."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bis.methods.base.parameters import Layered, Names
from bis.methods.base.result import Layer, Result
from bis.methods.geostatistics.calibrating import record_calibration
from bis.methods.geostatistics.spatial_model import SpatialKeys, SpatialModel, fit_spatial
from bis.methods.geostatistics.texture_samples import FRACTIONS, LOG_VARIANCES, read_samples
from bis.methods.geostatistics.trends import covariates_in, extrapolation, flattened
from bis.methods.pipeline.distributions import Columns, Layers, Quantiles
from bis.methods.pipeline.method import GridMethod, Model, OnOneScale, Realiser
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training, without_copies
from bis.soil.properties import Property
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats, Mask, chunks
from bis.stats.draws import Draws
from bis.stats.ensemble.curves import curves_of, even_scores
from bis.stats.geostatistics.calibration import Calibration
from bis.stats.geostatistics.points import Points
from bis.stats.trends.compositions import BASIS, CLASSES, USDA_SILT_UM, fractions_of, usda_class, with_conversion_error
from bis.stats.trends.design_matrix import Design
from bis.store.jobs.inputs import Inputs

_CELLS_AT_ONCE = 256
_SAMPLES = 256


class Parameters(OnOneScale, SpatialKeys, GridMethod, Layered):  # type: ignore[misc]  # it has only one scale
    cv_columns = ("observed", "predicted", "silt", "predicted_silt", "sand", "predicted_sand")

    surveys: Names | None = None
    """The surveys to use. By default all."""
    visits: Literal["latest", "all"] = "latest"
    """Whether a revisited site counts with its latest visit, or with all of them."""

    def read(self, inputs: Inputs, result: Result) -> Training:
        requests = {name: self.request(name, self.surveys, self.visits) for name in FRACTIONS}
        rows = read_samples(inputs, requests, result)
        names = flattened(self.covariates)
        surface = self.surface(inputs, names, rows, result)
        rows = without_copies(surface.attach(rows, names, result), result, FRACTIONS)
        # The pipeline knows one value at a point, which is that of clay.
        rows = rows.assign(**dict.fromkeys(("observed", "lower", "upper", "value"), rows.clay), error_variance=0.0)
        return Training(rows, Property("texture", "%", 0, 100), surface)

    def fit(self, training: Training, whole: "Texture | None" = None, keep_variogram: bool = False) -> "Texture":
        rows = training.rows
        logs = np.log(rows[FRACTIONS].to_numpy(float))
        variances = rows[LOG_VARIANCES].to_numpy(float)
        basis = whole.basis if whole and keep_variogram else self._uncorrelated(training, logs)
        models = []
        for number, contrast in enumerate(basis):
            log_ratio = training.with_exact(logs @ contrast, variances @ contrast**2)
            terms = self.linear_terms(log_ratio)
            if whole:
                models.append(whole.ratios[number].refit(log_ratio, terms, keep_variogram))
            else:
                models.append(fit_spatial(log_ratio, terms, self.variogram, self.neighbours))
        converted_band = float(np.sqrt(np.mean(np.log(rows.silt_end_um / USDA_SILT_UM) ** 2)))
        return Texture(basis, models, converted_band)

    def _uncorrelated(self, training: Training, logs: Floats) -> Floats:
        """The two contrasts whose residuals from a trend are uncorrelated, so that each can be kriged alone."""
        places = training.places
        residuals = []
        for values in BASIS @ logs.T:
            terms = self.linear_terms(training.with_exact(values, 0 * values))
            design = Design(terms, places.covariates, len(places)).matrix(places.covariates, len(places))
            residuals.append(Points.of(places.xy, values, design=design).residuals())
        variances, axes = np.linalg.eigh(np.cov(residuals))
        varies_both_ways = variances[0] > 1e-9 * variances[1]
        basis = axes.T[::-1] @ BASIS if varies_both_ways else BASIS
        # An eigenvector's sign is arbitrary, so each contrast is made to rise with clay.
        return np.asarray(basis * np.where(basis[:, :1] < 0, -1, 1))

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> "Texture":
        assert isinstance(whole, Texture)
        return self.fit(part, whole, keep_variogram)


@dataclass(frozen=True)
class Composition(Quantiles):
    """The distribution of clay, which has those of all three `fractions`, the class of their means, and its chance."""

    fractions: tuple[Quantiles, ...] = ()
    classes: Floats | None = None
    certainty: Floats | None = None

    def layers(self, measured: Property) -> Layers:
        assert self.classes is not None and self.certainty is not None
        layers: Layers = {}
        for name, fraction in zip(FRACTIONS, self.fractions, strict=True):
            alone = fraction.layers(replace(measured, name=name))
            layer, cells = alone["mean"]
            limits = f"{name}_p05", f"{name}_p95"
            layers[name] = (
                replace(layer, uncertainty=limits, settled={"part": name}, subject=Subject(name, "mean")),
                cells,
            )
            for limit in ("p05", "p95"):
                layer, cells = alone[limit]
                layers[f"{name}_{limit}"] = replace(layer, subject=Subject(name, limit)), cells
        return layers | {
            "class": (Layer("USDA texture class", classes=CLASSES), self.classes),
            "class_probability": (Layer("The probability of the mapped texture class", "1"), self.certainty),
        }

    def against(self, points: Columns) -> Columns:
        checked = super().against(points)
        for name, fraction in zip(FRACTIONS[1:], self.fractions[1:], strict=True):
            of_fraction = fraction.against(points | {"observed": points[name]})
            checked[f"predicted_{name}"] = of_fraction["predicted"]
            checked[f"score.{name}.mae"] = abs(of_fraction["predicted"] - points[name])
            checked[f"score.{name}.coverage"] = of_fraction["is_inside"]
        assert self.certainty is not None
        is_right = np.asarray(self.classes == usda_class(*(points[name].astype(float) for name in FRACTIONS)))
        return checked | {"score.class.right": is_right, "score.class.probability": self.certainty}


@dataclass(frozen=True)
class Texture(Model):
    """A model of each of two log-ratios. With a `fraction` it is the model of just that one.

    `converted_band` is the root mean square, over the points, of the log of their silt's end over 50 µm.
    """

    basis: Floats
    ratios: list[SpatialModel]
    converted_band: float = 0.0
    fraction: int | None = None

    def predict(self, places: Places) -> Quantiles:
        kriged = [model.predict(places) for model in self.ratios]
        centres = np.array([ratio.mean for ratio in kriged], np.float32)[..., None]
        variances = [ratio.variance * model.widening for ratio, model in zip(kriged, self.ratios, strict=True)]
        spreads = np.sqrt(variances).astype(np.float32)[..., None]
        # There is a row of scores for each log-ratio, and one for the error of converting the silt.
        scores = even_scores(3 if self.converted_band else 2, _SAMPLES).astype(np.float32)[:, None]
        means = np.empty((len(FRACTIONS), len(places)))
        curves: list[list[Floats]] = [[] for _ in FRACTIONS]
        classes, certainty = np.empty((2, len(places)))
        for part in chunks(len(places), _CELLS_AT_ONCE):
            drawn = fractions_of(centres[:, part] + spreads[:, part] * scores[:2], self.basis)
            means[:, part] = drawn.mean(axis=2)
            if self.converted_band:
                drawn = with_conversion_error(drawn, self.converted_band, scores[2])
            classes[part] = usda_class(*means[:, part])
            certainty[part] = np.mean(usda_class(*drawn) == classes[part, None], axis=1)
            for number, fraction_draws in enumerate(drawn):
                curves[number].append(curves_of(fraction_draws))
        fractions = tuple(Quantiles(np.vstack(parts), mean) for parts, mean in zip(curves, means, strict=True))
        if self.fraction is not None:
            return fractions[self.fraction]
        clay = fractions[0]
        return Composition(clay.curves, clay.expected, fractions=fractions, classes=classes, certainty=certainty)

    def properties(self) -> dict[str, Model]:
        return {name: replace(self, fraction=number) for number, name in enumerate(FRACTIONS)}

    def simulate(self, training: Training, draws: Draws) -> Realiser:
        ratios = [model.simulate(draws.of(number), training.surface.grid) for number, model in enumerate(self.ratios)]
        conversion_scores = draws.of("conversion").normals(1)  # one for the whole map, so it does not average out

        def realise(places: Places) -> Floats:
            fractions = fractions_of(np.array([ratio(places) for ratio in ratios]), self.basis)
            return with_conversion_error(fractions, self.converted_band, conversion_scores)[self.fraction or 0]

        return realise

    def rasters(self, training: Training) -> list[str]:
        return covariates_in(*(model.design for model in self.ratios))

    def extrapolation(self, places: Places) -> tuple[Mask, Mask]:
        return extrapolation(places, *(model.design for model in self.ratios))

    def record(self, training: Training, result: Result) -> None:
        result.model["contrasts"] = self.basis.tolist()
        for name, model in zip(("first", "second"), self.ratios, strict=True):
            model.record(result, f"{name}_", f"the {name} log-ratio")
        record_calibration(Calibration(widening=self.ratios[0].widening), result)
        result.summary.append(
            "An error without a name is that of clay. The metrics also score silt, sand and the class."
        )
