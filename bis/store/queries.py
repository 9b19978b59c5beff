"""Running a user's own SQL, and calling the estimators of schema `report`."""

import json
from typing import Any

import psycopg
from psycopg import sql
from psycopg.types.string import TextLoader

from bis.errors import BisError
from bis.messages import AddOption
from bis.store.database import Database, Query, Rows, Values, refusals
from bis.store.revisions import give_reason
from bis.store.sql_remedies import NO_REMEDIES, REMEDIES, Remedies

_NATIVE = {"bool", "int2", "int4", "int8", "float4", "float8", "numeric", "json", "jsonb"}


def user_query(
    database: Database,
    query: Query,
    values: Values = None,
    write: bool = False,
    as_text: bool = False,
    reason: str | None = None,
    remedies: Remedies = NO_REMEDIES,
) -> tuple[Rows, str | None]:
    """Run a user's SQL, and return the last statement's rows and the server's status, such as 'UPDATE 3'.

    The query may only read unless `write` is set, and even then the login's role limits it. With `as_text`,
    geometries become well-known text, and all but numbers, booleans, JSON and arrays stay as the server writes them.
    """
    cursor = database.connection.cursor(row_factory=psycopg.rows.tuple_row)
    if as_text:
        for known_type in database.connection.adapters.types:
            if known_type.name not in _NATIVE:
                cursor.adapters.register_loader(known_type.oid, TextLoader)
    with database.transaction(snapshot=not write), refusals(remedies):
        give_reason(database, reason)
        database.restore_time_limits()
        try:
            cursor.execute(query, values)
        except psycopg.errors.ReadOnlySqlTransaction as error:
            cause = f"The query would change something ({error.diag.message_primary})."
            raise BisError(cause, AddOption("write", True) + " if it should.") from error
        while cursor.nextset():
            pass
        table = Rows.of(cursor)
        geometry_type = database.value("SELECT 'geometry'::regtype::oid") if as_text else None
    columns = cursor.description or []
    if shape_columns := [index for index, column in enumerate(columns) if column.type_code == geometry_type]:
        table = Rows(table.names, [_with_shapes_as_text(row, shape_columns) for row in table.rows])
    return table, cursor.statusmessage


def _with_shapes_as_text(row: tuple[Any, ...], shape_columns: list[int]) -> list[Any]:
    import shapely

    cells = list(row)
    for index in shape_columns:
        if cells[index]:
            cells[index] = shapely.from_wkb(cells[index]).wkt
    return cells


_ARGUMENT_TYPES = {
    **dict.fromkeys(("top_cm", "bottom_cm", "above", "min_coverage", "confidence"), "float8"),
    **dict.fromkeys(("years", "later_years"), "integer[]"),
    **dict.fromkeys(("thresholds", "levels"), "float8[]"),
    "strata": "text[]",
    "as_of": "integer",
}


def estimator_call(function: str, arguments: dict[str, Any]) -> tuple[sql.Composed, list[Any]]:
    """The query that calls a function of `report` with named arguments, and its values."""
    arguments = {name: argument for name, argument in arguments.items() if argument is not None}
    placeholders = sql.SQL(", ").join(
        sql.SQL("{} => %s::{}").format(sql.Identifier(name), sql.SQL(_ARGUMENT_TYPES.get(name, "text")))
        for name in arguments
    )
    query = sql.SQL("SELECT * FROM {}({})").format(sql.Identifier("report", function), placeholders)
    return query, [json.dumps(argument) if isinstance(argument, dict) else argument for argument in arguments.values()]


def has_classes(database: Database, name: str) -> bool:
    """Whether there is a property of this name that has classes."""
    return bool(database.value("SELECT bis.has_classes(%s, NULL)", [name]))


def estimates(database: Database, function: str, arguments: dict[str, Any]) -> Rows:
    """Call an estimator of `report`, such as 'estimate' or 'quantile', and return its rows for printing."""
    table, _ = user_query(database, *estimator_call(function, arguments), as_text=True, remedies=REMEDIES)
    return table


def estimator_rows(database: Database, function: str, arguments: dict[str, Any]) -> list[dict[str, Any]]:
    """The rows of an estimator, whose columns depend on the `function`. An argument that is None takes its default."""
    return database.rows_as(dict[str, Any], *estimator_call(function, arguments))
