"""What a product has at a place, and the polygons of a map."""

from typing import Any

from bis.errors import BisError
from bis.store.database import Database
from bis.store.products.product_versions import Version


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
    shape = database.value(query, [version.id, polygon])
    if shape is None:
        raise BisError(f"{version.name} has no polygon '{polygon}'.", "Choose another.")
    return bytes(shape)
