"""Bring old observations of peat thickness to a target year (Kempen et al. 2015, 2.4)."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis.errors import BisError, counted, listing
from bis.formats import units
from bis.methods.base.observations import leave_out, positions, read_points
from bis.methods.base.parameters import Keys, Names, Product
from bis.methods.base.result import Result, amount
from bis.stats.arrays import Floats
from bis.stats.peat.decay import Decay, fit_decay, yearly_fractions
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular

Year = Annotated[int, Field(ge=1700, le=2200)]
_SITE = ["survey", "site"]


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
    """Has no effect, as the result comes from quadrature and not from draws."""


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Reduce each site's latest observation by the peat that has been lost since."""
    result = Result()
    rows = read_points(inputs, {"property": "peat_thickness", "surveys": parameters.surveys}, result)
    rows["year"] = rows.observed_on.dt.year.astype(float).fillna(parameters.undated_year or np.nan)
    if (undated := rows.year.isna()).any():
        raise BisError(
            f"{counted(undated.sum(), 'observation')} of peat_thickness have no date "
            f"({listing(rows.site[undated], 5)}). "
            "Load their dates, or give undated_year."
        )
    rows["low"] = rows.low.clip(lower=0)
    start = np.nan_to_num(_site_values(inputs, "peat_start_depth", rows))
    rows["exposed"] = np.maximum(_water_table(parameters, inputs, rows) - start, 0)
    decay = (
        _fitted(rows, result) if parameters.fit_decay else Decay(parameters.remaining_fraction, parameters.dispersion)
    )
    rows = leave_out(result, rows, (rows.year > parameters.year).to_numpy(), f"observed after {parameters.year}")
    rows = leave_out(
        result, rows, (rows.year < rows.groupby(_SITE).year.transform("max")).to_numpy(), "an earlier visit"
    )
    if not len(rows):
        raise BisError(
            f"Every observation is later than {parameters.year}. Peat can only be brought forward; raise year."
        )
    years, low, high = parameters.year - rows.year.to_numpy(), rows.low.to_numpy(), rows.high.to_numpy()
    updated = decay.update(low, high, rows.exposed.to_numpy(), years)
    measuring = np.log1p(np.nan_to_num(rows.sd.to_numpy()) ** 2 / np.maximum(low, 1.0) ** 2)
    table = rows[[*_SITE, "x", "y"]].assign(
        observed_in=rows.year.astype(int), lower=low, upper=high, is_current=(years == 0) & (low == high),
        mean=updated.mean, log_mean=updated.log_mean, log_variance=updated.log_variance + measuring,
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


def _site_values(inputs: Inputs, name: str, rows: pd.DataFrame) -> Floats:
    """A depth at each row's site: the middle of an interval, and the limit of a censored value."""
    found = inputs.values({"property": name, "surveys": sorted(rows.survey.unique()), "visits": "latest"})[0]
    found["depth"] = found[["low", "high"]].replace([np.inf, -np.inf], np.nan).mean(axis=1)
    return rows[_SITE].merge(found.groupby(_SITE, as_index=False).depth.mean(), "left").depth.to_numpy(float)


def _water_table(parameters: Parameters, inputs: Inputs, rows: pd.DataFrame) -> Floats:
    given, depths = parameters.lowest_water_table, np.full(len(rows), np.nan)
    for source in given if isinstance(given, list) else [given]:
        if source == "site":
            found = _site_values(inputs, "lowest_water_table", rows)
        elif isinstance(source, str):
            raster = inputs.raster(source)
            found = raster.at(positions(rows), inputs.srid) * units.required_factor(
                raster.version.content.unit or "cm", "cm", "depths"
            )
        else:
            found = np.full(len(rows), source)
        depths = np.where(np.isnan(depths), found, depths)
    if (lacking := np.isnan(depths) & (rows.high > 0).to_numpy()).any():
        raise BisError(
            f"{counted(lacking.sum(), 'site')} with peat have no lowest water table "
            f"({listing(rows.site[lacking], 5)}). "
            'Add a fallback, as in lowest_water_table = ["site", 120].'
        )
    return np.nan_to_num(depths)


def _fitted(rows: pd.DataFrame, result: Result) -> Decay:
    visits = rows[rows.low == rows.high].groupby([*_SITE, "year"], as_index=False)[["low", "exposed"]].mean()
    pairs = visits.join(visits.groupby(_SITE)[["low", "year"]].shift(-1).add_suffix("_later")).dropna()
    usable = pairs[(pairs.low > 0) & (pairs.low_later > 0) & (pairs.exposed > 0)]
    if gone := int(((pairs.low > 0) & (pairs.low_later == 0)).sum()):
        result.notes.append(
            f"At {counted(gone, 'revisit')} the peat was gone. The model cannot reach zero, so they are not in "
            "the fit, which understates the loss."
        )
    result.metrics["decay.revisits"] = len(usable)
    columns = usable.low, usable.low_later, usable.exposed, usable.year_later - usable.year
    return fit_decay(yearly_fractions(*(each.to_numpy() for each in columns)))
