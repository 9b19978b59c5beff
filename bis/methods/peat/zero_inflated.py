"""Observations of a property with zeros, as a probability of presence and an amount where present."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.messages import Note
from bis.methods.base.observed_values import positions, read_points, soft_of
from bis.methods.base.result import Result
from bis.methods.pipeline.training import note_inexact, value_columns, without_copies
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
    inputs: Inputs, request: Mapping[str, Any], updated: str | None, threshold: float, result: Result
) -> pd.DataFrame:
    """Rows with `lower`, `upper`, `sd` and `observed`, if exact and current.

    Those of an `updated` job have their `presence` and the logarithm of their amount already.
    """
    measured = inputs.measured(request["property"])
    rows = read_points(inputs, request, result, allow_none=updated is not None)
    is_negative = (rows.high < 0) | ((rows.low < 0) & (rows.low > -np.inf))
    if is_negative.any():
        raise BisError(
            f"{measured.name} is negative at {listing(rows.site[is_negative], 5)}, and two_step takes only amounts.",
            'Use method = "kriging".',
        )
    if not updated:
        return _observed_rows(rows, result).reset_index(drop=True)
    legacy = _updated_rows(inputs, updated, measured.name, threshold, request.get("surveys"))
    rows = rows[~pd.MultiIndex.from_frame(rows[_SITE]).isin(pd.MultiIndex.from_frame(legacy[_SITE]))]
    result.notes.append(
        Note(f"{counted(len(legacy), 'point')} came from '{updated}', and {len(rows):,} are as observed.")
    )
    return pd.concat([_observed_rows(rows, result), legacy], ignore_index=True)


def _observed_rows(rows: pd.DataFrame, result: Result) -> pd.DataFrame:
    rows = without_copies(rows, result)
    soft = soft_of(rows)
    note_inexact(result, soft)
    low = np.maximum(soft.lower, 0)
    return rows[[*_SITE, "x", "y"]].assign(
        lower=low,
        upper=soft.upper,
        sd=soft.sd,
        is_updated=False,
        presence=np.nan,
        observed=np.where(soft.exact, low, np.nan),
    )


def with_amounts(
    rows: pd.DataFrame, measured: Property, threshold: float, transform_for: Callable[[Soft, pd.DataFrame], Transform]
) -> tuple[pd.DataFrame, Transform]:
    """Give the observed rows their `presence` and their transformed amount (`value`, `error_variance`).

    An interval that holds the threshold is present with some probability, and its part above that is its amount. Rows
    that do not serve the model of the amount have no `value`. `transform_for` takes the amounts and their rows.
    """
    is_observed = rows.presence.isna().to_numpy()
    observed = rows[is_observed].drop(columns=["value", "error_variance"], errors="ignore")
    observations = Soft(*observed[["lower", "upper", "sd"]].to_numpy(float).T)
    amounts = Soft(np.maximum(observations.lower, threshold), observations.upper, observations.sd)
    # Which of the doubtful rows hold an amount depends on the transform, and the transform on those rows.
    has_amount = (observations.upper >= threshold) & (observations.upper > 0)
    for _ in range(2):
        transform = transform_for(amounts.take(has_amount), observed[has_amount])
        presence = presence_shares(transform, observations, threshold)
        has_amount = _with_amount(presence, positions(observed))
    columns = value_columns(amounts.take(has_amount), transform, (0.0, measured.bounds[1]))
    observed = observed.assign(presence=presence).join(pd.DataFrame(columns, observed.index[has_amount]))
    parts = [part for part in (observed, rows[~is_observed]) if len(part)]
    return pd.concat(parts, ignore_index=True), transform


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
