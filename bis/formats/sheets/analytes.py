"""Tables with a row for each result, as labs deliver them: finding their analytes, and matching them to properties."""

from collections.abc import Collection
from dataclasses import dataclass, field

from bis.errors import BisError, counted, listing, suggestion
from bis.formats.cells.numbers import EMPTY, filled_cells, is_missing, looks_numeric
from bis.formats.cells.property_names import property_named
from bis.formats.cells.titles import key_of, read_title
from bis.formats.sheets.batches import Batch
from bis.formats.sheets.companions import find_companions
from bis.formats.sheets.mapping import OBVIOUS, Mapping
from bis.formats.tables.columns import known_property, split_pair
from bis.formats.tables.quantities import Quantity
from bis.formats.tables.table import Table
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Integers


@dataclass(frozen=True)
class Wanted:
    """A property that an option asks for, with the analyte's name and its unit if the option gives those."""

    measured: Property
    analyte: str | None
    unit: str | None


@dataclass
class Analytes:
    """A batch for each analyte, the rows whose analyte is missing or unknown with the remedy, and notes."""

    batches: list[Batch] = field(default_factory=list)
    faults: list[tuple[Integers, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def find_long_columns(
    table: Table, mapping: Mapping, properties: dict[str, Property], ignored: Collection[int]
) -> tuple[int | None, int | None]:
    """The columns of analytes and of results. The first is None unless the table has a row for each result."""

    def by_title(role: str) -> list[int]:
        if (given := getattr(mapping, role)) is not None:
            return [table.column(given)] if given else []
        return [column for name in OBVIOUS[role] for column in table.matches(name) if column not in ignored]

    def share_known(column: int) -> float:
        texts = filled_cells(table.cells[column].head(5000))[:40]
        return sum(bool(property_named(text, properties)) for text in texts) / max(len(texts), 1)

    result, titled = next(iter(by_title("result_column")), None), by_title("analyte_column")
    analyte = next((column for column in titled if share_known(column)), None)
    if analyte is None and titled:
        is_plain = result is not None and key_of(table.header[titled[0]]) in OBVIOUS["analyte_column"][:4]
        analyte = titled[0] if is_plain or mapping.analyte_column or mapping.analyte else None
    if analyte is None and result is not None and mapping.analyte_column is None:  # under any other title
        texts = [at for at, cells in table.cells.items() if at not in ignored and not looks_numeric(cells.head(200))]
        analyte = next((at for at in texts if share_known(at) > 0.5 and table.cells[at].nunique() > 1), None)
    return analyte, result


def _synonyms(mapping: Mapping, properties: dict[str, Property]) -> list[Wanted]:
    found = []
    for name, text in (split_pair(each, "--analyte", "PROPERTY=NAME[:UNIT]") for each in mapping.analyte):
        measured, (analyte, _, unit) = known_property(name, properties, classes=True), text.rpartition(":")
        has_unit = analyte and (units.listed(unit) or unit == measured.unit)
        found.append(Wanted(measured, analyte, unit) if has_unit else Wanted(measured, text, None))
    return found


def _unknown(label: str, properties: dict[str, Property]) -> str:
    near = suggestion(label, properties)
    near = "It could be ph_water, ph_kcl or ph_cacl2. " if key_of(label) == "ph" else f"{near} " if "?" in near else ""
    return (
        f"there is no property '{label}'. {near}Say which it is with --analyte 'PROPERTY={label}', add it with "
        f"`bis property add`, or leave it out with --ignore '{label}'"
    )


def _batch(table: Table, result: int, rows: Integers, label: str, wanted: Wanted, method: str) -> Batch:
    """The rows of one analyte. A unit in the title of the results holds for an analyte whose name has none."""
    title = read_title(table.header[result])
    unit = None if read_title(label).unit else title.unit or title.strange_unit
    option = ("--analyte", f"{wanted.measured.name}={label}:")
    quantity = Quantity(result, wanted.measured, f"{label} ({unit})" if unit else label, option, wanted.unit, rows)
    return Batch(quantity, method=method or None)


def analyte_batches(
    table: Table, analyte: int, result: int, properties: dict[str, Property], mapping: Mapping, only: list[Wanted]
) -> Analytes:
    """Match each analyte to a property, by an option or else by its name or a synonym. `only` limits the choice."""
    by_analyte = {key_of(each.analyte): each for each in _synonyms(mapping, properties) + only if each.analyte}
    by_property = {each.measured.name: each for each in only if not each.analyte}
    companions = find_companions(table, {analyte, result}, (), is_long=True)
    unit_cells = [table.cells[each.column] for each in companions if each.kind == "unit"]
    ignored, found, left_out, matched = set(map(key_of, mapping.ignore)), Analytes(), [], []
    for label, rows in table.cells[analyte].groupby(table.cells[analyte], sort=False).indices.items():
        if label in EMPTY:
            is_filled = ~is_missing(table.cells[result].iloc[rows], mapping.missing).to_numpy()
            found.faults.append((rows[is_filled], "the property is missing. Fill it in"))
            continue
        unit = next((text for cells in unit_cells for text in filled_cells(cells.iloc[rows])), None)
        name, method = property_named(label, properties, unit) or ("", "")
        wanted = by_analyte.get(key_of(label)) or by_property.get(name)
        if wanted is None and name and not only:
            wanted = Wanted(properties[name], label, None)
        elif wanted is None and len(by_property) == 1 and len(rows) == len(table):  # the table's only analyte
            wanted = only[0]
        if key_of(label) in ignored or (only and wanted is None):
            left_out.append(f"{label} ({counted(len(rows), 'row')})")
        elif wanted is None:
            found.faults.append((rows, _unknown(label, properties)))
        else:
            found.batches.append(_batch(table, result, rows, label, wanted, method))
            if label != (taken := wanted.measured.name):
                matched.append(f"'{label}' as {taken}")
            if name not in ("", taken):
                found.notes.append(f"Warning: the analyte '{label}' means {name}, and was read as {taken}, as asked.")
    if absent := {each.measured.name for each in only} - {each.quantity.measured.name for each in found.batches}:
        title = table.header[analyte]
        raise BisError(
            f"{table.name} has no rows of {listing(sorted(absent))}; its column '{title}' has {listing(left_out)}. Say "
            f"which it is with --analyte PROPERTY=NAME, or if those are no analytes, add --ignore '{title}'."
        )
    for start, labels in (("Analytes read", matched), ("Analytes not loaded", left_out)):
        if labels:
            found.notes.append(f"{start}: {listing(labels, 30)}.")
    return found
