"""The routes that look at an uploaded file, and load it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from fastapi import APIRouter

from bis.errors import BisError
from bis.formats.finder.questions import Question
from bis.formats.lab_results.number_column import find_number_column
from bis.formats.lab_results.result_data import read_results
from bis.formats.lab_results.result_layout import find_result_layout
from bis.formats.sheets import preview as previews
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.judged_columns import likely_batches
from bis.formats.sheets.layout import Layout, search_so_far
from bis.formats.sheets.meanings import layout_as_named, meanings_of
from bis.formats.tables.faults import Fault, FaultyDataError
from bis.formats.tables.table import Table
from bis.loading import field_loads, load_kinds, result_loads
from bis.loading.any_load import load_files
from bis.loading.correcting.old_exports import without_outdated
from bis.loading.inspection import inspect_sheet
from bis.loading.inspection_results import name_for
from bis.loading.map_inspection import inspect_map
from bis.messages import Note
from bis.soil.code_lists import STANDARD
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field.property_records import add_property as store_property
from bis.store.field.property_records import all_properties, defined
from bis.store.field.sample_lookup import known_samples
from bis.web.page_wording import PAGE
from bis.web.routes.load_bodies import ResultsLoad, Sheet, SheetLoad, StrataLoad, page_forms
from bis.web.routes.load_outcomes import described_faults, outcome_of
from bis.web.routes.uploads import name_of
from bis.web.routing import Answer, Flag, Option, OptionalNumber, RequestBody, Text, UserDatabase, UserFolder

router = APIRouter(prefix="/api")
MOST_POINTS = 20_000
_SUGGESTED_ROLES = ("id", "x", "y", "date", "top", "bottom")


class NewProperty(RequestBody):
    """The options of `bis property add`."""

    name: Text
    unit: Option = None
    minimum: OptionalNumber = None
    maximum: OptionalNumber = None
    whole_profile: Flag = False
    classes: list[Text] | None = None
    ordered: Flag = False


@router.get("/load_options")
def load_options() -> Answer:
    """For each kind of load: its `controls`, the `roles` of a column, and the options that name columns.

    The options `in_mapping` go into the request's `mapping`, and the others beside it.
    """
    return Answer(page_forms())


@router.post("/inspect")
def inspect(database: UserDatabase, folder: UserFolder, body: Sheet) -> Answer:
    """What `bis inspect` finds in an upload: the `kind` of load, its `files` and its `options`. No unit is guessed."""
    path, *other_paths = body.paths(folder) if body.horizons else [body.first_of_its_set(folder)]
    arguments = path, body.column_mapping(), all_properties(database), database.srid
    inspection = inspect_map(*arguments) or inspect_sheet(
        *arguments, others=other_paths, guess_units=False, database=database
    )
    command = inspection.command
    assert command
    options = dict(command.options)
    if command.kind == "map":
        options["value"] = ()
    if options.pop("wavelengths", None):
        options["wavenumbers"] = False
    name_of_folder = name_for(command.paths[0].with_name("sites"))  # that of an upload says nothing
    for name in ("survey", "name"):
        if options.get(name) == name_of_folder:
            options[name] = ""
    return Answer(
        {
            "kind": command.kind,
            "files": [name_of(path) for path in dict.fromkeys(command.paths)],
            "options": options,
            "facts": inspection.facts,
            "doubts": [_described_doubt(doubt) for doubt in inspection.doubts],
        }
    )


def _described_doubt(doubt: Note) -> dict[str, Any]:
    """A note. A question also has what would settle it, and any `answers` to what is `asked`, with their options."""
    note = {"severity": doubt.severity.value, "text": doubt.said(PAGE)}
    if not isinstance(doubt, Question):
        return note
    answers = [{"text": answer.text, "options": dict(answer.options)} for answer in doubt.answers]
    asked = {"asked": doubt.cause.said(PAGE), "answers": answers}
    return note | asked | {"column": doubt.column, "settled_by": doubt.settled_by}


@router.post("/preview")
def preview(database: UserDatabase, folder: UserFolder, body: SheetLoad) -> Answer:
    """How a load would read a sheet: its `columns` and, if it can be read, its `facts`, first `rows` and `points`."""
    mapping = body.column_mapping()
    properties = field_loads.properties_for(database, mapping)
    tables = field_loads.read_sheets(body.paths(folder), mapping, properties, body.mends())
    layouts = search_so_far(tables, mapping, properties, body.profiles).layouts
    units_taken = []
    shown: dict[str, Any] = {"tables": [table.name for table in tables]}
    with suppress(BisError):  # /api/load says what is wrong
        current = without_outdated(database, tables, mapping, body.destination().survey, body.handling().replace)
        if all(map(len, current)):
            data = read_field_data(current, mapping, body.survey or "new", properties, database.srid, body.profiles)
            units_taken = data.units
            shown |= _first_rows(data, properties, body)
            places = data.sites.filter(["x", "y"]).dropna()
            shown["points"] = places[:: len(places) // MOST_POINTS + 1].to_numpy() if places.shape[1] else []
    columns = []
    for table, layout in zip(tables, layouts, strict=True):
        columns += meanings_of(table, layout, units_taken)
    return Answer(shown | {"columns": _each_title_once(columns)})


@router.post("/preview_results")
def preview_results(database: UserDatabase, folder: UserFolder, body: ResultsLoad) -> Answer:
    """How a load would read a lab's file: its `columns` and, if it can be read, its `facts` and first `rows`."""
    path, mapping, survey = body.path(folder), body.column_mapping(), body.destination().survey
    properties, samples = field_loads.properties_for(database, mapping), known_samples(database)
    table = result_loads.read_lab_file(path, mapping, properties, body.mends())
    layout = layout_as_named(table, vars(mapping), STANDARD | all_properties(database))
    units_taken = []
    shown: dict[str, Any] = {"tables": [table.name]}
    with suppress(BisError):  # /api/load_results says what is wrong
        number_column = find_number_column(table, mapping, properties, samples.of_survey(survey))
        layout, _ = find_result_layout(table, number_column, mapping, properties, samples)
        data = read_results(table, mapping, survey, properties, samples, path.name)
        units_taken = data.units
        shown |= _first_rows(data, properties, body)
    return Answer(shown | {"columns": _each_title_once(meanings_of(table, layout, units_taken))})


def _first_rows(data: FieldData, properties: dict[str, Property], body: SheetLoad) -> dict[str, Any]:
    """The `facts`, and as `rows` the first ones and those that were mended."""
    mended = [
        offset + position
        for table, offset in zip(data.ledger.tables, data.ledger.offsets, strict=False)
        for mend in body.mends()
        if mend.table in (None, table.name)
        for position in np.flatnonzero(table.rows == mend.row)
    ]
    frame = previews.rows_as_stored(data, properties, mended)
    rows = {"heads": list(frame.columns), "rows": frame.astype(object).where(frame.notna(), None).to_numpy()}
    return {"facts": previews.facts_of(data), "rows": rows}


def _each_title_once(columns: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """An option names a column by its title, so of those that share one, only the one of which most is known stays."""

    def key(column: dict[str, Any]) -> tuple[str, bool]:
        return column["title"], "is_analyte" in column

    best_known = {key(column): column for column in sorted(columns, key=len)}
    return [column for column in columns if best_known[key(column)] is column]


@router.post("/suggest")
def suggest(database: UserDatabase, folder: UserFolder, body: Sheet) -> Answer:
    """An uploaded sheet's columns, each with its first cells and a guess at what it holds."""
    properties, mapping = all_properties(database), body.column_mapping()
    (table,) = field_loads.read_sheets([body.path(folder)], mapping, properties)
    layout = search_so_far([table], mapping, properties, profiles=False, proposes=True).layouts[0]
    batches = [] if "analyte" in layout.roles else likely_batches(table, properties, ()) + layout.batches
    measured = {batch.quantity.column: batch.quantity.measured.name for batch in batches}
    return Answer({"columns": _describe_columns(table, layout, measured), "rows": len(table)})


def _describe_columns(table: Table, layout: Layout, measured: dict[int, str]) -> list[dict[str, Any]]:
    """One entry for each column. `measured` gives the property in each column that holds one.

    `role` is one of the suggested roles, or a property. `found` is any other use that the reader makes of the column.
    """
    roles = {layout.roles["year"]: "date"} if "year" in layout.roles and "date" not in layout.roles else {}
    roles |= {column: role for role, column in layout.roles.items() if role in _SUGGESTED_ROLES}
    uses = {column: role for role, column in layout.roles.items()}
    uses |= {column: use for batch in layout.batches for use, column in batch.beside.items()}
    return [
        {
            "title": title,
            "role": roles.get(column) or measured.get(column, ""),
            "found": uses[column].replace("_", " ") if column in uses and column not in roles else None,
            # A unit is filled in only where the title states it. Left empty, it is found as in any other load.
            "unit": table.titles[column].unit if table.titles[column].is_bracketed else None,
            "cells": table.cells[column].head(3).tolist(),
        }
        for column, title in enumerate(table.header)
    ]


@router.post("/load")
def load(database: UserDatabase, folder: UserFolder, body: SheetLoad) -> Answer:
    """Load an uploaded sheet, or with `dry_run` only check it.

    The answer lists the faulty rows and the positions of the sites. It has `refused` if the faults stopped the load.
    """
    paths, destination = body.paths(folder), body.destination()
    try:
        loaded = field_loads.load_sheets(
            database,
            paths,
            destination.survey,
            body.column_mapping(),
            body.handling(),
            body.profiles,
            destination.plan,
            rejected_folder=paths[0].parent,
            mended=body.mends(),
        )
    except FaultyDataError as error:
        tables = _tables_of(database, paths, body)
        faults = described_faults(tables, error.faults, _layouts_of(database, tables, body))
        return Answer({"refused": True, **faults, "points": _points(_sites_in(database, tables, body))})
    tables = _tables_of(database, paths, body) if loaded.skipped else []
    rejected = [name_of(path) for path in loaded.rejected_files]
    faults = described_faults(tables, loaded.skipped, _layouts_of(database, tables, body))
    return Answer({**outcome_of(loaded), "rejected": rejected, **faults, "points": _points(loaded.positions)})


@router.post("/load_results")
def load_results(database: UserDatabase, folder: UserFolder, body: ResultsLoad) -> Answer:
    """Load a lab's results by number, or with `dry_run` only check them. The answer is as that of /api/load."""
    path, mapping, survey = body.path(folder), body.column_mapping(), body.destination().survey

    def described(faults: list[Fault]) -> dict[str, Any]:
        properties = field_loads.properties_for(database, mapping)
        tables = [result_loads.read_lab_file(path, mapping, properties, body.mends())] if faults else []
        return described_faults(tables, faults)

    try:
        loaded = result_loads.load_results(database, path, survey, mapping, body.handling(), path.parent, body.mends())
    except FaultyDataError as error:
        return Answer({"refused": True, **described(error.faults)})
    rejected = [name_of(path) for path in loaded.rejected_files]
    return Answer({**outcome_of(loaded), "rejected": rejected, **described(loaded.skipped)})


def _tables_of(database: Database, paths: list[Path], body: SheetLoad) -> list[Table]:
    mapping = body.column_mapping()
    return field_loads.read_sheets(paths, mapping, field_loads.properties_for(database, mapping), body.mends())


def _layouts_of(database: Database, tables: list[Table], body: SheetLoad) -> list[Layout]:
    mapping = body.column_mapping()
    properties = field_loads.properties_for(database, mapping)
    return search_so_far(tables, mapping, properties, body.profiles).layouts if tables else []


def _sites_in(database: Database, tables: list[Table], body: SheetLoad) -> pd.DataFrame | None:
    """The sites of a sheet that was refused, if they can be read."""
    mapping, survey = body.column_mapping(), body.destination().survey
    properties = field_loads.properties_for(database, mapping)
    try:
        return read_field_data(tables, mapping, survey, properties, database.srid, body.profiles).sites
    except BisError:
        return None


def _points(sites: pd.DataFrame | None) -> Any:
    return sites[["x", "y"]].dropna().head(MOST_POINTS).to_numpy() if sites is not None and "x" in sites else []


@router.post("/load_strata")
def load_strata(database: UserDatabase, folder: UserFolder, body: StrataLoad) -> Answer:
    """Store the strata of a survey's sampling design, from a sheet with the columns stratum and area_ha."""
    return Answer(outcome_of(load_files(database, load_kinds.STRATA, [body.path(folder)], body.options())))


@router.post("/add_property")
def add_property(database: UserDatabase, body: NewProperty) -> Answer:
    """Add a property that has a unit, or classes."""
    return Answer({"revision": store_property(database, defined(**body.model_dump())).number})
