"""Judge the uncertainty that a map states in its sister layers against a probability sample."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bis.errors import BisError, counted
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import product_of
from bis.methods.base.result import Result
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats
from bis.stats.geostatistics.transforms import Transform, backward, forward
from bis.stats.sampling.estimators import Sample
from bis.stats.sampling.stated_errors import chance_inside, squared_deviations
from bis.store.jobs.inputs import Inputs

_HALF_WIDTH = float(ndtri(0.95))


@dataclass(frozen=True)
class _Stated:
    """A map's distribution at the sites: normal on the transformed scale, with 90% limits in the map's unit.

    With `presence`, the normal distribution is that of the amount where it exceeds `threshold`.
    """

    centre: Floats
    sd: Floats
    lower: Floats
    upper: Floats
    transform: Transform = "none"
    presence: Floats | None = None
    threshold: float = 0.0

    def scaled(self, values: Floats) -> Floats:
        return forward(self.transform, values if self.transform == "none" else np.maximum(values, 0))


def judge_uncertainty(
    inputs: Inputs, name: str, measured: Property, rows: pd.DataFrame, sample: Sample, result: Result
) -> None:
    """Add `coverage` and `msdr` to the metrics, if the raster `name` states an uncertainty.

    `rows` has each site's x and y, and its observation's `low`, `high` and `sd`, which are NaN where it is not used.
    """
    if (stated := _read(inputs, name, measured, positions(rows), result)) is None:
        return
    factor = units.required_factor(inputs.version(name).content.unit or measured.unit, measured.unit, measured.name)
    low, high = (np.clip(rows[side].to_numpy(float), *measured.bounds) / factor for side in ("low", "high"))
    is_absent = np.zeros(len(low), bool)
    if stated.presence is not None:
        is_absent = (high < stated.threshold) | (high == 0)
        low, high = np.where(low < stated.threshold, 0, low), np.where(is_absent, 0, high)
    stated = _with_measuring_error(stated, np.where(low == high, rows.sd.fillna(0).to_numpy(float) / factor, 0), low)

    # A limit says nothing of its open side, also where the map's normal distribution passes the property's bounds.
    start = np.where((rows.low == -np.inf) | ((low == 0) & (low < high)), -np.inf, stated.scaled(low))
    end = np.where(rows.high == np.inf, np.inf, stated.scaled(high))
    sd = np.where(stated.sd > 0, stated.sd, np.nan)
    start, end = (start - stated.centre) / sd, (end - stated.centre) / sd
    slack = 1e-6 * np.maximum(np.abs(stated.lower), np.abs(stated.upper))  # cells are stored with seven digits
    lower, upper = stated.lower - slack, stated.upper + slack
    inside = np.select(
        [np.isnan(low + lower + upper), (lower <= low) & (high <= upper), (high < lower) | (upper < low)],
        [np.nan, 1.0, 0.0],
        chance_inside(start, end, 1.0 if stated.presence is None else stated.presence),
    )
    ratios = squared_deviations(start, end)
    ratios[is_absent | np.isinf(ratios)] = np.nan
    if unscored := int(np.sum(np.isnan(ratios) & ~np.isnan(low) & ~is_absent)):
        result.notes.append(
            f"The MSDR leaves out {counted(unscored, 'point')} at which the map states no variance, or whose value "
            "cannot be transformed."
        )
    for metric, values in (("coverage", inside), ("msdr", ratios)):
        if np.isfinite((estimate := sample.mean(values)).se):
            result.metrics |= {metric: estimate.value, f"{metric}.se": estimate.se}
    if "coverage" in result.metrics:
        result.summary.append(
            f"Its 90% limits hold the observed value on {result.metrics['coverage']:.0%} of the area."
        )


def _with_measuring_error(stated: _Stated, error: Floats, values: Floats) -> _Stated:
    """Add the known standard deviations (n,) of observations to the map's, and widen its limits to match."""
    if not error.any():
        return stated
    with np.errstate(invalid="ignore"):
        added = np.nan_to_num(stated.scaled(values + error) - stated.scaled(values), posinf=0)
    sd = np.hypot(stated.sd, added)
    more = _HALF_WIDTH * (sd - stated.sd)
    lower, upper = (
        backward(stated.transform, stated.scaled(limit) + sign * more)
        for sign, limit in ((-1, stated.lower), (1, stated.upper))
    )
    return replace(stated, sd=sd, lower=lower, upper=upper)


def _read(inputs: Inputs, name: str, measured: Property, xy: Floats, result: Result) -> _Stated | None:
    sisters = inputs.version(name).content.details.get("uncertainty")
    if not sisters:
        return None
    own, at, version = name.partition("@")
    job = own.partition("/")[0] + at + version

    making = inputs.settled_for(name)
    sisters = [sister.removesuffix(making["suffix"]) for sister in sisters]

    def layer(sister: str) -> Floats | None:
        try:
            inputs.version(reference := product_of(job, sister + making["suffix"]))
        except BisError:
            return None
        return inputs.raster(reference).at(xy, inputs.srid)

    presence = layer("presence")
    limits = sisters if sisters[0].endswith("p05") else ("p05", "p95")
    centre, variance, lower, upper = map(layer, ("prediction", "variance", *limits))
    transform: Transform = "none"
    if centre is not None:
        unit = inputs.version(product_of(job, "prediction" + making["suffix"])).content.unit or ""
        transform = "log" if unit.startswith("log(") else "sqrt" if unit.startswith("sqrt(") else "none"
    if sisters[0].endswith("sd") and (sd := layer(sisters[0])) is not None:
        centre = inputs.raster(name).at(xy, inputs.srid)
        return _Stated(centre, sd, centre - _HALF_WIDTH * sd, centre + _HALF_WIDTH * sd)
    if centre is not None and variance is not None:
        sd = np.sqrt(np.maximum(variance, 0))
        if lower is None or upper is None:
            lower, upper = (backward(transform, centre + sign * _HALF_WIDTH * sd) for sign in (-1, 1))
        trace = units.factor("cm", measured.unit) if measured.unit in ("mm", "cm", "dm", "m") else 0.0
        threshold = trace if making.get("threshold") is None else making["threshold"]
        return _Stated(centre, sd, lower, upper, transform, presence, threshold or 0.0)
    if lower is None or upper is None:
        return None
    result.notes.append(
        f"'{name}' has no variance, so the MSDR takes its 90% limits as those of a normal distribution."
    )
    with np.errstate(invalid="ignore"):
        start, end = forward(transform, lower), forward(transform, upper)
    return _Stated((start + end) / 2, (end - start) / (2 * _HALF_WIDTH), lower, upper, transform)
