"""Loading rasters, polygon maps and tables as products."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError, check_options, counted
from bis.formats.files import sources_of
from bis.formats.read_options import ReadOptions
from bis.formats.sheets.mapping import Mapping
from bis.loading.storing import Load
from bis.stats.arrays import parallel_map
from bis.store.database import Database
from bis.store.field.field_records import field_table
from bis.store.field.property_records import all_properties
from bis.store.products import product_versions
from bis.store.products.product_versions import Content
from bis.store.products.raster_tiles import RasterWriter, Tile
from bis.store.products.tabular import Tabular, store_tabular
from bis.store.revisions import revising


def _load(
    database: Database,
    name: str,
    paths: list[Path],
    write: Callable[[int], Content],
    notes: list[str],
    dry_run: bool,
    reason: str | None,
) -> Load:
    """Store a new version of a loaded product, unless its content equals that of the latest version."""
    product_versions.check_name(name, "product")
    sources = [source for path in paths for source in sources_of(path)]
    summary = f"Loaded {paths[0].name} as {name}"
    with revising(database, summary, sources, dry_run, reason=reason) as revision, database.transaction():
        version_id, latest = product_versions.reserve_id(database), product_versions.look_up(database, name)
        content, version = write(version_id), product_versions.next_loaded_version(database, name)
        if latest and latest.content.checksum == content.checksum:
            database.roll_back()
        if latest and latest.content.kind != content.kind:
            raise BisError(f"'{name}' is a {latest.content.kind}, and this is a {content.kind}. Choose another --name.")
        product_versions.seal(database, version_id, name, version, content, revision=revision.number)
    size = f"{content.details['cells']:,} cells with data" if content.grid else counted(content.details["rows"], "row")
    return Load(revision.number, revision.changes and f"{name}@{version}, {size}", notes)


def load_raster(
    database: Database, path: Path, name: str, dry_run: bool = False, reason: str | None = None, **options: Any
) -> Load:
    """Load one band of a raster file. `options` are those of `RasterOptions`; a code may be one number or several."""
    from bis.formats.gis.raster_files import RasterOptions, open_raster

    check_options(options, RasterOptions)
    for key in ("nodata", "accept"):
        options[key] = () if options.get(key) is None else tuple(np.atleast_1d(options[key]).astype(float).tolist())
    with open_raster(path, database.srid, RasterOptions(**options)) as raster:
        grid, dtype = raster.grid, "float32" if raster.single_precision else "float64"
        if not database.knows_crs(grid.srid):
            remedy = f"Reproject {path.name} to EPSG:{database.srid} first."
            raise BisError(f"The server's PostGIS does not know EPSG:{grid.srid}. {remedy}")

        def write(version_id: int) -> Content:
            writer = RasterWriter(database, version_id, grid, dtype)
            windows = ((window, raster.read(window)) for window in grid.tiles())
            tiles = parallel_map(lambda item: Tile.of(*item, dtype), windows)
            for tile in progress.track(tiles, "Storing tiles", grid.tile_count()):
                writer.add(tile)
            raster.notes.extend(raster.fills.settle())
            classes = {"classes": {str(code): text for code, text in raster.classes.items()}} if raster.classes else {}
            origin = {"origin": raster.origin} if raster.origin else {}
            content = writer.finish(raster.unit, raster.categorical, {"description": name} | classes | origin)
            if not content.details["cells"]:
                raise BisError(f"{path.name} has no cells with data. Check its band and its value for no data.")
            return content

        return _load(database, name, [path], write, raster.notes, dry_run, reason)


def _load_rows(
    database: Database,
    name: str,
    paths: list[Path],
    table: Tabular,
    notes: list[str],
    dry_run: bool,
    reason: str | None,
) -> Load:
    return _load(
        database, name, paths, lambda version_id: store_tabular(database, version_id, table), notes, dry_run, reason
    )


def load_map(
    database: Database, path: Path, name: str, dry_run: bool = False, reason: str | None = None, **options: object
) -> Load:
    """Load a polygon map with its components and typical values. `options` are those of `MapOptions`."""
    from bis.formats.polygon_maps.soil_maps import MapOptions, read_map

    found = read_map(path, MapOptions(**options), all_properties(database), database.srid)  # type: ignore[arg-type]
    parts = {"components": found.components, "typical": found.typical}
    table = Tabular(found.polygons, name, "map", found.units, parts)
    return _load_rows(database, name, found.files, table, found.notes, dry_run, reason)


def load_track(
    database: Database,
    path: Path,
    name: str,
    mapping: Mapping,
    channels: Sequence[str] = (),
    dry_run: bool = False,
    reason: str | None = None,
) -> Load:
    """Load a sensor's readings. Each of `channels` is NAME=COL[:UNIT]; without any, all columns are loaded."""
    from bis.formats.sensors.sensor_files import read_track

    frame, units, notes = read_track(path, mapping, channels, database.srid)
    return _load_rows(database, name, [path], Tabular(frame, name, "track", units), notes, dry_run, reason)


def load_spectra(
    database: Database,
    path: Path,
    name: str,
    mapping: Mapping,
    survey: str | None = None,
    site: str | None = None,
    kind: str = "reflectance",
    dry_run: bool = False,
    percent: bool = False,
    reason: str | None = None,
    wavenumbers: bool | None = None,
) -> Load:
    """Load spectra. With a `survey` each must belong to a stored site; without one they form a library."""
    from bis.formats.sensors.sensor_files import read_spectra_file

    properties = all_properties(database)
    frame, units, reader = read_spectra_file(path, mapping, survey, site, kind, properties, percent, wavenumbers)
    if survey:
        is_unknown = ~frame.site.isin(field_table(database, "sites", survey).site).to_numpy()
        column = reader.table.column(site or "site")
        reader.blame_cells(is_unknown, column, f"is no site of {survey}. Load the site first")
    reader.ledger.refuse_if_any()
    table = Tabular(frame, name, "spectra", units, facts={"kind": kind})
    return _load_rows(database, name, [path], table, reader.table.notes, dry_run, reason)


def load_table(
    database: Database, path: Path, name: str, options: ReadOptions, dry_run: bool = False, reason: str | None = None
) -> Load:
    """Load a look-up table, such as a translation of codes. Its cells stay text, under lower-case names."""
    from bis.formats.tables.faults import Ledger
    from bis.formats.tables.table_files import read_table

    table = read_table(path, options)
    Ledger([table]).refuse_if_any()
    columns = {"_".join(title.lower().split()): table.cells[table.column(title)] for title in table.header if title}
    if len(columns) < len([title for title in table.header if title]):
        raise BisError(f"{path.name} has two columns whose titles differ only in case or spaces. Rename one of them.")
    if taken := {"x", "y", "geometry"} & columns.keys():
        remedy = "Load positions with `bis load points` or `bis load map`."
        raise BisError(f"{path.name} has a column {taken.pop()}. {remedy}")
    frame = pd.DataFrame({title: cells.mask(cells == "") for title, cells in columns.items()})
    return _load_rows(database, name, [path], Tabular(frame, name), table.notes, dry_run, reason)
