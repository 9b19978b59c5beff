"""What was read of a sheet, in a form that a person can check before it is stored."""

import numpy as np
import pandas as pd

from bis.errors import listing
from bis.formats.dates import shown_date
from bis.formats.numbers import filled_cells
from bis.formats.sheets.field_data import FieldData
from bis.formats.units import Property

SHOWN_ROWS = 8


def places_of(data: FieldData) -> str:
    """The extent and the CRS of the positions, as delivered."""
    sites = data.sites
    if "x" not in sites or sites.delivered_x.isna().all():
        return "none"
    spans = (
        f"{axis} {sites[f'delivered_{axis}'].min():.8g} to {sites[f'delivered_{axis}'].max():.8g}" for axis in "xy"
    )
    return f"{', '.join(spans)}, in {listing(sites.delivered_crs.dropna().unique()) or 'an unknown CRS'}"


def dates_of(data: FieldData) -> str:
    """The first and the last date."""
    frames = [
        frame[["observed_on", "date_precision"]].dropna().drop_duplicates()
        for frame in (data.layers, *data.observations)
    ]
    texts = sorted(
        shown_date(day.date(), precision) for frame in frames for day, precision in frame.itertuples(index=False)
    )
    return " to ".join(dict.fromkeys([texts[0], texts[-1]])) if texts else "none; --date 2018-05 gives one for all rows"


def columns_of(data: FieldData) -> pd.DataFrame:
    """Each column that is read, with its meaning and unit, and then the first that are not."""
    rows = []
    for table, layout in zip(data.ledger.tables, data.layouts, strict=True):
        meanings = {column: role.replace("_", " ") for role, column in layout.roles.items()}
        meanings |= {column: f"label {name}" for name, column in layout.labels.items()}
        meanings |= {at: kind for each in layout.batches for kind, at in each.beside.items()}
        meanings |= {
            each.quantity.column: each.quantity.measured.name for each in layout.batches if each.quantity.rows is None
        }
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
    found["date"] = [
        shown_date(day.date(), precision) if pd.notna(day) else None
        for day, precision in zip(rows.observed_on, rows.date_precision, strict=True)
    ]
    found = found.join(rows.filter(["top_cm", "bottom_cm", "property"]))
    if frames:
        found["value"] = list(map(_shown_value, rows.low, rows.high))
        found["unit"] = [properties[name].unit for name in rows.property]
    return found.join(rows.filter(["lab_method"])).dropna(axis=1, how="all")
