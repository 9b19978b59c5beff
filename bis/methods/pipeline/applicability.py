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
    known, cells = training.places.covariates, training.surface.sample.only(model.rasters(training))
    names = [name for name in model.rasters(training) if name in known and not name.startswith("@")]
    cells = cells.take(slice(_CELLS_SHUFFLED))
    cells = cells if (reached := model.reaches(cells)) is None else cells.take(reached)
    if not names or len(cells) < 2:
        return dict.fromkeys(names, 0.0)
    trials = {
        name: np.concatenate([np.roll(values, int(source_of(name) == shuffled)) for shuffled in ("", *names)])
        for name, values in cells.covariates.items()
    }
    found = model.predict(replace(cells, xy=np.tile(cells.xy, (len(names) + 1, 1)), covariates=trials))
    means = np.clip(found.signature(), *training.measured.bounds).reshape(len(names) + 1, -1)
    moved = dict(zip(names, np.sqrt(np.mean((means[1:] - means[0]) ** 2, axis=1)).tolist(), strict=True))
    result.measure("importance", moved)
    if len(names) > 1:
        first = sorted(names, key=lambda name: -moved[name])[:3]
        named = listing(f"{name} ({amount(moved[name], training.measured.unit)})" for name in first)
        result.summary.append(f"The covariates that move the map most are {named}.")
    return moved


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
        places, folds, most = training.places, training.map_folds, max(importance.values(), default=0)
        scales, classes = {}, {}
        for name, moved in importance.items():
            values, weight = places.covariates[name], moved / most if most > 0 else 1.0
            if name in training.surface.categorical:
                scales[name], classes[name] = weight, np.unique(values)
            elif np.ptp(values):
                scales[name] = weight / float(values.std())
        first = np.unique(training.place_numbers, return_index=True)[1]
        found = cls(Reach.of(places.xy[first], folds[first]), None, scales, classes)
        if not scales:
            return found
        some = first[np.random.default_rng(0).permutation(len(first))[:_MOST_REFERENCES]]
        return replace(found, in_covariates=Reach.of(found._positions(places.take(some)), folds[some], ALIKE))

    def updated(self, training: Training) -> "Applicability":
        """The same limits, around other points."""
        return replace(self, in_space=replace(self.in_space, tree=cKDTree(training.places.xy)))

    def _positions(self, places: Places) -> Floats:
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
