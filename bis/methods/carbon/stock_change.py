"""The change in stock between two rounds, by equivalent soil mass (Ellert and Bettany 1995), with its limits."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from pydantic import model_validator
from scipy.special import stdtrit

from bis.errors import BisError, counted, listing
from bis.messages import Note, WithCommand
from bis.methods.base.parameters import Positive, Years
from bis.methods.base.result import Result, amount
from bis.methods.carbon.cored_soil import CoredSoil, CoreKeys, StockKeys
from bis.methods.carbon.cores import Visit
from bis.methods.sampling.samples import DesignKeys, made_up, read_sample
from bis.soil.subjects import Subject
from bis.stats.sampling.estimators import Estimate, Sample
from bis.stats.sensors.stocks import IncompleteError, Stock, reaches
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_SAME_SITE_M = 50
"""Cores of one site's name in both rounds are a pair if they lie at most this far apart."""
_POWER = 0.8
"""The chance that a two-sided test at 5% finds the detectable change."""
_USUAL_FALL = 0.3
"""The bottom of an unploughed topsoil of 30 cm holds about this share less than its mean."""
_MUCH_LIGHTER = 0.7
"""A core under this share of the median mass gets a warning if it sets the mass for all."""


class Parameters(CoreKeys, DesignKeys):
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

    mixed_layer: bool = False
    """A core of one layer is the same throughout, as a plough layer is. Without this, the job is refused if its
    answer depends on how the content of such cores falls with depth.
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
    """A complete core, with its `stock` in the job's `soil_mass`, or else to the job's depth."""

    visit: Visit
    stock: Stock
    stock_to_depth: float
    """NaN for a core that holds the job's `soil_mass` but stops above its depth."""


@dataclass(frozen=True)
class _Round:
    """By site, one round's complete cores, and why the others are incomplete."""

    survey: str
    soil: CoredSoil
    cores: dict[str, _Core]
    why_incomplete: dict[str, str]
    cut_off_only_layer: dict[str, float] = field(default_factory=dict)
    """By site, the t/ha that `in_masses` cut off a core that has one layer, and so no profile to go by. Else 0."""

    @classmethod
    def read(cls, keys: Parameters, inputs: Inputs, survey: str, years: list[int] | None, result: Result) -> "_Round":
        core_keys = keys.model_dump(include={*CoreKeys.model_fields, "soil_mass"})
        soil = CoredSoil(StockKeys(**core_keys, surveys=[survey], years=years), inputs, result)
        cores, why_incomplete = {}, {}
        for visit in soil.visits():
            try:
                stock = soil.stock(visit, keys.soil_mass)
            except IncompleteError as error:
                why_incomplete[visit.site] = str(error)
                continue
            cores[visit.site] = _Core(visit, stock, _stock_to_depth(soil, visit) if keys.soil_mass else stock.stock)
        if not cores:
            which = f"{survey} in {years}" if years else survey
            reasons = listing((f"{site}: {reason}" for site, reason in why_incomplete.items()), 3)
            raise BisError(f"No core of {which} is complete ({reasons or 'there are none'}).")
        result.notes += soil.notes()
        return cls(survey, soil, cores, why_incomplete)

    def in_masses(self, mass_by_site: dict[str, float]) -> pd.DataFrame:
        """By site, the stocks in these masses of soil. A core that ends on bedrock may hold less."""
        rows = []
        for site, soil_mass in mass_by_site.items():
            core = self.cores[site]
            needs_cutting = soil_mass and not self.soil.keys.soil_mass
            stock = self.soil.stock(core.visit, soil_mass) if needs_cutting else core.stock
            is_cut = reaches(stock.soil_mass, soil_mass)
            self.cut_off_only_layer[site] = self._rest_of_only_layer(core, stock) if is_cut else 0.0
            rows.append(
                {
                    "site": site,
                    "x": core.visit.x,
                    "y": core.visit.y,
                    "observed_on": core.visit.date,
                    "soil_mass": stock.soil_mass,
                    "stock": stock.stock,
                    "variance": stock.variance,
                    "by_depth": core.stock_to_depth,
                }
            )
        return pd.DataFrame(rows).set_index("site")

    def _rest_of_only_layer(self, core: _Core, kept: Stock) -> float:
        """The t/ha of a core's only layer that lie below its `kept` part. It is 0 for a core of several layers."""
        top_cm = self.soil.keys.depth[0]
        bottoms_cm = np.unique(self.soil.carbon.layers.bottom[core.visit.rows])
        if np.sum(bottoms_cm > top_cm) != 1:
            return 0.0
        if np.isnan(core.stock_to_depth):  # the core stops above the job's depth
            return float(kept.stock * (bottoms_cm[-1] - kept.bottom_cm) / (kept.bottom_cm - top_cm))
        return core.stock_to_depth - kept.stock


def _stock_to_depth(soil: CoredSoil, visit: Visit) -> float:
    try:
        return soil.stock(visit, None).stock
    except IncompleteError:
        return np.nan


@dataclass(frozen=True)
class _Comparison:
    """The area's mean stocks and their change in t/ha, in a mass of soil, and the change to a fixed depth."""

    earlier: float
    later: float
    change: Estimate
    soil_mass: float
    change_by_depth: float
    pair_count: int = 0


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Sum both rounds' cores down to equal masses of soil, and estimate the mean change from the sampling design."""
    result = Result()
    later_survey = parameters.later_survey or parameters.survey
    first = _Round.read(parameters, inputs, parameters.survey, parameters.years, result)
    second = _Round.read(parameters, inputs, later_survey, parameters.later_years, result)
    reasons = [f"{site}: {reason}" for site, reason in (*first.why_incomplete.items(), *second.why_incomplete.items())]
    if reasons:
        result.notes.append(Note(f"There is no stock for {counted(len(reasons), 'core')} ({listing(reasons, 4)})."))

    revisited = _revisited_sites(first, second)
    half_of_smaller_round = min(len(first.cores), len(second.cores)) / 2
    if len(revisited) >= max(2, half_of_smaller_round):
        comparison = _paired(parameters, inputs, first, second, revisited, result)
    else:
        comparison = _unpaired(parameters, inputs, first, second, result)
    if not parameters.mixed_layer:
        _refuse_blind_cuts(first, second, comparison.change)
    elif not any([*first.cut_off_only_layer.values(), *second.cut_off_only_layer.values()]):
        result.notes.append(Note("mixed_layer has no effect here, as no core of one layer is cut."))
    result.notes = list(dict.fromkeys(result.notes))  # both rounds may give the same note
    _report(parameters, comparison, result)
    return result


def _refuse_blind_cuts(first: _Round, second: _Round, change: Estimate) -> None:
    """Refuse a change that the unknown fall within cores of one layer could move by half its standard error."""
    earlier, later = (np.mean(list(round_.cut_off_only_layer.values())) for round_ in (first, second))
    doubt = _USUAL_FALL * abs(later - earlier)
    if doubt > max(change.se / 2, 1e-6):
        denser = "later" if later > earlier else "earlier"
        raise BisError(
            f"The {denser} cores are denser, so their bottoms must be cut off, and they have only one layer. If the "
            f"content falls with depth as it usually does, the change would be off by about {amount(doubt, 't/ha')}.",
            "Load them in two layers or more. If the layer is mixed, as by a plough, set mixed_layer = true.",
        )


def _revisited_sites(first: _Round, second: _Round) -> list[str]:
    """The sites that have a complete core in both rounds."""
    revisited, out_of_order = [], []
    for site in sorted(first.cores.keys() & second.cores.keys()):
        earlier, later = first.cores[site].visit, second.cores[site].visit
        if np.hypot(earlier.x - later.x, earlier.y - later.y) <= _SAME_SITE_M:
            revisited.append(site)
            if earlier.day > later.day:
                out_of_order.append(site)
    if out_of_order:
        raise BisError(
            f"The second round is older than the first at {listing(out_of_order, 5)}.", "Swap the two surveys."
        )
    return revisited


def _paired(
    keys: Parameters, inputs: Inputs, first: _Round, second: _Round, sites: list[str], result: Result
) -> _Comparison:
    """Compare each site's two cores, by default in the mass of the lighter one."""
    mass_by_site = {
        site: keys.soil_mass or min(first.cores[site].stock.soil_mass, second.cores[site].stock.soil_mass)
        for site in sites
    }
    earlier, later = first.in_masses(mass_by_site), second.in_masses(mass_by_site)
    pairs = earlier[["x", "y"]].assign(
        observed_on=later.observed_on,
        soil_mass=earlier.soil_mass,
        earlier=earlier.stock,
        later=later.stock,
        change=later.stock - earlier.stock,
        variance=earlier.variance + later.variance,
        change_by_depth=later.by_depth - earlier.by_depth,
    )
    columns = ["soil_mass", "earlier", "later", "change", "change_by_depth"]
    points = pairs.reset_index()
    points.insert(0, "survey", first.survey)
    result.tables["points"] = Tabular(
        points,
        f"Change in the stock of {keys.property}, in equal masses of soil",
        units=dict.fromkeys(columns, "t/ha"),
        facts={"value": "change"},
        subject=_subject(keys),
    )
    if unpaired := sorted(second.cores.keys() - set(sites)):
        count = counted(len(unpaired), "later core")
        result.notes.append(Note(f"Left out {count} without an earlier one at its site ({listing(unpaired, 5)})."))
    means = _area_means(keys, inputs, first.survey, pairs[columns], result)
    return _Comparison(
        earlier=means["earlier"].value,
        later=means["later"].value,
        change=means["change"],
        soil_mass=means["soil_mass"].value,
        change_by_depth=means["change_by_depth"].value,
        pair_count=len(sites),
    )


def _unpaired(keys: Parameters, inputs: Inputs, first: _Round, second: _Round, result: Result) -> _Comparison:
    """Compare the means of two independent samples, with all their cores in one mass of soil."""
    soil_mass = keys.soil_mass or _common_mass(first, second, result)

    def area_means(round_: _Round) -> dict[str, Estimate]:
        stocks = round_.in_masses(dict.fromkeys(round_.cores, soil_mass))
        return _area_means(keys, inputs, round_.survey, stocks[["stock", "by_depth"]], result)

    earlier, later = area_means(first), area_means(second)
    result.notes.append(
        Note("Too few sites were revisited to compare pairs, so the rounds count as independent samples.")
    )
    return _Comparison(
        earlier=earlier["stock"].value,
        later=later["stock"].value,
        change=_difference(earlier["stock"], later["stock"]),
        soil_mass=soil_mass,
        change_by_depth=later["by_depth"].value - earlier["by_depth"].value,
    )


def _common_mass(first: _Round, second: _Round, result: Result) -> float:
    """The mass of the lightest core that bedrock does not end. If it ends them all, that of the heaviest."""
    all_masses, full_masses = [], []
    for round_ in (first, second):
        for core in round_.cores.values():
            all_masses.append(core.stock.soil_mass)
            if not round_.soil.ends_on_bedrock(core.visit, core.stock):
                full_masses.append(core.stock.soil_mass)
    if not full_masses:
        return max(all_masses)
    lightest, median = min(full_masses), float(np.median(full_masses))
    if lightest < _MUCH_LIGHTER * median:
        result.notes.append(
            Note.warning(
                f"the lightest core holds {amount(lightest, 't/ha')} of soil, and the median one {amount(median)}. "
                "So most cores count only in part.",
                "Check it, or give soil_mass.",
            )
        )
    return lightest


def _area_means(
    keys: Parameters, inputs: Inputs, survey: str, by_site: pd.DataFrame, result: Result
) -> dict[str, Estimate]:
    """The design-based mean of each column. A site of the sample without a value in the first is made up for."""
    design = inputs.design(survey)
    if design.area_ha.isna().all() or design.is_probability_sample.eq(False).any():
        result.notes.append(
            Note.warning(
                f"{survey} has no sampling design, so its sites count as a simple random sample. The change holds for "
                "an area only as far as they represent it.",
                "If it has strata, load them " + WithCommand("load strata") + ".",
            )
        )
        sample = Sample(np.zeros(len(by_site), int), np.arange(len(by_site)), np.ones(len(by_site)))
    else:
        sites, sample = read_sample(inputs, keys.model_copy(update={"survey": survey}), result)
        is_soil = sites.is_soil.to_numpy(bool)
        by_site = by_site.reindex(sites.site)
        by_site.loc[~is_soil] = np.nan
        has_value = by_site.iloc[:, 0].notna().to_numpy()
        sample = made_up(inputs, survey, sites, sample, is_soil, has_value, result)
    unknown = Estimate(np.nan, np.nan, 0)
    return {
        str(name): sample.mean(column.to_numpy(float)) if column.notna().any() else unknown
        for name, column in by_site.items()
    }


def _difference(earlier: Estimate, later: Estimate) -> Estimate:
    """Of two independent samples, with Welch's degrees of freedom."""
    variance = earlier.se**2 + later.se**2
    denominator = sum(mean.se**4 / max(mean.df, 1) for mean in (earlier, later))
    degrees_of_freedom = variance**2 / denominator if denominator else earlier.df + later.df
    return Estimate(later.value - earlier.value, variance**0.5, degrees_of_freedom)


def _subject(keys: Parameters) -> Subject:
    """The masses of soil are those over the depth range, unless the job gives one."""
    top_cm, bottom_cm = keys.depth
    return Subject(f"{keys.quantity()}_change", depth_cm=None if keys.soil_mass else (top_cm, bottom_cm))


def _report(keys: Parameters, comparison: _Comparison, result: Result) -> None:
    """Store the change with its limits, as metrics, as the first table and in words."""
    change = comparison.change
    if not (change.df > 0 and np.isfinite(change.se)):
        raise BisError("Too few cores are complete to give the change a standard error.", "Load more.")
    lower, upper = change.limits()
    detectable = float(stdtrit(change.df, [0.975, _POWER]).sum() * change.se)
    in_t_per_ha = {
        "earlier": comparison.earlier,
        "later": comparison.later,
        "change": change.value,
        "se": change.se,
        "lower": lower,
        "upper": upper,
        "detectable_change": detectable,
        "soil_mass": comparison.soil_mass,
        "change_by_depth": comparison.change_by_depth,
    }
    row = {"pairs": comparison.pair_count, **in_t_per_ha, "df": change.df}
    result.metrics |= row
    title, units = f"Change in the stock of {keys.property}", dict.fromkeys(in_t_per_ha, "t/ha")
    result.tables = {"change": Tabular(pd.DataFrame([row]), title, units=units, subject=_subject(keys))} | result.tables

    finding = (
        f"In {amount(comparison.soil_mass, 't/ha')} of soil, the stock changed by {amount(change.value, 't/ha')}, with "
        f"95% limits of {amount(lower)} and {amount(upper)}."
    )
    if np.isfinite(comparison.change_by_depth):
        finding += f" To a fixed depth it would seem {amount(comparison.change_by_depth)}."
    result.summary += [
        finding,
        f"The smallest change that this design would detect four times in five is {amount(detectable, 't/ha')}.",
    ]
