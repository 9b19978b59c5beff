"""The routes that load rasters, polygon maps, sensors' files, tables and the registry's messages."""

from pathlib import Path
from typing import Any

from fastapi import APIRouter

from bis.errors import BisError, ChoiceError
from bis.formats.declarations import filled
from bis.formats.polygon_maps.map_options import MapOptions, PolygonOptions
from bis.formats.polygon_maps.soil_maps import companion_table
from bis.formats.sensors.band_titles import likely_band_sets
from bis.formats.sensors.sensor_files import track_table_of
from bis.formats.sensors.spectra_files import spectra_table_of
from bis.formats.sheets.layout import find_layouts
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.meanings import Meaning, layout_as_named, meanings_of
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.formats.tables.vector import layer_kinds, layer_titles, read_layer
from bis.loading import load_kinds
from bis.loading.any_load import load_files
from bis.store.database import Database
from bis.store.field.property_records import all_properties
from bis.web.routes.load_bodies import (
    LEGEND_TABLES,
    BroLoad,
    MapLoad,
    RasterLoad,
    SpectraLoad,
    TableLoad,
    TrackLoad,
)
from bis.web.routes.load_outcomes import outcome_of
from bis.web.routing import Answer, UserDatabase, UserFolder

router = APIRouter(prefix="/api")
_POLYGONS = 2


def _columns(database: Database, table: Table, named: dict[str, Any]) -> list[Meaning]:
    """The columns as some options name them. No value is taken unasked."""
    return meanings_of(table, layout_as_named(table, named, all_properties(database), proposes=False), [])


@router.post("/preview_map")
def preview_map(database: UserDatabase, folder: UserFolder, body: MapLoad) -> Answer:
    """The `columns` of a polygon map, and those of its legend's `tables`, as these options would read them.

    `sources` are the tables that could be named: the map's other layers, and the files that were uploaded beside it.
    """
    path, settings = body.path(folder), body.options(folder)
    options = filled(PolygonOptions, settings)
    table = read_layer(path, options.sheet, "Polygon", encoding=options.encoding)[0]
    legend_columns = {}
    for name, roles in LEGEND_TABLES.items():
        if settings[name]:
            has_values = name == ("layers" if settings["layers"] else "legend")
            named = {role: settings[role] for role in roles} | {"value": settings["typical"] if has_values else ()}
            companion = companion_table(path, settings[name], filled(MapOptions, settings), [])[1]
            legend_columns[name] = _columns(database, companion, named)
    named = body.model_dump(include={"id", "map_unit", "value", "label"})
    sources = [f"#{layer}" for layer in layer_titles(path) if _POLYGONS not in layer_kinds(path, layer)]
    sources += [source for file in sorted(path.parent.iterdir()) if file != path for source in _tables_in(file)]
    return Answer({"columns": _columns(database, table, named), "legend_columns": legend_columns, "sources": sources})


def _tables_in(path: Path) -> list[str]:
    try:
        read_table(path)
    except ChoiceError as error:
        return [f"{path.name}#{sheet}" for sheet in error.choices]
    except BisError:  # it is told if the file is chosen
        pass
    return [path.name]


@router.post("/preview_track")
def preview_track(database: UserDatabase, folder: UserFolder, body: TrackLoad) -> Answer:
    """The `columns` of a sensor's track."""
    mapping = filled(Mapping, body.model_dump())
    table = track_table_of(body.path(folder), mapping)
    found = find_layouts([table], mapping, {}, profiles=False)[0][0].roles
    columns = _columns(database, table, {axis: table.header[found[axis]] for axis in ("x", "y") if axis in found})
    channels = {text.partition("=")[2] for text in body.model_dump()["channel"]}
    for column in columns:
        is_named = column["title"] in channels | {text.rpartition(":")[0] for text in channels}
        if not column.get("role") and (is_named or not channels):
            column["role"] = "channel" if is_named else "channel or label"
    return Answer({"columns": columns})


@router.post("/preview_spectra")
def preview_spectra(database: UserDatabase, folder: UserFolder, body: SpectraLoad) -> Answer:
    """The `columns` of a file of spectra, other than its bands."""
    table = spectra_table_of(body.path(folder), filled(Mapping, body.model_dump()), body.site)
    table = table.untitled({column for band_set in likely_band_sets(table) for column in band_set.columns})
    named = body.model_dump(include={"id", "site", "top", "bottom", "value", "label"})
    return Answer({"columns": _columns(database, table, named)})


@router.post("/load_raster")
def load_raster(database: UserDatabase, folder: UserFolder, body: RasterLoad) -> Answer:
    """Store uploaded rasters as products, in one revision."""
    return Answer(outcome_of(load_files(database, load_kinds.RASTER, body.paths(folder), body.model_dump())))


@router.post("/load_map")
def load_map(database: UserDatabase, folder: UserFolder, body: MapLoad) -> Answer:
    """Store an uploaded polygon map as a product, with the tables of its legend."""
    return Answer(outcome_of(load_files(database, load_kinds.MAP, [body.path(folder)], body.options(folder))))


@router.post("/load_track")
def load_track(database: UserDatabase, folder: UserFolder, body: TrackLoad) -> Answer:
    """Store a sensor's readings as a product."""
    return Answer(outcome_of(load_files(database, load_kinds.TRACK, [body.path(folder)], body.model_dump())))


@router.post("/load_spectra")
def load_spectra(database: UserDatabase, folder: UserFolder, body: SpectraLoad) -> Answer:
    """Store spectra as a product. For an OPUS file, those that were uploaded beside it are meant too."""
    return Answer(outcome_of(load_files(database, load_kinds.SPECTRA, [body.path(folder)], body.model_dump())))


@router.post("/load_table")
def load_table(database: UserDatabase, folder: UserFolder, body: TableLoad) -> Answer:
    """Store a look-up table as a product."""
    return Answer(outcome_of(load_files(database, load_kinds.TABLE, [body.path(folder)], body.model_dump())))


@router.post("/load_bro")
def load_bro(database: UserDatabase, folder: UserFolder, body: BroLoad) -> Answer:
    """Store a message of the Dutch registry, and those that were uploaded beside it."""
    return Answer(outcome_of(load_files(database, load_kinds.BRO, [body.path(folder)], body.model_dump())))
