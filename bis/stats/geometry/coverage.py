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


def traced(classes: Floats, grid: Grid) -> tuple[Shapes, Floats]:
    """Trace the patches of equal cells (rows, columns) as polygons, and give their values. NaN is left out."""
    from affine import Affine
    from rasterio.features import shapes

    known = ~np.isnan(classes)
    values, codes = np.unique(classes[known], return_inverse=True)
    numbered = np.zeros(classes.shape, np.int32)
    numbered[known] = codes
    placing = Affine(grid.cell_width, 0, grid.left, 0, -grid.cell_height, grid.top)
    found = [(shape["coordinates"], code) for shape, code in shapes(numbered, known, transform=placing)]
    polygons = np.array([shapely.Polygon(rings[0], rings[1:]) for rings, _ in found], object)
    return polygons, values[np.array([code for _, code in found], int)]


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
    blocky, values = traced(classes, Grid(0, 0, 1, 1, grid.width, grid.height, 0))
    boundaries = shapely.line_merge(shapely.union_all(shapely.boundary(blocky)))
    arcs = shapely.segmentize(shapely.get_parts(boundaries), 1.000001)
    every_end = np.vstack([shapely.get_coordinates(shapely.get_point(arcs, end)) for end in (0, -1)])
    ends, meetings = np.unique(every_end, axis=0, return_counts=True)
    junctions = set(map(tuple, ends[meetings > 2]))

    def smoothed(line: Floats) -> Any:
        middles = (line[1:] + line[:-1]) / 2
        loop = tuple(line[0]) not in junctions and np.array_equal(line[0], line[-1])
        line = np.vstack([middles, middles[:1]] if loop else [line[:1], middles, line[-1:]])
        for _ in range(rounds):
            quarters = [0.75 * line[:-1] + 0.25 * line[1:], 0.25 * line[:-1] + 0.75 * line[1:]]
            cut = np.stack(quarters, axis=1).reshape(-1, 2)
            line = np.vstack([cut, cut[:1]] if loop else [line[:1], cut, line[-1:]])
        return shapely.LineString(line).simplify(1e-9)

    faces = faces_of([smoothed(shapely.get_coordinates(arc)) for arc in arcs])
    # Smoothing never moves a boundary across a cell's centre, so any centre tells which face a patch became.
    inner = np.floor(shapely.get_coordinates(shapely.point_on_surface(blocky)) + 1e-6) + 0.5
    became = holder_of(faces, shapely.points(inner))
    cell_size, corner = [grid.cell_width, grid.cell_height], [grid.left, grid.top]
    return shapely.transform(faces[became], lambda xy: xy * cell_size + corner), values


def shared_lengths(faces: Shapes) -> list[dict[int, float]]:
    """For each face, the length of boundary that it shares with each neighbour."""
    rings, owners = shapely.get_rings(faces, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    joined, places = ring[1:] == ring[:-1], xy[:, 0] + 1j * xy[:, 1]
    ends, owner = np.sort(np.column_stack([places[:-1], places[1:]])[joined], axis=1), owners[ring[1:][joined]]
    order = np.lexsort((ends[:, 1].imag, ends[:, 1].real, ends[:, 0].imag, ends[:, 0].real))
    ends, owner = ends[order], owner[order]
    twins = np.flatnonzero((ends[1:] == ends[:-1]).all(axis=1))
    pairs, pair = np.unique(np.sort([owner[twins], owner[twins + 1]], axis=0), axis=1, return_inverse=True)
    lengths: list[dict[int, float]] = [{} for _ in faces]
    totals = np.bincount(pair.ravel(), np.abs(ends[twins, 0] - ends[twins, 1]))
    for (first, second), length in zip(pairs.T.tolist(), totals.tolist(), strict=True):
        if first != second:
            lengths[first][second] = lengths[second][first] = length
    return lengths


def merge_small(faces: Shapes, labels: Sequence[Hashable], kinds: Sequence[Hashable], least_area: float) -> Integers:
    """Join neighbouring faces of one label, then merge each region under `least_area`, smallest first, into another.

    A small region joins the neighbour with the longest shared boundary, preferring neighbours of its own kind. A face
    whose label is None is never merged. The result gives, for each face, the index of the face whose label it now has.
    """
    area, parent = shapely.area(faces).tolist(), list(range(len(faces)))
    borders = [
        {other: length for other, length in own.items() if labels[other] is not None and labels[face] is not None}
        for face, own in enumerate(shared_lengths(faces))
    ]

    def absorb(keeper: int, gone: int) -> None:
        waiting = [gone]
        while waiting:
            if parent[gone := waiting.pop()] != gone:
                continue
            parent[gone] = keeper
            area[keeper] += area[gone]
            for other, length in borders[gone].items():
                del borders[other][gone]
                if other != keeper:
                    borders[keeper][other] = borders[other][keeper] = borders[keeper].get(other, 0) + length
                    if labels[other] == labels[keeper]:
                        waiting.append(other)
            borders[gone] = {}

    for face in np.argsort(area, kind="stable")[::-1].tolist():
        for other in [other for other in borders[face] if labels[other] == labels[face]]:
            absorb(face, other)
    small = [(area[face], face) for face in range(len(faces)) if parent[face] == face and area[face] < least_area]
    heapq.heapify(small)
    while small:
        size, face = heapq.heappop(small)
        if size == area[face] and borders[face]:
            shared = borders[face]
            keeper = max(shared, key=lambda other: (kinds[other] == kinds[face], round(shared[other], 6), -other))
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
    polygons = [faces[each[0]] if len(each) == 1 else shapely.union_all(faces[each]) for each in members]
    return np.array(polygons, object), members


def overlapping(shapes: Shapes) -> list[tuple[int, int]]:
    """The pairs of polygons that overlap by more than the slivers that digitising and reprojection leave."""
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    first, second = first[first < second], second[first < second]
    suspect = ~shapely.touches(shapes[first], shapes[second])
    first, second = first[suspect], second[suspect]
    common = shapely.intersection(shapes[first], shapes[second])
    smaller = np.minimum(shapely.area(shapes[first]), shapely.area(shapes[second]))
    is_wide = shapely.area(common) > 0.05 * shapely.length(common)  # over 10 cm
    real = is_wide | (shapely.area(common) > 0.01 * smaller)
    return list(zip(first[real].tolist(), second[real].tolist(), strict=True))
