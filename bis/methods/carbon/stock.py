"""Each core's stock of carbon, to a depth or to a mass of soil (Viscarra Rossel et al. 2016, 2.5)."""

from typing import Any

import pandas as pd

from bis import progress
from bis.errors import BisError, counted, listing
from bis.messages import Note, Option
from bis.methods.base.result import Result, amount
from bis.methods.carbon.cored_soil import CoredSoil, StockKeys
from bis.methods.carbon.cores import SITE, Visit
from bis.soil.subjects import Subject
from bis.stats.sensors.stocks import IncompleteError
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular


class Parameters(StockKeys):
    """The keys of a stock."""


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Sum content times density times thickness down each core, less the stones."""
    result = Result()
    soil = CoredSoil(parameters, inputs, result)
    visits = soil.visits()
    if not visits:
        lack = f"There are no values of {parameters.property} with a top and a bottom"
        if parameters.years:
            raise BisError(f"{lack} in these years.", "Choose other years.")
        raise BisError(f"{lack}.", "Load them with " + Option("top") + " and " + Option("bottom") + ".")

    complete, incomplete = _summed(soil, visits)
    top_cm, bottom_cm = parameters.depth
    reasons = listing((f"{core['site']}: {core['reason']}" for core in incomplete), 4)
    if not complete:
        raise BisError(
            f"No core is complete from {top_cm:g} to {bottom_cm:g} cm ({reasons}).",
            "Load what is missing, or choose another depth.",
        )
    points = pd.DataFrame(complete)
    if incomplete:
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
    result.tables["points"] = Tabular(points, title, units=units, facts={"value": "stock"}, subject=subject)
    result.tables["incomplete"] = Tabular(
        pd.DataFrame(incomplete, columns=[*SITE, "observed_on", "reason"]), "Cores without a stock", subject=subject
    )
    result.measure("cores", {"complete": len(complete), "incomplete": len(incomplete)})
    mean = amount(points.stock.mean(), "t/ha")
    result.summary.append(
        f"The plain mean of {counted(len(complete), 'core')} is {mean}. A baseline job gives the area's."
    )
    return result


def _summed(soil: CoredSoil, visits: list[Visit]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The rows of the cores that have a stock, and of those that have none."""
    complete, incomplete = [], []
    for visit in progress.track(visits, "Summing cores", len(visits)):
        core = {"survey": visit.survey, "site": visit.site, "x": visit.x, "y": visit.y, "observed_on": visit.date}
        try:
            stock = soil.stock(visit, soil.keys.soil_mass)
        except IncompleteError as error:
            incomplete.append(core | {"reason": str(error)})
            continue
        amounts = {name: value for name, value in vars(stock).items() if name != "stones_known"}
        flags = {"ends_on_bedrock": soil.ends_on_bedrock(visit, stock), "stones_known": stock.stones_known}
        complete.append(core | amounts | flags)
    return complete, incomplete
