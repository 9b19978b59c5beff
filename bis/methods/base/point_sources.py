"""Points from observations, or from another job's table."""

from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, TooLittleDataError, counted, listing
from bis.messages import Note
from bis.methods.base.observed_values import leave_out, read_points
from bis.methods.base.parameters import Layered
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.soil.properties import Property
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_SITE = ["survey", "site"]
ESTIMATED, SHARED_SD = "estimated: ", "shared_sd: "
"""How the columns start that have the part of each value which rests on some estimate, and that part's shared error."""
_NEVER_NEGATIVE = ("stock", "peat_update", "pedotransfer")
OF_OBSERVATIONS = (
    Only("lab_methods", "depth_method", "min_coverage").without("points").because("it chooses among observations")
)
"""The rule of every method that calls `read_either`."""


def read_either(
    inputs: Inputs,
    keys: Layered,
    points: str | None,
    name: str | None,
    surveys: list[str] | None,
    result: Result,
    visits: str = "latest",
    takes_intervals: bool = False,
) -> tuple[pd.DataFrame, Property]:
    """Rows as `read_points` gives them, and what they measure.

    With `points`, `name` is a column of that table, by default its main one. If a row states an interval for it, that
    is used by a method that `takes_intervals`, and any other takes the expected value.
    """
    if not points:
        return read_points(inputs, keys.request(name or "", surveys, visits), result), inputs.measured(name or "")
    table = inputs.table(points)
    column = _column(table, name)
    making = inputs.making_of(points)
    frame = table.frame
    if column is None or column not in table.units or not set(_SITE) <= set(frame.columns):
        choices = f" ({listing(table.units)})" if table.units else ""
        raise BisError(
            f"'{points}' has no points with a value of {column or 'anything'}.",
            f"Name a table such as a stock job's points, and one of its columns{choices}.",
        )
    if surveys:
        frame = _of_surveys(frame, surveys, points, result)
    if keys.depth and table.facts.get("is_of_profiles"):
        frame = _averaged(frame, column, keys.depth, points, result)
    else:
        frame = _of_depth(frame, keys.depth, making, points)
    frame = leave_out(result, frame, frame[column].isna().to_numpy(), f"no value of {column}")
    frame = with_positions(inputs, _of_dates(frame, keys.years, visits, points, result))
    if not len(frame):
        raise BisError(f"'{points}' has no points with a value of {column}.", "Name another table or column.")
    # A table states the errors of its main column only.
    error_columns = ["variance", "calibration_sd"] if column == table.facts.get("value") else []
    errors = frame.reindex(columns=error_columns).fillna(0)
    rows = frame[[*_SITE, "x", "y", "observed_on"]].assign(
        low=frame[column],
        high=frame[column],
        sd=np.sqrt(errors.get("variance", 0.0)),
        calibration_sd=errors.get("calibration_sd", 0.0),
    )
    if error_columns:
        for part, words in table.facts.get("estimated_parts", {}).items():
            rows[ESTIMATED + words], rows[SHARED_SD + words] = frame[f"{part}_estimated"], frame[f"{part}_shared_sd"]
        if takes_intervals and "interval" in table.facts:
            low, high = (frame[bound].fillna(frame[column]) for bound in table.facts["interval"])
            other_variance = (rows.sd**2 - (high - low) ** 2 / 12).clip(lower=0)
            rows = rows.assign(low=low, high=high, sd=np.sqrt(other_variance))
    return rows.reset_index(drop=True), _measured(inputs, table, column, making)


def _averaged(frame: pd.DataFrame, column: str, depth: list[float], points: str, result: Result) -> pd.DataFrame:
    """The mean of each profile's layers over a depth range, by their thickness."""
    top_cm, bottom_cm = depth
    thickness = frame.bottom_cm.clip(upper=bottom_cm) - frame.top_cm.clip(lower=top_cm)
    frame, thickness = frame[thickness > 0], thickness[thickness > 0]
    if not len(frame):
        raise TooLittleDataError(f"'{points}' has no layer from {top_cm:g} to {bottom_cm:g} cm.", "Give another depth.")
    weighted = pd.DataFrame(
        {
            "thickness": thickness,
            column: thickness * frame[column],
            "calibration_sd": thickness * frame.calibration_sd,
            "core_sd": thickness * np.sqrt(frame.core_variance),
            "variance": thickness**2 * (frame.variance - frame.core_variance),
        }
    )
    sums = weighted.groupby([frame[name] for name in (*_SITE, "x", "y", "observed_on")], dropna=False).sum()
    means = sums[[column, "calibration_sd"]].div(sums.thickness, axis=0)
    means["variance"] = (sums.variance + sums.core_sd**2) / sums.thickness**2
    is_scant = (sums.thickness < (bottom_cm - top_cm) / 2).to_numpy()
    return leave_out(result, means.reset_index(), is_scant, "its layers cover under half of the depth range")


def with_positions(inputs: Inputs, rows: pd.DataFrame) -> pd.DataFrame:
    """Give rows that name a survey and a site the columns x and y, unless they have them."""
    if "x" in rows:
        return rows
    if not len(rows):
        return rows.assign(x=0.0, y=0.0)
    sites = [inputs.design(name)[["site", "x", "y"]].assign(survey=name) for name in sorted(rows.survey.unique())]
    placed = rows.merge(pd.concat(sites), "left", on=_SITE)
    unknown_sites = placed.site[placed.x.isna()].unique()
    if len(unknown_sites):
        raise BisError(
            f"A table names sites that are not stored ({listing(unknown_sites, 5)}).",
            "Load them, or make the table again.",
        )
    return placed


def _column(table: Tabular, name: str | None) -> str | None:
    return table.facts.get("value") if name in (None, table.facts.get("property")) else name


def _measured(inputs: Inputs, table: Tabular, column: str, making: dict[str, Any]) -> Property:
    """A column's unit and bounds. Predictions have those of their property, and a stock or a mass is not negative."""
    unit = table.units[column]
    name = table.facts.get("property") if column == table.facts.get("value") else None
    if name and inputs.has_property(name) and (measured := inputs.measured(name)).unit == unit:
        return measured
    return Property(name or column, unit, 0.0 if making.get("method") in _NEVER_NEGATIVE else None)


def _of_surveys(frame: pd.DataFrame, surveys: list[str], points: str, result: Result) -> pd.DataFrame:
    """The rows of the surveys that are asked for."""
    if absent := sorted(set(surveys) - set(frame.survey)):
        cause = f"'{points}' has no points of {listing(absent)}."
        if set(absent) == set(surveys):
            raise BisError(cause, f"Name one of its surveys: {listing(frame.survey.unique())}.")
        result.notes.append(Note(cause))
    return frame[frame.survey.isin(surveys)]


def _of_depth(frame: pd.DataFrame, depth: list[float] | None, making: dict[str, Any], points: str) -> pd.DataFrame:
    """The rows of the depth that is asked for. A table has either a depth for each row, or that of its job."""
    if {"top_cm", "bottom_cm"} <= set(frame.columns):
        layers = frame[["top_cm", "bottom_cm"]].drop_duplicates().sort_values(["top_cm", "bottom_cm"]).to_numpy()
        chosen = frame[(frame.top_cm == depth[0]) & (frame.bottom_cm == depth[1])] if depth else frame
        if (depth and not len(chosen)) or (not depth and len(layers) > 1):
            examples = listing((f"{top:g} to {bottom:g}" for top, bottom in layers), 6)
            raise TooLittleDataError(
                f"'{points}' has values at {examples} cm.",
                "Give one of its layers as depth, or sum them in a stock job.",
            )
        return chosen
    if depth and (making.get("soil_mass") or depth != making.get("depth")):
        if making.get("soil_mass"):
            support = "of a mass of soil"
        elif making.get("depth"):
            support = "of {:g} to {:g} cm".format(*making["depth"])
        else:
            support = "not by depth"
        raise BisError(
            f"The values of '{points}' are {support}, so depth = [{depth[0]:g}, {depth[1]:g}] cannot apply.",
            "Remove depth, or give it to the job that makes the table.",
        )
    return frame


def _of_dates(frame: pd.DataFrame, years: list[int] | None, visits: str, points: str, result: Result) -> pd.DataFrame:
    """The rows of the years and visits that are asked for."""
    dates = frame.reindex(columns=["observed_on"]).observed_on  # all missing, if the table has no dates
    frame = frame.assign(observed_on=pd.to_datetime(dates))
    if years:
        frame = _of_years(frame, years, points, result)
    if visits == "latest":
        latest = frame.groupby(_SITE).observed_on.transform("max")
        is_earlier = latest.notna() & (frame.observed_on != latest)
        frame = leave_out(result, frame, is_earlier.to_numpy(), "an earlier visit")
    return frame


def _of_years(frame: pd.DataFrame, years: list[int], points: str, result: Result) -> pd.DataFrame:
    first, last = years
    sampled_years = frame.observed_on.dt.year.dropna().astype(int)
    if not sampled_years.between(first, last).any():
        dates = (
            f"its years are {listing(sorted(set(sampled_years)))}" if len(sampled_years) else "its points have no date"
        )
        raise BisError(
            f"'{points}' has no points of years = {years}: {dates}.",
            'Remove years, or make the table for those years or with visits = "all".',
        )
    dated = leave_out(result, frame, frame.observed_on.isna().to_numpy(), "no date")
    chosen = dated[dated.observed_on.dt.year.between(first, last)]
    if lost_sites := len(dated[_SITE].drop_duplicates()) - len(chosen[_SITE].drop_duplicates()):
        result.notes.append(Note(f"Left out {counted(lost_sites, 'site')} of '{points}' with no value in these years."))
    return chosen
