"""The layers of a GeoPackage, whether one was written whole, and a safe way to replace the file."""

import hashlib
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import pandas as pd
import pyarrow
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from bis.shipped import shipped


@contextmanager
def failing_like_a_file() -> Iterator[None]:
    """Raise the errors of GDAL and SQLite, such as those of a full disk, as any other failure to write."""
    try:
        yield
    except (sqlite3.DatabaseError, DataSourceError, DataLayerError) as error:
        if isinstance(error, sqlite3.IntegrityError | sqlite3.ProgrammingError):
            raise
        raise OSError(str(error).rpartition("failed: ")[2][-200:]) from error


def layers_of(path: Path) -> set[str]:
    """The names of its vector layers and tables, in lower case. A file that is no GeoPackage has none."""
    try:
        names = pyogrio.list_layers(path)[:, 0]
        is_package = len(names) and pyogrio.read_info(path, layer=0)["driver"] == "GPKG"
    except (DataSourceError, DataLayerError):
        return set()
    return {name.lower() for name in names} if is_package else set()


def holds_raster(path: Path) -> bool:
    """Whether a file is a GeoPackage with a raster in it."""
    import rasterio

    if path.suffix.lower() != ".gpkg":
        return False
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path.absolute(), driver="GPKG"):
            return True
    except rasterio.errors.RasterioError:
        return False


def has_no_contents(path: Path) -> bool:
    """Whether a file is a GeoPackage that has no layer yet, which GDAL refuses as if it were of another format."""
    if path.suffix.lower() != ".gpkg":
        return False
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as package:
            query = (shipped("sql") / "geopackage" / "contents.sql").read_text(encoding="utf-8")
            return pd.read_sql_query(query, package).empty
    except (sqlite3.DatabaseError, pd.errors.DatabaseError):
        return False


def _batches(path: Path, layer: str) -> Iterator[pyarrow.RecordBatch]:
    with failing_like_a_file(), pyogrio.open_arrow(path, layer=layer, use_pyarrow=True) as (_, batches):
        yield from batches


def layer_sha256(path: Path, layer: str) -> str:
    """A digest of one layer's rows. That of the file changes as soon as a GIS opens it, or edits another layer."""
    digest = hashlib.sha256(layer.lower().encode())
    for batch in _batches(path, layer):
        digest.update(repr(batch.to_pydict()).encode())
    return digest.hexdigest()


def check_written(path: Path, layer: str, row_count: int) -> None:
    """GDAL may say nothing if the disk fills up while it closes a file, so the layer is read back."""
    if sum(len(batch) for batch in _batches(path, layer)) != row_count:
        raise OSError("it was not written in full")


def copy_over(source: Path, target: Path) -> None:
    """Give `target` the content of `source` in one transaction, which is safe also while a GIS has either open."""

    def refuse_to_wait(status: int, *_: int) -> None:
        if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise OSError("another program is writing to it")

    address = f"{source.absolute().as_uri()}?mode=rw"
    with (
        failing_like_a_file(),
        closing(sqlite3.connect(address, uri=True)) as reading,
        closing(sqlite3.connect(target)) as writing,
    ):
        reading.backup(writing, progress=refuse_to_wait)
