"""The worker's queue, which procrastinate keeps in a schema of its own.

An entry of the queue is what procrastinate calls a job. Its one argument is the name of a job of bis, which is also its
lock, so that no two workers take the same job at once.
"""

import datetime
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import psycopg
from psycopg import sql

from bis.errors import BisError
from bis.messages import RunCommand
from bis.store.database import KEEP_SESSION, Database, refusals

if TYPE_CHECKING:
    from procrastinate import PsycopgConnector
    from procrastinate.jobs import Job as Entry
    from procrastinate.manager import JobManager

SCHEMA = "bis_queue"
TASK = "regenerate"
WAITING, IN_HAND = "todo", "doing"
"""procrastinate's names for the statuses of an entry. One that has ended is deleted."""
ConnectionLostError = psycopg.OperationalError
_LONGEST_APPLICATION_NAME = 63


class _LentConnection:
    """Serves procrastinate as its pool of connections, so that its statements join the caller's transaction."""

    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self._connection = connection

    @contextmanager
    def connection(self) -> Iterator[psycopg.Connection[Any]]:
        with refusals():
            yield self._connection


@contextmanager
def _in_queue(connection: psycopg.Connection[Any]) -> Iterator["JobManager"]:
    """A transaction in which procrastinate finds its tables, and its manager of the entries."""
    from procrastinate import SyncPsycopgConnector
    from procrastinate.manager import JobManager

    pool: Any = _LentConnection(connection)
    lent = SyncPsycopgConnector()
    lent.open(pool)
    with refusals(), connection.transaction():
        [(search_path,)] = connection.execute("SHOW search_path")
        connection.execute(f"SET LOCAL search_path = {SCHEMA}")
        yield JobManager(lent)
        connection.execute("SELECT set_config('search_path', %s, true)", [search_path])


def _table_definitions() -> str:
    from procrastinate.schema import SchemaManager

    return SchemaManager.get_schema()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _installed_digest(connection: psycopg.Connection[Any]) -> str | None:
    [(digest,)] = connection.execute("SELECT obj_description(to_regnamespace(%s), 'pg_namespace')", [SCHEMA])
    return digest


def install(connection: psycopg.Connection[Any]) -> None:
    """Create the queue's tables for the installed version of procrastinate, inside an upgrade's transaction.

    procrastinate does not record which of its migrations were applied. The queue holds only the names of jobs, so it
    is rebuilt and those names are queued again.
    """
    definitions = _table_definitions()
    installed = _installed_digest(connection)
    if installed == _digest(definitions):
        return
    names = []
    if installed:
        # These are the tables of another version, which the installed one's manager may not be able to read.
        query = f"SELECT DISTINCT args->>'name' FROM {SCHEMA}.procrastinate_jobs WHERE status IN ('todo', 'doing')"
        names = [name for (name,) in connection.execute(query)]
    connection.execute(f"DROP SCHEMA IF EXISTS {SCHEMA} CASCADE; CREATE SCHEMA {SCHEMA}")
    connection.execute(sql.SQL("COMMENT ON SCHEMA {} IS {}").format(sql.Identifier(SCHEMA), _digest(definitions)))
    with _in_queue(connection) as manager:
        connection.execute(definitions.encode())
        for name in names:
            _add(manager, name, _now(connection))


def check(database: Database) -> None:
    """Refuse a queue whose tables were made by another version of procrastinate than the one installed."""
    if _installed_digest(database.connection) != _digest(_table_definitions()):
        remedy = "Have the database's owner " + RunCommand("upgrade") + "."
        raise BisError("The queue was made by another version of procrastinate.", remedy)


class _QueueConnection(psycopg.AsyncConnection[Any]):
    """Makes its settings once it is connected, because PgBouncer refuses them as options of the connection."""

    @classmethod
    async def connect(cls, *arguments: Any, **options: Any) -> Any:
        connection = await super().connect(*arguments, **options)
        await connection.execute(f"{KEEP_SESSION}; SET search_path = {SCHEMA}")
        await connection.commit()
        return connection


def connector(database: Database, timeout: float) -> "PsycopgConnector":
    """A pool of connections through which a procrastinate worker reaches the queue."""
    from procrastinate import PsycopgConnector

    return PsycopgConnector(
        conninfo=database.url, connection_class=_QueueConnection, min_size=1, max_size=3, timeout=timeout
    )


def _now(connection: psycopg.Connection[Any]) -> datetime.datetime:
    """By the server's clock, by which procrastinate judges whether an entry is due."""
    [(now,)] = connection.execute("SELECT now()")
    return now


def _add(manager: "JobManager", name: str, now: datetime.datetime) -> None:
    from procrastinate.jobs import Job as Entry

    if not manager.list_jobs(status=WAITING, lock=name):
        # It is due at once. Its `scheduled_at` later tells how long it has waited.
        manager.defer_job(
            Entry(
                queue="default",
                task_name=TASK,
                task_kwargs={"name": name},
                lock=name,
                queueing_lock=None,
                scheduled_at=now,
            )
        )


def _name_of(entry: "Entry") -> str:
    return str(entry.task_kwargs["name"])


def enqueue(database: Database, name: str) -> None:
    """Queue a job for a worker to bring up to date, unless it is already waiting. Joins the caller's transaction."""
    with _in_queue(database.connection) as manager:
        _add(manager, name, _now(database.connection))


def end_pauses(database: Database) -> None:
    """Make the jobs that wait to be tried again available at once, by queueing them anew."""
    with _in_queue(database.connection) as manager:
        now = _now(database.connection)
        for entry in manager.list_jobs(status=WAITING):
            if entry.id and entry.scheduled_at and entry.scheduled_at > now:
                manager.cancel_job_by_id(entry.id, delete_job=True)
                _add(manager, _name_of(entry), now)


def queued(database: Database) -> dict[str, str]:
    """The jobs that are WAITING, or that a worker has IN_HAND. One that is both counts as in hand."""
    with _in_queue(database.connection) as manager:
        return {_name_of(entry): status for status in (WAITING, IN_HAND) for entry in manager.list_jobs(status=status)}


def waiting_longer_than(database: Database, patience: datetime.timedelta) -> list[str]:
    """The jobs that have waited that long. Those that an earlier release queued carry no time, and count too."""
    with _in_queue(database.connection) as manager:
        since = _now(database.connection) - patience
        entries = manager.list_jobs(status=WAITING)
    return [_name_of(entry) for entry in entries if entry.scheduled_at is None or entry.scheduled_at < since]


def keep_alive(database: Database, worker_id: int) -> None:
    """Have a worker count as alive for as long as this connection lasts.

    The server frees the lock as soon as the worker dies, and never before. procrastinate's heartbeats would tell of a
    death only after a while, and would take a worker that is merely suspended for dead.
    """
    database.execute("SELECT pg_advisory_lock_shared(hashtext('bis.worker'), %s::integer)", [worker_id])


def live_workers(database: Database) -> set[int]:
    """The ids of the workers that are kept alive."""
    query = """
        SELECT objid::bigint
        FROM pg_locks
        WHERE locktype = 'advisory' AND granted AND classid = hashtext('bis.worker')::oid AND objsubid = 2
          AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""
    return set(database.column(query))


def _abandoned_entries(database: Database, manager: "JobManager") -> list["Entry"]:
    dead_workers = {entry.worker_id for entry in manager.list_jobs(status=IN_HAND)} - live_workers(database)
    if not dead_workers:
        return []
    # Listed again, because a worker may have finished its entry and stopped since the first listing.
    return [entry for entry in manager.list_jobs(status=IN_HAND) if entry.worker_id in dead_workers]


def jobs_of_dead_workers(database: Database) -> list[str]:
    """The jobs that a worker had in hand when it died."""
    with _in_queue(database.connection) as manager:
        return [_name_of(entry) for entry in _abandoned_entries(database, manager)]


class Released(NamedTuple):
    """A job that a dead worker had in hand. It is queued again, unless it `is_given_up`."""

    name: str
    is_given_up: bool


def release_jobs_of_dead_workers(database: Database, most_attempts: int) -> list[Released]:
    """Queue again what dead workers had in hand, but for the jobs that have been tried too often."""
    released = []
    with _in_queue(database.connection) as manager:
        if not database.value("SELECT pg_try_advisory_xact_lock(hashtext('bis.queue'))"):
            return []  # another worker is at it
        for entry in _abandoned_entries(database, manager):
            assert entry.id is not None
            manager.retry_job_by_id(entry.id, retry_at=_now(database.connection))
            is_given_up = entry.attempts >= most_attempts
            if is_given_up:  # only an entry that waits can be cancelled
                manager.cancel_job_by_id(entry.id, delete_job=True)
            released.append(Released(_name_of(entry), is_given_up))
    return released


class _Scheduled(NamedTuple):
    name: str
    schedule: str
    due_at: datetime.datetime | None  # None until a worker has seen the schedule
    now: datetime.datetime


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
        for job in database.rows_as(_Scheduled, query):
            next_due_at = next_time(job.schedule, job.now)
            database.execute("UPDATE bis.job SET due_at = %s WHERE name = %s", [next_due_at, job.name])
            if job.due_at is not None:
                enqueue(database, job.name)
                due.append(job.name)
    return due


def show_progress(database: Database, name: str, step: str, finished: int, total: int) -> None:
    """Show a job's progress in the connection's name, which others see at once and which ends with the connection."""
    one_percent = max(total // 100, 1)
    if finished == total or finished % one_percent == 0:
        label = f"{_progress_prefix(name)}{100 * finished // max(total, 1)} {step}"
        database.execute("SELECT set_config('application_name', %s, false)", [label[:_LONGEST_APPLICATION_NAME]])


def progress_of(database: Database, name: str) -> tuple[str, int] | None:
    """The step that a worker is at with a job, and its percentage."""
    query = """
        SELECT application_name
        FROM pg_stat_activity
        WHERE datname = current_database() AND starts_with(application_name, %s)"""
    prefix = _progress_prefix(name)
    label = database.value(query, [prefix]) or ""
    percent, _, step = label.removeprefix(prefix).partition(" ")
    return (step, int(percent)) if percent.isdecimal() else None


def _progress_prefix(name: str) -> str:
    """With a digest in place of the name, which may be long and need not be ASCII."""
    return f"bis {_digest(name)[:8]} "
