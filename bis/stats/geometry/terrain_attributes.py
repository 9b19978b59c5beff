"""Terrain attributes of a DEM (rows, columns), with NaN for no data."""

import numpy as np
from scipy import ndimage, signal, sparse
from scipy.sparse import csgraph

from bis.stats.arrays import Floats, Integers

_STEPS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]


def _neighbours(dem: Floats) -> dict[tuple[int, int], Floats]:
    """The height of each cell's eight neighbours above the cell itself, by their offset (down, across).

    A missing neighbour mirrors the opposite one, so that the slope continues at an edge.
    """
    padded = np.pad(dem, 1, constant_values=np.nan)
    rows, columns = dem.shape
    known = {(down, across): padded[1 + down :, 1 + across :][:rows, :columns] - dem for down, across in _STEPS}
    rises = {step: np.where(np.isnan(rise), -known[-step[0], -step[1]], rise) for step, rise in known.items()}
    filled = {}
    for (down, across), rise in rises.items():
        on_plane = np.nan_to_num(rises[down, 0]) + np.nan_to_num(rises[0, across]) if down and across else 0
        filled[down, across] = np.where(np.isnan(rise), on_plane, rise)
    return filled


def derivatives(dem: Floats, width: float, height: float) -> dict[str, Floats]:
    """Slope and aspect in degrees by Horn (1981), and three curvatures in 1/m by Mitášová and Hofierka (1993).

    Aspect is the downhill direction, clockwise from north, and 0 on the flat. A convex surface has positive curvature.
    """
    z = _neighbours(dem)
    east = (z[-1, 1] + 2 * z[0, 1] + z[1, 1] - z[-1, -1] - 2 * z[0, -1] - z[1, -1]) / (8 * width)
    north = (z[-1, -1] + 2 * z[-1, 0] + z[-1, 1] - z[1, -1] - 2 * z[1, 0] - z[1, 1]) / (8 * height)
    xx, yy = (z[0, 1] + z[0, -1]) / width**2, (z[1, 0] + z[-1, 0]) / height**2
    xy = (z[-1, 1] + z[1, -1] - z[-1, -1] - z[1, 1]) / (4 * width * height)
    steepness = east**2 + north**2
    safe = np.where(steepness > 1e-12, steepness, np.inf)  # a flat cell has no direction to curve in
    across = -(xx * north**2 - 2 * xy * east * north + yy * east**2) / safe
    found = {
        "slope": np.degrees(np.arctan(np.sqrt(steepness))),
        "aspect": np.where(steepness > 0, np.degrees(np.arctan2(-east, -north)) % 360, 0),
        "profile_curvature": -(xx * east**2 + 2 * xy * east * north + yy * north**2) / safe / (1 + steepness) ** 1.5,
        "plan_curvature": across / np.sqrt(safe),
        "tangential_curvature": across / np.sqrt(1 + steepness),
    }
    return {name: np.where(np.isnan(dem), np.nan, cells) for name, cells in found.items()}


def _filled(dem: Floats) -> Floats:
    """The DEM with each depression filled to the level at which it spills.

    The cells are gathered into basins, each around a pit. A basin's level is that of the highest pass on its lowest way
    out, and those ways make up the minimum spanning tree of the passes.
    """
    padded = np.pad(np.nan_to_num(dem, nan=-np.inf), 1, constant_values=-np.inf)
    heights, columns = padded.ravel(), padded.shape[1]
    cells = np.flatnonzero(heights > -np.inf)
    downhill, lowest = np.zeros(len(heights), int), heights[cells]  # all that has no data drains to cell 0
    downhill[cells] = cells
    for down, across in _STEPS:
        others = cells + down * columns + across
        is_lower = heights[others] <= lowest if (down, across) < (0, 0) else heights[others] < lowest
        downhill[cells[is_lower]], lowest[is_lower] = others[is_lower], heights[others[is_lower]]
    while not np.array_equal(further := downhill[downhill], downhill):
        downhill = further
    basins = (np.cumsum(downhill == np.arange(len(heights))) - 1)[downhill]
    if (count := basins.max() + 1) == 1:
        return dem

    pairs, passes = [], []
    for step in (1, columns - 1, columns, columns + 1):
        at = np.flatnonzero(basins[:-step] != basins[step:])
        pairs.append(np.minimum(basins[at], basins[at + step]) * count + np.maximum(basins[at], basins[at + step]))
        passes.append(np.maximum(heights[at], heights[at + step]))
    order = np.argsort(np.concatenate(passes))
    levels = np.append(-np.inf, np.concatenate(passes)[order])
    joined, rank = np.unique(np.concatenate(pairs)[order], return_index=True)  # the lowest pass between two basins
    ends = tuple(each.astype(np.int32) for each in np.divmod(joined, count))
    tree = csgraph.minimum_spanning_tree(sparse.csr_matrix((rank + 1.0, ends), shape=(count, count))).tocoo()
    outward = np.maximum(csgraph.breadth_first_order(tree, 0, directed=False)[1], 0)
    highest = np.zeros(count, int)
    highest[np.where(outward[tree.row] == tree.col, tree.row, tree.col)] = tree.data
    while outward.any():
        highest, outward = np.maximum(highest, highest[outward]), outward[outward]
    return np.maximum(dem, levels[highest][basins].reshape(padded.shape)[1:-1, 1:-1])


def _receivers(surface: Floats, width: float, height: float) -> Integers:
    """For each cell of a filled surface with an empty rim, the flat index of the cell that it drains to, or its own."""
    heights, columns = surface.ravel(), surface.shape[1]
    steps = {down * columns + across: np.hypot(down * height, across * width) for down, across in _STEPS}
    inner = slice(columns + 1, len(heights) - columns - 1)
    moves, steepest, is_inland = np.zeros(len(heights), int), np.zeros(len(heights)), ~np.isnan(heights)
    for step, length in steps.items():
        fall = (heights[inner] - heights[inner.start + step : inner.stop + step]) / length
        is_steeper = fall > steepest[inner]
        np.copyto(steepest[inner], fall, where=is_steeper)
        moves[inner][is_steeper] = step
        is_inland[inner] &= ~np.isnan(fall)
    receivers, is_flat = np.arange(len(heights)) + moves, is_inland & (moves == 0)
    if len(flat := np.flatnonzero(is_flat)):
        level = {step: flat[heights[flat + step] == heights[flat]] for step in steps}
        upper = np.concatenate(list(level.values()))
        lower = np.concatenate([cells + step for step, cells in level.items()])
        lengths = np.repeat(list(steps.values()), [len(cells) for cells in level.values()])
        graph = sparse.csr_matrix((lengths, (lower, upper)), shape=(len(heights),) * 2)
        exits = np.unique(lower[~is_flat[lower]])
        receivers[flat] = csgraph.dijkstra(graph, indices=exits, min_only=True, return_predecessors=True)[1][flat]
    return receivers


def flow_accumulation(dem: Floats, width: float = 1.0, height: float = 1.0) -> Floats:
    """The number of cells that drain through each one, itself included, by D8 (O'Callaghan and Mark 1984).

    Depressions are filled. A cell then drains to the neighbour with the steepest descent, and on a flat along the
    shortest way off it. Water leaves at a cell that borders on no data and has no lower neighbour.
    """
    if np.isnan(dem).all():
        return np.full(dem.shape, np.nan)
    surface = np.pad(_filled(dem), 1, constant_values=np.nan)
    counts, reached = np.ones(surface.size), _receivers(surface, width, height)
    reached[reached == np.arange(surface.size)] = -1
    flowing = np.flatnonzero(reached >= 0)
    while len(flowing):  # each round doubles the distance from which a cell has its water
        counts += np.bincount(reached[flowing], counts[flowing], surface.size)
        reached[flowing] = reached[reached[flowing]]
        flowing = flowing[reached[flowing] >= 0]
    return np.where(np.isnan(dem), np.nan, counts.reshape(surface.shape)[1:-1, 1:-1])


def contour_width(aspect_degrees: Floats, width: float, height: float) -> Floats:
    """The width of a cell across the flow: its width where the slope faces north or south, its height east or west."""
    return np.hypot(width * np.cos(np.radians(aspect_degrees)), height * np.sin(np.radians(aspect_degrees)))


def convergence_index(accumulation: Floats, slope_degrees: Floats, cell_size: float | Floats) -> Floats:
    """The wetness index ln(a / tan β), where a is the upslope area per metre of contour. Slopes are at least 0.1%.

    `cell_size` is a cell's area over its width across the flow.
    """
    return np.log(accumulation * cell_size / np.maximum(np.tan(np.radians(slope_degrees)), 1e-3))


def relative_elevation(dem: Floats, width: float, height: float, radius: float) -> Floats:
    """Each cell's height above the mean of the cells whose centres lie within `radius`."""
    down, across = min(int(radius // height), dem.shape[0]), min(int(radius // width), dem.shape[1])
    rows, columns = np.arange(-down, down + 1), np.arange(-across, across + 1)
    disc = (np.hypot(rows[:, None] * height, columns * width) <= radius) * 1.0
    centred, known = dem - np.nanmean(dem), ~np.isnan(dem)
    counts = np.maximum(np.round(signal.fftconvolve(known * 1.0, disc, "same")), 1)
    return np.asarray(centred - signal.fftconvolve(np.nan_to_num(centred), disc, "same") / counts)


def filled_outwards(cells: Floats, reach: int) -> Floats:
    """Fill the empty cells that lie within `reach` cells of data with the nearest value."""
    distance, nearest = ndimage.distance_transform_edt(np.isnan(cells), return_indices=True)
    return np.where(distance <= reach, cells[tuple(nearest)], np.nan)
