"""Ordinary kriging and kriging with external drift, of a property or of a transform of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from bis.errors import BisError
from bis.methods.base.parameters import Positive, Product
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.methods.geostatistics.calibrating import calibrated, record_calibration, shifted
from bis.methods.geostatistics.secondary import cokriged, with_secondary
from bis.methods.geostatistics.spatial_model import SpatialKeys, SpatialModel, fit_spatial
from bis.methods.geostatistics.trends import covariates_in, extrapolation, flattened
from bis.methods.pipeline.distributions import Normal
from bis.methods.pipeline.error_correlation import Errors
from bis.methods.pipeline.method import Folds, HoldableModel, Model, PointMethod, Realiser, Scale
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.soil import units
from bis.stats.arrays import Floats, Mask
from bis.stats.draws import Draws
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.area_means import AreaMean, area_mean
from bis.stats.geostatistics.calibration import Calibration
from bis.stats.geostatistics.kriging import Prediction, block_offsets
from bis.stats.geostatistics.plausible import DRAWN_VARIOGRAMS
from bis.stats.geostatistics.transforms import LOG, NAMED, SQRT
from bis.stats.simulation.conditional import standardised
from bis.stats.trends.learners import folds_of
from bis.store.jobs.inputs import Inputs


class Parameters(SpatialKeys, PointMethod):  # type: ignore[misc]  # its covariates may also be groups
    """The keys of kriging, by which a baseline also makes its model."""

    borrows_depths = True

    block: Positive | None = None
    """Predict the mean of a square of this side in metres around each cell's centre, in place of the centre's value."""
    local_mean: Product | None = None
    """A raster that is the known mean, in place of a trend. Only the residuals from it are kriged."""
    local_mean_variance: Product | None = None
    """A raster of that mean's variance, which is added to the kriging variance (Kerry and others, 2.4)."""
    secondary: Annotated[list[str], Field(min_length=1, max_length=5)] | None = None
    """Other properties to cokrige from, measured at the same places or at others, in the same `surveys`."""
    hold_model: bool = False
    """Keep the fitted trend, variogram and grid until `bis regenerate --refit`, so that later runs compute only the
    tiles near points that have changed. With `depths`, no range then borrows points from another.
    """

    rules = (
        Only("local_mean_variance").given("local_mean"),
        Only("variogram.fit").without("secondary").because("a coregionalisation is fitted by REML"),
        Only("hold_model").without("secondary"),
    )

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.block and self.scale() != "none":
            raise ValueError(
                'A block\'s mean cannot be transformed back. Use transform = "none", or areas in place of block.'
            )
        if self.local_mean and self.covariates:
            raise ValueError("local_mean does not go with covariates. Name it among the covariates in its place.")
        if self.local_mean and self.transform == "auto":
            raise ValueError("local_mean needs a named transform. Name one, or name the raster among the covariates.")
        if self.secondary and len({self.property, *self.secondary}) <= len(self.secondary):
            raise ValueError("secondary must name other properties than the one that is mapped, and each only once.")
        if self.secondary and self.local_mean:
            raise ValueError("local_mean does not go with secondary. Name it among the covariates in its place.")
        return self

    def default_scale(self) -> Scale:
        return "none" if self.block or self.local_mean or self.variogram.gives_parameters() else "auto"

    def read(self, inputs: Inputs, result: Result) -> Training:
        training = super().read(inputs, result)
        return with_secondary(training, self, self.secondary, inputs, result) if self.secondary else training

    def rasters(self) -> list[str]:
        return flattened([*self.covariates, *filter(None, (self.local_mean, self.local_mean_variance))])

    def fit(self, training: Training, whole: "Kriged | None" = None, keep_variogram: bool = False) -> "Kriged":
        measured = training.measured
        unit = training.surface.covariates[self.local_mean].unit if self.local_mean else None
        factor = units.required_factor(unit, measured.unit, measured.name) if unit else 1.0
        offset = _local_mean(self, training.places, factor).mean
        terms = None if self.local_mean else self.linear_terms(training)
        if whole is None:
            spatial = fit_spatial(training.minus(offset), terms, self.variogram, self.neighbours)
            spatial = cokriged(spatial, training, self) if self.secondary else spatial
        else:
            spatial = whole.spatial.refit(training.minus(offset), terms, keep_variogram)
        calibration = whole.calibration if whole and keep_variogram else calibrated(spatial, training, offset)
        return Kriged(self, spatial, calibration, factor)

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> "Kriged":
        assert isinstance(whole, Kriged)
        return self.model_copy(update={"block": None}).fit(part, whole, keep_variogram)

    def holds_model(self) -> bool:
        return self.hold_model


@dataclass(frozen=True)
class Kriged(HoldableModel):
    """A fitted job. `factor` converts the local mean to the property's unit."""

    keys: Parameters
    spatial: SpatialModel
    calibration: Calibration
    factor: float

    def predict(self, places: Places) -> Normal:
        side = self.keys.block
        block = block_offsets(side, side) if side else None
        prediction = self._with_mean(self.spatial.predict(places, block), places)
        return Normal(
            self.calibration(prediction, lambda: self.spatial.distances_m(places)), self.calibration.transform
        )

    def _known_mean(self, training: Training) -> Floats:
        return _local_mean(self.keys, training.places, self.factor).mean

    def _with_mean(self, kriged: Prediction, places: Places) -> Prediction:
        known = _local_mean(self.keys, places, self.factor)
        return Prediction(kriged.mean + known.mean, kriged.variance + known.variance)

    def rasters(self, training: Training) -> list[str]:
        return self.keys.rasters() if self.keys.local_mean else covariates_in(self.spatial.design)

    def extrapolation(self, places: Places) -> tuple[Mask, Mask]:
        return extrapolation(places, self.spatial.design)

    def held_out(self, training: Training) -> dict[str, Folds]:
        """Leave one place out in closed form, unless the points chose the covariates or, being few, the variogram."""
        fits_variogram = self.spatial.fitted.best.free or self.keys.secondary
        if self.keys.selects() or (fits_variogram and not training.is_large):
            return {}
        kriged = self.spatial.leave_one_out
        true_values = Prediction(kriged.mean, np.maximum(kriged.variance - self.spatial.value_bounds.error_variance, 0))
        prediction = self._with_mean(true_values, training.places)
        # The calibration is fitted to the points too, so each fold gets that of the others.
        known_mean, fold_numbers = self._known_mean(training), folds_of(training.place_numbers, 0)
        to_others_m = training.place_distances[training.place_numbers]
        folds: Folds = []
        for fold in np.unique(fold_numbers):
            held = fold_numbers == fold
            calibration = replace(shifted(self.spatial, training, known_mean, ~held), in_gaps=self.calibration.in_gaps)
            of_fold = Prediction(prediction.mean[held], prediction.variance[held])
            folds.append(
                (held, Normal(calibration(of_fold, partial(np.compress, held, to_others_m)), training.transform))
            )
        return {"cv": folds}

    def errors(self, training: Training) -> Errors:
        return Errors(self.spatial.kriging, self.spatial.matrix, plausible=lambda: self.spatial.plausible)

    def simulate(self, training: Training, draws: Draws) -> Realiser:
        spatial, keys = self.spatial, self.keys
        drawn = spatial.simulate(draws, training.surface.grid, with_nugget=not keys.block)
        # Among few points, the plausible variograms together may lean to one side of the map. That is an error of the
        # map too. Every other round of realisations is mirrored, so that it shows in their spread.
        is_mirrored = np.array(draws.numbers) // DRAWN_VARIOGRAMS % 2 * (spatial.widening > 1 and not draws.share)
        sides = np.where(is_mirrored, -1, 1)[:, None]

        def realise(places: Places) -> Floats:
            if self.calibration.is_neutral and not (keys.block or keys.local_mean):
                return self.calibration.transform.backward(drawn(places))
            # The residuals at the cells' centres give the ranks, and the map's own distribution gives the values.
            kriged = spatial.predict(places)
            nugget = spatial.kriging.variogram.nugget if keys.block else 0.0
            as_drawn = Prediction(kriged.mean, (kriged.variance - nugget) * spatial.widening)
            return self.predict(places).at_scores(sides * standardised(drawn(places), as_drawn))

        return realise

    def exact_area_mean(self) -> Callable[[Places, Floats, Grid], AreaMean] | None:
        is_plain = self.calibration.transform.is_shown and not (self.keys.local_mean or self.keys.secondary)
        return self._area_mean if is_plain and not (self.spatial.plausible or self.calibration.in_gaps) else None

    def _area_mean(self, places: Places, shares: Floats, grid: Grid) -> AreaMean:
        spatial = self.spatial
        mapped, transform = self.calibration(spatial.predict(places)), self.calibration.transform
        cells = grid.cell_of(places.xy)
        unseen = spatial.unseen_classes(places).values()
        return area_mean(spatial.kriging, transform, grid, cells, spatial.matrix(places), mapped, unseen, shares)

    def for_points(self) -> "Kriged":
        return replace(self, keys=self.keys.model_copy(update={"block": None}))

    def updated(self, training: Training, result: Result) -> "Kriged":
        residuals = training.minus(self._known_mean(training))
        spatial = self.spatial.updated(residuals, self.keys.neighbours)
        result.notes += spatial.kriging.notes
        result.model["neighbours"] = spatial.kriging.neighbours or "all"
        return replace(self, spatial=spatial)

    def depends_on(self, tile: Grid, margin: float) -> bytes:
        return self.spatial.kriging.depends_on(tile, margin)

    def record(self, training: Training, result: Result) -> None:
        self.spatial.record(result, "", training.transform.title(training.measured.name))
        record_calibration(self.calibration, result)


def _local_mean(keys: Parameters, places: Places, factor: float) -> Prediction:
    """The known mean and its variance, on the transformed scale. Both are zero without the key `local_mean`."""
    if not keys.local_mean:
        return Prediction(*np.zeros((2, len(places))))
    mean = places.covariates[keys.local_mean] * factor
    transform = NAMED[keys.scale()]
    if transform in (LOG, SQRT) and (mean <= 0).any():
        raise BisError(
            f"'{keys.local_mean}' has values of zero or less, which a {keys.transform} cannot take.",
            "Name it among the covariates, or use no transform.",
        )
    variance = places.covariates[keys.local_mean_variance] * factor**2 if keys.local_mean_variance else 0 * mean
    if transform == LOG:
        variance = np.log1p(variance / mean**2)  # as for a lognormal distribution
    elif transform == SQRT:
        variance = variance / (4 * mean)  # by the delta method
    return Prediction(transform.forward(mean), variance)
