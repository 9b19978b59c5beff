"""The worker's queue: procrastinate's tables, in a schema of their own."""

import datetime
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg import sql

from bis.errors import BisError
from bis.store.database import KEEP_SESSION, Database

SCHEMA = "bis_queue"
TASK = "regenerate"
ConnectionLostError = psycopg.OperationalError
LIVE_WORKERS = """
    SELECT objid::bigint AS id
    FROM pg_locks
    WHERE locktype = 'advisory' AND granted AND classid = hashtext('bis.worker')::oid AND objsubid = 2
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""
"""A worker is alive while one of its connections holds the lock on its id. The server frees that when it dies."""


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


class _QueueConnection(psycopg.AsyncConnection[Any]):
    """Makes its settings once it is connected, because PgBouncer refuses them as options of the connection."""

    @classmethod
    async def connect(cls, *given: Any, **options: Any) -> Any:
        connection = await super().connect(*given, **options)
        await connection.execute(f"{KEEP_SESSION}; SET search_path = {SCHEMA}")
        await connection.commit()
        return connection


def connector(database: Database, timeout: float) -> Any:
    """A pool of connections through which a procrastinate worker reaches the queue."""
    from procrastinate import PsycopgConnector

    return PsycopgConnector(
        conninfo=database.url, connection_class=_QueueConnection, min_size=1, max_size=3, timeout=timeout
    )


@contextmanager
def _in_queue(database: Database) -> Iterator[None]:
    """A transaction in which procrastinate's triggers find its tables."""
    with database.transaction():
        path = database.value("SHOW search_path")
        database.execute(f"SET LOCAL search_path = {SCHEMA}")
        yield
        database.execute("SELECT set_config('search_path', %s, true)", [path])


def enqueue(database: Database, name: str) -> None:
    """Queue a job for a worker to bring up to date, unless it is already waiting. Joins the caller's transaction."""
    with _in_queue(database):
        _insert(database.execute, name)


def end_pauses(database: Database) -> None:
    """Make the jobs that wait to be tried again available at once."""
    database.execute("""
        UPDATE bis_queue.procrastinate_jobs
        SET scheduled_at = NULL
        WHERE status = 'todo' AND scheduled_at > now()""")


def register_worker(database: Database) -> int:
    """Add a worker, which is alive for as long as this connection, and return its id."""
    with database.transaction():
        worker_id = int(database.value("INSERT INTO bis_queue.procrastinate_workers DEFAULT VALUES RETURNING id"))
        keep_alive(database, worker_id)
    return worker_id


def keep_alive(database: Database, worker_id: int) -> None:
    """Have a worker count as alive for as long as this connection lasts."""
    database.execute("SELECT pg_advisory_lock_shared(hashtext('bis.worker'), %s::integer)", [worker_id])


def release_jobs_of_dead_workers(database: Database, most_attempts: int) -> list[Any]:
    """Queue again what dead workers had in hand. Each row has a job's `name`, and whether it `is_given_up` instead."""
    forget = f"""
        DELETE FROM procrastinate_workers
        WHERE id NOT IN ({LIVE_WORKERS})"""
    release = """
        WITH orphan AS (
            SELECT id, lock AS name, attempts >= %s AS is_given_up
            FROM procrastinate_jobs
            WHERE status = 'doing' AND worker_id IS NULL
            FOR UPDATE SKIP LOCKED
        ), released AS (
            UPDATE procrastinate_jobs
            SET status = 'todo', attempts = attempts + 1
            WHERE id IN (SELECT id FROM orphan WHERE NOT is_given_up)
        ), removed AS (
            DELETE FROM procrastinate_jobs
            WHERE id IN (SELECT id FROM orphan WHERE is_given_up)
        )
        SELECT name, is_given_up FROM orphan"""
    with _in_queue(database):
        database.execute(forget)  # which takes the worker's id off its jobs
        return database.rows(release, [most_attempts])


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
