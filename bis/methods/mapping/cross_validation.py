"""Cross-validation of a map method: of single sites ('cv'), and of whole squares of land ('cv_blocks')."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError
from bis.methods.base.observations import positions
from bis.methods.base.result import Result, amount
from bis.methods.mapping.distributions import Distribution, Empirical
from bis.methods.mapping.method import MapMethod, Model
from bis.methods.mapping.training import Training
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.crossvalidation import FOLDS, default_block_size, error_scores, number_squares
from bis.stats.trends.learners import folds_of
from bis.store.tabular import Tabular

_Folds = list[tuple[Mask, Distribution]]
"""For each fold: the points that were held out, and how they were predicted."""


def cross_validate(method: MapMethod, model: Model, training: Training, result: Result) -> Floats:
    """Add the metrics, the product `cross_validation` and a sentence on the accuracy to the result.

    Returns the points' held-out residuals, which are NaN unless the model states no uncertainty of its own.
    """
    rows, size = training.rows, getattr(method, "cv_block", None) or default_block_size(positions(training.rows))
    squares = number_squares(positions(rows), size)
    progress.report("Cross-validating")
    if shortcut := model.held_out(training, squares):
        schemes = {name: [(np.ones(len(rows), bool), found)] for name, found in shortcut.items()}
    else:
        fit = partial(method.refit, model, keep_variogram=False)
        sites = folds_of(rows.groupby(["survey", "site"]).ngroup().to_numpy(), getattr(method, "seed", None) or 0)
        schemes = {"cv": _refitted(fit, training, sites), "cv_blocks": _refitted(fit, training, squares % FOLDS)}
    residuals, table = _residuals(schemes["cv"], training), rows
    for name, folds in schemes.items():
        parts = [with_spread(found, residuals[~held]).against(rows[held]) for held, found in folds]
        checked = pd.concat(parts or [pd.DataFrame(columns=["predicted"], dtype=float)]).reindex(rows.index)
        result.measure(name, _scores(checked, rows.observed))
        table = table.assign(**checked) if name == "cv" else table.assign(predicted_by_blocks=checked.predicted)
    if "cv_blocks" in schemes:
        result.metrics["cv_blocks.size_m"] = size
    result.tables["cross_validation"] = Tabular(
        table.filter(["survey", "site", "x", "y", *method.cv_columns]),
        "Each point predicted from the others",
        facts={"transform": training.transform} if "prediction" in method.cv_columns else {},
        chart={"x": "observed", "y": ["predicted"], "scatter": True},
    )
    result.summary.append(_accuracy(result.metrics, training.measured.unit))
    return residuals


def with_spread(found: Distribution, residuals: Floats) -> Distribution:
    """Give predictions that have no uncertainty of their own the spread of the held-out residuals."""
    return replace(found, residuals=residuals[~np.isnan(residuals)]) if isinstance(found, Empirical) else found


def _refitted(fit: Callable[[Training], Model], training: Training, folds: Integers) -> _Folds:
    found, numbers = [], np.unique(folds)
    for held in progress.track((folds == number for number in numbers), "Cross-validating", len(numbers)):
        with suppress(BisError):  # too few points may be left; the metric `n` counts those that were scored
            if not held.all():
                found.append((held, fit(training.take(~held)).predict(training.take(held).places)))
    return found


def _residuals(folds: _Folds, training: Training) -> Floats:
    residuals = np.full(len(training.rows), np.nan)
    for held, found in folds:
        if isinstance(found, Empirical):
            residuals[held] = training.values[held] - found.prediction
    return np.where(training.rows.observed.notna(), residuals, np.nan)


def _scores(checked: pd.DataFrame, observed: pd.Series) -> dict[str, float]:
    scored = checked[observed.notna() & checked.predicted.notna()]
    if not len(scored):
        return {}
    scores = error_scores(scored.predicted.to_numpy(), observed[scored.index].to_numpy())
    scores |= {"n": len(scored), "coverage": scored.is_inside.mean()}
    if "ratio" in scored and len(ratios := scored.ratio.dropna()):
        scores |= {"msdr": ratios.mean(), "median_sdr": ratios.median()}
    return scores | ({"brier": scored.brier.mean()} if "brier" in scored else {})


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
