"""Typed columns from a table's cells, with their faults noted."""

from collections.abc import Iterable
from dataclasses import dataclass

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
from bis.messages import AddOption, Command, Note, Option, Text
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers, Mask, groups


@dataclass(frozen=True)
class TakenUnit:
    """The unit in which a column or an analyte was read."""

    label: str
    unit: str
    source: str
    """Where the file states it, as in 'its title', or '' if the file's word was not taken."""
    is_from_option: bool
    how: str
    """A description of the conversion if it depends on chemistry, such as a molar mass, and otherwise ''."""

    @property
    def is_assumed(self) -> bool:
        """Whether neither the file nor an option states it."""
        return not (self.source or self.is_from_option)

    @property
    def shown(self) -> str:
        """The unit as the load's notes show it, followed by the description of any chemical conversion."""
        return f"{self.unit} {self.how}".strip()


def split_pair(text: str, option: str, form: str) -> tuple[str, str]:
    """The two sides of an option's text, such as NAME=COLUMN. The `option` is known by its keyword."""
    name, _, rest = text.partition("=")
    if not name.strip() or not rest.strip():
        raise BisError(Option(option) + f" '{text}' cannot be read.", f"Write it as {form}.")
    return name.strip(), rest.strip()


def known_property(name: str, properties: dict[str, Property], classes: bool = False) -> Property:
    """Look up a property by name. An unknown name is refused, and so is one with classes, unless `classes` will do."""
    if name not in properties:
        remedy = "A new one is added by " + Command("property add", name, unit="UNIT") + "."
        raise unknown("property", name, properties, remedy)
    if properties[name].scale and not classes:
        raise BisError(
            f"{name} has classes, and numbers are needed here.",
            "Classes are observed at sites. The method ensemble maps them, and "
            + Command("estimate")
            + " gives their shares.",
        )
    return properties[name]


def split_column(text: str, tables: Iterable[Table]) -> tuple[str, str | None]:
    """Split COLUMN[:UNIT] into the column and the unit, allowing for a colon in the column's own title."""
    titles = [title for table in tables for title in table.titles]
    keys = {title.key for title in titles} | {title.key_without_brackets for title in titles}
    if ":" not in text or key_of(text) in keys:
        return text, None
    column, _, unit = text.rpartition(":")
    return column, unit.strip() or None


class Columns:
    """Reads the columns of table number `index` in the ledger, and records their faults there.

    `numeric` lists all the columns that will be read as numbers, which together show the file's decimal mark.
    """

    def __init__(self, ledger: Ledger, index: int, options: ReadOptions, numeric: Iterable[int | None] = ()) -> None:
        self.ledger = ledger
        self.table = ledger.tables[index]
        self.options = options
        self.every = np.arange(len(self.table))
        """The position of every row in the table."""
        self.rows = self.every + ledger.offsets[index]
        """The same rows, as the ledger numbers them."""
        self.taken: list[TakenUnit] = []
        self._evidence = {column: self._evidence_in(column) for column in set(numeric) if column is not None}
        self._last_parsed: dict[tuple[int, str | None, Parser, bool], Bounds] = {}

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
        """Flag the cells of a column that hold no value, including those that the option `missing` names."""
        return is_missing(self.table.cells[column], self.options.missing).to_numpy()

    def is_unblamed(self, column: int) -> Mask:
        """Flag the cells without a fault so far. If such a cell gave no number, it holds no value."""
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

    def marks(self, in_column: Evidence | None = None) -> Marks:
        """What a point and a comma mean in a column with this evidence of its own, or in one without any."""
        in_column = in_column or Evidence(frozenset(), frozenset())
        in_file = Evidence(
            in_column.decimal.union(*(evidence.decimal for evidence in self._evidence.values())),
            in_column.grouping.union(*(evidence.grouping for evidence in self._evidence.values())),
        )
        return marks_for(in_column, in_file, self.table.separator, self.options.decimal)

    def parsed(
        self, column: int, own_unit: str | None = None, parse: Parser = parse_bounds, all_digits: bool = False
    ) -> Bounds:
        """Parse a column without recording its faults. `own_unit` may follow a number even if it is not listed.

        The digits that single precision added are dropped, unless `all_digits` are wanted or they are the stored ones.
        """
        unlisted_unit = None if own_unit is None or units.listed(own_unit) else own_unit
        shortens = not (all_digits or self.table.export)
        request = (column, unlisted_unit, parse, shortens)
        if request not in self._last_parsed:  # a column of results is asked for by each analyte
            marks = self.marks(self._evidence.get(column) or self._evidence_in(column))
            cells, written = self.table.cells[column], self.table.written_in(column)
            bounds = parse_column(cells, marks, self.options.missing, unlisted_unit, parse, written, shortens)
            self._last_parsed = {request: bounds}
        return self._last_parsed[request]

    def cells(
        self, column: int, rows: Integers | None = None, own_unit: str | None = None, takes_words: bool = False
    ) -> Bounds:
        """Parse and check the cells of some rows, or of all. With `takes_words`, a word such as ND is not a fault."""
        return self.checked(column, self.parsed(column, own_unit), rows, takes_words)

    def checked(self, column: int, parsed: Bounds, rows: Integers | None = None, takes_words: bool = False) -> Bounds:
        """Take some rows of a parsed column, or all, and record their faults and any suspected codes for no value."""
        rows = self.every if rows is None else rows
        if parsed.shortened:
            self.table.has_single_precision = True
            title, (long_number, short_number) = self.table.header[column], parsed.shortened
            self.note(Note(f"'{title}' is in single precision, so {long_number} was read as {short_number:.15g}."))
        may_be_blamed = np.zeros(len(self.table), bool)
        may_be_blamed[rows] = True
        if takes_words:
            may_be_blamed &= parsed.undetected == 0
        for positions, cause, remedy in parsed.faults:
            positions = positions[may_be_blamed[positions]]
            if len(positions):
                self._refuse_stray_unit(column, positions[0])
                self.blame(positions, column, cause, remedy)
        low, high = parsed.low[rows], parsed.high[rows]
        for code in codes_among(np.where(low == high, low, np.nan), numbers_among(self.options.accept)):
            if self.table.export:  # it was most likely accepted when it was first loaded
                title = self.table.header[column]
                self.note(Note.warning(f"{code:.15g} in '{title}' was read as a true value, not a code."))
                continue
            is_code = (low == code) & (high == code)
            typed = [f"{code:.15g}"]
            remedy = (
                "If it is a true value, " + AddOption("accept", typed) + ", and if not, " + AddOption("missing", typed)
            )
            self.blame_cells(rows[is_code], column, "looks like a code for no value.", remedy + ".")
            low[is_code] = high[is_code] = np.nan
        return Bounds(low, high, [], parsed.units[rows], parsed.undetected[rows])

    def _refuse_stray_unit(self, column: int, position: int) -> None:
        """Refuse a unit among the numbers, as skipping its row would leave the others in the wrong unit."""
        text = self.table.cells[column].iloc[position]
        if units.listed(text):
            raise BisError(
                f"{self.table.name}, row {self.table.rows[position]}: the unit '{text}' stands in the column "
                f"'{self.table.header[column]}', among its numbers.",
                "Move a row of units to just below the header, or remove it.",
            )

    def numbers(self, column: int | None, unit: str | None = None) -> Floats:
        """Read plain numbers in `unit`, or NaN for an empty cell or an absent column. A cell may name its own unit.

        They keep all their digits, as the last ones of a coordinate may be half a metre.
        """
        if column is None:
            return np.full(len(self.table), np.nan)
        cells = self.checked(column, self.parsed(column, unit, all_digits=True))
        factors = np.array([_factor(cell_unit, unit) for cell_unit in cells.units.categories])[cells.units.codes]
        self.blame_cells(
            np.isnan(factors), column, "has a unit after its number that does not belong here.", "Remove it."
        )
        low, high = units.convert(cells.low, factors), units.convert(cells.high, factors)
        self.blame_cells(low < high, column, "is a range or a limit.", "Give one number.")
        return np.where(low == high, low, np.nan)

    def require(self, column: int, what: str, whole_site: bool = False) -> None:
        """Record a fault for each empty cell of a column. `what` names its content in the message, as 'the id' does."""
        remedy = "Fill it in, or remove the row."
        self.blame(self.is_empty(column), column, f"{what} is missing.", remedy, whole_site=whole_site)


def _factor(cell_unit: str, wanted_unit: str | None) -> float:
    """The factor from the unit in a cell, if it has one, to the wanted unit. It is NaN if there is none."""
    if not cell_unit:
        return 1
    if not wanted_unit:
        return np.nan
    return units.factor(cell_unit, wanted_unit, held=False) or np.nan
