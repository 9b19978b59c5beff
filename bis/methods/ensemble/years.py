"""The years of an ensemble: which one it maps, and the covariates that have a raster for each."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from bis.errors import BisError, TooLittleDataError, counted, listing
from bis.messages import Note, WithCommand
from bis.methods.base.circular import refuse_circular
from bis.methods.base.parameters import Product
from bis.methods.base.result import Result
from bis.methods.pipeline.method import PointMethod
from bis.methods.pipeline.surface import Surface
from bis.methods.pipeline.training import Training
from bis.store.jobs.inputs import Inputs

_ENOUGH_PLACES = 20
"""A year can be the default if so many places were sampled in it or later, or a quarter of them if that is less."""
_FEWEST_OF_OTHER_YEARS = 5
_ONE_CAMPAIGN_YEARS = 2
"""Fieldwork that returns to no place is one campaign if its last year is at most so many after its first."""


def _by_year(rasters: Any) -> Any:
    """TOML has only texts as keys, and Python may have numbers."""
    if not isinstance(rasters, dict):
        return rasters
    if not all(re.fullmatch(r"[12][0-9]{3}", str(year)) for year in rasters):
        raise ValueError('the rasters of a covariate that changes go by year, as in {1998 = "use_98", 2015 = "use_15"}')
    return {str(year): name for year, name in rasters.items()}


_Year = Annotated[int, Field(ge=1000, le=2999)]
_Yearly = Annotated[dict[str, Product], Field(min_length=1)]


class YearKeys(PointMethod):
    """The keys by which the ensemble tells years apart."""

    covariates: list[Annotated[Product | _Yearly, BeforeValidator(_by_year)]] = Field(default_factory=list)  # type: ignore[assignment]
    """The rasters to predict from. One that changes is a table of the years from which its rasters hold, such as
    {1998 = "use_98", 2015 = "use_15"}.
    """
    visits: Literal["latest", "all"] | None = None  # type: ignore[assignment]
    """Whether a revisited site counts with all its visits, or only with the latest. By default with all, unless the
    property has classes.
    """
    as_of: _Year | Annotated[list[_Year], Field(min_length=1, max_length=2)] | None = None
    """The year to map. By default the latest that has enough data. Two years, such as [1998, 2015], each get all the
    products, as in `mean_1998`, and also give the change between them.
    """

    @model_validator(mode="after")
    def _years_and_rasters_differ(self) -> Self:
        if len(set(self.years_asked())) < len(self.years_asked()):
            raise ValueError("as_of has the same year twice. Give two different years, or one.")
        for rasters in self.yearly_covariates():
            if twice := [name for name in rasters.values() if name in self.covariates]:
                raise ValueError(f"{listing(twice)} is a covariate by itself and for a year. Name it once.")
        return self

    def years_asked(self) -> list[int]:
        return [self.as_of] if isinstance(self.as_of, int) else sorted(self.as_of or ())

    def yearly_covariates(self) -> list[Mapping[int, str]]:
        """For each covariate that changes, its rasters by year."""
        tables = [rasters for rasters in self.covariates if isinstance(rasters, dict)]
        return [{int(year): name for year, name in rasters.items()} for rasters in tables]

    def rasters(self) -> list[str]:
        return list(dict.fromkeys(name if isinstance(name, str) else name[max(name)] for name in self.covariates))

    def surface(self, inputs: Inputs, names: Iterable[str], rows: pd.DataFrame, result: Result) -> Surface:
        of_years = [name for rasters in self.yearly_covariates() for name in rasters.values()]
        refuse_circular(inputs, of_years)
        return _with_yearly(super().surface(inputs, [*names, *of_years], rows, result), self.yearly_covariates())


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
        result.notes.append(Note(f"The map is of {' and '.join(map(str, asked))}. {used}."))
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


def _with_yearly(surface: Surface, rasters_by_year: list[Mapping[int, str]]) -> Surface:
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
