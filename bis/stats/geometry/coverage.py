"""Polygons that share their edges exactly: tracing them from classes, overlaying them and merging the small ones."""

import heapq
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import shapely

from bis.stats.arrays import Floats, Integers, groups
from bis.stats.geometry.grid import Grid

Shapes = Any
"""An array of shapely geometries."""
_SLIVER_WIDTH_M = 0.1
_SLIVER_SHARE = 0.01  # of the smaller polygon


def traced(classes: Floats, grid: Grid) -> tuple[Shapes, Floats]:
    """Trace the patches of equal cells (rows, columns) as polygons, and give their values. NaN is left out."""
    from affine import Affine
    from rasterio.features import shapes

    known = ~np.isnan(classes)
    values, codes = np.unique(classes[known], return_inverse=True)
    numbered = np.zeros(classes.shape, np.int32)
    numbered[known] = codes
    transform = Affine(grid.cell_width, 0, grid.left, 0, -grid.cell_height, grid.top)
    outlines = [(shape["coordinates"], code) for shape, code in shapes(numbered, known, transform=transform)]
    polygons = np.array([shapely.Polygon(rings[0], rings[1:]) for rings, _ in outlines], object)
    return polygons, values[np.array([code for _, code in outlines], int)]


def faces_of(lines: Shapes) -> Shapes:
    """The polygons into which lines cut the plane, in an order set by their position."""
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all(lines))))
    return faces[np.lexsort(shapely.bounds(faces).T)]


def holder_of(shapes: Shapes, points: Shapes) -> Integers:
    """For each point, the index of the first polygon that covers it, or -1 if none does."""
    polygons, inside = shapely.STRtree(points).query(shapes, "intersects")
    numbers = np.full(len(points), len(shapes))
    np.minimum.at(numbers, inside, polygons)
    return np.where(numbers < len(shapes), numbers, -1)


def smooth_patches(classes: Floats, grid: Grid, rounds: int = 2) -> tuple[Shapes, Floats]:
    """Like `traced`, but with smooth boundaries. Both sides share each boundary, so no gap or overlap arises.

    A boundary is drawn through the middles of its cell edges, and its corners are then cut (Chaikin 1974). The
    junctions between boundaries do not move.
    """
    # The work is done in cells, so that the corners of cells are whole numbers that compare exactly.
    blocky, values = traced(classes, Grid(0, 0, 1, 1, grid.width, grid.height, 0))
    boundaries = shapely.line_merge(shapely.union_all(shapely.boundary(blocky)))
    arcs = shapely.segmentize(shapely.get_parts(boundaries), 1.000001)  # a vertex at every corner of a cell
    every_end = np.vstack([shapely.get_coordinates(shapely.get_point(arcs, end)) for end in (0, -1)])
    ends, meetings = np.unique(every_end, axis=0, return_counts=True)
    junctions = set(map(tuple, ends[meetings > 2]))

    def smoothed(line: Floats) -> Any:
        middles = (line[1:] + line[:-1]) / 2
        is_loop = tuple(line[0]) not in junctions and np.array_equal(line[0], line[-1])
        line = np.vstack([middles, middles[:1]] if is_loop else [line[:1], middles, line[-1:]])
        for _ in range(rounds):
            quarters = [0.75 * line[:-1] + 0.25 * line[1:], 0.25 * line[:-1] + 0.75 * line[1:]]
            cut = np.stack(quarters, axis=1).reshape(-1, 2)
            line = np.vstack([cut, cut[:1]] if is_loop else [line[:1], cut, line[-1:]])
        return shapely.LineString(line).simplify(1e-9)

    faces = faces_of([smoothed(shapely.get_coordinates(arc)) for arc in arcs])
    # Smoothing never moves a boundary across a cell's centre, so any centre tells which face a patch became.
    inner = np.floor(shapely.get_coordinates(shapely.point_on_surface(blocky)) + 1e-6) + 0.5
    face_of_patch = holder_of(faces, shapely.points(inner))
    cell_size, corner = [grid.cell_width, grid.cell_height], [grid.left, grid.top]
    return shapely.transform(faces[face_of_patch], lambda xy: xy * cell_size + corner), values


def shared_lengths(faces: Shapes) -> list[dict[int, float]]:
    """For each face, the length of boundary that it shares with each neighbour."""
    rings, face_of_ring = shapely.get_rings(faces, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    vertices = xy[:, 0] + 1j * xy[:, 1]  # as complex numbers, they can be sorted
    is_edge = ring[1:] == ring[:-1]
    ends = np.sort(np.column_stack([vertices[:-1], vertices[1:]])[is_edge], axis=1)
    face_of_edge = face_of_ring[ring[1:][is_edge]]

    # Once the edges are sorted, one that two faces share stands twice in a row.
    order = np.lexsort((ends[:, 1].imag, ends[:, 1].real, ends[:, 0].imag, ends[:, 0].real))
    ends, face_of_edge = ends[order], face_of_edge[order]
    shared = np.flatnonzero((ends[1:] == ends[:-1]).all(axis=1))
    sides = np.sort([face_of_edge[shared], face_of_edge[shared + 1]], axis=0)
    pairs, pair_of_edge = np.unique(sides, axis=1, return_inverse=True)
    totals = np.bincount(pair_of_edge.ravel(), np.abs(ends[shared, 0] - ends[shared, 1]))

    lengths: list[dict[int, float]] = [{} for _ in faces]
    for (first, second), length in zip(pairs.T.tolist(), totals.tolist(), strict=True):
        if first != second:
            lengths[first][second] = lengths[second][first] = length
    return lengths


def merge_small(faces: Shapes, labels: Sequence[Hashable], kinds: Sequence[Hashable], least_area: float) -> Integers:
    """Join neighbouring faces of one label, then merge each region under `least_area`, smallest first, into another.

    A small region joins the neighbour with the longest shared boundary, preferring neighbours of its own kind. A face
    whose label is None is never merged. The result gives, for each face, the index of the face whose label it now has.
    """
    area = shapely.area(faces).tolist()
    parent = list(range(len(faces)))
    borders = [
        {neighbour: length for neighbour, length in lengths.items() if labels[neighbour] is not None}
        if labels[face] is not None
        else {}
        for face, lengths in enumerate(shared_lengths(faces))
    ]

    def absorb(keeper: int, gone: int) -> None:
        """Merge a region into the `keeper`, and then those of the keeper's label that it has come to touch."""
        waiting = [gone]
        while waiting:
            gone = waiting.pop()
            if parent[gone] != gone:
                continue
            parent[gone] = keeper
            area[keeper] += area[gone]
            for neighbour, length in borders[gone].items():
                del borders[neighbour][gone]
                if neighbour != keeper:
                    borders[keeper][neighbour] = borders[neighbour][keeper] = borders[keeper].get(neighbour, 0) + length
                    if labels[neighbour] == labels[keeper]:
                        waiting.append(neighbour)
            borders[gone] = {}

    for face in np.argsort(area, kind="stable")[::-1].tolist():
        for neighbour in [neighbour for neighbour in borders[face] if labels[neighbour] == labels[face]]:
            absorb(face, neighbour)
    small = [(area[face], face) for face in range(len(faces)) if parent[face] == face and area[face] < least_area]
    heapq.heapify(small)
    while small:
        size, face = heapq.heappop(small)
        if size == area[face] and borders[face]:  # a region that has grown since is in the heap again
            shared = borders[face]
            keeper = max(
                shared, key=lambda neighbour: (kinds[neighbour] == kinds[face], round(shared[neighbour], 6), -neighbour)
            )
            absorb(keeper, face)
            if area[keeper] < least_area:
                heapq.heappush(small, (area[keeper], keeper))
    roots = np.array(parent, int)
    while not np.array_equal(roots, roots[roots]):
        roots = roots[roots]
    return roots


def dissolved(faces: Shapes, regions: Integers) -> tuple[Shapes, list[Integers]]:
    """Dissolve the faces into one polygon for each region, in order, and give the indices of each region's faces."""
    members = groups(regions)
    polygons = [faces[region[0]] if len(region) == 1 else shapely.union_all(faces[region]) for region in members]
    return np.array(polygons, object), members


def overlapping(shapes: Shapes) -> list[tuple[int, int]]:
    """The pairs of polygons that overlap by more than the slivers that digitising and reprojection leave."""
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    first, second = first[first < second], second[first < second]
    suspect = ~shapely.touches(shapes[first], shapes[second])
    first, second = first[suspect], second[suspect]
    common = shapely.intersection(shapes[first], shapes[second])
    smaller = np.minimum(shapely.area(shapes[first]), shapely.area(shapes[second]))
    # A long strip has about its length times its width for an area, and twice its length for an outline.
    is_wide = shapely.area(common) > _SLIVER_WIDTH_M / 2 * shapely.length(common)
    is_real = is_wide | (shapely.area(common) > _SLIVER_SHARE * smaller)
    return list(zip(first[is_real].tolist(), second[is_real].tolist(), strict=True))
