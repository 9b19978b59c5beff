"""The members of the ensemble, fitted to training data: a Gaussian process, and a forest that builds on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from bis.errors import BisError, TooLittleDataError, counted
from bis.methods.ensemble.history import History
from bis.methods.pipeline.surface import Places, source_of
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, chunks
from bis.stats.ensemble.blend import Votes
from bis.stats.ensemble.curves import SCORES
from bis.stats.ensemble.forest import POINTS_FOR_CONTEXT, QuantileForest, features_at, shown_with_gaps
from bis.stats.ensemble.process import ALL_BY_DEFAULT, DEFAULT_NEIGHBOURS, Process, fit_process
from bis.stats.geostatistics.censoring import ValueBounds
from bis.stats.geostatistics.kriging import Prediction

FEWEST_PLACES = 8
MOST_CLASSES = 40
MOST_AT_ONCE, MOST_NEIGHBOURS = 5000, 256
_CELLS_AT_ONCE = 16_384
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
    shares: Floats
    """Each covariate's weight before the values are seen. Those that repeat each other share one weight."""

    @classmethod
    def of(cls, training: Training) -> "Encoding":
        """Covariates that are the same at all the points are passed over."""
        places, categorical = training.places, training.surface.categorical
        varied = {name: values for name, values in places.covariates.items() if np.ptp(values) > 0}
        derived = [name for name in varied if source_of(name) != name]
        continuous = [name for name in varied if name not in (*categorical, *derived)]
        classes = []
        for name, values in varied.items():
            if name in categorical:
                codes, counts = np.unique(values, return_counts=True)
                commonest = codes[np.argsort(-counts, kind="stable")[:MOST_CLASSES]]
                classes += [(name, code) for code in commonest]
        columns = np.column_stack([places.xy, *(varied[name] for name in continuous)])
        scale = columns.std(axis=0)
        scale[:2] = np.sqrt(np.mean(scale[:2] ** 2)) or 1.0  # x and y share a scale, so that distances keep their shape
        encoding = cls(continuous, classes, derived, columns.mean(axis=0), scale, np.empty(0))
        return replace(encoding, shares=encoding._shares(encoding(places)))

    def __call__(self, places: Places) -> Floats:
        columns = np.column_stack([places.xy, *(places.covariates[name] for name in self.continuous)])
        columns = (columns - self.centre) / self.scale
        columns[:, 2:] = _FURTHEST * np.tanh(columns[:, 2:] / _FURTHEST)
        return np.column_stack([columns, *(places.covariates[name] == code for name, code in self.classes)])

    def extras(self, places: Places) -> Floats:
        """The columns (m, d) that only the forest sees."""
        return np.array([places.covariates[name] for name in self.derived], np.float32).reshape(-1, len(places)).T

    def _shares(self, inputs: Floats) -> Floats:
        count = len(self.continuous)
        repeats = np.sum(np.atleast_2d(np.corrcoef(inputs[:, 2 : 2 + count].T)) ** 2, axis=0) if count else np.empty(0)
        total = np.sum(1 / repeats) + len({name for name, _ in self.classes})
        return np.r_[1 / repeats, np.ones(len(self.classes))] / (total or 1.0)


@dataclass(frozen=True)
class Members:
    """The process works on values that were standardised by `centre` and `scale`. `expected` has those of its points.

    Without a forest, the process stands in for it. With a `history`, both have learned only what lasts.
    """

    encoding: Encoding
    centre: float
    scale: float
    process: Process
    expected: Floats
    forest: QuantileForest | None
    history: History | None

    def vote(self, places: Places, year: int | None = None) -> Votes:
        """Both members' predictions. Places that have no years of their own are of this `year`."""
        parts = [self._vote(places.take(part)) for part in chunks(len(places), _CELLS_AT_ONCE)]
        mean, sd, curves, distance = map(np.concatenate, zip(*parts, strict=True))
        votes = Votes(self.centre + self.scale * mean, self.scale * sd, curves, self.encoding.scale[0] * distance)
        if not self.history:
            return votes
        years = np.full(len(places), year, float) if places.years is None else places.years
        return self.history.put_back(votes, places, years)

    def _vote(self, places: Places) -> tuple[Floats, Floats, Floats, Floats]:
        has_context = len(self.expected) >= POINTS_FOR_CONTEXT
        seen = features_at(self.process, self.expected, self.encoding(places), has_context)
        mean, sd = seen.kriged.mean, np.sqrt(seen.kriged.variance)
        if self.forest:
            curves = self.forest.predict(np.ascontiguousarray(np.hstack([seen.features, self.encoding.extras(places)])))
        else:
            curves = self.centre + self.scale * (mean[:, None] + sd[:, None] * SCORES)
        return mean, sd, curves, seen.distance


def refuse_too_few_places(training: Training) -> None:
    """Refuse points that are too few for the ensemble."""
    if training.place_count < FEWEST_PLACES:
        raise TooLittleDataError(
            f"Too few points: they lie at {counted(training.place_count, 'place')}, and the ensemble needs at least "
            f"{FEWEST_PLACES}.",
            "Load more, or use more surveys.",
        )


def neighbour_count(asked: int | Literal["all"] | None, points: int) -> int | None:
    """How many neighbours the process predicts from, or None for all the points."""
    if asked is None:
        return None if points <= ALL_BY_DEFAULT else DEFAULT_NEIGHBOURS
    count = points if asked == "all" else min(asked, points)
    if count > (MOST_AT_ONCE if count == points else MOST_NEIGHBOURS):
        raise BisError(f"Predicting from {count:,} points at once needs too much time.", "Leave neighbours out.")
    return None if count == points else count


class BeforeForest(NamedTuple):
    """The members without a forest, a likely true value (n,) of each point, and what grows a number of trees."""

    members: Members
    true_values: Floats
    with_trees: Callable[[int], Members]


def fit_members(
    training: Training,
    neighbours: int | None,
    seed: int,
    whole: Members | None = None,
    keep_kernel: bool = False,
) -> BeforeForest:
    """Fit the process. The forest is grown when it is asked for, which may be while the process is being tested.

    The searches start where those for the `whole` data ended, or with `keep_kernel` stay there.
    """
    history = None
    drift: Floats | float = 0.0
    if training.year:
        history = History.fit(training, whole.history if whole else None, keep_kernel)
        drift = at_points = history.drift(training.places, history.years)
        training = training.minus(at_points)

    values, unscaled = training.values, training.value_bounds
    if whole:
        encoding, centre, scale = whole.encoding, whole.centre, whole.scale
    else:
        encoding = Encoding.of(training)
        is_precise = unscaled.error_variance <= np.median(unscaled.error_variance)
        centre = values.mean()
        scale = values[is_precise].std() or values.std() or 1.0
    inputs = encoding(training.places)
    bounds = ValueBounds(
        (unscaled.low - centre) / scale, (unscaled.high - centre) / scale, unscaled.error_variance / scale**2
    )
    guess = Prediction((values - centre) / scale, training.error_variance / scale**2)
    start = whole.process.kernel if whole else None
    process = fit_process(inputs, guess, bounds, encoding.shares, neighbours, start, keep_kernel)

    # The forest sees each point several times, each with another gap around it and another draw of its true value.
    random = np.random.default_rng(seed)
    gap_sides = _sides_of_gaps(training) / encoding.scale[0]
    drawn = _true_values(process, bounds, random.random((len(gap_sides), len(values))))
    true_values = np.where(drawn == bounds.low, unscaled.low, centre + scale * drawn)  # an exact value keeps its digits
    expected = drawn.mean(axis=0)
    members = Members(encoding, float(centre), float(scale), process, expected, None, history)

    def with_trees(trees: int) -> Members:
        if not trees:
            return members
        features, predicted = shown_with_gaps(process, expected, training.place_numbers, gap_sides, random)
        features = np.dstack([features, np.tile(encoding.extras(training.places), (len(gap_sides), 1, 1))])
        # Among few points the trees split where the error in the property's own unit is largest. Among many they
        # see the process's prediction, and learn mostly what that misses.
        is_many = len(values) >= POINTS_FOR_CONTEXT
        guide = drawn - predicted / 2 if is_many else training.transform.backward(true_values)
        return replace(members, forest=QuantileForest.fit(features, true_values, guide, trees, seed))

    return BeforeForest(members, true_values[0] + drift, with_trees)


def _sides_of_gaps(training: Training) -> Floats:
    """From no gap to one that leaves a point as far from the others as the remoter cells of the map are."""
    copies = 3 if training.is_trial else int(np.clip(150_000 // len(training.rows), 3, 6))
    distances = training.cell_distances
    widest = 4 * np.quantile(distances, 0.75) if len(distances) else 0.0
    return np.r_[0, widest / 50 ** ((np.arange(copies - 1) + 0.5) / copies)]


def _true_values(process: Process, bounds: ValueBounds, chances: Floats) -> Floats:
    """Draws (c, n) of the points' true values, given their bounds, their known errors and the other points."""
    is_unsure = bounds.inexact | (bounds.error_variance > 0)
    if not is_unsure.any():
        return np.tile(bounds.low, (len(chances), 1))
    from_others = process.leave_one_out(is_unsure)
    variance = np.maximum(from_others.variance - process.error_variance, process.kernel.nugget)
    return bounds.drawn(Prediction(from_others.mean, variance), chances)
