"""The worker: runs what is due and what is queued, on procrastinate."""

import asyncio
import datetime
import logging
import signal
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import procrastinate
from croniter import croniter
from dateutil import tz

from bis import progress
from bis.errors import BisError, UnreachableError
from bis.messages import COMMAND_LINE
from bis.runs.connecting import open_database
from bis.runs.regeneration import regenerate
from bis.store.database import Database
from bis.store.jobs import liveness, progress_labels, queue, queue_schema, schedules

log = logging.getLogger("bis.worker")
_LOST = (UnreachableError, procrastinate.exceptions.ConnectorException, queue.ConnectionLostError)
_MOST_ATTEMPTS = 6
# procrastinate forgets a worker whose heartbeats have stopped for this long, and others then take over its job. Locks
# tell sooner and better whether a worker is alive, so this only clears away the records of dead ones.
_FORGET_WORKERS_AFTER = datetime.timedelta(days=30)


def next_time(schedule: str, after: datetime.datetime) -> datetime.datetime:
    """When a cron line is next due, in this machine's time zone."""
    return croniter(schedule, after.astimezone(tz.gettz())).get_next(datetime.datetime)


class _Failure(NamedTuple):
    entry: int | None
    job: str
    error: str


class Worker:
    """Runs queued and scheduled jobs. Every `beat` seconds it checks the schedules, and looks for dead workers' jobs.

    A worker is dead once the server has lost its connections. `on_failure` is called with a job's name and its error.
    """

    def __init__(
        self,
        url: str | None,
        scheduler: str | None = None,
        beat: float = 5.0,
        on_failure: Callable[[str, str], None] = lambda job, error: None,
    ) -> None:
        self.url, self.scheduler, self.beat, self.on_failure = url, scheduler, beat, on_failure
        self.failures = 0
        self._told: set[_Failure] = set()

    def work(self, once: bool = False) -> None:
        """Work until SIGTERM or Ctrl-C, finishing the current job first. With `once`, stop when the queue is empty."""
        with open_database(self.url) as database:
            queue_schema.check(database)
            if once:
                queue.end_pauses(database)
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # psycopg cannot use Windows' default
            runner.run(self._work(once))

    def _regenerate(self, name: str, entry: int | None, worker_id: int) -> None:
        """Bring a job up to date. `entry` is its number in the queue, which it keeps when it is tried again."""

        def tell_once(job: str, error: str) -> None:
            failure = _Failure(entry, job, error)
            if failure not in self._told:
                self._told.add(failure)
                self.on_failure(job, error)

        try:
            with (
                Database(self.url) as database,
                Database(self.url) as signboard,  # outside the run's transaction, so that others see its progress
                progress.listening(partial(progress_labels.show_progress, signboard, name)),
            ):
                liveness.keep_alive(signboard, worker_id)
                for outcome in regenerate(database, [name], self.scheduler, on_failure=tell_once):
                    if outcome.outcome == "failed":
                        self.failures += 1
                    log.info("%s: %s, %s", outcome.job, outcome.outcome, outcome.detail.said(COMMAND_LINE))
                    for note in outcome.notes:
                        log.info("%s: %s", outcome.job, note.said(COMMAND_LINE))
        except Exception as error:  # procrastinate would drop the job without a word
            reason = (
                error.note.said(COMMAND_LINE) if isinstance(error, BisError) else f"{type(error).__name__}: {error}"
            )
            self.failures += 1
            log.warning("%s: %s", name, reason)
            # It may have been told already, of a job that this one depends on.
            if not any(told.entry == entry and told.error == reason for told in self._told):
                tell_once(name, reason)
            if isinstance(error, UnreachableError):
                raise

    async def _work(self, once: bool) -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            with suppress(NotImplementedError):  # on Windows, where Ctrl-C cancels the work instead
                asyncio.get_running_loop().add_signal_handler(number, stop.set)
        log.info("Working.")
        while not stop.is_set():
            try:
                await self._session(stop, once)
                if once:
                    break
            except _LOST:
                if once:
                    cause = "The connection to the database was lost. The queued jobs are still queued."
                    raise UnreachableError(cause) from None
                log.warning("The database cannot be reached; trying again.")
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), self.beat)
        log.info("Stopped.")

    async def _session(self, stop: asyncio.Event, once: bool) -> None:
        """Work over one set of connections, until they fail or `stop` is set."""
        loop = asyncio.get_running_loop()
        wait_seconds = max(int(self.beat), 1)
        retry = procrastinate.RetryStrategy(
            max_attempts=_MOST_ATTEMPTS,
            wait=wait_seconds,
            linear_wait=wait_seconds,
            retry_exceptions=[UnreachableError],
        )
        with Database(self.url) as database:
            app = procrastinate.App(connector=queue.connector(database, timeout=2 * self.beat + 3))

            @app.task(name=queue.TASK, retry=retry, pass_context=True)
            def task(context: procrastinate.JobContext, name: str) -> None:
                assert context.job.worker_id is not None
                try:
                    self._regenerate(name, context.job.id, context.job.worker_id)
                except UnreachableError:
                    is_last = context.job.attempts >= _MOST_ATTEMPTS
                    log.warning("%s: %s", name, "given up." if is_last else "stays queued, to be tried again.")
                    if once:  # the other jobs would fare no better
                        loop.call_soon_threadsafe(stop.set)
                    raise

            async with app.open_async():
                await self._serve(app, database, stop, once)

    async def _serve(self, app: procrastinate.App, database: Database, stop: asyncio.Event, once: bool) -> None:
        """Let procrastinate work through the queue, and tick at every beat, until it ends or `stop` is set."""
        await self._tick(app, database)
        queues = await liveness.sign_on(app, database)
        running = asyncio.create_task(
            app.run_worker_async(
                queues=queues,
                wait=not once,
                install_signal_handlers=False,
                delete_jobs="always",
                fetch_job_polling_interval=self.beat,
                update_heartbeat_interval=self.beat,
                stalled_worker_timeout=_FORGET_WORKERS_AFTER.total_seconds(),
            )
        )
        stopping = asyncio.create_task(stop.wait())
        try:
            while True:
                ended, _ = await asyncio.wait([running, stopping], timeout=self.beat, return_when="FIRST_COMPLETED")
                if ended:
                    break
                await self._tick(app, database)
        finally:
            stopping.cancel()
            running.cancel()  # procrastinate takes this as the request to stop after the job in hand
            with suppress(asyncio.CancelledError):
                await running

    async def _tick(self, app: procrastinate.App, database: Database) -> None:
        for name in await asyncio.to_thread(schedules.enqueue_due, database, next_time):
            log.info("%s is due.", name)
        for job in await liveness.release_jobs_of_dead_workers(app, database, _MOST_ATTEMPTS):
            if job.is_given_up:
                self.failures += 1
                log.warning("%s: given up, as each worker that took it died.", job.name)
                reason = "It was given up, as each worker that took it died. It may need more memory."
                await asyncio.to_thread(self.on_failure, job.name, reason)
            else:
                log.warning("%s: taken over from a worker that died.", job.name)
