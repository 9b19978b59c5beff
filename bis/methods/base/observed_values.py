"""Reading observations for a method, and saying what was left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.messages import Note
from bis.methods.base.missing_values import nothing_to_use
from bis.methods.base.result import Result
from bis.stats.arrays import Mask
from bis.stats.geostatistics.soft import Soft
from bis.store.jobs.inputs import Inputs
from bis.store.sql_remedies import CHOOSE_A_DEPTH


def read_points(
    inputs: Inputs, request: Mapping[str, Any], result: Result, allow_none: bool = False, classes: bool = False
) -> pd.DataFrame:
    """Read observations as rows with survey, site, x, y, observed_on, low, high and sd, or with `classes` a class.

    Notes say which were left out, cover only a part of the depth range, have no spline, or mix years.
    """
    name = request["property"]
    rows, left_out = inputs.values(request, classes)
    for reason, count in left_out.items():
        _note_left_out(result, count, reason)
    if not len(rows) and not allow_none:
        raise nothing_to_use(inputs, request, left_out)
    depth_ranges = rows[["top_cm", "bottom_cm"]].drop_duplicates()
    if len(depth_ranges) > 1:
        examples = listing((f"{top:g} to {bottom:g}" for top, bottom in depth_ranges.dropna().to_numpy()), 3)
        raise BisError(f"{name} was measured over different depths ({examples} cm).", CHOOSE_A_DEPTH)
    if request.get("depth") and len(rows):
        _note_coverage(result, rows, name)
        if request.get("depth_method") == "spline":
            _note_spline(result, rows, name)
    if "an earlier visit" in left_out:
        _note_years(result, rows, name)
    return rows


def _count(result: Result, name: str, count: int) -> None:
    result.metrics[f"points.{name}"] = result.metrics.get(f"points.{name}", 0) + count


def _note_coverage(result: Result, rows: pd.DataFrame, name: str) -> None:
    partly_covered = rows[rows.coverage < 1]
    if not len(partly_covered):
        return
    _count(result, "partly_covered", len(partly_covered))
    depth = f"{rows.top_cm.iloc[0]:g} to {rows.bottom_cm.iloc[0]:g} cm"
    # A part must not be rounded up to 100%.
    mean_share = min(partly_covered.coverage.mean(), 0.99)
    least_share = min(partly_covered.coverage.min(), 0.99)
    result.notes.append(
        Note(
            f"At {len(partly_covered):,} of {counted(len(rows), 'point')} ({listing(partly_covered.site, 5)}), {name} "
            f"was measured over only a part of {depth}: {mean_share:.0%} of it on average, and {least_share:.0%} at "
            "the least. That part stands for the whole range, which is biased if the property changes with depth.",
            "min_coverage = 1 leaves such points out.",
        )
    )


def _note_spline(result: Result, rows: pd.DataFrame, name: str) -> None:
    not_splined = rows.site[rows.origin != "spline"]
    if len(not_splined):
        _count(result, "not_splined", len(not_splined))
        if "derived" in set(rows.origin):
            reason = "it is derived layer by layer"
        else:
            reason = "the profile has only one layer, an interval, a limit or an abrupt change"
        result.notes.append(
            Note(
                f"At {counted(len(not_splined), 'point')} ({listing(not_splined, 5)}) {name} has no spline, because "
                f"{reason}. The layers within the range were averaged."
            )
        )


def _note_years(result: Result, rows: pd.DataFrame, name: str) -> None:
    dates = pd.to_datetime(rows.drop_duplicates(["survey", "site"]).observed_on)
    sites_by_year = dates.dt.year.value_counts(dropna=False).sort_index()
    if len(sites_by_year) < 2:
        return
    rounds = []
    for year, count in zip(sites_by_year.index, sites_by_year, strict=True):
        when = "undated" if pd.isna(year) else f"in {year:.0f}"
        rounds.append(f"{counted(count, 'site')} {when}")
    result.notes.append(
        Note(
            f"Some sites were revisited, and the latest visits with {name} are of different years: {listing(rounds)}.",
            "To use one round of sampling, give its years.",
        )
    )


def _note_left_out(result: Result, count: int, reason: str, sites: str = "") -> None:
    if count:
        _count(result, "left_out", count)
        examples = f" ({sites})" if sites else ""
        result.notes.append(Note(f"Left out {counted(count, 'point')}: {reason}{examples}."))


def leave_out(result: Result, rows: pd.DataFrame, unusable: Mask, reason: str) -> pd.DataFrame:
    """The rows that are not `unusable`, with a note that counts the others."""
    _note_left_out(result, int(unusable.sum()), reason, listing(rows.site[unusable], 5))
    return rows[~unusable].reset_index(drop=True)


def soft_of(rows: pd.DataFrame) -> Soft:
    """The bounds and standard deviations of the rows, as the numerics take them."""
    return Soft(rows.low.to_numpy(float), rows.high.to_numpy(float), np.nan_to_num(rows.sd.to_numpy(float)))


def positions(rows: pd.DataFrame) -> np.ndarray:
    """The rows' coordinates (n, 2)."""
    return np.column_stack([rows["x"].to_numpy(float), rows["y"].to_numpy(float)])


def exact_values(rows: pd.DataFrame, what: str) -> np.ndarray:
    """The values, for a method that has no rule for intervals and censored values."""
    inexact = (rows.low != rows.high).to_numpy()
    if inexact.any():
        raise BisError(
            f"{what} needs exact values, and {counted(inexact.sum(), 'observation')} are intervals or censored "
            f"({listing(rows.site[inexact], 5)}).",
            "Choose surveys without them, or correct them.",
        )
    return rows.low.to_numpy(float)
