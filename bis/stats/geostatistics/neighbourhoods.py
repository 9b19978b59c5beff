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

from bis.stats.arrays import Floats, Integers, as_complex, chunks, groups
from bis.stats.geometry.grid import Grid

LEVELS = 6
"""The largest block is 2 ** LEVELS steps of the lattice wide. Tiles are a multiple of it."""
_SHIFTS = (0, 21, 43)  # thirds of the largest block, and so of every smaller one
_ANCHORS = np.array([(across, down) for down in (0, 0.5, 1) for across in (0, 0.5, 1)])
_SPREAD_BITS = np.array([sum((cell >> bit & 1) << 2 * bit for bit in range(LEVELS)) for cell in range(2**LEVELS)])
"""Each column or row within a largest block, with a zero bit put after each of its bits."""
_MARGIN = 8  # neighbours more than were asked for, which covers the targets between the anchors
_RADIUS_SAMPLES = 200
_STEPS_PER_RADIUS = 40
_CLUSTERED = 0.75  # of the radius among evenly spread points
_BLOCKS_AT_ONCE = 1024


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
        self._trees = [(of_kind, cKDTree(xy[of_kind] @ stretch)) for of_kind in members]
        self._count = min(count + _MARGIN, len(xy))
        usual_radius = np.median(self._query(xy[:: max(len(xy) // _RADIUS_SAMPLES, 1)], self._count)[0])
        step = float(usual_radius) / _STEPS_PER_RADIUS or 1.0
        box_area = np.ptp(xy @ stretch, axis=0).prod()
        even_radius = np.sqrt(self._count * box_area / (np.pi * len(xy)))
        self.is_clustered = bool(usual_radius < _CLUSTERED * even_radius)
        """Whether neighbourhoods are much smaller than evenly spread points would make them."""
        self.own_lattice = Lattice(0.0, 0.0, step, step, largest=2.2)
        """A lattice for scattered targets. A block holds few of those, so this lattice has larger blocks."""

    def make_local(self, xy: Floats, like: "Neighbourhoods | None") -> None:
        """Let no far point decide a neighbourhood among the points (n, 2), which are sorted and of one kind.

        A tree picks among equally near points by how it was built. So each point is moved by up to a micrometre, in a
        direction that depends on its position and on its rank among its twins.
        """
        first_twins = np.flatnonzero(np.diff(xy, axis=0, prepend=np.nan).any(axis=1))
        rank = np.arange(len(xy)) - np.repeat(first_twins, np.diff(first_twins, append=len(xy)))
        # Irrational factors (the inverse plastic and golden ratios) scatter even the points of a regular grid.
        scattered = (xy[:, 0] * 0.7548776662 + xy[:, 1] * 0.5698402910 + rank * 0.6180339887) % 1
        moved = xy + 1e-6 * np.column_stack([scattered, scattered * 1021 % 1])
        self._trees = [(np.arange(len(xy)), cKDTree(moved @ self._stretch))]
        self.is_clustered = (like or self).is_clustered

    def may_serve(self, tile: Grid, margin: float) -> Integers:
        """The points in the neighbourhoods of a tile's cells or within `margin` of them, and some more, in order."""
        left, bottom, right, top = tile.bounds
        beyond = 2**LEVELS * np.array([tile.cell_width, tile.cell_height])  # a shifted block reaches over the edge
        low, high = np.array([left, bottom]) - beyond, np.array([right, top]) + beyond
        probes = np.stack(np.meshgrid(*np.linspace(low, high, 7).T), axis=-1).reshape(-1, 2)
        most_stretch = np.linalg.norm(self._stretch, 2)
        centre = (low + high) / 2 @ self._stretch
        # An anchor lies within half a diagonal of a probe, and its radius exceeds that probe's by no more than that.
        radii = self._query(probes, self._count)[0] + most_stretch * np.hypot(*(high - low)) / 6
        reach = np.linalg.norm(probes @ self._stretch - centre, axis=1) + np.maximum(radii, most_stretch * margin + 1)
        numbers, tree = self._trees[0]
        return numbers[tree.query_ball_point(centre, reach.max(), return_sorted=True)]

    def nearest(self, xy: Floats, more: int) -> Integers:
        """The points in the neighbourhoods of positions (m, 2), when each is enlarged by `more` points."""
        return _distinct(self._query(np.unique(xy, axis=0), self._count + more)[1].ravel())

    def _query(self, xy: Floats, count: int) -> tuple[Floats, Integers]:
        """The radius (m,) of each position's neighbourhood, by its densest kind, and the points (m, k) in it."""
        radii, near = [], []
        for of_kind, tree in self._trees:
            distance, neighbours = tree.query(xy @ self._stretch, k=min(count, len(of_kind)))
            radii.append(distance.reshape(len(xy), -1)[:, -1])
            near.append(of_kind[neighbours].reshape(len(xy), -1))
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
        """Yield each block's targets, neighbourhood and level. A block is 2 ** level `cells` (m, 2) wide."""
        corner = np.array([lattice.left, lattice.top])
        step = np.array([lattice.step_x, -lattice.step_y])
        step_length = float(np.sqrt(lattice.step_x * lattice.step_y * abs(np.linalg.det(self._stretch))))
        codes = _morton_codes(cells)
        waiting = np.argsort(codes, kind="stable")  # in this order, every block at every level is one run
        for level in range(LEVELS, -1, -1):
            if not len(waiting):
                return
            starts = np.flatnonzero(np.diff(codes[waiting] >> 2 * level, prepend=-1))
            sizes = np.diff(starts, append=len(waiting))
            first_cells = cells[waiting[starts]] >> level << level
            anchors = first_cells[:, None] + (_ANCHORS * 2**level if level else 0.5)
            is_too_large = np.zeros(len(starts), bool)
            for batch in chunks(len(starts), _BLOCKS_AT_ONCE):
                radii, neighbours = self._around(corner + (anchors[batch] - shift) * step)
                for block, (radius, near) in enumerate(zip(radii, neighbours, strict=True), start=batch.start):
                    if level and 2**level * step_length > lattice.largest * radius:
                        is_too_large[block] = True
                    else:
                        yield waiting[starts[block] : starts[block] + sizes[block]], _distinct(near), level
            waiting = waiting[np.repeat(is_too_large, sizes)]

    def _around(self, anchors: Floats) -> tuple[Floats, Integers]:
        """For anchors (blocks, k, 2): each block's smallest radius, and all its anchors' neighbours."""
        places, position = np.unique(as_complex(anchors.reshape(-1, 2)), return_inverse=True)  # blocks share anchors
        radius, near = self._query(np.column_stack([places.real, places.imag]), self._count)
        return radius[position].reshape(len(anchors), -1).min(axis=1), near[position].reshape(len(anchors), -1)


def _morton_codes(cells: Integers) -> Integers:
    """Codes (m,) of cells (m, 2): the number of the largest block, then the bits of the column and row in turns.

    Two cells share a block at some level if their codes are equal but for the last 2 * level bits (Morton 1966).
    """
    largest_block = (cells >> LEVELS) + 2**23  # the offset makes them positive, in 24 bits
    column, row = (cells & (2**LEVELS - 1)).T
    block_number = largest_block[:, 1] << 24 | largest_block[:, 0]
    return block_number << 2 * LEVELS | _SPREAD_BITS[column] | _SPREAD_BITS[row] << 1


def _distinct(indices: Integers) -> Integers:
    ordered = np.sort(indices)
    return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])]
