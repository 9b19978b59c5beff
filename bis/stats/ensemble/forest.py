"""A quantile forest (Meinshausen 2006) of extra trees, which also sees the observations around each place.

A point usually has neighbours much closer than a cell of the map has. Trees that learned from those would trust a
neighbour too much. So each point is shown to them several times, with squares of different sizes around it hidden.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bis.stats.arrays import Floats, Integers, chunks
from bis.stats.ensemble.curves import LEVELS
from bis.stats.ensemble.process import Process
from bis.stats.geostatistics.kriging import Prediction

POINTS_FOR_CONTEXT = 200
"""The trees see a place's surroundings only from so many points on. Among fewer they take chance patterns for real."""
_AROUND = 16
_FOLDS = 8
_KEPT_IN_LEAF = 8
DIRECTIONS = np.array([np.cos(np.arange(4) * np.pi / 4), np.sin(np.arange(4) * np.pi / 4)])


def features_at(process: Process, values: Floats, targets: Floats, has_context: bool) -> tuple[Floats, Prediction]:
    """What the trees see of each target, and the process's prediction there. `values` are those of its points."""
    distances, nearest = process.nearest(targets, max(process.neighbours or 0, _AROUND))
    found = process.predict(targets, nearest)
    distances, nearest = distances[:, :_AROUND], nearest[:, :_AROUND]
    around, weights = values[nearest], (distances + distances[:, -1:] / 10 + 1e-9) ** -1.5
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * around, axis=1)
    spread = np.sqrt(np.sum(weights * (around - mean[:, None]) ** 2, axis=1))
    local = [mean, spread, around.min(axis=1), around.max(axis=1), around[:, 0], around[:, :4].mean(axis=1)]
    contrasts = targets[:, 2:] - np.einsum("ij,ijk->ik", weights, process.inputs[:, 2:][nearest])
    columns = [targets[:, 2:], targets[:, :2] @ DIRECTIONS]
    if has_context:
        columns += [found.mean, found.variance, distances[:, 0], *local, contrasts]
    return np.column_stack(columns).astype(np.float32), found


def shown_with_gaps(
    process: Process, values: Floats, places: Integers, sides: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """The features (c, n, f) and the process's predictions (c, n) of its own points, for each of c sides of gaps."""
    features, predicted = [], np.empty((len(sides), len(values)))
    xy = process.inputs[np.unique(places, return_index=True)[1], :2]
    for copy, side in enumerate(sides):
        squares = np.floor(xy / side + random.random(2)) @ np.array([1, 1j]) if side else np.arange(len(xy))
        squares = np.unique(squares, return_inverse=True)[1]
        squares = squares if np.bincount(squares).max() <= len(xy) / 2 else np.arange(len(xy))
        folds = (random.permutation(squares.max() + 1) % _FOLDS)[squares][places]
        parts = []
        for held in (folds == fold for fold in np.unique(folds)):
            own, found = features_at(
                process.take(~held), values[~held], process.inputs[held], len(values) >= POINTS_FOR_CONTEXT
            )
            parts.append(own)
            predicted[copy, held] = found.mean
        features.append(np.vstack(parts)[np.argsort(np.argsort(folds, kind="stable"))])
    return np.array(features), predicted


@dataclass(frozen=True)
class QuantileForest:
    """Trees, and for each a few evenly spaced quantiles (nodes, k) of the values in each of its leaves."""

    trees: list[Any]
    leaves: list[Floats]

    @classmethod
    def fit(cls, features: Floats, values: Floats, guide: Floats, trees: int, seed: int) -> "QuantileForest":
        """Grow trees that predict `guide` (c, n) from features (c, n, f), and fill the leaves with `values` (c, n)."""
        from sklearn.tree import ExtraTreeRegressor

        random, (copies, count) = np.random.default_rng(seed), values.shape
        order = np.argsort(values, axis=None, kind="stable")
        rows, ascending = features.reshape(copies * count, -1)[order], values.ravel()[order].astype(np.float32)
        grown, leaves, leaf = [], [], 2 if count < POINTS_FOR_CONTEXT else max(4, count // 8000)
        for _ in range(trees):
            shown = random.integers(copies, size=count), np.arange(count)
            tree = ExtraTreeRegressor(min_samples_leaf=leaf, max_features=0.5, random_state=random.integers(2**31))
            tree = tree.fit(features[shown], guide[shown], check_input=False).tree_
            nodes = tree.apply(rows).astype(np.min_scalar_type(tree.node_count))
            sizes, shares = np.bincount(nodes, minlength=tree.node_count), np.arange(_KEPT_IN_LEAF) + random.random()
            picked = (np.cumsum(sizes) - sizes)[:, None] + (sizes[:, None] * shares / _KEPT_IN_LEAF).astype(int)
            grown.append(tree)
            leaves.append(ascending[np.argsort(nodes, kind="stable")].take(picked, mode="clip"))
        return cls(grown, leaves)

    def predict(self, features: Floats) -> tuple[Floats, Floats]:
        """The curves (m, k) at features (m, f), and the probability (m,) of a value above zero."""
        curves, above = np.empty((len(features), len(LEVELS)), np.float32), np.empty(len(features))
        for part in chunks(len(features), 4096):
            nodes = (tree.apply(features[part]) for tree in self.trees)
            drawn = np.hstack([each.take(own, axis=0) for each, own in zip(self.leaves, nodes, strict=True)])
            drawn.sort(axis=1)
            curves[part] = drawn[:, (LEVELS * drawn.shape[1]).astype(int)]
            above[part] = np.count_nonzero(drawn > 0, axis=1) / drawn.shape[1]
        return curves, above
