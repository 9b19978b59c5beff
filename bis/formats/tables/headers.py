"""Finding a table's header among the rows above its data.

The result is a `Title` for each column, which all the later steps use.
"""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import dropwhile
from typing import NamedTuple

import numpy as np

from bis.errors import BisError, counted, listing
from bis.formats.cells.numbers import EMPTY
from bis.formats.cells.titles import Title, key_of, read_title, split_unit
from bis.formats.files import MOST_COLUMNS
from bis.formats.tables.header_rows import MERGED, is_data, is_heading, is_unit, joined_rows, with_row_below
from bis.messages import Note

HEADER_SEARCH = 200
"""The number of rows among which the header is looked for."""
BLANKS = " \t\r\n\xa0\u2007\u2009\u202f\u200b\ufeff\x1a"
_SAMPLED_ROWS = 25
"""So many rows below the titles show which columns hold numbers."""
_MOST_ROWS_BELOW_TITLES = 5

_CELLS_TRIED = 50
Row = tuple[int, list[str]]
"""A row's number in its file, and its cells."""


class HeaderScore(NamedTuple):
    """How much a row looks like the header. Scores compare by these fields, in this order."""

    named_count: int
    """How many of the wanted columns it names, or -1 if there is no row at all."""
    is_no_comment: bool = False
    is_full: bool = False


@dataclass(frozen=True)
class Header:
    """A title for each column, the rows that they were made of, and the position of the first row after those."""

    titles: list[Title]
    rows: list[list[str]]
    end: int
    cell_count: int
    preamble: str
    notes: list[Note]

    def is_repeated(self, name: str, number: int, cells: list[str]) -> bool:
        """Whether a row among the data repeats a row of the header. A header that differs starts another table."""
        cells = _trimmed(cells, len(self.titles))
        if any(cells == row[: len(cells)] for row in self.rows):
            return True
        most_in_common = max(_count_in_common(cells, row) for row in self.rows)
        is_row_of_units = len(self.rows) > 1 and not any(map(is_data, cells)) and any(map(is_unit, cells))
        if most_in_common > max(len(cells) / 2, 2) or is_row_of_units:
            raise BisError(
                f"{name}, row {number}: a second header starts here, and differs from the first.",
                "Put each table in a file or a sheet of its own.",
            )
        return False


def _count_in_common(cells: list[str], header_row: list[str]) -> int:
    return sum(bool(cell) and cell == header_cell for cell, header_cell in zip(cells, header_row, strict=False))


def is_comment(cells: Sequence[str], width: int = 0) -> bool:
    """A row that starts with #, unless it is as full as a data row and its id is something like #12."""
    first = cells[0].lstrip()
    if not first.startswith("#"):
        return False
    return not (len(cells) == width and first[1:2].isalnum() and any(cell.strip() for cell in cells[1:]))


def _names(title: str) -> list[str]:
    """A title, and what it may be called without its unit or depths."""
    if title[:1].isalpha() and re.search(r"[(\[%]|\d[-_]\d", title):
        return [title, split_unit(title)[0], re.split(r"[ _]", title)[0]]
    return [title]


def header_of(rows: Sequence[Row], wanted: Collection[str]) -> tuple[HeaderScore, int]:
    """Find the row that names most of the `wanted` columns, and return its score as a header and its position."""
    keys = {key_of(name) for name in wanted}
    wants_a_number = any(not key[:1].isalpha() for key in keys)
    filled_counts = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows]
    usual_count = float(np.median([count for count in filled_counts if count] or [0]))
    best_score, best_position = HeaderScore(named_count=-1), 0
    for position, (_, cells) in enumerate(rows):
        if not filled_counts[position]:
            continue
        texts = [cell.lstrip("# ") for cell in cells[:MOST_COLUMNS] if wants_a_number or not cell[:1].isdigit()]
        named_count = len(keys & {key_of(name) for text in texts for name in _names(text)})
        is_no_comment = not is_comment(cells)
        if not is_no_comment and named_count == 1:  # a comment may mention a column
            named_count = 0
        is_below_a_header = best_score.is_no_comment and best_score.is_full
        if named_count == 1 and is_below_a_header and sum(is_data(cell.strip()) for cell in cells[:_CELLS_TRIED]) > 1:
            named_count = 0  # and so may a row of data, as one with the texture Clay does
        is_full = filled_counts[position] >= max(usual_count, 2)
        if not is_full and not is_below_a_header:  # else it comes too late to win
            is_full = _lacks_only_some_titles(cells, [row for _, row in rows[position + 1 : position + 5]], usual_count)
        score = HeaderScore(named_count, is_no_comment, is_full)
        if score > best_score:
            best_score, best_position = score, position
    return best_score, best_position


def _lacks_only_some_titles(cells: list[str], rows_below: list[list[str]], usual_count: float) -> bool:
    """Whether a row with gaps is a header all the same, as one is that has no title over the rows' names.

    A sheet's title or a row of headings has gaps too, but the row below that is a header, and not data.
    """
    titles = [cell.strip() for cell in cells]
    filled = [title for title in titles if title]
    rows_below = list(dropwhile(_has_only_units, rows_below))
    if not filled or not rows_below or any(title.endswith(":") for title in filled):
        return False
    next_row = [cell.strip() for cell in rows_below[0]]
    has_row_names = not titles[0] and len(next_row) >= len(titles) and bool(next_row[0])
    if has_row_names and all(titles[1:]) and next_row[0].isdecimal():
        return True
    if len(filled) < 2 or len(set(filled)) < len(filled) or not 2 * len(filled) >= usual_count <= len(titles) + 1:
        return False
    numbers_below = [is_data(cell) for title, cell in zip(titles, next_row, strict=False) if title and cell]
    if has_row_names and all(titles[1:]):
        is_all_text = not any(is_data(cell.strip()) for row in rows_below for cell in row if cell.strip())
        return any(numbers_below) or is_all_text
    is_as_wide = len(titles) == len(next_row) or len(filled) == len(titles) > 2
    is_like_later_rows = all(_which_are_words(row) == _which_are_words(next_row) for row in rows_below[1:2])
    return is_as_wide and any(numbers_below) and is_like_later_rows and not any(map(is_data, filled))


def _has_only_units(cells: list[str]) -> bool:
    return all(is_unit(cell.strip(" ()[]")) for cell in cells if cell.strip(" -"))


def _which_are_words(cells: list[str]) -> list[bool]:
    return [bool(re.match(r"\s*[^\W\d]", cell)) and cell not in EMPTY for cell in cells]


def find_header(name: str, head: Sequence[Row], wanted: Collection[str], is_typed: bool) -> Header:
    """The header among a file's first rows, with a row of headings above it, and rows such as units below it.

    A file `is_typed` if it stores numbers as such, as a workbook does.
    """
    score, position = header_of(head, wanted)
    if score.named_count < 0:
        raise BisError(f"{name} has no rows.", "Check that it is the right file.")
    cell_count = len(head[position][1])
    if cell_count > MOST_COLUMNS:
        raise BisError(f"{name} has {cell_count:,} columns, and the limit is {MOST_COLUMNS:,}.", "Check its separator.")
    row_above = head[position - 1][1] if position else []
    sampled_rows = [cells for _, cells in head[position : position + 1 + _SAMPLED_ROWS]]
    width = min(max(map(len, [row_above, *sampled_rows])), MOST_COLUMNS)
    title_row, *rows_below = (_trimmed(cells, width) for cells in sampled_rows)

    texts = [title_row[0].lstrip("# ") or title_row[0], *title_row[1:]]
    doubtful_units: dict[int, str] = {}
    header_rows = [title_row]
    start, end = position, position + 1
    headings = _trimmed(row_above, width) if row_above and not is_comment(row_above) else []
    if is_heading(headings, texts):
        texts, doubtful_units = joined_rows(headings, texts, named_by_upper=False)
        header_rows.append(headings)
        start -= 1
    for step, cells in enumerate(rows_below[:_MOST_ROWS_BELOW_TITLES], start=1):
        if not any(cells):
            continue
        longer_texts = with_row_below(texts, cells, title_row, rows_below[step:])
        if longer_texts is None:
            break
        texts = longer_texts
        header_rows.append(cells)
        end = position + step + 1
    data_rows = rows_below[end - position - 1 :]
    texts = texts[: _column_count(texts, data_rows, cell_count, is_typed)]

    titles = [read_title(text) for text in texts]
    for column, unit in doubtful_units.items():
        titles[column] = titles[column].with_doubtful_unit(unit)
    preamble, notes = _preamble(name, head[:start])
    if len(header_rows) > 1:
        changed = [text for text, cell in zip(texts, title_row, strict=False) if text != cell] or texts
        notes.append(
            Note(f"{name}: rows {head[start][0]} to {head[end - 1][0]} are one header: {listing(changed, 8)}.")
        )
    return Header(titles, header_rows, end, cell_count, preamble, notes)


def _column_count(texts: list[str], data_rows: list[list[str]], cell_count: int, is_typed: bool) -> int:
    """The number of columns. A last one without a title counts if it holds anything.

    In a text file it must hold words, because a number there is more likely the second half of a number that was split
    at its decimal comma.
    """
    for column in reversed(range(len(texts))):
        filled = [row[column] for row in data_rows if row[column]]
        has_words = column < cell_count and any(not cell[0].isdigit() for cell in filled)
        if texts[column] or has_words or (is_typed and filled):
            return column + 1
    return 1


def _preamble(name: str, rows: Sequence[Row]) -> tuple[str, list[Note]]:
    """The text of the rows above the header, and a note on those that are not marked as comments."""
    text_by_number = {number: " ".join(filter(None, cells)) for number, cells in rows if "".join(cells).strip()}
    unmarked = [number for number, text in text_by_number.items() if not text.startswith(("#", "sep="))]
    notes = []
    if unmarked:
        count = counted(len(unmarked), "row")
        notes.append(Note(f"{name}: passed over {count} above the header ({listing(unmarked, 5)})."))
    return "\n".join(text_by_number.values()), notes


def _trimmed(cells: list[str], width: int) -> list[str]:
    cells = [
        cell if cell is MERGED else unicodedata.normalize("NFC", cell).strip(BLANKS).replace("\n", " ")
        for cell in cells[:width]
    ]
    return cells + [""] * (width - len(cells))
