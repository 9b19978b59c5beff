"""The members of the ensemble, fitted to training data: a Gaussian process, and a forest that builds on it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from bis.errors import BisError
from bis.methods.pipeline.surface import Places, source_of
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, chunks
from bis.stats.ensemble.blend import Votes
from bis.stats.ensemble.curves import SCORES
from bis.stats.ensemble.forest import POINTS_FOR_CONTEXT, QuantileForest, features_at, shown_with_gaps
from bis.stats.ensemble.process import ALL_BY_DEFAULT, DEFAULT_NEIGHBOURS, Process, fit_process
from bis.stats.geostatistics.censoring import Limits
from bis.stats.geostatistics.kriging import Prediction

FEWEST_PLACES = 8
MOST_CLASSES = 40
MOST_AT_ONCE, MOST_NEIGHBOURS = 5000, 256
_FURTHEST = 4
"""A covariate is bent toward this many standard deviations, so that no trend runs away."""


@dataclass(frozen=True)
class Encoding:
    """Turns places into standardised inputs: the position, the continuous covariates, and a 0 or 1 for each class."""

    continuous: list[str]
    classes: list[tuple[str, float]]
    derived: list[str]
    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, training: Training) -> "Encoding":
        """Covariates that are the same at all the points are passed over."""
        places, categorical = training.places, training.surface.categorical
        varied = {name: each for name, each in places.covariates.items() if np.ptp(each) > 0}
        derived = [name for name in varied if source_of(name) != name]
        continuous, classes = [name for name in varied if name not in (*categorical, *derived)], []
        for name in (name for name in varied if name in categorical):
            codes, counts = np.unique(varied[name], return_counts=True)
            classes += [(name, code) for code in codes[np.argsort(-counts, kind="stable")[:MOST_CLASSES]]]
        columns = np.column_stack([places.xy, *(varied[name] for name in continuous)])
        scale = columns.std(axis=0)
        scale[:2] = np.sqrt(np.mean(scale[:2] ** 2)) or 1.0
        return cls(continuous, classes, derived, columns.mean(axis=0), scale)

    def __call__(self, places: Places) -> Floats:
        columns = np.column_stack([places.xy, *(places.covariates[name] for name in self.continuous)])
        columns = (columns - self.centre) / self.scale
        columns[:, 2:] = _FURTHEST * np.tanh(columns[:, 2:] / _FURTHEST)
        return np.column_stack([columns, *(places.covariates[name] == code for name, code in self.classes)])

    def extras(self, places: Places) -> Floats:
        """The columns (m, d) that only the forest sees."""
        return np.array([places.covariates[name] for name in self.derived], np.float32).reshape(-1, len(places)).T

    def shares(self, inputs: Floats) -> Floats:
        """Each covariate's weight before the values are seen. Those that repeat each other share one weight."""
        count = len(self.continuous)
        repeats = np.sum(np.atleast_2d(np.corrcoef(inputs[:, 2 : 2 + count].T)) ** 2, axis=0) if count else np.empty(0)
        total = np.sum(1 / repeats) + len({name for name, _ in self.classes})
        return np.r_[1 / repeats, np.ones(len(self.classes))] / (total or 1.0)


@dataclass(frozen=True)
class Members:
    """The process works on values that were standardised by `centre` and `scale`. `expected` has those of its points.

    Without a forest, the process stands in for it.
    """

    encoding: Encoding
    centre: float
    scale: float
    process: Process
    expected: Floats
    forest: QuantileForest | None
    has_zeros: bool

    def vote(self, places: Places) -> Votes:
        """Both members' predictions."""
        parts = [self._vote(places.take(part)) for part in chunks(len(places), 16_384)]
        mean, sd, curves, presence = map(np.concatenate, zip(*parts, strict=True))
        return Votes(self.centre + self.scale * mean, self.scale * sd, curves, presence)

    def _vote(self, places: Places) -> tuple[Floats, Floats, Floats, Floats]:
        features, found = features_at(
            self.process, self.expected, self.encoding(places), len(self.expected) >= POINTS_FOR_CONTEXT
        )
        sd, presence = np.sqrt(found.variance), np.ones(len(places))
        if self.forest:
            curves, above = self.forest.predict(
                np.ascontiguousarray(np.hstack([features, self.encoding.extras(places)]))
            )
            return found.mean, sd, curves, above if self.has_zeros else presence
        return found.mean, sd, self.centre + self.scale * (found.mean[:, None] + sd[:, None] * SCORES), presence


def neighbour_count(asked: int | Literal["all"] | None, points: int) -> int | None:
    """How many neighbours the process predicts from, or None for all the points."""
    if asked is None:
        return None if points <= ALL_BY_DEFAULT else DEFAULT_NEIGHBOURS
    count = points if asked == "all" else min(asked, points)
    if count > (MOST_AT_ONCE if count == points else MOST_NEIGHBOURS):
        raise BisError(f"Predicting from {count:,} points at once needs too much time. Leave neighbours out.")
    return None if count == points else count


def fit_members(
    training: Training, neighbours: int | None, has_zeros: bool, trees: int, seed: int, like: Members | None = None
) -> tuple[Members, Floats]:
    """Fit both members. The kernel is that of `like`, if given. Also returns a likely true value (n,) of each point."""
    encoding, values, limits = like.encoding if like else Encoding.of(training), training.values, training.limits
    is_firm = limits.error_variance <= np.median(limits.error_variance)
    centre, scale = (like.centre, like.scale) if like else (values.mean(), values[is_firm].std() or values.std() or 1.0)
    inputs, random = encoding(training.places), np.random.default_rng(seed)
    limits = Limits((limits.low - centre) / scale, (limits.high - centre) / scale, limits.error_variance / scale**2)
    guess = Prediction((values - centre) / scale, training.error_variance / scale**2)
    kernel = like.process.kernel if like else None
    process = fit_process(inputs, guess, limits, encoding.shares(inputs), neighbours, kernel)

    sides = _sides_of_gaps(training) / encoding.scale[0]
    drawn = _true_values(process, limits, random.random((len(sides), len(values))))
    # Zeros stay exactly zero, which standardising and back would not leave them.
    is_known = (drawn == limits.low) | (has_zeros & (values == 0) & ~limits.inexact)
    true = np.where(is_known, training.limits.low, centre + scale * drawn)
    expected, forest = drawn.mean(axis=0), None
    if trees:
        features, predicted = shown_with_gaps(process, expected, training.place_numbers, sides, random)
        features = np.dstack([features, np.tile(encoding.extras(training.places), (len(sides), 1, 1))])
        guide = drawn - predicted / 2 if len(values) >= POINTS_FOR_CONTEXT else drawn
        if has_zeros and training.transform == "none":  # or the few deep places would decide every split
            guide = np.sqrt(np.maximum(true, 0)) - np.sqrt(np.maximum(centre + scale * predicted, 0)) / 2
        forest = QuantileForest.fit(features, true, guide, trees, seed)
    return Members(encoding, float(centre), float(scale), process, expected, forest, has_zeros), true[0]


def _sides_of_gaps(training: Training) -> Floats:
    """From no gap to one that leaves a point as far from the others as the remoter cells of the map are."""
    copies = 3 if training.is_trial else int(np.clip(150_000 // len(training.rows), 3, 6))
    distances = training.cell_distances
    widest = 4 * np.quantile(distances, 0.75) if len(distances) else 0.0
    return np.r_[0, widest / 50 ** ((np.arange(copies - 1) + 0.5) / copies)]


def _true_values(process: Process, limits: Limits, chances: Floats) -> Floats:
    """Draws (c, n) of the points' true values, given their limits, their known errors and the other points."""
    drawn, unsure = np.tile(limits.low, (len(chances), 1)), limits.inexact | (limits.error_variance > 0)
    if unsure.any():
        others, own, chance = process.leave_one_out(unsure), limits.take(unsure), chances[:, unsure]
        mean = others.mean[unsure]
        variance = np.maximum(others.variance - process.error_variance, process.kernel.nugget)[unsure]
        first, last = (ndtr((each - mean) / np.sqrt(variance)) for each in (own.low, own.high))
        within = mean + np.sqrt(variance) * ndtri(np.clip(first + chance * (last - first), 1e-12, 1 - 1e-12))
        gain = variance / (variance + own.error_variance)
        measured = np.where(own.inexact, mean, own.low)
        around = mean + gain * (measured - mean) + np.sqrt(variance * (1 - gain)) * ndtri(np.maximum(chance, 1e-12))
        drawn[:, unsure] = np.where(own.inexact, np.clip(within, own.low, own.high), around)
    return drawn
