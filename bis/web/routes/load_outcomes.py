"""What a load did or why it was refused, as the page shows it."""

from collections.abc import Sequence
from typing import Any

from bis.formats.sheets.layout import Layout
from bis.formats.tables.column_notes import FoundOptions
from bis.formats.tables.faults import Fault
from bis.formats.tables.table import Table
from bis.loading.storing import Load, SideEffect
from bis.web.change_wording import changes_in_words

MOST_FAULTS = 200
_MOST_CELLS = 24


def outcome_of(loaded: Load) -> dict[str, Any]:
    """What a load did. Of its `notes`, the `lasting_notes` still matter when the file has been stored."""
    return {
        "revision": loaded.revision,
        "changes": loaded.changes,
        "changes_in_words": changes_in_words(loaded.row_counts) or loaded.changes,  # a product is not told in rows
        "notes": [note for note in loaded.notes if not isinstance(note, FoundOptions)],  # /api/preview gives those
        "lasting_notes": [note for note in loaded.notes if note.is_warning or isinstance(note, SideEffect)],
    }


def described_faults(tables: list[Table], faults: list[Fault], layouts: Sequence[Layout] = ()) -> dict[str, Any]:
    """One entry for each row of each fault, with the cells concerned, so that the user can correct them."""
    position_of = {table.name: position for position, table in reversed(list(enumerate(tables)))}
    faulty_rows = [(fault, row) for fault in faults for row in fault.rows or [0]]  # 0 for a fault that has no row
    entries = []
    for fault, row in faulty_rows[:MOST_FAULTS]:
        position, cells = position_of.get(fault.file), {}
        if position is not None and row:
            cells = _cells_concerned(tables[position], layouts[position] if layouts else None, row, fault.column or "")
        entries.append(
            {"file": fault.file, "row": row, "column": fault.column, "message": fault.message, "cells": cells}
        )
    return {"faults": entries, "fault_count": sum(len(fault.rows) for fault in faults)}


def _cells_concerned(table: Table, layout: Layout | None, row: int, column: str) -> dict[str, str]:
    """The cells by their titles. A fault in a position names two columns, as in 'x and y'.

    A fault of a whole row, such as a repeated id or a clash with what is stored, gets all the cells that are read.
    """
    titles = [title for title in (column, *column.split(" and ")) if title and title in table.header]
    if not titles:
        read_columns = sorted(layout.used()) if layout else range(len(table.header))
        titles = [table.header[position] for position in read_columns if table.header[position]][:_MOST_CELLS]
    return {title: table.cells[table.header.index(title)][table.rows == row].iloc[0] for title in titles}
