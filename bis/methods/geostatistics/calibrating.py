"""Checking a kriging against points that it was not given, and saying how it was corrected."""

import numpy as np
from scipy.spatial import cKDTree

from bis import progress
from bis.messages import Note
from bis.methods.base.result import Result, amount
from bis.methods.geostatistics.spatial_model import SpatialModel
from bis.methods.pipeline.training import Training
from bis.stats.arrays import TINY, Floats, Integers, Mask, parallel_map
from bis.stats.geostatistics.calibration import Calibration
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import IDENTITY

_MOST_HELD_OUT = 4000


def calibrated(spatial: SpatialModel, training: Training, offset: Floats | float = 0.0) -> Calibration:
    """The correction of a model of these points. `offset` is a known mean.

    A variogram that the job gives is taken at its word. One that was fitted to many points says little about gaps
    that are far wider than their spacing, so it is tried on gaps as wide as the map's.
    """
    calibration = shifted(spatial, training, offset)
    if not spatial.fitted.best.free or not training.is_large or training.is_evenly_spread:
        return calibration
    progress.report("Trying the limits in gaps")
    offset = np.broadcast_to(offset, len(training.rows))
    residuals, xy = training.minus(offset), training.places.xy
    # The draws go by position, so that the order of the rows changes nothing.
    chances = np.random.default_rng(0).random((2, len(xy)))[:, np.lexsort((training.values, *xy.T)).argsort()]
    is_tried = training.is_scored & (chances[0] * len(xy) < _MOST_HELD_OUT)
    from_others = spatial.leave_one_out
    variance = np.maximum(from_others.variance - spatial.value_bounds.error_variance, TINY)
    true_values = spatial.value_bounds.drawn(Prediction(from_others.mean, variance), chances[1:])[0] + offset

    def held_out(turn_and_fold: tuple[int, Mask]) -> Floats:
        turn, is_held = turn_and_fold
        is_asked = is_held & is_tried
        kriged = spatial.held_out(residuals, is_held, is_asked)
        distances_m = cKDTree(xy[~is_held]).query(xy[is_asked])[0]
        places = 2 * training.place_numbers[is_asked] + turn  # a place that is held out twice counts as two
        return np.array([kriged.mean + offset[is_asked], kriged.variance, true_values[is_asked], distances_m, places])

    folds = [
        (turn, numbers == fold)
        for turn, numbers in enumerate(training.calibration_folds)
        for fold in np.unique(numbers[is_tried])
    ]
    if not folds:
        return calibration
    tried = np.hstack(list(parallel_map(held_out, folds)))
    mean, variance, values, distances_m, places = tried[:, (tried[1] > 0) & np.isfinite(tried[2])]
    place_numbers: Integers = places.astype(int)
    return calibration.with_gaps(Prediction(mean, variance), values, distances_m, place_numbers)


def shifted(
    spatial: SpatialModel, training: Training, offset: Floats | float, among: Mask | bool = True
) -> Calibration:
    """The correction that follows from leaving out each of the points in turn, or each of those `among` them."""
    if training.transform == IDENTITY or not spatial.fitted.best.free:
        return Calibration(training.transform, spatial.widening)
    held_out, value_bounds = spatial.leave_one_out, spatial.value_bounds.minus(-np.asarray(offset))
    # A point at which the trend is all but unknown would outweigh the others.
    is_usual = held_out.variance - value_bounds.error_variance < 2 * spatial.kriging.variogram.sill
    used = is_usual & (held_out.variance > 0) & training.is_scored & among
    checked = Prediction((held_out.mean + offset)[used], held_out.variance[used])
    return Calibration.of(training.transform, spatial.widening, checked, value_bounds.take(used))


def record_calibration(calibration: Calibration, result: Result, prefix: str = "") -> None:
    """Say how a kriged distribution was calibrated, if at all."""
    if calibration.widening > 1:
        result.notes.append(
            Note(
                "The variogram was fitted to few points, so the variances are enlarged by "
                f"{calibration.widening - 1:.0%} to allow for its uncertainty."
            )
        )
    if calibration.in_gaps:
        distance_m, factor = max(calibration.in_gaps.items(), key=lambda band: band[1])
        result.metrics[f"{prefix}calibration.widening"] = factor
        result.model[f"{prefix}widening"] = [
            {"distance_m": distance_m, "factor": factor} for distance_m, factor in calibration.in_gaps.items()
        ]
        result.notes.append(
            Note(
                "Held-out points were further off than the variogram expects, so the variances are enlarged: "
                f"by up to {factor - 1:.0%}, at {amount(distance_m, 'm')} from the nearest point."
            )
        )
    if calibration.shift:
        result.metrics[f"{prefix}calibration.bias"] = calibration.bias
        result.notes.append(
            Note(
                f"The transformed values are not normal: the means were {abs(calibration.bias):.0%} too "
                f"{'high' if calibration.bias > 0 else 'low'} in cross-validation. Every layer is corrected for that."
            )
        )
