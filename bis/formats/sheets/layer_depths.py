"""Reading depths: from a top and a bottom, from a range in one cell, or from the titles of the values."""

import datetime
import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.formats.cells.dates import month_named
from bis.formats.cells.numbers import TYPOGRAPHY, Bounds, CellError, Marks, parse_number, split_cell_unit
from bis.formats.cells.titles import Title, read_title
from bis.formats.tables.columns import Columns
from bis.formats.tables.quantities import Quantity, RowUnits, settle_units
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers

_DEPTH = Property("depths", "cm")
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+)?|[.,]\d+)"
_RANGE = re.compile(rf"({_NUMBER}) ?(?:-|_|to|tot|bis|\.\.) ?(?:>? ?({_NUMBER}) ?\+?|\+|)")
_DEEPEST_CM = 1e5


def _ranges_in_date(text: str) -> list[tuple[float, float]]:
    """The ranges that a spreadsheet could have turned into this date. In any locale, the top is the smaller."""
    text = text.removesuffix(" 00:00:00")
    if _RANGE.fullmatch(text) and re.search(r"\d\.\d", text):  # 7.5-15 is a range, and not the 7th of May 2015
        return []
    if re.fullmatch(r"[1-5]\d{4}", text):
        text = (datetime.date(1899, 12, 30) + datetime.timedelta(int(text))).isoformat()
    parts = re.findall(r"\d+|[^\W\d_]+", text) if re.fullmatch(r"\w+(?:[-/. ]+\w+){1,2}\.?", text) else []
    years = [int(part) for part in parts if re.fullmatch(r"(?:19|20)\d\d", part)]
    short_parts = [part for part in parts if not re.fullmatch(r"\d{4}", part)]
    numbers = [int(part) if part.isdecimal() else month_named(part) or 0 for part in short_parts]
    has_month = any(not part.isdecimal() for part in parts)
    if len(parts) == 3 and not years and numbers:
        years = [2000 + numbers.pop()]
    is_a_date = (years or has_month) and len(years) + len(numbers) == len(parts)
    if not (is_a_date and numbers and all(numbers) and min(numbers) <= 12):
        return []
    found = []
    if len(numbers) == 2 and not (years and years[0] < 1990):  # 5-10 became a day of the year in which it was typed
        found.append((min(numbers), max(numbers)))
    if years and (len(numbers) == 1 or min(numbers) == 1):  # 10-20 became the first of October 2020
        found.append((max(numbers), years[0] % 100))
    return [(float(top), float(bottom)) for top, bottom in found if top < bottom]


def parse_depth_range(text: str, marks: Marks) -> tuple[float, float]:
    """The top and bottom of 0-30, 0 to 30 or 100+, where an open bottom is infinite. One number is a point.

    >>> [parse_depth_range(text, Marks()) for text in ("0–30", "100+", "+5-0", "100-120+", "15")]
    [(0.0, 30.0), (100.0, inf), (-5.0, 0.0), (100.0, 120.0), (15.0, 15.0)]
    """
    text = " ".join(text.translate(TYPOGRAPHY).split()).strip("'()[]")
    if _ranges_in_date(text):
        raise CellError("is a range that a spreadsheet turned into a date")
    if re.fullmatch(_NUMBER, text):
        return (parse_number(text, marks),) * 2
    if found := re.fullmatch(rf">=? ?({_NUMBER})|({_NUMBER}) ?\+", text):
        return parse_number(found[1] or found[2], marks), math.inf
    if not (found := _RANGE.fullmatch(text)):
        raise CellError("is not a depth range. Write it as 0-30, or as 100+ for an open bottom")
    top, bottom = (  # a plus before a depth means above the surface
        parse_number(each, marks) * (-1 if each[0] == "+" else 1) + 0.0 if each else math.inf for each in found.groups()
    )
    if bottom < top:
        raise CellError("has its bottom above its top. Depths run down from the surface, and only litter is negative")
    return top, bottom


def _ranges(reader: Columns, column: int) -> Bounds:
    """Read a column of ranges. If a date could have been either of two ranges, the one that fits the others is used."""
    found, texts = reader.parsed(column, parse=parse_depth_range), reader.table.cells[column]
    dates = [(rows, _ranges_in_date(texts.iloc[rows[0]])) for rows, *_ in found.faults]
    singles = [choices[0] for _, choices in dates if len(choices) == 1]
    tops = {*found.low.tolist(), *(top for top, _ in singles)}
    bottoms = {*found.high.tolist(), *(bottom for _, bottom in singles)}
    low, high, restored = found.low.copy(), found.high.copy(), []
    for rows, choices in dates:
        scores = [(top in bottoms) + (bottom in tops) for top, bottom in choices]
        if scores and scores.count(max(scores)) == 1:
            top, bottom = low[rows], high[rows] = choices[scores.index(max(scores))]
            restored.append(f"'{texts.iloc[rows[0]]}' as {top:g}-{bottom:g}")
        elif choices:
            both = " or ".join(f"{top:g}-{bottom:g}" for top, bottom in choices)
            message = f"is {both}, which a spreadsheet turned into a date. Type it again as text"
            reader.blame_cells(rows, column, message)
    faults = [fault for fault, (_, choices) in zip(found.faults, dates, strict=True) if not choices]
    if restored:
        reader.note(f"A spreadsheet had turned depth ranges into dates. Read {listing(restored, 5)}.")
    return reader.checked(column, replace(found, low=low, high=high, faults=faults))


def _preamble_unit(reader: Columns) -> str | None:
    found = re.search(r"(?i)depths?(?: units?| are| is| given| measured)*(?: in |: ?| \()(\w+)", reader.table.preamble)
    return found[1] if found and units.factor(found[1], "cm", held=False) else None


def _in_cm(reader: Columns, quantity: Quantity, cells: Bounds) -> tuple[Floats, Floats, RowUnits]:
    found = settle_units(reader, quantity, cells)
    if reader.table.export and (found.factors == 1).all():
        return cells.low, cells.high, found
    low, high = (np.round(each * found.factors, 4) for each in (cells.low, cells.high))  # 10, not 10.0000001
    return low, high, found


def _look_like_metres(top: Floats, bottom: Floats) -> bool:
    """Whether layers are too thin to be in centimetres."""
    thickness = (bottom - top)[bottom > top]
    if not len(thickness):
        return bool(0 < np.nanmax(top, initial=0) < 2.5 and (top % 1 > 0).any())
    has_decimals, deepest = bool((thickness % 1 > 0).any()), np.nanmax(bottom)
    return bool(deepest <= 3 or (has_decimals and np.median(thickness) < 2 and deepest < 100))


def _metres_or_not(top: Floats, bottom: Floats) -> str:
    return (
        f"no unit is stated, and depths of {np.nanmin(top):g} to {np.nanmax([top, bottom]):g} make more sense in "
        "metres than in cm. Say which with --depth-unit m or --depth-unit cm"
    )


def _judge_unit(reader: Columns, column: int, top: Floats, bottom: Floats, sites: Integers | None) -> None:
    """Record a fault for depths that look like metres, in all rows or at some sites. `top` is NaN if it has a unit."""
    is_unsure, thickness = ~np.isnan(top), (bottom - top)[bottom > top]
    if is_unsure.any() and _look_like_metres(top[is_unsure], bottom[is_unsure]):
        wrong = is_unsure
    elif sites is not None and (thickness < 1).any():
        deepest = pd.Series(bottom).groupby(sites).transform("max").to_numpy()
        wrong = is_unsure & (deepest <= 3) & np.isin(sites, sites[(bottom > top) & (bottom - top < 1)])
    else:
        wrong = np.zeros(len(top), bool)
    if wrong.any():
        reader.blame(wrong, column, _metres_or_not(top[wrong], bottom[wrong]))
    elif len(thickness) and thickness.min() >= 50 and np.median(thickness) >= 150:
        usual = np.median(thickness)
        reader.note(f"Warning: most layers are {usual:g} cm thick. If those are mm, add --depth-unit mm.")


def read_depths(
    reader: Columns, roles: dict[str, int], unit: str | None, profiles: bool, sites: Integers | None = None
) -> tuple[Floats, Floats]:
    """Read each row's top and bottom in cm, from one column of ranges or from two columns. NaN is an open bottom.

    `sites` numbers each row's site, so that one site in metres is noticed among others in centimetres.
    """
    columns = [roles["depth"]] * 2 if "depth" in roles else [roles["top"], roles["bottom"]]
    titles = [reader.table.header[column] for column in columns]
    stated = next(filter(None, [*(read_title(title).unit for title in titles), _preamble_unit(reader)]), None)
    labels = [title if read_title(title).says_something or not stated else f"{title} ({stated})" for title in titles]
    upper, lower = (
        Quantity(column, _DEPTH, label, ("--depth-unit", ""), unit, unit_column=roles.get("depth_units"))
        for column, label in zip(columns, labels, strict=True)
    )
    if "depth" in roles:
        top, low, found = _in_cm(reader, upper, _ranges(reader, columns[0]))
        bottom, high = np.where(low < np.inf, low, np.nan), low
    else:
        cells = reader.cells(columns[1])
        if len(own := cells.units.categories) == 2 and not stated:  # the top of '0' and '0.3 m'
            upper = replace(upper, label=f"{upper.label} ({own[1]})")
        top, most, _ = _in_cm(reader, upper, reader.cells(columns[0]))
        low, high, found = _in_cm(reader, lower, cells)
        reader.blame_cells(top < most, columns[0], "is a range or a limit. Give one number")
        top[top < most] = np.nan
        is_range = (low < high) & (high < np.inf)
        reader.blame_cells(is_range, columns[1], "is a range. Give one depth, or none for an open bottom")
        bottom = np.where((low == high) | ((high == np.inf) & (low > top)), low, np.nan)  # '>120' was seen down to 120
    needed = np.isnan(top) & reader.is_unblamed(columns[0]) & (profiles | ~np.isnan(low))
    reader.blame(needed, columns[0], "the top is missing. Fill it in, or remove the row")
    upside_down = "lies above the top. Depths run down from the surface, and only litter is negative"
    reader.blame_cells((bottom < top) & (high < np.inf), columns[1], upside_down)
    no_thickness = "equals the top, so the horizon has no thickness. Correct it"
    reader.blame_cells((bottom == top) & profiles, columns[1], no_thickness)
    impossible = "is not a possible depth. Correct it, or give --depth-unit"
    reader.blame_cells((top < -500) | (top > _DEEPEST_CM), columns[0], impossible)
    reader.blame_cells(bottom > _DEEPEST_CM, columns[1], impossible)
    _judge_unit(reader, columns[1], np.where(found.is_unstated, top, np.nan), bottom, sites)
    return top, bottom


def fixed_depth(text: str, unit: str | None) -> tuple[float, float]:
    """The top and bottom in cm of --depth 0-30, which holds for all the rows."""
    numbers, own = split_cell_unit(text)
    try:
        depth = parse_depth_range(numbers, Marks("decimal"))
    except CellError as error:
        raise BisError(f"--depth '{text}' names no column, and {error}.") from None
    return titled_depths(None, {text: Title("", depth=depth, depth_unit=own or None)}, unit)[text]


def titled_depths(reader: Columns | None, titles: dict[str, Title], unit: str | None) -> dict[str, tuple[float, float]]:
    """The top and bottom in cm that each title names, such as clay_0_30. NaN is an open bottom."""
    stated, found = {each.depth_unit for each in titles.values()} - {None}, {}
    shared = next(iter(stated)) if len(stated) == 1 else reader and _preamble_unit(reader)
    for text, title in titles.items():
        own = title.depth_unit or shared
        by = units.required_factor(unit or own or "cm", "cm", "depths")
        if reader and unit and own and by != units.factor(own, "cm"):
            reader.note(f"Warning: '{text}' gives its depths in {own}, and they were read in {unit}, as asked.")
        top, bottom = (round(each * by, 4) for each in title.depth or ())
        found[text] = top, bottom if bottom < math.inf else math.nan
    tops, bottoms = np.array(list(found.values())).reshape(-1, 2).T
    if found and not (unit or shared or stated) and _look_like_metres(tops, bottoms):
        raise BisError(f"In {listing(found, 3)}, {_metres_or_not(tops, bottoms)}.")
    if reader and found:
        spans = [f"{text} is {top:g} to {bottom:g} cm" for text, (top, bottom) in found.items()]
        shown = [span.replace("nan cm", "an open bottom") for span in spans]
        reader.note(f"Depths from the titles: {listing(shown, 6)}.")
    return found
