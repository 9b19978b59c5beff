"""The product `areas` for a reader: each number rounded, and with its 90% limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from bis.methods.base.result import amount, in_a_name, rounded
from bis.store.products.tabular import Tabular


@dataclass(frozen=True)
class Figure:
    """A number as it is shown, and its limits as '12 to 15' if it has any."""

    value: str
    limits: str = ""

    def __str__(self) -> str:
        return f"{self.value} ({self.limits})" if self.limits else self.value


@dataclass(frozen=True)
class AreaFigures:
    """A table with a row for each area. Its first column has the areas' names."""

    heads: list[str]
    rows: list[list[Figure]]


def area_figures(table: Tabular, thresholds: Sequence[float]) -> AreaFigures:
    """The figures of a table `areas`, which was made with these thresholds as its key `above`."""
    frame, unit = table.frame, table.units["mean"]
    has_unit = unit != "1"
    columns = {
        "Area": [Figure(str(name)) for name in frame.get("name", frame.id)],
        "Mapped (ha)": [Figure(amount(area_ha)) for area_ha in frame.mapped_ha],
        f"Mean ({unit})" if has_unit else "Mean": _with_limits(frame[["mean", "p05", "p95"]]),
    }
    if "volume_m3" in frame:
        columns["Volume (m³)"] = _with_limits(frame[["volume_m3", "volume_m3_p05", "volume_m3_p95"]])
    elif "total" in frame and not table.units["total"].endswith(" ha"):  # 0.2.0 stored one for any unit
        columns[f"Total ({table.units['total']})"] = _with_limits(frame[["total", "total_p05", "total_p95"]])
    percent_per_ha = 100 / frame.mapped_ha.where(frame.mapped_ha > 0)
    for threshold in thresholds:
        name = f"above_{in_a_name(threshold)}_ha"
        hectares = frame[[name, f"{name}_p05", f"{name}_p95"]]
        number = np.format_float_positional(threshold + 0.0, trim="-")
        above = f"Above {number} {unit}" if has_unit else f"Above {number}"
        columns[f"{above} (ha)"] = _with_limits(hectares)
        columns[f"{above} (% of the area)"] = _with_limits(hectares.mul(percent_per_ha, axis=0))
    for lower, upper in pairwise(sorted(thresholds)):
        if (name := f"between_{in_a_name(lower)}_{in_a_name(upper)}_ha") in frame:
            between = f"{lower:g} to {upper:g} {unit}" if has_unit else f"{lower:g} to {upper:g}"
            columns[f"{between} (ha)"] = _with_limits(frame[[name, f"{name}_p05", f"{name}_p95"]])
    if "applicable_share" in frame:
        shares = frame.applicable_share
        columns["Share that is a guess"] = [Figure("" if np.isnan(share) else f"{1 - share:.0%}") for share in shares]
    return AreaFigures(list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def _with_limits(columns: pd.DataFrame) -> list[Figure]:
    """Figures from three columns: the numbers, their lower limits and their upper limits."""
    return [
        Figure("") if np.isnan(number) else Figure(rounded(number), f"{rounded(lower)} to {rounded(upper)}")
        for number, lower, upper in columns.to_numpy(float)
    ]
