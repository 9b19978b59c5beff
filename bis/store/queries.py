"""Running a user's own SQL."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg import sql
from psycopg.types.string import TextLoader

from bis.errors import BisError
from bis.store.database import Database, Query, Values, refusals

_NATIVE = {"bool", "int2", "int4", "int8", "float4", "float8", "numeric", "json", "jsonb"}


@contextmanager
def user_query(
    database: Database, query: Query, values: Values = None, write: bool = False, as_text: bool = False
) -> Iterator[psycopg.Cursor[Any]]:
    """A cursor on the last result of `query`, which may only read unless `write`. The grants have the last word.

    With `as_text`, all but numbers, booleans, JSON and arrays stay as the server spells them.
    """
    cursor = database.connection.cursor(row_factory=psycopg.rows.tuple_row)
    for info in database.connection.adapters.types if as_text else ():
        if info.name not in _NATIVE:
            cursor.adapters.register_loader(info.oid, TextLoader)
    with database.transaction(snapshot=not write), refusals():
        try:
            cursor.execute(query, values)
        except psycopg.errors.ReadOnlySqlTransaction as error:
            raise BisError(
                f"The query would change something ({error.diag.message_primary}). Add --write if it should."
            ) from error
        while cursor.nextset():
            pass
        yield cursor


_ARGUMENT_TYPES = {
    **dict.fromkeys(("top_cm", "bottom_cm", "above", "min_coverage", "confidence"), "float8"),
    **dict.fromkeys(("years", "later_years"), "integer[]"),
    **dict.fromkeys(("thresholds", "levels"), "float8[]"),
    "strata": "text[]",
    "as_of": "integer",
}


def estimator_call(function: str, arguments: dict[str, Any]) -> tuple[sql.Composed, list[Any]]:
    """The query that calls a function of `report` with named arguments, and its values."""
    given = {
        name: json.dumps(value) if isinstance(value, dict) else value
        for name, value in arguments.items()
        if value is not None
    }
    named = (
        sql.SQL("{} => %s::{}").format(sql.Identifier(name), sql.SQL(_ARGUMENT_TYPES.get(name, "text")))
        for name in given
    )
    return sql.SQL("SELECT * FROM {}({})").format(sql.Identifier("report", function), sql.SQL(", ").join(named)), list(
        given.values()
    )


def geometry_columns(database: Database, cursor: psycopg.Cursor[Any]) -> list[int]:
    oid = database.value("SELECT 'geometry'::regtype::oid")
    return [index for index, column in enumerate(cursor.description or ()) if column.type_code == oid]
