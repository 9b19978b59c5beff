"""A blend of a Gaussian process and a quantile forest, with its weight and its limits set by cross-validation."""

from dataclasses import dataclass, fields, replace
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis import progress
from bis.errors import BisError, TooLittleDataError, listing
from bis.messages import Note
from bis.methods.base.parameters import Seeded
from bis.methods.base.result import Result
from bis.methods.ensemble.class_map import FOR_NUMBERS, ClassKeys
from bis.methods.ensemble.members import MOST_CLASSES, Members, fit_members, neighbour_count, refuse_too_few_places
from bis.methods.ensemble.relief import with_relief
from bis.methods.pipeline.distributions import Distribution, Quantiles
from bis.methods.pipeline.method import MapMethod, Model, PointMethod, Scale
from bis.methods.pipeline.surface import Places, source_of
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Integers, Mask, parallel_map
from bis.stats.ensemble.blend import Blend, Votes
from bis.stats.ensemble.curves import WEIGHTS
from bis.stats.ensemble.forest import POINTS_FOR_CONTEXT
from bis.stats.geostatistics.transforms import Transform, backward
from bis.store.jobs.inputs import Inputs

MANY_ZEROS = 0.05
TREES, TREES_IN_A_FOLD = 128, 40
_PILOT_FOREST = range(POINTS_FOR_CONTEXT, 20_000)


class Parameters(PointMethod, Seeded):
    borrows_depths = True

    transform: Scale = "auto"
    """The scale on which the models are fitted. "auto" takes the one that predicts best in cross-validation."""
    neighbours: Annotated[int, Field(ge=1)] | Literal["all"] | None = None
    """How many nearest points the Gaussian process predicts from, or "all". By default all up to 600, else 32."""

    def for_its_property(self, inputs: Inputs) -> MapMethod:
        if self.points or not inputs.has_classes(self.property):
            return self
        if idle := [key for key in FOR_NUMBERS if getattr(self, key) != type(self).model_fields[key].default]:
            raise BisError(
                f"{self.property} has classes, so {listing(idle)} cannot apply.",
                "Remove that. For the share of a class in each polygon, give its layer of probabilities to "
                "report.zonal.",
            )
        return ClassKeys.model_validate(self.model_dump(exclude=set(FOR_NUMBERS), exclude_defaults=True))

    def scale_for(self, rows: pd.DataFrame, result: Result) -> Transform:
        if self.transform != "log" or rows.high.min() != 0:
            return self.scale()
        result.notes.append(Note("Zero has no logarithm, so that of 1 plus each value was taken."))
        return "log1p"

    def read(self, inputs: Inputs, result: Result) -> Training:
        training = super().read(inputs, result)
        refuse_too_few_places(training)
        if not np.ptp(training.values):
            raise TooLittleDataError(
                f"{training.measured.name} is the same at every point, so there is nothing to map."
            )
        has_context = training.place_count >= POINTS_FOR_CONTEXT
        # Random draws go by the order of the points, which must therefore not depend on their names.
        rows = training.rows.sort_values(["x", "y", "lower", "upper", "sd"], ignore_index=True)
        training = replace(training, rows=rows)
        if not has_context:
            return training
        return with_relief(training, {name: inputs.grid(name).cell_width for name in self.rasters()})

    def _fit(
        self, training: Training, trees: int, whole: Members | None = None, keep_kernel: bool = False
    ) -> tuple[Members, Floats]:
        if training.place_count < 3:
            raise TooLittleDataError("The ensemble needs points at three places at least.")
        neighbours = whole.process.neighbours if whole else neighbour_count(self.neighbours, len(training.rows))
        has_zeros = whole.has_zeros if whole else _has_many_zeros(training)
        return fit_members(training, neighbours, has_zeros, trees, self.seed or 0, whole if keep_kernel else None)

    def fit(self, training: Training) -> "Ensemble":
        progress.report("Fitting the ensemble")
        members, true_values = self._fit(training, TREES)
        folds, fold_numbers = training.map_folds, np.unique(training.map_folds)

        def vote(fold: int) -> Votes:
            of_others = self._fit(training.part(folds != fold), TREES_IN_A_FOLD, members, training.is_large)[0]
            return of_others.vote(training.places.take(folds == fold))

        by_fold = progress.track(parallel_map(vote, fold_numbers), "Weighing the models", len(fold_numbers))
        votes = _concatenated(list(by_fold))
        votes = votes.take(np.argsort(np.argsort(folds, kind="stable")))  # from the folds' order back to the points'
        trials = _Trials(training.rows.index, votes, true_values, training.is_scored, training.place_numbers)
        return Ensemble(members, trials.blend(training, members), training.transform, training.measured.bounds, trials)

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> "Ensemble":
        assert isinstance(whole, Ensemble)
        trees = TREES_IN_A_FOLD if whole.members.forest else 0
        members = self._fit(part, trees, whole.members, keep_variogram)[0]
        return replace(whole, members=members, blend=whole.trials.blend(part, members) if whole.trials else Blend())

    def pilot(self, training: Training) -> "Ensemble":
        """An even blend. With few points the process alone is the steadier judge, and with very many the quicker."""
        trees = 1 if len(training.rows) in _PILOT_FOREST else 0  # one tree tells `refit` to grow a forest
        members = self._fit(training, trees)[0]
        return Ensemble(members, Blend(), training.transform, training.measured.bounds, None)


def _concatenated(parts: list[Votes]) -> Votes:
    return Votes(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(Votes)))


def _has_many_zeros(training: Training) -> bool:
    observed = training.rows.observed[training.is_scored]
    return bool((observed == 0).mean() >= MANY_ZEROS and not (observed < 0).any())


@dataclass(frozen=True)
class _Trials:
    """Each point as the members predicted it without its fold, and its true value, or a likely one."""

    index: pd.Index
    votes: Votes
    true_values: Floats
    is_scored: Mask
    places: Integers

    def blend(self, training: Training, members: Members) -> Blend:
        """The blend that the points of `training` call for. No other point has a say."""
        chosen = self.index.isin(training.rows.index) & self.is_scored
        if not chosen.any():
            return Blend()
        place_count = len(np.unique(self.places[chosen]))
        votes, true_values = self.votes.take(chosen), self.true_values[chosen]
        return Blend.fit(votes, true_values, place_count, training.transform, members.has_zeros)


@dataclass(frozen=True)
class Ensemble(Model):
    """The fitted members and their blend."""

    members: Members
    blend: Blend
    transform: Transform
    bounds: tuple[float, float]
    trials: _Trials | None
    tail: tuple[float, float] | None = None
    """For a rival: the bound of the censored values, and the share by which the excess over it is changed."""

    def predict(self, places: Places) -> Quantiles:
        return self._blended(self.members.vote(places), self.blend)

    def _blended(self, votes: Votes, blend: Blend) -> Quantiles:
        """The stretch is fitted to limits, so the mean is taken without it, unless the amounts were matched too."""
        has_zeros = self.members.has_zeros
        curves = self._with_tail(blend.curves(votes, has_zeros))
        plain = curves if blend.amounts is not None else self._with_tail(Blend(blend.weight).curves(votes, has_zeros))
        mean = np.clip(backward(self.transform, plain), *self.bounds) @ WEIGHTS
        return Quantiles(curves, mean, self.transform, votes.presence if has_zeros else None)

    def _with_tail(self, curves: Floats) -> Floats:
        if not self.tail:
            return curves
        bound, change = self.tail
        return curves + change * np.maximum(curves - bound, 0)

    def rivals(self, training: Training) -> list["Ensemble"]:
        """How far censored values exceed their bound follows from the spread of the others, which has an error."""
        is_beyond = np.isinf(training.rows.upper.to_numpy(float))
        if not is_beyond.any():
            return []
        bound = float(np.median(training.value_bounds.low[is_beyond]))
        informative_count = max(np.sum(~is_beyond & (training.rows.upper != 0)), 1)
        relative_error = min(2 * is_beyond.mean() ** 0.5 / np.sqrt(informative_count), 0.9)
        return [replace(self, tail=(bound, sign * relative_error)) for sign in (-1, 1)]

    def held_out_for_map(self, training: Training) -> list[tuple[Mask, Distribution]]:
        assert self.trials
        folds: list[tuple[Mask, Distribution]] = []
        for fold in np.unique(training.map_folds):
            held = training.map_folds == fold
            blend = self.trials.blend(training.part(~held), self.members)
            folds.append((held, self._blended(self.trials.votes.take(held), blend)))
        return folds

    def record(self, training: Training, result: Result) -> None:
        result.measure("weight", {"process": self.blend.weight, "forest": 1 - self.blend.weight})
        result.measure("stretch", {"below": self.blend.below, "above": self.blend.above})
        result.model["neighbours"] = self.members.process.neighbours or "all"
        if self.members.has_zeros:
            share = (training.rows.observed[training.is_scored] == 0).mean()
            result.notes.append(
                Note(f"{share:.0%} of the values are zero. The layer 'presence' is the chance of more.")
            )
        covariates = training.places.covariates
        if constant := [name for name, values in covariates.items() if not np.ptp(values) and source_of(name) == name]:
            result.notes.append(Note(f"Not used, as each is the same at all the points: {listing(constant)}."))
        for name in dict(self.members.encoding.classes):
            if len(np.unique(covariates[name])) > MOST_CLASSES:
                result.notes.append(
                    Note(f"'{name}' has over {MOST_CLASSES} classes at the points. The rarer ones were taken together.")
                )
