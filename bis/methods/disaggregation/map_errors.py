"""What points show about a polygon map: the variogram, the steps at its boundaries, and the errors of its values."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError
from bis.formats.units import Property
from bis.methods.base.result import Result, amount
from bis.methods.disaggregation.areas import Areas
from bis.methods.geostatistics.variograms import VariogramKeys, record_variogram, variogram_figure
from bis.stats.arrays import Floats, Integers
from bis.stats.disaggregation.area_to_point import Areal
from bis.stats.disaggregation.deconvolution import assumed_variogram
from bis.stats.disaggregation.reconciliation import Overlap, Reconciliation, reconcile
from bis.stats.geostatistics.experimental import Lags
from bis.stats.geostatistics.points import Points

FEWEST_FOR_SHAPE = 20
"""Places that are needed for a variogram of the points alone."""
ENOUGH_FOR_SHAPE = 100
"""With fewer places, ranges that suit the polygons are tried as well."""


@dataclass(frozen=True)
class MapErrors:
    """The fitted model, with the experimental variogram of the points and the number of their places."""

    found: Reconciliation
    lags: Lags
    count: int

    def record(self, result: Result, measured: Property, is_used: bool) -> None:
        """Store the model, and say what the points showed. The errors are not used if the job gives its own."""
        found, point, share = self.found, self.found.variogram, self.found.overlap.share
        record_variogram(result, "variogram", point)
        result.measure("polygons", {"step_variance": found.steps, "overlap": share})
        if share < 1:
            error = float(np.median(found.corrected(np.zeros(len(found.overlap.means)))[1]))
            result.measure("polygons", {"error_variance": error, "bias": found.bias, "slope": found.slope})
            result.notes.append(
                f"Beside the points, the polygons' values are {amount(abs(found.bias), measured.unit)} too "
                f"{'high' if found.bias > 0 else 'low'} on average, and have a further error with a standard deviation "
                f"of {amount(np.sqrt(error), measured.unit)}. "
                + ("The map allows for both." if is_used else 'error_variance = "auto" would allow for both.')
            )
        if share:
            fate = "So that no point counts twice, the map uses only the polygons' boundaries there."
            fate = fate if share == 1 else "That share was taken out, so that no point counts twice."
            result.notes.append(
                ("The polygons' values are" if share == 1 else f"About {share:.0%} of each polygon's value is")
                + " the mean of the points inside. "
                + (fate if is_used else 'Those points count twice, which flatters the cross-validation. Use "auto".')
            )
        if self.count < FEWEST_FOR_SHAPE:
            result.notes.append(
                f"Warning: with fewer than {FEWEST_FOR_SHAPE} sampled places, the nugget, the errors of the polygons' "
                "values, and so the variance, are poorly known."
            )
        distance = np.linspace(0, self.lags.distance.max(initial=0) or 3 * point.range, 121)
        curves = {
            "points": (self.lags.distance, self.lags.semivariance),
            "point model": (distance, point.semivariance(distance)),
            "point model, across a boundary": (distance, point.semivariance(distance) + found.steps),
        }
        series = {title: pd.DataFrame({"distance_m": x, "semivariance": y}) for title, (x, y) in curves.items()}
        result.tables["variogram"] = variogram_figure(series, f"Variogram of {measured.name}", ["points"])


def point_means(values: Floats, zones: Integers, count: int) -> Floats:
    """The mean of the points' values in each of `count` areas, or NaN."""
    return pd.Series(values).groupby(zones).mean().reindex(range(count)).to_numpy(float)


def fit_map_errors(
    keys: VariogramKeys, areas: Areas, data: Areal, zones: Integers, places: Integers, overlap: Overlap | Floats
) -> MapErrors:
    """Fit the model to the areas and the points that follow them in `data`. The points' variogram gives its shape."""
    progress.report("Comparing the polygons with the points")
    count, form, cells, distinct = len(areas), keys.form(), areas.cells, len(np.unique(places))
    xy = np.array([each.centre for each in data.supports[count:]])
    points = Points(xy, data.values[count:], data.error_variance[count:], data.design[count:])
    if np.linalg.matrix_rank(points.design) < points.design.shape[1]:
        points = Points.of(xy, points.residuals(), points.error_variance)
    shapes = []
    if distinct >= FEWEST_FOR_SHAPE:
        with suppress(BisError):  # the points may be constant
            shapes.append(keys.fitted(points).variogram)
    if not shapes and (form.angle is None or form.ratio is None):
        raise BisError("The points are too few to fit anisotropy. Give both the angle and the ratio, or neither.")
    if not shapes or (distinct < ENOUGH_FOR_SHAPE and form.angle is not None and form.ratio is not None):
        polygons = Areas(cells) if areas.are_units else areas
        assumed = assumed_variogram(polygons.supports, polygons.values, cells.grid, form)
        share = 0.3 * (np.r_[points.values, data.values[:count].mean()].var() or assumed.sill)
        assumed = replace(assumed.scaled(share / (assumed.partial_sill or share)), nugget=share)
        for factor in (0.4, 1.2, 4):
            pairs = zip(assumed.structures, form.structures, strict=True)
            structures = tuple(replace(each, range=given.range or each.range * factor) for each, given in pairs)
            shapes.append(replace(assumed, structures=structures))
    found = reconcile(data, zones, list(dict.fromkeys(shapes)), form, cells.grid, overlap)
    lags = keys.experimental(points, found.variogram) if points.extent() else Lags(*np.empty((3, 0)))
    return MapErrors(found, lags, distinct)
