"""Fitting a variogram, by REML or by weighted least squares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
NUGGET_FLOOR = 1e-4
"""A fitted nugget is at least this share of the residual variance."""
_STEP = 1e-6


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
        limits: dict[str, tuple[float, float]] = {}
        if form.nugget is None:
            limits["nugget"] = (NUGGET_FLOOR * variance, 10 * variance)
        for number, structure in enumerate(form.structures, start=1):
            if structure.partial_sill is None:
                limits[f"partial_sill {number}"] = (1e-6 * variance, 100 * variance)
            if structure.range is None:
                limits[f"range {number}"] = (1e-4 * extent, 2 * extent)
            if structure.model == "matern" and structure.smoothness is None:
                limits[f"smoothness {number}"] = (0.1, 5.0)
        if form.ratio is None:
            limits["ratio"] = (0.05, 1.0)
        if form.angle is None:
            limits["angle"] = (np.exp(-10), np.exp(10))  # the logarithm is the angle in radians
        self.names = list(limits)
        self.bounds = np.log(np.array(list(limits.values())).reshape(-1, 2))

    def variogram(self, vector: Floats) -> Variogram:
        """The variogram that has the given parameters and the fitted ones in `vector`."""
        free = dict(zip(self.names, np.exp(vector).tolist(), strict=True))

        def value(name: str, given: float | None, otherwise: float = 0.5) -> float:
            return free.get(name, otherwise) if given is None else given

        structures = []
        for number, each in enumerate(self.form.structures, start=1):
            partial_sill = value(f"partial_sill {number}", each.partial_sill)
            reach = value(f"range {number}", each.range)
            smoothness = value(f"smoothness {number}", each.smoothness)
            structures.append(Structure(each.model, partial_sill, reach, smoothness))
        angle = float(np.degrees(np.log(free["angle"])) % 180) if self.form.angle is None else self.form.angle
        return Variogram(value("nugget", self.form.nugget), tuple(structures), angle, value("ratio", self.form.ratio))

    def vector(self, variogram: Variogram) -> Floats:
        """The place in this space that is nearest to a variogram of the same form."""
        known = {"nugget": variogram.nugget, "ratio": variogram.ratio, "angle": np.exp(np.radians(variogram.angle))}
        for number, each in enumerate(variogram.structures, start=1):
            known |= {f"{name} {number}": value for name, value in vars(each).items()}
        return np.clip(np.log([known[name] for name in self.names]), *self.bounds.T)

    def starts(self) -> list[Floats]:
        """Starting points over short to long ranges, small and large nuggets, and directions."""
        count = len(self.form.structures)
        found: dict[bytes, Floats] = {}
        for reach in (0.01, 0.04, 0.2):
            for share in (0.15, 0.6):
                for angle in (0.0, 0.8, 1.6, 2.4):
                    guess = {"nugget": share * self.variance, "ratio": 0.6, "angle": np.exp(angle)}
                    for number in range(1, count + 1):
                        guess[f"partial_sill {number}"] = (1 - share) * self.variance / count
                        guess[f"range {number}"] = reach * self.extent * 8.0 ** (number - (count + 1) / 2)
                        guess[f"smoothness {number}"] = 0.8
                    vector = np.clip(np.log([guess[name] for name in self.names]), *self.bounds.T)
                    found[vector.tobytes()] = vector
        return list(found.values())

    def on_bound(self, vector: Floats) -> tuple[str, ...]:
        """Name the parameters in `vector` that lie on a bound, as in 'range (upper bound)'."""
        single = len(self.form.structures) == 1
        return tuple(
            f"{name.removesuffix(' 1') if single else name} ({side} bound)"
            for name, value, bounds in zip(self.names, vector, self.bounds, strict=True)
            for side, bound in zip(("lower", "upper"), bounds, strict=True)
            if abs(value - bound) < 0.01
        )


def _space(points: Points, form: OpenVariogram) -> Space:
    variance, extent = float(np.mean(points.residuals() ** 2)), points.extent()
    space = Space(form, variance or 1.0, extent or 1.0)
    needed = points.design.shape[1] + len(space.names) + 2
    if space.names and len(points) < needed:
        raise TooLittleDataError(
            f"Too few points to fit a variogram: there are {len(points)}, and this model needs at least {needed}. "
            "Load more points, use fewer covariates, or give the variogram's nugget, partial_sill and range."
        )
    if space.names and variance <= 1e-20 * float(np.mean(points.values**2)):
        raise TooLittleDataError(
            "The values are constant, or the covariates explain them exactly, so there is no variation to fit a "
            "variogram to. Check the column that was loaded, or give the variogram's nugget, partial_sill and range."
        )
    if space.names and extent == 0:
        raise TooLittleDataError(
            "All the points lie at one position, so no variogram can be fitted. Check their coordinates."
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
        jac = value_and_gradient is not None
        options = {"ftol": tolerance, "gtol": 1e-6, "maxfun": 120 if jac else 2000}
        objective = value_and_gradient or value
        end = minimize(objective, start, jac=jac, method="L-BFGS-B", bounds=space.bounds, options=options)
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
        return replace(variogram, nugget=max(variogram.nugget, 1e-8 * variogram.sill))

    def objective(vector: Floats, steps: Sequence[Floats]) -> tuple[float, Floats]:
        deviance, changes = likelihood.deviance_and_slopes(model(vector), [model(vector + step) for step in steps])
        return deviance / likelihood.count - offset, changes / (_STEP * likelihood.count)

    steps = list(_STEP * np.eye(len(space.names)))
    best, value = minimise(
        space,
        lambda vector: objective(vector, [])[0],
        lambda vector: objective(vector, steps),
        polished=4 if len(points) <= 300 else 2,
        tolerance=1e-6 if start else 1e-11 if exact else 1e-7,
        start=space.vector(start) if start else None,
    )
    deviance = float((value + offset) * likelihood.count)
    variogram = space.variogram(best)
    return Fit(variogram, "reml" if exact else "approximate reml", deviance, len(best), space.on_bound(best))


def plausible_variograms(points: Points, form: OpenVariogram, fitted: Variogram) -> list[Variogram]:
    """The variograms at the `plausible_vectors` around a fitted one."""
    points = points.take(points.canonical_order())
    space = _space(points, form)
    vectors = plausible_vectors(
        lambda vector: space.variogram(vector).among(points.xy, points.error_variance),
        space.vector(fitted),
        points.design,
    )
    return [space.variogram(each) for each in vectors]


def plausible_vectors(covariance_at: Callable[[Floats], Floats], centre: Floats, design: Floats) -> list[Floats]:
    """Parameters one standard error to either side of the fitted `centre`, along each principal axis of its error.

    That error follows from the expected information of REML. It is kept within 1, which is a factor e of a parameter
    that is fitted by its logarithm, as the data may say nothing about some.
    """
    covariance = covariance_at(centre)
    precision = np.linalg.inv(covariance)
    solved = precision @ design
    precision -= solved @ np.linalg.pinv(design.T @ solved, hermitian=True) @ solved.T
    slopes = [precision @ (covariance_at(centre + step) - covariance) / _STEP for step in _STEP * np.eye(len(centre))]
    information = np.array([[np.vdot(first, second.T) / 2 for second in slopes] for first in slopes])
    sizes, axes = np.linalg.eigh(information + np.eye(len(centre)))
    return [centre + side * step for step in (axes / np.sqrt(sizes)).T for side in (-1, 1)]


def fit_wls(points: Points, form: OpenVariogram, lags: Lags) -> Fit:
    """Fit the open parameters to an experimental variogram, weighting each lag by pairs / distance², as gstat does.

    The mean of the known error variances is taken off the semivariances first.
    """
    space = _space(points, form)
    if not space.names:
        return Fit(space.variogram(np.empty(0)), "given")
    if form.angle is None or form.ratio is None:
        raise BisError('Anisotropy is fitted by REML only. Give the angle and the ratio, or set fit = "reml".')
    if len(lags.pairs) < len(space.names):
        raise TooLittleDataError(
            f"Only {len(lags.pairs)} lags hold pairs of points, too few to fit {len(space.names)} parameters. "
            'Raise the variogram\'s cutoff, or set fit = "reml".'
        )
    weights = lags.pairs / np.maximum(lags.distance, lags.distance[-1] / 100 or 1.0) ** 2
    weights /= weights.sum() * space.variance**2
    target = lags.semivariance - points.error_variance.mean()

    def misfit(vector: Floats) -> float:
        return 1e3 * float(weights @ (space.variogram(vector).semivariance(lags.distance) - target) ** 2)

    best, value = minimise(space, misfit, None, polished=6)
    return Fit(space.variogram(best), "wls", value, len(best), space.on_bound(best))
