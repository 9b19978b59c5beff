"""The change in stock between two rounds, by equivalent soil mass (Ellert and Bettany 1995), with its limits."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator
from scipy.special import stdtrit

from bis.errors import BisError, counted, listing
from bis.methods.base.parameters import Positive, Years
from bis.methods.base.result import Result, amount
from bis.methods.carbon import stock
from bis.methods.carbon.cores import Visit
from bis.methods.sampling.samples import DesignKeys, made_up, read_sample
from bis.stats.sampling.estimators import Estimate, Sample
from bis.stats.sensors.stocks import IncompleteError, Stock, reaches
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_SAME_SITE_M = 50
_POWER = 0.8


class Parameters(stock.CoreKeys, DesignKeys):
    years: Years | None = None
    """The years of the first round."""
    later_survey: str | None = None
    """The survey of the second round. By default the same."""
    later_years: Years | None = None
    """The years of the second round."""
    soil_mass: Positive | None = None
    """Compare the stocks in this many t/ha of fine earth. By default a revisited site has the mass of its lighter core
    over `depth`, and rounds at different sites have that of the lightest core of all.
    """

    @model_validator(mode="after")
    def _two_rounds(self) -> Self:
        in_order = self.years and self.later_years and self.years[1] < self.later_years[0]
        if self.later_survey in (None, self.survey) and not in_order:
            raise ValueError(
                "Two rounds are needed. Give later_survey, or years and later_years that follow each other, such as "
                "[1998, 1998] and [2015, 2015]."
            )
        return self


@dataclass(frozen=True)
class _Core:
    """A complete core. One that holds the job's `soil_mass` but stops above its depth has no stock `by_depth`."""

    visit: Visit
    stock: Stock
    """Its stock in the job's `soil_mass`, or else to the job's depth."""
    by_depth: float


@dataclass(frozen=True)
class _Round:
    """By site, one round's complete cores, and why the others are `short`."""

    survey: str
    soil: stock.Soil
    cores: dict[str, _Core]
    short: dict[str, str]
    unlayered: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, keys: Parameters, inputs: Inputs, survey: str, years: list[int] | None, result: Result) -> "_Round":
        shared = keys.model_dump(include={*stock.CoreKeys.model_fields, "soil_mass"})
        soil = stock.Soil(stock.Parameters(**shared, surveys=[survey], years=years), inputs, result)
        cores, short = {}, {}
        for visit in soil.visits():
            try:
                whole = soil.stock(visit, keys.soil_mass)
                cores[visit.site] = _Core(visit, whole, _by_depth(soil, visit) if keys.soil_mass else whole.stock)
            except IncompleteError as error:
                short[visit.site] = str(error)
        if not cores:
            why = listing((f"{site}: {reason}" for site, reason in short.items()), 3)
            raise BisError(
                f"No core of {survey}{f' in {years}' if years else ''} is complete ({why or 'there are none'})."
            )
        result.notes += soil.notes()
        return cls(survey, soil, cores, short)

    def table(self, masses: dict[str, float]) -> pd.DataFrame:
        """By site, the stocks in these masses of soil. A core that ends on bedrock may hold less."""
        rows = []
        for site, mass in masses.items():
            core = self.cores[site]
            needs_cutting = mass and not self.soil.parameters.soil_mass
            visit, in_mass = core.visit, self.soil.stock(core.visit, mass) if needs_cutting else core.stock
            ends = np.unique(self.soil.carbon.layers.bottom[visit.rows])
            ends = ends[ends > self.soil.parameters.depth[0]]
            if len(ends) == 1 and in_mass.bottom_cm < 0.98 * ends[0] and reaches(in_mass.soil_mass, mass):
                self.unlayered.append(site)
            place: dict[str, Any] = {"site": site, "x": visit.x, "y": visit.y, "observed_on": visit.date}
            amounts = {"soil_mass": in_mass.soil_mass, "stock": in_mass.stock, "variance": in_mass.variance}
            rows.append(place | amounts | {"by_depth": core.by_depth})
        return pd.DataFrame(rows).set_index("site")


def _by_depth(soil: stock.Soil, visit: Visit) -> float:
    try:
        return soil.stock(visit, None).stock
    except IncompleteError:
        return np.nan


def _mean(keys: Parameters, inputs: Inputs, survey: str, values: pd.DataFrame, result: Result) -> dict[str, Estimate]:
    """The design-based mean of each column. A site of the sample without a value in the first is made up for."""
    design = inputs.design(survey)
    if design.area_ha.isna().all() or design.is_probability_sample.eq(False).any():
        result.notes.append(
            f"Warning: {survey} has no sampling design, so its sites count as a simple random sample. The change holds "
            "for an area only as far as they represent it. If it has strata, load them with `bis load strata`."
        )
        sample = Sample(np.zeros(len(values), int), np.arange(len(values)), np.ones(len(values)))
    else:
        sites, sample = read_sample(inputs, keys.model_copy(update={"survey": survey}), result)
        values = values.reindex(sites.site).where(sites.is_soil.to_numpy()[:, None].repeat(values.shape[1], 1))
        has_value = values.iloc[:, 0].notna().to_numpy()
        sample = made_up(inputs, survey, sites, sample, sites.is_soil.to_numpy(), has_value, result)
    unknown = Estimate(np.nan, np.nan, 0)
    return {
        str(name): sample.mean(column.to_numpy(float)) if column.notna().any() else unknown
        for name, column in values.items()
    }


def _difference(earlier: Estimate, later: Estimate) -> Estimate:
    """Of two independent samples, with Welch's degrees of freedom."""
    variance = earlier.se**2 + later.se**2
    parts = sum(each.se**4 / max(each.df, 1) for each in (earlier, later))
    return Estimate(later.value - earlier.value, variance**0.5, variance**2 / parts if parts else earlier.df + later.df)


def _paired(
    keys: Parameters, inputs: Inputs, first: _Round, second: _Round, sites: list[str], result: Result
) -> tuple[dict[str, Estimate], float]:
    masses = {
        site: keys.soil_mass or min(each.cores[site].stock.soil_mass for each in (first, second)) for site in sites
    }
    earlier, later = first.table(masses), second.table(masses)
    points = earlier[["x", "y"]].assign(
        observed_on=later.observed_on,
        soil_mass=earlier.soil_mass,
        earlier=earlier.stock,
        later=later.stock,
        change=later.stock - earlier.stock,
        variance=earlier.variance + later.variance,
        change_by_depth=later.by_depth - earlier.by_depth,
    )
    columns = ["soil_mass", "earlier", "later", "change", "change_by_depth"]
    rows, units = points.reset_index().assign(survey=first.survey), dict.fromkeys(columns, "t/ha")
    title = f"Change in the stock of {keys.property}, in equal masses of soil"
    result.tables["points"] = Tabular(
        rows[["survey", *rows.columns[:-1]]], title, units=units, facts={"value": "change"}
    )
    if unused := sorted(second.cores.keys() - set(sites)):
        result.notes.append(
            f"Left out {counted(len(unused), 'later core')} without an earlier one at its site ({listing(unused, 5)})."
        )
    found = _mean(keys, inputs, first.survey, points[columns], result)
    return found, found["soil_mass"].value


def _unpaired(
    keys: Parameters, inputs: Inputs, first: _Round, second: _Round, result: Result
) -> tuple[dict[str, Estimate], float]:
    every = [(round_.soil, core) for round_ in (first, second) for core in round_.cores.values()]
    full = [core.stock.soil_mass for soil, core in every if not soil.ends_on_bedrock(core.visit, core.stock)]
    mass = keys.soil_mass or min(full or [max(core.stock.soil_mass for _, core in every)])
    if not keys.soil_mass and full and mass < 0.7 * np.median(full):
        result.notes.append(
            f"Warning: the lightest core holds {amount(mass, 't/ha')} of soil, and the median one "
            f"{amount(float(np.median(full)))}. So most cores count only in part. Check it, or give soil_mass."
        )
    earlier, later = (
        _mean(keys, inputs, each.survey, each.table(dict.fromkeys(each.cores, mass))[["stock", "by_depth"]], result)
        for each in (first, second)
    )
    result.notes.append("Too few sites were revisited to compare pairs, so the rounds count as independent samples.")
    changes = {name: _difference(earlier[each], later[each]) for name, each in _CHANGES.items()}
    return {"earlier": earlier["stock"], "later": later["stock"], **changes}, mass


_CHANGES = {"change": "stock", "change_by_depth": "by_depth"}


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Sum both rounds' cores down to equal masses of soil, and estimate the mean change from the sampling design."""
    result, keys = Result(), parameters
    first = _Round.read(keys, inputs, keys.survey, keys.years, result)
    second = _Round.read(keys, inputs, keys.later_survey or keys.survey, keys.later_years, result)
    if short := [f"{site}: {reason}" for each in (first, second) for site, reason in each.short.items()]:
        result.notes.append(f"There is no stock for {counted(len(short), 'core')} ({listing(short, 4)}).")
    visits = {site: (first.cores[site].visit, core.visit) for site, core in second.cores.items() if site in first.cores}
    pairs = sorted(site for site, (a, b) in visits.items() if np.hypot(a.x - b.x, a.y - b.y) <= _SAME_SITE_M)
    if swapped := [site for site in pairs if visits[site][0].day > visits[site][1].day]:
        raise BisError(f"The second round is older than the first at {listing(swapped, 5)}. Swap the two surveys.")
    is_paired = len(pairs) >= max(2, min(len(first.cores), len(second.cores)) / 2)
    found, mass = (
        _paired(keys, inputs, first, second, pairs, result)
        if is_paired
        else _unpaired(keys, inputs, first, second, result)
    )
    if unlayered := first.unlayered + second.unlayered:
        result.notes.append(
            f"Warning: {counted(len(unlayered), 'core')} with only one layer had to be cut ({listing(unlayered, 5)}). "
            "If the content falls with depth, that understates the stock of the denser round, and the limits do not "
            "allow for it. Sample in two layers or more."
        )
    change, result.notes = found["change"], list(dict.fromkeys(result.notes))
    if not (change.df > 0 and np.isfinite(change.se)):
        raise BisError("Too few cores are complete to give the change a standard error. Load more.")
    (lower, upper), detectable = change.limits(), float(stdtrit(change.df, [0.975, _POWER]).sum() * change.se)
    stocks = {name: found[name].value for name in ("earlier", "later", "change")} | {"se": change.se}
    stocks |= {"lower": lower, "upper": upper, "detectable_change": detectable, "soil_mass": mass}
    stocks |= {"change_by_depth": found["change_by_depth"].value}
    result.metrics |= {"pairs": len(pairs) * is_paired, **stocks, "df": change.df}
    title, row = (
        f"Change in the stock of {keys.property}",
        {name: result.metrics[name] for name in ("pairs", *stocks, "df")},
    )
    result.tables = {"change": Tabular(pd.DataFrame([row]), title, units=dict.fromkeys(stocks, "t/ha"))} | result.tables
    by_depth = stocks["change_by_depth"]
    result.summary += [
        f"In {amount(mass, 't/ha')} of soil, the stock changed by {amount(change.value, 't/ha')}, with 95% limits of "
        f"{amount(lower)} and {amount(upper)}."
        + (f" To a fixed depth it would seem {amount(by_depth)}." if np.isfinite(by_depth) else ""),
        f"The smallest change that this design would detect four times in five is {amount(detectable, 't/ha')}.",
    ]
    return result
