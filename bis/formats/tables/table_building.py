"""Making a table of a file's rows: the data below the header, as clean text."""

import unicodedata
from collections.abc import Callable, Collection, Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bis.errors import BisError, counted, listing
from bis.formats.cells.formula_guard import RISKY_START
from bis.formats.cells.numbers import NumberText, unmistakable
from bis.formats.tables.headers import BLANKS, HEADER_SEARCH, Header, Row, find_header, is_comment
from bis.formats.tables.row_names import with_titled_row_names
from bis.formats.tables.table import Table
from bis.messages import Note
from bis.stats.arrays import Mask

AtOnce = Callable[[int, int], list[pa.Array] | None]
"""Reads so many columns from a line to the end of the file in one go, or gives None if it takes care row by row."""
_WIDE_TABLE_COLUMNS = 200
_CELLS_IN_A_BATCH = 200_000


def build_table(
    name: str, rows: Iterator[Row], wanted: Collection[str], separator: str | None, at_once: AtOnce | None = None
) -> Table:
    """Find the header and gather the rows below it, without the empty ones, comments and repeats of the header."""
    head = list(islice(rows, HEADER_SEARCH))
    header = find_header(name, head, wanted, separator is None)
    width = len(header.titles)
    table = Table(name, header.titles, pd.DataFrame(), np.empty(0, int), separator, preamble=header.preamble)
    table.notes += header.notes
    after_head = list(islice(rows, 1))  # the one row that follows the head, if there is any
    bulk_columns = _plain(at_once(after_head[0][0], width), header) if at_once and after_head else None
    rows_one_by_one = head[header.end :] if bulk_columns else chain(head[header.end :], after_head, rows)
    data_rows = _data_rows(iter(rows_one_by_one), header, table)
    numbers: list[int] = []
    parts: list[list[pa.Array]] = []
    is_number: list[list[bool]] = []
    while batch := list(islice(data_rows, max(_CELLS_IN_A_BATCH // width, 100))):
        numbers += [number for number, _ in batch]
        parts.append(_columns_of([row for _, row in batch]))
        if not separator:
            is_number += [[isinstance(cell, NumberText) for cell in row] for _, row in batch]
    if bulk_columns:
        first_number = after_head[0][0]
        numbers += range(first_number, first_number + len(bulk_columns[0]))
        parts.append(bulk_columns)
    if not numbers:
        raise BisError(f"{name} has a header and no rows below it.", "Check that it is the right file or sheet.")
    table.rows = np.array(numbers)
    columns = [pa.chunked_array(chunks) for chunks in zip(*parts, strict=True)]
    table.cells = pd.DataFrame({index: pd.array(column, dtype="str") for index, column in enumerate(columns)})
    if separator:
        _unwrap_text(table, columns)
        _judge_short_rows(table)
    else:
        _note_written(table, np.array(is_number))
    return with_titled_row_names(table)


def marked_texts(cells: pd.Series) -> set[str]:
    """The different cells that hold a point or a comma."""
    return set(cells[cells.str.contains("[.,]")].unique())


def _note_written(table: Table, is_number: Mask) -> None:
    """Tell a workbook's text from its numbers (rows, columns). A number that reads like some text gets another zero."""
    table.written = {}
    for column in np.flatnonzero(~is_number.all(axis=0)).tolist():
        cells = table.cells[column]
        written = table.written[column] = marked_texts(cells[~is_number[:, column]])
        is_alike = cells.isin(written) & is_number[:, column]
        if is_alike.any():
            table.cells[column] = cells.mask(is_alike, cells[is_alike].map(unmistakable))


def _plain(columns: list[pa.Array] | None, header: Header) -> list[pa.Array] | None:
    """The columns, cleaned, unless a row may be empty, a comment or a repeat of the header."""
    if columns is None:
        return None
    first_cells = pc.utf8_trim(columns[0], BLANKS)
    special_starts = pa.array(["", *(cells[0] for cells in header.rows)]).cast(first_cells.type)
    is_special = pc.or_(pc.starts_with(first_cells, "#"), pc.is_in(first_cells, special_starts))
    return None if pc.any(is_special).as_py() else [clean(column) for column in columns]


def _columns_of(rows: list[list[str]]) -> list[pa.Array]:
    """The cleaned columns of some rows. Those of a wide table, such as spectra, are cleaned together."""
    columns = zip(*rows, strict=True)
    if len(rows[0]) < _WIDE_TABLE_COLUMNS:
        return [clean(pa.array(column, pa.large_string())) for column in columns]
    cells = clean(pa.array(list(chain.from_iterable(columns)), pa.large_string()))
    return [cells[start : start + len(rows)] for start in range(0, len(cells), len(rows))]


def _data_rows(rows: Iterator[Row], header: Header, table: Table) -> Iterator[Row]:
    """Yield the rows of data, each as wide as the header. What is odd about them is recorded in the table."""
    width = len(table.titles)
    titled_width = max((column + 1 for column, text in enumerate(table.header) if text), default=width)
    header_starts = {cells[0] for cells in header.rows}
    if len(header.rows) > 1 or any(table.header[:1]):  # else it starts with the empty title of the rows' names
        header_starts.discard("")
    comment_rows, rows_with_strays, rows_with_hash = [], [], []
    is_in_repeated_header = False
    position = 0
    for number, cells in rows:
        first = cells[0].strip(BLANKS) if cells else ""
        if not first and _are_blank(cells):
            continue
        if not first and not table.separator and _are_blank(cells[:titled_width]):
            rows_with_strays.append(number)
            continue
        if first.startswith("#"):
            if is_comment(cells, header.cell_count):
                comment_rows.append(number)
                continue
            rows_with_hash.append(number)
        if is_in_repeated_header or first in header_starts:
            is_in_repeated_header = header.is_repeated(table.name, number, cells)
            if is_in_repeated_header:
                continue
        if len(cells) != width:
            if table.separator:
                _record_misfit(table, position, cells, table.separator)
            elif not _are_blank(cells[width:]):
                rows_with_strays.append(number)
            cells = cells[:width] + [""] * (width - len(cells))
        position += 1
        yield number, cells
    if comment_rows:
        count = counted(len(comment_rows), "comment row")
        table.notes.append(Note(f"{table.name}: skipped {count} ({listing(comment_rows, 5)})."))
    if rows_with_strays:
        numbers = listing(rows_with_strays, 5)
        table.notes.append(Note(f"{table.name}: left out what stands to the right of the columns in row {numbers}."))
    if rows_with_hash:
        cause = f"{table.name}: row {listing(rows_with_hash, 5)} starts with # and was read as data."
        table.notes.append(Note(cause, "A comment starts with '# '."))


def _are_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip(BLANKS)


def _record_misfit(table: Table, position: int, cells: list[str], separator: str) -> None:
    """Record a row of a text file that has fewer or more cells than the header."""
    width = len(table.titles)
    if len(cells) < width:
        table.short[position] = len(cells)
    elif not _are_blank(cells[width:]):
        table.broken[position] = Note(
            f"it has {len(cells)} cells and the header has {width} ('{separator.join(cells)[:200]}').",
            "Put quotes around a cell that holds the separator, and give every column a name.",
        )


def clean(cells: pa.Array) -> pa.Array:
    """Text without the blanks around it, in one Unicode form."""
    cells = pc.utf8_trim(cells, BLANKS)
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    return pa.array([unicodedata.normalize("NFC", cell) for cell in cells.to_pylist()], pa.large_string())


def _unwrap_text(table: Table, columns: list[pa.ChunkedArray]) -> None:
    """Undo the two ways in which a CSV file tells a spreadsheet that a cell is text."""
    for index, column in enumerate(columns):
        if any(pc.any(pc.starts_with(column, start)).as_py() for start in ("'", '="')):
            cells = table.cells[index].str.replace(r'^="([^"]*)"$', r"\1", regex=True)
            table.cells[index] = cells.str.replace(f"^'({RISKY_START})", r"\1", regex=True)


def _judge_short_rows(table: Table) -> None:
    """Decide whether short rows are faulty.

    Some programs leave out a row's last cells when they are empty. If other rows do have empty last cells, a short row
    must have lost a cell.
    """
    if not table.short:
        return
    width = len(table.header)
    if (table.cells[width - 1].drop(index=list(table.short)) == "").any():
        for position, count in table.short.items():
            table.broken[position] = Note(f"it has {count} cells and the header has {width}.", "Add the missing ones.")
    else:
        numbers = listing(table.rows[list(table.short)], 5)
        table.notes.append(
            Note(f"{table.name}: row {numbers} has fewer cells than the header; its last ones count as empty.")
        )
