"""`bis inspect` for files that are not tables: rasters, polygon maps and the Dutch registry's messages."""

import re
from dataclasses import replace
from pathlib import Path

import shapely

from bis.errors import BisError, ChoiceError, counted, listing
from bis.formats.files import LAYER_SUFFIXES, RASTER_DRIVERS, ZIP_SUFFIXES
from bis.formats.gis.positions import crs_name, parse_crs
from bis.formats.polygon_maps.map_options import MapOptions
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.value_proposals import value_options
from bis.formats.standards import iso28258
from bis.loading.inspection_results import Inspection, LoadCommand, first_choice_taken, name_for, will_be_refused
from bis.messages import Note, Text
from bis.soil.properties import Property

_POINTS, _POLYGONS = 0, 2  # their dimensions
_EQUAL_AREA_SRID = 6933  # for the areas, where neither a database nor the file has a CRS in metres
_IS_MAP_UNIT = re.compile(r"(?i)(?:map|soil)?[_ ]?(?:unit|type|class|code)|musym|mukey|label")


def inspect_map(path: Path, mapping: Mapping, properties: dict[str, Property], srid: int | None) -> Inspection | None:
    """What the file holds, or None if it is a table or a layer of points."""
    if path.is_dir():
        from bis.loading.raster_inspection import inspect_folder

        return inspect_folder(path, mapping, srid)
    suffix = path.suffix.lower()
    if suffix == ".xml":
        return _inspect_messages(path)
    if suffix == ".gpkg" and not mapping.sheet and iso28258.is_package(path):
        return Inspection({"Holds": "whole surveys that bis exported"}, LoadCommand("profiles", [path], {}))
    if suffix in (*LAYER_SUFFIXES, *ZIP_SUFFIXES):
        from bis.formats.gis.geopackages import holds_raster
        from bis.formats.tables.vector import layer_kinds

        kinds = layer_kinds(path, mapping.sheet)
        if _POLYGONS in kinds and _POINTS not in kinds:
            return _inspect_polygons(path, mapping, properties, srid)
        if kinds or not holds_raster(path):
            return None
    if suffix not in RASTER_DRIVERS:
        return None
    from bis.loading.raster_inspection import inspect_raster

    return inspect_raster(path, mapping, srid)


def _inspect_messages(path: Path) -> Inspection:
    from bis.formats.standards.bro import read_bro

    messages = read_bro([path])
    if messages.refused:
        raise BisError(messages.refused[0].cause, messages.refused[0].remedy)
    holds = f"a message of the Dutch registry, with {counted(len(messages.layers), 'layer')}"
    if len(messages.analyses):
        holds += f" and {counted(len(messages.analyses), 'lab result')}"
    return Inspection({"Holds": holds}, LoadCommand("bro", [path], {"survey": "bro"}), notes=messages.notes)


def _inspect_polygons(path: Path, mapping: Mapping, properties: dict[str, Property], srid: int | None) -> Inspection:
    from bis.formats.polygon_maps.overlaps import M2_PER_HA
    from bis.formats.polygon_maps.soil_maps import read_map
    from bis.formats.tables.vector import read_layer
    from bis.loading.raster_inspection import extent_in_words

    layer = mapping.sheet
    doubts: list[Note] = []
    try:
        table, shapes = read_layer(path, layer, "Polygon", encoding=mapping.encoding)
    except ChoiceError as error:
        layer = error.choices[0]
        table, shapes = read_layer(path, layer, "Polygon", encoding=mapping.encoding)
        doubts.append(first_choice_taken(error))
    value_texts, questions = value_options(table, properties, (), mapping)
    doubts += questions
    options = MapOptions(
        encoding=mapping.encoding,
        sheet=layer,
        crs=mapping.crs,
        map_unit=next((title for title in table.header if _IS_MAP_UNIT.fullmatch(title)), None),
        value=value_texts,
    )
    facts: dict[str, Text] = {"Holds": counted(len(table), "polygon"), "Columns": listing(table.header, 30)}
    inspection = Inspection(facts, LoadCommand("map", [path], {"name": name_for(path)} | vars(options)), doubts=doubts)
    try:
        named_crs = mapping.crs or table.crs
        crs = parse_crs(named_crs or 4326)
        facts["Places"] = (
            f"{extent_in_words(shapely.total_bounds(shapes))}, in {crs_name(crs) if named_crs else 'an unknown CRS'}"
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
