"""The cells of WoSIS that hold several things, or a date of which only a part is known."""

import ast
import re
from contextlib import suppress
from typing import NamedTuple

_ELEMENT = re.compile(r'"((?:[^"\\]|\\.)*)"|([^,{}"]+)')
_YEAR_FIRST = re.compile(r"([\d?]{4})(?:[-/.]([\d?]{1,2})(?:[-/.]([\d?]{1,2}))?)?(?:Z|[T ]\d\d?:[\d:.+Z -]+)?")
_NO_DATE = ("1900", "01", "01")
"""What a column of whole dates has where none is known."""


class KnownDate(NamedTuple):
    """A date as far as it is known, and whether that leaves out a part that was written."""

    text: str | None
    has_lost_parts: bool = False


def elements_of(cell: object) -> list[str]:
    """The elements of an array such as {1:5.4,2:8.2} or {"a = b, c = d"}, without their numbers.

    A GIS may have written the array as [5.4, 8.2] or as (2:5.4,8.2).
    """
    if not isinstance(cell, str):
        return []
    elements = [cell]
    if cell.startswith("{"):
        elements = [re.sub(r"\\(.)", r"\1", quoted) or plain for quoted, plain in _ELEMENT.findall(cell)]
    elif cell.startswith("["):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            elements = [str(element) for element in ast.literal_eval(cell)]
    elif counted_list := re.fullmatch(r"\((\d+):(.*)\)", cell):
        elements = counted_list[2].split(",") if counted_list[1] != "1" else [counted_list[2]]
    else:
        return elements
    unnumbered = (re.sub(r"^\s*\d+ ?: ?", "", element).strip() for element in elements)
    return [element for element in unnumbered if element not in ("", "NULL")]


def known_date(text: str) -> KnownDate:
    """The known start of a date such as 1986-10-6, 1992/02/17 or 1990-??-??. Any other text is left as it is.

    >>> known_date("1992/02/17").text, known_date("1990-??-??"), known_date("1990-??-12").has_lost_parts
    ('1992-02-17', KnownDate(text='1990', has_lost_parts=False), True)
    """
    year_first = _YEAR_FIRST.fullmatch(text)
    if not year_first:
        return KnownDate(text if re.search(r"\d", text) else None)
    parts = tuple(part.zfill(2) for part in year_first.groups() if part)
    if parts == _NO_DATE:
        return KnownDate(None, has_lost_parts=True)
    known_parts = []
    for part, highest in zip(parts, (9998, 12, 31), strict=False):
        if not (part.isdecimal() and 0 < int(part) <= highest):
            break
        known_parts.append(part)
    has_lost_parts = bool(re.search("[1-9]", "".join(parts[len(known_parts) :])))
    return KnownDate("-".join(known_parts) or None, has_lost_parts)
