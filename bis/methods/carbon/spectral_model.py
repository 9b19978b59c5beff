"""Predict a property from spectra, by an ensemble, Cubist or partial least squares (Viscarra Rossel et al. 2016)."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis import progress
from bis.errors import BisError, counted, listing
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Count, Names, Product, Seeded
from bis.methods.base.point_sources import with_positions
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.methods.carbon.cores import ONE_VISIT_DAYS
from bis.methods.carbon.job_spectra import Preprocessing, Spectra, on_shared_bands, preprocessed, read_spectra, viewed
from bis.soil import units
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.crossvalidation import error_scores, number_places
from bis.stats.sensors.averaged_processes import MOST_ANCHORS, EnsembleModel
from bis.stats.sensors.calibration import (
    Library,
    Model,
    completed,
    grouped_samples,
    related,
    shared_error,
    variance_factor,
)
from bis.stats.sensors.spectral_distances import unlike
from bis.stats.sensors.views import DERIVATIVES
from bis.stats.trends.learners import CubistModel, LinearModel, folds_of
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

FEWEST_SAMPLES = 20
_MOST_FOR_LEVEL = 1000
_MANY_FOR_CUBIST = 500_000
_Z_90 = 1.645
_PLACE = ["survey", "site", "top_cm", "bottom_cm"]


class Parameters(Seeded):
    spectra: Product
    """The spectra to predict for."""
    property: str
    """What is predicted. Its lab values were loaded with the spectra, or are observations at their sites and depths."""
    calibration: Product | None = None
    """A library to calibrate on. By default the spectra themselves. If its bands differ, both are resampled."""
    model: Literal["cubist", "pls", "ensemble"] = "cubist"
    """The kind of model. The ensemble averages Gaussian processes on several views of the spectra, needs no choice of
    preprocessing, and gives each spectrum its own variance.
    """
    committees: Count = 5
    """Cubist's number of committees."""
    components: Count | None = None
    """The number of PLS components. By default it is chosen within each fold."""
    test: dict[str, str] | None = None
    """Keep the samples with these labels out of the calibration, and score on them, as {train = "0"}."""
    group: str | None = None
    """A label that related spectra share, such as a library's profile. Cross-validation holds them out together."""
    lab_methods: Names | None = None
    """Of the observations, use only those by these lab methods."""
    preprocessing: Preprocessing = Field(default_factory=Preprocessing)
    """What is done to the spectra first."""

    rules = (
        Only("committees").where("model", "cubist"),
        Only("components").where("model", "pls"),
        Only(*(f"preprocessing.{key}" for key in ("baseline_shift", "window", "polynomial", "derivative")))
        .where("model", "cubist", "pls")
        .because("the ensemble has its own filters"),
    )


def _lab_values(parameters: Parameters, inputs: Inputs, spectra: Spectra, result: Result) -> Floats:
    """The lowest and the highest (2, n) that each spectrum's lab value can be. They are NaN where there is none."""
    rows, name, measured = spectra.rows, parameters.property, inputs.measured(parameters.property)
    own = np.full(len(rows), np.nan)
    if name in spectra.units:
        own = rows[name].to_numpy(float) * units.required_factor(spectra.units[name], measured.unit, name)
    lab = pd.DataFrame({"low": own, "high": own}, rows.index)
    if "site" in rows:
        chosen = {"surveys": sorted(rows.survey.unique()), "lab_methods": parameters.lab_methods}
        found = inputs.values({"property": name, **chosen})[0]
        found = found.assign(
            number=found.index, low=found.low.clip(*measured.bounds), high=found.high.clip(*measured.bounds)
        )
        pairs = rows[_PLACE].reset_index().merge(found, on=_PLACE[:2], suffixes=("", "_lab"))
        within = (pairs.top_cm >= pairs.top_cm_lab - 0.01) & (pairs.bottom_cm <= pairs.bottom_cm_lab + 0.01)
        is_centred = ((pairs.top_cm + pairs.bottom_cm) - (pairs.top_cm_lab + pairs.bottom_cm_lab)).abs() <= 5.01
        latest = pairs.groupby(_PLACE[:2]).observed_on.transform("max")
        is_recent = latest.isna() | ((latest - pairs.observed_on).dt.days <= ONE_VISIT_DAYS)
        pairs = pairs[within & is_centred & is_recent]
        lab = lab.fillna(pairs.groupby("index")[["low", "high"]].mean())
        if len(unused := found.site[~found.number.isin(pairs.number)]):
            result.notes.append(
                f"Left out {counted(len(unused), 'lab value')} with no spectrum at the same site and depth, or of an "
                f"earlier visit ({listing(unused.unique(), 5)})."
            )
    elif parameters.lab_methods:
        raise BisError("lab_methods chooses among observations, and a library without sites has none. Remove it.")
    return lab.where(np.isfinite(lab).any(axis=1), axis=0).to_numpy(float).T


def _label(library: Spectra, name: str) -> pd.Series:
    if name not in library.rows:
        raise BisError(f"The spectra have no label '{name}'. Load them with --label {name}=COLUMN.")
    return library.rows[name]


def _tested(parameters: Parameters, library: Spectra, has_value: Mask) -> Mask:
    tested = has_value & bool(parameters.test)
    for name, text in (parameters.test or {}).items():
        tested &= (_label(library, name) == text).to_numpy(bool, na_value=False)
        if not tested.any():
            raise BisError(
                f"No spectrum with a lab value is left for the test with {name} = '{text}'. That label has the values "
                f"{listing(sorted(library.rows[name].dropna().unique()))}."
            )
    return tested


def _groups(
    parameters: Parameters, inputs: Inputs, library: Spectra, used: Integers, low: Floats, high: Floats
) -> tuple[Integers, Integers | None]:
    """The groups of the spectra `used`: those of one place or one label, and the repeated scans of one sample.

    For an ensemble, also the number of each one's sample.
    """
    labels = []
    if "site" in library.rows:
        labels.append(number_places(positions(with_positions(inputs, library.rows.iloc[used]))))
    if parameters.group:
        codes = _label(library, parameters.group).iloc[used].factorize()[0]
        labels.append(np.where(codes < 0, -1 - np.arange(len(used)), codes))
    if parameters.model != "ensemble":
        return related(library.features[used], np.where(low == high, low, np.nan), *labels), None
    shapes = library.features[used][:, library.sets.get(DERIVATIVES, slice(None))]
    known = [library.rows.iloc[used].groupby(_PLACE).ngroup().to_numpy()] if "site" in library.rows else []
    return grouped_samples(shapes, low, high, known, labels)


def _scores(predicted: Floats, low: Floats, high: Floats) -> tuple[dict[str, float], Floats]:
    """The scores and the errors of held-out predictions. An inexact lab value counts with its expected error."""
    values, variances = completed(predicted, low, high)
    scores = error_scores(predicted, values) | {"n": len(values)}
    if variances.any():
        square = scores["rmse"] ** 2 + variances.mean()
        scores |= {"rmse": np.sqrt(square), "r2": float(1 - square / (values.var() + variances.mean()))}
    return scores, predicted - values


def _read(parameters: Parameters, inputs: Inputs) -> tuple[Spectra, Spectra]:
    """The spectra to predict for and those to calibrate on, with the same features."""
    steps, prepared = parameters.preprocessing, viewed if parameters.model == "ensemble" else preprocessed
    spectra = read_spectra(inputs, parameters.spectra, steps)
    if not parameters.calibration:
        return (prepared(spectra, steps),) * 2
    spectra, library = on_shared_bands(spectra, read_spectra(inputs, parameters.calibration, steps))
    return prepared(spectra, steps), prepared(library, steps)


def _calibration_set(
    parameters: Parameters, inputs: Inputs, spectra: Spectra, result: Result
) -> tuple[Library, Mask, pd.DataFrame]:
    """The spectra with a lab value, in the order of their content; which are for the test; and what names them."""
    low, high = _lab_values(parameters, inputs, spectra, result)
    tested, used = _tested(parameters, spectra, ~np.isnan(low)), np.lexsort((high, low, *spectra.features.T[::-1]))
    used = used[~np.isnan(low[used])]
    low, high, tested = low[used], high[used], tested[used]
    groups, scans = _groups(parameters, inputs, spectra, used, low, high) if len(used) else (used, None)
    rows = spectra.rows.iloc[used].filter(["sample", *_PLACE])
    numbers = groups if scans is None else scans
    samples = len(rows[~tested].drop_duplicates(_PLACE)) if "site" in rows else len(np.unique(numbers[~tested]))
    samples = int(np.sum(~tested)) if parameters.group and "site" not in rows else samples
    if samples < FEWEST_SAMPLES or len(np.unique(groups[~tested])) < 5:
        raise BisError(
            f"{samples} samples have a spectrum and a lab value of {parameters.property}, and a model needs "
            f"{FEWEST_SAMPLES} from at least 5 sites. Load more."
        )
    if len(np.unique(np.column_stack([low, high])[~tested & np.isfinite(high - low)], axis=0)) < 3:
        raise BisError(f"The lab values of {parameters.property} hardly differ, so no model can be fitted. Load more.")
    if not np.ptp(spectra.features[used[~tested]], axis=0).any():
        raise BisError(f"The spectra of '{spectra.name}' are all alike, so no model can be fitted. Check their file.")
    if scans is not None and (count := len(np.unique(scans))) < len(scans):
        result.notes.append(
            f"The {len(scans):,} spectra with a lab value appear to be of {count:,} samples. The ensemble was fitted "
            "to each sample's mean spectrum."
        )
    if inexact := int(np.sum(low < high)):
        result.notes.append(
            f"Intervals and limits ({counted(inexact, 'lab value')}) enter the model and its scores as the values that "
            "their spectra lead one to expect."
        )
    if close := int(np.isin(groups[tested], groups[~tested]).sum()):
        result.notes.append(
            f"Warning: the calibration has spectra of the same site or sample as {close:,} of the test's, so the test "
            "may flatter the model."
        )
    return Library(spectra.features[used], low, high, groups, scans), tested, rows


def _moments(model: Model, features: Floats) -> tuple[Floats, Floats]:
    """A model's predictions, and their variances up to a factor. Only an ensemble's differ between spectra."""
    if isinstance(model, EnsembleModel):
        return model.moments(features)
    return model.predict(features), np.ones(len(features))


def _describe(model: Model, parameters: Parameters, known: Library, result: Result) -> None:
    """Store the fitted model, with notes on how it was fitted."""
    if isinstance(model, EnsembleModel):
        result.model = model.shares()
        if known.samples is not None and len(np.unique(known.samples)) > MOST_ANCHORS:
            result.notes.append(f"All samples were fitted, with kernels approximated through {MOST_ANCHORS:,} of them.")
    elif isinstance(model, LinearModel):
        result.model = vars(model)
        if model.components < (parameters.components or 0):
            result.notes.append(
                f"The calibration allows only {counted(model.components, 'component')}, so those were used."
            )
    else:
        result.model = {"rules": model.fitted.model_[:200_000].split("\n", 1)[-1]}
        if known.features.size > _MANY_FOR_CUBIST:
            result.notes.append('Cubist is slow on so many bands. `preprocessing.thin` or model = "pls" is quicker.')


def _unlike(known: Library, spectra: Spectra, model: Model, result: Result) -> Mask:
    """Flag the spectra that are unlike the calibration's, in the features as the model sees them."""
    features = [known.features, spectra.features]
    if isinstance(model, EnsembleModel):
        features = [each / model.spread for each in features]
    strange = unlike(features[0], features[1], known.groups)
    if count := int(strange.sum()):
        result.notes.append(
            f"Warning: {counted(count, 'spectrum is', 'spectra are')} unlike the calibration set, so the error may be "
            f"larger than stated ({listing(spectra.rows['sample'][strange], 5)}). See the column is_unlike."
        )
    result.metrics["unlike"] = count
    return strange


def _coverage(predicted: Floats, variances: Floats, low: Floats, high: Floats) -> float:
    """The share of the lab values that their 90% intervals reach."""
    return float(np.mean(np.abs(np.clip(predicted, low, high) - predicted) <= _Z_90 * np.sqrt(variances)))


def _checked_factor(known: Library, folds: Integers, held_out: Floats, variances: Floats, result: Result) -> float:
    """The factor for an ensemble's variances. The coverage of each fold is scored with the factor of the others."""
    values, doubts = completed(held_out, known.low, known.high)
    squares, factors = (held_out - values) ** 2 + doubts, np.empty(len(folds))
    for held in (folds == fold for fold in np.unique(folds)):
        factors[held] = variance_factor(squares[~held], variances[~held], known.groups[~held])
    result.metrics["cv.coverage"] = _coverage(held_out, factors * variances, known.low, known.high)
    return variance_factor(squares, variances, known.groups)


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Calibrate on the spectra that have a lab value, cross-validate, and predict for all."""
    result, measured, seed = Result(), inputs.measured(parameters.property), parameters.seed or 0
    spectra, library = _read(parameters, inputs)
    result.notes += spectra.notes
    every, tested, names = _calibration_set(parameters, inputs, library, result)
    known = every.without(tested) if tested.any() else every

    def fit(features: Floats, values: Floats, groups: Integers) -> Model:
        if parameters.model == "ensemble":
            return EnsembleModel.fit(features, values, library.sets, seed)
        if parameters.model == "pls":
            return LinearModel.fit(features, values, parameters.components, groups, seed)
        return CubistModel.fit(features, values, parameters.committees, seed)

    def predict(model: Model, features: Floats) -> tuple[Floats, Floats]:
        means, variances = _moments(model, features)
        return np.clip(means, *measured.bounds), variances

    some = spectra.features[np.argsort(spectra.features[:, 0])[:: len(spectra.features) // _MOST_FOR_LEVEL + 1]]
    folds, levels = folds_of(known.groups, seed), []
    held_out, spreads = np.empty((2, len(folds)))
    for fold in progress.track(np.unique(folds), "Cross-validating", len(np.unique(folds))):
        model = known.without(folds == fold).fitted(fit, seed)
        held_out[folds == fold], spreads[folds == fold] = predict(model, known.features[folds == fold])
        levels.append(predict(model, some)[0].mean())
    model = known.fitted(fit, seed)
    scores, errors = _scores(held_out, known.low, known.high)
    result.measure("cv", scores)
    factor = scores["rmse"] ** 2
    if parameters.model == "ensemble":
        factor = _checked_factor(known, folds, held_out, spreads, result)
    if tested.any():
        (means, tried), lab = predict(model, every.features[tested]), (every.low[tested], every.high[tested])
        result.measure("test", _scores(means, *lab)[0])
        if parameters.model == "ensemble":
            result.metrics["test.coverage"] = _coverage(means, factor * tried, *lab)
    _describe(model, parameters, known, result)
    checks = names[~tested].assign(observed=np.where(known.low == known.high, known.low, np.nan), predicted=held_out)
    correlation = _vertical_variogram(checks.assign(error=errors), result) if "site" in checks else 0.0
    raw, variances = _moments(model, spectra.features)
    table = spectra.rows.filter(["sample", *_PLACE]).assign(
        predicted=np.clip(raw, *measured.bounds),
        variance=factor * variances,
        calibration_sd=shared_error(errors, known.groups, np.array(levels)),
        is_predicted=True,
        is_unlike=_unlike(known, spectra, model, result),
        core_variance=correlation * factor * variances,
    )
    if bounded := int(np.sum(raw != table.predicted)):
        result.notes.append(
            f"{counted(bounded, 'prediction')} lay outside the bounds of {measured.name}, and were set to the bound."
        )
    title, facts = f"{measured.name}, predicted from spectra", {"property": measured.name, "value": "predicted"}
    result.tables["predictions"] = Tabular(table, title, units={"predicted": measured.unit}, facts=facts)
    result.tables["cross_validation"] = Tabular(
        checks.sort_index(), "Ten-fold cross-validation", chart={"x": "observed", "y": ["predicted"], "scatter": True}
    )
    result.summary.append(
        f"Predicted {measured.name} for {len(table):,} spectra from {len(checks):,} lab values. In cross-validation "
        f"the model was off by {amount(result.metrics['cv.mae'], measured.unit)} on average."
    )
    return result


def _vertical_variogram(checks: pd.DataFrame, result: Result) -> float:
    """Store the variogram of the errors down the cores, and give their correlation in a core if it is significant."""
    errors = checks.assign(depth=(checks.top_cm + checks.bottom_cm) / 2)
    errors = errors.groupby([*_PLACE[:2], "depth"], as_index=False)[["error"]].mean()
    pairs = errors.merge(errors, on=_PLACE[:2]).query("depth_x < depth_y")
    if not len(pairs):
        return 0.0
    pairs = pairs.assign(lag_cm=pairs.depth_y - pairs.depth_x, half=(pairs.error_x - pairs.error_y) ** 2 / 2)
    lags = pairs.groupby(np.ceil(pairs.lag_cm / 10).rename("bin")).agg(
        lag_cm=("lag_cm", "mean"), semivariance=("half", "mean"), pairs=("half", "size")
    )
    chart = {"x": "lag_cm", "y": ["semivariance"], "dots": [""], "from_zero": True}
    result.tables["vertical_variogram"] = Tabular(
        lags.reset_index(drop=True), "Pooled vertical variogram of the model's errors", chart=chart
    )
    result.metrics["vertical.correlation"] = correlation = 1 - pairs.half.mean() / errors.error.var()
    if not correlation > 2 / np.sqrt(len(pairs)):
        return 0.0
    result.notes.append(
        f"The errors within a core are correlated ({correlation:.2f}). The variance of its stock will allow for that."
    )
    return float(correlation)
