"""Connecting, and turning the server's errors into refusals."""

import os
import re
from collections import namedtuple
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, Self, TypeVar

import psycopg
from psycopg import errors, sql
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import class_row

from bis.errors import BisError, ForbiddenError, LoginRefusedError, UnreachableError
from bis.messages import Note, Option, RunCommand, Text, WithCommand
from bis.store.postgres import poolers
from bis.store.postgres.private_server import PrivateServer
from bis.store.sql_remedies import REMEDIES, Remedies

SCHEMA_VERSION = 6
"""Raised with every change to `migrations/` or `sql/` after a release."""
URL_VARIABLE = "BIS_DATABASE_URL"
POSTGIS_SCHEMA = "SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'postgis'"
KEEP_SESSION = """
    SELECT set_config(name, value, false)
    FROM (VALUES ('idle_in_transaction_session_timeout', '0'), ('idle_session_timeout', '0'),
                 ('statement_timeout', '0'), ('transaction_timeout', '0'),
                 ('tcp_keepalives_idle', '60'), ('tcp_keepalives_interval', '10'), ('tcp_keepalives_count', '6')
         ) AS wanted (name, value)
    WHERE current_setting(name, true) IS NOT NULL"""
"""Lifts the server's time limits, as pg_dump does, since a run or a load holds one transaction for as long as it takes.
The keepalives end the session, and so free its locks, when the client's machine has gone."""

WITH_INIT = WithCommand("init", crs="EPSG:CODE")
"""How a database is made, for remedies."""

_CONNECTION_STATES = ("08", "57P")  # SQLSTATE: a connection's faults, and a server that shuts down or ends the session
_OTHER_CAUSES = re.compile(
    r"too many|connection slots|not currently accepting|database system is|database \S+ does not exist|no such database"
    r"|closed the connection|timeout|login has been failing|cannot connect"
)
_UNKNOWN_LOGIN = re.compile(
    r"authentication failed|not permitted to log in|role .* does not exist|pg_hba.conf|no such user"
)

Query = str | sql.SQL | sql.Composed
Row = TypeVar("Row")
Values = Sequence[Any] | Mapping[str, Any] | None


class Rows(NamedTuple):
    """The result of a query with its column names, for a caller that shows it as a table."""

    names: list[str]
    rows: list[Any]

    @classmethod
    def of(cls, cursor: psycopg.Cursor[Any]) -> "Rows":
        """Fetch the cursor's result. A statement without one gives no columns and no rows."""
        names = [column.name for column in cursor.description or ()]
        return cls(names, cursor.fetchall() if names else [])


class NoDatabaseError(BisError):
    """No database was named, and this folder has none."""


@contextmanager
def refusals(remedies: Remedies = REMEDIES) -> Iterator[None]:
    """Turn the database's errors into refusals. Where `remedies` has none, the server's hint is the remedy."""
    try:
        yield
    except errors.InsufficientPrivilege as error:
        raise ForbiddenError(
            f"Your login may not do this ({error.diag.message_primary}). Surveyors change field data, analysts also "
            "load maps and run jobs, and the database's owner manages the rest.",
            "Ask the owner for the role.",
        ) from error
    except psycopg.Error as error:
        if _is_connection_lost(error):
            raise UnreachableError(
                "The connection to the database was lost, and unfinished work was not stored.", "Try again."
            ) from error
        cause = _as_sentence(error.diag.message_primary or str(error))
        if error.diag.message_detail:
            cause += " " + _as_sentence(error.diag.message_detail)
        raise BisError(cause, _remedy_for(error, remedies)) from error


def _is_connection_lost(error: psycopg.Error) -> bool:
    if error.sqlstate:
        return error.sqlstate.startswith(_CONNECTION_STATES)
    return isinstance(error, psycopg.OperationalError)


def _remedy_for(error: psycopg.Error, remedies: Remedies) -> Text:
    kind = error.diag.constraint_name
    if kind and kind in remedies:
        return remedies[kind]
    if error.diag.message_hint:
        return _as_sentence(error.diag.message_hint)
    return "Free some space on the server, and try again." if isinstance(error, errors.DiskFull) else ""


def _as_sentence(text: str) -> str:
    return text if text.endswith("?") else text.rstrip(".") + "."


@lru_cache(maxsize=256)
def _row_type(names: tuple[str, ...]) -> Any:
    return namedtuple("Row", names, rename=True)  # psycopg's own factory refuses repeated names


def _named_rows(cursor: psycopg.Cursor[Any]) -> Any:
    return _row_type(tuple(column.name for column in cursor.description or ()))._make


def open_connection(url: str) -> psycopg.Connection[Any]:
    """Open a connection that commits each statement. Its errors never quote the URL, which may hold a password."""
    try:
        settings = conninfo_to_dict(url)
    except psycopg.Error:
        remedy = "Write it as postgresql://USER@HOST:PORT/DATABASE."
        raise BisError("The database URL cannot be read.", remedy) from None
    defaults = {"connect_timeout": "10", "application_name": "bis", "client_encoding": "UTF8"}
    try:
        options: dict[str, Any] = defaults | settings
        return psycopg.connect(**options, autocommit=True, row_factory=_named_rows, prepare_threshold=None)
    except psycopg.Error as error:
        kind = LoginRefusedError if _refuses_login(error) else UnreachableError
        raise kind(
            f"Cannot connect to the database ({_reason_without_password(error, settings)}).",
            "Check that the server runs, and check " + Option("db") + f" or {URL_VARIABLE}.",
        ) from None


def _reason_without_password(error: psycopg.Error, settings: Mapping[str, Any]) -> str:
    if any("@" in str(settings.get(name, "")) for name in ("host", "port", "dbname")):
        # The rest of the password was then taken for one of these, which the error would quote.
        return "the URL has a second '@'; write one in a password as %40"
    reason = " ".join(str(error).split("Multiple connection attempts")[0].split())
    return reason.replace(str(settings["password"]), "***") if settings.get("password") else reason


def _refuses_login(error: psycopg.Error) -> bool:
    """Whether a connection failed on its login. libpq gives no code for that, and the server's words may be translated.

    So any failure after a password was sent counts, but for those that are known to have another cause.
    """
    if _OTHER_CAUSES.search(str(error)):
        return False
    return bool(error.pgconn and error.pgconn.used_password) or bool(_UNKNOWN_LOGIN.search(str(error)))


def resolve_url(url: str | None = None) -> tuple[str, PrivateServer | None]:
    """Choose the database: the one given, else BIS_DATABASE_URL, else that of the nearest private server."""
    if url := url or os.environ.get(URL_VARIABLE):
        return url, None
    if server := PrivateServer.find(Path.cwd()):
        return server.url(), server
    raise NoDatabaseError(
        "There is no database here.",
        "Make one " + WITH_INIT + ", or name a server with " + Option("db", "URL") + f" or {URL_VARIABLE}.",
    )


class Database:
    """One connection to a bis database. Statements commit at once unless they are inside `transaction()`."""

    def __init__(self, url: str | None = None, check: bool = True) -> None:
        self.url, self.server = resolve_url(url)
        try:
            self.connection = open_connection(self.url)
        except UnreachableError:
            if self.server is None:
                raise
            self.server.start()
            self.connection = open_connection(self.url)
        try:
            with refusals():
                self._pooled_process = poolers.check_session(self.connection, lambda: open_connection(self.url))
            self.prepare_session()
            if check:
                self._check_version()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection, which also releases its locks."""
        self.connection.close()

    def another(self) -> "Database":
        """A second connection to the same database."""
        return Database(self.url)

    def execute(self, query: Query, values: Values = None, binary: bool = False) -> psycopg.Cursor[Any]:
        """Run a statement and return its cursor. An error of the server is raised as a `BisError`."""
        with refusals():
            return self.connection.execute(query, values, binary=binary)

    def rows(self, query: Query, values: Values = None) -> list[Any]:
        """All the rows, as named tuples."""
        return self.execute(query, values).fetchall()

    def row(self, query: Query, values: Values = None) -> Any:
        """The first row, or None."""
        return self.execute(query, values).fetchone()

    def rows_as(self, row_type: type[Row], query: Query, values: Values = None, binary: bool = False) -> list[Row]:
        """All the rows, as a dataclass, named tuple or typed dictionary whose fields are the query's columns."""
        with refusals(), self.connection.cursor(row_factory=class_row(row_type)) as cursor:
            return cursor.execute(query, values, binary=binary).fetchall()

    def row_as(self, row_type: type[Row], query: Query, values: Values = None) -> Row | None:
        """The first row of `rows_as`, or None."""
        return next(iter(self.rows_as(row_type, query, values)), None)

    def one_row_as(self, row_type: type[Row], query: Query, values: Values = None) -> Row:
        """The row of a query that is known to give exactly one."""
        (row,) = self.rows_as(row_type, query, values)
        return row

    def column(self, query: Query, values: Values = None) -> list[Any]:
        """The first value of each row."""
        return [row[0] for row in self.rows(query, values)]

    def value(self, query: Query, values: Values = None) -> Any:
        """The first value of the first row, or None if there is no row."""
        row = self.row(query, values)
        return None if row is None else row[0]

    @contextmanager
    def transaction(self, snapshot: bool = False) -> Iterator[None]:
        """Store all of the block's changes or none. A `snapshot` only reads, and sees the data as of its start."""
        with refusals(), self.connection.transaction():
            if snapshot:
                self.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
            if self._pooled_process and poolers.server_process(self.connection) != self._pooled_process:
                raise poolers.shared_session()
            yield

    def restore_time_limits(self) -> None:
        """Apply the server's limits on the time of a statement and of a transaction, until this transaction ends."""
        self.execute("SET LOCAL statement_timeout TO DEFAULT")
        if self.major_version >= 17:
            self.execute("SET LOCAL transaction_timeout TO DEFAULT")

    def roll_back(self) -> NoReturn:
        """Leave the innermost `transaction()` block without an error, and discard its changes."""
        raise psycopg.Rollback

    def on_notice(self, tell: Callable[[Note], None]) -> None:
        """Pass each notice or warning that the server sends to `tell`."""

        def pass_on(notice: errors.Diagnostic) -> None:
            if notice.severity_nonlocalized == "WARNING":
                tell(Note.warning(notice.message_primary or ""))
            else:
                tell(Note(f"{(notice.severity or '').capitalize()}: {notice.message_primary}"))

        self.connection.add_notice_handler(pass_on)

    def knows_crs(self, srid: int) -> bool:
        """Whether the server's PostGIS has the CRS with this EPSG code."""
        return bool(self.value("SELECT count(*) FROM spatial_ref_sys WHERE srid = %s", [srid]))

    @property
    def major_version(self) -> int:
        """The major version of the server's PostgreSQL, such as 15."""
        return self.connection.info.server_version // 10_000

    @cached_property
    def srid(self) -> int:
        """The EPSG code of the database's CRS."""
        return int(self.value("SELECT srid FROM bis.setting"))

    def forget_crs(self) -> None:
        """Have `srid` read again, as a restore may have changed it."""
        vars(self).pop("srid", None)

    def schema_version(self) -> int | None:
        """The version of the installed schema, or None if bis is not installed in this database."""
        if self.value("SELECT to_regclass('bis.setting')") is None:
            return None
        return int(self.value("SELECT schema_version FROM bis.setting"))

    def prepare_session(self) -> None:
        """Put PostGIS on the search path wherever it is installed, fix how output is shaped, and lift time limits."""
        self.execute(KEEP_SESSION)
        self.execute(f"""
            SELECT set_config('search_path', concat_ws(', ', current_setting('search_path'), postgis), false),
                   set_config('jit', 'off', false),
                   set_config('extra_float_digits', '1', false),
                   set_config('DateStyle', 'ISO, YMD', false)
            FROM (SELECT ({POSTGIS_SCHEMA}) AS postgis) installed""")
        with suppress(errors.InvalidParameterValue):  # not every platform can notice a dead client during a statement
            self.connection.execute("SET client_connection_check_interval = 500")

    def _check_version(self) -> None:
        installed = self.schema_version()
        if installed is None:
            raise BisError("This database has no bis schema.", "Install it " + WITH_INIT + ".")
        if installed != SCHEMA_VERSION:
            raise mismatch(installed)


def mismatch(installed: int) -> BisError:
    """The refusal for a schema of another version than this program's."""
    cause = f"The database has schema version {installed}, and this bis needs version {SCHEMA_VERSION}."
    if installed < SCHEMA_VERSION:
        return BisError(cause, "Have its owner " + RunCommand("upgrade") + ".")
    return BisError(cause, "Install a newer bis.")
