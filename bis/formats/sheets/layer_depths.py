"""Reading depths: from a top and a bottom, from a range in one cell, or from the titles of the values."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.formats.cells.cell_faults import CellError
from bis.formats.cells.numbers import Bounds, Marks, split_cell_unit
from bis.formats.cells.titles import Title, key_of
from bis.formats.cells.typed_depths import (
    BOTTOM_ABOVE_TOP,
    DEPTHS_RUN_DOWN,
    parse_depth_range,
    parse_range_ends,
    ranges_in_date,
)
from bis.formats.finder.depth_judge import is_a_name
from bis.formats.finder.questions import Question
from bis.formats.sheets.depth_direction import counts_downwards
from bis.formats.sheets.named_depths import name_their_ranges, ranges_by_name
from bis.formats.tables.columns import Columns
from bis.formats.tables.quantities import Quantity, RowUnits, UnitOption, settle_units
from bis.messages import AddOption, Note, Option
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers, Mask

_DEPTH = Property("depths", "cm")
_HIGHEST_CM = -500
_DEEPEST_CM = 1e5
_MOST_SHOWN_NAMES = 6
_DECIMALS = 4  # so that 0.1 m is 10 cm, and not 10.0000001
_DEEPEST_IN_METRES = 3
"""Profiles that go no deeper than this are taken to be in metres."""
_SAY_METRES_OR_CM = "Say which with " + Option("depth_unit", "m") + " or " + Option("depth_unit", "cm") + "."


def shown_depths(top_cm: float, bottom_cm: float) -> str:
    """A depth range for a message. A bottom that is not finite is open."""
    return f"{top_cm:g} to {bottom_cm:g} cm" if math.isfinite(bottom_cm) else f"{top_cm:g} to an open bottom"


def _named_ranges(reader: Columns, column: int, names: Sequence[str], unit: str | None) -> tuple[Floats, Mask]:
    """The top and bottom in cm (rows, 2) of the cells that `names` explains, and which cells hold any name."""
    ranges = ranges_by_name(names, unit)
    cells = reader.text(column)
    named_cm = np.full((len(cells), 2), np.nan)
    unknown_names = []
    for text in cells.dropna().unique():
        if key_of(text) in ranges:
            named_cm[cells == text] = ranges[key_of(text)]
        elif is_a_name(text):
            unknown_names.append(text)
    if unknown_names:
        shown_names = list({key_of(name): name for name in unknown_names}.values())[:_MOST_SHOWN_NAMES]
        title, remedy = reader.table.header[column], name_their_ranges(shown_names)
        reader.blame_cells(cells.isin(unknown_names).to_numpy(), column, "is not a depth range.", remedy)
        reader.note(Question(f"'{title}' has {listing(shown_names)} in place of depths.", remedy))
    return named_cm, ~np.isnan(named_cm[:, 0]) | cells.isin(unknown_names).to_numpy()


def _ranges(reader: Columns, column: int, is_named: Mask) -> Bounds:
    """Read a column of ranges. If a date could have been either of two ranges, the one that fits the others is used."""
    parsed = reader.parsed(column, parse=parse_range_ends)
    parsed = replace(parsed, faults=[fault for fault in parsed.faults if not is_named[fault.positions[0]]])
    faulty_texts = [reader.table.cells[column].iloc[fault.positions[0]] for fault in parsed.faults]
    readings_of_faults = [ranges_in_date(text) for text in faulty_texts]
    sure_readings = [readings[0] for readings in readings_of_faults if len(readings) == 1]
    known_tops = {*parsed.low.tolist(), *(top for top, _ in sure_readings)}
    known_bottoms = {*parsed.high.tolist(), *(bottom for _, bottom in sure_readings)}
    tops, bottoms = np.where(is_named, np.nan, [parsed.low, parsed.high])
    other_faults, restored = [], []
    for fault, text, readings in zip(parsed.faults, faulty_texts, readings_of_faults, strict=True):
        if not readings:
            other_faults.append(fault)
            continue
        adjoining_ends = [(top in known_bottoms) + (bottom in known_tops) for top, bottom in readings]
        if adjoining_ends.count(max(adjoining_ends)) == 1:
            top, bottom = readings[adjoining_ends.index(max(adjoining_ends))]
            tops[fault.positions], bottoms[fault.positions] = top, bottom
            restored.append(f"'{text}' as {top:g}-{bottom:g}")
        else:
            either = " or ".join(f"{top:g}-{bottom:g}" for top, bottom in readings)
            cause = f"is {either}, which a spreadsheet turned into a date."
            reader.blame_cells(fault.positions, column, cause, "Type it again as text.")
    if restored:
        reader.note(Note(f"A spreadsheet had turned depth ranges into dates. Read {listing(restored, 5)}."))
    return reader.checked(column, replace(parsed, low=tops, high=bottoms, faults=other_faults))


def _preamble_unit(reader: Columns) -> str | None:
    stated = re.search(r"(?i)depths?(?: units?| are| is| given| measured)*(?: in |: ?| \()(\w+)", reader.table.preamble)
    return stated[1] if stated and units.factor(stated[1], "cm", held=False) else None


def _in_cm(reader: Columns, quantity: Quantity, cells: Bounds) -> tuple[Floats, Floats, RowUnits]:
    row_units = settle_units(reader, quantity, cells)
    if reader.table.export and (row_units.factors == 1).all():  # stored depths come back with all their digits
        return cells.low, cells.high, row_units
    low_cm = np.round(cells.low * row_units.factors, _DECIMALS)
    high_cm = np.round(cells.high * row_units.factors, _DECIMALS)
    return low_cm, high_cm, row_units


def _look_like_metres(tops: Floats, bottoms: Floats) -> bool:
    """Whether layers are too thin to be in centimetres."""
    thicknesses = (bottoms - tops)[bottoms > tops]
    if not len(thicknesses):  # they are points
        return bool(0 < np.nanmax(tops, initial=0) < 2.5 and (tops % 1 > 0).any())
    farthest = max(np.nanmax(bottoms), -np.nanmin(tops))  # from the surface, which litter lies above
    are_thin_with_decimals = (thicknesses % 1 > 0).any() and np.median(thicknesses) < 2
    return bool(farthest <= _DEEPEST_IN_METRES or (are_thin_with_decimals and farthest < 100))


def _likelier_in_metres(tops: Floats, bottoms: Floats) -> str:
    return (
        f"no unit is stated, and depths of {np.nanmin(tops):g} to {np.nanmax([tops, bottoms]):g} make more sense in "
        "metres than in cm."
    )


def _judge_unit(reader: Columns, column: int, tops: Floats, bottoms: Floats, sites: Integers | None) -> None:
    """Record a fault for depths that look like metres, in all rows or at some sites. A top with a unit is NaN here."""
    lacks_unit = ~np.isnan(tops)
    thicknesses = (bottoms - tops)[bottoms > tops]
    if lacks_unit.any() and _look_like_metres(tops[lacks_unit], bottoms[lacks_unit]):
        is_in_metres = lacks_unit
    elif sites is not None and (thicknesses < 1).any():
        deepest_at_site = pd.Series(bottoms).groupby(sites).transform("max").to_numpy()
        sites_with_thin_layers = sites[(bottoms > tops) & (bottoms - tops < 1)]
        is_in_metres = lacks_unit & (deepest_at_site <= _DEEPEST_IN_METRES) & np.isin(sites, sites_with_thin_layers)
    else:
        is_in_metres = np.zeros(len(tops), bool)
    if is_in_metres.any():
        cause = _likelier_in_metres(tops[is_in_metres], bottoms[is_in_metres])
        reader.blame(is_in_metres, column, cause, _SAY_METRES_OR_CM)
    elif len(thicknesses) and thicknesses.min() >= 50 and np.median(thicknesses) >= 150:
        remedy = "If those are mm, " + AddOption("depth_unit", "mm") + "."
        reader.note(Note.warning(f"most layers are {np.median(thicknesses):g} cm thick.", remedy))


def _turned_over(tops: Floats, bottoms: Floats) -> tuple[Floats, Floats]:
    """Depths that count downwards from zero, as depths below the surface. An infinite bottom is open either way."""
    tops, bottoms = 0 - tops, np.where(np.isinf(bottoms), np.inf, 0 - bottoms)
    are_swapped = (bottoms < tops).sum() > ((bottoms > tops) & np.isfinite(bottoms)).sum()
    return (np.where(np.isinf(bottoms), np.nan, bottoms), tops) if are_swapped else (tops, bottoms)


def read_depths(
    reader: Columns,
    roles: dict[str, int],
    unit: str | None,
    profiles: bool,
    sites: Integers | None = None,
    is_bare: Mask | None = None,
) -> tuple[Floats, Floats]:
    """Read each row's top and bottom in cm, from one column of ranges or from two columns. NaN is an open bottom.

    `sites` numbers each row's site, so that one site in metres is noticed among others in centimetres. A row that
    `is_bare` has no value or sample. If it has no thickness either, it is no horizon, and both its depths are NaN.
    """
    # Not every kind of load has these two options.
    depth_names = getattr(reader.options, "depth_name", ())
    negative_depths = getattr(reader.options, "negative_depths", None)
    has_ranges = "depth" in roles
    top_column = roles["depth" if has_ranges else "top"]
    bottom_column = roles["depth" if has_ranges else "bottom"]
    titles = reader.table.titles
    shared_unit = titles[top_column].unit or titles[bottom_column].unit or _preamble_unit(reader)

    def quantity_of(column: int) -> Quantity:
        title = titles[column]
        if shared_unit and not title.says_something:
            title = title.with_unit(shared_unit)
        return Quantity(column, _DEPTH, title, UnitOption("depth_unit"), unit, unit_column=roles.get("depth_units"))

    # A bottom has bounds, which differ where it is written as >120.
    upper = quantity_of(top_column)
    if has_ranges:
        named_cm, is_named = _named_ranges(reader, top_column, depth_names, unit)
        top_cm, least_bottom_cm, row_units = _in_cm(reader, upper, _ranges(reader, top_column, is_named))
        is_marked_as_litter = reader.table.cells[top_column].str.match(r"\+").to_numpy()  # as +5-0 is
        signed_cm = np.where(is_marked_as_litter, np.nan, [top_cm, least_bottom_cm])
        if counts_downwards(reader, roles, signed_cm[0], signed_cm[1], sites, negative_depths):
            top_cm, least_bottom_cm = np.where(is_marked_as_litter, [top_cm, least_bottom_cm], _turned_over(*signed_cm))
        top_cm, least_bottom_cm = np.where(is_named, named_cm.T, [top_cm, least_bottom_cm])
        most_bottom_cm = least_bottom_cm
        bottom_cm = np.where(least_bottom_cm < np.inf, least_bottom_cm, np.nan)
        lacks_unit = row_units.is_unstated & ~is_named
    else:
        bottom_cells = reader.cells(bottom_column)
        units_in_bottoms = [name for name in bottom_cells.units.categories if name]
        if len(units_in_bottoms) == 1 and not shared_unit:  # the top of '0' and '0.3 m'
            upper = replace(upper, title=upper.title.with_unit(units_in_bottoms[0]))
        top_cm, most_top_cm, _ = _in_cm(reader, upper, reader.cells(top_column))
        least_bottom_cm, most_bottom_cm, row_units = _in_cm(reader, quantity_of(bottom_column), bottom_cells)
        is_vague_top = top_cm < most_top_cm
        reader.blame_cells(is_vague_top, top_column, "is a range or a limit.", "Give one number.")
        top_cm[is_vague_top] = np.nan
        written_bottom_cm = np.where(least_bottom_cm == -np.inf, most_bottom_cm, least_bottom_cm)
        if counts_downwards(reader, roles, top_cm, written_bottom_cm, sites, negative_depths):
            is_limit = np.isinf(least_bottom_cm) | np.isinf(most_bottom_cm)  # both <-120 and >-120 mean deeper
            width_cm = np.where(is_limit, np.inf, most_bottom_cm - least_bottom_cm)
            top_cm, least_bottom_cm = _turned_over(top_cm, written_bottom_cm)
            most_bottom_cm = least_bottom_cm + width_cm
        is_range = (least_bottom_cm < most_bottom_cm) & (most_bottom_cm < np.inf)
        reader.blame_cells(is_range, bottom_column, "is a range.", "Give one depth, or none for an open bottom.")
        lacks_unit = row_units.is_unstated
        was_seen_down_to = (most_bottom_cm == np.inf) & (least_bottom_cm > top_cm)
        bottom_cm = np.where((least_bottom_cm == most_bottom_cm) | was_seen_down_to, least_bottom_cm, np.nan)

    needs_depths = np.full(len(top_cm), profiles)
    if is_bare is not None:
        is_marker = is_bare & (top_cm == bottom_cm)
        top_cm[is_marker] = bottom_cm[is_marker] = least_bottom_cm[is_marker] = np.nan
        needs_depths &= ~is_bare
    lacks_top = np.isnan(top_cm) & reader.is_unblamed(top_column) & (needs_depths | ~np.isnan(least_bottom_cm))
    reader.blame(lacks_top, top_column, "the top is missing.", "Fill it in, or remove the row.")
    cause = BOTTOM_ABOVE_TOP if has_ranges else "lies above the top."
    is_upside_down = (bottom_cm < top_cm) & (most_bottom_cm < np.inf)
    reader.blame_cells(is_upside_down, bottom_column, cause, DEPTHS_RUN_DOWN)
    if profiles:
        cause = "equals the top, so the horizon has no thickness."
        reader.blame_cells(bottom_cm == top_cm, bottom_column, cause, "Correct it.")
    cause, remedy = "is not a possible depth.", "Correct it, or give " + Option("depth_unit") + "."
    reader.blame_cells((top_cm < _HIGHEST_CM) | (top_cm > _DEEPEST_CM), top_column, cause, remedy)
    reader.blame_cells(bottom_cm > _DEEPEST_CM, bottom_column, cause, remedy)
    _judge_unit(reader, bottom_column, np.where(lacks_unit, top_cm, np.nan), bottom_cm, sites)
    return top_cm, bottom_cm


def fixed_depth(text: str, unit: str | None) -> tuple[float, float]:
    """The top and bottom in cm of a range such as 0-30, which the option `depth` gives for all the rows."""
    numbers, unit_in_text = split_cell_unit(text)
    try:
        depth = parse_depth_range(numbers, Marks("decimal"))
    except CellError as error:
        raise BisError(Option("depth") + f" '{text}' names no column, and " + error.cause, error.remedy) from None
    return titled_depths(None, [Title(text, "", depth=depth, depth_unit=unit_in_text or None)], unit)[text]


def titled_depths(reader: Columns | None, titles: Iterable[Title], unit: str | None) -> dict[str, tuple[float, float]]:
    """The top and bottom in cm that each title names, such as clay_0_30, by its text. NaN is an open bottom."""
    titles = list(titles)
    stated_units = {title.depth_unit for title in titles if title.depth_unit}
    if len(stated_units) == 1:
        shared_unit: str | None = next(iter(stated_units))
    else:
        shared_unit = _preamble_unit(reader) if reader else None
    depths = {}
    for title in titles:
        stated_unit = title.depth_unit or shared_unit
        factor = units.required_factor(unit or stated_unit or "cm", "cm", "depths")
        if reader and unit and stated_unit and factor != units.factor(stated_unit, "cm"):
            cause = f"'{title.text}' gives its depths in {stated_unit}, and they were read in {unit}, as asked."
            reader.note(Note.warning(cause))
        top_cm, bottom_cm = (round(depth * factor, _DECIMALS) for depth in title.depth or ())
        depths[title.text] = (top_cm, bottom_cm if bottom_cm < math.inf else math.nan)
    if not depths:
        return depths
    tops, bottoms = np.array(list(depths.values())).T
    if not (unit or shared_unit or stated_units) and _look_like_metres(tops, bottoms):
        raise BisError(f"In {listing(depths, 3)}, {_likelier_in_metres(tops, bottoms)}", _SAY_METRES_OR_CM)
    if reader:
        shown = [f"{text} is {shown_depths(*depth)}" for text, depth in depths.items()]
        reader.note(Note(f"Depths from the titles: {listing(shown, 6)}."))
    return depths
