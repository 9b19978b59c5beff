"""The years of an ensemble: which one it maps, and the covariates that have a raster for each."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bis.errors import BisError, TooLittleDataError, counted, listing
from bis.messages import Note, WithCommand
from bis.methods.base.result import Result
from bis.methods.pipeline.surface import Surface
from bis.methods.pipeline.training import Training

_ENOUGH_PLACES = 20
"""A year can be the default if so many places were sampled in it or later, or a quarter of them if that is less."""
_FEWEST_OF_OTHER_YEARS = 5
_ONE_CAMPAIGN_YEARS = 2
"""Fieldwork that returns to no place is one campaign if its last year is at most so many after its first."""


def with_year(training: Training, asked: list[int], result: Result) -> Training:
    """The training data with the year to map, which is the last that is `asked` for. One campaign needs none."""
    dated = training.rows.sampled_in.dropna()
    for year in asked:
        _refuse_guess(year, dated.to_numpy(), training.measured.name)
    if not (dated.nunique() > 1 and asked) and not _has_campaigns(training):
        return replace(training, surface=training.surface.in_year(dated.max()))
    year = asked[-1] if asked else _latest_with_enough(training)
    first, last = int(dated.min()), int(dated.max())
    used = f"It uses the visits of {first} to {last}" if first < last else f"It uses the visits of {first}"
    if undated_count := len(training.rows) - len(dated):
        used += f", and {counted(undated_count, 'undated value')} as of unknown age"
    if asked:
        result.notes.append(Note(f"The map is of {listing(asked)}. {used}."))
    else:
        cause = f"The map is of {year}, the latest year with enough data. {used}."
        result.notes.append(Note(cause, "Another year can be chosen " + WithCommand("map", as_of=None) + "."))
    return replace(training, year=year, surface=training.surface.in_year(year))


def _has_campaigns(training: Training) -> bool:
    years = training.rows.sampled_in
    if len(years) - years.value_counts(dropna=False).max() < _FEWEST_OF_OTHER_YEARS:
        return False
    revisited_count = (years.groupby(training.place_numbers).nunique() > 1).sum()
    is_long = years.max() - years.min() > _ONE_CAMPAIGN_YEARS
    return bool(is_long or max(revisited_count, years.isna().sum()) >= _FEWEST_OF_OTHER_YEARS)


def _latest_with_enough(training: Training) -> int:
    last_visits = training.rows.sampled_in.groupby(training.place_numbers).max().dropna().sort_values(ascending=False)
    return int(last_visits.iloc[min(_ENOUGH_PLACES - 1, len(last_visits) // 4)])


def _refuse_guess(year: int, sampled_in: np.ndarray, name: str) -> None:
    """A year may lie beyond the data by half of their span."""
    if not len(sampled_in):
        raise TooLittleDataError(
            f"No value of {name} has a date, so the year {year} cannot be mapped.", "Date them, or name no year."
        )
    first, last = int(sampled_in.min()), int(sampled_in.max())
    margin = (last - first) // 2
    if first - margin <= year <= last + margin:
        return
    if first == last:
        raise TooLittleDataError(
            f"{name} was sampled only in {first}, so a map of {year} would be a guess.",
            "Load another campaign, or name no year.",
        )
    raise TooLittleDataError(
        f"{name} was sampled from {first} to {last}, so a map of {year} would be a guess.",
        f"Name a year from {first - margin} to {last + margin}.",
    )


def with_yearly(surface: Surface, rasters_by_year: list[Mapping[int, str]]) -> Surface:
    """Gather the rasters of each covariate that changes, under the name of its latest."""
    yearly = {}
    for rasters in rasters_by_year:
        by_year = {year: surface.covariates[name] for year, name in rasters.items()}
        if len({(covariate.unit, covariate.classes is None) for covariate in by_year.values()}) > 1:
            raise BisError(
                f"{listing(rasters.values())} stand for one covariate, but differ in their unit or in having classes.",
                "Load them again with the same options.",
            )
        yearly[rasters[max(rasters)]] = by_year
    return replace(surface, yearly=yearly)
