"""A load of any kind, from its files and its options by name, which is how every front has them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bis.formats.declarations import filled
from bis.formats.gis.raster_options import RasterNaming, RasterOptions
from bis.formats.polygon_maps.map_options import MapOptions
from bis.formats.read_options import ReadOptions
from bis.formats.sensors.sensor_options import SpectraOptions, TrackOptions
from bis.formats.sheets.mapping import Mapping
from bis.formats.standards.wosis_options import WosisOptions
from bis.loading import archive_loads, field_loads, list_loads, product_loads, result_loads
from bis.loading.load_kinds import DesignOptions, Handling, LoadKind, SavedMappings, SheetDestination
from bis.loading.storing import Load
from bis.messages import Note, Option, joined
from bis.store.database import Database
from bis.store.field import field_records


def load_files(database: Database, kind: LoadKind, paths: Sequence[Path], options: dict[str, Any]) -> Load:
    """Load files with the options of their kind. An option that is left out has its default."""
    handling = filled(Handling, options)
    match kind.name:
        case "points" | "profiles" | "results":
            return _load_sheets(database, kind, paths, options)
        case "bro":
            return archive_loads.load_bro(database, paths[0], options["survey"], handling)
        case "wosis":
            choice, reading = filled(WosisOptions, options), filled(ReadOptions, options)
            return archive_loads.load_wosis(database, paths, choice, reading, handling)
        case "raster":
            from bis.loading.raster_loads import load_rasters

            naming, of_rasters = filled(RasterNaming, options), filled(RasterOptions, options)
            return load_rasters(database, paths, naming, of_rasters, handling)
        case "strata":
            reading, is_random = filled(ReadOptions, options), not filled(DesignOptions, options).purposive
            return list_loads.load_strata(database, paths[0], options["survey"], reading, handling, is_random)
        case "codes":
            return list_loads.load_codes(database, paths[0], filled(ReadOptions, options), handling)
        case _:
            return _load_product(product_loads.NewVersion(database, options["name"], handling), kind, paths[0], options)


def _load_product(product: product_loads.NewVersion, kind: LoadKind, path: Path, options: dict[str, Any]) -> Load:
    match kind.name:
        case "map":
            return product_loads.load_map(product, path, filled(MapOptions, options))
        case "track":
            return product_loads.load_track(product, path, filled(Mapping, options), filled(TrackOptions, options))
        case "spectra":
            return product_loads.load_spectra(product, path, filled(Mapping, options), filled(SpectraOptions, options))
        case _:
            return product_loads.load_table(product, path, filled(ReadOptions, options))


def _load_sheets(database: Database, kind: LoadKind, paths: Sequence[Path], options: dict[str, Any]) -> Load:
    destination, saved = filled(SheetDestination, options), filled(SavedMappings, options)
    mapping, handling = filled(Mapping, options), filled(Handling, options)
    notes = []
    if saved.mapping:
        settings = field_records.saved_mapping(database, saved.mapping)
        offered = {option.name for option in (*kind.options, *kind.unlisted)}
        if idle := [Option(name) for name in settings if name not in offered]:
            notes.append(Note("Of the saved mapping, this load has no use for " + joined(", ", idle) + "."))
        mapping = Mapping(**{name: settings[name] for name in offered & settings.keys()} | mapping.chosen())
    if kind.name == "results":
        load = result_loads.load_results(database, paths[0], destination.survey, mapping, handling)
    else:
        profiles = kind.name == "profiles"
        load = field_loads.load_sheets(
            database, paths, destination.survey, mapping, handling, profiles, destination.plan
        )
    if saved.save_mapping and not handling.dry_run:
        notes.append(_save_mapping(database, saved.save_mapping, mapping, load))
    return replace(load, notes=[*load.notes, *notes])


def _save_mapping(database: Database, name: str, mapping: Mapping, load: Load) -> Note:
    """Save all but a date of analysis or a batch for all rows, which the next file will not share."""
    settings = mapping.chosen()
    of_this_file = [
        option for option in ("analysed_on", "lab_batch") if settings.get(option) and option not in load.roles
    ]
    field_records.save_mapping(
        database, name, {option: setting for option, setting in settings.items() if option not in of_this_file}
    )
    without = ", without " + joined(" and ", map(Option, of_this_file)) if of_this_file else ""
    return Note("Saved the mapping" + without + ".", "Use it with " + Option("mapping", name) + ".")
