"""What points show about a polygon map: the variogram, the steps at its boundaries, and the errors of its values."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError
from bis.messages import Note
from bis.methods.base.result import Result, amount
from bis.methods.disaggregation.averaged_areas import Areas
from bis.methods.disaggregation.point_variogram import POINTS_ON_CURVE, curve, is_given
from bis.methods.geostatistics.joint_fit import JointFit, fit_jointly
from bis.methods.geostatistics.variograms import VariogramKeys, record_variogram, variogram_figure
from bis.methods.pipeline.training import MANY_PLACES
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers
from bis.stats.disaggregation.areal_kriging import Areal, with_points
from bis.stats.disaggregation.deconvolution import assumed_variogram
from bis.stats.disaggregation.reconciliation import Reconciliation, reconcile
from bis.stats.geostatistics.censoring import Propagation
from bis.stats.geostatistics.experimental import Lags
from bis.stats.geostatistics.fitting import Fit, OpenVariogram
from bis.stats.geostatistics.plausible import plausible_variograms, widening
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

FEWEST_FOR_SHAPE = 20
"""Places that are needed for a variogram of the points alone."""
ENOUGH_FOR_SHAPE = 100
"""With fewer places, ranges that suit the polygons are tried as well."""
_RANGE_FACTORS = 0.4, 1.2, 4
"""A short, a middling and a long range, as multiples of the one that the polygons' width suggests."""
_STARTING_SHARE = 0.3
"""The share of the variance with which the nugget starts, and that with which the structures do."""


@dataclass(frozen=True)
class MapErrors:
    """The fitted model, with the points' experimental variogram, the number of their places, and their own `fits`.

    Kriging takes the fitted parameters as true, so its variances are multiplied by `widening`. The mean of the
    points in a typical area has `sampling_variance`.
    """

    reconciliation: Reconciliation
    lags: Lags
    place_count: int
    fits: list[Fit]
    widening: float
    notes: list[Note]
    sampling_variance: float

    @property
    def variogram(self) -> Variogram:
        """The variogram of points within an area."""
        return self.reconciliation.variogram

    @property
    def steps(self) -> float:
        """The variance of the steps between areas."""
        return self.reconciliation.steps

    def record(self, result: Result, measured: Property, is_used: bool) -> None:
        """Store the model, and say what the points showed. The errors are not used if the job gives its own."""
        overlap = self.reconciliation.overlap.share
        record_variogram(result, "variogram", self.variogram)
        result.measure("polygons", {"step_variance": self.steps, "overlap": overlap})
        if overlap < 1:
            self._record_errors(result, measured.unit, is_used)
        elif not np.isnan(self.sampling_variance):
            result.metrics["polygons.error_variance"] = self.sampling_variance
        if overlap:
            result.notes.append(_note_on_overlap(overlap, is_used))
        result.notes += self.notes
        result.metrics["variance.widening"] = self.widening
        if self.place_count < FEWEST_FOR_SHAPE:
            result.notes.append(
                Note.warning(
                    f"with fewer than {FEWEST_FOR_SHAPE} sampled places, the nugget, the errors of the polygons' "
                    "values, and so the variance, are poorly known."
                )
            )
        distances = np.linspace(0, self.lags.distance.max(initial=0) or 3 * self.variogram.range, POINTS_ON_CURVE)
        curves = {
            "points": curve(self.lags.distance, self.lags.semivariance),
            "point model": curve(distances, self.variogram.semivariance(distances)),
            "point model, across a boundary": curve(distances, self.variogram.semivariance(distances) + self.steps),
        }
        result.tables["variogram"] = variogram_figure(curves, f"Variogram of {measured.name}", ["points"])

    def _record_errors(self, result: Result, unit: str, is_used: bool) -> None:
        bias, slope = self.reconciliation.bias, self.reconciliation.slope
        area_count = len(self.reconciliation.overlap.means)
        _, error_variances = self.reconciliation.corrected(np.zeros(area_count))
        error_variance = float(np.median(error_variances))
        result.measure("polygons", {"error_variance": error_variance, "bias": bias, "slope": slope})
        direction = "high" if bias > 0 else "low"
        finding = (
            f"Beside the points, the polygons' values are {amount(abs(bias), unit)} too {direction} on average, and "
            f"have a further error with a standard deviation of {amount(np.sqrt(error_variance), unit)}."
        )
        if is_used:
            result.notes.append(Note(f"{finding} The map allows for both."))
        else:
            result.notes.append(Note(finding, 'error_variance = "auto" would allow for both.'))


def _note_on_overlap(share: float, is_allowed_for: bool) -> Note:
    """Say that the polygons' values were made, wholly or for this share, from the very points that are kriged from."""
    if share == 1:
        finding = "The polygons' values are the mean of the points inside."
        allowance = "So that no point counts twice, the map uses only the polygons' boundaries there."
    else:
        finding = f"About {share:.0%} of each polygon's value is the mean of the points inside."
        allowance = "That share was taken out, so that no point counts twice."
    if is_allowed_for:
        return Note(f"{finding} {allowance}")
    return Note(f"{finding} Those points count twice, which flatters the cross-validation.", 'Use "auto".')


def fit_map_errors(
    keys: VariogramKeys,
    areas: Areas,
    data: Areal,
    zones: Integers,
    places: Integers,
    pseudo: Propagation,
    full_fit: MapErrors | None = None,
) -> MapErrors:
    """Fit the model to the areas and the points that follow them in `data`. The points' variogram gives its shape.

    `pseudo` stands in for the censored points. If the points are a part of the sample of a `full_fit`, what that sample
    gave to the areas' values stays taken out of them, or a held-out point would still help to predict itself.
    """
    progress.report("Comparing the polygons with the points")
    area_count, place_count, form = len(areas), len(np.unique(places)), keys.form()
    points = _points_of(data, area_count)
    points_fit: JointFit | None = None
    if place_count >= FEWEST_FOR_SHAPE:
        with suppress(BisError):  # the points may be constant
            points_fit = fit_jointly(points, pseudo, keys, full_fit.fits if full_fit else ())
    knows_anisotropy = form.angle is not None and form.ratio is not None
    if points_fit:
        points = points_fit.expected
    elif not knows_anisotropy:
        raise BisError("The points are too few to fit anisotropy.", "Give both the angle and the ratio, or neither.")

    variance = _variance(data, pseudo, keys)
    shapes = [points_fit.best.variogram] if points_fit else []
    if not points_fit or (place_count < ENOUGH_FOR_SHAPE and knows_anisotropy and not is_given(form)):
        shapes += _polygon_shapes(areas, form, variance)
    means_inside, sampling_variance = _means_inside(pseudo.expected.mean, zones[area_count:], area_count)
    overlap = full_fit.reconciliation.overlap if full_fit else means_inside
    data = with_points(data, pseudo.values, pseudo.error_variance)
    reconciliation = reconcile(data, zones, shapes, form, areas.cells.grid, overlap, variance, with_doubt=not full_fit)
    return MapErrors(
        reconciliation,
        lags=keys.experimental(points, reconciliation.variogram) if points.extent() else Lags(*np.empty((3, 0))),
        place_count=place_count,
        fits=points_fit.fits if points_fit else [],
        widening=_widening(pseudo.of(points), form, reconciliation.variogram),
        notes=points_fit.notes if points_fit else [],
        sampling_variance=sampling_variance,
    )


def _widening(points: Points, form: OpenVariogram, variogram: Variogram) -> float:
    """By how much the doubt that the points leave about the variogram multiplies a variance."""
    if is_given(form) or len(points) > MANY_PLACES:
        return 1.0
    points = Points(points.xy, points.residuals(), points.error_variance, points.design[:, :0])  # polygons fix the mean
    return widening(points, variogram, plausible_variograms(points, form, variogram))


def _points_of(data: Areal, area_count: int) -> Points:
    """The points that follow the areas. They get a constant trend if they alone cannot tell its terms apart."""
    xy = np.array([support.centre for support in data.supports[area_count:]])
    values, error_variance, design = (
        data.values[area_count:],
        data.error_variance[area_count:],
        data.design[area_count:],
    )
    if np.linalg.matrix_rank(design) < design.shape[1]:
        return Points.of(xy, values, error_variance)
    return Points(xy, values, error_variance, design)


def _means_inside(values: Floats, zones: Integers, area_count: int) -> tuple[Floats, float]:
    """The mean of the points in each area, NaN where it has none, and the median sampling variance of those means."""
    by_area = pd.Series(values).groupby(zones).agg(["mean", "sem"]).reindex(range(area_count))
    return by_area["mean"].to_numpy(float), float((by_area["sem"].dropna() ** 2).median())


def _variance(data: Areal, pseudo: Propagation, keys: VariogramKeys) -> float:
    """The variance of the points around the trend. That of all the data counts as three points more."""
    values = with_points(data, pseudo.expected.mean, pseudo.error_variance).values
    residuals = values - data.design @ np.linalg.lstsq(data.design, values, rcond=None)[0]
    at_points = residuals[-len(pseudo.values) :]
    sum_of_squares = np.sum((at_points - at_points.mean()) ** 2 + pseudo.expected.variance)
    variance = float(sum_of_squares + 3 * residuals.var()) / (len(at_points) + 2)
    if variance > 1e-20 * np.mean(values**2):  # less is rounding
        return variance
    if given_sill := sum(structure.partial_sill or 0 for structure in keys.form().structures):
        return given_sill
    raise BisError(
        "The polygons and the points are constant, or the trend explains them exactly, so there is no variation to "
        "fit a variogram to.",
        "Check the columns that were loaded, or give the variogram's partial_sill and range.",
    )


def _polygon_shapes(areas: Areas, form: OpenVariogram, variance: float) -> list[Variogram]:
    """Variograms with a short, a middling and a long range beside the polygons' width. A given range stays."""
    polygons = Areas(areas.cells) if areas.are_units else areas
    assumed = assumed_variogram(polygons.supports, polygons.values, areas.cells.grid, form)
    partial_sill = _STARTING_SHARE * variance / len(form.structures)
    shapes = []
    for factor in _RANGE_FACTORS:
        structures = tuple(
            replace(structure, partial_sill=partial_sill, range=in_job.range or structure.range * factor)
            for structure, in_job in zip(assumed.structures, form.structures, strict=True)
        )
        shape = replace(assumed, nugget=_STARTING_SHARE * variance, structures=structures)
        if shape not in shapes:
            shapes.append(shape)
    return shapes
