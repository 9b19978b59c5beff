"""Typed columns from a table's cells, with their faults noted."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, unknown
from bis.formats import units
from bis.formats.codes import codes_among
from bis.formats.faults import Ledger
from bis.formats.numbers import (
    Bounds,
    Evidence,
    Parser,
    evidence_in,
    is_missing,
    marks_for,
    numbers_among,
    parse_bounds,
    parse_column,
)
from bis.formats.table import ReadOptions, Table
from bis.formats.titles import key_of
from bis.formats.units import Property
from bis.stats.arrays import Floats, Integers, Mask, groups


@dataclass(frozen=True)
class TakenUnit:
    """The unit in which a column or an analyte was read, and where that was said. `source` is '' if nowhere."""

    label: str
    unit: str
    source: str
    how: str
    """Words for a conversion that rests on chemistry, or ''."""

    @property
    def shown(self) -> str:
        return f"{self.unit} {self.how}".strip()


def split_pair(text: str, option: str, form: str) -> tuple[str, str]:
    """The two sides of an option such as --label NAME=COLUMN."""
    name, _, rest = text.partition("=")
    if not name.strip() or not rest.strip():
        raise BisError(f"{option} '{text}' cannot be read. Write it as {form}.")
    return name.strip(), rest.strip()


def known_property(name: str, properties: dict[str, Property]) -> Property:
    if name not in properties:
        raise unknown("property", name, properties, f"A new one is added by `bis property add {name} --unit UNIT`.")
    return properties[name]


def split_column(text: str, tables: Iterable[Table]) -> tuple[str, str | None]:
    """COLUMN[:UNIT], where the column's own name may hold a colon."""
    titles = {key_of(each) for table in tables for title in table.header for each in (title, title.partition(" (")[0])}
    if ":" not in text or key_of(text) in titles:
        return text, None
    column, _, unit = text.rpartition(":")
    return column, unit.strip() or None


class Columns:
    """Reads the columns of the ledger's table number `index`. `numeric` names all that will be read as numbers."""

    def __init__(self, ledger: Ledger, index: int, options: ReadOptions, numeric: Iterable[int | None] = ()) -> None:
        self.ledger, self.table, self.options = ledger, ledger.tables[index], options
        self.rows = np.arange(len(self.table)) + ledger.offsets[index]
        self._evidence = {each: evidence_in([self.table.cells[each]]) for each in set(numeric) if each is not None}
        self._last_parsed: tuple[Any, Any] = (None, None)
        self.every = np.arange(len(self.table))
        self.taken: list[TakenUnit] = []

    def blame(self, where: Mask | Integers, column: int | None, message: str, whole_site: bool = False) -> None:
        self.ledger.add(self.rows[where], None if column is None else self.table.header[column], message, whole_site)

    def blame_cells(self, where: Mask | Integers, column: int, message: str, whole_site: bool = False) -> None:
        """Like `blame`, quoting each cell before the message."""
        positions = self.every[where]
        codes, texts = pd.factorize(self.table.cells[column].iloc[positions])
        for found in groups(codes):
            self.blame(positions[found], column, f"'{texts[codes[found[0]]][:80]}' {message}", whole_site)

    def is_empty(self, column: int) -> Mask:
        return is_missing(self.table.cells[column], self.options.missing).to_numpy()

    def is_unblamed(self, column: int) -> Mask:
        """The cells without a fault so far. One of them that gave no number is empty, or named by --missing."""
        blamed = [rows for rows, title, _, _ in self.ledger.entries if title == self.table.header[column]]
        return ~np.isin(self.rows, np.concatenate(blamed) if blamed else [])

    def text(self, column: int | None) -> pd.Series:
        """Text, missing where the cell is empty or the column absent."""
        if column is None:
            return pd.Series(np.nan, range(len(self.table)), "str")
        return self.table.cells[column].mask(self.is_empty(column))

    def note(self, text: str) -> None:
        """Tell the user what was taken, once."""
        if text not in self.table.notes:
            self.table.notes.append(text)

    def parsed(self, column: int, own_unit: str | None = None, parse: Parser = parse_bounds) -> Bounds:
        """What each cell says, with nothing blamed yet. `own_unit` may follow a number though it is not listed."""
        own_unit = None if own_unit is None or units.listed(own_unit) else own_unit
        if self._last_parsed[0] != (column, own_unit, parse):  # a column of results is asked for by each analyte
            cells, shown = self.table.cells[column], list(self._evidence.values())
            own = self._evidence.get(column) or evidence_in([cells])
            file = Evidence(
                own.decimal.union(*(each.decimal for each in shown)),
                own.grouping.union(*(each.grouping for each in shown)),
            )
            marks = marks_for(own, file, self.table.separator, self.options.decimal)
            found = parse_column(cells, marks, self.options.missing, own_unit, parse)
            self._last_parsed = (column, own_unit, parse), found
        return self._last_parsed[1]

    def cells(
        self,
        column: int,
        rows: Integers | None = None,
        own_unit: str | None = None,
        takes_words: bool = False,
        whole_site: bool = False,
    ) -> Bounds:
        """The cells of some rows, or of all, parsed and checked. With `takes_words`, a word such as ND is no fault."""
        return self.checked(column, self.parsed(column, own_unit), rows, takes_words, whole_site)

    def checked(
        self,
        column: int,
        found: Bounds,
        rows: Integers | None = None,
        takes_words: bool = False,
        whole_site: bool = False,
    ) -> Bounds:
        """Some rows of a parsed column, or all, with their faults and their codes for no value blamed."""
        rows = self.every if rows is None else rows
        is_wanted = np.zeros(len(self.table), bool)
        is_wanted[rows] = True
        is_wanted &= ~(takes_words & (found.undetected > 0))
        for positions, message in found.faults:
            positions = positions[is_wanted[positions]]
            if len(positions) and units.listed(text := self.table.cells[column].iloc[positions[0]]):
                raise BisError(  # skipping this row would leave the others in the wrong unit
                    f"{self.table.name}, row {self.table.rows[positions[0]]}: the unit '{text}' stands in the "
                    f"column '{self.table.header[column]}', among its numbers. Move a row of units to just below the "
                    "header, or remove it."
                )
            self.blame(positions, column, message, whole_site)
        low, high = found.low[rows], found.high[rows]
        for code in codes_among(np.where(low == high, low, np.nan), numbers_among(self.options.accept)):
            is_code = (low == code) & (high == code)
            remedy = f"If it is a true value, add --accept {code:.15g}, and if not, add --missing {code:.15g}"
            self.blame_cells(rows[is_code], column, f"looks like a code for no value. {remedy}", whole_site)
            low[is_code] = high[is_code] = np.nan
        return Bounds(low, high, [], found.units[rows], found.undetected[rows])

    def bounds(self, column: int, unit: str | None = None, whole_site: bool = False) -> tuple[Floats, Floats]:
        """Numbers, ranges and limits, as lower and upper bounds in `unit`. A cell may name a unit of its own."""
        found = self.cells(column, own_unit=unit, whole_site=whole_site)
        factors = [(unit and units.factor(own, unit, held=False)) if own else 1 for own in found.units.categories]
        by = np.array([each or np.nan for each in factors])[found.units.codes]
        self.blame_cells(np.isnan(by), column, "has a unit after its number that does not belong here. Remove it")
        return units.convert(found.low, by), units.convert(found.high, by)

    def numbers(self, column: int | None, unit: str | None = None, whole_site: bool = False) -> Floats:
        """Plain numbers, NaN where the cell is empty or the column absent."""
        if column is None:
            return np.full(len(self.table), np.nan)
        low, high = self.bounds(column, unit, whole_site)
        self.blame_cells(low < high, column, "is a range or a limit. Give one number", whole_site)
        return np.where(low == high, low, np.nan)

    def require(self, column: int, what: str, whole_site: bool = False) -> None:
        self.blame(self.is_empty(column), column, f"{what} is missing. Fill it in, or remove the row", whole_site)
