"""A table of text cells under one row of titles, whatever file it came from."""

import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bis.errors import BisError, counted, listing, suggestion
from bis.formats.cells.formula_guard import RISKY_START
from bis.formats.cells.numbers import NumberText, unmistakable
from bis.formats.cells.titles import key_of, read_title, split_unit, words_of
from bis.formats.tables.headers import BLANKS, HEADER_SEARCH, Header, Row, find_header, is_comment
from bis.messages import Note
from bis.stats.arrays import Integers, Mask

AtOnce = Callable[[int, int], list[pa.Array] | None]
"""Reads so many columns from a line to the end of the file in one go, or gives None if it takes care row by row."""
_WIDE = 200


@dataclass
class Table:
    """Trimmed text cells, with '' for an empty one. Columns are numbered, and `rows` holds each row's number."""

    name: str
    header: list[str]
    cells: pd.DataFrame
    rows: Integers
    separator: str | None = None
    """None for a file whose numbers are typed, such as a workbook."""
    crs: str | None = None
    has_geometry: bool = False
    """The first two columns are the x and y of the file's own points, in `crs` if it has one."""
    broken: dict[int, Note] = field(default_factory=dict)
    """Rows, by position, whose cells do not line up with the header, with the reason."""
    short: dict[int, int] = field(default_factory=dict)
    """Rows, by position, that end before the header does, with their number of cells."""
    row_names: list[str] | None = None
    """Where each row came from, for a table gathered from several files."""
    sheet: str | None = None
    other_sheets: list[str] = field(default_factory=list)
    preamble: str = ""
    """The text above the header, which may name a CRS or the unit of the depths."""
    notes: list[Note] = field(default_factory=list)
    export: str | None = None
    """'sites', 'horizons' or 'observations', once a load has recognised the table as that export."""
    written: dict[int, set[str]] | None = None
    """In a file that stores numbers as such: by column, the cells with a point or a comma that are text instead."""
    stored_ids: Integers | None = None
    """In an export of this database: for each row the id of the stored row that it was written from, or 0."""

    @classmethod
    def of(cls, name: str, frame: pd.DataFrame, separator: str | None = None) -> "Table":
        """A table of rows that were gathered from another format. Missing cells become empty ones."""
        cells = frame.astype("str").fillna("").reset_index(drop=True).set_axis(range(frame.shape[1]), axis=1)
        return cls(name, list(frame.columns), cells, np.arange(1, len(frame) + 1), separator)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def titles(self):
        return [read_title(text) for text in self.header]

    def untitled(self, columns: Collection[int]) -> "Table":
        """The table with no titles on some columns, so that those are taken for nothing."""
        return replace(self, header=["" if column in columns else title for column, title in enumerate(self.header)])

    def written_in(self, column: int) -> set[str] | None:
        """The cells of a column that are `written` as text, or None if the whole file is text."""
        return None if self.written is None else self.written.get(column, set())

    def write(self, row: int, column: int, text: str) -> None:
        """Put text in a cell, by its row's number in the file."""
        self.cells.loc[self.rows == row, column] = text
        if self.written is not None:
            self.written.setdefault(column, set()).add(text)

    def take(self, positions: Integers, note: Note) -> "Table":
        """The table with only some of its rows, and a note that says why."""
        moved = {old: new for new, old in enumerate(positions.tolist())}
        return replace(
            self,
            cells=self.cells.iloc[positions].reset_index(drop=True),
            rows=self.rows[positions],
            broken={moved[at]: why for at, why in self.broken.items() if at in moved},
            short={moved[at]: count for at, count in self.short.items() if at in moved},
            stored_ids=None if self.stored_ids is None else self.stored_ids[positions],
            notes=[*self.notes, note],
        )

    def matches(self, name: str) -> list[int]:
        """Find the columns that a name may refer to, by their titles or else without brackets, units and depths."""
        key, words = key_of(name), sorted(words_of(name))
        for same in (
            lambda title: title == name,
            lambda title: key_of(title) == key,
            lambda title: key_of(split_unit(title)[0]) == key,
            lambda title: key_of(title.partition(" (")[0]) == key or key_of(read_title(title).name) == key,
            lambda title: len(words) > 1 and "(" in title and sorted(words_of(title)) == words,
        ):
            if found := [index for index, title in enumerate(self.header) if title and same(title)]:
                return found[:1] if all(self._is_twin(found[0], other) for other in found[1:]) else found
        return []

    def _is_twin(self, column: int, other: int) -> bool:
        said = [read_title(key_of(self.header[each])) for each in (column, other)]
        return said[0] == said[1] and self.cells[column].equals(self.cells[other])

    def find(self, name: str) -> int | None:
        """The column that a name refers to, or None. A name that matches several columns is refused."""
        found = self.matches(name)
        if len(found) > 1:
            titles = list(dict.fromkeys(self.header[column] for column in found))
            remedy = f"Name one of {listing(titles)}." if len(titles) > 1 else "Rename or remove all but one."
            raise BisError(f"{self.name} has {len(found)} columns named '{name}'. {remedy}")
        return found[0] if found else None

    def column(self, name: str) -> int:
        """The column that a name refers to. Unlike `find`, this raises an error if there is none."""
        found = self.find(name)
        if found is None:
            raise no_column(name, [self])
        return found

    def first_of(self, names: Iterable[str]) -> int | None:
        """The first of these columns that the table has."""
        return next((found for name in names if (found := self.find(name)) is not None), None)


def no_column(name: str, tables: Sequence[Table]) -> BisError:
    """The error for a column that none of the tables has. It suggests the nearest title and lists the others."""
    titles = [title for table in tables for title in table.header if title]
    near = suggestion(name, titles)
    near = near if near.startswith("Did") else ""
    files = " or ".join(table.name for table in tables)
    message = f"There is no column '{name}' in {files}. {near} The columns are: {listing(titles, 30)}."
    return BisError(message.replace("  ", " "))


def build_table(
    name: str, rows: Iterator[Row], wanted: Collection[str], separator: str | None, at_once: AtOnce | None = None
) -> Table:
    """Find the header and gather the rows below it, without the empty ones, comments and repeats of the header."""
    head = list(islice(rows, HEADER_SEARCH))
    header = find_header(name, head, wanted, separator is None)
    width = len(header.titles)
    table = Table(name, header.titles, pd.DataFrame(), np.empty(0, int), separator)
    table.preamble, table.notes = header.preamble, header.notes
    following = list(islice(rows, 1))
    rest = _plain(at_once(following[0][0], width), header) if at_once and following else None
    body = _data_rows(chain(head[header.end :], () if rest else chain(following, rows)), header, table)
    numbers: list[int] = []
    parts: list[list[pa.Array]] = []
    is_number: list[list[bool]] = []
    while batch := list(islice(body, max(200_000 // width, 100))):
        numbers += [number for number, _ in batch]
        parts.append(_columns_of([row for _, row in batch]))
        if not separator:
            is_number += [[isinstance(cell, NumberText) for cell in row] for _, row in batch]
    if rest:
        numbers += range(following[0][0], following[0][0] + len(rest[0]))
        parts.append(rest)
    if not numbers:
        raise BisError(f"{name} has a header and no rows below it. Check that it is the right file or sheet.")
    table.rows = np.array(numbers)
    columns = [pa.chunked_array(chunks) for chunks in zip(*parts, strict=True)]
    table.cells = pd.DataFrame({index: pd.array(column, dtype="str") for index, column in enumerate(columns)})
    if separator:
        _unwrap_text(table, columns)
        _judge_short_rows(table)
    else:
        _note_written(table, np.array(is_number))
    return table


def marked_texts(cells: pd.Series) -> set[str]:
    """The different cells that hold a point or a comma."""
    return set(cells[cells.str.contains("[.,]")].unique())


def _note_written(table: Table, is_number: Mask) -> None:
    """Tell a workbook's text from its numbers (rows, columns). A number that reads like some text gets another zero."""
    table.written = {}
    for column in np.flatnonzero(~is_number.all(axis=0)).tolist():
        cells = table.cells[column]
        written = table.written[column] = marked_texts(cells[~is_number[:, column]])
        if (is_alike := is_number[:, column] & cells.isin(written)).any():
            table.cells[column] = cells.mask(is_alike, cells[is_alike].map(unmistakable))


def _plain(columns: list[pa.Array] | None, header: Header) -> list[pa.Array] | None:
    """The columns, cleaned, unless a row may be empty, a comment or a repeat of the header."""
    if columns is None:
        return None
    first, starts = pc.utf8_trim(columns[0], BLANKS), pa.array(["", *(cells[0] for cells in header.rows)])
    is_special = pc.or_(pc.starts_with(first, "#"), pc.is_in(first, starts.cast(first.type)))
    return None if pc.any(is_special).as_py() else [clean(column) for column in columns]


def _columns_of(rows: list[list[str]]) -> list[pa.Array]:
    """The cleaned columns of some rows. Those of a wide table, such as spectra, are cleaned together."""
    columns = zip(*rows, strict=True)
    if len(rows[0]) < _WIDE:
        return [clean(pa.array(column, pa.large_string())) for column in columns]
    cells = clean(pa.array(list(chain.from_iterable(columns)), pa.large_string()))
    return [cells[start : start + len(rows)] for start in range(0, len(cells), len(rows))]


def _data_rows(rows: Iterator[Row], header: Header, table: Table) -> Iterator[Row]:
    width, position = len(table.header), 0
    strays, titled = [], max((at + 1 for at, title in enumerate(table.header) if title), default=width)
    comments, hashed, starts, is_repeat = [], [], {cells[0] for cells in header.rows} - {""}, False
    for number, cells in rows:
        first = cells[0].strip(BLANKS) if cells else ""
        if not first and not "".join(cells).strip(BLANKS):
            continue
        if not (first or table.separator or "".join(cells[:titled]).strip(BLANKS)):
            strays.append(number)
            continue
        if first[:1] == "#":
            if is_comment(cells, header.cell_count):
                comments.append(number)
                continue
            hashed.append(number)
        if (is_repeat or first in starts) and (is_repeat := header.is_repeated(table.name, number, cells)):
            continue
        if len(cells) != width:
            if table.separator and len(cells) < width:
                table.short[position] = len(cells)
            elif table.separator and "".join(cells[width:]).strip(BLANKS):
                table.broken[position] = Note(
                    f"it has {len(cells)} cells and the header has {width} ('{table.separator.join(cells)[:200]}').",
                    "Put quotes around a cell that holds the separator, and give every column a name.",
                )
            elif "".join(cells[width:]).strip(BLANKS):
                strays.append(number)
            cells = cells[:width] + [""] * (width - len(cells))
        position += 1
        yield number, cells
    if comments:
        table.notes.append(f"{table.name}: skipped {counted(len(comments), 'comment row')} ({listing(comments, 5)}).")
    if strays:
        table.notes.append(
            f"{table.name}: left out what stands to the right of the columns in row {listing(strays, 5)}."
        )
    if hashed:
        table.notes.append(
            f"{table.name}: row {listing(hashed, 5)} starts with # and was read as data. A comment starts with '# '."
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
            f"{table.name}: row {numbers} has fewer cells than the header; its last ones count as empty."
        )
