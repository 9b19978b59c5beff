"""The worker: runs what is due and what is queued, on procrastinate."""

import asyncio
import datetime
import logging
import signal
from contextlib import suppress
from functools import partial

import procrastinate
from croniter import croniter
from dateutil import tz

from bis import progress
from bis.errors import BisError, UnreachableError
from bis.runs.connecting import open_database
from bis.runs.regeneration import regenerate
from bis.store import queue
from bis.store.database import Database

log = logging.getLogger("bis.worker")
_LOST = (UnreachableError, procrastinate.exceptions.ConnectorException, queue.ConnectionLostError)
_MOST_ATTEMPTS = 6


def next_time(schedule: str, after: datetime.datetime) -> datetime.datetime:
    """When a cron line is next due, in this machine's time zone."""
    return croniter(schedule, after.astimezone(tz.gettz())).get_next(datetime.datetime)


class Worker:
    """Runs queued and scheduled jobs. It checks the schedules every `beat` seconds.

    A worker that has missed six beats counts as dead, and another takes over its job.
    """

    def __init__(self, url: str | None, scheduler: str | None = None, beat: float = 5.0) -> None:
        self.url, self.scheduler, self.beat = url, scheduler, beat
        self.failures = 0

    def work(self, once: bool = False) -> None:
        """Work until SIGTERM or Ctrl-C, finishing the current job first. With `once`, stop when the queue is empty."""
        with open_database(self.url) as database:
            queue.check(database)
        asyncio.run(self._work(once))

    def _regenerate(self, name: str) -> None:
        with (
            Database(self.url) as database,
            Database(self.url) as sign,
            progress.listening(partial(queue.show_progress, sign, name)),
        ):
            try:
                for each in regenerate(database, [name], self.scheduler):
                    self.failures += each.outcome == "failed"
                    log.info("%s: %s, %s", each.job, each.outcome, each.detail)
            except UnreachableError:
                log.warning("%s: lost a connection, and will be tried again.", name)
                raise
            except BisError as error:
                self.failures += 1
                log.warning("%s: %s", name, error)

    async def _work(self, once: bool) -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        log.info("Working.")
        while not stop.is_set():
            try:
                await self._session(stop, once)
                if once:
                    break
            except _LOST:
                if once:
                    message = "The connection to the database was lost. The queued jobs are still queued."
                    raise UnreachableError(message) from None
                log.warning("The database cannot be reached; trying again.")
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), self.beat)
        log.info("Stopped.")

    async def _session(self, stop: asyncio.Event, once: bool) -> None:
        """Work over one set of connections, until they fail or `stop` is set."""
        with Database(self.url) as database:
            app = procrastinate.App(connector=queue.connector(database, timeout=2 * self.beat + 3))
            retry = procrastinate.RetryStrategy(
                max_attempts=_MOST_ATTEMPTS, linear_wait=max(int(self.beat), 1), retry_exceptions=[UnreachableError]
            )
            app.task(name=queue.TASK, retry=retry)(lambda name: self._regenerate(name))
            async with app.open_async():
                await self._tick(app, database)
                running = asyncio.create_task(
                    app.run_worker_async(
                        wait=not once,
                        install_signal_handlers=False,
                        delete_jobs="always",
                        fetch_job_polling_interval=self.beat,
                        update_heartbeat_interval=self.beat,
                        stalled_worker_timeout=6 * self.beat,
                    )
                )
                stopping = asyncio.create_task(stop.wait())
                try:
                    wait = partial(asyncio.wait, [running, stopping], timeout=self.beat, return_when="FIRST_COMPLETED")
                    while not (await wait())[0]:
                        await self._tick(app, database)
                finally:
                    stopping.cancel()
                    running.cancel()  # procrastinate takes this as the request to stop after the job in hand
                    with suppress(asyncio.CancelledError):
                        await running

    async def _tick(self, app: procrastinate.App, database: Database) -> None:
        for name in await asyncio.to_thread(queue.enqueue_due, database, next_time):
            log.info("%s is due.", name)
        for job in await app.job_manager.get_stalled_jobs(seconds_since_heartbeat=6 * self.beat):
            with suppress(procrastinate.exceptions.ConnectorException):  # another worker was first
                if job.attempts < _MOST_ATTEMPTS:
                    await app.job_manager.retry_job(job)
                    log.warning("%s: taken over from a worker that died.", job.lock)
                else:
                    await app.job_manager.finish_job(job, procrastinate.jobs.Status.FAILED, delete_job=True)
                    log.warning("%s: given up, as each worker that took it died.", job.lock)
