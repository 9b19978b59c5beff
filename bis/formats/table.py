"""A table of text cells, whatever file it came from, and finding its header among the rows above it."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bis.errors import BisError, counted, listing, suggestion
from bis.formats.files import MOST_COLUMNS
from bis.formats.text import RISKY_START
from bis.stats.arrays import Integers

HEADER_SEARCH = 200
_BLANKS = " \t\r\n\xa0\u2007\u2009\u202f\u200b\ufeff\x1a"
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")

Row = tuple[int, list[str]]
"""A row's number in its file, and its cells."""


@dataclass(frozen=True)
class ReadOptions:
    """What a file may leave ambiguous. None means that it is found out, or refused if it cannot be."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    century: int | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None


def key_of(name: str) -> str:
    """A column's name without its letter case, spacing and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(name: str) -> tuple[str, str | None]:
    """'Depth (cm)' as 'Depth' and 'cm'."""
    found = _BRACKETS.search(name)
    return (name[: found.start()], found[1].strip()) if found else (name, None)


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
    broken: dict[int, str] = field(default_factory=dict)
    """Rows, by position, whose cells do not line up with the header, with the reason."""
    short: dict[int, int] = field(default_factory=dict)
    """Rows, by position, that end before the header does, with their number of cells."""
    row_names: list[str] | None = None
    """Where each row came from, for a table gathered from several files."""
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, name: str) -> int | None:
        """The column with this name, letter case aside, and failing that a unit in brackets aside."""
        for same in (
            lambda title: title == name,
            lambda title: key_of(title) == key_of(name),
            lambda title: key_of(split_unit(title)[0]) == key_of(name),
        ):
            found = [index for index, title in enumerate(self.header) if title and same(title)]
            if len(found) > 1 and not all(self.cells[found[0]].equals(self.cells[other]) for other in found):
                raise BisError(f"{self.name} has {len(found)} columns named '{name}'. Rename or remove all but one.")
            if found:
                return found[0]
        return None

    def column(self, name: str) -> int:
        """The column with this name, or a refusal."""
        found = self.find(name)
        if found is None:
            raise no_column(name, [self])
        return found

    def first_of(self, names: Iterable[str]) -> int | None:
        """The first of these columns that the table has."""
        return next((found for name in names if (found := self.find(name)) is not None), None)


def no_column(name: str, tables: Sequence[Table]) -> BisError:
    titles = [title for table in tables for title in table.header if title]
    near = suggestion(name, titles)
    near = near if near.startswith("Did") else ""
    files = " or ".join(table.name for table in tables)
    return BisError(
        f"There is no column '{name}' in {files}. {near} The columns are: {listing(titles, 30)}.".replace("  ", " ")
    )


def is_comment(cells: Sequence[str], width: int = 0) -> bool:
    """A row that starts with #, unless it is as full as a data row and its id is something like #12."""
    first = cells[0].lstrip()
    if not first.startswith("#"):
        return False
    return not (len(cells) == width and first[1:2].isalnum() and any(cell.strip() for cell in cells[1:]))


def header_of(rows: Sequence[Row], wanted: Collection[str]) -> tuple[tuple[int, ...], int]:
    """How good the likeliest header among `rows` is, and its position. It names most of the `wanted` columns."""
    keys = {key_of(name) for name in wanted}
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows]
    usual = np.median([count for count in filled if count] or [0])
    best: tuple[tuple[int, ...], int] = ((-1,), 0)
    for position, (_, cells) in enumerate(rows):
        if filled[position]:
            titles = [cell.lstrip("# ") for cell in cells[:MOST_COLUMNS]]
            named = len(keys & {key_of(each) for title in titles for each in (title, split_unit(title)[0])})
            plain = not is_comment(cells)
            score = (named if plain or named > 1 else 0, plain, filled[position] >= max(usual, 2))
            best = max(best, (score, position), key=lambda each: each[0])
    return best


def build_table(name: str, rows: Iterator[Row], wanted: Collection[str], separator: str | None) -> Table:
    """Find the header and gather the rows below it, without the empty ones, comments and repeats of the header."""
    head = list(islice(rows, HEADER_SEARCH))
    score, position = header_of(head, wanted)
    if score[0] < 0:
        raise BisError(f"{name} has no rows. Check that it is the right file.")
    titles = head[position][1]
    if len(titles) > MOST_COLUMNS:
        raise BisError(f"{name} has {len(titles):,} columns, and the limit is {MOST_COLUMNS:,}. Check its separator.")
    header = [unicodedata.normalize("NFC", title).strip(_BLANKS) for title in titles]
    header[0] = header[0].lstrip("# ") or header[0]
    width = max(index for index, title in enumerate(header) if title or not index) + 1
    table = Table(name, header[:width], pd.DataFrame(), np.empty(0, int), separator)
    body = _data_rows(chain(head[position + 1 :], rows), titles, table)
    numbers: list[int] = []
    parts: list[list[pa.Array]] = []
    while batch := list(islice(body, max(200_000 // width, 100))):
        numbers += [number for number, _ in batch]
        parts.append(
            [clean(pa.array(column, pa.large_string())) for column in zip(*(row for _, row in batch), strict=True)]
        )
    if not numbers:
        raise BisError(f"{name} has a header and no rows below it. Check that it is the right file or sheet.")
    table.rows = np.array(numbers)
    table.cells = pd.DataFrame(
        {
            index: pd.Series(pa.chunked_array(chunks), dtype="str")
            for index, chunks in enumerate(zip(*parts, strict=True))
        }
    )
    if separator:
        _unwrap_text(table)
        _judge_short_rows(table)
    return table


def _data_rows(rows: Iterator[Row], titles: list[str], table: Table) -> Iterator[Row]:
    width, position = len(table.header), 0
    comments, hashed = [], []
    for number, cells in rows:
        first = cells[0].strip(_BLANKS) if cells else ""
        if not first and not "".join(cells).strip(_BLANKS):
            continue
        if first[:1] == "#":
            if is_comment(cells, len(titles)):
                comments.append(number)
                continue
            hashed.append(number)
        if first == table.header[0] and [cell.strip(_BLANKS) for cell in cells[:width]] == table.header:
            continue
        if len(cells) != width:
            if table.separator and len(cells) < width:
                table.short[position] = len(cells)
            elif table.separator and "".join(cells[width:]).strip(_BLANKS):
                table.broken[position] = (
                    f"it has {len(cells)} cells and the header has {width} ('{table.separator.join(cells)[:200]}'). "
                    "Put quotes around a cell that holds the separator, and give every column a name"
                )
            cells = cells[:width] + [""] * (width - len(cells))
        position += 1
        yield number, cells
    if comments:
        table.notes.append(f"{table.name}: skipped {counted(len(comments), 'comment row')} ({listing(comments, 5)}).")
    if hashed:
        table.notes.append(
            f"{table.name}: row {listing(hashed, 5)} starts with # and was read as data. A comment starts with '# '."
        )


def clean(cells: pa.Array) -> pa.Array:
    """Text without the blanks around it, in one Unicode form."""
    cells = pc.utf8_trim(cells, _BLANKS)
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    return pa.array([unicodedata.normalize("NFC", cell) for cell in cells.to_pylist()], pa.large_string())


def _unwrap_text(table: Table) -> None:
    """Undo the two ways in which a CSV file tells a spreadsheet that a cell is text."""
    for index, cells in table.cells.items():
        if (cells.str.startswith("'") | cells.str.startswith('="')).any():
            cells = cells.str.replace(r'^="([^"]*)"$', r"\1", regex=True)
            table.cells[index] = cells.str.replace(f"^'({RISKY_START})", r"\1", regex=True)


def _judge_short_rows(table: Table) -> None:
    """Some programs leave out a row's empty last cells. If other rows spell theirs out, a short row has lost a cell."""
    if not table.short:
        return
    last = table.cells[len(table.header) - 1]
    if (last.drop(index=list(table.short)) == "").any():
        for position, count in table.short.items():
            table.broken[position] = (
                f"it has {count} cells and the header has {len(table.header)}. Add the missing ones"
            )
    else:
        numbers = listing(table.rows[list(table.short)], 5)
        table.notes.append(
            f"{table.name}: row {numbers} has fewer cells than the header; its last ones count as empty."
        )
