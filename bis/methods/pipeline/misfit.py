"""Signs that a model's distribution has the wrong shape. Its realisations share that fault, and cannot show it."""

from dataclasses import dataclass, replace

import numpy as np

from bis.methods.base.result import Result, amount
from bis.methods.pipeline.cross_validation import refitted, with_spread
from bis.methods.pipeline.fitted import FittedMap
from bis.stats.arrays import Floats
from bis.stats.geostatistics.tails import excess_ratio

_FEWEST_BEYOND = 0.05


@dataclass(frozen=True)
class Tail:
    """Values exceed the `limit` by `ratio` times as much as the model has it, and are at most `most`."""

    limit: float
    ratio: float
    most: float

    def applied(self, values: Floats) -> Floats:
        """The model's values, with this tail in place of its own."""
        return np.minimum(values + (self.ratio - 1) * np.maximum(values - self.limit, 0), self.most)


def other_tail(fitted: FittedMap, result: Result) -> Tail | None:
    """The tail that the known values suggest for those above a limit, if it differs from the model's."""
    training = fitted.training
    if not len(training.rows):
        return None
    rows = training.rows[training.is_scored]
    lower, upper = rows.lower.to_numpy(float), rows.upper.to_numpy(float)
    is_beyond = np.isinf(upper) & (lower > 0)
    if not is_beyond.any() or is_beyond.mean() < _FEWEST_BEYOND or (upper < 0).any():
        return None
    limit = float(np.median(lower[is_beyond]))
    ratio, power = excess_ratio(lower, upper, limit, training.transform)
    if ratio == 1:
        return None
    better = "log" if power < 0.25 else "sqrt" if power < 0.75 else "none"
    is_open = better in fitted.method.transforms() and not training.transform.startswith(better)
    result.notes.append(
        f"Warning: the known values suggest that those above {amount(limit, training.measured.unit)} exceed it by "
        f"{ratio:.1f} times as much as the map assumes, so its means and totals may be far too "
        f"{'high' if ratio < 1 else 'low'}. The limits of areas allow for that. "
        + (f'Try transform = "{better}".' if is_open else "Measure some of those sites in full.")
    )
    return Tail(limit, ratio, training.measured.bounds[1])


def held_out_shifts(fitted: FittedMap, result: Result) -> Floats:
    """For each threshold, by how much more held-out points exceed it than the model expects, in log odds.

    What chance could explain is taken off.
    """
    method, training, model, thresholds = fitted.method, fitted.training, fitted.model, fitted.method.above or []
    folds = (
        model.held_out_for_map(training)
        or refitted(method, model, replace(training, is_trial=True), training.map_folds)[0]
    )
    low, high = training.rows[["lower", "upper"]].to_numpy(float).T
    gaps = np.full((2, len(thresholds), len(low)), np.nan)
    for held, found in folds:
        found = with_spread(found, fitted.residuals)
        first, last = found.above(np.nextafter(low[held], -np.inf)), found.above(high[held])
        for number, value in enumerate(thresholds):
            chance = fitted.predictor.above(found, value)
            within = np.clip((chance - last) / np.maximum(first - last, 1e-12), 0, 1)
            gaps[:, number, held] = chance, np.select([low[held] > value, high[held] <= value], [1, 0], within)
    expected, seen = gaps[:, :, np.isfinite(gaps).all(axis=(0, 1)) & training.is_scored]
    if (count := seen.shape[1]) < 2:
        return np.zeros(len(thresholds))
    gap, chance = np.mean(seen - expected, axis=1), np.var(seen - expected, axis=1) / count
    by_model = np.mean(expected * (1 - expected), axis=1) / count  # `chance` is nearly 0 if no point exceeds
    for number in np.flatnonzero(gap**2 > 4 * np.maximum(chance, by_model) + 1e-4).tolist():
        result.notes.append(
            f"Warning: {seen[number].mean():.0%} of the held-out points exceed "
            f"{amount(thresholds[number], training.measured.unit)}, where the map expects "
            f"{expected[number].mean():.0%}. The limits of the hectares allow for that, but another transform "
            "may fit better."
        )
    share = np.clip((seen + expected).mean(axis=1) / 2, 0.02, 0.98)
    return np.asarray(np.sign(gap) * np.sqrt(np.maximum(gap**2 - chance / 2, 0)) / (share * (1 - share)))
