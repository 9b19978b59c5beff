"""The cells of a map that names no raster for them: those in a polygon map, or in the surroundings of the points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import shapely
from scipy.spatial import cKDTree

from bis.errors import BisError, TooLittleDataError
from bis.messages import Command
from bis.methods.base.parameters import Keys, Positive, Product
from bis.methods.base.result import amount
from bis.stats.arrays import Floats, Mask
from bis.stats.geometry.cell_shares import cell_shares
from bis.stats.geometry.grid import Grid, Window, cells_at

MOST_CELLS = 2e9
_MOST_CELLS_IN_BOX = 2e8
"""The cap on a default grid, with its empty cells."""
_NEIGHBOUR_AT_RANDOM = 0.47
"""The median distance to the nearest neighbour among random points, in mean spacings."""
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
        self.name = name
        self.shape = shape
        self.bounds = shape.bounds
        self.area = shape.area

    def holds(self, grid: Grid) -> Mask:
        """Which cells of a grid are mapped."""
        return cell_shares(self.shape, grid) > 0


class Surroundings:
    """The land that the points can vouch for: the gaps between them, and a margin around them.

    The margin is the points' mean spacing, as cross-validation tests no greater distance among evenly spread points.
    Clusters are tested across wider gaps, so their margin may be up to 3% of the area's length. Inside the points'
    convex hull the land reaches 5 times the spacing. A few points far from the rest do not change these distances.
    """

    name = "the surroundings of the points"

    def __init__(self, xy: Floats) -> None:
        xy = np.unique(xy, axis=0)
        if len(xy) < 2:
            raise TooLittleDataError(
                "All the points lie at one place, so they have no surroundings to map.", "Give a grid."
            )
        self.tree = cKDTree(xy)
        self.hull = shapely.multipoints(xy).convex_hull
        to_neighbour = self.tree.query(xy, [2])[0][:, 0]
        to_centre = np.hypot(*(xy - np.median(xy, axis=0)).T)
        without_strays = shapely.multipoints(xy[to_centre <= 5 * np.quantile(to_centre, 0.75)])
        count, outline = shapely.get_num_geometries(without_strays), without_strays.convex_hull
        # Points along a line enclose no area, and are spaced by its length.
        spacing = max(math.sqrt(outline.area / count), outline.length / 2 / count)
        clustering = np.clip(_NEIGHBOUR_AT_RANDOM * spacing / np.median(to_neighbour), 1, 4.5)
        widest = max(spacing, 0.06 * shapely.minimum_bounding_radius(without_strays))
        self.reach = float(min(clustering * spacing, widest))
        self.gap = 5 * spacing
        self.bounds = self.hull.buffer(self.reach).bounds
        self.area = outline.buffer(self.reach).area
        shapely.prepare(self.hull)

    def holds(self, grid: Grid) -> Mask:
        """Which cells of a grid are mapped. The cell of a point always is."""
        left, bottom, right, top = grid.bounds
        reach = max(self.reach, 0.71 * grid.cell_width)  # half a cell's diagonal
        furthest = max(self.gap, reach)
        from_centre = self.tree.query([(left + right) / 2, (bottom + top) / 2])[0]
        if from_centre > math.hypot(right - left, top - bottom) / 2 + furthest:
            return np.zeros(grid.whole.shape, bool)
        xy = grid.centres(*np.indices(grid.whole.shape).reshape(2, -1))
        distances = self.tree.query(xy, distance_upper_bound=furthest)[0]
        inside = distances <= reach
        may_be_gap = ~inside & np.isfinite(distances)
        inside[may_be_gap] = shapely.contains_xy(self.hull, xy[may_be_gap])
        return inside.reshape(grid.whole.shape)


def suitable_cell(extent: Extent, points: int, rasters: Sequence[Grid]) -> float:
    """The cell of the finest raster if that is reasonable, or else a round size with about 100 cells to a point."""
    fewest_cells, most_cells = _USUAL_CELLS
    finest = min((min(raster.cell_width, raster.cell_height) for raster in rasters), default=math.inf)
    left, bottom, right, top = extent.bounds
    box_area = (right - left) * (top - bottom)
    smallest = math.sqrt(max(extent.area / most_cells, box_area / _MOST_CELLS_IN_BOX))
    if smallest <= finest <= math.sqrt(extent.area / fewest_cells):
        is_round = float(f"{finest:.6g}") == finest
        return finest if is_round else float(f"{finest:.2g}")
    wanted_cells = np.clip(100 * points, 10_000, most_cells / 4)
    return _rounded(max(math.sqrt(extent.area / wanted_cells), smallest))


def _rounded(size: float) -> float:
    """The nearest of 1, 2, 2.5, 5, 10, 20 and so on, by ratio."""
    power_of_ten = 10.0 ** math.floor(math.log10(size))
    step = min((1, 2, 2.5, 5, 10), key=lambda step: abs(math.log(step * power_of_ten / size)))
    return float(f"{step * power_of_ten:.2g}")


def grid_over(extent: Extent, cell: float, rasters: Sequence[Grid], srid: int) -> Grid:
    """A grid that lines up with the first raster that has such cells, or else with multiples of the cell."""
    alike = (raster for raster in rasters if np.allclose([raster.cell_width, raster.cell_height], cell, 1e-9, 0))
    anchor = next(alike, Grid(0, 0, cell, cell, 1, 1, srid))
    grid = anchor.part(anchor.covering(extent.bounds))
    if grid.width * grid.height > MOST_CELLS:
        raise BisError(
            f"Cells of {amount(cell, 'm')} would make a grid of {grid.width:,} by {grid.height:,}.",
            "Choose a larger cell or a smaller area. " + Command("check") + " finds points that lie far from the rest.",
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
