"""A blend of a Gaussian process and a quantile forest, with its weight and its limits set by cross-validation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from operator import call
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis import progress
from bis.errors import BisError, TooLittleDataError, listing
from bis.messages import Note
from bis.methods.base.parameters import Seeded
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.methods.ensemble.change import Change
from bis.methods.ensemble.class_map import FOR_NUMBERS, ClassKeys
from bis.methods.ensemble.members import (
    MOST_CLASSES,
    BeforeForest,
    Members,
    fit_members,
    neighbour_count,
    refuse_too_few_places,
)
from bis.methods.ensemble.relief import with_relief
from bis.methods.ensemble.years import YearKeys, with_year
from bis.methods.pipeline.distributions import Quantiles
from bis.methods.pipeline.error_correlation import Errors
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.method import Folds, MapMethod, Model
from bis.methods.pipeline.surface import Places, Surface, source_of
from bis.methods.pipeline.training import Training
from bis.methods.pipeline.year_series import Dated
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers, Mask, parallel_map, ranks_of
from bis.stats.ensemble.blend import Band, Blend, Votes
from bis.stats.ensemble.curves import WEIGHTS
from bis.stats.ensemble.forest import POINTS_FOR_CONTEXT
from bis.stats.geostatistics.power_fit import plain_power
from bis.stats.geostatistics.soft import Soft
from bis.stats.geostatistics.transforms import POWER_OF, Power, Transform
from bis.store.jobs.inputs import Inputs

MANY_ZEROS = 0.05
TREES, TREES_IN_A_FOLD, _TREES_IN_A_TRIAL = 128, 40, 20
_PILOT_FOREST = range(POINTS_FOR_CONTEXT, 20_000)


class Parameters(YearKeys, Seeded):
    borrows_depths = True

    neighbours: Annotated[int, Field(ge=1)] | Literal["all"] | None = None
    """How many nearest points the Gaussian process predicts from, or "all". By default all up to 600, else 32."""
    overall: bool = False
    """Give the mean and the total of the whole map, with their limits, as the product `overall`."""

    rules = (Only("overall").without("areas").because("the polygons then have that product"),)

    def sums_whole_map(self) -> bool:
        return self.overall

    def for_its_property(self, inputs: Inputs) -> MapMethod:
        if self.points or not inputs.has_classes(self.property):
            return self
        if idle := [key for key in FOR_NUMBERS if getattr(self, key) != type(self).model_fields[key].default]:
            raise BisError(
                f"{self.property} has classes, so {listing(idle)} cannot apply.",
                "Remove that. For the share of a class in each polygon, give its layer of probabilities to "
                "report.zonal.",
            )
        if self.yearly_covariates():
            raise BisError(f"{self.property} has classes, so its map is of no year.", "Give each covariate one raster.")
        return ClassKeys.model_validate(self.model_dump(exclude=set(FOR_NUMBERS), exclude_defaults=True))

    def transform_for(self, soft: Soft, rows: pd.DataFrame, measured: Property, surface: Surface) -> Transform:
        """A named transform takes zeros as a fitted one does."""
        transform = super().transform_for(soft, rows, measured, surface)
        if isinstance(transform, Power) or not (soft.upper == 0).any():
            return transform
        return plain_power(soft, measured.bounds[1], POWER_OF[transform.name]) or transform

    def read(self, inputs: Inputs, result: Result) -> Training:
        training = super().read(inputs, result)
        refuse_too_few_places(training)
        if not np.ptp(training.values):
            raise TooLittleDataError(
                f"{training.measured.name} is the same at every point, so there is nothing to map."
            )
        has_context = training.place_count >= POINTS_FOR_CONTEXT
        # Random draws go by the order of the points, which must therefore not depend on their names.
        rows = training.rows.sort_values(["x", "y", "lower", "upper", "sd", "sampled_in"], ignore_index=True)
        training = with_year(replace(training, rows=rows), self.years_asked(), result)
        if not has_context:
            return training
        return with_relief(training, {name: inputs.grid(name).cell_width for name in self.rasters()})

    def _fit(self, training: Training, whole: Members | None = None, keep_kernel: bool = False) -> BeforeForest:
        if training.place_count < 3:
            raise TooLittleDataError("The ensemble needs points at three places at least.")
        neighbours = whole.process.neighbours if whole else neighbour_count(self.neighbours, len(training.rows))
        return fit_members(training, neighbours, self.seed or 0, whole, keep_kernel)

    def fit(self, training: Training) -> "Ensemble":
        progress.report("Fitting the ensemble")
        of_process, true_values, with_trees = self._fit(training)

        def vote(is_held: Mask) -> Votes:
            of_others = self._fit(training.part(~is_held), of_process, training.is_large).with_trees(TREES_IN_A_FOLD)
            return of_others.vote(training.places.take(is_held))

        # The folds start from the process alone, so they are fitted while the forest grows.
        schemes = training.calibration_folds
        steps: list[Callable[[], Any]] = [partial(with_trees, TREES)]
        steps += [partial(vote, folds == fold) for folds in schemes for fold in np.unique(folds)]
        outcomes = iter(list(progress.track(parallel_map(call, steps), "Weighing the models", len(steps))))
        members = next(outcomes)
        votes = [_concatenated([next(outcomes) for _ in np.unique(folds)]).take(ranks_of(folds)) for folds in schemes]
        trials = _Trials(training.rows.index, votes, true_values, training.is_scored, training.place_numbers)
        return Ensemble(
            members, trials.blend(training), training.transform, _has_many_zeros(training), trials, training.year
        )

    def restored(self, training: Training, recorded: Mapping[str, Any]) -> "Ensemble":
        """The blend is taken as it was stored, which spares all the folds. The members would take far more room."""
        blend = Blend(
            [band["distance_m"] for band in recorded["blend"]],
            [Band(*(band[name] for name in Band._fields)) for band in recorded["blend"]],
        )
        members = self._fit(training).with_trees(TREES)
        return Ensemble(members, blend, training.transform, _has_many_zeros(training), None, training.year)

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> "Ensemble":
        assert isinstance(whole, Ensemble)
        trees = (_TREES_IN_A_TRIAL if part.is_trial else TREES_IN_A_FOLD) if whole.members.forest else 0
        members = self._fit(part, whole.members, keep_variogram).with_trees(trees)
        return replace(whole, members=members, blend=whole.trials.blend(part) if whole.trials else Blend())

    def pilot(self, training: Training) -> "Ensemble":
        """An even blend. With few points the process alone is the steadier judge, and with very many the quicker."""
        trees = 1 if len(training.rows) in _PILOT_FOREST else 0  # one tree tells `refit` to grow a forest
        members = self._fit(training).with_trees(trees)
        return Ensemble(members, Blend(), training.transform, False, None, training.year)


def _concatenated(parts: list[Votes]) -> Votes:
    return Votes(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(Votes)))


def _has_many_zeros(training: Training) -> bool:
    observed = training.rows.observed[training.is_scored]
    return bool((observed == 0).mean() >= MANY_ZEROS and not (observed < 0).any())


@dataclass(frozen=True)
class _Trials:
    """Each point as the members predicted it without its fold, and its true value, or a likely one.

    The first of the `votes` are of the map's folds, and any others of wider gaps.
    """

    index: pd.Index
    votes: list[Votes]
    true_values: Floats
    is_scored: Mask
    places: Integers

    def blend(self, training: Training) -> Blend:
        """The blend that the points of `training` call for. No other point has a say."""
        chosen = self.index.isin(training.rows.index) & self.is_scored
        if not chosen.any():
            return Blend()
        votes = _concatenated([of_folds.take(chosen) for of_folds in self.votes])
        # A place that was held out twice counts as two.
        places = np.concatenate([self.places[chosen] * len(self.votes) + turn for turn in range(len(self.votes))])
        return Blend.fit(votes, np.tile(self.true_values[chosen], len(self.votes)), places, training.transform)


@dataclass(frozen=True)
class Ensemble(Dated):
    """The fitted members and their blend."""

    members: Members
    blend: Blend
    transform: Transform
    has_many_zeros: bool
    trials: _Trials | None
    year: int | None

    def predict(self, places: Places) -> Quantiles:
        return self._distribution(self.blend.curves(self.members.vote(places, self.year)))

    def in_year(self, year: int) -> "Ensemble":
        return replace(self, year=year)

    def change(self, earlier: FittedMap, later: FittedMap) -> Change:
        assert self.members.history
        return Change.of(self.members.history, earlier, later)

    def kept_between(self, places: Places, earlier: int, later: int) -> Floats:
        assert self.members.history
        return self.members.history.between(places, earlier, later)[2]

    def errors(self, training: Training) -> Errors:
        history = self.members.history
        return history.errors(self.year) if history and self.year else super().errors(training)

    def _distribution(self, curves: Floats) -> Quantiles:
        return Quantiles(curves, self.transform.backward(curves) @ WEIGHTS, self.transform, self.has_many_zeros)

    def held_out(self, training: Training) -> dict[str, Folds]:
        assert self.trials
        folds: Folds = []
        for fold in np.unique(training.map_folds):
            held = training.map_folds == fold
            blend = self.trials.blend(training.part(~held))
            folds.append((held, self._distribution(blend.curves(self.trials.votes[0].take(held)))))
        return {"cv_map": folds}

    def record(self, training: Training, result: Result) -> None:
        distances_m = training.cell_distances if len(training.cell_distances) else np.zeros(1)
        weight, below, above = (float(np.mean(in_cells)) for in_cells in self.blend.at(distances_m))
        result.measure("weight", {"process": weight, "forest": 1 - weight})
        result.measure("stretch", {"below": below, "above": above})
        result.model["blend"] = [
            {"distance_m": distance_m, **band._asdict()}
            for distance_m, band in zip(self.blend.distances_m, self.blend.bands, strict=True)
        ]
        result.model["neighbours"] = self.members.process.neighbours or "all"
        if self.members.history:
            self.members.history.record(training, result)
        if self.has_many_zeros:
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
