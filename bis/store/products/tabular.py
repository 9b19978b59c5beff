"""Products made of rows: tables and polygon maps, which SQL can read, and tracks and spectra, kept as Parquet.

A spectrum is stored as one array, and read as a column for each band. Version 1 stored those columns, and is read too.
"""

import hashlib
import io
import json
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from psycopg import sql

from bis.formats.sensors.band_titles import BAND
from bis.soil.subjects import Subject
from bis.stats.arrays import chunks
from bis.store.bulk import copy_in
from bis.store.database import Database
from bis.store.products import legend_rows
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
    # Adding zero turns -0.0 into 0.0, so that the two have one checksum.
    plain = plain.assign(**{str(name): cells + 0.0 for name, cells in plain.select_dtypes("float").items()})
    data = [json.dumps(row) for row in pa.Table.from_pandas(plain, preserve_index=False).to_pylist()]
    records = pd.DataFrame({"position": np.arange(1, len(frame) + 1), "data": pd.Series(data, dtype="str")})
    if GEOMETRY in frame or ("x" in frame and "y" in frame):
        import shapely

        if GEOMETRY in frame:
            shapes = frame[GEOMETRY].to_numpy()
        else:
            xy = frame[["x", "y"]].to_numpy(float)
            shapes = np.asarray(shapely.points(np.nan_to_num(xy)))
            shapes[np.isnan(xy).any(axis=1)] = None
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
    if version_id is not None and table.kind == "map":
        legend_rows.store_keys(database, version_id, parts)
    for name, frame in parts.items():
        if table.kind in COMPACT_KINDS:
            digests[name] = _digest(frame)
            if version_id is not None:
                _store_blocks(database, version_id, frame, table.kind)
        else:
            records = _records(frame, database.srid)
            digests[name] = _digest(records)
            if version_id is not None and name in legend_rows.LEGEND_PARTS:
                legend_rows.store_part(database, version_id, name, records.data.tolist())
            elif version_id is not None:
                rows = records.assign(version_id=version_id, part=name)
                copy_in(database, sql.Identifier("bis", "product_row"), rows)
    columns = {name: _columns(frame) for name, frame in parts.items()}
    details = {
        "description": table.description,
        "columns": columns,
        "units": table.units,
        "facts": table.facts,
        "chart": table.chart,
        "rows": len(table.frame),
        "has_shapes": GEOMETRY in table.frame,
    }
    checksum = checksum_of(table.kind, columns, table.units, table.facts, digests)
    return Content(table.kind, checksum, details, subject=table.subject)


def _store_blocks(database: Database, version_id: int, frame: pd.DataFrame, kind: str) -> None:
    import pyarrow.parquet as pq

    band_count = 0
    if kind == "spectra":  # the bands are its last columns
        band_count = len(list(takewhile(lambda name: name.startswith(BAND), frame.columns[::-1])))
    first_band = len(frame.columns) - band_count
    for position, rows in enumerate(chunks(len(frame), _BLOCK_CELLS // len(frame.columns))):
        block = pa.Table.from_pandas(frame.iloc[rows, :first_band], preserve_index=False)
        if band_count:
            spectra = frame.iloc[rows, first_band:].to_numpy(float).ravel()
            block = block.append_column(BAND, pa.FixedSizeListArray.from_arrays(pa.array(spectra), band_count))
        parquet = io.BytesIO()
        pq.write_table(block, parquet, compression="zstd")
        insert = "INSERT INTO bis.product_block VALUES (%s, %s, %b)"
        database.execute(insert, [version_id, position, parquet.getvalue()])


def _frame_of(blocks: list[pa.Table], names: list[str]) -> pd.DataFrame:
    """Join the blocks of a product whose columns have these names."""
    if BAND not in blocks[0].column_names:
        return pd.concat([block.to_pandas() for block in blocks], ignore_index=True)
    rows = pd.concat([block.drop_columns(BAND).to_pandas() for block in blocks], ignore_index=True)
    band_names = names[len(rows.columns) :]
    spectra = np.empty((len(rows), len(band_names)), order="F")
    start = 0
    for block in blocks:
        spectra[start : start + len(block)] = block[BAND].combine_chunks().flatten().to_numpy().reshape(len(block), -1)
        start += len(block)
    return pd.concat([rows, pd.DataFrame(spectra, columns=band_names, copy=False)], axis=1)


def read_tabular(database: Database, version: Version) -> Tabular:
    """Read a table, polygon map, track or set of spectra. A raster is refused."""
    content = version.expect("table", "map", *COMPACT_KINDS).content
    details = content.details
    if content.kind in COMPACT_KINDS:
        parts = {"rows": _read_blocks(database, version)}
    else:
        parts = {name: _read_rows(database, version, name) for name in details["columns"]}
    frame = parts.pop("rows")
    return Tabular(
        frame,
        description=details["description"],
        kind=content.kind,
        units=details["units"],
        parts=parts,
        facts=details["facts"],
        chart=details["chart"],
        subject=content.subject,
    )


def _read_blocks(database: Database, version: Version) -> pd.DataFrame:
    import pyarrow.parquet as pq

    query = """
        SELECT data
        FROM bis.product_block
        WHERE version_id = %s
        ORDER BY position"""
    stored = database.execute(query, [version.id], binary=True)
    blocks = [pq.ParquetFile(io.BytesIO(parquet)).read() for (parquet,) in stored]
    return _frame_of(blocks, [name for name, _ in version.content.details["columns"]["rows"]])


class _StoredRow(NamedTuple):
    data: dict[str, Any]
    shape: bytes | None


def _read_rows(database: Database, version: Version, part: str) -> pd.DataFrame:
    details = version.content.details
    has_shapes = details["has_shapes"] and part == "rows"
    query = """
        SELECT data, CASE WHEN %s THEN ST_AsBinary(geom) END AS shape
        FROM bis.product_row
        WHERE version_id = %s AND part = %s
        ORDER BY position"""
    if part in legend_rows.LEGEND_PARTS:
        rows = [_StoredRow(data, None) for data in legend_rows.read_part(database, version.id, part)]
    else:
        rows = database.rows_as(_StoredRow, query, [has_shapes, version.id, part], binary=True)
    dtypes = {name: _DTYPES[kind] for name, kind in details["columns"][part]}
    frame = pd.DataFrame({name: pd.Series([row.data[name] for row in rows], dtype=dtypes[name]) for name in dtypes})
    if has_shapes:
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
