"""What a map method learns from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from bis.errors import BisError, counted, listing
from bis.messages import Note
from bis.methods.base.observed_values import leave_out, positions, soft_of
from bis.methods.base.result import Result
from bis.methods.pipeline.surface import Places, Surface, covariates_of
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.censoring import ValueBounds
from bis.stats.geostatistics.crossvalidation import number_places
from bis.stats.geostatistics.map_folds import matched_folds, wide_folds
from bis.stats.geostatistics.power_fit import Tail, fitted_power
from bis.stats.geostatistics.soft import Soft, as_latent, moments, value_bounds_of
from bis.stats.geostatistics.transforms import IDENTITY, LOG, Transform

MANY_PLACES = 400
_BOUND_COLUMNS = ["low_limit", "high_limit", "known_variance"]


@dataclass(frozen=True)
class Training:
    """The points to learn from, what they measure, and the grid that is to be mapped.

    `rows` has survey, site, x, y and the covariates. Its `value` and `error_variance` are on the transformed scale.
    For an interval or a censored value they are a first guess, and `value_bounds` has what is known. Its `lower`,
    `upper` and `observed` are in the property's unit, and `observed` is missing unless the value is exact.
    """

    rows: pd.DataFrame
    measured: Property
    surface: Surface
    transform: Transform = IDENTITY
    is_part: bool = False
    """Whether other points are held out. A covariate may then be constant through no fault of the job."""
    is_trial: bool = False
    """Whether the fit only serves to choose between sets of points, and may keep one variogram for all its folds."""
    folds_like: "Training | None" = None
    """Training data with only the first of these rows, whose `map_folds` are to be kept."""
    year: int | None = None
    """The year that is mapped, if the model tells the years apart. The rows then have theirs as `sampled_in`."""

    @property
    def places(self) -> Places:
        """Where the points lie, with their covariates."""
        return Places.of(self.rows)

    @property
    def values(self) -> Floats:
        """The points' values (n,) on the transformed scale."""
        return self.rows.value.to_numpy(float)

    @property
    def error_variance(self) -> Floats:
        """The known variances (n,) of those values' errors."""
        return self.rows.error_variance.to_numpy(float)

    @property
    def value_bounds(self) -> ValueBounds:
        """What each point's value lies between, on the transformed scale."""
        known = np.array([self._column(name) for name in _BOUND_COLUMNS])
        return ValueBounds(*np.where(np.isnan(known), [self.values, self.values, self.error_variance], known))

    @property
    def is_scored(self) -> Mask:
        """Which points (n,) are observations that a map can be held against, exact or not."""
        return ~np.isnan(self._column("observed")) | (self._column("lower") < self._column("upper"))

    def _column(self, name: str) -> Floats:
        """A column of numbers, which is NaN throughout if the points lack it."""
        return self.rows[name].to_numpy(float) if name in self.rows else np.full(len(self.rows), np.nan)

    @property
    def is_large(self) -> bool:
        """Whether there are so many places that holding some out hardly changes a fitted variogram."""
        return self.place_count > MANY_PLACES

    @property
    def calibration_sd(self) -> float:
        """The standard deviation of an error that all the points share, in the property's unit."""
        return float(self.rows.calibration_sd.fillna(0).mean()) if "calibration_sd" in self.rows else 0.0

    @cached_property
    def tail(self) -> Tail | None:
        """How well the values show the excess of those that are censored above, if there are any."""
        used = self.is_scored & ~np.isnan(self._column("value"))
        soft = Soft(self._column("lower")[used], self._column("upper")[used], np.zeros(used.sum()))
        return Tail.of(soft, self.transform, self.measured.bounds[1])

    @cached_property
    def place_numbers(self) -> Integers:
        """Each point's place (n,). Replicates, revisits and twins share one, and are held out together."""
        return number_places(positions(self.rows))

    @property
    def place_count(self) -> int:
        """The number of places."""
        return int(self.place_numbers.max(initial=-1)) + 1

    @property
    def first_at_each_place(self) -> Integers:
        """The row of one point for each place, in the order of the places' numbers."""
        return np.unique(self.place_numbers, return_index=True)[1]

    @cached_property
    def cell_distances(self) -> Floats:
        """The distance to the nearest point from each of a sample of the map's cells."""
        return cKDTree(positions(self.rows)).query(self.surface.sample.xy)[0]

    @cached_property
    def place_distances(self) -> Floats:
        """The distance from each place to the nearest other."""
        xy = positions(self.rows)[self.first_at_each_place]
        return cKDTree(xy).query(xy, k=[2])[0][:, 0]

    @property
    def is_evenly_spread(self) -> bool:
        """Whether each place lies at least about as far from the next as the map's cells lie from a place."""
        if not len(self.cell_distances):
            return False
        levels = [0.5, 0.75, 0.95]
        between_places = np.quantile(self.place_distances, levels)
        return bool((between_places >= 0.95 * np.quantile(self.cell_distances, levels)).all())

    @cached_property
    def map_folds(self) -> Integers:
        """Folds (n,) in which held-out points lie about as far from the others as the map's cells lie from all."""
        xy = positions(self.rows)
        if self.folds_like:
            return self.folds_like.map_folds[cKDTree(positions(self.folds_like.rows)).query(xy)[1]]
        order = np.lexsort(xy.T)
        places = xy[order[np.unique(self.place_numbers[order], return_index=True)[1]]]
        return matched_folds(places, self.cell_distances, 5 if self.is_large else 10)[self.place_numbers]

    @property
    def calibration_folds(self) -> list[Integers]:
        """The `map_folds`, and among many places also wider gaps, if the remotest cells lie beyond the first."""
        if not self.is_large or not len(self.cell_distances):
            return [self.map_folds]
        first = self.first_at_each_place
        wide = wide_folds(positions(self.rows)[first], self.cell_distances, self.map_folds[first])
        return [self.map_folds] if wide is None else [self.map_folds, wide[self.place_numbers]]

    def take(self, chosen: Mask) -> Self:
        """The same training data with only some of the points."""
        return replace(self, rows=self.rows[chosen], folds_like=None)

    def part(self, chosen: Mask) -> Self:
        """Some of the points, from which the others are to be predicted."""
        return replace(self.take(chosen), is_part=True)

    def minus(self, offset: Floats) -> Self:
        """The residuals from a known mean (n,), with their bounds."""
        value_bounds = self.value_bounds.minus(offset)
        return replace(self, rows=self.rows.assign(value=self.values - offset, **_columns(value_bounds)))

    def with_exact(self, values: Floats, error_variance: Floats) -> Self:
        """The same points with other values, none of which is an interval or censored."""
        rows = self.rows.drop(columns=[*_BOUND_COLUMNS, "is_censored"], errors="ignore")
        return replace(self, rows=rows.assign(value=values, error_variance=error_variance))


def _columns(value_bounds: ValueBounds) -> dict[str, Floats]:
    return dict(zip(_BOUND_COLUMNS, (value_bounds.low, value_bounds.high, value_bounds.error_variance), strict=True))


def value_columns(soft: Soft, transform: Transform, bounds: tuple[float, float]) -> dict[str, Floats | Mask]:
    """The columns of `Training.rows` that hold some observations on the transformed scale."""
    soft = as_latent(transform, soft)
    value, error_variance = moments(transform, soft, *bounds)
    value_bounds = _columns(value_bounds_of(transform, soft, value, *bounds))
    return {"value": value, "error_variance": error_variance, "is_censored": soft.censored, **value_bounds}


def fitted_transform(soft: Soft, rows: pd.DataFrame, measured: Property, surface: Surface) -> Transform:
    """The transform that suits the observations of some points, around a trend in their covariates."""
    columns = [
        values[:, None] == np.unique(values)[1:] if name in surface.categorical else values
        for name, values in covariates_of(rows).items()
    ]
    return fitted_power(soft, np.column_stack([np.empty((len(rows), 0)), *columns]), measured.bounds[1])


def without_copies(rows: pd.DataFrame, result: Result, value_names: Sequence[str] = ("low", "high")) -> pd.DataFrame:
    """Each row once. A second one with the same position and values would make the nugget look like zero.

    One of another year is a visit of its own.
    """
    alike = ["x", "y", *value_names]
    is_copy = rows.duplicated(alike).to_numpy()
    if is_copy.any() and "sampled_in" in rows:
        years = rows.sampled_in.fillna(rows.groupby(alike).sampled_in.transform("max"))
        is_copy = rows.assign(sampled_in=years).duplicated([*alike, "sampled_in"]).to_numpy()
    return leave_out(result, rows, is_copy, "another has the same position and value") if is_copy.any() else rows


def with_values(rows: pd.DataFrame, measured: Property, transform: Transform, result: Result) -> pd.DataFrame:
    """Give points that have low, high and sd the columns that `Training` describes."""
    is_negative = ((rows.low < 0) & (rows.low > -np.inf)) | (rows.high < 0)
    is_wrong = is_negative | (rows.high == 0) if transform == LOG else is_negative
    if transform != IDENTITY and is_wrong.any():
        kind = "zero or negative" if transform == LOG else "negative"
        raise BisError(
            f"{counted(is_wrong.sum(), 'value')} of {measured.name} {'is' if is_wrong.sum() == 1 else 'are'} {kind} "
            f'({listing(rows.site[is_wrong], 5)}), which transform = "{transform.name}" cannot take.',
            'Leave transform out, so that one is fitted, or use transform = "none".',
        )
    soft = soft_of(rows)
    note_inexact(result, soft)
    rows = rows.assign(lower=rows.low, upper=rows.high, observed=rows.low.where(soft.exact))
    return rows.assign(**value_columns(soft, transform, measured.bounds))


def note_inexact(result: Result, soft: Soft) -> None:
    """Say how many observations are intervals or censored, and what becomes of them."""
    if inexact := int((~soft.exact).sum()):
        result.notes.append(
            Note(
                f"{counted(inexact, 'interval or censored observation')} entered with their uncertainty. "
                "Cross-validation scores each by its expected error, given its limits."
            )
        )
