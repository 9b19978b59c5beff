"""What a column's values are like. It is worked out once, and only when asked, from a bounded sample of the rows."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bis.formats.cells.numbers import EMPTY, is_missing, mostly_numbers
from bis.formats.cells.titles import Title
from bis.formats.tables.quoting import DITTO
from bis.formats.tables.table import Table
from bis.stats.arrays import Floats, Integers

MOST = 0.8
"""What holds for more than this share of the cells holds for the column. The rest are faults for the load to tell."""
_FIRST_CELLS = 20
_RUNS, _ROWS_IN_A_RUN = 10, 300
"""A long table is sampled in runs of rows from start to end, so that the layers of a profile stay together."""


class ColumnProfile:
    """One column's title and sampled cells. A cell without a value, such as NA, is ''."""

    def __init__(self, table: Table, column: int, sampled_rows: Integers) -> None:
        self.column = column
        self.title: Title = table.titles[column]
        self._table, self._sampled_rows = table, sampled_rows

    @cached_property
    def cells(self) -> pd.Series:
        """The sampled cells, which are of the same rows in all the columns of a table."""
        cells = self._table.cells[self.column].iloc[self._sampled_rows].reset_index(drop=True)
        return cells.mask(is_missing(cells), "")

    @cached_property
    def texts(self) -> list[str]:
        """The different texts, in the order in which they first occur."""
        return [text for text in self.cells.unique().tolist() if text]

    @cached_property
    def filled_count(self) -> int:
        """The number of sampled cells that hold something."""
        return int((self.cells != "").sum())

    @cached_property
    def numbers(self) -> Floats:
        """Each cell as a plain number, or NaN. A comma counts as a decimal mark, which is good enough to judge by."""
        plain = self.cells.str.replace(",", ".").str.replace("−", "-")
        numbers = pd.to_numeric(plain, errors="coerce").to_numpy(float)
        return np.where(np.isfinite(numbers), numbers, np.nan)

    @cached_property
    def filled_numbers(self) -> Floats:
        """The numbers without the NaN."""
        return self.numbers[~np.isnan(self.numbers)]

    @cached_property
    def is_numeric(self) -> bool:
        """Whether at least half of the different texts hold a number, a range or a bound."""
        return mostly_numbers(self.texts)

    @cached_property
    def is_whole(self) -> bool:
        """Whether it has numbers, and none with a fraction."""
        return bool(len(self.filled_numbers) and (self.filled_numbers % 1 == 0).all())

    @property
    def is_unique(self) -> bool:
        """Whether it has values, and none twice."""
        return 0 < len(self.texts) == self.filled_count

    def starts_like(self, pattern: str) -> bool:
        """Whether its first cells all match a regular expression. This is cheap enough to ask of every column."""
        texts = [text for text in self._table.cells[self.column].array[:_FIRST_CELLS] if text not in EMPTY]
        return bool(texts) and all(re.search(pattern, text) for text in texts)

    def seems_like(self, pattern: str) -> bool:
        """Whether most of its first texts match, however far down they start. This too is cheap."""
        texts = [text for text in self._table.cells[self.column].array[:_FIRST_CELLS] if text not in EMPTY]
        texts = texts or self.texts[:_FIRST_CELLS]
        return 2 * sum(bool(re.search(pattern, text)) for text in texts) > len(texts)

    def share_matching(self, pattern: str) -> float:
        """The share of the filled cells in which a regular expression is found."""
        return float(self.cells[self.cells != ""].str.contains(pattern).mean()) if self.texts else 0.0

    def share_within(self, least: float, most: float) -> float:
        """The share of the numbers that lie in a range."""
        numbers = self.filled_numbers
        return float(((numbers >= least) & (numbers <= most)).mean()) if len(numbers) else 0.0


class TableProfile:
    """The profile of each column of a table, by the column's number."""

    def __init__(self, table: Table, is_sampled: bool = True) -> None:
        self.table = table
        rows = np.arange(len(table))
        if is_sampled and len(table) > _RUNS * _ROWS_IN_A_RUN:
            starts = np.linspace(0, len(table) - _ROWS_IN_A_RUN, _RUNS).astype(int)
            rows = (starts[:, None] + np.arange(_ROWS_IN_A_RUN)).ravel()
        self._row_count = len(rows)
        self._columns = [ColumnProfile(table, column, rows) for column in range(len(table.titles))]

    def __getitem__(self, column: int) -> ColumnProfile:
        return self._columns[column]

    def __iter__(self) -> Iterator[ColumnProfile]:
        return iter(self._columns)

    def keys(self, columns: Sequence[int], written_once: bool = False) -> Integers:
        """A number for each row, which rows share if they agree in these columns. Without columns they all do.

        With `written_once`, an empty cell stands for the one above it, and a row that is still empty has -1.
        """
        keys = np.zeros(self._row_count, np.int64)
        is_empty = np.zeros(self._row_count, bool)
        for column in columns:
            cells = self[column].cells
            if written_once:
                cells = cells.mask(cells.isin(("", *DITTO))).ffill()
            codes, texts = pd.factorize(cells)
            is_empty |= codes < 0
            keys = pd.factorize(keys * (len(texts) + 1) + codes + 1)[0]
        return np.where(is_empty, -1, keys)
