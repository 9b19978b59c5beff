"""Opening a raster file: its grid, and its cells window by window."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from pyproj import CRS
from rasterio.enums import Resampling
from rasterio.errors import NodataShadowWarning, NotGeoreferencedWarning, RasterioError
from rasterio.warp import transform_bounds

from bis.errors import BisError
from bis.formats.files import RASTER_DRIVERS, check_readable
from bis.formats.gis.datums import datum_shift
from bis.formats.gis.fill_values import FillValues
from bis.formats.gis.geotiff import box_of, warped_to
from bis.formats.gis.positions import chosen_crs, parse_crs, refuse_degrees
from bis.formats.gis.raster_bands import chosen_band, chosen_variable
from bis.formats.gis.raster_classes import attribute_table
from bis.formats.gis.raster_kinds import CellKind, is_unit, kind_of_cells
from bis.formats.gis.raster_options import RasterOptions
from bis.messages import Note, Option
from bis.soil import units
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid, Reader, Window

_WIDEST_LOCAL_DEGREES = 30  # the datum shift at the centre of a wider raster says little
_ROUNDING_CELLS = 1e-6


@dataclass(frozen=True)
class RasterFile:
    """One band on a north-up grid, with scale and offset applied. Call `fills.settle` when all of it has been read."""

    grid: Grid
    read: Reader
    single_precision: bool
    unit: str | None
    kind: CellKind
    fills: FillValues
    notes: list[Note]
    origin: dict[str, str]
    """The product and the checksum that the file names, if bis made it from field data."""


@contextmanager
def open_raster(
    path: Path, srid: int | None, options: RasterOptions, usual_unit: str | None = None
) -> Iterator[RasterFile]:
    """Open one band of a file. A grid that is rotated, or whose CRS has no EPSG code, is resampled to CRS `srid`.

    The `usual_unit` holds if neither the options nor the file state one.
    """
    check_readable(path)
    with ExitStack() as stack:
        # A file of several variables has no position itself, and a band without one is refused in our own words.
        stack.enter_context(warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning))
        # A file's value for no data takes priority over its alpha band, as is meant.
        warnings.simplefilter("ignore", NodataShadowWarning)
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=256 * 2**20))
        driver = RASTER_DRIVERS.get(path.suffix.lower(), "GTiff")  # so that it cannot be a VRT that points elsewhere
        try:
            source = stack.enter_context(rasterio.open(path.absolute(), driver=driver))
            if subdataset := chosen_variable(path, source, options.variable):
                source = stack.enter_context(rasterio.open(subdataset, driver=driver))
        except RasterioError as error:
            remedy = "Save it as GeoTIFF, or check that it is complete."
            raise BisError(f"{path.name} cannot be read as a raster.", remedy) from error
        yield _open_band(path, source, stack, srid, chosen_band(path, source, options.band), options, usual_unit)


def _crs_of(path: Path, source: Any, asked: str | None, srid: int | None, notes: list[Note]) -> CRS:
    stated = source.crs.to_wkt() if source.crs else None
    # NetCDF gives the unit of a longitude as degrees_east or degree_E.
    has_longitudes = any(tag.startswith("degree") and tag.endswith(("t", "E")) for tag in source.tags().values())
    if has_longitudes and not (stated or asked):
        stated = "EPSG:4326"
        notes.append(Note(f"{path.name} has longitudes and latitudes and names no datum, so it was read as EPSG:4326."))
    crs = chosen_crs(path.name, asked, stated, srid, notes)
    refuse_degrees(path.name, source.bounds, crs, max(source.res))
    if srid and (not crs.is_geographic or source.width * source.res[0] < _WIDEST_LOCAL_DEGREES):
        centre = np.array([source.transform @ (source.width / 2, source.height / 2)])
        notes += datum_shift(centre, crs, srid)[1]
    return crs


def _north_up(source: Any, crs: CRS, srid: int) -> Grid:
    """A grid in the database's CRS that covers a raster with cells of about its own size."""
    affine, width, height = source.transform, source.width, source.height
    corners = np.array([affine @ corner for corner in ((0, 0), (width, 0), (0, height), (width, height))])
    left, bottom, right, top = transform_bounds(
        crs.to_wkt(), f"EPSG:{srid}", *corners.min(axis=0), *corners.max(axis=0)
    )
    cell_size = math.sqrt(abs(affine.determinant) * (right - left) * (top - bottom) / np.ptp(corners, axis=0).prod())
    across = math.ceil((right - left) / cell_size - _ROUNDING_CELLS)
    down = math.ceil((top - bottom) / cell_size - _ROUNDING_CELLS)
    return Grid(left, top, cell_size, cell_size, across, down, srid)


def _from_minus_180(grid: Grid, read: Reader, srid: int | None) -> tuple[Grid, Reader]:
    """A raster whose longitudes run past 180, with those moved to the west of Greenwich, where PROJ puts them."""
    cells_round_the_globe = 360 / grid.cell_width
    if grid.left >= 180:
        return replace(grid, left=grid.left - 360), read
    if abs(cells_round_the_globe - round(cells_round_the_globe)) > 0.01:
        # Its cells cannot be laid round the globe, so only the database's side is kept.
        area = parse_crs(srid).area_of_use if srid else None
        is_west = area is not None and area.west + area.east < 0
        return replace(grid, left=grid.left - 360 if is_west else grid.left), read
    shift = math.ceil((grid.left + 180) / grid.cell_width - _ROUNDING_CELLS)
    left = grid.left - shift * grid.cell_width
    turned = replace(grid, left=left, width=math.ceil((180 - left) / grid.cell_width - _ROUNDING_CELLS))

    def read_turned(window: Window) -> Floats:
        file_columns = (np.arange(window.column, window.column + window.width) - shift) % round(cells_round_the_globe)
        cells = np.full(window.shape, np.nan)
        for run in np.split(np.arange(window.width), np.flatnonzero(np.diff(file_columns) < 0) + 1):
            in_file = run[file_columns[run] < grid.width]
            if len(in_file):
                cells[:, in_file] = read(Window(window.row, int(file_columns[in_file[0]]), window.height, len(in_file)))
        return cells

    return turned, read_turned


def _grid_of_file(path: Path, source: Any, crs: CRS, notes: list[Note]) -> Grid | None:
    """The file's grid as it can be stored, or None if it is rotated or its CRS has no EPSG code."""
    affine, code = source.transform, crs.to_epsg()
    if affine.b or affine.d:
        return None
    if code is None and crs.is_geographic and crs.equals(4326, ignore_axis_order=True):
        code = 4326
    elif code is None and crs.is_geographic and source.bounds.right > 181:  # on the sphere of a climate model
        code = 4326
        notes.append(Note(f"{path.name} has a geographic CRS without an EPSG code, and was read as EPSG:4326."))
    left = min(affine.c, affine.c + affine.a * source.width)
    top = max(affine.f, affine.f + affine.e * source.height)
    return Grid(left, top, abs(affine.a), abs(affine.e), source.width, source.height, code) if code else None


def _cell_reader(path: Path, source: Any, band: int, dtype: type, fills: FillValues, categorical: bool) -> Reader:
    """Reads windows from the north-west, whichever corner the file starts in, and before any scale and offset."""
    starts_south, starts_east = source.transform.e > 0, source.transform.a < 0

    def read(window: Window) -> Floats:
        row = source.height - window.row - window.height if starts_south else window.row
        column = source.width - window.column - window.width if starts_east else window.column
        try:
            cells = source.read(band, window=box_of(Window(row, column, *window.shape)), masked=True)
        except RasterioError as error:
            raise BisError(f"{path.name} is damaged or cut short.", "Copy or save it again.") from error
        values: Floats = cells.data.astype(dtype, copy=False)
        values[np.ma.getmaskarray(cells) | ~np.isfinite(values)] = np.nan
        fills.blank(values)
        if categorical:
            _refuse_fractions(path, values)
        values = np.flipud(values) if starts_south else values
        return np.fliplr(values) if starts_east else values

    return read


def _refuse_fractions(path: Path, values: Floats) -> None:
    fractions = values[np.abs(values - np.round(values)) > 0]
    if fractions.size:
        raise BisError(
            f"{path.name} has the value {fractions[0]:g}, and classes are whole numbers.",
            "Load it with " + Option("continuous", True) + ".",
        )


def _origin_of(source: Any) -> dict[str, str]:
    tags = source.tags()
    if "product" in tags and "surveys" in tags:
        return {"product": tags["product"], "checksum": tags.get("checksum", "")}
    return {}


def _cell_type(path: Path, source: Any, band: int) -> np.dtype:
    if source.dtypes[band - 1].startswith("complex"):
        raise BisError(f"{path.name} holds complex numbers.", "Save its amplitude as a raster of its own.")
    return np.dtype(source.dtypes[band - 1])


def _chosen_unit(path: Path, stated: str | None, asked: str | None, notes: list[Note]) -> str | None:
    if asked and stated and units.factor(stated, asked) != 1:
        notes.append(Note.warning(f"{path.name} says that it is in {stated}, and was stored as {asked}, as asked."))
    return asked or stated or None


def _open_band(
    path: Path,
    source: Any,
    stack: ExitStack,
    srid: int | None,
    band: int,
    options: RasterOptions,
    usual_unit: str | None,
) -> RasterFile:
    if source.transform.is_identity:
        remedy = "Georeference it in a GIS, or put its world file beside it."
        raise BisError(f"{path.name} does not say where it lies.", remedy)
    notes: list[Note] = []
    origin = _origin_of(source)
    crs = _crs_of(path, source, options.crs, srid, notes)
    scale, offset = source.scales[band - 1], source.offsets[band - 1]
    cell_type = _cell_type(path, source, band)
    unit = _chosen_unit(path, source.units[band - 1], options.unit, notes)
    if usual_unit and not unit:
        unit = usual_unit
        notes.append(Note(f"{path.name} states no unit, and keeps the stored one: {unit}."))
    table = attribute_table(path, source, band, options.class_name, notes)
    is_scaled = (scale, offset) != (1, 0)
    is_measured = is_scaled or bool(options.unit) or is_unit(unit)
    fits_float32 = not is_scaled and (cell_type == np.float32 or cell_type.itemsize <= 2)
    dtype = np.float32 if fits_float32 else np.float64
    first_look = _cell_reader(path, source, band, dtype, FillValues(path.name, cell_type, options.nodata, ()), False)
    as_in_file = Grid(0, 0, 1, 1, source.width, source.height, 0)
    kind = kind_of_cells(path, source, band, table, (first_look, as_in_file), options.categorical, is_measured, notes)

    grid = _grid_of_file(path, source, crs, notes)
    is_resampled = grid is None
    if grid is None:
        grid = _north_up(source, crs, srid or 4326)
        why = "is rotated" if crs.to_epsg() else "has a CRS without an EPSG code"
        source = stack.enter_context(warped_to(source, grid, Resampling.nearest, src_crs=crs.to_wkt(), dtype="float64"))
        notes.append(Note(f"{path.name} {why}, so its nearest cells were put on a north-up grid in EPSG:{grid.srid}."))

    fills = FillValues(path.name, cell_type, options.nodata, (*options.accept, *table.names))
    unscaled = _cell_reader(path, source, band, dtype, fills, kind.is_categorical)
    read: Reader = (lambda window: unscaled(window) * scale + offset) if is_scaled else unscaled
    if not is_resampled and crs.is_geographic and grid.bounds[2] > 180 + grid.cell_width:
        grid, read = _from_minus_180(grid, read, srid)
        notes.append(Note(f"{path.name} has longitudes beyond 180, which were read as west of Greenwich."))
    return RasterFile(grid, read, fits_float32, unit, kind, fills, notes, origin)
