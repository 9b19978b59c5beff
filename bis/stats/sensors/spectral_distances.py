"""Soil spectra: choosing samples for the lab, and detecting spectra that lie outside a calibration set."""

import numpy as np
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, Integers, Mask, chunks
from bis.stats.sampling.clusters import Components

_EXPLAINED = 0.99
_USUAL_UP_TO = 0.99  # the level of the quantile
_MARGIN = 1.5
_ROWS_PER_COMPONENT = 4


def kennard_stone(scores: Floats, count: int) -> Integers:
    """Choose `count` rows of scores (n, k) by the Kennard-Stone algorithm.

    It starts with the two rows that are furthest apart, and keeps adding the row furthest from those already chosen.

    >>> kennard_stone(np.array([[0.0], [1], [4], [10]]), 3)
    array([0, 3, 2])
    """
    widest = np.concatenate([cdist(scores[part], scores).max(axis=1) for part in chunks(len(scores), 512)])
    chosen = [int(np.argmax(widest))]
    gaps = np.full(len(scores), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.linalg.norm(scores - scores[chosen[-1]], axis=1))
        gaps[chosen[-1]] = -1  # never again, even if all the rest are copies
        chosen.append(int(np.argmax(gaps)))
    return np.array(chosen)


def unlike(calibration: Floats, spectra: Floats, groups: Integers | None = None) -> Mask:
    """Flag (m,) the spectra (m, p) that lie outside the calibration set (n, p).

    The test uses the principal components that hold 99% of the calibration set's variance. A spectrum is flagged if its
    Mahalanobis distance or its residual exceeds 1.5 times the 99th percentile of the calibration spectra. That
    percentile is found by scoring each half of the calibration set against the other half, with each of the `groups`
    (n,) in one half.
    """
    group_numbers = np.arange(len(calibration)) if groups is None else np.unique(groups, return_inverse=True)[1]
    is_odd = group_numbers % 2 == 1
    of_calibration = np.hstack([_strangeness(calibration[half], calibration[~half]) for half in (is_odd, ~is_odd)])
    thresholds = _MARGIN * np.quantile(of_calibration, _USUAL_UP_TO, axis=1)[:, None] + 1e-12
    return np.asarray((_strangeness(calibration, spectra) > thresholds).any(axis=0))


def _strangeness(known: Floats, spectra: Floats) -> Floats:
    """The Mahalanobis distance and the residual (2, m) of spectra (m, p), on the components of `known` ones (n, p)."""
    components = _components(known)
    count = int(np.searchsorted(np.cumsum(components.variances), _EXPLAINED * components.variances.sum())) + 1
    count = min(count, max(len(known) // _ROWS_PER_COMPONENT, 1))
    scores = components.scores(spectra, count)
    residuals = spectra - components.centre - scores @ components.loadings[:, :count].T
    mean_squared_score = np.sum(scores**2 / components.variances[:count], axis=1) / count
    return np.sqrt([mean_squared_score, np.sum(residuals**2, axis=1)])


def _components(rows: Floats) -> Components:
    """The principal components of rows (n, p). With fewer rows than columns they are found in the rows' own space."""
    if len(rows) >= rows.shape[1]:
        return Components.fit(rows, standardise=False)
    centre = rows.mean(axis=0)
    basis = np.linalg.qr((rows - centre).T)[0]
    small = Components.fit((rows - centre) @ basis, standardise=False)
    return Components(centre, np.ones(len(centre)), basis @ small.loadings, small.variances)
