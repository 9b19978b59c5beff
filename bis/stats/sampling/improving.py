"""Choosing the samples that most lessen a map's variance, or its doubt about a threshold.

What a sample will teach does not depend on its value, but only on how its error is correlated with those of the cells.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from bis.stats.arrays import Floats

_LEVELS = (np.arange(60) + 0.5) / 60  # the quantiles over which the outcome of the new samples is averaged
_LEAST_UNEXPLAINED = 1e-6  # at a candidate that has been taken already


@dataclass(frozen=True)
class Doubt:
    """The doubt in m cells: their `variance`, or else their distance `to_threshold` in standard deviations."""

    variance: Floats | None = None
    to_threshold: Floats | None = None

    def left(self, explained: Floats) -> Floats:
        """The expected doubt (m,) once new samples explain this share of each error's variance.

        For a threshold it is the chance that the map puts the cell on the wrong side.

        >>> Doubt(to_threshold=np.zeros(2)).left(np.array([0, 0.5])).round(2)
        array([0.5 , 0.25])
        """
        explained = np.clip(explained, 0, 1 - 1e-9)
        if self.to_threshold is None:
            return np.asarray(self.variance) * (1 - explained)
        to_threshold_then = self.to_threshold[:, None] + np.sqrt(explained)[:, None] * ndtri(_LEVELS)
        sd_then = np.sqrt(1 - explained)[:, None]
        return np.asarray(ndtr(-np.abs(to_threshold_then) / sd_then).mean(axis=1))

    def slope(self, explained: Floats) -> Floats:
        """What it is worth (m,) to explain a little more. For a threshold, that is the fall in p (1 - p)."""
        if self.to_threshold is None:
            return np.asarray(self.variance)
        explained = np.clip(explained, 0, 0.95)
        return np.asarray(np.exp(-(self.to_threshold**2) / (1 + explained)) / np.sqrt(1 - explained**2))


class Search:
    """Candidates for a sample, the targets that they are chosen for, and other cells on which the gain is measured.

    `correlations` (c + t + e, c) is that of all three, in this order, with the candidates. It is overwritten.
    """

    def __init__(self, correlations: Floats, targets: Doubt, count: int) -> None:
        candidate_count = correlations.shape[1]
        self._covariances = correlations
        self._doubt = targets
        self._targets = slice(candidate_count, candidate_count + count)
        self._explained = np.zeros(len(correlations))
        self.is_open = np.ones(candidate_count, bool)

    @property
    def explained(self) -> Floats:
        """The share (e,) of the variance in each of the other cells that the samples so far explain."""
        return self._explained[self._targets.stop :]

    def merits(self) -> Floats:
        """What each candidate (c,) would gain in the mean target."""
        gains = self._doubt.slope(self._explained[self._targets]) @ self._covariances[self._targets] ** 2
        unexplained = np.maximum(1 - self._explained[: len(gains)], _LEAST_UNEXPLAINED)
        return gains / unexplained / (self._targets.stop - self._targets.start)

    def take(self, candidate: int) -> None:
        """Condition all the errors on a sample there."""
        loadings = self._covariances[:, candidate] / np.sqrt(max(1 - self._explained[candidate], _LEAST_UNEXPLAINED))
        self._covariances -= np.outer(loadings, loadings[: self._covariances.shape[1]])
        self._explained += loadings**2
        self.is_open[candidate] = False
