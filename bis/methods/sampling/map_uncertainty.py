"""Judge the uncertainty that a map states in its sister layers against a probability sample."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bis.errors import counted
from bis.messages import Note
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import product_of
from bis.methods.base.result import Result
from bis.methods.peat.zero_inflated import default_threshold
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Mask
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import IDENTITY, Transform, stored_transform
from bis.stats.sampling.estimators import Sample
from bis.stats.sampling.stated_errors import Deviations
from bis.store.jobs.inputs import Inputs

_HALF_WIDTH = float(ndtri(0.95))
"""The standard deviations from the centre of a normal distribution to either of its 90% limits."""


@dataclass(frozen=True)
class _StatedDistribution:
    """A map's distribution at the sites: normal on the transformed scale, with 90% limits in the map's unit.

    With `presence`, the normal distribution is that of the amount where it exceeds `threshold`.
    """

    centre: Floats
    sd: Floats
    lower: Floats
    upper: Floats
    transform: Transform = IDENTITY
    presence: Floats | None = None
    threshold: float = 0.0

    def scaled(self, values: Floats) -> Floats:
        return self.transform.forward(values if self.transform == IDENTITY else np.maximum(values, 0))

    def standardised(self, scaled_values: Floats) -> Floats:
        return (scaled_values - self.centre) / np.where(self.sd > 0, self.sd, np.nan)


def judge_uncertainty(
    inputs: Inputs, name: str, measured: Property, rows: pd.DataFrame, sample: Sample, result: Result
) -> None:
    """Add `coverage` and `msdr` to the metrics, if the raster `name` states an uncertainty.

    `rows` has each site's x and y, and its observation's `low`, `high` and `sd`, which are NaN where it is not used.
    """
    stated = _read_stated(inputs, name, measured, positions(rows), result)
    if stated is None:
        return
    factor = units.required_factor(inputs.version(name).content.unit or measured.unit, measured.unit, measured.name)
    low = np.clip(rows.low.to_numpy(float), *measured.bounds) / factor
    high = np.clip(rows.high.to_numpy(float), *measured.bounds) / factor
    is_absent: Mask = np.zeros(len(low), bool)
    if stated.presence is not None:
        is_absent = (high < stated.threshold) | (high == 0)
        low = np.where(low < stated.threshold, 0, low)
        high = np.where(is_absent, 0, high)
    measuring_sd = np.where(low == high, rows.sd.fillna(0).to_numpy(float) / factor, 0)
    stated = _with_measuring_error(stated, measuring_sd, low)

    # A censored value says nothing of its open side, also where the map's distribution passes the property's bounds.
    is_open_below = (rows.low == -np.inf) | ((low == 0) & (low < high))
    is_open_above = rows.high == np.inf
    is_zero = (high == 0) & (not stated.transform.is_shown)  # under a fitted transform, all that lies below its edge
    is_open_below |= is_zero
    low_score = stated.standardised(np.where(is_open_below, -np.inf, stated.scaled(low)))
    high_score = stated.standardised(
        np.select([is_open_above, is_zero], [np.inf, stated.transform.edge(0.0)], stated.scaled(high))
    )
    deviations = Deviations.of(low_score[~is_absent], high_score[~is_absent])
    if_straddling = deviations.chance_inside(low_score, high_score, 1.0 if stated.presence is None else stated.presence)
    chances = _chance_within_limits(stated, low, high, if_straddling)
    deviation_ratios = deviations.squared(low_score, high_score)
    deviation_ratios[is_absent | np.isinf(deviation_ratios)] = np.nan
    if unscored_count := int(np.sum(np.isnan(deviation_ratios) & ~np.isnan(low) & ~is_absent)):
        result.notes.append(
            Note(
                f"The MSDR leaves out {counted(unscored_count, 'point')} at which the map states no variance, or whose "
                "value cannot be transformed."
            )
        )

    # A censored point is filled in from the others, so it repeats their sampling error and adds no evidence.
    is_judged = ~np.isnan(deviation_ratios)
    censored_count = np.sum(is_judged & (np.isinf(low_score) | np.isinf(high_score)))
    se_factor = max(is_judged.sum(), 1) / max(is_judged.sum() - censored_count, 1)
    for metric, at_sites in (("coverage", chances), ("msdr", deviation_ratios)):
        estimate = sample.mean(at_sites)
        if not np.isfinite(estimate.se):
            continue
        estimate = replace(estimate, se=float(se_factor * estimate.se))
        point_count = int(np.sum(~np.isnan(at_sites)))
        lower, upper = estimate.limits_of_a_share(point_count) if metric == "coverage" else estimate.limits_of_a_size()
        result.metrics[metric] = estimate.value
        result.measure(metric, {"se": estimate.se, "lower": lower, "upper": upper})
    if "coverage" in result.metrics:
        result.summary.append(
            f"Its 90% limits hold the observed value on {result.metrics['coverage']:.0%} of the area."
        )


def _chance_within_limits(stated: _StatedDistribution, low: Floats, high: Floats, if_straddling: Floats) -> Floats:
    """For each observation, the chance that it lies within the map's 90% limits: 0 or 1, unless it straddles one."""
    rounding = 1e-6 * np.maximum(np.abs(stated.lower), np.abs(stated.upper))  # cells are stored with seven digits
    lower, upper = stated.lower - rounding, stated.upper + rounding
    is_unknown = np.isnan(low + lower + upper)
    is_within = (lower <= low) & (high <= upper)
    is_beyond = (high < lower) | (upper < low)
    return np.select([is_unknown, is_within, is_beyond], [np.nan, 1.0, 0.0], if_straddling)


def _with_measuring_error(stated: _StatedDistribution, measuring_sd: Floats, observed: Floats) -> _StatedDistribution:
    """Add the known standard deviations (n,) of observations to the map's, and widen its limits to match."""
    if not measuring_sd.any():
        return stated
    with np.errstate(invalid="ignore"):  # the log of 0 is taken from itself where an observation is 0 and has no error
        scaled_sd = np.nan_to_num(stated.scaled(observed + measuring_sd) - stated.scaled(observed), posinf=0)
    sd = np.hypot(stated.sd, scaled_sd)
    widening = _HALF_WIDTH * (sd - stated.sd)
    lower = stated.transform.backward(stated.scaled(stated.lower) - widening)
    upper = stated.transform.backward(stated.scaled(stated.upper) + widening)
    return replace(stated, sd=sd, lower=lower, upper=upper)


def _read_stated(
    inputs: Inputs, name: str, measured: Property, xy: Floats, result: Result
) -> _StatedDistribution | None:
    """The distribution at the sites, from a standard deviation, else from a variance, else from the 90% limits."""
    if not inputs.version(name).uncertainty:
        return None
    product, at_sign, version = name.partition("@")
    job = product.partition("/")[0] + at_sign + version
    making, sister_names = inputs.settled_for(name), inputs.sister_names(name)

    def at_sites(statistic: str) -> Floats | None:
        if statistic not in sister_names:
            return None
        return inputs.raster(product_of(job, sister_names[statistic])).at(xy, inputs.srid)

    presence, centre, variance = at_sites("presence"), at_sites("prediction"), at_sites("variance")
    lower, upper = at_sites("p05"), at_sites("p95")
    transform = IDENTITY if centre is None else stored_transform(making)

    sd = at_sites("sd")
    if sd is not None:
        centre = inputs.raster(name).at(xy, inputs.srid)
        return _StatedDistribution(centre, sd, centre - _HALF_WIDTH * sd, centre + _HALF_WIDTH * sd)
    if centre is not None and variance is not None:
        normal = transform.from_shown(Prediction(centre, np.maximum(variance, 0)))
        centre, sd = normal.mean, np.sqrt(normal.variance)
        if lower is None or upper is None:
            lower, upper = transform.quantile(normal, 0.05), transform.quantile(normal, 0.95)
        threshold = default_threshold(measured) if making.get("threshold") is None else making["threshold"]
        return _StatedDistribution(centre, sd, lower, upper, transform, presence, threshold)
    if lower is None or upper is None:
        return None
    result.notes.append(
        Note(f"'{name}' has no variance, so the MSDR takes its 90% limits as those of a normal distribution.")
    )
    with np.errstate(invalid="ignore"):  # a negative limit has no log or root, and its site is then left unscored
        scaled_lower, scaled_upper = transform.forward(lower), transform.forward(upper)
    centre, sd = (scaled_lower + scaled_upper) / 2, (scaled_upper - scaled_lower) / (2 * _HALF_WIDTH)
    return _StatedDistribution(centre, sd, lower, upper, transform)
