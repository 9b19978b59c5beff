"""Deciding the unit of a column of numbers, and refusing numbers that make no sense in that unit.

A unit given by an option takes priority, followed by one in the cell itself, in a column of units beside it, and in the
title. If no unit is stated, the property's own is assumed, unless the numbers only make sense in another.
"""

import re
import shlex
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.formats.cells.numbers import Bounds
from bis.formats.cells.titles import Title, read_title
from bis.formats.tables.columns import Columns, TakenUnit
from bis.soil import units
from bis.soil.catalogue import BUILT_IN
from bis.soil.conversions import common_units, conversion, factor_to, why_not
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers, Mask, groups

_UNIT_ABOVE = re.compile(r"(?im)(?:values|results|concentrations|contents|units?)(?: are)?(?: in |:? \(?)([^);,\n]+)")
_NO_UNIT = ("-", "–", "--")


@dataclass(frozen=True)
class Quantity:
    """The cells of one column that measure one property, with everything that may state their unit."""

    column: int
    measured: Property
    label: str
    """The column's title, or the analyte's name."""
    option: tuple[str, str]
    """The option that gives the unit, and what stands before the unit in its text."""
    given: str | None = None
    rows: Integers | None = None
    """The positions of the cells in the column, or None for the whole column."""
    unit_column: int | None = None
    shared_unit_column: int | None = None
    """A column of units that stands beside another column, and may be meant for this one too."""

    @property
    def title(self) -> Title:
        """What the label says. An analyte that has its property's own name, such as clay_2015, says nothing more."""
        return (
            Title(self.label) if self.rows is not None and self.label == self.measured.name else read_title(self.label)
        )

    def rows_in(self, reader: Columns) -> Integers:
        """The positions of its rows in the table."""
        return reader.every if self.rows is None else self.rows

    def options(self, *choices: str) -> str:
        """The options that would choose each of these units, as they are typed in a shell, joined by 'or'."""
        return " or ".join(shlex.join([self.option[0], self.option[1] + unit]) for unit in choices)


@dataclass(frozen=True)
class RowUnits:
    """Each row's unit, its factor to the property's unit (NaN for a fault), and whether the unit was assumed."""

    names: pd.Categorical
    factors: Floats
    is_unstated: Mask


def _titled(reader: Columns, quantity: Quantity, cells: Bounds) -> str | None:
    """The unit that the title states. One that cannot be the property's is refused, unless an option overrules it."""
    title, measured = quantity.title, quantity.measured
    unit = title.unit or title.strange_unit
    if f"({measured.unit})" in quantity.label:
        return measured.unit
    if unit is None or (unit == "fraction" and not title.is_bracketed and (cells.low > 1).any()):
        return None  # 'clay fraction' may just name the particle size
    if by := factor_to(measured, unit):
        if title.is_doubtful and by != 1 and not quantity.given:
            raise BisError(
                f"The column '{title.name}' of {reader.table.name} may or may not come under the heading in {unit} on "
                f"its left. Say which with {quantity.options(unit, measured.unit)}."
            )
        return None if title.is_doubtful else unit
    is_a_suffix = title.unit and not title.is_bracketed and not set(unit) & set("/%")  # the m of clay_m
    if is_a_suffix or title.is_doubtful or unit == "1" or measured.name.startswith("ph_"):
        return None
    if quantity.given:
        return unit
    raise BisError(
        f"The unit of '{quantity.label}' in {reader.table.name} cannot be used: {why_not(measured, unit)}. "
        f"Correct it, or overrule it with {quantity.options('UNIT')}."
    )


def _name(unit: str) -> str:
    found = units.listed(unit)
    return found.name if found else unit


def settle_units(reader: Columns, quantity: Quantity, cells: Bounds) -> RowUnits:
    """Decide the unit of each of the quantity's `cells`, and record in the reader where each unit was stated."""
    measured, rows = quantity.measured, quantity.rows_in(reader)
    if quantity.given and not factor_to(measured, quantity.given):
        raise BisError(f"The unit given for '{quantity.label}' cannot be used: {why_not(measured, quantity.given)}.")
    titled, is_filled = _titled(reader, quantity, cells), ~np.isnan(cells.low) | (cells.undetected > 0)
    beside, beside_names = np.zeros(len(rows), int), [""]
    if quantity.unit_column is not None:
        texts = reader.text(quantity.unit_column).iloc[rows]
        beside, distinct = pd.factorize(texts.mask(texts.isin(_NO_UNIT)).fillna(""))
        beside_names = list(distinct)
    kinds = cells.units.codes.astype(int) * len(beside_names) + beside
    kinds_found = [part for part in groups(kinds) if is_filled[part].any()] if kinds.any() else [np.arange(len(rows))]
    said = [(str(cells.units[part[0]]), beside_names[beside[part[0]]]) for part in kinds_found]
    stated = list(dict.fromkeys(_name(own or other) for own, other in said if own or other))
    names, codes = {measured.unit: 0}, np.zeros(len(rows), np.int16)
    factors, is_unstated = np.ones(len(rows)), np.zeros(len(rows), bool)
    is_first_only = bool(beside_names[beside[0]]) and (beside == beside[0]).sum() == 1
    for part, (own, other) in zip(kinds_found, said, strict=True):
        inherits = len(stated) == 1 and (is_first_only or not np.nan_to_num(cells.low[part]).any())
        try:
            unit, source = _choose(reader, quantity, own, other, titled, stated, inherits)
        except BisError as error:
            reader.blame_cells(rows[part][is_filled[part]], quantity.column, str(error))
            factors[part] = np.nan
            continue
        by, how = conversion(measured, unit, quantity.label) or (1.0, "")
        factors[part], is_unstated[part], codes[part] = by, not source, names.setdefault(_name(unit), len(names))
        if is_filled[part].any():
            reader.taken.append(TakenUnit(quantity.label, _name(unit), source, how))
    return RowUnits(pd.Categorical.from_codes(codes, list(names)), factors, is_unstated)


def _choose(
    reader: Columns, quantity: Quantity, own: str, other: str, titled: str | None, stated: list[str], inherits: bool
) -> tuple[str, str]:
    """Choose the unit of cells that have the unit `own` in them and `other` beside them, and say where it is from."""
    measured, given, size = quantity.measured, quantity.given, partial(factor_to, quantity.measured)
    beside = "" if quantity.unit_column is None else f"the column '{reader.table.header[quantity.unit_column]}'"
    unit, source = (own, "its cells") if own else (other, beside) if other else (titled, "its title")
    if given and not (own == "%" and units.factor(given, "1") == 1):  # 25% is a way to write the fraction 0.25
        if unit and size(unit) != size(given):
            reader.note(
                f"Warning: '{quantity.label}' is in {unit} according to {source}, and was read in {given}, as "
                f"{quantity.options(given)} asks."
            )
        return given, "the option"
    if unit and not size(unit):
        raise BisError(f"has a unit that cannot be used: {why_not(measured, unit)}. Correct it")
    if other and not own and titled and size(titled) != size(other):
        both = f"is in {other} according to {beside}, and in {titled} according to its title"
        raise BisError(f"{both}. Say which with {quantity.options(other, titled)}")
    if unit:
        return unit, source
    if inherits and size(stated[0]):
        return stated[0], beside or "its cells"
    if quantity.shared_unit_column is not None:
        stated = [*stated, *reader.text(quantity.shared_unit_column).dropna().unique()]
    if above := _UNIT_ABOVE.search(reader.table.preamble):
        stated = [*stated, above[1].strip()]
    if rivals := [each for each in stated if size(each) not in (None, 1)]:
        raise BisError(
            f"has no unit, where the sheet has other values in {listing(rivals, 3)}. Fill it in, or "
            f"say which with {quantity.options(rivals[0], measured.unit)}"
        )
    return measured.unit, ""


def likelier_units(measured: Property, values: Floats) -> list[str]:
    """The units in which a batch of values makes sense, if it makes none in the property's own."""
    values = values[np.isfinite(values) & (values != 0)]
    if not len(values) or measured.name not in BUILT_IN:
        return []
    (least, most), largest, median = measured.bounds, values.max(), np.median(values)
    impossible = int(((values < least) | (values > most)).sum())
    if measured.whole_profile:
        too_small = median < (measured.usual_low or 0) and largest < 15 and (values % 1 > 0).any()
    elif measured.name == "coarse_fragments":
        too_small = largest < 1
    else:
        floor = min(measured.usual_low or 0, 1)
        too_small = largest <= floor and median < floor
    if not (too_small and values.min() > 0) and not impossible > max(len(values) / 2, 1):
        return []
    factors = {unit: factor_to(measured, unit) or 1 for unit in common_units(measured)}
    possible = {unit: np.mean((least <= values * by) & (values * by <= most)) for unit, by in factors.items()}
    return [unit for unit, by in factors.items() if (by > 1) == too_small and possible[unit] > 0.9]


def in_own_unit(
    reader: Columns, quantity: Quantity, low: Floats, high: Floats, found: RowUnits
) -> tuple[Floats, Floats]:
    """Convert the bounds to the property's unit. An impossible value, or a batch in an unlikely unit, is a fault."""
    measured, rows = quantity.measured, quantity.rows_in(reader)
    low, high = units.convert(low, found.factors), units.convert(high, found.factors)
    batch = found.is_unstated & ~np.isnan(low)
    known = np.where(np.isfinite(high), high, low)[batch & (low > -np.inf)]
    if likelier := likelier_units(measured, known):
        reader.blame(
            rows[batch],
            quantity.column,
            f"no unit is stated, and values of {known.min():g} to {known.max():g} are unlikely or impossible for "
            f"{measured.name} in {measured.unit}. They make sense in {' or '.join(likelier)}. "
            f"Say which with {quantity.options(*likelier, measured.unit)}",
        )
        low[batch] = high[batch] = np.nan
    least, most = measured.bounds
    wrong = np.zeros(len(low), bool)
    for bound in (low, high):
        wrong |= np.isfinite(bound) & ((bound < least) | (bound > most))
    span = f"{least:g} to {most:g}".replace("-inf to", "at most")
    span = f"at least {least:g}" if most == np.inf else span
    for unit in found.names[wrong].unique():
        problem = f"{'' if unit == '1' else unit + ' '}is impossible for {measured.name} ({span} {measured.unit})"
        remedy = "Correct it or its unit, or if it means no value, name it with --missing"
        reader.blame_cells(rows[wrong & (found.names == unit)], quantity.column, f"{problem}. {remedy}")
    return np.where(wrong, np.nan, low), np.where(wrong, np.nan, high)


def read_quantity(reader: Columns, quantity: Quantity) -> tuple[Floats, Floats]:
    """The lower and upper bound of each cell, in the property's unit."""
    cells = reader.cells(quantity.column, quantity.rows, quantity.given or quantity.measured.unit)
    return in_own_unit(reader, quantity, cells.low, cells.high, settle_units(reader, quantity, cells))


def notes_on_units(taken: list[TakenUnit]) -> list[str]:
    """The load's notes on the units that it read from the file, and on those that it had to assume."""
    told = [each for each in taken if each.source and (each.source != "the option" or each.how)]
    read = [f"{each.label} in {each.shown}, from {each.source}" for each in told]
    assumed = [f"{each.label} in {each.unit}" for each in taken if not each.source and each.unit != "1"]
    lists = {"Units read": read, "No unit is stated, so these were assumed": assumed}
    return [f"{start}: {'; '.join(dict.fromkeys(found))}." for start, found in lists.items() if found]
