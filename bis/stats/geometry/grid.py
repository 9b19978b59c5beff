"""North-up grids and their windows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats, Integers, groups

TILE = 256
"""The side, in cells, of the tiles in which rasters are stored and computed."""


@dataclass(frozen=True)
class Window:
    """A rectangle of cells. It may reach outside its grid, where all cells are empty."""

    row: int
    column: int
    height: int
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of an array of the window's cells: rows, then columns."""
        return self.height, self.width

    @property
    def slices(self) -> tuple[slice, slice]:
        """The slices that cut this window out of an array of the whole grid."""
        return slice(self.row, self.row + self.height), slice(self.column, self.column + self.width)

    def padded(self, cells: int) -> "Window":
        """The window, widened by `cells` on every side."""
        return Window(self.row - cells, self.column - cells, self.height + 2 * cells, self.width + 2 * cells)

    def overlap(self, other: "Window") -> "Window | None":
        """The cells that lie in both windows, or None if there are none."""
        row, column = max(self.row, other.row), max(self.column, other.column)
        height = min(self.row + self.height, other.row + other.height) - row
        width = min(self.column + self.width, other.column + other.width) - column
        return Window(row, column, height, width) if height > 0 and width > 0 else None

    def within(self, outer: "Window") -> "Window":
        """The same cells, counted from the corner of `outer`."""
        return Window(self.row - outer.row, self.column - outer.column, self.height, self.width)


Reader = Callable[[Window], Floats]
"""Gives a window's cells, NaN where they are empty."""


def slicer(cells: Floats) -> Reader:
    """Make a function that reads any window from an array of the whole grid."""
    return lambda window: cells[window.slices]


@dataclass(frozen=True)
class Grid:
    """A north-up grid: its top left corner, its cell size and shape, and its EPSG code.

    >>> Grid(0, 100, 10, 10, width=5, height=10, srid=28992).cell_of(np.array([[10.0, 90.0]]))
    (array([1]), array([1]))
    """

    left: float
    top: float
    cell_width: float
    cell_height: float
    width: int
    height: int
    srid: int

    @property
    def whole(self) -> Window:
        """The window that holds all of the grid's cells."""
        return Window(0, 0, self.height, self.width)

    @property
    def cell_area(self) -> float:
        """The area of one cell, in the square of the CRS's unit."""
        return self.cell_width * self.cell_height

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, bottom, right and top."""
        return self.left, self.top - self.height * self.cell_height, self.left + self.width * self.cell_width, self.top

    def part(self, window: Window) -> "Grid":
        """The grid of a window's cells."""
        left, top = self.left + window.column * self.cell_width, self.top - window.row * self.cell_height
        return Grid(left, top, self.cell_width, self.cell_height, window.width, window.height, self.srid)

    def tiles(self, size: int = TILE) -> Iterator[Window]:
        """Yield the windows of at most `size` by `size` cells that cover the grid, row by row."""
        for row in range(0, self.height, size):
            for column in range(0, self.width, size):
                yield Window(row, column, min(size, self.height - row), min(size, self.width - column))

    def tile_count(self, size: int = TILE) -> int:
        """The number of windows that `tiles` yields."""
        return math.ceil(self.height / size) * math.ceil(self.width / size)

    def cell_of(self, xy: Floats) -> tuple[Integers, Integers]:
        """Rows and columns of points (n, 2). A point on an edge belongs to the cell to its right and below."""
        rows = np.floor((self.top - xy[:, 1]) / self.cell_height)
        columns = np.floor((xy[:, 0] - self.left) / self.cell_width)
        return rows.astype(np.int64), columns.astype(np.int64)

    def centres(self, rows: Integers, columns: Integers) -> Floats:
        """The centres (n, 2) of cells."""
        x, y = self.left + (columns + 0.5) * self.cell_width, self.top - (rows + 0.5) * self.cell_height
        return np.column_stack([x, y])

    def covering(self, bounds: tuple[float, float, float, float]) -> Window:
        """The smallest window that holds a box (left, bottom, right, top)."""
        left, bottom, right, top = bounds
        rows, columns = self.cell_of(np.array([[left, top], [right, bottom]]))
        return Window(int(rows[0]), int(columns[0]), int(rows[1] - rows[0]) + 1, int(columns[1] - columns[0]) + 1)

    def offset_in(self, other: "Grid") -> tuple[int, int] | None:
        """The row and column of this grid's corner in `other`, or None if their cells do not line up."""
        row, column = (other.top - self.top) / other.cell_height, (self.left - other.left) / other.cell_width
        # In cells: how far off the corner is, and how far a difference in cell size has added up at the far side.
        gaps = (
            row - round(row),
            column - round(column),
            (self.cell_width / other.cell_width - 1) * self.width,
            (self.cell_height / other.cell_height - 1) * self.height,
        )
        lines_up = self.srid == other.srid and all(abs(gap) < 1e-6 for gap in gaps)
        return (round(row), round(column)) if lines_up else None


def cells_at(read: Reader, grid: Grid, xy: Floats) -> Floats:
    """The cells at points (n, 2), also beyond the grid's edge. Only the tiles that hold a point are read."""
    rows, columns = grid.cell_of(xy)
    values = np.empty(len(xy))
    tile_rows, tile_columns = rows // TILE, columns // TILE
    for members in groups(tile_rows * 2**32 + tile_columns):
        tile = Window(int(tile_rows[members[0]] * TILE), int(tile_columns[members[0]] * TILE), TILE, TILE)
        values[members] = read(tile)[rows[members] - tile.row, columns[members] - tile.column]
    return values
