"""How a property changes between the years of its points.

The members of the ensemble learn what lasts, from values out of which the changes have been taken. The history puts
those of the mapped year back, with their uncertainty.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from bis.errors import listing
from bis.messages import Note
from bis.methods.base.result import Result, amount
from bis.methods.pipeline.error_correlation import Errors, chosen_design
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.stats.arrays import TINY, Floats, Integers
from bis.stats.ensemble.blend import Votes
from bis.stats.ensemble.curves import widened_curves
from bis.stats.geostatistics.censoring import Propagation, ValueBounds
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.transforms import Transform
from bis.stats.space_time.covariance import BLOCK, Calendar, SpaceTime, fit_space_time, plausible_models
from bis.stats.space_time.dated_kriging import DatedKriging
from bis.stats.space_time.territories import territories
from bis.stats.trends.design_matrix import Design

_STEEPEST_TREND = 0.1
"""In standard deviations of the values a year. A greater difference between territories lies in the soil."""
_SETTLED_WITHIN = 0.02
_MOST_NAMED = 6


@dataclass(frozen=True)
class _Layout:
    """What all the points fix, and any part of them keeps. Values are standardised by `centre` and `scale`."""

    centre: float
    scale: float
    design: Design
    calendar: Calendar
    tree: cKDTree
    territory_of_point: Integers
    trend_at_most: float

    @classmethod
    def of(cls, training: Training) -> "_Layout":
        places, years = training.places, training.rows.sampled_in.to_numpy(float)
        centre, scale = float(training.values.mean()), float(training.values.std())
        values = (training.values - centre) / scale
        design, calendar = chosen_design(places, values, training.surface.categorical), Calendar(np.unique(years))
        territory = territories(places.xy, calendar.on_axis(years))
        residuals = Points.of(places.xy, values, 0, design.matrix(places.covariates, len(places))).residuals()
        is_dated = ~np.isnan(years)
        trend_at_most = _trend_between(territory[is_dated], years[is_dated], residuals[is_dated])
        return cls(centre, scale, design, calendar, cKDTree(places.xy), territory, trend_at_most)

    def matrix(self, places: Places) -> Floats:
        """The design of what lasts: the covariates, and a level for each territory."""
        matrix, others = self.design.matrix(places.covariates, len(places)), np.unique(self.territory_of_point)[1:]
        if not len(others):
            return matrix
        return np.hstack([matrix, self.territory_of_point[self.tree.query(places.xy)[1], None] == others])

    def matrix_in(self, places: Places, weight_by_year: dict[float, float], lasting_weight: float) -> Floats:
        """The whole design of what `DatedKriging.of_years` predicts."""
        of_years = np.array([*weight_by_year.values()]) @ self.calendar.design(np.array([*weight_by_year], float))
        return np.hstack([lasting_weight * self.matrix(places), np.tile(of_years, (len(places), 1))])


def _trend_between(territory: Integers, years: Floats, residuals: Floats) -> float:
    """The change a year, if the differences between the territories were all a matter of time."""
    territory = np.unique(territory, return_inverse=True)[1]
    of_territory = (np.bincount(territory, years) / np.bincount(territory))[territory] - years.mean()
    if not territory.any():
        return 0.0
    return min(abs(float(of_territory @ residuals / (of_territory @ of_territory + TINY))), _STEEPEST_TREND)


@dataclass(frozen=True)
class History:
    """The kriging in place and time of some `points`, which have pseudo-observations and were sampled in `years`."""

    layout: _Layout
    points: Points
    years: Floats
    kriging: DatedKriging
    unchanging: DatedKriging
    """The same, if nothing had ever changed."""
    transform: Transform

    @classmethod
    def fit(cls, training: Training, whole: "History | None" = None, keep_model: bool = False) -> "History":
        """The search starts from the model of the `whole` data, or keeps that."""
        layout = whole.layout if whole else _Layout.of(training)
        places, years, known = training.places, training.rows.sampled_in.to_numpy(float), training.value_bounds
        values, low, high = (np.array([training.values, known.low, known.high]) - layout.centre) / layout.scale
        bounds = ValueBounds(low, high, known.error_variance / layout.scale**2)
        pseudo = Propagation(values, training.error_variance / layout.scale**2, bounds)
        points = Points.of(places.xy, values, 0, layout.matrix(places))

        def fit(earlier: SpaceTime | None) -> SpaceTime:
            start = earlier or (whole.kriging.model if whole else None)
            return start if start and keep_model else fit_space_time(pseudo.of(points), years, layout.calendar, start)

        def kriging(model: SpaceTime, trend_at_most: float = 0.0) -> DatedKriging:
            return DatedKriging(pseudo.of(points), years, layout.calendar, model, trend_at_most)

        model = pseudo.fit(fit, lambda model: kriging(model).leave_one_out(), _SETTLED_WITHIN)
        unchanging = kriging(replace(model, changing=1e-12, of_campaign=1e-12, of_trend=1e-12))
        return cls(
            layout, pseudo.of(points), years, kriging(model, layout.trend_at_most), unchanging, training.transform
        )

    def _kriged(self, kriging: DatedKriging, places: Places, years: Floats, lasting_weight: float = 1.0) -> Prediction:
        kriged = kriging.in_years(places.xy, years, self.layout.matrix(places), lasting_weight, places.lattice)
        return Prediction(kriged.mean * self.layout.scale, kriged.variance * self.layout.scale**2)

    def drift(self, places: Places, years: Floats) -> Floats:
        """How far the transformed value at each place, in its year (m,), lies above what lasts there."""
        return self._kriged(self.kriging, places, years, lasting_weight=0).mean

    def put_back(self, votes: Votes, places: Places, years: Floats) -> Votes:
        """The members' votes on what lasts, as votes on the values in these years (m,)."""
        with_time, without = (self._kriged(kriging, places, years) for kriging in (self.kriging, self.unchanging))
        added_variance = np.maximum(with_time.variance - without.variance, 0)

        # After a transform, more variance raises the mean. That is right for what really varies, but not for doubt.
        varying = np.minimum(added_variance, self.kriging.model.changing * self.layout.scale**2)
        sure = Prediction(votes.mean + self.drift(places, years), votes.sd**2 + varying)
        doubted = self.transform.widened(sure, votes.sd**2 + added_variance)
        forest = widened_curves(votes.forest + (doubted.mean - votes.mean)[:, None], added_variance)
        return Votes(doubted.mean, np.sqrt(doubted.variance), forest, votes.distance_m)

    def between(self, places: Places, earlier: int, later: int) -> tuple[Prediction, Floats, Floats]:
        """The transformed change, and the correlations (m,) of the later year's error with its and the earlier's."""
        weights, scale = {float(earlier): -1.0, float(later): 1.0}, self.layout.scale
        step = self.kriging.of_years(weights, 0).predict(
            places.xy, self.layout.matrix_in(places, weights, 0), places.lattice
        )
        change = Prediction(step.mean * scale, step.variance * scale**2)
        first, second = (self._kriged(self.kriging, places, np.full(len(places), year)).variance for year in weights)
        covariance = (first + second - change.variance) / 2
        with_change = (second - covariance) / np.sqrt(second * change.variance)
        return change, np.clip(with_change, -1, 1), np.clip(covariance / np.sqrt(first * second), -1, 1)

    @cached_property
    def _plausible(self) -> list[DatedKriging]:
        if len(self.points) > BLOCK:
            return []
        calendar = self.layout.calendar
        return [
            DatedKriging(self.points, self.years, calendar, model, self.layout.trend_at_most)
            for model in plausible_models(self.points, self.years, calendar, self.kriging.model)
        ]

    def errors(self, year: int) -> Errors:
        """Those of one year's map, in standardised values. With the same draws, two years are of one history."""
        return Errors(
            self.kriging.of_years({year: 1}, 1),
            lambda places: self.layout.matrix_in(places, {year: 1}, 1),
            plausible=lambda: [kriging.of_years({year: 1}, 1) for kriging in self._plausible],
        )

    def record(self, training: Training, result: Result) -> None:
        """The metrics are in the property's unit, at its typical value."""
        layout, model, calendar = self.layout, self.kriging.model, self.layout.calendar
        coefficients = layout.scale * self.kriging.trend.coefficients[-len(calendar.years) - 2 :]

        def typical_value(effect: Floats) -> Floats:
            return self.transform.backward(np.median(training.values) + effect)

        mapped = calendar.design(np.array([training.year], float)) @ coefficients
        shifts = typical_value(calendar.design(calendar.years) @ coefficients) - typical_value(mapped)
        names = ["undated" if np.isnan(year) else f"{year:.0f}" for year in calendar.years]
        lasting = model.lasting + model.of_place
        kept = lasting + model.changing * model.kept_over(np.array(10))
        facts = {
            "year": training.year or 0,
            "trend": np.diff(typical_value(coefficients[-1] * np.array([-0.5, 0.5])))[0],
            "kept_over_10_years": kept / (lasting + model.changing),
            "territories": layout.territory_of_point.max() + 1,
        }
        result.measure("time", facts | {f"shift.{name}": shift for name, shift in zip(names, shifts, strict=True)})
        result.model["time"] = vars(model) | {"scale": layout.scale}
        if layout.territory_of_point.any():
            result.notes.append(
                Note(
                    f"The points fall into {facts['territories']} regions that were sampled in different years, so "
                    "time cannot be told from place. No change is read from the differences between them, and the "
                    "limits allow for one.",
                    "Sample some of the old sites again to learn how they have changed.",
                )
            )
        elif len(names) <= _MOST_NAMED:
            others = [
                f"{name} {'above' if shift > 0 else 'below'} it by {amount(abs(shift), training.measured.unit)}"
                for name, shift in zip(names, shifts, strict=True)
                if name != str(training.year)
            ]
            cause = (
                f"Against {training.year}, the campaigns lie: {listing(others)}. A change of lab would look the same."
            )
            result.notes.append(Note(cause))
