"""Tables with a row for each result, as labs deliver them: finding their analytes, and matching them to properties."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from bis.errors import BisError, counted, did_you_mean, listing
from bis.formats.cells.cell_faults import CellFault
from bis.formats.cells.numbers import EMPTY, filled_cells, is_missing, looks_numeric
from bis.formats.cells.titles import Title, key_of, read_title
from bis.formats.finder.property_titles import Fit, method_in, property_named, title_meanings
from bis.formats.finder.value_candidates import ValueCandidate
from bis.formats.finder.value_neighbours import why_only_a_part
from bis.formats.finder.value_verdicts import ValueVerdict, judge_values
from bis.formats.read_options import ReadOptions
from bis.formats.sheets.batches import Batch
from bis.formats.sheets.companions import find_companions
from bis.formats.sheets.mapping import OBVIOUS, Mapping
from bis.formats.tables.columns import known_property, split_pair
from bis.formats.tables.quantities import Quantity, UnitOption
from bis.formats.tables.table import Table
from bis.messages import AddOption, Note, Option, WithCommand, Words, joined
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Integers

_UNMISTAKABLE_TITLES = ("property", "analyte", "parameter", "determinand")
_MOST_SAMPLED_RESULTS = 3000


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
    faults: list[CellFault] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def find_long_columns(
    table: Table, mapping: Mapping, properties: dict[str, Property], ignored: Collection[int]
) -> tuple[int | None, int | None]:
    """The columns of analytes and of results. The first is None unless the table has a row for each result."""

    def titled_as(role: str, option: str | None) -> list[int]:
        if option is not None:
            return [table.column(option)] if option else []
        return [column for name in OBVIOUS[role] for column in table.matches(name) if column not in ignored]

    def share_known(column: int) -> float:
        """The share of a column's first texts that name a property."""
        texts = filled_cells(table.cells[column].head(5000))[:40]
        return sum(bool(property_named(read_title(text), properties)) for text in texts) / max(len(texts), 1)

    result_column = next(iter(titled_as("result_column", mapping.result_column)), None)
    candidates = titled_as("analyte_column", mapping.analyte_column)
    for column in candidates:
        if share_known(column):
            return column, result_column
    if candidates:
        is_unmistakable = result_column is not None and table.titles[candidates[0]].key in _UNMISTAKABLE_TITLES
        if is_unmistakable or mapping.analyte_column or mapping.analyte:
            return candidates[0], result_column
    if result_column is not None and mapping.analyte_column is None:  # under any other title
        for column in range(len(table.titles)):
            cells = table.cells[column]
            holds_words = column not in ignored and not looks_numeric(cells.head(200))
            if holds_words and share_known(column) > 0.5 and cells.nunique() > 1:
                return column, result_column
    return None, result_column


def _synonyms(mapping: Mapping, properties: dict[str, Property], analyte_keys: Collection[str]) -> list[Wanted]:
    """The analytes that the option `analyte` matches to properties."""
    synonyms = []
    for pair in mapping.analyte:
        name, text = split_pair(pair, "analyte", "PROPERTY=NAME[:UNIT]")
        measured = known_property(name, properties, classes=True)
        analyte, _, unit = text.rpartition(":")
        has_unit = analyte and (units.listed(unit) or unit == measured.unit) and key_of(text) not in analyte_keys
        synonyms.append(Wanted(measured, analyte, unit) if has_unit else Wanted(measured, text, None))
    return synonyms


def _remedy_for_unknown(label: str, verdict: ValueVerdict | None, properties: dict[str, Property]) -> Words:
    hint = did_you_mean(label, properties)
    if verdict and not verdict.is_unfit:
        *others, last = (meaning.measured.name for meaning in verdict.candidate.meanings)
        hint = f"It could be {listing(others)} or {last}." if others else f"It could be {last}."
    choices = [
        "Say which it is with " + Option("analyte", {"PROPERTY": label}),
        "add it " + WithCommand("property add"),
        "or leave it out with " + Option("ignore", [label]) + ".",
    ]
    return joined(" ", [hint, joined(", ", choices)])


def _rows_by_analyte(table: Table, analyte_column: int) -> dict[str, Integers]:
    names = table.cells[analyte_column]
    return {str(name): np.asarray(rows) for name, rows in names.groupby(names, sort=False).indices.items()}


def _candidates(
    table: Table, analyte_column: int, result_column: int, properties: dict[str, Property], options: ReadOptions
) -> tuple[list[ValueCandidate], list[Title]]:
    """The analytes that may be a property, and the names of all."""
    companions = find_companions(table, {analyte_column, result_column}, (), is_long=True)
    unit_columns = [table.cells[companion.column] for companion in companions if companion.kind == "unit"]
    candidates, titles = [], []
    for label, rows in _rows_by_analyte(table, analyte_column).items():
        if label in EMPTY:
            continue
        title = read_title(label)
        titles.append(title)
        units_beside = (text for cells in unit_columns for text in filled_cells(cells.iloc[rows]))
        unit = next(units_beside, table.titles[result_column].unit)
        if meanings := title_meanings(title, properties, unit):
            cells = table.cells[result_column].iloc[rows[:_MOST_SAMPLED_RESULTS]]
            candidates.append(ValueCandidate(table, options, result_column, title, meanings, cells, unit))
    return candidates, titles


def analyte_verdicts(
    table: Table, analyte_column: int, result_column: int, properties: dict[str, Property], options: ReadOptions
) -> dict[str, ValueVerdict | None]:
    """The verdict on each analyte, by its name. It is None for one that is no known property."""
    candidates, titles = _candidates(table, analyte_column, result_column, properties, options)
    verdicts = {verdict.title.text: verdict for verdict in judge_values(candidates, titles)}
    return {title.text: verdicts.get(title.text) for title in titles}


def _batch(table: Table, result_column: int, rows: Integers, analyte: Title, wanted: Wanted, method: str) -> Batch:
    """The rows of one analyte. A unit in the title of the results holds for an analyte whose name has none."""
    title = analyte
    if analyte.text == wanted.measured.name:  # a property's own name, such as clay_2015, says nothing more
        title = Title(analyte.text, analyte.text)
    result_title = table.titles[result_column]
    result_unit = result_title.unit or result_title.strange_unit
    if result_unit and not analyte.unit:
        title = title.with_unit(result_unit)
    unit_option = UnitOption("analyte", takes=analyte.text)
    return Batch(Quantity(result_column, wanted.measured, title, unit_option, wanted.unit, rows), method=method or None)


def analyte_batches(
    table: Table,
    analyte_column: int,
    result_column: int,
    properties: dict[str, Property],
    mapping: Mapping,
    only: list[Wanted],
) -> Analytes:
    """Match each analyte to a property, by an option or else by its name or a synonym. `only` narrows the choice."""
    rows_by_analyte = _rows_by_analyte(table, analyte_column)
    wishes = _synonyms(mapping, properties, set(map(key_of, rows_by_analyte))) + only
    by_analyte = {key_of(wish.analyte): wish for wish in wishes if wish.analyte}
    by_property = {wish.measured.name: wish for wish in only if not wish.analyte}
    candidates, titles = _candidates(table, analyte_column, result_column, properties, mapping)
    # An analyte is always a quantity, so a property's name or synonym is enough even without a unit.
    meant_properties = {
        candidate.title.text: candidate.measured.name
        for candidate in candidates
        if candidate.meaning.fit >= Fit.SYNONYM and not why_only_a_part(candidate, titles)
    }
    verdicts = {}
    if len(meant_properties) < len(candidates):
        verdicts = {verdict.title.text: verdict for verdict in judge_values(candidates, titles)}
        meant_properties |= {label: verdict.measured.name for label, verdict in verdicts.items() if verdict.is_sure}
    ignored_keys = set(map(key_of, mapping.ignore))
    analytes = Analytes()
    left_out, matched = [], []
    for label, rows in rows_by_analyte.items():
        if label in EMPTY:
            has_result = ~is_missing(table.cells[result_column].iloc[rows], mapping.missing).to_numpy()
            analytes.faults.append(CellFault(rows[has_result], "the property is missing.", "Fill it in."))
            continue
        title = read_title(label)
        meant = meant_properties.get(label, "")
        wanted = by_analyte.get(title.key) or by_property.get(meant)
        if wanted is None and meant and not only:
            wanted = Wanted(properties[meant], label, None)
        elif wanted is None and len(by_property) == 1 and len(rows) == len(table):  # the table's only analyte
            wanted = only[0]

        if title.key in ignored_keys or (only and wanted is None):
            left_out.append(f"{label} ({counted(len(rows), 'row')})")
        elif wanted is None:
            remedy = _remedy_for_unknown(label, verdicts.get(label), properties)
            analytes.faults.append(CellFault(rows, f"there is no property '{label}'.", remedy))
        else:
            method = method_in(title) if meant else ""
            analytes.batches.append(_batch(table, result_column, rows, title, wanted, method))
            read_as = wanted.measured.name
            if label != read_as:
                matched.append(f"'{label}' as {read_as}")
            if meant not in ("", read_as):
                cause = f"the analyte '{label}' means {meant}, and was read as {read_as}, as asked."
                analytes.notes.append(Note.warning(cause))
    if absent := {wish.measured.name for wish in only} - {batch.measured.name for batch in analytes.batches}:
        raise _no_rows_of(absent, table, analyte_column, left_out)
    if matched:
        analytes.notes.append(Note(f"Analytes read: {listing(matched, 30)}."))
    if left_out:
        analytes.notes.append(Note(f"Analytes not loaded: {listing(left_out, 30)}."))
    return analytes


def _no_rows_of(absent: set[str], table: Table, analyte_column: int, left_out: list[str]) -> BisError:
    title = table.header[analyte_column]
    say_which = "Say which it is with " + Option("analyte", {"PROPERTY": "NAME"})
    return BisError(
        f"{table.name} has no rows of {listing(sorted(absent))}; its column '{title}' has {listing(left_out)}.",
        say_which + ", or if those are no analytes, " + AddOption("ignore", [title]) + ".",
    )
