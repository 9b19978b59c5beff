"""The traces that sites leave in a map, and a smooth form of the map that has none.

An interpolated map bends towards each sample, and most sharply in the sample's own cell. Blurring does not hide that,
since a blur can be undone. The smooth form is instead made from fewer numbers than it would take to place the sites.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bis.stats.arrays import Floats, Integers
from bis.stats.geometry.grid import Grid, Reader, Window

_ADJACENT = 1.5
"""The distance in cells within which a guess has found a site: its own cell, or one of the eight around it."""
_MARGIN = 3
"""The cells that are read around a tile: one for each time that the Laplacian is taken, and one to find its peaks."""
_WITHOUT_MARGIN = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
_SMALLEST_SQUARE = 4
"""In cells. A smaller square would itself place a site to within a cell."""


def share_traced(read: Reader, grid: Grid, sites: Floats) -> float:
    """How well a map's sharpest bends point to its sites (n, 2): 0 is no better than chance, and 1 is without fail.

    As many guesses are made as there are sites. A rough map has cusps at its sites, which the Laplacian finds. In a
    smooth one they show only when it is taken twice. The better of the two counts.
    """
    site_cells = np.unique(np.column_stack(grid.cell_of(sites)), axis=0)
    nearest_site = KDTree(site_cells)
    bends: dict[int, list[Floats]] = {1: [], 2: []}
    mapped_count = near_count = 0
    for tile in grid.tiles():
        surroundings = read(tile.padded(_MARGIN))
        for times, bends_so_far in bends.items():
            bends_so_far.append(_sharpest(_bends_in(surroundings, tile, times), len(site_cells)))
        mapped_cells = np.argwhere(~np.isnan(surroundings[_WITHOUT_MARGIN])) + np.array([tile.row, tile.column])
        mapped_count += len(mapped_cells)
        near_count += int(np.isfinite(nearest_site.query(mapped_cells, distance_upper_bound=_ADJACENT)[0]).sum())
    if near_count == mapped_count:  # every cell lies beside a site, so none can be singled out
        return 0.0
    chance, best_hit_rate = near_count / mapped_count, 0.0
    for bends_by_tile in bends.values():
        guesses = _sharpest(np.concatenate(bends_by_tile), len(site_cells))[:, :2]
        if len(guesses):
            best_hit_rate = max(best_hit_rate, float(np.mean(nearest_site.query(guesses)[0] < _ADJACENT)))
    return max(0.0, (best_hit_rate - chance) / (1 - chance))


def _bends_in(surroundings: Floats, tile: Window, times: int) -> Floats:
    """The row, the column and the sharpness (m, 3) of each cell that bends at least as much as its neighbours."""
    curvature = surroundings
    for _ in range(times):
        curvature = ndimage.laplace(curvature)
    sharpness = np.nan_to_num(np.abs(curvature))
    is_peak = (sharpness > 0) & (sharpness == ndimage.maximum_filter(sharpness, size=3))
    rows, columns = np.nonzero(is_peak[_WITHOUT_MARGIN])
    return np.column_stack([rows + tile.row, columns + tile.column, sharpness[_WITHOUT_MARGIN][rows, columns]])


def _sharpest(bends: Floats, count: int) -> Floats:
    return bends[np.argsort(-bends[:, 2], kind="stable")[:count]]


def without_pattern(read: Reader, covariates: Sequence[Reader], grid: Grid, in_logarithms: bool) -> Reader:
    """A reader of the map less the covariates' pattern, as a stranger who has those could make it.

    The regression is of the bends, as the smooth part that the sites add would disturb one of the values.
    """

    def layers_in(window: Window) -> Floats:
        cells = read(window)
        if in_logarithms:
            cells = np.log(np.where(cells > 0, cells, np.nan))
        return np.array([cells, *(covariate(window) for covariate in covariates)], float)

    products = np.zeros((1 + len(covariates),) * 2)
    for tile in grid.tiles():
        bends = np.array([ndimage.laplace(cells)[_WITHOUT_MARGIN].ravel() for cells in layers_in(tile.padded(_MARGIN))])
        bends = bends[:, ~np.isnan(bends).any(axis=0)]
        products += bends @ bends.T
    slopes = np.linalg.lstsq(products[1:, 1:], products[1:, 0])[0]
    return lambda window: np.tensordot(np.r_[1, -slopes], layers_in(window), 1)


def trimmed(read: Reader, grid: Grid, side: int) -> Reader:
    """A reader of the map in just those squares of `side` cells whose four sides are mapped.

    The outline crosses no such square, not even with the notch between two sites.
    """
    is_mapped = np.zeros((grid.height // side + 2, grid.width // side + 2), bool)
    along_top, along_left = np.zeros((2, *is_mapped.shape), int)
    for tile in grid.tiles():
        rows, columns = np.nonzero(~np.isnan(read(tile)))
        rows, columns = rows + tile.row, columns + tile.column
        for counts, is_on_side in ((along_top, rows % side == 0), (along_left, columns % side == 0)):
            np.add.at(counts, (rows[is_on_side] // side, columns[is_on_side] // side), 1)
        is_corner = (rows % side == 0) & (columns % side == 0)
        is_mapped[rows[is_corner] // side, columns[is_corner] // side] = True
    has_top, has_left = along_top == side, along_left == side
    is_whole = has_top[:-1, :-1] & has_top[1:, :-1] & has_left[:-1, :-1] & has_left[:-1, 1:] & is_mapped[1:, 1:]

    def read_trimmed(window: Window) -> Floats:
        rows, columns = np.ogrid[window.slices]
        return np.where(is_whole[rows // side, columns // side], read(window), np.nan)

    return read_trimmed


def square_side(mapped_cells: int, site_count: int) -> int:
    """The side in cells of a square that holds one site on average.

    Each square gives away one number, and a site has three that are unknown: its x, its y and its value.
    """
    return max(_SMALLEST_SQUARE, math.ceil(math.sqrt(mapped_cells / site_count)))


def smoothed(read: Reader, grid: Grid, side: int) -> Reader:
    """A reader of the map that is interpolated between its local means at the corners of squares of `side` cells.

    A cell weighs in the mean at a corner just as that corner weighs in the cell, so the map keeps its overall mean.
    Empty cells stay empty.
    """
    corner_count = (grid.height // side + 2) * (grid.width // side + 2)
    sums, weights = np.zeros((2, corner_count))
    for tile in grid.tiles():
        cells = read(tile)
        is_mapped = ~np.isnan(cells)
        for corners, weight in _corners_around(tile, grid, side):
            np.add.at(sums, corners[is_mapped], (weight * cells)[is_mapped])
            np.add.at(weights, corners[is_mapped], weight[is_mapped])
    local_means = np.divide(sums, weights, out=np.zeros(corner_count), where=weights > 0)

    def read_smoothed(window: Window) -> Floats:
        cells = sum(weight * local_means[corners] for corners, weight in _corners_around(window, grid, side))
        return np.where(np.isnan(read(window)), np.nan, cells)

    return read_smoothed


def _corners_around(window: Window, grid: Grid, side: int) -> Iterator[tuple[Integers, Floats]]:
    """For each of the four corners of a cell's square, that corner's number and its bilinear weight (rows, columns)."""
    rows, columns = np.ogrid[window.slices]
    down, across = (rows % side + 0.5) / side, (columns % side + 0.5) / side
    corners_in_a_row = grid.width // side + 2
    top_left = rows // side * corners_in_a_row + columns // side
    yield top_left, (1 - down) * (1 - across)
    yield top_left + 1, (1 - down) * across
    yield top_left + corners_in_a_row, down * (1 - across)
    yield top_left + corners_in_a_row + 1, down * across
