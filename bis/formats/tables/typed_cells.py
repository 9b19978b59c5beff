"""What the readers of workbooks deliver: cells with their types and formats, and the blocks of merged cells."""

from typing import Any, NamedTuple

TypedCell = tuple[Any, str]
"""A value, and its format as Excel would write it."""
TypedRow = tuple[int, list[TypedCell]]
"""A row's number in its sheet, and its cells."""


class Span(NamedTuple):
    """Merged cells: their first and last row, and their first and last column, all counted from 1."""

    top: int
    bottom: int
    left: int
    right: int
