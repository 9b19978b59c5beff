"""The schema in which procrastinate keeps the queue.

procrastinate leaves it to its users to record which migrations were applied. The schema's comment names the last.
"""

import hashlib
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from typing import Any

import psycopg
from psycopg import sql

from bis.errors import BisError
from bis.messages import RunCommand
from bis.store.database import Database, refusals

SCHEMA = "bis_queue"
_LAST_MIGRATION_OF_0_2_0 = "03.04.00_50_post_add_retry_failed_job_procedure.sql"
"""Where procrastinate's tables stand from 3.5.1, the oldest that bis 0.2.0 allows, to 3.10."""


@contextmanager
def in_schema(connection: psycopg.Connection[Any]) -> Iterator[None]:
    """A transaction, within any that is open, in which procrastinate finds its tables."""
    with refusals(), connection.transaction():
        [(search_path,)] = connection.execute("SHOW search_path")
        connection.execute(f"SET LOCAL search_path = {SCHEMA}")
        yield
        connection.execute("SELECT set_config('search_path', %s, true)", [search_path])


def install(connection: psycopg.Connection[Any]) -> None:
    """Create the queue's tables, or migrate them with all that is queued, inside an upgrade's transaction."""
    migrations = _migrations()
    comment = _comment(connection)
    if comment is None:
        connection.execute(f"DROP SCHEMA IF EXISTS {SCHEMA} CASCADE; CREATE SCHEMA {SCHEMA}")
        scripts, last_migration = [_table_definitions()], max(migrations)
    else:
        applied = comment if _names_a_migration(comment) else _last_migration_by_digest(comment)
        scripts = [migrations[name] for name in sorted(migrations) if name > applied]
        last_migration = max(applied, *migrations)
    with in_schema(connection):
        for script in scripts:
            connection.execute(script.encode())
    connection.execute(sql.SQL("COMMENT ON SCHEMA {} IS {}").format(sql.Identifier(SCHEMA), last_migration))


def check(database: Database) -> None:
    """Refuse a queue whose tables are not those of the installed version of procrastinate."""
    comment, last_migration = _comment(database.connection) or "", max(_migrations())
    if not _names_a_migration(comment) or comment < last_migration:
        remedy = "Have the database's owner " + RunCommand("upgrade") + "."
        raise BisError("The queue was made by another version of procrastinate.", remedy)
    if comment > last_migration:
        raise BisError("The queue was made by a newer version of procrastinate.", "Install a newer procrastinate.")


def _comment(connection: psycopg.Connection[Any]) -> str | None:
    [(comment,)] = connection.execute("SELECT obj_description(to_regnamespace(%s), 'pg_namespace')", [SCHEMA])
    return comment


def _names_a_migration(comment: str) -> bool:
    return comment.endswith(".sql")


def _last_migration_by_digest(digest: str) -> str:
    """For a queue that bis 0.2.0 made, whose comment is the SHA-256 of the table definitions."""
    is_current = digest == hashlib.sha256(_table_definitions().encode()).hexdigest()
    return max(_migrations()) if is_current else _LAST_MIGRATION_OF_0_2_0


def _migrations() -> dict[str, str]:
    """The scripts by name, which sorts them, from the folder that procrastinate's manual gives for them."""
    scripts = (resources.files("procrastinate") / "sql" / "migrations").iterdir()
    return {script.name: script.read_text(encoding="utf-8") for script in scripts if _names_a_migration(script.name)}


def _table_definitions() -> str:
    """procrastinate offers these through its command alone."""
    # Its variables would point the command at some other program's queue.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PROCRASTINATE_")}
    command = subprocess.run(
        [sys.executable, "-P", "-m", "procrastinate", "schema", "--read"],
        env=environment | {"PYTHONIOENCODING": "utf-8"},
        capture_output=True,
        encoding="utf-8",
    )
    if command.returncode:
        cause = f"procrastinate did not give the tables of the queue ({command.stderr.strip()})."
        raise BisError(cause, "Install procrastinate again.")
    return command.stdout
