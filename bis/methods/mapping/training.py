"""What a map method learns from, and the places at which its model predicts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.units import Property
from bis.methods.base.observations import positions, soft_of
from bis.methods.base.result import Result
from bis.methods.mapping.surface import Surface, covariates_of
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.crossvalidation import number_places
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.soft import moments
from bis.stats.geostatistics.transforms import Transform
from bis.stats.trends.design_matrix import Covariates


@dataclass(frozen=True)
class Places:
    """Positions (m, 2) with the value (m,) of each covariate. Cells of a grid also carry its `lattice`."""

    xy: Floats
    covariates: Covariates
    lattice: Lattice | None = None

    @classmethod
    def of(cls, rows: pd.DataFrame) -> Self:
        """The places of some points."""
        return cls(positions(rows), covariates_of(rows))

    def __len__(self) -> int:
        return len(self.xy)

    @property
    def features(self) -> Floats:
        """The covariates as a matrix (m, p), in the order in which the job names them."""
        return np.column_stack([np.empty((len(self), 0)), *self.covariates.values()])

    def take(self, chosen: Integers | Mask | slice) -> "Places":
        """Some of the places."""
        return Places(self.xy[chosen], {name: each[chosen] for name, each in self.covariates.items()}, self.lattice)


@dataclass(frozen=True)
class Training:
    """The points to learn from, what they measure, and the grid that is to be mapped.

    `rows` has survey, site, x, y and the covariates. Its `value` and `error_variance` are on the transformed scale.
    Its `observed` is in the property's unit, and is missing where the value is an interval or censored.
    """

    rows: pd.DataFrame
    measured: Property
    surface: Surface
    transform: Transform = "none"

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

    @cached_property
    def place_numbers(self) -> Integers:
        """Each point's place (n,). Replicates, revisits and twins share one, and are held out together."""
        return number_places(positions(self.rows))

    def take(self, chosen: Mask) -> Self:
        """The same training data with only some of the points."""
        return replace(self, rows=self.rows[chosen])

    def assign(self, **columns: Floats) -> Self:
        """The same points with other values in some columns, such as residuals in place of `value`."""
        return replace(self, rows=self.rows.assign(**columns))


def with_values(rows: pd.DataFrame, measured: Property, transform: Transform, result: Result) -> pd.DataFrame:
    """Give points that have low, high and sd the columns value, error_variance and observed."""
    wrong = ((rows.low < 0) & (rows.low > -np.inf)) | (rows.high < 0) | ((rows.high == 0) & (transform == "log"))
    if transform != "none" and wrong.any():
        kind = "zero or negative" if transform == "log" else "negative"
        raise BisError(
            f"{counted(wrong.sum(), 'value')} of {measured.name} {'is' if wrong.sum() == 1 else 'are'} {kind} "
            f'({listing(rows.site[wrong], 5)}), which transform = "{transform}" cannot take. '
            'For data with zeros use method = "two_step" or transform = "sqrt". Otherwise use transform = "none".'
        )
    soft = soft_of(rows)
    value, error_variance = moments(transform, soft, *measured.bounds)
    note_inexact(result, soft.exact)
    return rows.assign(value=value, error_variance=error_variance, observed=rows.low.where(soft.exact))


def note_inexact(result: Result, exact: Mask) -> None:
    """Say how many observations are intervals or censored, and what becomes of them."""
    if inexact := int((~exact).sum()):
        result.notes.append(
            f"{counted(inexact, 'interval or censored observation')} entered with their uncertainty, and are not "
            "scored in cross-validation."
        )
