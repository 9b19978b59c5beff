"""The variogram of points, found from the values of polygons alone (Kerry and others, 2.2)."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError, counted, listing
from bis.messages import Note
from bis.methods.base.result import Result
from bis.methods.disaggregation.averaged_areas import Areas, sharing_a_value
from bis.methods.geostatistics.variograms import VariogramKeys, record_variogram, variogram_figure
from bis.stats.arrays import Floats
from bis.stats.disaggregation.areal_kriging import Areal
from bis.stats.disaggregation.continuity import continuity, trend_weight
from bis.stats.disaggregation.deconvolution import FEWEST_AREAS, Deconvolution, assumed_variogram, deconvolute
from bis.stats.geostatistics.fitting import OpenVariogram
from bis.stats.geostatistics.variogram import Variogram
from bis.store.products.tabular import Tabular

POINTS_ON_CURVE = 121
_WORTH_A_NOTE = 0.9
"""A map that keeps less than this share of the kriged detail says so."""
_FEW_VALUES = 30
_ASSUMED_NUGGET = 0.1
"""Polygons cannot show the nugget, and hardly any soil lacks one. Unless the job gives it, it is this share of the
partial sill. It averages out over a polygon, so it changes the limits and not the map."""


@dataclass(frozen=True)
class PointVariogram:
    """The variogram, and the deconvolution that it came from, unless it had to be assumed.

    The polygons hold `value_count` separate values. `weight` is the share of the kriged detail within them that is
    kept, and `trend_weight` that of the trend's detail, if there is a trend.
    """

    variogram: Variogram
    deconvolution: Deconvolution | None
    value_count: int
    weight: float
    trend_weight: float | None = None
    has_assumed_nugget: bool = False
    steps: ClassVar[float] = 0.0
    widening: ClassVar[float] = 1.0

    def record(self, result: Result, name: str) -> None:
        """Store the variogram with its figure, and warn if the polygons say little about it."""
        result.notes += self._notes()
        if self.trend_weight is not None:
            result.metrics["detail.trend_weight"] = self.trend_weight
        record_variogram(result, "variogram", self.variogram)
        result.metrics["detail.weight"] = self.weight
        result.tables["variogram"] = self._figure(name)

    def _notes(self) -> list[Note]:
        notes = []
        if doubts := self._doubts():
            notes.append(
                Note.warning(
                    f"the polygons' variogram {' and '.join(doubts)}. The variation within polygons, and so the "
                    "variance, is poorly known."
                )
            )
        if self.weight < _WORTH_A_NOTE:
            notes.append(
                Note(
                    "The polygons do not show that the property changes gradually across their boundaries, so the map "
                    f"falls back toward their flat values: it keeps {self.weight:.0%} of the kriged detail.",
                    "Add points with surveys, or give the variogram's partial_sill and range.",
                )
            )
        if self.trend_weight is not None:
            notes.append(
                Note(
                    f"The trend is fitted to {counted(self.value_count, 'separate value')}. In line with that "
                    f"evidence, the map keeps {self.trend_weight:.0%} of the trend's variation within polygons."
                )
            )
        if self.has_assumed_nugget:
            notes.append(
                Note(
                    f"Polygons cannot show the nugget, so the limits assume one of {_ASSUMED_NUGGET:.0%} of the "
                    "partial sill.",
                    "Give the variogram's nugget, or add points with surveys.",
                )
            )
        elif not self.variogram.nugget:
            notes.append(
                Note(
                    "The variance lacks the nugget, which polygons cannot show, so the limits are too narrow for a "
                    "single sample.",
                    "Give the variogram's nugget, or add points with surveys.",
                )
            )
        return notes

    def _doubts(self) -> list[str]:
        if self.deconvolution is None:
            return [f"cannot be found from {counted(self.value_count, 'separate value')}, so one was assumed"]
        doubts = ["is flat"] if self.deconvolution.is_flat else []
        if self.deconvolution.areal is not None and self.value_count < _FEW_VALUES:
            doubts.append(f"rests on only {self.value_count} separate values")
        if self.deconvolution.point.on_bound:
            doubts.append(f"leaves the point model on a bound: {listing(self.deconvolution.point.on_bound)}")
        return doubts

    def _figure(self, name: str) -> Tabular:
        point_model, deconvolution = self.variogram, self.deconvolution
        if deconvolution is None:
            distances = np.linspace(0, 3 * point_model.range, POINTS_ON_CURVE)
            curves = {"point model": curve(distances, point_model.semivariance(distances))}
            return variogram_figure(curves, f"Assumed variogram of {name}", [])
        lags = deconvolution.lags
        distances = np.linspace(0, lags.distance.max(initial=point_model.range / 10), POINTS_ON_CURVE)
        curves = {
            "polygons": curve(lags.distance, lags.semivariance),
            "point model": curve(distances, point_model.semivariance(distances)),
            "point model, regularised": curve(deconvolution.distance, deconvolution.regularised),
        }
        if deconvolution.areal:
            curves["polygon model"] = curve(distances, deconvolution.areal.semivariance(distances))
        return variogram_figure(curves, f"Deconvolution of {name}", ["polygons"])


def curve(distances_m: Floats, semivariances: Floats) -> pd.DataFrame:
    """One series of a variogram's figure."""
    return pd.DataFrame({"distance_m": distances_m, "semivariance": semivariances})


def is_given(form: OpenVariogram) -> bool:
    """Whether the job gives the partial sill and the range of every structure."""
    return all(structure.partial_sill is not None and structure.range is not None for structure in form.structures)


def fit_point_variogram(keys: VariogramKeys, areas: Areas, data: Areal) -> PointVariogram:
    """Deconvolute the areas' residuals from the trend, or assume a variogram if they cannot identify one.

    Map units are scattered and have no distance between them, so it is always the polygons that are deconvoluted.
    """
    progress.report("Deconvoluting")
    cells, form = areas.cells, keys.form()
    if form.angle is None or form.ratio is None:
        raise BisError("Anisotropy cannot be fitted to polygons.", "Give both the angle and the ratio, or neither.")
    polygons = Areas(cells) if areas.are_units else areas
    separate_values = Areas(cells, sharing_a_value(cells.polygons))
    trend = data.design @ np.linalg.lstsq(data.design, data.values, rcond=None)[0]
    residuals = (data.values - trend)[areas.of_polygon]
    trend_explains_all = np.ptp(residuals) <= 1e-9 * np.abs(areas.values).max()

    deconvolution = None
    if is_given(form) or (len(separate_values) >= FEWEST_AREAS and not trend_explains_all):
        error_variance = data.error_variance[areas.of_polygon]
        with suppress(BisError):  # too few lags may hold pairs of polygons
            deconvolution = deconvolute(
                polygons.supports, residuals, error_variance, cells.grid, form, keys.cutoff, keys.lags, keys.robust
            )
    if deconvolution:
        variogram = deconvolution.point.variogram
    else:
        varying = polygons.values if trend_explains_all else residuals
        variogram = assumed_variogram(polygons.supports, varying, cells.grid, form)
    if not variogram.partial_sill > 0:
        raise BisError(
            "A pure nugget averages out over polygons, and leaves nothing to krige.", "Give a positive partial_sill."
        )
    if is_given(form):
        return PointVariogram(variogram, deconvolution, len(separate_values), weight=1.0)

    # Polygons that share a value are one piece of evidence for the weights.
    by_polygon = np.column_stack([residuals, data.values[areas.of_polygon], data.design[areas.of_polygon]])
    by_value = pd.DataFrame(by_polygon).groupby(separate_values.of_polygon).mean().to_numpy()
    mean_residuals, mean_values, mean_design = by_value[:, 0], by_value[:, 1], by_value[:, 2:]
    weight = 0.0 if trend_explains_all else continuity(separate_values.supports, mean_residuals, variogram, cells.grid)
    weight_of_trend = trend_weight(mean_values, mean_design) if data.design.shape[1] > 1 else None
    if form.nugget is None:
        variogram = replace(variogram, nugget=_ASSUMED_NUGGET * variogram.partial_sill)
    return PointVariogram(variogram, deconvolution, len(separate_values), weight, weight_of_trend, form.nugget is None)
