"""What a correction does: the rows before and after it, and the jobs that it affects."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd
from psycopg import sql
from psycopg.errors import Diagnostic

from bis.messages import Note
from bis.soil.depth_ranges import shown_depth, shown_number
from bis.store import tables
from bis.store.database import Database
from bis.store.revisions import revising

MOST_ROWS = 1000
_ROW_COLUMNS = ["survey", "site", "item", "before", "after"]
_JOB_COLUMNS = ["job", "before", "after", "why"]
_IDENTIFYING = ("name", "code", "depth", "date", "sample", "lab_method", "replicate")
_SELF_EXPLAINING = ("result", "position", "depth", "date", "name")
_HIDDEN = {
    *(
        "id",
        "revision",
        "retired_in",
        "site_id",
        "survey_id",
        "profile_id",
        "property_id",
        "aliquot_id",
        "version_id",
        "version_ids",
    ),
    *("kind", "typed", "typed_unit", "delivered_x", "delivered_y", "delivered_crs"),
}
Facts = dict[str, str]
"""What a row says, as a text for each of its facts, such as its depth or its result."""


@dataclass
class Correction:
    """What a correction did, or would do in a dry run. `revision` is None in a dry run, and if nothing changed.

    `changes` counts all the rows. `rows` shows up to 1,000 of each kind: survey, site, item, before and after. `kinds`
    has the property or the table of each of those. `jobs` has the jobs that are affected: job, its state before and
    after, and why.
    """

    revision: int | None
    changes: str | None = None
    notes: list[Note] = field(default_factory=list)
    rows: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_ROW_COLUMNS), repr=False)
    jobs: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_JOB_COLUMNS), repr=False)
    kinds: list[str] = field(default_factory=list, repr=False)


class _JobState(NamedTuple):
    """`why` is the `reason` with its revisions, so it also tells a job that a change makes stale once more."""

    job: str
    state: str
    reason: str | None
    why: str | None


class _RowStates(NamedTuple):
    """A stored row before and after a revision, with the names of what it refers to. None is a row that is absent."""

    before: dict[str, Any] | None
    after: dict[str, Any] | None


class _ChangedRow(NamedTuple):
    kind: str
    survey: str | None
    site: str | None
    item: str
    before: str
    after: str


@contextmanager
def correcting(
    database: Database, summary: str, reason: str | None, dry_run: bool, undoes: int | None = None
) -> Iterator[Correction]:
    """Make the block's changes one revision, and describe them. A dry run makes them too, and then discards them."""

    def keep_notice(notice: Diagnostic) -> None:
        correction.notes.append(Note(notice.message_primary or ""))

    with revising(database, summary, dry_run=dry_run, undoes=undoes, reason=reason) as revision:
        correction = Correction(revision.number)
        earlier_job_states = _job_states(database)
        database.connection.add_notice_handler(keep_notice)
        try:
            yield correction
        finally:
            database.connection.remove_notice_handler(keep_notice)
        changed_rows = _changed_rows(database, revision.number or 0)
        correction.rows = pd.DataFrame(changed_rows, columns=list(_ChangedRow._fields))[_ROW_COLUMNS]
        correction.kinds = [row.kind for row in changed_rows]
        correction.jobs = _affected_jobs(earlier_job_states, _job_states(database))
    correction.revision = revision.number
    correction.changes = revision.changes


def _job_states(database: Database) -> list[_JobState]:
    query = """
        SELECT job.name AS job, verdict.state, verdict.reason, verdict.why
        FROM bis.job
        JOIN bis.job_verdicts() verdict ON verdict.job_id = job.id
        ORDER BY job.name"""
    return database.rows_as(_JobState, query)


def _affected_jobs(states_before: list[_JobState], states_after: list[_JobState]) -> pd.DataFrame:
    before_by_job = {state.job: state for state in states_before}
    affected = []
    for after in states_after:
        before = before_by_job.get(after.job, after)
        if before != after:
            # No revision is named: it is the one being made, and a dry run has none.
            affected.append((after.job, before.state, after.state, after.reason))
    return pd.DataFrame(affected, columns=_JOB_COLUMNS)


def _changed_rows(database: Database, revision: int) -> list[_ChangedRow]:
    template = sql.SQL("""
        SELECT bis.in_context(%(table)s, to_jsonb(old_row), %(revision)s - 1) AS before,
               bis.in_context(%(table)s, to_jsonb(new_row), NULL) AS after
        FROM (SELECT id FROM {history} WHERE retired_in = %(revision)s
              UNION
              SELECT id FROM {table} WHERE revision = %(revision)s
              ORDER BY id
              LIMIT %(most)s) touched
        LEFT JOIN {history} old_row ON old_row.id = touched.id AND old_row.retired_in = %(revision)s
        LEFT JOIN {table} new_row ON new_row.id = touched.id
        ORDER BY touched.id""")
    touched_tables = database.column("SELECT table_name FROM bis.change WHERE revision = %s", [revision])
    changed_rows = []
    for table in tables.TRACKED:
        if table not in touched_tables:
            continue
        query = template.format(table=sql.Identifier("bis", table), history=sql.Identifier("bis", f"{table}_history"))
        for states in database.rows_as(_RowStates, query, {"table": table, "revision": revision, "most": MOST_ROWS}):
            changed_rows.append(described_change(table, states.before, states.after))
    return [row for row in changed_rows if row.before != row.after]


def _facts_of(stored_row: dict[str, Any] | None) -> Facts:
    """A row's content as texts, with the columns that belong together joined."""
    if stored_row is None:
        return {}
    cells = {
        column: cell for column, cell in stored_row.items() if column not in _HIDDEN and cell not in (None, "", {})
    }
    if "top_cm" in cells:
        cells["depth"] = shown_depth(cells.pop("top_cm"), cells.pop("bottom_cm", None))
    if "geom" in cells:
        x, y = (shown_number(round(metres, 3)) for metres in cells.pop("geom")["coordinates"][:2])
        cells["position"] = f"({x}, {y})"
    if cells.get("replicate") == 1:
        del cells["replicate"]
    cells |= {f"label {name}": text for name, text in cells.pop("labels", {}).items()}
    return {name: str(cell) for name, cell in cells.items()}


def described_change(table: str, old_row: dict[str, Any] | None, new_row: dict[str, Any] | None) -> _ChangedRow:
    """Name a row by those of its facts that stay the same, and tell the others. The rows are `bis.in_context`."""
    before, after = _facts_of(old_row), _facts_of(new_row)
    facts = before or after
    is_edited = bool(before and after)  # and not added or deleted
    unchanged = [name for name in facts if not is_edited or before[name] == after.get(name)]
    identifying = [name for name in _IDENTIFYING if name in unchanged and (table, name) != ("site", "name")]
    untold = unchanged if is_edited else [*identifying, "survey", "site", "property"]

    def told(side: Facts) -> str:
        if not side:
            return ""
        differences = _in_words(side, [name for name in side if name not in untold])
        return ", ".join(differences) or ("none" if is_edited else "stored")

    kind = facts.get("property", table.replace("_", " "))
    item = ", ".join([kind, *_in_words(facts, identifying)])
    return _ChangedRow(kind, facts.get("survey"), facts.get("site"), item, told(before), told(after))


def _in_words(facts: Facts, names: list[str]) -> list[str]:
    return [facts[name] if name in _SELF_EXPLAINING else f"{name.replace('_', ' ')} {facts[name]}" for name in names]
