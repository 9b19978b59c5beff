"""Typed columns from a table's cells, with their faults noted."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bis.errors import BisError, unknown
from bis.formats import units
from bis.formats.dates import Dates, parse_dates
from bis.formats.faults import Ledger
from bis.formats.numbers import Evidence, evidence_in, is_missing, marks_for, parse_column
from bis.formats.table import ReadOptions, Table, split_unit
from bis.formats.units import Property
from bis.stats.arrays import Floats, Integers, Mask, groups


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
    if ":" not in text or any(table.find(text) is not None for table in tables):
        return text, None
    column, _, unit = text.rpartition(":")
    return column, unit.strip() or None


class Columns:
    """Reads the columns of the ledger's table number `index`. `numeric` names all that will be read as numbers."""

    def __init__(self, ledger: Ledger, index: int, options: ReadOptions, numeric: Iterable[int | None] = ()) -> None:
        self.ledger, self.table, self.options = ledger, ledger.tables[index], options
        self.rows = np.arange(len(self.table)) + ledger.offsets[index]
        self._evidence = {each: evidence_in([self.table.cells[each]]) for each in set(numeric) if each is not None}

    def blame(self, where: Mask | Integers, column: int | None, message: str, whole_site: bool = False) -> None:
        self.ledger.add(self.rows[where], None if column is None else self.table.header[column], message, whole_site)

    def blame_cells(self, where: Mask, column: int, message: str, whole_site: bool = False) -> None:
        """Like `blame`, quoting each cell before the message."""
        positions = np.flatnonzero(where)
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

    def bounds(self, column: int, unit: str | None = None, whole_site: bool = False) -> tuple[Floats, Floats]:
        """Numbers, ranges and limits, as lower and upper bounds."""
        cells, shown = self.table.cells[column], list(self._evidence.values())
        own = self._evidence.get(column) or evidence_in([cells])
        file = Evidence(
            own.decimal.union(*(each.decimal for each in shown)), own.grouping.union(*(each.grouping for each in shown))
        )
        parsed = parse_column(
            cells, marks_for(own, file, self.table.separator, self.options.decimal), self.options.missing, unit
        )
        for positions, message in parsed.faults:
            self.blame(positions, column, message, whole_site)
        return parsed.low, parsed.high

    def numbers(self, column: int | None, unit: str | None = None, whole_site: bool = False) -> Floats:
        """Plain numbers, NaN where the cell is empty or the column absent."""
        if column is None:
            return np.full(len(self.table), np.nan)
        low, high = self.bounds(column, unit, whole_site)
        self.blame_cells(low < high, column, "is a range or a limit. Give one number", whole_site)
        return np.where(low == high, low, np.nan)

    def require(self, column: int, what: str, whole_site: bool = False) -> None:
        self.blame(self.is_empty(column), column, f"{what} is missing. Fill it in, or remove the row", whole_site)

    def dates(self, column: int, month: int | None = None, day: int | None = None) -> Dates:
        """A column of dates, or of years with their months and days in other columns."""
        cells = self.text(column)
        for part in (month, day):
            if part is not None:
                more = self.text(part).str.replace(r"\.0+$", "", regex=True)
                cells = (cells.str.replace(r"\.0+$", "", regex=True) + "-" + more).fillna(cells)
        if month is not None and day is not None:
            self.blame(self.is_empty(month) & ~self.is_empty(day), day, "a day needs its month. Fill that in", True)
        parsed = parse_dates(cells.fillna(""), self.options)
        for positions, message in parsed.faults:
            self.blame(positions, column, message, whole_site=True)
        return parsed

    def unit_of(self, column: int, given: str | None, default: str, option: str) -> str:
        """The unit given, or the default. A header that names another one is not overruled in silence."""
        title = self.table.header[column]
        shown = split_unit(title)[1]
        if not given and shown and units.factor(shown, default) not in (None, 1):
            raise BisError(
                f"The column '{title}' of {self.table.name} says that it is in {shown}, and without a unit it would "
                f"be read as {default}. Say which is right: {option}{shown} or {option}{default}."
            )
        return given or default

    def values(self, column: int, measured: Property, unit: str) -> tuple[Floats, Floats]:
        """A property's bounds in its own unit, with impossible values blamed."""
        by = units.required_factor(unit, measured.unit, measured.name)
        low, high = (units.convert(each, by) for each in self.bounds(column, unit))
        return self.possible(column, measured, unit, low, high)

    def possible(self, column: int, measured: Property, unit: str, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        least, most = measured.bounds
        wrong = np.zeros(len(low), bool)
        for bound in (low, high):
            wrong |= np.isfinite(bound) & ((bound < least) | (bound > most))
        span = (
            f"{least:g} to {most:g}"
            if np.isfinite([least, most]).all()
            else f"at least {least:g}"
            if least > -np.inf
            else f"at most {most:g}"
        )
        self.blame_cells(
            wrong,
            column,
            f"{'' if unit == '1' else unit + ' '}is impossible for {measured.name} ({span} {measured.unit}). "
            "Correct it or its unit, or if it means no value, name it with --missing",
        )
        return np.where(wrong, np.nan, low), np.where(wrong, np.nan, high)
