"""The search for a load's columns: by an option that names one, or else by the usual titles."""

import re
from collections.abc import Sequence
from dataclasses import fields

from bis.errors import listing
from bis.formats.cells.numbers import filled_cells
from bis.formats.cells.titles import key_of
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.exported import export_in, take_edits
from bis.formats.sheets.mapping import LABEL_PREFIX, OBVIOUS, Mapping
from bis.formats.tables.table import Table, no_column
from bis.messages import Note, Option, Words

_OPTIONS = {option.name for option in fields(Mapping)}
_ALWAYS_TOLD = ("year", "month", "day", "depth", "share")
"""Roles whose columns are named in the notes even if they have the most usual title."""


class ColumnSearch:
    """A search under way, in a load's one table or in its table of sites and its table of horizons.

    Tables are known by their index: 0 has the sites, and `last` has the layers, which may be the same table.
    """

    def __init__(self, tables: Sequence[Table], mapping: Mapping) -> None:
        self.tables = tables
        self.mapping = mapping
        self.last = len(tables) - 1
        self.layouts = [_empty_layout(table, mapping) for table in tables]
        self.found_options: list[Words] = []
        """The options that would name the columns that were found without them."""
        self.notes: list[Note] = []

    def taken(self, index: int) -> set[int]:
        """The columns of a table that are used or left out."""
        return self.layouts[index].used() | self.layouts[index].ignored

    def named(self, name: str, order: Sequence[int]) -> tuple[int, int]:
        """The first table in `order` that has this column, and the column. It is refused if none has it."""
        for index in order:
            column = self.tables[index].find(name)
            if column is not None:
                return index, column
        raise no_column(name, [self.tables[index] for index in dict.fromkeys(order)])

    def obvious(self, index: int, names: Sequence[str]) -> int | None:
        """The first column with one of these names that holds no values and was not left out."""
        table, layout = self.tables[index], self.layouts[index]
        taken = layout.ignored | layout.value_columns()
        for name in names:
            columns = [
                column for column in table.matches(name) if column not in taken and not table.titles[column].depth
            ]
            if len(columns) == 1:
                return columns[0]
            if columns and table.titles[columns[0]].key == key_of(name):
                table.find(name)  # refuses several columns of just this name
        return None

    def adopt(self, index: int, role: str, column: int, option: str | None = None) -> None:
        """Give a column a role that no option asked for, and record the equivalent option for the load's notes."""
        self.layouts[index].roles[role] = column
        title = self.tables[index].titles[column]
        option = option or role
        goes_without_saying = title.key == key_of(OBVIOUS[role][0]) and role not in _ALWAYS_TOLD
        if option in _OPTIONS and not goes_without_saying:
            self.found_options.append(Option(option, title.text))

    def find_role(self, role: str, order: Sequence[int], everywhere: bool = False) -> None:
        """Find a role's column in the first of these tables that has one, or with `everywhere` in all of them."""
        asked = getattr(self.mapping, role, None)
        if asked == "":
            return
        if asked:
            self.named(asked, order)
        for index in dict.fromkeys(order):
            column = self.tables[index].find(asked) if asked else self.obvious(index, OBVIOUS[role])
            if column is not None and asked:
                self.layouts[index].roles[role] = column
            elif column is not None:
                self.adopt(index, role, column)
            if role in self.layouts[index].roles and not everywhere:
                return

    def is_fixed(self, role: str) -> bool:
        """Whether a role's option is a value for all the rows, such as the date 2018-05, and not a column's title."""
        asked = getattr(self.mapping, role) or ""
        looks_like_a_value = bool(re.search(r"\d{4}|\d ?(?:[-–/+]|to)", asked))
        return looks_like_a_value and not any(table.matches(asked) for table in self.tables)

    def fix(self, role: str, index: int, rival_titles: Sequence[str]) -> None:
        """Take the option's one value for all the rows, with a warning if a column says something else."""
        asked = self.layouts[index].fixed[role] = getattr(self.mapping, role)
        for table_index, table in enumerate(self.tables):
            column = self.obvious(table_index, rival_titles)
            if column is None:
                continue
            texts = filled_cells(table.cells[column])
            if texts not in ([], [asked]):
                in_file = f"the column '{table.header[column]}' has {listing(texts, 3)}"
                self.notes.append(Note.warning(f"{in_file}, and " + Option(role, asked) + " overrules it."))


def _empty_layout(table: Table, mapping: Mapping) -> Layout:
    """A layout that only knows which columns to leave alone. An export is recognised here, and its edits are taken."""
    layout = Layout(ignored={column for name in mapping.ignore for column in table.matches(name)})
    table.export = table.export or export_in(table)
    layout.redundant = take_edits(table, by_geometry=mapping.x is None and mapping.y is None)
    layout.ignored.update(layout.redundant)
    if table.export:  # whatever a label is called, it is no value, date or depth
        layout.ignored.update(column for column, text in enumerate(table.header) if text.startswith(LABEL_PREFIX))
    return layout
