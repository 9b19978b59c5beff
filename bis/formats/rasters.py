"""Raster files: reading them window by window, resampling, and writing Cloud Optimized GeoTIFF."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT
from rasterio.warp import calculate_default_transform, transform_bounds

from bis.errors import BisError, listing
from bis.formats.files import check_readable, replacing
from bis.stats.arrays import Floats
from bis.stats.grid import TILE, Grid, Window

Reader = Callable[[Window], Floats]
"""Gives a window's cells, NaN where they are empty."""
_DRIVERS = {
    ".asc": "AAIGrid",
    ".img": "HFA",
    ".nc": "netCDF",
    ".gpkg": "GPKG",
    ".sdat": "SAGA",
    ".rst": "RST",
    ".bil": "EHdr",
    ".flt": "EHdr",
}
_EXACT = 1e-6  # cells; by default GDAL lets its transformation stray by an eighth of one


@dataclass(frozen=True)
class RasterFile:
    """One band on a north-up grid, with scale and offset applied."""

    grid: Grid
    read: Reader
    single_precision: bool
    unit: str | None
    notes: list[str]


def affine_of(grid: Grid) -> Affine:
    return Affine(grid.cell_width, 0, grid.left, 0, -grid.cell_height, grid.top)


def _box(window: Window) -> Any:
    return rasterio.windows.Window(window.column, window.row, window.width, window.height)


@contextmanager
def open_raster(
    path: Path,
    srid: int,
    band: int | None = None,
    crs: str | None = None,
    nodata: float | None = None,
    categorical: bool = False,
) -> Iterator[RasterFile]:
    """Open a file as it is. Only a rotated grid, or one whose CRS has no EPSG code, is resampled to the CRS `srid`."""
    check_readable(path)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=256 * 2**20))
        try:  # one named driver, so that a file cannot turn out to be a VRT that points elsewhere
            source = stack.enter_context(
                rasterio.open(path.absolute(), driver=_DRIVERS.get(path.suffix.lower(), "GTiff"))
            )
        except RasterioError as error:
            raise BisError(
                f"{path.name} cannot be read as a raster. Save it as GeoTIFF, or check that it is complete."
            ) from error
        yield _band(path, source, stack, srid, _band_number(path, source, band), crs, nodata, categorical)


def _band_number(path: Path, source: Any, band: int | None) -> int:
    bands = [index for index, colour in zip(source.indexes, source.colorinterp, strict=True) if colour.name != "alpha"]
    if band in source.indexes or (band is None and len(bands) == 1):
        return band or int(bands[0])
    names = listing(
        f"{index} ({source.descriptions[index - 1]})" if source.descriptions[index - 1] else index for index in bands
    )
    raise BisError(f"{path.name} has the bands {names or 'none'}. Choose one with --band.")


def _band(
    path: Path,
    source: Any,
    stack: ExitStack,
    srid: int,
    band: int,
    crs: str | None,
    nodata: float | None,
    categorical: bool,
) -> RasterFile:
    if source.transform.is_identity:
        raise BisError(
            f"{path.name} does not say where it lies. Georeference it in a GIS, or put its world file beside it."
        )
    if not crs and not source.crs:
        raise BisError(f"{path.name} has no CRS. Give it with --crs, such as --crs EPSG:{srid}.")
    from bis.formats.positions import parse_crs

    system = parse_crs(crs or source.crs.to_wkt())
    code, at, notes = system.to_epsg(), source.transform, []
    scale, offset, kind = (
        source.scales[band - 1],
        source.offsets[band - 1],
        np.dtype(source.dtypes[band - 1].replace("complex_int16", "complex64")),
    )
    if kind.kind == "c":
        raise BisError(f"{path.name} holds complex numbers. Save its amplitude as a raster of its own.")
    flips = (at.e > 0, at.a < 0)
    left, top = min(at.c, at.c + at.a * source.width), max(at.f, at.f + at.e * source.height)
    grid = Grid(left, top, abs(at.a), abs(at.e), source.width, source.height, code or 0)
    unit, own = source.units[band - 1] or None, source
    if at.b or at.d or code is None:
        corners = np.array(
            [at @ corner for corner in ((0, 0), (source.width, 0), (0, source.height), (source.width, source.height))]
        )
        box = transform_bounds(system.to_wkt(), CRS.from_epsg(srid), *corners.min(axis=0), *corners.max(axis=0))
        size = math.sqrt(abs(at.determinant) * (box[2] - box[0]) * (box[3] - box[1]) / np.ptp(corners, axis=0).prod())
        grid = Grid(
            box[0],
            box[3],
            size,
            size,
            math.ceil((box[2] - box[0]) / size - 1e-6),
            math.ceil((box[3] - box[1]) / size - 1e-6),
            srid,
        )
        empty = source.nodatavals[band - 1] if nodata is None else nodata
        source = stack.enter_context(
            _warped(source, grid, Resampling.nearest, src_crs=system.to_wkt(), src_nodata=empty, dtype="float64")
        )
        flips = (False, False)
        notes.append(
            f"{path.name} {'is rotated' if code else 'has a CRS without an EPSG code'}, so its nearest cells were "
            f"put on a north-up grid in EPSG:{srid}."
        )

    def read(window: Window) -> Floats:
        row = grid.height - window.row - window.height if flips[0] else window.row
        column = grid.width - window.column - window.width if flips[1] else window.column
        try:
            cells = source.read(band, window=_box(Window(row, column, *window.shape)), masked=True)
        except RasterioError as error:
            raise BisError(f"{path.name} is damaged or cut short. Copy or save it again.") from error
        values = cells.data.astype(np.float32 if single else np.float64, copy=False)
        empty = np.ma.getmaskarray(cells) | ~np.isfinite(values)
        if nodata is not None:
            empty |= cells.data == (kind.type(nodata) if kind.kind == "f" else nodata)
        values[empty] = np.nan
        _check(path, values, categorical, own.nodatavals[band - 1] is None and nodata is None)
        values = values * scale + offset if (scale, offset) != (1, 0) else values
        return values[:: -1 if flips[0] else 1, :: -1 if flips[1] else 1]

    single = (scale, offset) == (1, 0) and (kind == np.float32 or kind.itemsize <= 2)
    return RasterFile(grid, read, single, unit, notes)


def _check(path: Path, values: Floats, categorical: bool, undeclared: bool) -> None:
    least = np.fmin.reduce(values, axis=None)
    if least < -1e30 or (least in (-9999, -99999, -32768, -32767) and (undeclared or (values == least).sum() > 3)):
        raise BisError(
            f"{path.name} has cells of {least:g}, which looks like a code for no data. "
            f"If it is, add --nodata {least:.9g}."
        )
    if categorical and (fractions := values[np.abs(values - np.round(values)) > 0]).size:
        raise BisError(
            f"{path.name} has the value {fractions[0]:g}, and classes are whole numbers. Load it without --categorical."
        )


def _warped(source: Any, grid: Grid, resampling: Resampling, **options: Any) -> WarpedVRT:
    return WarpedVRT(
        source,
        crs=CRS.from_epsg(grid.srid),
        transform=affine_of(grid),
        width=grid.width,
        height=grid.height,
        resampling=resampling,
        nodata=np.nan,
        tolerance=_EXACT,
        **options,
    )


def grid_in(grid: Grid, srid: int) -> Grid:
    """The grid itself, or one in another CRS that covers it with cells of about the same size."""
    if grid.srid == srid:
        return grid
    at, width, height = calculate_default_transform(
        CRS.from_epsg(grid.srid), CRS.from_epsg(srid), grid.width, grid.height, *grid.bounds
    )
    return Grid(at.c, at.f, at.a, -at.e, width, height, srid)


def resample(read: Reader, source: Grid, target: Grid, categorical: bool) -> Floats:
    """The cells of `target`: nearest for classes, else the average of finer cells or bilinear between coarser ones."""
    box = transform_bounds(CRS.from_epsg(target.srid), CRS.from_epsg(source.srid), *target.bounds)
    window = source.covering(box).padded(3).overlap(source.whole) if np.isfinite(box).all() else None
    if window is None:
        return np.full(target.whole.shape, np.nan)
    if window.height * window.width > 2**23 and max(target.whole.shape) > 1:
        cells = np.empty(target.whole.shape)
        for part in target.tiles((max(target.whole.shape) + 1) // 2):
            cells[part.slices] = resample(read, source, target.part(part), categorical)
        return cells
    finer = (box[2] - box[0]) * (box[3] - box[1]) / source.cell_area > 2 * target.width * target.height
    method = Resampling.nearest if categorical else Resampling.average if finer else Resampling.bilinear
    with rasterio.Env(), MemoryFile() as memory:
        with memory.open(**_profile(source.part(window), "float64")) as file:
            file.write(read(window), 1)
        with memory.open() as file, _warped(file, target, method, XSCALE=1, YSCALE=1) as warped:
            return np.asarray(warped.read(1))


def _profile(grid: Grid, dtype: str) -> dict[str, Any]:
    size = {"width": grid.width, "height": grid.height, "count": 1, "dtype": dtype}
    return {"driver": "GTiff", "crs": CRS.from_epsg(grid.srid), "transform": affine_of(grid), "nodata": np.nan, **size}


def write_cog(
    path: Path, grid: Grid, read: Reader, dtype: str, categorical: bool, unit: str | None, tags: Mapping[str, object]
) -> None:
    """Write a Cloud Optimized GeoTIFF, with NaN for no data and `tags` as its metadata."""
    with replacing(path) as scratch, rasterio.Env(GDAL_CACHEMAX=256 * 2**20):
        plain = scratch.with_name("plain-" + scratch.name)
        with rasterio.open(
            plain, "w", tiled=True, blockxsize=TILE, blockysize=TILE, BIGTIFF="IF_SAFER", **_profile(grid, dtype)
        ) as file:
            for window in grid.tiles(4 * TILE):
                file.write(read(window).astype(dtype), 1, window=_box(window))
            file.update_tags(**{name: value for name, value in tags.items() if value is not None})
            file.set_band_description(1, str(tags.get("product", "")))
            file.set_band_unit(1, unit or "")
        resampling = "nearest" if categorical else "average"
        rasterio.shutil.copy(
            plain,
            scratch,
            driver="COG",
            compress="deflate",
            predictor="yes",
            resampling=resampling,
            BIGTIFF="IF_SAFER",
            num_threads="all_cpus",
        )
