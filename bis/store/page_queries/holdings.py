"""What a database holds, for the lists of the page."""

import datetime
from typing import Any, TypedDict

from bis.store.database import Database


class Rights(TypedDict):
    """Whether the login may `edit` field data, and `run` jobs, which goes with loading rasters and other products."""

    edit: bool
    run: bool


class ListedSurvey(TypedDict):
    """A survey. Whether it is a probability sample is None if it has no design."""

    name: str
    is_probability_sample: bool | None


class ListedProperty(TypedDict):
    """A property. It `is_used` if it has values: observed, implied by profiles, or derived from others that have."""

    name: str
    unit: str | None
    scale: str | None
    classes: list[str] | None
    whole_profile: bool
    is_derived: bool
    is_used: bool


class ListedProduct(TypedDict):
    """A product with the versions that were not pruned, the newest first."""

    name: str
    kind: str
    suffix: str | None
    is_categorical: bool
    latest: int | None
    versions: list[int]
    last_run: int | None
    is_spatial: bool | None
    description: str | None
    property: str | None
    statistic: str | None
    top_cm: float | None
    bottom_cm: float | None
    year: int | None
    main_column: str | None
    properties: list[str]
    """For a polygon map, those of which its polygons or its legend have values."""


class ListedRevision(TypedDict):
    """A row of `report.revision`."""

    revision: int
    created_at: datetime.datetime
    author: str
    summary: str
    undoes: int | None
    changes: str | None
    reason: str | None
    has_products: bool


def overview(database: Database) -> dict[str, Any]:
    """The user's login, the EPSG code, the surveys, the properties, and the products with their unpruned versions."""
    products = """
        SELECT DISTINCT ON (name) name, kind, details->'settled'->>'suffix' AS suffix, is_categorical,
               CASE WHEN id IN (SELECT id FROM bis.latest_version) THEN version END AS latest,
               array_agg(version) OVER newest_first AS versions, run_id AS last_run,
               kind IN ('raster', 'map') OR details->'columns'->'rows' @> '[["x", "number"]]' AS is_spatial,
               details->>'description' AS description, property, statistic, top_cm, bottom_cm,
               (details->'settled'->>'year')::integer AS year, details->'facts'->>'value' AS main_column,
               ARRAY(SELECT p.name
                     FROM bis.property p
                     WHERE kind = 'map'
                       AND (details->'units' ? p.name
                            OR p.name IN (SELECT t.property FROM bis.typical_value t WHERE t.version_id = v.id))
                     ORDER BY p.name) AS properties
        FROM bis.product_version v
        WHERE pruned_at IS NULL
        WINDOW newest_first AS (PARTITION BY name ORDER BY version DESC
                                ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
        ORDER BY name, version DESC"""
    rights = """
        SELECT has_table_privilege('bis.observation', 'INSERT') AS edit,
               has_table_privilege('bis.job', 'INSERT') AS run"""
    properties = """
        WITH known AS (
            SELECT name
            FROM bis.property
            WHERE id IN (SELECT property_id
                         FROM bis.change
                         WHERE table_name = 'observation'
                         GROUP BY property_id
                         HAVING sum(added - removed) > 0)
               OR id IN (SELECT property_id FROM bis.code_interval)
               OR name IN ('peat_thickness', 'peat_start_depth') AND EXISTS (SELECT FROM bis.horizon WHERE is_peat)
        )
        SELECT name, nullif(unit, '') AS unit, scale, classes, whole_profile, derivation IS NOT NULL AS is_derived,
               coalesce(array_remove(bis.sources_of(derivation), derivation->>'down_to'), ARRAY[name])
                   <@ ARRAY(TABLE known) AS is_used
        FROM bis.property
        ORDER BY name"""
    return {
        "login": database.value("SELECT session_user::text"),
        "may": database.one_row_as(Rights, rights),
        "srid": database.srid,
        "surveys": database.rows_as(ListedSurvey, "SELECT name, is_probability_sample FROM bis.survey ORDER BY name"),
        "properties": database.rows_as(ListedProperty, properties),
        "products": database.rows_as(ListedProduct, products),
    }


def recent_revisions(database: Database, before: int | None) -> list[ListedRevision]:
    """The last 50 rows of `report.revision`, or the 50 `before` one, the newest first."""
    query = """
        SELECT *, EXISTS (SELECT
                          FROM bis.change c
                          WHERE c.revision = r.revision AND table_name IN ('loaded_product', 'product_rename'))
                  AS has_products
        FROM report.revision r
        WHERE revision < coalesce(%s, revision + 1)
        ORDER BY revision DESC
        LIMIT 50"""
    return database.rows_as(ListedRevision, query, [before])
