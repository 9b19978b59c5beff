"""Observations of a property with zeros, as a probability of presence and an amount where present."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.messages import Note
from bis.methods.base.observed_values import positions, read_points, soft_of
from bis.methods.base.result import Result
from bis.methods.pipeline.training import note_inexact, value_columns
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Mask
from bis.stats.geostatistics.soft import Soft, presence_shares
from bis.stats.geostatistics.transforms import Transform
from bis.store.jobs.inputs import Inputs

_SITE = ["survey", "site"]


def default_threshold(measured: Property) -> float:
    """Less than this counts as absent, unless a job says otherwise: 1 cm for a length, and else nothing."""
    return (
        units.required_factor("cm", measured.unit, measured.name) if measured.unit in ("mm", "cm", "dm", "m") else 0.0
    )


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
        threshold = default_threshold(measured)
    rows = read_points(inputs, request, result, allow_none=updated is not None)
    is_negative = (rows.high < 0) | ((rows.low < 0) & (rows.low > -np.inf))
    if is_negative.any():
        raise BisError(
            f"{measured.name} is negative at {listing(rows.site[is_negative], 5)}, and two_step takes only amounts.",
            'Use method = "kriging".',
        )
    if not updated:
        return _observed_rows(rows, measured, transform, threshold, result).reset_index(drop=True)
    legacy = _updated_rows(inputs, updated, measured.name, threshold, request.get("surveys"))
    rows = rows[~pd.MultiIndex.from_frame(rows[_SITE]).isin(pd.MultiIndex.from_frame(legacy[_SITE]))]
    result.notes.append(
        Note(f"{counted(len(legacy), 'point')} came from '{updated}', and {len(rows):,} are as observed.")
    )
    return pd.concat([_observed_rows(rows, measured, transform, threshold, result), legacy], ignore_index=True)


def _observed_rows(
    rows: pd.DataFrame, measured: Property, transform: Transform, threshold: float, result: Result
) -> pd.DataFrame:
    observations = soft_of(rows)
    low, high = np.maximum(observations.lower, 0), observations.upper
    presence = presence_shares(transform, observations, threshold)
    has_amount = _with_amount(presence, positions(rows))
    amounts = Soft(np.maximum(low, threshold), high, observations.sd).take(has_amount)
    amount_columns = pd.DataFrame(value_columns(amounts, transform, (0.0, measured.bounds[1])), rows.index[has_amount])
    note_inexact(result, observations, transform)
    rows = rows[[*_SITE, "x", "y"]].assign(lower=low, upper=high, is_updated=False, presence=presence)
    return rows.join(amount_columns).assign(observed=np.where(observations.exact, low, np.nan))


def _with_amount(presence: Floats, xy: Floats) -> Mask:
    """The points that are surely present, and an evenly spread share of those that may be.

    If all of those served, many zeros would count as small amounts.
    """
    has_amount = presence == 1
    by_position = np.lexsort((presence, *xy.T))
    doubtful = by_position[(presence[by_position] > 0) & (presence[by_position] < 1)]
    # Systematic sampling: a point is taken each time that the sum of the probabilities rounds to one more.
    expected_count = np.floor(np.cumsum(presence[doubtful]) + 0.5)
    has_amount[doubtful] = np.diff(expected_count, prepend=0) > 0
    return has_amount


def _updated_rows(
    inputs: Inputs, reference: str, name: str, threshold: float, surveys: list[str] | None
) -> pd.DataFrame:
    points = inputs.table(reference).frame
    if "log_variance" not in points or name != "peat_thickness":
        raise BisError(
            f"'{reference}' cannot stand in for {name}.",
            "`updated` takes a peat_update job's points, for peat_thickness.",
        )
    if surveys:
        points = points[points.survey.isin(surveys)]
    thickness_cm, is_current = points["mean"], points.is_current.astype(bool)
    is_present = (thickness_cm >= threshold) & (thickness_cm > 0)
    return points[[*_SITE, "x", "y"]].assign(
        lower=thickness_cm,
        upper=thickness_cm,
        is_updated=~is_current,
        presence=is_present.astype(float),
        value=points.log_mean.where(is_present),
        error_variance=points.log_variance.where(is_present),
        observed=thickness_cm.where(is_current),
    )
