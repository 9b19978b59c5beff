"""A raster as small files of numbers, of which a browser fetches only those in view, from any web host.

The file STEP/ROW_COLUMN.bin has one tile's 256 by 256 cells, as little-endian single precision, compressed by zlib.
At step 4, a cell stands for 4 by 4 of the raster's. A tile without data has no file.
"""

import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from bis.formats.gis.positions import reproject
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import TILE, Grid

_DROPPED_BITS = 8
"""Of a number's 24. What is left is good to four digits, and takes far less space."""
_DEGREE, _NODES = 6, 15


def grid_of(path: Path) -> Grid:
    """The grid of a GeoTIFF that bis wrote."""
    with rasterio.open(path) as file:
        width, height = file.res
        return Grid(file.bounds.left, file.bounds.top, width, height, file.width, file.height, file.crs.to_epsg())


def steps_of(grid: Grid) -> list[int]:
    """1, 2, 4 and so on, until one tile holds all."""
    return [2**level for level in range(max(math.ceil(math.log2(max(grid.whole.shape) / TILE)), 0) + 1)]


def write_value_tiles(raster: Path, folder: Path) -> None:
    """Write the tiles of a GeoTIFF. Its own overviews give those of the larger steps."""
    grid = grid_of(raster)
    with rasterio.open(raster) as file:
        for step in steps_of(grid):
            (folder / str(step)).mkdir(parents=True)
            for window in grid.tiles(step * TILE):
                height, width = math.ceil(window.height / step), math.ceil(window.width / step)
                box = rasterio.windows.Window(window.column, window.row, window.width, window.height)
                cells = np.full((TILE, TILE), np.nan, "<f4")
                cells[:height, :width] = file.read(1, window=box, out_shape=(height, width))
                if not np.isnan(cells).all():
                    name = f"{window.row // (step * TILE)}_{window.column // (step * TILE)}.bin"
                    (folder / str(step) / name).write_bytes(zlib.compress(_rounded(cells).tobytes(), 3))


def _rounded(cells: Floats) -> Floats:
    """Whole numbers stay as they are, since they may be the codes of classes."""
    bits = (cells.view("<u4") + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS << _DROPPED_BITS
    return np.where(np.isnan(cells) | (cells == np.rint(cells)), cells, bits.view("<f4")).astype("<f4")


def placement_of(grid: Grid) -> dict[str, Any]:
    """Where a grid lies on a web map: its box in degrees, and polynomials from there to its columns and rows.

    They are in u and v, which run from -1 to 1 across the box. So a browser needs to know no projection.
    """
    rows, columns = np.mgrid[0 : grid.height : _NODES * 1j, 0 : grid.width : _NODES * 1j].reshape(2, -1)
    xy = np.column_stack([grid.left + columns * grid.cell_width, grid.top - rows * grid.cell_height])
    longitude, latitude = reproject(xy, grid.srid, 4326).T
    longitude = (longitude - longitude[len(xy) // 2] + 180) % 360 + longitude[len(xy) // 2] - 180  # also across 180°
    u, v = (2 * (degrees - degrees.min()) / np.ptp(degrees) - 1 for degrees in (longitude, latitude))
    terms = np.polynomial.polynomial.polyvander2d(u, v, [_DEGREE, _DEGREE])
    weights = np.linalg.lstsq(terms, np.column_stack([columns, rows]))[0].T.reshape(2, _DEGREE + 1, _DEGREE + 1)
    return {
        "box": [[latitude.min(), longitude.min()], [latitude.max(), longitude.max()]],
        "column": weights[0].round(6).tolist(),
        "row": weights[1].round(6).tolist(),
        "width": grid.width,
        "height": grid.height,
        "steps": steps_of(grid),
    }
