"""The cells of a map that names no raster for them: those in a polygon map, or in the surroundings of the points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import shapely
from scipy.spatial import cKDTree

from bis.errors import BisError, TooLittleDataError
from bis.methods.base.parameters import Keys, Positive, Product
from bis.methods.base.result import amount
from bis.stats.arrays import Floats, Mask
from bis.stats.geometry.cell_shares import cell_shares
from bis.stats.geometry.grid import Grid, Window, cells_at

MOST_CELLS = 2e9
_USUAL_CELLS = (2_000, 4_000_000)
"""A covariate's own cells are taken if the area holds between so many of them."""


class GridKeys(Keys):
    """A grid that is laid out for the job."""

    within: Product | None = None
    """A polygon map whose polygons are mapped. By default the surroundings of the points."""
    cell: Positive | None = None
    """The side of a cell in metres. By default that of the finest covariate, or one that suits the area."""


class Extent(Protocol):
    """An area to map. `area` is in square metres."""

    name: str
    bounds: tuple[float, float, float, float]
    area: float

    def holds(self, grid: Grid) -> Mask:
        """Which cells of a grid, such as one tile, are mapped."""


class Polygons:
    """The cells that a geometry covers any part of, so that the map fills even a narrow polygon."""

    def __init__(self, name: str, shape: Any) -> None:
        self.name, self.shape, self.bounds, self.area = name, shape, shape.bounds, shape.area

    def holds(self, grid: Grid) -> Mask:
        """Which cells of a grid are mapped."""
        return cell_shares(self.shape, grid) > 0


class Surroundings:
    """The land near the points, and the gaps between them.

    It reaches 2.5 times the usual distance between neighbours, or 3% of the area's length if that is more, but between
    1 and 4.5 times the mean spacing. Inside the points' convex hull it reaches 5 times that spacing. A few points far
    from the rest do not change these distances.
    """

    name = "the surroundings of the points"

    def __init__(self, xy: Floats) -> None:
        xy = np.unique(xy, axis=0)
        if len(xy) < 2:
            raise TooLittleDataError(
                "All the points lie at one place, so they have no surroundings to map. Give a grid."
            )
        self.tree, self.hull = cKDTree(xy), shapely.multipoints(xy).convex_hull
        nearest = self.tree.query(xy, [2])[0][:, 0]
        apart = np.hypot(*(xy - np.median(xy, axis=0)).T)
        body = shapely.multipoints(xy[apart <= 5 * np.quantile(apart, 0.75)])
        count = shapely.get_num_geometries(body)
        spacing = max(math.sqrt(body.convex_hull.area / count), body.convex_hull.length / 2 / count)
        reach = max(2.5 * np.median(nearest), 0.06 * shapely.minimum_bounding_radius(body))
        self.reach, self.gap = float(np.clip(reach, spacing, 4.5 * spacing)), 5 * spacing
        self.bounds, self.area = self.hull.buffer(self.reach).bounds, body.convex_hull.buffer(self.reach).area
        shapely.prepare(self.hull)

    def holds(self, grid: Grid) -> Mask:
        """Which cells of a grid are mapped. The cell of a point always is."""
        left, bottom, right, top = grid.bounds
        reach, diagonal = max(self.reach, 0.71 * grid.cell_width), math.hypot(right - left, top - bottom)
        if self.tree.query([(left + right) / 2, (bottom + top) / 2])[0] > diagonal / 2 + max(self.gap, reach):
            return np.zeros(grid.whole.shape, bool)
        xy = grid.centres(*np.indices(grid.whole.shape).reshape(2, -1))
        distances = self.tree.query(xy, distance_upper_bound=max(self.gap, reach))[0]
        inside, between = distances <= reach, (distances > reach) & np.isfinite(distances)
        inside[between] = shapely.contains_xy(self.hull, xy[between])
        return inside.reshape(grid.whole.shape)


def suitable_cell(extent: Extent, points: int, rasters: Sequence[Grid]) -> float:
    """The cell of the finest raster if that is reasonable, or else a round size with about 100 cells to a point."""
    fewest, most = _USUAL_CELLS
    finest = min((min(each.cell_width, each.cell_height) for each in rasters), default=math.inf)
    left, bottom, right, top = extent.bounds
    least = math.sqrt(max(extent.area / most, (right - left) * (top - bottom) / 2e8))
    if least <= finest <= math.sqrt(extent.area / fewest):
        return finest if float(f"{finest:.6g}") == finest else float(f"{finest:.2g}")
    wanted = max(math.sqrt(extent.area / np.clip(100 * points, 20_000, most / 4)), least)
    power = 10.0 ** math.floor(math.log10(wanted))
    return float(f"{min((1, 2, 2.5, 5, 10), key=lambda step: abs(math.log(step * power / wanted))) * power:.2g}")


def grid_over(extent: Extent, cell: float, rasters: Sequence[Grid], srid: int) -> Grid:
    """A grid that lines up with the first raster that has such cells, or else with multiples of the cell."""
    alike = (each for each in rasters if np.allclose([each.cell_width, each.cell_height], cell, 1e-9, 0))
    anchor = next(alike, Grid(0, 0, cell, cell, 1, 1, srid))
    grid = anchor.part(anchor.covering(extent.bounds))
    if grid.width * grid.height > MOST_CELLS:
        raise BisError(
            f"Cells of {amount(cell, 'm')} would make a grid of {grid.width:,} by {grid.height:,}. Choose a larger "
            "cell or a smaller area. `bis check` finds points that lie far from the rest."
        )
    return grid


@dataclass(frozen=True)
class Mapped:
    """An extent as a raster, which is 1 in the cells that are mapped and empty elsewhere."""

    extent: Extent
    grid: Grid

    def read(self, window: Window) -> Floats:
        """The cells of a window."""
        return np.where(self.extent.holds(self.grid.part(window)), 1.0, np.nan)

    def at(self, xy: Floats) -> Floats:
        """The cells at points (n, 2)."""
        return cells_at(self.read, self.grid, xy)
