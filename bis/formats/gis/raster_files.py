"""Opening a raster file: its variable and band, its grid, and its cells window by window."""

import datetime
import math
import re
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
from rasterio.errors import RasterioError
from rasterio.warp import transform_bounds

from bis.errors import BisError, ChoiceError, listing
from bis.formats.files import RASTER_DRIVERS, check_readable
from bis.formats.gis.datums import datum_shift
from bis.formats.gis.fill_values import FillValues
from bis.formats.gis.geotiff import Reader, box_of, warped_to
from bis.formats.gis.positions import chosen_crs, parse_crs, refuse_degrees
from bis.formats.gis.raster_classes import class_names
from bis.soil import units
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid, Window


@dataclass(frozen=True)
class RasterOptions:
    """The options of `bis load raster`. None means that the file decides."""

    categorical: bool | None = None
    unit: str | None = None
    variable: str | None = None
    band: int | str | None = None
    crs: str | None = None
    nodata: tuple[float, ...] = ()
    accept: tuple[float, ...] = ()
    class_name: str | None = None


@dataclass(frozen=True)
class RasterFile:
    """One band on a north-up grid, with scale and offset applied. Call `fills.settle` when all of it has been read."""

    grid: Grid
    read: Reader
    single_precision: bool
    unit: str | None
    categorical: bool
    classes: dict[int, str]
    fills: FillValues
    notes: list[str]
    origin: dict[str, str]
    """The product and the checksum that the file names, if bis made it from field data."""


@contextmanager
def open_raster(path: Path, srid: int | None, options: RasterOptions) -> Iterator[RasterFile]:
    """Open one band of a file. A grid that is rotated, or whose CRS has no EPSG code, is resampled to CRS `srid`."""
    check_readable(path)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=256 * 2**20))
        driver = RASTER_DRIVERS.get(path.suffix.lower(), "GTiff")  # so that it cannot be a VRT that points elsewhere
        try:
            source = stack.enter_context(rasterio.open(path.absolute(), driver=driver))
            if part := _variable(path, source, options.variable):
                source = stack.enter_context(rasterio.open(part, driver=driver))
        except RasterioError as error:
            raise BisError(
                f"{path.name} cannot be read as a raster. Save it as GeoTIFF, or check that it is complete."
            ) from error
        yield _band(path, source, stack, srid, _band_number(path, source, options.band), options)


def _variable(path: Path, source: Any, asked: str | None) -> str | None:
    """GDAL's name for one of the variables of a NetCDF file, or of the rasters of a GeoPackage."""
    parts = {} if source.count else {name.rpartition(":")[2].lstrip("/"): name for name in source.subdatasets}
    coordinates = r"_(?:bnds|bounds)$|^(?:lat|lon)(?:g?itude)?$"
    parts = {name: part for name, part in parts.items() if not re.search(coordinates, name)}
    own = source.tags(1).get("NETCDF_VARNAME") if source.count else None
    if asked in parts or (asked is None and len(parts) == 1):
        return str(parts[asked or next(iter(parts))])
    if parts or asked not in (None, own):
        names = list(parts) or [own or "none"]
        message = f"{path.name} has the variables {listing(names, 30)}. Choose one with --variable."
        raise ChoiceError(message, "", "variable", names)
    return None


def _band_name(source: Any, band: int) -> str:
    """A band's description, or its time and depth in a NetCDF file."""
    parts = []
    for key, text in source.tags(band).items():
        if (axis := key.removeprefix("NETCDF_DIM_")) != key:
            unit, calendar = (source.tags().get(f"{axis}#{fact}", "") for fact in ("units", "calendar"))
            since = re.match(r"(days|hours|minutes|seconds) since (\d{4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?))?", unit)
            is_gregorian = calendar.lower() in ("", "standard", "gregorian", "proleptic_gregorian")
            if since and int(since[2]) > 1582 and is_gregorian:
                start = datetime.datetime(int(since[2]), int(since[3]), int(since[4]), int(since[5] or 0))
                moment = start + datetime.timedelta(**{since[1]: float(text)})
                parts.append(moment.isoformat().removesuffix("T00:00:00"))
            else:
                parts.append(f"{axis} {text} {unit}".strip())
    return ", ".join(parts) or source.descriptions[band - 1] or ""


def _band_number(path: Path, source: Any, asked: int | str | None) -> int:
    bands = [index for index, colour in zip(source.indexes, source.colorinterp, strict=True) if colour.name != "alpha"]
    if asked is None and len(bands) == 1:
        return int(bands[0])
    if str(asked) in map(str, source.indexes):
        return int(asked or 0)
    names = {index: _band_name(source, index) for index in bands}
    found = [index for index, name in names.items() if name.lower() == str(asked).lower()]
    found = found or [index for index, name in names.items() if name.startswith((f"{asked}-", f"{asked}T"))]
    if len(found) == 1:
        return int(found[0])
    shown = listing((f"{index} ({names[index]})" if names[index] else index for index in found or bands), 30)
    message = f"{path.name} has the bands {shown or 'none'}. Choose one with --band, by its number, name or date."
    raise ChoiceError(message, "", "band", [str(index) for index in found or bands])


def _system(path: Path, source: Any, given: str | None, srid: int | None, notes: list[str]) -> CRS:
    own = source.crs.to_wkt() if source.crs else None
    if not (own or given) and any(text.startswith("degree") and text[-1] in "tE" for text in source.tags().values()):
        own = "EPSG:4326"
        notes.append(f"{path.name} has longitudes and latitudes and names no datum, so it was read as EPSG:4326.")
    crs = chosen_crs(path.name, given, own, srid, notes)
    refuse_degrees(path.name, source.bounds, crs, max(source.res))
    if srid:
        centre = np.array([source.transform @ (source.width / 2, source.height / 2)])
        is_local = not crs.is_geographic or source.width * source.res[0] < 30
        notes += datum_shift(centre, crs, srid)[1] if is_local else []
    return crs


def _north_up(source: Any, crs: CRS, srid: int) -> Grid:
    """A grid in the database's CRS that covers a raster with cells of about its own size."""
    at, width, height = source.transform, source.width, source.height
    corners = np.array([at @ corner for corner in ((0, 0), (width, 0), (0, height), (width, height))])
    box = transform_bounds(crs.to_wkt(), f"EPSG:{srid}", *corners.min(axis=0), *corners.max(axis=0))
    size = math.sqrt(abs(at.determinant) * (box[2] - box[0]) * (box[3] - box[1]) / np.ptp(corners, axis=0).prod())
    across, down = (math.ceil((box[axis + 2] - box[axis]) / size - 1e-6) for axis in (0, 1))
    return Grid(box[0], box[3], size, size, across, down, srid)


def _from_minus_180(grid: Grid, read: Reader, srid: int | None) -> tuple[Grid, Reader]:
    """A raster whose longitudes run past 180, with those moved to the west of Greenwich, where PROJ puts them."""
    around = 360 / grid.cell_width
    if grid.left >= 180:
        return replace(grid, left=grid.left - 360), read
    if abs(around - round(around)) > 0.01:  # its cells cannot be laid round the globe, so the database's side is kept
        area = parse_crs(srid).area_of_use if srid else None
        return replace(grid, left=grid.left - 360 * bool(area and area.west + area.east < 0)), read
    shift = math.ceil((grid.left + 180) / grid.cell_width - 1e-6)
    left = grid.left - shift * grid.cell_width
    turned = replace(grid, left=left, width=math.ceil((180 - left) / grid.cell_width - 1e-6))

    def read_turned(window: Window) -> Floats:
        columns = (np.arange(window.column, window.column + window.width) - shift) % round(around)
        cells = np.full(window.shape, np.nan)
        for run in np.split(np.arange(window.width), np.flatnonzero(np.diff(columns) < 0) + 1):
            if len(run := run[columns[run] < grid.width]):
                cells[:, run] = read(Window(window.row, int(columns[run[0]]), window.height, len(run)))
        return cells

    return turned, read_turned


def _own_grid(path: Path, source: Any, crs: CRS, notes: list[str]) -> Grid | None:
    """The file's grid as it can be stored, or None if it is rotated or its CRS has no EPSG code."""
    at, code = source.transform, crs.to_epsg()
    left, top = min(at.c, at.c + at.a * source.width), max(at.f, at.f + at.e * source.height)
    if at.b or at.d:
        return None
    if code is None and crs.is_geographic and crs.equals(4326, ignore_axis_order=True):
        code = 4326
    elif code is None and crs.is_geographic and source.bounds.right > 181:  # on the sphere of a climate model
        code = 4326
        notes.append(f"{path.name} has a geographic CRS without an EPSG code, and was read as EPSG:4326.")
    return Grid(left, top, abs(at.a), abs(at.e), source.width, source.height, code) if code else None


def _cell_reader(path: Path, source: Any, band: int, dtype: type, fills: FillValues, categorical: bool) -> Reader:
    """Reads windows from the north-west, whichever corner the file starts in, and before any scale and offset."""
    flips = (source.transform.e > 0, source.transform.a < 0)

    def read(window: Window) -> Floats:
        row = source.height - window.row - window.height if flips[0] else window.row
        column = source.width - window.column - window.width if flips[1] else window.column
        try:
            cells = source.read(band, window=box_of(Window(row, column, *window.shape)), masked=True)
        except RasterioError as error:
            raise BisError(f"{path.name} is damaged or cut short. Copy or save it again.") from error
        values: Floats = cells.data.astype(dtype, copy=False)
        values[np.ma.getmaskarray(cells) | ~np.isfinite(values)] = np.nan
        fills.blank(values)
        if categorical and (fractions := values[np.abs(values - np.round(values)) > 0]).size:
            raise BisError(
                f"{path.name} has the value {fractions[0]:g}, and classes are whole numbers. "
                "Load it without --categorical."
            )
        return values[:: -1 if flips[0] else 1, :: -1 if flips[1] else 1]

    return read


def _band(path: Path, source: Any, stack: ExitStack, srid: int | None, band: int, options: RasterOptions) -> RasterFile:
    if source.transform.is_identity:
        raise BisError(
            f"{path.name} does not say where it lies. Georeference it in a GIS, or put its world file beside it."
        )
    notes: list[str] = []
    tags = source.tags()
    origin = (
        {name: tags.get(name, "") for name in ("product", "checksum")} if {"product", "surveys"} <= set(tags) else {}
    )
    crs = _system(path, source, options.crs, srid, notes)
    scale, offset, unit = source.scales[band - 1], source.offsets[band - 1], source.units[band - 1] or None
    kind = np.dtype(source.dtypes[band - 1].replace("complex_int16", "complex64"))
    if kind.kind == "c":
        raise BisError(f"{path.name} holds complex numbers. Save its amplitude as a raster of its own.")
    if options.unit and unit and units.factor(unit, options.unit) != 1:
        notes.append(f"Warning: {path.name} says that it is in {unit}, and was stored as {options.unit}, as asked.")
    classes = class_names(path, source, band, options.class_name, notes)
    categorical = bool(classes) if options.categorical is None else options.categorical
    if classes and not categorical:
        notes.append(f"Warning: {path.name} names its classes, and was read as continuous values, as asked.")

    grid = own_grid = _own_grid(path, source, crs, notes)
    if grid is None:
        grid = _north_up(source, crs, srid or 4326)
        why = "is rotated" if crs.to_epsg() else "has a CRS without an EPSG code"
        source = stack.enter_context(warped_to(source, grid, Resampling.nearest, src_crs=crs.to_wkt(), dtype="float64"))
        notes.append(f"{path.name} {why}, so its nearest cells were put on a north-up grid in EPSG:{grid.srid}.")
    is_scaled = (scale, offset) != (1, 0)
    single = not is_scaled and (kind == np.float32 or kind.itemsize <= 2)
    fills = FillValues(path.name, kind, options.nodata, (*options.accept, *classes))
    unscaled = _cell_reader(path, source, band, np.float32 if single else np.float64, fills, categorical)
    read: Reader = (lambda window: unscaled(window) * scale + offset) if is_scaled else unscaled
    if own_grid and crs.is_geographic and grid.bounds[2] > 180 + grid.cell_width:
        grid, read = _from_minus_180(grid, read, srid)
        notes.append(f"{path.name} has longitudes beyond 180, which were read as west of Greenwich.")
    classes = classes if categorical else {}
    return RasterFile(grid, read, single, options.unit or unit, categorical, classes, fills, notes, origin)
