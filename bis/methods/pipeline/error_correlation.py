"""How the errors of a map hang together from place to place."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from bis.errors import BisError
from bis.methods.pipeline.surface import Places, source_of
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.area_means import points_around
from bis.stats.geostatistics.censoring import Limits, Propagation
from bis.stats.geostatistics.fitting import OpenStructure, OpenVariogram, fit_reml
from bis.stats.geostatistics.kriging import Kriging, Prediction
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Structure, Variogram
from bis.stats.simulation.conditional import Conditional, field_for, standardised
from bis.stats.simulation.draws import Draws
from bis.stats.trends.design_matrix import Design, Term
from bis.stats.trends.regression import fit_linear

_POINTS_PER_COEFFICIENT = 5
_MOST_TERMS = 12
_NESTED_FROM = 300


@dataclass(frozen=True)
class Errors:
    """The errors have the correlations that they have in this kriging. `matrix` gives its trend's design.

    If the map ignores its `neighbours`, they are the residuals from a trend that is fitted by least squares.
    """

    kriging: Kriging
    matrix: Callable[[Places], Floats]
    neighbours: bool = True

    @classmethod
    def like_kriging(cls, training: Training, covariates: Sequence[str]) -> "Errors":
        """Krige the normal scores of the points, with those of the covariates that AIC favours.

        Values that many points share, such as zero or a limit, are known only to lie in their band of ranks.
        """
        rows = training.rows.sort_values(["x", "y", "value", "error_variance"])
        rows = rows.drop_duplicates(["x", "y", "value"])  # a copy would make the nugget look like zero
        places, values, count = Places.of(rows).only(covariates), rows.value.to_numpy(float), len(rows)
        first, last = (rows.value.rank(method=side, na_option="top").to_numpy() for side in ("min", "max"))
        is_tied = (last - first >= max(count / 20, 2)) & (last - first < count - 3)
        low, high = np.where(is_tied, ndtri([(first - 1) / count, last / count]), ndtri((first + last - 1) / 2 / count))
        errors = np.nan_to_num(rows.error_variance.to_numpy(float) / (np.nanvar(values) or 1.0)) * ~is_tied
        limits = Limits(low, high, errors)
        guess = limits.expected(Prediction(np.zeros(count), np.ones(count)))
        design = _design(places, guess.mean, training.surface.categorical)
        pseudo = Propagation(guess.mean, guess.variance + errors, limits)
        kriging = _kriging(Points.of(places.xy, guess.mean, 0, design.matrix(places.covariates, count)), pseudo)
        return cls(kriging, lambda each: design.matrix(each.covariates, len(each)))

    def scores(self, draws: Draws, grid: Grid) -> Callable[[Places], Floats]:
        """A function that gives realisations (r, m) of the errors at any places, as standard normal scores."""
        if not self.neighbours:
            return self._from_trend(draws, grid)
        conditional = Conditional(self.kriging, draws, grid)

        def at(places: Places) -> Floats:
            asked = places.xy, self.matrix(places), places.lattice
            return standardised(conditional.at(*asked), self.kriging.predict(*asked))

        return at

    def _from_trend(self, draws: Draws, grid: Grid) -> Callable[[Places], Floats]:
        points, variogram = self.kriging.points, self.kriging.variogram
        field, nugget = field_for(variogram, draws, grid), np.sqrt(variogram.nugget)
        trends = (field.at(points.xy) + self.kriging.nuggets(draws.of("points").normals)) @ np.linalg.pinv(
            points.design
        ).T
        some = points.take(np.arange(0, len(points), len(points) // 2000 + 1))
        explained = np.trace(np.linalg.pinv(some.design) @ variogram.between(some.xy, some.xy) @ some.design) / len(
            some
        )
        spread = np.sqrt(max(variogram.sill - explained, variogram.sill / 10))
        noise = draws.of("nugget").noise
        return lambda at: (field.at(at.xy) + nugget * noise(at.xy) - trends @ self.matrix(at).T) / spread

    def correlation(self, places: Places) -> Floats:
        """The correlations (m, m) of the errors of different samples at some places. The nugget keeps them under 1."""
        kriging, near = self.kriging, points_around(self.kriging, places.xy)[0]
        covariance = kriging.error_covariance(places.xy, self.matrix(places), near, kriging.whitener_of(near))
        spread = np.sqrt(np.maximum(covariance.diagonal() + kriging.variogram.nugget, 1e-12 * kriging.variogram.sill))
        return covariance / np.outer(spread, spread)


def _kriging(points: Points, pseudo: Propagation) -> Kriging:
    """Fit a variogram in turn with the pseudo-observations. Too few points get one with a fifth of their extent."""
    variogram = Variogram(0.2, (Structure("exponential", 0.8, points.extent() / 5 or 1.0),))
    form, start = OpenVariogram(None, (OpenStructure(),) * (1 + (len(points) >= _NESTED_FROM))), None

    def now() -> Points:
        return replace(points, values=pseudo.values.copy(), error_variance=pseudo.error_variance.copy())

    with suppress(BisError):
        for _ in range(3 if pseudo.limits.inexact.any() else 1):
            variogram = start = fit_reml(now(), form, start=start).variogram
            pseudo.settle(lambda *_, own=variogram: Kriging(now(), own).leave_one_out(), 0.02, 4)  # type: ignore[misc]
    return Kriging(now(), variogram)


def _design(places: Places, values: Floats, categorical: set[str]) -> Design:
    """Add the best covariate for as long as that lowers AIC, and the points are enough."""
    left = [Term(name, name in categorical) for name in places.covariates if source_of(name) == name]
    best, least = Design([], places.covariates, len(places)), np.inf
    trials = [best]
    while trials and len(best.terms) < _MOST_TERMS:
        scores = [fit_linear(each.matrix(places.covariates, len(places)), values).aic for each in trials]
        if not min(scores) < least:
            break
        best, least, trials = trials[int(np.argmin(scores))], min(scores), []
        for term in (term for term in left if term not in best.terms):
            try:
                wider = Design([*best.terms, term], places.covariates, len(places))
            except BisError:  # it is constant, or follows from the others
                continue
            trials += [wider] * (len(wider.names) * _POINTS_PER_COEFFICIENT <= len(places))
    return best
