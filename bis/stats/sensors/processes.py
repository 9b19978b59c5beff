"""Gaussian process regression on features, averaged over its noise from one eigendecomposition."""

from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats, Integers, chunks

_NOISES = 10.0 ** np.arange(-4, 2.1, 0.25)
"""The ratios of the noise's variance to the signal's that are averaged over."""
_ROWS_AT_ONCE = 2000


def matern(rows: Floats, others: Floats, length: float) -> Floats:
    """The Matérn 3/2 covariances (n, m) of rows (n, d) and others (m, d), with the same mean slope at any `length`."""
    squares = np.sum(rows**2, axis=1)[:, None] + np.sum(others**2, axis=1) - 2 * (rows @ others.T)
    scaled = np.sqrt(3 * np.maximum(squares, 0)) / length
    return np.asarray((1 + scaled) * np.exp(-scaled) * (length**2 / 3))


@dataclass(frozen=True)
class Process:
    """Regressions of t targets on the same features (Rasmussen and Williams 2006, 2.2 and 8.3.4).

    `rotation` (m, r) turns covariances with the `anchors` (m, d) into scores on the kernel's eigenvectors. `slopes` and
    `gains` (r, t) turn those into means and explained variances. `evidence` (t,) is the log marginal likelihood.
    """

    anchors: Floats
    length: float
    rotation: Floats
    slopes: Floats
    gains: Floats
    noise: Floats
    signal: Floats
    evidence: Floats

    @classmethod
    def fit(cls, rows: Floats, targets: Floats, length: float, anchors: Integers | None = None) -> "Process":
        """Fit centred targets (n, t) to rows (n, d).

        If some rows are named as `anchors` (m,), the kernel is approximated through them (Nyström), so that time grows
        with n and not with its cube, and the kernel's memory not at all.
        """
        values: Floats
        rotation: Floats
        scores: Floats
        if anchors is None or len(anchors) == len(rows):
            kept = rows
            values, rotation = np.linalg.eigh(matern(rows, rows, length))
            values, scores = np.maximum(values, 0), rotation.T @ targets
        else:
            kept = rows[anchors]
            values, rotation, scores = _approximated(rows, targets, length, kept)
        # The longest eigenvector is close to a constant, which the centring of the targets has used up.
        freedom, beyond = len(rows) - 1, np.maximum(np.sum(targets**2, axis=0) - np.sum(scores**2, axis=0), 0)
        inverse = 1 / (values[:, None] + _NOISES)
        misfit = inverse.T @ scores**2 + beyond / _NOISES[:, None] + 1e-100
        volume = np.log(inverse[:-1]).sum(axis=0) - (len(rows) - len(values)) * np.log(_NOISES)
        likelihood = (volume[:, None] - freedom * np.log(misfit)) / 2
        weights = np.exp(likelihood - likelihood.max(axis=0))
        evidence = likelihood.max(axis=0) + np.log(weights.sum(axis=0))
        weights /= weights.sum(axis=0)
        signals = weights * misfit / freedom
        slopes = inverse @ weights * scores
        return cls(kept, length, rotation, slopes, inverse @ signals, _NOISES @ signals, signals.sum(axis=0), evidence)

    def predict(self, rows: Floats) -> tuple[Floats, Floats]:
        """The means and the variances (k, t) of the targets, noise included, for rows (k, d)."""
        scores = matern(rows, self.anchors, self.length) @ self.rotation
        unexplained = self.signal * self.length**2 / 3 - scores**2 @ self.gains
        return scores @ self.slopes, np.maximum(unexplained, 0) + self.noise


def _approximated(rows: Floats, targets: Floats, length: float, anchors: Floats) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues (r,) of Nyström's kernel, the rotation (m, r), and the targets' scores (r, t)."""
    values, vectors = np.linalg.eigh(matern(anchors, anchors, length))
    is_kept = values > 1e-11 * values[-1]
    basis = vectors[:, is_kept] / np.sqrt(values[is_kept])
    products, moments = np.zeros((basis.shape[1],) * 2), np.zeros((basis.shape[1], targets.shape[1]))
    for part in chunks(len(rows), _ROWS_AT_ONCE):
        features = matern(rows[part], anchors, length) @ basis
        products += features.T @ features
        moments += features.T @ targets[part]
    values, vectors = np.linalg.eigh(products)
    values = np.maximum(values, 1e-14 * values[-1])
    return values, basis @ vectors * np.sqrt(values), vectors.T @ moments / np.sqrt(values)[:, None]
