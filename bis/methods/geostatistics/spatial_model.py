"""A trend with kriged residuals: fitting it, also to censored values, and predicting with it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.linalg import eigvalsh
from scipy.spatial import cKDTree

from bis import progress
from bis.errors import TooLittleDataError, counted
from bis.messages import Note
from bis.methods.base.result import Result
from bis.methods.geostatistics.joint_fit import JointFit, fit_jointly, settle
from bis.methods.geostatistics.trends import TrendKeys
from bis.methods.geostatistics.variograms import VariogramKeys, keys_of, record_fit
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import MANY_PLACES, Training
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.draws import Draws
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.censoring import Propagation, ValueBounds
from bis.stats.geostatistics.fitting import EXACT_POINTS
from bis.stats.geostatistics.kriging import EXACT_TREND, Kriging, Neighbours, Prediction
from bis.stats.geostatistics.points import Points
from bis.stats.simulation.conditional import InTurns
from bis.stats.trends.design_matrix import Design, Term

FEWEST_POINTS = 4


class SpatialKeys(TrendKeys):
    """The keys of a trend and of the kriging of its residuals."""

    neighbours: Annotated[int, Field(ge=1)] | Literal["all"] | None = None
    """Krige from at least this many nearest points, or from "all". By default all up to 1,000 points, else 64."""
    variogram: VariogramKeys = Field(default_factory=VariogramKeys)
    """The variogram of the residuals from the trend, on the transformed scale."""


@dataclass(frozen=True)
class SpatialModel:
    """A fitted model. `design` is None for simple kriging around zero.

    The arrays follow the training data's rows. `kriged` has the value and the error variance that each was kriged
    with, which for an interval or a censored value are those of its pseudo-observation.
    """

    design: Design | None
    kriging: Kriging
    fitted: JointFit
    kriged: pd.DataFrame
    value_bounds: ValueBounds
    place_numbers: Integers

    def matrix(self, places: Places) -> Floats:
        """The trend's design matrix (m, p) at the places."""
        return _matrix(self.design, places)

    def predict(self, places: Places, block: Floats | None = None) -> Prediction:
        """Krige at the places, or over the `block` of offsets around each. A class without points adds variance."""
        kriged = self.kriging.predict(places.xy, self.matrix(places), places.lattice, block)
        unseen = self.design.unseen_variance(places.covariates, len(places), self.coefficients) if self.design else 0
        return Prediction(kriged.mean, kriged.variance + unseen)

    def simulate(self, draws: Draws, grid: Grid, with_nugget: bool = True) -> Callable[[Places], Floats]:
        """A function that gives realisations (r, m) at any places, which take turns with the `plausible` krigings."""
        conditional = InTurns(self.plausible or [self.kriging], draws, grid, self.all_value_bounds)

        def realise(places: Places) -> Floats:
            drawn = conditional.at(places.xy, self.matrix(places), places.lattice, with_nugget)
            for name, (where, variance) in self.unseen_classes(places).items():
                drawn[:, where] += np.sqrt(variance) * draws.of(name).normals(1)
            return drawn

        return realise

    def unseen_classes(self, places: Places) -> dict[str, tuple[Mask, float]]:
        """For each class that has no points: which places have it, and the variance of its unknown effect."""
        return self.design.unseen_classes(places.covariates, self.coefficients) if self.design else {}

    @property
    def coefficients(self) -> Floats:
        """The coefficients of the trend."""
        return self.kriging.trend.coefficients[: len(self.design.names) if self.design else 0]

    @property
    def all_value_bounds(self) -> ValueBounds:
        """The bounds of all the points that are kriged from."""
        return self.value_bounds

    @cached_property
    def leave_one_out(self) -> Prediction:
        """Each point as predicted from the other places. The variance includes the point's own known error."""
        held_out = self.kriging.leave_one_out(self.place_numbers)
        variance = np.maximum(held_out.variance - self.kriged.error_variance.to_numpy(), 0)
        return Prediction(held_out.mean, variance + self.value_bounds.error_variance)

    @property
    def widening(self) -> float:
        """By how much the doubt about the variogram multiplies a cell's variance."""
        return self.fitted.widening

    @cached_property
    def plausible(self) -> list[Kriging]:
        """The same kriging under draws of the variogram. There are none if it was given, or is firm."""
        is_firm = self.place_numbers.max() >= MANY_PLACES and self.value_bounds.inexact.mean() < 0.1
        if is_firm or len(self.kriged) > EXACT_POINTS:
            return []
        return [self.kriging.with_variogram(variogram) for variogram in self.fitted.plausible]

    @cached_property
    def _search(self) -> cKDTree:
        return cKDTree(self.kriging.points.take(np.argsort(self.kriging.order)).xy[: len(self.kriged)])

    def distances_m(self, places: Places) -> Floats:
        """How far (m,) the nearest point is."""
        return np.asarray(self._search.query(places.xy)[0])

    def held_out(self, training: Training, is_held: Mask, is_asked: Mask) -> Prediction:
        """The points that are asked for, as this variogram and trend krige them without those that are held out."""
        kriging = self.kriging
        others = kriging.points.take(~is_held[kriging.order])
        asked = training.places.take(is_asked)
        without = Kriging(others, kriging.variogram, kriging.neighbours, kriging.trend)
        without.trend_shift = kriging.trend_shift
        return without.predict(asked.xy, self.matrix(asked))

    def refit(
        self, part: Training, terms: list[Term] | None, keep_variogram: bool, calibrating: Mask | None = None
    ) -> "SpatialModel":
        """The same kind of model for a part of the points. Its searches start where this model's ended."""
        if keep_variogram and calibrating is None and self._has_firm_trend(part, terms):
            return self.updated(part, self.kriging.neighbours)
        keys = keys_of(self.kriging.variogram) if keep_variogram else self.fitted.keys
        return fit_spatial(part, terms, keys, self.kriging.neighbours or "all", calibrating, self)

    def _has_firm_trend(self, part: Training, terms: list[Term] | None) -> bool:
        """Whether a large part of the points would give all but the same trend, so that it need not be fitted again.

        The trend's error must be under 1% of the sill, and the part must hold at least half of what the points say
        about each of its terms. A fold that takes most of a class, or the extremes of a covariate, is fitted again.
        """
        kriging = self.kriging
        if not self.design or list(self.design.terms) != terms or len(part.rows) <= EXACT_TREND:
            return False
        if not kriging.neighbours or self.value_bounds.inexact.any():
            return False
        whole_design, part_design = kriging.points.design, self.matrix(part.places)
        whole_information, part_information = whole_design.T @ whole_design, part_design.T @ part_design
        trend_variance = np.vdot(whole_information, kriging.trend.covariance) / len(kriging.points)
        if not trend_variance < 0.01 * kriging.variogram.sill:
            return False
        least_share = eigvalsh(part_information, whole_information)[0]
        return bool(least_share >= 0.5)

    def updated(self, training: Training, neighbours: Neighbours) -> "SpatialModel":
        """The same trend and variogram, kriging from other points."""
        points = Points(training.places.xy, training.values, training.error_variance, self.matrix(training.places))
        pseudo = _propagation(training, _censored_classes(training, self.design), np.ones(len(points), bool))
        if training.value_bounds.inexact.any():
            settle(points, pseudo, self.kriging.variogram, self.kriging.trend)
        points = pseudo.of(points)
        kriging = self.kriging.of_others(points, neighbours)
        kriged = _as_kriged(points, training)
        return SpatialModel(self.design, kriging, self.fitted, kriged, training.value_bounds, training.place_numbers)

    def record(self, result: Result, prefix: str, what: str) -> None:
        """Store the variogram of `what` with its figure, and the trend's coefficients."""
        fitted = self.fitted
        record_fit(
            result, f"{prefix}variogram", fitted.keys, fitted.expected, fitted.best, self.kriging.variogram, what
        )
        result.notes += [*fitted.notes, *self.kriging.notes]
        result.model[f"{prefix}neighbours"] = self.kriging.neighbours or "all"
        if self.design is not None:
            result.model[f"{prefix}trend"] = self.design.in_own_units(self.coefficients)


def _matrix(design: Design | None, places: Places) -> Floats:
    return np.empty((len(places), 0)) if design is None else design.matrix(places.covariates, len(places))


def fit_spatial(
    training: Training,
    terms: list[Term] | None,
    variogram: VariogramKeys,
    neighbours: Neighbours,
    calibrating: Mask | None = None,
    whole: SpatialModel | None = None,
) -> SpatialModel:
    """Fit to the `calibrating` points, by default all, and krige from all. Without `terms` the mean is zero.

    `whole` is a model of more points, from which the searches may start.
    """
    places, value_bounds = training.places, training.value_bounds
    calibrating = np.ones(len(places), bool) if calibrating is None else calibrating
    calibration_places = places.take(calibrating)
    if len(calibration_places) < FEWEST_POINTS:
        raise TooLittleDataError(
            f"Too few points: there are {len(calibration_places)}, and kriging needs at least {FEWEST_POINTS}.",
            "Load more, or use more surveys.",
        )
    design = None if terms is None else Design(terms, calibration_places.covariates, len(calibration_places))
    points = Points(places.xy, training.values, training.error_variance, _matrix(design, places))
    censored_classes = _censored_classes(training, design)

    def propagation(chosen: Mask) -> Propagation:
        pseudo = _propagation(training, censored_classes, chosen)
        if whole is not None:
            start = whole.kriged.reindex(training.rows.index[chosen]).to_numpy()
            has_start = pseudo.value_bounds.inexact & ~np.isnan(start[:, 0])
            pseudo.values[has_start], pseudo.error_variance[has_start] = start[has_start].T
        return pseudo

    progress.report("Fitting the variogram")
    pseudo = propagation(calibrating)
    fitted = fit_jointly(points.take(calibrating), pseudo, variogram, whole.fitted.fits if whole else ())
    for name, members in censored_classes.items():
        if training.rows.observed[members].eq(0).all():  # however far they fall short of an amount, they are zero
            continue
        fitted.notes.append(
            Note.warning(
                f"{name} has only {counted(members.sum(), 'censored value')}. The data do not say how far beyond the "
                "limit it lies, so the map there is a guess from the other classes."
            )
        )
    trend = None
    if not calibrating.all():  # the other points are kriged from, and have no say in the trend
        calibration = pseudo.of(points.take(calibrating))
        trend = Kriging(calibration, fitted.best.variogram, 1).trend
        pseudo = propagation(np.ones(len(places), bool))
        settle(points, pseudo, fitted.best.variogram, trend)
    points = pseudo.of(points)
    kriging = Kriging(points, fitted.best.variogram, neighbours, trend)
    if training.transform.is_fitted:
        kriging = kriging.unbiased_after(training.transform.curvature(np.sort(pseudo.expected.mean)))
    return SpatialModel(design, kriging, fitted, _as_kriged(points, training), value_bounds, training.place_numbers)


def _propagation(training: Training, censored_classes: dict[str, Mask], chosen: Mask) -> Propagation:
    pseudo = Propagation(training.values[chosen], training.error_variance[chosen], training.value_bounds.take(chosen))
    for members in censored_classes.values():
        # Together, their priors give the class's mean the data's variance.
        pseudo.vague[members[chosen]] = members.sum()
    return pseudo


def _as_kriged(points: Points, training: Training) -> pd.DataFrame:
    return pd.DataFrame({"value": points.values, "error_variance": points.error_variance}, training.rows.index)


def _censored_classes(training: Training, design: Design | None) -> dict[str, Mask]:
    """By name, the points (n,) of each class in which every value is censored."""
    censored = training.rows.reindex(columns=["is_censored"]).is_censored.eq(True).to_numpy()
    names = [term.covariate for term in design.terms if term.categorical] if design and censored.any() else []
    covariates = training.places.covariates
    return {
        f"class {code:.15g} of '{name}'": covariates[name] == code
        for name in names
        for code in np.setdiff1d(covariates[name], covariates[name][~censored])
    }
