"""A batch is the cells of one property in one column: all of the column, or the rows of one analyte."""

from collections.abc import Collection
from dataclasses import dataclass, field

from bis.formats.cells.numbers import looks_numeric
from bis.formats.cells.property_names import property_named
from bis.formats.cells.titles import Title, key_of, read_title
from bis.formats.tables.quantities import Quantity
from bis.formats.tables.table import Table
from bis.soil.properties import Property


@dataclass(frozen=True)
class Batch:
    """The cells of one property, with the columns that qualify them (by kind) and any lab method that they all have."""

    quantity: Quantity
    beside: dict[str, int] = field(default_factory=dict)
    method: str | None = None

    @property
    def title(self) -> Title:
        """What the column's title, or the analyte's name, says."""
        return self.quantity.title

    @property
    def has_own_depth(self) -> bool:
        """Whether the title names a depth range, and the property is measured by layer."""
        return bool(self.title.depth) and not self.quantity.measured.whole_profile


def column_batch(table: Table, column: int, measured: Property, unit: str | None, flag: str = "--value") -> Batch:
    """Make a batch of a whole column. `unit` is the unit that was given with the option `flag`, if any."""
    title = table.header[column]
    return Batch(Quantity(column, measured, title, (flag, f"{measured.name}={title}:"), unit))


def columns_named(table: Table, name: str) -> list[int]:
    """The column that a name refers to, or all of them if there is one for each depth or year, as in clay_0_30."""
    columns = table.matches(name)
    titles = [read_title(table.header[column]) for column in columns]
    if len({(title.depth, title.year) for title in titles}) < len(columns):
        table.find(name)  # refuses them
    return columns


def unasked_batches(table: Table, properties: dict[str, Property], taken: Collection[int]) -> list[Batch]:
    """Find batches without --value: columns that have a property's name, or a synonym of it and a clear unit."""
    by_key = {key_of(name): each for name, each in properties.items()}
    by_name, by_synonym = [], []
    for column, text in enumerate(table.header):
        title = read_title(text)
        if column in taken or not title.name:
            continue
        meant, same_name = property_named(text, properties), by_key.get(key_of(title.name))
        if same_name and (meant or title.strange_unit or same_name.unit in title.remarks):
            if table.column(text) == column:  # and not its exact copy
                by_name.append(column_batch(table, column, same_name, None))
        elif meant and (title.unit or properties[meant[0]].unit == "1") and looks_numeric(table.cells[column]):
            by_synonym.append(column_batch(table, column, properties[meant[0]], None))
    named = {batch.quantity.measured for batch in by_name}
    return by_name + [batch for batch in by_synonym if batch.quantity.measured not in named]
