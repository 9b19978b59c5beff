"""`bis inspect` for files that are not tables: rasters, polygon maps and the Dutch registry's messages."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from bis.errors import BisError, ChoiceError, counted, listing
from bis.formats.files import LAYER_SUFFIXES, RASTER_DRIVERS, ZIP_SUFFIXES
from bis.formats.gis.positions import crs_name, parse_crs
from bis.formats.gis.raster_options import RasterOptions
from bis.formats.polygon_maps.map_options import MapOptions
from bis.formats.sheets.doubts import Doubt
from bis.formats.sheets.guesses import guess_value_options
from bis.formats.sheets.mapping import Mapping
from bis.formats.standards import iso28258
from bis.loading.inspection import Inspection, LoadCommand, first_choice_taken, name_for, will_be_refused
from bis.messages import AddOption, Note, Text
from bis.soil.properties import Property

if TYPE_CHECKING:
    from bis.formats.gis.raster_files import RasterFile

_POINTS, _POLYGONS = 0, 2  # their dimensions
_MOST_CLASSES = 256
_EQUAL_AREA_SRID = 6933  # for the areas, where neither a database nor the file has a CRS in metres
_IS_MAP_UNIT = re.compile(r"(?i)(?:map|soil)?[_ ]?(?:unit|type|class|code)|musym|mukey|label")


def inspect_map(path: Path, mapping: Mapping, properties: dict[str, Property], srid: int | None) -> Inspection | None:
    """What the file holds, or None if it is a table or a layer of points."""
    suffix = path.suffix.lower()
    if suffix == ".xml":
        return _inspect_messages(path)
    if suffix == ".gpkg" and not mapping.sheet and iso28258.is_package(path):
        return Inspection({"Holds": "whole surveys that bis exported"}, LoadCommand("profiles", [path], {}))
    if suffix in (*LAYER_SUFFIXES, *ZIP_SUFFIXES):
        from bis.formats.tables.vector import layer_kinds

        kinds = layer_kinds(path, mapping.sheet)
        if _POLYGONS in kinds and _POINTS not in kinds:
            return _inspect_polygons(path, mapping, properties, srid)
        if kinds or suffix != ".gpkg":
            return None
    return _inspect_raster(path, mapping, srid) if suffix in RASTER_DRIVERS else None


def _inspect_messages(path: Path) -> Inspection:
    from bis.formats.standards.bro import read_bro

    messages = read_bro([path])
    if messages.refused:
        raise BisError(messages.refused[0].cause, messages.refused[0].remedy)
    holds = f"a message of the Dutch registry, with {counted(len(messages.layers), 'layer')}"
    if len(messages.analyses):
        holds += f" and {counted(len(messages.analyses), 'lab result')}"
    return Inspection({"Holds": holds}, LoadCommand("bro", [path], {"survey": "bro"}), notes=messages.notes)


@dataclass
class _CellSummary:
    count: int = 0
    least: float = np.inf
    most: float = -np.inf
    are_whole: bool = True


def _summary_of(raster: "RasterFile") -> _CellSummary:
    summary = _CellSummary()
    for window in raster.grid.tiles():
        cells = raster.read(window)
        cells = cells[~np.isnan(cells)]
        summary.count += len(cells)
        summary.least = float(cells.min(initial=summary.least))
        summary.most = float(cells.max(initial=summary.most))
        summary.are_whole = summary.are_whole and not (cells % 1).any()
    return summary


def _extent(bounds: Any) -> str:
    left, bottom, right, top = bounds
    return f"x {left:.8g} to {right:.8g}, y {bottom:.8g} to {top:.8g}"


def _inspect_raster(path: Path, mapping: Mapping, srid: int | None) -> Inspection:
    from bis.formats.gis.raster_files import open_raster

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
        "Places": f"{_extent(grid.bounds)}, in EPSG:{grid.srid}",
        "Values": f"{cells.least:g} to {cells.most:g} {raster.unit or ''}".strip(),
    }
    inspection = Inspection(
        facts, LoadCommand("raster", [path], {"name": name_for(path)} | vars(options)), doubts=doubts
    )
    try:
        inspection.notes = raster.notes + raster.fills.settle()
    except BisError as error:
        doubts.append(will_be_refused(error))
    if cells.are_whole and not raster.categorical and cells.most - cells.least < _MOST_CLASSES:
        remedy = "If they are classes, " + AddOption("categorical", True) + "."
        doubts.append(Doubt("Its values are whole numbers.", remedy, settled_by="categorical"))
    return inspection


def _inspect_polygons(path: Path, mapping: Mapping, properties: dict[str, Property], srid: int | None) -> Inspection:
    from bis.formats.polygon_maps.overlaps import M2_PER_HA
    from bis.formats.polygon_maps.soil_maps import read_map
    from bis.formats.tables.vector import read_layer

    layer = mapping.sheet
    doubts: list[Note] = []
    try:
        table, shapes = read_layer(path, layer, "Polygon", encoding=mapping.encoding)
    except ChoiceError as error:
        layer = error.choices[0]
        table, shapes = read_layer(path, layer, "Polygon", encoding=mapping.encoding)
        doubts.append(first_choice_taken(error))
    options = MapOptions(
        encoding=mapping.encoding,
        sheet=layer,
        crs=mapping.crs,
        map_unit=next((title for title in table.header if _IS_MAP_UNIT.fullmatch(title)), None),
        value=guess_value_options(table, properties, set(), mapping, doubts),
    )
    facts: dict[str, Text] = {"Holds": counted(len(table), "polygon"), "Columns": listing(table.header, 30)}
    inspection = Inspection(facts, LoadCommand("map", [path], {"name": name_for(path)} | vars(options)), doubts=doubts)
    try:
        named_crs = mapping.crs or table.crs
        crs = parse_crs(named_crs or 4326)
        facts["Places"] = (
            f"{_extent(shapely.total_bounds(shapes))}, in {crs_name(crs) if named_crs else 'an unknown CRS'}"
        )
        metric_srid = srid or (crs.is_projected and crs.to_epsg()) or _EQUAL_AREA_SRID
        soil_map = read_map(path, replace(options, anywhere=not srid), properties, metric_srid)
    except BisError as error:
        doubts.append(will_be_refused(error))
        return inspection
    facts["Holds"] += f" of {shapely.area(soil_map.polygons.geometry.to_numpy()).sum() / M2_PER_HA:,.1f} ha"
    inspection.notes = soil_map.notes
    inspection.rows = soil_map.polygons.drop(columns="geometry").head(8).dropna(axis=1, how="all")
    return inspection
