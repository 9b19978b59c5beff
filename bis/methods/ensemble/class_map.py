"""What the method `ensemble` does with a property that has classes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError, TooLittleDataError, counted, listing
from bis.messages import Note
from bis.methods.base.observed_values import read_points
from bis.methods.base.parameters import Seeded
from bis.methods.base.result import Result
from bis.methods.ensemble.members import MOST_CLASSES, Encoding, neighbour_count, refuse_too_few_places
from bis.methods.pipeline.class_distributions import Classes
from bis.methods.pipeline.method import Folds, Model, OnOneScale, PointMethod
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers, Mask, parallel_map
from bis.stats.ensemble.class_probabilities import ClassBlend, Classifiers
from bis.stats.geostatistics.kriging import Neighbours
from bis.store.jobs.inputs import Inputs

FOR_NUMBERS = ("transform", "depth_method", "above", "areas", "overall", "realisations", "as_of")
"""The keys of `ensemble` that have no meaning for classes."""
_RARE = 5


class ClassKeys(OnOneScale, PointMethod, Seeded):
    """The keys of an `ensemble` job, once its property is known to have classes."""

    neighbours: Neighbours = None

    def read(self, inputs: Inputs, result: Result) -> Training:
        measured = inputs.measured(self.property, classes=True)
        rows = read_points(inputs, self.request(self.property, self.surveys, self.visits), result, classes=True)
        if mixed := int((rows.origin == "thickest class").sum()):
            result.notes.append(
                Note(f"At {counted(mixed, 'point')} the depth range has several classes. The thickest counts.")
            )
        surface = self.surface(inputs, self.rasters(), rows, result)
        rows = surface.attach(rows, self.rasters(), result).sort_values(["x", "y", "class"], ignore_index=True)
        measured = replace(measured, classes=measured.classes or tuple(sorted(set(rows["class"]))))
        numbers = rows["class"].map({code: number + 1.0 for number, code in enumerate(measured.classes)})
        rows = rows.assign(**dict.fromkeys(("observed", "lower", "upper", "value"), numbers), error_variance=0.0)
        training = Training(rows, measured, surface)
        refuse_too_few_places(training)
        _check_classes(rows["class"].value_counts(), measured, result)
        return training

    def _members(
        self, training: Training, numbers: Integers, encoding: Encoding, like: Classifiers | None
    ) -> Classifiers:
        inputs = encoding(training.places)
        indicators = (training.values[:, None] == numbers).astype(float)
        neighbours = like.process.neighbours if like else neighbour_count(self.neighbours, len(inputs))
        kernel = like.process.kernel if like and training.is_large else None
        is_ordered = training.measured.scale == "ordered"
        return Classifiers.fit(inputs, indicators, is_ordered, encoding.shares, neighbours, self.seed or 0, kernel)

    def fit(self, training: Training) -> "ClassModel":
        progress.report("Fitting the ensemble")
        numbers, observed = np.unique(training.values.astype(int), return_inverse=True)
        encoding, folds = Encoding.of(training), training.map_folds
        members = self._members(training, numbers, encoding, None)

        def vote(fold: int) -> Floats:
            of_others = self._members(training.part(folds != fold), numbers, encoding, members)
            return of_others.votes(encoding(training.places.take(folds == fold)))

        fold_numbers = np.unique(folds)
        by_fold = progress.track(parallel_map(vote, fold_numbers), "Weighing the models", len(fold_numbers))
        votes = np.empty((2, len(observed), len(numbers)))
        for fold, fold_votes in zip(fold_numbers, by_fold, strict=True):
            votes[:, folds == fold] = fold_votes
        blend = ClassBlend.fit(votes, observed, members.shares)
        return ClassModel(encoding, numbers, members, blend, training.rows.index, votes, observed)

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> "ClassModel":
        assert isinstance(whole, ClassModel)
        members = self._members(part, whole.numbers, whole.encoding, whole.members)
        return replace(whole, members=members, blend=whole.blend_of(whole.index.isin(part.rows.index)))


def _check_classes(counts: pd.Series, measured: Property, result: Result) -> None:
    if len(counts) < 2:
        raise TooLittleDataError(f"{measured.name} is {counts.index[0]} at every point, so there is nothing to map.")
    if len(counts) > MOST_CLASSES:
        raise BisError(
            f"{measured.name} has {len(counts)} classes at the points, and a map can have {MOST_CLASSES}.",
            "Load it again as a property with broader classes.",
        )
    if unseen := [code for code in measured.classes if code not in counts]:
        result.notes.append(Note(f"No point has {listing(unseen)}, so the map gives those classes no probability."))
    if rare := [f"{code} ({count})" for code, count in counts.items() if count < _RARE]:
        result.notes.append(Note(f"These classes have too few points to show where they lie: {listing(rare)}."))


@dataclass(frozen=True)
class ClassModel(Model):
    """The fitted members and their blend. `votes` has each point of `index` as predicted without its fold."""

    encoding: Encoding
    numbers: Integers
    members: Classifiers
    blend: ClassBlend
    index: pd.Index
    votes: Floats
    observed: Integers
    """Each point's class, as a position in `numbers`."""

    def predict(self, places: Places) -> Classes:
        votes = self.members.votes(self.encoding(places))
        return Classes(self.blend.probabilities(votes, self.members.shares), self.numbers)

    def blend_of(self, chosen: Mask) -> ClassBlend:
        """The blend that some of the points call for."""
        return ClassBlend.fit(self.votes[:, chosen], self.observed[chosen], self.members.shares)

    def held_out(self, training: Training) -> dict[str, Folds]:
        folds: Folds = []
        for fold in np.unique(training.map_folds):
            held = training.map_folds == fold
            probabilities = self.blend_of(~held).probabilities(self.votes[:, held], self.members.shares)
            folds.append((held, Classes(probabilities, self.numbers)))
        return {"cv_map": folds}

    def record(self, training: Training, result: Result) -> None:
        result.measure("weight", {"process": self.blend.weight, "forest": 1 - self.blend.weight})
        result.model |= {"blend": vars(self.blend), "neighbours": self.members.process.neighbours or "all"}
