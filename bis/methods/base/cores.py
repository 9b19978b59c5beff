"""A property down the cores, from observations or from another job's predictions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from bis.errors import BisError, counted, listing
from bis.messages import Note
from bis.methods.base.observed_values import positions
from bis.methods.base.point_sources import with_positions
from bis.methods.base.result import Result
from bis.soil import units
from bis.stats.arrays import Floats, Integers
from bis.stats.legacy.pedotransfer import SHARED_PARTS
from bis.stats.sensors.stocks import DENSEST_SOIL, Layers
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

SITE = ["survey", "site"]
SAME_PLACE_M = 1.0
"""Sites of different surveys that lie within this many metres are one place."""
ONE_VISIT_DAYS = 92
"""Measurements at a site that are at most this many days apart may be of one visit."""
NO_ROWS: Integers = np.empty(0, int)
DENSITY_DAYS = 366
"""A bulk density serves a core that was taken at most this many days before or after."""
LAYER = [*SITE, "observed_on", "top_cm", "bottom_cm"]
SHARED = [f"shared_{number + 1}" for number in range(SHARED_PARTS)]
"""The columns with an estimate's response to each of the errors that all the estimates have in common."""
_NUMBERS = ["value", "variance", "calibration_sd", "core_variance"]

# What counts against a measurement that could serve a core, in days. Each outweighs all that follow it.
_ESTIMATED, _NO_DEPTH_RANGE, _OTHER_SURVEY, _UNDATED = 1e12, 1e11, 1e10, 1e9


def read_down_cores(
    inputs: Inputs, name: str, unit: str, predictions: str | None, request: dict[str, Any], greatest: float = np.inf
) -> pd.DataFrame:
    """Rows with survey, site, x, y, observed_on, the depths, and the numbers that `Layers` has, in `unit`.

    An interval, or a value below a detection limit, is uniform. So is a value above a bound, up to the `greatest`
    that is possible; by default it is infinite. `predictions` take the place of the observations, unless they are
    those of a pedotransfer function, which fill what is missing.
    """
    measured = inputs.measured(name)
    factor = units.required_factor(measured.unit, unit, "a stock's input")
    parts = []
    if not predictions or fills(inputs, predictions):
        observations = inputs.values(request | {"property": name})[0]
        parts.append(_converted(_observed_layers(observations, max(measured.bounds[0], 0), greatest / factor), factor))
    if predictions:
        table = inputs.table(predictions)
        if table.facts.get("property") != name or not {"site", "predicted"} <= set(table.frame):
            raise BisError(
                f"'{predictions}' does not hold {name} at sites and depths.", "Name the predictions of a job that does."
            )
        parts.append(estimated_layers(inputs, table, unit, request.get("surveys")))
    return joined_layers(parts)


def without_particle_densities(densities: pd.DataFrame, unit: str, result: Result) -> pd.DataFrame:
    """Archives hold particle densities under the name of bulk density, which would about double a stock."""
    is_solid = densities.value * units.required_factor(unit, "g/cm3", "bulk_density") > DENSEST_SOIL
    values = f"{counted(is_solid.sum(), 'value')} above {DENSEST_SOIL} g/cm3"
    sites = listing(densities.site[is_solid].unique(), 5)
    cause = f"{values} counted as missing, as no fine earth is that dense ({sites})."
    if is_solid.any():
        result.notes.append(Note.warning(cause, "If they are particle densities, delete them."))
    return densities[~is_solid].reset_index(drop=True)


def fills(inputs: Inputs, predictions: str) -> bool:
    """Whether a table is of estimates for just the layers that were not measured."""
    return bool(inputs.version(predictions).content.details.get("facts", {}).get("fills"))


def joined_layers(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Observed and estimated layers as one table."""
    dated = [part.assign(observed_on=pd.to_datetime(part.observed_on)) for part in parts]
    return pd.concat([part for part in dated if len(part)] or dated[:1], ignore_index=True)


def estimated_layers(inputs: Inputs, table: Tabular, unit: str, surveys: list[str] | None) -> pd.DataFrame:
    """A job's predictions as the rows of `read_down_cores`."""
    rows = table.frame.rename(columns={"predicted": "value"})
    place = [axis for axis in "xy" if axis in rows]
    rows = rows.reindex(columns=[*LAYER, *place, *_NUMBERS, *SHARED])
    rows[SHARED[0]] = rows[SHARED[0]].fillna(rows.calibration_sd)
    if surveys:
        rows = rows[rows.survey.isin(surveys)]
    # Repeated scans of one sample share the model's error, so their mean is no more certain than one of them.
    rows = rows.assign(observed_on=pd.to_datetime(rows.observed_on)).groupby(LAYER, dropna=False).mean()
    rows = with_positions(inputs, rows.reset_index()).assign(is_inexact=False, is_censored=False, is_estimated=True)
    stated_unit = table.units.get("predicted") or inputs.measured(table.facts["property"]).unit
    return _converted(rows, units.required_factor(stated_unit, unit, "a stock's input"))


def _converted(rows: pd.DataFrame, factor: float) -> pd.DataFrame:
    rows[_NUMBERS] = rows[_NUMBERS].fillna(0) * [factor, factor**2, factor, factor**2]
    rows[SHARED] = rows.reindex(columns=SHARED).fillna(0) * factor
    return rows


def _observed_layers(rows: pd.DataFrame, least: float, greatest: float) -> pd.DataFrame:
    is_exact = rows.low == rows.high
    rows = rows[is_exact | ~rows.duplicated([*LAYER, "low", "high"])]  # a class that is stated twice counts once
    low = rows.low.clip(lower=least)
    high = rows.high.where(np.isfinite(rows.high), low.clip(lower=greatest))
    uniform_variance = ((high - low) ** 2 / 12).where(np.isfinite(high), 0)
    return rows.assign(
        value=(low + high) / 2,
        variance=uniform_variance + rows.sd.fillna(0) ** 2,
        calibration_sd=0.0,
        core_variance=0.0,
        is_estimated=False,
        is_inexact=rows.low != rows.high,
        is_censored=(rows.low != rows.high) & ((rows.low <= least) | np.isinf(rows.high)),
    )


def with_depths(result: Result, rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows that have a top and a bottom, with a note that counts the others."""
    lacks_depth = rows.bottom_cm.isna()
    if lacks_depth.any():
        count, sites = counted(lacks_depth.sum(), "value"), listing(rows.site[lacks_depth].unique(), 5)
        result.notes.append(Note(f"Left out {count} of {name} without a top and a bottom ({sites})."))
    return rows[~lacks_depth].reset_index(drop=True)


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

    def is_in(self, years: list[int]) -> bool:
        """Whether it is dated, and from the first to the last of these years."""
        if np.isnan(self.day):
            return False
        return bool(years[0] <= np.datetime64(int(self.day), "D").item().year <= years[1])


def day_numbers(dates: pd.Series) -> Floats:
    """The days since 1970, and NaN where there is no date."""
    return np.asarray((pd.to_datetime(dates) - pd.Timestamp(0)).dt.days, float)


class Cores:
    """The rows of one property. It gives their visits, and finds the rows that serve another property's visit."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.days = day_numbers(rows.observed_on)
        depths = rows[["top_cm", "bottom_cm"]].fillna({"top_cm": 0, "bottom_cm": np.inf})
        self.is_estimated = rows.is_estimated.to_numpy(bool)
        columns = (*depths.to_numpy(float).T, *rows[_NUMBERS].to_numpy(float).T, 1.0 * self.is_estimated)
        self.layers = Layers(*columns)
        self.shared_errors = rows[SHARED].to_numpy(float)
        self.rows_by_site: Mapping[Any, Any] = rows.groupby(SITE).indices
        self.surveys = rows.survey.to_numpy(object)
        self.is_inexact = rows.is_inexact.to_numpy(bool)
        self._sites = rows.site.to_numpy(object)
        self._xy = positions(rows)
        self._tree = cKDTree(self._xy)

    def of_site(self, survey: str, site: str) -> Integers:
        """The rows of one site."""
        return self.rows_by_site.get((survey, site), NO_ROWS)

    def visits(self) -> Iterator[list[Visit]]:
        """Each site's visits, the latest last. Days of one season with different depths are one visit."""
        for (survey, site), site_rows in sorted(self.rows_by_site.items()):
            x, y = self._xy[site_rows[0]]
            days = self.days[site_rows]
            visits: list[Visit] = []
            for day in np.unique(days):
                rows = site_rows[np.isnan(days) if np.isnan(day) else days == day]
                if visits and self._continues(visits[-1].rows, rows):
                    rows = np.r_[visits.pop().rows, rows]
                visits.append(Visit(survey, site, x, y, day, rows))
            yield sorted(visits, key=lambda visit: not np.isnan(visit.day))

    def _continues(self, earlier: Integers, later: Integers) -> bool:
        """Whether the later rows go on with the core of the earlier ones: soon after, and at other depths."""
        top, bottom = self.layers.top, self.layers.bottom
        overlaps = (top[earlier, None] < bottom[later]) & (top[later] < bottom[earlier, None])
        is_repeat = (overlaps | (top[earlier, None] == top[later])).any()
        return bool(self.days[later[0]] - self.days[earlier[0]] <= ONE_VISIT_DAYS and not is_repeat)

    def at_place_of(self, visit: Visit) -> Integers:
        """The rows of a visit's site, and those that other surveys have at its place."""
        nearby = np.array(sorted(self._tree.query_ball_point([visit.x, visit.y], SAME_PLACE_M)), int)
        nearby = nearby[self.surveys[nearby] != visit.survey]
        is_namesake = self._sites[nearby] == visit.site
        if is_namesake.any():
            nearby = nearby[is_namesake]
        return np.r_[self.of_site(visit.survey, visit.site), nearby]

    def within(self, visit: Visit, days: float, visited: "Cores") -> Integers:
        """Of the rows at a visit's place, the undated ones and those within some days and not nearer another visit."""
        rows = self.at_place_of(visit)
        days_apart = np.abs(self.days[rows] - visit.day)
        serves = ~(days_apart > days)  # also true where either has no date
        for number in np.flatnonzero(serves & (days_apart > 0)):
            row = rows[number]
            other_visits = np.setdiff1d(visited.of_site(self.surveys[row], self._sites[row]), visit.rows)
            from_this_visit = np.abs(visited.days[visit.rows] - self.days[row]).min(initial=np.inf)
            from_other_visits = np.abs(visited.days[other_visits] - self.days[row])
            serves[number] = not (from_other_visits < from_this_visit).any()
        return rows[serves]

    def ranked(self, visit: Visit, rows: Integers) -> Layers:
        """The rows as layers. At each depth the visit's own survey comes first, and then the nearest date."""
        days: Floats = self.days[rows]
        if np.isnan(visit.day):
            days_apart = np.nan_to_num(-days, nan=-_UNDATED)  # the undated first, and then the latest
        else:
            days_apart = np.nan_to_num(np.abs(days - visit.day), nan=_UNDATED)
        lacks_depth_range = np.isinf(self.layers.bottom[rows])
        is_of_other_survey = self.surveys[rows] != visit.survey
        penalties = lacks_depth_range * _NO_DEPTH_RANGE + is_of_other_survey * _OTHER_SURVEY + days_apart
        penalties += self.is_estimated[rows] * _ESTIMATED
        ranks = np.unique(penalties, return_inverse=True)[1]
        return replace(self.layers.take(rows), rank=ranks.astype(float))
