"""Signs that a model's distribution has the wrong shape. Its realisations share that fault, and cannot show it."""

from dataclasses import dataclass, replace

import numpy as np

from bis.messages import Note
from bis.methods.base.result import Result, amount
from bis.methods.pipeline.cross_validation import refitted, with_spread
from bis.methods.pipeline.fitted import FittedMap
from bis.stats.arrays import Floats
from bis.stats.geostatistics.tails import excess_ratio
from bis.stats.geostatistics.transforms import Transform

_FEWEST_BEYOND = 0.05


@dataclass(frozen=True)
class Tail:
    """Values exceed the `bound` by `ratio` times as much as the model has it, and are at most `most`."""

    bound: float
    ratio: float
    most: float

    def applied(self, values: Floats) -> Floats:
        """The model's values, with this tail in place of its own."""
        return np.minimum(values + (self.ratio - 1) * np.maximum(values - self.bound, 0), self.most)


def other_tail(fitted: FittedMap, result: Result) -> Tail | None:
    """The tail that the known values suggest for those that are censored above, if it differs from the model's."""
    training = fitted.training
    if not len(training.rows):
        return None
    rows = training.rows[training.is_scored]
    lower, upper = rows.lower.to_numpy(float), rows.upper.to_numpy(float)
    is_beyond = np.isinf(upper) & (lower > 0)
    if not is_beyond.any() or is_beyond.mean() < _FEWEST_BEYOND or (upper < 0).any():
        return None
    bound = float(np.median(lower[is_beyond]))
    ratio, power = excess_ratio(lower, upper, bound, training.transform)
    if ratio == 1:
        return None
    better = _nearest_transform(power)
    in_use = "log" if training.transform == "log1p" else training.transform
    can_be_tried = better in fitted.method.transforms() and better != in_use
    result.notes.append(
        Note.warning(
            f"the known values suggest that those above {amount(bound, training.measured.unit)} exceed it by "
            f"{ratio:.1f} times as much as the map assumes, so its means and totals may be far too "
            f"{'high' if ratio < 1 else 'low'}. The limits of areas allow for that.",
            f'Try transform = "{better}".' if can_be_tried else "Measure some of those sites in full.",
        )
    )
    return Tail(bound, ratio, training.measured.bounds[1])


def _nearest_transform(power: float) -> Transform:
    """A log has the power 0, a square root 0.5, and no transform 1."""
    if power < 0.25:
        return "log"
    return "sqrt" if power < 0.75 else "none"


def held_out_shifts(fitted: FittedMap, result: Result) -> Floats:
    """For each threshold, by how much more held-out points exceed it than the model expects, in log odds.

    What chance could explain is taken off.
    """
    thresholds = fitted.method.above or []
    expected, seen = _held_out_exceedances(fitted, thresholds)
    count = seen.shape[1]
    if count < 2:
        return np.zeros(len(thresholds))
    gap = np.mean(seen - expected, axis=1)
    gap_variance = np.var(seen - expected, axis=1) / count
    # That variance is nearly 0 if no point exceeds, so the one that the model implies must be passed as well.
    implied_variance = np.mean(expected * (1 - expected), axis=1) / count
    is_significant = gap**2 > 4 * np.maximum(gap_variance, implied_variance) + 1e-4
    for number in np.flatnonzero(is_significant).tolist():
        result.notes.append(
            Note.warning(
                f"{seen[number].mean():.0%} of the held-out points exceed "
                f"{amount(thresholds[number], fitted.training.measured.unit)}, where the map expects "
                f"{expected[number].mean():.0%}.",
                "The limits of the hectares allow for that, but another transform may fit better.",
            )
        )
    share = np.clip((seen + expected).mean(axis=1) / 2, 0.02, 0.98)
    return np.asarray(np.sign(gap) * np.sqrt(np.maximum(gap**2 - gap_variance / 2, 0)) / (share * (1 - share)))


def _held_out_exceedances(fitted: FittedMap, thresholds: list[float]) -> Floats:
    """The chances (2, thresholds, scored points) of exceeding: as predicted, and once the observation is known."""
    training, model = fitted.training, fitted.model
    folds = model.held_out_for_map(training)
    if not folds:
        folds = refitted(fitted.method, model, replace(training, is_trial=True), training.map_folds)[0]
    low, high = training.rows[["lower", "upper"]].to_numpy(float).T
    chances = np.full((2, len(thresholds), len(low)), np.nan)
    for held, distribution in folds:
        distribution = with_spread(distribution, fitted.residuals)
        from_low, beyond_high = distribution.at_least(low[held]), distribution.above(high[held])
        for number, threshold in enumerate(thresholds):
            predicted = fitted.predictor.above(distribution, threshold)
            within_bounds = np.clip((predicted - beyond_high) / np.maximum(from_low - beyond_high, 1e-12), 0, 1)
            observed = np.select([low[held] > threshold, high[held] <= threshold], [1, 0], within_bounds)
            chances[:, number, held] = predicted, observed
    return chances[:, :, np.isfinite(chances).all(axis=(0, 1)) & training.is_scored]
