"""Points from observations, or from another job's table."""

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.formats.units import Property
from bis.methods.base.observations import read_points
from bis.methods.base.parameters import Layered
from bis.methods.base.result import Result
from bis.store.inputs import Inputs


def read_either(
    inputs: Inputs,
    keys: Layered,
    points: str | None,
    name: str | None,
    surveys: list[str] | None,
    result: Result,
    visits: str = "latest",
) -> tuple[pd.DataFrame, Property]:
    """Rows as `read_points` gives them, and what they measure. With `points`, `name` is a column, by default its main
    one.
    """
    if not points:
        return read_points(inputs, keys.request(name or "", surveys, visits), result), inputs.measured(name or "")
    table = inputs.table(points)
    column = name or table.facts.get("value")
    frame = table.frame[table.frame.survey.isin(surveys)] if surveys and "survey" in table.frame else table.frame
    if column not in table.units or not {"x", "survey", "site"} <= set(frame.columns) or not len(frame):
        raise BisError(
            f"'{points}' has no points with a value of {column or 'anything'} in these surveys. "
            "Name a table such as a stock job's points."
        )
    errors = frame if column == table.facts.get("value") else {}
    sd, shared = np.sqrt(errors.get("variance", 0.0)), errors.get("calibration_sd", 0.0)
    rows = frame[["survey", "site", "x", "y"]].assign(
        low=frame[column], high=frame[column], sd=sd, calibration_sd=shared
    )
    return rows.dropna(subset="low").reset_index(drop=True), Property(str(column), table.units[str(column)])
