"""A property down the cores, from observations or from another job's predictions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from bis.errors import BisError, counted, listing
from bis.methods.base.observed_values import positions
from bis.methods.base.point_sources import with_positions
from bis.methods.base.result import Result
from bis.soil import units
from bis.stats.arrays import Floats, Integers
from bis.stats.sensors.stocks import Layers
from bis.store.jobs.inputs import Inputs

SITE = ["survey", "site"]
SAME_PLACE_M = 1.0
"""Sites of different surveys that lie within this many metres are one place."""
ONE_VISIT_DAYS = 92
"""Measurements at a site that are at most this many days apart may be of one visit."""
_LAYER = [*SITE, "observed_on", "top_cm", "bottom_cm"]
_NUMBERS = ["value", "variance", "calibration_sd", "core_variance"]


def read_down_cores(
    inputs: Inputs, name: str, unit: str, predicted: str | None, request: dict[str, Any], most: float = np.inf
) -> pd.DataFrame:
    """Rows with survey, site, x, y, observed_on, the depths, and the numbers that `Layers` has, in `unit`.

    An interval, or a value below a limit, is uniform. So is a value above a limit, up to `most`; by default it is
    infinite.
    """
    measured = inputs.measured(name)
    by = units.required_factor(measured.unit, unit, "a stock's input")
    if predicted:
        table = inputs.table(predicted)
        if table.facts.get("property") != name or "site" not in table.frame:
            raise BisError(
                f"'{predicted}' does not hold {name} at sites and depths. Name the predictions of a job that does."
            )
        by = units.required_factor(table.units.get("predicted", measured.unit), unit, "a stock's input")
        rows = table.frame.rename(columns={"predicted": "value"}).reindex(columns=[*_LAYER, *_NUMBERS])
        rows = rows[rows.survey.isin(request["surveys"])] if request.get("surveys") else rows
        # Repeated scans of one sample share the model's error, so their mean is no more certain than one of them.
        rows = rows.assign(observed_on=pd.to_datetime(rows.observed_on)).groupby(_LAYER, dropna=False).mean()
        rows = with_positions(inputs, rows.reset_index())
    else:
        rows = inputs.values(request | {"property": name})[0]
        rows = rows[(rows.low == rows.high) | ~rows.duplicated([*_LAYER, "low", "high"])]  # a class said twice
        low = rows.low.clip(lower=max(measured.bounds[0], 0))
        high = rows.high.where(np.isfinite(rows.high), low.clip(lower=most / by))
        variance = ((high - low) ** 2 / 12).where(np.isfinite(high), 0) + rows.sd.fillna(0) ** 2
        rows = rows.assign(value=(low + high) / 2, variance=variance, calibration_sd=0.0, core_variance=0.0)
    rows = rows.assign(is_inexact=False if predicted else rows.low != rows.high)
    rows[_NUMBERS] = rows[_NUMBERS].fillna(0) * [by, by**2, by, by**2]
    return rows.reset_index(drop=True)


def with_depths(result: Result, rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows that have a top and a bottom, with a note that counts the others."""
    if (lacks := rows.bottom_cm.isna()).any():
        result.notes.append(
            f"Left out {counted(lacks.sum(), 'value')} of {name} without a top and a bottom "
            f"({listing(rows.site[lacks].unique(), 5)})."
        )
    return rows[~lacks].reset_index(drop=True)


@dataclass(frozen=True)
class Visit:
    """A core: its site and position, the day number on which it was finished (NaN if undated), and its layers."""

    survey: str
    site: str
    x: float
    y: float
    day: float
    rows: Integers

    @property
    def date(self) -> str | None:
        """The day, as in 2024-05-02."""
        return None if np.isnan(self.day) else str(np.datetime64(int(self.day), "D"))


class Cores:
    """The rows of one property. It gives their visits, and finds the rows that serve another property's visit."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = rows
        self.days = (pd.to_datetime(rows.observed_on) - pd.Timestamp(0)).dt.days.to_numpy(float)
        depths = rows[["top_cm", "bottom_cm"]].fillna({"top_cm": 0, "bottom_cm": np.inf})
        self.layers = Layers(*depths.to_numpy(float).T, *rows[_NUMBERS].to_numpy(float).T)
        self.members: Mapping[Any, Integers] = rows.groupby(SITE).indices
        self.surveys, self.is_inexact = rows.survey.to_numpy(object), rows.is_inexact.to_numpy(bool)
        self._sites, self._xy = rows.site.to_numpy(object), positions(rows)
        self._tree = cKDTree(self._xy)

    def visits(self) -> Iterator[list[Visit]]:
        """Each site's visits, the latest last. Days of one season with different depths are one visit."""
        for (survey, site), own in sorted(self.members.items()):
            found: list[Visit] = []
            for day in np.unique(self.days[own]):
                rows = own[np.isnan(self.days[own]) if np.isnan(day) else self.days[own] == day]
                if found and self._continues(found[-1].rows, rows):
                    rows = np.r_[found.pop().rows, rows]
                found.append(Visit(survey, site, self._xy[own[0], 0], self._xy[own[0], 1], day, rows))
            yield sorted(found, key=lambda visit: not np.isnan(visit.day))

    def _continues(self, earlier: Integers, later: Integers) -> bool:
        top, bottom = self.layers.top, self.layers.bottom
        overlap = (top[earlier, None] < bottom[later]) & (top[later] < bottom[earlier, None])
        is_repeat = (overlap | (top[earlier, None] == top[later])).any()
        return bool(self.days[later[0]] - self.days[earlier[0]] <= ONE_VISIT_DAYS and not is_repeat)

    def at(self, visit: Visit) -> Integers:
        """The rows of a visit's site, and those that other surveys have at its place."""
        near = np.array(sorted(self._tree.query_ball_point([visit.x, visit.y], SAME_PLACE_M)), int)
        near = near[self.surveys[near] != visit.survey]
        if (is_namesake := self._sites[near] == visit.site).any():
            near = near[is_namesake]
        return np.r_[self.members.get((visit.survey, visit.site), near[:0]), near]

    def within(self, visit: Visit, days: float, visited: "Cores") -> Integers:
        """Of the rows `at` a visit, the undated ones and those within some days that are not nearer another visit."""
        rows = self.at(visit)
        apart = np.abs(self.days[rows] - visit.day)
        fits = ~(apart > days)
        for number in np.flatnonzero(fits & (apart > 0)):
            row = rows[number]
            others = np.setdiff1d(visited.members.get((self.surveys[row], self._sites[row]), rows[:0]), visit.rows)
            own = np.abs(visited.days[visit.rows] - self.days[row]).min(initial=np.inf)
            fits[number] = not (np.abs(visited.days[others] - self.days[row]) < own).any()
        return rows[fits]

    def ranked(self, visit: Visit, rows: Integers) -> Layers:
        """The rows as layers. At each depth the visit's own survey comes first, and then the nearest date."""
        days: Floats = self.days[rows]
        if np.isnan(visit.day):
            apart = np.nan_to_num(-days, nan=-1e9)  # the undated, then the latest
        else:
            apart = np.nan_to_num(np.abs(days - visit.day), nan=1e9)
        keys = np.isinf(self.layers.bottom[rows]) * 1e11 + (self.surveys[rows] != visit.survey) * 1e10 + apart
        return replace(self.layers.take(rows), rank=np.unique(keys, return_inverse=True)[1] * 1.0)
