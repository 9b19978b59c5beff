"""Directed sampling: the Surface Reconstructor (Olsson 2002)."""

from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats, Integers, Mask, chunks

NEIGHBOURS = 8


@dataclass(frozen=True)
class Directed:
    """The cells in order of choice, and the reconstruction's errors over all the cells after each."""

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
    """Choose up to `count` of the cells (n, 2), each where interpolating those before it misses `guide` (n,) most.

    The interpolation weights the 8 nearest points by inverse squared distance; before the first it is the mean. Only
    `allowed` cells are chosen, none nearer than `min_distance` to another, and one in each of the `strata` (n,). Of
    equal cells the first is taken, and of equally near points the earlier. A new point updates only the cells for
    which it is among the nearest.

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
            misses[changed] = np.abs(
                guide[changed] - np.einsum("ij,ij->i", weights, values.take(whose)) / np.einsum("ij->i", weights)
            )
            merit[changed] = np.where(is_open[changed] > 0, misses[changed], -1.0)
        errors.append((misses.mean(), np.sqrt(misses @ misses / len(misses))))
    return Directed(np.array(chosen, int), *np.array(errors).reshape(-1, 2).T)
