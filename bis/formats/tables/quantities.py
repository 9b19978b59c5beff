"""Deciding the unit of a column of numbers, and refusing numbers that make no sense in that unit.

A unit given by an option takes priority, followed by one in the cell itself, in a column of units beside it, and in the
title. If no unit is stated, the property's own is assumed, unless the numbers only make sense in another.
"""

import re
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.formats.cells.cell_faults import CellError
from bis.formats.cells.numbers import Bounds
from bis.formats.cells.titles import Title
from bis.formats.tables.column_notes import ColumnSummary, LayoutNote
from bis.formats.tables.columns import Columns, TakenUnit
from bis.formats.tables.table import Table
from bis.messages import Note, Option, Words, joined
from bis.soil import units
from bis.soil.catalogue import BUILT_IN
from bis.soil.conversions import common_units, conversion, factor_to, why_not
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers, Mask, groups

_UNIT_ABOVE = re.compile(r"(?im)(?:values|results|concentrations|contents|units?)(?: are)?(?: in |:? \(?)([^);,\n]+)")
_NO_UNIT = ("-", "–", "--")
_DEEPEST_IN_METRES = 15
"""A depth of the whole profile that is larger than this is not taken for metres."""


class UnitOption(NamedTuple):
    """The option that gives a quantity's unit. If it `takes` a column or an analyte, the unit follows that name."""

    keyword: str
    takes: str | None = None


@dataclass(frozen=True)
class Quantity:
    """The cells of one column that measure one property, with everything that may state their unit."""

    column: int
    measured: Property
    title: Title
    """The column's title, or the analyte's name."""
    unit_option: UnitOption
    given: str | None = None
    """The unit that the option gives."""
    rows: Integers | None = None
    """The positions of the cells in the column, or None for the whole column."""
    unit_column: int | None = None
    shared_unit_column: int | None = None
    """A column of units that stands beside another column, and may be meant for this one too."""

    @property
    def label(self) -> str:
        """What the quantity is called in messages."""
        return self.title.text

    def rows_in(self, reader: Columns) -> Integers:
        """The positions of its rows in the table."""
        return reader.every if self.rows is None else self.rows

    def options(self, *unit_names: str) -> Words:
        """The options that would choose each of these units, joined by 'or'."""
        keyword, takes = self.unit_option
        if takes is None:
            return joined(" or ", [Option(keyword, unit) for unit in unit_names])
        return joined(" or ", [Option(keyword, {self.measured.name: f"{takes}:{unit}"}) for unit in unit_names])


@dataclass(frozen=True)
class RowUnits:
    """Each row's unit, its factor to the property's unit (NaN for a fault), and whether the unit was assumed."""

    names: "pd.Categorical[str]"
    factors: Floats
    is_unstated: Mask


class _AlikeCells(NamedTuple):
    """Some of a quantity's cells, which have the same unit in them and the same beside them. Either may be ''."""

    positions: Integers
    unit_in_cell: str
    unit_beside: str

    @property
    def unit(self) -> str:
        return self.unit_in_cell or self.unit_beside


class _ChosenUnit(NamedTuple):
    """A unit, and where the file states it, if that is why it was chosen."""

    unit: str
    source: str = ""
    is_from_option: bool = False


def unit_stated_by(title: Title, measured: Property, values: Floats) -> str | None:
    """The unit that a title states for a property, whether or not the property can be in it."""
    if title.has_in_brackets(measured.unit):
        return measured.unit
    unit = title.unit or title.strange_unit
    if unit is None:
        return None
    if unit == "fraction" and not title.is_bracketed and (values > 1).any():
        return None  # 'clay fraction' may just name the particle size
    if factor_to(measured, unit):
        return unit
    is_a_suffix = title.unit and not title.is_bracketed and not set(unit) & set("/%")  # the m of clay_m
    return None if title.is_doubtful or is_a_suffix or unit == "1" or measured.name.startswith("ph_") else unit


def _unit_in_title(reader: Columns, quantity: Quantity, cells: Bounds) -> str | None:
    """The unit that the title states. One that cannot be the property's is refused, unless an option overrules it."""
    title, measured = quantity.title, quantity.measured
    unit = unit_stated_by(title, measured, cells.low)
    if unit is None or title.has_in_brackets(measured.unit):
        return unit
    factor = factor_to(measured, unit)
    if title.is_doubtful:
        if factor != 1 and not quantity.given:
            raise BisError(
                f"The column '{title.name}' of {reader.table.name} may or may not come under the heading in {unit} on "
                "its left.",
                "Say which with " + quantity.options(unit, measured.unit) + ".",
            )
        return None
    if factor or quantity.given:
        return unit
    raise BisError(
        f"The unit of '{quantity.label}' in {reader.table.name} cannot be used: {why_not(measured, unit)}.",
        "Correct it, or overrule it with " + quantity.options("UNIT") + ".",
    )


def _listed_name(unit_text: str) -> str:
    unit = units.listed(unit_text)
    return unit.name if unit else unit_text


def _units_beside(reader: Columns, quantity: Quantity) -> tuple[Integers, list[str]]:
    """The different units in the quantity's column of units, and before those each cell's number among them."""
    rows = quantity.rows_in(reader)
    if quantity.unit_column is None:
        return np.zeros(len(rows), int), [""]
    texts = reader.text(quantity.unit_column).iloc[rows]
    codes, names = pd.factorize(texts.mask(texts.isin(_NO_UNIT)).fillna(""))
    return codes, list(names)


def _alike_cells(cells: Bounds, beside_codes: Integers, beside_names: list[str], is_filled: Mask) -> list[_AlikeCells]:
    combinations = cells.units.codes.astype(int) * len(beside_names) + beside_codes
    if combinations.any():
        parts = [positions for positions in groups(combinations) if is_filled[positions].any()]
    else:
        parts = [np.arange(len(combinations))]
    return [_AlikeCells(part, str(cells.units[part[0]]), beside_names[beside_codes[part[0]]]) for part in parts]


def settle_units(reader: Columns, quantity: Quantity, cells: Bounds) -> RowUnits:
    """Decide the unit of each of the quantity's `cells`, and record in the reader where each unit was stated."""
    measured, rows = quantity.measured, quantity.rows_in(reader)
    if quantity.given and not factor_to(measured, quantity.given):
        raise BisError(f"The unit given for '{quantity.label}' cannot be used: {why_not(measured, quantity.given)}.")
    titled_unit = _unit_in_title(reader, quantity, cells)
    is_filled = ~np.isnan(cells.low) | (cells.undetected > 0)
    beside_codes, beside_names = _units_beside(reader, quantity)
    parts = _alike_cells(cells, beside_codes, beside_names, is_filled)
    stated_units = list(dict.fromkeys(_listed_name(part.unit) for part in parts if part.unit))
    is_stated_on_first_row_only = bool(beside_names[beside_codes[0]]) and (beside_codes == beside_codes[0]).sum() == 1

    code_of_unit = {measured.unit: 0}
    codes = np.zeros(len(rows), np.int16)
    factors = np.ones(len(rows))
    is_unstated = np.zeros(len(rows), bool)
    for part in parts:
        positions = part.positions
        are_zeros = not np.nan_to_num(cells.low[positions]).any()  # which people write without a unit
        may_inherit = len(stated_units) == 1 and (is_stated_on_first_row_only or are_zeros)
        try:
            chosen = _choose(reader, quantity, part, titled_unit, stated_units, may_inherit)
        except CellError as error:
            reader.blame_cells(rows[positions][is_filled[positions]], quantity.column, error.cause, error.remedy)
            factors[positions] = np.nan
            continue
        factor, how = conversion(measured, chosen.unit, quantity.label) or (1.0, "")
        taken = TakenUnit(quantity.label, _listed_name(chosen.unit), chosen.source, chosen.is_from_option, how)
        factors[positions] = factor
        is_unstated[positions] = taken.is_assumed
        codes[positions] = code_of_unit.setdefault(taken.unit, len(code_of_unit))
        if is_filled[positions].any():
            reader.taken.append(taken)
    return RowUnits(pd.Categorical.from_codes(codes, pd.Index(list(code_of_unit))), factors, is_unstated)


def _choose(
    reader: Columns,
    quantity: Quantity,
    part: _AlikeCells,
    titled_unit: str | None,
    stated_units: list[str],
    may_inherit: bool,
) -> _ChosenUnit:
    """Choose the unit of some cells. If they `may_inherit`, they can take the one unit that the other cells state."""
    measured, given = quantity.measured, quantity.given
    factor_of = partial(factor_to, measured)
    beside = "" if quantity.unit_column is None else f"the column '{reader.table.header[quantity.unit_column]}'"
    if part.unit_in_cell:
        unit, source = part.unit_in_cell, "its cells"
    elif part.unit_beside:
        unit, source = part.unit_beside, beside
    else:
        unit, source = titled_unit or "", "its title"

    # 25% is a way to write the fraction 0.25, so there the option does not overrule the cell.
    if given and not (part.unit_in_cell == "%" and units.factor(given, "1") == 1):
        if unit and factor_of(unit) != factor_of(given):
            contradiction = f"'{quantity.label}' is in {unit} according to {source}, and was read in {given}, as "
            reader.note(Note.warning(contradiction + quantity.options(given) + " asks."))
        return _ChosenUnit(given, is_from_option=True)
    if unit and not factor_of(unit):
        raise CellError(f"has a unit that cannot be used: {why_not(measured, unit)}.", "Correct it.")
    if unit and not part.unit_in_cell and titled_unit and factor_of(titled_unit) != factor_of(unit):
        raise CellError(
            f"is in {unit} according to {beside}, and in {titled_unit} according to its title.",
            "Say which with " + quantity.options(unit, titled_unit) + ".",
        )
    if unit:
        return _ChosenUnit(unit, source)
    if may_inherit and factor_of(stated_units[0]):
        return _ChosenUnit(stated_units[0], beside or "its cells")
    units_in_sheet = [*stated_units, *_units_further_off(reader, quantity)]
    if rivals := [rival for rival in units_in_sheet if factor_of(rival) not in (None, 1)]:
        raise CellError(
            f"has no unit, where the sheet has other values in {listing(rivals, 3)}.",
            "Fill it in, or say which with " + quantity.options(rivals[0], measured.unit) + ".",
        )
    return _ChosenUnit(measured.unit)


def _units_further_off(reader: Columns, quantity: Quantity) -> list[str]:
    """The units that may be meant for a quantity too: those of another column, and one named above the header."""
    unit_names = []
    if quantity.shared_unit_column is not None:
        unit_names += list(reader.text(quantity.shared_unit_column).dropna().unique())
    if above := unit_above_the_header(reader.table):
        unit_names.append(above)
    return unit_names


def unit_above_the_header(table: Table) -> str | None:
    """The unit of a line such as 'All results in mg/kg'."""
    above = _UNIT_ABOVE.search(table.preamble)
    return above[1].strip() if above else None


def _are_too_small(measured: Property, values: Floats) -> bool:
    """Whether values look like metres where centimetres are wanted, or like fractions where percentages are."""
    largest, median = values.max(), np.median(values)
    usual_low = measured.usual_low or 0
    if measured.whole_profile:
        return bool(median < usual_low and largest < _DEEPEST_IN_METRES and (values % 1 > 0).any())
    if measured.name == "coarse_fragments":
        return bool(largest < 1)
    floor = min(usual_low, 1)
    return bool(largest <= floor and median < floor)


def likelier_units(measured: Property, values: Floats) -> list[str]:
    """The units in which a batch of values makes sense, if it makes none in the property's own."""
    values = values[np.isfinite(values) & (values != 0)]
    if not len(values) or measured.name not in BUILT_IN:
        return []
    least, most = measured.bounds
    are_too_small = _are_too_small(measured, values)
    impossible_count = int(((values < least) | (values > most)).sum())
    are_mostly_impossible = impossible_count > max(len(values) / 2, 1)
    if not (are_mostly_impossible or (are_too_small and values.min() > 0)):
        return []
    likelier = []
    for unit in dict.fromkeys(common_units(measured)):
        factor = factor_to(measured, unit) or 1
        possible_share = np.mean((least <= values * factor) & (values * factor <= most))
        if (factor > 1) == are_too_small and possible_share > 0.9:
            likelier.append(unit)
    return likelier


def _shown_bounds(measured: Property) -> str:
    least, most = measured.bounds
    if most == np.inf:
        return f"at least {least:g} {measured.unit}"
    if least == -np.inf:
        return f"at most {most:g} {measured.unit}"
    return f"{least:g} to {most:g} {measured.unit}"


def in_own_unit(
    reader: Columns, quantity: Quantity, low: Floats, high: Floats, row_units: RowUnits
) -> tuple[Floats, Floats]:
    """Convert the bounds to the property's unit. An impossible value, or a batch in an unlikely unit, is a fault."""
    measured, rows = quantity.measured, quantity.rows_in(reader)
    low, high = units.convert(low, row_units.factors), units.convert(high, row_units.factors)
    lacks_unit = row_units.is_unstated & ~np.isnan(low)
    unitless_values = np.where(np.isfinite(high), high, low)[lacks_unit & (low > -np.inf)]
    if likelier := likelier_units(measured, unitless_values):
        reader.blame(
            rows[lacks_unit],
            quantity.column,
            f"no unit is stated, and values of {unitless_values.min():g} to {unitless_values.max():g} are unlikely or "
            f"impossible for {measured.name} in {measured.unit}. They make sense in {' or '.join(likelier)}.",
            "Say which with " + quantity.options(*likelier, measured.unit) + ".",
        )
        low[lacks_unit] = high[lacks_unit] = np.nan
    least, most = measured.bounds
    is_impossible = np.zeros(len(low), bool)
    for bound in (low, high):
        is_impossible |= np.isfinite(bound) & ((bound < least) | (bound > most))
    for unit in row_units.names[is_impossible].unique():
        cause = f"is impossible for {measured.name} ({_shown_bounds(measured)})."
        reader.blame_cells(
            rows[is_impossible & (row_units.names == unit)],
            quantity.column,
            cause if unit == "1" else f"{unit} {cause}",
            "Correct it or its unit, or if it means no value, name it with " + Option("missing") + ".",
        )
    return np.where(is_impossible, np.nan, low), np.where(is_impossible, np.nan, high)


def read_quantity(reader: Columns, quantity: Quantity) -> tuple[Floats, Floats]:
    """The lower and upper bound of each cell, in the property's unit."""
    cells = reader.cells(quantity.column, quantity.rows, quantity.given or quantity.measured.unit)
    return in_own_unit(reader, quantity, cells.low, cells.high, settle_units(reader, quantity, cells))


def notes_on_units(taken_units: list[TakenUnit]) -> list[Note]:
    """The load's notes on the units that it read from the file, and on those that it had to assume."""
    read, assumed = [], []
    for taken in taken_units:
        if taken.source:
            read.append(f"{taken.label} in {taken.shown}, from {taken.source}")
        elif taken.is_from_option and taken.how:  # the user knows the unit, but not how it is converted
            read.append(f"{taken.label} in {taken.shown}, from the option")
        elif taken.is_assumed and taken.unit != "1":
            assumed.append(f"{taken.label} in {taken.unit}")
    notes: list[Note] = []
    if read:
        notes.append(ColumnSummary(f"Units read: {'; '.join(dict.fromkeys(read))}."))
    if assumed:
        notes.append(LayoutNote(f"No unit is stated, so these were assumed: {'; '.join(dict.fromkeys(assumed))}."))
    return notes
