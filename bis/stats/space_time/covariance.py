"""The covariance of standardised values in place and time, and the fit of its parameters.

A value is the sum of a lasting field, a field that slowly forgets its past, the shift of its campaign, a trend over the
years, the nugget of its place, and the noise of its visit. Two or three campaigns say little about how campaigns vary,
so the parameters have lognormal priors.
"""

from dataclasses import astuple, dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, Integers
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.likelihood import even_groups
from bis.stats.geostatistics.plausible import plausible_vectors
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Structure, Variogram

BLOCK = 450
"""With more points than this, the likelihood is a product over blocks of at most this many."""
FIXED_VARIANCE = 25.0
"""The prior variance of the mean and of each covariate's coefficient, which leaves them all but free."""
UNKNOWN_AGE = 15.0
"""How many years an undated row may be off. Its changing field is taken to be that much older than any other."""
_SMALL_BLOCK, _MOST_BLOCKS = 200, 8
_MOST_DEVIATION = 4.0  # of a parameter from its prior, in standard deviations


@dataclass(frozen=True)
class Calendar:
    """The years (k,) of the campaigns, in order. Undated rows are a last campaign, whose year is NaN."""

    years: Floats

    @property
    def middle(self) -> float:
        """The year at which the trend is zero."""
        return float(np.nanmean(self.years))

    def design(self, years: Floats) -> Floats:
        """Columns (m, k + 2) for some years (m,): which campaign each is, whether it is none, and the trend."""
        campaigns = (years[:, None] == self.years) | (np.isnan(years)[:, None] & np.isnan(self.years))
        return np.column_stack([campaigns, ~campaigns.any(axis=1), np.nan_to_num(years - self.middle)])

    def on_axis(self, years: Floats) -> Floats:
        """The years (m,) since the `middle`, with a stand-in for those that are not known."""
        return np.nan_to_num(years, nan=self.years[0] - UNKNOWN_AGE) - self.middle


@dataclass(frozen=True)
class SpaceTime:
    """The variances of the parts, the ranges of the two exponential fields, and how long one keeps its past."""

    lasting: float
    changing: float
    of_place: float
    of_visit: float
    of_campaign: float
    of_trend: float
    lasting_range: float
    changing_range: float
    memory_years: float

    @classmethod
    def at(cls, logarithms: Floats) -> "SpaceTime":
        """The model with these logarithms of its parameters."""
        return cls(*np.exp(logarithms).tolist())

    def variogram(self) -> Variogram:
        """That of the values of one year, at different places."""
        lasting = Structure("exponential", self.lasting, self.lasting_range)
        changing = Structure("exponential", self.changing, self.changing_range)
        return Variogram(self.of_place + self.of_visit, (lasting, changing))

    def kept_over(self, years: Floats) -> Floats:
        """The correlation of the changing field with itself, so many years apart."""
        return np.exp(-np.abs(years) / self.memory_years)

    def parts(self, distances: Floats, years: Floats) -> list[Floats]:
        """The covariances (n, n) of the two fields and the two nuggets, among points whose years are `on_axis`."""
        lasting, changing = self.variogram().structures
        return [
            self.lasting * lasting.correlation(distances),
            self.changing * changing.correlation(distances) * self.kept_over(years[:, None] - years),
            self.of_place * (distances == 0),
            self.of_visit * np.eye(len(years)),
        ]

    def among(self, points: Points, years: Floats) -> Floats:
        """The sum of those, with the points' known errors."""
        return sum(self.parts(cdist(points.xy, points.xy), years), np.diag(points.error_variance))

    def effect_variances(self, calendar: Calendar) -> tuple[Floats, Floats]:
        """The prior variances of the coefficients of `Calendar.design`: those of the shifts, and those of the trend."""
        shifts = np.r_[np.ones(len(calendar.years) + 1), 0]
        return self.of_campaign * shifts, self.of_trend * np.r_[np.isnan(calendar.years) * UNKNOWN_AGE**2, 0, 1]


def fit_space_time(points: Points, years: Floats, calendar: Calendar, start: SpaceTime | None = None) -> SpaceTime:
    """The most probable model for points of these years (n,). The search is short from a `start`."""
    prior_mean, prior_sd = _prior(points)
    blocks = [_Block(points.take(block), years[block], calendar) for block in _blocks(points.xy)]

    def misfit(deviations: Floats) -> tuple[float, Floats]:
        model = SpaceTime.at(prior_mean + prior_sd * deviations)
        total = np.sum([block.misfit(model) for block in blocks], axis=0)
        return total[0] + deviations @ deviations / 2, total[1:] * prior_sd + deviations

    first = (np.log(astuple(start)) - prior_mean) / prior_sd if start else 0 * prior_mean
    bounds = [(-_MOST_DEVIATION, _MOST_DEVIATION)] * len(first)
    optimum = minimize(misfit, first, jac=True, bounds=bounds, options={"ftol": 1e-4, "maxiter": 60})
    return SpaceTime.at(prior_mean + prior_sd * optimum.x)


def plausible_models(points: Points, years: Floats, calendar: Calendar, fitted: SpaceTime) -> list[SpaceTime]:
    """The models at the `plausible_vectors` of the parameters that the points' differences show."""
    centre, on_axis = np.log(astuple(fitted)), calendar.on_axis(years)
    is_drawn = np.array([name not in ("of_campaign", "of_trend", "memory_years") for name in vars(fitted)])
    is_variance = np.arange(len(centre)) < 4

    def model_at(steps: Floats, factor: float = 1.0) -> SpaceTime:
        logarithms = centre + np.log(factor) * is_variance
        logarithms[is_drawn] += steps
        return SpaceTime.at(logarithms)

    with_campaigns = Points.of(
        points.xy, points.values, points.error_variance, np.hstack([points.design, calendar.design(years)])
    )
    draws = plausible_vectors(
        lambda steps: model_at(steps).among(points, on_axis), np.zeros(is_drawn.sum()), with_campaigns
    )
    return [model_at(*draw) for draw in draws]


def _prior(points: Points) -> tuple[Floats, Floats]:
    """The means and the standard deviations of the logarithms of the parameters."""
    variance, extent = max(float(points.residuals().var()), 1e-4), points.extent() or 1.0
    medians = SpaceTime(
        lasting=0.5 * variance,
        changing=0.04 * variance,
        of_place=0.08 * variance,
        of_visit=0.08 * variance,
        of_campaign=0.02 * variance,
        of_trend=0.015**2 * variance,
        lasting_range=extent / 8,
        changing_range=extent / 8,
        memory_years=30.0,
    )
    return np.log(astuple(medians)), np.array([1.2, 1.6, 1.4, 1.4, 1.6, 1.6, 1.4, 1.0, 0.7])


def _blocks(xy: Floats) -> list[Integers]:
    """The sets of points whose likelihoods are multiplied: compact ones, and one with places from all over the area."""
    if len(xy) <= BLOCK:
        return [np.arange(len(xy))]
    random, compact = np.random.default_rng(0), even_groups(xy, _SMALL_BLOCK)
    places = np.unique(xy, axis=0, return_inverse=True)[1].ravel()
    scattered = np.argsort(random.permutation(places.max() + 1)[places], kind="stable")[:_SMALL_BLOCK]
    return [scattered, *(compact[number] for number in random.permutation(len(compact))[: _MOST_BLOCKS - 1])]


class _Block:
    def __init__(self, points: Points, years: Floats, calendar: Calendar) -> None:
        self.values, self.calendar = points.values, calendar
        self.distances, self.years = cdist(points.xy, points.xy), calendar.on_axis(years)
        self.design = calendar.design(years)
        self.fixed = FIXED_VARIANCE * points.design @ points.design.T + np.diag(points.error_variance)

    def misfit(self, model: SpaceTime) -> Floats:
        """Minus the log likelihood, and then its slopes by the logarithms of the parameters."""
        effects = [self.design * variances @ self.design.T for variances in model.effect_variances(self.calendar)]
        parts = [*model.parts(self.distances, self.years), *effects]
        whitener = Whitener(sum(parts, self.fixed))
        precision = whitener.precision()
        weights = precision @ self.values
        misfit = self.values @ weights / 2 - np.log(whitener.diagonal()).sum()

        by_covariance = (precision - np.outer(weights, weights)) / 2
        by_lasting, by_changing = by_covariance * parts[0], by_covariance * parts[1]
        return np.array(
            [
                misfit,
                *(np.vdot(by_covariance, part) for part in parts),
                np.vdot(by_lasting, self.distances) / model.lasting_range,
                np.vdot(by_changing, self.distances) / model.changing_range,
                np.vdot(by_changing, np.abs(self.years[:, None] - self.years)) / model.memory_years,
            ]
        )
