"""An average of Gaussian processes on several views of the spectra and several scales of the lab values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats, Integers, chunks
from bis.stats.sensors.processes import Process

MOST_COMPARED = 500
"""The members are compared on at most this many samples."""
MOST_ANCHORS = 1500
"""With more samples than this, the kernels are approximated."""
_MEMBERS_WHEN_LARGE = 4
_LENGTHS = (4.0, 12.0)
"""In root mean square distances from the mean spectrum. The longer one gives an almost linear regression."""
_DAMPED_COMPONENTS = 4
_SMALLEST_WEIGHT = 1e-3
_TOLERATED_VARIANCE = 4
"""A member keeps its full weight up to this multiple of the lowest variance of any."""
_ROWS_AT_ONCE = 2000
_ROOT, _LOG = 1, 2  # the columns of these two scales


@dataclass(frozen=True)
class _Scales:
    """The lab values as they are and, if none is negative, their square root and the log of them plus `shift`.

    The arrays (t,) have an entry for each scale. `log_slopes` is the mean log of its slope against the lab values,
    which makes likelihoods on different scales comparable.
    """

    shift: float
    centre: Floats
    highest: Floats
    log_slopes: Floats

    @classmethod
    def of(cls, values: Floats) -> tuple["_Scales", Floats]:
        """The scales, and the centred values (n, t) on each. The shift keeps a zero from ruling either."""
        shift = float(values.mean()) / 10
        columns, log_slopes = [values], [0.0]
        if values.min() >= 0 and shift > 0:
            logs = np.log(values + shift)
            columns += [np.sqrt(values + shift), logs]
            log_slopes += [-np.log(2) - logs.mean() / 2, -logs.mean()]
        targets = np.column_stack(columns)
        centre = targets.mean(axis=0)
        return cls(shift, centre, targets.max(axis=0), np.array(log_slopes)), targets - centre

    def moments(self, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """The means and the variances (k, t) in the lab values' unit, from normal ones on each centred scale."""
        means = means + self.centre
        variances = variances.copy()
        if len(self.centre) > 1:
            root, root_variance = np.maximum(means[:, _ROOT], 0), variances[:, _ROOT].copy()
            means[:, _ROOT] = root**2 + root_variance - self.shift
            variances[:, _ROOT] = 4 * root**2 * root_variance + 2 * root_variance**2
            # Far from the calibration an exponential would swamp the other members.
            log = np.minimum(means[:, _LOG], self.highest[_LOG] + np.log(2))
            log_variance = np.minimum(variances[:, _LOG], 1)
            lognormal_mean = np.exp(log + log_variance / 2)
            means[:, _LOG] = lognormal_mean - self.shift
            variances[:, _LOG] = lognormal_mean**2 * np.expm1(log_variance)
        return means, variances


@dataclass(frozen=True)
class _Space:
    """Some columns of the standardised features, less a part of their leading components, scaled to unit length."""

    name: str
    columns: Integers
    damping: Floats
    size: float

    @classmethod
    def of(cls, name: str, columns: Integers, features: Floats) -> list["_Space"]:
        """The space as it is, and with its leading components damped so that weaker ones count too."""
        rows = features[:, columns]
        is_wide = rows.shape[1] > len(rows)
        variances, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
        total = variances.sum()
        plain = cls(name, columns, np.empty((len(columns), 0)), np.sqrt(total / len(rows)) or 1.0)
        if len(variances) <= _DAMPED_COMPONENTS:
            return [plain]
        ceiling = variances[-_DAMPED_COMPONENTS - 1]  # that of the first component after the leading ones
        if not ceiling > 1e-9 * total:
            return [plain]
        is_damped = variances > ceiling / 20  # the weaker ones would hardly change
        leading, vectors = variances[is_damped], vectors[:, is_damped]
        loadings = rows.T @ vectors / np.sqrt(leading) if is_wide else vectors
        retained = 1 / np.sqrt(1 + leading / ceiling)  # which keeps each variance under the ceiling
        size = np.sqrt((total - leading @ (1 - retained**2)) / len(rows))
        return [plain, cls(f"{name}, damped", columns, loadings * np.sqrt(1 - retained), size)]

    def rows(self, features: Floats) -> Floats:
        """The rows (n, k) in this space, of standardised features (n, d)."""
        rows = features[:, self.columns]
        return np.asarray((rows - rows @ self.damping @ self.damping.T) / self.size)


@dataclass(frozen=True)
class EnsembleModel:
    """A fitted ensemble. Each member is a process in a space, with a weight (t,) for each scale of the lab values."""

    centre: Floats
    spread: Floats
    scales: _Scales
    members: list[tuple[_Space, Process]]
    weights: Floats

    @classmethod
    def fit(cls, features: Floats, values: Floats, sets: Mapping[str, Integers], seed: int) -> "EnsembleModel":
        """Fit values (n,) to features (n, d), with members for each of the `sets` of columns.

        A member's weight is its marginal likelihood to the power 2 / sqrt(n). The plain likelihood would pick one
        member, and an average predicts better. With many samples, the members are compared on a random part of them,
        and the best few are then fitted to all.
        """
        centre, spread = features.mean(axis=0), features.std(axis=0)
        spread = np.where(spread > 1e-10 * np.abs(features).max(), spread, np.inf)  # a constant column becomes zero
        features = (features - centre) / spread
        scales, targets = _Scales.of(values)
        shuffled = np.random.default_rng(seed).permutation(len(values))
        compared, anchors = np.sort(shuffled[:MOST_COMPARED]), np.sort(shuffled[:MOST_ANCHORS])
        compared_features = features[compared]
        members = []
        for name, columns in sets.items():
            for space in _Space.of(name, columns, compared_features):
                rows = space.rows(compared_features)
                members += [(space, Process.fit(rows, targets[compared], length)) for length in _LENGTHS]
        weights = _weights(members, scales, len(compared))
        if len(compared) < len(values):
            best = [members[number] for number in np.argsort(-weights.sum(axis=1))[:_MEMBERS_WHEN_LARGE]]
            members = [
                (space, Process.fit(space.rows(features), targets, trial.length, anchors)) for space, trial in best
            ]
            weights = _weights(members, scales, len(values))
        kept = np.flatnonzero(weights.sum(axis=1) >= _SMALLEST_WEIGHT)
        return cls(centre, spread, scales, [members[number] for number in kept], weights[kept] / weights[kept].sum())

    def moments(self, features: Floats) -> tuple[Floats, Floats]:
        """The means and the variances (m,) for features (m, d). The members' disagreement is part of the variance.

        A member loses weight for a spectrum that lies far out in its view, where it would extrapolate wildly.
        """
        mean, variance = np.empty((2, len(features)))
        for part in chunks(len(features), _ROWS_AT_ONCE):
            rows = (features[part] - self.centre) / self.spread
            by_member = [self.scales.moments(*process.predict(space.rows(rows))) for space, process in self.members]
            means, variances = np.moveaxis(np.array(by_member), 1, 0)  # each (members, rows, scales)
            doubt = variances[:, :, :1]  # on the scale of the lab values themselves
            weights = self.weights[:, None] * np.minimum(_TOLERATED_VARIANCE * doubt.min(axis=0) / doubt, 1)
            weights /= weights.sum(axis=(0, 2), keepdims=True)
            mean[part] = np.sum(weights * means, axis=(0, 2))
            variance[part] = np.sum(weights * (variances + (means - mean[part, None]) ** 2), axis=(0, 2))
        return mean, variance

    def predict(self, features: Floats) -> Floats:
        """Predict the values (m,) for features (m, d)."""
        return self.moments(features)[0]

    def shares(self) -> dict[str, dict[str, float]]:
        """The weight of each view and of each scale of the lab values."""
        views: dict[str, float] = {}
        for (space, _), weight in zip(self.members, self.weights.sum(axis=1), strict=True):
            views[space.name] = views.get(space.name, 0.0) + float(weight)
        scales = zip(("none", "sqrt", "log"), self.weights.sum(axis=0).tolist(), strict=False)
        return {"views": views, "transforms": dict(scales)}


def _weights(members: list[tuple[_Space, Process]], scales: _Scales, count: int) -> Floats:
    """The weight (members, t) of each member on each scale, from its evidence on `count` samples."""
    evidence = np.array([process.evidence for _, process in members]) + (count - 1) * scales.log_slopes
    weights = np.exp((evidence - evidence.max()) * 2 / np.sqrt(count))
    return np.asarray(weights / weights.sum())
