"""Layers of GeoPackage, shapefile, GeoJSON, GPX and KML files, zipped or not."""

import json
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import pyogrio.raw
import shapely
from defusedxml.ElementTree import iterparse

from bis.errors import BisError, ChoiceError, counted, listing, unknown
from bis.formats.cells.titles import key_of, read_title
from bis.formats.files import LAYER_SUFFIXES, MOST_TABLE_BYTES, check_readable, unpacked
from bis.formats.gis.geopackages import has_no_contents, holds_raster, layers_of
from bis.formats.tables.table import POINT_TITLES, Table
from bis.formats.tables.table_building import clean, marked_texts
from bis.formats.tables.workbook import text_of
from bis.messages import Note, Option, Text, WithCommand

_STARTS = {".gpkg": b"SQLite format 3", ".shp": b"\0\0'\n", ".geojson": b"{", ".json": b"{", ".gpx": b"<", ".kml": b"<"}
_DRAWN = (".gpx", ".kml")
"""Formats whose layers have a fixed set of columns, and may mix points, lines and polygons."""
_STYLING = ("tessellate", "extrude", "visibility", "altitudeMode", "drawOrder", "icon", "sym")
# The types of geometry in well-known binary.
_COLLECTION = 7
_CURVED = range(8, 13)  # from CircularString to MultiSurface


def read_layer(
    path: Path, layer: str | None, kind: str = "", wanted: Collection[str] = (), encoding: str | None = None
) -> tuple[Table, Any]:
    """Read a layer's attributes, and its geometries or None if it has none.

    If no `layer` is named, the one that best matches the `wanted` columns and the geometry `kind` is read.
    """
    with unpacked(path, [LAYER_SUFFIXES], layer) as (file, layer):
        table, shapes = _read_layer(file, layer, kind, wanted, encoding)
        if file.suffix.lower() in _DRAWN:
            table, shapes = _without_drawing(table, shapes, kind)
            table = replace(table, titles=[read_title(text) for text in _own_titles(file, table.header)])
    return table, shapes


def layer_titles(path: Path) -> dict[str, list[str]]:
    """The titles of the columns of each layer of a file that is not zipped. There are none if it cannot be read."""
    with suppress(BisError, RuntimeError), _without_harmless_warnings():
        source = _source(path)
        names = [name for name, _ in pyogrio.list_layers(source).tolist()]
        return {name: list(pyogrio.read_info(source, layer=name)["fields"]) for name in names}
    return {}


def layer_kinds(path: Path, layer: str | None) -> set[int]:
    """The dimensions of what a file or its `layer` holds: 0 for points, 2 for polygons, -1 for a plain table."""
    kinds: set[int] = set()
    with suppress(BisError, RuntimeError), unpacked(path, [LAYER_SUFFIXES], layer) as (file, layer):
        source = _source(file)
        for name, shape in pyogrio.list_layers(source).tolist():
            if layer in (None, name):
                first = pyogrio.raw.read(source, layer=name, columns=[], max_features=1000)[2] if shape else [None]
                kinds |= set(shapely.get_dimensions(shapely.from_wkb(first, on_invalid="ignore")).tolist())
    return kinds


def layers_in_words(path: Path) -> str:
    """What a file has, as in 'the layers sites (3 rows), units (empty)'."""
    source = _source(path)
    try:
        counts = {name: _row_count(source, name) for name in pyogrio.list_layers(source)[:, 0]}
    except RuntimeError:
        return "no layer that can be read"
    layers = [f"{name} ({counted(count, 'row') if count else 'empty'})" for name, count in counts.items()]
    return f"the layer{'s' * (len(layers) > 1)} {listing(layers)}" if layers else "no layers"


def _row_count(source: str, layer: str) -> int:
    with _without_harmless_warnings():
        return int(pyogrio.read_info(source, layer=layer, force_feature_count=True)["features"])


def _without_drawing(table: Table, shapes: Any, kind: str) -> tuple[Table, Any]:
    """Keep only the features of the right kind, and drop the columns that are empty or only describe a style."""
    is_kept = shapely.get_dimensions(shapes) == _dimension_of(kind)
    if is_kept.any() and not is_kept.all():
        others = counted(int((~is_kept).sum()), "feature")
        note = Note(f"{table.name}: left out {others} of another kind than {kind.lower()}s.")
        table = table.take(np.flatnonzero(is_kept), note)
        shapes = shapes[is_kept]
    kept_columns = [
        column for column, text in enumerate(table.header) if text not in _STYLING and (table.cells[column] != "").any()
    ]
    table = replace(
        table,
        titles=[table.titles[column] for column in kept_columns],
        cells=table.cells[kept_columns].set_axis(range(len(kept_columns)), axis=1),
        written={new: table.written_in(old) or set() for new, old in enumerate(kept_columns)},
    )
    return table, shapes


def _dimension_of(kind: str) -> int:
    return 2 if kind == "Polygon" else 0


def _own_titles(path: Path, titles: list[str]) -> list[str]:
    """Restore the column titles that GDAL has renamed. A placemark's own id is the last choice for a site's id."""
    if path.suffix.lower() == ".gpx":
        return [title.removeprefix("ogr_") for title in titles]
    is_the_users = "id2" not in titles and b'name="id"' in path.read_bytes()
    renamed = {} if is_the_users or not {"id2", "Name"} & set(titles) else {"id": "placemark", "id2": "id"}
    return [renamed.get(title, title) for title in titles]


def _geometry_type(wkb: bytes) -> int:
    """The type of a shape in well-known binary, without the flags and thousands that stand for Z and M."""
    return int.from_bytes(wkb[1:5], "little" if wkb[0] else "big") % 2**16 % 1000


def _geometries(source: str, layer: str, encoded: Any, notes: list[Note]) -> Any:
    """Decode well-known binary. Arcs become chords of half a degree, which lose 0.002% of a circle's area."""
    kinds = {_geometry_type(wkb) for wkb in encoded if wkb}
    if kinds & {_COLLECTION, *_CURVED}:  # this reader makes the chords, and the one through Arrow does not
        encoded = pyogrio.raw.read(source, layer=layer, columns=[])[2]
    if kinds & set(_CURVED):
        notes.append(Note("Curved edges were replaced by short straight ones."))
    return shapely.force_2d(shapely.from_wkb(encoded, on_invalid="fix"))


@contextmanager
def _without_harmless_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        # Only x and y are used.
        warnings.filterwarnings("ignore", r"Measured \(M\) geometry types are not supported", UserWarning)
        # GDAL numbers such features itself, and keeps their ids as a column.
        warnings.filterwarnings("ignore", "Several features with id = ", RuntimeWarning)
        # Such a ring is closed when it is decoded.
        warnings.filterwarnings("ignore", "Non closed ring detected", RuntimeWarning)
        yield


def _read_layer(
    path: Path, layer: str | None, kind: str, wanted: Collection[str], encoding: str | None
) -> tuple[Table, Any]:
    source = _source(path)
    if holds_raster(path) and not layers_of(path):
        raise BisError(f"{path.name} holds only a raster.", "Load it " + WithCommand("load raster") + ".")
    notes: list[Note] = []
    pyogrio.set_gdal_config_options({"OGR_ARC_STEPSIZE": "0.5", "LIBKML_LAUNDER_FIELD_NAMES": False})
    try:
        with _without_harmless_warnings():
            layer = _choose(path, source, layer, kind, wanted, notes)
            info, content = pyogrio.read_arrow(source, layer=layer, encoding=encoding, return_fids=True)
            shapes = None
            if info["geometry_type"]:
                name = info["geometry_name"] or "wkb_geometry"
                shapes = _geometries(source, layer, content[name].to_numpy(), notes)
                content = content.drop_columns(name)
        # The features' numbers come first. Only a GeoPackage has them as a column of its own, which is put last.
        column_order = list(range(1, content.num_columns))
        if path.suffix.lower() == ".gpkg":
            column_order.append(0)
        content = content.select(column_order)
        cells = pd.DataFrame({index: _texts(column) for index, column in enumerate(content.columns)})
    except (RuntimeError, ValueError, NotImplementedError, pa.ArrowException, shapely.errors.ShapelyError) as error:
        if has_no_contents(path):
            raise _without_layers(path) from error
        remedy: Text = "Save it again from a GIS, with its companion files."
        if encoding or isinstance(error, UnicodeError | pa.ArrowException):  # which are those of the attributes' text
            remedy = "Save it again from a GIS, or name its " + Option("encoding") + "."
        raise BisError(f"{path.name} cannot be read ({error}).", remedy) from error
    count = content.num_rows if shapes is None else len(shapes)
    if not count:
        raise _empty_layer(path, source, layer)
    crs = info["crs"] or None
    if crs and "undefined" in crs.lower()[:60]:  # a GeoPackage without a CRS has one of that name
        crs = None
    written = {
        index: marked_texts(cells[index])
        for index, column_type in enumerate(content.schema.types)
        if not pa.types.is_floating(column_type)
    }
    rows = np.arange(1, count + 1)
    titles = [read_title(text) for text in content.column_names]
    return Table(path.name, titles, cells, rows, crs=crs, notes=notes, written=written), shapes


def _without_layers(path: Path) -> BisError:
    return BisError(f"{path.name} is empty: it has no layers.", "Check that it is the right file.")


def _empty_layer(path: Path, source: str, layer: str) -> BisError:
    cause = f"The layer {layer} of {path.name} is empty: it has no rows."
    if filled := [name for name in pyogrio.list_layers(source)[:, 0] if _row_count(source, name)]:
        return BisError(cause, "Choose another with " + Option("layer") + f": {listing(filled)}.")
    return BisError(cause, "Check that it is the right file, and that its edits were saved.")


def read_point_layer(path: Path, layer: str | None, wanted: Collection[str], encoding: str | None) -> Table:
    """A layer as a table whose first two columns are its points' x and y, if it has geometry."""
    table, shapes = read_layer(path, layer, "Point", wanted, encoding)
    if shapes is None:
        return table
    is_point = np.isin(shapely.get_type_id(shapes), (0, 4)) & (shapely.get_num_coordinates(shapes) == 1)
    for position in np.flatnonzero(~is_point & (shapely.get_num_coordinates(shapes) > 0)):
        kind = shapes[position].geom_type
        table.broken[int(position)] = Note(
            f"it is a {kind}, not one point.", "Load polygons " + WithCommand("load map") + "."
        )
    xy = np.full((len(table), 2), np.nan)
    xy[is_point] = shapely.get_coordinates(shapes[is_point])
    columns = [_texts(pa.chunked_array([xy[:, axis]])) for axis in (0, 1)] + [cells for _, cells in table.cells.items()]
    return replace(
        table,
        titles=[*map(read_title, POINT_TITLES), *table.titles],
        cells=pd.DataFrame(dict(enumerate(columns))),
        has_geometry=True,
        written={column + 2: texts for column, texts in (table.written or {}).items()},
    )


def _source(path: Path) -> str:
    """Check that the file is what its name says, so that GDAL cannot be led to open another file or a URL."""
    check_readable(path, MOST_TABLE_BYTES)
    suffix = path.suffix.lower()
    if suffix not in LAYER_SUFFIXES:
        raise BisError(
            f"{path.name} is not a GeoPackage, shapefile, GeoJSON, GPX or KML file.", "Save it as one of those."
        )
    with path.open("rb") as file:
        start = file.read(4096)
    if not start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(_STARTS[suffix]) or b"<ogrvrt" in start.lower():
        raise BisError(f"{path.name} is not the {suffix} file that its name says.", "Save it again from a GIS.")
    if suffix in _DRAWN and not _is_plain_xml(path):
        raise BisError(f"{path.name} is not plain, complete {suffix[1:].upper()}.", "Save it again from a GIS.")
    if "json" not in suffix:
        return str(path.absolute())
    content = path.read_bytes()
    if re.search(rb'(?i)"crs"|\\u00[4-7]', content):  # a key's letters may be escaped
        try:
            json.loads(content, object_pairs_hook=_refuse_linked_crs)
        except (ValueError, RecursionError) as error:
            raise BisError(f"{path.name} is not valid JSON.", "Save it again from a GIS.") from error
    return f"GeoJSON:{path.absolute()}"


def _is_plain_xml(path: Path) -> bool:
    """Whether the root is the one that the suffix promises, with no definitions of entities before it."""
    try:
        with path.open("rb") as file:
            root = next(iterparse(file, ("start",), forbid_dtd=True))[1]
    except (SyntaxError, ValueError, LookupError, StopIteration):
        return False
    return bool(root.tag.rpartition("}")[2] == path.suffix.lower()[1:])


def _refuse_linked_crs(pairs: list[tuple[str, Any]]) -> str | None:
    """A JSON hook that refuses a CRS given as a link, because GDAL would fetch it."""
    if any(key.lower() == "crs" and value == "linked" for key, value in pairs):
        raise BisError(
            "The file's CRS is a link to another file or a URL.",
            "Remove its member 'crs', and give " + Option("crs") + ".",
        )
    is_link = any(key.lower() == "type" and str(value).lower().startswith(("link", "url")) for key, value in pairs)
    return "linked" if is_link else None


def _choose(path: Path, source: str, asked: str | None, kind: str, wanted: Collection[str], notes: list[Note]) -> str:
    """The name of the layer to read."""
    geometry_types: dict[str, str | None] = dict(pyogrio.list_layers(source).tolist())
    if not geometry_types:
        raise _without_layers(path)
    if asked is not None:
        if asked not in geometry_types:
            raise unknown(f"layer in {path.name} named", asked, geometry_types)
        return asked
    is_drawn = path.suffix.lower() in _DRAWN
    if is_drawn:
        geometry_types = _drawn_layers(source, geometry_types, kind)
    keys = {key_of(name) for name in wanted}

    def score_of(name: str, geometry_type: str | None) -> tuple[int, bool]:
        if is_drawn:
            return name == "waypoints" and bool(geometry_type), bool(geometry_type)
        fields = pyogrio.read_info(source, layer=name)["fields"]
        return len(keys & set(map(key_of, fields))), kind in (geometry_type or "")

    scores = {
        name: score_of(name, geometry_type)
        for name, geometry_type in geometry_types.items()
        if geometry_type or kind != "Polygon"
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:  # an empty layer is no rival, and if all are empty, any shows that
        best = [name for name in best if _row_count(source, name)] or best[:1]
    if not best:
        cause = f"{path.name} has no polygons. It has {layers_in_words(path)}."
        raise BisError(cause, "Check that it is the right file.")
    if len(best) > 1:
        cause = f"{path.name} has the layers {listing(geometry_types)}."
        raise ChoiceError(cause, "Choose one with " + Option("layer") + ".", "sheet", best)
    if others := [name for name in geometry_types if name != best[0]]:
        notes.append(Note(f"{path.name}: read the layer {best[0]}, and not {listing(others, 5)}."))
    return best[0]


def _drawn_layers(source: str, declared: dict[str, str | None], kind: str) -> dict[str, str | None]:
    """The geometry types of the layers of GPX or KML, which do not say what they hold, and may hold nothing."""
    shapes = {}
    for name in declared:
        encoded = pyogrio.raw.read(source, layer=name, columns=[])[2]
        shapes[name] = _geometries(source, name, encoded, [])
    filled = {name: geometry_type for name, geometry_type in declared.items() if len(shapes[name])} or declared
    fitting = [name for name in filled if (shapely.get_dimensions(shapes[name]) == _dimension_of(kind)).any()]
    if not fitting:
        return filled
    return {name: kind if name in fitting else "" for name in filled}


def _texts(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_float32(column.type):
        column = column.cast(pa.string()).cast(pa.float64())  # 1.41, not 1.409999966621399
    texts = [text_of(value).replace("\0", "") for value in column.to_pylist()]
    return pd.Series(clean(pa.array(texts, pa.large_string())), dtype="str")
