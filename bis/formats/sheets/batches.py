"""A batch is the cells of one property in one column: all of the column, or the rows of one analyte."""

from dataclasses import dataclass, field

from bis.formats.cells.titles import Title
from bis.formats.tables.quantities import Quantity, UnitOption
from bis.formats.tables.table import Table
from bis.soil.properties import Property


@dataclass(frozen=True)
class Batch:
    """The cells of one property, with the columns that qualify them (by kind) and any lab method that they all have."""

    quantity: Quantity
    beside: dict[str, int] = field(default_factory=dict)
    method: str | None = None

    @property
    def column(self) -> int:
        """The column that holds the cells."""
        return self.quantity.column

    @property
    def measured(self) -> Property:
        """The property."""
        return self.quantity.measured

    @property
    def is_analyte(self) -> bool:
        """Whether it has only the rows of one analyte, and not the whole column."""
        return self.quantity.rows is not None

    @property
    def title(self) -> Title:
        """What the column's title, or the analyte's name, says."""
        return self.quantity.title

    @property
    def has_own_depth(self) -> bool:
        """Whether the title names a depth range, and the property is measured by layer."""
        return bool(self.title.depth) and not self.measured.whole_profile


def column_batch(table: Table, column: int, measured: Property, unit: str | None, option: str = "value") -> Batch:
    """Make a batch of a whole column. `unit` is the unit that was given with the `option`, if any."""
    title = table.titles[column]
    return Batch(Quantity(column, measured, title, UnitOption(option, takes=title.text), unit))


def columns_named(table: Table, name: str) -> list[int]:
    """The column that a name refers to, or all of them if there is one for each depth or year, as in clay_0_30."""
    columns = table.matches(name)
    depths_and_years = {(table.titles[column].depth, table.titles[column].year) for column in columns}
    if len(depths_and_years) < len(columns):
        table.find(name)  # refuses them
    return columns
