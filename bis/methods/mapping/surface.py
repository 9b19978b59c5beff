"""A job's grid and covariates: at the points, in the tiles, and which of them enter the trend."""

from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis.errors import BisError, listing
from bis.methods.base.observations import leave_out, positions
from bis.methods.base.parameters import Keys, Product
from bis.methods.base.result import Result
from bis.stats.arrays import Floats, Mask
from bis.stats.geometry.grid import Window
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.trends.design_matrix import REACH, Covariates, Design, Term
from bis.stats.trends.regression import Regression
from bis.stats.trends.selection import select_terms
from bis.store.inputs import Inputs

GRID = "@grid"
CovariateList = list[Product | Annotated[list[Product], Field(min_length=1)]]
REMARKS = {
    "no_covariate": "{} cells of the grid are empty because a covariate is missing there.",
    "extrapolated": "{} cells have a covariate outside its range at the points, or a class that no point has. "
    "See the layer 'extrapolated'.",
    "held": "In {} cells a covariate lies further out than its whole span at the points, and was held at that "
    "distance.",
}


class TrendKeys(Keys):
    grid: Product
    """The raster whose cells with data are mapped."""
    covariates: CovariateList = Field(default_factory=list)
    """Rasters for the trend. "NAME^2" is a square. An inner list is a group, of which at most one is chosen."""
    select: bool = False
    """Choose among the covariates by stepwise AIC. Groups or signs imply it."""
    signs: dict[str, Literal["+", "-"]] = Field(default_factory=dict)
    """The expected signs of continuous covariates. A model with another sign is passed over."""


def flattened(covariates: Iterable[str | list[str]]) -> list[str]:
    """The rasters that a list of covariates names."""
    names = [name for each in covariates for name in ([each] if isinstance(each, str) else each)]
    return list(dict.fromkeys(name.removesuffix("^2") for name in names))


class Surface:
    """The grid that is mapped, and rasters as they are seen on it."""

    def __init__(self, inputs: Inputs, grid: str, names: Iterable[str], result: Result) -> None:
        self.grid = inputs.grid(grid)
        self.lattice = Lattice(self.grid.left, self.grid.top, self.grid.cell_width, self.grid.cell_height)
        stored = {name: inputs.raster(name) for name in dict.fromkeys([grid, *names])}
        self.categorical = {name for name, raster in stored.items() if raster.version.content.is_categorical}
        self.units = {name: raster.version.content.unit for name, raster in stored.items()}
        self._rasters = {name: raster.on(self.grid) for name, raster in stored.items()}
        self._grid_name = grid
        if resampled := [name for name, raster in self._rasters.items() if raster.is_resampled]:
            result.notes.append(f"Resampled to the grid: {listing(resampled)}.")

    def sources(self, names: Iterable[str]) -> dict[str, Callable[[Window], Floats]]:
        return {GRID: self._rasters[self._grid_name].read} | {name: self._rasters[name].read for name in names}

    def read(self, names: Iterable[str], window: Window | None = None) -> dict[str, Floats]:
        """The grid's mask and these rasters, for a window or whole."""
        return {name: read(window or self.grid.whole) for name, read in self.sources(names).items()}

    def at(self, name: str, xy: Floats) -> Floats:
        return self._rasters[name].at(xy)

    def attach(self, rows: pd.DataFrame, names: Sequence[str], result: Result) -> pd.DataFrame:
        """The rows with a column '@NAME' for each raster, less those where one is missing."""
        left, bottom, right, top = self.grid.bounds
        margin = max(right - left, top - bottom)
        if not (rows.x.between(left - margin, right + margin) & rows.y.between(bottom - margin, top + margin)).any():
            raise BisError(
                f"No point lies in or near the grid '{self._grid_name}'. Check the CRS with which each was loaded."
            )
        for name in names:
            values = self.at(name, positions(rows))
            if np.isnan(values).all():
                raise BisError(f"'{name}' has no value at any of the points. Check its extent and CRS, or remove it.")
            rows = leave_out(
                result, rows.assign(**{f"@{name}": values}), np.isnan(values), f"'{name}' has no value there"
            )
        return rows

    def term(self, text: str) -> Term:
        name = text.removesuffix("^2")
        if name != text and name in self.categorical:
            raise BisError(f"'{name}' holds classes, which have no square. Remove '{text}' from the covariates.")
        return Term(name, name in self.categorical, name != text)

    def groups(self, covariates: Iterable[str | list[str]]) -> list[list[Term]]:
        groups = [[self.term(text) for text in ([each] if isinstance(each, str) else each)] for each in covariates]
        names = [term.name for group in groups for term in group]
        if twice := {name for name in names if names.count(name) > 1}:
            raise BisError(
                f"The covariates name {listing(sorted(twice))} twice, which makes them collinear. Name each once."
            )
        return groups


def covariates_of(rows: pd.DataFrame) -> dict[str, Floats]:
    return {name[1:]: rows[name].to_numpy(float) for name in rows.columns if name.startswith("@")}


def usable_cells(sources: dict[str, Floats]) -> tuple[Mask, dict[str, Floats], dict[str, int]]:
    """The cells of the grid that have every covariate, the covariates there, and the count of the others."""
    wanted = ~np.isnan(sources[GRID])
    usable = np.logical_and.reduce([wanted, *(~np.isnan(cells) for cells in sources.values())])
    values = {name: cells[usable] for name, cells in sources.items() if name != GRID}
    return usable, values, {"no_covariate": int(wanted.sum() - usable.sum())}


def extrapolation(designs: Iterable[Design], covariates: Covariates, count: int) -> tuple[Mask, dict[str, int]]:
    """Where any of the trends reaches beyond its data, with the counts for REMARKS."""
    outside, held = np.zeros((2, count), bool)
    for design in designs:
        outside |= design.outside(covariates, count)
        if outside.any():
            held |= design.outside(covariates, count, REACH, classes=False)
    return outside, {"extrapolated": int(outside.sum()), "held": int(held.sum())}


def choose_terms(
    groups: list[list[Term]],
    select: bool,
    signs: dict[str, Literal["+", "-"]],
    rows: pd.DataFrame,
    fit: Callable[[Floats], Regression],
) -> list[Term]:
    """All the terms, or those that selection keeps."""
    if not (select or signs or any(len(group) > 1 for group in groups)):
        return [group[0] for group in groups]
    continuous = [term.name for group in groups for term in group if not term.categorical]
    if strange := [name for name in signs if name not in continuous]:
        raise BisError(
            f"A sign is given for {listing(strange)}, which is not among the continuous covariates. Remove it."
        )
    expected = {name: 1 if sign == "+" else -1 for name, sign in signs.items()}
    return list(select_terms(groups, covariates_of(rows), len(rows), fit, expected).terms)
