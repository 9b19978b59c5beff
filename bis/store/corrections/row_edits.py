"""Correcting, deleting and renaming stored data, inside a revision. sql/6_corrections/1_edits.sql checks and stores the edits."""

import datetime
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from psycopg.types.json import Jsonb

from bis.errors import BisError, counted, listing
from bis.store.corrections.selections import (
    ROWS,
    Depth,
    Selection,
    just_one,
    nothing_there,
    rows_of,
    site_ids,
    values_for,
)
from bis.store.database import Database
from bis.store.field.field_records import check_surveys
from bis.store.products import product_versions
from bis.store.products.tabular import read_tabular

_NUMBERS = ("value", "lower", "upper")
_SITE_FACTS = ("stratum", "primary_unit", "outcome")


class Edits:
    """A batch of edits to field data. All of them refer to the rows as they were before the batch."""

    def __init__(self, database: Database, notes: list[str]) -> None:
        self.database, self.notes = database, notes

    def _add(self, rows: Iterable[tuple[str, int]], edit: dict[str, Any] | None) -> None:
        for table, number in rows:
            self.database.execute(
                "SELECT bis.add_edit(%s, %s, %s)", [table, number, None if edit is None else Jsonb(edit)]
            )

    def site(self, survey: str, site: str) -> Any:
        """A stored site, with its x and y."""
        query = "SELECT *, ST_X(geom) AS x, ST_Y(geom) AS y FROM bis.site WHERE id = %s"
        return self.database.row(query, site_ids(self.database, survey, site))

    def set_position(self, site: Any, x: float, y: float, facts: dict[str, Any]) -> None:
        """Move a site to a position that was checked. `facts` are other columns, such as the delivered position."""
        if (x, y) != (site.x, site.y):
            self.database.execute("SET LOCAL bis.anywhere = on")
            self._add([("site", site.id)], {"geom": f"SRID={self.database.srid};POINT({x!r} {y!r})"} | facts)
            self.notes.append(f"The site moves by {math.hypot(x - site.x, y - site.y):,.1f} m.")

    def set_labels(self, site: Any, labels: dict[str, str | None]) -> None:
        """Give a site these labels, and remove those that are None."""
        if unknown := [name for name, text in labels.items() if text is None and name not in site.labels]:
            known = listing(site.labels) or "none"
            raise BisError(f"Site {site.name} has no label {unknown[0]} to remove. Its labels are: {known}.")
        kept = {name: text for name, text in (site.labels | labels).items() if text is not None}
        self._add([("site", site.id)], {"labels": kept})

    def set_value(self, selection: Selection, low: float, high: float, typed: str, typed_unit: str | None) -> None:
        """Give the one observation of a selection new bounds, which are equal for an exact value."""
        rows = rows_of(self.database, selection)
        just_one(rows, selection, "visit", "depth", "lab_method", "replicate")
        numbers = {"value": low} if low == high else {"lower": low, "upper": high}
        edit = {name: numbers[name] if math.isfinite(numbers.get(name, math.nan)) else None for name in _NUMBERS}
        was = self.database.row("SELECT value, lower, upper, sd FROM bis.observation WHERE id = %s", [rows[0].id])
        if was[:3] != tuple(edit.values()):
            self._add([rows[0][:2]], edit | {"typed": typed, "typed_unit": typed_unit})
            if was.sd is not None:
                self.notes.append(
                    f"The standard deviation of {selection.property} stays {was.sd:g}. It is the column sd of "
                    "report.observation, if it needs correcting too."
                )

    def set_class(self, selection: Selection, code: str, typed: str) -> None:
        """Give the one observation of a selection another class."""
        rows = rows_of(self.database, selection)
        just_one(rows, selection, "visit", "depth", "lab_method", "replicate")
        if self.database.value("SELECT class FROM bis.observation WHERE id = %s", [rows[0].id]) != code:
            self._add([rows[0][:2]], {"class": code, "typed": typed})

    def set_date(self, selection: Selection, day: datetime.date | None, precision: str) -> None:
        """Move the one visit of a selection, or only some of its observations if the selection names those."""
        rows = rows_of(self.database, selection)
        just_one(rows, selection, "visit")
        if not selection.is_of_observations():
            whole = rows_of(self.database, Selection(selection.survey, selection.site))
            rows = [row for row in whole if row.observed_on == rows[0].observed_on and row.table_name != "horizon"]
        self._add([row[:2] for row in rows], {"observed_on": day and day.isoformat(), "date_precision": precision})

    def set_depth(self, selection: Selection, depth: Depth) -> None:
        """Give the one layer of a selection other depths: its horizon, its observations and its aliquots."""
        found = rows_of(self.database, selection)
        rows = [row for row in found if row.table_name != "profile" and not (row.whole_profile and row.top_cm is None)]
        if not rows:
            raise BisError(
                f"What is stored for {selection} holds for the whole profile, so it has no depth to correct."
            )
        just_one(rows, selection, "visit", "depth")
        if depth[0] == depth[1] and any(row.table_name == "horizon" for row in rows):
            raise BisError("The horizon would have no thickness. Give a bottom that lies below its top.")
        self._add([row[:2] for row in rows], {"top_cm": depth[0], "bottom_cm": depth[1]})

    def delete(self, selection: Selection) -> None:
        """Delete whole sites, or the rows of a narrowed selection that lie within its depths."""
        values = values_for(self.database, selection)
        if not selection.is_narrowed():
            self.database.execute("SELECT bis.add_edit('site', unnest(%(sites)s::integer[]), NULL)", values)
            return
        if selection.is_exact:
            for row in rows_of(self.database, selection):
                self.database.execute("SELECT bis.add_edit(%s, %s, NULL)", row[:2])
            return
        top, bottom = selection.depth or (None, None)
        query = f"""
            SELECT count(CASE WHEN is_within THEN bis.add_edit(table_name, id, NULL) END) AS deleted,
                   count(*) FILTER (WHERE NOT is_within AND top_cm < %(bottom)s AND deepest > %(top)s) AS straddling
            FROM ({ROWS}) r
            CROSS JOIN coalesce(bottom_cm, 'Infinity') deepest
            CROSS JOIN coalesce(top_cm >= %(top)s AND deepest <= %(bottom)s, %(top)s::float8 IS NULL) is_within"""
        found = self.database.row(query, values | {"top": top, "bottom": math.inf if bottom is None else bottom})
        if not found.deleted:
            raise nothing_there(self.database, selection)
        if found.straddling:
            self.notes.append(f"Kept {counted(found.straddling, 'row')} whose depths reach beyond those of --depth.")

    def rename_site(self, survey: str, old: str, new: str) -> None:
        """Give a site another id."""
        self._add([("site", self.site(survey, old).id)], {"name": new})

    def merge_sites(self, survey: str, old: str, new: str) -> None:
        """Move all that is known of the site `old` to the site `new`, which keeps its position."""
        gone, kept = self.site(survey, old), self.site(survey, new)
        theirs, own = (site.labels | {f" {name}": getattr(site, name) for name in _SITE_FACTS} for site in (gone, kept))
        for name, text in theirs.items():
            if None not in (text, own.get(name)) and text != own[name]:
                raise BisError(
                    f"The sites disagree on their {name.strip()}: {old} has '{text}', and {new} has '{own[name]}'. "
                    "Correct the wrong one first, with `bis set --label` or in report.site."
                )
        facts = {name: getattr(gone, name) for name in _SITE_FACTS if getattr(kept, name) is None}
        self._add([("site", kept.id)], facts | {"labels": gone.labels | kept.labels})
        move = "SELECT bis.add_edit(table_name, id, %s) FROM bis.site_row WHERE site_id = %s"
        self.database.execute(move, [Jsonb({"site_id": kept.id}), gone.id])
        self._add([("site", gone.id)], None)
        if apart := round(math.hypot(gone.x - kept.x, gone.y - kept.y), 1):
            self.notes.append(f"Warning: the sites lay {apart:,} m apart. {new} keeps its position.")


@contextmanager
def editing(database: Database, notes: list[str]) -> Iterator[Edits]:
    """Gather the block's edits, and then check and store them together. Remarks are added to `notes`."""
    database.execute("SELECT bis.begin_edits()")
    yield Edits(database, notes)
    database.execute("SELECT bis.store_edits()")


def delete_survey(database: Database, survey: str) -> None:
    """Delete a survey that has no sites left, with its design."""
    database.execute("DELETE FROM bis.stratum WHERE survey_id = bis.named_id('survey', %s)", [survey])
    database.execute("DELETE FROM bis.survey WHERE name = %s", [survey])


def rename_survey(database: Database, old: str, new: str) -> None:
    """Give a survey a name that no other has."""
    check_surveys(database, [old])
    if database.value("SELECT count(*) FROM bis.survey WHERE name = %s", [new]):
        raise BisError(f"There is a survey {new} already. Choose another name, or add --merge to make the two one.")
    database.execute("UPDATE bis.survey SET name = %s WHERE name = %s", [new, old])


def merge_surveys(database: Database, old: str, new: str) -> None:
    """Move the sites of the survey `old` into `new`. Surveys with a sampling design are refused."""
    check_surveys(database, [old, new])
    query = """
        SELECT name
        FROM bis.survey v
        WHERE name IN (%s, %s) AND EXISTS (SELECT FROM bis.stratum WHERE survey_id = v.id)"""
    if designed := database.value(query, [old, new]):
        raise BisError(
            f"The survey {designed} has a sampling design, whose weights would be wrong for the merged sites. Keep the "
            "surveys apart; a job can read both, and report.combined joins their estimates."
        )
    query = """
        SELECT site FROM report.site WHERE survey = %s
        INTERSECT SELECT site FROM report.site WHERE survey = %s
        ORDER BY site"""
    if shared := database.column(query, [old, new]):
        raise BisError(f"Both surveys use the ids {listing(shared)}. Rename those sites in one of them first.")
    database.execute("UPDATE report.site SET survey = %s WHERE survey = %s", [new, old])
    delete_survey(database, old)


def rename_product(database: Database, old: str, new: str) -> None:
    """Give all the versions of a loaded product a name that no other has had."""
    if "/" in old or "@" in old:
        raise BisError(
            f"Only a loaded product can be renamed, with all its versions, and '{old}' is not one. The products of a "
            "job take its name, so change the name in the job's file and run it."
        )
    product_versions.check_name(new, "product")
    query = "SELECT id FROM bis.product_version WHERE name = %s ORDER BY id"
    if not (versions := database.column(query, [old])):
        product_versions.find(database, old)
    if database.column(query, [new]):
        raise BisError(f"There are versions of a product {new} already. Choose another name.")
    database.execute(
        "INSERT INTO bis.product_rename (old_name, new_name, version_ids) VALUES (%s, %s, %s)", [old, new, versions]
    )


def jobs_naming(database: Database, what: str, name: str) -> list[str]:
    """The jobs whose latest version read a survey or a product, as `what` says, by this name."""
    query = """
        SELECT DISTINCT job.name
        FROM bis.job
        JOIN bis.run ON run.job_id = job.id AND run.version = (SELECT max(version) FROM bis.run WHERE job_id = job.id)
        JOIN bis.run_input ON run_id = run.id
        WHERE NOT is_retired
          AND CASE %(what)s WHEN 'survey' THEN request->'surveys' ? %(name)s
                            ELSE split_part(request->>'product', '@', 1) = %(name)s END
        ORDER BY job.name"""
    return database.column(query, {"what": what, "name": name})


def spectra_of(database: Database, selection: Selection) -> list[str]:
    """The loaded sets of spectra that have scans of a survey or a site. They know it by its name and depths."""
    found = []
    for name in database.column("SELECT name FROM bis.latest_version WHERE kind = 'spectra' ORDER BY name"):
        scans = read_tabular(database, product_versions.find(database, name)).frame
        if "site" in scans:
            sites = scans.site[scans.survey == selection.survey]
            found += [name] * bool(len(sites) and selection.site in (None, *sites))
    return found
