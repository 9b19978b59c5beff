"""The routes that change something. Nothing that they are sent can name a path or a URL on the server."""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import shapely

from bis.errors import BisError
from bis.exchange import field_loads, product_loads
from bis.exchange.field_loads import Handling
from bis.formats.faults import FaultyDataError
from bis.formats.maps import read_outline
from bis.formats.sheets.field_data import read_field_data
from bis.formats.sheets.guesses import guess_mapping, named_batches
from bis.formats.sheets.layout import Layout, find_layouts
from bis.formats.sheets.mapping import OBVIOUS, Mapping
from bis.formats.titles import read_title
from bis.runs.definitions import parse_job
from bis.runs.runner import register
from bis.store import jobs, queue
from bis.store.properties import all_properties
from bis.store.undo import undo as undo_revision
from bis.web.reading import Call

UPLOADS = (
    ".csv",
    ".tsv",
    ".txt",
    ".xlsx",
    ".xls",
    ".ods",
    ".gpkg",
    ".geojson",
    ".gpx",
    ".kml",
    ".kmz",
    ".zip",
    ".tif",
    ".tiff",
)
_ROLES = ("id", "x", "y", "date", "top", "bottom")
_TEXTS = (*_ROLES, "crs", "date_order", "decimal", "sheet")


def upload_path(folder: Path, name: str) -> Path:
    """Where an upload of this name is kept: in the user's folder, whatever the name says."""
    plain = re.sub(r"[^\w .()-]", "_", name, flags=re.ASCII).lstrip(". -")[-100:]
    if Path(plain).suffix.lower() not in UPLOADS:
        raise BisError(f"'{plain}' cannot be loaded here. Use a file that ends in {', '.join(UPLOADS)}.")
    return folder / plain


def _uploaded(call: Call) -> Path:
    path = upload_path(call.folder, str(call.given["file"]))
    if not path.exists():
        raise BisError("That file is not here any more. Drop it again.")
    return path


def _mapping(call: Call) -> Mapping:
    given = call.given.get("mapping", {})
    texts: dict[str, Any] = {
        name: str(given[name]) for name in _TEXTS if given.get(name) or (name in _ROLES and name in given)
    }
    if not re.fullmatch(r"(EPSG:)?\d+", texts.get("crs", "0"), re.IGNORECASE):
        raise BisError("Give the CRS as an EPSG code, such as EPSG:4326.")
    lists: dict[str, Any] = {name: tuple(map(str, given.get(name, ()))) for name in ("value", "missing")}
    return Mapping(**texts, **lists)


def suggest(call: Call) -> dict[str, Any]:
    """A sheet's columns, its first rows, and what each column seems to be."""
    properties, mapping = all_properties(call.database), _mapping(call)
    (table,) = field_loads.read_sheets([_uploaded(call)], mapping, properties)
    try:
        mapping = replace(mapping, id=guess_mapping([table], mapping, properties).mapping.id)
        layout = find_layouts([table], mapping, properties, False)[0][0]
    except BisError:
        layout = Layout({role: at for role in _ROLES if (at := table.first_of(OBVIOUS.get(role, ()))) is not None})
    meanings = {layout.roles["year"]: "date"} if "year" in layout.roles and "date" not in layout.roles else {}
    meanings |= {column: role for role, column in layout.roles.items() if role in _ROLES}
    # A unit is filled in only where the title states it. Left empty, it is found as in any other load.
    found = [] if "analyte" in layout.roles else named_batches(table, properties, set(), []) + layout.batches
    batches = {each.quantity.column: each.quantity for each in found}
    unasked = {column: role for role, column in layout.roles.items()}
    unasked |= {column: kind for each in layout.batches for kind, column in each.beside.items()}
    unasked = {column: role.replace("_", " ") for column, role in unasked.items() if column not in meanings}
    columns = [
        {
            "title": title,
            "role": meanings.get(index) or (batches[index].measured.name if index in batches else ""),
            "found": unasked.get(index),
            "unit": read_title(title).unit if read_title(title).is_bracketed else None,
            "cells": table.cells[index].head(3).tolist(),
        }
        for index, title in enumerate(table.header)
    ]
    return {"columns": columns, "rows": len(table)}


def load(call: Call) -> dict[str, Any]:
    """Check a sheet, or load it. Faults come back by row, each with its cell if it has one."""
    given, path, mapping, database = call.given, _uploaded(call), _mapping(call), call.database
    handling = Handling(*(bool(given.get(name)) for name in ("dry_run", "skip_invalid", "replace")))
    mended = [(int(row), str(column), str(text)) for row, column, text in given.get("mended", ())]
    survey, profiles = str(given["survey"]).strip() or None, bool(given.get("profiles"))
    try:
        done = field_loads.load_sheets(database, [path], survey, mapping, handling, profiles, None, call.folder, mended)
        found, faults, places = (
            {"revision": done.revision, "changes": done.changes, "notes": done.notes},
            done.skipped,
            done.positions,
        )
    except FaultyDataError as error:
        found, faults, places = {"refused": True}, error.faults, None
    rows = []
    if faults:
        properties = all_properties(database)
        (table,) = field_loads.read_sheets([path], mapping, properties)
        places = (
            read_field_data([table], mapping, survey, properties, database.srid, profiles).sites
            if places is None
            else places
        )
        for fault, row in [(each, number) for each in faults for number in each.rows][:200]:
            titles = [title for title in table.header if title in (fault.column, *(fault.column or "").split(" and "))]
            rows.append(
                asdict(fault)
                | {
                    "rows": None,
                    "row": row,
                    "cells": {title: table.cells[table.column(title)][table.rows == row].iloc[0] for title in titles},
                }
            )
    points = (
        places[["x", "y"]].dropna().head(20_000).to_numpy().tolist() if places is not None and "x" in places else []
    )
    return found | {"faults": rows, "fault_count": sum(len(fault.rows) for fault in faults), "points": points}


def load_raster(call: Call) -> dict[str, Any]:
    return {"changes": product_loads.load_raster(call.database, _uploaded(call), str(call.given["name"])).changes}


def outline(call: Call) -> dict[str, Any]:
    """An uploaded area, for a job."""
    text = read_outline(_uploaded(call), call.database.srid)
    return {"wkt": text, "shape": shapely.geometry.mapping(shapely.from_wkt(text))}


def undo(call: Call) -> dict[str, Any]:
    return asdict(undo_revision(call.database, int(call.given["revision"])))


def run(call: Call) -> dict[str, Any]:
    """Store a job and queue it. Its keys are checked as they are: none is read as a file."""
    job = parse_job(dict(call.given["job"]))
    with call.database.transaction():
        old = jobs.stored_jobs(call.database).get(job.name)
        if old and old.definition != job.definition and not call.given.get("replace"):
            raise BisError(
                f"There is a job '{job.name}' with other parameters. Choose another name, or tick 'Replace'."
            )
        register(call.database, job)
        queue.enqueue(call.database, job.name)
    return {"job": job.name}


def regenerate(call: Call) -> dict[str, Any]:
    names = call.database.column(
        "SELECT name FROM report.job WHERE state <> 'current' AND name = coalesce(%s, name)", [call.given.get("job")]
    )
    for name in names:
        queue.enqueue(call.database, name)
    return {"queued": names}


ROUTES = [suggest, load, load_raster, outline, undo, run, regenerate]
