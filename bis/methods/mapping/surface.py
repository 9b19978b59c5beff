"""A job's grid and the rasters on it: their values at the points and in the tiles."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.methods.base.observations import leave_out, positions
from bis.methods.base.result import Result
from bis.stats.arrays import Floats, Mask
from bis.stats.geometry.grid import Grid, Window
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.store.inputs import Inputs

GRID = "@grid"
"""The name of the raster whose cells with data are mapped. No product can have it."""
NO_COVARIATE = {"no_covariate": "{} cells of the grid are empty because a covariate is missing there."}


@dataclass(frozen=True)
class Covariate:
    """A raster's values in a window of the grid, and at points (n, 2). A categorical one has `classes`, by code."""

    read: Callable[[Window], Floats]
    at: Callable[[Floats], Floats]
    unit: str | None = None
    classes: Mapping[int, str] | None = None


@dataclass(frozen=True)
class Surface:
    """The grid that is mapped, named after its raster, and the covariates on it. GRID is among them."""

    name: str
    grid: Grid
    covariates: dict[str, Covariate]

    @property
    def lattice(self) -> Lattice:
        """The grid, as local kriging lays its neighbourhoods out on it."""
        return Lattice(self.grid.left, self.grid.top, self.grid.cell_width, self.grid.cell_height)

    @property
    def categorical(self) -> set[str]:
        """The names of the covariates that hold classes."""
        return {name for name, each in self.covariates.items() if each.classes is not None}

    @cached_property
    def area(self) -> float:
        """The area in square metres of the grid's cells with data."""
        return float(np.count_nonzero(~np.isnan(self.read([])[GRID]))) * self.grid.cell_area

    def sources(self, names: Iterable[str]) -> dict[str, Callable[[Window], Floats]]:
        """The readers of the grid's raster and of these covariates."""
        return {name: self.covariates[name].read for name in (GRID, *names)}

    def read(self, names: Iterable[str], window: Window | None = None) -> dict[str, Floats]:
        """The cells of the grid's raster and of these covariates, in a window or whole."""
        return {name: read(window or self.grid.whole) for name, read in self.sources(names).items()}

    def attach(self, rows: pd.DataFrame, names: Iterable[str], result: Result) -> pd.DataFrame:
        """Give the points a column '@NAME' for each covariate, and leave out those at which one is missing."""
        left, bottom, right, top = self.grid.bounds
        margin = max(right - left, top - bottom)
        if not (rows.x.between(left - margin, right + margin) & rows.y.between(bottom - margin, top + margin)).any():
            raise BisError(
                f"No point lies in or near the grid '{self.name}'. Check the CRS with which each was loaded."
            )
        for name in names:
            values = self.covariates[name].at(positions(rows))
            if np.isnan(values).all():
                raise BisError(f"'{name}' has no value at any of the points. Check its extent and CRS, or remove it.")
            rows = rows.assign(**{f"@{name}": values})
            rows = leave_out(result, rows, np.isnan(values), f"'{name}' has no value there")
        return rows


def read_surface(inputs: Inputs, grid_name: str, names: Iterable[str], result: Result) -> Surface:
    """The grid of one stored raster with others on it. A note names those that had to be resampled."""
    grid, covariates, resampled = inputs.grid(grid_name), {}, []
    for name in dict.fromkeys([grid_name, *names]):
        stored = inputs.raster(name)
        raster, content = stored.on(grid), stored.version.content
        covariates[name] = Covariate(raster.read, raster.at, content.unit, {} if content.is_categorical else None)
        if raster.is_resampled:
            resampled.append(name)
    if resampled:
        result.notes.append(f"Resampled to the grid: {listing(resampled)}.")
    return Surface(grid_name, grid, covariates | {GRID: covariates[grid_name]})


def covariates_of(rows: pd.DataFrame) -> dict[str, Floats]:
    """The covariates that `Surface.attach` gave the points."""
    return {name[1:]: rows[name].to_numpy(float) for name in rows.columns if name.startswith("@")}


def usable_cells(sources: dict[str, Floats]) -> tuple[Mask, dict[str, Floats], dict[str, int]]:
    """The cells of the grid that have every covariate, the covariates there, and the count of the others."""
    wanted = ~np.isnan(sources[GRID])
    usable = np.logical_and.reduce([~np.isnan(cells) for cells in sources.values()])
    values = {name: cells[usable] for name, cells in sources.items() if name != GRID}
    return usable, values, {"no_covariate": int(wanted.sum() - usable.sum())}
