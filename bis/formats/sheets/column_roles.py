"""What has been found out about a table's columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bis.formats.cells.cell_faults import CellFault
from bis.formats.sheets.batches import Batch

ID_ROLES = ("id", "id_2", "id_3", "id_4")
"""The roles of the columns that name a site together, such as a plot and a subplot."""
PLACE_ROLES = ("x", "y", "x_minutes", "x_seconds", "x_side", "y_minutes", "y_seconds", "y_side", "zone", "crs")
DATE_ROLES = ("date", "year", "month", "day")
DEPTH_ROLES = ("top", "bottom", "depth")


@dataclass
class Layout:
    """The layout of one table: which column has which role, and which cells hold values."""

    roles: dict[str, int] = field(default_factory=dict)
    batches: list[Batch] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)
    matches: dict[str, list[str]] = field(default_factory=dict)
    """For the roles peat_when and above_when, the cell texts that meet the condition."""
    fixed: dict[str, str] = field(default_factory=dict)
    """What an option gives for all the rows, such as a date or a depth range."""
    faults: list[CellFault] = field(default_factory=list)
    """Rows whose analyte is missing or unknown."""
    redundant: list[int] = field(default_factory=list)
    """Columns of an export that repeat others, and whose edits have been taken."""
    ignored: set[int] = field(default_factory=set)
    """Columns that are taken for nothing, unless an option names them."""
    is_by_number: bool = False
    """Whether each row has the site, date and depths of a stored sample, whatever the sheet says of those."""

    @property
    def has_depths(self) -> bool:
        """Whether each row has a depth of its own."""
        return "top" in self.roles or "depth" in self.roles or "depth" in self.fixed

    @property
    def has_dates(self) -> bool:
        """Whether a column or an option dates the rows."""
        return "date" in self.fixed or "date" in self.roles or "year" in self.roles

    def columns_of(self, roles: Sequence[str]) -> list[int]:
        """The columns that have any of these roles, in their order."""
        return [self.roles[role] for role in roles if role in self.roles]

    def value_columns(self) -> set[int]:
        """The columns that hold the batches."""
        return {batch.column for batch in self.batches}

    def spoken_for(self) -> set[int]:
        """The columns that cannot be companions of a value, because they are something else or are left out."""
        return {*self.roles.values(), *self.labels.values(), *self.ignored}

    def numeric(self) -> list[int | None]:
        """The columns that are read as numbers, and so show the file's decimal mark."""
        columns = [self.roles.get(role) for role in ("x", "y", "top", "bottom", "depth", "accuracy")]
        for batch in self.batches:
            if not batch.measured.scale:
                columns += [batch.column, batch.beside.get("sd")]
        return columns

    def used(self) -> set[int]:
        """The columns that the load reads, for any purpose."""
        companions = (column for batch in self.batches for column in batch.beside.values())
        return {*self.roles.values(), *self.labels.values(), *self.value_columns(), *companions, *self.redundant}
