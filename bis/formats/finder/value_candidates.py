"""A column or an analyte that may hold a property, with the evidence that the judges of values weigh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bis.formats.cells.missing_codes import codes_among
from bis.formats.cells.numbers import Bounds, evidence_in, filled_cells, marks_for, mostly_numbers, parse_column
from bis.formats.cells.titles import Title
from bis.formats.finder.property_titles import TitleMeaning
from bis.formats.read_options import ReadOptions
from bis.formats.tables.quantities import unit_stated_by
from bis.formats.tables.table import Table
from bis.soil.properties import Property

_LARGEST_CODE = 9
_LEAST_CELLS_TO_TELL_CODES = 6


@dataclass(frozen=True, eq=False)
class ValueCandidate:
    """Some cells whose title may mean a property."""

    table: Table
    options: ReadOptions
    column: int
    title: Title
    """The column's title, or the analyte's name."""
    meanings: list[TitleMeaning]
    cells: pd.Series
    """A sample of the cells. Those of two candidates are of one row if they have the same index."""
    unit_beside: str | None = None
    """The first unit in a column of units that goes with the cells."""

    @property
    def meaning(self) -> TitleMeaning:
        """The likeliest meaning."""
        return self.meanings[0]

    @property
    def measured(self) -> Property:
        """The likeliest property."""
        return self.meaning.measured

    @cached_property
    def texts(self) -> list[str]:
        """The first different texts."""
        return filled_cells(self.cells)

    @property
    def holds_words(self) -> bool:
        """Whether it has cells, and most of those are no numbers."""
        return bool(self.texts) and not mostly_numbers(self.texts)

    @cached_property
    def _bounds(self) -> Bounds:
        evidence = evidence_in([self.cells])
        marks = marks_for(evidence, evidence, self.table.separator, self.options.decimal)
        return parse_column(self.cells, marks, self.options.missing, written=self.table.written_in(self.column))

    @cached_property
    def _all_numbers(self) -> pd.Series:
        low, high = self._bounds.low, self._bounds.high
        return pd.Series(np.where(np.isfinite(high), high, low), self.cells.index).dropna()

    @cached_property
    def numbers(self) -> pd.Series:
        """The numbers, without codes such as -9999. A limit or an interval counts as its highest finite bound."""
        return self._all_numbers[~self._all_numbers.isin(codes_among(self._all_numbers.to_numpy()))]

    @property
    def positive_numbers(self) -> pd.Series:
        """The numbers that tell something of the unit."""
        return self.numbers[self.numbers > 0]

    @property
    def has_odd_cells(self) -> bool:
        """Whether a load may need an option to read some of the cells, such as ND or -9999."""
        return bool(self._bounds.faults) or len(self.numbers) < len(self._all_numbers)

    @cached_property
    def stated_unit(self) -> str | None:
        """The unit that the cells, the column beside them or the title state."""
        units_in_cells = [unit for unit in self._bounds.units.categories if unit]
        in_title = unit_stated_by(self.title, self.measured, self._bounds.low)
        return next(iter(units_in_cells), None) or self.unit_beside or in_title

    @property
    def looks_like_codes(self) -> bool:
        """Whether it has no unit, and only a few small whole numbers."""
        numbers = self.numbers
        if self.stated_unit or self.measured.unit == "1" or not numbers.any():
            return False
        are_small_and_whole = numbers.isin(range(_LARGEST_CODE + 1)).all()
        recur = len(numbers) >= max(_LEAST_CELLS_TO_TELL_CODES, 2 * numbers.nunique())
        # Stoniness is noted in classes more often than it is measured.
        return bool(are_small_and_whole and (recur or self.measured.name == "coarse_fragments"))

    def is_of_the_same_layer_as(self, other: "ValueCandidate") -> bool:
        """Whether the two titles name the same depths and year, or none."""
        return (self.title.depth, self.title.year) == (other.title.depth, other.title.year)
