"""A job's grid and the rasters on it: their values at the points, in the tiles, and at any places."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.messages import Note
from bis.methods.base.observed_values import leave_out, positions
from bis.methods.base.polygons import read_area
from bis.methods.base.result import Result
from bis.methods.pipeline.extent import Extent, GridKeys, Mapped, Polygons, Surroundings, grid_over, suitable_cell
from bis.stats.arrays import Floats, Integers, Mask, groups
from bis.stats.geometry.grid import Grid, Window
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.trends.design_matrix import Covariates
from bis.store.jobs.inputs import Inputs

GRID = "@grid"
"""The name of the raster whose cells with data are mapped. No product can have it."""
_SAMPLED_CELLS, _SAMPLED_TILES = 2000, 100


@dataclass(frozen=True)
class Places:
    """Positions (m, 2) with the value (m,) of each covariate. Cells of a grid also carry its `lattice`.

    Points may have the `years` (m,) in which they were sampled. Cells are of the year that is mapped.
    """

    xy: Floats
    covariates: Covariates
    lattice: Lattice | None = None
    years: Floats | None = None

    @classmethod
    def of(cls, rows: pd.DataFrame) -> Self:
        """The places of some points."""
        years = rows.sampled_in.to_numpy(float) if "sampled_in" in rows else None
        return cls(positions(rows), covariates_of(rows), years=years)

    @classmethod
    def joined(cls, parts: Sequence["Places"]) -> Self:
        """Several sets of places as one."""
        covariates = {name: np.concatenate([part.covariates[name] for part in parts]) for name in parts[0].covariates}
        return cls(np.vstack([part.xy for part in parts]), covariates, parts[0].lattice)

    def __len__(self) -> int:
        return len(self.xy)

    @property
    def features(self) -> Floats:
        """The covariates as a matrix (m, p), in the order in which the job names them."""
        return np.column_stack([np.empty((len(self), 0)), *self.covariates.values()])

    def only(self, names: Iterable[str]) -> "Places":
        """The same places with just these covariates, in this order."""
        return replace(self, covariates={name: self.covariates[name] for name in names})

    def take(self, chosen: Integers | Mask | slice) -> "Places":
        """Some of the places."""
        covariates = {name: values[chosen] for name, values in self.covariates.items()}
        return Places(self.xy[chosen], covariates, self.lattice, None if self.years is None else self.years[chosen])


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
    around: Floats | None = None
    """The points (n, 2) that a default grid is laid out for, including those at which a covariate is missing."""
    within_ha: float | None = None
    """The area of the polygons that the grid is laid over. The cells on their edge reach beyond them."""
    yearly: Mapping[str, Mapping[int, Covariate]] = field(default_factory=dict)
    """For each covariate that changes, its rasters by the year from which they hold. The first also holds before."""

    def in_year(self, year: float) -> "Surface":
        """With each covariate as it was in a year. If that is NaN, they are the latest."""
        if not self.yearly:
            return self
        return replace(self, covariates=self.covariates | {name: self._raster_in(name, year) for name in self.yearly})

    def _raster_in(self, name: str, year: float) -> Covariate:
        rasters = self.yearly[name]
        return rasters[max((since for since in rasters if not since > year), default=min(rasters))]

    def values_at(self, name: str, rows: pd.DataFrame) -> Floats:
        """A covariate at some points, each in its own year."""
        if name not in self.yearly:
            return self.covariates[name].at(positions(rows))
        values = np.empty(len(rows))
        for of_year in groups(rows.sampled_in.fillna(np.inf).to_numpy()):
            year = rows.sampled_in.iloc[of_year[0]]
            values[of_year] = self._raster_in(name, year).at(positions(rows)[of_year])
        return values

    @property
    def lattice(self) -> Lattice:
        """The grid, as local kriging lays its neighbourhoods out on it."""
        return Lattice(self.grid.left, self.grid.top, self.grid.cell_width, self.grid.cell_height)

    @property
    def categorical(self) -> set[str]:
        """The names of the covariates that hold classes."""
        return {name for name, covariate in self.covariates.items() if covariate.classes is not None}

    @cached_property
    def area(self) -> float:
        """The area in square metres of the grid's cells with data."""
        return float(np.count_nonzero(~np.isnan(self.read([])[GRID]))) * self.grid.cell_area

    @cached_property
    def sample(self) -> Places:
        """Cells that are mapped, in a random order. They are a simple random sample, unless the grid is very large."""
        random, tiles = np.random.default_rng(0), list(self.grid.tiles())
        candidate_count = 10 * _SAMPLED_CELLS  # many may lack a covariate
        # Each cell draws a lot, and the lowest lots are taken: first in each tile, and then over all the tiles.
        lots_and_centres: list[Floats] = []
        for number in random.permutation(len(tiles)):
            window = tiles[number]
            rows, columns = np.nonzero(~np.isnan(self.covariates[GRID].read(window)))
            if len(rows):
                lots = random.random(len(rows))
                lowest = np.argsort(lots)[:candidate_count]
                xy = self.grid.centres(rows[lowest] + window.row, columns[lowest] + window.column)
                lots_and_centres.append(np.column_stack([lots[lowest], xy]))
            if len(lots_and_centres) == _SAMPLED_TILES:
                break
        drawn = np.vstack([np.empty((0, 3)), *lots_and_centres])
        xy = drawn[np.argsort(drawn[:, 0])[:candidate_count], 1:]
        covariates = {name: covariate.at(xy) for name, covariate in self.covariates.items() if name != GRID}
        cells = Places(xy, covariates, self.lattice)
        is_complete = ~np.isnan(cells.features).any(axis=1)
        return cells.take(np.flatnonzero(is_complete)[:_SAMPLED_CELLS])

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
                f"No point lies in or near the grid '{self.name}'.", "Check the CRS with which each was loaded."
            )
        for name in names:
            values = self.values_at(name, rows)
            if np.isnan(values).all():
                raise BisError(
                    f"'{name}' has no value at any of the points.", "Check its extent and CRS, or remove it."
                )
            rows = rows.assign(**{f"@{name}": values})
            rows = leave_out(result, rows, np.isnan(values), f"'{name}' has no value there")
        return rows


def read_surface(
    inputs: Inputs, grid: str | GridKeys | None, names: Iterable[str], result: Result, points: Floats | None = None
) -> Surface:
    """A raster's grid, or one that is laid out for the `points` (n, 2), with rasters on it.

    A note names those that had to be resampled.
    """
    wanted = tuple(dict.fromkeys(names))
    key = "surface", grid, wanted, None if points is None else points.tobytes()
    surface, resampled = inputs.once(key, lambda: _surface(inputs, grid or GridKeys(), wanted, points))
    if surface.within_ha:
        result.metrics["within_ha"] = surface.within_ha
    if resampled:
        result.notes.append(Note(f"Resampled to the grid: {listing(resampled)}."))
    return surface


def extent_of(inputs: Inputs, keys: GridKeys, points: Floats | None) -> Extent:
    """The area that a job maps."""
    if keys.within:
        return Polygons(keys.within, read_area(inputs, keys.within))
    assert points is not None
    return Surroundings(points)


def _surface(
    inputs: Inputs, keys: str | GridKeys, names: tuple[str, ...], points: Floats | None
) -> tuple[Surface, list[str]]:
    covariates = {}
    resampled = []
    within_ha = None
    if isinstance(keys, str):
        title, grid = keys, inputs.grid(keys)
        names = tuple(dict.fromkeys([keys, *names]))
    else:
        extent = extent_of(inputs, keys, points)
        rasters = [inputs.grid(name) for name in names]
        cell = keys.cell or suitable_cell(extent, 0 if points is None else len(points), rasters)
        title, grid = extent.name, grid_over(extent, cell, rasters, inputs.srid)
        mapped = Mapped(extent, grid)
        covariates[GRID] = Covariate(mapped.read, mapped.at)
        within_ha = extent.area / 1e4 if keys.within else None
    for name in names:
        stored = inputs.raster(name)
        raster, content = stored.on(grid), stored.version.content
        classes: dict[int, str] | None = {} if content.is_categorical else None
        covariates[name] = Covariate(raster.read, _remembering(raster.at), content.unit, classes)
        if raster.is_resampled:
            resampled.append(name)
    if isinstance(keys, str):
        covariates[GRID] = covariates[keys]
    return Surface(title, grid, covariates, points, within_ha), resampled


def _remembering(values_at: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """The same points are read again for each depth range."""
    remembered = lru_cache(8)(lambda xy_bytes: values_at(np.frombuffer(xy_bytes).reshape(-1, 2)))
    return lambda xy: remembered(np.ascontiguousarray(xy, float).tobytes()).copy()


def derived_name(covariate: str, what: str) -> str:
    """The name of something that a method derives from a covariate. No product can have it."""
    return f"@{what}:{covariate}"


def source_of(name: str) -> str:
    """The covariate behind a name, which may be a `derived_name`."""
    return name.rpartition(":")[2]


def covariates_of(rows: pd.DataFrame) -> dict[str, Floats]:
    """The covariates that `Surface.attach` gave the points."""
    return {name[1:]: rows[name].to_numpy(float) for name in rows.columns if name.startswith("@")}


def usable_cells(sources: dict[str, Floats]) -> tuple[Mask, dict[str, Floats], dict[str, int]]:
    """The cells of the grid that have every covariate, the covariates there, and the count of the others."""
    wanted = ~np.isnan(sources[GRID])
    usable = np.logical_and.reduce([~np.isnan(cells) for cells in sources.values()])
    values = {name: cells[usable] for name, cells in sources.items() if name != GRID}
    return usable, values, {"no_covariate": int(wanted.sum() - usable.sum())}
