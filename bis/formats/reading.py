"""Reading any file that holds a table."""

from collections.abc import Collection
from pathlib import Path

from bis.formats import workbook
from bis.formats.delimited import read_delimited
from bis.formats.files import MOST_TABLE_BYTES, check_readable
from bis.formats.table import ReadOptions, Table


def read_table(path: Path, options: ReadOptions | None = None, wanted: Collection[str] = ()) -> Table:
    """A CSV, TSV, workbook or GIS layer as text cells. `wanted` names columns that help to find the header."""
    options = options or ReadOptions()
    check_readable(path, MOST_TABLE_BYTES)
    if path.suffix.lower() in workbook.SUFFIXES:
        return workbook.read_workbook(path, options.sheet, wanted)
    if path.suffix.lower() in (".gpkg", ".shp", ".geojson", ".json"):
        from bis.formats.vector import read_point_layer  # GDAL is slow to import

        return read_point_layer(path, options.sheet, wanted, options.encoding)
    return read_delimited(path, options, wanted)
