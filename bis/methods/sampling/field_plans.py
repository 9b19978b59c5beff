"""Sampling plans for a farm or a district: directed, on a grid, and by spatial coverage."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError
from bis.methods.base.polygons import cells_in
from bis.stats.arrays import Floats, Mask
from bis.stats.geometry.grid import Grid
from bis.stats.sampling.clusters import Components, kmeans, nearest_centre
from bis.stats.sampling.directed import directed_sample
from bis.stats.sampling.probability_samples import choose_by_size, points_in
from bis.store.jobs.inputs import Inputs

_MOST_SQUARES = 1_000_000
_GRID_SHIFTS = 8
"""A regular grid is tried at so many offsets along each axis, to come near a count."""
_TRIES_PER_SQUARE = 200
_FEWEST_COVERAGE_CELLS, _COVERAGE_CELLS_PER_POINT = 10_000, 25


@dataclass(frozen=True)
class Guide:
    """A guide raster (rows, columns), NaN outside the area, and the cells in which a point may lie."""

    grid: Grid
    cells: Floats
    is_allowed: Mask
    share_known: float = 1.0
    """The share of the land to sample on which the guide has data."""


@dataclass(frozen=True)
class Plan:
    """Points in order of choice, how many were wanted, and the square strata if there are any."""

    points: pd.DataFrame
    wanted: int
    squares: Any = None


def read_guide(inputs: Inputs, names: list[str], area: Any, land_to_sample: Any) -> Guide:
    """The guide: one raster, or the first principal component of several.

    It is to be reconstructed over the `area`, from points on the `land_to_sample`. For either, None is all its cells.
    """
    whole_grid = inputs.grid(names[0])
    if any(inputs.version(name).content.is_categorical for name in names):
        raise BisError("A guide of classes cannot be interpolated.", "Use it as strata in a stratified sample.")
    no_data = BisError(
        "The guide has no cell with data in the area, less its buffer.", "Check the extent and CRS of each."
    )
    window = whole_grid.whole if area is None else whole_grid.covering(area.bounds).overlap(whole_grid.whole)
    if window is None:
        raise no_data
    rasters = np.array([inputs.raster(name).on(whole_grid).read(window) for name in names])
    grid = whole_grid.part(window)
    is_known = _is_inside(area, grid) & ~np.isnan(rasters).any(axis=0)
    is_allowed = _is_inside(land_to_sample, grid)
    if not (is_known & is_allowed).any():
        raise no_data
    for name, values in zip(names, rasters[:, is_known], strict=True):
        if not np.ptp(values):
            raise BisError(
                f"The guide '{name}' is constant in the area, so it directs nothing.",
                'Use another, or algorithm = "regular_grid".',
            )

    known_values = rasters[:, is_known].T
    if len(names) > 1:
        known_values = Components.fit(known_values, standardise=True).scores(known_values, 1)
    cells = np.full(is_known.shape, np.nan)
    cells[is_known] = known_values[:, 0]
    if land_to_sample is None:
        return Guide(grid, cells, is_allowed)
    share_on_grid = shapely.intersection(land_to_sample, shapely.box(*grid.bounds)).area / land_to_sample.area
    return Guide(grid, cells, is_allowed, share_on_grid * is_known[is_allowed].mean())


def _is_inside(shape: Any, grid: Grid) -> Mask:
    """Which cells have their centre in a shape. Without one, all do."""
    if shape is None:
        return np.ones(grid.whole.shape, bool)
    is_inside = np.zeros(grid.whole.shape, bool)
    is_inside[cells_in(shape, grid)] = True
    return is_inside


def _square_grid(area: Any, side_m: float, shift: tuple[float, float] = (0, 0)) -> Grid:
    """Squares centred on the area, or shifted by up to one."""
    left, bottom, right, top = area.bounds
    margin = 2 if any(shift) else 0  # a square more on either side, so that a shifted grid still covers the area
    width = int(np.ceil((right - left) / side_m - 1e-9)) + margin
    height = int(np.ceil((top - bottom) / side_m - 1e-9)) + margin
    if width * height > _MOST_SQUARES:
        least_side_m = np.ceil(side_m * np.sqrt(width * height / _MOST_SQUARES))
        raise BisError(
            f"Squares of {side_m:g} m are too many for this area.", f"Give a grid_size of at least {least_side_m:g}."
        )
    grid_left = (left + right - width * side_m) / 2 + shift[0] * side_m
    grid_top = (top + bottom + height * side_m) / 2 + shift[1] * side_m
    return Grid(grid_left, grid_top, side_m, side_m, width, height, 0)


def _clipped_squares(area: Any, grid: Grid) -> Any:
    """The part of each of a grid's squares that lies in the area. Some are empty."""
    centres = grid.centres(*np.mgrid[grid.whole.slices].reshape(2, -1))
    half_side = grid.cell_width / 2
    squares = shapely.box(*(centres - half_side).T, *(centres + half_side).T)
    shapely.prepare(area)
    is_cut = ~shapely.contains(area, squares)
    squares[is_cut] = shapely.intersection(squares[is_cut], area)
    # Where the area also touches a square's edge, the intersection has lines or points, which a buffer of 0 drops.
    is_mixed = shapely.get_type_id(squares) == shapely.GeometryType.GEOMETRYCOLLECTION
    squares[is_mixed] = shapely.buffer(squares[is_mixed], 0)
    return squares


def _not_empty(squares: Any) -> Any:
    return squares[shapely.area(squares) > 0]


def _points(xy: Floats) -> pd.DataFrame:
    return pd.DataFrame(np.reshape(xy, (-1, 2)), columns=["x", "y"])


def regular_grid(area: Any, count: int | None, side_m: float) -> Plan:
    """The centres that the area covers. Given a count, the grid is shifted to come as near to it as it can."""
    grid = _square_grid(area, side_m)
    if count:
        shifts = np.arange(_GRID_SHIFTS) / _GRID_SHIFTS
        shifted_grids = [_square_grid(area, side_m, (east, north)) for north in shifts for east in shifts]
        grid = min(shifted_grids, key=lambda shifted: abs(len(cells_in(area, shifted)[0]) - count))
    xy = grid.centres(*cells_in(area, grid))
    return Plan(_points(xy), len(xy), _not_empty(_clipped_squares(area, grid)))


def grid_random(area: Any, count: int | None, side_m: float, min_distance: float, random: np.random.Generator) -> Plan:
    """A random point in each square. A clipped square's chance is its share of a whole one."""
    squares = _clipped_squares(area, _square_grid(area, side_m))
    chosen_squares = squares[choose_by_size(shapely.area(squares) / side_m**2, random, count)]
    xy = points_in(chosen_squares, random)
    if min_distance:
        reach_m = min_distance + 1.5 * side_m  # a point moves by less than its square's diagonal
        for number in range(1, len(xy)):
            tries = np.vstack([xy[number], points_in(chosen_squares[[number] * _TRIES_PER_SQUARE], random)])
            earlier = xy[:number]
            nearby = earlier[np.hypot(*(earlier - xy[number]).T) < reach_m]
            is_far_enough = (np.linalg.norm(tries[:, None] - nearby, axis=2) >= min_distance).all(axis=1)
            xy[number] = tries[np.argmax(is_far_enough)] if is_far_enough.any() else np.nan
    return Plan(_points(xy).dropna(ignore_index=True), len(chosen_squares), _not_empty(squares))


def directed(
    guide: Guide, area: Any, count: int | None, side_m: float | None, min_distance: float, random: np.random.Generator
) -> Plan:
    """Points where they best reconstruct the guide. With a `side_m`, each square gets one, as in `grid_random`."""
    rows, columns = np.nonzero(~np.isnan(guide.cells))
    xy = guide.grid.centres(rows, columns)
    guide_values, is_allowed = guide.cells[rows, columns], guide.is_allowed[rows, columns]
    square_of_cell = squares = None
    if side_m:
        square_grid = _square_grid(area, side_m)
        squares = _clipped_squares(area, square_grid)
        square_of_cell = np.ravel_multi_index(square_grid.cell_of(xy), square_grid.whole.shape, mode="clip")
        has_allowed_cell = np.bincount(square_of_cell, is_allowed, len(squares)) > 0
        chances = shapely.area(squares) / side_m**2 * has_allowed_cell
        square_count = min(count, int(np.count_nonzero(chances))) if count else None
        is_chosen = choose_by_size(chances, random, square_count)
        is_allowed = is_allowed & is_chosen[square_of_cell]
        count = count or int(is_chosen.sum())
        squares = _not_empty(squares)
    wanted = count or 0
    # Positions within the grid are exact, so that ties are ties.
    local_xy = np.column_stack([columns * guide.grid.cell_width, rows * guide.grid.cell_height])
    sample = directed_sample(local_xy, guide_values, min(wanted, len(rows)), is_allowed, min_distance, square_of_cell)
    points = _points(xy[sample.cells]).assign(guide=guide_values[sample.cells], mae=sample.mae, rmse=sample.rmse)
    return Plan(points, wanted, squares)


def coverage(area: Any, count: int, existing_xy: Floats, random: np.random.Generator) -> Plan:
    """The centres of k-means clusters of the area, around any existing points (Walvoort, Brus and de Gruijter 2010)."""
    cell_count = max(_FEWEST_COVERAGE_CELLS, _COVERAGE_CELLS_PER_POINT * (count + len(existing_xy)))
    finest_side_m = 1.01 * np.sqrt(area.envelope.area / _MOST_SQUARES)
    grid = _square_grid(area, max(np.sqrt(area.area / cell_count), finest_side_m))
    cell_xy = grid.centres(*cells_in(area, grid))
    centres = kmeans(cell_xy, min(count, len(cell_xy)), random, existing_xy)
    is_outside = ~shapely.contains_xy(area, *centres.T)
    centres[is_outside] = cell_xy[nearest_centre(centres[is_outside], cell_xy)]
    return Plan(_points(centres), count)
