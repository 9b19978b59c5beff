"""Predict a property from spectra, by an ensemble, Cubist or partial least squares (Viscarra Rossel et al. 2016)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pydantic import Field

from bis import progress
from bis.errors import counted, listing
from bis.messages import Note
from bis.methods.base.cores import SITE
from bis.methods.base.parameters import Count
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.methods.carbon.calibration_set import CalibrationKeys, CalibrationSet, read_calibration_set
from bis.methods.carbon.job_spectra import (
    SAMPLE_PLACE,
    Preprocessing,
    Spectra,
    on_shared_bands,
    preprocessed,
    read_spectra,
    viewed,
)
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.crossvalidation import error_scores
from bis.stats.sensors.averaged_processes import MOST_ANCHORS, EnsembleModel
from bis.stats.sensors.calibration import Library, Model, completed, shared_error, variance_factor
from bis.stats.sensors.spectral_distances import unlike
from bis.stats.trends.learners import CubistModel, LinearModel, folds_of
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_SPECTRA_FOR_MEAN = 1000
"""About so many spectra are enough to see how the mean prediction moves from fold to fold."""
_MANY_FOR_CUBIST = 500_000
"""Spectra times bands, from which Cubist is slow."""
_STORED_RULE_CHARACTERS = 200_000
_Z_90 = 1.645
_LAG_CM = 10


class Parameters(CalibrationKeys):
    """The keys of a model that predicts from spectra."""

    committees: Count = 5
    """Cubist's number of committees."""
    components: Count | None = None
    """The number of PLS components. By default it is chosen within each fold."""
    preprocessing: Preprocessing = Field(default_factory=Preprocessing)
    """What is done to the spectra first."""

    rules = (
        Only("committees").where("model", "cubist"),
        Only("components").where("model", "pls"),
        Only(*(f"preprocessing.{key}" for key in ("baseline_shift", "window", "polynomial", "derivative")))
        .where("model", "cubist", "pls")
        .because("the ensemble has its own filters"),
    )


@dataclass(frozen=True)
class _Learner:
    """Fits the job's kind of model, and predicts with it within the property's bounds."""

    keys: Parameters
    views: dict[str, Integers]
    bounds: tuple[float, float]

    @property
    def seed(self) -> int:
        return self.keys.seed or 0

    def fit(self, library: Library) -> Model:
        return library.fitted(self._fit_to_exact_values, self.seed)

    def _fit_to_exact_values(self, features: Floats, values: Floats, groups: Integers) -> Model:
        if self.keys.model == "ensemble":
            return EnsembleModel.fit(features, values, self.views, self.seed)
        if self.keys.model == "pls":
            return LinearModel.fit(features, values, self.keys.components, groups, self.seed)
        return CubistModel.fit(features, values, self.keys.committees, self.seed)

    def predict(self, model: Model, features: Floats) -> tuple[Floats, Floats]:
        means, relative_variances = _moments(model, features)
        return np.clip(means, *self.bounds), relative_variances


@dataclass(frozen=True)
class _CrossValidation:
    """Each calibration spectrum's fold, and its prediction from the other folds."""

    folds: Integers
    predicted: Floats
    relative_variances: Floats
    mean_by_fold: Floats
    """The mean that each fold's model predicts for the job's spectra. Its spread is an error that they all share."""


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Calibrate on the spectra that have a lab value, cross-validate, and predict for all."""
    result, measured = Result(), inputs.measured(parameters.property)
    spectra, calibration_spectra = _read(parameters, inputs)
    result.notes += spectra.notes
    calibration = read_calibration_set(parameters, inputs, calibration_spectra, result)
    library = calibration.for_fitting()

    learner = _Learner(parameters, calibration_spectra.sets, measured.bounds)
    held_out = _cross_validate(learner, library, spectra)
    model = learner.fit(library)
    scores, errors = _scores(held_out.predicted, library.low, library.high)
    result.measure("cv", scores)
    is_ensemble = parameters.model == "ensemble"
    variance_scale = _ensemble_variance_scale(library, held_out, result) if is_ensemble else scores["rmse"] ** 2
    if calibration.is_for_test.any():
        _score_on_test(learner, model, calibration, variance_scale, result)
    _record_model(model, parameters, library, result)

    checks = calibration.names[~calibration.is_for_test].assign(
        observed=np.where(library.low == library.high, library.low, np.nan), predicted=held_out.predicted
    )
    core_correlation = (
        _correlation_in_cores(checks.assign(error=errors), measured.name, result) if "site" in checks else 0.0
    )
    unbounded, relative_variances = _moments(model, spectra.features)
    predictions = spectra.rows.filter(["sample", *SAMPLE_PLACE]).assign(
        predicted=np.clip(unbounded, *measured.bounds),
        variance=variance_scale * relative_variances,
        calibration_sd=shared_error(errors, library.groups, held_out.mean_by_fold),
        is_predicted=True,
        is_unlike=_is_unlike(library, spectra, model, result),
        core_variance=core_correlation * variance_scale * relative_variances,
    )
    if outside_count := int(np.sum(unbounded != predictions.predicted)):
        count = counted(outside_count, "prediction")
        result.notes.append(Note(f"{count} lay outside the bounds of {measured.name}, and were set to the bound."))

    result.tables["predictions"] = Tabular(
        predictions,
        f"{measured.name}, predicted from spectra",
        units={"predicted": measured.unit},
        facts={"property": measured.name, "value": "predicted"},
        subject=Subject(measured.name),
    )
    chart = {"x": "observed", "y": ["predicted"], "scatter": True}
    result.tables["cross_validation"] = Tabular(
        checks.sort_index(),
        "Ten-fold cross-validation",
        chart=chart,
        subject=Subject(measured.name, "cross_validation"),
    )
    result.summary.append(
        f"Predicted {measured.name} for {len(predictions):,} spectra from {len(checks):,} lab values. In "
        f"cross-validation the model was off by {amount(result.metrics['cv.mae'], measured.unit)} on average."
    )
    return result


def _read(parameters: Parameters, inputs: Inputs) -> tuple[Spectra, Spectra]:
    """The spectra to predict for and those to calibrate on, with the same features."""
    steps = parameters.preprocessing
    with_features = viewed if parameters.model == "ensemble" else preprocessed
    spectra = read_spectra(inputs, parameters.spectra, steps)
    if not parameters.calibration:
        spectra = with_features(spectra, steps)
        return spectra, spectra
    spectra, calibration_spectra = on_shared_bands(spectra, read_spectra(inputs, parameters.calibration, steps))
    return with_features(spectra, steps), with_features(calibration_spectra, steps)


def _moments(model: Model, features: Floats) -> tuple[Floats, Floats]:
    """A model's predictions, and their variances up to a factor. Only an ensemble's differ between spectra."""
    if isinstance(model, EnsembleModel):
        return model.moments(features)
    return model.predict(features), np.ones(len(features))


def _cross_validate(learner: _Learner, library: Library, spectra: Spectra) -> _CrossValidation:
    step = len(spectra.features) // _SPECTRA_FOR_MEAN + 1
    some_features = spectra.features[np.argsort(spectra.features[:, 0])[::step]]
    folds = folds_of(library.groups, learner.seed)
    predicted, relative_variances = np.empty((2, len(folds)))
    mean_by_fold = []
    for fold in progress.track(np.unique(folds), "Cross-validating", len(np.unique(folds))):
        is_held_out = folds == fold
        model = learner.fit(library.without(is_held_out))
        predicted[is_held_out], relative_variances[is_held_out] = learner.predict(model, library.features[is_held_out])
        mean_by_fold.append(learner.predict(model, some_features)[0].mean())
    return _CrossValidation(folds, predicted, relative_variances, np.array(mean_by_fold))


def _scores(predicted: Floats, low: Floats, high: Floats) -> tuple[dict[str, float], Floats]:
    """The scores and the errors of held-out predictions. An inexact lab value counts with its expected error."""
    lab_values, lab_variances = completed(predicted, low, high)
    scores = error_scores(predicted, lab_values) | {"n": len(lab_values)}
    if lab_variances.any():
        mean_square = scores["rmse"] ** 2 + lab_variances.mean()
        scores["rmse"] = np.sqrt(mean_square)
        scores["r2"] = float(1 - mean_square / (lab_values.var() + lab_variances.mean()))
    return scores, predicted - lab_values


def _coverage(predicted: Floats, variances: Floats, low: Floats, high: Floats) -> float:
    """The share of the lab values that their 90% intervals reach."""
    distances = np.abs(np.clip(predicted, low, high) - predicted)
    return float(np.mean(distances <= _Z_90 * np.sqrt(variances)))


def _ensemble_variance_scale(library: Library, held_out: _CrossValidation, result: Result) -> float:
    """The factor for an ensemble's variances. The coverage of each fold is scored with the factor of the others."""
    lab_values, lab_variances = completed(held_out.predicted, library.low, library.high)
    squared_errors = (held_out.predicted - lab_values) ** 2 + lab_variances
    variances = held_out.relative_variances
    scales = np.empty(len(variances))
    for fold in np.unique(held_out.folds):
        others = held_out.folds != fold
        scales[~others] = variance_factor(squared_errors[others], variances[others], library.groups[others])
    result.metrics["cv.coverage"] = _coverage(held_out.predicted, scales * variances, library.low, library.high)
    return variance_factor(squared_errors, variances, library.groups)


def _score_on_test(
    learner: _Learner, model: Model, calibration: CalibrationSet, variance_scale: float, result: Result
) -> None:
    library, is_for_test = calibration.library, calibration.is_for_test
    low, high = library.low[is_for_test], library.high[is_for_test]
    predicted, relative_variances = learner.predict(model, library.features[is_for_test])
    result.measure("test", _scores(predicted, low, high)[0])
    if isinstance(model, EnsembleModel):
        result.metrics["test.coverage"] = _coverage(predicted, variance_scale * relative_variances, low, high)


def _record_model(model: Model, parameters: Parameters, library: Library, result: Result) -> None:
    """Store the fitted model, with notes on how it was fitted."""
    if isinstance(model, EnsembleModel):
        result.model = model.shares()
        if library.samples is not None and len(np.unique(library.samples)) > MOST_ANCHORS:
            result.notes.append(
                Note(f"All samples were fitted, with kernels approximated through {MOST_ANCHORS:,} of them.")
            )
    elif isinstance(model, LinearModel):
        result.model = vars(model)
        if model.components < (parameters.components or 0):
            count = counted(model.components, "component")
            result.notes.append(Note(f"The calibration allows only {count}, so those were used."))
    else:
        result.model = {"rules": model.fitted.model_[:_STORED_RULE_CHARACTERS].split("\n", 1)[-1]}
        if library.features.size > _MANY_FOR_CUBIST:
            remedy = '`preprocessing.thin` or model = "pls" is quicker.'
            result.notes.append(Note("Cubist is slow on so many bands.", remedy))


def _is_unlike(library: Library, spectra: Spectra, model: Model, result: Result) -> Mask:
    """Flag the spectra that are unlike the calibration's, in the features as the model sees them."""
    if isinstance(model, EnsembleModel):
        is_unlike = unlike(library.features / model.spread, spectra.features / model.spread, library.groups)
    else:
        is_unlike = unlike(library.features, spectra.features, library.groups)
    result.metrics["unlike"] = count = int(is_unlike.sum())
    if count:
        result.notes.append(
            Note.warning(
                f"{counted(count, 'spectrum is', 'spectra are')} unlike the calibration set, so the error may be "
                f"larger than stated ({listing(spectra.rows['sample'][is_unlike], 5)}).",
                "See the column is_unlike.",
            )
        )
    return is_unlike


def _correlation_in_cores(checks: pd.DataFrame, name: str, result: Result) -> float:
    """Store the variogram of the errors down the cores, and give their correlation in a core if it is significant."""
    errors = checks.assign(depth=(checks.top_cm + checks.bottom_cm) / 2)
    errors = errors.groupby([*SITE, "depth"], as_index=False)[["error"]].mean()
    pairs = errors.merge(errors, on=SITE, suffixes=("_upper", "_lower")).query("depth_upper < depth_lower")
    if not len(pairs):
        return 0.0
    pairs = pairs.assign(
        lag_cm=pairs.depth_lower - pairs.depth_upper, semivariance=(pairs.error_upper - pairs.error_lower) ** 2 / 2
    )
    variogram = pairs.groupby(np.ceil(pairs.lag_cm.to_numpy() / _LAG_CM)).agg(
        lag_cm=("lag_cm", "mean"), semivariance=("semivariance", "mean"), pairs=("semivariance", "size")
    )
    chart = {"x": "lag_cm", "y": ["semivariance"], "dots": [""], "from_zero": True}
    result.tables["vertical_variogram"] = Tabular(
        variogram.reset_index(drop=True),
        "Pooled vertical variogram of the model's errors",
        chart=chart,
        subject=Subject(name, "variogram"),
    )
    correlation = float(1 - pairs.semivariance.mean() / errors.error.var())
    result.metrics["vertical.correlation"] = correlation
    standard_error = 1 / np.sqrt(len(pairs))
    if not correlation > 2 * standard_error:
        return 0.0
    result.notes.append(
        Note(
            f"The errors within a core are correlated ({correlation:.2f}). The variance of its stock will allow "
            "for that."
        )
    )
    return correlation
