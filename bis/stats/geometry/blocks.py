"""Blocks of a grid that each hold several sites, so that a figure for a block singles none of them out."""

import numpy as np

from bis.stats.arrays import Integers
from bis.stats.geometry.grid import Window


def blocks_of_several(site_counts: Integers, fewest: int) -> Integers:
    """The number of each cell's block, given the number of sites in each cell (rows, columns).

    A block is halved for as long as each half has either no site or at least the `fewest`. Where it is cut does not
    depend on the sites, so the blocks tell nothing more about them than that.

    >>> blocks_of_several(np.array([[1, 1, 2, 0]]), fewest=2)
    array([[2, 2, 1, 0]], dtype=int32)
    """
    numbers = np.zeros(site_counts.shape, np.int32)
    count = 0
    waiting = [Window(0, 0, *site_counts.shape)]
    while waiting:
        block = waiting.pop()
        halves = _halves(block)
        in_halves = [site_counts[half.slices].sum() for half in halves]
        if any(in_halves) and all(sites == 0 or sites >= fewest for sites in in_halves):
            waiting += halves
        else:
            numbers[block.slices] = count
            count += 1
    return numbers


def _halves(block: Window) -> list[Window]:
    """A block cut across its longer side. A single cell has no halves."""
    row, column, height, width = block.row, block.column, block.height, block.width
    if height == width == 1:
        return []
    if height > width:
        return [Window(row, column, height // 2, width), Window(row + height // 2, column, height - height // 2, width)]
    return [Window(row, column, height, width // 2), Window(row, column + width // 2, height, width - width // 2)]
