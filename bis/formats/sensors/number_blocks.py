"""Reading many columns of numbers as one array, as the bands of spectra are."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bis.formats.cells.missing_codes import codes_among, may_be_code
from bis.formats.cells.numbers import EMPTY, numbers_among
from bis.formats.tables.columns import Columns
from bis.stats.arrays import Floats, chunks

_CELLS_AT_ONCE = 1_000_000


def read_block(reader: Columns, columns: Sequence[int], in_percent: bool = False) -> Floats:
    """Read columns (n, p) as `Columns.numbers` reads each. With `in_percent` a cell may end in %.

    Plain numbers are converted together. A column that holds anything else is read alone, and its faults are recorded.
    """
    count, marks = len(reader.table), reader.marks()
    mark = "," if marks.comma == "decimal" else "." if marks.point == "decimal" else ""
    fraction = f"(?:[{mark}][0-9]+)?" if mark else ""
    plain = f"^-?[0-9]{{1,30}}{fraction}(?:[eE][-+]?[0-9]{{1,3}})?$"
    empty = pa.array([*EMPTY, *reader.options.missing], pa.large_string())
    values, is_odd = np.empty((len(columns), count)), np.empty(len(columns), bool)
    for part in chunks(len(columns), _CELLS_AT_ONCE // count + 1):
        cells = pa.concat_arrays(
            [piece for index in columns[part] for piece in pa.chunked_array(reader.table.cells[index]).chunks]
        )
        is_empty = pc.is_in(cells, empty)
        cells = pc.replace_substring_regex(cells, " ?%$", "") if in_percent else cells
        is_plain = pc.and_not(pc.match_substring_regex(cells, plain), is_empty)
        cells = pc.if_else(is_plain, pc.replace_substring(cells, ",", ".") if mark == "," else cells, None)
        values[part] = cells.cast(pa.float64()).to_numpy(zero_copy_only=False).reshape(-1, count) + 0.0
        is_odd[part] = ~pc.or_(is_plain, is_empty).to_numpy(zero_copy_only=False).reshape(-1, count).all(axis=1)
        is_odd[part] |= (np.isinf(values[part]) | np.isin(values[part], numbers_among(reader.options.missing))).any(1)
        for position in part.start + np.flatnonzero(may_be_code(values[part]).any(axis=1)):
            is_odd[position] |= bool(codes_among(values[position], numbers_among(reader.options.accept)))
    for position in np.flatnonzero(is_odd).tolist():
        values[position] = reader.numbers(columns[position], "%" if in_percent else None)
    return values.T
