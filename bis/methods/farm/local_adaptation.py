"""Adapt a large map to local samples, and say whether that helps (Piikki and others 2017)."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.spatial import cKDTree

from bis.errors import BisError, TooLittleDataError
from bis.methods.base.circular import refuse_circular
from bis.methods.base.observed_values import leave_out, positions, read_points
from bis.methods.base.parameters import Observed, Positive, Product
from bis.methods.base.polygons import Area, polygon_of, read_area
from bis.methods.base.result import Layer, Result
from bis.methods.farm.adaptation import KINDS, ORIGINAL, Adaptation, StandardVariogram
from bis.methods.geostatistics import kriging
from bis.methods.pipeline.distributions import Distribution, Layers, Normal
from bis.methods.pipeline.method import Model, OnOneScale
from bis.methods.pipeline.surface import GRID, Covariate, Places, Surface, read_surface
from bis.methods.pipeline.training import Training, with_values
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats
from bis.stats.geometry.cell_shares import cell_shares
from bis.stats.geometry.grid import slicer
from bis.stats.geostatistics.crossvalidation import error_scores
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.sampling.estimators import Estimate
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

FEWEST_POINTS = 5
_PLACE = ["survey", "site", "x", "y"]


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
        measured, whole = inputs.measured(self.property), read_surface(inputs, self.map, [], result)
        original, area = whole.covariates[GRID], self.area and read_area(inputs, self.area)
        if whole.categorical:
            raise BisError(f"'{self.map}' holds classes. Name a raster of {measured.name}.")
        factor = units.required_factor(original.unit or measured.unit, measured.unit, measured.name)
        if factor != 1 or not original.unit:
            fate = f"was converted from {original.unit} to" if original.unit else "has no unit, and is taken to be in"
            result.notes.append(f"'{self.map}' {fate} {measured.unit}.")
        rows = read_points(inputs, self.request(measured.name, self.surveys, self.visits), result)
        if area:
            is_outside = polygon_of(np.array([area]), positions(rows)) < 0
            rows = leave_out(result, rows, is_outside, "it lies outside the area")
        rows[f"@{ORIGINAL}"] = mapped = original.at(positions(rows)) * factor
        if np.isnan(mapped).any():
            result.tables["off_the_map"] = Tabular(rows[np.isnan(mapped)][_PLACE], "Points without a map value")
        rows = leave_out(result, rows, np.isnan(mapped), "it lies off the map")
        if len(rows) < FEWEST_POINTS or rows.low.nunique() < 2:
            raise TooLittleDataError(
                f"Too few points: {len(rows)} lie on the map and in the area, and adaptation needs at least "
                f"{FEWEST_POINTS} that are not all equal."
            )
        refuse_circular(inputs, [self.map])
        rows = with_values(rows, measured, "none", result)
        if not original.unit and not 0.2 < abs(np.nanmean(mapped) / (rows.value.mean() or 1)) < 5:
            raise BisError(
                f"'{self.map}' has no unit, and seems not to be in {measured.unit}: its mean at the points is "
                f"{np.nanmean(mapped):.3g}, and the samples' {rows.value.mean():.3g}. Load it again with --unit."
            )
        xy = np.unique(self.points_to_cover(rows), axis=0)
        return Training(rows, measured, self._around(xy, whole, factor, area, result))

    def _around(self, xy: Floats, whole: Surface, factor: float, area: Any, result: Result) -> Surface:
        """The part of the original map that lies in the area and within reach of a point, in the property's unit."""
        tree, grid, original = cKDTree(xy), whole.grid, whole.covariates[GRID]
        widest_gap = float(np.nan_to_num(tree.query(xy, [2])[0], posinf=0).max())
        reach = self.reach or max(1.5 * widest_gap, grid.cell_width)
        window = grid.covering((*(xy.min(axis=0) - reach), *(xy.max(axis=0) + reach))).overlap(grid.whole) or grid.whole
        cells, grid = original.read(window) * factor, grid.part(window)
        shares = cell_shares(area, grid) if area else np.ones(cells.shape)
        inside, near = np.nonzero((shares > 0) & ~np.isnan(cells)), np.zeros(cells.shape, bool)
        near[inside] = np.isfinite(tree.query(grid.centres(*inside), distance_upper_bound=reach, workers=-1)[0])
        cells[~near] = np.nan
        part = Covariate(slicer(cells), lambda places: original.at(places) * factor)
        surface = Surface(self.map, grid, {GRID: part, ORIGINAL: part})
        result.metrics |= {"area_ha": shares[near].sum() * grid.cell_area / 1e4, "reach_m": reach}
        return surface

    def fit(self, training: Training) -> "Adapted":
        if training.place_numbers.max() < 2:
            raise TooLittleDataError("A regression on the original map needs samples from at least three places.")
        adaptation = Adaptation.of(training, self.variogram)
        checked = adaptation.leave_one_out(training.place_numbers)
        best = min(KINDS, key=lambda kind: np.abs(_errors(checked[kind].mean, training)).mean())
        scales = {kind: _deviation_ratio(found, training) for kind, found in checked.items()}
        is_skewed = _is_skewed(Prediction(checked[best].mean, checked[best].variance * scales[best]), training)
        return Adapted(adaptation, {kind: found.mean for kind, found in checked.items()}, best, scales, is_skewed)


def _errors(predicted: Floats, training: Training) -> Floats:
    """Predicted minus observed. There is no error within an interval, or on the right side of a limit."""
    predicted = np.clip(predicted, *training.measured.bounds)
    return predicted - np.clip(predicted, training.limits.low, training.limits.high)


def _deviation_ratio(checked: Prediction, training: Training) -> float:
    """The mean squared deviation ratio, in which an interval or a censored value has its expected error."""
    ratio = 1.0
    for _ in range(20 if training.limits.inexact.any() else 1):  # the expected errors depend on the ratio in turn
        expected = training.limits.expected(Prediction(checked.mean, checked.variance * ratio))
        ratio = float(np.mean(((expected.mean - checked.mean) ** 2 + expected.variance) / checked.variance))
    return ratio


def _as_lognormal(found: Prediction) -> Normal:
    """The lognormal distributions with these variances and means. A mean near or under zero is raised for that."""
    mean = np.maximum(found.mean, np.sqrt(found.variance) / 3 + 1e-100)
    variance = np.log1p(found.variance / mean**2)
    return Normal(Prediction(np.log(mean) - variance / 2, variance), "log")


def _is_skewed(checked: Prediction, training: Training) -> bool:
    """Whether lognormal distributions make the held-out samples likelier than normal ones do."""
    if training.measured.bounds[0] < 0 or training.limits.high.min() <= 0:
        return False
    rounding = np.sqrt(checked.variance) / 10 * ~training.limits.inexact
    low, high = training.limits.low - rounding, training.limits.high + rounding
    chances = [each.above(low) - each.above(high) for each in (_as_lognormal(checked), Normal(checked))]
    skewed, plain = np.log(np.maximum(chances, 1e-12)).sum(axis=1)
    return bool(skewed > plain + 1)


@dataclass(frozen=True, kw_only=True)
class _Maps(Normal):
    """The best of the three adapted maps, with all three and the original beside it."""

    maps: dict[str, Prediction] = field(repr=False)
    original: Floats
    is_skewed: bool

    def quantile(self, level: float | Floats) -> Floats:
        return (_as_lognormal(self.normal) if self.is_skewed else Normal(self.normal)).quantile(level)

    def above(self, value: float | Floats) -> Floats:
        return (_as_lognormal(self.normal) if self.is_skewed else Normal(self.normal)).above(value)

    def alternatives(self) -> dict[str, Distribution]:
        return {kind: Normal(found) for kind, found in self.maps.items()}

    def layers(self, measured: Property) -> Layers:
        layers, name, unit = Distribution.layers(self, measured), measured.name, measured.unit
        for kind, found in self.maps.items():
            layers[kind] = Layer(f"{name}, by {kind} kriging", unit, uncertainty=(f"{kind}_sd",)), found.mean
            layers[f"{kind}_sd"] = Layer(f"{name}, standard deviation of {kind} kriging", unit), np.sqrt(found.variance)
        return layers | {ORIGINAL: (Layer(f"{name}, the original map", unit), self.original)}


@dataclass(frozen=True)
class Adapted(Model):
    """The adapted maps, and how each predicts every sample from the others.

    A variogram that was not fitted says little about the size of the errors. So the variance of each map is multiplied
    by its entry in `scales`, its mean squared deviation ratio at the samples. If the errors are skewed, percentiles and
    probabilities are those of a lognormal distribution with the same mean and variance.
    """

    adaptation: Adaptation
    checked: dict[str, Floats]
    best: str
    scales: dict[str, float]
    is_skewed: bool

    def predict(self, places: Places) -> _Maps:
        maps = self.adaptation.predict(places)
        maps = {kind: Prediction(found.mean, found.variance * self.scales[kind]) for kind, found in maps.items()}
        return _Maps(maps[self.best], maps=maps, original=places.covariates[ORIGINAL], is_skewed=self.is_skewed)

    def rivals(self, training: Training) -> list[Model]:
        """A variogram that is set by rule errs in the same way over a whole area. Kriging with a fitted one shows how
        far. The pair counts four times, because the two lie a whole error apart and not one to either side.
        """
        keys = kriging.Parameters(
            property=training.measured.name, covariates=[ORIGINAL], transform="log" if self.is_skewed else "none"
        )
        rows = with_values(training.rows, training.measured, keys.scale(), Result())
        try:
            fitted = keys.fit(own := replace(training, rows=rows, transform=keys.scale()))
        except BisError:
            return []
        return [*[self, fitted] * 4, *fitted.rivals(own)]

    def record(self, training: Training, result: Result) -> None:
        predicted, scores = {ORIGINAL: self.adaptation.original} | self.checked, []
        predicted = {kind: np.clip(values, *training.measured.bounds) for kind, values in predicted.items()}
        errors = {kind: _errors(values, training) for kind, values in predicted.items()}
        for kind, values in predicted.items():
            observed = np.clip(values, training.limits.low, training.limits.high)
            found = error_scores(values, observed)
            r2 = np.corrcoef(values, observed)[0, 1] ** 2 if np.ptp(values) and np.ptp(observed) else 0.0
            own = {"me": found["me"], "mae": found["mae"], "e": found.get("r2", np.nan), "r2": r2}
            result.measure(kind, own)
            scores.append({"map": kind} | own)
        by_place = pd.DataFrame(errors).abs().groupby(training.place_numbers).mean()
        advice = _advice({kind: by_place[kind].to_numpy() for kind in errors}, training.measured.unit)
        result.model = {"advice": advice, "slope": self.adaptation.slopes["regression"]}
        if training.rows.observed.isna().any():
            result.notes.append("The four maps' scores count no error where a map lies within an interval or a limit.")
        result.notes += [*self.adaptation.notes, advice]
        result.summary.append(f"The mean and the percentiles are those of the {self.best} map, the best of the three.")
        if self.is_skewed:
            result.notes.append("The errors are skewed, so percentiles and probabilities are lognormal ones.")
        result.metrics["variogram.range"] = self.adaptation.range
        result.tables["scores"] = Tabular(pd.DataFrame(scores), "The four maps' scores")
        table = training.rows[_PLACE].assign(observed=self.adaptation.expected, **predicted)
        chart = {"x": "observed", "y": list(predicted), "scatter": True}
        result.tables["points"] = Tabular(table, "Each point predicted from the others", chart=chart)


def _advice(errors: dict[str, Floats], unit: str) -> str:
    """The map of least MAE, with a paired t test against the original, or if that is the best, against the next."""
    best, second = sorted(errors, key=lambda kind: errors[kind].mean())[:2]
    rival = second if best == ORIGINAL else ORIGINAL
    gain = errors[rival] - errors[best]
    p = Estimate(float(gain.mean()), float(gain.std(ddof=1) / np.sqrt(len(gain))), len(gain) - 1).p_value()
    verdict = "which is more than noise" if p < 0.05 else "a difference that could be noise"
    return (
        f"Use the {best} map: its mean absolute error is {errors[best].mean():.3g} {unit} against the {rival} "
        f"map's {errors[rival].mean():.3g}, {verdict} (p = {p:.2g})."
    )
