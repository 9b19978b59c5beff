"""Samples of clay, silt and sand, made fit for log-ratios: three positive USDA fractions that add up to 100."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, TooLittleDataError, counted, listing
from bis.messages import Note
from bis.methods.base.observed_values import leave_out, read_points
from bis.methods.base.result import Result
from bis.methods.geostatistics.silt_sizes import VISIT, silt_ends_um
from bis.soil import units
from bis.stats.trends.compositions import USDA_SILT_UM, to_usda_limit
from bis.store.jobs.inputs import Inputs

FRACTIONS = ["clay", "silt", "sand"]
LOG_VARIANCES = [f"{name}_log_variance" for name in FRACTIONS]
_VARIANCES = [f"{name}_variance" for name in FRACTIONS]
_SAMPLE = ["survey", "site", "x", "y", "observed_on"]
_LARGEST_GAP_PERCENT = 10


def read_samples(inputs: Inputs, requests: Mapping[str, Mapping[str, Any]], result: Result) -> pd.DataFrame:
    """Each sample's FRACTIONS in percent, their LOG_VARIANCES, and `silt_end_um`, at which its silt was measured."""
    fractions, lab_methods = [], {}
    for name in FRACTIONS:
        fractions.append(_read_fraction(inputs, name, requests[name], result))
        lab_methods[name] = inputs.lab_methods(requests[name])
    if sum(len(fraction) > 0 for fraction in fractions) < 2:
        raise TooLittleDataError(
            "A texture map needs observations of at least two of clay, silt and sand.", "Load them."
        )
    samples = pd.concat(fractions, axis=1).sort_index().reset_index()
    samples = samples.merge(silt_ends_um(lab_methods).reset_index(), "left", VISIT)
    samples = samples.fillna({"silt_end_um": USDA_SILT_UM})
    return _as_usda(_closed(samples, result), result)


def _read_fraction(inputs: Inputs, name: str, request: Mapping[str, Any], result: Result) -> pd.DataFrame:
    """By sample, the fraction in percent with its variance. An interval or a censored value counts as uniform."""
    to_percent = units.required_factor(inputs.measured(name).unit, "%", name)
    reading = Result()  # its counts of points are not those of the job
    rows = read_points(inputs, request, reading, allow_none=True)
    result.notes += [note.about(f"For {name}") for note in reading.notes]
    low = np.clip(rows.low * to_percent, 0, 100)
    high = np.clip(rows.high * to_percent, 0, 100)
    variance = (high - low) ** 2 / 12 + (rows.sd.fillna(0) * to_percent) ** 2
    rows = rows.assign(**{name: (low + high) / 2, f"{name}_variance": variance})
    by_sample = rows.groupby(_SAMPLE, dropna=False)[[name, f"{name}_variance"]]
    if replicated := int((by_sample.size() > 1).sum()):
        result.notes.append(Note(f"The replicates of {name} at {counted(replicated, 'site')} were averaged."))
    return by_sample.mean()


def _closed(rows: pd.DataFrame, result: Result) -> pd.DataFrame:
    """The samples with three positive fractions that add up to 100, and the error variances of their logarithms."""
    rows = leave_out(result, rows, (rows[FRACTIONS].count(axis=1) < 2).to_numpy(), "it has only one fraction")
    percent, variances = rows[FRACTIONS].to_numpy(float), rows[_VARIANCES].to_numpy(float)

    is_derived = np.isnan(percent)
    percent = np.where(is_derived, np.maximum(100 - np.nansum(percent, axis=1, keepdims=True), 0), percent)
    variances = np.where(is_derived, np.nansum(variances, axis=1, keepdims=True), variances)

    gap = 100 - percent.sum(axis=1, keepdims=True)
    gap_variance = variances.sum(axis=1, keepdims=True)
    is_far_off = (np.abs(gap) > _LARGEST_GAP_PERCENT + 2 * np.sqrt(gap_variance))[:, 0]
    if is_far_off.all():
        raise BisError("At no site do clay, silt and sand add up to about 100%.", "Check their columns and units.")
    gain = variances / (gap_variance + 1)  # the fractions that are least certain take up most of a gap
    percent = np.maximum(percent + gain * gap, 0)
    variances = variances * (1 - gain)

    trace = min(0.5, percent[percent > 0].min() / 2)
    repairs = {
        "one fraction was taken as what the other two leave": is_derived.any(axis=1),
        "a fraction is an interval, a limit or imprecise, and counts with its variance": gap_variance[:, 0] > 0,
        "the fractions were scaled to add up to 100": np.abs(gap[:, 0]) > 0.5,
        f"a fraction of zero, which has no logarithm, was taken as {trace:g}%": (percent == 0).any(axis=1),
    }
    for repair, is_repaired in repairs.items():
        sites = rows.site[is_repaired & ~is_far_off]
        if len(sites):
            result.notes.append(Note(f"At {counted(len(sites), 'point')} ({listing(sites, 5)}) {repair}."))
    percent = np.where(percent == 0, trace, percent)
    rows[LOG_VARIANCES] = np.log1p(variances / percent**2)
    rows[FRACTIONS] = 100 * percent / percent.sum(axis=1)[:, None]
    return leave_out(result, rows, is_far_off, f"its fractions miss 100% by more than {_LARGEST_GAP_PERCENT}")


def _as_usda(rows: pd.DataFrame, result: Result) -> pd.DataFrame:
    """The samples with silt and sand that meet at 50 µm."""
    converted = rows.silt_end_um[rows.silt_end_um != USDA_SILT_UM]
    for silt_end_um, count in converted.value_counts().sort_index().items():
        result.notes.append(
            Note(
                f"At {counted(count, 'point')} silt ends at {silt_end_um:g} µm, and was converted to the USDA's 50 µm. "
                "The limits of silt and sand, and the probability of the class, include the error of that."
            )
        )
    silt, sand = to_usda_limit(*rows[["silt", "sand", "silt_end_um"]].to_numpy(float).T)
    return rows.assign(silt=silt, sand=sand)
