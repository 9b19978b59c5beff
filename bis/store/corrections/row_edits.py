"""Correcting and deleting rows of field data, inside a revision. sql/6_corrections checks and stores the edits."""

import datetime
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

from psycopg.types.json import Jsonb

from bis.errors import BisError, counted, listing
from bis.messages import Command, Note, Option
from bis.soil.depth_ranges import Depth
from bis.store.corrections.selections import (
    ROWS,
    Selection,
    SiteRow,
    just_one,
    nothing_there,
    rows_of,
    site_ids,
    values_for,
)
from bis.store.database import Database

Edit = Mapping[str, object] | None
"""The new values of the columns that change, or None to delete the row."""


@dataclass(frozen=True)
class StoredSite:
    """A site as it is before the batch."""

    id: int
    name: str
    x: float
    y: float
    accuracy_m: float | None
    stratum: str | None
    primary_unit: str | None
    outcome: str | None
    labels: dict[str, str]

    @property
    def design(self) -> dict[str, str | None]:
        """Its part in the sampling design, by column."""
        return {"stratum": self.stratum, "primary_unit": self.primary_unit, "outcome": self.outcome}


class _StoredResult(NamedTuple):
    value: float | None
    lower: float | None
    upper: float | None
    sd: float | None
    class_code: str | None


class _DeletionCounts(NamedTuple):
    deleted: int
    straddling: int


class Edits:
    """A batch of edits to field data. All of them refer to the rows as they were before the batch."""

    def __init__(self, database: Database, notes: list[Note]) -> None:
        self.database, self.notes = database, notes

    def _add(self, table: str, row_id: int, edit: Edit) -> None:
        columns = None if edit is None else Jsonb(edit)
        self.database.execute("SELECT bis.add_edit(%s, %s, %s)", [table, row_id, columns])

    def _add_for(self, rows: Iterable[SiteRow], edit: Edit) -> None:
        for row in rows:
            self._add(row.table_name, row.id, edit)

    def site(self, survey: str, site: str) -> StoredSite:
        """A stored site. An unknown one is refused."""
        query = """
            SELECT id, name, ST_X(geom) AS x, ST_Y(geom) AS y, accuracy_m, stratum, primary_unit, outcome, labels
            FROM bis.site
            WHERE id = %s"""
        return self.database.rows_as(StoredSite, query, site_ids(self.database, survey, site))[0]

    def set_position(self, site: StoredSite, x: float, y: float, other_columns: Mapping[str, object]) -> None:
        """Move a site to a position that was checked. `other_columns` go with it, such as the delivered position."""
        if (x, y) != (site.x, site.y):
            self.database.execute("SET LOCAL bis.anywhere = on")
            self._add("site", site.id, {"geom": f"SRID={self.database.srid};POINT({x!r} {y!r})", **other_columns})
            self.notes.append(Note(f"The site moves by {math.hypot(x - site.x, y - site.y):,.1f} m."))

    def set_labels(self, site: StoredSite, labels: dict[str, str | None]) -> None:
        """Give a site these labels, and remove those that are None."""
        for name, text in labels.items():
            if text is None and name not in site.labels:
                known = listing(site.labels) or "none"
                raise BisError(f"Site {site.name} has no label {name} to remove.", f"Its labels are: {known}.")
        kept = {name: text for name, text in (site.labels | labels).items() if text is not None}
        self._add("site", site.id, {"labels": kept})

    def set_outcome(self, site: StoredSite, outcome: str) -> None:
        """Say what became of a planned point."""
        self._add("site", site.id, {"outcome": outcome})

    def _one_observation(self, selection: Selection) -> tuple[SiteRow, _StoredResult]:
        rows = rows_of(self.database, selection)
        just_one(rows, selection, "on", "depth", "lab_method", "replicate")
        query = "SELECT value, lower, upper, sd, class AS class_code FROM bis.observation WHERE id = %s"
        return rows[0], self.database.rows_as(_StoredResult, query, [rows[0].id])[0]

    def set_value(self, selection: Selection, low: float, high: float, typed: str, typed_unit: str | None) -> None:
        """Give the one observation of a selection new bounds, which are equal for an exact value."""
        observation, stored = self._one_observation(selection)
        if low == high:
            numbers = {"value": _finite(low), "lower": None, "upper": None}
        else:
            numbers = {"value": None, "lower": _finite(low), "upper": _finite(high)}
        if numbers == {"value": stored.value, "lower": stored.lower, "upper": stored.upper}:
            return
        self._add_for([observation], {**numbers, "typed": typed, "typed_unit": typed_unit})
        if stored.sd is not None:
            cause = f"The standard deviation of {selection.property} stays {stored.sd:g}."
            self.notes.append(Note(cause, "It is the column sd of report.observation, if it needs correcting too."))

    def set_class(self, selection: Selection, code: str, typed: str) -> None:
        """Give the one observation of a selection another class."""
        observation, stored = self._one_observation(selection)
        if stored.class_code != code:
            self._add_for([observation], {"class": code, "typed": typed})

    def set_date(self, selection: Selection, day: datetime.date | None, precision: str) -> None:
        """Move the one visit of a selection, or only some of its observations if the selection names those."""
        rows = rows_of(self.database, selection)
        just_one(rows, selection, "on")
        if not selection.is_of_observations():
            old_day = rows[0].observed_on
            rows_of_site = rows_of(self.database, Selection(selection.survey, selection.site))
            # A horizon has no date but that of its profile.
            rows = [row for row in rows_of_site if row.observed_on == old_day and row.table_name != "horizon"]
        self._add_for(rows, {"observed_on": day and day.isoformat(), "date_precision": precision})

    def set_depth(self, selection: Selection, depth: Depth) -> None:
        """Give the one layer of a selection other depths: its horizon, its observations and its aliquots."""
        rows = [row for row in rows_of(self.database, selection) if not _is_of_the_whole_profile(row)]
        if not rows:
            raise BisError(
                f"What is stored for {selection} holds for the whole profile, so it has no depth to correct."
            )
        just_one(rows, selection, "on", "depth")
        top_cm, bottom_cm = depth
        if top_cm == bottom_cm and any(row.table_name == "horizon" for row in rows):
            raise BisError("The horizon would have no thickness.", "Give a bottom that lies below its top.")
        self._add_for(rows, {"top_cm": top_cm, "bottom_cm": bottom_cm})

    def set_sample(self, selection: Selection, columns: Mapping[str, object]) -> None:
        """Give the sample of a selection other columns. Its results follow its site, date and depths."""
        rows = rows_of(self.database, replace(selection, property=None, lab_method=None, replicate=None))
        (sample,) = (row for row in rows if row.table_name == "aliquot")
        self._add_for([sample], columns)
        query = """
            SELECT EXISTS (SELECT
                           FROM bis.aliquot a
                           JOIN bis.site_row h ON h.site_id = a.site_id AND h.top_cm = a.top_cm
                           WHERE a.id = %s AND h.table_name = 'horizon'
                             AND (h.observed_on, h.bottom_cm) IS NOT DISTINCT FROM (a.observed_on, a.bottom_cm))"""
        if {"top_cm", "site_id"} & columns.keys() and self.database.value(query, [sample.id]):
            self.notes.append(Note("Only the sample and its results move. The horizon at its old place stays."))

    def delete(self, selection: Selection) -> None:
        """Delete whole sites, or the rows of a narrowed selection that lie within its depths."""
        if not selection.is_narrowed():
            ids = site_ids(self.database, selection.survey, selection.site)
            self.database.execute("SELECT bis.add_edit('site', unnest(%s::integer[]), NULL)", [ids])
        elif selection.is_exact:
            self._add_for(rows_of(self.database, selection), None)
        else:
            self._delete_within_depths(selection)

    def _delete_within_depths(self, selection: Selection) -> None:
        top_cm, bottom_cm = selection.depth or (None, None)
        depths = {"top": top_cm, "bottom": math.inf if bottom_cm is None else bottom_cm}
        query = f"""
            SELECT count(CASE WHEN is_within THEN bis.add_edit(table_name, id, NULL) END) AS deleted,
                   count(*) FILTER (WHERE NOT is_within AND top_cm < %(bottom)s AND deepest > %(top)s) AS straddling
            FROM ({ROWS}) r
            CROSS JOIN coalesce(bottom_cm, 'Infinity') deepest
            CROSS JOIN coalesce(top_cm >= %(top)s AND deepest <= %(bottom)s, %(top)s::float8 IS NULL) is_within"""
        (counts,) = self.database.rows_as(_DeletionCounts, query, {**values_for(self.database, selection), **depths})
        if not counts.deleted:
            raise nothing_there(self.database, selection)
        if counts.straddling:
            kept = counted(counts.straddling, "row")
            self.notes.append(Note(f"Kept {kept} whose depths reach beyond those of " + Option("depth") + "."))

    def rename_site(self, survey: str, old: str, new: str) -> None:
        """Give a site another id."""
        self._add("site", self.site(survey, old).id, {"name": new})

    def merge_sites(self, survey: str, old: str, new: str) -> None:
        """Move all that is known of the site `old` to the site `new`, which keeps its position."""
        gone, kept = self.site(survey, old), self.site(survey, new)
        _refuse_disagreement(gone, kept)
        taken_over = {column: gone.design[column] for column, text in kept.design.items() if text is None}
        self._add("site", kept.id, {**taken_over, "labels": gone.labels | kept.labels})
        move = "SELECT bis.add_edit(table_name, id, %s) FROM bis.site_row WHERE site_id = %s"
        self.database.execute(move, [Jsonb({"site_id": kept.id}), gone.id])
        self._add("site", gone.id, None)
        if apart_m := round(math.hypot(gone.x - kept.x, gone.y - kept.y), 1):
            self.notes.append(Note.warning(f"the sites lay {apart_m:,} m apart. {new} keeps its position."))

    def move_sites(self, old_survey: str, new_survey: str) -> None:
        """Move all the sites of one survey to another."""
        move = """
            SELECT bis.add_edit('site', id, jsonb_build_object('survey_id', bis.named_id('survey', %s)))
            FROM report.site
            WHERE survey = %s"""
        self.database.execute(move, [new_survey, old_survey])


@contextmanager
def editing(database: Database, notes: list[Note]) -> Iterator[Edits]:
    """Gather the block's edits, and then check and store them together. Remarks are added to `notes`."""
    database.execute("SELECT bis.begin_edits()")
    yield Edits(database, notes)
    database.execute("SELECT bis.store_edits()")


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _is_of_the_whole_profile(row: SiteRow) -> bool:
    return row.table_name == "profile" or (bool(row.whole_profile) and row.top_cm is None)


def _refuse_disagreement(site: StoredSite, other_site: StoredSite) -> None:
    for texts, other_texts in ((site.labels, other_site.labels), (site.design, other_site.design)):
        for name, text in texts.items():
            other_text = other_texts.get(name)
            if text is not None and other_text is not None and text != other_text:
                raise BisError(
                    f"The sites disagree on their {name}: {site.name} has '{text}', and {other_site.name} has "
                    f"'{other_text}'.",
                    "Correct the wrong one first, with " + Command("set", label=None) + " or in report.site.",
                )
