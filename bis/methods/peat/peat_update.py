"""Bring old observations of peat thickness to a target year (Kempen et al. 2015, 2.4)."""

from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError, counted, listing
from bis.messages import Note
from bis.methods.base.observed_values import leave_out, positions, read_points
from bis.methods.base.parameters import Keys, Names, Product
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.soil import units
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats
from bis.stats.peat.decay import Decay, fit_decay, yearly_fractions
from bis.stats.peat.revisits import fit_revisits
from bis.stats.peat.unreached_base import FEWEST_THICKNESSES, FittedTail, PaperTail, Tail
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
    seed: int | None = None
    """It changes nothing, as the result comes from quadrature and not from draws."""
    tail: Literal["fitted", "paper"] | None = None
    """How thick the peat was beyond a lower bound: as in a distribution fitted to all the thicknesses, or 29%
    more than the bound on average, as in the paper. By default it is fitted if 30 thicknesses of peat are uncensored.
    """

    rules = (Only("remaining_fraction", "dispersion").without("fit_decay"),)

    def uses_seed(self) -> bool:
        return False

    @model_validator(mode="after")
    def _number_is_last(self) -> Self:
        if not all(isinstance(source, str) for source in self.water_table_sources()[:-1]):
            raise ValueError("What follows a number in lowest_water_table has no effect. Put the number last.")
        return self

    def water_table_sources(self) -> list[float | str]:
        """Where the lowest water table is looked for, in order."""
        sources = self.lowest_water_table
        return list(sources) if isinstance(sources, list) else [sources]


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Reduce each site's latest observation by the peat that has been lost since."""
    result, target_year = Result(), parameters.year
    every_visit = _dated_thicknesses(parameters, inputs, result)
    points = leave_out(
        result, every_visit, (every_visit.year > target_year).to_numpy(), f"observed after {target_year}"
    )
    is_earlier = points.year < points.groupby(_SITE).year.transform("max")
    points = leave_out(result, points, is_earlier.to_numpy(), "an earlier visit")
    if not len(points):
        raise BisError(
            f"Every observation is later than {target_year}.", "Peat can only be brought forward; raise year."
        )
    if parameters.fit_decay:
        decay = _fitted_decay(_revisits(every_visit, parameters, inputs), result)
    else:
        decay = Decay(parameters.remaining_fraction, parameters.dispersion)

    low_cm, high_cm = points.low.to_numpy(), points.high.to_numpy()
    years_since = target_year - points.year.to_numpy()
    exposed_cm = _exposed_cm(parameters, inputs, points, result)
    tail = _tail(parameters, low_cm, high_cm, result)
    updated = decay.update(low_cm, high_cm, exposed_cm, years_since, np.nan_to_num(points.sd.to_numpy(float)), tail)
    table = points[[*_SITE, "x", "y"]].assign(
        observed_in=points.year.astype(int),
        lower=low_cm,
        upper=high_cm,
        is_current=(years_since == 0) & (low_cm == high_cm),
        mean=updated.mean,
        log_mean=updated.log_mean,
        log_variance=updated.log_variance,
    )
    result.tables["points"] = Tabular(
        table,
        f"Peat thickness in {target_year}",
        units={"mean": "cm"},
        facts={"value": "mean"},
        subject=Subject("peat_thickness", years=(target_year, target_year)),
    )
    result.measure("decay", {"remaining_fraction": decay.fraction, "dispersion": decay.dispersion})
    is_censored = np.isinf(high_cm)
    is_interval = (low_cm < high_cm) & ~is_censored
    result.measure("points", {"used": len(points), "interval": is_interval.sum(), "censored": is_censored.sum()})
    result.summary.append(
        f"Brought {counted(len(points), 'observation')} forward to {target_year}, by {years_since.mean():.0f} years on "
        f"average. Their mean thickness is now {amount(updated.mean.mean(), 'cm')}. A two_step job maps them."
    )
    return result


def _dated_thicknesses(parameters: Parameters, inputs: Inputs, result: Result) -> pd.DataFrame:
    """The observations of every visit, each with its `year`."""
    points = read_points(inputs, {"property": "peat_thickness", "surveys": parameters.surveys}, result)
    undated_sites = points.site[points.observed_on.isna()]
    if len(undated_sites):
        lack = (
            f"{counted(len(undated_sites), 'observation')} of peat_thickness have no date ({listing(undated_sites, 5)})"
        )
        if not parameters.undated_year:
            raise BisError(f"{lack}.", "Load their dates, or give undated_year.")
        result.notes.append(Note(f"{lack}, and are taken to be from {parameters.undated_year}."))
    years = points.observed_on.dt.year.astype(float).fillna(parameters.undated_year or np.nan)
    return points.assign(year=years, low=points.low.clip(lower=0))


def _tail(parameters: Parameters, low_cm: Floats, high_cm: Floats, result: Result) -> Tail:
    """The distribution of the thickness where the auger did not reach the base of the peat."""
    is_censored = high_cm == np.inf
    if not is_censored.any():
        return PaperTail.of(low_cm, high_cm)
    fitted = None if parameters.tail == "paper" else FittedTail.fit(low_cm, high_cm)
    if parameters.tail == "fitted" and not fitted:
        raise BisError(
            f"Fitting the tail needs {FEWEST_THICKNESSES} thicknesses of peat that are not censored.",
            'Load more, or set tail = "paper".',
        )
    tail = fitted or PaperTail.of(low_cm, high_cm)
    mean_cm = tail.quantiles(low_cm[is_censored, None], (np.arange(100) + 0.5) / 100).mean()
    how = (
        "by a distribution fitted to all the thicknesses"
        if fitted
        else "by the paper's rule of thumb, which is too thin and too certain where many borings end in the peat"
    )
    result.notes.append(
        Note(
            f"Only a lower limit is known for {is_censored.sum():,} of the {np.sum(high_cm > 0):,} observations with "
            f"peat. On average that limit is {amount(low_cm[is_censored].mean(), 'cm')}, and the peat is taken to have "
            f"been {amount(mean_cm, 'cm')} thick, {how}."
        )
    )
    return tail


def _exposed_cm(parameters: Parameters, inputs: Inputs, points: pd.DataFrame, result: Result) -> Floats:
    """The cm from the top of the peat down to the lowest water table. Only that part meets air, and oxidises."""
    has_peat = (points.high > 0).to_numpy()
    start_cm = _observed_depths(inputs, "peat_start_depth", points, result)
    water_table_cm = _water_table(parameters, inputs, points, result)
    sites_without_water_table = points.site[np.isnan(water_table_cm) & has_peat]
    if len(sites_without_water_table):
        raise BisError(
            f"{counted(len(sites_without_water_table), 'site')} with peat have no lowest water table "
            f"({listing(sites_without_water_table, 5)}).",
            'Add a fallback, as in lowest_water_table = ["site", 120].',
        )
    if has_peat.any() and water_table_cm[has_peat].max() < _SHALLOW_CM:
        deepest = amount(water_table_cm[has_peat].max(), "cm")
        result.notes.append(
            Note.warning(
                f"the lowest water table is nowhere deeper than {deepest}, so hardly any peat is lost.",
                "Check that it is in cm, and positive below the surface.",
            )
        )
    if count_without_start := int(np.sum(np.isnan(start_cm) & has_peat)):
        result.notes.append(
            Note(
                f"For {counted(count_without_start, 'observation')} the peat has no peat_start_depth, and is taken to "
                "start at the surface. Buried peat loses less than that."
            )
        )
    return np.maximum(np.nan_to_num(water_table_cm) - np.nan_to_num(start_cm), 0)


def _observed_depths(inputs: Inputs, name: str, points: pd.DataFrame, result: Result) -> Floats:
    """A depth at each point's site, from the visit that is nearest in time: an interval's middle, or a lower bound."""
    observations = inputs.values({"property": name, "surveys": sorted(points.survey.unique())})[0]
    low_cm = observations.low.where(np.isfinite(observations.low), np.minimum(observations.high, 0))
    depths = observations[_SITE].assign(
        depth_cm=((low_cm + observations.high) / 2).where(np.isfinite(observations.high), low_cm),
        is_censored=np.isinf(observations.high),
        depth_year=observations.observed_on.dt.year.astype(float),
    )
    pairs = points.loc[points.high > 0, [*_SITE, "year"]].reset_index(names="point").merge(depths)
    years_apart = (pairs.depth_year - pairs.year).abs().fillna(np.inf)
    nearest = pairs[years_apart == years_apart.groupby(pairs.point).transform("min")]
    if censored_count := nearest.point[nearest.is_censored].nunique():
        count = counted(censored_count, "observation")
        result.notes.append(Note(f"For {count}, {name} is a lower limit, and is taken at that limit."))
    return nearest.groupby("point").depth_cm.mean().reindex(points.index).to_numpy(float)


def _water_table(parameters: Parameters, inputs: Inputs, points: pd.DataFrame, result: Result) -> Floats:
    """The lowest water table in cm at each point, from the first source that has it."""
    depths_cm = np.full(len(points), np.nan)
    for source in parameters.water_table_sources():
        if source == "site":
            from_source = _observed_depths(inputs, "lowest_water_table", points, result)
        elif isinstance(source, str):
            from_source = _mapped_depths(inputs, source, points)
        else:
            from_source = np.full(len(points), source)
        depths_cm = np.where(np.isnan(depths_cm), from_source, depths_cm)
    return depths_cm


def _mapped_depths(inputs: Inputs, name: str, points: pd.DataFrame) -> Floats:
    raster = inputs.raster(name)
    if raster.version.content.is_categorical:
        raise BisError(f"'{name}' holds classes.", "Give the lowest water table as a raster of depths.")
    to_cm = units.required_factor(raster.version.content.unit or "cm", "cm", "depths")
    return raster.at(positions(points), inputs.srid) * to_cm


def _revisits(points: pd.DataFrame, parameters: Parameters, inputs: Inputs) -> pd.DataFrame:
    """Each visit that found peat, beside the next one to its site. The observations of one year are averaged."""
    visits = points.groupby([*_SITE, "year"], as_index=False)[["x", "y", "low", "high", "sd"]].mean()
    next_visits = visits.groupby(_SITE)[["low", "high", "sd", "year"]].shift(-1).add_suffix("_later")
    revisits = visits.join(next_visits)[next_visits.year_later.notna() & (visits.high > 0)].reset_index(drop=True)
    return revisits.assign(exposed_cm=_exposed_cm(parameters, inputs, revisits, Result()) if len(revisits) else 0.0)


def _without(revisits: pd.DataFrame, is_unusable: pd.Series, reason: str, result: Result) -> pd.DataFrame:
    if is_unusable.any():
        count, sites = counted(is_unusable.sum(), "revisit"), listing(revisits.site[is_unusable], 5)
        result.notes.append(Note(f"The fit leaves out {count}: {reason} ({sites})."))
    return revisits[~is_unusable]


def _fitted_decay(revisits: pd.DataFrame, result: Result) -> Decay:
    """Fit the decay to the yearly fractions if every revisit gives one, and otherwise by maximum likelihood."""
    is_inexact = revisits.low < revisits.high
    revisits = _without(revisits, is_inexact, "the earlier thickness is an interval or a limit", result)
    revisits = _without(revisits, revisits.exposed_cm == 0, "the peat lies below the water table", result)
    result.metrics["decay.revisits"] = len(revisits)
    earlier_cm, exposed_cm = revisits.low.to_numpy(float), revisits.exposed_cm.to_numpy(float)
    later_low_cm, later_high_cm = revisits.low_later.to_numpy(float), revisits.high_later.to_numpy(float)
    years_between = (revisits.year_later - revisits.year).to_numpy(float)

    shows_exact_loss = (later_low_cm == later_high_cm) & (later_low_cm > 0) & (later_low_cm < earlier_cm)
    has_measuring_error = (revisits.sd > 0) | (revisits.sd_later > 0)
    if shows_exact_loss.all() and not has_measuring_error.any():
        decay = fit_decay(yearly_fractions(earlier_cm, later_low_cm, exposed_cm, years_between))
    else:
        decay, measurement_sd = fit_revisits(earlier_cm, later_low_cm, later_high_cm, exposed_cm, years_between)
        result.metrics["decay.measurement_sd"] = measurement_sd
        result.notes.append(
            Note(
                "Not every revisit shows an exact loss, so the decay was fitted by maximum likelihood, together with "
                f"an error of measurement of {amount(measurement_sd, 'cm')}. The variances include that error only "
                "where it was loaded as a standard deviation."
            )
        )
    if len(revisits) < _FEW_REVISITS:
        least_se = np.sqrt(decay.dispersion * decay.fraction * (1 - decay.fraction) / len(revisits))
        result.notes.append(
            Note.warning(
                f"the decay rests on {len(revisits)} revisits. The yearly loss of {1 - decay.fraction:.1%} has a "
                f"standard error of at least {least_se:.1%}, which the variances do not include."
            )
        )
    return decay
