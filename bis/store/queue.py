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
ConnectionLostError = psycopg.OperationalError


def _definition() -> tuple[str, str]:
    from procrastinate.schema import SchemaManager

    text = SchemaManager.get_schema()
    return text, hashlib.sha256(text.encode()).hexdigest()


def _installed(connection: psycopg.Connection[Any]) -> str | None:
    row = connection.execute("SELECT obj_description(to_regnamespace(%s), 'pg_namespace')", [SCHEMA]).fetchone()
    return row and row[0]


def install(connection: psycopg.Connection[Any]) -> None:
    """Create the queue's tables for the installed version of procrastinate, inside an upgrade's transaction.

    procrastinate does not record which of its migrations were applied. The queue holds only the names of jobs, so it
    is rebuilt and those names are queued again.
    """
    (text, digest), found = _definition(), _installed(connection)
    if found == digest:
        return
    waiting = "SELECT DISTINCT args->>'name' FROM bis_queue.procrastinate_jobs WHERE status IN ('todo', 'doing')"
    names = [row[0] for row in connection.execute(waiting)] if found else []
    path = connection.execute("SHOW search_path").fetchall()[0][0]
    connection.execute(f"""
        DROP SCHEMA IF EXISTS {SCHEMA} CASCADE;
        CREATE SCHEMA {SCHEMA};
        SET LOCAL search_path = {SCHEMA}""")
    connection.execute(text.encode())
    connection.execute(sql.SQL("COMMENT ON SCHEMA {} IS {}").format(sql.Identifier(SCHEMA), digest))
    for name in names:
        _insert(connection.execute, name)
    connection.execute("SELECT set_config('search_path', %s, true)", [path])


def check(database: Database) -> None:
    """Refuse a queue whose tables were made by another version of procrastinate than the one installed."""
    if _installed(database.connection) != _definition()[1]:
        raise BisError(
            "The queue was made by another version of procrastinate. Have the database's owner run `bis upgrade`."
        )


def _insert(execute: Callable[..., Any], name: str) -> None:
    insert = """
        INSERT INTO procrastinate_jobs (queue_name, task_name, lock, args)
        SELECT 'default', %(task)s, %(name)s, jsonb_build_object('name', %(name)s::text)
        WHERE NOT EXISTS (SELECT FROM procrastinate_jobs WHERE status = 'todo' AND lock = %(name)s)"""
    execute(insert, {"task": TASK, "name": name})


def connector(database: Database, timeout: float) -> Any:
    """A pool of connections through which a procrastinate worker reaches the queue."""
    from procrastinate import PsycopgConnector

    settings = {"options": f"-c search_path={SCHEMA}"}
    return PsycopgConnector(conninfo=database.url, kwargs=settings, min_size=1, max_size=3, timeout=timeout)


def enqueue(database: Database, name: str) -> None:
    """Queue a job for a worker to bring up to date, unless it is already waiting. Joins the caller's transaction."""
    with database.transaction():
        path = database.value("SHOW search_path")
        database.execute(f"SET LOCAL search_path = {SCHEMA}")
        _insert(database.execute, name)
        database.execute("SELECT set_config('search_path', %s, true)", [path])


def enqueue_due(database: Database, next_time: Callable[[str, datetime.datetime], datetime.datetime]) -> list[str]:
    """Queue each job that is due, once however many times it was missed, and note when it is due next."""
    query = """
        SELECT name, schedule, due_at, now()
        FROM bis.job
        WHERE schedule IS NOT NULL AND NOT is_retired AND (due_at IS NULL OR due_at <= now())
        ORDER BY name
        FOR NO KEY UPDATE SKIP LOCKED"""
    due = []
    with database.transaction():
        for job in database.rows(query):
            due_at = next_time(job.schedule, job.now)
            database.execute("UPDATE bis.job SET due_at = %s WHERE name = %s", [due_at, job.name])
            if job.due_at is not None:
                enqueue(database, job.name)
                due.append(job.name)
    return due


def show_progress(database: Database, name: str, step: str, done: int, total: int) -> None:
    """Show a job's progress in the connection's name, which others see at once and which ends with the connection."""
    if done in (0, total) or done % max(total // 100, 1) == 0:
        label = f"bis {_key(name)} {100 * done // max(total, 1)} {step}"
        database.execute("SELECT set_config('application_name', %s, false)", [label[:63]])


def progress_of(database: Database, name: str) -> tuple[str, int] | None:
    """The step that a worker is at with a job, and its percentage."""
    query = """
        SELECT application_name
        FROM pg_stat_activity
        WHERE datname = current_database() AND starts_with(application_name, %s)"""
    percent, _, step = (database.value(query, [f"bis {_key(name)} "]) or "").split(" ", 2)[-1].partition(" ")
    return (step, int(percent)) if percent.isdecimal() else None


def _key(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:8]


def queued(database: Database) -> dict[str, str]:
    """The jobs that wait ('todo') or that a worker has taken ('doing')."""
    query = """
        SELECT lock, min(status::text)
        FROM bis_queue.procrastinate_jobs
        WHERE status IN ('todo', 'doing')
        GROUP BY lock"""
    return dict(database.rows(query))
