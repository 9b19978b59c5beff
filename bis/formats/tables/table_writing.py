"""Writing tables to files, in such a way that a spreadsheet never takes a text cell for a formula."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from bis.errors import BisError, listing
from bis.formats.cells.formula_guard import as_text
from bis.soil.credits import Credit, in_full

TABLE_SUFFIXES = (".csv", ".xlsx", ".gpkg", ".shp", ".gpx")
GEOMETRY = "geometry"
_EXCEL_ROWS = 1_048_575  # below the header
_LONGEST_SHEET_NAME = 31
_LONGEST_SHAPEFILE_TEXT = 254  # bytes
_ROWS_IN_A_BATCH = 50_000


class _AllDigits(float):
    """A number that XlsxWriter writes in full. It asks for 16 digits, and some numbers need 17."""

    def __format__(self, _: str) -> str:
        return repr(float(self)).removesuffix(".0").upper()


def write_table(
    frame: pd.DataFrame, path: Path, srid: int, layer: str = "data", credits: Sequence[Credit] = ()
) -> None:
    """Write a table in the format that the path's extension names. A column `geometry` has shapes in CRS `srid`.

    The `credits` go into its metadata. If any says more than a name, a workbook also gets a sheet of them, and a CSV
    file a text file beside it.
    """
    suffix = path.suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise BisError(f"A table cannot be written as '{suffix}'.", f"End the name in {', '.join(TABLE_SUFFIXES)}.")
    is_described = any(credit.is_described for credit in credits)
    if suffix == ".gpkg":
        write_layer(frame, path, srid, layer, in_full(credits))
    elif suffix == ".shp":
        _write_shapefile(frame, path, srid)
        if is_described:
            credits_file(path).write_text(in_full(credits) + "\n", encoding="utf-8")
    elif suffix == ".gpx":
        _write_waypoints(frame, path, srid, in_full(credits))
    elif suffix == ".xlsx":
        sheets = {layer: without_shapes(frame)}
        if is_described and layer != "credits":
            sheets["credits"] = pd.DataFrame([vars(credit) for credit in credits]).add_prefix("survey's ")
        write_workbook(sheets, path, about=in_full(credits))
    else:
        if is_described or credits_file(path).exists():
            credits_file(path).write_text(in_full(credits) + "\n", encoding="utf-8")
        flat = without_shapes(frame)
        # Excel needs the byte-order mark to read UTF-8, and other programs are better off without it.
        with path.open("w", encoding="utf-8" if _is_ascii(flat) else "utf-8-sig", newline="") as file:
            _write_csv(flat, file)


def credits_file(path: Path) -> Path:
    """The text file that holds the credits of a CSV file."""
    return path.with_name(f"{path.name}.credits.txt")


def layer_name(name: str) -> str:
    """What a product or a table is called as a layer of a GeoPackage."""
    return re.sub(r"\W", "_", name)


def _is_ascii(frame: pd.DataFrame) -> bool:
    text_columns = [cells.dropna().astype("str") for _, cells in frame.select_dtypes(exclude="number").items()]
    has_ascii_titles = all(str(title).isascii() for title in frame.columns)
    return has_ascii_titles and all(texts.str.isascii().all() for texts in text_columns)


def _cells(frame: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
    """The rows as Python's values, with None for an empty cell. They are made in batches, to save memory."""
    for start in range(0, len(frame), _ROWS_IN_A_BATCH):
        batch = frame.iloc[start : start + _ROWS_IN_A_BATCH].astype(object)
        yield from batch.where(batch.notna(), None).itertuples(index=False, name=None)


def _write_csv(frame: pd.DataFrame, file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(as_text, frame.columns))
    writer.writerows(map(as_text, row) for row in _cells(frame))


def without_shapes(frame: pd.DataFrame) -> pd.DataFrame:
    """The table for a format without geometry. Points keep their x and y."""
    return frame.drop(columns=GEOMETRY, errors="ignore")


@contextmanager
def _failing_like_a_file() -> Iterator[None]:
    from xlsxwriter.exceptions import FileCreateError

    try:
        yield
    except FileCreateError as error:
        raise error.args[0] from None


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: Path, text_columns: bool = False, about: str = "") -> None:
    """Write an .xlsx workbook with a sheet for each table.

    Columns of text, or with `text_columns` all, are formatted as text, so that a 007 or a 5-10 typed in later stays as
    it is. Text in any other column is shaded, because a sum leaves it out.
    """
    import xlsxwriter

    options = {"constant_memory": True, "tmpdir": path.parent, "default_date_format": "yyyy-mm-dd"}
    conversions = {"strings_to_formulas": False, "strings_to_urls": False, "nan_inf_to_errors": True}
    content = io.BytesIO()  # a zip file that is left open on a full disk would fail a second time
    with _failing_like_a_file(), xlsxwriter.Workbook(content, options | conversions) as book:
        book.set_properties({"comments": about})
        bold = book.add_format({"bold": True, "bottom": 1})
        text = book.add_format({"num_format": "@"})
        shaded = book.add_format({"bg_color": "#FFF2CC", "align": "right"})
        sheet_names = _shortened([re.sub(r"[^\w -]", "_", name) for name in sheets], _LONGEST_SHEET_NAME)
        for sheet_name, frame in zip(sheet_names, sheets.values(), strict=True):
            if len(frame) > _EXCEL_ROWS:
                raise BisError(f"{len(frame):,} rows do not fit in a worksheet.", "Export to .csv or .gpkg.")
            sheet = book.add_worksheet(sheet_name)
            sheet.freeze_panes(1, 0)
            is_text = [text_columns or infer_dtype(cells) == "string" for _, cells in frame.items()]
            for column, title in enumerate(frame.columns):
                longest = max([len(str(title)), *(len(str(cell)) for cell in frame[title].head(50))])
                sheet.set_column(column, column, min(max(longest + 2, 11), 100), text if is_text[column] else None)
                sheet.write_string(0, column, str(title), bold)
            for number, row in enumerate(_cells(frame), start=1):
                for column, cell in enumerate(row):
                    if isinstance(cell, str):
                        was_cut_short = sheet.write_string(number, column, cell, text if is_text[column] else shaded)
                        if was_cut_short:
                            raise BisError("A cell is too long for a worksheet.", "Export to .csv or .gpkg.")
                    elif cell is not None:
                        sheet.write(number, column, _AllDigits(cell) if isinstance(cell, float) else cell)
    path.write_bytes(content.getbuffer())


def write_layer(frame: pd.DataFrame, path: Path, srid: int, layer: str, about: str = "") -> None:
    """Write a table as a GeoPackage layer of points or multipolygons, or as a plain table if it has no geometry."""
    import pyarrow as pa
    import pyogrio
    import shapely

    from bis.formats.gis import geopackages

    twins = frame.columns[frame.columns.astype("str").str.lower().duplicated(keep=False)]
    if len(twins):
        raise BisError(f"A GeoPackage cannot tell the columns {listing(twins)} apart.", "Export to .csv or .xlsx.")
    content = _as_arrow(without_shapes(frame))
    spatial: dict[str, Any] = {}
    if GEOMETRY in frame:
        shapes = frame[GEOMETRY].to_numpy()
        kind = "Point" if (shapely.get_type_id(shapes) <= 0).all() else "MultiPolygon"
        if kind != "Point":
            shapes = np.array([shapely.multipolygons(shapely.get_parts(shape)) for shape in shapes])
        columns = dict(zip(content.column_names, content.columns, strict=True))
        content = pa.table(columns | {GEOMETRY: pa.array(shapely.to_wkb(shapes), pa.binary())})
        spatial = {"geometry_name": GEOMETRY, "geometry_type": kind, "crs": f"EPSG:{srid}"}
    options = {"dataset_options": {"VERSION": "1.2"}, "layer_options": {"FID": "feature_id"}}
    if about:
        options["layer_metadata"] = {"DESCRIPTION": about}
    with geopackages.failing_like_a_file():
        pyogrio.write_arrow(content, path, layer=layer_name(layer), driver="GPKG", **options, **spatial)
    geopackages.check_written(path, layer_name(layer), len(frame))


def _shortened(names: Sequence[str], longest: int) -> list[str]:
    """Names that differ in more than their case. A long one keeps its start and its end, which tell most.

    >>> _shortened(["above_40_ha_p05", "above_41_ha_p05", "id"], 10)
    ['above__p05', 'above__p_2', 'id']
    """
    taken: dict[str, str] = {}
    for name in names:
        short = stem = name if len(name) <= longest else name[: longest - 4] + name[-4:]
        count = 1
        while short.lower() in taken:
            count += 1
            short = f"{stem[: longest - len(str(count)) - 1]}_{count}"
        taken[short.lower()] = short
    return list(taken.values())


def _write_shapefile(frame: pd.DataFrame, path: Path, srid: int) -> None:
    """Its titles hold only ten letters, so a file beside it has them in full."""
    import pyarrow as pa
    import pyogrio
    import shapely

    from bis.formats.gis import geopackages

    if GEOMETRY not in frame:
        raise BisError("A shapefile holds points or polygons, and this table has none.", "Export to .csv or .xlsx.")
    cells = without_shapes(frame)
    for title, column in cells.select_dtypes(exclude="number").items():
        if any(len(str(cell).encode()) > _LONGEST_SHAPEFILE_TEXT for cell in column.dropna().unique()):
            raise BisError(f"A text in {title} is too long for a shapefile.", "Export to .gpkg.")
    titles = _shortened([re.sub(r"\W", "_", str(title), flags=re.ASCII) for title in cells.columns], 10)
    if titles != list(cells.columns):
        with path.with_suffix(".columns.csv").open("w", encoding="utf-8", newline="") as file:
            _write_csv(pd.DataFrame({"in the shapefile": titles, "in full": cells.columns}), file)
    shapes = frame[GEOMETRY].to_numpy()
    content = _as_arrow(cells.set_axis(titles, axis=1))
    content = content.append_column("the shape", pa.array(shapely.to_wkb(shapes), pa.binary()))
    kind = "Point" if (shapely.get_type_id(shapes) <= 0).all() else "MultiPolygon"
    spatial = {"geometry_name": "the shape", "geometry_type": kind, "crs": f"EPSG:{srid}"}
    with geopackages.failing_like_a_file():
        pyogrio.write_arrow(content, path, driver="ESRI Shapefile", encoding="UTF-8", **spatial)
    geopackages.check_written(path, path.stem, len(frame))


def _as_arrow(cells: pd.DataFrame) -> Any:
    """GDAL has no type for a column that is empty throughout, so that becomes text."""
    import pyarrow as pa

    content = pa.Table.from_pandas(cells, preserve_index=False)
    fields = [field.with_type(pa.string()) if pa.types.is_null(field.type) else field for field in content.schema]
    return content.cast(pa.schema(fields))


def _write_waypoints(frame: pd.DataFrame, path: Path, srid: int, about: str) -> None:
    from bis.formats.gis.positions import reproject

    if "x" not in frame:
        raise BisError("GPX holds points, and this table has none.", "Export to .gpkg or .csv.")
    root = ElementTree.Element("gpx", version="1.1", creator="bis", xmlns="http://www.topografix.com/GPX/1/1")
    if about:
        _add_text(ElementTree.SubElement(root, "metadata"), "desc", about)
    degrees = reproject(frame[["x", "y"]].to_numpy(float), srid, 4326)
    names = frame["site"] if "site" in frame else range(1, len(frame) + 1)
    details = frame.drop(columns=["x", "y", "site", GEOMETRY], errors="ignore")
    records = details.assign(_=None).to_dict("records")  # a frame without any column would give no records
    for (longitude, latitude), name, record in zip(degrees, names, records, strict=True):
        point = ElementTree.SubElement(root, "wpt", lat=f"{latitude:.8f}", lon=f"{longitude:.8f}")
        _add_text(point, "name", str(name))
        _add_text(point, "desc", ", ".join(f"{title} {cell}" for title, cell in record.items() if pd.notna(cell)))
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _add_text(parent: ElementTree.Element, tag: str, text: str) -> None:
    ElementTree.SubElement(parent, tag).text = re.sub(r"[\x00-\x1f]", " ", text)  # XML has no control characters
