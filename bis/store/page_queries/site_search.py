"""Finding sites, and all that is known of one."""

import datetime
from typing import Any, TypedDict

import pandas as pd

from bis.errors import BisError
from bis.store.bulk import copy_out
from bis.store.corrections.site_changes import site_changes
from bis.store.database import Database
from bis.store.revisions import latest_revision


class SiteName(TypedDict):
    """A site's id, with the survey within which it is unique."""

    survey: str
    site: str


class SitePlace(TypedDict):
    """Where a site lies."""

    x: float
    y: float
    stratum: str | None
    outcome: str | None
    labels: dict[str, str]


class SiteHorizon(TypedDict):
    """A horizon. `visit` is its date as precisely as that is known."""

    observed_on: datetime.date | None
    top_cm: float
    bottom_cm: float | None
    designation: str | None
    texture: str | None
    is_peat: bool | None
    visit: str | None


class SiteObservation(TypedDict):
    """An observation. `shown` is its result as a person would write it."""

    observed_on: datetime.date | None
    property: str
    top_cm: float | None
    bottom_cm: float | None
    shown: str
    unit: str | None
    kind: str
    value: float | None
    lower: float | None
    upper: float | None
    scale: str | None
    lab_method: str | None
    replicate: int
    visit: str | None
    aliquot: str | None
    lab: str | None
    analysed_on: datetime.date | None


class SiteSample(TypedDict):
    """A sample, by its number."""

    aliquot: str
    top_cm: float | None
    bottom_cm: float | None
    storage: str | None
    visit: str | None


def nearest_sites(database: Database, x: float, y: float, reach_m: float) -> list[SiteName]:
    """Up to three sites within `reach_m` of a place, the nearest first."""
    query = """
        SELECT survey, site
        FROM report.site
        WHERE ST_DWithin(geom, ST_Point(%(x)s, %(y)s, %(srid)s), %(reach)s)
        ORDER BY geom <-> ST_Point(%(x)s, %(y)s, %(srid)s)
        LIMIT 3"""
    return database.rows_as(SiteName, query, {"x": x, "y": y, "srid": database.srid, "reach": reach_m})


def matching_sites(database: Database, text: str) -> list[SiteName]:
    """Up to 30 sites whose id contains `text` in upper or lower case, the shortest id first."""
    query = """
        SELECT survey, site
        FROM report.site
        WHERE strpos(lower(site), lower(%s)) > 0
        ORDER BY length(site), site, survey
        LIMIT 30"""
    return database.rows_as(SiteName, query, [text])


def site_positions(database: Database) -> pd.DataFrame:
    """The columns x and y of the sites of all surveys."""
    return copy_out(database, "SELECT ST_X(geom), ST_Y(geom) FROM bis.site", None, {"x": "double", "y": "double"})


def site_details(database: Database, survey: str, site: str) -> dict[str, Any]:
    """A site's position, stratum and labels, with its horizons, samples, observations and history."""
    position = """
        SELECT ST_X(geom) AS x, ST_Y(geom) AS y, stratum, outcome, labels
        FROM report.site
        WHERE survey = %s AND site = %s"""
    horizons = """
        SELECT observed_on, top_cm, bottom_cm, designation, texture, is_peat,
               bis.shown_date(observed_on, date_precision) AS visit
        FROM report.horizon
        WHERE survey = %s AND site = %s
        ORDER BY observed_on, top_cm"""
    observations = """
        SELECT observed_on, property, top_cm, bottom_cm, coalesce(class, bis.shown(value, lower, upper)) AS shown,
               o.unit, kind, value, lower, upper, scale, lab_method, replicate, aliquot, lab, analysed_on,
               bis.shown_date(observed_on, date_precision) AS visit
        FROM report.observation o
        JOIN report.property p ON p.name = o.property
        WHERE survey = %s AND site = %s
        ORDER BY observed_on, property, top_cm"""
    samples = """
        SELECT aliquot, top_cm, bottom_cm, storage, bis.shown_date(observed_on, date_precision) AS visit
        FROM report.aliquot
        WHERE survey = %s AND site = %s
        ORDER BY observed_on, top_cm, aliquot"""
    revision = latest_revision(database)  # before the rows are read, so that no later change counts as seen
    place = database.row_as(SitePlace, position, [survey, site])
    if place is None:
        raise BisError("There is no such site, or not any more.")
    return {
        **place,
        "horizons": database.rows_as(SiteHorizon, horizons, [survey, site]),
        "samples": database.rows_as(SiteSample, samples, [survey, site]),
        "observations": database.rows_as(SiteObservation, observations, [survey, site]),
        "history": site_changes(database, survey, site),
        "revision": revision,
    }
