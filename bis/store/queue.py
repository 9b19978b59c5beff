"""The worker's queue: procrastinate's tables, in a schema of their own."""

import datetime
import hashlib
from collections.abc import Callable
from typing import Any

import psycopg
from psycopg import sql

from bis.errors import BisError
from bis.store.database import Database

SCHEMA = "bis_queue"
TASK = "regenerate"


def _definition() -> tuple[str, str]:
    from procrastinate.schema import SchemaManager

    text = SchemaManager.get_schema()
    return text, hashlib.sha256(text.encode()).hexdigest()


def _installed(connection: psycopg.Connection[Any]) -> str | None:
    row = connection.execute("SELECT obj_description(to_regnamespace(%s), 'pg_namespace')", [SCHEMA]).fetchone()
    return row and row[0]


def install(connection: psycopg.Connection[Any]) -> None:
    """Inside an upgrade's transaction, give the queue the tables of the procrastinate that is installed.

    procrastinate keeps no ledger of its migrations. Since a queue holds only names, it is rebuilt with those instead.
    """
    (text, digest), found = _definition(), _installed(connection)
    if found == digest:
        return
    waiting = "SELECT DISTINCT args->>'name' FROM bis_queue.procrastinate_jobs WHERE status IN ('todo', 'doing')"
    names = [row[0] for row in connection.execute(waiting)] if found else []
    path = connection.execute("SHOW search_path").fetchall()[0][0]
    connection.execute(
        f"DROP SCHEMA IF EXISTS {SCHEMA} CASCADE; CREATE SCHEMA {SCHEMA}; SET LOCAL search_path = {SCHEMA}"
    )
    connection.execute(text.encode())
    connection.execute(sql.SQL("COMMENT ON SCHEMA {} IS {}").format(sql.Identifier(SCHEMA), digest))
    for name in names:
        _insert(connection.execute, name)
    connection.execute("SELECT set_config('search_path', %s, true)", [path])


def check(database: Database) -> None:
    if _installed(database.connection) != _definition()[1]:
        raise BisError(
            "The queue was made by another version of procrastinate. Have the database's owner run `bis upgrade`."
        )


def _insert(execute: Callable[..., Any], name: str) -> None:
    execute(
        """INSERT INTO procrastinate_jobs (queue_name, task_name, lock, args)
           SELECT 'default', %(task)s, %(name)s, jsonb_build_object('name', %(name)s::text)
           WHERE NOT EXISTS (SELECT FROM procrastinate_jobs WHERE status = 'todo' AND lock = %(name)s)""",
        {"task": TASK, "name": name},
    )


def enqueue(database: Database, name: str) -> None:
    """Ask a worker to bring a job up to date, unless that is asked already, in the caller's transaction."""
    with database.transaction():
        path = database.value("SHOW search_path")
        database.execute(f"SET LOCAL search_path = {SCHEMA}")
        _insert(database.execute, name)
        database.execute("SELECT set_config('search_path', %s, true)", [path])


def enqueue_due(database: Database, next_time: Callable[[str, datetime.datetime], datetime.datetime]) -> list[str]:
    """Queue the jobs whose time has come, once however many times were missed, and note each one's next time."""
    due = []
    with database.transaction():
        for job in database.rows(
            """SELECT name, schedule, due_at, now() FROM bis.job WHERE schedule IS NOT NULL AND NOT is_retired
               AND (due_at IS NULL OR due_at <= now()) ORDER BY name FOR NO KEY UPDATE SKIP LOCKED"""
        ):
            database.execute(
                "UPDATE bis.job SET due_at = %s WHERE name = %s", [next_time(job.schedule, job.now), job.name]
            )
            if job.due_at is not None:
                enqueue(database, job.name)
                due.append(job.name)
    return due


def show_progress(database: Database, name: str, step: str, done: int, total: int) -> None:
    """Put a job's progress in a connection's name, where others see it at once and it ends with the connection."""
    if done in (0, total) or done % max(total // 100, 1) == 0:
        database.execute(
            "SELECT set_config('application_name', %s, false)",
            [f"bis {_key(name)} {100 * done // max(total, 1)} {step}"[:63]],
        )


def progress_of(database: Database, name: str) -> tuple[str, int] | None:
    """The step that a worker is at with a job, and its percentage."""
    query = (
        "SELECT application_name FROM pg_stat_activity WHERE datname = current_database() AND "
        "starts_with(application_name, %s)"
    )
    percent, _, step = (database.value(query, [f"bis {_key(name)} "]) or "").split(" ", 2)[-1].partition(" ")
    return (step, int(percent)) if percent.isdecimal() else None


def _key(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:8]


def queued(database: Database) -> dict[str, str]:
    """The jobs that wait ('todo') or that a worker has taken ('doing')."""
    return dict(
        database.rows(
            "SELECT lock, min(status::text) FROM bis_queue.procrastinate_jobs WHERE status IN ('todo', 'doing') "
            "GROUP BY 1"
        )
    )
