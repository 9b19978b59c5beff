"""The key `secondary` of kriging: reading other properties, and cokriging from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.spatial import cKDTree

from bis import progress
from bis.errors import TooLittleDataError, counted
from bis.messages import Note
from bis.methods.base.observed_values import positions, read_points, soft_of
from bis.methods.base.parameters import Observed
from bis.methods.base.result import Result
from bis.methods.geostatistics.spatial_model import SpatialKeys, SpatialModel
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import MANY_PLACES, Training, fitted_transform, with_values, without_copies
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.censoring import Propagation, ValueBounds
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
from bis.stats.geostatistics.kriging import Kriging, Prediction
from bis.stats.geostatistics.points import Points
from bis.stats.trends.design_matrix import Design, Term
from bis.store.jobs.inputs import Inputs

FEWEST_POINTS = 10
_WEAK_CORRELATION = 0.3
_SAME_PLACE_M = 0.5


@dataclass(frozen=True, kw_only=True)
class WithSecondary(Training):
    """Training data with that of other properties. A place that is held out takes its other properties with it."""

    secondary: dict[str, Training]

    def part(self, chosen: Mask) -> Self:
        held_out = cKDTree(positions(self.rows)[~chosen])
        kept = {
            name: secondary.part(held_out.query(secondary.places.xy)[0] > _SAME_PLACE_M)
            for name, secondary in self.secondary.items()
        }
        return replace(super().part(chosen), secondary=kept)


def with_secondary(
    training: Training, keys: Observed, names: list[str], inputs: Inputs, result: Result
) -> WithSecondary:
    """Read the other properties from the same surveys, years and depth. One that has no depth is taken as it is."""
    secondary = {}
    for name in names:
        measured = inputs.measured(name)
        reading = Result()  # its counts of points are not those of the job
        rows = read_points(inputs, _request_for(name, keys, inputs), reading)
        rows = without_copies(training.surface.attach(rows, training.places.covariates, reading), reading)
        if len(rows) < FEWEST_POINTS or rows.low.nunique() < 2:
            raise TooLittleDataError(
                f"The secondary property {name} has {counted(len(rows), 'point')}, and needs at least {FEWEST_POINTS} "
                "that are not all equal.",
                "Name more surveys, or remove it from secondary.",
            )
        transform = fitted_transform(soft_of(rows), rows, measured, training.surface)
        rows = with_values(rows, measured, transform, reading)
        secondary[name] = Training(rows, measured, training.surface, transform)
        result.notes += [note.about(f"For {name}") for note in reading.notes]
    return WithSecondary(training.rows, training.measured, training.surface, training.transform, secondary=secondary)


def _request_for(name: str, keys: Observed, inputs: Inputs) -> dict[str, Any]:
    request = keys.request(name, keys.surveys, keys.visits) | {"lab_methods": None}
    if keys.depth and not len(inputs.values(request)[0]):
        without_depth = {key: request[key] for key in ("property", "surveys", "years", "visits")}
        rows = inputs.values(without_depth)[0]
        if len(rows) and rows.top_cm.isna().all():
            return without_depth
    return request


@dataclass(frozen=True)
class Cokriged(SpatialModel):
    """The model of the property `alone`, with a cokriging in place of its kriging.

    The other properties were multiplied by `scales` (k,), to give all the same variance.
    """

    alone: SpatialModel
    keys: SpatialKeys
    stacked_bounds: ValueBounds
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
        """The columns of the other properties' trends are zero."""
        primary = self.alone.matrix(places)
        return np.pad(primary, ((0, 0), (0, self.kriging.points.design.shape[1] - primary.shape[1])))

    @property
    def all_value_bounds(self) -> ValueBounds:
        return self.stacked_bounds

    @cached_property
    def leave_one_out(self) -> Prediction:
        stacked = self.kriging.leave_one_out(self.stacked_places)
        count = len(self.kriged)  # the points of the mapped property come first
        variance = np.maximum(stacked.variance[:count] - self.kriged.error_variance.to_numpy(), 0)
        return Prediction(stacked.mean[:count], variance + self.value_bounds.error_variance)

    @cached_property
    def plausible(self) -> list[Kriging]:
        assert isinstance(self.kriging, Cokriging)
        if self.place_numbers.max() >= MANY_PLACES:
            return []
        stack, model, form = self.kriging.stack, self.coregionalisation, self.keys.variogram.form()
        return [
            Cokriging(stack, drawn.with_given(form), self.keys.neighbours)
            for drawn in plausible_coregionalisations(stack, model, _open_ranges(form, model))
        ]

    def refit(
        self, part: Training, terms: list[Term] | None, keep_variogram: bool, calibrating: Mask | None = None
    ) -> "Cokriged":
        return cokriged(self.alone.refit(part, terms, keep_variogram), part, self.keys, self, keep_variogram)

    def held_out(self, training: Training, is_held: Mask, is_asked: Mask) -> Prediction:
        terms = list(self.design.terms) if self.design else None
        return self.refit(training.part(~is_held), terms, True).predict(training.places.take(is_asked))

    def record(self, result: Result, prefix: str, what: str) -> None:
        super().record(result, prefix, what)
        model = self.coregionalisation
        result.model["coregionalisation"] = {
            "properties": [what, *(title for title, _ in self.others.values())],
            "structures": [
                {"model": "nugget"},
                *({"model": shape.model, "range": shape.range} for shape in model.shapes.structures),
            ],
            "sills": (model.sills / np.outer(self.scales, self.scales)).tolist(),
        }
        total = model.sills.sum(axis=0)
        for number, (name, (title, count)) in enumerate(self.others.items(), start=1):
            correlation = total[0, number] / np.sqrt(total[0, 0] * total[number, number])
            result.measure(f"secondary.{name}", {"points": count, "correlation": correlation})
            verdict = ", so it adds little" if abs(correlation) < _WEAK_CORRELATION else ""
            result.notes.append(
                Note(
                    f"Cokriged with {title} at {counted(count, 'point')}. Its fitted correlation with {what} is "
                    f"{correlation:.2f}{verdict}."
                )
            )


def cokriged(
    alone: SpatialModel, training: Training, keys: SpatialKeys, whole: Cokriged | None = None, keep: bool = False
) -> Cokriged:
    """Add the secondary properties to a model. The search starts from the model of the `whole` data, or `keep`s it."""
    assert isinstance(training, WithSecondary)
    for name, secondary in training.secondary.items():
        if len(secondary.rows) < FEWEST_POINTS // 2:
            raise TooLittleDataError(f"Too few points of {name} are left.")
    properties = [training, *training.secondary.values()]
    scales = whole.scales if whole else _to_same_variance(properties)
    stack, value_bounds = _stacked(alone, properties, scales)
    pseudo = Propagation(stack.points.values, stack.points.error_variance, value_bounds)
    count = len(training.rows)
    pseudo.values[:count], pseudo.error_variance[:count] = alone.kriged.to_numpy().T

    def fit(earlier: Coregionalisation | None) -> Coregionalisation:
        start = earlier or (whole.coregionalisation if whole else None)
        return start if keep and start else _fitted(replace(stack, points=pseudo.of(stack.points)), alone, keys, start)

    def cokriging(model: Coregionalisation) -> Cokriging:
        return Cokriging(replace(stack, points=pseudo.of(stack.points)), model, keys.neighbours)

    progress.report("Fitting the coregionalisation")
    model = pseudo.fit(fit, lambda model: cokriging(model).leave_one_out(), tolerance=0.01)
    kriged = {"value": pseudo.values[:count], "error_variance": pseudo.error_variance[:count]}
    return Cokriged(
        design=alone.design,
        kriging=cokriging(model),
        fitted=alone.fitted,
        kriged=pd.DataFrame(kriged, alone.kriged.index),
        value_bounds=alone.value_bounds,
        place_numbers=alone.place_numbers,
        alone=alone,
        keys=keys,
        stacked_bounds=value_bounds,
        stacked_places=number_places(stack.points.xy),
        scales=scales,
        others={
            name: (secondary.transform.title(name), len(secondary.rows))
            for name, secondary in training.secondary.items()
        },
    )


def _to_same_variance(properties: list[Training]) -> Floats:
    return np.array([properties[0].values.std() / training.values.std() for training in properties])


def _stacked(alone: SpatialModel, properties: list[Training], scales: Floats) -> tuple[Stack, ValueBounds]:
    """All the points, with the others centred on the first. Values at one position are paired in their sites' order."""
    primary, *secondaries = properties
    designs = [alone.matrix(primary.places), *(_trend_matrix(alone, secondary) for secondary in secondaries)]
    tables = []
    for kind, (training, scale) in enumerate(zip(properties, scales, strict=True)):
        value_bounds = training.value_bounds
        shift = primary.values.mean() - scale * training.values.mean()
        tables.append(
            training.rows[["x", "y"]].assign(
                kind=kind,
                turn=training.rows.groupby(["x", "y"]).cumcount(),
                value=training.values * scale + shift,
                low=value_bounds.low * scale + shift,
                high=value_bounds.high * scale + shift,
                error=training.error_variance * scale**2,
                known=value_bounds.error_variance * scale**2,
            )
        )
    rows = pd.concat(tables)
    points = Points(positions(rows), rows.value.to_numpy(), rows.error.to_numpy(), block_diag(*designs))
    stack = Stack(points, rows.kind.to_numpy(), rows.groupby(["x", "y", "turn"]).ngroup().to_numpy())
    return stack, ValueBounds(*rows[["low", "high", "known"]].to_numpy(float).T)


def _trend_matrix(alone: SpatialModel, secondary: Training) -> Floats:
    """A secondary property has the terms of the mapped one, as far as they vary among its own points."""
    covariates, count = secondary.places.covariates, len(secondary.rows)
    terms = [term for term in alone.design.terms if np.ptp(covariates[term.covariate])] if alone.design else []
    return Design(terms, covariates, count).matrix(covariates, count)


def _fitted(stack: Stack, alone: SpatialModel, keys: SpatialKeys, start: Coregionalisation | None) -> Coregionalisation:
    """With the shapes of the property's own variogram. If that is left open, AIC may add a second structure."""
    form, variogram = keys.variogram.form(), alone.kriging.variogram
    property_count = stack.kinds.max() + 1
    starts = [start or first_guess(variogram, property_count)]
    if not start and keys.variogram.may_nest() and len(variogram.structures) == 1:
        (single,) = variogram.structures
        reach = min(variogram.range, stack.points.extent() / 4)
        short_and_long = tuple(
            replace(single, partial_sill=single.partial_sill / 2, range=reach * factor) for factor in (0.3, 3)
        )
        starts.append(first_guess(replace(variogram, structures=short_and_long), property_count))
    fits = [fit_coregionalisation(stack, guess, _open_ranges(form, guess)) for guess in starts]
    best, _ = min(fits, key=lambda model_and_aic: model_and_aic[1])
    return best.with_given(form)


def _open_ranges(form: OpenVariogram, model: Coregionalisation) -> list[bool]:
    """Whether each structure's range is to be fitted. A second structure that AIC added is as open as the first."""
    is_open = [structure.range is None for structure in form.structures]
    return (is_open * 2)[: len(model.shapes.structures)]
