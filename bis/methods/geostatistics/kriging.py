"""Ordinary kriging and kriging with external drift, of a property or of its logarithm or square root."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from bis.errors import BisError
from bis.formats import units
from bis.methods.base.parameters import Positive, Product
from bis.methods.base.result import Result
from bis.methods.geostatistics.spatial_model import SpatialKeys, SpatialModel, fit_spatial
from bis.methods.geostatistics.trends import covariates_in, extrapolation, flattened
from bis.methods.geostatistics.variograms import keys_of
from bis.methods.mapping.distributions import Distribution, Normal, on_scale
from bis.methods.mapping.method import Model, PointMethod
from bis.methods.mapping.training import Places, Training
from bis.stats.arrays import Integers, Mask
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.area_means import AreaMean, area_mean
from bis.stats.geostatistics.kriging import Prediction, block_offsets
from bis.stats.geostatistics.transforms import forward


class Parameters(SpatialKeys, PointMethod):  # type: ignore[misc]  # its covariates may also be groups
    holds_bounds = False

    block: Positive | None = None
    """Predict the mean of a square of this side in metres around each cell's centre, in place of the centre's value."""
    areas: Product | None = None
    """A polygon map. The product `areas` gives each polygon's mean and total with their standard errors."""
    local_mean: Product | None = None
    """A raster that is the known mean, in place of a trend. Only the residuals from it are kriged."""
    local_mean_variance: Product | None = None
    """A raster of that mean's variance, which is added to the kriging variance (Kerry and others, 2.4)."""

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.block and self.transform != "none":
            raise ValueError(
                'A block\'s mean cannot be transformed back. Use transform = "none", or areas in place of block.'
            )
        if self.local_mean and (self.covariates or self.areas):
            raise ValueError(
                "local_mean goes with neither covariates nor areas. Name it among the covariates in its place."
            )
        if self.local_mean_variance and not self.local_mean:
            raise ValueError("local_mean_variance needs local_mean.")
        return self

    def rasters(self) -> list[str]:
        return flattened([*self.covariates, *filter(None, (self.local_mean, self.local_mean_variance))])

    def fit(self, training: Training) -> "Kriged":
        if not self.local_mean:
            return Kriged(self, fit_spatial(training, self.linear_terms(training), self.variogram, self.neighbours))
        unit, measured = training.surface.covariates[self.local_mean].unit, training.measured
        factor = units.required_factor(unit, measured.unit, measured.name) if unit else 1.0
        residuals = training.assign(value=training.values - _local_mean(self, training.places, factor).mean)
        return Kriged(self, fit_spatial(residuals, None, self.variogram, self.neighbours), factor)

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> "Kriged":
        assert isinstance(whole, Kriged)
        keys: dict[str, Any] = {"block": None, "neighbours": whole.spatial.kriging.neighbours or "all"}
        if keep_variogram:
            keys["variogram"] = keys_of(whole.spatial.kriging.variogram)
        return self.model_copy(update=keys).fit(part)


@dataclass(frozen=True)
class Kriged(Model):
    """A fitted job. `factor` converts the local mean to the property's unit."""

    keys: Parameters
    spatial: SpatialModel
    factor: float = 1.0

    def predict(self, places: Places) -> Normal:
        side = self.keys.block
        return self._completed(self.spatial.predict(places, block_offsets(side, side) if side else None), places)

    def _completed(self, kriged: Prediction, places: Places) -> Normal:
        if self.keys.local_mean:
            known = _local_mean(self.keys, places, self.factor)
            kriged = Prediction(kriged.mean + known.mean, kriged.variance + known.variance)
        return Normal(kriged, self.keys.transform)

    def rasters(self, training: Training) -> list[str]:
        return self.keys.rasters() if self.keys.local_mean else covariates_in(self.spatial.design)

    def extrapolation(self, places: Places) -> tuple[Mask, Mask]:
        return extrapolation(places, self.spatial.design)

    def held_out(self, training: Training, squares: Integers) -> dict[str, Distribution]:
        found = self.spatial.held_out(training.places, np.ones(len(squares), bool), squares)
        return {name: self._completed(kriged, training.places) for name, kriged in found.items()}

    def area_mean(self, places: Places, grid: Grid) -> AreaMean:
        design, mapped = self.spatial.matrix(places), self.spatial.predict(places)
        return area_mean(self.spatial.kriging, self.keys.transform, grid, grid.cell_of(places.xy), design, mapped)

    def record(self, training: Training, result: Result) -> None:
        self.spatial.record(result, "", on_scale(training.transform, training.measured.name))


def _local_mean(keys: Parameters, places: Places, factor: float) -> Prediction:
    """The known mean and its variance, on the transformed scale."""
    mean = places.covariates[keys.local_mean or ""] * factor
    if keys.transform != "none" and (mean <= 0).any():
        raise BisError(
            f"'{keys.local_mean}' has values of zero or less, which a {keys.transform} cannot take. "
            "Name it among the covariates, or use no transform."
        )
    variance = places.covariates[keys.local_mean_variance] * factor**2 if keys.local_mean_variance else 0 * mean
    if keys.transform != "none":
        variance = np.log1p(variance / mean**2) if keys.transform == "log" else variance / (4 * mean)
    return Prediction(forward(keys.transform, mean), variance)
