"""A design-based estimate as a product that is kept current (Visschers, Finke and de Gruijter, 3.4)."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bis.methods.base.parameters import Collapse, Depth, Keys, Names, Product, Years
from bis.methods.base.result import Result
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular

_FUNCTIONS = {"mean": "estimate"}
_STRATIFIED = {"by_strata", "strata", "post_map", "collapse"}
_OWN_KEYS = {
    "mean": _STRATIFIED | {"above"},
    "distribution": _STRATIFIED | {"thresholds"},
    "quantile": _STRATIFIED | {"levels"},
    "change": _STRATIFIED | {"above", "later_survey", "later_years"},
    "combined": {"above", "other_survey", "collapse"},
    "variance_explained": set(),
}


class Parameters(Keys):
    survey: str
    """The probability sample."""
    property: str
    """What is estimated."""
    statistic: Literal["mean", "distribution", "quantile", "change", "combined", "variance_explained"] = "mean"
    """Which function of the schema `report` is called. The other keys are its arguments."""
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
    """For strata with under two units: "auto", or the stratum that each joins."""
    censored: Literal["lower", "middle", "upper"] | None = None
    """What intervals and limits count as."""
    thresholds: list[float] | None = None
    """The values at which a distribution is estimated."""
    levels: list[float] | None = None
    """The quantiles' levels."""
    other_survey: str | None = None
    """The sample to combine it with."""
    later_survey: str | None = None
    """For a change: the survey of the second round."""
    later_years: Years | None = None
    """For a change: the years of the second round."""

    @model_validator(mode="after")
    def _keys_suit(self) -> Self:
        for key in sorted(set().union(*_OWN_KEYS.values()) - _OWN_KEYS[self.statistic]):
            if getattr(self, key) is not None:
                raise ValueError(f'{key} does not go with statistic = "{self.statistic}".')
        return self.one_of("other_survey") if self.statistic == "combined" else self


def run(parameters: Parameters, inputs: Inputs) -> Result:
    result, statistic = Result(), parameters.statistic
    arguments = parameters.model_dump(exclude={"statistic", "depth"}) | dict(
        zip(("top_cm", "bottom_cm"), parameters.depth or (), strict=False)
    )
    rows = inputs.estimate(_FUNCTIONS.get(statistic, statistic), arguments)
    numbers = rows.select_dtypes("float")  # the order of the database's sums can move their last digits
    rows = rows.assign(**numbers.map(lambda value: float(f"{value:.11g}")))
    if len(rows) == 1:
        result.metrics |= rows.select_dtypes("number").iloc[0].to_dict()
    if statistic != "distribution" and "note" in rows:
        result.notes += list(rows.note.dropna().unique())
    chart = (
        {"x": "value", "y": ["fraction"], "series": "domain", "band": ["lower", "upper"]}
        if statistic == "distribution"
        else None
    )
    unit = inputs.measured(parameters.property).unit if parameters.above is None else "1"
    units = {name: unit for name in ("mean", "value", "change") if name in rows}
    result.tables["table"] = Tabular(
        rows, f"{parameters.property} in {parameters.survey}: {statistic.replace('_', ' ')}", units=units, chart=chart
    )
    return result
