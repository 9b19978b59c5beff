"""The layers of the profiles, with several properties side by side although each was sampled in its own way."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, TooLittleDataError, counted, listing
from bis.messages import Note
from bis.methods.base.cores import DENSITY_DAYS, LAYER, SITE, day_numbers, read_down_cores
from bis.methods.base.result import Result
from bis.soil.catalogue import BUILT_IN
from bis.soil.published_functions import CARBON_IN_ORGANIC_MATTER
from bis.stats.arrays import Floats
from bis.store.jobs.inputs import Inputs

DEPTH = "depth"
"""As an input: the middle of the layer, in cm."""
HALF_COVERED = 0.5
"""A layer has a property's value if that was measured over this share of it."""
_STAND_INS = {
    "organic_carbon": ("organic_matter", CARBON_IN_ORGANIC_MATTER),
    "organic_matter": ("organic_carbon", 1 / CARBON_IN_ORGANIC_MATTER),
}


def read_layers(inputs: Inputs, name: str, unit: str, request: dict[str, Any], result: Result) -> pd.DataFrame:
    """A property's layers, each once, with x, y, `value` and `variance`. Replicates are averaged."""
    rows = read_down_cores(inputs, name, unit, None, request)
    if (is_open := np.isinf(rows.value)).any():
        values, sites = counted(is_open.sum(), "value"), listing(rows.site[is_open].unique(), 5)
        result.notes.append(Note(f"Left out {values} of {name} known only to be above a limit ({sites})."))
    if inexact := int(rows.is_inexact[~is_open].sum()):
        result.notes.append(Note(f"{counted(inexact, 'interval or limit')} of {name} counted as the middle."))
    rows = rows[~is_open].assign(observed_on=pd.to_datetime(rows.observed_on))
    return rows.groupby(LAYER, dropna=False, as_index=False)[["x", "y", "value", "variance"]].mean()


def with_inputs(
    inputs: Inputs, names: Sequence[str], request: dict[str, Any], result: Result, as_published: bool
) -> pd.DataFrame:
    """The layers of the first input, with a column NAME and NAME_variance for each input.

    `as_published`, the inputs have their built-in units, and organic carbon and matter stand in for each other.
    """
    measured_names = [name for name in names if name != DEPTH]
    if not measured_names:
        raise BisError("The function has no input that was measured.", "Name a property among its inputs.")

    def read(name: str) -> pd.DataFrame:
        unit = BUILT_IN[name].unit if as_published else inputs.measured(name).unit
        rows = read_layers(inputs, name, unit, request, result)
        if as_published and name in _STAND_INS and _STAND_INS[name][0] != request["property"]:
            rows = _with_stand_in(inputs, rows, name, request, result)
        return rows

    by_name = {name: read(name) for name in measured_names}
    layers = by_name[measured_names[0]][[*LAYER, "x", "y"]]
    if not len(layers):
        raise TooLittleDataError(
            f"There are no values of {measured_names[0]} to estimate {request['property']} from.",
            "Load some, or choose other inputs.",
        )
    for name, rows in by_name.items():
        over = rows.assign(coverage=1.0) if name == measured_names[0] else over_layers(layers, rows)
        over = over[["value", "variance"]].where(over.coverage >= HALF_COVERED)
        layers = layers.assign(**{name: over.value, f"{name}_variance": over.variance})
    middles = (layers.top_cm + layers.bottom_cm.fillna(layers.top_cm)) / 2
    return layers.assign(depth=middles.clip(lower=0), depth_variance=0.0)


def _with_stand_in(
    inputs: Inputs, rows: pd.DataFrame, name: str, request: dict[str, Any], result: Result
) -> pd.DataFrame:
    other, factor = _STAND_INS[name]
    stand_ins = read_layers(inputs, other, BUILT_IN[other].unit, request, result)
    stand_ins = stand_ins[over_layers(stand_ins, rows, same_visit=True).coverage < 1]
    if not len(stand_ins):
        return rows
    count = counted(len(stand_ins), "layer")
    result.notes.append(Note(f"In {count} without {name}, {factor:.3g} times {other} took its place as an input."))
    stand_ins = stand_ins.assign(value=stand_ins.value * factor, variance=stand_ins.variance * factor**2)
    return pd.concat([rows, stand_ins]).drop_duplicates(LAYER).sort_values(LAYER, ignore_index=True)


def over_layers(layers: pd.DataFrame, rows: pd.DataFrame, same_visit: bool = False) -> pd.DataFrame:
    """For each of the `layers`: the mean `value` and `variance` of the `rows` over it, and their `coverage` of it.

    The rows of the nearest date count. With `same_visit`, only those within a year and not nearer another visit.
    """
    top, bottom = _extents(layers, without_depth=(-1001, -1000))
    wanted = layers[SITE].assign(layer=layers.index, top=top, bottom=bottom, day=day_numbers(layers.observed_on))
    top, bottom = _extents(rows, without_depth=(-np.inf, np.inf))  # such a value holds for the whole profile
    offered = rows[[*SITE, "value", "variance"]].assign(
        row=rows.index, row_top=top, row_bottom=bottom, row_day=day_numbers(rows.observed_on)
    )
    pairs = wanted.merge(offered, on=SITE)
    overlap = np.minimum(pairs.bottom, pairs.row_bottom) - np.maximum(pairs.top, pairs.row_top)
    both_undated = pairs.day.isna() & pairs.row_day.isna()
    days_apart = (pairs.day - pairs.row_day).abs().mask(both_undated, 0).fillna(DENSITY_DAYS)
    pairs = pairs.assign(coverage=overlap / (pairs.bottom - pairs.top), days_apart=days_apart)[overlap > 0]
    if same_visit:
        pairs = pairs[pairs.days_apart <= pairs.groupby("row").days_apart.transform("min").clip(upper=DENSITY_DAYS)]
    pairs = pairs[pairs.days_apart == pairs.groupby("layer").days_apart.transform("min")]

    weights = pairs.coverage / pairs.groupby("layer").coverage.transform("sum")
    shares = pairs[["layer", "coverage"]].assign(value=weights * pairs.value, variance=weights**2 * pairs.variance)
    over = shares.groupby("layer").sum().reindex(layers.index)
    return over.assign(coverage=over.coverage.fillna(0).round(6))


def _extents(rows: pd.DataFrame, without_depth: tuple[float, float]) -> tuple[Floats, Floats]:
    """The tops and bottoms. A sample without a thickness stands for the centimetre around its top."""
    top, bottom = rows.top_cm.to_numpy(float), rows.bottom_cm.to_numpy(float)
    has_thickness = bottom > top
    top, bottom = np.where(has_thickness, top, top - 0.5), np.where(has_thickness, bottom, top + 0.5)
    return np.nan_to_num(top, nan=without_depth[0]), np.nan_to_num(bottom, nan=without_depth[1])
