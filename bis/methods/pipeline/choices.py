"""Choosing between ways to make a map, such as its transforms, by how well each predicts points that were held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bis import progress
from bis.errors import BisError
from bis.methods.base.result import Result
from bis.methods.pipeline.cross_validation import held_out_residuals, refitted, with_spread
from bis.methods.pipeline.method import MapMethod
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats
from bis.stats.ensemble.curves import LEVELS, SCORED, predictive_loss
from bis.store.jobs.inputs import Inputs


@dataclass(frozen=True)
class Candidate:
    """A method whose transform is settled, with the data that it read, and the notes on that."""

    method: MapMethod
    training: Training
    result: Result


def read_candidates(method: MapMethod, inputs: Inputs) -> list[Candidate]:
    """One candidate, or with transform = "auto" one for each transform that the data allow."""
    found = []
    is_open = method.transform == "auto"
    for transform in method.transforms() if is_open else [method.transform]:
        own, result = method.model_copy(update={"transform": transform}), Result()
        try:
            found.append(Candidate(own, own.read(inputs, result), result))
        except BisError:
            if not found:  # whatever is refused without a transform is refused on every scale
                raise
    return found


def on_best_scale(candidates: Sequence[Candidate]) -> Candidate:
    """The candidate whose transform scores best, with the scores in its result."""
    if len(candidates) == 1:
        return candidates[0]
    progress.report("Choosing the transform")
    scores = predictive_scores(candidates)
    best = candidates[int(np.argmin(scores))]
    tried = {each.method.scale(): score for each, score in zip(candidates, scores, strict=True)}
    best.result.measure("transform_score", {name: score for name, score in tried.items() if np.isfinite(score)})
    scale = {"none": "the values as they are", "sqrt": "square roots"}.get(best.training.transform, "logarithms")
    why = "which predicted best in cross-validation" if np.isfinite(scores).any() else "as no scale could be tested"
    best.result.notes.append(f"The model was fitted to {scale}, {why}.")
    return best


def predictive_scores(candidates: Sequence[Candidate]) -> Floats:
    """Each candidate's mean `predictive_loss` in the folds of the map, which is infinite if it cannot be fitted.

    All are scored at the points of the first, which are also the first rows of the others. An interval or a censored
    value is scored at one value within its limits, on which all the candidates have a say.
    """
    first = candidates[0].training
    rows, bounds, count = first.rows, first.measured.bounds, len(first.rows)
    low, high = np.clip(rows[["lower", "upper"]].to_numpy(float).T, *bounds)
    chances = np.random.default_rng(0).random(int(first.place_numbers.max()) + 1)[first.place_numbers]
    found = np.array([_held_out(each, low, high, chances) for each in candidates])
    works = np.isfinite(found).all(axis=2).mean(axis=1) > 0.5
    scored = np.isfinite(found[works]).all(axis=(0, 2)) & first.is_scored
    scores = np.full(len(candidates), np.inf)
    if works.any() and scored.any():
        observed = np.where(rows.observed.notna(), rows.observed, np.median(found[works, :count, -1], axis=0))
        scores[works] = [predictive_loss(each[scored, :-1], observed[scored]).mean() for each in found[works]]
    return scores


def _held_out(candidate: Candidate, low: Floats, high: Floats, chances: Floats) -> Floats:
    """For each of the first n points (n, 6): its held-out quantiles, and a draw from between its limits."""
    method, training, count = candidate.method, replace(candidate.training, is_trial=True), len(low)
    found = np.full((len(training.rows), len(SCORED) + 1), np.nan)
    low, high, chances = (np.pad(each, (0, len(found) - count), "edge") for each in (low, high, chances))
    try:
        folds = refitted(method, method.pilot(training), training, candidate.training.map_folds)[0]
    except BisError:
        return found[:count]
    residuals = held_out_residuals(folds, training)
    for held, each in folds:
        each = with_spread(each, residuals[~held])
        under, over = 1 - each.above(np.nextafter(low[held], -np.inf)), 1 - each.above(high[held])
        drawn = each.quantile(np.clip(under + chances[held] * (over - under), 1e-9, 1 - 1e-9))
        columns = [*(each.quantile(level) for level in LEVELS[SCORED]), np.clip(drawn, low[held], high[held])]
        found[held] = np.clip(np.column_stack(columns), *training.measured.bounds)
    return found[:count]
