"""Neighbourhoods that a square block of targets shares, so that one factorisation serves the whole block.

A block's neighbourhood joins those of nine anchors: its corners, the middles of its sides and its centre. Blocks are
quartered until they are small beside their neighbourhoods' radius. They lie on a fixed lattice, so a target's
neighbourhood depends on its position alone, and not on which other targets are asked for with it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers

LEVELS = 6
"""The largest block is 2 ** LEVELS steps of the lattice wide. Tiles are a multiple of it."""
_LARGEST_SIDE = 1.5  # times the smallest radius among a block's anchors
_ANCHORS = np.array([(across, down) for down in (0, 0.5, 1) for across in (0, 0.5, 1)])
_SPREAD = sum(((np.arange(2**LEVELS) >> bit) & 1) << (2 * bit) for bit in range(LEVELS)) + np.zeros(2**LEVELS, int)


@dataclass(frozen=True)
class Lattice:
    """The top left corner from which blocks are laid out, and the width and height of the smallest one."""

    left: float
    top: float
    step_x: float
    step_y: float


class Neighbourhoods:
    """Finds the shared neighbourhoods among points (n, 2). `stretch` (2, 2) turns offsets into isotropic ones."""

    def __init__(self, xy: Floats, count: int, stretch: Floats) -> None:
        self._stretch = stretch
        self._tree = cKDTree(xy @ stretch)
        self._count = min(count + max(count // 4, 8), len(xy))  # the margin covers targets between the anchors
        radius = self._tree.query(xy[:: max(len(xy) // 200, 1)] @ stretch, k=[self._count])[0]
        step = float(np.median(radius)) / 24 or 1.0
        self.own_lattice = Lattice(0.0, 0.0, step, step)
        """A lattice that suits the points' density, for targets that are not the cells of a grid."""

    def nearest(self, xy: Floats) -> Integers:
        """The indices (m, count) of the points nearest to each of `xy` (m, 2)."""
        return self._tree.query(xy @ self._stretch, k=self._count)[1].reshape(len(xy), -1)

    def blocks(self, xy: Floats, lattice: Lattice | None = None) -> Iterator[tuple[Integers, Integers]]:
        """For each block with targets in it: the indices of those among `xy` (m, 2), and those of its points."""
        lattice = lattice or self.own_lattice
        corner, step = np.array([lattice.left, lattice.top]), np.array([lattice.step_x, -lattice.step_y])
        cells = np.floor((xy - corner) / step).astype(np.int64)
        roots, inside = (cells >> LEVELS) + 2**23, cells & (2**LEVELS - 1)
        codes = (roots[:, 1] << 24 | roots[:, 0]) << 2 * LEVELS | _SPREAD[inside[:, 0]] | _SPREAD[inside[:, 1]] << 1
        left = np.argsort(codes, kind="stable")  # in this order, every block at every level is one run
        unit = float(np.sqrt(lattice.step_x * lattice.step_y * abs(np.linalg.det(self._stretch))))
        for level in range(LEVELS, -1, -1):
            if not len(left):
                return
            starts = np.flatnonzero(np.diff(codes[left] >> 2 * level, prepend=-1))
            sizes = np.diff(starts, append=len(left))
            anchors = (cells[left[starts]] >> level << level)[:, None] + (_ANCHORS * 2**level if level else 0.5)
            split = np.zeros(len(starts), bool)
            for first in range(0, len(starts), 1024):
                radius, near = self._around(corner + anchors[first : first + 1024] * step)
                for block, (reach, points) in enumerate(zip(radius, near, strict=True), start=first):
                    if level and 2**level * unit > _LARGEST_SIDE * reach:
                        split[block] = True
                    else:
                        yield left[starts[block] : starts[block] + sizes[block]], _distinct(points)
            left = left[np.repeat(split, sizes)]

    def _around(self, anchors: Floats) -> tuple[Floats, Integers]:
        """For anchors (blocks, k, 2): each block's smallest radius, and all its anchors' neighbours."""
        places, position = np.unique(anchors.reshape(-1, 2) @ np.array([1, 1j]), return_inverse=True)
        distance, near = self._tree.query(np.column_stack([places.real, places.imag]) @ self._stretch, k=self._count)
        distance, near = distance.reshape(len(places), -1), near.reshape(len(places), -1)
        radius = distance[position, -1].reshape(len(anchors), -1).min(axis=1)
        return radius, near[position].reshape(len(anchors), -1)


def _distinct(indices: Integers) -> Integers:
    ordered = np.sort(indices)
    return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])]
