"""Running a user's own SQL."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg.types.string import TextLoader

from bis.errors import BisError
from bis.store.database import Database, Values, refusals

_NATIVE = {"bool", "int2", "int4", "int8", "float4", "float8", "numeric", "json", "jsonb"}


@contextmanager
def user_query(
    database: Database, query: str, values: Values = None, write: bool = False, as_text: bool = False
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


def geometry_columns(database: Database, cursor: psycopg.Cursor[Any]) -> list[int]:
    oid = database.value("SELECT 'geometry'::regtype::oid")
    return [index for index, column in enumerate(cursor.description or ()) if column.type_code == oid]
