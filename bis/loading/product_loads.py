"""Loading rasters, polygon maps and tables as products."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bis import progress
from bis.errors import BisError, counted
from bis.formats.files import sources_of
from bis.formats.gis.raster_options import RasterOptions
from bis.formats.polygon_maps.map_options import MapOptions
from bis.formats.read_options import ReadOptions
from bis.formats.sensors.sensor_options import SpectraOptions, TrackOptions
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.faults import Ledger
from bis.formats.tables.table_files import read_table
from bis.loading.load_kinds import Handling
from bis.loading.storing import Load
from bis.messages import Command, Note, Option, WithCommand
from bis.stats.arrays import parallel_map
from bis.store.database import Database
from bis.store.field.field_records import field_table
from bis.store.field.property_records import all_properties
from bis.store.products import product_versions
from bis.store.products.product_versions import Content
from bis.store.products.raster_tiles import RasterWriter, Tile
from bis.store.products.tabular import Tabular, store_tabular
from bis.store.revisions import revising


@dataclass(frozen=True)
class NewVersion:
    """The next version of the loaded product `name`."""

    database: Database
    name: str
    handling: Handling

    def store(self, paths: list[Path], write: Callable[[int], Content], notes: list[Note]) -> Load:
        """Store what `write` writes under a version's id, unless it equals the content of the latest version."""
        database, name, handling = self.database, self.name, self.handling
        product_versions.check_name(name, "product")
        sources = [source for path in paths for source in sources_of(path)]
        summary = f"Loaded {paths[0].name} as {name}"
        with (
            revising(database, summary, sources, handling.dry_run, reason=handling.reason) as revision,
            database.transaction(),
        ):
            version_id = product_versions.reserve_id(database)
            latest = product_versions.look_up(database, name)
            content = write(version_id)
            version = product_versions.next_loaded_version(database, name)
            if latest and latest.content.checksum == content.checksum:
                database.roll_back()
            if latest and latest.content.kind != content.kind:
                cause = f"'{name}' is a {latest.content.kind}, and this is a {content.kind}."
                raise BisError(cause, "Choose another " + Option("name") + ".")
            product_versions.seal(database, version_id, name, version, content, revision=revision.number)
        details = content.details
        size = f"{details['cells']:,} cells with data" if content.grid else counted(details["rows"], "row")
        return Load(revision.number, revision.changes and f"{name}@{version}, {size}", notes)

    def store_rows(self, paths: list[Path], table: Tabular, notes: list[Note]) -> Load:
        """Store a table or a polygon map."""
        return self.store(paths, lambda version_id: store_tabular(self.database, version_id, table), notes)


def load_raster(product: NewVersion, path: Path, options: RasterOptions) -> Load:
    """Load one band of a raster file."""
    from bis.formats.gis.raster_files import open_raster

    database = product.database
    with open_raster(path, database.srid, options) as raster:
        grid = raster.grid
        dtype = "float32" if raster.single_precision else "float64"
        if not database.knows_crs(grid.srid):
            remedy = f"Reproject {path.name} to EPSG:{database.srid} first."
            raise BisError(f"The server's PostGIS does not know EPSG:{grid.srid}.", remedy)
        details: dict[str, object] = {"description": product.name}
        if raster.classes:
            details["classes"] = {str(code): name for code, name in raster.classes.items()}
        if raster.origin:
            details["origin"] = raster.origin

        def write(version_id: int) -> Content:
            writer = RasterWriter(database, version_id, grid, dtype)
            pieces = ((window, raster.read(window)) for window in grid.tiles())
            tiles = parallel_map(lambda piece: Tile.of(*piece, dtype), pieces)
            for tile in progress.track(tiles, "Storing tiles", grid.tile_count()):
                writer.add(tile)
            raster.notes.extend(raster.fills.settle())
            content = writer.finish(raster.unit, raster.categorical, details)
            if not content.details["cells"]:
                raise BisError(f"{path.name} has no cells with data.", "Check its band and its value for no data.")
            return content

        return product.store([path], write, raster.notes)


def load_map(product: NewVersion, path: Path, options: MapOptions) -> Load:
    """Load a polygon map with its components and typical values."""
    from bis.formats.polygon_maps.soil_maps import read_map

    soil_map = read_map(path, options, all_properties(product.database), product.database.srid)
    parts = {"components": soil_map.components, "typical": soil_map.typical}
    table = Tabular(soil_map.polygons, product.name, "map", soil_map.units, parts)
    return product.store_rows(soil_map.files, table, soil_map.notes)


def load_track(product: NewVersion, path: Path, mapping: Mapping, options: TrackOptions) -> Load:
    """Load a sensor's readings."""
    from bis.formats.sensors.sensor_files import read_track

    frame, units, notes = read_track(path, mapping, options.channel, product.database.srid)
    return product.store_rows([path], Tabular(frame, product.name, "track", units), notes)


def load_spectra(product: NewVersion, path: Path, mapping: Mapping, options: SpectraOptions) -> Load:
    """Load spectra. With a survey each must belong to a stored site; without one they form a library."""
    from bis.formats.sensors.spectra_files import read_spectra_file

    frame, units, reader = read_spectra_file(path, mapping, options, all_properties(product.database))
    if options.survey:
        is_unknown = ~frame.site.isin(field_table(product.database, "sites", options.survey).site).to_numpy()
        column = reader.table.column(options.site or "site")
        reader.blame_cells(is_unknown, column, f"is no site of {options.survey}.", "Load the site first.")
    reader.ledger.refuse_if_any()
    table = Tabular(frame, product.name, "spectra", units, facts={"kind": options.kind})
    return product.store_rows([path], table, reader.table.notes)


def load_table(product: NewVersion, path: Path, options: ReadOptions) -> Load:
    """Load a look-up table, such as a translation of codes. Its cells stay text, under lower-case names."""
    table = read_table(path, options)
    Ledger([table]).refuse_if_any()
    titles = [title for title in table.header if title]
    columns = {"_".join(title.lower().split()): table.cells[table.column(title)] for title in titles}
    if len(columns) < len(titles):
        cause = f"{path.name} has two columns whose titles differ only in case or spaces."
        raise BisError(cause, "Rename one of them.")
    if reserved := [name for name in ("x", "y", "geometry") if name in columns]:
        remedy = "Load positions " + WithCommand("load points") + " or " + Command("load map") + "."
        raise BisError(f"{path.name} has a column {reserved[0]}.", remedy)
    frame = pd.DataFrame({name: cells.mask(cells == "") for name, cells in columns.items()})
    return product.store_rows([path], Tabular(frame, product.name), table.notes)
