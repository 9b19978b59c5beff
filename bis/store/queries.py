"""Running a user's own SQL, and calling the estimators of schema `report`."""

import json
from typing import Any

import psycopg
from psycopg import sql
from psycopg.types.string import TextLoader

from bis.errors import BisError
from bis.store.database import Database, Query, Rows, Values
from bis.store.revisions import give_reason

_NATIVE = {"bool", "int2", "int4", "int8", "float4", "float8", "numeric", "json", "jsonb"}


def user_query(
    database: Database,
    query: Query,
    values: Values = None,
    write: bool = False,
    as_text: bool = False,
    reason: str | None = None,
) -> tuple[Rows, str | None]:
    """Run a user's SQL, and return the last statement's rows and the server's status, such as 'UPDATE 3'.

    The query may only read unless `write` is set, and even then the login's role limits it. With `as_text`,
    geometries become well-known text, and all but numbers, booleans, JSON and arrays stay as the server writes them.
    """
    cursor = database.connection.cursor(row_factory=psycopg.rows.tuple_row)
    for info in database.connection.adapters.types if as_text else ():
        if info.name not in _NATIVE:
            cursor.adapters.register_loader(info.oid, TextLoader)
    with database.transaction(snapshot=not write):
        give_reason(database, reason)
        database.restore_time_limits()
        try:
            cursor.execute(query, values)
        except psycopg.errors.ReadOnlySqlTransaction as error:
            reason = error.diag.message_primary
            raise BisError(f"The query would change something ({reason}). Add --write if it should.") from error
        while cursor.nextset():
            pass
        found = Rows.of(cursor)
        geometry = database.value("SELECT 'geometry'::regtype::oid") if as_text else None
    if shaped := [index for index, column in enumerate(cursor.description or ()) if column.type_code == geometry]:
        import shapely

        found.rows[:] = [
            [shapely.from_wkb(cell).wkt if cell and index in shaped else cell for index, cell in enumerate(row)]
            for row in found.rows
        ]
    return found, cursor.statusmessage


_ARGUMENT_TYPES = {
    **dict.fromkeys(("top_cm", "bottom_cm", "above", "min_coverage", "confidence"), "float8"),
    **dict.fromkeys(("years", "later_years"), "integer[]"),
    **dict.fromkeys(("thresholds", "levels"), "float8[]"),
    "strata": "text[]",
    "as_of": "integer",
}


def estimator_call(function: str, arguments: dict[str, Any]) -> tuple[sql.Composed, list[Any]]:
    """The query that calls a function of `report` with named arguments, and its values."""
    given = {name: value for name, value in arguments.items() if value is not None}
    named = sql.SQL(", ").join(
        sql.SQL("{} => %s::{}").format(sql.Identifier(name), sql.SQL(_ARGUMENT_TYPES.get(name, "text")))
        for name in given
    )
    query = sql.SQL("SELECT * FROM {}({})").format(sql.Identifier("report", function), named)
    return query, [json.dumps(value) if isinstance(value, dict) else value for value in given.values()]


def has_classes(database: Database, name: str) -> bool:
    """Whether there is a property of this name that has classes."""
    return bool(database.value("SELECT bis.has_classes(%s, NULL)", [name]))


def estimates(database: Database, function: str, arguments: dict[str, Any]) -> Rows:
    """Call an estimator of `report`, such as 'estimate' or 'quantile', and return its rows for printing."""
    return user_query(database, *estimator_call(function, arguments), as_text=True)[0]
