"""Neighbourhoods that a square block of targets shares, so that one factorisation serves the whole block.

A block's neighbourhood joins those of nine anchors: its corners, the middles of its sides and its centre. Blocks are
quartered until they are small beside their neighbourhoods' radius. They lie on a fixed lattice, so a target's
neighbourhood depends on its position alone, and not on which other targets are asked for with it.

Neighbouring blocks differ a little along their edge. Where that could show, three lattices whose edges never coincide
are blended, each target weighted by how far inside its block it lies.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers, groups
from bis.stats.geometry.grid import Grid

LEVELS = 6
"""The largest block is 2 ** LEVELS steps of the lattice wide. Tiles are a multiple of it."""
_SHIFTS = (0, 21, 43)  # thirds of the largest block, and so of every smaller one
_ANCHORS = np.array([(across, down) for down in (0, 0.5, 1) for across in (0, 0.5, 1)])
_SPREAD = sum(((np.arange(2**LEVELS) >> bit) & 1) << (2 * bit) for bit in range(LEVELS)) + np.zeros(2**LEVELS, int)


@dataclass(frozen=True)
class Lattice:
    """The top left corner from which blocks are laid out, and the width and height of the smallest one.

    A block's side is at most `largest` times the smallest radius among its anchors. The default is quickest for a grid.
    """

    left: float
    top: float
    step_x: float
    step_y: float
    largest: float = 1.2

    def cell_of(self, xy: Floats) -> Integers:
        """The column and row (m, 2) of the smallest block that holds each position (m, 2)."""
        return np.floor((xy - [self.left, self.top]) / [self.step_x, -self.step_y]).astype(np.int64)


class Neighbourhoods:
    """Finds the shared neighbourhoods among points (n, 2). `stretch` (2, 2) turns offsets into isotropic ones.

    With `kinds` (n,), a neighbourhood has `count` points of each kind.
    """

    def __init__(self, xy: Floats, count: int, stretch: Floats, kinds: Integers | None = None) -> None:
        self._stretch = stretch
        members = [np.arange(len(xy))] if kinds is None else groups(kinds)
        self._trees = [(own, cKDTree(xy[own] @ stretch)) for own in members]
        self._count = min(count + 8, len(xy))  # the margin covers targets between the anchors
        radius = self._query(xy[:: max(len(xy) // 200, 1)], self._count)[0]
        step = float(np.median(radius)) / 40 or 1.0
        even = np.sqrt(self._count * np.ptp(xy @ stretch, axis=0).prod() / (np.pi * len(xy)))
        self.is_clustered = bool(np.median(radius) < 0.75 * even)
        """Whether neighbourhoods are much smaller than evenly spread points would make them."""
        self.own_lattice = Lattice(0.0, 0.0, step, step, largest=2.2)
        """A lattice for scattered targets. A block holds few of those, so this lattice has larger blocks."""

    def make_local(self, xy: Floats, like: "Neighbourhoods | None") -> None:
        """Let no far point decide a neighbourhood among the points (n, 2), which are sorted and of one kind.

        A tree picks among equally near points by how it was built. So each point is moved by up to a micrometre, in a
        direction that depends on its position and on its rank among its twins.
        """
        first = np.flatnonzero(np.diff(xy, axis=0, prepend=np.nan).any(axis=1))
        rank = np.arange(len(xy)) - np.repeat(first, np.diff(first, append=len(xy)))
        mixed = (xy[:, 0] * 0.7548776662 + xy[:, 1] * 0.5698402910 + rank * 0.6180339887) % 1
        moved = xy + 1e-6 * np.column_stack([mixed, mixed * 1021 % 1])
        self._trees = [(np.arange(len(xy)), cKDTree(moved @ self._stretch))]
        self.is_clustered = (like or self).is_clustered

    def may_serve(self, tile: Grid, margin: float) -> Integers:
        """The points in the neighbourhoods of a tile's cells or within `margin` of them, and some more, in order."""
        left, bottom, right, top = tile.bounds
        beyond = 2**LEVELS * np.array([tile.cell_width, tile.cell_height])  # a shifted block reaches over the edge
        low, high = np.array([left, bottom]) - beyond, np.array([right, top]) + beyond
        probes = np.stack(np.meshgrid(*np.linspace(low, high, 7).T), axis=-1).reshape(-1, 2)
        longest, centre = np.linalg.norm(self._stretch, 2), (low + high) / 2 @ self._stretch
        # An anchor lies within half a diagonal of a probe, and its radius exceeds that probe's by no more than that.
        radii = self._query(probes, self._count)[0] + longest * np.hypot(*(high - low)) / 6
        reach = np.linalg.norm(probes @ self._stretch - centre, axis=1) + np.maximum(radii, longest * margin + 1)
        own, tree = self._trees[0]
        return own[tree.query_ball_point(centre, reach.max(), return_sorted=True)]

    def nearest(self, xy: Floats, more: int) -> Integers:
        """The points in the neighbourhoods of positions (m, 2), when each is enlarged by `more` points."""
        return _distinct(self._query(np.unique(xy, axis=0), self._count + more)[1].ravel())

    def _query(self, xy: Floats, count: int) -> tuple[Floats, Integers]:
        """The radius (m,) of each position's neighbourhood, by its densest kind, and the points (m, k) in it."""
        radii, near = [], []
        for own, tree in self._trees:
            distance, found = tree.query(xy @ self._stretch, k=min(count, len(own)))
            radii.append(distance.reshape(len(xy), -1)[:, -1])
            near.append(own[found].reshape(len(xy), -1))
        return np.min(radii, axis=0), np.hstack(near)

    def blended(self, xy: Floats, lattice: Lattice | None = None) -> Iterator[tuple[Integers, Integers, Floats]]:
        """Like `blocks`, but over three shifted lattices and with each target's weight. The weights do not sum to 1."""
        lattice = lattice or self.own_lattice
        for shift in _SHIFTS:
            cells = lattice.cell_of(xy) + shift
            for members, near, level in self._blocks(cells, lattice, shift):
                inside = ((cells[members] & (2**level - 1)) + 0.5) / 2**level
                yield members, near, np.prod(np.minimum(inside, 1 - inside), axis=1)

    def blocks(self, xy: Floats, lattice: Lattice | None = None) -> Iterator[tuple[Integers, Integers]]:
        """For each block that holds targets (m, 2), yield the indices of those targets and of its neighbourhood."""
        lattice = lattice or self.own_lattice
        return ((members, near) for members, near, _ in self._blocks(lattice.cell_of(xy), lattice, 0))

    def _blocks(self, cells: Integers, lattice: Lattice, shift: int) -> Iterator[tuple[Integers, Integers, int]]:
        corner, step = np.array([lattice.left, lattice.top]), np.array([lattice.step_x, -lattice.step_y])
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
                radius, near = self._around(corner + (anchors[first : first + 1024] - shift) * step)
                for block, (reach, points) in enumerate(zip(radius, near, strict=True), start=first):
                    if level and 2**level * unit > lattice.largest * reach:
                        split[block] = True
                    else:
                        yield left[starts[block] : starts[block] + sizes[block]], _distinct(points), level
            left = left[np.repeat(split, sizes)]

    def _around(self, anchors: Floats) -> tuple[Floats, Integers]:
        """For anchors (blocks, k, 2): each block's smallest radius, and all its anchors' neighbours."""
        places, position = np.unique(anchors.reshape(-1, 2) @ np.array([1, 1j]), return_inverse=True)
        radius, near = self._query(np.column_stack([places.real, places.imag]), self._count)
        return radius[position].reshape(len(anchors), -1).min(axis=1), near[position].reshape(len(anchors), -1)


def _distinct(indices: Integers) -> Integers:
    ordered = np.sort(indices)
    return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])]
