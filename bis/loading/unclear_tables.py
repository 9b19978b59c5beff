"""A table whose titles name no position, site or sample: what its cells show, and what to ask about its kind."""

from dataclasses import replace
from typing import NamedTuple

from pyproj import CRS

from bis.errors import listing
from bis.formats.finder import position_judge
from bis.formats.finder.column_profiles import MOST, TableProfile
from bis.formats.finder.questions import Question
from bis.formats.finder.verdicts import Verdict
from bis.formats.lab_results.known_samples import KnownSamples
from bis.formats.lab_results.number_column import candidates_in, likeliest
from bis.formats.sheets.judged_columns import likely_batches
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.unsure_columns import may_be, options_for, quoted_titles, typed
from bis.formats.tables.table import Table
from bis.messages import Note, Option, WithCommand
from bis.soil.properties import Property

_FEWEST_DIGITS = 4
"""Shorter numbers match those of stored samples by chance, as the count of the rows does."""


class Reading(NamedTuple):
    """The options under which a table is field data or a lab's, and the questions on those."""

    mapping: Mapping
    questions: list[Note]


def _possible_positions(table: Table, properties: dict[str, Property]) -> list[Verdict]:
    profile = TableProfile(table)
    free = set(range(len(table.titles)))
    verdicts = position_judge.positions(profile, sorted(free)) or position_judge.by_numbers(profile, free)
    of_values = {batch.column for batch in likely_batches(table, properties, ())} if verdicts else set()
    return [verdict for verdict in verdicts if of_values.isdisjoint(verdict.columns)]


def unclear_position(
    table: Table, mapping: Mapping, properties: dict[str, Property], srid: int | None
) -> Reading | None:
    """The position, if just one pair of columns, read in just one order, has degrees in the area of the CRS `srid`."""
    area = CRS.from_epsg(srid).area_of_use if srid and mapping.x is None else None
    if area is None:
        return None
    profile = TableProfile(table)
    inside = [
        verdict
        for verdict in _possible_positions(table, properties)
        if profile[verdict.columns[0]].share_within(area.west, area.east) > MOST
        and profile[verdict.columns[1]].share_within(area.south, area.north) > MOST
    ]
    if len(inside) != 1:
        return None
    options = options_for(table, inside[0])
    why = "as degrees they lie in the area of the database's CRS"
    cause = f"Which is the position? Taken: {quoted_titles(table, inside[0])}, since {why}."
    question = Question(cause, "If not, give " + Option("x", "") + ".")
    return Reading(replace(mapping, x=options["x"], y=options["y"]), [question])


def unclear_numbers(
    table: Table, mapping: Mapping, properties: dict[str, Property], samples: KnownSamples
) -> Reading | None:
    """The samples' numbers, if an option names them, or if a column under any title is nearly all stored ones."""
    if mapping.aliquot is not None:
        return Reading(mapping, []) if mapping.aliquot else None
    best = likeliest(candidates_in(table, mapping, properties, samples))
    if best is None or best.known_count <= MOST * best.text_count:
        return None
    if table.cells[best.column].str.len().median() < _FEWEST_DIGITS:
        return None
    title = table.header[best.column]
    cause = f"Is it a lab's results? It is taken so, as '{title}' has the numbers of stored samples."
    question = Question(cause, "If not, load it " + WithCommand("load table") + ".")
    return Reading(replace(mapping, aliquot=title), [question])


def questions_on_kind(table: Table, properties: dict[str, Property]) -> list[Note]:
    """The questions on a table that is proposed as a look-up table."""
    cause = "It has no coordinates and no id of a site."
    if titles := [table.header[batch.column] for batch in likely_batches(table, properties, ())]:
        cause += f" Yet it has soil values ({listing(titles, 3)}), which a look-up table does not store as such."
    of_the_field = Option("x") + " and " + Option("y") + ", or " + Option("id")
    of_a_lab = WithCommand("load results") + ", and name the samples' numbers with " + Option("aliquot")
    remedy = "If it is field data, name those with " + of_the_field + ". Load a lab's results " + of_a_lab + "."
    questions: list[Note] = [Question(cause, remedy, settled_by="x")]
    for verdict in _possible_positions(table, properties)[:2]:
        remedy = "If so, add " + typed(options_for(table, verdict)) + "."
        questions.append(Question(f"{may_be(table, verdict)}.", remedy, settled_by="x"))
    return questions
