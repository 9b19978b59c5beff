"""Finding a table's header among the rows above its data, and joining a header of several rows into one.

What the other rows say goes into brackets: `OC` above `%` becomes `OC (%)`, which `titles` reads like any other.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from bis.errors import BisError, counted, listing
from bis.formats.cells.numbers import EMPTY, mostly_numbers, undetected
from bis.formats.cells.titles import key_of, read_title, split_unit
from bis.formats.files import MOST_COLUMNS
from bis.soil import units

HEADER_SEARCH = 200
BLANKS = " \t\r\n\xa0\u2007\u2009\u202f\u200b\ufeff\x1a"
_NUMBER = re.compile(r"[<>]? ?[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?")
_LABELS = {
    "limit": re.compile(r"(?i)(?:lod|mdl|loq|(?:detection|reporting)[ _]limits?|limits? of detection):?"),
    "method": re.compile(r"(?i)(?:(?:lab|test|analytical)[ _])?methods?:?"),
    "unit": re.compile(r"(?i)(?:units?|eenheid|einheit):?"),
}

Row = tuple[int, list[str]]
"""A row's number in its file, and its cells."""


class _Merged(str):
    """An empty cell that can be told from others by its identity."""


MERGED = _Merged()
"""A workbook's cell that is merged with the one on its left."""


@dataclass(frozen=True)
class Header:
    """A title for each column, the rows that they were made of, and the position of the first row after those."""

    titles: list[str]
    rows: list[list[str]]
    end: int
    cell_count: int
    preamble: str
    notes: list[str]

    def is_repeated(self, name: str, number: int, cells: list[str]) -> bool:
        """Whether a row among the data repeats a row of the header. A header that differs starts another table."""
        cells = _trimmed(cells, len(self.titles))
        same = [sum(bool(cell) and cell == own for cell, own in zip(cells, row, strict=False)) for row in self.rows]
        if any(cells == row[: len(cells)] for row in self.rows):
            return True
        has_units = len(self.rows) > 1 and not any(map(_is_data, cells)) and any(map(_unit_in, cells))
        if max(same) > max(len(cells) / 2, 2) or has_units:
            raise BisError(
                f"{name}, row {number}: a second header starts here, and differs from the first. "
                "Put each table in a file or a sheet of its own."
            )
        return False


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


def header_of(rows: Sequence[Row], wanted: Collection[str]) -> tuple[tuple[int, ...], int]:
    """Find the row that names most of the `wanted` columns, and return its score as a header and its position."""
    keys = {key_of(name) for name in wanted}
    wants_a_number = any(not key[:1].isalpha() for key in keys)
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows]
    usual = np.median([count for count in filled if count] or [0])
    best: tuple[tuple[int, ...], int] = ((-1,), 0)
    for position, (_, cells) in enumerate(rows):
        if filled[position]:
            titles = [cell.lstrip("# ") for cell in cells[:MOST_COLUMNS] if wants_a_number or not cell[:1].isdigit()]
            named = len(keys & {key_of(name) for title in titles for name in _names(title)})
            plain = not is_comment(cells)
            score = (named if plain or named > 1 else 0, plain, filled[position] >= max(usual, 2))
            best = max(best, (score, position), key=lambda each: each[0])
    return best


def find_header(name: str, head: Sequence[Row], wanted: Collection[str], is_typed: bool) -> Header:
    """The header among a file's first rows, with a row of headings above it, and rows such as units below it.

    A last column without a title is kept if it holds anything. In a text file (not `is_typed`) it must hold words,
    because a number there is more likely the second half of a number that was split at its decimal comma.
    """
    score, position = header_of(head, wanted)
    if score[0] < 0:
        raise BisError(f"{name} has no rows. Check that it is the right file.")
    cell_count = len(head[position][1])
    if cell_count > MOST_COLUMNS:
        raise BisError(f"{name} has {cell_count:,} columns, and the limit is {MOST_COLUMNS:,}. Check its separator.")
    near = head[max(position - 1, 0) : position + 26]
    width = min(max(len(cells) for _, cells in near), MOST_COLUMNS)
    titles, *below = (_trimmed(cells, width) for _, cells in head[position : position + 26])
    rows, start, end = [list(titles)], position, position + 1
    titles[0] = titles[0].lstrip("# ") or titles[0]
    above = _trimmed(near[0][1], width) if position and not is_comment(near[0][1] or [""]) else []
    if _is_heading(above, titles):
        titles, start = _joined(above, titles, name_by_upper=False), position - 1
        rows.append(above)
    for step, cells in enumerate(below[:5]):
        if not any(cells):
            continue
        joined = _continued(titles, cells, rows[0], below[step + 1 :])
        if joined is None:
            break
        titles, end = joined, position + step + 2
        rows.append(cells)
    data = below[end - position - 1 :]
    kept = []
    for index, title in enumerate(titles):
        filled = [row[index] for row in data if row[index]]
        if title or any(is_typed or (index < cell_count and not cell[0].isdigit()) for cell in filled):
            kept.append(index)
    titles = titles[: max(kept, default=0) + 1]
    skipped = [(number, " ".join(filter(None, cells))) for number, cells in head[:start] if "".join(cells).strip()]
    notes = []
    if plain := [number for number, text in skipped if not text.startswith(("#", "sep="))]:
        notes.append(f"{name}: passed over {counted(len(plain), 'row')} above the header ({listing(plain, 5)}).")
    if len(rows) > 1:
        changed = [title for title, own in zip(titles, rows[0], strict=False) if title != own] or titles
        notes.append(f"{name}: rows {head[start][0]} to {head[end - 1][0]} are one header: {listing(changed, 8)}.")
    return Header(titles, rows, end, cell_count, "\n".join(text for _, text in skipped), notes)


def _trimmed(cells: list[str], width: int) -> list[str]:
    cells = [
        cell if cell is MERGED else unicodedata.normalize("NFC", cell).strip(BLANKS).replace("\n", " ")
        for cell in cells[:width]
    ]
    return cells + [""] * (width - len(cells))


def _unit_in(cell: str) -> bool:
    return bool(cell) and not _NUMBER.fullmatch(cell) and bool(units.listed(cell.removeprefix("in ")))


def _is_data(cell: str) -> bool:
    """Whether a cell holds what no header does: a number, a date, an angle, or a result such as ND."""
    if not re.search(r"\d", cell):
        return bool(undetected(cell))
    if cell[0].isalpha():  # H2O and 'pH 1:5', but not N52°09'
        return bool(re.search(r"\d[°:']", cell.replace("1:", "")))
    title = read_title(cell)
    return not (_unit_in(cell) or (title.says_something and not re.search(r"\d", title.name)))


def _has_twins(titles: list[str]) -> bool:
    return len(set(filter(None, titles))) < sum(map(bool, titles))


def _is_heading(above: list[str], titles: list[str]) -> bool:
    """Whether the row above the header is part of the header, and not a title for the whole sheet."""
    if not any(above[1:]) or any(map(_is_data, above)) or any(cell.endswith(":") for cell in above):
        return False
    fills_a_gap = any(cell and not title for cell, title in zip(above, titles, strict=True))
    return fills_a_gap or _has_twins(titles) or any(read_title(cell).unit for cell in above[1:])


def _continued(titles: list[str], cells: list[str], first: list[str], below: list[list[str]]) -> list[str] | None:
    """The titles with what this row adds to them, or None if it is a row of data."""
    if not "".join(cells).strip("-–=_"):  # a ruled line, or a row of units that holds only dashes
        return titles
    pairs = zip(cells, first, strict=True)
    cells = ["" if cell == own or cell in EMPTY or not cell.strip("-–") else cell for cell, own in pairs]
    numeric = [mostly_numbers(list(filter(None, column))) for column in zip(*below, strict=True)]
    filled = [index for index, cell in enumerate(cells) if cell]
    if not filled or not any(numeric[index] for index in filled if numeric):
        return None
    label = next((kind for kind, pattern in _LABELS.items() if pattern.fullmatch(cells[filled[0]])), None)
    if label:
        cells[filled[0]] = ""
    if label in ("limit", "method"):
        pairs = zip(titles, cells, strict=True)
        return [f"{title} ({label}: {_flat(cell)})" if cell and title else title for title, cell in pairs]
    if any(_is_data(cell) for cell in cells if cell != "1"):
        return None
    if label or any(numeric[index] and _unit_in(cells[index]) for index in filled):
        return _joined(titles, list(map(_as_unit, cells, numeric)), name_by_upper=True)
    under_gaps = any(not titles[index] for index in filled) or _has_twins(titles)
    if not cells[0] and "1" not in cells and (under_gaps or all(numeric[index] for index in filled)):
        return _joined(titles, cells, name_by_upper=True)
    return None


def _as_unit(cell: str, is_numeric: bool) -> str:
    """A cell of a row of units. Above numbers it is meant as their unit, even if it is not one that bis knows."""
    if cell == "1":
        return ""
    is_strange = is_numeric and cell and not _unit_in(cell) and not read_title(cell).says_something
    return f"in {cell}" if is_strange else cell


def _flat(text: str) -> str:
    """Text that can stand inside brackets."""
    if unit := units.listed(text.strip()):
        return unit.name
    text = re.sub(r"mol ?\([+c]\)", "molc", text)
    return re.sub(r"\s*[(\[]", ", ", text).replace(")", "").replace("]", "").strip(", ")


def _has_no_name(cell: str) -> bool:
    return not read_title(cell).name or cell.startswith("in ")


def _joined(upper: list[str], lower: list[str], name_by_upper: bool) -> list[str]:
    """Join two rows of titles into one. A heading also covers the titles to its right that have no heading."""
    heads, is_sure, head, has_merged = [], [], "", any(cell is MERGED for cell in upper)
    # Where the columns without a heading have their titles in the upper row, a heading's reach is not in doubt.
    is_plain = name_by_upper or any(up and not low for up, low in zip(upper, lower, strict=True))
    for up, low in zip(upper, lower, strict=True):
        head = up or (head if low and (up is MERGED or not has_merged) else "")
        heads.append(head)
        is_sure.append(bool(up) or up is MERGED or is_plain)
    reach, twins = Counter(heads), Counter(lower)
    titles = []
    for head, low, sure in zip(heads, lower, is_sure, strict=True):
        if not head or not low or head == low:
            titles.append(low or head)
        elif name_by_upper and read_title(head).name and (reach[head] == 1 or _has_no_name(low)):
            titles.append(f"{head} ({_flat(low)})" if low.strip("([") != "-" else head)
        elif not read_title(low).name:
            titles.append(f"{head} ({_flat(low)})")
        elif twins[low] > 1 and read_title(head).name:
            titles.append(f"{head} {low}")
        elif not sure and (unit := read_title(head).unit):
            titles.append(low if read_title(low).unit else f"{low} (perhaps {unit})")
        elif name_by_upper or (read_title(head).says_something and (sure or twins[low] > 1)):
            titles.append(f"{low} ({_flat(head)})")
        else:
            titles.append(low)
    return titles
