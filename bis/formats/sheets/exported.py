"""Exported field data: what is added so that it loads back exactly, and how it is recognised and read.

A GeoPackage says two things twice: a position as a point and as x and y, and a value as text and as numbers. Its column
`as_exported` keeps what they were, so that a load can tell which of the two was edited.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bis.errors import listing
from bis.formats.cells.numbers import EMPTY, Marks, parse_column
from bis.formats.tables.quoting import quoted
from bis.formats.tables.table import Table
from bis.messages import Note, Option
from bis.stats.arrays import Floats, Mask

NUMBERS = ("value_exact", "value_lower", "value_upper")
AS_EXPORTED = "as_exported"
EXPORT_ROW = "export_row"
"""The column that says which stored row a row was written from, and at which revision of which database."""
_PLACE = {"survey", "site", "x", "y"}
_LAYER = {*_PLACE, "observed_on", "top_cm", "bottom_cm"}
_TITLES = {
    "observations": {*_LAYER, "property", "value", "unit", "sd", "lab_method", "replicate"},
    "horizons": {*_LAYER, "designation", "texture", "peat_type", "is_peat", "soil_code"},
    "sites": {*_PLACE, "accuracy_m", "stratum", "primary_unit", "outcome"},
}
POINT = ("geometry x", "geometry y")


def export_in(table: Table) -> str | None:
    """'sites', 'horizons' or 'observations' if the table has all the columns of that export."""
    return next((name for name, titles in _TITLES.items() if titles <= set(table.header)), None)


def _numbers(values: pd.Series) -> pd.DataFrame:
    """The columns NUMBERS for values that are written as text. Each is NaN where it does not apply."""
    found = parse_column(values.fillna(""), Marks("decimal"))
    is_exact = found.low == found.high
    limits = (np.where(is_exact | np.isinf(each), np.nan, each) for each in (found.low, found.high))
    return pd.DataFrame(dict(zip(NUMBERS, (np.where(is_exact, found.low, np.nan), *limits), strict=True)), values.index)


def with_quotes(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with quotes around the texts that a load would otherwise change, such as an id 'NA'."""
    for title, cells in (
        frame.select_dtypes("str").drop(columns=["property", "unit", EXPORT_ROW], errors="ignore").items()
    ):
        texts = (cells[frame.unit.isna()] if title == "value" and "unit" in frame else cells).dropna().unique()
        if fragile := {text: cell for text in texts if (cell := quoted(text)) != text}:
            frame = frame.assign(**{str(title): cells.mask(cells.isin(fragile), cells.map(fragile))})
    return frame


def for_a_workbook(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with their exact values as numbers. Limits, intervals and classes stay text."""
    if "value" not in frame:
        return frame
    exact = _numbers(frame.value.mask(frame.unit.isna()))[NUMBERS[0]]
    return frame.assign(value=frame.value.astype(object).where(exact.isna(), exact))


def for_a_gis(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with numeric columns for their values, and with the column `as_exported`."""
    was = frame.x.map(repr).astype("str") + " " + frame.y.map(repr).astype("str")
    if "value" in frame:
        numbers = frame.value.mask(frame.unit.isna())  # a class has no unit, even if its code is a number
        frame, was = frame.join(_numbers(numbers)), was + " " + numbers.fillna("")
    return frame.assign(**{AS_EXPORTED: was.str.strip()})


def take_edits(table: Table, by_geometry: bool) -> list[int]:
    """Where a position or a value stands twice, keep the edited one. Returns the columns that this makes redundant.

    A row in which both were edited, and differ, is marked as broken. With `by_geometry`, the load will read the points.
    """
    titles, spare = table.header, [title for title in (*NUMBERS, AS_EXPORTED, EXPORT_ROW) if title in table.header]
    if not (table.export or {AS_EXPORTED, *_PLACE} <= set(titles)):
        return []
    cells = _cells(table, AS_EXPORTED) if AS_EXPORTED in titles else pd.Series("", range(len(table)), "str")
    was = cells.str.split(" ", n=2, expand=True).reindex(columns=range(3)).astype("str").fillna("")
    if by_geometry and set(POINT) <= set(titles):
        _take_positions(table, np.column_stack([_floats(was[0]), _floats(was[1])]))
        spare += ["x", "y", *(["feature_id"] if "feature_id" in titles else [])]
    if "value" in titles and set(NUMBERS) & set(titles):
        _take_values(table, was[2])
    return [titles.index(title) for title in spare]


def _cells(table: Table, title: str) -> pd.Series:
    return table.cells[table.header.index(title)]


def _floats(cells: pd.Series) -> Floats:
    """Numbers, with NaN for an empty cell and infinity for one that holds something else."""
    found = parse_column(cells, Marks("decimal"))
    return np.where((found.low == found.high) | cells.isin(EMPTY), found.low, np.inf)


def _differ(these: Floats, those: Floats) -> Mask:
    """The rows (n, k) that differ within the 15 digits that a GIS keeps when it converts a layer."""
    return np.asarray(~np.isclose(these, those, rtol=1e-14, atol=0, equal_nan=True).all(axis=1))


def _take_positions(table: Table, was: Floats) -> None:
    point, typed = (np.column_stack([_floats(_cells(table, each)) for each in pair]) for pair in (POINT, "xy"))
    differs, is_known = _differ(point, typed) & ~np.isnan(typed).all(axis=1), ~np.isnan(was).any(axis=1)
    is_retyped = differs & (np.isnan(point).all(axis=1) | ~_differ(point, was))
    for title, axis in zip(POINT, "xy", strict=True):
        table.cells[table.header.index(title)] = _cells(table, title).mask(is_retyped, _cells(table, axis))
    for row in np.flatnonzero(differs & is_known & ~is_retyped & _differ(typed, was)).tolist():
        table.broken[row] = Note(
            "its point was moved, and its x and y were changed to another place.", "Make them agree."
        )
    for row in np.flatnonzero(differs & ~is_known & ~is_retyped).tolist():
        table.broken[row] = Note(
            "its x and y are not where its point is.",
            "Make them agree, or give " + Option("x", "x") + " " + Option("y", "y"),
        )


def _take_values(table: Table, was: pd.Series) -> None:
    texts, old = _cells(table, "value").copy(), _numbers(was)
    is_there = [title in table.header for title in NUMBERS]
    numbers = old.assign(**{title: _floats(_cells(table, title)) for title in NUMBERS if title in table.header})
    written, before, now = (each.to_numpy() for each in (_numbers(texts), old, numbers))
    is_edited = _differ(now, before) & _differ(now[:, is_there], written[:, is_there])
    is_retyped = ((texts != was) & ~texts.isin(EMPTY)).to_numpy()
    for row in np.flatnonzero(is_edited).tolist():
        text = _written(now[row].tolist())
        if is_retyped[row] and text == "":
            continue
        if is_retyped[row] or text is None:
            said = [f"{title} is {_cells(table, title)[row] or 'empty'}" for title in NUMBERS if title in table.header]
            table.broken[row] = Note(
                f"value is '{texts[row]}', but {listing(said)}.",
                f"Make them agree: {NUMBERS[0]} alone is an exact value, "
                f"{NUMBERS[1]} alone means above, {NUMBERS[2]} alone means below, and those two make an interval",
            )
        else:
            texts[row] = text
    table.cells[table.header.index("value")] = texts


def _written(numbers: Sequence[float]) -> str | None:
    """The text for the three NUMBERS, or None if they do not make a value."""
    forms = {"000": "", "100": "{0!r}", "010": ">{1!r}", "001": "<{2!r}", "011": "{1!r} to {2!r}"}
    form = forms.get("".join("0" if math.isnan(each) else "1" for each in numbers))
    return None if form is None or math.inf in numbers else form.format(*numbers)
