"""The queries behind the web page. Rows are dictionaries, which the page sends on as JSON."""

from typing import Any

import pandas as pd

from bis.errors import BisError
from bis.store.bulk import copy_out
from bis.store.database import Database, Query, Values
from bis.store.products.product_versions import Version
from bis.store.queries import estimator_call
from bis.store.revisions import site_history

Rows = list[dict[str, Any]]


def _rows(database: Database, query: Query, values: Values = None) -> Rows:
    return [row._asdict() for row in database.rows(query, values)]


def overview(database: Database) -> dict[str, Any]:
    """The user's login, the EPSG code, the surveys, the properties, and the products with their unpruned versions."""
    products = """
        SELECT name, kind, max(details->'settled'->>'suffix') AS suffix, bool_or(is_categorical) AS is_categorical,
               max(version) FILTER (WHERE id IN (SELECT id FROM bis.latest_version)) AS latest,
               array_agg(version ORDER BY version DESC) AS versions, max(run_id) AS last_run,
               bool_or(kind IN ('raster', 'map') OR details->'columns'->'rows' @> '[["x", "number"]]') AS is_spatial
        FROM bis.product_version
        WHERE pruned_at IS NULL
        GROUP BY name, kind
        ORDER BY name"""
    rights = """
        SELECT has_table_privilege('bis.observation', 'INSERT') AS edit,
               has_table_privilege('bis.job', 'INSERT') AS run"""
    properties = """
        SELECT name, nullif(unit, '') AS unit, scale, classes, whole_profile, derivation IS NOT NULL AS is_derived,
               derivation IS NOT NULL
               OR id IN (SELECT property_id FROM bis.change WHERE table_name = 'observation' AND added > 0) AS is_used
        FROM bis.property
        ORDER BY name"""
    return {
        "login": database.value("SELECT session_user::text"),
        "may": database.row(rights)._asdict(),
        "srid": database.srid,
        "surveys": _rows(database, "SELECT name, is_probability_sample FROM bis.survey ORDER BY name"),
        "properties": _rows(database, properties),
        "products": _rows(database, products),
    }


def raster_value(database: Database, reference: str, x: float, y: float) -> float | None:
    """The value of a raster's cell at a place, or None where it has none. `reference` is NAME or NAME@VERSION."""
    return database.value("SELECT report.value_at(%s, ST_Point(%s, %s, %s))", [reference, x, y, database.srid])


def nearest_row(database: Database, version_id: int, x: float, y: float, reach_m: float) -> dict[str, Any]:
    """The columns of a product's nearest point or polygon. It is empty when none lies within `reach_m` of the place."""
    query = """
        SELECT data
        FROM bis.product_row
        WHERE version_id = %(id)s AND ST_DWithin(geom, ST_Point(%(x)s, %(y)s, %(srid)s), %(reach)s)
        ORDER BY geom <-> ST_Point(%(x)s, %(y)s, %(srid)s)
        LIMIT 1"""
    return database.value(query, {"id": version_id, "x": x, "y": y, "srid": database.srid, "reach": reach_m}) or {}


def nearest_sites(database: Database, x: float, y: float, reach_m: float) -> Rows:
    """Up to three sites within `reach_m` of a place, the nearest first."""
    query = """
        SELECT survey, site
        FROM report.site
        WHERE ST_DWithin(geom, ST_Point(%(x)s, %(y)s, %(srid)s), %(reach)s)
        ORDER BY geom <-> ST_Point(%(x)s, %(y)s, %(srid)s)
        LIMIT 3"""
    return _rows(database, query, {"x": x, "y": y, "srid": database.srid, "reach": reach_m})


def matching_sites(database: Database, text: str) -> Rows:
    """Up to 30 sites whose id contains `text` in upper or lower case, the shortest id first."""
    query = """
        SELECT survey, site
        FROM report.site
        WHERE strpos(lower(site), lower(%s)) > 0
        ORDER BY length(site), site, survey
        LIMIT 30"""
    return _rows(database, query, [text])


def site_positions(database: Database) -> pd.DataFrame:
    """The columns x and y of the sites of all surveys."""
    return copy_out(database, "SELECT ST_X(geom), ST_Y(geom) FROM bis.site", None, {"x": "double", "y": "double"})


def site_details(database: Database, survey: str, site: str) -> dict[str, Any]:
    """A site's position, stratum and labels, with its horizons, observations and history. Refuses an unknown site."""
    position = """
        SELECT ST_X(geom) AS x, ST_Y(geom) AS y, stratum, labels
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
               o.unit, kind, value, lower, upper, scale, lab_method, replicate,
               bis.shown_date(observed_on, date_precision) AS visit
        FROM report.observation o
        JOIN report.property p ON p.name = o.property
        WHERE survey = %s AND site = %s
        ORDER BY observed_on, property, top_cm"""
    if not (found := _rows(database, position, [survey, site])):
        raise BisError("There is no such site, or not any more.")
    names, changes = site_history(database, survey, site)
    return found[0] | {
        "horizons": _rows(database, horizons, [survey, site]),
        "observations": _rows(database, observations, [survey, site]),
        "history": [dict(zip(names, row, strict=True)) for row in changes],
    }


def recent_revisions(database: Database) -> Rows:
    """The last 50 rows of `report.revision`, the newest first."""
    return _rows(database, "SELECT * FROM report.revision ORDER BY revision DESC LIMIT 50")


def job_summaries(database: Database) -> Rows:
    """Each job's state, with the notes of its latest version and the kind of each product in that version."""
    query = """
        SELECT name, method, state, why, version, schedule,
               (SELECT due_at FROM bis.job WHERE name = j.name) AS due_at,
               (SELECT log
                FROM report.run r
                WHERE r.job = j.name AND r.version = j.version) AS notes,
               (SELECT jsonb_object_agg(name, kind)
                FROM report.product p
                WHERE p.job = j.name AND p.version = j.version) AS products
        FROM report.job j
        ORDER BY name"""
    return _rows(database, query)


def recent_runs(database: Database, job: str | None, hours: int | None) -> Rows:
    """The last 200 runs of a job or of all, if wanted only those of the past hours. The newest comes first."""
    query = """
        SELECT job, version, outcome, error, author, started_at,
               extract(epoch FROM ended_at - started_at)::float8 AS seconds
        FROM report.run
        WHERE job = coalesce(%s, job) AND coalesce(started_at > now() - %s::integer * interval '1 hour', true)
        ORDER BY run DESC
        LIMIT 200"""
    return _rows(database, query, [job, hours])


def polygon_ids(database: Database, version_id: int) -> list[str]:
    """The ids of a polygon map's first 1,000 polygons."""
    query = """
        SELECT data->>'id'
        FROM bis.product_row
        WHERE version_id = %s AND part = 'rows'
        ORDER BY position
        LIMIT 1000"""
    return database.column(query, [version_id])


def polygon_shape(database: Database, version: Version, polygon: str) -> bytes:
    """One polygon of a map, as well-known binary."""
    query = """
        SELECT ST_AsBinary(geom)
        FROM bis.product_row
        WHERE version_id = %s AND part = 'rows' AND data->>'id' = %s"""
    if (shape := database.value(query, [version.id, polygon])) is None:
        raise BisError(f"{version.name} has no polygon '{polygon}'. Choose another.")
    return bytes(shape)


def surveys_of_plan(database: Database, job: str) -> Rows:
    """The surveys that were loaded against a job's plan, the newest first, with its version and their properties."""
    query = """
        SELECT v.name AS survey, split_part(p.name, '/', 1) || '@' || p.version AS plan,
               ARRAY(SELECT name
                     FROM bis.property
                     WHERE id IN (SELECT property_id
                                  FROM bis.observation
                                  JOIN bis.site s ON s.id = site_id
                                  WHERE s.survey_id = v.id)
                     ORDER BY name) AS properties
        FROM bis.survey v
        JOIN bis.product_version p ON p.id = v.plan_id
        WHERE split_part(p.name, '/', 1) = %s
        ORDER BY v.id DESC"""
    return _rows(database, query, [job])


def fieldwork(database: Database, survey: str, property: str | None) -> Rows:
    """The planned points of a survey. One that was sampled and lacks the property has the status 'no value'."""
    query = """
        SELECT site, ST_X(geom) AS x, ST_Y(geom) AS y, stratum, offset_m,
               CASE WHEN status = 'sampled' AND %(property)s::text IS NOT NULL
                         AND site NOT IN (SELECT site
                                          FROM report.observation
                                          WHERE survey = %(survey)s AND property = %(property)s)
                    THEN 'no value' ELSE status END AS status
        FROM report.fieldwork(%(survey)s)"""
    return _rows(database, query, {"survey": survey, "property": property})


def jobs_to_run(database: Database, only: str | None = None) -> list[str]:
    """The names of the jobs that are stale, have failed or have never run. `only` limits them to one job."""
    query = """
        SELECT name
        FROM report.job
        WHERE state <> 'current' AND name = coalesce(%s, name)"""
    return database.column(query, [only])


def estimator_rows(database: Database, function: str, arguments: dict[str, Any]) -> Rows:
    """The result of an estimator in schema `report`. An argument that is None takes its default."""
    return _rows(database, *estimator_call(function, arguments))
