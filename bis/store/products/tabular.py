"""Products made of rows: tables and polygon maps, which SQL can read, and tracks and spectra, kept as Parquet.

A spectrum is stored as one array, and read as a column for each band. Version 1 stored those columns, and is read too.
"""

import hashlib
import io
import json
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from psycopg import sql

from bis.formats.sensors.band_titles import BAND
from bis.soil.subjects import Subject
from bis.stats.arrays import chunks
from bis.store.bulk import copy_in
from bis.store.database import Database
from bis.store.products.product_versions import Content, Version, checksum_of

GEOMETRY = "geometry"
COMPACT_KINDS = ("track", "spectra")
_DTYPES = {"number": "float64", "integer": "Int64", "boolean": "boolean", "text": "str"}
_BLOCK_CELLS = 4_000_000


@dataclass(frozen=True)
class Tabular:
    """A product of rows. Columns x and y make its rows points; a column `geometry` holds other shapes.

    `units` gives the unit of columns, `parts` holds a map's further tables, and `facts` whatever else a reader needs.
    These enter the checksum. `description`, `subject` and `chart`, which says how the rows are drawn, do not.
    """

    frame: pd.DataFrame
    description: str = ""
    kind: str = "table"
    units: dict[str, str] = field(default_factory=dict)
    parts: dict[str, pd.DataFrame] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    chart: dict[str, Any] | None = None
    subject: Subject = field(default_factory=Subject)


def _type_of(cells: pd.Series) -> str:
    return {"f": "number", "i": "integer", "u": "integer", "b": "boolean"}.get(cells.dtype.kind, "text")


def _columns(frame: pd.DataFrame) -> list[list[str]]:
    return [[str(name), _type_of(cells)] for name, cells in frame.items() if name != GEOMETRY]


def _records(frame: pd.DataFrame, srid: int) -> pd.DataFrame:
    """Each row as JSON, and its geometry as hexadecimal extended WKB."""
    plain = frame.drop(columns=GEOMETRY, errors="ignore")
    plain = plain.astype({name: _DTYPES[kind] for name, kind in _columns(frame)}).replace([np.inf, -np.inf], np.nan)
    plain = plain.assign(**{name: cells + 0.0 for name, cells in plain.select_dtypes("float").items()})
    data = [json.dumps(row) for row in pa.Table.from_pandas(plain, preserve_index=False).to_pylist()]
    records = pd.DataFrame({"position": np.arange(1, len(frame) + 1), "data": pd.Series(data, dtype="str")})
    if GEOMETRY in frame or ("x" in frame and "y" in frame):
        import shapely

        if GEOMETRY in frame:
            shapes = frame[GEOMETRY].to_numpy()
        else:
            xy = frame[["x", "y"]].to_numpy(float)
            shapes = np.where(np.isnan(xy).any(axis=1), None, shapely.points(np.nan_to_num(xy)))
        binary = shapely.to_wkb(shapely.set_srid(shapes, srid), hex=True, byte_order=1, include_srid=True)
        records["geom"] = pd.Series(binary, dtype="str")
    return records


def _digest(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    for _, cells in frame.items():
        if cells.dtype.kind == "f":
            values = cells.to_numpy("<f8") + 0.0
            digest.update(np.where(np.isnan(values), np.nan, values).tobytes())
        else:
            digest.update("\0".join(cells.astype("str").fillna("\1").tolist()).encode())
    return digest.hexdigest()


def store_tabular(database: Database, version_id: int | None, table: Tabular) -> Content:
    """Write the rows under a reserved version id. With None, only work out what the content would be."""
    parts = {"rows": table.frame} | {name: frame for name, frame in table.parts.items() if len(frame)}
    digests = {}
    for name, frame in parts.items():
        if table.kind in COMPACT_KINDS:
            digests[name] = _digest(frame)
            if version_id is not None:
                _store_blocks(database, version_id, frame, table.kind)
        else:
            records = _records(frame, database.srid)
            digests[name] = _digest(records)
            if version_id is not None:
                rows = records.assign(version_id=version_id, part=name)
                copy_in(database, sql.Identifier("bis", "product_row"), rows)
    columns = {name: _columns(frame) for name, frame in parts.items()}
    details = {"description": table.description, "columns": columns, "units": table.units, "facts": table.facts}
    details |= {"chart": table.chart, "rows": len(table.frame), "has_shapes": GEOMETRY in table.frame}  # type: ignore[dict-item]
    return Content(table.kind, checksum_of(table.kind, columns, table.units, table.facts, digests), details)


def _store_blocks(database: Database, version_id: int, frame: pd.DataFrame, kind: str) -> None:
    import pyarrow.parquet as pq

    count = sum(1 for _ in takewhile(lambda name: name.startswith(BAND), frame.columns[::-1])) * (kind == "spectra")
    for position, part in enumerate(chunks(len(frame), _BLOCK_CELLS // len(frame.columns))):
        block, data = (
            pa.Table.from_pandas(frame.iloc[part, : frame.shape[1] - count], preserve_index=False),
            io.BytesIO(),
        )
        if count:
            values = frame.iloc[part, -count:].to_numpy(float).ravel()
            block = block.append_column(BAND, pa.FixedSizeListArray.from_arrays(pa.array(values), count))
        pq.write_table(block, data, compression="zstd")
        database.execute("INSERT INTO bis.product_block VALUES (%s, %s, %b)", [version_id, position, data.getvalue()])


def _frame_of(blocks: list[pa.Table], names: list[str]) -> pd.DataFrame:
    """Join the blocks of a product whose columns have these names."""
    if BAND not in blocks[0].column_names:
        return pd.concat([block.to_pandas() for block in blocks], ignore_index=True)
    rows = pd.concat([block.drop_columns(BAND).to_pandas() for block in blocks], ignore_index=True)
    values, start = np.empty((len(rows), len(names) - rows.shape[1]), order="F"), 0
    for block in blocks:
        values[start : start + len(block)] = block[BAND].combine_chunks().flatten().to_numpy().reshape(len(block), -1)
        start += len(block)
    return pd.concat([rows, pd.DataFrame(values, columns=names[rows.shape[1] :], copy=False)], axis=1)


def read_tabular(database: Database, version: Version) -> Tabular:
    """Read a table, polygon map, track or set of spectra. A raster is refused."""
    details, kind = version.expect("table", "map", *COMPACT_KINDS).content.details, version.content.kind
    if kind in COMPACT_KINDS:
        query = """
            SELECT data
            FROM bis.product_block
            WHERE version_id = %s
            ORDER BY position"""
        blocks = database.execute(query, [version.id], binary=True)
        names = [name for name, _ in details["columns"]["rows"]]
        import pyarrow.parquet as pq

        parts = {"rows": _frame_of([pq.ParquetFile(io.BytesIO(block.data)).read() for block in blocks], names)}
    else:
        parts = {name: _read_rows(database, version, name) for name in details["columns"]}
    frame = parts.pop("rows")
    return Tabular(frame, details["description"], kind, details["units"], parts, details["facts"], details["chart"])


def _read_rows(database: Database, version: Version, part: str) -> pd.DataFrame:
    details = version.content.details
    shaped = details["has_shapes"] and part == "rows"
    query = """
        SELECT data, CASE WHEN %s THEN ST_AsBinary(geom) END AS shape
        FROM bis.product_row
        WHERE version_id = %s AND part = %s
        ORDER BY position"""
    rows = database.execute(query, [shaped, version.id, part], binary=True).fetchall()
    dtypes = {name: _DTYPES[kind] for name, kind in details["columns"][part]}
    frame = pd.DataFrame({name: pd.Series([row.data[name] for row in rows], dtype=dtypes[name]) for name in dtypes})
    if shaped:
        import shapely

        frame[GEOMETRY] = shapely.from_wkb(np.array([row.shape for row in rows], object))
    return frame


def copy_table(database: Database, version_id: int, earlier: Version) -> Content:
    """Write the rows of an earlier table again, under a reserved version id."""
    copy = """
        INSERT INTO bis.product_row (version_id, part, position, data, geom)
        SELECT %s, part, position, data, geom
        FROM bis.product_row
        WHERE version_id = %s"""
    database.execute(copy, [version_id, earlier.id])
    return earlier.content
