"""Putting a table's columns before the judge of values."""

from collections.abc import Collection
from contextlib import suppress

from bis.errors import BisError
from bis.formats.cells.numbers import filled_cells
from bis.formats.finder.column_profiles import TableProfile
from bis.formats.finder.property_titles import Fit, title_meanings
from bis.formats.finder.value_candidates import ValueCandidate
from bis.formats.finder.value_verdicts import ValueVerdict, judge_values
from bis.formats.sheets.batches import Batch, column_batch
from bis.formats.sheets.companions import with_companions
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.soil.properties import Property


def column_verdicts(
    table: Table, properties: dict[str, Property], taken: Collection[int], mapping: Mapping
) -> list[ValueVerdict]:
    """A verdict on each column that may hold a property, apart from those that are `taken`."""
    batches = []
    for column, title in enumerate(table.titles):
        meanings = [] if column in taken else title_meanings(title, properties)
        if not meanings:
            continue
        # Two columns with a property's name are refused, unless one is an exact copy.
        namesakes = [table.column(title.text)] if meanings[0].fit is Fit.NAMESAKE else table.matches(title.text)
        if column in namesakes:
            batches.append(column_batch(table, column, meanings[0].measured, None))
    if not batches:
        return []
    with suppress(BisError):  # a load will refuse it, if the column in question is loaded
        batches = with_companions(table, batches, taken, mapping)
    profile = TableProfile(table)
    candidates = []
    for batch in batches:
        units_beside = filled_cells(table.cells[batch.beside["unit"]]) if "unit" in batch.beside else []
        unit = next(iter(units_beside), None)
        cells = profile[batch.column].cells
        if not profile[batch.column].texts:  # the sample may miss a property that was seldom measured
            cells = table.cells[batch.column].set_axis(range(-len(table), 0)).drop_duplicates()
        if meanings := title_meanings(batch.title, properties, unit):
            candidates.append(ValueCandidate(table, mapping, batch.column, batch.title, meanings, cells, unit))
    return judge_values(candidates, table.titles)


def likely_batches(table: Table, properties: dict[str, Property], taken: Collection[int]) -> list[Batch]:
    """The columns of numbers whose property is at least likely, whatever their unit."""
    return [
        column_batch(table, verdict.candidate.column, verdict.measured, None)
        for verdict in column_verdicts(table, properties, taken, Mapping())
        if verdict.is_likely and verdict.candidate.texts
    ]
