"""What a database holds, for the lists of the page."""

import datetime
from typing import Any, TypedDict

from bis.store.database import Database


class Rights(TypedDict):
    """Whether the login may edit field data, and run jobs."""

    edit: bool
    run: bool


class ListedSurvey(TypedDict):
    """A survey. Whether it is a probability sample is None if it has no design."""

    name: str
    is_probability_sample: bool | None


class ListedProperty(TypedDict):
    """A property. It `is_used` if it is derived, or was ever observed."""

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


class ListedRevision(TypedDict):
    """A row of `report.revision`."""

    revision: int
    created_at: datetime.datetime
    author: str
    summary: str
    undoes: int | None
    changes: str | None
    reason: str | None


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
        "may": database.one_row_as(Rights, rights),
        "srid": database.srid,
        "surveys": database.rows_as(ListedSurvey, "SELECT name, is_probability_sample FROM bis.survey ORDER BY name"),
        "properties": database.rows_as(ListedProperty, properties),
        "products": database.rows_as(ListedProduct, products),
    }


def recent_revisions(database: Database) -> list[ListedRevision]:
    """The last 50 rows of `report.revision`, the newest first."""
    return database.rows_as(ListedRevision, "SELECT * FROM report.revision ORDER BY revision DESC LIMIT 50")
