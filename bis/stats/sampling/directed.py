"""Directed sampling: the Surface Reconstructor (Olsson 2002)."""

from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats, Integers, Mask, chunks

NEIGHBOURS = 8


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
    is_open = np.ones(len(guide)) if allowed is None else allowed * 1.0
    squares, owners = np.full((len(guide), NEIGHBOURS), np.inf), np.zeros((len(guide), NEIGHBOURS), np.int32)
    farthest, slot = np.full(len(guide), np.inf), np.zeros(len(guide), np.intp)
    misses = np.abs(guide - guide.mean())
    merit = np.where(is_open > 0, misses, -1.0)
    chosen, values, errors = [], np.zeros(count), []
    for number in range(count):
        cell = int(np.argmax(merit))
        if merit[cell] < 0:
            break
        chosen.append(cell)
        values[number], is_open[cell] = guide[cell], 0
        if strata is not None:
            closed = np.flatnonzero(strata == strata[cell])
            is_open[closed], merit[closed] = 0, -1
        for part in chunks(len(guide), 2**15):  # small enough for the processor's cache
            distance = (x[part] - x[cell]) ** 2 + (y[part] - y[cell]) ** 2
            if min_distance:
                crowded = np.flatnonzero(distance < min_distance**2) + part.start
                is_open[crowded], merit[crowded] = 0, -1
            near = np.flatnonzero(distance < farthest[part])
            if not len(near):
                continue
            changed = near + part.start
            squares[changed, slot[changed]], owners[changed, slot[changed]] = np.maximum(distance[near], 1e-100), number
            own, whose = squares.take(changed, axis=0), owners.take(changed, axis=0)
            slot[changed] = np.argmax(own * (1 + 1e-13 * whose), axis=1)
            farthest[changed] = own[np.arange(len(own)), slot[changed]]
            weights = 1 / own
            interpolated = np.einsum("ij,ij->i", weights, values.take(whose)) / np.einsum("ij->i", weights)
            misses[changed] = np.abs(guide[changed] - interpolated)
            merit[changed] = np.where(is_open[changed] > 0, misses[changed], -1.0)
        errors.append((misses.mean(), np.sqrt(misses @ misses / len(misses))))
    return Directed(np.array(chosen, int), *np.array(errors).reshape(-1, 2).T)
