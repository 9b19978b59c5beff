"""Bring old observations of peat thickness to a target year (Kempen et al. 2015, 2.4)."""

from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError, counted, listing
from bis.methods.base.observed_values import leave_out, positions, read_points
from bis.methods.base.parameters import Keys, Names, Product
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.soil import units
from bis.stats.arrays import Floats
from bis.stats.peat.decay import Decay, fit_decay, yearly_fractions
from bis.stats.peat.revisits import fit_revisits
from bis.stats.peat.unreached_base import FEWEST_THICKNESSES, GammaTail, PaperTail, Tail
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

Year = Annotated[int, Field(ge=1700, le=2200)]
_SITE = ["survey", "site"]
_FEW_REVISITS = 30
_SHALLOW_CM = 10  # no drained land has its lowest water table this high everywhere


class Parameters(Keys):
    year: Year
    """The year to which the observations are brought."""
    lowest_water_table: float | Literal["site"] | Product | list[float | Literal["site"] | Product]
    """In cm below the surface: a number, a raster, or "site" for the one observed there. From a list, each site takes
    the first that has a value.
    """
    surveys: Names | None = None
    """The surveys to update. By default all."""
    undated_year: Year | None = None
    """The year of observations that have no date."""
    remaining_fraction: Annotated[float, Field(gt=0.5, lt=1)] = 0.983
    """The share of the peat above the water table that is left after a year. The default is solved from the paper's
    Fig. 6.
    """
    dispersion: Annotated[float, Field(ge=0, lt=0.5)] = 0.014
    """How much that share varies: its variance divided by m(1 - m), for a mean m. The default is from Fig. 6 too."""
    fit_decay: bool = False
    """Fit `remaining_fraction` and `dispersion` to the sites that were visited more than once."""
    seed: int | None = 0
    """A seed of random numbers."""
    tail: Literal["fitted", "paper"] | None = None
    """How thick the peat was beyond a lower limit: as in a gamma distribution fitted to all the thicknesses, or 29%
    more than the limit on average, as in the paper. By default it is fitted if 30 thicknesses of peat are uncensored.
    """

    rules = (
        Only("remaining_fraction", "dispersion").without("fit_decay"),
        Only("seed").never("the result comes from quadrature and not from draws").noted(),
    )

    @model_validator(mode="after")
    def _number_is_last(self) -> Self:
        sources = self.lowest_water_table if isinstance(self.lowest_water_table, list) else []
        if not all(isinstance(each, str) for each in sources[:-1]):
            raise ValueError("What follows a number in lowest_water_table has no effect. Put the number last.")
        return self


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Reduce each site's latest observation by the peat that has been lost since."""
    result = Result()
    visits = _dated_thicknesses(parameters, inputs, result)
    rows = leave_out(result, visits, (visits.year > parameters.year).to_numpy(), f"observed after {parameters.year}")
    rows = leave_out(
        result, rows, (rows.year < rows.groupby(_SITE).year.transform("max")).to_numpy(), "an earlier visit"
    )
    if not len(rows):
        raise BisError(
            f"Every observation is later than {parameters.year}. Peat can only be brought forward; raise year."
        )
    decay = Decay(parameters.remaining_fraction, parameters.dispersion)
    if parameters.fit_decay:
        decay = _fitted(_revisits(visits, parameters, inputs), result)
    years, low, high = parameters.year - rows.year.to_numpy(), rows.low.to_numpy(), rows.high.to_numpy()
    exposed, tail = _exposed(parameters, inputs, rows, result), _tail(parameters, low, high, result)
    updated = decay.update(low, high, exposed, years, np.nan_to_num(rows.sd.to_numpy(float)), tail)
    table = rows[[*_SITE, "x", "y"]].assign(
        observed_in=rows.year.astype(int), lower=low, upper=high, is_current=(years == 0) & (low == high),
        mean=updated.mean, log_mean=updated.log_mean, log_variance=updated.log_variance,
    )  # fmt: skip
    result.tables["points"] = Tabular(
        table, f"Peat thickness in {parameters.year}", units={"mean": "cm"}, facts={"value": "mean"}
    )
    result.measure("decay", {"remaining_fraction": decay.fraction, "dispersion": decay.dispersion})
    result.measure(
        "points",
        {"used": len(rows), "interval": np.sum((low < high) & (high < np.inf)), "censored": np.isinf(high).sum()},
    )
    result.summary.append(
        f"Brought {counted(len(rows), 'observation')} forward to {parameters.year}, by {years.mean():.0f} years on "
        f"average. Their mean thickness is now {amount(updated.mean.mean(), 'cm')}. A two_step job maps them."
    )
    return result


def _dated_thicknesses(parameters: Parameters, inputs: Inputs, result: Result) -> pd.DataFrame:
    rows = read_points(inputs, {"property": "peat_thickness", "surveys": parameters.surveys}, result)
    if (undated := rows.observed_on.isna()).any():
        told = (
            f"{counted(undated.sum(), 'observation')} of peat_thickness have no date ({listing(rows.site[undated], 5)})"
        )
        if not parameters.undated_year:
            raise BisError(f"{told}. Load their dates, or give undated_year.")
        result.notes.append(f"{told}, and are taken to be from {parameters.undated_year}.")
    years = rows.observed_on.dt.year.astype(float).fillna(parameters.undated_year or np.nan)
    return rows.assign(year=years, low=rows.low.clip(lower=0))


def _tail(parameters: Parameters, low: Floats, high: Floats, result: Result) -> Tail:
    censored = high == np.inf
    fitted = GammaTail.fit(low, high) if censored.any() and parameters.tail != "paper" else None
    tail = fitted or PaperTail.of(low, high)
    if not censored.any():
        return tail
    if parameters.tail == "fitted" and not fitted:
        raise BisError(
            f"Fitting the tail needs {FEWEST_THICKNESSES} thicknesses of peat that are not censored. "
            'Load more, or set tail = "paper".'
        )
    thickness = tail.quantiles(low[censored, None], (np.arange(100) + 0.5) / 100).mean()
    why = (
        "by a gamma distribution fitted to all the thicknesses"
        if fitted
        else "by the paper's rule of thumb, which is too thin and too certain where many borings end in the peat"
    )
    result.notes.append(
        f"Only a lower limit is known for {censored.sum():,} of the {np.sum(high > 0):,} observations with peat. "
        f"On average that limit is {amount(low[censored].mean(), 'cm')}, and the peat is taken to have been "
        f"{amount(thickness, 'cm')} thick, {why}."
    )
    return tail


def _exposed(parameters: Parameters, inputs: Inputs, rows: pd.DataFrame, result: Result) -> Floats:
    """The cm from the top of the peat down to the lowest water table."""
    has_peat = (rows.high > 0).to_numpy()
    start, table = (
        _site_depths(inputs, "peat_start_depth", rows, result),
        _water_table(parameters, inputs, rows, result),
    )
    if (lacking := np.isnan(table) & has_peat).any():
        raise BisError(
            f"{counted(lacking.sum(), 'site')} with peat have no lowest water table "
            f"({listing(rows.site[lacking], 5)}). "
            'Add a fallback, as in lowest_water_table = ["site", 120].'
        )
    if has_peat.any() and (deepest := table[has_peat].max()) < _SHALLOW_CM:
        result.notes.append(
            f"Warning: the lowest water table is nowhere deeper than {amount(deepest, 'cm')}, so hardly any peat is "
            "lost. Check that it is in cm, and positive below the surface."
        )
    if unknown := int(np.sum(np.isnan(start) & has_peat)):
        result.notes.append(
            f"For {counted(unknown, 'observation')} the peat has no peat_start_depth, and is taken to start at the "
            "surface. Buried peat loses less than that."
        )
    return np.maximum(np.nan_to_num(table) - np.nan_to_num(start), 0)


def _site_depths(inputs: Inputs, name: str, rows: pd.DataFrame, result: Result) -> Floats:
    """A depth at each row's site, from the visit that is nearest in time: an interval's middle, or a lower limit."""
    found = inputs.values({"property": name, "surveys": sorted(rows.survey.unique())})[0]
    low = found.low.where(np.isfinite(found.low), np.minimum(found.high, 0))
    found = found[_SITE].assign(
        depth=((low + found.high) / 2).where(np.isfinite(found.high), low),
        is_limit=np.isinf(found.high),
        seen=found.observed_on.dt.year.astype(float),
    )
    pairs = rows.loc[rows.high > 0, [*_SITE, "year"]].reset_index(names="row").merge(found)
    gaps = (pairs.seen - pairs.year).abs().fillna(np.inf)
    nearest = pairs[gaps == gaps.groupby(pairs.row).transform("min")]
    if limits := nearest.row[nearest.is_limit].nunique():
        result.notes.append(
            f"For {counted(limits, 'observation')}, {name} is a lower limit, and is taken at that limit."
        )
    return nearest.groupby("row").depth.mean().reindex(rows.index).to_numpy(float)


def _water_table(parameters: Parameters, inputs: Inputs, rows: pd.DataFrame, result: Result) -> Floats:
    given, depths = parameters.lowest_water_table, np.full(len(rows), np.nan)
    for source in given if isinstance(given, list) else [given]:
        if source == "site":
            found = _site_depths(inputs, "lowest_water_table", rows, result)
        elif isinstance(source, str):
            raster = inputs.raster(source)
            if raster.version.content.is_categorical:
                raise BisError(f"'{source}' holds classes. Give the lowest water table as a raster of depths.")
            found = raster.at(positions(rows), inputs.srid) * units.required_factor(
                raster.version.content.unit or "cm", "cm", "depths"
            )
        else:
            found = np.full(len(rows), source)
        depths = np.where(np.isnan(depths), found, depths)
    return depths


def _revisits(rows: pd.DataFrame, parameters: Parameters, inputs: Inputs) -> pd.DataFrame:
    """Each visit that found peat, beside the next one to its site. The observations of one year are averaged."""
    visits = rows.groupby([*_SITE, "year"], as_index=False)[["x", "y", "low", "high", "sd"]].mean()
    later = visits.groupby(_SITE)[["low", "high", "sd", "year"]].shift(-1).add_suffix("_later")
    pairs = visits.join(later)[later.year_later.notna() & (visits.high > 0)].reset_index(drop=True)
    return pairs.assign(exposed=_exposed(parameters, inputs, pairs, Result()) if len(pairs) else 0.0)


def _fitted(pairs: pd.DataFrame, result: Result) -> Decay:
    for unusable, reason in (
        (pairs.low < pairs.high, "the earlier thickness is an interval or a limit"),
        (pairs.exposed == 0, "the peat lies below the water table"),
    ):
        if sites := pairs.site[unusable[pairs.index]].tolist():
            result.notes.append(f"The fit leaves out {counted(len(sites), 'revisit')}: {reason} ({listing(sites, 5)}).")
            pairs = pairs[~unusable[pairs.index]]
    result.metrics["decay.revisits"] = len(pairs)
    first, low, high, exposed, years = (
        each.to_numpy(float)
        for each in (pairs.low, pairs.low_later, pairs.high_later, pairs.exposed, pairs.year_later - pairs.year)
    )
    if ((low == high) & (low > 0) & (low < first)).all() and not (pairs[["sd", "sd_later"]] > 0).any(axis=None):
        decay = fit_decay(yearly_fractions(first, low, exposed, years))
    else:
        decay, error = fit_revisits(first, low, high, exposed, years)
        result.metrics["decay.measurement_sd"] = error
        result.notes.append(
            "Not every revisit shows an exact loss, so the decay was fitted by maximum likelihood, together with an "
            f"error of measurement of {amount(error, 'cm')}. The variances include that error only where it was "
            "loaded as a standard deviation."
        )
    if len(pairs) < _FEW_REVISITS:
        least = np.sqrt(decay.dispersion * decay.fraction * (1 - decay.fraction) / len(pairs))
        result.notes.append(
            f"Warning: the decay rests on {len(pairs)} revisits. The yearly loss of {1 - decay.fraction:.1%} has a "
            f"standard error of at least {least:.1%}, which the variances do not include."
        )
    return decay
