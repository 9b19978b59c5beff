"""What was read of a sheet, in a form that a person can check before it is stored."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.cells.dates import shown_date
from bis.formats.cells.numbers import filled_cells
from bis.formats.finder.questions import Question
from bis.formats.sheets.column_roles import ID_ROLES, Layout
from bis.formats.sheets.field_data import FieldData
from bis.formats.tables.columns import TakenUnit
from bis.messages import Note, Option, Text, WithCommand
from bis.soil.properties import Property

SHOWN_ROWS = 8
_SHOWN_UNLOADED_COLUMNS = 12
_MOST_NAMED_COLUMNS = 100  # a table of spectra has thousands
_NUMBER_OR_LIMIT = re.compile(r"[-<>]? ?\d*[.,]?\d+(?:[eE][-+]?\d+)?")
_NOT_LOADED = "not loaded"


def first_cells(cells: pd.Series) -> list[str]:
    """A few different texts from the top of a column."""
    return filled_cells(cells.head(100))[:3]


def places_of(data: FieldData) -> str:
    """The extent and the CRS of the positions, as delivered."""
    sites = data.sites
    if "x" not in sites or sites.delivered_x.isna().all():
        return "none"
    x, y = sites.delivered_x, sites.delivered_y
    extent = f"x {x.min():.8g} to {x.max():.8g}, y {y.min():.8g} to {y.max():.8g}"
    return f"{extent}, in {listing(sites.delivered_crs.dropna().unique()) or 'an unknown CRS'}"


def facts_of(data: FieldData) -> dict[str, Text]:
    """What the rows hold, and where and when that was found."""
    if data.is_lab_report:
        results = counted(sum(map(len, data.observations)), "result")
        samples = counted(len(data.layers[["site", "aliquot"]].dropna().drop_duplicates()), "stored sample")
        surveys = listing(data.sites.survey.unique()) or "none"
        return {"Holds": f"{results} of {samples}", "Surveys": surveys}
    holds = [counted(len(data.sites), "site")]
    if len(data.horizons):
        holds.append(counted(len(data.horizons), "horizon"))
    holds.append(counted(sum(map(len, data.observations)), "observation"))
    return {"Holds": ", ".join(holds), "Places": places_of(data), "Dates": _dates_of(data)}


def _dates_of(data: FieldData) -> Text:
    texts = []
    for frame in (data.layers, *data.observations):
        dates = frame[["observed_on", "date_precision"]].dropna().drop_duplicates()
        texts += [shown_date(day.date(), precision) for day, precision in dates.itertuples(index=False)]
    if not texts:
        return "none; " + Option("date", "2018-05") + " gives one for all rows"
    return " to ".join(dict.fromkeys([min(texts), max(texts)]))


def _read_as(layout: Layout) -> dict[int, str]:
    """By column, what it is read as."""
    meanings = {column: role.replace("_", " ") for role, column in layout.roles.items()}
    meanings |= dict.fromkeys(layout.columns_of(ID_ROLES), "id")
    meanings |= {column: f"label {name}" for name, column in layout.labels.items()}
    meanings |= {column: kind for batch in layout.batches for kind, column in batch.beside.items()}
    return meanings | {batch.column: batch.measured.name for batch in layout.batches if not batch.is_analyte}


def _shown_unit(taken: TakenUnit) -> str:
    return f"{taken.shown} (assumed)" if taken.is_assumed else taken.shown


def columns_of(data: FieldData) -> pd.DataFrame:
    """A table of the columns that are read, with their meanings and units, and of the first that are not."""
    rows = []
    for table, layout in zip(data.ledger.tables, data.layouts, strict=True):
        meanings = _read_as(layout)
        for column, title in enumerate(table.header):
            unit = ", ".join(dict.fromkeys(_shown_unit(taken) for taken in data.units if taken.label == title))
            examples = ", ".join(first_cells(table.cells[column]))
            rows.append((title, meanings.get(column, _NOT_LOADED), unit, examples[:40]))
    columns = pd.DataFrame(rows, columns=["column", "read as", "unit", "first cells"])
    is_unloaded = columns["read as"] == _NOT_LOADED
    is_hidden = is_unloaded & (is_unloaded.cumsum() > _SHOWN_UNLOADED_COLUMNS)
    if not is_hidden.any():
        return columns
    the_rest = pd.DataFrame([{"column": f"and {is_hidden.sum():,} more", "read as": _NOT_LOADED}])
    return pd.concat([columns[~is_hidden], the_rest])


def _holds_numbers(cells: pd.Series) -> bool:
    """Whether at least half of the different texts are a number or a limit, which a date or a code is not."""
    is_number = [bool(_NUMBER_OR_LIMIT.fullmatch(text)) for text in filled_cells(cells)]
    return 2 * sum(is_number) >= len(is_number) > 0


def on_numbers_left(data: FieldData, doubts: Sequence[Note]) -> list[Question]:
    """A question on the columns of numbers that are not read, and that none of the `doubts` is about."""
    asked_titles = {doubt.column for doubt in doubts if isinstance(doubt, Question)}
    titles = []
    for table, layout in zip(data.ledger.tables, data.layouts, strict=True):
        unread_columns = sorted(set(range(len(table.header))) - layout.used() - layout.ignored)
        titles += [table.header[column] for column in unread_columns if _holds_numbers(table.cells[column])]
    quoted_titles = [f"'{title}'" for title in dict.fromkeys(titles) if title and title not in asked_titles]
    if not quoted_titles:
        return []
    cause = f"These columns of numbers are left out: {listing(quoted_titles, _MOST_NAMED_COLUMNS)}."
    remedy = "If one holds a property, add " + Option("value", {"PROPERTY": "COLUMN"}) + ". Add a new property "
    return [Question(cause, remedy + WithCommand("property add") + ".")]


def _shown_value(low: float, high: float) -> str:
    if low == high:
        return f"{low:g}"
    if low == -np.inf:
        return f"<{high:g}"
    if high == np.inf:
        return f">{low:g}"
    return f"{low:g} to {high:g}"


def rows_as_stored(data: FieldData, properties: dict[str, Property], also: Sequence[int] = ()) -> pd.DataFrame:
    """The first observations in the property's unit, or the first sites if there are none.

    Those from some rows of the ledger are `also` shown, and for a row of a table of sites, the first of that site.
    """
    labels = [title for title in data.sites.columns if title.startswith("label ")]
    sites = data.sites.set_index("site").filter(["name", "delivered_x", "delivered_y", *labels])
    sites = sites.rename(columns={"name": "site", "delivered_x": "x", "delivered_y": "y"})
    sites_of_also = data.ledger.site[[row for row in also if row < data.ledger.offsets[-2]]]

    def wanted(frame: pd.DataFrame) -> pd.DataFrame:
        is_also = frame.row.isin(also) | (frame.site.isin(sites_of_also) & ~frame.site.duplicated())
        return frame.assign(is_also=is_also)[is_also | (np.arange(len(frame)) < SHOWN_ROWS)]

    observations = [wanted(frame).assign(property=frame.attrs["property"]) for frame in data.observations]
    rows = pd.concat(observations or [wanted(data.layers)]).sort_values("row", kind="stable")
    rows = rows[rows.is_also | (np.arange(len(rows)) < SHOWN_ROWS)].reset_index(drop=True)
    shown = sites.reindex(rows.site).reset_index(drop=True)
    dates = zip(rows.observed_on, rows.date_precision, strict=True)
    shown["date"] = [shown_date(day.date(), precision) if pd.notna(day) else None for day, precision in dates]
    shown = shown.join(rows.filter(["top_cm", "bottom_cm", "property"]))
    if observations:
        shown["value"] = list(map(_shown_value, rows.low, rows.high))
        if "class" in rows:
            shown["value"] = rows["class"].fillna(shown["value"])
        shown["unit"] = [properties[name].unit for name in rows["property"]]
    if "analysed_on" in rows:
        rows["analysed_on"] = rows.analysed_on.dt.strftime("%Y-%m-%d")
    shown = shown.drop(columns=labels).join([rows.filter(["lab_method", "aliquot", "analysed_on"]), shown[labels]])
    return shown.dropna(axis=1, how="all")
