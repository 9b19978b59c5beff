"""Reading observations for a method, and saying what was left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.methods.base.result import Result
from bis.stats.arrays import Mask
from bis.stats.geostatistics.soft import Soft
from bis.store.inputs import Inputs


def read_points(inputs: Inputs, request: Mapping[str, Any], result: Result, allow_none: bool = False) -> pd.DataFrame:
    """Read observations as rows with survey, site, x, y, observed_on, low, high and sd. Notes count those left out."""
    name = request["property"]
    rows, left_out = inputs.values(request)
    for reason, count in left_out.items():
        _note_left_out(result, count, reason)
    if not len(rows) and not allow_none:
        where = f" in {listing(request['surveys'])}" if request.get("surveys") else ""
        why = " ".join(f"Left out for {reason}: {count:,}." for reason, count in left_out.items())
        raise BisError(
            f"There are no observations of {name}{where} that this job can use. "
            f"{why or 'Load some, or check its keys.'}"
        )
    spans = rows[["top_cm", "bottom_cm"]].drop_duplicates()
    if len(spans) > 1:
        some = listing((f"{top:g} to {bottom:g}" for top, bottom in spans.dropna().to_numpy()), 3)
        raise BisError(
            f"{name} was measured over different depths ({some} cm). Say which to use, such as depth = [0, 30]."
        )
    return rows


def _note_left_out(result: Result, count: int, reason: str, examples: str = "") -> None:
    if count:
        result.metrics["points.left_out"] = result.metrics.get("points.left_out", 0) + count
        result.notes.append(f"Left out {counted(count, 'point')}: {reason}{examples and f' ({examples})'}.")


def leave_out(result: Result, rows: pd.DataFrame, unusable: Mask, reason: str) -> pd.DataFrame:
    """The rows that are not `unusable`, with a note that counts the others."""
    _note_left_out(result, int(unusable.sum()), reason, listing(rows.site[unusable], 5))
    return rows[~unusable].reset_index(drop=True)


def soft_of(rows: pd.DataFrame) -> Soft:
    """The limits and standard deviations of the rows, as the numerics take them."""
    return Soft(rows.low.to_numpy(float), rows.high.to_numpy(float), np.nan_to_num(rows.sd.to_numpy(float)))


def positions(rows: pd.DataFrame) -> np.ndarray:
    """The rows' coordinates (n, 2)."""
    return np.ascontiguousarray(rows[["x", "y"]].to_numpy(float))


def exact_values(rows: pd.DataFrame, what: str) -> np.ndarray:
    """The values, for a method that has no rule for intervals and limits."""
    inexact = (rows.low != rows.high).to_numpy()
    if inexact.any():
        raise BisError(
            f"{what} needs exact values, and {counted(inexact.sum(), 'observation')} are intervals or censored "
            f"({listing(rows.site[inexact], 5)}). Choose surveys without them, or correct them."
        )
    return rows.low.to_numpy(float)
