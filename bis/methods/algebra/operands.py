"""What a calculation is made from: its inputs on one grid, and the fitted maps behind them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bis.methods.algebra.calculation import Calculation, Operand, RestingOnMaps
from bis.methods.algebra.expressions import Tree
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.shared_errors import SharedErrors
from bis.methods.pipeline.surface import Covariate, Surface
from bis.methods.pipeline.year_series import Dated
from bis.soil.properties import Property
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid, Window


@dataclass(frozen=True, kw_only=True)
class Operands(RestingOnMaps):
    """An expression with its inputs. It is applicable where all the `masks` are."""

    tree: Tree
    inputs: dict[str, Operand]
    masks: list[str]

    @classmethod
    def of(
        cls,
        tree: Tree,
        inputs: dict[str, Operand],
        maps: dict[str, FittedMap],
        measured: Property,
        surface: Surface,
        masks: list[str],
    ) -> "Operands":
        """`maps` has the fitted map of each uncertain input, by its identity. Their covariates join the `surface`."""
        covariates = dict(surface.covariates)
        underlying: dict[str, FittedMap] = {}
        for operand in inputs.values():
            if fitted := maps.get(operand.identity):
                training = fitted.training
                underlying |= training.maps if isinstance(training, Operands) else {operand.identity: fitted}
                covariates |= {
                    operand.covariate_name(name): _on_grid(fitted, name, surface) for name in operand.rasters
                }
        no_points = pd.DataFrame(columns=["x", "y", "value", "error_variance"], dtype=float)
        surface, underlying = replace(surface, covariates=covariates), dict(sorted(underlying.items()))
        return cls(no_points, measured, surface, tree=tree, inputs=inputs, maps=underlying, masks=masks)

    def calculation(self) -> "Calculation":
        """The model, with the errors that the maps share."""
        maps = list(self.maps.values())
        shared = SharedErrors.of([fitted.training for fitted in maps])
        in_cells = shared.in_cells.copy()
        for first, second in zip(*np.nonzero(np.triu(shared.is_linked)), strict=True):
            in_cells[[first, second], [second, first]] *= _kept(maps[first], maps[second])
        return Calculation(self.tree, self.inputs, self.masks, tuple(self.maps), replace(shared, in_cells=in_cells))


def _on_grid(fitted: FittedMap, name: str, surface: Surface) -> Covariate:
    covariate = fitted.training.surface.covariates[name]
    if fitted.training.surface.grid == surface.grid:
        return Covariate(covariate.read, covariate.at)
    return Covariate(partial(_at_centres, covariate.at, surface.grid), covariate.at)


def _at_centres(values_at: Callable[[Floats], Floats], grid: Grid, window: Window) -> Floats:
    return values_at(grid.centres(*np.mgrid[window.slices].reshape(2, -1))).reshape(window.shape)


def _kept(first: FittedMap, second: FittedMap) -> float:
    """How much of their correlation two maps of different years keep. Their points do not show that they differ."""
    years = first.training.year, second.training.year
    if not (years[0] and years[1] and years[0] != years[1] and isinstance(first.model, Dated)):
        return 1.0
    return float(first.model.kept_between(first.sample, min(years[0], years[1]), max(years[0], years[1])).mean())
