"""A quantile forest (Meinshausen 2006) of extra trees, which also sees the observations around each place.

A point usually has neighbours much closer than a cell of the map has. Trees that learned from those would trust a
neighbour too much. So each point is shown to them several times, with squares of different sizes around it hidden.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bis.stats.arrays import Floats, Integers, as_complex, chunks, ranks_of
from bis.stats.ensemble.curves import LEVELS
from bis.stats.ensemble.process import Process
from bis.stats.geostatistics.kriging import Prediction

POINTS_FOR_CONTEXT = 200
"""The trees see a place's surroundings only from so many points on. Among fewer they take chance patterns for real."""
_AROUND = 16  # the nearest points that make up a place's surroundings
_FOLDS = 8
_KEPT_IN_LEAF = 8
_MOST_LEAVES = 8000  # about; with more points the leaves grow, so that the trees' memory does not
_TARGETS_AT_ONCE = 4096
DIRECTIONS = np.array([np.cos(np.arange(4) * np.pi / 4), np.sin(np.arange(4) * np.pi / 4)])
"""Four axes (2, 4), 45 degrees apart. On x and y alone, trees would cut a map into north-south and east-west strips."""


class Seen(NamedTuple):
    """What the trees see of m targets, the process's prediction there, and the distance to the nearest point."""

    features: Floats
    kriged: Prediction
    distance: Floats


def features_at(process: Process, values: Floats, targets: Floats, has_context: bool) -> Seen:
    """The surroundings of each target. `values` are those of the process's points."""
    distances, nearest = process.nearest(targets, max(process.neighbours or 0, _AROUND))
    kriged = process.predict(targets, nearest)
    context = _context(process, values, targets, kriged, distances, nearest) if has_context else []
    return Seen(_features(targets, context), kriged, distances[:, 0])


def _features(targets: Floats, context: list[Floats]) -> Floats:
    return np.column_stack([targets[:, 2:], targets[:, :2] @ DIRECTIONS, *context]).astype(np.float32)


def _context(
    process: Process, values: Floats, targets: Floats, kriged: Prediction, distances: Floats, nearest: Integers
) -> list[Floats]:
    """Columns on the process's prediction, and on the values and the covariates of the nearest points."""
    distances, nearest = distances[:, :_AROUND], nearest[:, :_AROUND]
    around = values[nearest]
    # Inverse distance weights, with a tenth of the radius added so that a very near point does not take them all.
    weights = (distances + distances[:, -1:] / 10 + 1e-9) ** -1.5
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * around, axis=1)
    sd = np.sqrt(np.sum(weights * (around - mean[:, None]) ** 2, axis=1))
    summaries = [mean, sd, around.min(axis=1), around.max(axis=1), around[:, 0], around[:, :4].mean(axis=1)]
    covariates_around = np.einsum("ij,ijk->ik", weights, process.inputs[:, 2:][nearest])
    return [kriged.mean, kriged.variance, distances[:, 0], *summaries, targets[:, 2:] - covariates_around]


def shown_with_gaps(
    process: Process, values: Floats, places: Integers, sides: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """The features (c, n, f) and the process's predictions (c, n) of its own points, for each of c sides of gaps.

    Points that are too few to have a context look the same with any gap, and need no predictions.
    """
    xy = process.inputs[np.unique(places, return_index=True)[1], :2]
    folds_by_copy = [_folds_of_squares(xy, side, random)[places] for side in sides]
    predicted = np.zeros((len(sides), len(values)))
    if len(values) < POINTS_FOR_CONTEXT:
        return np.tile(_features(process.inputs, []), (len(sides), 1, 1)), predicted
    features = []
    for copy, folds in enumerate(folds_by_copy):
        by_fold = []
        for fold in np.unique(folds):
            hidden = folds == fold
            targets, (kriged, distances, nearest) = process.inputs[hidden], process.from_the_others(hidden, _AROUND)
            by_fold.append(_features(targets, _context(process, values, targets, kriged, distances, nearest)))
            predicted[copy, hidden] = kriged.mean
        features.append(np.vstack(by_fold)[ranks_of(folds)])
    return np.array(features), predicted


def _folds_of_squares(xy: Floats, side: float, random: np.random.Generator) -> Integers:
    """Deal the squares of a randomly placed lattice to the folds, and give the fold (n,) of each place (n, 2).

    If the `side` is zero, or one square holds over half of the places, each place is dealt by itself.
    """
    squares = np.arange(len(xy))
    if side:
        on_lattice = np.unique(as_complex(np.floor(xy / side + random.random(2))), return_inverse=True)[1]
        if np.bincount(on_lattice).max() <= len(xy) / 2:
            squares = on_lattice
    return (random.permutation(squares.max() + 1) % _FOLDS)[squares]


@dataclass(frozen=True)
class QuantileForest:
    """Trees, and for each a few evenly spaced quantiles (nodes, k) of the values in each of its leaves."""

    trees: list[Any]
    leaves: list[Floats]

    @classmethod
    def fit(cls, features: Floats, values: Floats, guide: Floats, trees: int, seed: int) -> "QuantileForest":
        """Grow trees that predict `guide` (c, n) from features (c, n, f), and fill the leaves with `values` (c, n)."""
        from sklearn import config_context
        from sklearn.tree import ExtraTreeRegressor

        random, for_trees = np.random.default_rng(seed), np.random.RandomState(seed)
        copies, count = values.shape
        order = np.argsort(values, axis=None, kind="stable")
        rows = features.reshape(copies * count, -1)[order]
        ascending = values.ravel()[order].astype(np.float32)
        leaf_size = 2 if count < POINTS_FOR_CONTEXT else max(4, count // _MOST_LEAVES)
        grown, leaves = [], []
        for _ in range(trees):
            shown = random.integers(copies, size=count), np.arange(count)  # a tree sees one copy of each point
            tree = ExtraTreeRegressor(min_samples_leaf=leaf_size, max_features=0.5, random_state=for_trees)
            with config_context(skip_parameter_validation=True):  # it takes as long as growing a small tree
                tree = tree.fit(features[shown], guide[shown], check_input=False).tree_
            grown.append(tree)

            # All the copies fill the leaves. A stable sort by leaf keeps the values ascending within each.
            nodes = tree.apply(rows).astype(np.min_scalar_type(tree.node_count))
            by_leaf = ascending[np.argsort(nodes, kind="stable")]
            sizes = np.bincount(nodes, minlength=tree.node_count)
            steps = np.arange(_KEPT_IN_LEAF) + random.random()
            within_leaf = (sizes[:, None] * steps / _KEPT_IN_LEAF).astype(int)
            leaves.append(by_leaf.take((np.cumsum(sizes) - sizes)[:, None] + within_leaf, mode="clip"))
        return cls(grown, leaves)

    def predict(self, features: Floats) -> Floats:
        """The curves (m, k) at features (m, f)."""
        curves = np.empty((len(features), len(LEVELS)), np.float32)
        for part in chunks(len(features), _TARGETS_AT_ONCE):
            nodes = (tree.apply(features[part]) for tree in self.trees)
            pooled = np.hstack(
                [quantiles.take(leaf, axis=0) for quantiles, leaf in zip(self.leaves, nodes, strict=True)]
            )
            pooled.sort(axis=1)
            curves[part] = pooled[:, (LEVELS * pooled.shape[1]).astype(int)]
        return curves
