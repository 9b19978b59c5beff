"""Sampling plans for a farm or a district: directed, on a grid, and by spatial coverage."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError
from bis.methods.base.polygons import cells_in
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid
from bis.stats.sampling.clusters import Components, kmeans, nearest_centre
from bis.stats.sampling.directed import directed_sample
from bis.stats.sampling.probability_samples import choose_by_size, points_in
from bis.store.jobs.inputs import Inputs

_MOST_SQUARES = 1_000_000


@dataclass(frozen=True)
class Guide:
    """A guide raster (rows, columns), NaN outside the area, and the cells in which a point may lie."""

    grid: Grid
    cells: Floats
    allowed: np.ndarray
    share_known: float = 1.0
    """The share of the land to sample on which the guide has data."""


@dataclass(frozen=True)
class Plan:
    """Points in order of choice, how many were wanted, and the square strata if there are any."""

    points: pd.DataFrame
    wanted: int
    squares: Any = None


def read_guide(inputs: Inputs, names: list[str], area: Any, inner: Any) -> Guide:
    """The guide: one raster, or the first principal component of several. Without an `area` all its cells count."""
    grid = inputs.grid(names[0])
    if any(inputs.version(name).content.is_categorical for name in names):
        raise BisError("A guide of classes cannot be interpolated. Use it as strata in a stratified sample.")
    window = grid.whole if area is None else grid.covering(area.bounds).overlap(grid.whole)
    if window is not None:
        stack, grid = np.array([inputs.raster(name).on(grid).read(window) for name in names]), grid.part(window)
        masks = np.zeros((2, *window.shape), bool)
        for mask, shape in zip(masks, (area, inner), strict=True):
            mask[... if shape is None else cells_in(shape, grid)] = True
        known = masks[0] & ~np.isnan(stack).any(axis=0)
    if window is None or not (known & masks[1]).any():
        raise BisError(
            "The guide has no cell with data in the area, less its buffer. Check the extent and CRS of each."
        )
    for name, values in zip(names, stack[:, known], strict=True):
        if not np.ptp(values):
            raise BisError(
                f"The guide '{name}' is constant in the area, so it directs nothing. "
                'Use another, or algorithm = "regular_grid".'
            )
    cells, rows = np.full(known.shape, np.nan), stack[:, known].T
    cells[known] = rows[:, 0] if len(names) == 1 else Components.fit(rows, standardise=True).scores(rows, 1)[:, 0]
    if inner is None:
        return Guide(grid, cells, masks[1])
    on_grid = shapely.intersection(inner, shapely.box(*grid.bounds)).area / inner.area
    return Guide(grid, cells, masks[1], on_grid * known[masks[1]].mean())


def _square_grid(area: Any, side: float, shift: tuple[float, float] = (0, 0)) -> Grid:
    """Squares centred on the area, or shifted by up to one."""
    left, bottom, right, top = area.bounds
    width, height = (int(np.ceil(span / side - 1e-9)) + 2 * any(shift) for span in (right - left, top - bottom))
    if width * height > _MOST_SQUARES:
        raise BisError(
            f"Squares of {side:g} m are too many for this area. Give a grid_size of at least "
            f"{np.ceil(side * np.sqrt(width * height / _MOST_SQUARES)):g}."
        )
    across, down = (left + right - width * side) / 2, (top + bottom + height * side) / 2
    return Grid(across + shift[0] * side, down + shift[1] * side, side, side, width, height, 0)


def _clipped(area: Any, grid: Grid) -> Any:
    centres, half = grid.centres(*np.mgrid[grid.whole.slices].reshape(2, -1)), grid.cell_width / 2
    squares = shapely.box(*(centres - half).T, *(centres + half).T)
    shapely.prepare(area)
    cut = ~shapely.contains(area, squares)
    squares[cut] = shapely.intersection(squares[cut], area)
    flat = shapely.get_type_id(squares) == 7
    squares[flat] = shapely.buffer(squares[flat], 0)
    return squares


def _points(xy: Floats) -> pd.DataFrame:
    return pd.DataFrame(np.reshape(xy, (-1, 2)), columns=["x", "y"])


def regular_grid(area: Any, count: int | None, side: float) -> Plan:
    """The centres that the area covers. Given a count, the grid is shifted to come as near to it as it can."""
    steps = np.arange(8) / 8 if count else [0.0]
    grids = [_square_grid(area, side, (across, down)) for down in steps for across in steps]
    grid = min(grids, key=lambda each: abs(len(cells_in(area, each)[0]) - (count or 0)))
    xy, squares = grid.centres(*cells_in(area, grid)), _clipped(area, grid)
    return Plan(_points(xy), len(xy), squares[shapely.area(squares) > 0])


def grid_random(area: Any, count: int | None, side: float, min_distance: float, random: np.random.Generator) -> Plan:
    """A random point in each square. A clipped square's chance is its share of a whole one."""
    squares = _clipped(area, _square_grid(area, side))
    chosen = squares[choose_by_size(shapely.area(squares) / side**2, random, count)]
    xy = points_in(chosen, random)
    for number in range(1, len(xy)) if min_distance else ():
        tries = np.vstack([xy[number], points_in(chosen[[number] * 200], random)])
        near = xy[:number][np.hypot(*(xy[:number] - xy[number]).T) < min_distance + 1.5 * side]
        free = (np.linalg.norm(tries[:, None] - near, axis=2) >= min_distance).all(axis=1)
        xy[number] = tries[np.argmax(free)] if free.any() else np.nan
    return Plan(_points(xy).dropna(ignore_index=True), len(chosen), squares[shapely.area(squares) > 0])


def directed(
    guide: Guide, area: Any, count: int | None, side: float | None, min_distance: float, random: np.random.Generator
) -> Plan:
    """Points where they best reconstruct the guide. With a `side`, each square gets one, as in `grid_random`."""
    rows, columns = np.nonzero(~np.isnan(guide.cells))
    allowed, strata, squares, grid = guide.allowed[rows, columns], None, None, guide.grid
    xy = grid.centres(rows, columns)
    if side:
        lattice = _square_grid(area, side)
        squares = _clipped(area, lattice)
        strata = np.ravel_multi_index(lattice.cell_of(xy), lattice.whole.shape, mode="clip")
        sizes = shapely.area(squares) / side**2 * (np.bincount(strata, allowed, len(squares)) > 0)
        chosen = choose_by_size(sizes, random, count and min(count, int(np.count_nonzero(sizes))))
        allowed, count = allowed & chosen[strata], count or int(chosen.sum())
        squares = squares[shapely.area(squares) > 0]
    local = np.column_stack([columns * grid.cell_width, rows * grid.cell_height])  # exact, so that ties are ties
    found = directed_sample(
        local, guide.cells[rows, columns], min(count or 0, len(rows)), allowed, min_distance, strata
    )
    scores = {"guide": guide.cells[rows, columns][found.cells], "mae": found.mae, "rmse": found.rmse}
    return Plan(_points(xy[found.cells]).assign(**scores), count or 0, squares)


def coverage(area: Any, count: int, existing: Floats, random: np.random.Generator) -> Plan:
    """The centres of k-means clusters of the area, around any existing points (Walvoort, Brus and de Gruijter 2010)."""
    finest = 1.01 * np.sqrt(area.envelope.area / _MOST_SQUARES)
    side = max(np.sqrt(area.area / max(10_000, 25 * (count + len(existing)))), finest)
    grid = _square_grid(area, side)
    places = grid.centres(*cells_in(area, grid))
    centres = kmeans(places, min(count, len(places)), random, existing)
    outside = ~shapely.contains_xy(area, *centres.T)
    centres[outside] = places[nearest_centre(centres[outside], places)]
    return Plan(_points(centres), count)
