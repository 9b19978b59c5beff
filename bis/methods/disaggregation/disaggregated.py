"""The map that area-to-point kriging makes: solved for every cell, kept near the flat values, and within bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bis.errors import counted
from bis.methods.base.result import Result, amount
from bis.methods.disaggregation.averaged_areas import Areas
from bis.methods.disaggregation.map_errors import MapErrors
from bis.methods.disaggregation.point_variogram import PointVariogram
from bis.methods.disaggregation.polygon_realisations import simulated_errors
from bis.methods.disaggregation.system import System
from bis.methods.pipeline.distributions import Distribution, Empirical, Normal
from bis.methods.pipeline.method import Model, Realiser
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.disaggregation.areal_kriging import within_bounds
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.simulation.draws import Draws

Bounds = tuple[float, float]


@dataclass
class Disaggregated(Model):
    """Every mapped cell's prediction. `checked` has the points' cross-validation, if that has a closed form."""

    gap = "they lie in no polygon with a value"

    areas: Areas
    covariates: list[str]
    mean: Floats
    variance: Floats | None = None
    fitted: PointVariogram | MapErrors | None = None
    checked: Prediction | None = None
    notes: tuple[str, ...] = ()
    negative: int = 0
    has_own_errors: bool = False
    system: System | None = None

    def predict(self, places: Places) -> Distribution:
        at = self.areas.cells.cell_at(places.xy)
        return (
            Empirical(self.mean[at]) if self.variance is None else Normal(Prediction(self.mean[at], self.variance[at]))
        )

    def rasters(self, training: Training) -> list[str]:
        return self.covariates

    def reaches(self, places: Places) -> Mask:
        return ~np.isnan(self.mean[self.areas.cells.cell_at(places.xy)])

    def held_out(self, training: Training, squares: Integers) -> dict[str, Distribution] | None:
        return {"cv": Normal(self.checked)} if self.checked else None

    def simulate(self, training: Training, draws: Draws) -> Realiser:
        assert self.system
        errors, cell_at = simulated_errors(self.system, self.mean, draws), self.areas.cells.cell_at
        return lambda places: self.mean[cell_at(places.xy)] + errors(cell_at(places.xy))

    def record(self, training: Training, result: Result) -> None:
        areas, measured = self.areas, training.measured
        if isinstance(self.fitted, MapErrors):
            self.fitted.record(result, measured, not self.has_own_errors)
        elif self.fitted:
            self.fitted.record(result, measured.name)
        result.notes += self.notes
        gaps = (areas.means(self.mean) - areas.values)[[len(own) > 0 for own in areas.own_cells]]
        result.measure("mass", {"largest_error": np.abs(gaps).max(), "mean_error": gaps.mean()})
        result.metrics |= {"cells.negative": self.negative, "polygons.used": len(areas.of_polygon)}
        largest = round(float(np.abs(gaps).max()), 4)
        kept = f"to within {amount(largest, measured.unit)}" if largest else "exactly"
        source = counted(len(areas.of_polygon), "polygon")
        source += f" with {counted(len(areas), 'separate value')}" if areas.are_units else ""
        each = "each value's area" if areas.are_units else "each"
        result.summary.append(f"It rests on {source}, and keeps the mean of {each} {kept}.")


@dataclass(frozen=True)
class OnDemand(Model):
    """A model of a part of the points. It solves only the cells that it is asked for."""

    system: System
    bounds: Bounds

    def predict(self, places: Places) -> Distribution:
        at = self.system.areas.cells.cell_at(places.xy)
        found = self.system.solve(at)[0]
        return Normal(Prediction(np.clip(found.mean[at], *self.bounds), found.variance[at]))


def toward_flat(found: Prediction, areas: Areas, parts: Sequence[tuple[float, Floats]]) -> Prediction:
    """Of each part of the prediction, keep only a share of its detail within an area.

    What is given up is added to the variance.
    """
    mean, variance = found.mean.copy(), found.variance.copy()
    spare = np.sum([(1 - share) * cells for share, cells in parts], axis=0)
    for own in filter(len, areas.own_cells):
        dropped = spare[own] - spare[own].mean()
        mean[own] -= dropped
        variance[own] += dropped**2
    return Prediction(mean, variance)


def bounded(mean: Floats, kept: list[Integers], bounds: Bounds) -> Floats:
    """The predictions within bounds. Each group of cells in `kept` keeps its mean."""
    inside = np.clip(mean, *bounds)
    for own in kept:
        if (inside[own] != mean[own]).any():
            inside[own] = within_bounds(mean[own], *bounds)
    return inside
