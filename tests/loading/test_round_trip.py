"""Export, edit, and load with --replace. All the data is simulated."""

import csv
import json
import sqlite3
import struct
from contextlib import closing
from pathlib import Path

import openpyxl
import pandas as pd
import pyogrio
import pytest
from conftest import Workspace
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

import bis
from bis.formats.tables.quoting import quoted, unquoted

FORMATS = ("csv", "xlsx", "gpkg")
LOADS = {"sites": "points", "horizons": "profiles", "observations": "points"}
STORED = {
    "sites": """survey, site, ST_X(geom), ST_Y(geom), accuracy_m, stratum, primary_unit, outcome, labels
        from report.site""",
    "horizons": """survey, site, observed_on, date_precision, top_cm, bottom_cm, designation, texture, peat_type,
        is_peat, parts, (select soil_code from report.profile p where p.id = profile_id)
        from report.horizon join (select id, profile_id from bis.horizon) h using (id)""",
    "observations": """survey, site, observed_on, date_precision, top_cm, bottom_cm, property, kind, value, lower,
        upper, sd, lab_method, replicate from report.observation""",
}
FARM = """id,x,y,date,top,bottom,designation,soil_code,stratum,label:use,clay,oc,sd
007,200000.12345678901,500000,2024-03,0,30,Ap,Hn,01,grass,12.345678901234567,<0.05,
007,200000.12345678901,500000,2024-03,30,60,B,Hn,01,grass,15,0.4-0.8,
p2,200100,500000,2024-03-15,0,30,Ap,,02,wood,20,2.15,0.1
"""
CLAY, BELOW = {"site": "p2", "property": "clay"}, {"value": "<0.5"}


def stored(ws, name):
    return sorted(ws.rows(f"select {STORED[name]}"), key=repr)


TEXTS = st.sampled_from(
    [
        *("007", "1e5", "=SUM(1)", "'=1", '="a"', "-3", "+31 6", "NA", '"NA"', "null", "idem", '"', "# a", "#1", "Å3"),
        *(" a ", "a\r\nb", "a\n1,2,3,4,5,6,7,8,9", "e\u0301", "_x0041_", "<r>a</r>", "TRUE", "2024-03", "1,5", "cm"),
    ]
) | st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=5).filter(str.strip)
NUMBERS = st.sampled_from([0.1 + 0.2, 1.234, 999, -9999, 1e-5, 5e-324, 1e22, 2018.05]) | st.floats(-1e9, 1e9)
NUMBERS = NUMBERS.map(lambda number: number + 0.0)
DATES = [(None, "day"), ("1982-01-01", "year"), ("2018-04-01", "month"), ("2019-01-01", "day")]
RESULTS = st.tuples(
    st.sampled_from(["exact", "interval", "above", "below"]),
    st.lists(NUMBERS, min_size=2, max_size=2, unique=True).map(sorted),
    st.none() | NUMBERS.map(abs),
    st.none() | TEXTS,
)
SITES = st.fixed_dictionaries(
    {
        "name": TEXTS,
        "xy": st.tuples(st.floats(1e5, 2e5), st.floats(4e5, 5e5)),
        "texts": st.lists(st.none() | TEXTS, min_size=6, max_size=6),
        "labels": st.dictionaries(st.sampled_from(["use", "clay (%)", "x", "date", "a b", "Ö:1"]), TEXTS, max_size=3),
        "date": st.sampled_from(DATES),
        "depths": st.lists(st.floats(-50, 200).map(lambda depth: depth + 0.0), min_size=2, max_size=3, unique=True),
        "results": st.lists(RESULTS, min_size=1, max_size=4),
    }
)


def fill(connection, survey, sites):
    def add(table, **cells):
        places = ", ".join(["%s"] * len(cells))
        query = f"insert into bis.{table} ({', '.join(cells)}) values ({places}) returning id"
        return connection.execute(query, list(cells.values())).fetchone()[0]

    survey_id = add("survey", name=survey)
    properties = [
        property_id
        for (property_id,) in connection.execute("select id from bis.property where not built_in order by name")
    ]
    for site in sites:
        stratum, unit, code, designation, texture, parts = site["texts"]
        place = {"geom": "SRID=28992;POINT({!r} {!r})".format(*site["xy"]), "accuracy_m": site["results"][0][2]}
        design = {"stratum": stratum, "primary_unit": unit, "labels": json.dumps(site["labels"])}
        site_id = add("site", survey_id=survey_id, name=site["name"], **place, **design)
        visit = {"site_id": site_id, "observed_on": site["date"][0], "date_precision": site["date"][1]}
        profile_id, depths = add("profile", soil_code=code, **visit), sorted(site["depths"])
        layers = [{"top_cm": top, "bottom_cm": end} for top, end in zip(depths, [*depths[1:], None], strict=True)]
        for layer, is_peat in zip(layers, (None, True, False), strict=False):
            texts = {"designation": designation, "texture": texture, "peat_type": unit, "parts": parts}
            add("horizon", profile_id=profile_id, is_peat=is_peat, **texts, **layer)
        for number, (kind, (low, high), sd, method) in enumerate(site["results"]):
            bounds = {"exact": {"value": low}, "above": {"lower": low}, "below": {"upper": high}}
            result = bounds.get(kind, {"lower": low, "upper": high}) | {"kind": kind, "sd": sd, "lab_method": method}
            layer = [layers[-1], layers[0], layers[0], {}][number]
            add("observation", property_id=properties[number % 3], replicate=number + 1, **visit, **layer, **result)


def site_named(name):
    results = [(kind, [0.1 + 0.2, 999.0], 1 / 3, name) for kind in ("exact", "interval", "above", "below")]
    place = {"xy": (1e5 + 1 / 3, 4e5 + 1 / 7), "date": DATES[len(name) % 4], "depths": [-1 / 3, 0.0, 30.0]}
    return {"name": name, "texts": [name] * 6, "labels": {"use": name}, "results": results} | place


@settings(max_examples=2, phases=[Phase.explicit, Phase.generate], suppress_health_check=list(HealthCheck))
@given(survey=TEXTS, sites=st.lists(SITES, min_size=6, max_size=12, unique_by=lambda site: site["name"]))
@example(survey="# 1", sites=[site_named(name) for name in ("007", "7", "1e5", "=SUM(1)", "NA", " a\r\nb", "_x0041_")])
@pytest.mark.exhaustive
def test_any_data_loads_back_bit_for_bit(databases, tmp_path, monkeypatch, survey, sites):
    monkeypatch.chdir(tmp_path)

    def prepared(url):
        with bis.connect(url) as connection:
            for name, unit in (("flux_2015", "mg/kg"), ("index_0_30", "1"), ("zinc_ppm", "g/kg")):
                connection.add_property(name, unit)
        return Workspace(tmp_path, url)

    with databases(28992) as url:
        ws = prepared(url)
        with ws.connect() as connection, connection.transaction():
            fill(connection, survey, sites)
        for suffix in FORMATS:
            with databases(28992) as other_url:
                other = prepared(other_url)
                for name, kind in LOADS.items():
                    Path(f"{name}.{suffix}").unlink(missing_ok=True)  # that of an earlier example's database
                    ws(f"export {name} {name}.{suffix}")
                    said = ws(f"load {kind} {name}.{suffix} --replace")
                    assert "Nothing changed" in said
                    assert "last digits" not in said
                    assert "not loaded" not in said
                    other(f"load {kind} {name}.{suffix}")
                    assert stored(other, name) == stored(ws, name)


@given(TEXTS | TEXTS.map(json.dumps) | TEXTS.map(quoted))
def test_quoting_is_undone(text):
    assert unquoted(quoted(text)) == text


@pytest.fixture
def farm(ws):
    ws.load(FARM, "--survey farm --value clay=clay --value organic_carbon=oc:% --sd organic_carbon=sd", "profiles")
    return ws


def edited(ws, file, where, **cells):
    """Export a file, change some cells of the rows that match `where`, and return the command that loads it."""
    path = Path(file)
    path.unlink(missing_ok=True)  # an export does not replace a file with edits
    ws(f"export {path.stem} {file}")
    if path.suffix == ".gpkg":
        with closing(sqlite3.connect(path)) as layer, layer:
            for (trigger,) in layer.execute("select name from sqlite_master where type = 'trigger'").fetchall():
                layer.execute(f'drop trigger "{trigger}"')  # they need GDAL's functions
            changes, rows = (
                joint.join(f'"{title}" = ?' for title in titles_used)
                for joint, titles_used in ((", ", cells), (" and ", where))
            )
            assert layer.execute(
                f"update {path.stem} set {changes} where {rows}", [*cells.values(), *where.values()]
            ).rowcount
    else:
        is_text = path.suffix == ".csv"
        titles, *body = (
            csv.reader(path.read_text().splitlines()) if is_text else openpyxl.load_workbook(path).active.values
        )
        rows = [dict(zip(titles, row, strict=True)) for row in body]
        rows = [titles, *(list((row | cells if where.items() <= row.items() else row).values()) for row in rows)]
        if is_text:
            with path.open("w", newline="") as sheet:
                csv.writer(sheet).writerows(rows)
        else:
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.save(path)  # with 16 digits
    return f"load {LOADS[path.stem]} {file} --replace"


def changed_cells(ws, command):
    def everything():
        rows = [row for name in LOADS for row in ws.rows(f"select {STORED[name]} order by 1, 2, 5, 7")]
        return [cell for row in rows for cell in row]

    before = everything()
    ws(command)
    assert "Nothing changed" in ws(command)
    return [(old, new) for old, new in zip(before, everything(), strict=True) if old != new]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.exhaustive
def test_only_the_edited_cells_change(farm, suffix):
    carbon = {"site": "p2", "property": "organic_carbon"}
    for name, where, cells, changes in [
        ("observations", carbon, {"sd": None}, [(1, None)]),
        ("observations", CLAY, {"value": 21.25}, [(20, 21.25)]),
        ("observations", BELOW, {"value": "<0.25"}, [(0.5, 0.25)]),
        ("sites", {"site": "p2"}, {"x": 200100.005, "stratum": None}, [(200100, 200100.005), ("02", None)]),
        ("sites", {"site": "p2"}, {"label:use": None}, [({"use": "wood"}, {})]),
        ("horizons", {"designation": "B"}, {"designation": None, "texture": "loam"}, [("B", None), (None, "loam")]),
    ]:
        assert changed_cells(farm, edited(farm, f"{name}.{suffix}", where, **cells)) == changes
    assert farm.rows("select typed, typed_unit from report.observation where value = 21.5") == [("2.15", "%")]


def test_numbers_are_numbers_and_limits_stand_out(farm):
    farm("export observations all.xlsx")
    cells = openpyxl.load_workbook("all.xlsx").active["I"][1:]
    assert [cell.value for cell in cells] == [12.345678901234567, "<0.5", 15, "4 to 8", 20, 21.5]
    assert [cell.value for cell in cells if cell.fill.fill_type] == ["<0.5", "4 to 8"]
    farm("export observations all.gpkg")
    layer = pyogrio.read_arrow("all.gpkg")[1].select(["value", "value_exact", "value_lower", "value_upper"])
    assert [tuple(row.values()) for row in layer.to_pylist()][1:4] == [
        ("<0.5", None, None, 0.5),
        ("15", 15, None, None),
        ("4 to 8", None, 4, 8),
    ]
    farm("export observations clay.xlsx --property clay")
    assert openpyxl.load_workbook("clay.xlsx").active["I3"].value == 15


def point(x, y):
    return b"GP\0\1" + struct.pack("<iBIdd", 28992, 1, 1, x, y)


@pytest.mark.exhaustive
def test_a_geopackage_is_edited_in_either_of_two_places(farm):
    for where, cells, changes in [
        (CLAY, {"value_exact": 22}, [(20, 22)]),
        (CLAY, {"value_exact": 23, "value": "23.0"}, [(22, 23)]),
        (BELOW, {"value_lower": 0.25}, [("below", "interval"), (None, 0.25)]),
        ({"site": "p2"}, {"geom": point(200150, 500000)}, [(200100, 200150)]),
    ]:
        assert changed_cells(farm, edited(farm, "observations.gpkg", where, **cells)) == changes


@pytest.mark.exhaustive
def test_an_edit_that_cannot_be_taken_is_refused(farm):
    for file, where, cells, words in [
        ("observations.gpkg", CLAY, {"value": "21", "value_exact": 22}, "Make them agree"),
        ("observations.gpkg", BELOW, {"value_exact": 0.3}, "value_upper is 0.5"),
        ("observations.gpkg", CLAY, {"value_exact": None}, "bis delete"),
        ("observations.gpkg", CLAY, {"value_exact": 140}, "impossible"),
        ("sites.gpkg", {"site": "p2"}, {"x": 200110, "geom": point(200150, 500000)}, "Make them agree"),
        ("observations.xlsx", CLAY, {"value": None}, "bis delete"),
        ("observations.csv", CLAY, {"x": 200110}, "bis set"),
        ("observations.csv", {"site": "007"}, {"site": "7"}, "stored as '007'"),
        ("sites.csv", {"site": "007"}, {"stratum": "1"}, "stored as '01'"),
        ("observations.csv", {"site": "007"}, {"observed_on": "2024-03-01"}, "stored as 2024-03,"),
        ("horizons.csv", {"designation": "B"}, {"observed_on": "2024-03-01"}, "stored as 2024-03,"),
    ]:
        assert words in farm.refusal(edited(farm, file, where, **cells)), (file, cells)


@pytest.mark.exhaustive
def test_an_edit_that_would_stand_beside_its_row_is_refused(farm):
    for file, where, cells in [
        ("observations.csv", CLAY, {"observed_on": "2023-03-15"}),
        ("observations.xlsx", CLAY, {"bottom_cm": 25}),
        ("observations.gpkg", CLAY, {"property": "silt"}),
        ("observations.csv", {"site": "p2"}, {"site": "p3"}),
        ("observations.csv", CLAY, {"survey": "Farm"}),
        ("horizons.csv", {"site": "p2"}, {"observed_on": "2023"}),
    ]:
        assert "would stand beside the stored row" in farm.refusal(edited(farm, file, where, **cells))
    assert "observation +1." in farm(edited(farm, "observations.csv", CLAY, property="silt", export_row=""))


@pytest.mark.exhaustive
def test_a_row_that_stays_beside_its_correction_is_pointed_out(farm):
    as_new = {"export_row": ""}
    for file, where, cells, words in [
        ("observations.csv", CLAY, {"observed_on": "2023-03-15"} | as_new, "(clay at p2, 2024-03-15, 0 to 30 cm)"),
        ("observations.xlsx", CLAY, {"bottom_cm": 25} | as_new, "`bis set`"),
        ("observations.gpkg", CLAY, {"property": "silt"} | as_new, "(clay at p2, 2024-03-15, 0 to 30 cm)"),
        ("observations.csv", {"site": "p2"}, {"site": "p3"} | as_new, "p3 on p2 of farm"),
        ("observations.csv", CLAY, {"survey": "Farm"} | as_new, "p2 on p2 of farm"),
        (
            "horizons.csv",
            {"site": "p2"},
            {"observed_on": "2023"} | as_new,
            "(the horizon at p2, 2024-03-15, 0 to 30 cm)",
        ),
        ("horizons.csv", {"site": "p2"}, {"bottom_cm": 25}, "keep the old ones: (p2, 0 to 30 cm)"),
        ("horizons.csv", {"designation": "B"}, {"soil_code": ""}, "empty it on all"),
    ]:
        assert words in farm(edited(farm, file, where, **cells) + " --dry-run")
    options = "--survey farm --value clay=clay --dry-run"
    assert "`bis set`" in farm.load(FARM.replace("2024-03-15", "2023-03-15"), f"{options} --replace", "profiles")
    assert "`bis set`" not in farm.load(FARM.replace("2024-03-15", "2023-03-15"), options, "profiles")


def test_digits_that_a_spreadsheet_dropped_are_no_edit_and_deleted_rows_stay(farm):
    farm("export observations all.csv")
    text = "".join(Path("all.csv").read_text().splitlines(keepends=True)[:3]).replace("200000.123456789", "200000.1235")
    for value in ("12.3456789012345", "12.3456789"):
        said = farm.load(text.replace("12.345678901234567", value).replace(",", ";").replace(".", ","), "--replace")
        assert "Nothing changed" in said
        assert "last digits" in said
    assert "observation +1 -1" in farm.load(text.replace("12.345678901234567", "12.35"), "--replace")


def test_an_old_export_that_only_lost_digits_is_no_edit_either(farm):
    farm("export observations all.csv")
    text = Path("all.csv").read_text()
    farm("set farm 007 --value clay=44 --depth 0 30 --reason letter")
    assert "Passed over 1 row" in farm.load(text.replace("12.345678901234567", "12.3456789"), "--replace")
    farm.write("edited.csv", text.replace("12.345678901234567", "12.34567891"))
    assert "since the export" in farm.refusal("load points edited.csv --replace")


def test_the_edits_of_a_load_are_one_batch_under_the_rules_of_any_edit(farm):
    cells = {"x": 200150, "stratum": '" 03"', "label:use": "heath"}
    assert "site +1 -1." in farm(edited(farm, "sites.csv", {"site": "p2"}, **cells))
    site = "select ST_X(geom), delivered_x, stratum, labels from report.site where site = 'p2'"
    assert farm.rows(site) == [(200150, 200150, " 03", {"use": "heath"})]
    assert "was not sampled" in farm.refusal(edited(farm, "sites.csv", {"site": "p2"}, outcome="refused"))


def test_an_aliquot_that_gets_another_date_gets_its_precision_too(farm):
    for date in ("2024-03-15", "2023"):
        farm.load(f"id,date,top,bottom,aliquot\np2,{date},0,30,A1\n", "--survey farm --replace")
        assert farm.value("select bis.shown_date(observed_on, date_precision) from bis.aliquot") == date


def test_an_empty_cell_empties_nothing_without_replace(farm):
    said = farm(edited(farm, "sites.csv", {"site": "p2"}, stratum="").removesuffix(" --replace"))
    assert "kept for 1 empty cell" in said
    assert "Nothing changed" in said


def test_sites_and_horizons_load_together_and_an_empty_export_is_written(farm, workspace):
    other = workspace()
    for suffix in FORMATS[1:]:
        other(f"export observations none.{suffix}")
    for name in ("sites", "horizons"):
        farm(f"export {name} {name}.csv")
    other("load profiles sites.csv horizons.csv")
    assert stored(other, "horizons") == stored(farm, "horizons")


def test_a_geopackage_of_the_first_release_still_loads(farm):
    command = edited(farm, "observations.gpkg", CLAY, value="21", x=200110)
    with closing(sqlite3.connect("observations.gpkg")) as layer, layer:
        for title in ("value_exact", "value_lower", "value_upper", "as_exported", "export_row"):
            layer.execute(f"alter table observations drop column {title}")
    assert "--x x --y y" in farm.refusal(command)
    with closing(sqlite3.connect("observations.gpkg")) as layer, layer:
        layer.execute("update observations set x = 200100 where site = 'p2'")
    assert "observation +1 -1." in farm(command)


VALUES = "select site, property, value from report.observation order by 1, 2, top_cm"


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_old_export_brings_its_edits_and_undoes_nothing(farm, suffix):
    farm.load("id,x,y,clay\np3,200200,500000,9\np4,200300,500000,11\n", "--survey farm")
    command = edited(farm, f"observations.{suffix}", {"site": "p4"}, value=12)
    farm("set farm p2 --value clay=44 --reason letter")
    farm("set farm 007 --x 200005 --y 500005 --reason moved")
    farm("delete farm p3 --reason elsewhere")
    right = [(site, name, 12 if site == "p4" else value) for site, name, value in farm.rows(VALUES)]
    assert "Passed over" in farm(command)
    assert farm.rows(VALUES) == right
    assert farm.rows("select site, ST_X(geom) from report.site where site in ('007', 'p3')") == [("007", 200005)]
    assert "Nothing changed" in farm(command)


@pytest.mark.parametrize("later", ["set farm p2 --value clay=44", "delete farm p2", "rename site p2 p9 --survey farm"])
def test_an_edit_to_a_row_that_has_changed_since_is_refused(farm, later):
    command = edited(farm, "observations.csv", CLAY, value=21)
    farm(f"{later} --reason later")
    assert "since the export" in farm.refusal(command)


def test_old_exports_of_sites_and_horizons_undo_nothing_either(farm):
    sites = edited(farm, "sites.csv", {"site": "007"}, accuracy_m=3)
    horizons = edited(farm, "horizons.csv", {"designation": "B"}, texture="loam")
    farm("delete farm p2 --reason elsewhere")
    farm(horizons)
    farm(sites)
    assert farm.rows("select site, accuracy_m from report.site") == [("007", 3)]
    assert farm.rows("select site, texture from report.horizon where designation = 'B'") == [("007", "loam")]


def test_an_export_without_its_stamps_cannot_replace_a_corrected_site(farm):
    farm("export observations all.csv")
    rows = pd.read_csv("all.csv", dtype=str, keep_default_na=False).drop(columns="export_row")
    farm("set farm p2 --value clay=44 --reason letter")
    farm.write("bare.csv", rows)
    assert "Export again" in farm.refusal("load points bare.csv --replace")


def test_every_load_stores_its_reason(farm):
    from bis.cli.load_commands import load

    assert all("reason" in [parameter.name for parameter in command.params] for command in load.commands.values())
    farm(edited(farm, "observations.csv", CLAY, value=21) + " --reason 'Lab report 4'")
    farm.load("stratum,area_ha\n01,5\n02,6\n", "--survey farm --reason strata", "strata")
    farm.load("code,property,value\nHn,clay,0-8\n", "--reason codes", "codes")
    farm.load("x,y,ec\n200000,500000,3\n", "--name em --reason track", "track")
    farm.load_raster("height", [[1.0, 2.0]], "--reason raster")
    farm.write("table.csv", "code,name\nHn,podzol\n")
    farm.write("more.csv", "id,x,y,clay\np3,200200,500000,9\n")
    with bis.connect(farm.url) as connection:
        connection.load_table("table.csv", name="table", reason="table")
        connection.load_track("sheet.csv", name="em2", reason="again")
        connection.load_points("more.csv", survey="farm", reason="points")
    reasons = [reason for (reason,) in farm.rows("select reason from report.revision order by revision")]
    assert reasons == [None, None, "Lab report 4", "strata", "codes", "track", "raster", "table", "again", "points"]
