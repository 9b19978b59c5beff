"""`bis inspect` for a raster, and for a folder of them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, ChoiceError, counted
from bis.formats.finder.questions import Answer, Question
from bis.formats.gis.raster_files import RasterFile, open_raster
from bis.formats.gis.raster_folders import NamedRaster, RasterList, clashing_names, is_raster_file, list_rasters
from bis.formats.gis.raster_kinds import few_codes_in_words
from bis.formats.gis.raster_options import RasterNaming, RasterOptions
from bis.formats.sheets.mapping import Mapping
from bis.loading.inspection_results import Inspection, LoadCommand, first_choice_taken, name_for, will_be_refused
from bis.loading.raster_loads import without_cells
from bis.messages import Note, Text

_KINDS_OF_CELLS = [Answer("Classes", {"categorical": True}), Answer("Numbers", {"categorical": False})]


@dataclass
class _CellSummary:
    count: int = 0
    least: float = np.inf
    most: float = -np.inf


def _summary_of(raster: RasterFile) -> _CellSummary:
    summary = _CellSummary()
    for window in raster.grid.tiles():
        cells = raster.read(window)
        cells = cells[~np.isnan(cells)]
        summary.count += len(cells)
        summary.least = float(cells.min(initial=summary.least))
        summary.most = float(cells.max(initial=summary.most))
    return summary


def extent_in_words(bounds: Any) -> str:
    """The left, bottom, right and top of a raster or a map."""
    left, bottom, right, top = bounds
    return f"x {left:.8g} to {right:.8g}, y {bottom:.8g} to {top:.8g}"


def inspect_raster(path: Path, mapping: Mapping, srid: int | None) -> Inspection:
    """What a raster holds. Of several variables or bands, the first is shown."""
    options = RasterOptions(crs=mapping.crs, variable=mapping.sheet)
    doubts: list[Note] = []
    while True:  # first a variable may have to be chosen, and then a band
        try:
            with open_raster(path, srid, options) as raster:
                cells = _summary_of(raster)
            break
        except ChoiceError as error:
            first_choice: dict[str, Any] = {error.option: error.choices[0]}
            options = replace(options, **first_choice)
            doubts.append(first_choice_taken(error))
    grid = raster.grid
    size = f"{grid.width:,} by {grid.height:,} cells of {grid.cell_width:g}"
    facts: dict[str, Text] = {
        "Holds": f"a raster of {size}, {cells.count:,} with data",
        "Places": f"{extent_in_words(grid.bounds)}, in EPSG:{grid.srid}",
        "Values": _values_in_words(raster, cells),
    }
    options = replace(options, categorical=raster.kind.is_categorical or None)
    inspection = Inspection(
        facts, LoadCommand("raster", [path], {"name": name_for(path)} | vars(options)), doubts=doubts
    )
    named = NamedRaster(path, name_for(path), options)
    _tell_of_raster(inspection, raster, cells, named, RasterList([named], []))
    return inspection


def _values_in_words(raster: RasterFile, cells: _CellSummary) -> str:
    if not cells.count:
        return "none"
    span = f"{cells.least:g} to {cells.most:g}"
    return f"classes, {span}" if raster.kind.is_categorical else f"{span} {raster.unit or ''}".strip()


def _tell_of_raster(
    inspection: Inspection, raster: RasterFile, cells: _CellSummary, named: NamedRaster, listed: RasterList
) -> None:
    """Add what the load would say of a raster, and the question whether its few codes are classes."""
    inspection.notes += raster.notes
    try:
        inspection.notes += raster.fills.settle()
    except BisError as error:
        inspection.doubts.append(will_be_refused(error))
    if not cells.count:
        inspection.doubts.append(will_be_refused(without_cells(named.path)))
    if raster.kind.sign:
        inspection.notes.append(Note(f"{named.path.name} has classes, to judge by {raster.kind.sign}."))
    if codes := raster.kind.doubtful_codes:
        cause = f"{named.path.name} {few_codes_in_words(codes)}. Are they classes?"
        remedy = "If so, " + listed.how_to_say(named, True) + ", and if not, " + listed.how_to_say(named, False) + "."
        answers = [] if len(listed.rasters) > 1 else _KINDS_OF_CELLS
        inspection.doubts.append(Question(cause, remedy, settled_by="categorical", answers=answers))


def inspect_folder(folder: Path, mapping: Mapping, srid: int | None) -> Inspection | None:
    """The rasters in a folder, or None if it has none."""
    if not any(map(is_raster_file, folder.glob("*"))):
        return None
    listed = list_rasters([folder], RasterNaming(), RasterOptions(crs=mapping.crs))
    inspection = Inspection({"Holds": counted(len(listed.rasters), "raster")}, notes=list(listed.notes))
    inspection.doubts += [
        will_be_refused(BisError(clash.cause, clash.remedy)) for clash in clashing_names(listed.rasters)
    ]
    rows, with_classes = [], []
    for named in listed.rasters:
        try:
            with open_raster(named.path, srid, named.options) as raster:
                cells = _summary_of(raster)
        except BisError as error:
            inspection.doubts.append(will_be_refused(error))
            continue
        _tell_of_raster(inspection, raster, cells, named, listed)
        grid = raster.grid
        size = f"{grid.width:,} by {grid.height:,} of {grid.cell_width:g}"
        rows.append([named.path.name, named.name, size, f"EPSG:{grid.srid}", _values_in_words(raster, cells)])
        with_classes += [named.name] if raster.kind.is_categorical else []
    inspection.rows = pd.DataFrame(rows, columns=["file", "name", "cells", "crs", "values"])
    inspection.command = LoadCommand("raster", [folder], {"crs": mapping.crs, "categorical_for": tuple(with_classes)})
    return inspection
