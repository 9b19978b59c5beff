"""Directed sampling: the Surface Reconstructor (Olsson 2002)."""

from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats, Integers, Mask, chunks

NEIGHBOURS = 8
_CELLS_AT_ONCE = 2**15  # few enough for the processor's cache
_CLOSED = -1.0  # the merit of a cell that may not be chosen


@dataclass(frozen=True)
class Directed:
    """The chosen cells in order, and the errors of the reconstructed surface after each cell was added."""

    cells: Integers
    mae: Floats
    rmse: Floats


def directed_sample(
    xy: Floats,
    guide: Floats,
    count: int,
    allowed: Mask | None = None,
    min_distance: float = 0.0,
    strata: Integers | None = None,
) -> Directed:
    """Choose up to `count` of the cells (n, 2), one at a time, so that they reconstruct the surface `guide` (n,).

    Each new point goes where interpolation from the earlier points has its largest error. The interpolation weights the
    8 nearest points by inverse squared distance, and before the first point it is the mean. Only `allowed` cells are
    chosen, at least `min_distance` apart, and at most one in each of the `strata` (n,). Ties go to the first cell, and
    to the earlier of two equally near points. A new point updates only the cells that have it among their nearest.

    >>> directed_sample(np.column_stack([np.arange(5.0), np.zeros(5)]), np.array([0.0, 1, 9, 2, 3]), 2).cells
    array([2, 0])
    """
    x, y = np.ascontiguousarray(xy.T)
    is_open = np.ones(len(guide), bool) if allowed is None else allowed.astype(bool)
    # For each cell: its nearest points with their squared distances, and the slot of the furthest, which goes first.
    nearest = np.zeros((len(guide), NEIGHBOURS), np.int32)
    squares = np.full((len(guide), NEIGHBOURS), np.inf)
    furthest_slot = np.zeros(len(guide), np.intp)
    furthest_square = np.full(len(guide), np.inf)
    misses = np.abs(guide - guide.mean())
    merit = np.where(is_open, misses, _CLOSED)
    chosen: list[int] = []
    point_values = np.zeros(count)
    errors = []

    def close(cells: Integers) -> None:
        is_open[cells] = False
        merit[cells] = _CLOSED

    def add_neighbour(point: int, cells: Integers, to_point: Floats) -> None:
        """Give some cells the new point in place of their furthest, and interpolate them again."""
        squares[cells, furthest_slot[cells]] = np.maximum(to_point, 1e-100)
        nearest[cells, furthest_slot[cells]] = point
        their_squares, their_points = squares.take(cells, axis=0), nearest.take(cells, axis=0)
        furthest_slot[cells] = np.argmax(their_squares * (1 + 1e-13 * their_points), axis=1)  # of a tie, the later
        furthest_square[cells] = their_squares[np.arange(len(cells)), furthest_slot[cells]]
        weights = 1 / their_squares
        interpolated = np.einsum("ij,ij->i", weights, point_values.take(their_points)) / np.einsum("ij->i", weights)
        misses[cells] = np.abs(guide[cells] - interpolated)
        merit[cells] = np.where(is_open[cells], misses[cells], _CLOSED)

    for point in range(count):
        cell = int(np.argmax(merit))
        if merit[cell] < 0:
            break
        chosen.append(cell)
        point_values[point] = guide[cell]
        is_open[cell] = False
        if strata is not None:
            close(np.flatnonzero(strata == strata[cell]))
        for part in chunks(len(guide), _CELLS_AT_ONCE):
            to_point = (x[part] - x[cell]) ** 2 + (y[part] - y[cell]) ** 2
            if min_distance:
                close(np.flatnonzero(to_point < min_distance**2) + part.start)
            nearer = np.flatnonzero(to_point < furthest_square[part])
            if len(nearer):
                add_neighbour(point, nearer + part.start, to_point[nearer])
        errors.append((misses.mean(), np.sqrt(misses @ misses / len(misses))))
    mae, rmse = np.array(errors).reshape(-1, 2).T
    return Directed(np.array(chosen, int), mae, rmse)
