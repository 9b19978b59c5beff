"""A property down the cores, from observations or from another job's predictions."""

from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.formats import units
from bis.stats.sensors.stocks import Layers
from bis.store.inputs import Inputs

SITE = ["survey", "site"]


def read_down_cores(
    inputs: Inputs, name: str, unit: str, predicted: str | None, request: dict[str, Any]
) -> pd.DataFrame:
    """Rows with survey, site, observed_on, top_cm, bottom_cm, value, variance and calibration_sd, in `unit`.

    An interval, or a value below a limit, is uniform. A value above a limit says too little, and is left as a gap.
    """
    measured = inputs.measured(name)
    if predicted:
        table = inputs.table(predicted)
        if table.facts.get("property") != name or "site" not in table.frame:
            raise BisError(
                f"'{predicted}' does not hold {name} at sites and depths. Name the predictions of a job that does."
            )
        rows = table.frame.rename(columns={"predicted": "value"}).assign(observed_on=pd.NaT)
        rows = rows[rows.survey.isin(request["surveys"])] if request.get("surveys") else rows
    else:
        rows = inputs.values(request | {"property": name})[0]
        low = rows.low.clip(lower=measured.bounds[0])
        rows = rows.assign(value=(low + rows.high) / 2, variance=(rows.high - low) ** 2 / 12 + rows.sd.fillna(0) ** 2)
    rows = rows[np.isfinite(rows.value) & rows.bottom_cm.notna()]
    by = units.required_factor(measured.unit, unit, "a stock's input")
    shared = rows.get("calibration_sd", 0.0) * by
    return rows.assign(value=rows.value * by, variance=rows.variance * by**2, calibration_sd=shared).reset_index(
        drop=True
    )


class Cores:
    """Looks up one core's layers. Undated rows, such as predictions, serve every visit."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self._cells = rows[["top_cm", "bottom_cm", "value", "variance", "calibration_sd"]].to_numpy(float)
        self._dates = rows.observed_on.to_numpy("datetime64[D]")
        self._members = rows.groupby(SITE).indices

    def of(self, survey: str, site: str, day: Any) -> Layers:
        """The layers of one visit to a site. Without a `day`, those of the latest."""
        own = self._members.get((survey, site), np.empty(0, int))
        dates = self._dates[own]
        if not (undated := np.isnat(dates)).all():
            own = own[undated | (dates == (dates[~undated].max() if pd.isna(day) else np.datetime64(day, "D")))]
        return Layers(*self._cells[own].T)
