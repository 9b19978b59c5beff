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
_MOST_SCANS = 10  # of one sample; more spectra that are alike and have one value are different samples
_ROWS_AT_ONCE = 512
_FOLDS = 5
_FEWEST_EXACT = 10
_ROUNDS_OF_COMPLETING = 4
_STEPS_OF_EM = 8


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
    repeated = np.flatnonzero(counts[position] > 1)
    centred = features - features.mean(axis=0) if len(repeated) else features
    for part in chunks(len(repeated), _ROWS_AT_ONCE):
        rows = repeated[part]
        has_same_value = values[rows, None] == values
        gaps = _nearest_gaps(features, centred, rows, has_same_value)
        to_another_value = np.where(has_same_value, np.inf, gaps).min(axis=1, keepdims=True)
        row, partner = np.nonzero(has_same_value & (gaps <= nearness * to_another_value))
        is_scan = np.bincount(row, minlength=len(rows))[row] <= _MOST_SCANS
        links.append(np.array([rows[row], partner])[:, is_scan])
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
    lab_result = np.unique(np.column_stack([low, high]), axis=0, return_inverse=True)[1].ravel()

    def joins_no_different_results(label: Integers) -> bool:
        return len(set(zip(label, lab_result, strict=True))) == len(set(label))

    known = [*known, *filter(joins_no_different_results, labels)]
    exact_values = np.where(low == high, low, np.nan)
    no_values = np.full(len(low), np.nan)  # with these, only the labels relate spectra
    alike = related(features, exact_values, *known)
    much_alike = related(features, exact_values, *known, nearness=0.5)
    is_chain = np.bincount(much_alike)[much_alike] > _MOST_SCANS  # such as all the soils without carbonate
    scans = np.where(is_chain, len(low) + related(features, no_values, *known), much_alike).astype(int)
    samples = np.unique(scans * len(low) + lab_result, return_inverse=True)[1]
    return related(features, no_values, alike, *labels), samples


def _nearest_gaps(features: Floats, centred: Floats, rows: Integers, same: Mask) -> Floats:
    """The distances (k, n) from some rows to all, as far as the nearest that is not the `same`. The rest are infinite.

    A matrix product finds the near ones quickly, and their distances are then measured exactly.
    """
    squared_lengths = np.einsum("ij,ij->i", centred, centred)
    rough_squares = squared_lengths[rows, None] + squared_lengths - 2 * (centred[rows] @ centred.T)
    is_near = (
        rough_squares
        <= np.where(same, np.inf, rough_squares).min(axis=1, keepdims=True) + 1e-10 * squared_lengths.max()
    )
    gaps = np.full(rough_squares.shape, np.inf)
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

    centre = predicted[inexact]
    for _ in range(_STEPS_OF_EM):
        spread = np.sqrt(np.mean((values - predicted) ** 2 + variances)) + 1e-12
        bounds = (np.array([low[inexact], high[inexact]]) - centre) / spread
        mean, variance = truncnorm.stats(*bounds, moments="mv")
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

    def _of_mean_spectra(self, samples: Integers) -> "Library":
        _, first, sample, scan_counts = np.unique(samples, return_index=True, return_inverse=True, return_counts=True)
        averaging = sparse.csr_array((1 / scan_counts[sample], (sample, np.arange(len(sample)))))
        return Library(averaging @ self.features, self.low[first], self.high[first], self.groups[first])

    def _expected_values(self, seed: int) -> Floats:
        """The lab values (n,), with each inexact one completed from held-out predictions, in a few rounds."""
        finite_low = np.where(np.isfinite(self.low), self.low, self.high)
        finite_high = np.where(np.isfinite(self.high), self.high, self.low)
        values: Floats = finite_low / 2 + finite_high / 2
        if not (self.low < self.high).any():
            return values
        components = LinearModel.fit(self.features, values, None, self.groups, seed).components

        def fitted_to(rows: Mask) -> LinearModel:
            return LinearModel.fit(self.features[rows], values[rows], components, self.groups[rows], seed)

        is_exact = self.low == self.high
        if is_exact.sum() >= _FEWEST_EXACT:  # from this start a few rounds are enough
            values = np.clip(fitted_to(is_exact).predict(self.features), self.low, self.high)
        folds = folds_of(self.groups, seed) % _FOLDS
        predicted = np.empty(len(values))
        for _ in range(_ROUNDS_OF_COMPLETING):
            for fold in np.unique(folds):
                held_out = folds == fold
                predicted[held_out] = fitted_to(~held_out).predict(self.features[held_out])
            values = completed(predicted, self.low, self.high)[0]
        return values

    def fitted(self, fit: Fit, seed: int) -> Model:
        """Fit a model. An interval or a censored value enters as what partial least squares expects it to be."""
        if self.samples is not None:
            return self._of_mean_spectra(self.samples).fitted(fit, seed)
        return fit(self.features, self._expected_values(seed), self.groups)


def shared_error(errors: Floats, groups: Integers, levels: Floats) -> float:
    """The standard deviation of the error in the mean of a model's predictions.

    It is the largest of three estimates: the standard error of the mean of the held-out `errors` (n,), taken as
    independent or in their `groups` (n,), and the jackknife of the mean predictions `levels` (k,) of the k folds.
    """
    if_independent = np.sum(errors**2)
    in_groups = np.sum(np.bincount(groups, errors) ** 2)
    se_of_mean = np.sqrt(max(if_independent, in_groups)) / len(errors)
    jackknife = np.sqrt((len(levels) - 1) * np.var(levels))
    return float(max(se_of_mean, jackknife))


def variance_factor(squares: Floats, variances: Floats, groups: Integers) -> float:
    """What a model's own `variances` (n,) are multiplied by, so that they match its held-out squared errors (n,).

    The factor is estimated from the `groups` (n,), so it is widened as the variance of Student's t is.
    """
    degrees = max(len(np.unique(groups)), 5)  # with two or fewer, that variance is infinite
    return float(np.mean(squares / variances) * degrees / (degrees - 2))
