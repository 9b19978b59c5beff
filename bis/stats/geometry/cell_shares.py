"""The share of each cell of a grid that a polygon covers."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from bis.stats.arrays import Floats, Integers
from bis.stats.geometry.grid import Grid

_DIGITS = 9
"""Shares are rounded, so that an outline that follows the cells' edges gives exactly 0 and 1."""


class CoveredCells(NamedTuple):
    """The rows and columns (n,) of the cells that a polygon covers a part of, row by row, and that part."""

    rows: Integers
    columns: Integers
    shares: Floats


def covered_cells(shape: Any, grid: Grid) -> CoveredCells:
    """The cells that a polygon covers. Their shares add up to exactly its area within the grid.

    >>> covered_cells(shapely.box(5, 0, 20, 5), Grid(0, 10, 10, 10, width=3, height=1, srid=0)).shares
    array([0.25, 0.5 ])
    """
    window = None if shape.is_empty else grid.covering(shape.bounds).overlap(grid.whole)
    if window is None:
        return CoveredCells(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    shares = _shares(shape, grid.part(window))
    rows, columns = np.nonzero(shares > 0)
    return CoveredCells(rows + window.row, columns + window.column, shares[rows, columns])


def cell_shares(shape: Any, grid: Grid) -> Floats:
    """The share that a polygon covers of every cell of a grid (rows, columns)."""
    rows, columns, covered = covered_cells(shape, grid)
    shares = np.zeros(grid.whole.shape)
    shares[rows, columns] = covered
    return shares


def _shares(shape: Any, grid: Grid) -> Floats:
    """The area within an outline is the sum of the signed areas to the right of its pieces (Green's theorem)."""
    frame = shapely.box(*grid.bounds)
    shapely.prepare(shape)
    if shape.contains(frame):
        return np.ones(grid.whole.shape)
    polygons = shapely.get_parts(shapely.orient_polygons(shapely.intersection(shape, frame)))
    xy, ring = shapely.get_coordinates(shapely.get_rings(polygons), return_index=True)
    in_cells = (xy - [grid.left, grid.top]) / [grid.cell_width, -grid.cell_height]
    is_edge = ring[1:] == ring[:-1]
    starts, ends = _cut_at_cell_edges(in_cells[:-1][is_edge], in_cells[1:][is_edge])
    middles = (starts + ends) / 2
    descent = ends[:, 1] - starts[:, 1]
    columns, rows = np.clip(np.floor(middles), 0, [grid.width - 1, grid.height - 1]).astype(np.int64).T
    left_of_piece = middles[:, 0] - columns
    # A piece adds a part of its own cell, and by the running sum all of each cell further along the row.
    steps = np.zeros((grid.height, grid.width + 1))
    np.add.at(steps, (rows, columns), descent * (1 - left_of_piece))
    np.add.at(steps, (rows, columns + 1), descent * left_of_piece)
    return np.clip(np.cumsum(steps, axis=1)[:, :-1].round(_DIGITS), 0, 1)


def _cut_at_cell_edges(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Cut line segments (n, 2), measured in cells, into pieces that each lie within one cell."""
    every = np.arange(len(starts))
    # Each segment is cut at its two ends, and at the fractions of its length where it crosses a line between cells.
    segments, fractions = [every, every], [np.zeros(len(every)), np.ones(len(every))]
    for start, end in zip(starts.T, ends.T, strict=True):
        first_line = np.floor(np.minimum(start, end)) + 1
        line_count = np.maximum(np.ceil(np.maximum(start, end)) - first_line, 0).astype(np.int64)
        crossing = np.repeat(every, line_count)
        nth_line = np.arange(len(crossing)) - (np.cumsum(line_count) - line_count)[crossing]
        lines = first_line[crossing] + nth_line
        segments.append(crossing)
        fractions.append((lines - start[crossing]) / (end - start)[crossing])
    segment, fraction = np.concatenate(segments), np.concatenate(fractions)
    order = np.lexsort((fraction, segment))
    segment, fraction = segment[order], fraction[order]
    cuts = starts[segment] + fraction[:, None] * (ends - starts)[segment]
    is_piece = segment[1:] == segment[:-1]
    return cuts[:-1][is_piece], cuts[1:][is_piece]
