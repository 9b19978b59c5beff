"""Rasters as PostGIS tiles, written and read window by window. An empty tile is not stored."""

import hashlib
import math
import struct
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bis.stats.arrays import Floats
from bis.stats.geometry.grid import TILE, Grid, Window, cells_at
from bis.store.database import Database, refusals
from bis.store.products import Content, Version, checksum_of

_HEADER = struct.Struct("<BHHddddddiHH")  # of PostGIS's well-known binary for a raster
_PIXEL_TYPES = {"float32": 10, "float64": 11}
_HAS_NODATA = 0x40
_BATCH = 16


@dataclass(frozen=True)
class Tile:
    """A tile's cells in their stored type, and their digest."""

    window: Window
    cells: Floats
    digest: str
    count: int

    @classmethod
    def of(cls, window: Window, cells: Floats, dtype: str = "float32") -> "Tile":
        """Make a tile. Its digest depends on the values alone, not on their type or on the bits of NaN and zero."""
        with np.errstate(over="ignore"):
            cells = np.ascontiguousarray(cells, dtype) + np.dtype(dtype).type(0)
            empty = np.isnan(cells)
            cells[empty] = np.nan
            narrow = cells.astype("<f4", copy=False)
        shortest = narrow if narrow is cells or np.array_equal(narrow, cells, equal_nan=True) else cells
        return cls(window, cells, hashlib.sha256(shortest.data).hexdigest(), int(empty.size - np.count_nonzero(empty)))


class RasterDigest:
    """Gathers a raster's checksum and its summary from its tiles, in any order."""

    def __init__(self, grid: Grid, dtype: str = "float32") -> None:
        self.grid, self.dtype = grid, dtype
        self._digests: list[tuple[int, int, str]] = []
        self._count, self._least, self._most = 0, math.inf, -math.inf

    def add(self, tile: Tile) -> None:
        """Count a tile in the checksum and the summary."""
        if tile.count:
            self._digests.append((tile.window.row, tile.window.column, tile.digest))
            self._count += tile.count
            self._least = min(self._least, float(np.fmin.reduce(tile.cells, axis=None)))
            self._most = max(self._most, float(np.fmax.reduce(tile.cells, axis=None)))

    def finish(self, unit: str | None, categorical: bool, details: dict[str, Any]) -> Content:
        """Describe the whole raster, once all its tiles have been added."""
        place = [float(value) for value in vars(self.grid).values()]
        checksum = checksum_of("raster", place, unit, categorical, details.get("classes"), sorted(self._digests))
        extremes = {"minimum": self._least, "maximum": self._most} if self._count else {}
        details = details | extremes | {"cells": self._count, "dtype": self.dtype, "steps": overview_steps(self.grid)}
        return Content("raster", checksum, details, unit, categorical, self.grid)


def overview_steps(grid: Grid) -> list[int]:
    """The steps of the overviews that a grid needs. An overview keeps one cell of every `step` by `step`."""
    return [step for step in (4, 16, 64, 256) if max(grid.width, grid.height) > step * TILE / 2]


def coarsened(grid: Grid, step: int) -> Grid:
    """The grid over the same area with cells `step` times as wide and high."""
    sizes = {"width": math.ceil(grid.width / step), "height": math.ceil(grid.height / step)}
    return replace(grid, cell_width=grid.cell_width * step, cell_height=grid.cell_height * step, **sizes)


class RasterWriter(RasterDigest):
    """A `RasterDigest` that also stores the tiles and their overviews, under a reserved version id."""

    def __init__(self, database: Database, version_id: int, grid: Grid, dtype: str = "float32") -> None:
        super().__init__(grid, dtype)
        self._database, self._version_id = database, version_id
        self._pending: list[tuple[int, int, int, int, bytes]] = []
        steps = overview_steps(grid)
        self._overviews = {step: np.full(coarsened(grid, step).whole.shape, np.nan, dtype) for step in steps}

    def add(self, tile: Tile) -> None:
        """Store a tile, unless it is empty, and sample it for the overviews."""
        super().add(tile)
        if not tile.count:
            return
        self._store(1, tile.window, tile.cells)
        for step, overview in self._overviews.items():
            rows, columns = (np.minimum(np.arange(0, size, step) + step // 2, size - 1) for size in tile.cells.shape)
            place = Window(tile.window.row // step, tile.window.column // step, len(rows), len(columns))
            overview[place.slices] = tile.cells[rows[:, None], columns]

    def finish(self, unit: str | None, categorical: bool, details: dict[str, Any]) -> Content:
        """Store the overviews and the last tiles, and describe the whole raster."""
        for step, overview in self._overviews.items():
            for window in coarsened(self.grid, step).tiles():
                if not np.isnan(overview[window.slices]).all():
                    self._store(step, window, overview[window.slices])
        self._flush()
        return super().finish(unit, categorical, details)

    def _store(self, step: int, window: Window, cells: Floats) -> None:
        at = coarsened(self.grid, step).part(window)
        place = at.cell_width, -at.cell_height, at.left, at.top, 0, 0, at.srid, at.width, at.height
        header = _HEADER.pack(1, 0, 1, *place)  # little-endian, format version 0, one band
        band = bytes([_PIXEL_TYPES[self.dtype] | _HAS_NODATA]) + np.array(np.nan, self.dtype).tobytes()
        binary = b"".join([header, band, cells.tobytes()])
        self._pending.append((self._version_id, step, window.row // TILE, window.column // TILE, binary))
        if len(self._pending) >= _BATCH:
            self._flush()

    def _flush(self) -> None:
        insert = """
            INSERT INTO bis.tile (version_id, step, tile_row, tile_column, rast)
            VALUES (%s, %s, %s, %s, ST_RastFromWKB(%b))"""
        with refusals():
            self._database.connection.cursor().executemany(insert, self._pending)
        self._pending.clear()


class StoredRaster:
    """Reads a stored raster, or with `step` one of its overviews."""

    def __init__(self, database: Database, version: Version, step: int = 1) -> None:
        self._database, self.version, self._step = database, version.expect("raster"), step
        self.grid = coarsened(version.grid, step)

    def read(self, window: Window) -> Floats:
        """A window's cells as float64, NaN where they are empty or outside the grid."""
        cells = np.full(window.shape, np.nan)
        if (inside := window.overlap(self.grid.whole)) is None:
            return cells
        rows = [inside.row // TILE, (inside.row + inside.height - 1) // TILE]
        columns = [inside.column // TILE, (inside.column + inside.width - 1) // TILE]
        query = """
            SELECT tile_row, tile_column, ST_AsBinary(rast)
            FROM bis.tile
            WHERE version_id = %s AND step = %s AND tile_row BETWEEN %s AND %s AND tile_column BETWEEN %s AND %s"""
        found = self._database.execute(query, [self.version.id, self._step, *rows, *columns], binary=True)
        dtype = np.dtype(self.version.content.details["dtype"])
        for row, column, binary in found:
            width, height = _HEADER.unpack_from(binary)[-2:]
            tile = np.frombuffer(binary, dtype, offset=_HEADER.size + 1 + dtype.itemsize).reshape(height, width)
            place = Window(row * TILE, column * TILE, height, width)
            if shared := place.overlap(window):
                cells[shared.within(window).slices] = tile[shared.within(place).slices]
        return cells

    def on(self, grid: Grid) -> "RasterOnGrid":
        """This raster as seen on another grid."""
        return RasterOnGrid(self, grid)

    def at(self, xy: Floats, srid: int) -> Floats:
        """The values of the raster's own cells at points (n, 2) in the CRS `srid`."""
        if srid != self.grid.srid:
            from bis.formats.positions import reproject

            xy = np.nan_to_num(reproject(xy, srid, self.grid.srid), posinf=1e9, neginf=-1e9)
        return self.on(self.grid).at(xy)


class RasterOnGrid:
    """A stored raster as seen on another grid, resampled if the cells differ."""

    def __init__(self, raster: StoredRaster, grid: Grid) -> None:
        self._raster, self.grid = raster, grid
        self._offset = grid.offset_in(raster.grid)
        self.is_resampled = self._offset is None

    def read(self, window: Window) -> Floats:
        """The cells of a window of the grid, NaN where the raster has no data."""
        raster, offset = self._raster, self._offset
        if offset is not None:
            return raster.read(Window(window.row + offset[0], window.column + offset[1], *window.shape))
        from bis.formats.rasters import resample

        return resample(raster.read, raster.grid, self.grid.part(window), raster.version.content.is_categorical)

    def at(self, xy: Floats) -> Floats:
        """The values of the grid's cells at points (n, 2), also beyond the grid's edge where the raster goes on."""
        return cells_at(self.read, self.grid, xy)


def stored_grid(version: Version, srid: int) -> Grid:
    """A raster's own grid if it is in the CRS `srid`, or else a similar grid in that CRS."""
    if version.grid.srid == srid:
        return version.grid
    from bis.formats.rasters import grid_in

    return grid_in(version.grid, srid)
