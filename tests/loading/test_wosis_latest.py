"""The tables that the web service of WoSIS gives. They are made up, in its layouts."""

import shlex
import shutil

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import shapely

from bis.formats.standards.wosis_cells import elements_of, known_date

RESULTS = """select site, property, top_cm, value, lab_method, bis.shown_date(observed_on, date_precision)
             from report.observation where kind <> 'class' order by 1, 2, 3, 4"""
PLACE = """select round(st_x(place)::numeric, 3)::float, round(st_y(place)::numeric, 3)::float
           from report.site, st_transform(geom, 4326) place"""
CLAY = pd.DataFrame(
    {
        "X": 5.4,
        "Y": 52.2,
        "layer_id": [1, 2],
        "profile_id": 7,
        "profile_code": "P7",
        "layer_name": ["A", "B"],
        "upper_depth": [0.0, 20.0],
        "lower_depth": [20.0, 50.0],
        "organic_surface": False,
        "value": ["{20,24}", "{31}"],
        "method_options": '{"instrument = pipette, size = 0 - 0.002 mm"}',
        "value_avg": [22.0, 31.0],
        "dataset_id": "XX-ONE",
        "country_name": "Nowhere",
        "positional_uncertainty": "Circa 100 m",
        "date": "1992/02/17",
        "licence": "CC BY 3.0",
    }
)
PIPETTE = "CLAY: instrument = pipette, size = 0 - 0.002 mm"
RIGHT = [("7", "clay", top, value, PIPETTE, "1992-02-17") for top, value in ((0, 20), (0, 24), (20, 31))]
PREFIXED = (
    "gml_id,profile_id,profile_layer_id,upper_depth,lower_depth,layer_name,litter,orgc_value,orgc_value_avg,"
    "orgc_method,orgc_date,orgc_dataset_id,orgc_profile_code,orgc_licence\n"
    'c.1,7,1,0,20,A,0,"{1:9.00,2:11.00}",10,"{""1:wet, old"",""2:dry""}",'
    '"{1:1992-2-17,2:1992-2-17}",XX-ONE,P7,CC BY 3.0\n'
)
PROFILES = """gml_id,profile_id,dataset_id,country_name,geom_accuracy,latitude,longitude
p.1,7,{XX-ONE},Nowhere,0.001,52.2,5.4
"""


def write(path, rows=CLAY, layer=None):
    if path.suffix == ".csv":
        return rows.to_csv(path, index=False)
    points = shapely.to_wkb(shapely.points(rows[["X", "Y"]]))
    fields = rows.drop(columns=["X", "Y"])
    cells = [np.asarray(column) for _, column in fields.items()]
    return pyogrio.raw.write(path, points, cells, list(fields), layer=layer, geometry_type="Point", crs="EPSG:4326")


def by_inspect(ws, name):
    """Run the command that `bis inspect` prints, and give both outputs."""
    shown = ws(f"inspect {name}")
    words = shlex.split(shown.strip().splitlines()[-1])
    assert words[:3] == ["bis", "load", "wosis"]
    return shown, ws(shlex.join(words[1:]))


@pytest.mark.filterwarnings("ignore:Normalized/laundered")
@pytest.mark.parametrize(
    ("name", "layer"),
    [
        ("wosis_latest_clay_Nowhere.csv", None),
        ("download.gpkg", "ms:wosis_latest_clay"),
        ("nowhere-clay.geojson", None),
        ("wosis_latest_clay.shp", None),
    ],
)
def test_one_propertys_table_with_positions(ws, name, layer):
    write(ws.folder / name, layer=layer)
    assert "1 site, 2 horizons, 3 observations" in by_inspect(ws, name)[0]
    assert ws.rows(RESULTS) == RIGHT and ws.rows(PLACE) == [(5.4, 52.2)]
    assert ws.rows("select survey, licence from report.survey") == [("wosis_XX-ONE", "CC BY 3.0")]
    assert ws.value("select accuracy_m from report.site") == 100


@pytest.mark.parametrize(
    "name", ["latest", "latest.zip", "latest/wosis_latest_orgc.csv", "latest/wosis_latest_profiles.csv"]
)
def test_a_table_without_positions_finds_its_profiles(ws, name):
    (ws.folder / "latest").mkdir()
    ws.write("latest/wosis_latest_orgc.csv", PREFIXED)
    ws.write("latest/wosis_latest_profiles.csv", PROFILES)
    shutil.make_archive("latest", "zip", ".", "latest")
    by_inspect(ws, name)
    assert ws.rows(RESULTS) == [
        ("7", "organic_carbon", 0, 9, "ORGC: wet, old", "1992-02-17"),
        ("7", "organic_carbon", 0, 11, "ORGC: dry", "1992-02-17"),
    ]
    assert ws.rows("select survey from report.survey") == [("wosis_XX-ONE",)]


def test_the_profiles_alone(ws):
    ws.write("wosis_latest_profiles.csv", PROFILES)
    by_inspect(ws, "wosis_latest_profiles.csv")
    assert ws.rows(PLACE) == [(5.4, 52.2)]


def test_a_table_that_is_there_twice_makes_no_replicates(ws):
    (ws.folder / "latest").mkdir()
    for name in ("wosis_latest_clay.csv", "wosis_latest_clay.gpkg", "mine.csv"):
        write(ws.folder / "latest" / name)
    said = ws("load wosis latest")
    assert ws.rows(RESULTS) == RIGHT and "Left out 2 rows" in said and "mine.csv" in said


def test_the_properties_may_come_one_after_another(ws):
    write(ws.folder / "wosis_latest_clay.csv")
    write(ws.folder / "wosis_latest_sand.csv", CLAY[1:].assign(remark="stony"))
    ws("load wosis wosis_latest_clay.csv")
    said = ws("load wosis wosis_latest_sand.csv")
    assert "remark" in said and "If that is litter" in said
    assert len(ws.rows(RESULTS)) == 4 and ws.value("select count(*) from report.horizon") == 2


def test_a_table_that_a_spreadsheet_saved_again(ws):
    CLAY.rename(columns=lambda title: title.replace("_", " ").title()).to_csv(
        ws.folder / "wosis_latest_clay.csv", sep=";", decimal=",", index=False
    )
    by_inspect(ws, "wosis_latest_clay.csv")
    assert ws.rows(RESULTS) == RIGHT and ws.rows(PLACE) == [(5.4, 52.2)]


def test_a_property_is_never_guessed(ws):
    write(ws.folder / "mapserv.csv")
    assert "which property" in ws.refusal("load wosis mapserv.csv") and "which property" in ws("inspect mapserv.csv")
    write(ws.folder / "mapserv.csv", CLAY.assign(gml_id="wosis_latest_clay.1"))
    ws("load wosis mapserv.csv")
    assert ws.rows(RESULTS) == RIGHT


def test_a_point_that_has_its_latitude_first(ws):
    write(ws.folder / "wosis_latest_clay.csv", CLAY.drop(columns=["X", "Y"]).assign(geom="POINT (52.2 5.4)"))
    assert "--latitude-first" in ws.refusal("load wosis wosis_latest_clay.csv")
    ws("load wosis wosis_latest_clay.csv --latitude-first")
    assert ws.rows(PLACE) == [(5.4, 52.2)]


def test_dates_that_a_spreadsheet_rewrote_or_that_have_a_gap(ws):
    write(ws.folder / "wosis_latest_clay.csv", CLAY.assign(date=["03/02/1992", "1992-??-17"]))
    assert "--date-order" in ws.refusal("load wosis wosis_latest_clay.csv")
    assert "'1992-??-17' as 1992" in ws("load wosis wosis_latest_clay.csv --date-order dmy")
    assert [row[-1] for row in ws.rows(RESULTS)] == ["1992-02-03", "1992-02-03", "1992"]


@pytest.mark.parametrize(
    ("text", "right"),
    [
        *(
            (text, ("1992-02-17", False))
            for text in ("1992/02/17", "1992.2.17", "1992/02/17 00:00:00+00", "1992-02-17Z")
        ),
        ("1992-2-??", ("1992-02", False)),
        ("1992-00-00", ("1992", False)),
        ("????-??-??", (None, False)),
        ("1992-13-01", ("1992", True)),
        ("????-05-03", (None, True)),
        ("1900-01-01", (None, True)),
        ("19920217", ("19920217", False)),
    ],
)
def test_no_date_loses_a_part_unnoticed(text, right):
    assert known_date(text) == right


@pytest.mark.parametrize("cell", ["{5.4,8.2}", "{1:5.4,2:8.2}", "[5.4, 8.2]", '["5.4", "8.2"]', "(2:5.4,8.2)"])
def test_the_forms_of_an_array(cell):
    assert elements_of(cell) == ["5.4", "8.2"]
