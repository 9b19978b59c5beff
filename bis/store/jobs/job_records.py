"""Stored jobs: their definitions, their locks, and whether they are current."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from psycopg.types.json import Jsonb

from bis import progress
from bis.errors import UnreachableError, unknown
from bis.messages import Command, Note, Severity
from bis.store.database import Database, Rows


@dataclass(frozen=True)
class StoredJob:
    """A job's definition as the database holds it. `needs` names the products that it reads."""

    name: str
    definition: dict[str, Any]
    needs: list[str]
    seed: int | None = None
    schedule: str | None = None
    is_retired: bool = False
    keep: int | None = None


class JobState(NamedTuple):
    """Whether a job is current, and its latest version. For a job that failed, `why` is a `Note`."""

    state: str
    why: str | None
    version: int | None


class OwnState(NamedTuple):
    """A job's state as of a `revision`, judged by its direct inputs alone. `run_id` made its latest `version`."""

    state: str
    why: str | None
    version: int | None
    revision: int
    run_id: int | None


_FIELDS = "name, definition, needs, seed, schedule, is_retired, keep"


def stored_jobs(database: Database, retired: bool = False) -> dict[str, StoredJob]:
    """The stored jobs by name. With `retired`, those that were removed are included."""
    query = f"""
        SELECT {_FIELDS}
        FROM bis.job
        WHERE %s OR NOT is_retired
        ORDER BY name"""
    return {job.name: job for job in database.rows_as(StoredJob, query, [retired])}


def stored_job(database: Database, name: str) -> StoredJob:
    """The stored job of this name. An unknown or removed one is refused."""
    if job := database.row_as(StoredJob, f"SELECT {_FIELDS} FROM bis.job WHERE name = %s AND NOT is_retired", [name]):
        return job
    remedy = "A job is stored by " + Command("run", "FILE") + " or " + Command("job add", "FILE") + "."
    raise unknown("job", name, stored_jobs(database), remedy)


def save_job(database: Database, job: StoredJob) -> None:
    """Add a job or replace its definition. The time when it is next due is kept, unless its schedule changes."""
    upsert = f"""
        INSERT INTO bis.job ({_FIELDS})
        VALUES (%s, %s, %s, %s, %s, %s, %s)
        ON CONFLICT (name) DO UPDATE
        SET definition = excluded.definition, needs = excluded.needs, seed = excluded.seed,
            schedule = excluded.schedule, is_retired = excluded.is_retired, keep = excluded.keep,
            due_at = CASE WHEN job.schedule = excluded.schedule THEN job.due_at END"""
    values = [job.name, Jsonb(job.definition), job.needs, job.seed, job.schedule, job.is_retired, job.keep]
    database.execute(upsert, values)


def job_states(database: Database) -> Rows:
    """A row for each job: job, method, version, state, schedule, and why it is not current."""
    query = "SELECT name AS job, method, version, state, schedule, why FROM report.job ORDER BY name"
    return Rows.of(database.execute(query))


class JobStanding(NamedTuple):
    """A row of bis.job_standing. `last_outcome` is that of the last run of a job that failed."""

    name: str
    state: str
    why: str | None
    version: int | None
    last_outcome: str | None
    refusal: dict[str, Any] | None
    rest_of_why: str | None

    @property
    def reason(self) -> str | None:
        """Why the job is not current. Where a run was refused this is a `Note`, which each front can word."""
        if self.refusal is None:
            return self.why
        refusal = Note.of_record(self.refusal)
        return Note(refusal.words + self.rest_of_why, severity=Severity.REFUSAL) if self.rest_of_why else refusal


def job_standings(database: Database) -> list[JobStanding]:
    """The standing of each job, in the order of their names."""
    return database.rows_as(JobStanding, "SELECT * FROM bis.job_standing ORDER BY name")


def job_state(database: Database, name: str) -> JobState | None:
    """A job's state as in `report.job`, or None if the job was removed."""
    job = database.row_as(JobStanding, "SELECT * FROM bis.job_standing WHERE name = %s", [name])
    return JobState(job.state, job.reason, job.version) if job else None


def overdue_jobs(database: Database) -> list[str]:
    """The scheduled jobs that are over an hour late, or that no worker has seen yet."""
    return database.column("""
        SELECT name
        FROM bis.job
        WHERE schedule IS NOT NULL AND NOT is_retired AND coalesce(due_at < now() - interval '1 hour', true)""")


def hold_definitions(database: Database) -> None:
    """Keep others from saving a job until this transaction ends, so that two cannot close a cycle between them."""
    database.execute("SELECT pg_advisory_xact_lock(hashtext('bis.definitions'))")


def forget_run(database: Database, run_id: int | None, name: str, previous: StoredJob | None) -> None:
    """Remove the record of a refused run, and put back the job's `previous` definition if it had one."""
    with database.transaction():
        database.execute("DELETE FROM bis.run WHERE id = %s", [run_id])
        if previous:
            save_job(database, previous)
        else:
            database.execute("DELETE FROM bis.job WHERE name = %s", [name])


@contextmanager
def exclusively(database: Database, name: str) -> Iterator[None]:
    """Hold the job's lock, waiting for whoever has it. The server frees it if this process dies."""
    if not database.value("SELECT pg_try_advisory_lock(hashtext('bis.job'), hashtext(%s))", [name]):
        progress.report(f"Waiting for another run of {name}")
        with database.transaction():
            database.execute("SET LOCAL lock_timeout = 0")
            database.execute("SELECT pg_advisory_lock(hashtext('bis.job'), hashtext(%s))", [name])
    try:
        yield
    finally:
        with suppress(UnreachableError):
            database.execute("SELECT pg_advisory_unlock_all()")


def own_state(database: Database, name: str) -> OwnState:
    """A job's state, judged by its direct inputs alone.

    When the job is current, the revision is noted, so that the next check only has to look at later changes.
    """
    query = """
        SELECT s.*,
               (SELECT max(id) FROM bis.revision) AS revision,
               (SELECT id FROM bis.run WHERE job_id = job.id AND version = s.version) AS run_id
        FROM bis.job, bis.own_state(job) s
        WHERE name = %s"""
    with database.transaction(snapshot=True):
        job = database.one_row_as(OwnState, query, [name])
    if job.state == "current":
        update = """
            UPDATE bis.job
            SET checked_run = %(run)s, checked_revision = %(revision)s
            WHERE name = %(name)s AND (checked_run, checked_revision) IS DISTINCT FROM (%(run)s, %(revision)s)"""
        database.execute(update, {"run": job.run_id, "revision": job.revision, "name": name})
    return job
