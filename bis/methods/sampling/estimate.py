"""A design-based estimate as a product that is kept current (Visschers, Finke and de Gruijter, 3.4)."""

from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import Field, model_validator

from bis.errors import counted
from bis.messages import Note
from bis.methods.base.parameters import Collapse, DepthOrRange, Keys, Names, Product, Years
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.methods.sampling.samples import depth_range
from bis.soil.subjects import Subject
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_OF_ONE_DESIGN = ("mean", "distribution", "quantile", "change")
_STABLE_DIGITS = 11
"""The order in which the database sums can move the digits after these, and with them the checksum."""


class Parameters(Keys):
    survey: str
    """The probability sample."""
    property: str
    """What is estimated."""
    statistic: Literal["mean", "distribution", "quantile", "change", "combined", "variance_explained"] = "mean"
    """Which function of the schema `report` is called. The other keys are its arguments. The "mean" of a property
    with classes is the share of each.
    """
    depth: DepthOrRange | None = None
    """Top and bottom in cm. The same number twice, as in [15, 15], takes the layer that holds that depth."""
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
    is_plain_mean = parameters.statistic == "mean" and parameters.above is None and parameters.censored is None
    if is_plain_mean and inputs.has_classes(parameters.property):
        return _class_shares(parameters, inputs)

    statistic = parameters.statistic
    rows = _estimated("estimate" if statistic == "mean" else statistic, parameters, inputs)
    is_curve = statistic == "distribution"
    result = Result(metrics=_metrics(rows), notes=_notes(rows, has_rows_per_domain=is_curve))
    unit = inputs.measured(parameters.property).unit if parameters.above is None else "1"
    curve = {"x": "value", "y": ["fraction"], "series": "domain", "band": ["lower", "upper"]}
    result.tables["table"] = Tabular(
        rows,
        f"{parameters.property} in {parameters.survey}: {statistic.replace('_', ' ')}",
        units={column: unit for column in ("mean", "value", "change") if column in rows},
        chart=curve if is_curve else None,
        subject=_subject(parameters),
    )
    result.summary.append(_finding(parameters, rows, unit))
    return result


def _class_shares(parameters: Parameters, inputs: Inputs) -> Result:
    rows = _estimated("class_shares", parameters, inputs)
    title = f"{parameters.property} in {parameters.survey}: the share of each class"
    return Result(
        tables={"table": Tabular(rows, title, units={"share": "1", "area_ha": "ha"}, subject=_subject(parameters))},
        metrics=_metrics(rows),
        notes=_notes(rows, has_rows_per_domain=True),
        summary=[f"Estimated the share of each class of {parameters.property}, with 95% limits."],
    )


def _subject(parameters: Parameters) -> Subject:
    return Subject(parameters.property, depth_cm=depth_range(parameters.depth))


def _estimated(function: str, parameters: Parameters, inputs: Inputs) -> pd.DataFrame:
    """The rows of a function of the schema `report`, with the job's keys as its arguments."""
    arguments = parameters.model_dump(exclude={"statistic", "depth"})
    if parameters.depth:
        arguments["top_cm"], arguments["bottom_cm"] = parameters.depth
    rows = inputs.estimate(function, arguments)
    for column in rows.select_dtypes("float").columns:
        rows[column] = rows[column].map(lambda number: float(f"{number:.{_STABLE_DIGITS}g}"))
    return rows


def _metrics(rows: pd.DataFrame) -> dict[Any, float]:
    """The numbers of a single estimate. A table of several has no metrics."""
    return rows.select_dtypes("number").iloc[0].to_dict() if len(rows) == 1 else {}


def _notes(rows: pd.DataFrame, has_rows_per_domain: bool) -> list[Note]:
    if "note" not in rows:
        return []
    texts = rows.note.fillna("")
    if has_rows_per_domain:  # a domain's shortest note has all that holds for each of its rows
        texts = texts.groupby(rows.domain).agg(lambda of_domain: min(of_domain, key=len))
    return [Note(text) for text in texts.unique() if text]


def _finding(parameters: Parameters, rows: pd.DataFrame, unit: str) -> str:
    if parameters.statistic == "variance_explained":
        return f"The classes explain {rows.explained_percent[0] or 0:.0f}% of the variance among {rows.n[0]:,} sites."
    statistic = "mean" if parameters.statistic == "combined" else parameters.statistic
    quantity = f"the {statistic} of {parameters.property}"
    columns = [{"change": "change", "mean": "mean"}.get(statistic, "value"), "lower", "upper"]
    if len(rows) != 1 or statistic == "distribution" or rows[columns].isna().any(axis=None):
        return (
            f"Estimated {quantity}. The table has {counted(len(rows), 'row')}, with 95% limits where they can be given."
        )
    if parameters.above is not None:
        quantity += f", as the fraction of the area above {parameters.above:g},"
    estimate, lower, upper = (amount(rows[column][0], unit) for column in columns)
    return f"From the sample, {quantity} is {estimate}, with 95% limits of {lower} and {upper}."
