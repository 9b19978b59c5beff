"""Exported field data: what is added so that it loads back exactly, and how it is recognised and read.

A GeoPackage says two things twice: a position as a point and as x and y, and a value as text and as numbers. Its column
`as_exported` keeps what they were, so that a load can tell which of the two was edited.
"""

import math

import numpy as np
import pandas as pd

from bis.errors import listing
from bis.formats.cells.numbers import EMPTY, Marks, parse_column
from bis.formats.tables.quoting import quoted
from bis.formats.tables.table import POINT_TITLES, Table
from bis.messages import Note, Option
from bis.stats.arrays import Floats, Mask

NUMBERS = ("value_exact", "value_lower", "value_upper")
AS_EXPORTED = "as_exported"
EXPORT_ROW = "export_row"
"""The column that says which stored row a row was written from, and at which revision of which database."""
ANALYSIS = ["aliquot", "lab", "analysed_on", "lab_batch"]
"""The columns that say of which sample a result is, and who analysed it when. An export of results may lack them."""
_PLACE = {"survey", "site", "x", "y"}
_LAYER = {*_PLACE, "observed_on", "top_cm", "bottom_cm"}
_TITLES = {
    "observations": {*_LAYER, "property", "value", "unit", "sd", "lab_method", "replicate"},
    "horizons": {*_LAYER, "designation", "texture", "peat_type", "is_peat", "soil_code"},
    "sites": {*_PLACE, "accuracy_m", "stratum", "primary_unit", "outcome"},
}
POINT = POINT_TITLES
_TEXT_BY_NUMBERS_GIVEN = {
    (False, False, False): "",
    (True, False, False): "{exact!r}",
    (False, True, False): ">{lower!r}",
    (False, False, True): "<{upper!r}",
    (False, True, True): "{lower!r} to {upper!r}",
}


def export_in(table: Table) -> str | None:
    """'sites', 'horizons' or 'observations' if the table has all the columns of that export."""
    return next((name for name, titles in _TITLES.items() if titles <= set(table.header)), None)


def _numbers(values: pd.Series) -> pd.DataFrame:
    """The columns NUMBERS for values that are written as text. Each is NaN where it does not apply."""
    bounds = parse_column(values.fillna(""), Marks("decimal"))
    is_exact = bounds.low == bounds.high
    exact = np.where(is_exact, bounds.low, np.nan)
    lower = np.where(is_exact | np.isinf(bounds.low), np.nan, bounds.low)
    upper = np.where(is_exact | np.isinf(bounds.high), np.nan, bounds.high)
    return pd.DataFrame(dict(zip(NUMBERS, (exact, lower, upper), strict=True)), values.index)


def with_quotes(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with quotes around the texts that a load would otherwise change, such as an id 'NA'."""
    text_columns: pd.DataFrame = frame.select_dtypes("str").drop(
        columns=["property", "unit", EXPORT_ROW], errors="ignore"
    )
    for title, cells in text_columns.items():
        # Among the values only a class, which has no unit, is text.
        texts = cells[frame.unit.isna()] if title == "value" and "unit" in frame else cells
        with_any_quotes = {text: quoted(text) for text in texts.dropna().unique()}
        fragile = {text: cell for text, cell in with_any_quotes.items() if cell != text}
        if fragile:
            frame = frame.assign(**{str(title): cells.mask(cells.isin(fragile), cells.map(fragile))})
    return frame


def for_a_workbook(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with their exact values as numbers. Censored values, intervals and classes stay text."""
    if "value" not in frame:
        return frame
    exact = _numbers(frame.value.mask(frame.unit.isna()))[NUMBERS[0]]
    return frame.assign(value=frame.value.astype(object).where(exact.isna(), exact))


def for_a_gis(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with numeric columns for their values, and with the column `as_exported`."""
    as_exported = frame.x.map(repr).astype("str") + " " + frame.y.map(repr).astype("str")
    if "value" in frame:
        values = frame.value.mask(frame.unit.isna())  # a class has no unit, even if its code is a number
        frame = frame.join(_numbers(values))
        as_exported = as_exported + " " + values.fillna("")
    return frame.assign(**{AS_EXPORTED: as_exported.str.strip()})


def take_edits(table: Table, by_geometry: bool) -> list[int]:
    """Where a position or a value stands twice, keep the edited one. Returns the columns that this makes redundant.

    A row in which both were edited, and differ, is marked as broken. With `by_geometry`, the load will read the points.
    """
    titles = table.header
    if not (table.export or {AS_EXPORTED, *_PLACE} <= set(titles)):
        return []
    redundant = [title for title in (*NUMBERS, AS_EXPORTED, EXPORT_ROW) if title in titles]
    as_exported = _cells(table, AS_EXPORTED) if AS_EXPORTED in titles else pd.Series("", range(len(table)), "str")
    parts = as_exported.str.split(" ", n=2, expand=True).reindex(columns=range(3)).astype("str").fillna("")
    exported_x, exported_y, exported_values = parts[0], parts[1], parts[2]
    if by_geometry and set(POINT) <= set(titles):
        _take_positions(table, np.column_stack([_floats(exported_x), _floats(exported_y)]))
        redundant += ["x", "y"]
        if "feature_id" in titles:
            redundant.append("feature_id")
    if "value" in titles and set(NUMBERS) & set(titles):
        _take_values(table, exported_values)
    return [titles.index(title) for title in redundant]


def _cells(table: Table, title: str) -> pd.Series:
    return table.cells[table.header.index(title)]


def _floats(cells: pd.Series) -> Floats:
    """Numbers, with NaN for an empty cell and infinity for one that holds something else."""
    bounds = parse_column(cells, Marks("decimal"))
    return np.where((bounds.low == bounds.high) | cells.isin(EMPTY), bounds.low, np.inf)


def _differ(these: Floats, those: Floats) -> Mask:
    """The rows (n, k) that differ within the 15 digits that a GIS keeps when it converts a layer."""
    return np.asarray(~np.isclose(these, those, rtol=1e-14, atol=0, equal_nan=True).all(axis=1))


def _take_positions(table: Table, exported_xy: Floats) -> None:
    point_xy = np.column_stack([_floats(_cells(table, title)) for title in POINT])
    typed_xy = np.column_stack([_floats(_cells(table, title)) for title in ("x", "y")])
    disagree = _differ(point_xy, typed_xy) & ~np.isnan(typed_xy).all(axis=1)
    was_exported = ~np.isnan(exported_xy).any(axis=1)
    is_only_retyped = disagree & (np.isnan(point_xy).all(axis=1) | ~_differ(point_xy, exported_xy))
    for title, axis in zip(POINT, ("x", "y"), strict=True):
        table.cells[table.header.index(title)] = _cells(table, title).mask(is_only_retyped, _cells(table, axis))
    is_unsettled = disagree & ~is_only_retyped
    for row in np.flatnonzero(is_unsettled & was_exported & _differ(typed_xy, exported_xy)).tolist():
        cause = "its point was moved, and its x and y were changed to another place."
        table.broken[row] = Note(cause, "Make them agree.")
    for row in np.flatnonzero(is_unsettled & ~was_exported).tolist():
        remedy = "Make them agree, or give " + Option("x", "x") + " " + Option("y", "y") + "."
        table.broken[row] = Note("its x and y are not where its point is.", remedy)


def _take_values(table: Table, exported_texts: pd.Series) -> None:
    texts = _cells(table, "value").copy()
    number_titles = [title for title in NUMBERS if title in table.header]
    has_column = [title in number_titles for title in NUMBERS]
    exported_numbers = _numbers(exported_texts)
    numbers = exported_numbers.assign(**{title: _floats(_cells(table, title)) for title in number_titles}).to_numpy()
    numbers_in_texts = _numbers(texts).to_numpy()
    has_new_numbers = _differ(numbers, exported_numbers.to_numpy())
    contradicts_text = _differ(numbers[:, has_column], numbers_in_texts[:, has_column])
    is_retyped = ((texts != exported_texts) & ~texts.isin(EMPTY)).to_numpy()
    for row in np.flatnonzero(has_new_numbers & contradicts_text).tolist():
        text = _as_text(*numbers[row].tolist())
        if is_retyped[row] and text == "":  # the numbers were cleared to make way for the text
            continue
        if is_retyped[row] or text is None:
            in_numbers = [f"{title} is {_cells(table, title)[row] or 'empty'}" for title in number_titles]
            exact, lower, upper = NUMBERS
            table.broken[row] = Note(
                f"value is '{texts[row]}', but {listing(in_numbers)}.",
                f"Make them agree: {exact} alone is an exact value, {lower} alone means above, {upper} alone means "
                "below, and those two make an interval.",
            )
        else:
            texts[row] = text
    table.cells[table.header.index("value")] = texts


def _as_text(exact: float, lower: float, upper: float) -> str | None:
    """The text for the three NUMBERS, or None if they do not make a value."""
    form = _TEXT_BY_NUMBERS_GIVEN.get((not math.isnan(exact), not math.isnan(lower), not math.isnan(upper)))
    if form is None or math.inf in (exact, lower, upper):
        return None
    return form.format(exact=exact, lower=lower, upper=upper)
