"""The variogram of points, found from the values of polygons alone."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError, counted, listing
from bis.methods.base.result import Result
from bis.methods.disaggregation.averaged_areas import Areas, sharing_a_value
from bis.methods.geostatistics.variograms import VariogramKeys, record_variogram, variogram_figure
from bis.stats.disaggregation.areal_kriging import Areal
from bis.stats.disaggregation.continuity import continuity, trend_weight
from bis.stats.disaggregation.deconvolution import FEWEST_AREAS, Deconvolution, assumed_variogram, deconvolute
from bis.stats.geostatistics.fitting import OpenVariogram
from bis.stats.geostatistics.variogram import Variogram

_WORTH_A_NOTE = 0.9


@dataclass(frozen=True)
class PointVariogram:
    """The variogram, and the deconvolution that it came from, unless it had to be assumed.

    The polygons hold `count` separate values. `weight` is the share of the kriged detail within them that is kept,
    and `trend_weight` that of the trend's detail, if there is a trend.
    """

    variogram: Variogram
    found: Deconvolution | None
    count: int
    weight: float
    trend_weight: float | None = None
    steps: ClassVar[float] = 0.0
    widening: ClassVar[float] = 1.0

    def record(self, result: Result, name: str) -> None:
        """Store the variogram with its figure, and warn if the polygons say little about it."""
        found, point = self.found, self.variogram
        if causes := self._doubts():
            result.notes.append(
                f"Warning: the polygons' variogram {' and '.join(causes)}. The variation within polygons, and so the "
                "variance, is poorly known."
            )
        if self.weight < _WORTH_A_NOTE:
            result.notes.append(
                "The polygons do not show that the property changes gradually across their boundaries, so the map "
                f"falls back toward their flat values: it keeps {self.weight:.0%} of the kriged detail. Add points "
                "with surveys, or give the variogram's partial_sill and range."
            )
        if self.trend_weight is not None:
            result.metrics["detail.trend_weight"] = self.trend_weight
            result.notes.append(
                f"The trend is fitted to {counted(self.count, 'separate value')}. In line with that evidence, the map "
                f"keeps {self.trend_weight:.0%} of the trend's variation within polygons."
            )
        if not point.nugget:
            result.notes.append(
                "The variance lacks the nugget, which polygons cannot show, so the limits are too narrow for a single "
                "sample. Give the variogram's nugget, or add points with surveys."
            )
        record_variogram(result, "variogram", point)
        result.metrics["detail.weight"] = self.weight
        reach = found.lags.distance.max(initial=point.range / 10) if found else 3 * point.range
        distance = np.linspace(0, reach, 121)
        curves = {"polygons": (found.lags.distance, found.lags.semivariance)} if found else {}
        curves["point model"] = distance, point.semivariance(distance)
        curves |= {"point model, regularised": (found.distance, found.regularised)} if found else {}
        curves |= {"polygon model": (distance, found.areal.semivariance(distance))} if found and found.areal else {}
        series = {title: pd.DataFrame({"distance_m": x, "semivariance": y}) for title, (x, y) in curves.items()}
        title = f"Deconvolution of {name}" if found else f"Assumed variogram of {name}"
        result.tables["variogram"] = variogram_figure(series, title, ["polygons"] if found else [])

    def _doubts(self) -> list[str]:
        if self.found is None:
            return [f"cannot be found from {counted(self.count, 'separate value')}, so one was assumed"]
        causes = ["is flat"] if self.found.is_flat else []
        if self.found.areal is not None and self.count < 30:
            causes.append(f"rests on only {self.count} separate values")
        if self.found.point.on_bound:
            causes.append(f"leaves the point model on a bound: {listing(self.found.point.on_bound)}")
        return causes


def is_given(form: OpenVariogram) -> bool:
    """Whether the job gives the partial sill and the range of every structure."""
    return all(each.partial_sill is not None and each.range is not None for each in form.structures)


def fit_point_variogram(keys: VariogramKeys, areas: Areas, data: Areal) -> PointVariogram:
    """Deconvolute the areas' residuals from the trend, or assume a variogram if they cannot identify one.

    Map units are scattered and have no distance between them, so it is always the polygons that are deconvoluted.
    """
    progress.report("Deconvoluting")
    cells, form = areas.cells, keys.form()
    if form.angle is None or form.ratio is None:
        raise BisError("Anisotropy cannot be fitted to polygons. Give both the angle and the ratio, or neither.")
    polygons, separate = Areas(cells) if areas.are_units else areas, Areas(cells, sharing_a_value(cells.polygons))
    residuals = data.values - data.design @ np.linalg.lstsq(data.design, data.values, rcond=None)[0]
    residuals, errors = residuals[areas.of_polygon], data.error_variance[areas.of_polygon]
    is_explained = np.ptp(residuals) <= 1e-9 * np.abs(areas.values).max()
    found = None
    if is_given(form) or (len(separate) >= FEWEST_AREAS and not is_explained):
        with suppress(BisError):  # too few lags may hold pairs of polygons
            found = deconvolute(
                polygons.supports, residuals, errors, cells.grid, form, keys.cutoff, keys.lags, keys.robust
            )
    varying = polygons.values if is_explained else residuals
    point = found.point.variogram if found else assumed_variogram(polygons.supports, varying, cells.grid, form)
    if not point.partial_sill > 0:
        raise BisError(
            "A pure nugget averages out over polygons, and leaves nothing to krige. Give a positive partial_sill."
        )
    if is_given(form):
        return PointVariogram(point, found, len(separate), 1.0)
    columns = np.column_stack([residuals, data.values[areas.of_polygon], data.design[areas.of_polygon]])
    means = pd.DataFrame(columns).groupby(separate.of_polygon).mean().to_numpy()
    weight = 0.0 if is_explained else continuity(separate.supports, means[:, 0], point, cells.grid)
    of_trend = trend_weight(means[:, 1], means[:, 2:]) if data.design.shape[1] > 1 else None
    return PointVariogram(point, found, len(separate), weight, of_trend)
