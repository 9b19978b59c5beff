"""Kriging from points of several years: the value in one year, its change between two, or its part that changes."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, Integers
from bis.stats.draws import Draws
from bis.stats.geostatistics.kriging import Kriging, Neighbours, Prediction, Source
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.likelihood import Trend, even_groups
from bis.stats.geostatistics.neighbourhoods import Lattice, Neighbourhoods
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram
from bis.stats.space_time.covariance import BLOCK, FIXED_VARIANCE, Calendar, SpaceTime

_ALL_UP_TO, _NEIGHBOURS_OF_A_PERIOD, _PERIODS = 600, 16, 3
_EXACT_TREND = 1500


class DatedKriging(Kriging):
    """Its trend has the points' own design, and then the columns of `Calendar.design`, whose coefficients have priors.

    `trend_at_most` is a change a year that the points cannot rule out, and that is as likely as none. Whatever part of
    it they do not show counts as an error of the trend.
    """

    def __init__(
        self, points: Points, years: Floats, calendar: Calendar, model: SpaceTime, trend_at_most: float = 0.0
    ) -> None:
        self.calendar, self.model = calendar, model
        fixed_variances = np.full(points.design.shape[1], FIXED_VARIANCE)
        self._prior_variances = np.r_[fixed_variances, np.add(*model.effect_variances(calendar))]
        self._trend_at_most = trend_at_most
        self._weight_by_year, self._lasting_weight = {0.0: 1.0}, 1.0
        points = replace(points, design=np.hstack([points.design, calendar.design(years)]))
        self._years = calendar.on_axis(years)[points.canonical_order()]
        # A stand-in, as the trend can be estimated only when the points are in order.
        no_trend = Trend(np.empty(0), np.empty((0, 0)))
        neighbours: Neighbours = "all" if len(points) <= _ALL_UP_TO else _NEIGHBOURS_OF_A_PERIOD
        super().__init__(points, model.variogram(), neighbours, no_trend)

    def of_years(self, weight_by_year: Mapping[float, float], lasting_weight: float) -> "DatedKriging":
        """The kriging of a weighted sum over some years, in which the lasting field has its own weight."""
        kriging = copy(self)
        on_axis = self.calendar.on_axis(np.array(list(weight_by_year), float)).tolist()
        kriging._weight_by_year = dict(zip(on_axis, weight_by_year.values(), strict=True))
        kriging._lasting_weight = lasting_weight
        return kriging

    def in_years(
        self, xy: Floats, years: Floats, design: Floats, lasting_weight: float, lattice: Lattice | None = None
    ) -> Prediction:
        """Predict targets (m, 2) in their own years (m,). `design` has the columns of what lasts."""
        design = np.hstack([lasting_weight * design, self.calendar.design(years)])
        on_axis = self.calendar.on_axis(years)
        targets = np.column_stack([xy, on_axis]) if np.ptp(on_axis) else xy
        return self.of_years({years[0]: 1}, lasting_weight).predict(targets, design, lattice)

    def whitener_of(self, chosen: Integers, invert: bool = False) -> Whitener:
        return Whitener(self.model.among(self.points.take(chosen), self._years[chosen]), invert)

    def sources(self) -> list[Source]:
        (year,) = self._weight_by_year  # realisations are of one year at a time
        lasting, changing = (Variogram(0.0, (structure,)) for structure in self.variogram.structures)
        return [Source(lasting), Source(changing, 1.0, 1.0, self.model.memory_years, self._years, year)]

    def nuggets(self, draws: Draws) -> Floats:
        # Maps that share their errors know a sample by its position. A centimetre for each year tells the visits apart.
        xy = self.points.xy
        visits = xy + (self._years[:, None] + self.calendar.middle) / 100
        order = np.lexsort(visits.T)
        of_visit = draws.of("visit").at_samples(visits[order])[:, np.argsort(order)]
        return self.model.of_place**0.5 * draws.noise(xy) + self.model.of_visit**0.5 * of_visit

    def nuggets_at(self, draws: Draws, xy: Floats) -> Floats:
        (year,) = self._weight_by_year
        of_visit = draws.of(round(year + self.calendar.middle)).noise(xy)
        return self.model.of_place**0.5 * draws.noise(xy) + self.model.of_visit**0.5 * of_visit

    def _target_variance(self) -> float:
        model, (years, weights) = self.model, np.array(list(self._weight_by_year.items())).T
        of_changing = model.changing * weights @ model.kept_over(years[:, None] - years) @ weights
        of_lasting = self._lasting_weight**2 * (model.lasting + model.of_place)
        return float(of_lasting + of_changing + model.of_visit * weights @ weights)

    def _between(self, near: Integers | slice, targets: Floats, compact: bool) -> Floats:
        model, (lasting, changing) = self.model, self.variogram.structures
        distances, years = cdist(self.points.xy[near], targets[:, :2]), self._years[near][:, None]
        # Targets that each have a year of their own carry it as a third coordinate.
        asked = [(targets[:, 2], 1.0)] if targets.shape[1] > 2 else self._weight_by_year.items()
        kept = sum(weight * model.kept_over(years - year) for year, weight in asked)
        covariances = changing.correlation(distances) * (model.changing * kept)
        if self._lasting_weight:
            covariances += self._lasting_weight * model.lasting * lasting.correlation(distances, overwrite=True)
        return covariances

    def _neighbourhoods(self, count: int) -> Neighbourhoods:
        """Each period has its own neighbours, so that a dense old campaign does not crowd a sparse new one out."""
        edges = np.linspace(self._years.min(), self._years.max(), _PERIODS + 1)[1:-1]
        return Neighbourhoods(self.points.xy, count, np.eye(2), np.digitize(self._years, edges))

    def _stabilise(self, trend: Trend | None) -> None:
        """The noise of a visit has a floor already. With many points the trend is estimated from blocks."""
        points = self.points
        columns = np.column_stack([points.values, points.design])
        blocks = [np.arange(len(points))] if len(points) <= _EXACT_TREND else even_groups(points.xy, BLOCK)
        white = np.vstack([self.whitener_of(block).apply(columns[block]) for block in blocks])
        values, design = white[:, 0], white[:, 1:]
        covariance = np.linalg.inv(design.T @ design + np.diag(1 / self._prior_variances))
        # The prior draws the coefficients toward zero. This is how far they would be off under the largest trend.
        bias = covariance[:, -1] * self._trend_at_most / self._prior_variances[-1]
        self._solve(Trend(covariance @ (design.T @ values), covariance + np.outer(bias, bias) / 2))
