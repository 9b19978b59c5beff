"""A table of text cells under one row of titles, whatever file it came from."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bis.errors import BisError, did_you_mean, listing
from bis.formats.cells.titles import Title, key_of, read_title, words_of
from bis.messages import Note, joined
from bis.stats.arrays import Integers

POINT_TITLES = ("geometry x", "geometry y")
"""The first two columns of a layer of points."""


@dataclass
class Table:
    """Trimmed text cells, with '' for an empty one. Columns are numbered, and `rows` holds each row's number."""

    name: str
    titles: Sequence[Title]
    """Never changed in place: `dataclasses.replace` gives a table with other titles."""
    cells: pd.DataFrame
    rows: Integers
    separator: str | None = None
    """None for a file whose numbers are typed, such as a workbook."""
    crs: str | None = None
    has_geometry: bool = False
    """The first two columns are the x and y of the file's own points, in `crs` if it has one."""
    broken: dict[int, Note] = field(default_factory=dict)
    """Rows, by position, whose cells do not line up with the header, with the reason."""
    short: dict[int, int] = field(default_factory=dict)
    """Rows, by position, that end before the header does, with their number of cells."""
    row_names: list[str] | None = None
    """Where each row came from, for a table gathered from several files."""
    sheet: str | None = None
    other_sheets: list[str] = field(default_factory=list)
    preamble: str = ""
    """The text above the header, which may name a CRS or the unit of the depths."""
    notes: list[Note] = field(default_factory=list)
    is_from_r: bool = False
    """Whether R wrote it, so that NA is no value even in a column of codes."""
    export: str | None = None
    """'sites', 'horizons' or 'observations', once a load has recognised the table as that export."""
    written: dict[int, set[str]] | None = None
    """In a file that stores numbers as such: by column, the cells with a point or a comma that are text instead."""
    stored_ids: Integers | None = None
    """In an export of this database: for each row the id of the stored row that it was written from, or 0."""
    has_single_precision: bool = False
    """Whether a column has been read without the digits that single precision added to its numbers."""

    @classmethod
    def of(cls, name: str, frame: pd.DataFrame, separator: str | None = None) -> "Table":
        """A table of rows that were gathered from another format. Missing cells become empty ones."""
        cells = frame.astype("str").fillna("").reset_index(drop=True).set_axis(range(frame.shape[1]), axis=1)
        return cls(name, [read_title(text) for text in frame.columns], cells, np.arange(1, len(frame) + 1), separator)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def header(self) -> list[str]:
        """The text of each title."""
        return [title.text for title in self.titles]

    def untitled(self, columns: Collection[int]) -> "Table":
        """The table with no titles on some columns, so that those are taken for nothing."""
        no_title = Title("", "")
        titles = [no_title if column in columns else title for column, title in enumerate(self.titles)]
        return replace(self, titles=titles)

    def written_in(self, column: int) -> set[str] | None:
        """The cells of a column that are `written` as text, or None if the whole file is text."""
        return None if self.written is None else self.written.get(column, set())

    def write(self, row: int, column: int, text: str) -> None:
        """Put text in a cell, by its row's number in the file."""
        self.cells.loc[self.rows == row, column] = text
        if self.written is not None:
            self.written.setdefault(column, set()).add(text)

    def take(self, positions: Integers, note: Note) -> "Table":
        """The table with only some of its rows, and a note that says why."""
        new_position = {old: new for new, old in enumerate(positions.tolist())}
        return replace(
            self,
            cells=self.cells.iloc[positions].reset_index(drop=True),
            rows=self.rows[positions],
            broken={new_position[old]: reason for old, reason in self.broken.items() if old in new_position},
            short={new_position[old]: count for old, count in self.short.items() if old in new_position},
            stored_ids=None if self.stored_ids is None else self.stored_ids[positions],
            notes=[*self.notes, note],
        )

    def matches(self, name: str) -> list[int]:
        """Find the columns that a name may refer to, by their titles or else without brackets, units and depths."""
        key = key_of(name)
        words = sorted(words_of(name))
        ever_looser_tests: list[Callable[[Title], bool]] = [
            lambda title: title.text == name,
            lambda title: title.key == key,
            lambda title: title.key_without_last_bracket == key,
            lambda title: key in (title.key_without_brackets, title.name_key),
            lambda title: len(words) > 1 and "(" in title.text and sorted(words_of(title.text)) == words,
        ]
        for is_meant in ever_looser_tests:
            columns = [column for column, title in enumerate(self.titles) if title.text and is_meant(title)]
            if columns:
                first, *others = columns
                return [first] if all(self._is_copy(first, column) for column in others) else columns
        return []

    def _is_copy(self, original: int, column: int) -> bool:
        has_same_title = self.titles[original].says_the_same_as(self.titles[column])
        return has_same_title and self.cells[original].equals(self.cells[column])

    def find(self, name: str) -> int | None:
        """The column that a name refers to, or None. A name that matches several columns is refused."""
        columns = self.matches(name)
        if len(columns) > 1:
            texts = list(dict.fromkeys(self.header[column] for column in columns))
            remedy = f"Name one of {listing(texts)}." if len(texts) > 1 else "Rename or remove all but one."
            raise BisError(f"{self.name} has {len(columns)} columns named '{name}'.", remedy)
        return columns[0] if columns else None

    def column(self, name: str) -> int:
        """The column that a name refers to. Unlike `find`, this raises an error if there is none."""
        column = self.find(name)
        if column is None:
            raise no_column(name, [self])
        return column

    def first_of(self, names: Iterable[str]) -> int | None:
        """The first of these columns that the table has."""
        return next((column for column in map(self.find, names) if column is not None), None)


def no_column(name: str, tables: Sequence[Table]) -> BisError:
    """The error for a column that none of the tables has. It suggests the nearest title and lists the others."""
    texts = [text for table in tables for text in table.header if text]
    files = " or ".join(table.name for table in tables)
    remedy = joined(" ", [did_you_mean(name, texts), f"The columns are: {listing(texts, 30)}."])
    return BisError(f"There is no column '{name}' in {files}.", remedy)
