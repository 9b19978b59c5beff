"""Layers of GeoPackage, shapefile and GeoJSON files."""

import json
import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely

from bis.errors import BisError, listing, unknown
from bis.formats.files import MOST_TABLE_BYTES, check_readable
from bis.formats.table import Table, clean, key_of
from bis.formats.workbook import text_of

SUFFIXES = (".gpkg", ".shp", ".geojson", ".json")
_STARTS = {".gpkg": b"SQLite format 3", ".shp": b"\0\0'\n", ".geojson": b"{", ".json": b"{"}


def read_layer(
    path: Path, layer: str | None, kind: str = "", wanted: Collection[str] = (), encoding: str | None = None
) -> tuple[Table, Any]:
    """A layer's attributes, and its geometries or None. Unnamed, it is the one of this geometry `kind` that fits."""
    source = _source(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            layer = _choose(path, source, layer, kind, wanted)
            info, content = pyogrio.read_arrow(source, layer=layer, encoding=encoding, return_fids=True)
            shapes = None
            if info["geometry_type"]:
                name = info["geometry_name"] or "wkb_geometry"
                shapes = shapely.force_2d(shapely.from_wkb(content[name].to_numpy(), on_invalid="fix"))
                content = content.drop_columns(name)
            order = [*range(1, content.num_columns), *([0] if path.suffix.lower() == ".gpkg" else [])]
            content = content.select(order)
            cells = pd.DataFrame({index: _texts(column) for index, column in enumerate(content.columns)})
    except BisError:
        raise
    except (RuntimeError, ValueError, NotImplementedError, pa.ArrowException, shapely.errors.ShapelyError) as error:
        raise BisError(
            f"{path.name} cannot be read ({error}). Save it again from a GIS, with its companion files, or name its "
            "--encoding."
        ) from error
    count = content.num_rows if shapes is None else len(shapes)
    if not count:
        raise BisError(f"{path.name} has no features in the layer {layer}. Check that it is the right file.")
    crs = None if "undefined" in (info["crs"] or "undefined").lower()[:60] else info["crs"]
    return Table(path.name, list(content.column_names), cells, np.arange(1, count + 1), crs=crs), shapes


def read_point_layer(path: Path, layer: str | None, wanted: Collection[str], encoding: str | None) -> Table:
    """A layer as a table whose first two columns are its points' x and y, if it has geometry."""
    table, shapes = read_layer(path, layer, "Point", wanted, encoding)
    if shapes is None:
        return table
    is_point = np.isin(shapely.get_type_id(shapes), (0, 4)) & (shapely.get_num_coordinates(shapes) == 1)
    for position in np.flatnonzero(~is_point & (shapely.get_num_coordinates(shapes) > 0)):
        table.broken[int(position)] = (
            f"it is a {shapes[position].geom_type}, not one point. Load polygons with `bis load map`"
        )
    xy = np.full((len(table), 2), np.nan)
    xy[is_point] = shapely.get_coordinates(shapes[is_point])
    columns = [_texts(pa.chunked_array([xy[:, axis]])) for axis in (0, 1)] + [cells for _, cells in table.cells.items()]
    table.cells, table.header = pd.DataFrame(dict(enumerate(columns))), ["geometry x", "geometry y", *table.header]
    table.has_geometry = True
    return table


def _source(path: Path) -> str:
    """Check that the file is what its name says, so that GDAL cannot be led to open another file or a URL."""
    check_readable(path, MOST_TABLE_BYTES)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise BisError(f"{path.name} is not a GeoPackage, shapefile or GeoJSON file. Save it as one of those.")
    with path.open("rb") as file:
        start = file.read(4096)
    if not start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(_STARTS[suffix]) or b"<ogrvrt" in start.lower():
        raise BisError(f"{path.name} is not the {suffix} file that its name says. Save it again from a GIS.")
    if "json" in suffix and re.search(rb'(?i)"crs"|\\u00[4-7]', content := path.read_bytes()):
        try:
            json.loads(content, object_pairs_hook=_refuse_linked_crs)
        except (ValueError, RecursionError) as error:
            raise BisError(f"{path.name} is not valid JSON. Save it again from a GIS.") from error
    return f"GeoJSON:{path.absolute()}" if "json" in suffix else str(path.absolute())


def _refuse_linked_crs(pairs: list[tuple[str, Any]]) -> str | None:
    """Reduces each JSON object to whether it links to a CRS, which GDAL would fetch."""
    if any(key.lower() == "crs" and value == "linked" for key, value in pairs):
        raise BisError("The file's CRS is a link to another file or a URL. Remove its member 'crs', and give --crs.")
    return (
        "linked"
        if any(key.lower() == "type" and str(value).lower().startswith(("link", "url")) for key, value in pairs)
        else None
    )


def _choose(path: Path, source: str, asked: str | None, kind: str, wanted: Collection[str]) -> str:
    layers = dict(pyogrio.list_layers(source).tolist())
    if asked is not None:
        if asked not in layers:
            raise unknown(f"layer in {path.name} named", asked, layers)
        return asked
    keys = {key_of(name) for name in wanted}
    scores = {
        name: (len(keys & set(map(key_of, pyogrio.read_info(source, layer=name)["fields"]))), kind in (shape or ""))
        for name, shape in layers.items()
        if kind != "Polygon" or shape
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        raise BisError(f"{path.name} has the layers {listing(layers)}. Choose one with --layer.")
    return str(best[0])


def _texts(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_float32(column.type):
        column = column.cast(pa.string()).cast(pa.float64())  # 1.41, not 1.409999966621399
    values = column.to_pylist()
    return pd.Series(
        clean(pa.array([text_of(value).replace("\0", "") for value in values], pa.large_string())), dtype="str"
    )
