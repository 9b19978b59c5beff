"""Gaussian process regression on features, averaged over its noise from one eigendecomposition."""

from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats, Integers, chunks

_NOISES = 10.0 ** np.arange(-4, 2.1, 0.25)
"""The ratios of the noise's variance to the signal's that are averaged over."""
_ROWS_AT_ONCE = 2000


def matern(rows: Floats, other_rows: Floats, length: float) -> Floats:
    """The Matérn 3/2 covariances (n, m) of rows (n, d) and others (m, d), with the same mean slope at any `length`."""
    squares = np.sum(rows**2, axis=1)[:, None] + np.sum(other_rows**2, axis=1) - 2 * (rows @ other_rows.T)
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
        eigenvalues: Floats
        rotation: Floats
        scores: Floats
        if anchors is None or len(anchors) == len(rows):
            anchor_rows = rows
            eigenvalues, rotation = np.linalg.eigh(matern(rows, rows, length))
            eigenvalues = np.maximum(eigenvalues, 0)
            scores = rotation.T @ targets
        else:
            anchor_rows = rows[anchors]
            eigenvalues, rotation, scores = _approximated(rows, targets, length, anchor_rows)

        # The likelihood (noises, t), at the best variance of the signal. Outside the eigenvectors all is noise.
        precisions = 1 / (eigenvalues[:, None] + _NOISES)
        outside = np.maximum(np.sum(targets**2, axis=0) - np.sum(scores**2, axis=0), 0)
        sum_of_squares = precisions.T @ scores**2 + outside / _NOISES[:, None] + 1e-100
        # The longest eigenvector is close to a constant, which the centring of the targets has used up.
        degrees = len(rows) - 1
        log_precision = np.log(precisions[:-1]).sum(axis=0) - (len(rows) - len(eigenvalues)) * np.log(_NOISES)
        log_likelihood = (log_precision[:, None] - degrees * np.log(sum_of_squares)) / 2

        weights = np.exp(log_likelihood - log_likelihood.max(axis=0))
        evidence = log_likelihood.max(axis=0) + np.log(weights.sum(axis=0))
        weights /= weights.sum(axis=0)
        weighted_signals = weights * sum_of_squares / degrees
        return cls(
            anchor_rows,
            length,
            rotation,
            slopes=precisions @ weights * scores,
            gains=precisions @ weighted_signals,
            noise=_NOISES @ weighted_signals,
            signal=weighted_signals.sum(axis=0),
            evidence=evidence,
        )

    def predict(self, rows: Floats) -> tuple[Floats, Floats]:
        """The means and the variances (k, t) of the targets, noise included, for rows (k, d)."""
        scores = matern(rows, self.anchors, self.length) @ self.rotation
        unexplained = self.signal * self.length**2 / 3 - scores**2 @ self.gains
        return scores @ self.slopes, np.maximum(unexplained, 0) + self.noise


def _approximated(rows: Floats, targets: Floats, length: float, anchors: Floats) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues (r,) of Nyström's kernel, the rotation (m, r), and the targets' scores (r, t)."""
    eigenvalues, vectors = np.linalg.eigh(matern(anchors, anchors, length))
    is_kept = eigenvalues > 1e-11 * eigenvalues[-1]
    basis = vectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])
    products = np.zeros((basis.shape[1], basis.shape[1]))
    moments = np.zeros((basis.shape[1], targets.shape[1]))
    for part in chunks(len(rows), _ROWS_AT_ONCE):
        features = matern(rows[part], anchors, length) @ basis
        products += features.T @ features
        moments += features.T @ targets[part]
    eigenvalues, vectors = np.linalg.eigh(products)
    eigenvalues = np.maximum(eigenvalues, 1e-14 * eigenvalues[-1])
    return eigenvalues, basis @ vectors * np.sqrt(eigenvalues), vectors.T @ moments / np.sqrt(eigenvalues)[:, None]
