"""The records of runs: what each read and measured, and how it ended."""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from psycopg.types.json import Jsonb

from bis.errors import BisError, listing, unknown
from bis.messages import COMMAND_LINE, Note, Text, Words, said
from bis.soil.analyses import Analyses
from bis.store.database import Database, Rows
from bis.store.jobs.idle_keys import without_idle_keys
from bis.store.jobs.job_records import StoredJob
from bis.store.revisions import EVERY_SITE


@dataclass(frozen=True)
class Read:
    """The record of one read: what was asked for, and the product version, or the sites and revisions, that it used."""

    kind: str
    request: dict[str, Any]
    version_id: int | None = None
    row_count: int | None = None
    site_ids: list[int] | None = None
    revisions: list[int] | None = None


class RecordedRead(NamedTuple):
    """A `Read` as it is looked up later, with the number of `sites` in place of their ids."""

    id: int
    kind: str
    request: dict[str, Any]
    version_id: int | None
    row_count: int | None
    sites: int | None
    revisions: list[int] | None


@dataclass(frozen=True)
class RunRecord:
    """A run as in `report.run`, with its notes, refusal and summary as data.

    The types are those of a run that succeeded. Any other has no `version` and no `model`.
    """

    run: int
    job: str
    version: int
    revision: int
    outcome: str
    author: str
    started_at: datetime.datetime
    ended_at: datetime.datetime
    seed: int | None
    parameters: dict[str, Any]
    software: dict[str, str]
    model: dict[str, Any]
    method_revision: int
    model_run: int | None
    notes: list[Note]
    refusal: Note | None
    summary: list[Text]


_RUNS = """
    SELECT shown.run, job, shown.version, shown.revision, shown.outcome, shown.author, shown.started_at, shown.ended_at,
           shown.seed, shown.parameters, shown.software, shown.model, shown.method_revision, model_run,
           notes, refusal, summary_words
    FROM report.run shown
    JOIN bis.run stored ON stored.id = shown.run"""


def start_run(
    database: Database,
    job: StoredJob,
    revision: int,
    parameters: dict[str, Any],
    software: Mapping[str, str],
    edition: int,
    model_run: int | None = None,
) -> int:
    """Record that a run has begun, and return its id. The run counts as alive while this connection holds its lock."""
    insert = """
        INSERT INTO bis.run (job_id, revision, definition, parameters, software, seed, method_revision, model_run_id)
        SELECT id, %s, definition, %s, %s, %s, %s, %s
        FROM bis.job
        WHERE name = %s
        RETURNING id"""
    values = [revision, Jsonb(parameters), Jsonb(software), parameters.get("seed"), edition, model_run]
    with database.transaction():
        run_id = database.value(insert, [*values, job.name])
        database.execute("SELECT pg_advisory_lock(hashtext('bis.run'), %s)", [run_id])
    return int(run_id)


def next_version(database: Database, name: str) -> int:
    """The version number that the job's next successful run gets."""
    return int(database.value("SELECT coalesce(max(version), 0) + 1 FROM report.run WHERE job = %s", [name]))


def finish_run(
    database: Database,
    run_id: int,
    version: int,
    reads: Sequence[Read],
    metrics: Mapping[str, float],
    model: dict[str, Any],
    notes: Sequence[Note],
    summary: Sequence[Text],
) -> None:
    """Record that a run succeeded, with what it read, its metrics, its fitted model, its notes and its summary."""
    insert = """
        INSERT INTO bis.run_input (run_id, kind, request, version_id, row_count, site_ids, revisions)
        VALUES (%(id)s, %(kind)s, %(request)s, %(version_id)s, %(row_count)s, %(site_ids)b::integer[], %(revisions)s)"""
    for read in reads:
        database.execute(insert, vars(read) | {"id": run_id, "request": Jsonb(read.request)})
    insert = """
        INSERT INTO bis.metric
        SELECT %s, * FROM unnest(%s::text[], %s::float8[])"""
    database.execute(insert, [run_id, list(metrics), as_json([float(value) for value in metrics.values()])])
    update = """
        UPDATE bis.run
        SET outcome = 'succeeded', ended_at = clock_timestamp(), version = %(version)s, model = %(model)s,
            notes = %(notes)s, log = %(log)s, summary_words = %(summary_words)s, summary = %(summary)s
        WHERE id = %(id)s"""
    values = {
        "id": run_id,
        "version": version,
        "model": Jsonb(as_json(model)),
        "notes": Jsonb(as_json([note.as_record() for note in notes])),
        "log": [note.said(COMMAND_LINE) for note in notes],
        "summary_words": Jsonb(as_json([_record_of_text(sentence) for sentence in summary])),
        "summary": [said(sentence, COMMAND_LINE) for sentence in summary],
    }
    database.execute(update, values)


def _record_of_text(text: Text) -> str | list[Any]:
    return text.as_record() if isinstance(text, Words) else text


def _text_of_record(record: str | list[Any]) -> Text:
    return record if isinstance(record, str) else Words.of_record(record)


def notes_of_records(records: list[dict[str, Any]] | None) -> list[Note]:
    """The notes in a run's column `notes`."""
    return [Note.of_record(record) for record in records or ()]


def as_json(value: Any) -> Any:
    """Convert a value so that JSON can hold it: arrays become lists, and numbers that are not finite become None."""
    if isinstance(value, dict):
        return {str(key): as_json(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(element) for element in value]
    if hasattr(value, "tolist"):
        return as_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fail_run(database: Database, run_id: int, refusal: Note) -> None:
    """Record that a run failed and why, unless it has already ended."""
    update = """
        UPDATE bis.run
        SET outcome = 'failed', ended_at = clock_timestamp(), refusal = %s, error = %s
        WHERE id = %s AND outcome = 'running'"""
    database.execute(update, [Jsonb(as_json(refusal.as_record())), refusal.said(COMMAND_LINE), run_id])


def death_of_last_run(database: Database, name: str) -> str | None:
    """A sentence about the job's latest run, if that ended without being able to record how."""
    query = """
        SELECT CASE WHEN run.outcome = 'running' AND NOT bis.is_alive(run) THEN run.started_at END
        FROM bis.run
        JOIN bis.job ON job.id = run.job_id
        WHERE job.name = %s
        ORDER BY run.id DESC
        LIMIT 1"""
    started_at: datetime.datetime | None = database.value(query, [name])
    if started_at is None:
        return None
    return f"The run that began at {started_at:%Y-%m-%d %H:%M %Z} was killed or lost its connection."


def find_run(database: Database, reference: str) -> RunRecord:
    """The successful run that JOB or JOB@VERSION means."""
    name, _, wanted_version = reference.partition("@")
    runs = _run_records(database, "WHERE job = %s AND shown.version IS NOT NULL ORDER BY shown.version", name)
    if not runs:
        known = database.column("SELECT DISTINCT job FROM report.run WHERE version IS NOT NULL")
        raise unknown("job with a result named", name, known)
    if not wanted_version:
        return runs[-1]
    for run in runs:
        if str(run.version) == wanted_version:
            return run
    versions = listing(run.version for run in runs)
    raise BisError(f"The job '{name}' has no version {wanted_version}.", f"It has {versions}.")


def run_by_id(database: Database, run_id: int) -> RunRecord:
    """The run with this id, which must exist."""
    (run,) = _run_records(database, "WHERE shown.run = %s", run_id)
    return run


def _run_records(database: Database, clauses: str, parameter: str | int) -> list[RunRecord]:
    runs = []
    for columns in database.rows_as(dict[str, Any], f"{_RUNS} {clauses}", [parameter]):
        columns["parameters"] = without_idle_keys(columns["parameters"])
        columns["notes"] = notes_of_records(columns["notes"])
        columns["refusal"] = columns["refusal"] and Note.of_record(columns["refusal"])
        summary = [_text_of_record(sentence) for sentence in columns.pop("summary_words") or ()]
        runs.append(RunRecord(**columns, summary=summary))
    return runs


def definition_of(database: Database, run_id: int) -> dict[str, Any]:
    """The job's definition at the time of a run: its method, and the keys that differed from their defaults."""
    return dict(database.value("SELECT definition FROM bis.run WHERE id = %s", [run_id]))


def reads_of(database: Database, run_id: int) -> list[RecordedRead]:
    """What a run read, in order."""
    query = """
        SELECT id, kind, request, version_id, row_count, cardinality(site_ids) AS sites, revisions
        FROM bis.run_input
        WHERE run_id = %s
        ORDER BY id"""
    return database.rows_as(RecordedRead, query, [run_id])


@dataclass(frozen=True)
class _LoadedAnalyses(Analyses):
    loaded_in: int | None


def analyses_behind(database: Database, read: RecordedRead) -> dict[int | None, Analyses]:
    """The samples and labs behind a read, by the revision that loaded their results, and under None for all."""
    query = """
        SELECT loaded_in, count(DISTINCT aliquot_id) AS samples, array_remove(array_agg(DISTINCT lab), NULL) AS labs,
               array_remove(array_agg(DISTINCT lab_batch), NULL) AS lab_batches
        FROM bis.analyses_behind(%s)
        GROUP BY ROLLUP (loaded_in)
        HAVING count(*) > 0"""
    loads = database.rows_as(_LoadedAnalyses, query, [read.id])
    return {load.loaded_in: Analyses(load.samples, load.labs, load.lab_batches) for load in loads}


class _Metric(NamedTuple):
    name: str
    value: float | None


def metrics_of(database: Database, run_id: int) -> dict[str, float | None]:
    """A run's metrics by name. One that was not a finite number is None."""
    query = """
        SELECT name, value
        FROM bis.metric
        WHERE run_id = %s
        ORDER BY name"""
    return dict(database.rows_as(_Metric, query, [run_id]))


class ChangedRows(NamedTuple):
    """How many rows one read has that another lacks, and the reverse."""

    added: int
    removed: int


def changed_rows(
    database: Database, kind: str, requests: Sequence[dict[str, Any]], revisions: Sequence[int]
) -> ChangedRows:
    """Compare two reads, each a request at a revision, and count the rows that were added and that were removed."""
    query = """
        SELECT coalesce(sum(greatest(net, 0)), 0)::bigint AS added,
               coalesce(sum(greatest(-net, 0)), 0)::bigint AS removed
        FROM (SELECT sum(side) AS net
              FROM (SELECT line, -1 AS side FROM bis.input_rows(%s, %s, %s, NULL) line
                    UNION ALL SELECT line, 1 FROM bis.input_rows(%s, %s, %s, NULL) line) both_sides
              GROUP BY line) counted"""
    old, new = map(Jsonb, requests)
    return database.one_row_as(ChangedRows, query, [kind, old, revisions[0], kind, new, revisions[1]])


def users_of(
    database: Database, survey: str | None, site: str | None, revision: int | None, version_id: int | None
) -> Rows:
    """The product versions that were made, directly or through others, from a site, a revision or a product version.

    A revision that does not exist is refused.
    """
    database.execute("SELECT bis.known_revision(%s)", [revision])
    query = f"""
        WITH RECURSIVE asked AS (
            SELECT ARRAY(SELECT id FROM ({EVERY_SITE}) s WHERE survey = %(survey)s AND site = %(site)s) AS sites
        ), using_run AS (
            SELECT run.id AS run_id, NULL::text AS through
            FROM bis.run
            CROSS JOIN unnest(ARRAY[run.id, run.model_run_id]) AS reader (id)
            JOIN bis.run_input input ON input.run_id = reader.id
            CROSS JOIN asked
            WHERE site_ids && sites OR %(revision)s = ANY (revisions) OR version_id = %(version)s
               OR version_id IN (SELECT id FROM bis.product_version WHERE revision = %(revision)s)
            UNION
            SELECT i.run_id, v.name || '@' || v.version
            FROM using_run
            JOIN bis.product_version v USING (run_id)
            JOIN bis.run_input i ON i.version_id = v.id
        )
        SELECT p.name AS product, p.version, p.is_latest,
               CASE WHEN bool_and(through IS NOT NULL) THEN string_agg(through, ', ' ORDER BY through) END AS through
        FROM using_run
        JOIN report.product p ON p.run = using_run.run_id
        GROUP BY p.name, p.version, p.is_latest
        ORDER BY p.name, p.version"""
    values = {"survey": survey, "site": site, "revision": revision, "version": version_id}
    return Rows.of(database.execute(query, values))
