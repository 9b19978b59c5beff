"""Cross-validation of a map method: at the map's own distances ('cv_map'), by places ('cv'), and by squares."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError, counted
from bis.messages import Note
from bis.methods.base.observed_values import positions
from bis.methods.base.result import Result, amount
from bis.methods.pipeline.class_distributions import score_classes
from bis.methods.pipeline.distributions import Distribution, Empirical
from bis.methods.pipeline.method import Folds, MapMethod, Model
from bis.methods.pipeline.scores import checked_against, narrow_limits, scores_of
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Integers, Mask, parallel_map
from bis.stats.geostatistics.crossvalidation import FOLDS, default_block_size, number_squares
from bis.stats.trends.learners import folds_of
from bis.store.products.tabular import Tabular

_TITLES = {
    "cv": "Cross-validation",
    "cv_blocks": "Cross-validation by squares",
    "cv_map": "Cross-validation at the map's distances",
}
_FEWER_FOLDS_FROM = 5000
_LEAST_EXPLAINED = 0.005
"""A smaller share of the variation would be shown as 0%."""


def cross_validate(method: MapMethod, model: Model, training: Training, result: Result) -> Floats:
    """Add the metrics, the product `cross_validation` and a sentence on the accuracy to the result.

    Returns the points' held-out residuals, which are NaN unless the model states no uncertainty of its own.
    """
    block_size_m = getattr(method, "cv_block", None) or default_block_size(positions(training.rows))
    squares = number_squares(positions(training.rows), block_size_m)
    squares = squares[training.first_at_each_place][training.place_numbers]  # a place is not split between squares
    progress.report("Cross-validating")
    schemes = _shortcuts(model, training)
    if "cv" in schemes:
        note_idle_seed(method, "cross-validation needs no random folds for these points", result)
    fold_numbers = {"cv": _by_place(method, training), "cv_blocks": squares % FOLDS, "cv_map": training.map_folds}
    failures: dict[str, Note | None] = {}
    lacking = {name: fold_numbers[name] for name in (*method.cv_schemes, "cv_map") if name not in schemes}
    for name, outcome in zip(lacking, _refitted_by(method, model, training, list(lacking.values())), strict=True):
        schemes[name], failures[name] = outcome
    if training.measured.scale:
        score_classes(schemes, training, result)
        return np.empty(0)

    residuals = held_out_residuals(schemes["cv"], training)
    table = training.rows
    for name in _TITLES:
        if name not in schemes:
            continue
        by_point = _score(name, schemes[name], residuals, training, result)
        _note_unscored(name, int((training.is_scored & by_point.predicted.isna()).sum()), failures.get(name), result)
        if name == "cv":
            table = table.assign(**{column: by_point[column] for column in by_point.columns})
        elif name == "cv_blocks":
            table = table.assign(predicted_by_blocks=by_point.predicted)
    if "cv_blocks" in schemes:
        result.metrics["cv_blocks.size_m"] = block_size_m
    measured_count = len((training.folds_like or training).rows)  # points borrowed from other depths come last
    result.tables["cross_validation"] = Tabular(
        table[:measured_count].filter(["survey", "site", "x", "y", *method.cv_columns]),
        "Each point predicted from the other places",
        facts={"transform": training.transform.name} if "prediction" in method.cv_columns else {},
        chart={"x": "observed", "y": ["predicted"], "scatter": True},
    )
    result.notes += narrow_limits(result.metrics)
    result.summary.insert(1, _accuracy(result.metrics, training.measured.unit))
    return residuals


def note_idle_seed(method: MapMethod, reason: str, result: Result) -> None:
    """Say that the job's seed shuffled no folds, which depends on the data."""
    if method.seed is not None and method.uses_seed() and not method.draws_at_random():
        result.notes.append(Note(f"seed has no effect here, as {reason}."))


def _shortcuts(model: Model, training: Training) -> dict[str, Folds]:
    """The schemes for which the model need not be fitted again."""
    schemes = model.held_out(training)
    if "cv" in schemes and training.is_large and training.is_evenly_spread:
        schemes.setdefault("cv_map", schemes["cv"])
    return schemes


def _score(scheme: str, folds: Folds, residuals: Floats, training: Training, result: Result) -> pd.DataFrame:
    """Add a scheme's metrics to the result, and return one row of its predictions for each point."""
    parts = [
        checked_against(with_spread(distribution, residuals[~held]), training.take(held))
        for held, distribution in folds
    ]
    checked = pd.concat(parts or [pd.DataFrame(columns=["predicted"], dtype=float)])
    result.measure(scheme, scores_of(checked))
    return checked[~checked.index.duplicated()].reindex(training.rows.index).drop(columns="observed", errors="ignore")


def _note_unscored(scheme: str, count: int, failure: Note | None, result: Result) -> None:
    if count:
        reason = failure or Note("Their class or subarea has too few other places.")
        cause = f"{_TITLES[scheme]} could not score {counted(count, 'point')}. " + reason.cause
        result.notes.append(Note(cause, reason.remedy))


def residuals_alone(method: MapMethod, model: Model, training: Training) -> Floats:
    """What `cross_validate` returns, for a job that wants no metrics."""
    if not isinstance(model.predict(training.places.take(slice(1))), Empirical):
        return np.empty(0)
    return held_out_residuals(refitted(method, model, training, _by_place(method, training))[0], training)


def _by_place(method: MapMethod, training: Training) -> Integers:
    folds = folds_of(training.place_numbers, method.seed or 0)
    return folds % FOLDS if len(folds) > _FEWER_FOLDS_FROM else folds


def with_spread(distribution: Distribution, residuals: Floats) -> Distribution:
    """Give predictions that have no uncertainty of their own the spread of the held-out residuals."""
    if isinstance(distribution, Empirical):
        return replace(distribution, residuals=residuals[~np.isnan(residuals)])
    return distribution


def refitted(method: MapMethod, model: Model, training: Training, folds: Integers) -> tuple[Folds, Note | None]:
    """Each fold as predicted by a model of the other folds, and why one of those models could not be fitted."""
    return _refitted_by(method, model, training, [folds])[0]


def _refitted_by(
    method: MapMethod, model: Model, training: Training, schemes: list[Integers]
) -> list[tuple[Folds, Note | None]]:
    """The same for several schemes, whose folds share the cores."""

    def predict(held: Mask) -> tuple[Mask, Distribution] | Note:
        if held.all():
            return Note("All the points would be held out at once.")
        try:
            of_others = method.refit(model, training.part(~held), keep_variogram=training.is_large or training.is_trial)
        except BisError as error:
            return Note("With them held out, the fit failed: " + error.cause, error.remedy)
        return held, of_others.predict(training.take(held).places)

    held_out = [folds == fold for folds in schemes for fold in np.unique(folds)]
    outcomes = iter(list(progress.track(parallel_map(predict, held_out), "Cross-validating", len(held_out))))
    by_scheme = []
    for folds in schemes:
        of_scheme = [next(outcomes) for _ in np.unique(folds)]
        predicted = [outcome for outcome in of_scheme if not isinstance(outcome, Note)]
        by_scheme.append((predicted, next((outcome for outcome in of_scheme if isinstance(outcome, Note)), None)))
    return by_scheme


def held_out_residuals(folds: Folds, training: Training) -> Floats:
    """Observed minus predicted (n,) on the transformed scale, where a model states no uncertainty of its own."""
    residuals = np.full(len(training.rows), np.nan)
    for held, distribution in folds:
        if isinstance(distribution, Empirical):
            residuals[held] = training.values[held] - distribution.prediction
    return np.where(training.rows.observed.notna(), residuals, np.nan)


def _accuracy(metrics: dict[str, float], unit: str) -> str:
    if "cv_map.mae" in metrics:
        scheme, where = "cv_map", "Over its cells"
    elif "cv.mae" in metrics:
        scheme, where = "cv", "Near the points"
    else:
        return "No point could be predicted from the others, so the map's accuracy is not known."
    error = metrics[f"{scheme}.mae"]
    explained = metrics.get(f"{scheme}.r2", np.nan)
    coverage = metrics.get(f"{scheme}.coverage", np.nan)
    sentences = [f"{where} the map is off by {amount(error, unit)} on average, by cross-validation."]
    if explained >= _LEAST_EXPLAINED:
        sentences.append(f"It explains {explained:.0%} of the variation.")
    elif not np.isnan(explained):
        sentences.append("That is no better than one mean for the whole area.")
    if not np.isnan(coverage):
        sentences.append(f"Its 90% limits held {coverage:.0%} of the points.")
    if scheme == "cv_map" and metrics.get("cv.mae", np.inf) < 0.9 * error:
        sentences.append(f"Near the points it is off by {amount(metrics['cv.mae'], unit)}.")
    return " ".join(sentences)
