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
_MOST_LEAVES = 5000  # about; with more points the leaves grow, so that the trees' memory does not
_MOST_SCORED = 5000
_CANDIDATE_WEIGHTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_CANDIDATE_POWERS = (0.8, 1, 1.2, 1.5, 1.9, 2.5)
_CANDIDATE_DOUBTS = (0.005, 0.015, 0.04, 0.1, 0.25, 0.6)
_PRIOR_STRENGTH = 8  # 1 / (2 sd²) of normal priors with an sd of 0.25, on the weight and on the log of the power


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

        shares = indicators.mean(axis=0)
        no_errors = np.zeros(len(inputs))
        targets = indicators.cumsum(axis=1) if is_ordered else indicators
        if kernel is None:  # one kernel serves all the classes. It is fitted to their strongest contrast.
            contrast = np.linalg.svd(targets - targets.mean(axis=0), full_matrices=False)[0][:, 0]
            kernel = fit_kernel(inputs, contrast * np.sqrt(len(inputs)), no_errors, weights)
        leaf_size = max(2, len(inputs) // _MOST_LEAVES)
        features = _features(inputs)
        trees = []
        # scikit-learn's own forests reset the filters of warnings, which is not safe in threads.
        for tree_seed in np.random.RandomState(seed).randint(2**31 - 1, size=_TREES):
            tree = ExtraTreeRegressor(min_samples_leaf=leaf_size, max_features=0.5, random_state=tree_seed)
            trees.append(tree.fit(features, targets).tree_)
        process = Process(kernel, inputs, indicators - shares, no_errors, neighbours)
        return cls(process, trees, shares, is_ordered)

    def votes(self, inputs: Floats) -> Floats:
        """Each member's probabilities (2, m, k)."""
        features = _features(inputs)
        by_trees = np.reshape(sum(tree.predict(features) for tree in self.trees), (len(inputs), -1)) / len(self.trees)
        if self.is_ordered:
            by_trees = np.diff(by_trees, axis=1, prepend=0)
        by_process = self.process.means(inputs) + self.shares
        votes = np.maximum([by_process, by_trees], 0)
        return np.asarray(votes / votes.sum(axis=2, keepdims=True))


def _features(inputs: Floats) -> Floats:
    """What the trees see of inputs (m, p): the covariates, and the position along four axes."""
    return np.hstack([inputs[:, 2:], inputs[:, :2] @ DIRECTIONS]).astype(np.float32)


@dataclass(frozen=True)
class ClassBlend:
    """The process has this `weight`. The blend is raised to a `power`, and every class keeps a share of `doubt`."""

    weight: float = 0.5
    power: float = 1.0
    doubt: float = 0.03

    def probabilities(self, votes: Floats, shares: Floats) -> Floats:
        """The probabilities (m, k) from the members' votes. The doubt goes to the classes by their `shares`."""
        blended = (self.weight * votes[0] + (1 - self.weight) * votes[1]) ** self.power
        return np.asarray((1 - self.doubt) * blended / blended.sum(axis=1, keepdims=True) + self.doubt * shares)

    @classmethod
    def fit(cls, votes: Floats, true: Integers, shares: Floats) -> "ClassBlend":
        """The blend that makes held-out classes (n,) likeliest. Few points keep it near an even one."""
        step = len(true) // _MOST_SCORED + 1
        votes, true = votes[:, ::step], true[::step]

        def loss(blend: ClassBlend) -> float:
            chances = blend.probabilities(votes, shares)[np.arange(len(true)), true]
            off_even = _PRIOR_STRENGTH * (blend.weight - 0.5) ** 2
            off_plain = _PRIOR_STRENGTH * np.log(blend.power) ** 2
            return float(off_even + off_plain - np.log(chances).sum())

        candidates = product(_CANDIDATE_WEIGHTS, _CANDIDATE_POWERS, _CANDIDATE_DOUBTS)
        return min((cls(weight, power, doubt) for weight, power, doubt in candidates), key=loss)
