"""Polygons on a grid."""

from typing import Any

import numpy as np
import shapely

from bis.stats.arrays import Integers, chunks
from bis.stats.grid import Grid, Window

_NUDGE = 1e-6  # of a cell: a centre on a boundary goes to the polygon on its right and below, like a point to a cell


def cells_in(shape: Any, grid: Grid) -> tuple[Integers, Integers]:
    """The rows and columns of the grid's cells whose centres lie in a polygon."""
    window = None if shape.is_empty else grid.covering(shape.bounds).overlap(grid.whole)
    found = [np.empty((2, 0), np.int64)]
    shapely.prepare(shape)
    for part in chunks(window.height, max(2**20 // window.width, 1)) if window else ():
        assert window
        rows, columns = np.mgrid[
            Window(window.row + part.start, window.column, part.stop - part.start, window.width).slices
        ].reshape(2, -1)
        x, y = grid.centres(rows, columns).T
        inside = shapely.contains_xy(shape, x + _NUDGE * grid.cell_width, y - 0.7 * _NUDGE * grid.cell_height)
        found.append(np.array([rows[inside], columns[inside]]))
    rows, columns = np.hstack(found)
    return rows, columns


def rasterised(shapes: Any, grid: Grid) -> Integers:
    """For each cell, the number of the polygon that holds its centre, or -1."""
    numbers = np.full(grid.whole.shape, -1, np.int32)
    for number, shape in enumerate(shapes):
        numbers[cells_in(shape, grid)] = number
    return numbers


def polygon_of(shapes: Any, xy: np.ndarray) -> Integers:
    """For each point (n, 2), the number of the first polygon that covers it, or -1."""
    points, polygons = shapely.STRtree(shapes).query(shapely.points(xy), "intersects")
    numbers = np.full(len(xy), len(shapes))
    np.minimum.at(numbers, points, polygons)
    return np.where(numbers < len(shapes), numbers, -1)
