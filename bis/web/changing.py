"""The routes that take uploads or change something. No request can name a path or a URL on the server."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any

import shapely
from fastapi import APIRouter, Body
from fastapi.routing import APIRoute
from pydantic import BaseModel, BeforeValidator

from bis.errors import BisError
from bis.exchange import field_loads, product_loads
from bis.exchange.storing import Handling
from bis.formats.faults import Fault, FaultyDataError
from bis.formats.maps import read_outline
from bis.formats.sheets.field_data import read_field_data
from bis.formats.sheets.guesses import guess_mapping, named_batches
from bis.formats.sheets.layout import Layout, find_layouts
from bis.formats.sheets.mapping import OBVIOUS, Mapping
from bis.formats.table import Table
from bis.formats.titles import read_title
from bis.runs.definitions import parse_job
from bis.runs.runner import register
from bis.store import browsing, jobs, queue
from bis.store.properties import all_properties
from bis.store.undo import undo as undo_revision
from bis.web.routing import Answer, UserDatabase, UserFolder

router = APIRouter(prefix="/api")
_SHEETS = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
UPLOADS = (*_SHEETS, ".gpkg", ".geojson", ".gpx", ".kml", ".kmz", ".zip", ".tif", ".tiff")
MOST_UPLOADS, MOST_FAULTS, MOST_POINTS = 5, 200, 20_000
_ROLES = ("id", "x", "y", "date", "top", "bottom")

# Clients may send a number for a text, and 0, 1 or null for a flag.
Text = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, int | float) else value)]
Flag = Annotated[bool, BeforeValidator(lambda value: value or False)]
Option = Annotated[Text | None, BeforeValidator(lambda value: value or None)]


class SheetOptions(BaseModel):
    """Options of `bis load points`. A column that is left out is found by its title, and "" means there is none."""

    id: Text | None = None
    x: Text | None = None
    y: Text | None = None
    date: Text | None = None
    top: Text | None = None
    bottom: Text | None = None
    crs: Option = None
    date_order: Option = None
    decimal: Option = None
    sheet: Option = None
    value: tuple[Text, ...] = ()
    missing: tuple[Text, ...] = ()

    def checked(self) -> Mapping:
        """The options for the sheet reader. Only an EPSG code is accepted, as other forms of CRS can name a file."""
        if self.crs and not re.fullmatch(r"(EPSG:)?\d+", self.crs, re.IGNORECASE):
            raise BisError("Give the CRS as an EPSG code, such as EPSG:4326.")
        return Mapping(**self.model_dump())


class Upload(BaseModel):
    """An uploaded file, by the name that /api/upload returned."""

    file: Text

    def path(self, folder: Path) -> Path:
        """The file in the user's folder. Refuses one that is not there."""
        if not (path := upload_path(folder, self.file)).exists():
            raise BisError("That file is not here any more. Drop it again.")
        return path


class Sheet(Upload):
    """An uploaded sheet, and how to read it."""

    mapping: SheetOptions = SheetOptions()


class SheetLoad(Sheet):
    """A sheet to load into a survey. `mended` corrects cells first, each as [row number, column title, new text]."""

    survey: Text
    profiles: Flag = False
    dry_run: Flag = False
    skip_invalid: Flag = False
    replace: Flag = False
    mended: list[tuple[int, Text, Text]] = []


class RasterLoad(Upload):
    """An uploaded raster, and the name of the product that it becomes."""

    name: Text


class Regenerate(BaseModel):
    """The name of one job. Without it, all jobs are meant."""

    job: Text | None = None


def upload_path(folder: Path, name: str) -> Path:
    """Where an upload of this name is kept. The name is cleaned so that it cannot lead out of the user's folder."""
    plain = re.sub(r"[^\w .()-]", "_", name, flags=re.ASCII).lstrip(". -")[-100:]
    if Path(plain).suffix.lower() not in UPLOADS:
        raise BisError(f"'{plain}' cannot be loaded here. Use a file that ends in {', '.join(UPLOADS)}.")
    return folder / plain


@router.post("/upload")
async def upload(
    folder: UserFolder, name: str, content: Annotated[bytes, Body(media_type="application/octet-stream")] = b""
) -> Answer:
    """Keep the request's body as a file, and return the name to use for it. Your five previous files are kept too."""
    target = upload_path(folder, name)
    for old in sorted(folder.iterdir(), key=lambda each: each.stat().st_mtime)[:-MOST_UPLOADS]:
        old.unlink()
    target.write_bytes(content)
    return Answer({"file": target.name})


@router.post("/suggest")
def suggest(database: UserDatabase, folder: UserFolder, body: Sheet) -> Answer:
    """An uploaded sheet's columns, each with its first cells and a guess at what it holds."""
    properties, mapping = all_properties(database), body.mapping.checked()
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
    paths, mapping, survey = [body.path(folder)], body.mapping.checked(), body.survey.strip() or None
    handling = Handling(body.dry_run, body.skip_invalid, body.replace)
    try:
        done = field_loads.load_sheets(
            database, paths, survey, mapping, handling, body.profiles, rejected_folder=folder, mended=body.mended
        )
        outcome = {"revision": done.revision, "changes": done.changes, "notes": done.notes}
        faults, sites = done.skipped, done.positions
    except FaultyDataError as error:
        outcome, faults, sites = {"refused": True}, error.faults, None
    rows = []
    if faults:
        properties = all_properties(database)
        (table,) = field_loads.read_sheets(paths, mapping, properties)
        rows = _faulty_rows(table, faults)
        if sites is None:
            sites = read_field_data([table], mapping, survey, properties, database.srid, body.profiles).sites
    points = sites[["x", "y"]].dropna().head(MOST_POINTS).to_numpy() if sites is not None and "x" in sites else []
    return Answer(outcome | {"faults": rows, "fault_count": sum(len(each.rows) for each in faults), "points": points})


def _faulty_rows(table: Table, faults: list[Fault]) -> list[dict[str, Any]]:
    """One entry for each row of each fault, with the cells concerned, so that the user can correct them."""
    entries = []
    for fault, row in [(each, number) for each in faults for number in each.rows][:MOST_FAULTS]:
        titles = [title for title in table.header if title in (fault.column, *(fault.column or "").split(" and "))]
        cells = {title: table.cells[table.column(title)][table.rows == row].iloc[0] for title in titles}
        entries.append(dataclasses.asdict(fault) | {"rows": None, "row": row, "cells": cells})
    return entries


@router.post("/load_raster")
def load_raster(database: UserDatabase, folder: UserFolder, body: RasterLoad) -> Answer:
    """Store an uploaded raster as a product."""
    return Answer({"changes": product_loads.load_raster(database, body.path(folder), body.name).changes})


@router.post("/outline")
def outline(database: UserDatabase, folder: UserFolder, body: Upload) -> Answer:
    """The area in an uploaded file, in the database's CRS: as WKT for a job, and as GeoJSON for drawing."""
    text = read_outline(body.path(folder), database.srid)
    return Answer({"wkt": text, "shape": shapely.geometry.mapping(shapely.from_wkt(text))})


@router.post("/undo")
def undo(database: UserDatabase, revision: Annotated[int, Body(embed=True)]) -> Answer:
    """Reverse a revision by making a new one, as `bis undo` does."""
    done = undo_revision(database, revision)
    return Answer({"number": done.revision, "changes": done.changes})


@router.post("/run")
def run(database: UserDatabase, job: dict[str, Any], replace: Annotated[Flag, Body()] = False) -> Answer:
    """Store a job and queue it for a worker. `job` has the keys of a job file, none of which is read as a file name.

    A different job of the same name is replaced only with `replace`.
    """
    new = parse_job(job)
    with database.transaction():
        old = jobs.stored_jobs(database).get(new.name)
        if old and old.definition != new.definition and not replace:
            remedy = "Choose another name, or tick 'Replace'."
            raise BisError(f"There is a job '{new.name}' with other parameters. {remedy}")
        register(database, new)
        queue.enqueue(database, new.name)
    return Answer({"job": new.name})


@router.post("/regenerate")
def regenerate(database: UserDatabase, body: Regenerate) -> Answer:
    """Queue the jobs that are stale, have failed or have never run, and return their names."""
    names = browsing.jobs_to_run(database, body.job)
    for name in names:
        queue.enqueue(database, name)
    return Answer({"queued": names})


ROUTES = [route.endpoint for route in router.routes if isinstance(route, APIRoute)]
