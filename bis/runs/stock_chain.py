"""The jobs that come before the map in `bis map carbon_stock`: from the analysed layers to each profile's stock."""

from typing import Any

import numpy as np

from bis.errors import TooLittleDataError
from bis.messages import WithCommand
from bis.methods.base.observed_values import positions
from bis.stats.arrays import Floats
from bis.store.jobs.inputs import Inputs

CARBON_STOCK = "carbon_stock"


def stock_jobs(inputs: Inputs, name: str, chosen: dict[str, Any]) -> tuple[list[dict[str, Any]], Floats]:
    """The keys of the jobs, in their order, and the positions (n, 2) of the profiles.

    `chosen` has the user's depth or depths, surveys and years.
    """
    surveys = {"surveys": chosen["surveys"]} if "surveys" in chosen else {}
    carbon, matter = (
        inputs.values({"property": content} | surveys)[0] for content in ("organic_carbon", "organic_matter")
    )
    if not len(carbon) + len(matter):
        raise TooLittleDataError(
            "A carbon stock needs layers with organic_carbon or organic_matter, and there are none.",
            "Load them " + WithCommand("load profiles") + ".",
        )
    jobs = [{"name": f"{name}_density", "method": "pedotransfer", "property": "bulk_density"} | surveys]
    stock = {"name": f"{name}_profiles", "method": "stock", **chosen, "visits": "all"}
    stock["bulk_density"] = f"{name}_density/values"
    if len(matter):
        jobs.insert(0, {"name": f"{name}_carbon", "method": "pedotransfer", "property": "organic_carbon"} | surveys)
        stock["content"] = f"{name}_carbon/values"
    return [*jobs, stock], np.unique(np.vstack([positions(carbon), positions(matter)]), axis=0)
