"""The variogram of points, found from the values of polygons."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError, listing
from bis.methods.base.result import Result
from bis.methods.geostatistics.variograms import VariogramKeys, record_variogram, variogram_figure
from bis.stats.arrays import Floats
from bis.stats.disaggregation.area_to_point import Areal
from bis.stats.disaggregation.deconvolution import Deconvolution, deconvolute
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.fitting import OpenStructure, OpenVariogram, fit_reml
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

FEWEST_FOR_NUGGET = 10


@dataclass(frozen=True)
class PointVariogram:
    """The variogram, and the deconvolution of `count` polygons that it came from."""

    variogram: Variogram
    found: Deconvolution
    count: int

    def record(self, result: Result, name: str) -> None:
        """Store the variogram with its figure, and warn if the polygons say little about it."""
        found, point, causes = self.found, self.variogram, []
        if found.is_flat:
            causes.append("is flat")
        if found.areal is not None and self.count < 30:
            causes.append(f"rests on only {self.count} polygons")
        if found.point.on_bound:
            causes.append(f"leaves the point model on a bound: {listing(found.point.on_bound)}")
        if causes:
            result.notes.append(
                f"Warning: the polygons' variogram {' and '.join(causes)}. The variation within polygons, and so the "
                "variance, is poorly known."
            )
        record_variogram(result, "variogram", point)
        distance = np.linspace(0, found.lags.distance.max(initial=point.range / 10), 121)
        curves = {
            "polygons": (found.lags.distance, found.lags.semivariance),
            "point model": (distance, point.semivariance(distance)),
            "point model, regularised": (found.distance, found.regularised),
        }
        curves |= {"polygon model": (distance, found.areal.semivariance(distance))} if found.areal else {}
        series = {title: pd.DataFrame({"distance_m": x, "semivariance": y}) for title, (x, y) in curves.items()}
        result.tables["variogram"] = variogram_figure(series, f"Deconvolution of {name}", ["polygons"])


def fit_point_variogram(keys: VariogramKeys, data: Areal, residuals: Floats, count: int, grid: Grid) -> PointVariogram:
    """Deconvolute the residuals of the first `count` data, the polygons. The points after them give the nugget."""
    progress.report("Deconvoluting")
    polygons = data.supports[:count], residuals[:count], data.error_variance[:count]
    found = deconvolute(*polygons, grid, keys.form(), keys.cutoff, keys.lags, keys.robust)
    point = found.point.variogram
    if not point.partial_sill > 0:
        raise BisError(
            "A pure nugget averages out over polygons, and leaves nothing to krige. Give a positive partial_sill."
        )
    if keys.nugget is None and len(residuals) - count >= FEWEST_FOR_NUGGET:
        structures = tuple(OpenStructure(**vars(each)) for each in point.structures)
        xy = np.array([each.centre for each in data.supports[count:]])
        points = Points.of(xy, residuals[count:], data.error_variance[count:])
        point = fit_reml(points, OpenVariogram(None, structures, point.angle, point.ratio)).variogram
    return PointVariogram(point, found, count)
