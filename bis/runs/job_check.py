"""Trying a job up to its first long step, so that a wrong choice is refused while its user is still at the form."""

from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

from bis import progress
from bis.methods import run_method
from bis.runs.definitions import Job
from bis.store.database import Database
from bis.store.jobs import job_records
from bis.store.jobs.inputs import Inputs
from bis.store.revisions import latest_revision

PATIENCE_SECONDS = 10
"""A job that reads its data for longer than this is given the benefit of the doubt."""


class _LongStepError(Exception):
    """The job has got to a step that is worth a report of progress."""


def check_job(database: Database, job: Job) -> None:
    """Refuse a job whose run would be refused as it reads its data. Nothing is stored.

    One that reads the products of a job which has yet to be brought up to date cannot be tried.
    """
    sources = {product.partition("/")[0] for product in job.needs if "/" in product}
    if any(state and state.state != "current" for state in (job_records.job_state(database, name) for name in sources)):
        return
    pool = ThreadPoolExecutor(1)
    trial = pool.submit(_try, database.another(), job)
    pool.shutdown(wait=False)
    if wait([trial], PATIENCE_SECONDS).done:
        trial.result()


def _try(reader: Database, job: Job) -> None:
    def stop(step: str, done: int, total: int) -> None:
        raise _LongStepError

    keys = job.parameters.model_copy(update={"seed": 0}) if job.parameters.lacks_seed() else job.parameters
    with suppress(_LongStepError), reader, reader.transaction(snapshot=True), progress.listening(stop):
        run_method(job.method, keys, Inputs(reader, latest_revision(reader), job.name))
