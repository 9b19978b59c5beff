"""The parts of a polygon map that have tables of their own: its units, their components, and typical profiles."""

from typing import Any

import pandas as pd
from psycopg import sql

from bis.store.database import Database

_TABLES = {"components": "map_component", "typical": "typical_value"}
LEGEND_PARTS = tuple(_TABLES)


def store_keys(database: Database, version_id: int, parts: dict[str, pd.DataFrame]) -> None:
    """Write the map units and the typical profiles, to which the other rows refer."""
    named_units = [frame.map_unit for frame in parts.values() if "map_unit" in frame]
    if map_units := sorted({str(unit) for units in named_units for unit in units.dropna().unique()}):
        database.execute("INSERT INTO bis.map_unit SELECT %s, unnest(%s::text[])", [version_id, map_units])
    if "typical" in parts:
        profiles = parts["typical"][["code", "profile"]].dropna().drop_duplicates()
        insert = "INSERT INTO bis.typical_profile SELECT %s, * FROM unnest(%s::text[], %s::text[])"
        database.execute(insert, [version_id, profiles.code.tolist(), profiles.profile.tolist()])


def store_part(database: Database, version_id: int, part: str, records: list[str]) -> None:
    """Write the rows of one of LEGEND_PARTS, which are given as JSON."""
    insert = sql.SQL("""
        INSERT INTO {table}
        SELECT typed.*
        FROM unnest(%s::jsonb[]) WITH ORDINALITY AS given (data, nth)
        CROSS JOIN jsonb_populate_record(
            NULL::{table}, data || jsonb_build_object('version_id', %s::integer, 'position', nth)) typed""")
    database.execute(insert.format(table=sql.Identifier("bis", _TABLES[part])), [records, version_id])


def read_part(database: Database, version_id: int, part: str) -> list[dict[str, Any]]:
    """The rows of one of LEGEND_PARTS, in their order."""
    query = sql.SQL("SELECT to_jsonb(stored) FROM {} stored WHERE version_id = %s ORDER BY position")
    return database.column(query.format(sql.Identifier("bis", _TABLES[part])), [version_id])
