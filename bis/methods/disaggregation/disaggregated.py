"""The map that area-to-point kriging makes: solved for every cell, kept near the flat values, and within bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bis.errors import counted
from bis.messages import Note
from bis.methods.base.result import Result, amount
from bis.methods.disaggregation.averaged_areas import Areas
from bis.methods.disaggregation.map_errors import MapErrors
from bis.methods.disaggregation.point_variogram import PointVariogram
from bis.methods.disaggregation.polygon_realisations import simulated_errors
from bis.methods.disaggregation.system import System
from bis.methods.pipeline.distributions import Distribution, Empirical, Normal
from bis.methods.pipeline.method import Folds, Model, Realiser
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.disaggregation.areal_kriging import within_bounds
from bis.stats.draws import Draws
from bis.stats.geostatistics.kriging import Prediction

Bounds = tuple[float, float]


@dataclass
class Disaggregated(Model):
    """Every mapped cell's prediction. `points_held_out` is the points' cross-validation, if that has a closed form."""

    gap = "they lie in no polygon with a value"

    areas: Areas
    covariates: list[str]
    mean: Floats
    variance: Floats | None = None
    fitted: PointVariogram | MapErrors | None = None
    points_held_out: Prediction | None = None
    notes: tuple[Note, ...] = ()
    negative_count: int = 0
    """The cells that kriging made negative, before they were brought within bounds."""
    estimates_errors: bool = True
    """Whether the errors of the polygons' values are those that the points show, and not given by the job."""
    system: System | None = None

    def predict(self, places: Places) -> Distribution:
        cells = self.areas.cells.cell_at(places.xy)
        if self.variance is None:
            return Empirical(self.mean[cells])
        return Normal(Prediction(self.mean[cells], self.variance[cells]))

    def rasters(self, training: Training) -> list[str]:
        return self.covariates

    def reaches(self, places: Places) -> Mask:
        return ~np.isnan(self.mean[self.areas.cells.cell_at(places.xy)])

    def held_out(self, training: Training) -> dict[str, Folds]:
        all_points = np.ones(len(training.rows), bool)
        return {"cv": [(all_points, Normal(self.points_held_out))]} if self.points_held_out else {}

    def simulate(self, training: Training, draws: Draws) -> Realiser:
        assert self.system
        correction = None
        if isinstance(self.fitted, MapErrors) and self.estimates_errors:
            correction = self.fitted.reconciliation
        errors_at = simulated_errors(self.system, self.mean, draws, correction)

        def realisations(places: Places) -> Floats:
            cells = self.areas.cells.cell_at(places.xy)
            return self.mean[cells] + errors_at(cells)

        return realisations

    def record(self, training: Training, result: Result) -> None:
        areas, measured = self.areas, training.measured
        if isinstance(self.fitted, MapErrors):
            self.fitted.record(result, measured, self.estimates_errors)
        elif self.fitted:
            self.fitted.record(result, measured.name)
        result.notes += self.notes

        # Area-to-point kriging is coherent: the cells of an area average to its value (Kerry and others, 2.1).
        mean_errors = (areas.means(self.mean) - areas.values)[areas.has_cells]
        largest_error = float(np.abs(mean_errors).max())
        result.measure("mass", {"largest_error": largest_error, "mean_error": mean_errors.mean()})
        result.metrics |= {"cells.negative": self.negative_count, "polygons.used": len(areas.of_polygon)}
        shown_error = round(largest_error, 4)
        how_well = f"to within {amount(shown_error, measured.unit)}" if shown_error else "exactly"
        polygons = counted(len(areas.of_polygon), "polygon")
        if areas.are_units:
            separate_values = counted(len(areas), "separate value")
            result.summary.append(
                f"It rests on {polygons} with {separate_values}, and keeps the mean of each value's area {how_well}."
            )
        else:
            result.summary.append(f"It rests on {polygons}, and keeps the mean of each {how_well}.")


@dataclass(frozen=True)
class OnDemand(Model):
    """A model of a part of the points. It solves only the cells that it is asked for."""

    system: System
    bounds: Bounds

    def predict(self, places: Places) -> Distribution:
        cells = self.system.areas.cells.cell_at(places.xy)
        kriged = self.system.solve(cells)[0]
        return Normal(Prediction(np.clip(kriged.mean[cells], *self.bounds), kriged.variance[cells]))


def toward_flat(kriged: Prediction, areas: Areas, components: Sequence[tuple[float, Floats]]) -> Prediction:
    """Of each component of the prediction, keep only a share of its detail within an area.

    What is given up is added to the variance.
    """
    mean, variance = kriged.mean.copy(), kriged.variance.copy()
    unsupported = np.sum([(1 - kept_share) * by_cell for kept_share, by_cell in components], axis=0)
    for cells in filter(len, areas.cells_by_area):
        dropped_detail = unsupported[cells] - unsupported[cells].mean()
        mean[cells] -= dropped_detail
        variance[cells] += dropped_detail**2
    return Prediction(mean, variance)


def restore_means(mean: Floats, areas: Areas, is_exact: Mask) -> None:
    """Shift the cells of each area with an exact value, so that they average to it.

    Parts of an area that were kriged from different neighbours miss it a little.
    """
    for area in np.flatnonzero(is_exact & areas.has_cells):
        cells = areas.cells_by_area[area]
        mean[cells] += areas.values[area] - mean[cells].mean()


def bounded(mean: Floats, keeping_their_mean: list[Integers], bounds: Bounds) -> Floats:
    """The predictions within bounds. Each of the given groups of cells keeps its mean."""
    clipped = np.clip(mean, *bounds)
    for cells in keeping_their_mean:
        if (clipped[cells] != mean[cells]).any():
            clipped[cells] = within_bounds(mean[cells], *bounds)
    return clipped
