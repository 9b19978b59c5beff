"""The doubt about a fitted variogram, as a few variograms that the points make about as likely.

Realisations take turns with them. Where the points are few, a cell's variance is that of their mixture.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from bis.stats.arrays import TINY, Floats
from bis.stats.geostatistics.fitting import OpenVariogram, Space, minimise
from bis.stats.geostatistics.likelihood import Likelihood
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

DRAWN_VARIOGRAMS = 8
_SIDES = hadamard(DRAWN_VARIOGRAMS)[:, [1, 2, 4, 7, 3, 5, 6]]
"""Balanced signs: in eight draws, each of up to seven parameters has a mean of 0, a variance of 1 and no covariance."""
_FEW_POINTS = 55
_PRIOR_SD = 1.5  # of the logarithm of a parameter
_STEP = 1e-6  # of a finite difference, in the logarithm of a parameter


def plausible_variograms(points: Points, form: OpenVariogram, fitted: Variogram) -> list[Variogram]:
    """The variograms at the `plausible_vectors` around a fitted one. A structure that AIC added is open too."""
    points = points.take(points.canonical_order())
    if len(form.structures) < len(fitted.structures):
        form = OpenVariogram(form.nugget, form.structures * 2, form.angle, form.ratio)
    space = Space(form, fitted.sill, max(points.extent(), fitted.range))
    if not space.names:
        return []
    centre = _most_probable(points, space, fitted) if len(points) < _FEW_POINTS else space.vector(fitted)
    draws = plausible_vectors(lambda vector: _among(points, space.variogram(vector)), centre, points)
    has_open_sill = form.nugget is None and all(structure.partial_sill is None for structure in form.structures)
    return [
        space.variogram(np.clip(vector, *space.bounds.T)).scaled(factor if has_open_sill else 1.0)
        for vector, factor in draws
    ]


def _most_probable(points: Points, space: Space, fitted: Variogram) -> Floats:
    """The parameters under a wide lognormal prior around a usual variogram.

    A few points are often fitted best by a pure nugget. Draws around that would all lack the spatial errors that the
    points cannot rule out, and that do not average out over an area.
    """
    reach = points.extent() / 6 / fitted.range
    structures = tuple(
        replace(structure, partial_sill=0.75 * fitted.sill / len(fitted.structures), range=structure.range * reach)
        for structure in fitted.structures
    )
    usual = space.vector(replace(fitted, nugget=0.25 * fitted.sill, structures=structures))
    likelihood, steps = Likelihood(points, exact=True), _STEP * np.eye(len(usual))

    def model(vector: Floats) -> Variogram:
        variogram = space.variogram(vector)
        return replace(variogram, nugget=max(variogram.nugget, 1e-8 * variogram.sill))

    def misfit(vector: Floats) -> tuple[float, Floats]:
        deviance, changes = likelihood.deviance_and_slopes(model(vector), [model(vector + step) for step in steps])
        deviations = (vector - usual) / _PRIOR_SD
        in_any_unit = deviance - len(points) * np.log(fitted.sill)
        return in_any_unit + deviations @ deviations, changes / _STEP + 2 * deviations / _PRIOR_SD

    start = np.clip(space.vector(fitted), usual - _PRIOR_SD, usual + _PRIOR_SD)
    return minimise(space, lambda vector: misfit(vector)[0], misfit, polished=1, tolerance=1e-8, start=start)[0]


def plausible_vectors(
    covariance_at: Callable[[Floats], Floats], centre: Floats, points: Points
) -> list[tuple[Floats, float]]:
    """Eight draws of the parameters around the fitted `centre`, which have twice the covariance of its error.

    Twice, because a fitted variogram understates a variance by as much as its error adds (Harville and Jeske 1992).
    That error follows from the expected information of REML. It is kept within 1, which is a factor e of a parameter
    that is fitted by its logarithm, as the data may say nothing about some.

    Where the data fix only a sum of variances, a straight step in their logarithms raises it in either direction. So
    each draw comes with the factor on its variances that takes that back.
    """
    covariance = covariance_at(centre)
    projection = _projection(covariance, points.design)
    # The information on parameters i and j is half the trace of P dC/di P dC/dj.
    slopes = [projection @ (covariance_at(centre + step) - covariance) / _STEP for step in _STEP * np.eye(len(centre))]
    information = np.array([[np.vdot(first, second.T) / 2 for second in slopes] for first in slopes])
    precisions, axes = np.linalg.eigh(information + np.eye(len(centre)))
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(len(centre))])  # the sign of an eigenvector is arbitrary
    steps = (axes * np.sqrt(2 / precisions)).T

    def log_variance(vector: Floats) -> float:
        variances = 1 / np.maximum(_projection(covariance_at(vector), points.design).diagonal(), TINY)
        return float(np.median(np.log(np.maximum(variances - points.error_variance, TINY))))

    at_centre = log_variance(centre)
    return [
        (centre + step, float(np.exp(at_centre - (log_variance(centre + step) + log_variance(centre - step)) / 2)))
        for step in _SIDES[:, np.arange(len(centre)) % _SIDES.shape[1]] @ steps
    ]


def widening(points: Points, fitted: Variogram, plausible: Sequence[Variogram]) -> float:
    """How many times the kriging variance the variance is of the mixture over some `plausible` variograms.

    It is measured by predicting each point from the others.
    """
    if not plausible:
        return 1.0
    points = points.take(points.canonical_order())
    held_out = []
    for variogram in (fitted, *plausible):
        projection = _projection(_among(points, variogram), points.design)
        variances = 1 / np.maximum(projection.diagonal(), 1e-12 / fitted.sill)
        held_out.append([projection @ points.values * variances, variances - points.error_variance])
    misses, variances = np.swapaxes(held_out, 0, 1)
    ratios = np.mean(variances[1:] + (misses[1:] - misses[0]) ** 2, axis=0) / variances[0]
    is_predictable = variances[0] < 100 * fitted.sill  # not so the only point of a class
    return max(float(ratios[is_predictable].mean()), 1.0) if is_predictable.any() else 1.0


def _among(points: Points, variogram: Variogram) -> Floats:
    return variogram.among(points.xy, points.error_variance + 1e-8 * variogram.sill)  # twins may have no nugget


def _projection(covariance: Floats, design: Floats) -> Floats:
    """REML's matrix P, which is the precision of what the trend cannot explain."""
    precision = np.linalg.inv(covariance)
    solved = precision @ design
    return precision - solved @ np.linalg.pinv(design.T @ solved, hermitian=True) @ solved.T
