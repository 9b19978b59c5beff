"""A load of any kind, from its files and its options by name, which is how every front has them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bis.formats.declarations import filled
from bis.formats.gis.raster_options import RasterOptions
from bis.formats.polygon_maps.map_options import MapOptions
from bis.formats.read_options import ReadOptions
from bis.formats.sensors.sensor_options import SpectraOptions, TrackOptions
from bis.formats.sheets.mapping import Mapping
from bis.loading import archive_loads, field_loads, list_loads, product_loads
from bis.loading.load_kinds import DesignOptions, Handling, LoadKind, SavedMappings, SheetDestination, WosisOptions
from bis.loading.storing import Load
from bis.messages import Note, Option
from bis.store.database import Database
from bis.store.field import field_records


def load_files(database: Database, kind: LoadKind, paths: Sequence[Path], options: dict[str, Any]) -> Load:
    """Load files with the options of their kind. An option that is left out has its default."""
    handling = filled(Handling, options)
    match kind.name:
        case "points" | "profiles":
            return _load_sheets(database, paths, options, profiles=kind.name == "profiles")
        case "bro":
            return archive_loads.load_bro(database, paths[0], options["survey"], handling)
        case "wosis":
            return archive_loads.load_wosis(database, paths, filled(WosisOptions, options), handling)
        case "strata":
            reading, is_random = filled(ReadOptions, options), not filled(DesignOptions, options).purposive
            return list_loads.load_strata(database, paths[0], options["survey"], reading, handling, is_random)
        case "codes":
            return list_loads.load_codes(database, paths[0], filled(ReadOptions, options), handling)
        case _:
            return _load_product(product_loads.NewVersion(database, options["name"], handling), kind, paths[0], options)


def _load_product(product: product_loads.NewVersion, kind: LoadKind, path: Path, options: dict[str, Any]) -> Load:
    match kind.name:
        case "raster":
            return product_loads.load_raster(product, path, filled(RasterOptions, options))
        case "map":
            return product_loads.load_map(product, path, filled(MapOptions, options))
        case "track":
            return product_loads.load_track(product, path, filled(Mapping, options), filled(TrackOptions, options))
        case "spectra":
            return product_loads.load_spectra(product, path, filled(Mapping, options), filled(SpectraOptions, options))
        case _:
            return product_loads.load_table(product, path, filled(ReadOptions, options))


def _load_sheets(database: Database, paths: Sequence[Path], options: dict[str, Any], profiles: bool) -> Load:
    destination, saved = filled(SheetDestination, options), filled(SavedMappings, options)
    mapping, handling = filled(Mapping, options), filled(Handling, options)
    if saved.mapping:
        mapping = Mapping(**field_records.saved_mapping(database, saved.mapping) | mapping.chosen())
    load = field_loads.load_sheets(database, paths, destination.survey, mapping, handling, profiles, destination.plan)
    if not saved.save_mapping or handling.dry_run:
        return load
    field_records.save_mapping(database, saved.save_mapping, mapping.chosen())
    note = Note("Saved the mapping.", "Use it with " + Option("mapping", saved.save_mapping) + ".")
    return replace(load, notes=[*load.notes, note])
