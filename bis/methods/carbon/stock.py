"""Each core's stock of carbon, to a depth or to a mass of soil (Viscarra Rossel et al. 2016, 2.5)."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import BisError, counted, listing
from bis.methods.base.parameters import Depth, Keys, Names, Positive, Product, Years
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.methods.carbon.cores import SITE, Cores, Visit, read_down_cores, with_depths
from bis.soil import units
from bis.stats.arrays import Integers
from bis.stats.sensors.stocks import STONE_DENSITY, IncompleteError, Stock, core_stock, reaches
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_DENSITY_DAYS = 366
_REMARKS = {
    "carbon days": "The layers of {} were taken on several days, and count as one visit",
    "carbon inexact": "In {} the content is an interval or a limit, which counts as its middle, with a variance",
    "density days": "The bulk density of {} is of another day",
    "density survey": "The bulk density of {} is from another survey at the same place",
    "density inexact": "In {} the bulk density is an interval or a limit, which counts as its middle, with a variance",
    "density latest": "Warning: the content of {} is undated and the site has bulk densities of several days, of which "
    "the latest was used",
    "stones days": "The stones of {} were measured on another day",
    "stones survey": "The stones of {} are from another survey at the same place",
    "stones inexact": "In {} the stones are a class or a limit, which counts as its middle, with a variance",
    "stones no depth": "The stones of {} have no depth range, and were taken to hold throughout the profile",
    "stones partly": "Warning: in {} the stones are known for only some layers, and the others were taken to have none",
    "stones unknown": "No stones were recorded for {}, so the stock is that of a soil without stones",
}


class CoreKeys(Keys):
    """What is summed down a core."""

    depth: Depth
    """Top and bottom in cm. A site's bedrock_depth ends it sooner."""
    property: str = "organic_carbon"
    """Any content by mass of the fine earth."""
    borrow_density: bool = False
    """Let a core without a bulk density take that of the nearest other visit, however long before or after."""
    stones: str = "coarse_fragments"
    """The property that holds the share of stones. Bulk density is taken to be that of the fine earth between them."""
    stones_by: Literal["volume", "mass"] | None = None
    """Whether that share is by volume or by mass. It is needed unless the property's unit says so."""


class Parameters(CoreKeys):
    """The keys of a stock, by which a change in stock also reads each of its rounds."""

    surveys: Names | None = None
    """The surveys to use. By default all. Their sites at one place share bulk density, and stones come from any."""
    years: Years | None = None
    """Use only the cores of these years."""
    visits: Literal["latest", "all"] = "latest"
    """Whether a revisited site gives a stock for its latest visit, or for each."""
    content: Product | None = None
    """Predictions of the property, in place of its observations."""
    bulk_density: Product | None = None
    """Predictions of bulk density, in place of its observations."""
    soil_mass: Positive | None = None
    """Give the stock in this many t/ha of fine earth, which compaction does not change. A light core reaches it in the
    layers below `depth`.
    """

    rules = (Only("visits").without("content").because("predictions have no date"),)


def _stones_are_by_mass(parameters: Parameters, inputs: Inputs, result: Result) -> bool:
    name, unit = parameters.stones, units.listed(inputs.measured(parameters.stones).unit)
    known = {units.BY_MASS: "mass", units.BY_VOLUME: "volume"}.get(unit.kind if unit else "")
    known = "volume" if name == "coarse_fragments" else known
    if known and parameters.stones_by not in (None, known):
        raise BisError(f"{name} is by {known}. Remove stones_by, or name another property as stones.")
    if known and parameters.stones_by:
        result.notes.append(f"stones_by has no effect here, as {name} is by {known} in any case. Remove it.")
    if not (known or parameters.stones_by):
        raise BisError(f'The unit of {name} does not say what it is a share of. Add stones_by = "mass" or "volume".')
    return (known or parameters.stones_by) == "mass"


def _stones(inputs: Inputs, name: str, request: dict[str, Any]) -> Cores:
    """The stones. A core's only value, if it is given at a single depth, holds throughout like one without a depth."""
    rows = read_down_cores(inputs, name, "%", None, request, 100)
    depths = rows.groupby([*SITE, "observed_on"], dropna=False).top_cm.transform("nunique")
    rows.loc[(rows.top_cm == rows.bottom_cm) & (depths == 1), ["top_cm", "bottom_cm"]] = np.nan
    return Cores(rows)


class Soil:
    """What was measured down the cores. `remarks` gathers the cores for which something had to be assumed."""

    def __init__(self, parameters: Parameters, inputs: Inputs, result: Result) -> None:
        request, years, name = {"surveys": parameters.surveys}, parameters.years, parameters.property
        around = {"years": years and [years[0] - 1, years[1] + 1]}  # a visit next to the range may own a density
        carbon = with_depths(result, read_down_cores(inputs, name, "g/kg", parameters.content, request | around), name)
        density = read_down_cores(inputs, "bulk_density", "g/cm3", parameters.bulk_density, request, STONE_DENSITY)
        if parameters.content and years:  # predictions take their date from the density
            density = density[pd.to_datetime(density.observed_on).dt.year.between(*years)]
        self.parameters, self.by_mass = parameters, _stones_are_by_mass(parameters, inputs, result)
        self.carbon, self.density = Cores(carbon), Cores(with_depths(result, density, "bulk_density"))
        self.stones = _stones(inputs, parameters.stones, request)
        if parameters.surveys and not all(len(self.stones.at(visits[0])) for visits in self.carbon.visits()):
            self.stones = _stones(inputs, parameters.stones, {})  # stones stay, whichever survey measured them
        self.remarks: dict[str, list[Visit]] = defaultdict(list)
        rock = inputs.values(request | {"property": "bedrock_depth", "visits": "latest"})[0]
        is_outcrop = rock.high <= parameters.depth[0]
        self._outcrops = rock[is_outcrop]
        self._bedrock = rock[(rock.low == rock.high) | is_outcrop].groupby(SITE).high.mean().to_dict()

    def visits(self) -> list[Visit]:
        """The cores that the job asks for. Where bedrock left nothing to sample, a site counts with no layers."""
        found, years, sites = [], self.parameters.years, list(self.carbon.visits())
        for row in self._outcrops[self._outcrops.survey.isin(self.carbon.surveys)].drop_duplicates(SITE).itertuples():
            if (row.survey, row.site) not in self.carbon.members:
                day = np.nan if pd.isna(row.observed_on) else (pd.Timestamp(row.observed_on) - pd.Timestamp(0)).days
                sites.append([Visit(row.survey, row.site, row.x, row.y, day, np.empty(0, int))])
        for own in sorted(sites, key=lambda own: (own[0].survey, own[0].site)):
            if np.isnan(own[-1].day):
                own = [self._dated(own[-1])]
            if years and not self.parameters.content:
                own = [each for each in own if each.date and years[0] <= int(each.date[:4]) <= years[1]]
            found += own if self.parameters.visits == "all" else own[-1:]
        return found

    def _dated(self, visit: Visit) -> Visit:
        days = self.density.days[self.density.members.get((visit.survey, visit.site), visit.rows[:0])]
        if len(np.unique(days)) > 1 and not np.isnan(days).any():
            self.remarks["density latest"].append(visit)
        return replace(visit, day=np.fmax.reduce(days, initial=np.nan)) if self.parameters.content else visit

    def ends_on_bedrock(self, visit: Visit, stock: Stock) -> bool:
        """Whether bedrock ends a core's stock before the bottom of the depth range, or before its mass of soil."""
        if soil_mass := self.parameters.soil_mass:
            return not reaches(stock.soil_mass, soil_mass)
        return bool(self._bedrock.get((visit.survey, visit.site), np.inf) < self.parameters.depth[1])

    def stock(self, visit: Visit, soil_mass: float | None) -> Stock:
        """A core's stock down to the bottom of the depth range, or else in a mass of soil. Bedrock ends it sooner."""
        keys, (top, bottom) = self.parameters, self.parameters.depth
        if soil_mass and len(visit.rows):
            bottom = max(bottom, self.carbon.layers.bottom[visit.rows].max())
        bedrock = self._bedrock.get((visit.survey, visit.site), np.inf)
        end = max(min(bottom, bedrock), top)
        every, stones = self.density.at(visit), self.stones.at(visit)
        density = every if keys.borrow_density else self.density.within(visit, _DENSITY_DAYS, self.carbon)
        layers = (
            self.carbon.layers.take(visit.rows),
            self.density.ranked(visit, density),
            self.stones.ranked(visit, stones),
        )
        try:
            found = core_stock(*layers, top, end, soil_mass, self.by_mass)
        except IncompleteError as error:
            if "no bulk density" in str(error) and len(density) < len(every):
                raise IncompleteError(f"{error} at this visit, and borrow_density would take another's") from None
            raise
        if soil_mass and not reaches(found.soil_mass, soil_mass) and bedrock > bottom:
            raise IncompleteError(f"it holds only {found.soil_mass:.0f} t/ha of soil down to {bottom:g} cm")
        parts = {
            "carbon": (self.carbon, visit.rows),
            "density": (self.density, density),
            "stones": (self.stones, stones),
        }
        for (name, (cores, rows)), own in zip(parts.items(), layers, strict=True):
            self._remark(name, visit, cores, rows[own.counts_between(top, found.bottom_cm)])
        if found.stones_known < 1:
            self.remarks["stones partly" if found.stones_known else "stones unknown"].append(visit)
        return found

    def _remark(self, name: str, visit: Visit, cores: Cores, rows: Integers) -> None:
        cases = {
            "days": np.abs(cores.days[rows] - visit.day) > 0,
            "survey": cores.surveys[rows] != visit.survey,
            "inexact": cores.is_inexact[rows],
            "no depth": np.isinf(cores.layers.bottom[rows]),
        }
        for case, applies in cases.items():
            if applies.any():
                self.remarks[f"{name} {case}"].append(visit)

    def notes(self) -> list[str]:
        """A sentence for each kind of assumption, which counts and names its cores."""
        return [
            text.format(f"{counted(len(own), 'core')} ({listing(dict.fromkeys(each.site for each in own), 4)})") + "."
            for case, text in _REMARKS.items()
            if (own := list({(each.survey, each.site, each.date): each for each in self.remarks[case]}.values()))
        ]


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Sum content times density times thickness down each core, less the stones."""
    result = Result()
    soil = Soil(parameters, inputs, result)
    if not (visits := soil.visits()):
        raise BisError(
            f"There are no values of {parameters.property} with a top and a bottom"
            + (" in these years. Choose other years." if parameters.years else ". Load them with --top and --bottom.")
        )
    (top, bottom), whole, short = parameters.depth, [], []
    for visit in progress.track(visits, "Summing cores", len(visits)):
        place: dict[str, Any] = {name: getattr(visit, name) for name in (*SITE, "x", "y")} | {"observed_on": visit.date}
        try:
            stock = soil.stock(visit, parameters.soil_mass)
        except IncompleteError as error:
            short.append(place | {"reason": str(error)})
        else:
            amounts = {name: value for name, value in vars(stock).items() if name != "stones_known"}
            ending = {"ends_on_bedrock": soil.ends_on_bedrock(visit, stock), "stones_known": stock.stones_known}
            whole.append(place | amounts | ending)
    named = listing((f"{each['site']}: {each['reason']}" for each in short), 4)
    if not whole:
        raise BisError(
            f"No core is complete from {top:g} to {bottom:g} cm ({named}). "
            "Load what is missing, or choose another depth."
        )
    if short:
        result.notes.append(
            f"There is no stock for {counted(len(short), 'core')} ({named}). The product 'incomplete' lists them."
        )
    if parameters.soil_mass:
        reached = [core["bottom_cm"] for core in whole]
        result.notes.append(
            f"With soil_mass, the bottom of depth has no effect. The cores end at {min(reached):.0f} to "
            f"{max(reached):.0f} cm."
        )
    result.notes += soil.notes()
    title = f"Stock of {parameters.property}, " + (
        f"in {parameters.soil_mass:g} t/ha of soil" if parameters.soil_mass else f"{top:g} to {bottom:g} cm"
    )
    result.tables["points"] = Tabular(
        pd.DataFrame(whole), title, units={"stock": "t/ha", "soil_mass": "t/ha"}, facts={"value": "stock"}
    )
    result.tables["incomplete"] = Tabular(
        pd.DataFrame(short, columns=[*SITE, "observed_on", "reason"]), "Cores without a stock"
    )
    result.measure("cores", {"complete": len(whole), "incomplete": len(short)})
    mean = amount(result.tables["points"].frame.stock.mean(), "t/ha")
    result.summary.append(
        f"The plain mean of {counted(len(whole), 'core')} is {mean}. A baseline job gives the area's."
    )
    return result
