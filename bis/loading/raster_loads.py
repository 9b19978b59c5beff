"""Loading rasters: one, or several as one revision."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bis import progress
from bis.errors import BisError, ForbiddenError, UnreachableError, counted, listing
from bis.formats.files import LAYER_SUFFIXES, Source, sources_of
from bis.formats.gis.geopackages import holds_raster
from bis.formats.gis.raster_files import RasterFile, open_raster
from bis.formats.gis.raster_folders import NamedRaster, RasterList, clashing_names, list_rasters
from bis.formats.gis.raster_kinds import CellKind, few_codes_in_words
from bis.formats.gis.raster_options import RasterNaming, RasterOptions
from bis.loading.load_kinds import Handling
from bis.loading.product_loads import NewVersion
from bis.loading.storing import Load, SideEffect
from bis.messages import Note, Text, WithCommand, joined
from bis.stats.arrays import parallel_map
from bis.store.database import Database
from bis.store.products import product_versions
from bis.store.products.product_versions import Content
from bis.store.products.raster_tiles import RasterWriter, Tile
from bis.store.revisions import revising


class _Stored(NamedTuple):
    """What became of one raster. `change` is None if it is stored already."""

    change: str | None
    sources: list[Source]
    notes: list[Note]


def load_rasters(
    database: Database, paths: Sequence[Path], naming: RasterNaming, options: RasterOptions, handling: Handling
) -> Load:
    """Load one band of each raster among some files and folders. All are tried, so that all faults are told at once."""
    listed = list_rasters(paths, naming, options)
    rasters = listed.rasters
    faults = clashing_names(rasters)
    sources: list[Source] = []
    stored: dict[str, _Stored] = {}
    with revising(database, _summary(rasters), sources, handling.dry_run, reason=handling.reason) as revision:
        for raster in {raster.name: raster for raster in rasters}.values():
            try:
                product = NewVersion(database, raster.name, handling)
                stored[raster.name] = _store(product, raster, listed, revision.number, follows_stored=not naming.name)
            except BisError as error:
                if len(rasters) == 1 or isinstance(error, ForbiddenError | UnreachableError):
                    raise
                faults.append(error.note.about(raster.name))
        if faults:
            raise _refusal(faults)
        sources += dict.fromkeys(source for one in stored.values() if one.change for source in one.sources)
    notes = [*listed.notes, *(note for one in stored.values() for note in one.notes)]
    changes = [one.change for one in stored.values() if one.change]
    if changes and (unchanged := [name for name, one in stored.items() if not one.change]):
        notes.append(SideEffect(f"Stored already, and left as they are: {listing(unchanged, 30)}."))
    return Load(revision.number, "; ".join(changes) or None, notes)


def _summary(rasters: Sequence[NamedRaster]) -> str:
    if len(rasters) == 1:
        return f"Loaded {rasters[0].path.name} as {rasters[0].name}"
    return f"Loaded {len(rasters)} rasters: {listing((raster.name for raster in rasters), 5)}"


def _refusal(faults: Sequence[Note]) -> BisError:
    lines: list[Text] = [
        f"Nothing was stored, because of {counted(len(faults), 'fault')}:",
        *("  " + fault.words for fault in faults),
    ]
    remedy = "An option holds for all the rasters, so load one that needs its own by itself."
    return BisError(joined("\n", lines), remedy if any(fault.remedy.options for fault in faults) else "")


def _store(
    product: NewVersion, named: NamedRaster, listed: RasterList, revision: int | None, follows_stored: bool
) -> _Stored:
    """Store one raster. If it `follows_stored`, the kind and the unit of its stored version hold until they are given.

    So a folder can be loaded again without saying all that again.
    """
    database, (path, name, options) = product.database, named
    product_versions.check_name(name, "product")
    _refuse_layers(path)
    latest = product_versions.look_up(database, name) if follows_stored else None
    earlier = latest.content if latest and latest.content.kind == "raster" else None
    notes = []
    if earlier and earlier.is_said_quantity and options.categorical is None:
        options = replace(options, categorical=False)
    elif earlier and earlier.is_categorical and options.categorical is None and not options.unit:
        options = replace(options, categorical=True)
        notes.append(Note(f"{path.name} was read as classes, as {latest} has."))
    usual_unit = earlier.unit if earlier and not named.options.categorical else None
    with open_raster(path, database.srid, options, usual_unit) as raster:
        if not database.knows_crs(raster.grid.srid):
            remedy = f"Reproject {path.name} to EPSG:{database.srid} first."
            raise BisError(f"The server's PostGIS does not know EPSG:{raster.grid.srid}.", remedy)
        sources = [source for file in (path, raster.kind.style_file) if file for source in sources_of(file)]
        details: dict[str, object] = {"description": name, "files": [source.name for source in sources]}
        if options.categorical is False:
            details["is_said_quantity"] = True
        change = product.add(lambda version_id: _write(database, version_id, path, raster, details), revision)
    if not change and len(listed.rasters) > 1:
        notes, raster.notes[:] = [], []  # on a reading that stored nothing
    return _Stored(change, sources, [*raster.notes, *notes, *notes_on_kind(raster.kind, named, listed)])


def _refuse_layers(path: Path) -> None:
    if path.suffix.lower() in LAYER_SUFFIXES and not holds_raster(path):
        from bis.formats.tables.vector import layers_in_words

        remedy = "Load points " + WithCommand("load points") + ", and polygons " + WithCommand("load map") + "."
        raise BisError(f"{path.name} holds no raster. It has {layers_in_words(path)}.", remedy)


def _write(database: Database, version_id: int, path: Path, raster: RasterFile, details: dict[str, object]) -> Content:
    grid, dtype = raster.grid, "float32" if raster.single_precision else "float64"
    if raster.kind.names:
        details["classes"] = {str(code): name for code, name in raster.kind.names.items()}
    if raster.origin:
        details["origin"] = raster.origin
    writer = RasterWriter(database, version_id, grid, dtype)
    pieces = ((window, raster.read(window)) for window in grid.tiles())
    tiles = parallel_map(lambda piece: Tile.of(*piece, dtype), pieces)
    for tile in progress.track(tiles, "Storing tiles", grid.tile_count()):
        writer.add(tile)
    raster.notes.extend(raster.fills.settle())
    content = writer.finish(raster.unit, raster.kind.is_categorical, details)
    if not content.details["cells"]:
        raise without_cells(path)
    return content


def without_cells(path: Path) -> BisError:
    """The refusal of an empty raster."""
    return BisError(f"{path.name} has no cells with data.", "Check its band and its value for no data.")


def notes_on_kind(kind: CellKind, raster: NamedRaster, listed: RasterList) -> list[Note]:
    """Say why a raster was taken for classes, or that it may have some."""
    file_name = raster.path.name
    if kind.sign:
        remedy = "If it is a quantity, " + listed.how_to_say(raster, False) + "."
        return [SideEffect(f"{file_name} was read as classes, because of {kind.sign}.", remedy)]
    if kind.doubtful_codes:
        cause = f"{file_name} {few_codes_in_words(kind.doubtful_codes)}, and was read as a quantity."
        remedy = "If they are classes, " + listed.how_to_say(raster, True) + ", and if not, "
        return [Note.warning(cause, remedy + listed.how_to_say(raster, False) + ".")]
    return []
