import datetime
from pathlib import Path

import openpyxl
import pandas as pd
import psycopg
import pytest
import shapely
from pytest import approx

DEPTH = "--survey s --value peat_thickness=depth"
SHEET = (
    "id,x,y,depth\n007,200000,500000,12.5\n8E2,200100,500000,40-80\nÅ3,200200,500000,>120\n"
    "z4,200300,500000,<5\nz5,200400,500000,NA\n"
)
STORED = "select site, kind, value, lower, upper from report.observation order by ST_X(geom), value"
PROFILES = """site,x,y,date,top,bottom,designation,peat_type,c,label:use
=SUM(1),200000,500000,2018-04,-3,0,L,,,wood
=SUM(1),200000,500000,2018-04,0,20,Ah,,2.5,wood
=SUM(1),200000,500000,2018-04,20,,H,sedge,>30,
007,200100.25,500000,1982,0,30,Ap,,1-2,'@grass
007,200100.25,500000,2019-03-04,0,25,Ap,,<0.1,
"""
CARBON = "--survey s --value organic_carbon=c:%"


def test_each_kind_is_stored_and_a_second_load_changes_nothing(ws):
    ws.load(SHEET, DEPTH)
    assert ws.rows(STORED) == [
        ("007", "exact", 12.5, None, None),
        ("8E2", "interval", None, 40, 80),
        ("Å3", "above", None, 120, None),
        ("z4", "below", None, None, 5),
    ]
    assert ws.value("select count(*) from report.site") == 5
    assert "Nothing changed" in ws.load(SHEET.replace(",", ";").replace("12.5", "12,5").encode("cp1252"), DEPTH)
    assert ws.value("select max(revision) from report.revision") == 2


def test_all_faults_are_told_in_one_pass_with_row_column_and_remedy(ws):
    ws.load(SHEET, DEPTH)
    ws.write(
        "bad.csv",
        "id,x,y,depth\na,200000,500000,-9999\nb,500000,200000,1\nc,200000,,1\nd,200000,500000,05-Oct\n,200000,500000,1\n007,200000,500000,13\ne,200000,500000,5000\nf,6.5,52.9,1\n",
    )
    message = ws.refusal(f"load points bad.csv {DEPTH}")
    lines = message.splitlines()[1:9]
    for number, (line, words) in enumerate(
        zip(
            lines,
            [
                "--missing -9999",
                "swapped",
                "coordinate is missing",
                "into a date",
                "id is missing",
                "--replace",
                "impossible",
                "--crs EPSG:4326",
            ],
            strict=True,
        ),
        start=2,
    ):
        assert f"bad.csv, row {number}" in line
        assert words in line


def test_skipped_rows_can_be_mended_and_loaded(ws):
    ws.load(SHEET.replace("40-80", "80-40").replace("<5", "-9999"), f"{DEPTH} --skip-invalid --missing -9999")
    assert [row[0] for row in ws.rows(STORED)] == ["007", "Å3"]
    rejected = Path("sheet.rejected.csv")
    rejected.write_bytes(rejected.read_bytes().replace(b",80-40,", b",40-80,"))
    ws(f"load points {rejected} {DEPTH}")
    assert ws.rows(STORED)[1] == ("8E2", "interval", None, 40, 80)


def test_a_dry_run_says_what_would_change_and_stores_nothing(ws):
    assert "observation +4" in ws.load(SHEET, f"{DEPTH} --dry-run")
    assert ws.rows("select (select count(*) from bis.site), max(id) from bis.revision") == [(0, 1)]


def test_a_correction_needs_replace_and_the_old_value_stays_in_history(ws):
    ws.load(SHEET, DEPTH)
    ws.write("sheet.csv", SHEET.replace("12.5", "15").replace("200300", "200350"))
    message = ws.refusal(f"load points sheet.csv {DEPTH}")
    assert "15 here and stored as 12.5" in message
    assert "lies 50.00 m from" in message
    assert "observation +1 -1" in ws(f"load points sheet.csv {DEPTH} --replace")
    assert ws.rows(
        "select value, ST_X(geom) from report.observation_as_of(2) where site in ('007', 'z4') order by site"
    ) == [(12.5, 200_000), (None, 200_300)]


def test_replicates_are_a_set_whatever_the_order_of_the_rows(ws):
    def sheet(*values):
        return "x,y,depth\n" + "".join(f"200000,500000,{value}\n" for value in values)

    ws.load(sheet(30, 10, 10), DEPTH)
    assert "Nothing changed" in ws.load(sheet(10, 30, 10), DEPTH)
    assert "observation +1." in ws.load(sheet(30, 10, 10, 20), DEPTH)
    ws.load(sheet(30, 10, 11, 20), f"{DEPTH} --replace")
    assert [row[2] for row in ws.rows(STORED)] == [10, 11, 20, 30]
    ws.write("sheet.csv", "id,x,y,depth\na,200000,500000,1\na,200000,500000,2\nb,200000,500000,1\nb,200500,500000,1\n")
    message = ws.refusal(f"load points sheet.csv {DEPTH}")
    assert "--replicates" in message
    assert "own id" in message


def test_units_are_converted_and_what_was_typed_is_kept(ws):
    sheet = "id,x,y,Depth (m),c,sd\n1,200000,500000,0.07,2.5,0.1\n"
    ws.load(sheet, f"{DEPTH} --value organic_carbon=c:% --sd organic_carbon=sd --method organic_carbon=LECO")
    assert ws.rows("select value, sd, typed, typed_unit, lab_method from report.observation order by property") == [
        (25, 1, "2.5", "%", "LECO"),
        (7, None, "0.07", "m", None),
    ]
    assert "cannot be converted" in ws.refusal(f"load points sheet.csv {DEPTH}:kg")


def test_degrees_are_transformed_and_the_delivered_position_is_kept(ws):
    ws.load("id,lat,lon,depth,gps\n1,52.15517440,5.38720621,1,3\n", f"{DEPTH} --crs EPSG:4326 --accuracy gps")
    assert ws.rows("select ST_X(geom), ST_Y(geom), delivered_x, delivered_crs, accuracy_m from report.site") == [
        (approx(155_000, abs=1), approx(463_000, abs=1), 5.38720621, "EPSG:4326", 3)
    ]


def test_lab_results_join_stored_sites_by_id(ws):
    ws.load(SHEET, DEPTH)
    ws.write(
        "lab.csv", "id,top,bottom,clay,jar,shelf,rep\n007,0,30,20,J1,A4,1\n007,0,30,22,J1,A4,2\nnew,0,30,9,J2,A4,1\n"
    )
    options = "--survey s --aliquot jar --storage shelf --replicate rep"
    assert "new is not in the survey" in ws.refusal(f"load points lab.csv {options}")
    ws(f"load points lab.csv {options} --skip-invalid")
    assert ws.rows("select site, aliquot, storage, bottom_cm from report.aliquot") == [("007", "J1", "A4", 30)]
    assert ws.rows("select value from report.site_value('clay', 0, 30)") == [(21,)]


def test_warnings_of_a_far_point_and_of_a_batch_ten_times_off(field):
    sheet = field.points.head(12).assign(id=lambda rows: rows.id + "b", clay=lambda rows: rows.clay / 10)
    sheet.loc[0, "y"] -= 90_000
    said = field.load(sheet, "--survey s --value clay=clay")
    assert "far from the rest of s: p0b" in said
    assert "0.098 times the stored" in said


def test_a_mapping_is_saved_and_reused(ws):
    ws.load(
        "nr;oost;noord;veen\n1;200000;500000;0,5\n",
        "--survey s --id nr --x oost --y noord --value peat_thickness=veen:m --save-mapping dutch",
    )
    ws.load("nr;oost;noord;veen\n2;200100;500000;0,6\n", "--survey s --mapping dutch")
    assert [row[2] for row in ws.rows(STORED)] == [50, 60]
    assert "Did you mean 'dutch'" in ws.refusal("load points sheet.csv --survey s --mapping duch")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("nothing.csv --survey s", "does not exist"),
        ("sheet.csv --survey s --value peat_thickness=dept", "Did you mean 'depth'"),
        ("sheet.csv --survey s --value peat_thicknes=depth", "Did you mean 'peat_thickness'"),
        ("sheet.csv --survey s --value depth", "PROPERTY=COLUMN"),
        ("sheet.csv --survey s --crs EPSG:1", "no CRS"),
        ("sheet.csv", "--survey"),
    ],
)
def test_bad_options_are_explained(ws, command, words):
    ws.write("sheet.csv", SHEET)
    assert words in ws.refusal(f"load points {command}")


def test_profiles_with_litter_an_open_bottom_and_a_revisit(ws):
    ws.load(PROFILES, CARBON, "profiles")
    assert ws.rows(
        "select top_cm, bottom_cm, designation, is_peat from report.horizon where site like '=%' order by 1"
    ) == [(-3, 0, "L", False), (0, 20, "Ah", False), (20, None, "H", True)]
    assert ws.rows("select observed_on, date_precision from report.profile where site = '007' order by 1") == [
        (datetime.date(1982, 1, 1), "year"),
        (datetime.date(2019, 3, 4), "day"),
    ]
    assert ws.value("select labels from report.site where site = '007'") == {"use": "@grass"}


def test_a_faulty_horizon_takes_its_whole_profile_and_no_other(ws):
    said = ws.load(
        PROFILES.replace("0,20,Ah", "0,25,Ah").replace("0,30,Ap", "30,0,Ap"), f"{CARBON} --skip-invalid", "profiles"
    )
    assert "overlaps 0 to 25 cm in row 3" in said
    assert ws.rows("select site, bottom_cm from report.horizon") == [("007", 25)]
    assert len(pd.read_csv("sheet.rejected.csv")) == 4


@pytest.mark.exhaustive
def test_a_moved_boundary_replaces_horizons_and_their_values(ws):
    ws.load(PROFILES, CARBON, "profiles")
    ws.write("sheet.csv", PROFILES.replace("0,20,Ah", "0,22,Ah").replace("20,,H", "22,,H"))
    assert "overlaps the stored one" in ws.refusal(f"load profiles sheet.csv {CARBON}")
    ws(f"load profiles sheet.csv {CARBON} --replace")
    assert ws.rows("select top_cm, bottom_cm from report.observation where site like '=%' order by 1") == [
        (0, 22),
        (22, None),
    ]
    ws("undo 3")
    assert ws.rows("select top_cm from report.horizon where site like '=%' order by 1") == [(-3,), (0,), (20,)]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "gpkg"])
@pytest.mark.exhaustive
def test_exports_load_back_unchanged_here_and_into_a_new_database(workspace, suffix):
    ws, other = workspace(), workspace()
    ws.load(PROFILES, f"{CARBON} --method organic_carbon=+LOI --soil-code label:use", "profiles")
    ws.load(
        "x,y,depth,sd\n200000,500000,0.1,0.3\n200000,500000,0.30000000000000004,\n",
        "--survey t --value peat_thickness=depth:cm --sd peat_thickness=sd",
    )
    for name, kind in (("sites", "points"), ("horizons", "profiles"), ("observations", "points")):
        ws(f"export {name} {name}.{suffix}")
        assert "Nothing changed" in ws(f"load {kind} {name}.{suffix}")
        other(f"load {kind} {name}.{suffix}")
    for query in (
        "select survey, site, labels, geom from report.site order by 1, 2",
        "select site, observed_on, date_precision, top_cm, bottom_cm, designation, peat_type, is_peat from "
        "report.horizon order by 1, 2, 4",
        "select site, property, kind, value::numeric, lower, upper, sd, top_cm, observed_on, lab_method, "
        "replicate from report.observation order by 1, 2, 4, 8, 9",
    ):
        assert other.rows(query) == ws.rows(query)


@pytest.mark.parametrize(("name", "driver"), [("p.geojson", "GeoJSON"), ("p.shp", "ESRI Shapefile")])
def test_point_layers_bring_their_own_crs(ws, name, driver):
    import pyarrow as pa
    import pyogrio

    rows = pa.table({"id": ["007"], "depth": [12.5], "geometry": [shapely.Point(5.38720621, 52.15517440).wkb]})
    pyogrio.write_arrow(rows, name, driver=driver, geometry_name="geometry", geometry_type="Point", crs="EPSG:4326")
    ws(f"load points {name} {DEPTH}")
    assert ws.rows("select site, value, ST_X(geom) from report.observation") == [("007", 12.5, approx(155_000, abs=1))]


def test_the_template_loads_without_options(ws):
    ws("template sheet.xlsx --profiles --property clay")
    book = openpyxl.load_workbook("sheet.xlsx")
    book["data"].append(["007", "200000", "500000", "2018", "0", "30", "Ap", None, "no", None, "5-10", "grass"])
    book.save("sheet.xlsx")
    ws("load profiles sheet.xlsx --survey s")
    assert ws.rows("select site, property, lower, upper, bottom_cm from report.observation") == [
        ("007", "clay", 5, 10, 30)
    ]
    assert "exists" in ws.refusal("template sheet.xlsx")


@pytest.mark.parametrize(
    "statement",
    [
        "insert into bis.horizon (profile_id, top_cm, bottom_cm) select min(profile_id), 10, 15 from bis.horizon",
        "insert into bis.horizon (profile_id, top_cm, bottom_cm) select min(profile_id), 500, 600 from bis.horizon",
        "update bis.horizon set bottom_cm = 21 where bottom_cm = 20",
        "update bis.horizon set bottom_cm = -10 where top_cm = 0",
        "update bis.observation set value = 1001 where kind = 'exact'",
        "update bis.observation set value = 'NaN' where kind = 'exact'",
        "update bis.observation set lower = 30 where kind = 'interval'",
        "update bis.observation set kind = 'above' where kind = 'exact'",
        "update bis.observation set property_id = 9999",
        "update bis.property set maximum = 20 where name = 'organic_carbon'",
        "update bis.property set unit = '%' where name = 'organic_carbon'",
        "delete from bis.site",
        "truncate bis.observation",
        "insert into bis.survey (name, revision) values ('forged', 1)",
    ],
)
def test_the_database_itself_refuses_what_cannot_be(ws, statement):
    ws.load(PROFILES, CARBON, "profiles")
    with pytest.raises((psycopg.IntegrityError, psycopg.errors.RaiseException)):
        ws.rows(statement)
    assert ws.value("select max(id) from bis.revision") == 2


def test_a_point_that_the_file_uses_both_ways_is_not_guessed(ws):
    ws.write("a.csv", "id;x;y;clay;oxalate_fe\na;201.000,5;559000;24.5;1.250\n")
    assert "'1.250' could be 1.250 or 1250" in ws.refusal("load points a.csv --survey s")


def test_a_stray_byte_in_utf8_is_refused_and_does_not_garble_the_ids(ws):
    ws.write("a.csv", "id,x,y,clay\nBôgî,201000,559000,5\n".encode() + b"Ri\xeb,201100,559000,6\n")
    assert "is not text in utf-8" in ws.refusal("load points a.csv --survey s --encoding utf-8")
    assert "line 3 has a character in another encoding" in ws.refusal("load points a.csv --survey s")
    ws("load points a.csv --survey s --encoding cp1252")


def test_a_load_names_the_columns_that_it_passes_over(ws):
    sheet = "id,x,y,clay,OC,use\na,201000,559000,5,2,grass\n"
    assert "Columns not loaded: OC." in ws.load(sheet, "--survey s --label use=use")
    assert "not loaded" not in ws.load(sheet, "--survey s --label use=use --value clay=clay --value organic_carbon=OC")


def test_a_blank_name_is_asked_for(ws):
    ws.write("p.csv", "id,x,y,clay\na,200000,500000,12\n")
    ws.write("s.csv", "stratum,area_ha\nall,10\n")
    ws.write_raster("r.tif", [[1.0, 2.0]])
    for load in ("points p.csv --survey ' '", "strata s.csv --survey ''"):
        assert "Name the survey" in ws.refusal(f"load {load}")
    assert "with --name" in ws.refusal("load raster r.tif --name ''")
