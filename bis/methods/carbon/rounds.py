"""Rounds of cores in equal masses of soil (Ellert and Bettany 1995), and the area's mean of any contrast of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.messages import Note, WithCommand
from bis.methods.base.cores import Visit
from bis.methods.base.result import Result, amount
from bis.methods.carbon.cored_soil import CoredSoil, StockKeys
from bis.methods.sampling.samples import DesignKeys, made_up, read_sample
from bis.stats.arrays import Mask
from bis.stats.sampling.estimators import Estimate, Sample, sum_of_independent
from bis.stats.sensors.stocks import IncompleteError, Stock, reaches
from bis.store.jobs.inputs import Inputs

_SAME_SITE_M = 50
"""Cores of one site's name in two rounds are of one place if they lie at most this far apart."""
_MUCH_LIGHTER = 0.7
"""A core under this share of the median mass gets a warning if it sets the mass for all."""

Choice = Callable[[str, pd.DataFrame], Mask]
"""Of a survey's rows, which have the site as their index and an x and a y: those that count."""


@dataclass(frozen=True)
class _Core:
    """A complete core, with its `stock` in the job's `soil_mass`, or else to the job's depth."""

    visit: Visit
    stock: Stock
    stock_to_depth: float
    """NaN for a core that holds the job's `soil_mass` but stops above its depth."""


@dataclass(frozen=True)
class Round:
    """One round's complete cores, by site. `name` is its years, or else its survey."""

    name: str
    survey: str
    soil: CoredSoil
    cores: dict[str, _Core]

    @classmethod
    def read(cls, keys: StockKeys, inputs: Inputs, result: Result) -> "Round":
        """The cores of the one survey that the keys name."""
        assert keys.surveys
        survey, years = keys.surveys[0], keys.years
        soil = CoredSoil(keys, inputs, result)
        cores, reasons = {}, []
        for visit in soil.visits():
            try:
                stock = soil.stock(visit, keys.soil_mass)
            except IncompleteError as error:
                reasons.append(f"{visit.site}: {error}")
                continue
            cores[visit.site] = _Core(visit, stock, _stock_to_depth(soil, visit) if keys.soil_mass else stock.stock)
        name = " to ".join(map(str, dict.fromkeys(years))) if years else survey
        if not cores:
            which = f"{survey} in {name}" if years else survey
            raise BisError(f"No core of {which} is complete ({listing(reasons, 3) or 'there are none'}).")
        if reasons:
            result.notes.append(
                Note(f"There is no stock for {counted(len(reasons), 'core')} of {name} ({listing(reasons, 4)}).")
            )
        result.notes += soil.notes()
        return cls(name, survey, soil, cores)

    def in_masses(self, mass_by_site: Mapping[str, float]) -> pd.DataFrame:
        """By site, the stocks in these masses of soil. A core that ends on bedrock may hold less.

        `cut_blindly` has the t/ha that were cut off a core of one layer, which has no profile to go by.
        """
        rows = []
        for site, soil_mass in mass_by_site.items():
            core = self.cores[site]
            needs_cutting = soil_mass and not self.soil.keys.soil_mass
            stock = self.soil.stock(core.visit, soil_mass) if needs_cutting else core.stock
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
                    "cut_blindly": self._rest_of_only_layer(core, stock)
                    if reaches(stock.soil_mass, soil_mass)
                    else 0.0,
                }
            )
        table = pd.DataFrame(rows).set_index("site")
        dates = pd.to_datetime(table.observed_on).dt
        return table.assign(year=dates.year + (dates.day_of_year - 1) / 365.25)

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
class _Sampled:
    """A round's rows, with one for each site of its `sample`. `area_ha` is that of the design, if there is one."""

    survey: str
    rows: pd.DataFrame
    sample: Sample
    area_ha: float

    def mean(self, values: pd.Series, choice: Choice) -> Estimate:
        return self.sample.mean(values.where(choice(self.survey, self.rows)).to_numpy(float))


class Comparison:
    """Some rounds in equal masses of soil. If most sites are in all of them, each site is compared with itself."""

    def __init__(self, rounds: Sequence[Round], design: DesignKeys | None, inputs: Inputs, result: Result) -> None:
        """Without a `design`, as for control sites, the sites count alike."""
        self.rounds = rounds
        given_mass = rounds[0].soil.keys.soil_mass
        revisited = _revisited_sites(rounds)
        self.is_paired = len(revisited) >= max(2, min(len(round_.cores) for round_ in rounds) / 2)
        if self.is_paired:
            lightest = {site: min(round_.cores[site].stock.soil_mass for round_ in rounds) for site in revisited}
            self.tables = [
                round_.in_masses({site: given_mass or lightest[site] for site in revisited}) for round_ in rounds
            ]
            first = _as_sample(self.tables[0], rounds[0].survey, design, inputs, result)
            self._sampled = [
                _Sampled(
                    first.survey,
                    table.reindex(first.rows.index)
                    .where(first.rows.stock.notna(), axis=0)
                    .assign(x=first.rows.x, y=first.rows.y),
                    first.sample,
                    first.area_ha,
                )
                for table in self.tables
            ]
            if unpaired := sorted({site for round_ in rounds[1:] for site in round_.cores} - set(revisited)):
                count = counted(len(unpaired), "later core")
                result.notes.append(
                    Note(f"Left out {count} without one in every round at its site ({listing(unpaired, 5)}).")
                )
        else:
            soil_mass = given_mass or _common_mass(rounds, result)
            self.tables = [round_.in_masses(dict.fromkeys(round_.cores, soil_mass)) for round_ in rounds]
            self._sampled = [
                _as_sample(table, round_.survey, design, inputs, result)
                for round_, table in zip(rounds, self.tables, strict=True)
            ]
            result.notes.append(
                Note("Too few sites were revisited to compare pairs, so the rounds count as independent samples.")
            )

    def mean(self, weights: Mapping[int, float], choice: Choice, column: str = "stock") -> Estimate:
        """The mean, over the chosen sites, of a sum of rounds with these weights: {0: -1, 1: 1} is a change."""
        terms = [
            (self._sampled[number], weight * self._sampled[number].rows[column]) for number, weight in weights.items()
        ]
        if self.is_paired:
            return self._sampled[0].mean(
                pd.concat([values for _, values in terms], axis=1).sum(axis=1, skipna=False), choice
            )
        return sum_of_independent([sampled.mean(values, choice) for sampled, values in terms])

    def core_count(self, number: int, choice: Choice) -> int:
        """How many of a round's cores count."""
        sampled = self._sampled[number]
        return int(np.sum(choice(sampled.survey, sampled.rows) & sampled.rows.stock.notna()))

    def design_area_ha(self, choice: Choice) -> float:
        """The hectares that the chosen sites of the first round stand for. It is NaN without a design."""
        first = self._sampled[0]
        counts = choice(first.survey, first.rows) & first.rows.stock.notna().to_numpy()
        weights = first.sample.adjusted_weight()
        return float(first.area_ha * weights[counts].sum() / weights.sum())


def _revisited_sites(rounds: Sequence[Round]) -> list[str]:
    """The sites that have a complete core in every round."""
    revisited = []
    for site in sorted(set.intersection(*(set(round_.cores) for round_ in rounds))):
        steps = list(pairwise(round_.cores[site].visit for round_ in rounds))
        if all(np.hypot(earlier.x - later.x, earlier.y - later.y) <= _SAME_SITE_M for earlier, later in steps):
            revisited.append(site)
    for earlier, later in pairwise(rounds):
        if out_of_order := [site for site in revisited if earlier.cores[site].visit.day > later.cores[site].visit.day]:
            cause = f"The round {later.name} is older than {earlier.name} at {listing(out_of_order, 5)}."
            raise BisError(cause, "Swap the two.")
    return revisited


def _common_mass(rounds: Sequence[Round], result: Result) -> float:
    """The mass of the lightest core that bedrock does not end. If it ends them all, that of the heaviest."""
    all_masses, full_masses = [], []
    for round_ in rounds:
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


def _as_sample(by_site: pd.DataFrame, survey: str, keys: DesignKeys | None, inputs: Inputs, result: Result) -> _Sampled:
    """The rows under their survey's design. A site of the sample that has no core is made up for."""
    design = inputs.design(survey)
    if keys is None or design.area_ha.isna().all() or design.is_probability_sample.eq(False).any():
        if keys:
            result.notes.append(
                Note.warning(
                    f"{survey} has no sampling design, so its sites count as a simple random sample. The change holds "
                    "for an area only as far as they represent it.",
                    "If it has strata, load them " + WithCommand("load strata") + ".",
                )
            )
        alike = Sample(np.zeros(len(by_site), int), np.arange(len(by_site)), np.ones(len(by_site)))
        return _Sampled(survey, by_site, alike, np.nan)
    sites, sample = read_sample(inputs, keys.model_copy(update={"survey": survey}), result)
    is_soil = sites.is_soil.to_numpy(bool)
    rows = by_site.reindex(sites.site)
    rows.loc[~is_soil] = np.nan
    sample = made_up(inputs, survey, sites, sample, is_soil, rows.stock.notna().to_numpy(), result)
    area_ha = design.drop_duplicates("stratum").area_ha.sum()
    return _Sampled(survey, rows.assign(x=sites.x.to_numpy(), y=sites.y.to_numpy()), sample, area_ha)
