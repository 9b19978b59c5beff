"""Conditional simulation: an unconditional field, corrected by kriging what it misses of the data (Journel 1974)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from bis.stats.arrays import Floats, Mask
from bis.stats.draws import Draws
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.censoring import ValueBounds
from bis.stats.geostatistics.kriging import Kriging, Prediction, Source
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.plausible import DRAWN_VARIOGRAMS
from bis.stats.geostatistics.variogram import Variogram
from bis.stats.simulation.fields import Field


def field_for(variogram: Variogram, draws: Draws, grid: Grid, memory_years: float = np.inf) -> Field:
    """An unconditional field with waves that suit a grid."""
    left, bottom, right, top = grid.bounds
    cell, extent = min(grid.cell_width, grid.cell_height), max(right - left, top - bottom)
    return Field(variogram, draws, cell, extent, memory_years)


def trend_errors(covariance: Floats, draws: Draws) -> Floats:
    """Draws (r, p) of the errors of a trend's coefficients."""
    variances, axes = np.linalg.eigh(covariance)
    square_root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    return draws.in_space("trend").normals(len(covariance)) @ square_root


class Conditional:
    """Realisations whose mean and variance are those of a kriging. Each has its own draw of the trend.

    `value_bounds` (n,) follow the points as they were given. In each realisation, an interval or a censored value
    first gets a value between its bounds, which is then honoured like any other.
    """

    def __init__(self, kriging: Kriging, draws: Draws, grid: Grid, value_bounds: ValueBounds | None = None) -> None:
        points = kriging.points
        self._noise = draws.in_nugget("nugget")
        self._trends = kriging.trend.coefficients + kriging.trend_shift + trend_errors(kriging.trend.covariance, draws)

        # The unconditional realisations (r, n) at the points, and what they miss of the observations.
        unconditional = self._trends @ points.design.T + kriging.nuggets(draws.in_nugget("points"))
        self._fields: list[tuple[Field, Source]] = []
        for number, source in enumerate(kriging.sources()):
            field = field_for(source.variogram, draws.in_space(number), grid, source.memory_years)
            unconditional += field.at(points.xy, source.years) * source.at_points
            if source.at_target:
                self._fields.append((field, source))
        errors = draws.of("errors").normals(len(points)) * np.sqrt(points.error_variance)
        missed = points.values - unconditional - errors

        if value_bounds is not None:
            value_bounds = value_bounds.take(kriging.order)
            # A value that has an error may lie outside its bounds.
            is_bounded = value_bounds.inexact & (value_bounds.error_variance == 0)
            if is_bounded.any():
                gaussian = unconditional[:, is_bounded] + kriging.at_points(missed.T, is_bounded).T
                missed[:, is_bounded] = (
                    _within_value_bounds(kriging, value_bounds, gaussian, is_bounded) - unconditional[:, is_bounded]
                )
                kriging = kriging.with_errors(points.error_variance * ~is_bounded)
        self._kriging = kriging
        self._missed = np.ascontiguousarray(missed.T)

    def at(self, xy: Floats, design: Floats, lattice: Lattice | None = None, with_nugget: bool = True) -> Floats:
        """The values (r, m) at targets (m, 2) with their design (m, p)."""
        trends = (self._trends @ design.T).astype(np.float32)
        realisations = self._kriging.weighted(self._missed, xy, lattice).T + trends
        for field, source in self._fields:
            realisations += field.at(xy, source.target_year) * float(source.at_target)
        if with_nugget and self._kriging.variogram.nugget:
            realisations += self._kriging.nuggets_at(self._noise, xy)
        return realisations


class InTurns:
    """Realisations that take turns with several krigings of the same points, such as under plausible variograms."""

    def __init__(
        self, krigings: Sequence[Kriging], draws: Draws, grid: Grid, value_bounds: ValueBounds | None = None
    ) -> None:
        if draws.share and len(krigings) == 1:  # it must deal its realisations as the maps with many variograms do
            krigings = [*krigings] * DRAWN_VARIOGRAMS
        turns = draws.in_turns(len(krigings)) if len(krigings) > 1 else [(0, slice(None), draws)]
        self._turns = [
            (rows, Conditional(krigings[turn], its_draws, grid, value_bounds)) for turn, rows, its_draws in turns
        ]
        self._count = len(draws)

    def at(self, xy: Floats, design: Floats, lattice: Lattice | None = None, with_nugget: bool = True) -> Floats:
        """As `Conditional.at`."""
        if len(self._turns) == 1:
            return self._turns[0][1].at(xy, design, lattice, with_nugget)
        realisations = np.empty((self._count, len(xy)), np.float32)
        for rows, conditional in self._turns:
            realisations[rows] = conditional.at(xy, design, lattice, with_nugget)
        return realisations


def _within_value_bounds(kriging: Kriging, value_bounds: ValueBounds, gaussian: Floats, chosen: Mask) -> Floats:
    """Move normal draws (r, k) of the chosen points to the same ranks in their distributions between their bounds."""
    from scipy.stats import truncnorm

    others = kriging.leave_one_out()
    pseudo = kriging.points.take(chosen)
    centre = others.mean[kriging.order][chosen]
    variance = others.variance[kriging.order][chosen] - pseudo.error_variance
    is_known = variance > 0  # not so for the only point of a class
    centre = np.where(is_known, centre, pseudo.values)
    variance = np.where(is_known, variance, kriging.variogram.sill)

    # The draws follow what the other points say, updated with the point's pseudo-observation.
    gain = variance / (variance + pseudo.error_variance)
    ranks = ndtr((gaussian - centre - gain * (pseudo.values - centre)) / np.sqrt(gain * pseudo.error_variance))
    low, high = ((bound[chosen] - centre) / np.sqrt(variance) for bound in (value_bounds.low, value_bounds.high))
    return centre + np.sqrt(variance) * truncnorm.ppf(np.clip(ranks, 1e-9, 1 - 1e-9), low, high)


def standardised(values: Floats, around: Prediction) -> Floats:
    """Realisations (r, m) as standard normal scores."""
    spread = np.sqrt(np.where(around.variance > 0, around.variance, np.inf))
    return np.clip((values - around.mean) / spread, -6, 6)
