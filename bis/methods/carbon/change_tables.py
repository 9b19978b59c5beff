"""What a change in stock reports: in t/ha, by the year and in tonnes, for the project, its rounds and its fields."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bis.errors import BisError, listing
from bis.messages import Note
from bis.methods.base.result import Result, amount
from bis.methods.carbon.rounds import Choice, Comparison
from bis.soil.subjects import Subject
from bis.stats.arrays import Mask
from bis.stats.sampling.estimators import Estimate, sum_of_independent
from bis.store.products.tabular import Tabular

CO2_PER_CARBON = 44 / 12
_POWER = 0.8
"""The chance that a two-sided test at 5% finds the detectable change."""
_FASTEST_USUAL = 0.015
"""The share by which a stock seldom changes in a year, unless the land use does."""
_CLEAR = 0.01
_ENDINGS = ("", "_lower", "_upper", "_exceeded")
_UNITS = {
    **dict.fromkeys(("earlier", "later", "stock", "stock_lower", "stock_upper", "soil_mass"), "t/ha"),
    **dict.fromkeys(("change", "se", "lower", "upper", "exceeded", "detectable_change", "change_by_depth"), "t/ha"),
    **{f"rate{ending}": "t/ha/yr" for ending in _ENDINGS},
    **{f"{name}{ending}": "t" for name in ("total", "co2") for ending in _ENDINGS},
    "area_ha": "ha",
}


@dataclass(frozen=True)
class ChangeTables:
    """Adds the products to a result. The change is from the first round to the last, at the `project`'s sites."""

    comparison: Comparison
    project: Choice
    area_ha: float
    property: str
    probability: float
    subject: Subject
    result: Result

    def _last(self) -> int:
        return len(self.comparison.rounds) - 1

    def _change(self, choice: Choice, column: str = "stock") -> Estimate:
        return self.comparison.mean({0: -1, self._last(): 1}, choice, column)

    def _figures(self, change: Estimate, years: float, area_ha: float) -> dict[str, float]:
        """A change with its limits, also by the year and in tonnes."""
        exceeded = change.value - float(stdtrit(change.df, self.probability)) * change.se
        per_ha = np.array([change.value, *change.limits(), exceeded])
        factors = {"rate": 1 / years if years > 0 else np.nan, "total": area_ha}
        if self.property == "organic_carbon":
            factors["co2"] = area_ha * CO2_PER_CARBON
        figures = {
            "change": change.value,
            "se": change.se,
            "lower": per_ha[1],
            "upper": per_ha[2],
            "exceeded": exceeded,
        }
        figures |= {"years": years, "area_ha": area_ha}
        for name, factor in factors.items():
            figures |= {name + ending: float(figure) for ending, figure in zip(_ENDINGS, per_ha * factor, strict=True)}
        return figures

    def _of(self, choice: Choice, area_ha: float) -> dict[str, float]:
        first, last = (self.comparison.mean({number: 1}, choice).value for number in (0, self._last()))
        return {"earlier": first, "later": last} | self._figures(
            self._change(choice), self._change(choice, "year").value, area_ha
        )

    def _add(self, name: str, title: str, rows: list[dict[str, Any]] | pd.DataFrame, **facts: str) -> None:
        frame = pd.DataFrame(rows)
        units = {column: _UNITS[column] for column in frame.columns if column in _UNITS}
        self.result.tables[name] = Tabular(frame, title, units=units, facts=facts, subject=self.subject)

    def add_change(self) -> None:
        """The project's change, as the first table, as metrics and in words."""
        change = self._change(self.project)
        if not (change.df > 0 and np.isfinite(change.se)):
            raise BisError("Too few cores are complete to give the change a standard error.", "Load more.")
        row = {"pairs": self.comparison.core_count(0, self.project) if self.comparison.is_paired else 0}
        figures = self._of(self.project, self.area_ha) | {
            "detectable_change": float(stdtrit(change.df, [0.975, _POWER]).sum() * change.se),
            "soil_mass": self.comparison.mean({0: 1}, self.project, "soil_mass").value,
            "change_by_depth": self._change(self.project, "by_depth").value,
            "df": change.df,
        }
        self.result.metrics |= row | figures
        self._add("change", f"Change in the stock of {self.property}", [row | figures])

        finding = f"In {amount(figures['soil_mass'], 't/ha')} of soil, the stock changed by {_in_words(figures)}"
        if np.isfinite(figures["change_by_depth"]):
            finding += f" To a fixed depth it would seem {amount(figures['change_by_depth'])}."
        detectable = amount(figures["detectable_change"], "t/ha")
        self.result.summary += [
            finding,
            *self._for_a_verifier(figures, "change"),
            f"The smallest change that this design would detect four times in five is {detectable}.",
        ]

    def _for_a_verifier(self, figures: dict[str, float], noun: str) -> list[str]:
        def in_tonnes(ending: str) -> str:
            co2 = f", or {amount(figures['co2' + ending], 't')} of CO₂" if "co2" in figures else ""
            return f"{amount(figures['total' + ending], 't')}{co2}"

        per_ha = amount(figures["exceeded"], "t/ha")
        exceeded = f"With a probability of {100 * self.probability:g}%, the {noun} exceeds {per_ha}"
        if np.isnan(figures["area_ha"]):
            return [f"{exceeded}."]
        return [
            f"On {amount(figures['area_ha'], 'ha')} the {noun} is {in_tonnes('')}.",
            f"{exceeded}: {in_tonnes('_exceeded')}.",
        ]

    def add_points(self) -> None:
        """The change at each of the project's sites, if they were revisited."""
        if not self.comparison.is_paired:
            return
        earlier, *between, later = self.comparison.tables
        pairs = earlier[["x", "y"]].assign(
            observed_on=later.observed_on,
            soil_mass=earlier.soil_mass,
            earlier=earlier.stock,
            **{f"round_{number}": table.stock for number, table in enumerate(between, start=2)},
            later=later.stock,
            change=later.stock - earlier.stock,
            variance=earlier.variance + later.variance,
            change_by_depth=later.by_depth - earlier.by_depth,
        )
        survey = self.comparison.rounds[0].survey
        points = pairs[self.project(survey, pairs)].reset_index()
        points.insert(0, "survey", survey)
        self._add("points", f"Change in the stock of {self.property}, in equal masses of soil", points, value="change")

    def add_rounds(self) -> None:
        """Each round's stock, its change since the first, and whether it stands apart."""
        comparison, rows = self.comparison, []
        stands_apart = self._rounds_apart()
        for number, round_ in enumerate(comparison.rounds):
            stock = comparison.mean({number: 1}, self.project)
            change = comparison.mean({0: -1, number: 1}, self.project) if number else Estimate(np.nan, np.nan, 0)
            rows.append(
                {"round": round_.name, "cores": comparison.core_count(number, self.project), "stock": stock.value}
                | dict(zip(("stock_lower", "stock_upper"), stock.limits(), strict=True))
                | {"total": stock.value * self.area_ha, "change": change.value}
                | dict(zip(("lower", "upper"), change.limits(), strict=True))
                | {"stands_apart": bool(stands_apart[number])}
            )
        self._add("rounds", "The stock in each round, and its change since the first", rows)

    def _rounds_apart(self) -> Mask:
        """A round stands apart if the stock clearly went one way before it, and the other way after it."""
        comparison, count = self.comparison, len(self.comparison.rounds)
        names = [round_.name for round_ in comparison.rounds]
        steps = [comparison.mean({number: -1, number + 1: 1}, self.project) for number in range(count - 1)]
        directions = [np.sign(step.value) if step.p_value() < _CLEAR else 0 for step in steps]
        remedy = "Compare its sampling and its lab with those of the other rounds, before any change is claimed."
        stands_apart = np.zeros(count, bool)
        for number in range(1, count - 1):
            if directions[number - 1] * directions[number] < 0:
                stands_apart[number] = True
                before, after = (amount(step.value, "t/ha") for step in steps[number - 1 : number + 1])
                cause = f"the round {names[number]} stands apart: the stock changed by {before}, and then by {after}."
                self.result.notes.append(Note.warning(cause, remedy))
        for number, step in enumerate(steps):
            years = comparison.mean({number: -1, number + 1: 1}, self.project, "year").value
            usual_most = _FASTEST_USUAL * years * comparison.mean({number: 1}, self.project).value
            if directions[number] and 0 < usual_most < abs(step.value) and not stands_apart[number : number + 2].any():
                cause = (
                    f"from {names[number]} to {names[number + 1]} the stock changed by "
                    f"{amount(step.value / years, 't/ha')} a year, which is unusually fast. One of the two "
                    "rounds may stand apart."
                )
                self.result.notes.append(Note.warning(cause, remedy))
        return stands_apart

    def add_groups(self, groups: Iterable[tuple[str, Choice, float]]) -> None:
        """The change in each part of the project, given with its name and hectares."""
        rows: list[dict[str, Any]] = []
        for name, in_group, area_ha in groups:

            def choice(survey: str, sites: pd.DataFrame, in_group: Choice = in_group) -> Mask:
                return in_group(survey, sites) & self.project(survey, sites)

            rows.append({"group": name, "cores": self.comparison.core_count(0, choice)} | self._of(choice, area_ha))
        self._add("groups", f"Change in the stock of {self.property}, by group", rows)
        if thin := [row["group"] for row in rows if np.isnan(row["se"])]:
            self.result.notes.append(Note(f"These groups have too few cores for limits: {listing(thin)}."))
        if left_out := self.comparison.core_count(0, self.project) - sum(row["cores"] for row in rows):
            where = "in no group" if left_out > 0 else "in more than one group"
            self.result.notes.append(Note(f"{abs(left_out):,} of the project's sites are {where}."))

    def add_control(self, controls: Comparison, choice: Choice) -> None:
        """The change at the control sites, and by how much the project's exceeds it."""
        of_project, of_control = self._change(self.project), controls.mean({0: 1, self._last(): -1}, choice)
        if not (of_control.df > 0 and np.isfinite(of_control.se)):
            raise BisError("Too few control sites have complete cores for a standard error.", "Load more.")
        years = self._change(self.project, "year").value
        difference = self._figures(sum_of_independent([of_project, of_control]), years, self.area_ha)
        at_control = self._figures(Estimate(-of_control.value, of_control.se, of_control.df), years, np.nan)
        rows = [{"of": "control"} | at_control, {"of": "difference"} | difference]
        self._add("control", "The change at the control sites, and the project's difference from it", rows)
        self.result.measure("control", at_control | {"cores": controls.core_count(0, choice)})
        self.result.measure("difference", difference)
        self.result.summary += [
            f"The control sites changed by {amount(at_control['change'], 't/ha')}, so the project differs from them by "
            + _in_words(difference),
            *self._for_a_verifier(difference, "difference"),
        ]


def _in_words(figures: dict[str, float]) -> str:
    limits = f"with 95% limits of {amount(figures['lower'])} and {amount(figures['upper'])}"
    rate = f" That is {amount(figures['rate'], 't/ha')} a year." if np.isfinite(figures["rate"]) else ""
    return f"{amount(figures['change'], 't/ha')}, {limits}.{rate}"
