"""Each profile's stock of carbon, to a depth or to a mass of soil (Viscarra Rossel et al. 2016, 2.5)."""

from typing import Annotated, ClassVar, Literal, Self

import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError, TooLittleDataError, counted, listing
from bis.messages import Note, Option
from bis.methods.base.parameters import Depth
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only, Rules
from bis.methods.carbon.completed_stocks import ESTIMATED_PARTS, completed_stocks
from bis.methods.carbon.cored_soil import CoredSoil, StockKeys
from bis.methods.pipeline.depth_series import STANDARD, in_words, suffix_of
from bis.soil.subjects import Subject
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular


class Parameters(StockKeys):
    depth: Depth | None = None  # type: ignore[assignment]  # each of `depths` is summed as a `depth`
    """Top and bottom in cm. Rock ends it sooner. Give this or `depths`."""
    depths: Literal["standard"] | Annotated[list[Depth], Field(min_length=1)] | None = None
    """Several depth ranges in cm, which each get a row. The standard ones end at 5, 15, 30, 60, 100 and 200 cm."""
    measured_only: bool = False
    """Give a stock only to the cores that were measured throughout, as a verifier may ask. Otherwise a missing bulk
    density is estimated, a small gap is bridged, and a profile that stops short gives an interval.
    """

    rules: ClassVar[Rules] = (Only("soil_mass").without("depths"),)

    @model_validator(mode="after")
    def _has_a_depth(self) -> Self:
        return self.one_of("depth", "depths")


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Sum content times density times thickness down each profile, less the stones."""
    if parameters.depth:
        return _in_one_range(parameters, inputs)
    by_range = {}
    result = Result()
    for top_cm, bottom_cm in STANDARD if parameters.depths == "standard" else parameters.depths or ():
        span = top_cm, bottom_cm
        try:
            by_range[span] = _in_one_range(parameters.model_copy(update={"depth": list(span)}), inputs)
        except TooLittleDataError as error:
            if parameters.depths != "standard" or not by_range:
                raise
            result.notes.append(Note(error.cause))
    for span, of_range in by_range.items():
        result.measure(suffix_of(span), of_range.metrics)
        result.notes += [note.about(in_words(span)) for note in of_range.notes]
        result.summary.append(f"{in_words(span)}: " + of_range.summary[0])
    for name, table in of_range.tables.items():
        frames = [
            of_range.tables[name].frame.rename(columns={"bottom_cm": "ends_cm"}).assign(top_cm=top, bottom_cm=bottom)
            for (top, bottom), of_range in by_range.items()
        ]
        rows = pd.concat(frames, ignore_index=True).astype({"top_cm": float, "bottom_cm": float})
        title = f"Stock of {parameters.property} by depth" if name == "points" else table.description
        result.tables[name] = Tabular(
            rows, title, units=table.units, facts=table.facts, subject=Subject(parameters.quantity())
        )
    return result


def _in_one_range(parameters: Parameters, inputs: Inputs) -> Result:
    result = Result()
    soil = CoredSoil(parameters, inputs, result)
    visits = soil.visits()
    if not visits:
        lack = f"There are no values of {parameters.property} with a top and a bottom"
        if parameters.years:
            raise BisError(f"{lack} in these years.", "Choose other years.")
        raise BisError(f"{lack}.", "Load them with " + Option("top") + " and " + Option("bottom") + ".")

    points, incomplete = completed_stocks(soil, visits, parameters.measured_only, result)
    top_cm, bottom_cm = soil.keys.depth
    reasons = listing(incomplete.site + ": " + incomplete.reason, 4)
    if not len(points):
        raise TooLittleDataError(
            f"No core is complete from {top_cm:g} to {bottom_cm:g} cm ({reasons}).",
            "Load what is missing, or choose another depth.",
        )
    if len(incomplete):
        cause = f"There is no stock for {counted(len(incomplete), 'core')} ({reasons})."
        result.notes.append(Note(cause, "The product 'incomplete' lists them."))
    if parameters.soil_mass:
        ends = f"{points.bottom_cm.min():.0f} to {points.bottom_cm.max():.0f} cm"
        result.notes.append(Note(f"With soil_mass, the bottom of depth has no effect. The cores end at {ends}."))
        title = f"Stock of {parameters.property}, in {parameters.soil_mass:g} t/ha of soil"
        subject = Subject(parameters.quantity())
    else:
        title = f"Stock of {parameters.property}, {top_cm:g} to {bottom_cm:g} cm"
        subject = Subject(parameters.quantity(), depth_cm=(top_cm, bottom_cm))
    result.notes += soil.notes()

    units = {"stock": "t/ha", "soil_mass": "t/ha"}
    facts = {"value": "stock", "interval": ["lower", "upper"], "estimated_parts": ESTIMATED_PARTS}
    result.tables["points"] = Tabular(points, title, units=units, facts=facts, subject=subject)
    result.tables["incomplete"] = Tabular(incomplete, "Cores without a stock", subject=subject)
    result.measure("cores", {"complete": len(points), "incomplete": len(incomplete)})
    mean = amount(points.stock.mean(), "t/ha")
    result.summary.append(
        f"The plain mean of {counted(len(points), 'core')} is {mean}. A baseline job gives the area's."
    )
    for part, words in ESTIMATED_PARTS.items():
        if estimated := points[f"{part}_estimated"].sum():
            share, count = estimated / points.stock.sum(), int((points[f"{part}_estimated"] > 0).sum())
            result.measure(f"estimated.{part}", {"share": share, "cores": count})
            result.summary.append(f"{share:.1%} of the stock, in {counted(count, 'core')}, rests on {words}.")
    return result
