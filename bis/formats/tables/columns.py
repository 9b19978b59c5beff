"""Typed columns from a table's cells, with their faults noted."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, unknown
from bis.formats.cells.cell_faults import quoting_cell
from bis.formats.cells.missing_codes import codes_among
from bis.formats.cells.numbers import (
    Bounds,
    Evidence,
    Marks,
    Parser,
    evidence_in,
    is_missing,
    marks_for,
    numbers_among,
    parse_bounds,
    parse_column,
)
from bis.formats.cells.titles import key_of
from bis.formats.read_options import ReadOptions
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quoting import unquoted
from bis.formats.tables.table import Table
from bis.messages import Note, Text
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers, Mask, groups


@dataclass(frozen=True)
class TakenUnit:
    """The unit in which a column or an analyte was read, and where it was stated. `source` is '' if it was assumed."""

    label: str
    unit: str
    source: str
    how: str
    """A description of the conversion if it depends on chemistry, such as a molar mass, and otherwise ''."""

    @property
    def shown(self) -> str:
        """The unit as the load's notes show it, followed by the description of any chemical conversion."""
        return f"{self.unit} {self.how}".strip()


def split_pair(text: str, option: str, form: str) -> tuple[str, str]:
    """The two sides of an option such as --label NAME=COLUMN."""
    name, _, rest = text.partition("=")
    if not name.strip() or not rest.strip():
        raise BisError(f"{option} '{text}' cannot be read. Write it as {form}.")
    return name.strip(), rest.strip()


def known_property(name: str, properties: dict[str, Property], classes: bool = False) -> Property:
    """Look up a property by name. An unknown name is refused, and so is one with classes, unless `classes` will do."""
    if name not in properties:
        raise unknown("property", name, properties, f"A new one is added by `bis property add {name} --unit UNIT`.")
    if properties[name].scale and not classes:
        raise BisError(
            f"{name} has classes, and numbers are needed here. Classes are observed at sites. The method ensemble maps "
            "them, and `bis estimate` gives their shares."
        )
    return properties[name]


def split_column(text: str, tables: Iterable[Table]) -> tuple[str, str | None]:
    """Split COLUMN[:UNIT] into the column and the unit, allowing for a colon in the column's own title."""
    titles = {key_of(each) for table in tables for title in table.header for each in (title, title.partition(" (")[0])}
    if ":" not in text or key_of(text) in titles:
        return text, None
    column, _, unit = text.rpartition(":")
    return column, unit.strip() or None


class Columns:
    """Reads the columns of table number `index` in the ledger, and records their faults there.

    `numeric` lists all the columns that will be read as numbers, which together show the file's decimal mark.
    """

    def __init__(self, ledger: Ledger, index: int, options: ReadOptions, numeric: Iterable[int | None] = ()) -> None:
        self.ledger, self.table, self.options = ledger, ledger.tables[index], options
        self.rows = np.arange(len(self.table)) + ledger.offsets[index]
        self._evidence = {each: self._evidence_in(each) for each in set(numeric) if each is not None}
        self._last_parsed: tuple[Any, Any] = (None, None)
        self.every = np.arange(len(self.table))
        self.taken: list[TakenUnit] = []

    def blame(
        self, where: Mask | Integers, column: int | None, cause: Text, remedy: Text = "", *, whole_site: bool = False
    ) -> None:
        """Record a fault in some rows and, if one is given, a column. With `whole_site` it rejects their sites."""
        title = None if column is None else self.table.header[column]
        self.ledger.add(self.rows[where], title, cause, remedy, whole_site=whole_site)

    def blame_cells(
        self, where: Mask | Integers, column: int, cause: Text, remedy: Text = "", *, whole_site: bool = False
    ) -> None:
        """Like `blame`, quoting each cell before the cause."""
        positions = self.every[where]
        codes, texts = pd.factorize(self.table.cells[column].iloc[positions])
        for of_text in groups(codes):
            text = texts[codes[of_text[0]]]
            self.blame(positions[of_text], column, quoting_cell(text, cause), remedy, whole_site=whole_site)

    def is_empty(self, column: int) -> Mask:
        """Flag the cells of a column that hold no value, including those that --missing names."""
        return is_missing(self.table.cells[column], self.options.missing).to_numpy()

    def is_unblamed(self, column: int) -> Mask:
        """Flag the cells without a fault so far. If such a cell gave no number, it is empty or named by --missing."""
        blamed = [entry.rows for entry in self.ledger.entries if entry.column == self.table.header[column]]
        return ~np.isin(self.rows, np.concatenate(blamed) if blamed else [])

    def text(self, column: int | None) -> pd.Series:
        """Read a column as text, with NaN where the cell is empty or the column is absent."""
        if column is None:
            return pd.Series(np.nan, range(len(self.table)), "str")
        cells = self.table.cells[column].mask(self.is_empty(column))
        if self.table.export and cells.str.startswith('"').any():
            return cells.map(unquoted, na_action="ignore")
        return cells

    def note(self, note: Note) -> None:
        """Add a note for the user, unless the table has that note already."""
        if note not in self.table.notes:
            self.table.notes.append(note)

    def _evidence_in(self, column: int) -> Evidence:
        """Only what people wrote shows which decimal mark they use."""
        written = self.table.written_in(column)
        return evidence_in([self.table.cells[column] if written is None else pd.Series(list(written), dtype="str")])

    def marks(self, own: Evidence | None = None) -> Marks:
        """What a point and a comma mean in a column with this evidence of its `own`, or in one without any."""
        own, shown = own or Evidence(frozenset(), frozenset()), list(self._evidence.values())
        decimal = own.decimal.union(*(each.decimal for each in shown))
        grouping = own.grouping.union(*(each.grouping for each in shown))
        return marks_for(own, Evidence(decimal, grouping), self.table.separator, self.options.decimal)

    def parsed(self, column: int, own_unit: str | None = None, parse: Parser = parse_bounds) -> Bounds:
        """Parse a column without recording its faults. `own_unit` may follow a number even if it is not listed."""
        own_unit = None if own_unit is None or units.listed(own_unit) else own_unit
        if self._last_parsed[0] != (column, own_unit, parse):  # a column of results is asked for by each analyte
            cells, written = self.table.cells[column], self.table.written_in(column)
            marks = self.marks(self._evidence.get(column) or self._evidence_in(column))
            found = parse_column(cells, marks, self.options.missing, own_unit, parse, written)
            self._last_parsed = (column, own_unit, parse), found
        return self._last_parsed[1]

    def cells(
        self, column: int, rows: Integers | None = None, own_unit: str | None = None, takes_words: bool = False
    ) -> Bounds:
        """Parse and check the cells of some rows, or of all. With `takes_words`, a word such as ND is not a fault."""
        return self.checked(column, self.parsed(column, own_unit), rows, takes_words)

    def checked(self, column: int, found: Bounds, rows: Integers | None = None, takes_words: bool = False) -> Bounds:
        """Take some rows of a parsed column, or all, and record their faults and any suspected codes for no value."""
        rows = self.every if rows is None else rows
        is_wanted = np.zeros(len(self.table), bool)
        is_wanted[rows] = True
        is_wanted &= ~(takes_words & (found.undetected > 0))
        for positions, cause, remedy in found.faults:
            positions = positions[is_wanted[positions]]
            if len(positions) and units.listed(text := self.table.cells[column].iloc[positions[0]]):
                raise BisError(  # skipping this row would leave the others in the wrong unit
                    f"{self.table.name}, row {self.table.rows[positions[0]]}: the unit '{text}' stands in the "
                    f"column '{self.table.header[column]}', among its numbers. Move a row of units to just below the "
                    "header, or remove it."
                )
            self.blame(positions, column, cause, remedy)
        low, high = found.low[rows], found.high[rows]
        for code in codes_among(np.where(low == high, low, np.nan), numbers_among(self.options.accept)):
            if self.table.export:  # it was most likely accepted when it was first loaded
                self.note(
                    f"Warning: {code:.15g} in '{self.table.header[column]}' was read as a true value, not a code."
                )
                continue
            is_code = (low == code) & (high == code)
            remedy = f"If it is a true value, add --accept {code:.15g}, and if not, add --missing {code:.15g}"
            self.blame_cells(rows[is_code], column, f"looks like a code for no value. {remedy}")
            low[is_code] = high[is_code] = np.nan
        return Bounds(low, high, [], found.units[rows], found.undetected[rows])

    def numbers(self, column: int | None, unit: str | None = None) -> Floats:
        """Read plain numbers in `unit`, or NaN for an empty cell or an absent column. A cell may name its own unit."""
        if column is None:
            return np.full(len(self.table), np.nan)
        found = self.cells(column, own_unit=unit)
        factors = [(unit and units.factor(own, unit, held=False)) if own else 1 for own in found.units.categories]
        by = np.array([each or np.nan for each in factors])[found.units.codes]
        self.blame_cells(np.isnan(by), column, "has a unit after its number that does not belong here. Remove it")
        low, high = units.convert(found.low, by), units.convert(found.high, by)
        self.blame_cells(low < high, column, "is a range or a limit. Give one number")
        return np.where(low == high, low, np.nan)

    def require(self, column: int, what: str, whole_site: bool = False) -> None:
        """Record a fault for each empty cell of a column. `what` names its content in the message, as 'the id' does."""
        self.blame(
            self.is_empty(column),
            column,
            f"{what} is missing.",
            "Fill it in, or remove the row.",
            whole_site=whole_site,
        )
