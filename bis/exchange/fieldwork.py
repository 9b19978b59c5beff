"""Joining field data to the planned points of a `sample` job."""

from collections.abc import Callable

import numpy as np

from bis.errors import BisError, counted, listing
from bis.formats.sheets.field_data import FieldData
from bis.methods.base.parameters import product_of
from bis.store import field_data, products
from bis.store.database import Database
from bis.store.tabular import read_tabular

FAR_M = 50.0


def join_plan(database: Database, data: FieldData, survey: str | None, plan: str, replace: bool) -> Callable[[], None]:
    """Give each site its planned stratum and unit, and its planned position if the sheet has none.

    Returns the step that stores the plan as the survey's design, to be called inside the load's revision.
    """
    version = products.find(database, product_of(plan, "points"))
    planned = read_tabular(database, version)
    if survey is None or "is_probability_sample" not in planned.facts:
        raise BisError("--plan takes a job of the method sample, and needs --survey.")
    frame = product_of(f"{plan.partition('@')[0]}@{version.version}", "frame")
    strata = read_tabular(database, products.find(database, frame)).frame
    sites = data.sites
    own = planned.frame.set_index("site").reindex(sites.name).set_axis(sites.index)
    for row, name in zip(sites.row[own.x.isna()], sites.name[own.x.isna()], strict=True):
        fault = f"'{name}' is no point of the plan {version}. Correct the id, or name the plan's version"
        data.ledger.add([row], None, fault, True)
    if "x" not in sites:
        sites = sites.assign(x=own.x, y=own.y)
    if (far := np.hypot(sites.x - own.x, sites.y - own.y) > FAR_M).any():
        data.notes.append(
            f"Warning: {counted(far.sum(), 'site')} lie over {FAR_M:g} m from their planned points "
            f"({listing(sites.name[far], 5)}). Check the ids and the plan's version."
        )
    data.sites = sites.assign(**{name: own[name] for name in ("stratum", "primary_unit") if name in own})
    is_random = planned.facts["is_probability_sample"]
    return lambda: field_data.store_strata(database, survey, strata, is_random, version.id, replace)
