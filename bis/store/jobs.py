"""Stored jobs and the records of their runs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from psycopg.types.json import Jsonb

from bis import progress
from bis.errors import BisError, UnreachableError, listing, unknown
from bis.store.database import Database

if TYPE_CHECKING:
    from bis.store.inputs import Read


@dataclass(frozen=True)
class StoredJob:
    """A job's definition as the database holds it. `needs` names the products that it reads."""

    name: str
    definition: dict[str, Any]
    needs: list[str]
    seed: int | None = None
    schedule: str | None = None
    is_retired: bool = False


_FIELDS = "name, definition, needs, seed, schedule, is_retired"


def stored_jobs(database: Database, retired: bool = False) -> dict[str, StoredJob]:
    rows = database.rows(f"SELECT {_FIELDS} FROM bis.job WHERE %s OR NOT is_retired ORDER BY name", [retired])
    return {row.name: StoredJob(*row) for row in rows}


def stored_job(database: Database, name: str) -> StoredJob:
    every = stored_jobs(database)
    if name not in every:
        raise unknown("job", name, every, "A job is stored by `bis run FILE` or `bis job add FILE`.")
    return every[name]


def save_job(database: Database, job: StoredJob) -> None:
    database.execute(
        f"""INSERT INTO bis.job ({_FIELDS}) VALUES (%s, %s, %s, %s, %s, %s) ON CONFLICT (name) DO UPDATE
            SET (definition, needs, seed, schedule, is_retired, due_at) = (excluded.definition, excluded.needs,
                excluded.seed,
                excluded.schedule, excluded.is_retired, CASE WHEN job.schedule = excluded.schedule
                    THEN job.due_at END)""",
        [job.name, Jsonb(job.definition), job.needs, job.seed, job.schedule, job.is_retired],
    )


def hold_definitions(database: Database) -> None:
    """Keep others from saving a job until this transaction ends, so that two cannot close a cycle between them."""
    database.execute("SELECT pg_advisory_xact_lock(hashtext('bis.definitions'))")


def forget_run(database: Database, run_id: int | None, name: str, previous: StoredJob | None) -> None:
    """Take back a run that was refused, and the definition that came with it."""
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
        database.execute("SELECT pg_advisory_lock(hashtext('bis.job'), hashtext(%s))", [name])
    try:
        yield
    finally:
        with suppress(UnreachableError):
            database.execute("SELECT pg_advisory_unlock_all()")


def own_state(database: Database, name: str) -> Any:
    """A job's state, why, and its latest version, by its own inputs. Remembers up to where it was found current."""
    with database.transaction(snapshot=True):
        found = database.row(
            """SELECT s.*, (SELECT max(id) FROM bis.revision) AS revision,
                      (SELECT id FROM bis.run WHERE job_id = job.id AND version = s.version) AS run_id
               FROM bis.job, bis.own_state(job) s WHERE name = %s""",
            [name],
        )
    if found.state == "current":
        database.execute(
            """UPDATE bis.job SET checked_run = %(run)s, checked_revision = %(revision)s WHERE name = %(name)s
               AND (checked_run, checked_revision) IS DISTINCT FROM (%(run)s, %(revision)s)""",
            {"run": found.run_id, "revision": found.revision, "name": name},
        )
    return found


def start_run(
    database: Database, job: StoredJob, revision: int, parameters: dict[str, Any], software: Mapping[str, str]
) -> int:
    with database.transaction():
        run_id = database.value(
            """INSERT INTO bis.run (job_id, revision, definition, parameters, software, seed)
               SELECT id, %s, definition, %s, %s, %s FROM bis.job WHERE name = %s RETURNING id""",
            [revision, Jsonb(parameters), Jsonb(software), parameters.get("seed"), job.name],
        )
        database.execute("SELECT pg_advisory_lock(hashtext('bis.run'), %s)", [run_id])
    return int(run_id)


def next_version(database: Database, name: str) -> int:
    return int(database.value("SELECT coalesce(max(version), 0) + 1 FROM report.run WHERE job = %s", [name]))


def finish_run(
    database: Database,
    run_id: int,
    version: int,
    reads: Sequence["Read"],
    metrics: Mapping[str, float],
    model: dict[str, Any],
    log: list[str],
) -> None:
    for read in reads:
        database.execute(
            """INSERT INTO bis.run_input (run_id, kind, request, version_id, row_count, site_ids, revisions)
               VALUES (%s, %s, %s, %s, %s, %b::integer[], %s)""",
            [run_id, read.kind, Jsonb(read.request), read.version_id, read.row_count, read.site_ids, read.revisions],
        )
    database.execute(
        "INSERT INTO bis.metric SELECT %s, * FROM unnest(%s::text[], %s::float8[])",
        [run_id, list(metrics), [float(value) if math.isfinite(value) else None for value in metrics.values()]],
    )
    database.execute(
        "UPDATE bis.run SET outcome = 'succeeded', ended_at = clock_timestamp(), version = %s, model = %s, log = "
        "%s WHERE id = %s",
        [version, Jsonb(as_json(model)), log, run_id],
    )


def as_json(value: Any) -> Any:
    """As JSON can hold it: lists for arrays, and null for what is not finite."""
    if isinstance(value, dict):
        return {str(key): as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(each) for each in value]
    if hasattr(value, "tolist"):
        return as_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fail_run(database: Database, run_id: int, error: str) -> None:
    database.execute(
        "UPDATE bis.run SET outcome = 'failed', ended_at = clock_timestamp(), error = %s WHERE id = %s AND "
        "outcome = 'running'",
        [error, run_id],
    )


def find_run(database: Database, reference: str) -> Any:
    """The successful run that JOB or JOB@VERSION means."""
    name, _, version = reference.partition("@")
    runs = database.rows("SELECT * FROM report.run WHERE job = %s AND version IS NOT NULL ORDER BY version", [name])
    if not runs:
        raise unknown(
            "job with a result named",
            name,
            database.column("SELECT DISTINCT job FROM report.run WHERE version IS NOT NULL"),
        )
    if chosen := [run for run in runs if not version or str(run.version) == version]:
        return chosen[-1]
    raise BisError(f"The job '{name}' has no version {version}. It has {listing(run.version for run in runs)}.")


def run_by_id(database: Database, run_id: int) -> Any:
    return database.row("SELECT * FROM report.run WHERE run = %s", [run_id])


def reads_of(database: Database, run_id: int) -> list[Any]:
    return database.rows(
        "SELECT kind, request, version_id, row_count, cardinality(site_ids) AS sites, revisions FROM "
        "bis.run_input WHERE run_id = %s ORDER BY id",
        [run_id],
    )


def metrics_of(database: Database, run_id: int) -> dict[str, float | None]:
    return dict(database.rows("SELECT name, value FROM bis.metric WHERE run_id = %s ORDER BY name", [run_id]))


def changed_rows(
    database: Database, kind: str, requests: Sequence[dict[str, Any]], revisions: Sequence[int]
) -> tuple[int, int]:
    """How many rows the second request gave at its revision and the first did not, and the other way round."""
    row = database.row(
        """SELECT coalesce(sum(greatest(net, 0)), 0), coalesce(sum(greatest(-net, 0)), 0) FROM (
               SELECT sum(side) AS net FROM (
                   SELECT line, -1 AS side FROM bis.input_rows(%s, %s, %s, NULL) line
                   UNION ALL SELECT line, 1 FROM bis.input_rows(%s, %s, %s, NULL) line) both_sides
                       GROUP BY line) counted""",
        [
            each
            for request, revision in zip(requests, revisions, strict=True)
            for each in (kind, Jsonb(request), revision)
        ],
    )
    return int(row[0]), int(row[1])


def users_of(
    database: Database, survey: str | None, site: str | None, revision: int | None, version_id: int | None
) -> list[Any]:
    """The product versions that stand, directly or through others, on a site, a revision or a product version."""
    return database.rows(
        """WITH RECURSIVE asked AS (
               SELECT ARRAY(SELECT s.id FROM (SELECT id, name, survey_id FROM bis.site
                                              UNION SELECT id, name, survey_id FROM bis.site_history) s
                            JOIN (SELECT id, name FROM bis.survey UNION SELECT id, name FROM bis.survey_history) v
                                ON v.id = s.survey_id
                            WHERE v.name = %(survey)s AND s.name = %(site)s) AS sites
           ), using_run AS (
               SELECT run_id, NULL::text AS through FROM bis.run_input, asked
               WHERE site_ids && sites OR %(revision)s = ANY (revisions) OR version_id = %(version)s
                  OR version_id IN (SELECT id FROM bis.product_version WHERE revision = %(revision)s)
               UNION
               SELECT i.run_id, v.name || '@' || v.version FROM using_run JOIN bis.product_version v USING (run_id)
               JOIN bis.run_input i ON i.version_id = v.id)
           SELECT p.name AS product, p.version, p.is_latest,
                  CASE WHEN bool_and(through IS NOT NULL) THEN string_agg(through, ', ' ORDER BY through) END AS through
           FROM using_run JOIN report.product p ON p.run = using_run.run_id GROUP BY 1, 2, 3 ORDER BY 1, 2""",
        {"survey": survey, "site": site, "revision": revision, "version": version_id},
    )
