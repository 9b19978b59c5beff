"""A polygon map as groups of a grid's cells, which are what area-to-point kriging works on."""

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError, counted, listing
from bis.methods.base.polygons import rasterised
from bis.stats.arrays import Floats, Integers, Mask, groups
from bis.stats.disaggregation.supports import Support
from bis.stats.geometry.grid import Grid

_LOOSE_BLOCK = 16  # cells along the side of a group of cells that lie in no polygon


class PolygonCells:
    """The `usable` cells of a grid, numbered row by row, grouped by the polygons of the map `name`.

    `polygons` are those of `all_polygons` whose `value` can be used, `numbers` their positions there, and `own_cells`
    their cells. `other_cells` holds the cells of each other polygon, and blocks of the cells that lie in none. `notes`
    tells of awkward polygons.
    """

    def __init__(self, name: str, polygons: pd.DataFrame, grid: Grid, usable: Mask) -> None:
        self.grid, self.all_polygons, shapes = grid, polygons, polygons.geometry.to_numpy()
        self.rows, self.columns = np.nonzero(usable)
        self._numbers = np.where(usable, np.cumsum(usable).reshape(usable.shape) - 1, -1)
        self.owner = rasterised(shapes, grid)[usable]
        sizes = np.bincount(self.owner + 1, minlength=len(polygons) + 1)[1:]
        inner = shapely.get_coordinates(shapely.point_on_surface(shapes))
        has_value, cell = polygons.value.notna().to_numpy(), self.cell_at(inner)
        used = has_value & ((sizes > 0) | (cell >= 0))
        if not (used & (sizes > 0)).any():
            raise BisError(
                f"No polygon of '{name}' with a value holds a cell of the grid. "
                "Check their extents, or use a finer grid."
            )
        is_cut = sizes * grid.cell_area < 0.8 * shapely.area(shapes) - 4 * grid.cell_area
        fates = {
            "have no value; their cells are predicted from the others": ~has_value,
            "lie outside the mapped cells, and are not used": has_value & ~used,
            "hold no cell's centre, and enter as points": used & (sizes == 0),
            "are only partly mapped; their value holds for that part": used & (sizes > 0) & is_cut,
        }
        self.notes = [
            f"{counted(which.sum(), 'polygon')} {fate} ({listing(polygons.id[which], 5)})."
            for fate, which in fates.items()
            if which.any()
        ]
        self.polygons = polygons[used].assign(x=inner[used, 0], y=inner[used, 1], cell=cell[used])
        self.numbers = np.flatnonzero(used)
        loose = len(polygons) + self.rows // _LOOSE_BLOCK * grid.width + self.columns // _LOOSE_BLOCK
        labels = np.where(self.owner >= 0, self.owner, loose)
        by_label = {int(labels[each[0]]): each for each in groups(labels)}
        self.own_cells = [by_label.pop(number, np.empty(0, int)) for number in self.numbers.tolist()]
        self.other_cells = list(by_label.values())

    def cell_at(self, xy: Floats) -> Integers:
        """The number of the mapped cell at each point (n, 2), or -1."""
        rows, columns = self.grid.cell_of(xy)
        inside = (rows >= 0) & (rows < self.grid.height) & (columns >= 0) & (columns < self.grid.width)
        return np.where(inside, self._numbers[rows * inside, columns * inside], -1)

    def support(self, cells: Integers) -> Support:
        """The support that consists of some cells."""
        return Support.of_cells(self.grid, self.rows[cells], self.columns[cells])
