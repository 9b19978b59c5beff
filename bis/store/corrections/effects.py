"""What a correction does: the rows before and after it, and the jobs that it affects."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from psycopg import sql

from bis.soil.depth_ranges import shown_depth, shown_number
from bis.store import tables
from bis.store.database import Database
from bis.store.revisions import revising

MOST_ROWS = 1000
_ROW_COLUMNS = ["survey", "site", "item", "before", "after"]
_JOB_COLUMNS = ["job", "before", "after", "why"]
_NAMING = ("name", "code", "depth", "date", "lab_method", "replicate")
_PLAIN = ("result", "position", "depth", "date", "name")
_HIDDEN = {
    *("id", "revision", "retired_in", "site_id", "survey_id", "profile_id", "property_id", "version_id", "version_ids"),
    *("kind", "typed", "typed_unit", "delivered_x", "delivered_y", "delivered_crs"),
}


@dataclass
class Correction:
    """What a correction did, or would do in a dry run. `revision` is None in a dry run, and if nothing changed.

    `changes` counts all the rows. `rows` shows up to 1,000 of each kind: survey, site, item, before and after. `jobs`
    has the jobs that are affected: job, its state before and after, and why.
    """

    revision: int | None
    changes: str | None = None
    notes: list[str] = field(default_factory=list)
    rows: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_ROW_COLUMNS), repr=False)
    jobs: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_JOB_COLUMNS), repr=False)


@contextmanager
def correcting(
    database: Database, summary: str, reason: str | None, dry_run: bool, undoes: int | None = None
) -> Iterator[Correction]:
    """Make the block's changes one revision, and describe them. A dry run makes them too, and then discards them."""

    def keep(notice: Any) -> None:
        correction.notes.append(notice.message_primary)

    with revising(database, summary, dry_run=dry_run, undoes=undoes, reason=reason) as revision:
        correction, before = Correction(revision.number), _job_states(database)
        database.connection.add_notice_handler(keep)
        try:
            yield correction
        finally:
            database.connection.remove_notice_handler(keep)
        correction.rows = _changed_rows(database, revision.number or 0)
        affected = [
            (job, before[job][0], state, why and re.sub(r" \(see revision[^)]*\)", "", why))
            for job, (state, why) in _job_states(database).items()
            if before.get(job, (state, why)) != (state, why)
        ]
        correction.jobs = pd.DataFrame(affected, columns=_JOB_COLUMNS)
    correction.revision, correction.changes = revision.number, revision.changes


def _job_states(database: Database) -> dict[str, tuple[str, str | None]]:
    return {row.name: row[1:] for row in database.rows("SELECT name, state, why FROM report.job ORDER BY name")}


def _changed_rows(database: Database, number: int) -> pd.DataFrame:
    query = """
        SELECT bis.in_context(%(table)s, to_jsonb(was), %(number)s - 1), bis.in_context(%(table)s, to_jsonb(made), NULL)
        FROM (SELECT id FROM {history} WHERE retired_in = %(number)s
              UNION
              SELECT id FROM {table} WHERE revision = %(number)s
              ORDER BY id
              LIMIT %(most)s) touched
        LEFT JOIN {history} was ON was.id = touched.id AND was.retired_in = %(number)s
        LEFT JOIN {table} made ON made.id = touched.id
        ORDER BY touched.id"""
    touched, rows = database.column("SELECT table_name FROM bis.change WHERE revision = %s", [number]), []
    for name in (name for name in tables.TRACKED if name in touched):
        parts = {"table": sql.Identifier("bis", name), "history": sql.Identifier("bis", f"{name}_history")}
        pairs = database.rows(sql.SQL(query).format(**parts), {"table": name, "number": number, "most": MOST_ROWS})
        rows += [_compared(name, _facets(was), _facets(made)) for was, made in pairs]
    return pd.DataFrame([row for row in rows if row[-1] != row[-2]], columns=_ROW_COLUMNS)


def _facets(row: dict[str, Any] | None) -> dict[str, str]:
    """A row's content as texts, with the columns that belong together joined."""
    row = {key: value for key, value in (row or {}).items() if key not in _HIDDEN and value not in (None, "", {})}
    if "top_cm" in row:
        row["depth"] = shown_depth(row.pop("top_cm"), row.pop("bottom_cm", None))
    if geom := row.pop("geom", None):
        row["position"] = "({}, {})".format(*(shown_number(round(each, 3)) for each in geom["coordinates"]))
    if row.get("replicate") == 1:
        del row["replicate"]
    row |= {f"label {name}": text for name, text in row.pop("labels", {}).items()}
    return {key: str(value) for key, value in row.items()}


def _compared(table: str, was: dict[str, str], made: dict[str, str]) -> tuple[str | None, ...]:
    """The survey, the site, the item, and what differs about it before and after."""
    either = was or made
    same = {key: text for key, text in either.items() if not (was and made) or made.get(key) == text}
    naming = [key for key in _NAMING if key in same and (table != "site" or key != "name")]

    def told(facets: dict[str, str], keys: list[str]) -> list[str]:
        return [facets[key] if key in _PLAIN else f"{key.replace('_', ' ')} {facets[key]}" for key in keys]

    def side(facets: dict[str, str]) -> str:
        known = same if was and made else {*naming, "survey", "site", "property"}
        return ", ".join(told(facets, [key for key in facets if key not in known])) or ("stored" if facets else "")

    sides = [side(was), side(made)]
    if was and made:
        sides = ["none" if text == "stored" else text for text in sides]
    item = ", ".join([either.get("property", table.replace("_", " ")), *told(same, naming)])
    return either.get("survey"), either.get("site"), item, *sides
