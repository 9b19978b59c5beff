"""What was read of a sheet, in a form that a person can check before it is stored."""

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.cells.dates import shown_date
from bis.formats.cells.numbers import filled_cells
from bis.formats.sheets.field_data import FieldData
from bis.soil.properties import Property

SHOWN_ROWS = 8


def places_of(data: FieldData) -> str:
    """The extent and the CRS of the positions, as delivered."""
    sites = data.sites
    if "x" not in sites or sites.delivered_x.isna().all():
        return "none"
    x, y = sites.delivered_x, sites.delivered_y
    extent = f"x {x.min():.8g} to {x.max():.8g}, y {y.min():.8g} to {y.max():.8g}"
    return f"{extent}, in {listing(sites.delivered_crs.dropna().unique()) or 'an unknown CRS'}"


def facts_of(data: FieldData) -> dict[str, str]:
    """What the rows hold, and where and when that was found."""
    holds = [counted(len(data.sites), "site")]
    holds += [counted(len(data.horizons), "horizon")] if len(data.horizons) else []
    holds += [counted(sum(map(len, data.observations)), "observation")]
    return {"Holds": ", ".join(holds), "Places": places_of(data), "Dates": _dates_of(data)}


def _dates_of(data: FieldData) -> str:
    texts = []
    for frame in (data.layers, *data.observations):
        dates = frame[["observed_on", "date_precision"]].dropna().drop_duplicates()
        texts += [shown_date(day.date(), precision) for day, precision in dates.itertuples(index=False)]
    if not texts:
        return "none; --date 2018-05 gives one for all rows"
    return " to ".join(dict.fromkeys([min(texts), max(texts)]))


def columns_of(data: FieldData) -> pd.DataFrame:
    """A table of the columns that are read, with their meanings and units, and of the first 12 that are not."""
    rows = []
    for table, layout in zip(data.ledger.tables, data.layouts, strict=True):
        meanings = {column: role.replace("_", " ") for role, column in layout.roles.items()}
        meanings |= {column: f"label {name}" for name, column in layout.labels.items()}
        meanings |= {at: kind for each in layout.batches for kind, at in each.beside.items()}
        quantities = [each.quantity for each in layout.batches]
        meanings |= {each.column: each.measured.name for each in quantities if each.rows is None}
        for column, title in enumerate(table.header):
            own = (each for each in data.units if each.label == title)
            unit = ", ".join(dict.fromkeys(each.shown if each.source else f"{each.shown} (assumed)" for each in own))
            examples = ", ".join(filled_cells(table.cells[column].head(100))[:3])
            rows.append((title, meanings.get(column, "not loaded"), unit, examples[:40]))
    found = pd.DataFrame(rows, columns=["column", "read as", "unit", "first cells"])
    is_shown = (found["read as"] == "not loaded").cumsum().le(12) | (found["read as"] != "not loaded")
    more = pd.DataFrame([{"column": f"and {(~is_shown).sum():,} more", "read as": "not loaded"}])
    return found if is_shown.all() else pd.concat([found[is_shown], more])


def _shown_value(low: float, high: float) -> str:
    if low == high:
        return f"{low:g}"
    return f"<{high:g}" if low == -np.inf else f">{low:g}" if high == np.inf else f"{low:g} to {high:g}"


def rows_as_stored(data: FieldData, properties: dict[str, Property]) -> pd.DataFrame:
    """The first observations in the property's unit, or the first sites if there are none."""
    sites = data.sites.set_index("site").filter(["name", "delivered_x", "delivered_y"])
    sites = sites.rename(columns={"name": "site", "delivered_x": "x", "delivered_y": "y"})
    frames = [frame.head(SHOWN_ROWS).assign(property=frame.attrs["property"]) for frame in data.observations]
    rows = pd.concat(frames or [data.layers.head(SHOWN_ROWS)]).sort_values("row", kind="stable").head(SHOWN_ROWS)
    found = sites.reindex(rows.site).reset_index(drop=True)
    rows = rows.reset_index(drop=True)
    dates = zip(rows.observed_on, rows.date_precision, strict=True)
    found["date"] = [shown_date(day.date(), precision) if pd.notna(day) else None for day, precision in dates]
    found = found.join(rows.filter(["top_cm", "bottom_cm", "property"]))
    if frames:
        found["value"] = list(map(_shown_value, rows.low, rows.high))
        found["value"] = rows["class"].fillna(found.value) if "class" in rows else found.value
        found["unit"] = [properties[name].unit for name in rows.property]
    return found.join(rows.filter(["lab_method"])).dropna(axis=1, how="all")
