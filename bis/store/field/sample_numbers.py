"""Giving numbers to the layers that have no sample yet."""

import datetime
from typing import NamedTuple

import pandas as pd

from bis.errors import BisError, counted, listing
from bis.messages import AddOption, Note, Option
from bis.soil.depth_ranges import Depth
from bis.store.database import Database, Rows
from bis.store.field.sample_choice import IS_ON_THE_DATE, IS_WITHIN_THE_DEPTHS, SampleChange, SampleChoice, values_of
from bis.store.revisions import revising

_DIGITS_OF_A_NEW_SERIES = 4
_MOST_SAMPLES_OF_A_SMALL_BATCH = 1000

_CHOSEN_SITES = """
    CREATE TEMP TABLE chosen_site ON COMMIT DROP AS
    SELECT id AS site_id, name AS site
    FROM bis.site
    WHERE survey_id = %(survey_id)s AND (%(sites)s::text[] IS NULL OR name = ANY (%(sites)s))
      AND coalesce(outcome, 'sampled') = 'sampled'"""

# A visit's layers are its horizons, or if it has none, the depth ranges at which something was observed or taken.
_DESCRIBED_LAYERS = f"""
    SELECT DISTINCT ON (site_id, observed_on, top_cm, bottom_cm) site_id, observed_on, date_precision, top_cm, bottom_cm
    FROM (SELECT r.*, bool_or(table_name = 'horizon') OVER (PARTITION BY site_id, observed_on) AS has_horizons
          FROM bis.site_row r
          JOIN chosen_site USING (site_id)
          LEFT JOIN bis.property p ON p.id = r.property_id
          WHERE table_name <> 'profile' AND p.whole_profile IS NOT TRUE) described
    WHERE (table_name = 'horizon' OR NOT has_horizons) AND {IS_ON_THE_DATE} AND {IS_WITHIN_THE_DEPTHS}"""

_LAYER_OF_EACH_VISIT = f"""
    SELECT DISTINCT ON (site_id, observed_on) site_id, observed_on, date_precision,
           %(fixed_top_cm)s::float8 AS top_cm, %(fixed_bottom_cm)s::float8 AS bottom_cm
    FROM bis.site_row
    JOIN chosen_site USING (site_id)
    WHERE {IS_ON_THE_DATE}"""

_LAYER_OF_EACH_SITE = """
    SELECT site_id, %(taken_on)s::date AS observed_on, %(date_precision)s::text AS date_precision,
           %(fixed_top_cm)s::float8 AS top_cm, %(fixed_bottom_cm)s::float8 AS bottom_cm
    FROM chosen_site"""


class SamplingDate(NamedTuple):
    """The day on which samples were taken, or None if it is unknown, and whether its day, month or year is meant."""

    day: datetime.date | None
    precision: str


def number_samples(
    database: Database,
    choice: SampleChoice,
    prefix: str,
    fixed_depth: Depth | None = None,
    taken_on: SamplingDate | None = None,
    reason: str | None = None,
    dry_run: bool = False,
) -> SampleChange:
    """Add a sample for each chosen layer that has none.

    With `fixed_depth` that range is the one layer of each visit, or with `taken_on` of each site on that date.
    """
    with revising(database, f"Numbered samples of {choice.survey}", dry_run=dry_run, reason=reason) as revision:
        sampled_count, new_count = _find_layers(database, choice, fixed_depth, taken_on)
        notes = _on_sites_without_layers(database, choice, fixed_depth)
        if not (sampled_count or new_count):
            if notes:
                raise BisError(notes[0].cause, notes[0].remedy)
            raise BisError(f"The survey {choice.survey} has no such layers.", "Choose other sites, dates or depths.")
        if sampled_count:
            notes.append(Note(f"Passed over {counted(sampled_count, 'layer')} with a sample."))
        _add_samples(database, prefix)
        _link_stored_values(database, revision.number)
        if new_count > _MOST_SAMPLES_OF_A_SMALL_BATCH:  # or their results may be loaded by a plan for an empty table
            database.execute("ANALYZE (SKIP_LOCKED) bis.aliquot, bis.observation")
        new_samples = _samples_added_in(database, revision.number)
    return SampleChange(revision.number, pd.DataFrame(new_samples.rows, columns=new_samples.names), notes)


def _find_layers(
    database: Database, choice: SampleChoice, fixed_depth: Depth | None, taken_on: SamplingDate | None
) -> tuple[int, int]:
    """Fill the table `chosen_layer`. Returns how many of its layers have a sample, and how many have none."""
    values = values_of(database, choice)
    layers = _DESCRIBED_LAYERS
    if fixed_depth:
        layers = _LAYER_OF_EACH_VISIT
        values["fixed_top_cm"], values["fixed_bottom_cm"] = fixed_depth
    if taken_on:
        layers = _LAYER_OF_EACH_SITE
        values["taken_on"], values["date_precision"] = taken_on
    database.execute(_CHOSEN_SITES, values)
    database.execute("ANALYZE chosen_site")
    # A bag from a part of a horizon is that horizon's sample, but no sample of a fixed depth.
    statement = f"""
        CREATE TEMP TABLE chosen_layer ON COMMIT DROP AS
        SELECT *, EXISTS (
            SELECT
            FROM bis.aliquot a
            WHERE a.site_id = layer.site_id AND a.observed_on IS NOT DISTINCT FROM layer.observed_on
              AND ((a.top_cm, a.bottom_cm) IS NOT DISTINCT FROM (layer.top_cm, layer.bottom_cm)
                   OR %(may_be_a_part)s AND a.top_cm >= layer.top_cm
                      AND a.bottom_cm <= coalesce(layer.bottom_cm, 'Infinity'))
        ) AS has_sample
        FROM ({layers}) layer"""
    database.execute(statement, values | {"may_be_a_part": fixed_depth is None})
    database.execute("ANALYZE chosen_layer")
    counts = "SELECT count(*) FILTER (WHERE has_sample), count(*) FILTER (WHERE NOT has_sample) FROM chosen_layer"
    sampled_count, new_count = database.row(counts)
    return sampled_count, new_count


def _on_sites_without_layers(database: Database, choice: SampleChoice, fixed_depth: Depth | None) -> list[Note]:
    if choice.on or choice.depth:  # which leave sites out on purpose
        return []
    query = """
        SELECT site
        FROM chosen_site s
        WHERE NOT EXISTS (SELECT FROM chosen_layer WHERE site_id = s.site_id)
        ORDER BY site_id"""
    sites = database.column(query)
    if not sites:
        return []
    named = f"{counted(len(sites), 'site')} ({listing(sites, 5)})"
    if fixed_depth:
        remedy = "Choose those sites, and " + AddOption("taken_on", "DATE") + "."
        return [Note(f"No sample was numbered at {named}, as no visit is stored there.", remedy)]
    remedy = "For a sample of one depth range at each site, give " + Option("fixed_depth", (0, 30)) + "."
    return [Note(f"No sample was numbered at {named}, as no layer is stored there.", remedy)]


def _add_samples(database: Database, prefix: str) -> None:
    """Continue after the highest number that any survey has ever had, since its label may still be on a bag."""
    query = """
        SELECT digits
        FROM (SELECT name FROM bis.aliquot UNION ALL SELECT name FROM bis.aliquot_history) used
        CROSS JOIN substr(name, length(%(prefix)s) + 1) digits
        WHERE starts_with(lower(name), lower(%(prefix)s)) AND digits ~ '^[0-9]+$'
        ORDER BY digits::numeric DESC, length(digits) DESC
        LIMIT 1"""
    highest = database.value(query, {"prefix": prefix}) or "0" * _DIGITS_OF_A_NEW_SERIES
    statement = """
        INSERT INTO bis.aliquot (site_id, name, observed_on, date_precision, top_cm, bottom_cm)
        SELECT site_id, %(prefix)s || lpad(digits, greatest(length(digits), length(%(highest)s::text)), '0'),
               observed_on, date_precision, top_cm, bottom_cm
        FROM (SELECT *, (%(highest)s::text::numeric
                         + row_number() OVER (ORDER BY site_id, observed_on, top_cm, bottom_cm))::text AS digits
              FROM chosen_layer
              WHERE NOT has_sample) numbered"""
    database.execute(statement, {"prefix": prefix, "highest": highest})


def _link_stored_values(database: Database, revision: int | None) -> None:
    """A layer's values belong to its new sample, as they do where a sheet gives the number."""
    statement = """
        UPDATE bis.observation o
        SET aliquot_id = a.id
        FROM bis.aliquot a
        WHERE a.revision = %s AND o.site_id = a.site_id AND o.aliquot_id IS NULL
          AND (o.observed_on, o.top_cm, o.bottom_cm) IS NOT DISTINCT FROM (a.observed_on, a.top_cm, a.bottom_cm)
          AND o.property_id NOT IN (SELECT id FROM bis.property WHERE whole_profile)"""
    database.execute(statement, [revision])


def _samples_added_in(database: Database, revision: int | None) -> Rows:
    query = """
        SELECT aliquot, site, bis.shown_date(observed_on, date_precision) AS taken_on, top_cm, bottom_cm
        FROM report.aliquot
        WHERE revision = %s
        ORDER BY bis.in_number_order(aliquot)"""
    return Rows.of(database.execute(query, [revision]))
