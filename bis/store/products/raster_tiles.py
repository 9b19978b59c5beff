"""Rasters as PostGIS tiles, written and read window by window. An empty tile is not stored."""

import hashlib
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from psycopg import postgres
from psycopg.types.json import Jsonb
from psycopg.types.string import BytesBinaryDumper

from bis.stats.arrays import Floats
from bis.stats.geometry.grid import TILE, Grid, Window, cells_at
from bis.store.database import Database, refusals
from bis.store.products.product_versions import Content, Version, checksum_of
from bis.store.products.tile_bytes import frame_of, packed, unpacked

_BATCH = 4  # few, so that the server stores tiles while the next are computed
_FEW_TILES = 16


class Summary(NamedTuple):
    """The digest of a tile's cells, the number of them that have data, and their extremes."""

    digest: str
    filled: int
    least: float
    most: float


@dataclass(frozen=True)
class Tile:
    """A tile's cells in their stored type, and their summary unless all are empty."""

    window: Window
    cells: Floats
    summary: Summary | None

    @classmethod
    def of(cls, window: Window, cells: Floats, dtype: str = "float32") -> "Tile":
        """Make a tile. Its digest depends on the values alone, not on their type or on the bits of NaN and zero."""
        with np.errstate(over="ignore"):  # a value beyond the range of float32 becomes infinite
            cells = np.ascontiguousarray(cells, dtype) + np.dtype(dtype).type(0)  # -0.0 becomes 0.0
            empty = np.isnan(cells)
            cells[empty] = np.nan
            narrow = cells.astype("<f4", copy=False)
        filled = int(empty.size - np.count_nonzero(empty))
        if not filled:
            return cls(window, cells, None)
        fits_float32 = narrow is cells or np.array_equal(narrow, cells, equal_nan=True)
        digest = hashlib.sha256((narrow if fits_float32 else cells).data).hexdigest()
        least = float(np.fmin.reduce(cells, axis=None))
        most = float(np.fmax.reduce(cells, axis=None))
        return cls(window, cells, Summary(digest, filled, least, most))


class RasterDigest:
    """Gathers a raster's checksum and its summary from its tiles, in any order."""

    def __init__(self, grid: Grid, dtype: str = "float32") -> None:
        self.grid, self.dtype = grid, dtype
        self._summaries: dict[tuple[int, int], Summary] = {}

    def add(self, tile: Tile) -> None:
        """Count a tile in the checksum and the summary."""
        if tile.summary:
            self._summaries[tile.window.row, tile.window.column] = tile.summary

    def finish(self, unit: str | None, categorical: bool, details: dict[str, Any]) -> Content:
        """Describe the whole raster, once all its tiles have been added."""
        place = [float(value) for value in vars(self.grid).values()]
        digests = sorted((*corner, summary.digest) for corner, summary in self._summaries.items())
        checksum = checksum_of("raster", place, unit, categorical, details.get("classes"), digests)
        summaries = self._summaries.values()
        if summaries:
            minimum = min(summary.least for summary in summaries)
            maximum = max(summary.most for summary in summaries)
            details = details | {"minimum": minimum, "maximum": maximum}
        filled = sum(summary.filled for summary in summaries)
        details = details | {"cells": filled, "dtype": self.dtype, "steps": overview_steps(self.grid)}
        return Content("raster", checksum, details, unit, categorical, self.grid)


def overview_steps(grid: Grid) -> list[int]:
    """The steps of the overviews that a grid needs. An overview keeps one cell of every `step` by `step`."""
    return [step for step in (4, 16, 64, 256) if max(grid.width, grid.height) > step * TILE / 2]


def coarsened(grid: Grid, step: int) -> Grid:
    """The grid over the same area with cells `step` times as wide and high."""
    sizes = {"width": math.ceil(grid.width / step), "height": math.ceil(grid.height / step)}
    return replace(grid, cell_width=grid.cell_width * step, cell_height=grid.cell_height * step, **sizes)


class _CopiedTile(NamedTuple):
    step: int
    tile_row: int
    tile_column: int
    summary: list[Any]  # the fields of a Summary; null in an overview


class RasterWriter(RasterDigest):
    """A `RasterDigest` that also stores the tiles and their overviews, under a reserved version id."""

    def __init__(self, database: Database, version_id: int, grid: Grid, dtype: str = "float32") -> None:
        super().__init__(grid, dtype)
        self._database, self._version_id = database, version_id
        self._pending: list[tuple[Any, ...]] = []
        self._overviews: dict[int, dict[Window, Floats]] = {step: {} for step in overview_steps(grid)}
        self._earlier: Version | None = None

    def keep(self, earlier: Version, changed: Collection[Window]) -> None:
        """Start as a copy of an earlier version on the same grid. Only the `changed` tiles are then added."""
        copy = """
            INSERT INTO bis.tile (version_id, step, tile_row, tile_column, rast, content_id, cell_bytes, summary)
            SELECT %(new)s, step, tile_row, tile_column, rast, content_id, cell_bytes, summary
            FROM bis.tile
            WHERE version_id = %(earlier)s AND NOT EXISTS (
                SELECT
                FROM unnest(%(rows)s::integer[], %(columns)s::integer[]) AS changed (down, across)
                WHERE (down / step, across / step) = (tile_row, tile_column))
            RETURNING step, tile_row, tile_column, summary"""
        values = {
            "new": self._version_id,
            "earlier": earlier.id,
            "rows": [window.row // TILE for window in changed],
            "columns": [window.column // TILE for window in changed],
        }
        for tile in self._database.rows_as(_CopiedTile, copy, values):
            if tile.step == 1:
                self._summaries[tile.tile_row * TILE, tile.tile_column * TILE] = Summary(*tile.summary)
        self._earlier = earlier

    def add(self, tile: Tile) -> None:
        """Store a tile, unless it is empty, and sample it for the overviews."""
        super().add(tile)
        if tile.summary:
            self._store(1, tile.window, tile.cells, tile.summary)
        elif not self._earlier:  # otherwise its cells in the earlier version's overviews have to be emptied
            return
        for step in self._overviews:
            rows, columns = (_middles(size, step) for size in tile.cells.shape)
            place = Window(tile.window.row // step, tile.window.column // step, len(rows), len(columns))
            window, overview = self._overview(step, place)
            overview[place.within(window).slices] = tile.cells[rows[:, None], columns]

    def _overview(self, step: int, place: Window) -> tuple[Window, Floats]:
        """The tile of an overview that holds a place, and its cells so far."""
        full_tile = Window(place.row // TILE * TILE, place.column // TILE * TILE, TILE, TILE)
        window = full_tile.overlap(coarsened(self.grid, step).whole)
        assert window
        tiles = self._overviews[step]
        if window not in tiles:
            if self._earlier:
                cells = StoredRaster(self._database, self._earlier, step).read(window)
            else:
                cells = np.full(window.shape, np.nan)
            tiles[window] = cells.astype(self.dtype)
        return window, tiles[window]

    def finish(self, unit: str | None, categorical: bool, details: dict[str, Any]) -> Content:
        """Store the overviews and the last tiles, and describe the whole raster."""
        for step, tiles in self._overviews.items():
            for window, cells in tiles.items():
                if not np.isnan(cells).all():
                    self._store(step, window, cells)
        self._flush()
        return super().finish(unit, categorical, details)

    def _store(self, step: int, window: Window, cells: Floats, summary: Summary | None = None) -> None:
        place = self._version_id, step, window.row // TILE, window.column // TILE
        content = frame_of(coarsened(self.grid, step).part(window)), _Bits(packed(cells)), cells.itemsize
        self._pending.append((*place, *content, summary and Jsonb(summary)))
        if len(self._pending) >= _BATCH:
            self._flush()

    def _flush(self) -> None:
        insert = """
            INSERT INTO bis.tile (version_id, step, tile_row, tile_column, rast, content_id, cell_bytes, summary)
            VALUES (%s, %s, %s, %s, ST_RastFromWKB(%b), bis.content_id(%b), %s, %s)"""
        with refusals(), self._database.connection.cursor() as cursor:
            cursor.adapters.register_dumper(_Bits, _BitsDumper)
            cursor.executemany(insert, self._pending)
        self._pending.clear()


def _middles(size: int, step: int) -> np.ndarray:
    """The middle index of each run of `step` cells, or the last index where the last run is too short for that."""
    return np.minimum(np.arange(0, size, step) + step // 2, size - 1)


class _Bits(bytes):
    """Bytes that are sent as a bit string."""


class _BitsDumper(BytesBinaryDumper):
    oid = postgres.types["varbit"].oid


class _StoredTile(NamedTuple):
    tile_row: int
    tile_column: int
    raster: bytes
    bits: bytes | None


class StoredRaster:
    """Reads a stored raster, or with `step` one of its overviews. A small one's tiles are fetched only once."""

    def __init__(self, database: Database, version: Version, step: int = 1) -> None:
        self._database, self.version, self._step = database, version.expect("raster"), step
        self.grid = coarsened(version.grid, step)
        self._fetched: dict[object, list[tuple[int, int, Floats]]] = {}

    def read(self, window: Window) -> Floats:
        """A window's cells as float64, NaN where they are empty or outside the grid."""
        cells = np.full(window.shape, np.nan)
        inside = window.overlap(self.grid.whole)
        if inside is None:
            return cells
        rows = inside.row // TILE, (inside.row + inside.height - 1) // TILE
        columns = inside.column // TILE, (inside.column + inside.width - 1) // TILE
        for row, column, tile in self._tiles(rows, columns):
            place = Window(row * TILE, column * TILE, *tile.shape)
            if shared := place.overlap(window):
                cells[shared.within(window).slices] = tile[shared.within(place).slices]
        return cells

    def _tiles(self, rows: tuple[int, int], columns: tuple[int, int]) -> list[tuple[int, int, Floats]]:
        """The row, the column and the cells of each stored tile from a first to a last row and column."""
        if (rows, columns) in self._fetched:
            return self._fetched[rows, columns]
        query = """
            SELECT tile_row, tile_column, ST_AsBinary(rast) AS raster, varbit_send(cells) AS bits
            FROM bis.tile
            LEFT JOIN bis.tile_content c ON c.id = content_id
            WHERE version_id = %s AND step = %s AND tile_row BETWEEN %s AND %s AND tile_column BETWEEN %s AND %s"""
        stored = self._database.rows_as(_StoredTile, query, [self.version.id, self._step, *rows, *columns], binary=True)
        dtype = np.dtype(self.version.content.details["dtype"])
        tiles = [(row, column, unpacked(raster, bits, dtype)) for row, column, raster, bits in stored]
        if len(tiles) == 1 and self.grid.tile_count() <= _FEW_TILES:
            self._fetched[rows, columns] = tiles
        return tiles

    def on(self, grid: Grid) -> "RasterOnGrid":
        """This raster as seen on another grid."""
        return RasterOnGrid(self, grid)

    def at(self, xy: Floats, srid: int) -> Floats:
        """The values of the raster's own cells at points (n, 2) in the CRS `srid`."""
        if srid != self.grid.srid:
            from bis.formats.gis.positions import reproject

            # A point that cannot be projected is put far outside the grid.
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
        raster = self._raster
        if self._offset is not None:
            rows_down, columns_across = self._offset
            return raster.read(Window(window.row + rows_down, window.column + columns_across, *window.shape))
        from bis.formats.gis.geotiff import resample

        return resample(raster.read, raster.grid, self.grid.part(window), raster.version.content.is_categorical)

    def at(self, xy: Floats) -> Floats:
        """The values of the grid's cells at points (n, 2), also beyond the grid's edge where the raster goes on."""
        return cells_at(self.read, self.grid, xy)


def stored_grid(version: Version, srid: int) -> Grid:
    """A raster's own grid if it is in the CRS `srid`, or else a similar grid in that CRS."""
    if version.grid.srid == srid:
        return version.grid
    from bis.formats.gis.geotiff import grid_in

    return grid_in(version.grid, srid)
