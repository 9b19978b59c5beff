"""The key `secondary` of kriging: reading other properties, and cokriging from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.spatial import cKDTree

from bis import progress
from bis.errors import TooLittleDataError, counted
from bis.methods.base.observed_values import positions, read_points
from bis.methods.base.parameters import Observed
from bis.methods.base.result import Result
from bis.methods.geostatistics.spatial_model import SpatialKeys, SpatialModel
from bis.methods.pipeline.distributions import on_scale
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training, with_values
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.censoring import Limits, Propagation
from bis.stats.geostatistics.cokriging import Cokriging
from bis.stats.geostatistics.coregionalisation import (
    Coregionalisation,
    Stack,
    first_guess,
    fit_coregionalisation,
    plausible_coregionalisations,
)
from bis.stats.geostatistics.crossvalidation import number_places
from bis.stats.geostatistics.fitting import OpenVariogram
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.transforms import Transform, forward
from bis.stats.trends.design_matrix import Design, Term
from bis.store.jobs.inputs import Inputs

FEWEST_POINTS = 10
_WEAK = 0.3
_SAME_PLACE_M = 0.5


@dataclass(frozen=True, kw_only=True)
class WithSecondary(Training):
    """Training data with that of other properties. A place that is held out takes its other properties with it."""

    secondary: dict[str, Training]

    def part(self, chosen: Mask) -> Self:
        held = cKDTree(positions(self.rows)[~chosen])
        kept = {name: own.part(held.query(own.places.xy)[0] > _SAME_PLACE_M) for name, own in self.secondary.items()}
        return replace(super().part(chosen), secondary=kept)


def with_secondary(
    training: Training, keys: Observed, names: list[str], inputs: Inputs, result: Result
) -> WithSecondary:
    """Read the other properties from the same surveys, years and depth. One that has no depth is taken as it is."""
    found = {}
    for name in names:
        own, measured = Result(), inputs.measured(name)
        request = keys.request(name, keys.surveys, keys.visits) | {"lab_methods": None}
        if keys.depth and not len(inputs.values(request)[0]):
            whole = {key: request[key] for key in ("property", "surveys", "years", "visits")}
            if len(rows := inputs.values(whole)[0]) and rows.top_cm.isna().all():
                request = whole
        rows = training.surface.attach(read_points(inputs, request, own), training.places.covariates, own)
        if len(rows) < FEWEST_POINTS or rows.low.nunique() < 2:
            raise TooLittleDataError(
                f"The secondary property {name} has {counted(len(rows), 'point')}, and needs at least {FEWEST_POINTS} "
                "that are not all equal. Name more surveys, or remove it from secondary."
            )
        transform = _most_symmetric(rows)
        found[name] = Training(with_values(rows, measured, transform, own), measured, training.surface, transform)
        result.notes += [f"For {name}: {note}" for note in own.notes]
    return WithSecondary(training.rows, training.measured, training.surface, training.transform, secondary=found)


def _most_symmetric(rows: pd.DataFrame) -> Transform:
    """The transform that leaves the least skew, if the values are clearly skewed and it can take them."""
    exact, known = rows.low[rows.low == rows.high].to_numpy(), rows.low[np.isfinite(rows.low)]
    if len(set(exact)) < 3 or pd.Series(exact).skew() < 1 or known.min() < 0 or rows.high.min() < 0:
        return "none"
    allowed: list[Transform] = ["sqrt", "log"] if rows.high.min() > 0 else ["sqrt"]
    return min(allowed, key=lambda each: abs(pd.Series(forward(each, exact)).skew()))


@dataclass(frozen=True)
class Cokriged(SpatialModel):
    """The model of the property `alone`, with a cokriging in place of its kriging.

    The other properties were multiplied by `scales` (k,), to give all the same variance.
    """

    alone: SpatialModel
    keys: SpatialKeys
    stacked_limits: Limits
    stacked_places: Integers
    scales: Floats
    others: dict[str, tuple[str, int]]
    """For each other property, what was kriged of it, and the number of its points."""

    @property
    def coregionalisation(self) -> Coregionalisation:
        """The fitted model."""
        assert isinstance(self.kriging, Cokriging)
        return self.kriging.model

    def matrix(self, places: Places) -> Floats:
        own = self.alone.matrix(places)
        return np.pad(own, ((0, 0), (0, self.kriging.points.design.shape[1] - own.shape[1])))

    @property
    def all_limits(self) -> Limits:
        return self.stacked_limits

    @cached_property
    def leave_one_out(self) -> Prediction:
        found, count = self.kriging.leave_one_out(self.stacked_places), len(self.kriged)
        variance = np.maximum(found.variance[:count] - self.kriged.error_variance.to_numpy(), 0)
        return Prediction(found.mean[:count], variance + self.limits.error_variance)

    def plausible(self, training: Training) -> list[SpatialModel]:
        assert isinstance(self.kriging, Cokriging)
        stack, model, form = self.kriging.stack, self.coregionalisation, self.keys.variogram.form()
        if training.is_large:
            return []
        others = plausible_coregionalisations(stack, model, _open_ranges(form, model))
        return [replace(self, kriging=Cokriging(stack, each.with_given(form), self.keys.neighbours)) for each in others]

    def refit(
        self, part: Training, terms: list[Term] | None, keep_variogram: bool, calibrating: Mask | None = None
    ) -> "Cokriged":
        return cokriged(self.alone.refit(part, terms, keep_variogram), part, self.keys, self, keep_variogram)

    def record(self, result: Result, prefix: str, what: str) -> None:
        super().record(result, prefix, what)
        model = self.coregionalisation
        result.model["coregionalisation"] = {
            "properties": [what, *(title for title, _ in self.others.values())],
            "structures": [
                {"model": "nugget"},
                *({"model": s.model, "range": s.range} for s in model.shapes.structures),
            ],
            "sills": (model.sills / np.outer(self.scales, self.scales)).tolist(),
        }
        total = model.sills.sum(axis=0)
        for number, (name, (title, count)) in enumerate(self.others.items(), start=1):
            correlation = total[0, number] / np.sqrt(total[0, 0] * total[number, number])
            result.measure(f"secondary.{name}", {"points": count, "correlation": correlation})
            result.notes.append(
                f"Cokriged with {title} at {counted(count, 'point')}. Its fitted correlation with {what} is "
                f"{correlation:.2f}{', so it adds little' * bool(abs(correlation) < _WEAK)}."
            )


def cokriged(
    alone: SpatialModel, training: Training, keys: SpatialKeys, whole: Cokriged | None = None, keep: bool = False
) -> Cokriged:
    """Add the secondary properties to a model. The search starts from the model of the `whole` data, or `keep`s it."""
    assert isinstance(training, WithSecondary)
    if short := [name for name, each in training.secondary.items() if len(each.rows) < FEWEST_POINTS // 2]:
        raise TooLittleDataError(f"Too few points of {short[0]} are left.")
    every = [training, *training.secondary.values()]
    scales = whole.scales if whole else np.array([training.values.std() / each.values.std() for each in every])
    stack, limits = _stacked(alone, every, scales)
    pseudo, count = Propagation(stack.points.values, stack.points.error_variance, limits), len(training.rows)
    pseudo.values[:count], pseudo.error_variance[:count] = alone.kriged.to_numpy().T

    def now() -> Stack:
        points = replace(stack.points, values=pseudo.values.copy(), error_variance=pseudo.error_variance.copy())
        return replace(stack, points=points)

    progress.report("Fitting the coregionalisation")
    model = whole.coregionalisation if whole else None
    for _ in range(2 if limits.inexact.any() else 1):
        settled = model = model if keep and model else _fitted(now(), alone, keys, model)
        pseudo.settle(lambda *_, own=settled: Cokriging(now(), own, keys.neighbours).leave_one_out(), 0.01, 8)  # type: ignore[misc]
    kriged = pd.DataFrame({"value": pseudo.values, "error_variance": pseudo.error_variance})[:count]
    kriging, kriged = Cokriging(now(), settled, keys.neighbours), kriged.set_axis(alone.kriged.index)
    others = {name: (on_scale(each.transform, name), len(each.rows)) for name, each in training.secondary.items()}
    own = alone.design, kriging, alone.fitted, kriged, alone.limits, alone.place_numbers
    return Cokriged(*own, alone, keys, limits, number_places(stack.points.xy), scales, others)


def _stacked(alone: SpatialModel, every: list[Training], scales: Floats) -> tuple[Stack, Limits]:
    """All the points, with the others centred on the first. Values at one position are paired in their sites' order."""
    designs, tables = [alone.matrix(every[0].places)], []
    for kind, (own, scale) in enumerate(zip(every, scales, strict=True)):
        covariates, limits = own.places.covariates, own.limits
        if kind:
            terms = [
                term for term in (alone.design.terms if alone.design else ()) if np.ptp(covariates[term.covariate])
            ]
            designs.append(Design(terms, covariates, len(own.rows)).matrix(covariates, len(own.rows)))
        shift = every[0].values.mean() - scale * own.values.mean()
        values = {"value": own.values, "low": limits.low, "high": limits.high}
        variances = {"error": own.error_variance, "known": limits.error_variance}
        columns = {name: each * scale + shift for name, each in values.items()}
        columns |= {name: each * scale**2 for name, each in variances.items()}
        tables.append(own.rows[["x", "y"]].assign(kind=kind, turn=own.rows.groupby(["x", "y"]).cumcount(), **columns))
    rows = pd.concat(tables)
    points = Points(positions(rows), rows.value.to_numpy(), rows.error.to_numpy(), block_diag(*designs))
    stack = Stack(points, rows.kind.to_numpy(), rows.groupby(["x", "y", "turn"]).ngroup().to_numpy())
    return stack, Limits(*rows[["low", "high", "known"]].to_numpy(float).T)


def _fitted(stack: Stack, alone: SpatialModel, keys: SpatialKeys, start: Coregionalisation | None) -> Coregionalisation:
    """With the shapes of the property's own variogram. If that is left open, AIC may add a second structure."""
    form, own = keys.variogram.form(), alone.kriging.variogram
    starts = [start or first_guess(own, stack.kinds.max() + 1)]
    if not start and keys.variogram.may_nest() and len(own.structures) == 1:
        first, reach = own.structures[0], min(own.range, stack.points.extent() / 4)
        two = tuple(replace(first, partial_sill=first.partial_sill / 2, range=reach * each) for each in (0.3, 3))
        starts.append(first_guess(replace(own, structures=two), stack.kinds.max() + 1))
    fits = [fit_coregionalisation(stack, each, _open_ranges(form, each)) for each in starts]
    return min(fits, key=lambda fit: fit[1])[0].with_given(form)


def _open_ranges(form: OpenVariogram, model: Coregionalisation) -> list[bool]:
    return ([each.range is None for each in form.structures] * 2)[: len(model.shapes.structures)]
