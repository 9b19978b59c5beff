"""Reconciling a polygon map with points: how far its values can be trusted, and how sharp its boundaries are.

The property is a trend, plus a continuous field, plus a step that is constant within each area, plus a nugget. An
area's value is a linear function of the property's mean there, plus an error. A share of that value, the overlap, may
have been computed from the very points that lie in the area. That share is no new evidence, so it is taken out.

Everything is fitted by residual maximum likelihood, with weak priors that matter only when the data are few.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import approx_fprime, minimize

from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.disaggregation.areal_kriging import Areal
from bis.stats.disaggregation.supports import mean_covariances, patches
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.fitting import NUGGET_FLOOR, OpenVariogram
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.variogram import Variogram

_MOST_AREAS, _MOST_POINTS = 200, 600
_ROUNDING = 1e-3  # the least error variance of an area's value, as a share of the data's variance
_COPIED = 0.9  # from this overlap on, a value is taken to be the mean of its points and nothing else
_USELESS = 1e6  # the error variance, in variances of the data, of a value that says nothing


@dataclass(frozen=True)
class Overlap:
    """The `share` of each area's value that is the mean of the points inside it. `means` is NaN without points."""

    share: float
    means: Floats


@dataclass(frozen=True)
class Reconciliation:
    """The variogram of points, the variance of the `steps` between areas, and the faults of the areas' values.

    Apart from the overlap, a value is too high by `bias` at `centre`, rises by `slope` for each unit of the true mean,
    and has `error_variance` once it is corrected for both. `scale` is about the variance of the points.
    """

    variogram: Variogram
    steps: float
    error_variance: float
    bias: float
    slope: float
    centre: float
    overlap: Overlap
    scale: float
    deviance: float = 0.0

    def corrected(self, values: Floats) -> tuple[Floats, Floats]:
        """The areas' values (k,) without their bias and overlap, and the variances of the errors that remain."""
        is_sampled = ~np.isnan(self.overlap.means)
        if self.overlap.share == 1:  # nothing tests the other values, so each is taken to be worth one point
            return values, np.where(is_sampled, _USELESS, 1.0) * self.scale
        share = self.overlap.share * is_sampled
        own = (values - share * np.nan_to_num(self.overlap.means)) / (1 - share)
        errors = self.error_variance + _ROUNDING * self.scale / (1 - share) ** 2
        return self.centre + (own - self.centre - self.bias) / self.slope, errors


def reconcile(
    data: Areal,
    zones: Integers,
    shapes: list[Variogram],
    form: OpenVariogram,
    grid: Grid,
    overlap: Overlap | Floats,
    scale: float,
) -> Reconciliation:
    """Fit the model to k areas and the points that follow them in `data`.

    `zones` (n,) is the number of the area that each datum lies in, which is k or more outside them. The likeliest of
    `shapes` gives the ranges, and the variances that `form` leaves open are fitted. `overlap` is either known, or is
    the mean (k,) of the points in each area, and then its share is fitted. `scale` is about the points' variance.
    """
    means = overlap.means if isinstance(overlap, Overlap) else overlap
    known = overlap.share if isinstance(overlap, Overlap) else None
    chosen = _chosen(data, zones, ~np.isnan(means))
    is_point, is_sampled = chosen >= len(means), ~np.isnan(np.append(means, np.nan)[np.minimum(chosen, len(means))])
    problems = [_Problem(data, zones, chosen, shape, form, grid, means, scale) for shape in shapes]

    def fitted(kept: Mask, share: float | None) -> Reconciliation:
        return min((problem.solve(kept, share) for problem in problems), key=lambda each: each.deviance)

    if known is None and _are_copies(data, zones, means, scale):
        known = 1.0
    if known is None:
        known, tested = 0.0, is_point | is_sampled
        if is_sampled.sum() > 1:
            free, without = fitted(tested, None), fitted(tested, 0.0)
            if without.deviance - free.deviance > 3 + 72 / is_point.sum():  # a few points can match by chance
                known = 1.0 if free.overlap.share > _COPIED else free.overlap.share
            elif tested.all():
                return without
    return fitted(is_point if known == 1 else is_point | is_sampled | (known == 0), known)


def _are_copies(data: Areal, zones: Integers, means: Floats, scale: float) -> bool:
    """Whether nearly all the areas' values lie far closer to their points' means than sampling could bring them."""
    count, is_sampled = len(means), ~np.isnan(means)
    sizes = np.bincount(zones[count:], minlength=count)[:count]
    misses = (np.abs(data.values[:count] - means) * np.sqrt(sizes))[is_sampled]
    return len(misses) > 0 and bool(np.quantile(misses, 0.8) < 0.03 * np.sqrt(scale))


def _chosen(data: Areal, zones: Integers, is_sampled: Mask) -> Integers:
    """The data that the likelihood uses. Of a large map: areas with points first, and the points inside them."""
    count, centres = len(is_sampled), np.array([each.centre for each in data.supports])
    order = patches(centres[:count])
    areas = np.sort(order[np.argsort(~is_sampled[order], kind="stable")][:_MOST_AREAS])
    points = count + np.lexsort((data.values[count:], *centres[count:].T))
    points = np.random.default_rng(0).permutation(points)
    points = points[np.argsort(~np.isin(zones[points], areas), kind="stable")]
    return np.concatenate([areas, points[:_MOST_POINTS]])


class _Problem:
    """The penalised likelihood for one shape of the variogram. Variances are searched as logarithms."""

    def __init__(
        self,
        data: Areal,
        zones: Integers,
        chosen: Integers,
        shape: Variogram,
        form: OpenVariogram,
        grid: Grid,
        means: Floats,
        scale: float,
    ) -> None:
        self.data, self.chosen, self.shape, self.means, self.scale = data, chosen, shape, means, scale
        self.is_point = np.array([not len(each) for each in data.supports])
        alone = [replace(shape, structures=(replace(each, partial_sill=1.0),)) for each in shape.structures]
        self.parts = mean_covariances([data.supports[each] for each in chosen], alone, grid)
        self.parts.append((zones[chosen, None] == zones[chosen]) * 1.0)
        sills = [each.partial_sill for each in form.structures]
        is_given = all(each is not None for each in sills)
        self.given = [*(sills if len(sills) == len(alone) else [None] * len(alone)), 0.0 if is_given else None]
        self.given += [form.nugget, None]
        guesses = np.array([each.partial_sill for each in shape.structures] + [0, shape.nugget, 0]) / self.scale
        self.usual = np.log(np.clip(guesses, [0.1] * len(alone) + [0.05, 0.1, 0.05], 10))

    def model(self, vector: Floats, share: float | None) -> Reconciliation:
        """`vector` holds the partial sills, the steps, the nugget and the error; then the bias, slope and overlap."""
        found = (np.exp(vector[:-3]) * self.scale).tolist()
        *sills, steps, nugget, error = (a if b is None else b for a, b in zip(found, self.given, strict=True))
        structures = (replace(each, partial_sill=sill) for each, sill in zip(self.shape.structures, sills, strict=True))
        return Reconciliation(
            replace(self.shape, nugget=nugget, structures=tuple(structures)),
            steps,
            error,
            float(vector[-3] * np.sqrt(self.scale)),
            float(np.exp(vector[-2])),
            float(self.data.values[: len(self.means)].mean()),
            Overlap(float(1 - np.exp(vector[-1])) if share is None else share, self.means),
            self.scale,
        )

    def solve(self, kept: Mask, share: float | None) -> Reconciliation:
        """The best model for the `kept` ones of the chosen data. A `share` of None is fitted."""
        data, used, count = self.data, self.chosen[kept], len(self.means)
        parts, areas = [each[np.ix_(kept, kept)] for each in self.parts], used[used < count]
        left, singular, _ = np.linalg.svd(data.design[used], full_matrices=False)
        design, sampled = left[:, singular > 1e-9 * singular[0]], np.sum(~np.isnan(self.means[areas]))

        def terms(vector: Floats) -> tuple[Floats, Floats, Floats, float]:
            """The weight of each part, the diagonal, the values, and the priors with the values' Jacobian."""
            model = self.model(vector, share)
            values, errors = model.corrected(data.values[:count])
            errors = np.append(errors, data.error_variance[count:])
            errors += max(model.variogram.nugget, 1e-8 * self.scale) * self.is_point
            weights = np.array([*(each.partial_sill for each in model.variogram.structures), model.steps])
            penalty = 4 * np.log1p(((vector[:-3] - self.usual) / 2.5) ** 2).sum() + 2 * np.log1p(
                (vector[-3] / 0.15) ** 2
            )
            penalty += 3 * np.log1p((vector[-2] / 0.25) ** 2) + 2 * len(areas) * vector[-2]
            penalty += 2 * sampled * np.log(1 - model.overlap.share) if sampled else 0
            return weights, errors[used], np.append(values, data.values[count:])[used], float(penalty)

        def objective(vector: Floats) -> tuple[float, Floats]:
            weights, diagonal, values, penalty = terms(vector)
            whitener = Whitener(np.diag(diagonal) + sum(w * part for w, part in zip(weights, parts, strict=True)))
            precision = whitener.precision()
            leverage = precision @ design
            information = design.T @ leverage
            precision -= leverage @ np.linalg.solve(information, leverage.T)
            solved = precision @ values
            deviance = values @ solved - 2 * np.log(whitener.diagonal()).sum() + np.linalg.slogdet(information)[1]
            precision -= np.outer(solved, solved)  # the deviance's slope against the covariance matrix
            slopes = np.r_[[np.vdot(precision, part) for part in parts], precision.diagonal(), 2 * solved, 1.0]

            def linearised(other: Floats) -> float:
                return float(slopes @ np.hstack(terms(other)))

            offset = (len(used) - design.shape[1]) * np.log(self.scale)  # frees the stopping rule of the unit
            return float(deviance + penalty - offset), approx_fprime(vector, linearised, 1e-6)

        bounds = [(np.log(NUGGET_FLOOR), np.log(100))] * len(self.usual) + [(-30, 30), (-3, 3), (np.log(0.02), 0)]
        ends = [
            minimize(objective, np.r_[self.usual, 0, 0, start], jac=True, bounds=bounds, options={"ftol": 1e-6})
            for start in ([-0.3, -3.0] if share is None else [0.0])
        ]
        best = min(ends, key=lambda end: end.fun)
        return replace(self.model(best.x, share), deviance=float(best.fun))
