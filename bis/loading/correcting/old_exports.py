"""An export is a copy of the rows as they once were. Loading it applies its edits, and undoes nothing done since.

Each exported row names the stored row and the revision that it was written from. So a load can read that row again
from the history, and see whether the file, the database or both have changed it.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.sheets import exported
from bis.formats.sheets.exported import EXPORT_ROW
from bis.formats.sheets.mapping import LABEL_PREFIX, Mapping
from bis.formats.tables.quoting import unquoted
from bis.formats.tables.table import Table
from bis.loading.correcting.row_comparison import Row, unedited_positions
from bis.messages import Command, Note
from bis.store import revisions
from bis.store.corrections.spreadsheet_changes import is_respelled
from bis.store.database import Database
from bis.store.field.field_records import stored_rows

_STAMP = r"^r(?P<revision>[0-9]{1,9})-(?P<mark>[0-9a-f]{6})-(?P<id>[0-9]{1,18})$"
_SITE = ["survey", "site"]
_NAMES_LIKE_NUMBERS = ["aliquot", "lab", "lab_batch"]
_LIKE_A_NUMBER = r"-?[0-9.,]+(E[-+][0-9]+)?"
RowsBySite = dict[tuple[str, str], list[Row]]


@dataclass(frozen=True)
class _Overtaken:
    """The stored row that a row of the file was written from, which has changed since, and its site's rows today."""

    as_exported: Row
    rows_of_site: list[Row]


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
    last_table = _without_outdated(database, tables[-1], by_geometry, survey, replace, set())
    if len(tables) == 1:
        return [last_table]
    sites_with_horizons = set(last_table.cells[last_table.column("site")])
    return [_without_outdated(database, tables[0], by_geometry, survey, replace, sites_with_horizons), last_table]


def _without_outdated(
    database: Database, table: Table, by_geometry: bool, survey: str | None, replace: bool, needed_sites: set[str]
) -> Table:
    """The row of one of the `needed_sites` stays, as it is now stored, because horizons refer to it."""
    table.export = exported.export_in(table)
    exported.take_edits(table, by_geometry)
    rows = _rows_of_survey(table, by_geometry, survey)
    if EXPORT_ROW not in rows:
        if replace:
            _blame_unstamped(database, table, rows)
        return table
    overtaken_by_position = _read_stamps(database, table, rows)
    rows = _rows_of_survey(table, by_geometry, survey)  # with the names that were restored
    candidates = {position: [row.as_exported, *row.rows_of_site] for position, row in overtaken_by_position.items()}
    unedited = unedited_positions(database, rows, candidates, is_text_file=bool(table.separator))
    outdated = []
    for position, overtaken in overtaken_by_position.items():
        site = overtaken.as_exported["site"]
        if position not in unedited:
            table.broken[position] = Note(
                f"it was edited here, and what is stored for it at the site {site} has been changed or deleted since "
                "the export.",
                "Export again and repeat the edit, or remove the row.",
            )
        elif site in needed_sites and overtaken.rows_of_site:
            _refresh(table, position, overtaken.rows_of_site[0])
        else:
            outdated.append(position)
    if not outdated:
        return table
    sites = rows.site.loc[sorted(outdated)].unique()
    note = Note(
        f"Passed over {counted(len(outdated), 'row')} with no new edit, as the stored data has changed since the "
        f"export ({listing(sites, 5)})."
    )
    return table.take(np.delete(np.arange(len(table)), outdated), note)


def _rows_of_survey(table: Table, by_geometry: bool, survey: str | None) -> pd.DataFrame:
    """The cells under their titles, with their positions in the table as the index."""
    rows = table.cells.set_axis(table.header, axis=1)
    rows = rows.loc[:, ~rows.columns.duplicated()]
    if by_geometry and table.has_geometry:
        rows = rows.assign(x=rows[exported.POINT[0]], y=rows[exported.POINT[1]])
    return rows if survey is None else rows[rows.survey.map(unquoted) == survey]


def _read_stamps(database: Database, table: Table, rows: pd.DataFrame) -> dict[int, _Overtaken]:
    """Give the table its `stored_ids`. Returns, by their positions, the rows whose stored row has changed since."""
    assert table.export
    table.stored_ids = np.zeros(len(table), np.int64)
    overtaken_by_position = {}
    for (revision_text, mark), stamps in rows[EXPORT_ROW].str.extract(_STAMP).groupby(["revision", "mark"]):
        revision = int(str(revision_text))
        if revisions.revision_mark(database, revision) != mark:
            continue  # the file comes from another database
        ids = stamps.id.astype(np.int64)
        table.stored_ids[ids.index] = ids
        if table.export == "observations":
            _restore_names(database, table, ids, revision)
        changed_rows, todays_rows = _changed_since(database, table.export, revision, table.header)
        changed_ids = ids[ids.isin(changed_rows.index)]
        exported_rows = changed_rows.loc[changed_ids.to_list()].to_dict("records")
        for position, as_exported in zip(changed_ids.index, exported_rows, strict=True):
            rows_of_site = todays_rows.get((as_exported["survey"], as_exported["site"]), [])
            overtaken_by_position[position] = _Overtaken(as_exported, rows_of_site)
    return overtaken_by_position


def _restore_names(database: Database, table: Table, ids: pd.Series, revision: int) -> None:
    """Give samples, labs and batches back their exported names, where a spreadsheet has made 7 of 007.

    `ids` has the stored row of each position. This precedes the reading, as several numbers may have become one.
    """
    columns = {title: table.header.index(title) for title in _NAMES_LIKE_NUMBERS if title in table.header}
    is_doubtful = pd.Series(False, ids.index)
    for column in columns.values():
        is_doubtful |= table.cells[column][ids.index].str.fullmatch(_LIKE_A_NUMBER)
    if not is_doubtful.any():
        return
    ids = ids[is_doubtful]
    as_exported = stored_rows(database, "observations", ids=ids.to_list(), as_of=revision).reindex(ids)
    restored = []
    for title, column in columns.items():
        cells, names = table.cells[column][ids.index], as_exported[title].fillna("").set_axis(ids.index)
        lost_names = names[list(map(is_respelled, cells, names))]
        table.cells.loc[lost_names.index, column] = lost_names
        restored += [f"{name} as {cell}" for name, cell in zip(lost_names, cells[lost_names.index], strict=True)]
    if restored:
        cause = f"A spreadsheet seems to have saved {listing(dict.fromkeys(restored), 3)}. The stored names were kept."
        table.notes.append(Note(cause, Command("set", new_aliquot=None) + " gives a sample another number."))


def _changed_since(database: Database, kind: str, revision: int, titles: list[str]) -> tuple[pd.DataFrame, RowsBySite]:
    """The rows of an export at a revision that an export would not have now, and today's rows of their sites.

    A file says nothing of samples and labs unless its `titles` have them, and so cannot undo a correction of those.
    """
    site_ids = revisions.sites_changed_since(database, revision)
    rows_then = exported.with_quotes(stored_rows(database, kind, site_ids=site_ids, as_of=revision))
    rows_now = exported.with_quotes(stored_rows(database, kind, site_ids=site_ids))
    both = pd.concat([rows_now, rows_then])
    unstated = [title for title in both.filter(exported.ANALYSIS) if title not in titles]
    is_still_stored = both.drop(columns=unstated).duplicated().to_numpy()[len(rows_now) :]
    changed_rows = both.iloc[len(rows_now) :][~is_still_stored]
    return changed_rows, _by_site(rows_now.merge(changed_rows[_SITE].drop_duplicates()))


def _by_site(rows: pd.DataFrame) -> RowsBySite:
    rows_by_site: RowsBySite = defaultdict(list)
    for row in rows.to_dict("records"):
        rows_by_site[row["survey"], row["site"]].append(row)
    return rows_by_site


def _blame_unstamped(database: Database, table: Table, rows: pd.DataFrame) -> None:
    """Without its stamps, a row that differs from a site that was once corrected may be an edit or merely old."""
    assert table.export
    corrected_sites = revisions.sites_ever_changed(database)
    corrected_names = {(site.survey, site.site) for site in corrected_sites}
    rows_now = stored_rows(database, table.export, site_ids=[site.id for site in corrected_sites])
    todays_rows = _by_site(exported.with_quotes(rows_now))
    candidates = {
        position: todays_rows.get((survey, site), [])
        for position, survey, site in rows[_SITE].itertuples()
        if (unquoted(survey), unquoted(site)) in corrected_names
    }
    unedited = unedited_positions(database, rows, candidates, is_text_file=bool(table.separator))
    for position in candidates:
        if position not in unedited:
            table.broken[position] = Note(
                f"the site {rows.site[position]} has been corrected or deleted, and without the column {EXPORT_ROW} "
                "the file does not say whether it is older than that.",
                "Export again, and repeat your edits there.",
            )


def _refresh(table: Table, position: int, stored: Row) -> None:
    """Put what is stored in a row of the table."""
    stored = {**stored, exported.POINT[0]: stored["x"], exported.POINT[1]: stored["y"]}
    for column, title in enumerate(table.header):
        if title in stored or title.startswith(LABEL_PREFIX):
            table.cells.loc[position, column] = "" if pd.isna(stored.get(title)) else str(stored[title])
