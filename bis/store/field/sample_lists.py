"""Listing a survey's samples, and what they wait for."""

import datetime
from dataclasses import dataclass

from bis.store.database import Database, Rows
from bis.store.field.sample_choice import survey_id

FIRST_RESULTS = "first results"
"""What a sample is said to wait for while it is not known which properties those will be."""


@dataclass(frozen=True)
class ListedSample:
    """A sample, the properties that it has `results` of, and those that it `waits_for` at the `labs`.

    One that `is_waiting` for no property waits for its first results. Its longest wait has lasted `since` that day.
    """

    aliquot: str
    site: str
    taken_on: str | None
    top_cm: float | None
    bottom_cm: float | None
    results: list[str]
    is_waiting: bool
    waits_for: list[str]
    since: datetime.date | None
    is_ordered: bool
    labs: list[str | None]


def listed_samples(database: Database, survey: str, lab: str | None = None) -> list[ListedSample]:
    """A survey's samples in the order of their numbers. With `lab`, only the orders at that lab count as waiting."""
    query = """
        WITH measured AS (
            SELECT aliquot_id, array_agg(DISTINCT p.name) AS results
            FROM bis.sample_results(%(survey_id)s)
            JOIN bis.property p ON p.id = property_id
            GROUP BY aliquot_id
        ), awaited AS (
            SELECT aliquot_id, array_remove(array_agg(p.name ORDER BY p.name), NULL) AS waits_for, min(since) AS since,
                   bool_or(is_ordered) AS is_ordered, array_agg(DISTINCT lab) AS labs
            FROM bis.awaited_results(%(survey_id)s)
            LEFT JOIN bis.property p ON p.id = property_id
            WHERE %(lab)s::text IS NULL OR lab = %(lab)s
            GROUP BY aliquot_id
        )
        SELECT a.name AS aliquot, s.name AS site, bis.shown_date(observed_on, date_precision) AS taken_on,
               top_cm, bottom_cm, coalesce(results, '{}') AS results, awaited.aliquot_id IS NOT NULL AS is_waiting,
               coalesce(waits_for, '{}') AS waits_for, since, is_ordered IS TRUE AS is_ordered,
               coalesce(labs, '{}') AS labs
        FROM bis.aliquot a
        JOIN bis.site s ON s.id = a.site_id
        LEFT JOIN measured ON measured.aliquot_id = a.id
        LEFT JOIN awaited ON awaited.aliquot_id = a.id
        WHERE s.survey_id = %(survey_id)s
        ORDER BY bis.in_number_order(a.name), a.name"""
    return database.rows_as(ListedSample, query, {"survey_id": survey_id(database, survey), "lab": lab})


def waiting_rows(database: Database, survey: str | None = None) -> Rows:
    """The rows of `report.waiting`, of one survey or of all, with the longest wait first."""
    if survey is not None:
        survey_id(database, survey)
    query = """
        SELECT *
        FROM report.waiting
        WHERE %(survey)s::text IS NULL OR survey = %(survey)s
        ORDER BY since NULLS FIRST, survey, bis.in_number_order(aliquot), property"""
    return Rows.of(database.execute(query, {"survey": survey}))


def labs_with_open_orders(database: Database, survey: str) -> list[str]:
    """The labs that have yet to report on samples of a survey."""
    query = "SELECT DISTINCT lab FROM report.lab_order WHERE survey = %s AND is_open AND lab IS NOT NULL ORDER BY lab"
    return database.column(query, [survey])


def lab_errors(database: Database) -> Rows:
    """The rows of `report.lab_error` that have an estimate."""
    return Rows.of(database.execute("SELECT * FROM report.lab_error WHERE sd IS NOT NULL"))


def numbers_with_positions(database: Database, survey: str) -> set[str]:
    """The sample numbers that hold both coordinates of their site, as they may where the site is named by them."""
    query = """
        SELECT a.aliquot
        FROM report.aliquot a
        JOIN report.site s USING (survey, site)
        WHERE survey = %s
          AND (bis.holds_position(a.aliquot, ST_X(s.geom), ST_Y(s.geom))
               OR bis.holds_position(a.aliquot, s.delivered_x, s.delivered_y))"""
    return set(database.column(query, [survey]))
