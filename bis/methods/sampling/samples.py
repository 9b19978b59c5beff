"""A probability sample for a method."""

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.methods.base.parameters import Collapse, Keys, Layered
from bis.methods.base.result import Result
from bis.stats.arrays import Mask
from bis.stats.sampling.estimators import Sample
from bis.store.jobs.inputs import Inputs


class DesignKeys(Keys):
    """The probability sample that a method estimates from."""

    survey: str
    """The probability sample."""
    collapse: Collapse = None
    """For strata with fewer than two primary units: "auto", or the stratum that each joins, as {"2" = "1"}.
    A stratum without any value must be named, and is then taken to be like the one that it joins."""


class SampleKeys(DesignKeys, Layered):
    """A probability sample, and which of its observations count."""


def read_sample(inputs: Inputs, keys: DesignKeys, result: Result) -> tuple[pd.DataFrame, Sample]:
    """The sample's sites with their weights, and its design as the estimators take it."""
    sites, note = inputs.sample(keys.survey, keys.collapse)
    result.notes += [note] if note else []
    return sites, Sample(
        sites.stratum.factorize(sort=True)[0], sites.unit.factorize(sort=True)[0], sites.weight.to_numpy()
    )


def made_up(
    inputs: Inputs, survey: str, sites: pd.DataFrame, sample: Sample, is_due: Mask, has_value: Mask, result: Result
) -> Sample:
    """The sample with its non-response made up for, as `bis.made_up` does it in SQL, and notes on how much there was.

    `is_due` (n,) marks the sites that should have a value.
    """
    is_lost = is_due & ~has_value
    if not is_lost.any():
        return sample
    own = sites[["site"]].merge(inputs.design(survey), "left").stratum
    rows = sites.assign(own=own, answer=sites.unit.where(has_value))[is_due]
    is_empty = rows.groupby("own").answer.transform("count") == 0
    if len(empty := rows.own[rows.groupby("stratum").answer.transform("count") == 0]):
        raise BisError(
            "These strata have no value, so nothing is known of their part of the area: "
            f'{listing(sorted(set(empty)))}. Take each to be like another stratum, as in collapse = {{"2" = "1"}}.'
        )
    peers = rows.own.mask(is_empty.groupby(rows.stratum).transform("any"), rows.stratum)
    units = rows.groupby(peers)[["unit", "answer"]].nunique()
    share = sample.weight[is_lost].sum() / sample.weight[is_due].sum()
    result.notes.append(
        f"Warning: there is no value at {counted(is_lost.sum(), 'site')} ({share:.1%} of the area). The other sites "
        "of the same stratum make up for that."
    )
    for names, remark in (
        (rows.own[is_empty], "no value, and are taken to be like those that they join"),
        (units.query("answer == 1 < unit").index, "a value in only one primary unit, so the standard error is rough"),
    ):
        result.notes += [f"Warning: these strata have {remark}: {listing(sorted(set(names)))}."] if len(names) else []
    return sample.with_losses(is_lost, peers.reindex(sites.index).factorize(sort=True)[0])


def note_depths_and_years(rows: pd.DataFrame, keys: Layered, result: Result) -> None:
    """Tell of a depth range that was only partly sampled, and of values from different years."""
    sites = rows.drop_duplicates("site").reindex(columns=["coverage", "observed_on"])
    if keys.depth and len(partly := sites.coverage[sites.coverage < 1]):
        result.notes.append(
            f"Warning: only part of {keys.depth[0]:g} to {keys.depth[1]:g} cm was sampled at {len(partly):,} of the "
            f"{len(sites):,} sites: {np.minimum(partly.mean(), 0.99):.0%} of it on average. The rest is taken to be "
            "like that part."
        )
    years = sites.observed_on.map(lambda day: "no date" if pd.isna(day) else str(day.year)).value_counts().sort_index()
    if len(years) > 1:
        counts = ", ".join(f"{year} ({count:,})" for year, count in years.items())
        result.notes.append(f"Warning: the sites' latest values are from different years: {counts}.")
