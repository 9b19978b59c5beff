"""`bis inspect` for files that are not tables: rasters, polygon maps and the Dutch registry's messages."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from bis.errors import BisError, ChoiceError, counted, listing
from bis.formats.files import ARCHIVES, LAYER_SUFFIXES, RASTER_DRIVERS
from bis.formats.gis.positions import crs_name, parse_crs
from bis.formats.sheets.guesses import guess_values, named_batches
from bis.formats.sheets.mapping import Mapping
from bis.formats.standards import iso28258
from bis.loading.inspection import REFUSED, Inspection, LoadCommand, name_for
from bis.soil.properties import Property

_IS_MAP_UNIT = re.compile(r"(?i)(?:map|soil)?[_ ]?(?:unit|type|class|code)|musym|mukey|label")


def inspect_map(path: Path, mapping: Mapping, properties: dict[str, Property], srid: int | None) -> Inspection | None:
    """What the file holds, or None if it is a table or a layer of points."""
    suffix = path.suffix.lower()
    if suffix == ".xml":
        return _inspect_messages(path)
    if suffix == ".gpkg" and not mapping.sheet and iso28258.is_package(path):
        return Inspection({"Holds": "whole surveys that bis exported"}, LoadCommand("profiles", [path], {}))
    if suffix in (*LAYER_SUFFIXES, *ARCHIVES):
        from bis.formats.tables.vector import layer_kinds

        kinds = layer_kinds(path, mapping.sheet)
        if 2 in kinds and 0 not in kinds:
            return _inspect_polygons(path, mapping, properties, srid)
        if kinds or suffix != ".gpkg":
            return None
    return _inspect_raster(path, mapping, srid) if suffix in RASTER_DRIVERS else None


def _inspect_messages(path: Path) -> Inspection:
    from bis.formats.standards.bro import read_bro

    found = read_bro([path])
    table, refused = found.layers, found.refused
    if refused:
        raise BisError(refused[0])
    facts = {"Holds": f"a message of the Dutch registry, with {counted(len(table), 'layer')}"}
    facts["Holds"] += f" and {counted(len(found.analyses), 'lab result')}" if len(found.analyses) else ""
    return Inspection(facts, LoadCommand("bro", [path], {"survey": "bro"}), notes=found.notes)


def _inspect_raster(path: Path, mapping: Mapping, srid: int | None) -> Inspection:
    from bis.formats.gis.raster_files import RasterOptions, open_raster

    options, found = RasterOptions(crs=mapping.crs, variable=mapping.sheet), Inspection({})
    while not found.facts:
        try:
            with open_raster(path, srid, options) as raster:
                grid, least, most, count, is_whole = raster.grid, np.inf, -np.inf, 0, True
                for window in grid.tiles():
                    cells = (cells := raster.read(window))[~np.isnan(cells)]
                    least, most = float(cells.min(initial=least)), float(cells.max(initial=most))
                    count, is_whole = count + len(cells), is_whole and not (cells % 1).any()
        except ChoiceError as error:
            options = replace(options, **{error.option: error.choices[0]})  # type: ignore[arg-type]
            found.doubts.append(f"{error} This is the first of them.")
            continue
        found.facts = {
            "Holds": f"a raster of {grid.width:,} by {grid.height:,} cells of {grid.cell_width:g}, {count:,} with data",
            "Places": "x {0:.8g} to {2:.8g}, y {1:.8g} to {3:.8g}".format(*grid.bounds) + f", in EPSG:{grid.srid}",
            "Values": f"{least:g} to {most:g} {raster.unit or ''}".strip(),
        }
    try:
        found.notes = raster.notes + raster.fills.settle()
    except BisError as error:
        found.doubts.append(f"{REFUSED} {error}")
    if is_whole and not raster.categorical and most - least < 256:
        found.doubts.append("Its values are whole numbers. If they are classes, add --categorical.")
    found.command = LoadCommand("raster", [path], {"name": name_for(path)} | vars(options))
    return found


def _inspect_polygons(path: Path, mapping: Mapping, properties: dict[str, Property], srid: int | None) -> Inspection:
    from bis.formats.polygon_maps.soil_maps import MapOptions, read_map
    from bis.formats.tables.vector import read_layer

    found, layer = Inspection({}), mapping.sheet
    try:
        table, shapes = read_layer(path, layer, "Polygon", encoding=mapping.encoding)
    except ChoiceError as error:
        table, shapes = read_layer(path, layer := error.choices[0], "Polygon", encoding=mapping.encoding)
        found.doubts.append(f"{error} This is the first of them.")
    values = guess_values(table, named_batches(table, properties, set(), found.doubts), mapping, found.doubts)
    unit = next((title for title in table.header if _IS_MAP_UNIT.fullmatch(title)), None)
    options = MapOptions(encoding=mapping.encoding, sheet=layer, crs=mapping.crs, map_unit=unit, value=tuple(values))
    found.facts = {"Holds": counted(len(table), "polygon"), "Columns": listing(table.header, 30)}
    try:
        crs = parse_crs(mapping.crs or table.crs or 4326)
        found.facts["Places"] = "x {0:.8g} to {2:.8g}, y {1:.8g} to {3:.8g}".format(*shapely.total_bounds(shapes))
        found.facts["Places"] += f", in {crs_name(crs) if mapping.crs or table.crs else 'an unknown CRS'}"
        equal_area = 6933  # for the areas, where neither a database nor the file has a CRS in metres
        metric = srid or (crs.is_projected and crs.to_epsg()) or equal_area
        soil_map = read_map(path, replace(options, anywhere=not srid), properties, metric)
        found.facts["Holds"] += f" of {shapely.area(soil_map.polygons.geometry.to_numpy()).sum() / 1e4:,.1f} ha"
        found.notes = soil_map.notes
        found.rows = soil_map.polygons.drop(columns="geometry").head(8).dropna(axis=1, how="all")
    except BisError as error:
        found.doubts.append(f"{REFUSED} {error}")
    found.command = LoadCommand("map", [path], {"name": name_for(path)} | vars(options))
    return found
