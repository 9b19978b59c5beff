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

    `of_polygon` is each polygon's area, and `cells_by_area` are each area's cells. Every cell and point has a zone: the
    number of its area, or a higher number that stands for a polygon without a value, or for the land outside them all.
    """

    def __init__(self, cells: PolygonCells, labels: Integers | None = None) -> None:
        self.cells = cells
        polygons = cells.polygons
        self.of_polygon = np.arange(len(polygons)) if labels is None else np.unique(labels, return_inverse=True)[1]
        polygons_by_area = groups(self.of_polygon)
        self.first_polygon = np.array([members[0] for members in polygons_by_area])
        self.values = polygons.value.to_numpy(float)[self.first_polygon]
        self.cells_by_area = [cells.of_polygons(members) for members in polygons_by_area]
        self.has_cells = np.array([len(area_cells) > 0 for area_cells in self.cells_by_area])
        self.supports = [
            cells.support(area_cells) if len(area_cells) else Support.point(inner_point)
            for area_cells, inner_point in zip(self.cells_by_area, positions(polygons)[self.first_polygon], strict=True)
        ]
        # The last zone is that of the land outside all polygons, whose polygon number is -1.
        self._zone_of_polygon = len(polygons_by_area) + np.arange(len(cells.all_polygons) + 1)
        self._zone_of_polygon[cells.used_numbers] = self.of_polygon
        self.zone_of_cell = self._zone_of_polygon[cells.polygon_of_cell]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def are_units(self) -> bool:
        """Whether any area consists of several polygons."""
        return len(self) < len(self.of_polygon)

    def zone_at(self, xy: Floats) -> Integers:
        """The zone of each point (n, 2), by the polygons' outlines. On an edge or outside them, its cell decides."""
        polygon_of_point = self.cells.polygon_of_cell[self.cells.cell_at(xy)]
        shapes = self.cells.all_polygons.geometry.to_numpy()
        polygons, points = shapely.STRtree(shapely.points(xy)).query(shapes, "contains")
        polygon_of_point[points] = polygons
        return self._zone_of_polygon[polygon_of_point]

    def means(self, by_cell: Floats) -> Floats:
        """Each area's mean of values that are given by cell. One without cells takes the cell that it lies in."""
        surrounding_cells = self.cells.polygons.cell.to_numpy()[self.first_polygon]
        means = []
        for area_cells, surrounding_cell in zip(self.cells_by_area, surrounding_cells, strict=True):
            means.append(by_cell[area_cells if len(area_cells) else [surrounding_cell]].mean(axis=0))
        return np.array(means)

    def common(self, column: pd.Series, description: str) -> Floats:
        """Each area's entry of a column of the polygons. The polygons of a map unit must agree."""
        by_polygon = column.to_numpy(float)
        by_area = by_polygon[self.first_polygon]
        differs = by_polygon != by_area[self.of_polygon]
        if differs.any():
            map_units = listing(self.cells.polygons.map_unit[differs].unique(), 5)
            raise BisError(
                f"The polygons of the map units {map_units} differ in {description}.",
                'Give them one for each unit, or use support = "polygon".',
            )
        return by_area


def map_unit_numbers(polygons: pd.DataFrame) -> Integers:
    """A number for each polygon's map unit. A polygon that has none is a unit of its own."""
    numbers = pd.factorize(polygons.map_unit, sort=True)[0]
    return np.where(numbers >= 0, numbers, len(polygons) + np.arange(len(polygons)))


def sharing_a_value(polygons: pd.DataFrame) -> Integers:
    """A number for each set of polygons whose value is one piece of evidence.

    They have the same value and the same map unit. On a map without units, equal values count only if they are the
    rule, since rounding makes some.
    """
    numbers = polygons.groupby(["map_unit", "value"], dropna=False).ngroup().to_numpy()
    has_map_units = polygons.map_unit.notna().any()
    most_values_recur = np.mean(np.bincount(numbers)[numbers] > 1) > 0.5
    are_all_alike = numbers.max() == 0
    if (has_map_units or most_values_recur) and not are_all_alike:
        return numbers
    return np.arange(len(polygons))
