"""What points show about a polygon map: the variogram, the steps at its boundaries, and the errors of its values."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError
from bis.methods.base.result import Result, amount
from bis.methods.disaggregation.averaged_areas import Areas
from bis.methods.disaggregation.point_variogram import is_given
from bis.methods.geostatistics.joint_fit import fit_jointly
from bis.methods.geostatistics.variograms import VariogramKeys, record_variogram, variogram_figure
from bis.soil.properties import Property
from bis.stats.arrays import Integers
from bis.stats.disaggregation.areal_kriging import Areal, with_points
from bis.stats.disaggregation.deconvolution import assumed_variogram
from bis.stats.disaggregation.reconciliation import Reconciliation, reconcile
from bis.stats.geostatistics.censoring import Propagation
from bis.stats.geostatistics.experimental import Lags
from bis.stats.geostatistics.fitting import Fit, OpenVariogram
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

FEWEST_FOR_SHAPE = 20
"""Places that are needed for a variogram of the points alone."""
ENOUGH_FOR_SHAPE = 100
"""With fewer places, ranges that suit the polygons are tried as well."""
_PARAMETERS = 6  # each adds about 1 / n to the variance of a prediction


@dataclass(frozen=True)
class MapErrors:
    """The fitted model, with the points' experimental variogram, the number of their places, and their own `fits`.

    Kriging takes the fitted parameters as true, so its variances are multiplied by `widening`. The mean of the
    points in a typical area has `sampling_variance`.
    """

    found: Reconciliation
    lags: Lags
    count: int
    fits: list[Fit]
    widening: float
    notes: list[str]
    sampling_variance: float

    @property
    def variogram(self) -> Variogram:
        """The variogram of points within an area."""
        return self.found.variogram

    @property
    def steps(self) -> float:
        """The variance of the steps between areas."""
        return self.found.steps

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
        elif not np.isnan(self.sampling_variance):
            result.metrics["polygons.error_variance"] = self.sampling_variance
        if share:
            fate = "So that no point counts twice, the map uses only the polygons' boundaries there."
            fate = fate if share == 1 else "That share was taken out, so that no point counts twice."
            result.notes.append(
                ("The polygons' values are" if share == 1 else f"About {share:.0%} of each polygon's value is")
                + " the mean of the points inside. "
                + (fate if is_used else 'Those points count twice, which flatters the cross-validation. Use "auto".')
            )
        result.notes += self.notes
        result.metrics["variance.widening"] = self.widening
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


def fit_map_errors(
    keys: VariogramKeys,
    areas: Areas,
    data: Areal,
    zones: Integers,
    places: Integers,
    pseudo: Propagation,
    whole: MapErrors | None = None,
) -> MapErrors:
    """Fit the model to the areas and the points that follow them in `data`. The points' variogram gives its shape.

    `pseudo` stands in for the censored points. If the points are a part of a `whole` sample, what that sample gave to
    the areas' values stays taken out of them, or a held-out point would still help to predict itself.
    """
    progress.report("Comparing the polygons with the points")
    count, form, distinct = len(areas), keys.form(), len(np.unique(places))
    xy = np.array([each.centre for each in data.supports[count:]])
    points = Points(xy, data.values[count:], data.error_variance[count:], data.design[count:])
    if np.linalg.matrix_rank(points.design) < points.design.shape[1]:
        points = Points.of(xy, points.values, points.error_variance)
    own, is_framed = None, form.angle is not None and form.ratio is not None
    if distinct >= FEWEST_FOR_SHAPE:
        with suppress(BisError):  # the points may be constant
            own = fit_jointly(points, pseudo, keys, whole.fits if whole else ())
    if not (own or is_framed):
        raise BisError("The points are too few to fit anisotropy. Give both the angle and the ratio, or neither.")
    points, scale = own.expected if own else points, _variance(data, pseudo, keys)
    shapes = [own.best.variogram] if own else []
    if not own or (distinct < ENOUGH_FOR_SHAPE and is_framed and not is_given(form)):
        shapes += _polygon_shapes(areas, form, scale)
    inside = pd.Series(pseudo.expected.mean).groupby(zones[count:]).agg(["mean", "sem"]).reindex(range(count))
    means, sampling = inside["mean"].to_numpy(float), float((inside["sem"].dropna() ** 2).median())
    data = with_points(data, pseudo.values, pseudo.error_variance)
    found = reconcile(data, zones, shapes, form, areas.cells.grid, whole.found.overlap if whole else means, scale)
    lags = keys.experimental(points, found.variogram) if points.extent() else Lags(*np.empty((3, 0)))
    widening = 1.0 if is_given(form) else 1 + _PARAMETERS / (distinct + 3)
    return MapErrors(found, lags, distinct, own.fits if own else [], widening, own.notes if own else [], sampling)


def _variance(data: Areal, pseudo: Propagation, keys: VariogramKeys) -> float:
    """The variance of the points around the trend. That of all the data helps out where the points are few."""
    values = with_points(data, pseudo.expected.mean, pseudo.error_variance).values
    residuals = values - data.design @ np.linalg.lstsq(data.design, values, rcond=None)[0]
    points = residuals[-len(pseudo.values) :]
    squares = np.sum((points - points.mean()) ** 2 + pseudo.expected.variance)
    variance = float(squares + 3 * residuals.var()) / (len(points) + 2)
    if variance > 1e-20 * np.mean(values**2):
        return variance
    if given := sum(each.partial_sill or 0 for each in keys.form().structures):
        return given
    raise BisError(
        "The polygons and the points are constant, or the trend explains them exactly, so there is no variation to "
        "fit a variogram to. Check the columns that were loaded, or give the variogram's partial_sill and range."
    )


def _polygon_shapes(areas: Areas, form: OpenVariogram, scale: float) -> list[Variogram]:
    """Variograms with a short, a middling and a long range beside the polygons' width."""
    polygons = Areas(areas.cells) if areas.are_units else areas
    assumed = assumed_variogram(polygons.supports, polygons.values, areas.cells.grid, form)
    sill, pairs = 0.3 * scale / len(form.structures), list(zip(assumed.structures, form.structures, strict=True))
    shapes = (
        tuple(replace(each, partial_sill=sill, range=given.range or each.range * factor) for each, given in pairs)
        for factor in (0.4, 1.2, 4)
    )
    return [replace(assumed, nugget=0.3 * scale, structures=each) for each in dict.fromkeys(shapes)]
