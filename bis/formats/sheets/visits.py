"""Reading each row's date."""

from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.cells.dates import Dates, parse_dates
from bis.formats.sheets.column_roles import Layout
from bis.formats.tables.columns import Columns
from bis.messages import Note, Option

UNDATED = "undated"
"""In place of a date, it says that the date is not known."""


def _without_decimals(cells: pd.Series) -> pd.Series:
    """Whole numbers without the .0 that they get in a column of floats."""
    return cells.str.replace(r"\.0+$", "", regex=True)


def _with_month_and_day(reader: Columns, roles: dict[str, int], year_column: int) -> pd.Series:
    """Years, with the months and days of other columns."""
    cells = reader.text(year_column)
    for part in ("month", "day"):
        if part in roles:
            cells = (_without_decimals(cells) + "-" + _without_decimals(reader.text(roles[part]))).fillna(cells)
    if "month" in roles and "day" in roles:
        lacks_month = reader.is_empty(roles["month"]) & ~reader.is_empty(roles["day"])
        reader.blame(lacks_month, roles["day"], "a day needs its month.", "Fill that in.", whole_site=True)
    return cells


def one_date_for_all(reader: Columns, text: str, option: str = "date") -> Dates:
    """The date that an option gives, for each row."""
    date = parse_dates(pd.Series(["" if text == UNDATED else text], dtype="str"), reader.options)
    for fault in date.faults:
        raise BisError(Option(option) + f" names no column of {reader.table.name}, and " + fault.cause, fault.remedy)
    all_the_first = np.zeros(len(reader.table), int)
    return Dates(date.days[all_the_first], date.precision[all_the_first], [], date.spans)


def _dates_in_columns(reader: Columns, roles: dict[str, int], column: int) -> Dates:
    cells = _with_month_and_day(reader, roles, roles.get("year", column))
    if "date" in roles and "year" in roles:
        cells = reader.text(column).fillna(cells)
    dates = parse_dates(cells.fillna(""), reader.options)
    for positions, cause, remedy in dates.faults:
        reader.blame(positions, column, cause, remedy, whole_site=True)
    undated_count = int(cells.isna().sum())
    if 0 < undated_count < len(cells):
        rows = counted(undated_count, "row")
        reader.note(Note(f"{reader.table.name}: {rows} without a date."))
    return dates


def read_dates(reader: Columns, layout: Layout) -> dict[str, Any]:
    """Read the columns observed_on and date_precision. A column of years is used where the date is empty."""
    column = layout.roles.get("date", layout.roles.get("year"))
    if column is None:
        dates = one_date_for_all(reader, layout.fixed.get("date", ""))
    else:
        dates = _dates_in_columns(reader, layout.roles, column)
    if dates.spans:
        spans = listing(dates.spans, 4)
        reader.note(Note(f"A span of time is stored as the month or the year that holds it: {spans}."))
    return {"observed_on": dates.days, "date_precision": dates.precision}
