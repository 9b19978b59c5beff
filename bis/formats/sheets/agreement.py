"""Merging the rows that describe one site, profile or horizon."""

import pandas as pd

from bis.formats.tables.faults import Ledger
from bis.messages import Command, Text

SAME_PLACE_M = 0.01
SAME_EXPORTED_PLACE_M = 0.001
VISIT = ["site", "observed_on"]
"""The columns that tell one profile from another."""
LAYER = [*VISIT, "top_cm", "bottom_cm"]


def same_place_m(ledger: Ledger) -> float:
    """How far apart two positions of one site may be. An export repeats its positions, but for a few lost digits."""
    return SAME_EXPORTED_PLACE_M if all(table.export for table in ledger.tables) else SAME_PLACE_M


def agreed(ledger: Ledger, frame: pd.DataFrame, keys: list[str], what: str, whole_site: bool = False) -> pd.DataFrame:
    """Merge the rows that have the same keys. A row may leave a cell empty, but a contradiction is a fault."""
    frame = frame[frame.site >= 0]
    if not frame.duplicated(keys).any():
        return frame
    grouped = frame.groupby(keys, dropna=False, sort=False)
    for name in frame.columns.difference([*keys, "row", "survey", "name", "date_precision"]):
        if name.startswith("delivered"):
            continue
        cells = frame[name]
        first_cells = grouped[name].transform("first")
        remedy: Text = "Make them agree."
        if name in ("x", "y"):
            differs = (cells - first_cells).abs() > same_place_m(ledger)
            remedy = (
                "Give each position its own id, or to move the site, change all its rows or use " + Command("set") + "."
            )
        else:
            differs = cells.notna() & (cells != first_cells)
        differs = differs.fillna(False).astype(bool)
        if not differs.any():
            continue
        first_rows = grouped["row"].transform("first")
        clashes = zip(frame.row[differs], cells[differs], first_rows[differs], first_cells[differs], strict=True)
        for row, cell, first_row, first_cell in clashes:
            cause = (
                f"the {what}'s {name} is {cell} here, and {first_cell} where row {ledger.number(first_row)} has the "
                f"same {what}."
            )
            ledger.add([row], None, cause, remedy, whole_site=whole_site)
    return grouped.first().reset_index()
