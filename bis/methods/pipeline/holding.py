"""A model that is held while the points change: its transform, trend, variogram and grid stay as fitted.

No model is stored. It is fitted again to the data as they were, which gives the same model to the last digit.
"""

import hashlib
from collections.abc import Callable

import numpy as np
import pandas as pd

from bis.errors import BisError, UnreachableError, counted
from bis.messages import Command, Note, RunCommand, joined
from bis.methods.base.result import Result, amount
from bis.methods.pipeline.choices import Candidate
from bis.methods.pipeline.method import HoldableModel
from bis.methods.pipeline.scores import are_too_narrow, checked_against, narrow_limits, scores_of
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Mask
from bis.stats.geometry.grid import Grid, Window
from bis.store.jobs.inputs import HeldModel, Inputs

_OF_THE_FIT = ("cv", "cv_blocks", "cv_map")
"""The metrics that belong to a model, and not to the points that it later predicts from."""
_REFIT = Command("regenerate", refit=True)


def as_fitted(inputs: Inputs) -> Inputs:
    """The database as it was when the run's model was fitted."""
    return inputs.held.inputs if inputs.held else inputs


def points_now(chosen: Candidate, inputs: Inputs) -> Candidate:
    """The candidate's points as they are in `inputs`, on its own scale and grid."""
    if not inputs.held:
        return chosen
    try:
        return Candidate.read(chosen.method.held_as(chosen.training), inputs)
    except UnreachableError:
        raise
    except BisError as error:
        remedy = joined(" ", [error.remedy, "The job holds its transform and its grid until " + _REFIT + "."])
        raise BisError(error.cause, remedy) from error


def check_on_new_points(model: HoldableModel, fitted: Training, now: Training, result: Result) -> None:
    """Score the model on the points that it has not seen, and warn if its limits fail there.

    A later visit to a known place is such a point. A corrected value or a renamed site is not.
    """

    def is_unseen(*columns: str) -> Mask:
        before = pd.MultiIndex.from_frame(fitted.rows.reindex(columns=columns))
        return ~pd.MultiIndex.from_frame(now.rows.reindex(columns=columns)).isin(before)

    is_new_visit = is_unseen("survey", "site", "observed_on") & is_unseen("x", "y", "lower", "upper")
    new = now.take((is_unseen("x", "y") | is_new_visit) & now.is_scored)
    count = len(new.rows)
    if not count:
        return
    scores = scores_of(checked_against(model.for_points().predict(new.places), new))
    error, coverage = scores["mae"], scores["coverage"]
    result.measure("new_points", {"count": count, "me": scores["me"], "mae": error, "coverage": coverage})
    result.summary.append(
        f"At {counted(count, 'new point')} the held model was off by {amount(error, now.measured.unit)} on average, "
        f"and its 90% limits held {coverage:.0%}."
    )
    extrapolation = model.extrapolation(new.places)
    outside_count = int(extrapolation[0].sum()) if extrapolation else 0
    if outside_count:
        result.notes.append(
            Note(
                f"At {counted(outside_count, 'new point')} a covariate has a class or a value beyond those that the "
                "held model was fitted to.",
                "Its trend learns from them only after " + _REFIT + ".",
            )
        )
    if are_too_narrow(coverage, count):
        result.notes.append(
            Note.warning(
                f"only {coverage:.0%} of the new points lie within the 90% limits of the held model.",
                "Check those points. If they are right, " + RunCommand("regenerate", refit=True) + ".",
            )
        )


def carry_over(held: HeldModel, result: Result) -> None:
    """Give the result the cross-validation of the run that fitted the model."""
    for name, metric in held.metrics.items():
        if set(name.split(".")[:2]) & set(_OF_THE_FIT):  # a depth range may stand first, as in 0_5.cv.mae
            result.metrics[name] = np.nan if metric is None else metric
    result.notes += narrow_limits(result.metrics)
    result.kept_tables = {name: table for name, table in held.products.items() if name.startswith("cross_validation")}
    result.notes.append(
        Note(
            f"The model and its cross-validation are those of version {held.version}. Today's points were kriged with "
            "it."
        )
    )


def fingerprint(model: HoldableModel, grid: Grid, margin: float, *constants: object) -> Callable[[Window], str]:
    """A digest of the `constants`, and of the points that a tile is predicted from or that lie within `margin` m."""

    def digest_of(window: Window) -> str:
        return hashlib.sha256(repr(constants).encode() + model.depends_on(grid.part(window), margin)).hexdigest()[:32]

    return digest_of
