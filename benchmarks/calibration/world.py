"""What the trials share: a database to put simulated data in, and one row of the table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from benchmarks.harness import write_raster
from bis.api import Connection
from bis.formats.tables.table_writing import write_layer
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid

HEADER = "| Method | Simulated case | Repeats | Bias | Interval | Coverage |\n| --- | --- | --- | --- | --- | --- |"
LEFT, TOP = 200_000, 500_000


@dataclass(frozen=True)
class Trial:
    """A method's result on one case. `bias` is relative to the true mean, and `coverage` is of the `level` interval."""

    method: str
    case: str
    repeats: int
    bias: float
    level: float | None = None
    coverage: float | None = None

    @classmethod
    def of(cls, method: str, case: str, level: float, repetitions: ArrayLike) -> "Trial":
        """From (truth, estimate, lower, upper) for each repeat. Each of the four is a number, or an array of cells."""
        truth, estimate, lower, upper = np.moveaxis(np.asarray(repetitions, float), 1, 0)
        coverage = np.mean((lower <= truth) & (truth <= upper))
        return cls(method, case, len(truth), estimate.mean() / truth.mean() - 1, level, coverage)

    def __str__(self) -> str:
        interval = "none | " if self.level is None else f"{self.level:.0%} | {self.coverage:.0%}"
        return f"| `{self.method}` | {self.case} | {self.repeats:,} | {self.bias:+.1%} | {interval} |"


def repeats(usual: int, effort: float) -> range:
    """The numbers of the repeats of a case."""
    return range(max(round(usual * effort), 2))


def square_grid(side: int, cell: float = 50) -> Grid:
    """A grid of `side` by `side` cells."""
    return Grid(LEFT, TOP, cell, cell, side, side, 28992)


def all_centres(grid: Grid) -> Floats:
    """The centres (m, 2) of all the cells, row by row."""
    return grid.centres(*np.nonzero(np.ones(grid.whole.shape, bool)))


def gaussian_field(random: np.random.Generator, xy: Floats, nugget: float, partial_sill: float, reach: float) -> Floats:
    """A field with an exponential variogram at places (n, 2). It uses none of the code that is on trial."""
    covariance = partial_sill * np.exp(-cdist(xy, xy) / reach) + (nugget + 1e-10) * np.eye(len(xy))
    return np.linalg.cholesky(covariance) @ random.normal(size=len(xy))


class World:
    """Loads simulated data as a user would, through files in the working folder."""

    def __init__(self, soil: Connection) -> None:
        self.soil = soil

    def points(self, survey: str, rows: pd.DataFrame, **options: Any) -> None:
        rows.to_csv("sheet.csv", index=False)
        self.soil.load_points("sheet.csv", survey=survey, **options)

    def raster(self, name: str, grid: Grid, cells: ArrayLike, **options: Any) -> None:
        write_raster(name, grid, np.reshape(cells, grid.whole.shape))
        self.soil.load_raster(f"{name}.tif", name=name, **options)

    def polygons(self, name: str, shapes: list[shapely.Geometry], columns: dict[str, Any], **options: Any) -> None:
        Path("map.gpkg").unlink(missing_ok=True)
        write_layer(pd.DataFrame(columns | {"geometry": shapes}), Path("map.gpkg"), 28992, "units")
        self.soil.load_map("map.gpkg", name=name, **options)

    def run(self, **job: Any) -> Any:
        return self.soil.run(job)

    def cells(self, product: str) -> Floats:
        """A raster's cells, row by row."""
        return self.soil.raster(product).cells.ravel()
