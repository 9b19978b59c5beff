"""The lists of jobs and of runs."""

import datetime
from typing import Any, NamedTuple, TypedDict

from bis.messages import Note
from bis.store.database import Database
from bis.store.jobs.job_records import job_standings
from bis.store.jobs.run_records import notes_of_records


class JobSummary(TypedDict):
    """A job, with the notes and the kinds of product of its latest version. If it failed, `why` is a `Note`."""

    name: str
    method: str
    state: str
    why: str | None
    version: int | None
    schedule: str | None
    due_at: datetime.datetime | None
    notes: list[Note] | None
    products: dict[str, str] | None


class ListedRun(TypedDict):
    """A run. If it was refused, `error` is a `Note`."""

    job: str
    version: int | None
    outcome: str
    error: str | None
    author: str
    started_at: datetime.datetime
    seconds: float | None


class _JobDetails(NamedTuple):
    name: str
    method: str
    schedule: str | None
    due_at: datetime.datetime | None
    notes: list[dict[str, Any]] | None
    products: dict[str, str] | None


def job_summaries(database: Database) -> list[JobSummary]:
    """Each job's state, with the notes of its latest version and the kind of each product in that version."""
    query = """
        SELECT job.name, job.definition->>'method' AS method, schedule, due_at, latest.notes,
               (SELECT jsonb_object_agg(name, kind) FROM bis.product_version WHERE run_id = latest.id) AS products
        FROM bis.job
        LEFT JOIN bis.run latest
            ON latest.job_id = job.id AND latest.version = (SELECT max(version) FROM bis.run WHERE job_id = job.id)"""
    with database.transaction(snapshot=True):
        standings = job_standings(database)
        details_by_job = {details.name: details for details in database.rows_as(_JobDetails, query)}
    summaries = []
    for job in standings:
        details = details_by_job[job.name]
        summaries.append(
            JobSummary(
                name=job.name,
                method=details.method,
                state=job.state,
                why=job.reason,
                version=job.version,
                schedule=details.schedule,
                due_at=details.due_at,
                notes=notes_of_records(details.notes) if job.version else None,
                products=details.products,
            )
        )
    return summaries


class _RunRow(NamedTuple):
    job: str
    version: int | None
    outcome: str
    error: str | None
    refusal: dict[str, Any] | None
    author: str
    started_at: datetime.datetime
    seconds: float | None


def recent_runs(database: Database, job: str | None, hours: int | None) -> list[ListedRun]:
    """The last 200 runs of a job or of all, if wanted only those of the past hours. The newest comes first."""
    query = """
        SELECT job, version, outcome, error, (SELECT refusal FROM bis.run WHERE id = shown.run), author, started_at,
               extract(epoch FROM ended_at - started_at)::float8 AS seconds
        FROM report.run shown
        WHERE job = coalesce(%s, job) AND coalesce(started_at > now() - %s::integer * interval '1 hour', true)
        ORDER BY run DESC
        LIMIT 200"""
    return [
        ListedRun(
            job=run.job,
            version=run.version,
            outcome=run.outcome,
            error=Note.of_record(run.refusal) if run.refusal else run.error,  # a run that was killed recorded none
            author=run.author,
            started_at=run.started_at,
            seconds=run.seconds,
        )
        for run in database.rows_as(_RunRow, query, [job, hours])
    ]


def jobs_to_run(database: Database, only: str | None = None) -> list[str]:
    """The names of the jobs that are stale, have failed or have never run. `only` limits them to one job."""
    query = """
        SELECT name
        FROM report.job
        WHERE state <> 'current' AND name = coalesce(%s, name)"""
    return database.column(query, [only])
