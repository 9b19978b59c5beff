"""A probability sample for a method."""

import pandas as pd

from bis.errors import BisError, counted, listing
from bis.messages import Note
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
    sites, fieldwork_note = inputs.sample(keys.survey, keys.collapse)
    if fieldwork_note:
        result.notes.append(fieldwork_note)
    strata, primary_units = sites.stratum.factorize(sort=True)[0], sites.unit.factorize(sort=True)[0]
    return sites, Sample(strata, primary_units, sites.weight.to_numpy())


def made_up(
    inputs: Inputs, survey: str, sites: pd.DataFrame, sample: Sample, is_due: Mask, has_value: Mask, result: Result
) -> Sample:
    """The sample with its non-response made up for, as `bis.made_up` does it in SQL, and notes on how much there was.

    `is_due` (n,) marks the sites that should have a value.
    """
    is_lost = is_due & ~has_value
    if not is_lost.any():
        return sample
    # A site's `stratum` is that after collapsing, and its `drawn_in` that of the design.
    drawn_in = sites[["site"]].merge(inputs.design(survey), "left").stratum
    due = sites.assign(drawn_in=drawn_in, unit_with_value=sites.unit.where(has_value))[is_due]
    nothing_known = due.drawn_in[due.groupby("stratum").unit_with_value.transform("count") == 0]
    if len(nothing_known):
        raise BisError(
            "These strata have no value, so nothing is known of their part of the area: "
            f"{listing(sorted(set(nothing_known)))}.",
            'Take each to be like another stratum, as in collapse = {"2" = "1"}.',
        )
    # A lost site is made up for within the stratum of the design. If that has no value, all that it joins serve.
    is_in_empty_stratum = due.groupby("drawn_in").unit_with_value.transform("count") == 0
    response_groups = due.drawn_in.mask(is_in_empty_stratum.groupby(due.stratum).transform("any"), due.stratum)

    lost_share = sample.weight[is_lost].sum() / sample.weight[is_due].sum()
    result.notes.append(
        Note.warning(
            f"there is no value at {counted(is_lost.sum(), 'site')} ({lost_share:.1%} of the area). The other sites of "
            "the same stratum make up for that."
        )
    )
    if empty := sorted(set(due.drawn_in[is_in_empty_stratum])):
        result.notes.append(
            Note.warning(
                f"these strata have no value, and are taken to be like those that they join: {listing(empty)}."
            )
        )
    unit_counts = due.groupby(response_groups)[["unit", "unit_with_value"]].nunique()
    if thin := sorted(unit_counts.index[(unit_counts.unit_with_value == 1) & (unit_counts.unit > 1)]):
        result.notes.append(
            Note.warning(
                f"these strata have a value in only one primary unit, so the standard error is rough: {listing(thin)}."
            )
        )
    return sample.with_losses(is_lost, response_groups.reindex(sites.index).factorize(sort=True)[0])


def note_depths_and_years(rows: pd.DataFrame, keys: Layered, result: Result) -> None:
    """Tell of a depth range that was only partly sampled, and of values from different years."""
    sites = rows.drop_duplicates("site").reindex(columns=["coverage", "observed_on"])
    partial_coverage = sites.coverage[sites.coverage < 1]
    if keys.depth and len(partial_coverage):
        mean_coverage = min(partial_coverage.mean(), 0.99)  # so that it is never rounded to 100%
        result.notes.append(
            Note.warning(
                f"only part of {keys.depth[0]:g} to {keys.depth[1]:g} cm was sampled at {len(partial_coverage):,} of "
                f"the {len(sites):,} sites: {mean_coverage:.0%} of it on average. The rest is taken to be like that "
                "part."
            )
        )
    years = sites.observed_on.map(lambda day: "no date" if pd.isna(day) else str(day.year))
    sites_by_year = years.value_counts().sort_index()
    if len(sites_by_year) > 1:
        counts = ", ".join(f"{year} ({count:,})" for year, count in sites_by_year.items())
        result.notes.append(Note.warning(f"the sites' latest values are from different years: {counts}."))


def depth_range(depth: list[float] | None) -> tuple[float, float] | None:
    """A job's key `depth`, as a product's subject takes it."""
    return (depth[0], depth[1]) if depth else None
