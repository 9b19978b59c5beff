"""Fitting a variogram in turn with the pseudo-observations of the intervals and censored values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bis import progress
from bis.messages import Note
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.stats.arrays import Floats
from bis.stats.geostatistics.censoring import MOST_STEPS, Propagation
from bis.stats.geostatistics.fitting import Fit
from bis.stats.geostatistics.kriging import ALL_BY_DEFAULT, Kriging, Prediction
from bis.stats.geostatistics.likelihood import Trend
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

MOST_ROUNDS = 12
MOST_INEXACT_FOR_WLS = 0.1
_NEIGHBOURS = 16  # a block of points shares a neighbourhood that is several times this size


@dataclass(frozen=True)
class JointFit:
    """The variograms that were tried, with their keys. `expected` has the points for an experimental variogram."""

    keys: VariogramKeys
    fits: list[Fit]
    expected: Points
    notes: list[Note]

    @property
    def best(self) -> Fit:
        """The fit with the lowest AIC."""
        return _best(self.fits)


def _best(fits: list[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.aic)


def settle(
    points: Points, pseudo: Propagation, variogram: Variogram, trend: Trend | None = None, steps: int = MOST_STEPS
) -> bool:
    """Update the pseudo-observations of the points under a variogram, and say whether they settled."""
    is_small = len(points) <= ALL_BY_DEFAULT

    def leave_one_out(values: Floats, error_variance: Floats) -> Prediction:
        pseudo_points = replace(points, values=values, error_variance=error_variance)
        return Kriging(pseudo_points, variogram, "all" if is_small else _NEIGHBOURS, trend).leave_one_out()

    return pseudo.settle(leave_one_out, 2e-3 if is_small else 5e-3, steps)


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
        return replace(points, values=pseudo.expected.mean, error_variance=errors)

    def fit(starts: Sequence[Fit]) -> list[Fit]:
        if keys.fit == "wls":
            return keys.fits(expected(), starts)
        return keys.fits(replace(points, values=pseudo.values, error_variance=pseudo.error_variance), starts)

    fits = fit(starts)
    if not inexact.any():
        return JointFit(keys, fits, points, notes)
    progress.report("Conditioning on the censored values")
    lags = points.extent() * np.geomspace(1e-3, 0.5, 12)
    for _ in range(MOST_ROUNDS if fits[0].free else 0):
        before = _best(fits).variogram
        is_settled = settle(points, pseudo, before, steps=3)
        fits = fit(fits)
        if is_settled and np.allclose(_best(fits).variogram.semivariance(lags), before.semivariance(lags), 0.02, 0):
            break
    if not settle(points, pseudo, _best(fits).variogram):
        notes.append(
            Note.warning(
                "the expected values of the censored observations did not settle, so the map is approximate where "
                "they lie close together.",
                "A larger nugget may help.",
            )
        )
    return JointFit(keys, fits, expected(), notes)
