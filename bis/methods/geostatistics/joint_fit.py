"""Fitting a variogram in turn with the pseudo-observations of the intervals and censored values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from bis import progress
from bis.messages import Note
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.stats.geostatistics.censoring import Propagation
from bis.stats.geostatistics.crossvalidation import number_places
from bis.stats.geostatistics.fitting import EXACT_POINTS, Fit
from bis.stats.geostatistics.kriging import ALL_BY_DEFAULT, Kriging, Neighbours, Prediction
from bis.stats.geostatistics.likelihood import Trend
from bis.stats.geostatistics.plausible import plausible_variograms, widening
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

AMPLE_DEGREES_OF_FREEDOM = 50
"""From here on, the doubt about the variogram is too small a part of a cell's variance to count."""
MOST_INEXACT_FOR_WLS = 0.1
_NEIGHBOURS = 16  # a block of points shares a neighbourhood that is several times this size


@dataclass(frozen=True)
class JointFit:
    """The variograms that were tried, with their keys.

    They were fitted to the `points`, with pseudo-observations. `expected` has those for an experimental variogram.
    """

    keys: VariogramKeys
    fits: list[Fit]
    points: Points
    expected: Points
    notes: list[Note]

    @property
    def best(self) -> Fit:
        """The fit with the lowest AIC."""
        return _best(self.fits)

    @cached_property
    def plausible(self) -> list[Variogram]:
        """Draws of the variogram. There are none if it was given."""
        return plausible_variograms(self.points, self.keys.form(), self.best.variogram)

    @cached_property
    def widening(self) -> float:
        """By how much the doubt about the variogram multiplies a cell's variance."""
        if not self.best.free:
            return 1.0
        degrees_of_freedom = number_places(self.points.xy).max() + 1 - self.points.design.shape[1] - self.best.free
        if degrees_of_freedom >= AMPLE_DEGREES_OF_FREEDOM or len(self.points) > EXACT_POINTS:
            return 1.0
        return widening(self.points, self.best.variogram, self.plausible)


def _best(fits: list[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.aic)


def _leave_one_out(points: Points, pseudo: Propagation, variogram: Variogram, trend: Trend | None) -> Prediction:
    neighbours: Neighbours = "all" if len(points) <= ALL_BY_DEFAULT else _NEIGHBOURS
    return Kriging(pseudo.of(points), variogram, neighbours, trend).leave_one_out()


def _tolerance(points: Points) -> float:
    return 2e-3 if len(points) <= ALL_BY_DEFAULT else 5e-3


def settle(points: Points, pseudo: Propagation, variogram: Variogram, trend: Trend | None = None) -> None:
    """Update the pseudo-observations of the points under a variogram."""
    pseudo.settle(lambda: _leave_one_out(points, pseudo, variogram, trend), _tolerance(points))


def fit_jointly(points: Points, pseudo: Propagation, keys: VariogramKeys, starts: Sequence[Fit] = ()) -> JointFit:
    """Fit the open parameters of a variogram, and leave `pseudo` settled under it."""
    inexact = pseudo.value_bounds.inexact
    notes = []
    if keys.fit == "wls" and inexact.mean() > MOST_INEXACT_FOR_WLS:
        keys = keys.model_copy(update={"fit": "reml"})
        notes.append(
            Note(
                'The variogram was fitted by REML and not by fit = "wls". Over a tenth of the values are intervals or '
                "censored, and the experimental variogram is not reliable then."
            )
        )

    def expected() -> Points:
        # Expected values vary less than the true ones. A negative error variance adds that back to the semivariances.
        errors = pseudo.value_bounds.error_variance - pseudo.expected.variance
        return replace(points, values=pseudo.expected.mean, error_variance=errors) if inexact.any() else points

    def fit(earlier: list[Fit] | None) -> list[Fit]:
        return keys.fits(expected() if keys.fit == "wls" else pseudo.of(points), earlier or starts)

    if inexact.any():
        progress.report("Conditioning on the censored values")
    fits = pseudo.fit(fit, lambda fits: _leave_one_out(points, pseudo, _best(fits).variogram, None), _tolerance(points))
    if not pseudo.is_settled:
        notes.append(
            Note.warning(
                "the expected values of the censored observations did not settle, so the map is approximate where "
                "they lie close together.",
                "A larger nugget may help.",
            )
        )
    return JointFit(keys, fits, pseudo.of(points), expected(), notes)
