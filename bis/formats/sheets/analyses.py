"""Reading each row's date of analysis, lab and batch."""

import numpy as np
import pandas as pd

from bis.formats.cells.dates import Dates, parse_dates, shown_date
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.visits import one_date_for_all
from bis.formats.tables.columns import Columns
from bis.messages import Note, Option, Words

_PERIODS = {"year": "datetime64[Y]", "month": "datetime64[M]", "day": "datetime64[D]"}


def with_analyses(reader: Columns, layout: Layout, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with those of the columns analysed_on, lab and lab_batch that the sheet or an option gives."""
    for role in ("lab", "lab_batch"):
        if role in layout.roles or role in layout.fixed:
            names = reader.text(layout.roles.get(role))
            rows = rows.assign(**{role: names.fillna(layout.fixed[role]) if role in layout.fixed else names})
    column = layout.roles.get("analysed_on")
    if column is not None:
        dates = parse_dates(reader.text(column).fillna(""), reader.options)
        for positions, cause, remedy in dates.faults:
            reader.blame(positions, column, cause, remedy)
    elif "analysed_on" in layout.fixed:
        dates = one_date_for_all(reader, layout.fixed["analysed_on"], "analysed_on")
    else:
        return rows
    if reader.table.export:  # what was stored comes back as it is
        return rows.assign(analysed_on=dates.days)
    sampled_on = rows.observed_on.to_numpy("datetime64[s]")
    _blame_analyses_before_sampling(reader, column, dates, rows)
    is_vague = (dates.precision != "day") & ~np.isnat(dates.days)
    if is_vague.any():
        reader.note(Note("A month or a year of analysis is stored as its first day that is not before the sampling."))
    return rows.assign(analysed_on=np.where(is_vague, np.fmax(dates.days, sampled_on), dates.days))


def days_after(dates: Dates) -> np.ndarray:
    """The day after the year, the month or the day that each date stands for."""
    ends = dates.days.copy()
    for precision, period in _PERIODS.items():
        is_so_precise = np.asarray(dates.precision == precision)
        ends[is_so_precise] = dates.days[is_so_precise].astype(period) + 1
    return ends


def _blame_analyses_before_sampling(reader: Columns, column: int | None, dates: Dates, rows: pd.DataFrame) -> None:
    both_dates = rows[["observed_on", "date_precision"]].assign(analysed_on=dates.days, precision=dates.precision)
    too_early = both_dates[days_after(dates) <= rows.observed_on.to_numpy("datetime64[s]")]
    remedy: Words = (
        "Correct the one that is wrong, or load no date of analysis, with " + Option("analysed_on", "") + "."
    )
    for _, alike in too_early.groupby(list(too_early.columns), observed=True):
        first = alike.iloc[0]
        analysed = shown_date(first.analysed_on.date(), first.precision)
        sampled = shown_date(first.observed_on.date(), first.date_precision)
        cause = f"the analysis of {analysed} lies before the sampling of {sampled}."
        reader.blame(alike.index.to_numpy(), column, cause, remedy)
