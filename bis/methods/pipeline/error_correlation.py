"""How the errors of a map hang together from place to place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bis.errors import BisError
from bis.methods.pipeline.surface import Places, source_of
from bis.methods.pipeline.training import MANY_PLACES, Training
from bis.stats.arrays import Floats
from bis.stats.draws import Draws
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.area_means import points_around
from bis.stats.geostatistics.censoring import Propagation, ValueBounds
from bis.stats.geostatistics.fitting import OpenStructure, OpenVariogram, fit_reml
from bis.stats.geostatistics.kriging import Kriging, Prediction
from bis.stats.geostatistics.plausible import plausible_variograms
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Structure, Variogram
from bis.stats.simulation.conditional import InTurns, field_for, standardised
from bis.stats.trends.design_matrix import Design, Term
from bis.stats.trends.regression import fit_linear

_POINTS_PER_COEFFICIENT = 5
_MOST_TERMS = 12
_NESTED_FROM = 300
_POINTS_FOR_TREND_VARIANCE = 2000


@dataclass(frozen=True)
class Errors:
    """The errors have the correlations that they have in this kriging. `matrix` gives its trend's design.

    If the map ignores its `neighbours`, they are the residuals from a trend that is fitted by least squares.
    Realisations take turns with the krigings that `plausible` gives.
    """

    kriging: Kriging
    matrix: Callable[[Places], Floats]
    neighbours: bool = True
    plausible: Callable[[], Sequence[Kriging]] = tuple

    @classmethod
    def like_kriging(cls, training: Training, covariates: Sequence[str]) -> "Errors":
        """Krige the normal scores of the points, with those of the covariates that AIC favours.

        Values that many points share, such as zero or a detection limit, are known only to lie in their band of ranks.
        """
        rows = training.rows.sort_values(["x", "y", "value", "error_variance"])
        places, count = Places.of(rows).only(covariates), len(rows)
        bounds = normal_scores(rows)
        guess = bounds.expected(Prediction(np.zeros(count), np.ones(count)))
        design = chosen_design(places, guess.mean, training.surface.categorical)
        pseudo = Propagation(guess.mean, guess.variance + bounds.error_variance, bounds)
        points = Points.of(places.xy, guess.mean, 0, design.matrix(places.covariates, count))
        form = OpenVariogram(None, (OpenStructure(),) * (2 if count >= _NESTED_FROM else 1))
        kriging = _kriging(points, pseudo, form)

        @cache
        def plausible() -> list[Kriging]:
            variograms = plausible_variograms(kriging.points, form, kriging.variogram) if count <= MANY_PLACES else []
            return [kriging.with_variogram(variogram) for variogram in variograms]

        return cls(kriging, lambda asked: design.matrix(asked.covariates, len(asked)), plausible=plausible)

    def realisations(self, draws: Draws, grid: Grid) -> Callable[[Places], tuple[Floats, Prediction]]:
        """A function that gives the kriging's realisations (r, m) at any places, and the mean and variance of those."""
        krigings = self.plausible() or [self.kriging]
        conditional = InTurns(krigings, draws, grid)

        def realise(places: Places) -> tuple[Floats, Prediction]:
            asked = places.xy, self.matrix(places), places.lattice
            kriged = [kriging.predict(*asked) for kriging in krigings]
            means, variances = np.array([(turn.mean, turn.variance) for turn in kriged]).swapaxes(0, 1)
            return conditional.at(*asked), Prediction(means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0))

        return realise

    def scores(self, draws: Draws, grid: Grid) -> Callable[[Places], Floats]:
        """A function that gives realisations (r, m) of the errors at any places, as standard normal scores."""
        if not self.neighbours:
            return self._from_trend(draws, grid)
        realise = self.realisations(draws, grid)
        return lambda places: standardised(*realise(places))

    def _from_trend(self, draws: Draws, grid: Grid) -> Callable[[Places], Floats]:
        points, variogram = self.kriging.points, self.kriging.variogram
        field = field_for(variogram, draws.in_space("field"), grid)
        at_points = field.at(points.xy) + self.kriging.nuggets(draws.in_nugget("points"))
        coefficients = at_points @ np.linalg.pinv(points.design).T

        # The fitted trend takes up a part of the field's variance, which the residuals then lack.
        thinned = points.take(np.arange(0, len(points), len(points) // _POINTS_FOR_TREND_VARIANCE + 1))
        covariance = variogram.between(thinned.xy, thinned.xy)
        trend_variance = np.trace(np.linalg.pinv(thinned.design) @ covariance @ thinned.design) / len(thinned)
        residual_sd = np.sqrt(max(variogram.sill - trend_variance, variogram.sill / 10))
        nugget_sd, noise = np.sqrt(variogram.nugget), draws.in_nugget("nugget").noise

        def scores_at(places: Places) -> Floats:
            values = field.at(places.xy) + nugget_sd * noise(places.xy)
            return (values - coefficients @ self.matrix(places).T) / residual_sd

        return scores_at

    def correlation(self, places: Places) -> Floats:
        """The correlations (m, m) of the errors of different samples at some places. The nugget keeps them under 1."""
        kriging, near = self.kriging, points_around(self.kriging, places.xy)[0]
        covariance = kriging.error_covariance(places.xy, self.matrix(places), near, kriging.whitener_of(near))
        spread = np.sqrt(np.maximum(covariance.diagonal() + kriging.variogram.nugget, 1e-12 * kriging.variogram.sill))
        return covariance / np.outer(spread, spread)


def normal_scores(rows: pd.DataFrame) -> ValueBounds:
    """The normal score of each point's rank, or for a value that many share, the scores that bound their ranks."""
    count = len(rows)
    first_rank = rows.value.rank(method="min", na_option="top").to_numpy()
    last_rank = rows.value.rank(method="max", na_option="top").to_numpy()
    others_tied = last_rank - first_rank
    is_tied = (others_tied >= max(count / 20, 2)) & (others_tied < count - 3)
    band = ndtri([(first_rank - 1) / count, last_rank / count])
    low, high = np.where(is_tied, band, ndtri((first_rank + last_rank - 1) / 2 / count))
    total_variance = np.nanvar(rows.value.to_numpy(float)) or 1.0
    return ValueBounds(low, high, np.nan_to_num(rows.error_variance.to_numpy(float) / total_variance) * ~is_tied)


def _kriging(points: Points, pseudo: Propagation, form: OpenVariogram) -> Kriging:
    """Points that are too few to fit a variogram to get one with a fifth of their extent."""
    try:
        variogram = pseudo.fit(
            lambda start: fit_reml(pseudo.of(points), form, start=start).variogram,
            lambda variogram: Kriging(pseudo.of(points), variogram).leave_one_out(),
            tolerance=0.02,
        )
    except BisError:
        variogram = Variogram(0.2, (Structure("exponential", 0.8, points.extent() / 5 or 1.0),))
    return Kriging(pseudo.of(points), variogram)


def chosen_design(places: Places, values: Floats, categorical: set[str]) -> Design:
    """Add the best covariate for as long as that lowers AIC, and the points are enough."""
    terms = [Term(name, name in categorical) for name in places.covariates if source_of(name) == name]
    best, lowest_aic = Design([], places.covariates, len(places)), np.inf
    trials = [best]
    while trials and len(best.terms) < _MOST_TERMS:
        aics = [fit_linear(trial.matrix(places.covariates, len(places)), values).aic for trial in trials]
        if not min(aics) < lowest_aic:
            break
        best, lowest_aic = trials[int(np.argmin(aics))], min(aics)
        trials = _with_one_more_term(best, terms, places)
    return best


def _with_one_more_term(design: Design, terms: list[Term], places: Places) -> list[Design]:
    designs = []
    for term in terms:
        if term in design.terms:
            continue
        try:
            wider = Design([*design.terms, term], places.covariates, len(places))
        except BisError:  # it is constant, or follows from the others
            continue
        if len(wider.names) * _POINTS_PER_COEFFICIENT <= len(places):
            designs.append(wider)
    return designs
