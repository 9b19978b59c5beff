"""Observations of a property with zeros, as a probability of presence and an amount where present."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.methods.base.observed_values import positions, read_points, soft_of
from bis.methods.base.result import Result
from bis.methods.pipeline.training import note_inexact, value_columns
from bis.soil import units
from bis.stats.arrays import Floats, Mask
from bis.stats.geostatistics.soft import Soft, presence_shares
from bis.stats.geostatistics.transforms import Transform
from bis.store.jobs.inputs import Inputs


def read_zero_inflated(
    inputs: Inputs,
    request: Mapping[str, Any],
    updated: str | None,
    transform: Transform,
    threshold: float | None,
    result: Result,
) -> pd.DataFrame:
    """Rows with `presence`, the transformed amount (`value`, `error_variance`) and `observed`, if exact and current.

    An interval that holds the threshold is present with some probability, and its part above that is its amount. Rows
    that do not serve the model of the amount have no `value`.
    """
    measured = inputs.measured(request["property"])
    if threshold is None:
        threshold = units.factor("cm", measured.unit) if measured.unit in ("mm", "cm", "dm", "m") else 0.0
    assert threshold is not None
    rows = read_points(inputs, request, result, allow_none=updated is not None)
    if (negative := (rows.high < 0) | ((rows.low < 0) & (rows.low > -np.inf))).any():
        raise BisError(
            f"{measured.name} is negative at {listing(rows.site[negative], 5)}, and two_step takes only amounts. "
            'Use method = "kriging".'
        )
    legacy = None
    if updated:
        legacy = _updated_rows(inputs, updated, measured.name, threshold, request.get("surveys"))
        keys = ["survey", "site"]
        rows = rows[~pd.MultiIndex.from_frame(rows[keys]).isin(pd.MultiIndex.from_frame(legacy[keys]))]
        result.notes.append(
            f"{counted(len(legacy), 'point')} came from '{updated}', and {len(rows):,} are as observed."
        )

    soft = soft_of(rows)
    low, high = np.maximum(soft.lower, 0), soft.upper
    presence = presence_shares(transform, soft, threshold)
    present = _with_amount(presence, positions(rows))
    amounts = Soft(np.maximum(low, threshold), high, soft.sd).take(present)
    values = pd.DataFrame(value_columns(amounts, transform, (0.0, measured.bounds[1])), rows.index[present])
    note_inexact(result, soft, transform)
    rows = rows[["survey", "site", "x", "y"]].assign(lower=low, upper=high, is_updated=False, presence=presence)
    rows = rows.join(values).assign(observed=np.where(soft.exact, low, np.nan))
    return pd.concat([rows, legacy], ignore_index=True)


def _with_amount(presence: Floats, xy: Floats) -> Mask:
    """The points that are surely present, and an evenly spread share of those that may be.

    If all of those served, many zeros would count as small amounts.
    """
    order, chosen = np.lexsort((presence, *xy.T)), presence == 1
    unsure = order[(presence[order] > 0) & (presence[order] < 1)]
    chosen[unsure] = np.diff(np.floor(np.cumsum(presence[unsure]) + 0.5), prepend=0) > 0
    return chosen


def _updated_rows(
    inputs: Inputs, reference: str, name: str, threshold: float, surveys: list[str] | None
) -> pd.DataFrame:
    table = inputs.table(reference)
    if "log_variance" not in table.frame or name != "peat_thickness":
        raise BisError(
            f"'{reference}' cannot stand in for {name}. `updated` takes a peat_update job's points, for peat_thickness."
        )
    frame = table.frame[table.frame.survey.isin(surveys)] if surveys else table.frame
    present = (frame["mean"] >= threshold) & (frame["mean"] > 0)
    return frame[["survey", "site", "x", "y"]].assign(
        lower=frame["mean"],
        upper=frame["mean"],
        is_updated=~frame.is_current.astype(bool),
        presence=present * 1.0,
        value=frame.log_mean.where(present),
        error_variance=frame.log_variance.where(present),
        observed=frame["mean"].where(frame.is_current.astype(bool)),
    )
