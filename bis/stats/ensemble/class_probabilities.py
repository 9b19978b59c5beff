"""Probabilities of classes: from extra trees and from kriging their indicators, blended by the logarithmic score."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bis.stats.arrays import Floats, Integers
from bis.stats.ensemble.forest import DIRECTIONS
from bis.stats.ensemble.kernel import Kernel, fit_kernel
from bis.stats.ensemble.process import Process

_TREES = 100


@dataclass(frozen=True)
class Classifiers:
    """Both members, fitted to points that each have one of k classes. `shares` (k,) are those of the points."""

    process: Process
    trees: list[Any]
    shares: Floats
    is_ordered: bool

    @classmethod
    def fit(
        cls,
        inputs: Floats,
        indicators: Floats,
        is_ordered: bool,
        weights: Floats,
        neighbours: int | None,
        seed: int,
        kernel: Kernel | None = None,
    ) -> "Classifiers":
        """Fit to `indicators` (n, k) of 0 and 1. `weights` are those of the covariates, before the data is seen.

        Ordered classes are learned by their running sums, so that a near miss is a smaller error than a far one.
        """
        from sklearn.tree import ExtraTreeRegressor

        shares, exact = indicators.mean(axis=0), np.zeros(len(inputs))
        targets = indicators.cumsum(axis=1) if is_ordered else indicators
        if kernel is None:  # one kernel serves all the classes. It is fitted to their strongest contrast.
            contrast = np.linalg.svd(targets - targets.mean(axis=0), full_matrices=False)[0][:, 0]
            kernel = fit_kernel(inputs, contrast * np.sqrt(len(inputs)), exact, weights)
        leaf = max(2, len(inputs) // 5000)
        features = _features(inputs)
        trees = [  # scikit-learn's own forests reset the filters of warnings, which is not safe in threads
            ExtraTreeRegressor(min_samples_leaf=leaf, max_features=0.5, random_state=own).fit(features, targets).tree_
            for own in np.random.RandomState(seed).randint(2**31 - 1, size=_TREES)
        ]
        process = Process(kernel, inputs, indicators - shares, exact, neighbours)
        return cls(process, trees, shares, is_ordered)

    def votes(self, inputs: Floats) -> Floats:
        """Each member's probabilities (2, m, k)."""
        features = _features(inputs)
        grown = np.reshape(sum(tree.predict(features) for tree in self.trees), (len(inputs), -1)) / len(self.trees)
        grown = np.diff(grown, axis=1, prepend=0) if self.is_ordered else grown
        found = np.maximum([self.process.means(inputs) + self.shares, grown], 0)
        return np.asarray(found / found.sum(axis=2, keepdims=True))


def _features(inputs: Floats) -> Floats:
    return np.hstack([inputs[:, 2:], inputs[:, :2] @ DIRECTIONS]).astype(np.float32)


@dataclass(frozen=True)
class ClassBlend:
    """The process has this `weight`. The blend is raised to a `power`, and every class keeps a share of `doubt`."""

    weight: float = 0.5
    power: float = 1.0
    doubt: float = 0.03

    def probabilities(self, votes: Floats, shares: Floats) -> Floats:
        """The probabilities (m, k) from the members' votes. The doubt goes to the classes by their `shares`."""
        found = (self.weight * votes[0] + (1 - self.weight) * votes[1]) ** self.power
        return np.asarray((1 - self.doubt) * found / found.sum(axis=1, keepdims=True) + self.doubt * shares)

    @classmethod
    def fit(cls, votes: Floats, true: Integers, shares: Floats) -> "ClassBlend":
        """The blend that makes held-out classes (n,) likeliest. Few points keep it near an even one."""
        step = len(true) // 5000 + 1
        votes, true = votes[:, ::step], true[::step]

        def loss(blend: ClassBlend) -> float:
            chances = blend.probabilities(votes, shares)[np.arange(len(true)), true]
            return float(8 * (blend.weight - 0.5) ** 2 + 8 * np.log(blend.power) ** 2 - np.log(chances).sum())

        trials = product((0.1, 0.3, 0.5, 0.7, 0.9), (0.8, 1, 1.2, 1.5, 1.9, 2.5), (0.005, 0.015, 0.04, 0.1, 0.25, 0.6))
        return min((cls(*each) for each in trials), key=loss)
