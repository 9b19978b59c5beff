"""Reading any file that holds a table."""

from collections.abc import Collection
from pathlib import Path

from bis.formats.files import LAYER_SUFFIXES, MOST_TABLE_BYTES, check_readable, unpacked
from bis.formats.foreign_files import refuse_foreign_file
from bis.formats.read_options import ReadOptions
from bis.formats.tables import workbook
from bis.formats.tables.delimited import read_delimited
from bis.formats.tables.table import Table


def read_table(path: Path, options: ReadOptions | None = None, wanted: Collection[str] = ()) -> Table:
    """Read a CSV file, workbook or GIS layer, zipped or not, as text. The `wanted` titles help to find the header."""
    options = options or ReadOptions()
    check_readable(path, MOST_TABLE_BYTES)
    with unpacked(path, [LAYER_SUFFIXES, (*workbook.SUFFIXES, ".csv", ".tsv")], options.sheet) as (file, sheet):
        if file.suffix.lower() in workbook.SUFFIXES:
            return workbook.read_workbook(file, sheet, wanted)
        if file.suffix.lower() in LAYER_SUFFIXES:
            from bis.formats.tables.vector import read_point_layer

            return read_point_layer(file, sheet, wanted, options.encoding)
        refuse_foreign_file(file)
        return read_delimited(file, options, wanted)
