"""A layout: its files with simulated rows, and the truth about them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from benchmarks.layouts.columns import Band, Column, Columns, Date, Id, Role, Value
from benchmarks.layouts.soils import Fieldwork, Row
from benchmarks.layouts.writing import Dialect, write_table

WHOLE_PROFILE = ("bedrock_depth", "peat_thickness")
_ROWS_PER_GAP = 17


@dataclass(frozen=True)
class Table:
    """A file, or the sheet after the `#` of its name. It has a line for each layer, or only one for each site.

    With `repeats`, each layer has a line for each of them, which fills in those columns: a row for each result.
    `strays` are lines with no values, such as a lab's blank, by the number of the row that they follow.
    """

    name: str
    columns: Columns
    dialect: Dialect = field(default_factory=Dialect)
    per_site: bool = False
    repeats: Sequence[Columns] = ({},)
    strays: dict[int, dict[str, str]] = field(default_factory=dict)


@dataclass(frozen=True)
class TrueValue:
    """A value in bis's unit, or else the limit that it lies below, which is 0 if the file does not give it."""

    property: str
    number: float
    is_limit: bool
    is_optional: bool
    titles: tuple[str, ...]
    layer: tuple[float, float] | None


@dataclass
class TrueRow:
    """What the files say of a simulated row. Any of its `names` will do as its id."""

    row: Row
    names: list[str] = field(default_factory=list)
    name_parts: list[str] = field(default_factory=list)
    values: list[TrueValue] = field(default_factory=list)
    designation: str | None = None
    cells: dict[str, str] = field(default_factory=dict)
    bands: dict[float, float] = field(default_factory=dict)
    channels: dict[str, float] = field(default_factory=dict)


@dataclass
class Truth:
    rows: list[TrueRow]
    titles: dict[Role, list[str]] = field(default_factory=dict)
    date_precision: str | None = None


@dataclass(frozen=True)
class Layout:
    """`source` says whose layout it is. The last of the `tables` is inspected, and any of `kinds` is a right load.

    The samples of a lab's `results` are loaded beforehand, from a plain field sheet.
    """

    name: str
    source: str
    kinds: str
    fieldwork: Fieldwork
    tables: Sequence[Table]
    spectra: str | None = None
    """Reflectance or absorbance."""

    @property
    def inspected(self) -> str:
        return self.tables[-1].name.partition("#")[0]

    def write(self, folder: Path) -> Truth:
        """Write the files, which are the same each time."""
        random = Random(self.name)
        truth = Truth([TrueRow(row) for row in self.fieldwork.rows(random)])
        for table in self.tables:
            header = [re.sub(r"#\d+$", "", title) for title in table.columns]
            write_table(folder / table.name, header, list(_lines(table, truth, random)), table.dialect)
        return truth


def _lines(table: Table, truth: Truth, random: Random) -> Iterator[list[str]]:
    for true_row in truth.rows:
        row = true_row.row
        if table.per_site and row.layer > 1:
            continue
        described = [other for other in truth.rows if other.row.site == row.site] if table.per_site else [true_row]
        for repeat in table.repeats:
            analyte = tuple(cells for cells in repeat.values() if isinstance(cells, str))[:1]
            line = {}
            for title, meaning in (table.columns | repeat).items():
                if isinstance(meaning, Value):
                    line[title] = _value_cell(meaning, (*analyte, title), true_row, has_gaps=not repeat)
                else:
                    column = meaning if isinstance(meaning, Column) else Column(meaning)
                    line[title] = column.cell(row, random)
                    _record(column, title, line[title], described, truth)
            true_row.cells |= line
            yield list(line.values())
        if row.number in table.strays:
            kept = {title: "" if isinstance(table.columns[title], Value) else cell for title, cell in line.items()}
            yield list((kept | table.strays[row.number]).values())


def _value_cell(value: Value, titles: tuple[str, ...], true_row: TrueRow, has_gaps: bool) -> str:
    row = true_row.row
    analysis = "texture" if value.property in ("clay", "silt", "sand") else value.property
    if has_gaps and (row.number + len(analysis)) % _ROWS_PER_GAP == 0:
        return ""
    is_limit = value.is_below_limit(row)
    is_unknown = is_limit and not re.search(r"\d", value.below)
    number = 0 if is_unknown else value.limit if value.limit and is_limit else value.number(row)
    is_optional = bool(value.optional) or is_unknown
    true_row.values.append(TrueValue(value.property, number * value.factor, is_limit, is_optional, titles, value.layer))
    return value.cell(row)


def _record(column: Column, title: str, cell: str, described: list[TrueRow], truth: Truth) -> None:
    if column.role is None:
        return
    if title not in truth.titles.setdefault(column.role, []):
        truth.titles[column.role].append(title)
    if isinstance(column, Date):
        truth.date_precision = column.precision
    for true_row in described:
        if isinstance(column, Id):
            (true_row.name_parts if column.together else true_row.names).append(cell)
        elif isinstance(column, Band):
            true_row.bands[column.wavelength_nm] = float(cell) * column.factor
        elif column.role is Role.CHANNEL:
            true_row.channels[title] = float(cell)
        elif column.role is Role.DESIGNATION:
            true_row.designation = cell
