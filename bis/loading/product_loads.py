"""Loading polygon maps and tables as products."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.files import sources_of
from bis.formats.polygon_maps.map_options import MapOptions
from bis.formats.read_options import ReadOptions
from bis.formats.sensors.sensor_options import SpectraOptions, TrackOptions
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.faults import Ledger
from bis.formats.tables.table_files import read_table
from bis.loading.load_kinds import Handling
from bis.loading.storing import Load
from bis.messages import Command, Note, Option, WithCommand
from bis.store.database import Database
from bis.store.field.field_records import field_table
from bis.store.field.property_records import all_properties
from bis.store.products import product_versions
from bis.store.products.product_versions import Content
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
        with revising(database, summary, sources, handling.dry_run, reason=handling.reason) as revision:
            change = self.add(write, revision.number)
        return Load(revision.number, change, notes)

    def add(self, write: Callable[[int], Content], revision: int | None) -> str | None:
        """The same within a revision that is open. Returns the new version with its size, or None if there is none."""
        database, name = self.database, self.name
        with database.transaction():
            version_id = product_versions.reserve_id(database)
            latest = product_versions.look_up(database, name)
            content = write(version_id)
            version = product_versions.next_loaded_version(database, name)
            settles_kind = latest and content.is_said_quantity and not latest.content.is_said_quantity
            if latest and latest.content.checksum == content.checksum and not settles_kind:
                database.roll_back()
            if latest and latest.content.kind != content.kind:
                cause = f"'{name}' is a {latest.content.kind}, and this is a {content.kind}."
                raise BisError(cause, "Choose another " + Option("name") + ".")
            product_versions.seal(database, version_id, name, version, content, revision=revision)
            details = content.details
            size = f"{details['cells']:,} cells with data" if content.grid else counted(details["rows"], "row")
            return f"{name}@{version}, {size}"
        return None  # it was rolled back

    def store_rows(self, paths: list[Path], table: Tabular, notes: list[Note]) -> Load:
        """Store a table or a polygon map."""
        return self.store(paths, lambda version_id: store_tabular(self.database, version_id, table), notes)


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
    from bis.formats.sensors.opus_files import opus_files_in
    from bis.formats.sensors.spectra_files import read_spectra, spectra_table_of

    file_table = spectra_table_of(path, mapping, options.site)
    frame, units, reader, _ = read_spectra(file_table, mapping, options, all_properties(product.database))
    if options.survey:
        is_unknown = ~frame.site.isin(field_table(product.database, "sites", options.survey).site).to_numpy()
        column = reader.table.column(options.site or "site")
        reader.blame_cells(is_unknown, column, f"is no site of {options.survey}.", "Load the site first.")
    reader.ledger.refuse_if_any()
    table = Tabular(frame, product.name, "spectra", units, facts={"kind": options.kind})
    return product.store_rows(opus_files_in(path) if path.is_dir() else [path], table, reader.table.notes)


def load_table(product: NewVersion, path: Path, options: ReadOptions) -> Load:
    """Load a look-up table, such as a translation of codes. Its cells stay text, under lower-case names."""
    table = read_table(path, options)
    Ledger([table]).refuse_if_any()
    titles = [title for title in table.header if title]
    untitled = [column + 1 for column, title in enumerate(table.header) if not title and any(table.cells[column] != "")]
    if untitled:
        table.notes.append(Note(f"Columns without a title are not loaded: column {listing(untitled)}."))
    columns = {"_".join(title.lower().split()): table.cells[table.column(title)] for title in titles}
    if len(columns) < len(titles):
        cause = f"{path.name} has two columns whose titles differ only in case or spaces."
        raise BisError(cause, "Rename one of them.")
    if reserved := [name for name in ("x", "y", "geometry") if name in columns]:
        remedy = "Load positions " + WithCommand("load points") + " or " + Command("load map") + "."
        raise BisError(f"{path.name} has a column {reserved[0]}.", remedy)
    no_values = ["", "NA"] if table.is_from_r else [""]  # elsewhere NA may be a code
    frame = pd.DataFrame({name: cells.mask(cells.isin(no_values)) for name, cells in columns.items()})
    return product.store_rows([path], Tabular(frame, product.name), table.notes)
