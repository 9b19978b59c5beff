"""The change in stock over two or more rounds of cores, by equivalent soil mass, as a verifier asks for it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
import shapely
from pydantic import Field, model_validator

from bis.errors import BisError, counted, listing
from bis.messages import Key, Note, Option
from bis.methods.base.parameters import Positive, Product, Years
from bis.methods.base.polygons import Area, read_area
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only, Rules
from bis.methods.carbon.change_tables import ChangeTables
from bis.methods.carbon.cored_soil import CoreKeys, StockKeys
from bis.methods.carbon.rounds import Choice, Comparison, Round
from bis.methods.sampling.samples import DesignKeys
from bis.soil.subjects import Subject
from bis.soil.totals import M2_PER_HA
from bis.stats.arrays import Mask
from bis.store.jobs.inputs import Inputs

_USUAL_FALL = 0.3
"""The bottom of an unploughed topsoil of 30 cm holds about this share less than its mean."""


class Parameters(CoreKeys, DesignKeys):
    years: Years | None = None
    """The year of the first round, or its first and last year."""
    later_survey: str | None = None
    """The survey of the second round. By default the same."""
    later_years: Years | None = None
    """The years of the second round."""
    rounds: Annotated[list[Years | str], Field(min_length=2)] | None = None
    """Any number of rounds, the oldest first. Each is a year of `survey`, a first and last year, or a survey's name."""
    soil_mass: Positive | None = None
    """Compare the stocks in this many t/ha of fine earth. By default a revisited site has the mass of its lightest core
    over `depth`, and rounds at different sites have that of the lightest core of all.
    """
    mixed_layer: bool = False
    """A core of one layer is the same throughout, as a plough layer is. Without this, the job is refused if its
    answer depends on how the content of such cores falls with depth.
    """
    within: Area | None = None
    """The project's boundary, as a polygon map. Only its sites count, and its area gives the tonnes. By default the
    area is that of the design.
    """
    areas: Product | None = None
    """A polygon map of fields. The product `groups` gives the change in each."""
    by_label: str | None = None
    """A label of the sites. The product `groups` gives the change for each of its values."""
    control: str | Annotated[dict[str, str], Field(min_length=1, max_length=1)] | None = None
    """The control sites: those with a label, as {treatment = "control"}, or a survey of the same years. The product
    `control` gives their change, and the project's difference from it.
    """
    probability: Annotated[float, Field(gt=0, lt=1)] = 0.667
    """The column `exceeded` is the change that is exceeded with this probability."""

    rules: ClassVar[Rules] = (
        Only("years", "later_survey", "later_years").without("rounds"),
        Only("by_label").without("areas"),
    )

    @model_validator(mode="after")
    def _rounds_follow_each_other(self) -> Self:
        for (survey, years), (later_survey, later_years) in pairwise(self.surveys_and_years()):
            if survey == later_survey and not (years and later_years and years[1] < later_years[0]):
                first, second = Key("years", "stock_change"), Key("later_years", "stock_change")
                cause = "Two rounds are needed, and the years of one survey must follow each other. "
                others = ", or " + Key("later_survey") + ", or " + Key("rounds") + " such as [1998, 2015]."
                raise ValueError(cause + "Give " + first + " and " + second + others)
        if isinstance(self.control, str) and not all(years for _, years in self.surveys_and_years()):
            raise ValueError("A survey of control sites is read by the years of the rounds. Give those.")
        return self

    def surveys_and_years(self) -> list[tuple[str, list[int] | None]]:
        """What each round is."""
        if self.rounds:
            return [(given, None) if isinstance(given, str) else (self.survey, given) for given in self.rounds]
        return [(self.survey, self.years), (self.later_survey or self.survey, self.later_years)]


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Sum all rounds' cores down to equal masses of soil, and estimate the mean change from the sampling design."""
    result = Result()
    comparison = Comparison(_rounds(parameters, None, inputs, result), parameters, inputs, result)
    boundary = read_area(inputs, parameters.within) if parameters.within else None
    is_control = _control_sites(parameters, comparison, inputs)

    def in_project(survey: str, rows: pd.DataFrame) -> Mask:
        return ~is_control(survey, rows) & (_inside(boundary)(survey, rows) if boundary else True)

    if boundary:
        _note_outside(comparison, lambda survey, rows: ~in_project(survey, rows) & ~is_control(survey, rows), result)
    area_ha = boundary.area / M2_PER_HA if boundary else comparison.design_area_ha(in_project)
    top_cm, bottom_cm = parameters.depth
    subject = Subject(f"{parameters.quantity()}_change", depth_cm=None if parameters.soil_mass else (top_cm, bottom_cm))
    tables = ChangeTables(comparison, in_project, area_ha, parameters.property, parameters.probability, subject, result)
    tables.add_change()
    _check_blind_cuts(parameters, comparison, in_project, result)
    tables.add_points()
    tables.add_rounds()
    if parameters.areas or parameters.by_label:
        tables.add_groups(_groups(parameters, comparison, boundary, inputs))
    if isinstance(parameters.control, str):
        controls = Comparison(_rounds(parameters, parameters.control, inputs, result), None, inputs, result)
        tables.add_control(controls, lambda _, rows: np.ones(len(rows), bool))
    elif parameters.control:
        tables.add_control(Comparison(comparison.rounds, None, inputs, Result()), is_control)
    result.notes = list(dict.fromkeys(result.notes))  # the rounds may give the same note
    return result


def _rounds(keys: Parameters, of_survey: str | None, inputs: Inputs, result: Result) -> list[Round]:
    core_keys = keys.model_dump(include={*CoreKeys.model_fields, "soil_mass"})
    return [
        Round.read(StockKeys(**core_keys, surveys=[of_survey or survey], years=years), inputs, result)
        for survey, years in keys.surveys_and_years()
    ]


def _inside(shape: Any) -> Choice:
    return lambda _, rows: np.asarray(shapely.intersects_xy(shape, rows.x.to_numpy(float), rows.y.to_numpy(float)))


def _labels(inputs: Inputs, label: str, comparison: Comparison) -> dict[str, pd.Series]:
    """For each survey of the rounds, its sites' values of a label."""
    surveys = dict.fromkeys(round_.survey for round_ in comparison.rounds)
    labels = {name: inputs.design(name, label).dropna(subset="site").set_index("site").label for name in surveys}
    if not any(values.notna().any() for values in labels.values()):
        raise BisError(f"No site has the label '{label}'.", "Load it with " + Option("label", {label: "COLUMN"}) + ".")
    return labels


def _labelled(labels: dict[str, pd.Series], value: str) -> Choice:
    return lambda survey, rows: labels[survey].reindex(rows.index).eq(value).fillna(False).to_numpy(bool)


def _control_sites(keys: Parameters, comparison: Comparison, inputs: Inputs) -> Choice:
    if not isinstance(keys.control, dict):
        if keys.control in {round_.survey for round_ in comparison.rounds}:
            raise BisError(f"{keys.control} is both a round and the control.", "Name the control sites by a label.")
        return lambda _, rows: np.zeros(len(rows), bool)
    ((label, value),) = keys.control.items()
    labels = _labels(inputs, label, comparison)
    if value not in (values := sorted(set(pd.concat(labels.values()).dropna()))):
        raise BisError(f"No site has {label} = {value}.", f"Its values are {listing(values)}.")
    return _labelled(labels, value)


def _groups(
    keys: Parameters, comparison: Comparison, boundary: Any, inputs: Inputs
) -> Iterator[tuple[str, Choice, float]]:
    """Each field or value of the label, with its sites and its hectares if those are known."""
    if keys.areas:
        fields = inputs.table(keys.areas, "map").frame
        for name, shape in zip(fields.id, fields.geometry.to_numpy(), strict=True):
            yield name, _inside(shape), (shape & boundary if boundary else shape).area / M2_PER_HA
    else:
        labels = _labels(inputs, keys.by_label or "", comparison)
        for value in sorted(set(pd.concat(labels.values()).dropna())):
            yield value, _labelled(labels, value), np.nan


def _note_outside(comparison: Comparison, is_outside: Choice, result: Result) -> None:
    outside = {
        site
        for round_, table in zip(comparison.rounds, comparison.tables, strict=True)
        for site in table.index[is_outside(round_.survey, table)]
    }
    if outside:
        sites = f"{counted(len(outside), 'site')} outside the boundary ({listing(sorted(outside), 5)})"
        result.notes.append(Note(f"Left out {sites}."))


def _check_blind_cuts(keys: Parameters, comparison: Comparison, choice: Choice, result: Result) -> None:
    """Refuse a change that the unknown fall within cores of one layer could move by half its standard error."""
    if keys.mixed_layer:
        if not any(table.cut_blindly.any() for table in comparison.tables):
            result.notes.append(Note("mixed_layer has no effect here, as no core of one layer is cut."))
        return
    for number in range(1, len(comparison.rounds)):
        since_first = {0: -1, number: 1}
        more_cut_off = comparison.mean(since_first, choice, "cut_blindly").value
        doubt = _USUAL_FALL * abs(more_cut_off)
        if doubt > max(comparison.mean(since_first, choice).se / 2, 1e-6):
            denser = "later" if more_cut_off > 0 else "earlier"
            raise BisError(
                f"The {denser} cores are denser, so their bottoms must be cut off, and they have only one layer. If "
                f"the content falls with depth as it usually does, the change would be off by about "
                f"{amount(doubt, 't/ha')}.",
                "Load them in two layers or more. If the layer is mixed, as by a plough, set mixed_layer = true.",
            )
