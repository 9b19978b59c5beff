"""Where an export goes. It replaces only what bis itself wrote, and nobody has changed since."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bis.errors import BisError
from bis.formats.files import sha256_of
from bis.formats.replacing import behind_links, move_into_place, refusing_failed_writes, scratch_folder
from bis.formats.tables.table_writing import credits_file
from bis.store.database import Database
from bis.store.field import exported_files

_REMEDY = "Choose another name, or move the file away yourself."


@contextmanager
def exporting(database: Database, path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to. If that succeeds, it and any files beside it take their places."""
    _check_replaceable(database, path)
    with refusing_failed_writes(path), scratch_folder(behind_links(path).parent) as folder:
        if path.suffix.lower() == ".csv" and credits_file(path).exists():
            credits_file(folder / path.name).touch()  # so that it is written again, even if no credit is left
        yield folder / path.name
        places = {file: behind_links(path.with_name(file.name)) for file in sorted(folder.iterdir())}
        for place in places.values():
            _check_replaceable(database, place)
        for file, place in places.items():
            exported_files.record_export(database, sha256_of(file))
            move_into_place(file, place)


@contextmanager
def exporting_layer(database: Database, path: Path, layer: str) -> Iterator[Path]:
    """Like `exporting`, for one layer of a GeoPackage. The scratch file starts with the others, which all stay."""
    from bis.formats.gis import geopackages

    layers = geopackages.layers_of(path)
    if not layers:
        with exporting(database, path) as scratch:
            yield scratch
            exported_files.record_export(database, geopackages.layer_sha256(scratch, layer))
        return
    with refusing_failed_writes(path), scratch_folder(behind_links(path).parent) as folder:
        if layer.lower() not in layers:
            _refuse_a_source(database, path, sha256_of(path))
        elif not exported_files.is_exported(database, geopackages.layer_sha256(path, layer)):
            _check_replaceable(database, path, f"The layer {layer} of {path}")
        scratch = folder / path.name
        geopackages.copy_over(path, scratch)
        yield scratch
        if not layers <= geopackages.layers_of(scratch):
            raise BisError(f"A layer cannot be added to {path} without losing the others.", _REMEDY)
        exported_files.record_export(database, geopackages.layer_sha256(scratch, layer))
        geopackages.copy_over(scratch, path)


def _check_replaceable(database: Database, path: Path, what: str | None = None) -> None:
    if path.exists() and not path.is_file():
        raise BisError(f"{path} is a folder or a device.", "Name a file.")
    if not path.exists() or not path.stat().st_size:
        return
    sha256 = sha256_of(path)
    if exported_files.is_exported(database, sha256):
        return
    _refuse_a_source(database, path, sha256)
    written_at = datetime.datetime.fromtimestamp(path.stat().st_mtime, datetime.UTC)
    if not exported_files.may_predate_the_record(database, path.name, written_at):
        raise BisError(
            f"{what or path} is no export of this database, or was edited since, so it is not replaced.", _REMEDY
        )


def _refuse_a_source(database: Database, path: Path, sha256: str) -> None:
    if revision := exported_files.revision_that_loaded(database, sha256):
        raise BisError(f"{path} was loaded in revision {revision}, so it is not written over.", _REMEDY)
