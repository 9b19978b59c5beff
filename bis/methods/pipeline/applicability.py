"""Which covariates matter to a map, and where its stated accuracy holds (Meyer and Pebesma 2021)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from bis.errors import listing
from bis.methods.base.result import Layer, Result, amount
from bis.methods.pipeline.method import Model
from bis.methods.pipeline.surface import Places, source_of
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Mask
from bis.stats.geostatistics.map_folds import ALIKE, Reach

APPLICABLE = Layer("Where the stated accuracy holds", classes={0: "a guess", 1: "applicable"})
_CELLS_SHUFFLED = 300
_MOST_REFERENCES = 3000


def importances(model: Model, training: Training, result: Result) -> dict[str, float]:
    """For each covariate, the root mean square by which the map moves when that covariate is shuffled among cells."""
    rasters = model.rasters(training)
    at_points = training.places.covariates
    names = [name for name in rasters if name in at_points and not name.startswith("@")]
    cells = training.surface.sample.only(rasters).take(slice(_CELLS_SHUFFLED))
    if (reached := model.reaches(cells)) is not None:
        cells = cells.take(reached)
    if not names or len(cells) < 2:
        return dict.fromkeys(names, 0.0)

    # The cells are in a random order, so moving a covariate on by one cell shuffles it.
    trials = [cells]
    for shuffled in names:
        covariates = {
            name: np.roll(values, 1) if source_of(name) == shuffled else values
            for name, values in cells.covariates.items()
        }
        trials.append(replace(cells, covariates=covariates))
    predicted = model.predict(Places.joined(trials))
    maps = np.clip(predicted.signature(), *training.measured.bounds).reshape(len(trials), -1)
    movements = np.sqrt(np.mean((maps[1:] - maps[0]) ** 2, axis=1))
    importance = dict(zip(names, movements.tolist(), strict=True))

    result.measure("importance", importance)
    if len(names) > 1:
        foremost = sorted(names, key=lambda name: -importance[name])[:3]
        named = listing(f"{name} ({amount(importance[name], training.measured.unit)})" for name in foremost)
        result.summary.append(f"The covariates that move the map most are {named}.")
    return importance


@dataclass(frozen=True)
class Applicability:
    """A place is applicable if it is as near to the points as held-out points were, in space and in the covariates.

    A class that no point has is never applicable.
    """

    in_space: Reach
    in_covariates: Reach | None
    scales: dict[str, float]
    classes: dict[str, Floats]

    @classmethod
    def of(cls, training: Training, importance: dict[str, float]) -> "Applicability":
        """The covariates are standardised, and weighted by their importance."""
        places, folds = training.places, training.map_folds
        greatest = max(importance.values(), default=0)
        scales, classes = {}, {}
        for name, movement in importance.items():
            values = places.covariates[name]
            weight = movement / greatest if greatest > 0 else 1.0
            if name in training.surface.categorical:
                scales[name] = weight
                classes[name] = np.unique(values)
            elif np.ptp(values):
                scales[name] = weight / float(values.std())
        one_per_place = training.first_at_each_place
        by_distance = cls(Reach.of(places.xy[one_per_place], folds[one_per_place]), None, scales, classes)
        if not scales:
            return by_distance
        references = one_per_place[np.random.default_rng(0).permutation(len(one_per_place))[:_MOST_REFERENCES]]
        in_covariates = Reach.of(by_distance._positions(places.take(references)), folds[references], ALIKE)
        return replace(by_distance, in_covariates=in_covariates)

    def updated(self, training: Training) -> "Applicability":
        """The same reach, around other points."""
        return replace(self, in_space=replace(self.in_space, tree=cKDTree(training.places.xy)))

    def _positions(self, places: Places) -> Floats:
        """The places in the space of the covariates, where each class has an axis of its own."""
        columns = {name: places.covariates[name][:, None] for name in self.scales}
        columns |= {name: columns[name] == codes for name, codes in self.classes.items()}
        return np.hstack([columns[name] * scale for name, scale in self.scales.items()])

    def holds(self, places: Places) -> Mask:
        """Which places (m,) are applicable."""
        inside = self.in_space.holds(places.xy)
        for name, codes in self.classes.items():
            inside &= np.isin(places.covariates[name], codes)
        if self.in_covariates and inside.any():
            inside[inside] = self.in_covariates.holds(self._positions(places.take(inside)))
        return inside
