"""The search for a load's columns: by an option that names one, or else by the finder's verdicts."""

import re
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from bis.errors import listing
from bis.formats.cells.numbers import filled_cells
from bis.formats.cells.titles import key_of
from bis.formats.declarations import declarations
from bis.formats.finder.column_profiles import TableProfile
from bis.formats.finder.questions import Question
from bis.formats.finder.usual_titles import column_titled, is_usual
from bis.formats.finder.verdicts import Sureness, Verdict
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.exported import export_in, take_edits
from bis.formats.sheets.mapping import LABEL_PREFIX, OBVIOUS, Mapping
from bis.formats.sheets.unsure_columns import MOST_ANSWERS, options_for, question_on, warning_of
from bis.formats.sheets.visits import UNDATED
from bis.formats.tables.table import Table, no_column
from bis.messages import Note, Option, Words

_OPTIONS = {option.name for option in fields(Mapping)}
_COLUMN_OPTIONS = [name for name, declaration in declarations(Mapping).items() if declaration.role]
_ALWAYS_TOLD = ("year", "month", "day", "depth", "share")
"""Roles whose columns are named in the notes even if they have the most usual title."""


class ColumnSearch:
    """A search under way, in a load's one table or in its table of sites and its table of horizons.

    Tables are known by their index: 0 has the sites, and `last` has the layers, which may be the same table.
    A load takes only sure verdicts. A search that `proposes` the options of a load takes the likely ones too.
    """

    def __init__(self, tables: Sequence[Table], mapping: Mapping, proposes: bool = False) -> None:
        self.tables = tables
        self.mapping = mapping
        self.proposes = proposes
        self.last = len(tables) - 1
        self.layouts = [_empty_layout(table, mapping) for table in tables]
        self.profiles = [TableProfile(table) for table in tables]
        self.found_options: list[Words] = []
        """The options that would name the columns that were found without them."""
        self.notes: list[Note] = []
        self.proposed: dict[str, Any] = {}
        """The options with which a load finds the same columns. Those with a usual title need none."""
        self.questions: list[Question] = []
        self.left: list[tuple[int, Verdict]] = []
        """The verdicts that were not sure enough to take, each with its table."""
        self.asked: set[tuple[int, int]] = set()
        """The columns that a question names, each after its table."""

    def taken(self, index: int) -> set[int]:
        """The columns of a table that are used or left out."""
        return self.layouts[index].used() | self.layouts[index].ignored

    def free(self, index: int) -> list[int]:
        """The columns that the finder may judge: they are not taken, and no option names them."""
        table = self.tables[index]
        titles = [getattr(self.mapping, name) for name in _COLUMN_OPTIONS]
        titles += [text.partition("=")[2].strip() for text in (*self.mapping.label, *self.mapping.sd)]
        spoken_for = self.taken(index).union(*(table.matches(title) for title in titles if title))
        if table.export:  # its own columns have the usual titles, and any others are the user's notes
            return [column for column in self.untaken(index) - spoken_for if is_usual(table.titles[column])]
        return [column for column, title in enumerate(table.header) if title and column not in spoken_for]

    def untaken(self, index: int) -> set[int]:
        """The columns that hold no values and were not left out. One with a usual title may have two roles."""
        layout = self.layouts[index]
        return set(range(len(self.tables[index].titles))) - layout.ignored - layout.value_columns()

    def weigh(self, index: int, verdicts: Sequence[Verdict]) -> Verdict | None:
        """The best of some ranked verdicts, if it is sure enough to take. One that is not sure is put as a question."""
        if not verdicts:
            return None
        table, best = self.tables[index], verdicts[0]
        is_taken = best.sureness >= (Sureness.LIKELY if self.proposes else Sureness.SURE)
        if not best.is_sure:
            self.questions.append(question_on(table, verdicts, is_taken))
            self.asked |= {(index, column) for verdict in verdicts[:MOST_ANSWERS] for column in verdict.columns}
        if not is_taken:
            self.left.append((index, best))
            self.notes += [warning_of(table, best)] if best.sureness is Sureness.LIKELY else []
            return None
        for column in best.columns:
            table.column(table.header[column])  # refuses a title that another column has too
        options = options_for(table, best)
        if not best.is_sure or not all(is_usual(table.titles[column]) for column in best.columns):
            self.proposed |= options
        return best

    def named(self, name: str, order: Sequence[int]) -> tuple[int, int]:
        """The first table in `order` that has this column, and the column. It is refused if none has it."""
        for index in order:
            column = self.tables[index].find(name)
            if column is not None:
                return index, column
        raise no_column(name, [self.tables[index] for index in dict.fromkeys(order)])

    def obvious(self, index: int, names: Sequence[str]) -> int | None:
        """The first column with one of these names that holds no values and was not left out."""
        return column_titled(self.tables[index], names, self.untaken(index))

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
        looks_like_a_value = asked == UNDATED or bool(re.search(r"\d{4}|\d ?(?:[-–/+]|to)", asked))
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
                warning = Note.warning(f"{in_file}, and " + Option(role, asked) + " overrules it.")
                self.notes += [] if warning in self.notes else [warning]


def _empty_layout(table: Table, mapping: Mapping) -> Layout:
    """A layout that only knows which columns to leave alone. An export is recognised here, and its edits are taken."""
    layout = Layout(ignored={column for name in mapping.ignore for column in table.matches(name)})
    table.export = table.export or export_in(table)
    layout.redundant = take_edits(table, by_geometry=mapping.x is None and mapping.y is None)
    layout.ignored.update(layout.redundant)
    if table.export:  # whatever a label is called, it is no value, date or depth
        layout.ignored.update(column for column, text in enumerate(table.header) if text.startswith(LABEL_PREFIX))
    return layout
