"""Cross-validation of a map method: at the map's own distances ('cv_map'), by places ('cv'), and by squares."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError, counted
from bis.methods.base.observed_values import positions
from bis.methods.base.result import Result, amount
from bis.methods.pipeline.class_distributions import score_classes
from bis.methods.pipeline.distributions import Distribution, Empirical
from bis.methods.pipeline.method import MapMethod, Model
from bis.methods.pipeline.scores import checked_against, narrow_limits, scores_of
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Integers, Mask, parallel_map
from bis.stats.geostatistics.crossvalidation import FOLDS, default_block_size, number_squares
from bis.stats.trends.learners import folds_of
from bis.store.products.tabular import Tabular

_Folds = list[tuple[Mask, Distribution]]
"""For each fold: the points that were held out, and how they were predicted."""
_TITLES = {
    "cv": "Cross-validation",
    "cv_blocks": "Cross-validation by squares",
    "cv_map": "Cross-validation at the map's distances",
}
_FEWER_FOLDS_FROM = 5000
_NO_SKILL = " That is no better than one mean for the whole area."


def cross_validate(method: MapMethod, model: Model, training: Training, result: Result) -> Floats:
    """Add the metrics, the product `cross_validation` and a sentence on the accuracy to the result.

    Returns the points' held-out residuals, which are NaN unless the model states no uncertainty of its own.
    """
    rows, size = training.rows, getattr(method, "cv_block", None) or default_block_size(positions(training.rows))
    places = training.place_numbers
    squares = number_squares(positions(rows), size)[np.unique(places, return_index=True)[1]][places]
    progress.report("Cross-validating")
    shortcuts, failures = model.held_out(training, squares) or {}, dict[str, str]()
    schemes = {name: [(np.ones(len(rows), bool), found)] for name, found in shortcuts.items()}
    if found := model.held_out_for_map(training):
        schemes["cv_map"] = found
    elif "cv" in schemes and training.is_large and training.is_evenly_spread:
        schemes["cv_map"] = schemes["cv"]
    wanted = {"cv": _by_place(method, training), "cv_blocks": squares % FOLDS, "cv_map": training.map_folds}
    for name in (name for name in (*method.cv_schemes, "cv_map") if name not in schemes):
        schemes[name], failures[name] = refitted(method, model, training, wanted[name])
    if training.measured.scale:
        score_classes(schemes, training, result)
        return np.empty(0)
    residuals, table = held_out_residuals(schemes["cv"], training), rows
    for name in (name for name in _TITLES if name in schemes):
        parts = [
            checked_against(with_spread(found, residuals[~held]), training.take(held)) for held, found in schemes[name]
        ]
        checked = pd.concat(parts or [pd.DataFrame(columns=["predicted"], dtype=float)])
        result.measure(name, scores_of(checked))
        each = checked[~checked.index.duplicated()].reindex(rows.index).drop(columns="observed", errors="ignore")
        table = table.assign(**{"cv": each, "cv_blocks": {"predicted_by_blocks": each.predicted}}.get(name, {}))
        if missed := int((training.is_scored & each.predicted.isna()).sum()):
            why = failures.get(name) or "Their class or subarea has too few other places."
            result.notes.append(f"{_TITLES[name]} could not score {counted(missed, 'point')}. {why}")
    if "cv_blocks" in schemes:
        result.metrics["cv_blocks.size_m"] = size
    result.tables["cross_validation"] = Tabular(
        table[: len((training.folds_like or training).rows)].filter(["survey", "site", "x", "y", *method.cv_columns]),
        "Each point predicted from the other places",
        facts={"transform": training.transform} if "prediction" in method.cv_columns else {},
        chart={"x": "observed", "y": ["predicted"], "scatter": True},
    )
    result.notes += narrow_limits(result.metrics)
    result.summary.insert(1, _accuracy(result.metrics, training.measured.unit))
    return residuals


def residuals_alone(method: MapMethod, model: Model, training: Training) -> Floats:
    """What `cross_validate` returns, for a job that wants no metrics."""
    if not isinstance(model.predict(training.places.take(slice(1))), Empirical):
        return np.empty(0)
    return held_out_residuals(refitted(method, model, training, _by_place(method, training))[0], training)


def _by_place(method: MapMethod, training: Training) -> Integers:
    folds = folds_of(training.place_numbers, getattr(method, "seed", None) or 0)
    return folds % FOLDS if len(folds) > _FEWER_FOLDS_FROM else folds


def with_spread(found: Distribution, residuals: Floats) -> Distribution:
    """Give predictions that have no uncertainty of their own the spread of the held-out residuals."""
    return replace(found, residuals=residuals[~np.isnan(residuals)]) if isinstance(found, Empirical) else found


def refitted(method: MapMethod, model: Model, training: Training, folds: Integers) -> tuple[_Folds, str]:
    """Each fold as predicted by a model of the other folds, and why one of those models could not be fitted."""

    def predict(number: int) -> tuple[Mask, Distribution] | str:
        if (held := folds == number).all():
            return "All the points would be held out at once."
        try:
            part = method.refit(model, training.part(~held), keep_variogram=training.is_large or training.is_trial)
        except BisError as error:
            return f"With them held out, the fit failed: {error}"
        return held, part.predict(training.take(held).places)

    numbers = np.unique(folds)
    found = list(progress.track(parallel_map(predict, numbers), "Cross-validating", len(numbers)))
    failure = next((each for each in found if isinstance(each, str)), "")
    return [each for each in found if not isinstance(each, str)], failure


def held_out_residuals(folds: _Folds, training: Training) -> Floats:
    """Observed minus predicted (n,) on the transformed scale, where a model states no uncertainty of its own."""
    residuals = np.full(len(training.rows), np.nan)
    for held, found in folds:
        if isinstance(found, Empirical):
            residuals[held] = training.values[held] - found.prediction
    return np.where(training.rows.observed.notna(), residuals, np.nan)


def _accuracy(metrics: dict[str, float], unit: str) -> str:
    if (scheme := next((name for name in ("cv_map", "cv") if f"{name}.mae" in metrics), None)) is None:
        return "No point could be predicted from the others, so the map's accuracy is not known."
    error, explained, inside = (metrics.get(f"{scheme}.{name}", np.nan) for name in ("mae", "r2", "coverage"))
    where = "Over its cells the map" if scheme == "cv_map" else "Near the points the map"
    text = f"{where} is off by {amount(error, unit)} on average, by cross-validation."
    if not np.isnan(explained):
        text += f" It explains {explained:.0%} of the variation." if explained >= 0.005 else _NO_SKILL
    text += "" if np.isnan(inside) else f" Its 90% limits held {inside:.0%} of the points."
    if scheme == "cv_map" and metrics.get("cv.mae", np.inf) < 0.9 * error:
        text += f" Near the points it is off by {amount(metrics['cv.mae'], unit)}."
    return text
