"""Calibrating a model on spectra whose lab values may be intervals or censored, with an honest cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, Integers, Mask, chunks
from bis.stats.sensors.averaged_processes import EnsembleModel
from bis.stats.trends.learners import CubistModel, LinearModel, folds_of

Model = CubistModel | LinearModel | EnsembleModel
Fit = Callable[[Floats, Floats, Integers], Model]
"""Fits a model to features (n, p) and values (n,), given each row's group (n,)."""
_MOST_SCANS = 10


def related(features: Floats, values: Floats, *labels: Integers, nearness: float = 1) -> Integers:
    """Number the groups (n,) of spectra (n, p) that cross-validation must hold out together.

    Spectra are related if they share one of the `labels` (n,), or if they look like repeated scans of one sample: they
    have the same lab value (n,), and no spectrum with another value is nearer. A value of NaN equals no other.
    With a `nearness` below 1, they must lie within that share of the distance to any spectrum with another value.
    """
    links = []
    for label in labels:
        _, first, position = np.unique(label, return_index=True, return_inverse=True)
        links.append(np.array([np.arange(len(label)), first[position]]))
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True, equal_nan=False)
    shared = np.flatnonzero(counts[position] > 1)
    centred = features - features.mean(axis=0) if len(shared) else features
    for rows in (shared[part] for part in chunks(len(shared), 512)):
        same = values[rows, None] == values
        gaps = _nearest_gaps(features, centred, rows, same)
        near = np.nonzero(same & (gaps <= nearness * np.where(same, np.inf, gaps).min(axis=1, keepdims=True)))
        is_scan = np.bincount(near[0], minlength=len(rows))[near[0]] <= _MOST_SCANS
        links.append(np.array([rows[near[0]], near[1]])[:, is_scan])
    pairs = np.hstack([np.zeros((2, 1), int), *links])
    graph = sparse.coo_matrix((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(values),) * 2)
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def grouped_samples(
    features: Floats, low: Floats, high: Floats, known: list[Integers], labels: list[Integers]
) -> tuple[Integers, Integers]:
    """Number the groups (n,) of spectra (n, p) as `related` does, and the samples (n,) within the groups.

    The scans of a sample have the same bounds (n,) on their lab value. They share one of the `known` labels (n,) of
    samples, or one of the other `labels` (n,) that never joins different lab values, or they are a few that are much
    alike. A Gaussian process would take the agreement of two scans for proof that there is no noise.
    """
    values, unknown = np.unique(np.column_stack([low, high]), axis=0, return_inverse=True)[1].ravel(), low * np.nan
    known = [*known, *(each for each in labels if len(set(zip(each, values, strict=True))) == len(set(each)))]
    exact = np.where(low == high, low, np.nan)
    alike = related(features, exact, *known)
    close = related(features, exact, *known, nearness=0.5)
    is_chain = np.bincount(close)[close] > _MOST_SCANS  # such as all the soils without carbonate
    scans = np.where(is_chain, len(low) + related(features, unknown, *known), close).astype(int)
    samples = np.unique(scans * len(low) + values, return_inverse=True)[1]
    return related(features, unknown, alike, *labels), samples


def _nearest_gaps(features: Floats, centred: Floats, rows: Integers, same: Mask) -> Floats:
    """The distances (k, n) from some rows to all, as far as the nearest that is not the `same`. The rest are infinite.

    A matrix product finds the near ones quickly, and their distances are then measured exactly.
    """
    sizes = np.einsum("ij,ij->i", centred, centred)
    rough = sizes[rows, None] + sizes - 2 * (centred[rows] @ centred.T)
    is_near = rough <= np.where(same, np.inf, rough).min(axis=1, keepdims=True) + 1e-10 * sizes.max()
    gaps = np.full(rough.shape, np.inf)
    for gap, row, near in zip(gaps, rows, is_near, strict=True):
        gap[near] = cdist(features[[row]], features[near])[0]
    return gaps


def completed(predicted: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The expected values (n,) and variances (n,) of lab values between `low` and `high`, given held-out predictions.

    The errors are taken to be normal, with a variance that is found by expectation-maximisation.
    """
    inexact = low < high
    values, variances = np.clip(predicted, low, high), np.zeros(len(low))
    if not inexact.any():
        return values, variances
    from scipy.stats import truncnorm  # slow to import

    for _ in range(8):
        spread, centre = np.sqrt(np.mean((values - predicted) ** 2 + variances)) + 1e-12, predicted[inexact]
        limits = (np.array([low[inexact], high[inexact]]) - centre) / spread
        mean, variance = truncnorm.stats(*limits, moments="mv")
        values[inexact] = np.clip(centre + spread * np.nan_to_num(mean), low[inexact], high[inexact])
        variances[inexact] = spread**2 * np.clip(np.nan_to_num(variance), 0, 1)
    return values, variances


@dataclass(frozen=True)
class Library:
    """Preprocessed spectra (n, p), the bounds (n,) of their lab values, and the groups (n,) of related spectra.

    If `samples` (n,) numbers the sample of each spectrum, a model is fitted to each sample's mean spectrum.
    """

    features: Floats
    low: Floats
    high: Floats
    groups: Integers
    samples: Integers | None = None

    def without(self, held: np.ndarray) -> "Library":
        """The library without some of its rows."""
        samples = None if self.samples is None else self.samples[~held]
        return Library(self.features[~held], self.low[~held], self.high[~held], self.groups[~held], samples)

    def fitted(self, fit: Fit, seed: int) -> Model:
        """Fit a model. An interval or a censored value enters as what partial least squares expects it to be."""
        if self.samples is not None:
            _, first, sample, scans = np.unique(self.samples, True, True, True)
            means = sparse.csr_array((1 / scans[sample], (sample, np.arange(len(sample))))) @ self.features
            return Library(means, self.low[first], self.high[first], self.groups[first]).fitted(fit, seed)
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


def variance_factor(squares: Floats, variances: Floats, groups: Integers) -> float:
    """What a model's own `variances` (n,) are multiplied by, so that they match its held-out squared errors (n,).

    The factor is estimated from the `groups` (n,), so it is widened as the variance of Student's t is.
    """
    count = max(len(np.unique(groups)), 5)
    return float(np.mean(squares / variances) * count / (count - 2))
