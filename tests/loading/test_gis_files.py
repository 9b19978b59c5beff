"""Zipped shapefiles, GPX and KML, curved polygons, and polygons that repeat or overlap."""

import math
import subprocess
import zipfile

import numpy as np
import pyogrio.raw
import pytest
import shapely
from pytest import approx

STORED = (
    "select site, value, observed_on::text, round(ST_X(geom)), round(ST_Y(geom)) from report.observation order by 1"
)
AREAS = "select map_unit, sum(area_ha) from report.map_polygon where is_latest group by 1 order by 1"
KML = """<?xml version="1.0" encoding="UTF-8"?>
<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder><name>May</name>
<Placemark id="0AF3"><name>P1</name><TimeStamp><when>2024-05-03</when></TimeStamp>
<ExtendedData><Data name="clay (g/kg)"><value>120</value></Data></ExtendedData>
<Point><coordinates>5.387206,52.155174,3</coordinates></Point></Placemark>
<Placemark><name>field</name><Polygon><outerBoundaryIs><LinearRing>
<coordinates>5.38,52.15 5.39,52.15 5.39,52.16 5.38,52.16 5.38,52.15</coordinates>
</LinearRing></outerBoundaryIs></Polygon></Placemark></Folder></Document></kml>"""
GPX = """<?xml version="1.0"?><gpx version="1.1" creator="a receiver" xmlns="http://www.topografix.com/GPX/1/1">
<wpt lat="52.155174" lon="5.387206"><ele>3</ele><time>2024-05-03T09:30:00Z</time><name>P1</name><cmt>12</cmt></wpt>
<trk><trkseg><trkpt lat="52.1" lon="5.3"/><trkpt lat="52.2" lon="5.4"/></trkseg></trk></gpx>"""


def box(left, right, top=100):
    return shapely.box(200_000 + left, 500_000, 200_000 + right, 500_000 + top)


def zipped(name, **layers):
    with zipfile.ZipFile(name, "w") as archive:
        for stem, shape in layers.items():
            pyogrio.raw.write(
                f"{stem}.shp",
                shapely.to_wkb([shape]),
                [np.array([12.0])],
                ["clay"],
                geometry_type=shape.geom_type,
                crs="EPSG:28992",
            )
            for part in ("shp", "shx", "dbf", "prj"):
                archive.write(f"{stem}.{part}", f"survey 2024/{stem}.{part.upper()}")
            archive.writestr(f"__MACOSX/survey 2024/._{stem}.shp", "")


def test_a_zipped_shapefile(ws):
    zipped("p.zip", p=shapely.Point(200_000, 500_000))
    ws("load points p.zip --survey s")
    assert ws.rows(STORED) == [("200000 500000", 12, None, 200_000, 500_000)]
    zipped("both.zip", p=shapely.Point(200_000, 500_000), soils=box(0, 100))
    assert "survey 2024/soils.SHP. Choose one with --layer" in ws.refusal("load map both.zip --name m")
    ws("load map both.zip --name m --layer soils")
    assert ws.rows(AREAS) == [(None, 1)]
    ws.write("cut.zip", (ws.folder / "p.zip").read_bytes()[:-30])
    assert "cannot be unpacked" in ws.refusal("load points cut.zip --survey s")


@pytest.mark.parametrize(("name", "value"), [("a.kml", "clay"), ("a.kmz", "clay"), ("a.gpx", "cmt")])
def test_waypoints_bring_their_names_dates_and_crs(ws, name, value):
    ws.write("a.kml", KML)
    ws.write("a.gpx", GPX)
    with zipfile.ZipFile("a.kmz", "w") as archive:
        archive.writestr("doc.kml", KML)
    said = ws(f"load points {name} --survey s --value clay={value}")
    assert ws.rows(STORED) == [("P1", 12, "2024-05-03", 155_000, 463_000)]
    assert ("track_points" if name == "a.gpx" else "left out 1 feature") in said


def test_the_polygons_of_a_kml_file(ws):
    ws.write("a.kml", KML)
    ws("load map a.kml --name m --map-unit Name")
    assert ws.rows(AREAS) == [("field", approx(76.1, abs=0.1))]
    ws.write("b.kml", KML.replace("<kml ", '<!DOCTYPE kml [<!ENTITY e "x">]><kml '))
    assert "not plain" in ws.refusal("load map b.kml --name m")


def test_curved_and_multi_surface_polygons(ws):
    circle = "CURVEPOLYGON(CIRCULARSTRING(200000 500000,200200 500000,200000 500000))"
    square = "MULTISURFACE(((201000 500000,201100 500000,201100 500100,201000 500100,201000 500000)))"
    ws.write("c.csv", f'unit,WKT\nround,"{circle}"\nsquare,"{square}"\n')
    subprocess.run(["ogr2ogr", "-a_srs", "EPSG:28992", "-nlt", "MULTISURFACE", "c.gpkg", "c.csv"], check=True)
    assert "Curved edges" in ws("load map c.gpkg --name m --map-unit unit")
    assert ws.rows(AREAS) == [("round", approx(math.pi, rel=2e-5)), ("square", 1)]
    assert "bis load map c.gpkg" in ws("inspect c.gpkg")


@pytest.mark.parametrize("ids", [{}, {"id": ["a", "a", "b"]}, {"id": ["a", "b", "c"]}])
def test_a_polygon_that_is_there_twice_counts_once(ws, ids):
    said = ws.load_map("m", [box(0, 100), box(0, 100).reverse(), box(100, 200)], map_unit=["A", "A", "B"], **ids)
    assert ("1 duplicate" in said, "1.0000 ha" in said, ws.rows(AREAS)) == (True, True, [("A", 1), ("B", 1)])


def test_an_overlap_of_one_unit_or_a_sliver_counts_once(ws):
    said = ws.load_map("m", [box(0, 100), box(50, 150), box(149.5, 250)], map_unit=["A", "A", "B"])
    assert "overlap, by 0.5050 ha: 1 and 2 (0.5000 ha)" in said
    assert ws.rows(AREAS) == [("A", 1.5), ("B", 1)]


def test_an_overlap_of_different_units_needs_a_rule(ws):
    ws.write_map("m.gpkg", [box(0, 300), box(100, 200), box(250, 400)], map_unit=["A", "B", "C"])
    assert "overlap, by 1.5000 ha" in ws.refusal("load map m.gpkg --name m")
    for rule, right in {
        "first": {"A": 3, "C": 1},
        "last": {"A": 1.5, "B": 1, "C": 1.5},
        "smallest": {"A": 1.5, "B": 1, "C": 1.5},
    }.items():
        ws(f"load map m.gpkg --name m --overlaps {rule}")
        assert dict(ws.rows(AREAS)) == right
    ws.write_map("m.gpkg", [box(0, 100)] * 2, map_unit=["A", "B"])
    assert "overlap, by 1.0000 ha" in ws.refusal("load map m.gpkg --name m")


def test_named_areas_may_lie_inside_each_other(ws):
    assert "do not add up their areas" in ws.load_map("m", [box(0, 300), box(0, 100)], id=["farm", "field"])
    assert ws.rows("select polygon, area_ha from report.map_polygon order by 1") == [("farm", 3), ("field", 1)]


def test_a_map_in_degrees_is_not_taken_for_metres(workspace):
    ws = workspace(32736)
    ws.write_map("m.gpkg", [shapely.box(33.1, -13.9, 33.2, -13.8)], srid=32736)
    assert "looks like degrees" in ws.refusal("load map m.gpkg --name m")
    assert "Warning" in ws("load map m.gpkg --name m --crs EPSG:4326")
