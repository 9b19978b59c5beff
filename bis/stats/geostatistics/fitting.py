"""Fitting a variogram, by REML or by weighted least squares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np

from bis.errors import BisError, TooLittleDataError
from bis.stats.arrays import Floats, parallel_map
from bis.stats.geostatistics.experimental import Lags
from bis.stats.geostatistics.likelihood import Likelihood
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Model, Structure, Variogram

EXACT_POINTS = 1000
"""Up to this many points REML is exact; above, it uses the approximation of `bis.stats.geostatistics.likelihood`."""
MOST_TERMS = 340
"""The approximation samples its terms to about this many, which bounds the time of a fit."""
NUGGET_FLOOR = 1e-4
"""A fitted nugget is at least this share of the residual variance."""
RANGE_BOUNDS = (1e-4, 2.0)
"""A fitted range lies between these multiples of the points' extent."""
_STEP = 1e-6  # of a finite difference, in the logarithm of a parameter
_START_RANGES = (0.01, 0.04, 0.2)  # shares of the extent
_START_NUGGETS = (0.15, 0.6)  # shares of the variance
_START_ANGLES = (0.0, 0.8, 1.6, 2.4)  # radians, about 45 degrees apart
_START_RANGE_RATIO = 8.0  # between one nested structure and the next
_ON_BOUND = 0.01  # in the logarithm, so within 1%
_FEW_POINTS = 300  # up to this many, a search is so cheap that more of them are started


@dataclass(frozen=True)
class OpenStructure:
    """A structure whose parameters are given, or None where they are to be fitted."""

    model: Model = "exponential"
    partial_sill: float | None = None
    range: float | None = None
    smoothness: float | None = None


@dataclass(frozen=True)
class OpenVariogram:
    """A variogram whose parameters are given, or None where they are to be fitted."""

    nugget: float | None = None
    structures: tuple[OpenStructure, ...] = (OpenStructure(),)
    angle: float | None = 0.0
    ratio: float | None = 1.0


@dataclass(frozen=True)
class Fit:
    """A fitted variogram, with the fitting method and the minimised objective.

    `free` is the number of fitted parameters, and `on_bound` names those that ended on a bound.
    """

    variogram: Variogram
    method: Literal["given", "reml", "approximate reml", "wls", "deconvolution"]
    objective: float = 0.0
    free: int = 0
    on_bound: tuple[str, ...] = ()

    @property
    def aic(self) -> float:
        """Akaike's criterion of a REML fit, comparable between variograms for the same points and trend."""
        return self.objective + 2 * self.free


class Space:
    """The search space of a fit: the parameters to be fitted, as a vector of logarithms with bounds."""

    def __init__(self, form: OpenVariogram, variance: float, extent: float) -> None:
        self.form, self.variance, self.extent = form, variance, extent
        bounds: dict[str, tuple[float, float]] = {}
        if form.nugget is None:
            bounds["nugget"] = (NUGGET_FLOOR * variance, 10 * variance)
        for number, structure in enumerate(form.structures, start=1):
            if structure.partial_sill is None:
                bounds[f"partial_sill {number}"] = (1e-6 * variance, 100 * variance)
            if structure.range is None:
                bounds[f"range {number}"] = (RANGE_BOUNDS[0] * extent, RANGE_BOUNDS[1] * extent)
            if structure.model == "matern" and structure.smoothness is None:
                bounds[f"smoothness {number}"] = (0.1, 5.0)
        if form.ratio is None:
            bounds["ratio"] = (0.05, 1.0)
        if form.angle is None:
            bounds["angle"] = (np.exp(-10), np.exp(10))  # the logarithm is the angle in radians
        self.names = list(bounds)
        self.bounds = np.log(np.array(list(bounds.values())).reshape(-1, 2))

    def variogram(self, vector: Floats) -> Variogram:
        """The variogram that has the given parameters and the fitted ones in `vector`."""
        fitted = dict(zip(self.names, np.exp(vector).tolist(), strict=True))

        def parameter(name: str, fixed: float | None) -> float:
            # Only a smoothness can be neither fixed nor fitted, in a model that does not use it.
            return fitted.get(name, 0.5) if fixed is None else fixed

        structures = tuple(
            Structure(
                structure.model,
                parameter(f"partial_sill {number}", structure.partial_sill),
                parameter(f"range {number}", structure.range),
                parameter(f"smoothness {number}", structure.smoothness),
            )
            for number, structure in enumerate(self.form.structures, start=1)
        )
        angle = float(np.degrees(np.log(fitted["angle"])) % 180) if self.form.angle is None else self.form.angle
        return Variogram(parameter("nugget", self.form.nugget), structures, angle, parameter("ratio", self.form.ratio))

    def vector(self, variogram: Variogram) -> Floats:
        """The place in this space that is nearest to a variogram of the same form."""
        parameters = {
            "nugget": variogram.nugget,
            "ratio": variogram.ratio,
            "angle": np.exp(np.radians(variogram.angle)),
        }
        for number, structure in enumerate(variogram.structures, start=1):
            parameters |= {f"{name} {number}": value for name, value in vars(structure).items()}
        return self._within_bounds(parameters)

    def starts(self) -> list[Floats]:
        """Starting points over short to long ranges, small and large nuggets, and directions."""
        count = len(self.form.structures)
        distinct: dict[bytes, Floats] = {}  # guesses that differ only in a fixed parameter are one start
        for range_share, nugget_share, angle in product(_START_RANGES, _START_NUGGETS, _START_ANGLES):
            guess = {"nugget": nugget_share * self.variance, "ratio": 0.6, "angle": np.exp(angle)}
            for number in range(1, count + 1):
                from_middle = number - (count + 1) / 2
                guess[f"partial_sill {number}"] = (1 - nugget_share) * self.variance / count
                guess[f"range {number}"] = range_share * self.extent * _START_RANGE_RATIO**from_middle
                guess[f"smoothness {number}"] = 0.8
            vector = self._within_bounds(guess)
            distinct[vector.tobytes()] = vector
        return list(distinct.values())

    def _within_bounds(self, parameters: dict[str, float]) -> Floats:
        return np.clip(np.log([parameters[name] for name in self.names]), *self.bounds.T)

    def on_bound(self, vector: Floats) -> tuple[str, ...]:
        """Name the parameters in `vector` that lie on a bound, as in 'range (upper bound)'."""
        is_nested = len(self.form.structures) != 1
        labels = [name if is_nested else name.removesuffix(" 1") for name in self.names]
        return tuple(
            f"{label} ({side} bound)"
            for label, logarithm, bounds in zip(labels, vector, self.bounds, strict=True)
            for side, bound in zip(("lower", "upper"), bounds, strict=True)
            if abs(logarithm - bound) < _ON_BOUND
        )


def _space(points: Points, form: OpenVariogram) -> Space:
    """The search space for these points. Points that cannot show its parameters are refused."""
    variance = float(np.mean(points.residuals() ** 2))
    extent = points.extent()
    space = Space(form, variance or 1.0, extent or 1.0)
    if not space.names:
        return space
    needed = points.design.shape[1] + len(space.names) + 2
    if len(points) < needed:
        raise TooLittleDataError(
            f"Too few points to fit a variogram: there are {len(points)}, and this model needs at least {needed}.",
            "Load more points, use fewer covariates, or give the variogram's nugget, partial_sill and range.",
        )
    if variance <= 1e-20 * float(np.mean(points.values**2)):  # the residuals are rounding
        raise TooLittleDataError(
            "The values are constant, or the covariates explain them exactly, so there is no variation to fit a "
            "variogram to.",
            "Check the column that was loaded, or give the variogram's nugget, partial_sill and range.",
        )
    if extent == 0:
        raise TooLittleDataError(
            "All the points lie at one position, so no variogram can be fitted.", "Check their coordinates."
        )
    return space


def minimise(
    space: Space,
    value: Callable[[Floats], float],
    value_and_gradient: Callable[[Floats], tuple[float, Floats]] | None,
    polished: int,
    tolerance: float = 1e-11,
    start: Floats | None = None,
) -> tuple[Floats, float]:
    """Minimise by L-BFGS-B from `start` or the `polished` best starting points. Returns the best vector and value."""
    from scipy.optimize import minimize

    def descend(start: Floats) -> tuple[Floats, float]:
        has_gradient = value_and_gradient is not None
        options = {"ftol": tolerance, "gtol": 1e-6, "maxfun": 120 if has_gradient else 2000}
        objective = value_and_gradient or value
        end = minimize(objective, start, jac=has_gradient, method="L-BFGS-B", bounds=space.bounds, options=options)
        return end.x, float(end.fun)

    if start is not None:
        return descend(start)
    starts = space.starts()
    ranked = [starts[index] for index in np.argsort(list(parallel_map(value, starts)), kind="stable")]
    return min(parallel_map(descend, ranked[:polished]), key=lambda end: end[1])


def fit_reml(points: Points, form: OpenVariogram, exact: bool | None = None, start: Variogram | None = None) -> Fit:
    """Fit the open parameters by residual maximum likelihood (Lark, Cullis and Welham 2006).

    The points' known error variances stay on the diagonal, so the nugget is what they leave unexplained. From a
    `start` that was fitted to nearly the same points, the search is short.
    """
    points = points.take(points.canonical_order())
    space = _space(points, form)
    if not space.names:
        return Fit(space.variogram(np.empty(0)), "given")
    exact = len(points) <= EXACT_POINTS if exact is None else exact
    likelihood = Likelihood(points, exact, MOST_TERMS)
    offset = np.log(space.variance)  # makes the objective, and so the stopping rule, free of the unit

    def model(vector: Floats) -> Variogram:
        variogram = space.variogram(vector)
        return replace(variogram, nugget=max(variogram.nugget, 1e-8 * variogram.sill))  # a fixed 0 would be singular

    def objective(vector: Floats, steps: Sequence[Floats]) -> tuple[float, Floats]:
        deviance, changes = likelihood.deviance_and_slopes(model(vector), [model(vector + step) for step in steps])
        return deviance / likelihood.count - offset, changes / (_STEP * likelihood.count)

    steps = list(_STEP * np.eye(len(space.names)))
    if start:
        tolerance = 1e-6
    elif exact:
        tolerance = 1e-11
    else:
        tolerance = 1e-7
    best, least = minimise(
        space,
        lambda vector: objective(vector, [])[0],
        lambda vector: objective(vector, steps),
        polished=4 if len(points) <= _FEW_POINTS else 2,
        tolerance=tolerance,
        start=space.vector(start) if start else None,
    )
    deviance = float((least + offset) * likelihood.count)
    variogram = space.variogram(best)
    return Fit(variogram, "reml" if exact else "approximate reml", deviance, len(best), space.on_bound(best))


def fit_wls(points: Points, form: OpenVariogram, lags: Lags) -> Fit:
    """Fit the open parameters to an experimental variogram, weighting each lag by pairs / distance², as gstat does.

    The mean of the known error variances is taken off the semivariances first.
    """
    space = _space(points, form)
    if not space.names:
        return Fit(space.variogram(np.empty(0)), "given")
    if form.angle is None or form.ratio is None:
        raise BisError("Anisotropy is fitted by REML only.", 'Give the angle and the ratio, or set fit = "reml".')
    if len(lags.pairs) < len(space.names):
        raise TooLittleDataError(
            f"Only {len(lags.pairs)} lags hold pairs of points, too few to fit {len(space.names)} parameters.",
            'Raise the variogram\'s cutoff, or set fit = "reml".',
        )
    shortest = lags.distance[-1] / 100 or 1.0  # or a lag of twins would take all the weight
    weights = lags.pairs / np.maximum(lags.distance, shortest) ** 2
    weights /= weights.sum() * space.variance**2
    target = lags.semivariance - points.error_variance.mean()

    def misfit(vector: Floats) -> float:
        return 1e3 * float(weights @ (space.variogram(vector).semivariance(lags.distance) - target) ** 2)

    best, least = minimise(space, misfit, None, polished=6)
    return Fit(space.variogram(best), "wls", least, len(best), space.on_bound(best))
