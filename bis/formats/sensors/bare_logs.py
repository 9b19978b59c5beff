"""Logs that have no row of titles: a Veris .dat file, or Geosoft's XYZ with its comments and its rows `Line 10`."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from bis.errors import BisError
from bis.formats.files import MOST_CELL_CHARACTERS, MOST_TABLE_BYTES, check_readable
from bis.formats.tables.headers import HEADER_SEARCH, Row
from bis.formats.tables.table import Table
from bis.formats.tables.table_building import build_table
from bis.messages import Note

FIRST_COLUMNS = ("column 1", "column 2")
"""The titles that the first two columns get if the file has none for them. Such logs start with the position."""
_LINE_START = re.compile(r"(?i)(?:line|tie)\s+(\S+)\s*")
_STARTS_WITH_A_POSITION = re.compile(r"\s*(-?\d+[.,]\d+)[NSEW]?(?:\s*([\t;,])\s*| +)(-?\d+[.,]\d+)[NSEW]?\b")
_NO_VALUE = "*"
_MOST_CHANGE = 0.01
"""From one reading to the next a coordinate changes by far less than this share, which titles and cells do not."""


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold something. A log is plain ASCII, but for what people typed into its comments."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        lines = iter(lambda: file.readline(MOST_CELL_CHARACTERS), "")
        yield from ((number, line.rstrip("\n")) for number, line in enumerate(lines, start=1) if line.strip())


def _is_reading(line: str) -> bool:
    return not (line.lstrip().startswith("/") or _LINE_START.fullmatch(line))


def _first_positions(path: Path) -> list[re.Match[str] | None]:
    readings = (line for _, line in islice(_lines(path), HEADER_SEARCH) if _is_reading(line))
    return [_STARTS_WITH_A_POSITION.match(line) for line in islice(readings, 2)]


def is_bare_log(path: Path) -> bool:
    """Whether the first two rows start with positions that lie close together, so that neither is a header."""
    try:
        check_readable(path, MOST_TABLE_BYTES)
    except BisError:
        return False  # the reader of tables says what is wrong with it
    positions = [[float(text.replace(",", ".")) for text in at.group(1, 3)] for at in _first_positions(path) if at]
    if len(positions) < 2:
        return False
    return all(
        abs(first - second) <= _MOST_CHANGE * max(abs(first), 1) for first, second in zip(*positions, strict=True)
    )


def _readings(path: Path, separator: str | None, has_line_ids: bool) -> Iterator[Row]:
    line_id = ""
    for number, line in _lines(path):
        if line_start := _LINE_START.fullmatch(line):
            line_id = line_start[1]
        elif _is_reading(line):
            cells = ["" if cell.strip() == _NO_VALUE else cell for cell in line.split(separator)]
            yield number, [line_id, *cells] if has_line_ids else cells


def read_bare_log(path: Path) -> Table:
    """Read such a log. Its titles are those in a comment that has one for each column, or else the columns' numbers."""
    first_position = _first_positions(path)[0]
    separator = first_position[2] if first_position else None
    head = [line for _, line in islice(_lines(path), HEADER_SEARCH)]
    width = len(next(filter(_is_reading, head)).split(separator))
    comments = [line.lstrip("/ ").split(separator) for line in head if line.lstrip().startswith("/")]
    fitting = [words for words in comments if len(words) == width and words[0][:1].isalpha()]
    titles = fitting[-1] if fitting else [f"column {number}" for number in range(1, width + 1)]
    has_line_ids = any(map(_LINE_START.fullmatch, head))
    header = (0, ["line_id", *titles] if has_line_ids else titles)
    table = build_table(path.name, chain([header], _readings(path, separator, has_line_ids)), titles, separator or " ")
    if not fitting:
        table.notes.append(Note(f"{path.name} has no row of titles, so its columns are known by their numbers."))
    return table
