"""Classes over an area, from a class raster or from the map units of a polygon map."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bis.errors import BisError
from bis.messages import Option
from bis.methods.base.polygons import map_units, polygon_of, rasterised, refuse_overlaps
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid, Window
from bis.store.jobs.inputs import Inputs


@dataclass(frozen=True)
class Classes:
    """Class numbers in a grid's windows and at points, NaN where there is none, and their names."""

    read: Callable[[Window], Floats]
    at: Callable[[Floats], Floats]
    names: dict[int, str]

    def name(self, code: float) -> str:
        """The name of a class, or else its number."""
        return self.names.get(int(code), str(int(code)))


def read_classes(inputs: Inputs, reference: str, grid: Grid) -> Classes:
    """Read a class raster or a polygon map. A map's units are numbered from 1 in the order of their names."""
    version = inputs.version(reference).expect("raster", "map")
    if version.content.kind == "raster":
        if not version.content.is_categorical:
            raise BisError(
                f"'{reference}' does not hold classes.",
                "Load it with " + Option("categorical", True) + ", or reclassify it.",
            )
        raster = inputs.raster(reference).on(grid)
        names = version.content.details.get("classes") or {}
        return Classes(raster.read, raster.at, {int(code): name for code, name in names.items()})
    polygons = inputs.table(reference, "map").frame
    codes, labels = map_units(polygons).factorize(sort=True)
    refuse_overlaps(polygons, reference, codes)
    shapes = polygons.geometry.to_numpy()
    numbers = np.append(codes + 1.0, np.nan)  # a place outside the map has the polygon -1, and so the last of these
    return Classes(
        lambda window: numbers[rasterised(shapes, grid.part(window))],
        lambda xy: numbers[polygon_of(shapes, xy)],
        dict(enumerate(labels, start=1)),
    )
