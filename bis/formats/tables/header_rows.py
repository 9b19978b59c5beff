"""Joining a header of several rows into one.

What the other rows say goes into brackets, as a person would write it on one row: `OC` above `%` becomes `OC (%)`.
"""

import re
from collections import Counter
from typing import NamedTuple

from bis.formats.cells.numbers import EMPTY, mostly_numbers, undetected
from bis.formats.cells.titles import read_title
from bis.soil import units

_NUMBER = re.compile(r"[<>]? ?[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?")
_ROW_LABELS = {
    "limit": re.compile(r"(?i)(?:lod|mdl|loq|(?:detection|reporting)[ _]limits?|limits? of detection):?"),
    "method": re.compile(r"(?i)(?:(?:lab|test|analytical)[ _])?methods?:?"),
    "unit": re.compile(r"(?i)(?:units?|eenheid|einheit):?"),
}
"""What the first filled cell of a row below the titles may say of the rest of that row."""


class _Merged(str):
    """An empty cell that can be told from others by its identity."""


MERGED = _Merged()
"""A workbook's cell that is merged with the one on its left."""


class JoinedRows(NamedTuple):
    """The text of each title and, by column, the unit of a heading that may or may not reach it."""

    texts: list[str]
    doubtful_units: dict[int, str]


def is_unit(cell: str) -> bool:
    """Whether a cell holds only a unit, as `%` and `in cm` do."""
    return bool(cell) and not _NUMBER.fullmatch(cell) and bool(units.listed(cell.removeprefix("in ")))


def is_data(cell: str) -> bool:
    """Whether a cell holds what no header does: a number, a date, an angle, or a result such as ND."""
    if not re.search(r"\d", cell):
        return bool(undetected(cell))
    if cell[0].isalpha():  # N52°09', but not H2O or 'pH 1:5'
        return bool(re.search(r"\d[°:']", cell.replace("1:", "")))
    title = read_title(cell)
    return not (is_unit(cell) or (title.says_something and not re.search(r"\d", title.name)))


def _has_twins(texts: list[str]) -> bool:
    filled = [text for text in texts if text]
    return len(set(filled)) < len(filled)


def is_heading(above: list[str], texts: list[str]) -> bool:
    """Whether the row above the titles is part of the header, and not a title for the whole sheet."""
    if not any(above[1:]) or any(map(is_data, above)) or any(cell.endswith(":") for cell in above):
        return False
    fills_a_gap = any(cell and not text for cell, text in zip(above, texts, strict=True))
    return fills_a_gap or _has_twins(texts) or any(read_title(cell).unit for cell in above[1:])


def with_row_below(
    texts: list[str], row: list[str], title_row: list[str], later_rows: list[list[str]]
) -> list[str] | None:
    """The titles with what this row adds to them, or None if it is a row of data."""
    if not "".join(row).strip("-–=_"):  # a ruled line, or a row of units that holds only dashes
        return texts
    # A cell that is merged with the title above it repeats that title.
    cells = ["" if cell == title or _is_blank(cell) else cell for cell, title in zip(row, title_row, strict=True)]
    is_numeric = [mostly_numbers(list(filter(None, column))) for column in zip(*later_rows, strict=True)]
    filled = [column for column, cell in enumerate(cells) if cell]
    if not is_numeric or not any(is_numeric[column] for column in filled):
        return None
    label = next((kind for kind, pattern in _ROW_LABELS.items() if pattern.fullmatch(cells[filled[0]])), None)
    if label:
        cells[filled[0]] = ""
    if label in ("limit", "method"):
        pairs = zip(texts, cells, strict=True)
        return [f"{text} ({label}: {_unbracketed(cell)})" if cell and text else text for text, cell in pairs]
    if any(is_data(cell) for cell in cells if cell != "1"):  # 1 is also the unit of a ratio
        return None
    if label or any(is_numeric[column] and is_unit(cells[column]) for column in filled):
        return joined_rows(texts, list(map(_as_unit, cells, is_numeric)), named_by_upper=True).texts
    is_needed = any(not texts[column] for column in filled) or _has_twins(texts)
    if not cells[0] and "1" not in cells and (is_needed or all(is_numeric[column] for column in filled)):
        return joined_rows(texts, cells, named_by_upper=True).texts
    return None


def _is_blank(cell: str) -> bool:
    return cell in EMPTY or not cell.strip("-–")


def _as_unit(cell: str, is_numeric: bool) -> str:
    """A cell of a row of units. Above numbers it is meant as their unit, even if it is not one that bis knows."""
    if cell == "1":
        return ""
    is_strange = is_numeric and cell and not is_unit(cell) and not read_title(cell).says_something
    return f"in {cell}" if is_strange else cell


def _unbracketed(text: str) -> str:
    """Text that can stand inside brackets."""
    if unit := units.listed(text.strip()):
        return unit.name
    text = re.sub(r"mol ?\([+c]\)", "molc", text)
    return re.sub(r"\s*[(\[]", ", ", text).replace(")", "").replace("]", "").strip(", ")


def _headings_over(upper: list[str], lower: list[str]) -> list[str]:
    """The heading of each column. One covers the titles to its right that have none, or the cells merged with it."""
    has_merged_cells = any(cell is MERGED for cell in upper)
    headings, heading = [], ""
    for upper_cell, lower_cell in zip(upper, lower, strict=True):
        is_covered = lower_cell and (upper_cell is MERGED or not has_merged_cells)
        if upper_cell or not is_covered:
            heading = upper_cell or ""
        headings.append(heading)
    return headings


def joined_rows(upper: list[str], lower: list[str], named_by_upper: bool) -> JoinedRows:
    """Join two rows of titles into one. The upper row names the columns, or else it has headings over their names."""
    headings = _headings_over(upper, lower)
    reach, lower_counts = Counter(headings), Counter(lower)
    # Where the columns without a heading have their titles in the upper row, a heading's reach is not in doubt.
    has_titles_above = any(upper_cell and not cell for upper_cell, cell in zip(upper, lower, strict=True))
    texts, doubtful_units = [], {}
    for column, (heading, cell) in enumerate(zip(headings, lower, strict=True)):
        if not heading or not cell or heading == cell:
            texts.append(cell or heading)
            continue
        above, below = read_title(heading), read_title(cell)
        is_surely_covered = named_by_upper or has_titles_above or bool(upper[column]) or upper[column] is MERGED
        has_twin = lower_counts[cell] > 1
        only_qualifies = not below.name or cell.startswith("in ")
        if named_by_upper and above.name and (reach[heading] == 1 or only_qualifies):
            texts.append(heading if cell.strip("([") == "-" else f"{heading} ({_unbracketed(cell)})")
        elif not below.name:
            texts.append(f"{heading} ({_unbracketed(cell)})")
        elif has_twin and above.name:
            texts.append(f"{heading} {cell}")
        elif above.unit and not is_surely_covered:
            texts.append(cell)
            doubtful_units[column] = above.unit
        elif named_by_upper or (above.says_something and (is_surely_covered or has_twin)):
            texts.append(f"{cell} ({_unbracketed(heading)})")
        else:
            texts.append(cell)
    return JoinedRows(texts, doubtful_units)
