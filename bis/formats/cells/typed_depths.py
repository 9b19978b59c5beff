"""Cells that hold a depth range, which a spreadsheet may have turned into a date."""

import datetime
import math
import re

from bis.formats.cells.cell_faults import CellError
from bis.formats.cells.dates import month_named
from bis.formats.cells.numbers import TYPOGRAPHY, Marks, parse_number

DEPTHS_RUN_DOWN = "Depths run down from the surface, and only litter is negative."
BOTTOM_ABOVE_TOP = "has its bottom above its top."
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+)?|[.,]\d+)"
_RANGE = re.compile(rf"({_NUMBER}) ?(?:-|_|to|tot|bis|\.\.) ?(?:>? ?({_NUMBER}) ?\+?|\+|)")
_SPREADSHEET_DAY_ZERO = datetime.date(1899, 12, 30)
_FIRST_YEAR_OF_TYPING = 1990
"""A spreadsheet completes 5-10 with the year in which it is typed, which is no earlier than this."""


def ranges_in_date(text: str) -> list[tuple[float, float]]:
    """The ranges that a spreadsheet could have turned into this date. In any locale, the top is the smaller."""
    text = text.removesuffix(" 00:00:00")
    if _RANGE.fullmatch(text) and re.search(r"\d\.\d", text):  # 7.5-15 is a range, and not the 7th of May 2015
        return []
    if re.fullmatch(r"[1-5]\d{4}", text):
        text = (_SPREADSHEET_DAY_ZERO + datetime.timedelta(int(text))).isoformat()
    parts = re.findall(r"\d+|[^\W\d_]+", text) if re.fullmatch(r"\w+(?:[-/. ]+\w+){1,2}\.?", text) else []
    years = [int(part) for part in parts if re.fullmatch(r"(?:19|20)\d\d", part)]
    short_parts = [part for part in parts if not re.fullmatch(r"\d{4}", part)]
    day_and_month = [int(part) if part.isdecimal() else month_named(part) or 0 for part in short_parts]
    has_month_name = any(not part.isdecimal() for part in parts)
    if len(parts) == 3 and not years and day_and_month:
        years = [2000 + day_and_month.pop()]
    is_a_date = (years or has_month_name) and len(years) + len(day_and_month) == len(parts)
    if not (is_a_date and day_and_month and all(day_and_month) and min(day_and_month) <= 12):
        return []
    ranges = []
    if len(day_and_month) == 2 and not (years and years[0] < _FIRST_YEAR_OF_TYPING):
        ranges.append((min(day_and_month), max(day_and_month)))
    if years and (len(day_and_month) == 1 or min(day_and_month) == 1):  # 10-20 became the first of October 2020
        ranges.append((max(day_and_month), years[0] % 100))
    return [(float(top), float(bottom)) for top, bottom in ranges if top < bottom]


def _end_of_range(text: str, marks: Marks) -> float:
    number = parse_number(text, marks)
    is_above_surface = text.startswith("+")
    return (-number if is_above_surface else number) + 0.0  # which makes 0 of -0


def parse_depth_range(text: str, marks: Marks) -> tuple[float, float]:
    """Like `parse_range_ends`, for a range whose bottom may not lie above its top."""
    top, bottom = parse_range_ends(text, marks)
    if bottom < top:
        raise CellError(BOTTOM_ABOVE_TOP, DEPTHS_RUN_DOWN)
    return top, bottom


def parse_range_ends(text: str, marks: Marks) -> tuple[float, float]:
    """The top and bottom of 0-30, 0 to 30 or 100+, where an open bottom is infinite. One number is a point.

    >>> [parse_range_ends(text, Marks()) for text in ("0–30", "100+", "+5-0", "100-120+", "15")]
    [(0.0, 30.0), (100.0, inf), (-5.0, 0.0), (100.0, 120.0), (15.0, 15.0)]
    """
    text = " ".join(text.translate(TYPOGRAPHY).split()).strip("'()[]")
    text = re.sub(r"\((?=-\d)|(?<=\d)\)", "", text)  # as in 0-(-10)
    if ranges_in_date(text):
        raise CellError("is a range that a spreadsheet turned into a date.")
    if re.fullmatch(_NUMBER, text):
        depth = parse_number(text, marks)
        return depth, depth
    if open_range := re.fullmatch(rf">=? ?({_NUMBER})|({_NUMBER}) ?\+", text):
        return parse_number(open_range[1] or open_range[2], marks), math.inf
    ends = _RANGE.fullmatch(text)
    if not ends:
        raise CellError("is not a depth range.", "Write it as 0-30, or as 100+ for an open bottom.")
    top = _end_of_range(ends[1], marks)
    bottom = _end_of_range(ends[2], marks) if ends[2] else math.inf
    return top, bottom
