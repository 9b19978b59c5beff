"""Resampling rasters, and writing Cloud Optimized GeoTIFF."""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.errors import RasterioIOError
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT
from rasterio.warp import calculate_default_transform, transform_bounds

from bis.stats.arrays import Floats
from bis.stats.geometry.grid import TILE, Grid, Reader, Window

_CUT_SHORT = "it could not be written in full"
_MOST_CELLS_AT_ONCE = 2**23
_EXACT = 1e-6  # cells; by default GDAL lets its transformation stray by an eighth of one


def affine_of(grid: Grid) -> Affine:
    """The affine transform from a grid's columns and rows to its coordinates."""
    return Affine(grid.cell_width, 0, grid.left, 0, -grid.cell_height, grid.top)


def box_of(window: Window) -> Any:
    """A window as rasterio takes it."""
    return rasterio.windows.Window(window.column, window.row, window.width, window.height)


def warped_to(source: Any, grid: Grid, resampling: Resampling, **options: Any) -> WarpedVRT:
    """A view of an open raster, resampled to another grid."""
    return WarpedVRT(source, resampling=resampling, tolerance=_EXACT, **_georeference(grid), **options)


def grid_in(grid: Grid, srid: int) -> Grid:
    """The grid itself, or one in another CRS that covers it with cells of about the same size."""
    if grid.srid == srid:
        return grid
    source, target = CRS.from_epsg(grid.srid), CRS.from_epsg(srid)
    affine, width, height = calculate_default_transform(source, target, grid.width, grid.height, *grid.bounds)
    return Grid(affine.c, affine.f, affine.a, -affine.e, width, height, srid)


def resample(read: Reader, source: Grid, target: Grid, categorical: bool) -> Floats:
    """Resample a raster to the cells of `target`.

    Classes take the nearest cell. Other values are averaged from a finer source, and otherwise interpolated bilinearly.
    """
    box = transform_bounds(CRS.from_epsg(target.srid), CRS.from_epsg(source.srid), *target.bounds)
    window = source.covering(box).padded(3).overlap(source.whole) if np.isfinite(box).all() else None
    if window is None:
        return np.full(target.whole.shape, np.nan)
    if window.height * window.width > _MOST_CELLS_AT_ONCE and max(target.whole.shape) > 1:
        cells = np.empty(target.whole.shape)
        for part in target.tiles((max(target.whole.shape) + 1) // 2):
            cells[part.slices] = resample(read, source, target.part(part), categorical)
        return cells
    source_cells_covered = (box[2] - box[0]) * (box[3] - box[1]) / source.cell_area
    if categorical:
        method = Resampling.nearest
    elif source_cells_covered > 2 * target.width * target.height:
        method = Resampling.average
    else:
        method = Resampling.bilinear
    with rasterio.Env(), MemoryFile() as memory:
        with memory.open(**_profile(source.part(window), "float64")) as file:
            file.write(read(window), 1)
        with memory.open() as file, warped_to(file, target, method, XSCALE=1, YSCALE=1) as warped:
            return np.asarray(warped.read(1))


def _georeference(grid: Grid) -> dict[str, Any]:
    size = {"width": grid.width, "height": grid.height}
    return {"crs": CRS.from_epsg(grid.srid), "transform": affine_of(grid), "nodata": np.nan, **size}


def _profile(grid: Grid, dtype: str) -> dict[str, Any]:
    return {"driver": "GTiff", "count": 1, "dtype": dtype, **_georeference(grid)}


def write_cog(
    path: Path, grid: Grid, read: Reader, dtype: str, categorical: bool, unit: str | None, tags: Mapping[str, object]
) -> None:
    """Write a Cloud Optimized GeoTIFF, with NaN for no data and `tags` as its metadata."""
    plain = path.with_name(f"plain-{path.name}")  # GDAL writes a COG only as a copy of another file
    tiling = {"tiled": True, "blockxsize": TILE, "blockysize": TILE}
    with rasterio.Env(GDAL_CACHEMAX=256 * 2**20), _read_back(path) as written:
        with rasterio.open(plain, "w", BIGTIFF="IF_SAFER", **tiling, **_profile(grid, dtype)) as file:
            for window in grid.tiles(4 * TILE):
                written.add(file, [1], window, read(window).astype(dtype)[None])
            file.update_tags(**{name: value for name, value in tags.items() if value is not None})
            file.set_band_description(1, str(tags.get("product", "")))
            file.set_band_unit(1, unit or "")
        resampling = "nearest" if categorical else "average"
        compression = {"compress": "deflate", "predictor": "yes", "num_threads": "all_cpus"}
        try:
            rasterio.shutil.copy(plain, path, driver="COG", resampling=resampling, BIGTIFF="IF_SAFER", **compression)
        except Exception as error:  # rasterio does not make the classes of GDAL's errors public
            raise OSError(_CUT_SHORT) from error
        plain.unlink()


def overview_of(path: Path, grid: Grid, side: int = 2000) -> tuple[Grid, Floats]:
    """The cells of a GeoTIFF on this grid, thinned to at most `side` across."""
    scale = min(side / max(grid.whole.shape), 1)
    height, width = (max(round(size * scale), 1) for size in grid.whole.shape)
    cell_width, cell_height = grid.cell_width * grid.width / width, grid.cell_height * grid.height / height
    thinned = replace(grid, cell_width=cell_width, cell_height=cell_height, width=width, height=height)
    with rasterio.open(path) as file:
        return thinned, file.read(1, out_shape=(height, width))


class _Written:
    """What was written to a GeoTIFF: for each piece its bands, its window and a checksum of its cells."""

    def __init__(self) -> None:
        self.pieces: list[tuple[Sequence[int], Window, int]] = []

    def add(self, file: Any, bands: Sequence[int], window: Window, cells: Floats) -> None:
        file.write(cells, bands, window=box_of(window))
        self.pieces.append((bands, window, _checksum(cells)))


def _checksum(cells: Floats) -> int:
    return zlib.crc32(np.where(np.isnan(cells), np.nan, cells).astype(np.float32).tobytes())


@contextmanager
def _read_back(path: Path) -> Iterator[_Written]:
    """GDAL only logs that a disk is full, so all the cells are read back from the finished file."""
    written = _Written()
    try:
        yield written
        with rasterio.open(path) as file:
            for bands, window, checksum in written.pieces:
                if _checksum(file.read(bands, window=box_of(window))) != checksum:
                    raise OSError(_CUT_SHORT)
    except RasterioIOError as error:
        raise OSError(_CUT_SHORT) from error


def write_bands(
    path: Path,
    grid: Grid,
    titles: Sequence[str],
    pieces: Iterable[tuple[Sequence[int], Window, Floats]],
    unit: str | None,
    tags: Mapping[str, object],
) -> None:
    """Write a GeoTIFF with a band for each title, from pieces of 128 cells square: bands from 1, a window, its cells.

    It is not compressed, as noise gains little by that. Blocks without data take no space.
    """
    layout = {"tiled": True, "blockxsize": 128, "blockysize": 128, "interleave": "band", "sparse_ok": True}
    profile = _profile(grid, "float32") | layout | {"count": len(titles), "BIGTIFF": "IF_SAFER"}
    with (
        rasterio.Env(GDAL_CACHEMAX=16 * 2**20),
        _read_back(path) as written,
        rasterio.open(path, "w", **profile) as file,
    ):
        file.update_tags(**{name: value for name, value in tags.items() if value is not None})
        file.descriptions, file.units = titles, [unit or ""] * len(titles)
        for bands, window, cells in pieces:
            written.add(file, bands, window, cells)
