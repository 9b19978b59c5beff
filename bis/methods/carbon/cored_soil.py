"""A core's stock from its content, bulk density and stones, which may be of different days and surveys."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.messages import Note, Severity
from bis.methods.base.cores import (
    DENSITY_DAYS,
    NO_ROWS,
    SITE,
    Cores,
    Visit,
    day_numbers,
    estimated_layers,
    fills,
    joined_layers,
    read_down_cores,
    with_depths,
    without_particle_densities,
)
from bis.methods.base.parameters import Depth, Keys, Names, Positive, Product, Years
from bis.methods.base.result import Result
from bis.methods.base.rules import Only, Rules
from bis.soil import units
from bis.stats.arrays import Floats, Integers
from bis.stats.sensors.stocks import (
    STONE_DENSITY,
    IncompleteError,
    MissingDensityError,
    Slices,
    Stock,
    core_stock,
    reaches,
)
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_ASSUMPTIONS = {
    "carbon days": "The layers of {} were taken on several days, and count as one visit.",
    "carbon inexact": "In {} the content is an interval or a limit, which counts as its middle, with a variance.",
    "density days": "The bulk density of {} is of another day.",
    "density survey": "The bulk density of {} is from another survey at the same place.",
    "density inexact": "In {} the bulk density is an interval or a limit, which counts as its middle, with a variance.",
    "density latest": "the content of {} is undated and the site has bulk densities of several days, of which the "
    "latest was used.",
    "stones days": "The stones of {} were measured on another day.",
    "stones survey": "The stones of {} are from another survey at the same place.",
    "stones inexact": "In {} the stones are a class or a limit, which counts as its middle, with a variance.",
    "stones no depth": "The stones of {} have no depth range, and were taken to hold throughout the profile.",
    "stones partly": "in {} the stones are known for only some layers, and the others were taken to have none.",
    "stones unknown": "No stones were recorded for {}, so the stock is that of a soil without stones.",
}
"""What may have to be assumed for a core, with {} for the cores."""
_DOUBTFUL_ASSUMPTIONS = ("density latest", "stones partly")


class CoreKeys(Keys):
    """What is summed down a core."""

    depth: Depth
    """Top and bottom in cm. Rock ends it sooner."""
    property: str = "organic_carbon"
    """Any content by mass of the fine earth."""
    borrow_density: bool = False
    """Let a core without a bulk density take that of the nearest other visit, however long before or after."""
    stones: str = "coarse_fragments"
    """The property that holds the share of stones. Bulk density is taken to be that of the fine earth between them."""
    stones_by: Literal["volume", "mass"] | None = None
    """Whether that share is by volume or by mass. It is needed unless the property's unit says so."""

    rules: ClassVar[Rules] = (Only("stones_by").given("stones").because("coarse_fragments is by volume"),)

    def quantity(self) -> str:
        """The name of what is summed, such as 'carbon_stock'."""
        return "carbon_stock" if self.property == "organic_carbon" else f"{self.property}_stock"


class StockKeys(CoreKeys):
    """The keys of a stock, by which a change in stock also reads each of its rounds."""

    surveys: Names | None = None
    """The surveys to use. By default all. Their sites at one place share bulk density, and stones come from any."""
    years: Years | None = None
    """Use only the cores of these years."""
    visits: Literal["latest", "all"] = "latest"
    """Whether a revisited site gives a stock for its latest visit, or for each."""
    content: Product | None = None
    """Predictions of the property in place of its observations, or a pedotransfer job's `values` where it has none."""
    bulk_density: Product | None = None
    """Likewise for bulk density."""
    soil_mass: Positive | None = None
    """Give the stock in this many t/ha of fine earth, which compaction does not change. A light core reaches it in the
    layers below `depth`.
    """


@dataclass(frozen=True)
class CoreStock:
    """A core's stock, the t/ha of it that rest on estimates, and its responses (k,) to the errors that those share."""

    stock: Stock
    on_estimated_content: float
    on_estimated_density: float
    content_errors: Floats
    density_errors: Floats


class CoredSoil:
    """What was measured down the cores. It remembers the cores for which something had to be assumed."""

    def __init__(self, keys: StockKeys, inputs: Inputs, result: Result) -> None:
        self.keys, self.inputs = keys, inputs
        self._is_content_undated = bool(keys.content and not fills(inputs, keys.content))
        if self._is_content_undated and keys.visits == "all":
            raise BisError("visits has no effect here, as the predictions of the content have no date.", "Remove it.")
        request = {"surveys": keys.surveys}
        # A visit just outside the years may be the one that a density belongs to, so it is read as well.
        years_around = [keys.years[0] - 1, keys.years[1] + 1] if keys.years else None
        contents = read_down_cores(inputs, keys.property, "g/kg", keys.content, request | {"years": years_around})
        self.carbon = Cores(with_depths(result, contents, keys.property))

        densities = read_down_cores(inputs, "bulk_density", "g/cm3", keys.bulk_density, request, STONE_DENSITY)
        if self._is_content_undated and keys.years:  # predictions take their date from the density
            densities = densities[pd.to_datetime(densities.observed_on).dt.year.between(keys.years[0], keys.years[1])]
        self._stones_are_by_mass = _stones_are_by_mass(keys, inputs, result)
        self._densities = with_depths(result, densities, "bulk_density")
        if not keys.bulk_density or fills(inputs, keys.bulk_density):  # to cut off a sensor's noise would bias it
            self._densities = without_particle_densities(self._densities, "g/cm3", result)
        self._density = Cores(self._densities)

        self._stones = _read_stones(inputs, keys.stones, request)
        if keys.surveys and not all(len(self._stones.at_place_of(visits[0])) for visits in self.carbon.visits()):
            self._stones = _read_stones(inputs, keys.stones, {})  # stones stay, whichever survey measured them

        bedrock = inputs.values(request | {"property": "bedrock_depth", "visits": "latest", "with_horizons": True})[0]
        is_outcrop = bedrock.high <= keys.depth[0]
        self._outcrops = bedrock[is_outcrop]
        self._bedrock_cm = bedrock[(bedrock.low == bedrock.high) | is_outcrop].groupby(SITE).high.mean().to_dict()
        self._soil_cm = bedrock.groupby(SITE).low.max().to_dict()
        self._assumed_for: dict[str, list[Visit]] = defaultdict(list)

    def fill_densities(self, estimates: Tabular) -> None:
        """From now on, take a pedotransfer function's values where no bulk density was measured."""
        estimated = estimated_layers(self.inputs, estimates, "g/cm3", None)
        self._density = Cores(joined_layers([self._densities, estimated[estimated.bottom_cm.notna()]]))

    def visits(self) -> list[Visit]:
        """The cores that the job asks for. Where bedrock left nothing to sample, a site counts with no layers."""
        sites = [*self.carbon.visits(), *([visit] for visit in self._visits_to_outcrops())]
        chosen = []
        for visits in sorted(sites, key=lambda visits: (visits[0].survey, visits[0].site)):
            if np.isnan(visits[-1].day):
                visits = [self._dated_by_density(visits[-1])]
            if self.keys.years and not self._is_content_undated:
                visits = [visit for visit in visits if visit.is_in(self.keys.years)]
            chosen += visits if self.keys.visits == "all" else visits[-1:]
        return chosen

    def _visits_to_outcrops(self) -> list[Visit]:
        outcrops = self._outcrops[self._outcrops.survey.isin(self.carbon.surveys)].drop_duplicates(SITE)
        days = day_numbers(outcrops.observed_on)
        return [
            Visit(survey, site, x, y, day, NO_ROWS)
            for survey, site, x, y, day in zip(
                outcrops.survey, outcrops.site, outcrops.x, outcrops.y, days, strict=True
            )
            if not len(self.carbon.of_site(survey, site))
        ]

    def _dated_by_density(self, visit: Visit) -> Visit:
        """An undated core. If its content is predicted, it gets the day of its site's latest bulk density."""
        days = self._density.days[self._density.of_site(visit.survey, visit.site)]
        if len(np.unique(days)) > 1 and not np.isnan(days).any():
            self._assumed_for["density latest"].append(visit)
        return replace(visit, day=np.fmax.reduce(days, initial=np.nan)) if self._is_content_undated else visit

    def bedrock_at(self, visit: Visit) -> float:
        """The depth of the rock under a core, which is infinite if it is not known."""
        return float(self._bedrock_cm.get((visit.survey, visit.site), np.inf))

    def deepest_soil(self, visit: Visit) -> float:
        """The greatest depth at which a core's site is known to have soil."""
        bottoms = [self._soil_cm.get((visit.survey, visit.site), 0)]
        for cores in (self.carbon, self._density, self._stones):
            bottoms += [*cores.layers.bottom[cores.of_site(visit.survey, visit.site)]]
        return float(max((bottom for bottom in bottoms if np.isfinite(bottom)), default=0))

    def ends_on_bedrock(self, visit: Visit, stock: Stock) -> bool:
        """Whether bedrock ends a core's stock before the bottom of the depth range, or before its mass of soil."""
        if self.keys.soil_mass:
            return not reaches(stock.soil_mass, self.keys.soil_mass)
        return bool(self.bedrock_at(visit) < self.keys.depth[1])

    def stock(self, visit: Visit, soil_mass: float | None) -> Stock:
        """A core's stock down to the bottom of the depth range, or else in a mass of soil. Bedrock ends it sooner."""
        return self.with_errors(visit, soil_mass, allows_gaps=False).stock

    def slices_from_surface(self, visit: Visit) -> Slices:
        """What a core holds at each depth, also above the depth range."""
        return self._summed(visit, 0, None, allows_gaps=True)[0].slices

    def with_errors(self, visit: Visit, soil_mass: float | None, allows_gaps: bool) -> CoreStock:
        """As `stock`. If it `allows_gaps`, the depths without a content are left out."""
        stock, used_rows, density_rows = self._summed(visit, self.keys.depth[0], soil_mass, allows_gaps)
        for measurement, cores in (("carbon", self.carbon), ("density", self._density), ("stones", self._stones)):
            self._remember_assumptions(measurement, visit, cores, used_rows[measurement])
        if stock.stones_known < 1:
            self._assumed_for["stones partly" if stock.stones_known else "stones unknown"].append(visit)

        def on_estimates(cores: Cores, rows: Integers, per_value: Floats) -> float:
            return float(per_value @ np.where(cores.is_estimated[rows], cores.layers.value[rows], 0))

        return CoreStock(
            stock,
            on_estimates(self.carbon, visit.rows, stock.per_content),
            on_estimates(self._density, density_rows, stock.per_density),
            stock.per_content @ self.carbon.shared_errors[visit.rows],
            stock.per_density @ self._density.shared_errors[density_rows],
        )

    def _summed(
        self, visit: Visit, top_cm: float, soil_mass: float | None, allows_gaps: bool
    ) -> tuple[Stock, dict[str, Integers], Integers]:
        """The stock, the rows of each measurement that count in it, and all the rows of density that it could use."""
        bottom_cm = self.keys.depth[1]
        if soil_mass and len(visit.rows):
            bottom_cm = max(bottom_cm, self.carbon.layers.bottom[visit.rows].max())
        bedrock_cm = self.bedrock_at(visit)
        end_cm = max(min(bottom_cm, bedrock_cm), top_cm)

        density_rows = density_rows_of_any_visit = self._density.at_place_of(visit)
        if not self.keys.borrow_density:
            density_rows = self._density.within(visit, DENSITY_DAYS, self.carbon)
        stone_rows = self._stones.at_place_of(visit)
        carbon = self.carbon.layers.take(visit.rows)
        density = self._density.ranked(visit, density_rows)
        stones = self._stones.ranked(visit, stone_rows)
        try:
            stock = core_stock(
                carbon, density, stones, top_cm, end_cm, soil_mass, self._stones_are_by_mass, allows_gaps
            )
        except MissingDensityError as error:
            if len(density_rows) < len(density_rows_of_any_visit):
                raise MissingDensityError(f"{error} at this visit, and borrow_density would take another's") from None
            raise
        if soil_mass and not reaches(stock.soil_mass, soil_mass) and bedrock_cm > bottom_cm:
            raise IncompleteError(f"it holds only {stock.soil_mass:.0f} t/ha of soil down to {bottom_cm:g} cm")

        summed_cm = top_cm, stock.bottom_cm
        used_rows = {
            "carbon": visit.rows[carbon.counts_between(*summed_cm)],
            "density": density_rows[density.counts_between(*summed_cm)],
            "stones": stone_rows[stones.counts_between(*summed_cm)],
        }
        return stock, used_rows, density_rows

    def _remember_assumptions(self, measurement: str, visit: Visit, cores: Cores, used_rows: Integers) -> None:
        cases = {
            "days": np.abs(cores.days[used_rows] - visit.day) > 0,
            "survey": cores.surveys[used_rows] != visit.survey,
            "inexact": cores.is_inexact[used_rows],
            "no depth": np.isinf(cores.layers.bottom[used_rows]),
        }
        for case, applies in cases.items():
            if applies.any():
                self._assumed_for[f"{measurement} {case}"].append(visit)

    def notes(self) -> list[Note]:
        """A note for each kind of assumption, which counts and names its cores."""
        notes = []
        for assumption, sentence in _ASSUMPTIONS.items():
            visits = self._assumed_for[assumption]
            if not visits:
                continue
            # A core may have been summed more than once, to a depth and in a mass of soil.
            core_count = len({(visit.survey, visit.site, visit.date) for visit in visits})
            sites = listing(dict.fromkeys(visit.site for visit in visits), 4)
            severity = Severity.WARNING if assumption in _DOUBTFUL_ASSUMPTIONS else Severity.INFORMATION
            notes.append(Note(sentence.format(f"{counted(core_count, 'core')} ({sites})"), severity=severity))
        return notes


def _stones_are_by_mass(keys: CoreKeys, inputs: Inputs, result: Result) -> bool:
    unit = units.listed(inputs.measured(keys.stones).unit)
    basis = {units.BY_MASS: "mass", units.BY_VOLUME: "volume"}.get(unit.kind) if unit else None
    if keys.stones == "coarse_fragments":
        basis = "volume"
    if basis is None:
        if keys.stones_by is None:
            raise BisError(
                f"The unit of {keys.stones} does not say what it is a share of.", 'Add stones_by = "mass" or "volume".'
            )
        return keys.stones_by == "mass"
    if keys.stones_by == basis:  # no refusal, as a property's unit can be changed after a job was stored
        result.notes.append(
            Note(f"stones_by has no effect here, as {keys.stones} is by {basis} in any case.", "Remove it.")
        )
    elif keys.stones_by:
        raise BisError(f"{keys.stones} is by {basis}.", "Remove stones_by, or name another property as stones.")
    return basis == "mass"


def _read_stones(inputs: Inputs, name: str, request: dict[str, Any]) -> Cores:
    """The stones. A core's only value, if it is given at a single depth, holds throughout like one without a depth."""
    rows = read_down_cores(inputs, name, "%", None, request, greatest=100)
    depths_in_core = rows.groupby([*SITE, "observed_on"], dropna=False).top_cm.transform("nunique")
    rows.loc[(rows.top_cm == rows.bottom_cm) & (depths_in_core == 1), ["top_cm", "bottom_cm"]] = np.nan
    return Cores(rows)
