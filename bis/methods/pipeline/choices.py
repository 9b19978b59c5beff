"""Choosing between sets of points to make a map from, by how well each predicts those that were held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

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
    """A method with the data that it read, and the notes on that."""

    method: MapMethod
    training: Training
    result: Result

    @classmethod
    def read(cls, method: MapMethod, inputs: Inputs) -> "Candidate":
        """Read a method's training data."""
        result = Result()
        return cls(method, method.read(inputs, result), result)


def predictive_scores(candidates: Sequence[Candidate]) -> Floats:
    """Each candidate's mean `predictive_loss` in the folds of the map, which is infinite if it cannot be fitted.

    All are scored at the points of the first, which are also the first rows of the others. An interval or a censored
    value is scored at one value within its bounds, on which all the candidates have a say.
    """
    first = candidates[0].training
    low, high = np.clip(first.rows[["lower", "upper"]].to_numpy(float).T, *first.measured.bounds)
    chances = np.random.default_rng(0).random(first.place_count)[first.place_numbers]
    held_out = np.array([_held_out(candidate, low, high, chances) for candidate in candidates])
    predicts_most = np.isfinite(held_out).all(axis=2).mean(axis=1) > 0.5
    held_out = held_out[predicts_most]
    is_scored = np.isfinite(held_out).all(axis=(0, 2)) & first.is_scored
    scores = np.full(len(candidates), np.inf)
    if predicts_most.any() and is_scored.any():
        quantiles, draws = held_out[:, :, :-1], held_out[:, :, -1]
        observed = np.where(first.rows.observed.notna(), first.rows.observed, np.median(draws, axis=0))
        scores[predicts_most] = [predictive_loss(curves[is_scored], observed[is_scored]).mean() for curves in quantiles]
    return scores


def _held_out(candidate: Candidate, low: Floats, high: Floats, chances: Floats) -> Floats:
    """For each of the first n points (n, 6): its held-out quantiles, and a draw from between its bounds."""
    method = candidate.method
    training = replace(candidate.training, is_trial=True)
    scored_count = len(low)
    predictions = np.full((len(training.rows), len(SCORED) + 1), np.nan)
    borrowed_count = len(predictions) - scored_count
    low, high, chances = (np.pad(column, (0, borrowed_count), "edge") for column in (low, high, chances))
    try:
        folds = refitted(method, method.pilot(training), training, candidate.training.map_folds)[0]
    except BisError:
        return predictions[:scored_count]
    residuals = held_out_residuals(folds, training)
    for held, distribution in folds:
        distribution = with_spread(distribution, residuals[~held])
        lowest_level = 1 - distribution.at_least(low[held])
        highest_level = 1 - distribution.above(high[held])
        drawn_level = lowest_level + chances[held] * (highest_level - lowest_level)
        drawn = np.clip(distribution.quantile(np.clip(drawn_level, 1e-9, 1 - 1e-9)), low[held], high[held])
        quantiles = [distribution.quantile(level) for level in LEVELS[SCORED]]
        predictions[held] = np.clip(np.column_stack([*quantiles, drawn]), *training.measured.bounds)
    return predictions[:scored_count]
