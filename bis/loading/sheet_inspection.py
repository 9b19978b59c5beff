"""Inspecting a field sheet. What is shown is read by the load's own code, with the printed command's options."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bis.errors import BisError
from bis.formats.finder.questions import Question
from bis.formats.sheets import preview
from bis.formats.sheets.agreement import LAYER, VISIT
from bis.formats.sheets.cell_proposals import propose_readings
from bis.formats.sheets.column_proposals import propose_columns
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.layout import search_so_far
from bis.formats.sheets.lower_limits import with_lower_limits
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.summary_rows import without_summary_rows
from bis.formats.sheets.value_proposals import propose_values
from bis.formats.sheets.word_proposals import without_unknown_limits
from bis.formats.tables.column_notes import ColumnSummary
from bis.formats.tables.table import Table
from bis.loading.field_loads import read_sheets
from bis.loading.inspection_results import Inspection, LoadCommand, first_rows, name_for, will_be_refused
from bis.loading.sensor_inspection import holds_spectra, inspect_spectra, inspect_track, is_a_track
from bis.messages import Note, Option, Text, WithCommand
from bis.soil.code_lists import with_standard
from bis.soil.properties import Property

_MOST_OVERLAPS = 0.2
"""The share of a profile's layers that may overlap. Those are faults for the load to tell."""


class Sheets(NamedTuple):
    """One table, or one of sites and one of horizons, with their files and the options that read them."""

    paths: list[Path]
    tables: list[Table]
    mapping: Mapping


class _Plan(NamedTuple):
    """A load of some sheets, and the questions on its options."""

    mapping: Mapping
    profiles: bool
    survey: str | None
    questions: list[Note]

    def command(self, paths: list[Path]) -> LoadCommand:
        kind = "profiles" if self.profiles else "points"
        return LoadCommand(kind, paths, {"survey": self.survey, **self.mapping.chosen()})


def inspect_field_sheets(
    sheets: Sheets, properties: dict[str, Property], srid: int | None, facts: dict[str, Text], guess_units: bool
) -> Inspection:
    """Propose a load, and show what that would store. `srid` is the database's, if there is one."""
    plan = _plan(sheets, properties, srid, guess_units)
    properties = with_standard(properties, (*plan.mapping.value, *plan.mapping.analyte))
    try:
        tables = read_sheets(sheets.paths, plan.mapping, properties)
        data = read_field_data(tables, plan.mapping, plan.survey, properties, srid, plan.profiles)
    except BisError as error:
        doubts = [will_be_refused(error), *plan.questions]
        return Inspection(facts, plan.command(sheets.paths), rows=first_rows(sheets.tables[0]), doubts=doubts)

    doubts = [*plan.questions, *(note for note in data.notes if isinstance(note, Question))]
    if is_a_track(data):
        return inspect_track(sheets.paths[0], plan.mapping, srid, doubts)
    if len(tables) == 1 and holds_spectra(tables[0]):
        if not data.observations:
            return inspect_spectra(sheets.paths[0], sheets.mapping, properties)
        doubts.append(Question("It also holds spectra.", "Load those " + WithCommand("load spectra") + "."))
    if "x" not in data.sites:
        cause = "It has no coordinates, so its sites must be stored already."
        doubts.append(Question(cause, "Give their " + Option("survey") + ".", settled_by="x"))
    if not data.observations:
        remedy = "Name each with " + Option("value", {"PROPERTY": "COLUMN"}) + "."
        doubts.append(Question("No column of values was recognised.", remedy, settled_by="value"))
    doubts += preview.on_numbers_left(data, doubts)
    return Inspection(
        facts | preview.facts_of(data),
        plan.command(sheets.paths),
        preview.columns_of(data),
        preview.rows_as_stored(data, properties),
        [note for note in data.notes if not isinstance(note, ColumnSummary | Question)],  # those are shown already
        list(dict.fromkeys(doubts)),
        data.ledger.faults(),
    )


def _plan(sheets: Sheets, properties: dict[str, Property], srid: int | None, guess_units: bool) -> _Plan:
    tables = [without_summary_rows(table) for table in sheets.tables]
    mapping, profiles = sheets.mapping, len(tables) > 1
    layouts = search_so_far(tables, mapping, properties, profiles, proposes=True).layouts
    survey = None if "survey" in layouts[0].roles else name_for(sheets.paths[0])
    on_values: list[Question] = []
    with suppress(BisError):  # the load will tell what is wrong
        mapping, on_values = propose_values(tables, layouts, mapping, properties, guess_units)
    properties = with_standard(properties, (*mapping.value, *mapping.analyte))
    layouts = search_so_far(tables, mapping, properties, profiles, proposes=True).layouts
    mapping, on_cells = propose_readings(tables, layouts, mapping)
    on_values += on_cells
    if not sheets.mapping.value and not sheets.mapping.analyte:
        mapping, on_values = without_unknown_limits(tables, layouts, mapping, on_values)
    # The columns are judged again, since a depth matters only to values that are measured by layer.
    proposal = propose_columns(tables, mapping, properties, srid, profiles)
    try:  # a first reading shows whether the rows are horizons, and whether remarks make lower limits
        copies = [replace(table, cells=table.cells.copy(), notes=list(table.notes)) for table in tables]
        first_reading = read_field_data(copies, proposal.mapping, survey, properties, None, profiles)
    except BisError:
        return _Plan(proposal.mapping, profiles, survey, [*proposal.questions, *on_values])
    if not profiles and _are_profiles(first_reading):
        profiles = True
        proposal = propose_columns(tables, mapping, properties, srid, profiles)
    mapping, on_limits = with_lower_limits(proposal.mapping, first_reading.notes)
    return _Plan(mapping, profiles, survey, [*proposal.questions, *on_values, *on_limits])


def _are_profiles(data: FieldData) -> bool:
    """Whether the rows are horizons: sites have several layers, and few of those overlap."""
    roles = data.layouts[-1].roles
    if "top_cm" not in data.layers:
        return False
    if "share" in roles:
        return True
    if "analyte" in roles:
        return False
    layers = data.layers[data.layers.site >= 0].sort_values(LAYER)
    is_below_another = layers.duplicated(VISIT)
    overlaps = is_below_another & (layers.top_cm < layers.bottom_cm.shift())
    mostly_have_thickness = (layers.bottom_cm > layers.top_cm).mean() > 0.5
    few_overlap = overlaps.sum() < _MOST_OVERLAPS * is_below_another.sum()
    return bool(is_below_another.any() and few_overlap and mostly_have_thickness)
