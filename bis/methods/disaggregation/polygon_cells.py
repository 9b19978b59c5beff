"""A polygon map as groups of a grid's cells, which are what area-to-point kriging works on."""

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError, counted, listing
from bis.messages import Note
from bis.methods.base.polygons import rasterised
from bis.stats.arrays import Floats, Integers, Mask, groups
from bis.stats.disaggregation.supports import Support
from bis.stats.geometry.grid import Grid

_LOOSE_BLOCK = 16  # cells along the side of a group of cells that lie in no polygon
_MOSTLY_MAPPED, _LOST_TO_EDGES = 0.8, 4
"""A polygon is only partly mapped if its cells cover less than this share of it, less so many cells for its edges."""


class PolygonCells:
    """The mapped cells of a grid, numbered row by row, grouped by the polygons of the map `name`.

    `polygons` are those of `all_polygons` whose `value` can be used, `used_numbers` their positions there, and
    `cells_by_polygon` their cells. `other_cells` holds the cells of each other polygon, and blocks of the cells that
    lie in none. `notes` tells of awkward polygons.
    """

    def __init__(self, name: str, polygons: pd.DataFrame, grid: Grid, is_mapped: Mask) -> None:
        self.grid, self.all_polygons = grid, polygons
        self.rows, self.columns = np.nonzero(is_mapped)
        self._cell_numbers = np.where(is_mapped, np.cumsum(is_mapped).reshape(is_mapped.shape) - 1, -1)
        shapes = polygons.geometry.to_numpy()
        self.polygon_of_cell = rasterised(shapes, grid)[is_mapped]

        cell_counts = np.bincount(self.polygon_of_cell + 1, minlength=len(polygons) + 1)[1:]
        inner_xy = shapely.get_coordinates(shapely.point_on_surface(shapes))
        inner_cell = self.cell_at(inner_xy)
        has_value, has_cells = polygons.value.notna().to_numpy(), cell_counts > 0
        is_used = has_value & (has_cells | (inner_cell >= 0))
        if not (is_used & has_cells).any():
            raise BisError(
                f"No polygon of '{name}' with a value holds a cell of the grid.",
                "Check their extents, or use a finer grid.",
            )
        is_cut = cell_counts * grid.cell_area < _MOSTLY_MAPPED * shapely.area(shapes) - _LOST_TO_EDGES * grid.cell_area
        fates = {
            "have no value; their cells are predicted from the others": ~has_value,
            "lie outside the mapped cells, and are not used": has_value & ~is_used,
            "hold no cell's centre, and enter as points": is_used & ~has_cells,
            "are only partly mapped; their value holds for that part": is_used & has_cells & is_cut,
        }
        self.notes = [
            Note(f"{counted(applies.sum(), 'polygon')} {fate} ({listing(polygons.id[applies], 5)}).")
            for fate, applies in fates.items()
            if applies.any()
        ]
        self.polygons = polygons[is_used].assign(
            x=inner_xy[is_used, 0], y=inner_xy[is_used, 1], cell=inner_cell[is_used]
        )
        self.used_numbers = np.flatnonzero(is_used)

        block_labels = len(polygons) + self.blocks(_LOOSE_BLOCK)
        labels = np.where(self.polygon_of_cell >= 0, self.polygon_of_cell, block_labels)
        cells_by_label = {int(labels[cells[0]]): cells for cells in groups(labels)}
        self.cells_by_polygon = [cells_by_label.pop(number, np.empty(0, int)) for number in self.used_numbers.tolist()]
        self.other_cells = list(cells_by_label.values())

    def __len__(self) -> int:
        return len(self.rows)

    def blocks(self, side: int) -> Integers:
        """For each cell, a label of the square of `side` cells that it lies in."""
        return self.rows // side * self.grid.width + self.columns // side

    def by_cell(self, by_polygon: Floats, outside: float) -> Floats:
        """Give each cell the value of its polygon among `all_polygons`, or else `outside`."""
        return np.append(by_polygon, outside)[self.polygon_of_cell]

    def of_polygons(self, polygons: Integers) -> Integers:
        """The cells of some of the used polygons, in order."""
        return np.sort(np.concatenate([self.cells_by_polygon[polygon] for polygon in polygons]))

    def cell_at(self, xy: Floats) -> Integers:
        """The number of the mapped cell at each point (n, 2), or -1."""
        rows, columns = self.grid.cell_of(xy)
        is_on_grid = (rows >= 0) & (rows < self.grid.height) & (columns >= 0) & (columns < self.grid.width)
        numbers = np.full(len(xy), -1)
        numbers[is_on_grid] = self._cell_numbers[rows[is_on_grid], columns[is_on_grid]]
        return numbers

    def centres(self, cells: Integers) -> Floats:
        """The positions (n, 2) of some cells."""
        return self.grid.centres(self.rows[cells], self.columns[cells])

    def support(self, cells: Integers) -> Support:
        """The support that consists of some cells."""
        return Support.of_cells(self.grid, self.rows[cells], self.columns[cells])
