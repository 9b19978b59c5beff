"""How the errors of a map hang together from place to place."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from bis.errors import BisError
from bis.methods.mapping.surface import Places, source_of
from bis.methods.mapping.training import Training
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.area_means import points_around
from bis.stats.geostatistics.fitting import OpenStructure, OpenVariogram, fit_reml
from bis.stats.geostatistics.kriging import Kriging
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Structure, Variogram
from bis.stats.simulation.conditional import Conditional, standardised
from bis.stats.simulation.draws import Draws
from bis.stats.trends.design_matrix import Design, Term
from bis.stats.trends.regression import fit_linear

_POINTS_PER_COEFFICIENT = 5
_MOST_TERMS = 12
_NESTED_FROM = 300


@dataclass(frozen=True)
class Errors:
    """The errors have the correlations that they have in this kriging. `matrix` gives its trend's design."""

    kriging: Kriging
    matrix: Callable[[Places], Floats]

    @classmethod
    def like_kriging(cls, training: Training) -> "Errors":
        """Krige the normal scores of the points, with the covariates that AIC favours. What is absent ranks lowest."""
        rows = training.rows.sort_values(["x", "y", "value", "error_variance"])
        rows = rows.drop_duplicates(["x", "y", "value"])  # a copy would make the nugget look like zero
        places, values = Places.of(rows), rows.value.to_numpy(float)
        scores = ndtri((rankdata(np.nan_to_num(values, nan=-np.inf)) - 0.5) / len(rows))
        errors = np.nan_to_num(rows.error_variance.to_numpy(float) / (np.nanvar(values) or 1.0))
        design = _design(places, scores, training.surface.categorical)
        points = Points.of(places.xy, scores, errors, design.matrix(places.covariates, len(places)))
        counts = (1, 2) if len(rows) >= _NESTED_FROM else (1,)
        try:
            fits = [fit_reml(points, OpenVariogram(None, (OpenStructure(),) * count)) for count in counts]
            variogram = min(fits, key=lambda fit: fit.aic).variogram
        except BisError:  # too few points to fit one
            variogram = Variogram(0.2, (Structure("exponential", 0.8, points.extent() / 5 or 1.0),))
        return cls(Kriging(points, variogram), lambda each: design.matrix(each.covariates, len(each)))

    def scores(self, draws: Draws, grid: Grid) -> Callable[[Places], Floats]:
        """A function that gives realisations (r, m) of the errors at any places, as standard normal scores."""
        conditional = Conditional(self.kriging, draws, grid)

        def at(places: Places) -> Floats:
            asked = places.xy, self.matrix(places), places.lattice
            return standardised(conditional.at(*asked), self.kriging.predict(*asked))

        return at

    def correlation(self, places: Places) -> Floats:
        """The correlations (m, m) of the errors of different samples at some places. The nugget keeps them under 1."""
        kriging, near = self.kriging, points_around(self.kriging, places.xy)[0]
        covariance = kriging.error_covariance(places.xy, self.matrix(places), near, kriging.whitener_of(near))
        spread = np.sqrt(np.maximum(covariance.diagonal() + kriging.variogram.nugget, 1e-12 * kriging.variogram.sill))
        return covariance / np.outer(spread, spread)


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
