"""Calibrating a model on spectra whose lab values may be intervals or censored, with an honest cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, Integers, chunks
from bis.stats.trends.learners import CubistModel, LinearModel, folds_of

Fit = Callable[[Floats, Floats, Integers], CubistModel | LinearModel]
"""Fits a model to features (n, p) and values (n,), given each row's group (n,)."""
_MOST_SCANS = 10


def related(features: Floats, values: Floats, *labels: Integers) -> Integers:
    """Number the groups (n,) of spectra (n, p) that cross-validation must hold out together.

    Spectra are related if they share one of the `labels` (n,), or if they look like repeated scans of one sample: they
    have the same lab value (n,), and no spectrum with another value is nearer. A value of NaN equals no other.
    """
    links = []
    for label in labels:
        _, first, position = np.unique(label, return_index=True, return_inverse=True)
        links.append(np.array([np.arange(len(label)), first[position]]))
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True, equal_nan=False)
    shared = np.flatnonzero(counts[position] > 1)
    for rows in (shared[part] for part in chunks(len(shared), 512)):
        gaps, same = cdist(features[rows], features), values[rows, None] == values
        near = np.nonzero(same & (gaps <= np.where(same, np.inf, gaps).min(axis=1, keepdims=True)))
        is_scan = np.bincount(near[0], minlength=len(rows))[near[0]] <= _MOST_SCANS
        links.append(np.array([rows[near[0]], near[1]])[:, is_scan])
    pairs = np.hstack([np.zeros((2, 1), int), *links])
    graph = sparse.coo_matrix((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(values),) * 2)
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def completed(predicted: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The expected values (n,) and variances (n,) of lab values between `low` and `high`, given held-out predictions.

    The errors are taken to be normal, with a variance that is found by expectation-maximisation.
    """
    from scipy.stats import truncnorm

    inexact = low < high
    values, variances = np.clip(predicted, low, high), np.zeros(len(low))
    for _ in range(8 * inexact.any()):
        spread, centre = np.sqrt(np.mean((values - predicted) ** 2 + variances)) + 1e-12, predicted[inexact]
        limits = (np.array([low[inexact], high[inexact]]) - centre) / spread
        mean, variance = truncnorm.stats(*limits, moments="mv")
        values[inexact] = np.clip(centre + spread * np.nan_to_num(mean), low[inexact], high[inexact])
        variances[inexact] = spread**2 * np.clip(np.nan_to_num(variance), 0, 1)
    return values, variances


@dataclass(frozen=True)
class Library:
    """Preprocessed spectra (n, p), the bounds (n,) of their lab values, and the groups (n,) of related spectra."""

    features: Floats
    low: Floats
    high: Floats
    groups: Integers

    def without(self, held: np.ndarray) -> "Library":
        """The library without some of its rows."""
        return Library(self.features[~held], self.low[~held], self.high[~held], self.groups[~held])

    def fitted(self, fit: Fit, seed: int) -> CubistModel | LinearModel:
        """Fit a model. An interval or a censored value enters as what partial least squares expects it to be."""
        values: Floats = np.where(np.isfinite(self.low), self.low, self.high) / 2
        values = values + np.where(np.isfinite(self.high), self.high, self.low) / 2
        if (self.low < self.high).any():
            count = LinearModel.fit(self.features, values, None, self.groups, seed).components
            folds, predicted = folds_of(self.groups, seed) % 5, np.empty(len(values))
            if (exact := self.low == self.high).sum() >= 10:  # from this start a few rounds are enough
                start = LinearModel.fit(self.features[exact], values[exact], count, self.groups[exact], seed)
                values = np.clip(start.predict(self.features), self.low, self.high)
            for _ in range(4):
                for held in (folds == fold for fold in np.unique(folds)):
                    model = LinearModel.fit(self.features[~held], values[~held], count, self.groups[~held], seed)
                    predicted[held] = model.predict(self.features[held])
                values = completed(predicted, self.low, self.high)[0]
        return fit(self.features, values, self.groups)


def shared_error(errors: Floats, groups: Integers, levels: Floats) -> float:
    """The standard deviation of the error in the mean of a model's predictions.

    It is the largest of three estimates: the standard error of the mean of the held-out `errors` (n,), taken as
    independent or in their `groups` (n,), and the jackknife of the mean predictions `levels` (k,) of the k folds.
    """
    of_mean = np.sqrt(max(np.sum(errors**2), np.sum(np.bincount(groups, errors) ** 2))) / len(errors)
    return float(max(of_mean, np.sqrt((len(levels) - 1) * np.var(levels))))
