"""The areas that a map's values are means of: single polygons, or whole map units."""

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError, listing
from bis.methods.base.observed_values import positions
from bis.methods.disaggregation.polygon_cells import PolygonCells
from bis.stats.arrays import Floats, Integers, groups
from bis.stats.disaggregation.supports import Support


class Areas:
    """The polygons with a value, joined where their `labels` are equal.

    `of_polygon` is each polygon's area, and `own_cells` are each area's cells. Every cell and point has a zone: the
    number of its area, or a higher number that stands for a polygon without a value, or for the land outside them all.
    """

    def __init__(self, cells: PolygonCells, labels: Integers | None = None) -> None:
        self.cells, polygons = cells, cells.polygons
        self.of_polygon = np.arange(len(polygons)) if labels is None else np.unique(labels, return_inverse=True)[1]
        members = groups(self.of_polygon)
        self.first = np.array([each[0] for each in members])
        self.values = polygons.value.to_numpy(float)[self.first]
        self.own_cells = [np.sort(np.concatenate([cells.own_cells[one] for one in each])) for each in members]
        self.supports = [
            cells.support(own) if len(own) else Support.point(place)
            for own, place in zip(self.own_cells, positions(polygons)[self.first], strict=True)
        ]
        self._zones = len(members) + np.arange(len(cells.all_polygons) + 1)
        self._zones[cells.numbers] = self.of_polygon
        self.zone_of_cell = self._zones[cells.owner]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def are_units(self) -> bool:
        """Whether any area consists of several polygons."""
        return len(self) < len(self.of_polygon)

    def zone_at(self, xy: Floats) -> Integers:
        """The zone of each point (n, 2), by the polygons' outlines. On an edge or outside them, its cell decides."""
        owner, shapes = self.cells.owner[self.cells.cell_at(xy)], self.cells.all_polygons.geometry.to_numpy()
        polygon, point = shapely.STRtree(shapely.points(xy)).query(shapes, "contains")
        owner[point] = polygon
        return self._zones[owner]

    def means(self, values: Floats) -> Floats:
        """Each area's mean of values that are given by cell. One without cells takes the cell that it lies in."""
        pairs = zip(self.own_cells, self.cells.polygons.cell.to_numpy()[self.first], strict=True)
        return np.array([values[own if len(own) else [cell]].mean(axis=0) for own, cell in pairs])

    def common(self, column: pd.Series, what: str) -> Floats:
        """Each area's entry of a column of the polygons. The polygons of a map unit must agree."""
        values = column.to_numpy(float)
        if (differs := values != values[self.first][self.of_polygon]).any():
            raise BisError(
                f"The polygons of the map units {listing(self.cells.polygons.map_unit[differs].unique(), 5)} differ in "
                f'{what}. Give them one for each unit, or use support = "polygon".'
            )
        return values[self.first]


def map_units(polygons: pd.DataFrame) -> Integers:
    """A number for each polygon's map unit. A polygon that has none is a unit of its own."""
    numbers = pd.factorize(polygons.map_unit, sort=True)[0]
    return np.where(numbers >= 0, numbers, len(polygons) + np.arange(len(polygons)))


def sharing_a_value(polygons: pd.DataFrame) -> Integers:
    """A number for each set of polygons whose value is one piece of evidence.

    They have the same value and the same map unit. On a map without units, equal values count only if they are the
    rule, since rounding makes some.
    """
    numbers = polygons.groupby(["map_unit", "value"], dropna=False).ngroup().to_numpy()
    is_shared = polygons.map_unit.notna().any() or np.mean(np.bincount(numbers)[numbers] > 1) > 0.5
    is_shared &= numbers.max() > 0
    return numbers if is_shared else np.arange(len(polygons))
