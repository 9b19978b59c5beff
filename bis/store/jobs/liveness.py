"""Which workers are alive, and what becomes of the jobs of those that are not."""

import asyncio
import datetime
import uuid
from typing import TYPE_CHECKING, NamedTuple

from bis.store.database import Database
from bis.store.jobs import queue

if TYPE_CHECKING:
    from procrastinate import App, JobContext
    from procrastinate.jobs import Job as Entry

_SIGN_ON = "sign on"
_FORGET_SIGN_ON_AFTER = datetime.timedelta(days=1)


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


async def sign_on(app: "App", database: Database) -> list[str]:
    """Have the app's worker count as alive before it takes a job. Returns the queues that it must listen to.

    procrastinate tells a worker's id only with an entry. So the worker's first entry is one that no other can take,
    and whose task is to keep it alive. A worker has one entry in hand at a time.
    """
    private_queue = uuid.uuid4().hex

    @app.task(name=_SIGN_ON, queue=private_queue, priority=1, pass_context=True)
    def task(context: "JobContext") -> None:
        assert context.job.worker_id is not None
        keep_alive(database, context.job.worker_id)

    now = await asyncio.to_thread(queue.server_time, database)
    for entry in await app.job_manager.list_jobs_async(task=_SIGN_ON, status=queue.WAITING):
        if entry.id and entry.scheduled_at and entry.scheduled_at < now - _FORGET_SIGN_ON_AFTER:
            await app.job_manager.cancel_job_by_id_async(entry.id, delete_job=True)  # its worker ended as it started
    await task.configure(schedule_at=now).defer_async()
    return [private_queue, queue.SHARED_QUEUE]


def jobs_of_dead_workers(database: Database) -> list[str]:
    """The jobs that a worker had in hand when it died."""

    def in_hand() -> list["Entry"]:
        return [entry for entry in queue.entries(database) if entry.status == queue.IN_HAND]

    dead_workers = {entry.worker_id for entry in in_hand()} - live_workers(database)
    if not dead_workers:
        return []
    # Listed again, because a worker may have finished its entry and stopped since the first listing.
    return [queue.name_of(entry) for entry in in_hand() if entry.worker_id in dead_workers]


class Released(NamedTuple):
    """A job that a dead worker had in hand. It is queued again, unless it `is_given_up`."""

    name: str
    is_given_up: bool


async def release_jobs_of_dead_workers(app: "App", database: Database, most_attempts: int) -> list[Released]:
    """Queue again what dead workers had in hand, but for the jobs that have been tried too often."""
    if not await asyncio.to_thread(database.value, "SELECT pg_try_advisory_lock(hashtext('bis.queue'))"):
        return []  # another worker is at it
    try:
        in_hand = await app.job_manager.list_jobs_async(task=queue.TASK, status=queue.IN_HAND)
        dead_workers = {entry.worker_id for entry in in_hand} - await asyncio.to_thread(live_workers, database)
        if not dead_workers:
            return []
        # Listed again, because a worker may have finished its entry and stopped since the first listing.
        in_hand = await app.job_manager.list_jobs_async(task=queue.TASK, status=queue.IN_HAND)
        abandoned = [entry for entry in in_hand if entry.worker_id in dead_workers]
        return [await _release(app, database, entry, most_attempts) for entry in abandoned]
    finally:
        await asyncio.to_thread(database.execute, "SELECT pg_advisory_unlock(hashtext('bis.queue'))")


async def _release(app: "App", database: Database, entry: "Entry", most_attempts: int) -> Released:
    from procrastinate.jobs import Status

    is_given_up = entry.attempts >= most_attempts
    if is_given_up:
        await app.job_manager.finish_job(entry, Status.FAILED, delete_job=True)
    else:
        await app.job_manager.retry_job(entry, retry_at=await asyncio.to_thread(queue.server_time, database))
    return Released(queue.name_of(entry), is_given_up)
