"""Making one row of the several that describe a site, a profile or a horizon."""

import pandas as pd

from bis.formats.faults import Ledger

SAME_PLACE_M = 0.01
VISIT = ["site", "observed_on"]
"""The columns that tell one profile from another."""
LAYER = [*VISIT, "top_cm", "bottom_cm"]


def agreed(ledger: Ledger, frame: pd.DataFrame, keys: list[str], what: str, whole_site: bool = False) -> pd.DataFrame:
    """One row for each key. Rows may leave a cell empty, but may not contradict each other."""
    frame = frame[frame.site >= 0]
    if not frame.duplicated(keys).any():
        return frame
    grouped = frame.groupby(keys, dropna=False, sort=False)
    for name in frame.columns.difference([*keys, "row", "survey", "name", "date_precision"]):
        if name.startswith("delivered"):
            continue
        first = grouped[name].transform("first")
        differs = (
            (frame[name] - first).abs() > SAME_PLACE_M
            if name in ("x", "y")
            else frame[name].notna() & (frame[name] != first)
        )
        differs = differs.fillna(False).astype(bool)
        if differs.any():
            for row, other, here, there in zip(
                frame.row[differs],
                grouped.row.transform("first")[differs],
                frame[name][differs],
                first[differs],
                strict=True,
            ):
                remedy = "Give each position its own id" if name in ("x", "y") else "Make them agree"
                ledger.add(
                    [row],
                    None,
                    f"the {what}'s {name} is {here} here, and {there} where row {ledger.number(other)} has the "
                    f"same {what}. {remedy}",
                    whole_site,
                )
    return grouped.first().reset_index()
