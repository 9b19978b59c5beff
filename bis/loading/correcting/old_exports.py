"""An export is a copy of the rows as they once were. Loading it applies its edits, and undoes nothing done since.

Each exported row names the stored row and the revision that it was written from. So a load can read that row again
from the history, and see whether the file, the database or both have changed it.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.cells.numbers import EMPTY
from bis.formats.sheets import exported
from bis.formats.sheets.agreement import SAME_EXPORTED_PLACE_M
from bis.formats.sheets.exported import EXPORT_ROW
from bis.formats.sheets.mapping import LABEL_PREFIX, Mapping
from bis.formats.tables.quoting import unquoted
from bis.formats.tables.table import Table
from bis.stats.arrays import Mask
from bis.store import revisions
from bis.store.database import Database
from bis.store.field.field_records import stored_rows

_STAMP = r"^r(?P<revision>[0-9]{1,9})-(?P<mark>[0-9a-f]{6})-(?P<id>[0-9]{1,18})$"
_SITE = ["survey", "site"]
Row = dict[Any, Any]


def stamped(database: Database, rows: pd.DataFrame) -> pd.DataFrame:
    """Rows whose index holds their stored ids, with the column EXPORT_ROW. Call it in the snapshot that read them."""
    revision = revisions.latest_revision(database)
    stamps = f"r{revision}-{revisions.revision_mark(database, revision)}-" + rows.index.astype("str")
    return rows.assign(**{EXPORT_ROW: stamps}).reset_index(drop=True)


def without_outdated(
    database: Database, tables: list[Table], mapping: Mapping, survey: str | None, replace: bool
) -> list[Table]:
    """The tables without the rows that were not edited, and whose stored row has changed since the export.

    Such a row that was edited is marked as broken. `survey` is the one that the load names, if any.
    """
    if not all(exported.export_in(table) for table in tables):
        return tables
    by_geometry = mapping.x is None and mapping.y is None
    horizons = _without_outdated(database, tables[-1], by_geometry, survey, replace, set())
    if len(tables) == 1:
        return [horizons]
    needed = set(horizons.cells[horizons.column("site")])
    return [_without_outdated(database, tables[0], by_geometry, survey, replace, needed), horizons]


def _without_outdated(
    database: Database, table: Table, by_geometry: bool, survey: str | None, replace: bool, needed_sites: set[str]
) -> Table:
    """The row of one of the `needed_sites` stays, as it is now stored, because horizons refer to it."""
    kind = table.export = exported.export_in(table)
    assert kind
    exported.take_edits(table, by_geometry)
    rows = table.cells.set_axis(table.header, axis=1)
    rows = rows.loc[:, ~rows.columns.duplicated()]
    if by_geometry and table.has_geometry:
        rows = rows.assign(x=rows[exported.POINT[0]], y=rows[exported.POINT[1]])
    is_own = np.ones(len(rows), bool) if survey is None else (rows.survey.map(unquoted) == survey).to_numpy()
    if EXPORT_ROW not in rows:
        if replace:
            _blame_unstamped(database, table, rows[is_own])
        return table
    table.stored_ids = np.zeros(len(table), np.int64)
    is_outdated = np.zeros(len(table), bool)
    for (revision, mark), stamps in rows[EXPORT_ROW][is_own].str.extract(_STAMP).groupby(["revision", "mark"]):
        if revisions.revision_mark(database, int(revision)) != mark:
            continue  # the file comes from another database
        ids = stamps.id.astype(np.int64)
        table.stored_ids[ids.index] = ids
        changed, present = _changed_since(database, kind, int(revision))
        for position, stored_id in ids[ids.isin(changed.index)].items():
            row, was = rows.loc[position].to_dict(), changed.loc[stored_id].to_dict()
            now = present.get((was["survey"], was["site"]), [])
            if not any(_is_same(row, stored) for stored in (was, *now)):
                table.broken[position] = (
                    f"it was edited here, and what is stored for it at the site {was['site']} has been changed or "
                    "deleted since the export. Export again and repeat the edit, or remove the row"
                )
            elif was["site"] in needed_sites and now:
                _refresh(table, position, now[0])
            else:
                is_outdated[position] = True
    return _taken(table, rows, is_outdated)


def _taken(table: Table, rows: pd.DataFrame, is_outdated: Mask) -> Table:
    if not is_outdated.any():
        return table
    note = (
        f"Passed over {counted(is_outdated.sum(), 'row')} with no new edit, as the stored data has changed since the "
        f"export ({listing(rows.site[is_outdated].unique(), 5)})."
    )
    return table.take(np.flatnonzero(~is_outdated), note)


def _changed_since(database: Database, kind: str, revision: int) -> tuple[pd.DataFrame, dict[Any, list[Row]]]:
    """The rows of an export at a revision that an export would not have now, and today's rows of their sites."""
    site_ids = revisions.sites_changed_since(database, revision)
    then, now = (
        exported.with_quotes(stored_rows(database, kind, site_ids=site_ids, as_of=as_of)) for as_of in (revision, None)
    )
    both = pd.concat([now, then])
    changed = both.iloc[len(now) :][~both.duplicated().to_numpy()[len(now) :]]
    return changed, _by_site(now.merge(changed[_SITE].drop_duplicates()))


def _by_site(rows: pd.DataFrame) -> dict[Any, list[Row]]:
    by_site: dict[Any, list[Row]] = {}
    for row in rows.to_dict("records"):
        by_site.setdefault((row["survey"], row["site"]), []).append(row)
    return by_site


def _blame_unstamped(database: Database, table: Table, rows: pd.DataFrame) -> None:
    """Without its stamps, a row that differs from a site that was once corrected may be an edit or merely old."""
    corrected = revisions.sites_ever_changed(database)
    names = {(survey, site) for _, survey, site in corrected}
    now = stored_rows(database, table.export or "", site_ids=[site_id for site_id, _, _ in corrected])
    present = _by_site(exported.with_quotes(now))
    for position, survey, site in rows[_SITE].itertuples():
        if (unquoted(survey), unquoted(site)) in names:
            row = rows.loc[position].to_dict()
            if not any(_is_same(row, stored) for stored in present.get((survey, site), [])):
                table.broken[position] = (
                    f"the site {site} has been corrected or deleted, and without the column {EXPORT_ROW} the file does "
                    "not say whether it is older than that. Export again, and repeat your edits there"
                )


def _refresh(table: Table, position: int, stored: Row) -> None:
    stored = {**stored, exported.POINT[0]: stored["x"], exported.POINT[1]: stored["y"]}
    for column, title in enumerate(table.header):
        if title in stored or title.startswith(LABEL_PREFIX):
            table.cells.loc[position, column] = "" if pd.isna(stored.get(title)) else str(stored[title])


def _is_same(row: Row, stored: Row) -> bool:
    """Whether a row of the file says what a stored one does. A label that was never stored counts as empty."""
    titles = [title for title in row if title in stored or title.startswith(LABEL_PREFIX)]
    return all(_is_same_cell(title, row[title], stored.get(title)) for title in titles)


def _is_same_cell(title: str, text: str, stored: Any) -> bool:
    """Whether a cell differs from what was exported by no more than a spreadsheet changes of its own accord."""
    if pd.isna(stored):
        return text in EMPTY
    if text == str(stored):
        return True
    if title == "observed_on":  # in another order, and perhaps with the first day of its month or year
        parts, was = ([int(number) for number in re.findall(r"\d+", date)] for date in (text, stored))
        return parts == [*was, 1, 1][:3] or (text[4:5] != "-" and sorted(parts) == sorted([*was, 1, 1][:3]))
    if title == "is_peat":
        return text.lower() == stored
    try:
        number, was_number = float(text.replace(",", ".")), float(stored)
    except ValueError:
        return title == "value" and text.replace(",", ".") == stored
    # A CSV file keeps about eleven characters of a number.
    lost_digits = min(1e-5 * abs(was_number), 5e-9 * max(abs(was_number), 1))
    return abs(number - was_number) <= (SAME_EXPORTED_PLACE_M if title in ("x", "y") else lost_digits)
