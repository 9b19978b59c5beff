"""Polygons as a job's input: areas, and polygons on a grid."""

import re
from typing import Annotated, Any

import numpy as np
import pandas as pd
import shapely
from pydantic import AfterValidator, ValidationInfo

from bis.errors import BisError, listing
from bis.methods.base.parameters import note_product
from bis.stats.arrays import Integers, chunks
from bis.stats.geometry.coverage import holder_of, overlapping, traced
from bis.stats.geometry.grid import Grid, Window
from bis.store.jobs.inputs import Inputs

_WKT = re.compile(r"(?i)\s*(multi)?polygon\s*\(")
_CELLS_AT_ONCE = 2**20
_NUDGE = 1e-6  # of a cell: a centre on a boundary goes to the polygon on its right and below, like a point to a cell


def cells_in(shape: Any, grid: Grid) -> tuple[Integers, Integers]:
    """The rows and columns of the grid's cells whose centres lie in a polygon."""
    window = None if shape.is_empty else grid.covering(shape.bounds).overlap(grid.whole)
    strips = [np.empty((2, 0), np.int64)]
    if window:
        shapely.prepare(shape)
        for part in chunks(window.height, max(_CELLS_AT_ONCE // window.width, 1)):
            strip = Window(window.row + part.start, window.column, part.stop - part.start, window.width)
            rows, columns = np.mgrid[strip.slices].reshape(2, -1)
            x, y = grid.centres(rows, columns).T
            # The nudges differ, so that a centre also leaves a boundary that runs along the cells' diagonal.
            inside = shapely.contains_xy(shape, x + _NUDGE * grid.cell_width, y - 0.7 * _NUDGE * grid.cell_height)
            strips.append(np.array([rows[inside], columns[inside]]))
    rows, columns = np.hstack(strips)
    return rows, columns


def rasterised(shapes: Any, grid: Grid) -> Integers:
    """For each cell, the number of the polygon that holds its centre, or -1."""
    numbers = np.full(grid.whole.shape, -1, np.int32)
    for number, shape in enumerate(shapes):
        numbers[cells_in(shape, grid)] = number
    return numbers


def polygon_of(shapes: Any, xy: np.ndarray) -> Integers:
    """For each point (n, 2), the number of the first polygon that covers it, or -1."""
    return holder_of(shapes, shapely.points(xy))


def refuse_overlaps(polygons: pd.DataFrame, name: str, codes: Integers | None = None) -> None:
    """Refuse a map in which a place could belong to two polygons or, given their `codes`, to two codes."""
    pairs = overlapping(polygons.geometry.to_numpy())
    conflicts = [(first, second) for first, second in pairs if codes is None or codes[first] != codes[second]]
    if conflicts:
        named = listing(f"{polygons.id.iloc[first]} and {polygons.id.iloc[second]}" for first, second in conflicts)
        raise BisError(f"Polygons of '{name}' overlap: {named}.", "Correct them in a GIS, and load the map again.")


def map_units(polygons: pd.DataFrame) -> pd.Series:
    """Each polygon's map unit. One that has none is a unit of its own, named by its id."""
    is_taken = polygons.id.isin(polygons.map_unit.dropna())
    return polygons.map_unit.fillna(polygons.id.mask(is_taken, "polygon " + polygons.id))


def _note_area(text: str, info: ValidationInfo) -> str:
    return text if _WKT.match(text) else note_product(text, info)


Area = Annotated[str, AfterValidator(_note_area)]
"""A polygon map or a raster by name, or a polygon as well-known text. A job file may also name a GIS file."""


def read_area(inputs: Inputs, area: str) -> Any:
    """An area as one valid geometry."""
    shapes: list[Any] | np.ndarray
    if _WKT.match(area):
        shape = shapely.from_wkt(area, on_invalid="ignore")
        shapes = [] if shape is None else [shapely.make_valid(shape, method="structure", keep_collapsed=False)]
    elif inputs.version(area).expect("map", "raster").content.kind == "map":
        shapes = inputs.table(area, "map").frame.geometry.to_numpy()
    else:
        grid = inputs.grid(area)
        zero_where_data = inputs.raster(area).on(grid).read(grid.whole) * 0
        shapes = traced(zero_where_data, grid)[0]
    outline = shapely.union_all(shapes)
    if not outline.area > 0:
        raise BisError("The area is empty or cannot be read.", "Give a loaded map, or a polygon in the database's CRS.")
    return outline
