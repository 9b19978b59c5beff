"""Predict a property from spectra, by Cubist or partial least squares (Viscarra Rossel et al. 2016, 2.4.3)."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis import progress
from bis.errors import BisError, counted, listing
from bis.methods.base.parameters import Count, Names, Product, Seeded
from bis.methods.base.result import Result, amount
from bis.methods.carbon.spectra import Preprocessing, Spectra, read_spectra
from bis.stats.arrays import Floats
from bis.stats.geostatistics.crossvalidation import error_scores
from bis.stats.sensors.spectra import unlike
from bis.stats.trends.learners import CubistModel, LinearModel, folds_of
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular

FEWEST_SAMPLES = 20
_PLACE = ["survey", "site", "top_cm", "bottom_cm"]


class Parameters(Seeded):
    spectra: Product
    """The spectra to predict for."""
    property: str
    """What is predicted. Its lab values were loaded with the spectra, or are observations at their sites and depths."""
    calibration: Product | None = None
    """A library to calibrate on. By default the spectra themselves."""
    model: Literal["cubist", "pls"] = "cubist"
    """The kind of model."""
    committees: Count = 5
    """Cubist's number of committees."""
    components: Count | None = None
    """The number of PLS components. By default it is chosen within each fold."""
    test: dict[str, str] | None = None
    """Keep the samples with these labels out of the calibration, and score on them, as {train = "0"}."""
    lab_methods: Names | None = None
    """Of the observations, use only those by these lab methods."""
    preprocessing: Preprocessing = Field(default_factory=Preprocessing)
    """What is done to the spectra first."""


def _lab_values(parameters: Parameters, inputs: Inputs, spectra: Spectra) -> Floats:
    rows, name = spectra.rows, parameters.property
    lab = rows[name].astype(float) if name in spectra.units else pd.Series(np.nan, rows.index)
    if "site" in rows:
        chosen = {"surveys": sorted(rows.survey.unique()), "lab_methods": parameters.lab_methods}
        found = inputs.values({"property": name, **chosen, "visits": "latest"})[0]
        pairs = rows[_PLACE].reset_index().merge(found[found.low == found.high], on=_PLACE[:2], suffixes=("", "_lab"))
        within = (pairs.top_cm >= pairs.top_cm_lab - 0.01) & (pairs.bottom_cm <= pairs.bottom_cm_lab + 0.01)
        is_centred = ((pairs.top_cm + pairs.bottom_cm) - (pairs.top_cm_lab + pairs.bottom_cm_lab)).abs() <= 5.01
        lab = lab.fillna(pairs[within & is_centred].groupby("index").low.mean())
    return lab.to_numpy(float)


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Calibrate on the spectra that have a lab value, cross-validate, and predict for all."""
    result, measured, seed = Result(), inputs.measured(parameters.property), parameters.seed or 0
    spectra = read_spectra(inputs, parameters.spectra, parameters.preprocessing)
    library = (
        read_spectra(inputs, parameters.calibration, parameters.preprocessing) if parameters.calibration else spectra
    )
    if not np.array_equal(spectra.wavelengths, library.wavelengths) or (
        spectra.kind != library.kind and not parameters.preprocessing.absorbance
    ):
        spans = [
            f"{each.kind} at {len(each.wavelengths)} wavelengths from {each.wavelengths[0]:g} to "
            f"{each.wavelengths[-1]:g} nm"
            for each in (spectra, library)
        ]
        raise BisError(
            f"'{parameters.spectra}' has {spans[0]}, and '{parameters.calibration}' has {spans[1]}. "
            "Resample one to the other, and load it again."
        )
    lab, tested = _lab_values(parameters, inputs, library), np.full(len(library.rows), bool(parameters.test))
    for label, text in (parameters.test or {}).items():
        if label not in library.rows:
            raise BisError(f"The spectra have no label '{label}'. Load them with --label {label}=COLUMN.")
        tested &= (library.rows[label] == text).to_numpy()
    known = ~np.isnan(lab) & ~tested
    features, values = library.features[known], lab[known]
    cores = np.arange(known.sum())
    if "site" in library.rows:
        cores = library.rows[known].groupby(_PLACE[:2]).ngroup().to_numpy()
    if known.sum() < FEWEST_SAMPLES or len(np.unique(cores)) < 5:
        raise BisError(
            f"{known.sum()} spectra have a lab value of {measured.name}, and a model needs {FEWEST_SAMPLES} from "
            "at least 5 sites. Load more."
        )

    def fit(used: np.ndarray) -> CubistModel | LinearModel:
        if parameters.model == "pls":
            return LinearModel.fit(features[used], values[used], parameters.components, cores[used], seed)
        return CubistModel.fit(features[used], values[used], parameters.committees, seed)

    folds, held_out = folds_of(cores, seed), np.empty(len(values))
    for fold in progress.track(np.unique(folds), "Cross-validating", len(np.unique(folds))):
        held_out[folds == fold] = np.clip(fit(folds != fold).predict(features[folds == fold]), *measured.bounds)
    model = fit(folds >= 0)
    result.measure("cv", error_scores(held_out, values) | {"n": len(values)})
    if (scored := tested & ~np.isnan(lab)).any():
        predicted = np.clip(model.predict(library.features[scored]), *measured.bounds)
        result.measure("test", error_scores(predicted, lab[scored]) | {"n": scored.sum()})
    result.model = (
        vars(model) if isinstance(model, LinearModel) else {"rules": model.fitted.model_[:200_000].split("\n", 1)[-1]}
    )
    raw, strange = model.predict(spectra.features), unlike(features, spectra.features)
    table = spectra.rows.filter(["sample", *_PLACE]).assign(
        predicted=np.clip(raw, *measured.bounds),
        variance=result.metrics["cv.rmse"] ** 2,
        calibration_sd=result.metrics["cv.rmse"] / np.sqrt(len(values)),  # of the model's level, so all share it
        is_predicted=True,
        is_unlike=strange,
    )
    if bounded := int(np.sum(raw != table.predicted)):
        result.notes.append(
            f"{counted(bounded, 'prediction')} lay outside the bounds of {measured.name}, and were set to the bound."
        )
    if strange.any():
        result.notes.append(
            f"Warning: {counted(strange.sum(), 'spectrum', 'spectra')} are unlike the calibration set, so their "
            f"error may be larger ({listing(table['sample'][strange], 5)})."
        )
    result.metrics["unlike"] = strange.sum()
    checks = library.rows[known].filter(["sample", *_PLACE]).assign(observed=values, predicted=held_out)
    title, facts = f"{measured.name}, predicted from spectra", {"property": measured.name, "value": "predicted"}
    result.tables["predictions"] = Tabular(table, title, units={"predicted": measured.unit}, facts=facts)
    result.tables["cross_validation"] = Tabular(
        checks, "Ten-fold cross-validation", chart={"x": "observed", "y": ["predicted"], "scatter": True}
    )
    if "site" in checks:
        _vertical_variogram(checks, result)
    result.summary.append(
        f"Predicted {measured.name} for {len(table):,} spectra from {len(values):,} lab values. In cross-validation "
        f"the model was off by {amount(result.metrics['cv.mae'], measured.unit)} on average."
    )
    return result


def _vertical_variogram(checks: pd.DataFrame, result: Result) -> None:
    """Store the variogram of the errors down the cores. A stock's error variance assumes that it is flat."""
    errors = checks[_PLACE[:2]].assign(
        depth=(checks.top_cm + checks.bottom_cm) / 2, error=checks.predicted - checks.observed
    )
    pairs = errors.merge(errors, on=_PLACE[:2]).query("depth_x < depth_y")
    if len(pairs):
        pairs = pairs.assign(lag_cm=pairs.depth_y - pairs.depth_x, half=(pairs.error_x - pairs.error_y) ** 2 / 2)
        lags = pairs.groupby(np.ceil(pairs.lag_cm / 10).rename("bin")).agg(
            lag_cm=("lag_cm", "mean"), semivariance=("half", "mean"), pairs=("half", "size")
        )
        chart = {"x": "lag_cm", "y": ["semivariance"], "dots": [""], "from_zero": True}
        result.tables["vertical_variogram"] = Tabular(
            lags.reset_index(drop=True), "Pooled vertical variogram of the model's errors", chart=chart
        )
        result.metrics["vertical.correlation"] = correlation = 1 - pairs.half.mean() / errors.error.var()
        if correlation > 2 / np.sqrt(len(pairs)):
            result.notes.append(
                f"Warning: the errors within a core are correlated ({correlation:.2f}), so the error variance of "
                "stocks will be too small."
            )
