"""Edits in a file that a load does not take, above all those to what identifies a row. Each is refused or told."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bis.errors import counted, listing
from bis.formats.sheets.exported import ANALYSIS, EXPORT_ROW
from bis.messages import Command, Note, Option, Text, Words
from bis.store.corrections.spreadsheet_changes import sites_on_others
from bis.store.field.conflicts import compared_cells
from bis.store.field.pairing import pair_observations
from bis.store.field.staged_rows import HORIZONS, PROFILES, SAME_DEPTHS, SITES, StagedRows

_MOST_LISTED = 5
_SET_OR_RENAME = Command("set") + " or " + Command("rename")


@dataclass(frozen=True)
class _Key:
    """What identifies a row of an export, what changes that, and SQL that finds the row `stored_id` in the file."""

    table: str
    in_words: str
    commands: Words
    in_the_file: str


_KEY_BY_EXPORT = {
    "sites": _Key("site", "survey or id", Command("rename"), "SELECT FROM known WHERE site_id = stored_id"),
    "horizons": _Key(
        "horizon",
        "site or date",
        _SET_OR_RENAME,
        """SELECT
           FROM bis.horizon h
           JOIN bis.profile t ON t.id = h.profile_id
           JOIN known k USING (site_id)
           JOIN new_horizon s ON s.site = k.site AND t.observed_on IS NOT DISTINCT FROM s.observed_on
           WHERE h.id = stored_id""",
    ),
    "observations": _Key(
        "observation",
        "site, date, depths, property, method or replicate",
        _SET_OR_RENAME,
        "SELECT FROM pairing WHERE id = stored_id AND NOT is_alone",
    ),
}


def blame_changed_keys(staged: StagedRows) -> None:
    """Record a fault for each row of an export that no longer says which stored row it was written from."""
    ledger = staged.data.ledger
    for table, offset in zip(ledger.tables, ledger.offsets, strict=False):
        if table.stored_ids is None or not table.export:
            continue
        positions = np.flatnonzero((table.stored_ids > 0) & ledger.kept()[offset : offset + len(table)])
        if not len(positions):
            continue
        if not staged.meets_stored_rows:  # nothing was compared yet
            pair_observations(staged)
        key = _KEY_BY_EXPORT[table.export]
        query = f"""
            SELECT row
            FROM unnest(%b::integer[], %b::bigint[]) AS exported (row, stored_id)
            JOIN bis.{key.table} stored ON stored.id = stored_id
            WHERE NOT EXISTS ({key.in_the_file})"""
        cause = f"its {key.in_words} was changed, so it would stand beside the stored row."
        remedy = "Make that change with " + key.commands + f". To add a new row, empty its cell {EXPORT_ROW}."
        for row in staged.database.column(query, [(positions + offset).tolist(), table.stored_ids[positions].tolist()]):
            ledger.add([row], None, cause, remedy)
        if table.export == "observations":
            _blame_changed_samples(staged, (positions + offset).tolist(), table.stored_ids[positions].tolist())


class _ChangedSample(NamedTuple):
    row: int
    number: str
    old_number: str | None
    is_stored: bool


def _blame_changed_samples(staged: StagedRows, rows: list[int], stored_ids: list[int]) -> None:
    """A result may go to another sample of its layer, or get its first. Any other number would move or orphan one."""
    query = """
        SELECT row, s.aliquot AS number, was.name AS old_number, a.id IS NOT NULL AS is_stored
        FROM unnest(%b::integer[], %b::bigint[]) AS exported (row, stored_id)
        JOIN new_observation s USING (row)
        JOIN bis.observation o ON o.id = stored_id
        JOIN bis.site its_site ON its_site.id = o.site_id
        LEFT JOIN bis.aliquot was ON was.id = o.aliquot_id
        LEFT JOIN (bis.aliquot a JOIN bis.site sampled ON sampled.id = a.site_id)
               ON (sampled.survey_id, a.name) = (its_site.survey_id, s.aliquot)
        WHERE s.aliquot <> coalesce(was.name, '')
          AND CASE WHEN a.id IS NULL THEN was.id IS NOT NULL
                   ELSE (a.site_id, a.observed_on, a.top_cm, a.bottom_cm)
                        IS DISTINCT FROM (o.site_id, o.observed_on, o.top_cm, o.bottom_cm) END"""
    for row, number, old_number, is_stored in staged.database.rows_as(_ChangedSample, query, [rows, stored_ids]):
        if is_stored:
            cause = f"the sample {number} is from another site, date or depth than this result."
            remedy: Text = "To move the result there, set its aliquot in report.observation."
        else:
            cause = f"the result is of the sample {old_number}, and there is no sample {number}."
            remedy = (
                "To give a sample another number, use " + Command("set", aliquot=old_number, new_aliquot=number) + "."
            )
        staged.data.ledger.add([row], None, cause, remedy)


def notes_on_an_export(staged: StagedRows, rounded_row_count: int) -> list[Note]:
    """Before anything is stored, say which differences between an export and the stored rows are not taken as edits."""
    notes = []
    renamed = [f"{site.site} on {site.stored_site} of {site.stored_survey}" for site in sites_on_others(staged)]
    if renamed:
        cause = f"new sites lie on stored ones: {listing(renamed, _MOST_LISTED)}."
        remedy = "A load does not change an id or a survey. If you meant that, undo the load and use "
        notes.append(Note.warning(cause, remedy + Command("rename") + "."))
    if rounded_row_count:
        cause = (
            f"In {counted(rounded_row_count, 'row')} a number differs only in its last digits, or a position by under "
            "1 mm, as after saving in a spreadsheet."
        )
        notes.append(Note(cause, "The stored numbers were kept; " + Command("set") + " changes them."))
    if staged.meets_stored_rows and not staged.replace:
        emptied_count = _count_emptied_cells(staged)
        if emptied_count:
            cause = f"What is stored was kept for {counted(emptied_count, 'empty cell')}."
            notes.append(Note(cause, Option("replace", True) + " empties it too."))
    return notes


def _count_emptied_cells(staged: StagedRows) -> int:
    cell_count = staged.execute("SELECT FROM pairing WHERE lacks_sd")
    stated = {column for frame in staged.data.observations for column in frame.filter(ANALYSIS)}
    for column in stated:
        stored_column = "aliquot_id" if column == "aliquot" else column
        cell_count += staged.execute(f"""
            SELECT
            FROM pairing
            JOIN new_observation s ON s.ctid = pairing.staged
            JOIN bis.observation t ON t.id = pairing.twin
            WHERE s.{column} IS NULL AND t.{stored_column} IS NOT NULL""")
    for match in (SITES, PROFILES, HORIZONS):
        cells = compared_cells(match, staged.columns_in_file(match), with_labels=match is SITES)
        cell_count += staged.execute(f"{cells} WHERE here IS NULL AND there IS NOT NULL")
    return cell_count


def notes_on_rows_left_behind(staged: StagedRows) -> list[Note]:
    """After storing, warn of stored rows that the file may have meant to change, but that stand beside new ones."""
    notes = []
    remedy = (
        "A load does not change a row's site, date, depths, property or method. If you meant that, undo the load and "
        "use " + Command("set") + ", or remove the old row with " + Command("delete") + "."
    )
    old_rows = _observations_beside_new_ones(staged) + _horizons_beside_new_ones(staged)
    new_count = staged.value("SELECT count(*) FROM pairing WHERE id IS NULL AND is_alone")
    has_stored_observations = staged.value("SELECT EXISTS (SELECT FROM pairing WHERE id IS NOT NULL)")
    if old_rows:
        stored_rows = counted(len(old_rows), "stored row")
        cause = f"new rows now stand beside {stored_rows} that the file lacks: {_listed(old_rows)}."
        notes.append(Note.warning(cause, remedy))
    elif new_count and has_stored_observations and staged.data.export:
        notes.append(Note(f"{counted(new_count, 'row')} matched no stored observation, and counted as new.", remedy))
    if layers := _layers_that_lost_their_horizon(staged):
        cause = f"horizons got other depths, but their observations keep the old ones: {_listed(layers)}."
        notes.append(Note.warning(cause, "To move both, undo the load and use " + Command("set") + "."))
    return notes


def _listed(descriptions: list[str]) -> str:
    return listing([f"({description})" for description in descriptions], _MOST_LISTED)


def _depths_in_words(alias: str) -> str:
    return f"{alias}.top_cm || concat(' to ', coalesce({alias}.bottom_cm || ' cm', 'an open bottom'))"


def _observations_beside_new_ones(staged: StagedRows) -> list[str]:
    return staged.texts(f"""
        SELECT concat_ws(', ', p.name || ' at ' || site.name, bis.shown_date(o.observed_on, o.date_precision),
                         {_depths_in_words("o")}, o.lab_method)
        FROM pairing t
        JOIN bis.observation o USING (id)
        JOIN bis.site ON site.id = o.site_id
        JOIN bis.property p ON p.id = o.property_id
        WHERE t.is_alone
          AND EXISTS (SELECT FROM pairing s
                      WHERE s.id IS NULL AND s.is_alone AND s.site_id = t.site_id
                        AND (%(is_export)s OR s.property_id = t.property_id))
        ORDER BY t.id""")


def _horizons_beside_new_ones(staged: StagedRows) -> list[str]:
    return staged.texts(f"""
        SELECT concat_ws(', ', 'the horizon at ' || site.name, bis.shown_date(p.observed_on, p.date_precision),
                         {_depths_in_words("t")})
        FROM known k
        JOIN bis.site ON site.id = k.site_id
        JOIN bis.profile p USING (site_id)
        JOIN bis.horizon t ON t.profile_id = p.id
        WHERE EXISTS (SELECT FROM new_horizon s WHERE s.site = k.site)
          AND NOT EXISTS (SELECT FROM new_horizon s
                          WHERE s.site = k.site AND s.observed_on IS NOT DISTINCT FROM p.observed_on AND {SAME_DEPTHS})
          AND k.site_id IN (SELECT site_id
                            FROM bis.horizon h
                            JOIN bis.profile ON profile.id = h.profile_id
                            WHERE h.revision = %(revision)s
                              AND NOT EXISTS (SELECT FROM bis.horizon_history
                                              WHERE retired_in = %(revision)s AND id = h.id))
        ORDER BY t.id""")


def _layers_that_lost_their_horizon(staged: StagedRows) -> list[str]:
    return staged.texts(f"""
        SELECT DISTINCT concat_ws(', ', site.name, {_depths_in_words("t")})
        FROM bis.horizon_history s
        JOIN bis.profile p ON p.id = s.profile_id
        JOIN bis.site ON site.id = p.site_id
        JOIN bis.observation t ON t.site_id = p.site_id AND t.observed_on IS NOT DISTINCT FROM p.observed_on
        WHERE s.retired_in = %(revision)s AND {SAME_DEPTHS}
          AND NOT EXISTS (SELECT FROM bis.horizon WHERE id = s.id)
        ORDER BY 1""")
