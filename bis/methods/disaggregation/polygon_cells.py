"""A polygon map as groups of a grid's cells, which are what area-to-point kriging works on."""

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import cKDTree

from bis.errors import BisError, counted, listing
from bis.methods.base.observations import positions
from bis.methods.base.polygons import rasterised
from bis.stats.arrays import Floats, Integers, Mask, groups
from bis.stats.disaggregation.supports import Support
from bis.stats.geometry.grid import Grid

_LOOSE_BLOCK = 16  # cells along the side of a group of cells that lie in no polygon


class PolygonCells:
    """The `usable` cells of a grid, numbered row by row, grouped by the polygons of the map `name`.

    `polygons` are those of `all_polygons` whose `value` can be used, and `own_cells` their cells. `other_cells` holds
    the cells of each other polygon, and blocks of the cells that lie in none. `notes` tells of awkward polygons.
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
        loose = len(polygons) + self.rows // _LOOSE_BLOCK * grid.width + self.columns // _LOOSE_BLOCK
        labels = np.where(self.owner >= 0, self.owner, loose)
        by_label = {int(labels[each[0]]): each for each in groups(labels)}
        self.own_cells = [by_label.pop(number, np.empty(0, int)) for number in np.flatnonzero(used).tolist()]
        self.other_cells = list(by_label.values())

    def cell_at(self, xy: Floats) -> Integers:
        """The number of the mapped cell at each point (n, 2), or -1."""
        rows, columns = self.grid.cell_of(xy)
        inside = (rows >= 0) & (rows < self.grid.height) & (columns >= 0) & (columns < self.grid.width)
        return np.where(inside, self._numbers[rows * inside, columns * inside], -1)

    def supports(self, xy: Floats) -> tuple[list[Support], list[Integers]]:
        """The polygons with a value, then the points (n, 2), then the other groups; and the cells of each."""
        cells = [*self.own_cells, *[np.empty(0, int)] * len(xy), *self.other_cells]
        places = np.vstack([positions(self.polygons), xy, np.zeros((len(self.other_cells), 2))])
        supports = [
            Support.of_cells(self.grid, self.rows[each], self.columns[each]) if len(each) else Support.point(place)
            for each, place in zip(cells, places, strict=True)
        ]
        return supports, cells

    def means(self, values: Floats) -> Floats:
        """Each polygon's mean of values that are given by cell. One without cells takes the cell that it lies in."""
        pairs = zip(self.own_cells, self.polygons.cell, strict=True)
        return np.array([values[own if len(own) else [cell]].mean(axis=0) for own, cell in pairs])

    def neighbours(self, targets: list[Support], data: int, size: int) -> list[Integers]:
        """For each of `supports`, of which the first `data` have values: the nearest polygons and the nearest points.

        A polygon's distance is that from the target's centre to its edge.
        """
        count, centres = len(self.polygons), np.array([each.centre for each in targets])
        shapes, places = self.polygons.geometry.to_numpy(), shapely.points(centres)
        reach = cKDTree(positions(self.polygons)).query(centres, [min(size, count)])[0][:, 0]
        target, polygon = shapely.STRtree(shapes).query(places, "dwithin", reach * 1.001 + 1e-6)
        gaps, tree = shapely.distance(places[target], shapes[polygon]), cKDTree(centres[count:data])
        near = []
        for number, pairs in enumerate(groups(target)):
            chosen = polygon[pairs[np.lexsort((polygon[pairs], gaps[pairs]))[:size]]]
            if data > count:  # a large polygon takes more points, so that those inside it count
                radius = np.sqrt(len(targets[number]) * self.grid.cell_area / 2)
                wanted = size + min(len(tree.query_ball_point(centres[number], radius)), 200)
                chosen = np.append(chosen, count + tree.query(centres[number], min(wanted, data - count))[1])
            near.append(np.append(chosen, number) if number < data else chosen)
        return near
