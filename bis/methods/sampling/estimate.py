"""A design-based estimate as a product that is kept current (Visschers, Finke and de Gruijter, 3.4)."""

from typing import Annotated, Literal, Self

import pandas as pd
from pydantic import Field, model_validator

from bis.errors import counted
from bis.methods.base.parameters import Collapse, Depth, Keys, Names, Product, Years
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_FUNCTIONS = {"mean": "estimate"}
_OF_ONE_DESIGN = ("mean", "distribution", "quantile", "change")


class Parameters(Keys):
    survey: str
    """The probability sample."""
    property: str
    """What is estimated."""
    statistic: Literal["mean", "distribution", "quantile", "change", "combined", "variance_explained"] = "mean"
    """Which function of the schema `report` is called. The other keys are its arguments. The "mean" of a property
    with classes is the share of each.
    """
    depth: Depth | None = None
    """Top and bottom in cm."""
    min_coverage: Annotated[float, Field(ge=0, le=1)] = 0.5
    """The share of `depth` that must have been measured at a site."""
    years: Years | None = None
    """Use only these years."""
    above: float | None = None
    """Estimate the fraction of the area above this value."""
    by_label: str | None = None
    """A domain for each value of this site label."""
    by_strata: Literal["stratum", "group"] | None = None
    """A domain for each stratum, or each group of strata."""
    by_map: Product | None = None
    """A domain for each map unit or class."""
    strata: Names | None = None
    """Only these strata or groups."""
    post_map: Product | None = None
    """Post-stratify by this map."""
    collapse: Collapse = None
    """For strata with fewer than two primary units: "auto", or the stratum that each is merged with."""
    censored: Literal["lower", "middle", "upper"] | None = None
    """The value that stands in for an interval or a censored observation."""
    thresholds: list[float] | None = None
    """The values at which a distribution is estimated."""
    levels: list[float] | None = None
    """The quantiles' levels."""
    other_survey: str | None = None
    """The sample to combine it with."""
    later_survey: str | None = None
    """The survey of the second round."""
    later_years: Years | None = None
    """The years of the second round."""

    rules = (
        Only("min_coverage").given("depth"),
        Only("by_strata", "strata", "post_map").where("statistic", *_OF_ONE_DESIGN),
        Only("collapse").where("statistic", *_OF_ONE_DESIGN, "combined"),
        Only("above").where("statistic", "mean", "change", "combined"),
        Only("thresholds").where("statistic", "distribution"),
        Only("levels").where("statistic", "quantile"),
        Only("later_survey", "later_years").where("statistic", "change"),
        Only("other_survey").where("statistic", "combined"),
    )

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        return self.one_of("other_survey") if self.statistic == "combined" else self


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Call the estimator of the schema `report`, and store its rows."""
    result, statistic = Result(), parameters.statistic
    arguments = parameters.model_dump(exclude={"statistic", "depth"}) | dict(
        zip(("top_cm", "bottom_cm"), parameters.depth or (), strict=False)
    )
    has_classes = statistic == "mean" and (parameters.above, parameters.censored) == (None, None)
    has_classes = has_classes and inputs.has_classes(parameters.property)
    rows = inputs.estimate("class_shares" if has_classes else _FUNCTIONS.get(statistic, statistic), arguments)
    numbers = rows.select_dtypes("float")  # the order of the database's sums can move their last digits
    rows = rows.assign(**numbers.map(lambda value: float(f"{value:.11g}")))
    if len(rows) == 1:
        result.metrics |= rows.select_dtypes("number").iloc[0].to_dict()
    if "note" in rows:
        notes = rows.note.fillna("")
        if statistic == "distribution" or has_classes:  # a domain's shortest note has all that holds for each row
            notes = notes.groupby(rows.domain).agg(lambda each: min(each, key=len))
        result.notes += [note for note in notes.unique() if note]
    if has_classes:
        what = f"{parameters.property} in {parameters.survey}: the share of each class"
        result.tables["table"] = Tabular(rows, what, units={"share": "1", "area_ha": "ha"})
        result.summary = [f"Estimated the share of each class of {parameters.property}, with 95% limits."]
        return result
    curve = {"x": "value", "y": ["fraction"], "series": "domain", "band": ["lower", "upper"]}
    chart = curve if statistic == "distribution" else None
    unit = inputs.measured(parameters.property).unit if parameters.above is None else "1"
    units = {name: unit for name in ("mean", "value", "change") if name in rows}
    result.tables["table"] = Tabular(
        rows, f"{parameters.property} in {parameters.survey}: {statistic.replace('_', ' ')}", units=units, chart=chart
    )
    result.summary = _sentences(
        rows, f"the {'mean' if statistic == 'combined' else statistic} of {parameters.property}", parameters.above, unit
    )
    return result


def _sentences(rows: pd.DataFrame, what: str, above: float | None, unit: str) -> list[str]:
    column = next((name for name in ("change", "mean", "value") if name in rows), None)
    if "explained_percent" in rows:
        return [f"The classes explain {rows.explained_percent[0] or 0:.0f}% of the variance among {rows.n[0]:,} sites."]
    if len(rows) != 1 or "fraction" in rows or rows[[column, "lower", "upper"]].isna().any(axis=None):
        return [
            f"Estimated {what}. The table has {counted(len(rows), 'row')}, with 95% limits where they can be given."
        ]
    value, lower, upper = (amount(rows[name][0], unit) for name in (column, "lower", "upper"))
    what += "" if above is None else f", as the fraction of the area above {above:g},"
    return [f"From the sample, {what} is {value}, with 95% limits of {lower} and {upper}."]
