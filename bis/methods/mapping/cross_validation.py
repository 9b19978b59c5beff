"""Cross-validation of a map method: of single places ('cv'), and of whole squares of land ('cv_blocks')."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError, counted
from bis.methods.base.observations import positions
from bis.methods.base.result import Result, amount
from bis.methods.mapping.distributions import Distribution, Empirical
from bis.methods.mapping.method import MapMethod, Model
from bis.methods.mapping.scores import checked_against, scores_of
from bis.methods.mapping.training import Training
from bis.stats.arrays import Floats, Integers, Mask, parallel_map
from bis.stats.geostatistics.crossvalidation import FOLDS, default_block_size, number_squares
from bis.stats.trends.learners import folds_of
from bis.store.tabular import Tabular

_Folds = list[tuple[Mask, Distribution]]
"""For each fold: the points that were held out, and how they were predicted."""
_TITLES = {"cv": "Cross-validation", "cv_blocks": "Cross-validation by squares"}
_FEWER_FOLDS_FROM = 5000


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
    by_place = folds_of(places, getattr(method, "seed", None) or 0)
    wanted = {"cv": by_place % FOLDS if len(rows) > _FEWER_FOLDS_FROM else by_place, "cv_blocks": squares % FOLDS}
    for name in (name for name in method.cv_schemes if name not in schemes):
        schemes[name], failures[name] = _refitted(method, model, training, wanted[name])
    residuals, table = _residuals(schemes["cv"], training), rows
    for name in (name for name in _TITLES if name in schemes):
        parts = [
            checked_against(with_spread(found, residuals[~held]), training.take(held)) for held, found in schemes[name]
        ]
        checked = pd.concat(parts or [pd.DataFrame(columns=["predicted"], dtype=float)])
        result.measure(name, scores_of(checked))
        each = checked[~checked.index.duplicated()].reindex(rows.index).drop(columns="observed", errors="ignore")
        table = table.assign(**each) if name == "cv" else table.assign(predicted_by_blocks=each.predicted)
        if missed := int((training.is_scored & each.predicted.isna()).sum()):
            why = failures.get(name) or "Their class or subarea has too few other places."
            result.notes.append(f"{_TITLES[name]} could not score {counted(missed, 'point')}. {why}")
    if "cv_blocks" in schemes:
        result.metrics["cv_blocks.size_m"] = size
    result.tables["cross_validation"] = Tabular(
        table.filter(["survey", "site", "x", "y", *method.cv_columns]),
        "Each point predicted from the other places",
        facts={"transform": training.transform} if "prediction" in method.cv_columns else {},
        chart={"x": "observed", "y": ["predicted"], "scatter": True},
    )
    result.summary.append(_accuracy(result.metrics, training.measured.unit))
    return residuals


def with_spread(found: Distribution, residuals: Floats) -> Distribution:
    """Give predictions that have no uncertainty of their own the spread of the held-out residuals."""
    return replace(found, residuals=residuals[~np.isnan(residuals)]) if isinstance(found, Empirical) else found


def _refitted(method: MapMethod, model: Model, training: Training, folds: Integers) -> tuple[_Folds, str]:
    """Each fold as predicted by a model of the other folds, and why one of those models could not be fitted."""

    def predict(number: int) -> tuple[Mask, Distribution] | str:
        if (held := folds == number).all():
            return "All the points would be held out at once."
        try:
            part = method.refit(model, training.part(~held), keep_variogram=training.is_large)
        except BisError as error:
            return f"With them held out, the fit failed: {error}"
        return held, part.predict(training.take(held).places)

    numbers = np.unique(folds)
    found = list(progress.track(parallel_map(predict, numbers), "Cross-validating", len(numbers)))
    failure = next((each for each in found if isinstance(each, str)), "")
    return [each for each in found if not isinstance(each, str)], failure


def _residuals(folds: _Folds, training: Training) -> Floats:
    residuals = np.full(len(training.rows), np.nan)
    for held, found in folds:
        if isinstance(found, Empirical):
            residuals[held] = training.values[held] - found.prediction
    return np.where(training.rows.observed.notna(), residuals, np.nan)


def _accuracy(metrics: dict[str, float], unit: str) -> str:
    if "cv.mae" not in metrics:
        return "No point could be predicted from the others, so the map's accuracy is not known."
    text = f"In cross-validation the map was off by {amount(metrics['cv.mae'], unit)} on average"
    inside = f", and {metrics['cv.coverage']:.0%} of the points lay within its 90% limits."
    text += "." if np.isnan(metrics["cv.coverage"]) else inside
    if "cv_blocks.mae" in metrics:
        side, error = amount(metrics["cv_blocks.size_m"], "m"), amount(metrics["cv_blocks.mae"], unit)
        text += f" With whole squares of {side} held out, it was off by {error}."
    return text
