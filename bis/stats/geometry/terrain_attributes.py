"""Terrain attributes of a DEM (rows, columns), with NaN for no data."""

import numpy as np
from scipy import ndimage, signal, sparse
from scipy.sparse import csgraph

from bis.stats.arrays import Floats, Integers

_STEPS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]
"""The offsets of a cell's eight neighbours."""
_LEAST_GRADIENT = 1e-3  # in the wetness index, which is infinite on the flat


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
        # A corner whose opposite is missing too lies on the plane through the two sides next to it.
        on_plane = np.nan_to_num(rises[down, 0]) + np.nan_to_num(rises[0, across]) if down and across else 0
        filled[down, across] = np.where(np.isnan(rise), on_plane, rise)
    return filled


def derivatives(dem: Floats, width: float, height: float) -> dict[str, Floats]:
    """Slope and aspect in degrees by Horn (1981), and three curvatures in 1/m by Mitášová and Hofierka (1993).

    Aspect is the downhill direction, clockwise from north, and 0 on the flat. A convex surface has positive curvature.
    """
    rise = _neighbours(dem)
    north_west, north, north_east = rise[-1, -1], rise[-1, 0], rise[-1, 1]
    west, east = rise[0, -1], rise[0, 1]
    south_west, south, south_east = rise[1, -1], rise[1, 0], rise[1, 1]
    # The first and second derivatives of the height, with x to the east and y to the north.
    dx = (north_east + 2 * east + south_east - north_west - 2 * west - south_west) / (8 * width)
    dy = (north_west + 2 * north + north_east - south_west - 2 * south - south_east) / (8 * height)
    dxx = (east + west) / width**2
    dyy = (south + north) / height**2
    dxy = (north_east + south_west - north_west - south_east) / (4 * width * height)

    squared_gradient = dx**2 + dy**2
    divisor = np.where(squared_gradient > 1e-12, squared_gradient, np.inf)  # a flat cell has no direction to curve in
    bend_downhill = -(dxx * dx**2 + 2 * dxy * dx * dy + dyy * dy**2) / divisor
    bend_along_contour = -(dxx * dy**2 - 2 * dxy * dx * dy + dyy * dx**2) / divisor
    attributes = {
        "slope": np.degrees(np.arctan(np.sqrt(squared_gradient))),
        "aspect": np.where(squared_gradient > 0, np.degrees(np.arctan2(-dx, -dy)) % 360, 0),
        "profile_curvature": bend_downhill / (1 + squared_gradient) ** 1.5,
        "plan_curvature": bend_along_contour / np.sqrt(divisor),
        "tangential_curvature": bend_along_contour / np.sqrt(1 + squared_gradient),
    }
    return {name: np.where(np.isnan(dem), np.nan, cells) for name, cells in attributes.items()}


def _filled(dem: Floats) -> Floats:
    """The DEM with each depression filled to the level at which it spills.

    The cells are gathered into basins, each around a pit. A basin's level is that of the highest pass on its lowest way
    out, and those ways make up the minimum spanning tree of the passes.
    """
    padded = np.pad(np.nan_to_num(dem, nan=-np.inf), 1, constant_values=-np.inf)
    basins = _basins(padded)
    if basins.max() == 0:
        return dem
    return np.maximum(dem, _spill_levels(padded, basins)[basins].reshape(padded.shape)[1:-1, 1:-1])


def _basins(padded: Floats) -> Integers:
    """The basin of each cell of a DEM, flattened. Its rim and its empty cells are at minus infinity, in basin 0."""
    heights, columns = padded.ravel(), padded.shape[1]
    cells = np.flatnonzero(heights > -np.inf)
    lowest = heights[cells]
    downhill = np.zeros(len(heights), int)
    downhill[cells] = cells
    for down, across in _STEPS:
        neighbours = cells + down * columns + across
        # On a flat, a cell drains only to an earlier one, so that the water cannot go round in a circle.
        is_lower = heights[neighbours] <= lowest if (down, across) < (0, 0) else heights[neighbours] < lowest
        downhill[cells[is_lower]] = neighbours[is_lower]
        lowest[is_lower] = heights[neighbours[is_lower]]
    while not np.array_equal(further := downhill[downhill], downhill):  # each round doubles the way, down to the pit
        downhill = further
    is_pit = downhill == np.arange(len(heights))
    return (np.cumsum(is_pit) - 1)[downhill]


def _spill_levels(padded: Floats, basins: Integers) -> Floats:
    """For each basin, the height of the highest pass on its lowest way to basin 0."""
    heights, columns = padded.ravel(), padded.shape[1]
    count = basins.max() + 1
    pairs, passes = [], []
    for step in (1, columns - 1, columns, columns + 1):  # east, south-west, south and south-east
        divide = np.flatnonzero(basins[:-step] != basins[step:])
        this_side, that_side = basins[divide], basins[divide + step]
        pairs.append(np.minimum(this_side, that_side) * count + np.maximum(this_side, that_side))
        passes.append(np.maximum(heights[divide], heights[divide + step]))
    order = np.argsort(np.concatenate(passes))
    levels = np.append(-np.inf, np.concatenate(passes)[order])
    joined, rank = np.unique(np.concatenate(pairs)[order], return_index=True)  # the lowest pass between two basins
    ends = tuple(basin.astype(np.int32) for basin in np.divmod(joined, count))

    # The graph holds each pass's place in `levels` and not its height, as a weight of zero would mean no pass.
    tree = csgraph.minimum_spanning_tree(sparse.csr_matrix((rank + 1.0, ends), shape=(count, count))).tocoo()
    outward = np.maximum(csgraph.breadth_first_order(tree, 0, directed=False)[1], 0)  # the next basin on the way out
    inner_end = np.where(outward[tree.row] == tree.col, tree.row, tree.col)
    highest = np.zeros(count, int)
    highest[inner_end] = tree.data
    while outward.any():
        highest = np.maximum(highest, highest[outward])
        outward = outward[outward]
    return levels[highest]


def _receivers(surface: Floats, width: float, height: float) -> Integers:
    """For each cell of a filled surface with an empty rim, the flat index of the cell that it drains to, or its own."""
    heights, columns = surface.ravel(), surface.shape[1]
    steps = {down * columns + across: np.hypot(down * height, across * width) for down, across in _STEPS}
    inner = slice(columns + 1, len(heights) - columns - 1)
    moves = np.zeros(len(heights), int)
    steepest = np.zeros(len(heights))
    is_inland = ~np.isnan(heights)
    for step, length in steps.items():
        fall = (heights[inner] - heights[inner.start + step : inner.stop + step]) / length
        is_steeper = fall > steepest[inner]
        np.copyto(steepest[inner], fall, where=is_steeper)
        moves[inner][is_steeper] = step
        is_inland[inner] &= ~np.isnan(fall)
    receivers = np.arange(len(heights)) + moves
    is_flat = is_inland & (moves == 0)
    flat = np.flatnonzero(is_flat)
    if len(flat):  # these drain along the shortest way over level ground to a cell that has a way down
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
    counts = np.ones(surface.size)
    reached = _receivers(surface, width, height)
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
    gradient = np.maximum(np.tan(np.radians(slope_degrees)), _LEAST_GRADIENT)
    return np.log(accumulation * cell_size / gradient)


def relative_elevation(dem: Floats, width: float, height: float, radius: float) -> Floats:
    """Each cell's height above the mean of the cells whose centres lie within `radius`."""
    down, across = min(int(radius // height), dem.shape[0]), min(int(radius // width), dem.shape[1])
    rows, columns = np.arange(-down, down + 1), np.arange(-across, across + 1)
    disc = (np.hypot(rows[:, None] * height, columns * width) <= radius) * 1.0
    centred = dem - np.nanmean(dem)  # the rounding of the FFT grows with the heights
    counts = np.maximum(np.round(signal.fftconvolve(~np.isnan(dem) * 1.0, disc, "same")), 1)
    mean_around = signal.fftconvolve(np.nan_to_num(centred), disc, "same") / counts
    return np.asarray(centred - mean_around)


def filled_outwards(cells: Floats, reach: int) -> Floats:
    """Fill the empty cells that lie within `reach` cells of data with the nearest value."""
    distance, nearest = ndimage.distance_transform_edt(np.isnan(cells), return_indices=True)
    return np.where(distance <= reach, cells[tuple(nearest)], np.nan)
