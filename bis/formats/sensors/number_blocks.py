"""Reading many columns of numbers as one array, as the bands of spectra are."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bis.formats.cells.missing_codes import codes_among, may_be_code
from bis.formats.cells.numbers import EMPTY, numbers_among
from bis.formats.tables.columns import Columns
from bis.stats.arrays import Floats, Mask, chunks

_CELLS_AT_ONCE = 1_000_000


def read_block(reader: Columns, columns: Sequence[int], in_percent: bool = False) -> Floats:
    """Read columns (n, p) as `Columns.numbers` reads each. With `in_percent` a cell may end in %.

    Plain numbers are converted together. A column that holds anything else is read alone, and its faults are recorded.
    """
    row_count = len(reader.table)
    values, is_odd = np.empty((len(columns), row_count)), np.empty(len(columns), bool)
    for part in chunks(len(columns), _CELLS_AT_ONCE // row_count + 1):
        values[part], is_odd[part] = _plain_numbers(reader, columns[part], in_percent)
        is_odd[part] |= _may_hold_codes(reader, values[part])
    for position in np.flatnonzero(is_odd).tolist():
        values[position] = reader.numbers(columns[position], "%" if in_percent else None)
    return values.T


def _plain_numbers(reader: Columns, columns: Sequence[int], in_percent: bool) -> tuple[Floats, Mask]:
    """The plain numbers (p, n) in some columns, and which of the columns hold something else as well."""
    shape = len(columns), len(reader.table)
    mark = _decimal_mark(reader)
    fraction = f"(?:[{mark}][0-9]+)?" if mark else ""
    plain_number = f"^-?[0-9]{{1,30}}{fraction}(?:[eE][-+]?[0-9]{{1,3}})?$"
    cells = pa.concat_arrays(
        [piece for index in columns for piece in pa.chunked_array(reader.table.cells[index]).chunks]
    )
    is_empty = pc.is_in(cells, pa.array([*EMPTY, *reader.options.missing], pa.large_string()))
    if in_percent:
        cells = pc.replace_substring_regex(cells, " ?%$", "")
    is_plain = pc.and_not(pc.match_substring_regex(cells, plain_number), is_empty)
    if mark == ",":
        cells = pc.replace_substring(cells, ",", ".")
    numbers = pc.if_else(is_plain, cells, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    is_read = pc.or_(is_plain, is_empty).to_numpy(zero_copy_only=False)
    return numbers.reshape(shape) + 0.0, ~is_read.reshape(shape).all(axis=1)  # adding 0.0 turns -0.0 into 0.0


def _decimal_mark(reader: Columns) -> str:
    """The comma or the point, or '' if the file does not show which."""
    marks = reader.marks()
    if marks.comma == "decimal":
        return ","
    return "." if marks.point == "decimal" else ""


def _may_hold_codes(reader: Columns, values: Floats) -> Mask:
    """Flag the columns (p, n) with a number that is too large, or that may stand for a missing value."""
    is_named_missing = np.isin(values, numbers_among(reader.options.missing))
    is_suspect = np.asarray((np.isinf(values) | is_named_missing).any(axis=1))
    for position in np.flatnonzero(may_be_code(values).any(axis=1)):
        is_suspect[position] |= bool(codes_among(values[position], numbers_among(reader.options.accept)))
    return is_suspect
