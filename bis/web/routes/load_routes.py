"""The routes that look at an uploaded file, and load it."""

import dataclasses
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
from fastapi import APIRouter
from pydantic import AfterValidator, BeforeValidator, create_model

from bis.errors import BisError
from bis.formats.cells.titles import read_title
from bis.formats.read_options import ReadOptions
from bis.formats.sheets import preview as previews
from bis.formats.sheets.field_data import read_field_data
from bis.formats.sheets.guesses import guess_mapping, named_batches
from bis.formats.sheets.layout import Layout, find_layouts
from bis.formats.sheets.mapping import OBVIOUS, Mapping
from bis.formats.sheets.meanings import layout_as_named, meanings_of
from bis.formats.tables.faults import Fault, FaultyDataError
from bis.formats.tables.table import Table
from bis.formats.tables.vector import read_layer
from bis.loading import field_loads, list_loads, product_loads
from bis.loading.inspection import inspect_sheet, name_for
from bis.loading.map_inspection import inspect_map
from bis.loading.old_exports import without_outdated
from bis.loading.storing import Handling, Load
from bis.soil.code_lists import STANDARD
from bis.store.field.property_records import add_property as store_property
from bis.store.field.property_records import all_properties, defined
from bis.web.routes.uploads import Upload, name_of
from bis.web.routing import (
    Answer,
    Flag,
    Option,
    OptionalInteger,
    OptionalNumber,
    RequestBody,
    Text,
    UserDatabase,
    UserFolder,
)

router = APIRouter(prefix="/api")
MOST_FAULTS, MOST_POINTS = 200, 20_000
_ROLES = ("id", "x", "y", "date", "top", "bottom")


def _only_a_code(crs: str | None) -> str | None:
    """Other forms of CRS can name a file."""
    if crs and not re.fullmatch(r"(EPSG:)?\d+", crs, re.IGNORECASE):
        raise BisError("Give the CRS as an EPSG code, such as EPSG:4326.")
    return crs


def _one_of(*choices: object) -> Any:
    return Annotated[Literal[choices] | None, BeforeValidator(lambda value: value or None)]


Crs = Annotated[Option, AfterValidator(_only_a_code)]
_FORMS = dict.fromkeys(("sheet", "horizon_sheet", "encoding", "separator", "depth_unit"), Option) | {
    "crs": Crs,
    "century": OptionalInteger,
    "decimal": _one_of(".", ","),
    "date_order": _one_of("dmy", "mdy", "ymd"),
    "date_span": _one_of("start", "end"),
}
_BY_DEFAULT: dict[object, Any] = {None: Text | None, False: Flag, (): tuple[Text, ...]}
_FIELDS: dict[str, Any] = {
    each.name: (_FORMS.get(each.name, _BY_DEFAULT[each.default]), each.default) for each in dataclasses.fields(Mapping)
}
SheetOptions: Any = create_model(
    "SheetOptions",
    __doc__='Options of `bis load points`. A column that is left out is found by its title, and "" means none.',
    __base__=RequestBody,
    **_FIELDS,
)


class Sheet(Upload):
    """An uploaded sheet and how to read it. `horizons` is a second upload, with the horizons of its sites."""

    horizons: Option = None
    mapping: SheetOptions = SheetOptions()

    def paths(self, folder: Path) -> list[Path]:
        """The one or two files."""
        return [Upload(file=each).path(folder) for each in (self.file, *filter(None, [self.horizons]))]

    def options(self) -> Mapping:
        """The options for the sheet reader."""
        return Mapping(**self.mapping.model_dump())


class SheetLoad(Sheet):
    """A sheet to load into a survey. `mended` corrects cells first, each as [row number, column title, new text].

    A fourth item names the `file` that the cell is in, as its fault does. It is then corrected in no other sheet.
    """

    survey: Text
    profiles: Flag = False
    dry_run: Flag = False
    skip_invalid: Flag = False
    replace: Flag = False
    mended: tuple[tuple[int, Text, Text] | tuple[int, Text, Text, Text], ...] = ()
    plan: Option = None
    reason: Option = None

    def mends(self) -> list[field_loads.Mend]:
        """The cells that were corrected on the page."""
        return [field_loads.Mend(*cell) for cell in self.mended]


class ProductLoad(Upload):
    """An uploaded file, and the name of the product that it becomes."""

    name: Text
    crs: Crs = None
    dry_run: Flag = False
    reason: Option = None


class RasterLoad(ProductLoad):
    """A raster, with the options of `bis load raster`."""

    categorical: bool | None = None
    unit: Option = None
    variable: Option = None
    band: Option = None
    nodata: tuple[float, ...] = ()
    accept: tuple[float, ...] = ()
    class_name: Option = None


class MapLoad(ProductLoad):
    """A polygon map, with those options of `bis load map` that name no other file."""

    sheet: Option = None
    encoding: Option = None
    id: Option = None
    map_unit: Option = None
    value: tuple[Text, ...] = ()
    label: tuple[Text, ...] = ()
    missing: tuple[Text, ...] = ()
    accept: tuple[Text, ...] = ()
    anywhere: Flag = False
    overlaps: Option = None


class NewProperty(RequestBody):
    """The options of `bis property add`."""

    name: Text
    unit: Option = None
    minimum: OptionalNumber = None
    maximum: OptionalNumber = None
    whole_profile: Flag = False
    classes: list[Text] | None = None
    ordered: Flag = False


def _as_rows(frame: pd.DataFrame) -> dict[str, Any]:
    return {"heads": list(frame.columns), "rows": frame.astype(object).where(frame.notna(), None).to_numpy()}


def _outcome(done: Load) -> dict[str, Any]:
    return {"revision": done.revision, "changes": done.changes, "notes": done.notes}


@router.post("/inspect")
def inspect(database: UserDatabase, folder: UserFolder, body: Sheet) -> Answer:
    """What `bis inspect` finds in an upload: the `kind` of load, its `files` and its `options`. No unit is guessed."""
    (path, *others), known = body.paths(folder), (all_properties(database), database.srid)
    found = inspect_map(path, body.options(), *known) or inspect_sheet(path, body.options(), *known, others, False)
    command = found.command
    assert command
    if command.kind == "map":
        command.options["value"] = ()
    name_of_folder = name_for(command.paths[0].with_name("sites"))  # that of an upload says nothing
    for key in {"survey", "name"} & command.options.keys():
        if command.options[key] == name_of_folder:
            command.options[key] = ""
    load = {"kind": command.kind, "files": [name_of(path) for path in dict.fromkeys(command.paths)]}
    return Answer(load | {"options": command.options, "facts": found.facts, "doubts": found.doubts})


@router.post("/preview")
def preview(database: UserDatabase, folder: UserFolder, body: SheetLoad) -> Answer:
    """How a load would read a sheet: its `columns` and, if it can be read, its `facts`, first `rows` and `points`."""
    properties, mapping = STANDARD | all_properties(database), body.options()
    known = field_loads.properties_for(database, mapping)
    tables = field_loads.read_sheets(body.paths(folder), mapping, known, body.mends())
    layouts, taken = [layout_as_named(each, vars(mapping), properties) for each in tables], []
    found: dict[str, Any] = {"tables": [table.name for table in tables]}
    with suppress(BisError):  # /api/load says what is wrong
        layouts = find_layouts(tables, mapping, known, body.profiles)[0]
        current = without_outdated(database, tables, mapping, body.survey.strip() or None, body.replace)
        if not all(map(len, current)):
            raise BisError("No row is left to show.")
        data = read_field_data(current, mapping, body.survey or "new", known, database.srid, body.profiles)
        taken, places = data.units, data.sites.filter(["x", "y"]).dropna()
        found |= {"facts": previews.facts_of(data), "rows": _as_rows(previews.rows_as_stored(data, known))}
        found["points"] = places[:: len(places) // MOST_POINTS + 1].to_numpy() if places.shape[1] else []
    columns = [each for pair in zip(tables, layouts, strict=True) for each in meanings_of(*pair, taken)]
    once = {(each["title"], "is_analyte" in each): each for each in sorted(columns, key=len)}
    return Answer(found | {"columns": [each for each in columns if once[each["title"], "is_analyte" in each] is each]})


@router.post("/preview_map")
def preview_map(database: UserDatabase, folder: UserFolder, body: MapLoad) -> Answer:
    """The `columns` of a polygon map, as these options would read them."""
    table = read_layer(body.path(folder), body.sheet, "Polygon", encoding=body.encoding)[0]
    options = body.model_dump(include={"id", "map_unit", "value", "label", "overlaps"})
    options |= dict.fromkeys(("date", "top", "bottom"), "") | {"id": body.id or ""}
    return Answer({"columns": meanings_of(table, layout_as_named(table, options, all_properties(database)), [])})


@router.post("/suggest")
def suggest(database: UserDatabase, folder: UserFolder, body: Sheet) -> Answer:
    """An uploaded sheet's columns, each with its first cells and a guess at what it holds."""
    properties, mapping = all_properties(database), body.options()
    (table,) = field_loads.read_sheets([body.path(folder)], mapping, properties)
    try:
        mapping = dataclasses.replace(mapping, id=guess_mapping([table], mapping, properties).mapping.id)
        layout = find_layouts([table], mapping, properties, False)[0][0]
    except BisError:
        layout = Layout({role: at for role in _ROLES if (at := table.first_of(OBVIOUS.get(role, ()))) is not None})
    batches = [] if "analyte" in layout.roles else named_batches(table, properties, set(), []) + layout.batches
    measured = {each.quantity.column: each.quantity.measured.name for each in batches}
    return Answer({"columns": _describe_columns(table, layout, measured), "rows": len(table)})


def _describe_columns(table: Table, layout: Layout, measured: dict[int, str]) -> list[dict[str, Any]]:
    """One entry for each column. `measured` gives the property in each column that holds one.

    `role` is a choice that the page offers. `found` is any other use that the reader will make of the column.
    """
    roles = {layout.roles["year"]: "date"} if "year" in layout.roles and "date" not in layout.roles else {}
    roles |= {column: role for role, column in layout.roles.items() if role in _ROLES}
    uses = {column: role for role, column in layout.roles.items()}
    uses |= {column: kind for each in layout.batches for kind, column in each.beside.items()}
    columns = []
    for index, title in enumerate(table.header):
        role, cells = roles.get(index) or measured.get(index, ""), table.cells[index].head(3).tolist()
        found = uses[index].replace("_", " ") if index in uses and index not in roles else None
        # A unit is filled in only where the title states it. Left empty, it is found as in any other load.
        unit = read_title(title).unit if read_title(title).is_bracketed else None
        columns.append({"title": title, "role": role, "found": found, "unit": unit, "cells": cells})
    return columns


@router.post("/load")
def load(database: UserDatabase, folder: UserFolder, body: SheetLoad) -> Answer:
    """Load an uploaded sheet, or with `dry_run` only check it.

    The answer lists the faulty rows and the positions of the sites. It has `refused` if the faults stopped the load.
    """
    paths, mapping, survey = body.paths(folder), body.options(), body.survey.strip() or None
    handling = Handling(body.dry_run, body.skip_invalid, body.replace, body.reason)
    try:
        done = field_loads.load_sheets(
            database, paths, survey, mapping, handling, body.profiles, body.plan, paths[0].parent, body.mends()
        )
        outcome = _outcome(done) | {"rejected": [name_of(path) for path in done.rejected_files]}
        faults, sites = done.skipped, done.positions
    except FaultyDataError as error:
        outcome, faults, sites = {"refused": True}, error.faults, None
    rows = []
    if faults:
        properties = field_loads.properties_for(database, mapping)
        tables = field_loads.read_sheets(paths, mapping, properties, body.mends())
        rows = _faulty_rows(tables, faults)
        with suppress(BisError):
            if sites is None:
                sites = read_field_data(tables, mapping, survey, properties, database.srid, body.profiles).sites
    points = sites[["x", "y"]].dropna().head(MOST_POINTS).to_numpy() if sites is not None and "x" in sites else []
    return Answer(outcome | {"faults": rows, "fault_count": sum(len(each.rows) for each in faults), "points": points})


def _faulty_rows(tables: list[Table], faults: list[Fault]) -> list[dict[str, Any]]:
    """One entry for each row of each fault, with the cells concerned, so that the user can correct them."""
    entries = []
    for fault, row in [(each, number) for each in faults for number in each.rows or [0]][:MOST_FAULTS]:
        cells, table = {}, next((table for table in tables if table.name == fault.file), None)
        for title in (fault.column or "", *(fault.column or "").split(" and ")):
            if row and table and title in table.header:
                cells[title] = table.cells[table.column(title)][table.rows == row].iloc[0]
        entries.append(dataclasses.asdict(fault) | {"rows": None, "row": row, "cells": cells})
    return entries


@router.post("/load_raster")
def load_raster(database: UserDatabase, folder: UserFolder, body: RasterLoad) -> Answer:
    """Store an uploaded raster as a product."""
    return Answer(_outcome(product_loads.load_raster(database, body.path(folder), **body.model_dump(exclude={"file"}))))


@router.post("/load_map")
def load_map(database: UserDatabase, folder: UserFolder, body: MapLoad) -> Answer:
    """Store an uploaded polygon map as a product."""
    return Answer(_outcome(product_loads.load_map(database, body.path(folder), **body.model_dump(exclude={"file"}))))


@router.post("/load_strata")
def load_strata(database: UserDatabase, folder: UserFolder, body: SheetLoad) -> Answer:
    """Store the strata of a survey's sampling design, from a sheet with the columns stratum and area_ha."""
    options = ReadOptions(**body.mapping.model_dump(include=set(vars(ReadOptions()))))
    handling = Handling(body.dry_run, replace=body.replace, reason=body.reason)
    return Answer(_outcome(list_loads.load_strata(database, body.path(folder), body.survey, options, handling)))


@router.post("/add_property")
def add_property(database: UserDatabase, body: NewProperty) -> Answer:
    """Add a property that has a unit, or classes."""
    return Answer({"revision": store_property(database, defined(**body.model_dump())).number})
