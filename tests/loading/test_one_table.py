"""One clean table, written in any layout, unit and format, always stores the same rows."""

import csv
import itertools
import re
from decimal import Decimal

import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pyproj import Transformer
from pytest import approx
from support.sheets import read
from support.spreadsheets import write_spreadsheet

import bis

# Simulated. Site, seconds east of 5°23' and north of 52°09', date, top, bottom, clay (%), carbon (g/kg), K (cmol/kg).
CLEAN = [
    ("007", 13.9, 18.6, "2024-03-14", 0, 5, "12.5", "24", "0.5"),
    ("007", 13.9, 18.6, "2024-03-14", 5, 10, "15", "<0.5", "0.25"),
    ("007", 13.9, 18.6, "2024-03-14", 10, 30, "31", "3.1", "1"),
    ("B 2", 45.0, 3.2, "2019-11-28", 0, 5, "8", "105", "2"),
    ("B 2", 45.0, 3.2, "2019-11-28", 5, 10, "9.25", "18", "<0.1"),
]
NAMES = {
    "clay": ["clay", "Clay", "lutum"],
    "organic_carbon": ["organic_carbon", "OC", "Corg", "Total organic carbon"],
    "exchangeable_k": ["exchangeable_k", "Exch. K", "Exchangeable potassium"],
}
UNITS = {  # with what the clean value is multiplied by
    "clay": {"%": "1", "% w/w": "1", "wt%": "1", "g 100g-1": "1", "g/kg": "10", "‰": "10", "g·kg⁻¹": "10"},
    "organic_carbon": {
        "g/kg": "1",
        "gr/kg": "1",
        "mass %": "0.1",
        "%": "0.1",
        "mg 100g-1": "100",
        "µg/g": "1000",
        "ppm": "1000",
    },
    "exchangeable_k": {"cmol(+)/kg": "1", "meq/100g": "1", "mmolc kg-1": "10", "mg/kg": "390.983"},
}
TO_ZONE = {zone: Transformer.from_crs(4326, 32600 + zone, always_xy=True) for zone in (31, 32)}
STYLES = st.fixed_dictionaries(
    {
        "layout": st.sampled_from(["wide", "long", "across"]),
        "unit_in": st.sampled_from(["brackets", "title", "row", "column", "cell"]),
        "limit": st.sampled_from(["sign", "qualifier", "ND", "<LOD", "bdl"]),
        "depth": st.sampled_from(["two", "range", "dates"]),
        "depth_unit": st.sampled_from([("cm", "1"), ("m", "0.01"), ("mm", "10")]),
        "place": st.sampled_from(["decimal", "angle", "three", "utm"]),
        "date": st.sampled_from(["iso", "words", "parts"]),
        "once": st.booleans(),
        "twice": st.booleans(),
        "title": st.booleans(),
        "file": st.sampled_from([",", ";", "\t", ".xlsx", ".xls", ".ods"]),
        "names": st.tuples(*map(st.sampled_from, NAMES.values())),
        "units": st.tuples(*(st.sampled_from(list(unit_choices)) for unit_choices in UNITS.values())),
    }
)


def times(number, by):
    return (Decimal(str(number)) * Decimal(by)).normalize() + 0


def site_cells(style, site, east, north, date):
    lon, lat, day = 5 + 23 / 60 + east / 3600, 52 + 9 / 60 + north / 3600, pd.Timestamp(date)
    if style["place"] == "utm":
        zone = 31 if site == "007" else 32
        x, y = TO_ZONE[zone].transform(lon, lat)
        place = {"utm_zone": f"{zone}U", "easting": times(round(x, 4), "1"), "northing": times(round(y, 4), "1")}
    else:
        place = {
            "decimal": {"lon": times(round(lon, 9), "1"), "lat": times(round(lat, 9), "1")},
            "angle": {"Longitude": f"5°23'{east}\"E", "Latitude": f"52°09'{north}\"N"},
            "three": {
                "lat_d": 52,
                "lat_m": 9,
                "lat_s": times(north, "1"),
                "lon_d": 5,
                "lon_m": 23,
                "lon_s": times(east, "1"),
            },
        }[style["place"]]
    when = {"iso": {"date": date}, "words": {"Sampling date": f"{day:%d %B %Y}"}}
    return {"id": site} | place | when.get(style["date"], {"year": day.year, "month": day.month, "day": day.day})


def depth_cells(style, top, bottom):
    unit, by = style["depth_unit"]
    if style["depth"] == "dates":
        return {"depth": {5: "05-Oct", 10: "Oct-30"}.get(top, "0-5")}
    if style["depth"] == "range":
        return {"Depth": f"{times(top, by)}–{times(bottom, by)} {unit}"}
    return {f"top ({unit})": times(top, by), f"bottom_{unit}": times(bottom, by)}


def value_cells(style, name, unit, by, clean, units_row):
    """The cells of one result, under titles that start with `name`."""
    number, is_limit = times(clean.lstrip("<"), by), clean.startswith("<")
    where = style["unit_in"]
    title = {"brackets": f"{name} ({unit})", "title": f"{name} {unit}"}.get(where, name)
    cell = (
        number
        if not is_limit or style["limit"] == "qualifier"
        else f"<{number}"
        if style["limit"] == "sign"
        else style["limit"]
    )
    cells = {title: f"{cell} {unit}" if where == "cell" and cell != style["limit"] else cell}
    if style["limit"] == "qualifier":
        cells[f"{name} flag"] = "<" if is_limit else None
    elif style["limit"] != "sign":
        cells[f"{name} LOD"] = number if is_limit else None
    if where == "column":
        cells[f"{name} unit"] = unit
    if where == "row":
        units_row[title] = unit
    return cells


def written(style):
    """The clean table's rows in this style, with their header."""
    rows, units_row = [], {}
    for site, east, north, date, top, bottom, *values in CLEAN:
        start = site_cells(style, site, east, north, date)
        results = zip(style["names"], style["units"], UNITS.values(), values, strict=True)
        results = [(name, unit, factors[unit], clean) for name, unit, factors, clean in results]
        if style["layout"] == "long":
            for name, *rest in results:
                is_in_name = style["unit_in"] in ("brackets", "title", "row")
                cells = value_cells(style | {"unit_in": None if is_in_name else style["unit_in"]}, "result", *rest, {})
                analyte = f"{name} ({rest[0]})" if is_in_name else name
                rows.append(start | depth_cells(style, top, bottom) | {"analyte": analyte} | cells)
            continue
        if style["layout"] == "wide" or top == 0:
            rows.append(start | (depth_cells(style, top, bottom) if style["layout"] == "wide" else {}))
        for name, *rest in results:
            rows[-1] |= value_cells(
                style, name if style["layout"] == "wide" else f"{name} {top}-{bottom}cm", *rest, units_row
            )
    if style["twice"]:
        rows.append(dict(rows[-1]))
    if style["once"] and style["layout"] != "across":
        for above, row in reversed(list(itertools.pairwise(rows))):
            if row["id"] == above["id"]:
                row.update(dict.fromkeys(site_cells(style, *CLEAN[0][:4])))
    header = list(dict.fromkeys(title for row in rows for title in row))
    body = [[row.get(title) for title in header] for row in [units_row] * bool(units_row) + rows]
    return [["Simulated soil survey"], []] * style["title"] + [header, *body]


def save(folder, style):
    rows = written(style)
    if style["file"].startswith("."):
        typed = [[float(cell) if isinstance(cell, Decimal) else cell for cell in row] for row in rows]
        return write_spreadsheet(folder / f"sheet{style['file']}", typed)
    mark = "," if style["file"] == ";" else "."
    with (folder / "sheet.csv").open("w", newline="", encoding="utf-8") as file:
        texts = [[re.sub(r"(?<=\d)\.(?=\d)", mark, "" if cell is None else str(cell)) for cell in row] for row in rows]
        csv.writer(file, delimiter=style["file"]).writerows(texts)
    return folder / "sheet.csv"


def options(style):
    """Synonyms are found unasked as analytes, and in titles that state a unit. Otherwise they have to be named."""
    is_unasked = style["layout"] == "long" or style["unit_in"] in ("brackets", "title", "row")
    return {
        "crs": "EPSG:4326",
        "value": [] if is_unasked else [f"{a}={b}" for a, b in zip(NAMES, style["names"], strict=True)],
    }


EXPECTED = sorted(
    (site, name, date, top, bottom, -float(text[1:]) if text[0] == "<" else float(text))
    for site, _, _, date, top, bottom, *values in CLEAN
    for name, text in zip(NAMES, values, strict=True)
)


@settings(max_examples=100, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
@given(STYLES, st.booleans())
@pytest.mark.exhaustive
def test_every_spelling_reads_as_the_same_rows(tmp_path_factory, style, profiles):
    stored = read(save(tmp_path_factory.getbasetemp(), style), profiles=profiles, **options(style))
    rows = stored.rows.assign(observed_on=stored.rows.observed_on.astype(str))
    assert list(
        rows[["site", "property", "observed_on", "top_cm", "bottom_cm"]].itertuples(index=False, name=None)
    ) == [row[:5] for row in EXPECTED]
    assert stored.values == approx([row[5] for row in EXPECTED], rel=1e-13)
    assert stored.places == approx([154_999.4, 462_999.4, 155_590.7, 462_523.5], abs=0.1)
    assert (len(stored.horizons), "Warning" in stored.said) == (5 * profiles, False)


@pytest.mark.exhaustive
def test_loading_another_spelling_changes_nothing(ws):
    revisions = []

    @settings(max_examples=25, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
    @given(STYLES)
    def load(style):
        revisions.append(soil.load_profiles(save(ws.folder, style), survey="s", **options(style)).revision)

    with bis.connect(ws.url) as soil:
        load()
    assert revisions == [2] + [None] * 24
    stored = (
        "select site, property, observed_on::text, top_cm, bottom_cm, coalesce(value, -upper) from report.observation"
    )
    assert sorted(ws.rows(stored)) == EXPECTED
