"""Reading each row's date."""

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.cells.dates import parse_dates
from bis.formats.sheets.layout import Layout
from bis.formats.tables.columns import Columns


def has_dates(layout: Layout) -> bool:
    """Whether a column or an option dates the table's rows."""
    return "date" in layout.fixed or "date" in layout.roles or "year" in layout.roles


def _joined(reader: Columns, roles: dict[str, int], year: int) -> pd.Series:
    """Years, with the months and days of other columns."""
    cells = reader.text(year)
    for part in ("month", "day"):
        if part in roles:
            more = reader.text(roles[part]).str.replace(r"\.0+$", "", regex=True)
            cells = (cells.str.replace(r"\.0+$", "", regex=True) + "-" + more).fillna(cells)
    if "month" in roles and "day" in roles:
        lacks_month = reader.is_empty(roles["month"]) & ~reader.is_empty(roles["day"])
        reader.blame(lacks_month, roles["day"], "a day needs its month. Fill that in", whole_site=True)
    return cells


def read_dates(reader: Columns, layout: Layout) -> dict[str, object]:
    """Read the columns observed_on and date_precision. A column of years is used where the date is empty."""
    roles, count = layout.roles, len(reader.table)
    column = roles.get("date", roles.get("year"))
    if column is None:
        dates = parse_dates(pd.Series([layout.fixed.get("date", "")], dtype="str"), reader.options)
        for _, message, remedy in dates.faults:
            raise BisError(f"--date names no column of {reader.table.name}, and " + message, remedy)
        days, precision = dates.days.repeat(count), dates.precision[np.zeros(count, int)]
    else:
        cells = _joined(reader, roles, roles.get("year", column))
        cells = reader.text(column).fillna(cells) if "date" in roles and "year" in roles else cells
        dates = parse_dates(cells.fillna(""), reader.options)
        for positions, message, remedy in dates.faults:
            reader.blame(positions, column, message, remedy, whole_site=True)
        if 0 < (undated := int(cells.isna().sum())) < count:
            reader.note(f"{reader.table.name}: {counted(undated, 'row')} without a date, which will be stored undated.")
        days, precision = dates.days, dates.precision
    if dates.spans:
        reader.note(f"A span of time is stored as the month or the year that holds it: {listing(dates.spans, 4)}.")
    return {"observed_on": days, "date_precision": precision}
