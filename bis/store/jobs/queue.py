"""The worker's queue, which procrastinate keeps in a schema of its own.

An entry of the queue is what procrastinate calls a job. Its one argument is the name of a job of bis, which is also its
lock, so that no two workers take the same job at once.
"""

import datetime
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

import psycopg

from bis.store.database import KEEP_SESSION, Database, refusals
from bis.store.jobs.queue_schema import SCHEMA, in_schema

if TYPE_CHECKING:
    from procrastinate import App, PsycopgConnector
    from procrastinate.jobs import Job as Entry

TASK = "regenerate"
SHARED_QUEUE = "default"
"""procrastinate's name for the entries that any worker may take."""
WAITING, IN_HAND = "todo", "doing"
"""procrastinate's names for the statuses of an entry. One that has ended is deleted."""
ConnectionLostError = psycopg.OperationalError
_ONE_READER = threading.Lock()


@cache
def _app() -> "App":
    """One for the process, as procrastinate asks: each further one would leak a little memory."""
    from procrastinate import App, SyncPsycopgConnector

    return App(connector=SyncPsycopgConnector())


@contextmanager
def _plain_refusals() -> Iterator[None]:
    """Refuse with the server's own error, which procrastinate wraps in one of its own."""
    from procrastinate.exceptions import ConnectorException

    with refusals():
        try:
            yield
        except ConnectorException as error:
            raise error.__cause__ or error from None


def _prepare_for_reading(connection: psycopg.Connection[Any]) -> None:
    # The server cannot see a deadlock between an upgrade and the caller's two connections, hence the time limit.
    connection.execute(f"SET search_path = {SCHEMA}; SET lock_timeout = '30s'")


def entries(database: Database) -> list["Entry"]:
    """The committed entries. procrastinate lists them only through a pool, so this takes a connection for a moment."""
    from procrastinate import SyncPsycopgConnector
    from psycopg_pool import NullConnectionPool

    options = {"autocommit": True, "application_name": "bis", "client_encoding": "UTF8"}
    with (
        _plain_refusals(),
        NullConnectionPool(database.url, kwargs=options, configure=_prepare_for_reading, num_workers=1) as pool,
        _ONE_READER,
        _app().replace_connector(SyncPsycopgConnector()) as app,
    ):
        return list(app.open(pool).job_manager.list_jobs(task=TASK))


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
        conninfo=database.url, connection_class=_QueueConnection, min_size=1, max_size=2, timeout=timeout
    )


def server_time(database: Database) -> datetime.datetime:
    """By the server's clock, by which procrastinate judges whether an entry is due."""
    now: datetime.datetime = database.value("SELECT now()")
    return now


def name_of(entry: "Entry") -> str:
    """The job that an entry stands for."""
    return str(entry.task_kwargs["name"])


def _waiting(database: Database) -> list["Entry"]:
    return [entry for entry in entries(database) if entry.status == WAITING]


def _add(database: Database, name: str) -> None:
    # It is due at once. Its `scheduled_at` later tells how long it has waited.
    now = server_time(database)
    with in_schema(database.connection), _plain_refusals():
        task = _app().configure_task(
            TASK, queue=SHARED_QUEUE, lock=name, schedule_at=now, connection=database.connection
        )
        task.defer(name=name)


def enqueue(database: Database, name: str) -> None:
    """Queue a job for a worker to bring up to date, unless it is already waiting. Joins the caller's transaction."""
    # Not by a queueing lock, with which an entry in hand could not be tried again while another waits.
    if name not in map(name_of, _waiting(database)):
        _add(database, name)


def end_pauses(database: Database) -> None:
    """Make the jobs that wait to be tried again available at once, by queueing them anew."""
    waiting, now = _waiting(database), server_time(database)
    paused = [entry for entry in waiting if entry.scheduled_at and entry.scheduled_at > now]
    available = {name_of(entry) for entry in waiting if entry not in paused}
    with in_schema(database.connection), _plain_refusals():
        for entry in paused:
            assert entry.id is not None
            cancelled = _app().job_manager.cancel_job_by_id(entry.id, delete_job=True, connection=database.connection)
            if cancelled and name_of(entry) not in available:
                _add(database, name_of(entry))
                available.add(name_of(entry))


def queued(database: Database) -> dict[str, str]:
    """The jobs that are WAITING, or that a worker has IN_HAND. One that is both counts as in hand."""
    listed = entries(database)
    return {name_of(entry): status for status in (WAITING, IN_HAND) for entry in listed if entry.status == status}


def waiting_longer_than(database: Database, patience: datetime.timedelta) -> list[str]:
    """The jobs that have waited that long. Those that an earlier release queued carry no time, and count too."""
    since = server_time(database) - patience
    return [name_of(entry) for entry in _waiting(database) if entry.scheduled_at is None or entry.scheduled_at < since]
