"""What an operator has to attend to."""

import datetime
from typing import NamedTuple

from bis.messages import Note, RunCommand
from bis.store.database import Database, Rows
from bis.store.jobs import liveness, queue
from bis.store.jobs.job_records import job_standings

_PATIENCE = datetime.timedelta(hours=1)


class Problem(NamedTuple):
    """A job that `failed` or `died`, whose schedule is `overdue`, or that is `stuck` in the queue."""

    job: str
    problem: str
    detail: Note


def problems(database: Database) -> Rows:
    """Every `Problem`, by job, as a table."""
    has_workers = live_workers(database) > 0
    all_problems = {*_failures(database), *_overdue(database, has_workers), *_stuck(database, has_workers)}
    return Rows(list(Problem._fields), sorted(all_problems))


def live_workers(database: Database) -> int:
    """How many workers are running."""
    return len(liveness.live_workers(database))


def _failures(database: Database) -> list[Problem]:
    failures = []
    for job in job_standings(database):
        if job.state == "failed":
            problem = "died" if job.last_outcome == "running" else "failed"
            reason = job.reason
            failures.append(Problem(job.name, problem, reason if isinstance(reason, Note) else Note(reason or "")))
    return failures


class _Overdue(NamedTuple):
    name: str
    due_at: str | None


def _overdue(database: Database, has_workers: bool) -> list[Problem]:
    query = """
        SELECT name, date_trunc('second', due_at)::text AS due_at
        FROM bis.job
        WHERE schedule IS NOT NULL AND NOT is_retired AND coalesce(due_at < now() - %s, NOT %s)"""
    overdue = []
    for job in database.rows_as(_Overdue, query, [_PATIENCE, has_workers]):
        cause = f"It was due at {job.due_at}." if job.due_at else "No worker has seen its schedule."
        overdue.append(_needing_a_worker(job.name, "overdue", cause))
    return overdue


def _stuck(database: Database, has_workers: bool) -> list[Problem]:
    abandoned = liveness.jobs_of_dead_workers(database)
    unattended = [] if has_workers else queue.waiting_longer_than(database, _PATIENCE)
    return [
        *(_needing_a_worker(name, "stuck", "The worker that took it has died.") for name in abandoned),
        *(_needing_a_worker(name, "stuck", "It has waited for over an hour.") for name in unattended),
    ]


def _needing_a_worker(job: str, problem: str, cause: str) -> Problem:
    return Problem(job, problem, Note(cause, RunCommand("worker") + "."))
