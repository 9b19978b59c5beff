"""Adapt a large map to local samples, and say whether that helps (Piikki and others 2017)."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.spatial import cKDTree

from bis.errors import BisError, TooLittleDataError
from bis.messages import Note, Option
from bis.methods.base.circular import refuse_circular
from bis.methods.base.observed_values import leave_out, positions, read_points, soft_of
from bis.methods.base.parameters import Observed, Positive, Product
from bis.methods.base.polygons import Area, polygon_of, read_area
from bis.methods.base.result import Layer, Result
from bis.methods.farm.adaptation import KINDS, ORIGINAL, Adaptation, StandardVariogram
from bis.methods.pipeline.distributions import Distribution, Layers, Normal
from bis.methods.pipeline.method import Model, OnOneScale
from bis.methods.pipeline.surface import GRID, Covariate, Places, Surface, read_surface
from bis.methods.pipeline.training import Training, fitted_transform, value_columns, with_values, without_copies
from bis.soil import units
from bis.soil.properties import Property
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats
from bis.stats.geometry.cell_shares import cell_shares
from bis.stats.geometry.grid import slicer
from bis.stats.geostatistics.crossvalidation import error_scores
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import IDENTITY, Power, Transform
from bis.stats.sampling.estimators import Estimate
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

FEWEST_POINTS = 5
_PLACE = ["survey", "site", "x", "y"]
_REACH_PER_GAP = 1.5
_MOST_TIMES_OFF = 5
"""A map without a unit whose mean is this many times that of the samples, or that part of it, has another unit."""
_RATIO_ITERATIONS, _SHAPE_ITERATIONS = 20, 3
_SIGNIFICANCE = 0.05


class Parameters(OnOneScale, Observed):
    alternatives = KINDS

    map: Product
    """The raster to adapt. Its unit is converted to the property's."""
    area: Area | None = None
    """The farm or district: a loaded map, a GIS file, or well-known text. By default the whole raster."""
    reach: Positive | None = None
    """How many metres from a point the map extends. By default 1.5 times the largest nearest-neighbour distance."""
    variogram: StandardVariogram = Field(default_factory=StandardVariogram)
    """The standardised variogram, which is set and not fitted."""

    def read(self, inputs: Inputs, result: Result) -> Training:
        measured = inputs.measured(self.property)
        whole_map = read_surface(inputs, self._raster(inputs), [], result)
        original = whole_map.covariates[GRID]
        area = read_area(inputs, self.area) if self.area else None
        if whole_map.categorical:
            raise BisError(f"'{self.map}' holds classes.", f"Name a raster of {measured.name}.")
        factor = units.required_factor(original.unit or measured.unit, measured.unit, measured.name)
        if not original.unit:
            result.notes.append(Note(f"'{self.map}' has no unit, and is taken to be in {measured.unit}."))
        elif factor != 1:
            result.notes.append(Note(f"'{self.map}' was converted from {original.unit} to {measured.unit}."))

        points = read_points(inputs, self.request(measured.name, self.surveys, self.visits), result)
        if area:
            is_outside = polygon_of(np.array([area]), positions(points)) < 0
            points = leave_out(result, points, is_outside, "it lies outside the area")
        points = _on_the_map(points, original.at(positions(points)) * factor, result)
        refuse_circular(inputs, [self.map])
        points = with_values(without_copies(points, result), measured, IDENTITY, result)
        if not original.unit:
            self._refuse_other_unit(points, measured.unit)
        xy = np.unique(self.points_to_cover(points), axis=0)
        return Training(points, measured, self._around(xy, whole_map, factor, area, result))

    def _raster(self, inputs: Inputs) -> str:
        """The polygons of a map_units job stand for its layer of means."""
        is_of_units = inputs.making_of(self.map).get("method") == "map_units"
        return self.map.replace("/polygons", "/mean") if is_of_units else self.map

    def _refuse_other_unit(self, points: pd.DataFrame, unit: str) -> None:
        map_mean, sample_mean = points[f"@{ORIGINAL}"].mean(), points.value.mean()
        if not 1 / _MOST_TIMES_OFF < abs(map_mean / (sample_mean or 1)) < _MOST_TIMES_OFF:
            raise BisError(
                f"'{self.map}' has no unit, and seems not to be in {unit}: its mean at the points is {map_mean:.3g}, "
                f"and the samples' {sample_mean:.3g}.",
                "Load it again with " + Option("unit") + ".",
            )

    def _around(self, xy: Floats, whole_map: Surface, factor: float, area: Any, result: Result) -> Surface:
        """The part of the original map that lies in the area and within reach of a point, in the property's unit."""
        tree, original = cKDTree(xy), whole_map.covariates[GRID]
        widest_gap_m = float(np.nan_to_num(tree.query(xy, [2])[0], posinf=0).max())
        reach_m = self.reach or max(_REACH_PER_GAP * widest_gap_m, whole_map.grid.cell_width)
        bounds = (*(xy.min(axis=0) - reach_m), *(xy.max(axis=0) + reach_m))
        window = whole_map.grid.covering(bounds).overlap(whole_map.grid.whole) or whole_map.grid.whole
        grid, cells = whole_map.grid.part(window), original.read(window) * factor

        shares_in_area = cell_shares(area, grid) if area else np.ones(cells.shape)
        rows, columns = np.nonzero((shares_in_area > 0) & ~np.isnan(cells))
        distances_m = tree.query(grid.centres(rows, columns), distance_upper_bound=reach_m, workers=-1)[0]
        is_mapped = np.zeros(cells.shape, bool)
        is_mapped[rows, columns] = np.isfinite(distances_m)
        cells[~is_mapped] = np.nan
        result.metrics |= {"area_ha": shares_in_area[is_mapped].sum() * grid.cell_area / 1e4, "reach_m": reach_m}
        local_map = Covariate(slicer(cells), lambda places: original.at(places) * factor)
        return Surface(self.map, grid, {GRID: local_map, ORIGINAL: local_map})

    def fit(self, training: Training) -> "Adapted":
        if training.place_numbers.max() < 2:
            raise TooLittleDataError("A regression on the original map needs samples from at least three places.")
        adaptation = Adaptation.of(training, self.variogram)
        held_out = adaptation.leave_one_out(training.place_numbers)
        best = min(KINDS, key=lambda kind: np.abs(_errors(held_out[kind].mean, training)).mean())
        scales = {kind: _deviation_ratio(prediction, training) for kind, prediction in held_out.items()}
        held_out_means = {kind: prediction.mean for kind, prediction in held_out.items()}
        return Adapted(adaptation, held_out_means, best, scales, _Shape.of(held_out[best], scales[best], training))


def _on_the_map(points: pd.DataFrame, mapped: Floats, result: Result) -> pd.DataFrame:
    """The points at which the original map has a value, with that value. A table lists the others."""
    is_off_map = np.isnan(mapped)
    if is_off_map.any():
        result.tables["off_the_map"] = Tabular(points[is_off_map][_PLACE], "Points without a map value")
    points = leave_out(result, points.assign(**{f"@{ORIGINAL}": mapped}), is_off_map, "it lies off the map")
    if len(points) < FEWEST_POINTS or points.low.nunique() < 2:
        raise TooLittleDataError(
            f"Too few points: {len(points)} lie on the map and in the area, and adaptation needs at least "
            f"{FEWEST_POINTS} that are not all equal."
        )
    return points


def _scaled(prediction: Prediction, variance_scale: float) -> Prediction:
    return Prediction(prediction.mean, prediction.variance * variance_scale)


def _errors(predicted: Floats, training: Training) -> Floats:
    """Predicted minus observed. There is no error within an interval, or on the right side of a censored value."""
    predicted = np.clip(predicted, *training.measured.bounds)
    return predicted - np.clip(predicted, training.value_bounds.low, training.value_bounds.high)


def _deviation_ratio(held_out: Prediction, training: Training) -> float:
    """The mean squared deviation ratio, in which an interval or a censored value has its expected error."""
    ratio = 1.0
    iterations = (
        _RATIO_ITERATIONS if training.value_bounds.inexact.any() else 1
    )  # expected errors depend on the ratio in turn
    for _ in range(iterations):
        expected = training.value_bounds.expected(_scaled(held_out, ratio))
        ratio = float(np.mean(((expected.mean - held_out.mean) ** 2 + expected.variance) / held_out.variance))
    return ratio


@dataclass(frozen=True)
class _Shape:
    """The distribution around an adapted map, which is kriged on the property's own scale as in the paper.

    It is normal after a fitted `transform`. It has the map's mean, and `scale` times its kriging variance.
    """

    transform: Transform
    scale: float

    @classmethod
    def of(cls, held_out: Prediction, plain_scale: float, training: Training) -> "_Shape":
        """With the scale that the held-out samples call for. `plain_scale` is that without a transform."""
        soft = soft_of(training.rows)
        transform = fitted_transform(soft, training.rows, training.measured, training.surface)
        if not isinstance(transform, Power):
            return cls(transform, plain_scale)
        on_scale = replace(
            training, rows=training.rows.assign(**value_columns(soft, transform, training.measured.bounds))
        )
        shape = cls(transform, plain_scale)
        for _ in range(_SHAPE_ITERATIONS):  # the centres depend on the scale in turn
            shape = cls(transform, shape.scale * _deviation_ratio(shape.around(held_out).normal, on_scale))
        return shape

    def around(self, kriged: Prediction) -> Normal:
        """A mean near or under zero is raised for this."""
        variance = kriged.variance * self.scale
        if not isinstance(self.transform, Power):
            return Normal(Prediction(kriged.mean, variance))
        mean = np.maximum(kriged.mean, np.minimum(self.transform.smallest, np.sqrt(variance) / 3))
        return Normal(Prediction(self.transform.centre_for(mean, variance), variance), self.transform)


@dataclass(frozen=True, kw_only=True)
class _Maps(Normal):
    """The best of the three adapted maps, with all three and the original beside it."""

    maps: dict[str, Prediction] = field(repr=False)
    original: Floats
    shape: _Shape
    variance_scale: float
    """What the kriging variance was multiplied by to give that of `normal`."""

    @cached_property
    def _shaped(self) -> Normal:
        return self.shape.around(_scaled(self.normal, 1 / self.variance_scale))

    def quantile(self, level: float | Floats) -> Floats:
        return self._shaped.quantile(level)

    def above(self, value: float | Floats) -> Floats:
        return self._shaped.above(value)

    def alternatives(self) -> dict[str, Distribution]:
        return {kind: Normal(prediction) for kind, prediction in self.maps.items()}

    def layers(self, measured: Property) -> Layers:
        name, unit = measured.name, measured.unit
        layers = Distribution.layers(self, measured)
        for kind, prediction in self.maps.items():
            layers[kind] = Layer(f"{name}, by {kind} kriging", unit, uncertainty=(f"{kind}_sd",)), prediction.mean
            sd_layer = Layer(f"{name}, standard deviation of {kind} kriging", unit, subject=Subject(statistic="sd"))
            layers[f"{kind}_sd"] = sd_layer, np.sqrt(prediction.variance)
        layers[ORIGINAL] = Layer(f"{name}, the original map", unit), self.original
        return layers


@dataclass(frozen=True)
class Adapted(Model):
    """The adapted maps, and how each predicts every sample from the others.

    A variogram that was not fitted says little about the size of the errors. So the variance of each map is multiplied
    by its entry in `scales`, its mean squared deviation ratio at the samples. The percentiles and probabilities
    have the `shape` of the samples.
    """

    adaptation: Adaptation
    held_out_means: dict[str, Floats]
    best: str
    scales: dict[str, float]
    shape: _Shape

    def predict(self, places: Places) -> _Maps:
        maps = self.adaptation.predict(places)
        maps = {kind: _scaled(prediction, self.scales[kind]) for kind, prediction in maps.items()}
        original, scale = places.covariates[ORIGINAL], self.scales[self.best]
        return _Maps(maps[self.best], maps=maps, original=original, shape=self.shape, variance_scale=scale or 1.0)

    def record(self, training: Training, result: Result) -> None:
        unbounded = {ORIGINAL: self.adaptation.original} | self.held_out_means
        predicted = {kind: np.clip(at_points, *training.measured.bounds) for kind, at_points in unbounded.items()}
        scores = {kind: _scores(at_points, training) for kind, at_points in predicted.items()}
        for kind, map_scores in scores.items():
            result.measure(kind, map_scores)
        errors = pd.DataFrame({kind: _errors(at_points, training) for kind, at_points in predicted.items()})
        advice = _advice(errors.abs().groupby(training.place_numbers).mean(), training.measured.unit)
        result.model = {"advice": advice, "slope": self.adaptation.slopes["regression"]}
        result.metrics["variogram.range"] = self.adaptation.range

        if training.rows.observed.isna().any():
            result.notes.append(
                Note("The four maps' scores count no error where a map lies within an interval or a limit.")
            )
        result.notes += [*self.adaptation.notes, Note(advice)]
        result.summary.append(f"The mean and the percentiles are those of the {self.best} map, the best of the three.")

        score_rows = [{"map": kind, **map_scores} for kind, map_scores in scores.items()]
        result.tables["scores"] = Tabular(pd.DataFrame(score_rows), "The four maps' scores")
        points = training.rows[_PLACE].assign(observed=self.adaptation.expected, **predicted)
        chart = {"x": "observed", "y": list(predicted), "scatter": True}
        result.tables["points"] = Tabular(points, "Each point predicted from the others", chart=chart)


def _scores(predicted: Floats, training: Training) -> dict[str, float]:
    """The mean error, the mean absolute error, the modelling efficiency `e` and the squared correlation `r2`."""
    observed = np.clip(predicted, training.value_bounds.low, training.value_bounds.high)
    scores = error_scores(predicted, observed)
    r2 = np.corrcoef(predicted, observed)[0, 1] ** 2 if np.ptp(predicted) and np.ptp(observed) else 0.0
    return {"me": scores["me"], "mae": scores["mae"], "e": scores.get("r2", np.nan), "r2": r2}


def _advice(errors_by_place: pd.DataFrame, unit: str) -> str:
    """The map of least MAE, with a paired t test against the original, or if that is the best, against the next."""
    errors = {str(kind): column.to_numpy() for kind, column in errors_by_place.items()}
    best, second = sorted(errors, key=lambda kind: errors[kind].mean())[:2]
    rival = second if best == ORIGINAL else ORIGINAL
    gains = errors[rival] - errors[best]
    p_value = Estimate(float(gains.mean()), float(gains.std(ddof=1) / np.sqrt(len(gains))), len(gains) - 1).p_value()
    verdict = "which is more than noise" if p_value < _SIGNIFICANCE else "a difference that could be noise"
    return (
        f"Use the {best} map: its mean absolute error is {errors[best].mean():.3g} {unit} against the {rival} "
        f"map's {errors[rival].mean():.3g}, {verdict} (p = {p_value:.2g})."
    )
