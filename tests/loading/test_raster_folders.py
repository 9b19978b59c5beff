"""Several rasters in one load, and layers that hold nothing."""

import shlex
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio.shutil
import shapely

import bis

HEIGHTS = np.arange(64, dtype="float32").reshape(8, 8) / 4
CODES = np.tile(np.uint8([1, 2, 3, 7]), (8, 2))
PRODUCTS = "select name, version, unit, is_categorical from report.product where is_latest order by 1"


@pytest.fixture
def folder(ws):
    Path("maps/old").mkdir(parents=True)
    ws.write_raster("maps/Height 2018.TIF", HEIGHTS)
    ws.write_raster("maps/geology.tif", CODES)
    ws.write_raster("maps/cover.tif", CODES)
    ws.write("maps/cover.clr", "1 0 99 0 wood\n2 0 200 0 grass\n3 200 200 0 crops\n7 0 0 200 water\n")
    ws.write("maps/notes.txt", "Simulated.")
    ws.write("maps/._cover.tif", "What a Mac leaves on a stick.")
    ws.write_map("maps/units.gpkg", [shapely.box(200_000, 499_000, 201_000, 500_000)], code=["a"])
    return ws


def test_a_folder_is_one_revision(folder):
    said = folder("load raster maps --unit-for height_2018=m")
    assert "Passed over 1 sidecar of the rasters: cover.clr." in said
    assert "notes.txt, old/, units.gpkg" in said
    assert "add --categorical-for geology" in said
    assert folder.rows(PRODUCTS) == [
        ("cover", 1, None, True),
        ("geology", 1, None, False),
        ("height_2018", 1, "m", False),
    ]
    assert folder.value("select count(distinct revision) from report.product") == 1
    lineage = folder("lineage cover")
    assert "cover.clr" in lineage
    assert "geology.tif" not in lineage
    folder("undo 2")
    assert not folder.rows(PRODUCTS)


def test_loading_it_again_keeps_what_was_said_and_stores_only_what_changed(folder):
    folder("load raster maps --unit-for 'Height 2018.TIF=m' --categorical-for geology --continuous-for cover")
    assert "Nothing changed" in folder("load raster maps")
    folder.write_raster("maps/geology.tif", CODES + 1)
    said = folder("load raster maps")
    assert "left as they are: height_2018, cover." in said
    assert folder.rows(PRODUCTS) == [
        ("cover", 1, None, False),
        ("geology", 2, None, True),
        ("height_2018", 1, "m", False),
    ]
    assert folder.rows("select name from report.source_file where revision = 3") == [("geology.tif",)]


def test_all_faults_are_told_and_nothing_is_stored(folder):
    folder.write("maps/broken.tif", "No raster.")
    folder.write_raster("maps/bands.tif", [HEIGHTS, HEIGHTS])
    folder.write_raster("maps/empty.tif", HEIGHTS * np.nan)
    folder.write_raster("maps/old/cover.tif", HEIGHTS)
    said = folder.refusal("load raster maps maps/old absent.tif")
    assert "because of 5 faults" in said
    for fault in ("broken.tif cannot be read", "bands 1, 2", "empty.tif has no cells", "absent.tif does not exist"):
        assert fault in said
    assert "maps/cover.tif and maps/old/cover.tif would get the same name" in said


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("maps --name one", "names one raster, and there are 3"),
        ("maps --categorical-for geologie", "Did you mean 'geology'?"),
        ("maps --categorical-for cover --continuous-for cover.tif", "two kinds"),
        ("maps --unit-for m", "NAME=UNIT"),
        ("maps --categorical", "classes are whole numbers"),
        ("maps/old", "There is no raster in maps/old"),
    ],
)
def test_what_cannot_be_meant_is_refused(folder, arguments, cause):
    assert cause in folder.refusal(f"load raster {arguments}")


def test_python_takes_a_list_or_several_files(folder):
    with bis.connect(folder.url) as soil:
        assert soil.load_raster("maps", dry_run=True).changes.count("@1") == 3
        soil.load_raster(sorted(Path("maps").iterdir()), categorical_for=["geology"], unit_for={"height_2018": "m"})
        assert not soil.load_raster("maps/cover.tif", "maps/geology.tif", "maps/cover.tif").revision
    assert folder.rows(PRODUCTS) == [
        ("cover", 1, None, True),
        ("geology", 1, None, True),
        ("height_2018", 1, "m", False),
    ]


def test_inspect_prints_the_one_command(folder):
    said = folder("inspect maps")
    assert "geology.tif has only the whole values 1, 2, 3, 7. Are they classes?" in said
    assert said.splitlines()[-1] == "bis load raster maps --categorical-for cover"
    folder(shlex.join(shlex.split(said.splitlines()[-1])[1:]))
    assert len(folder.rows(PRODUCTS)) == 3


def test_the_covariates_of_cook_farm(workspace, data):
    ws = workspace(26911)
    ws("load raster data/cookfarm")
    assert [name for name, *_ in ws.rows(PRODUCTS)] == ["dem", "eca_fall", "eca_spring", "ndre_mean", "twi"]


def write_layer(name, layer, geometry_type, shapes=()):
    encoded = shapely.to_wkb(np.array(shapes, object)) if geometry_type else None
    place = {"geometry_type": geometry_type, "crs": "EPSG:28992"} if geometry_type else {}
    pyogrio.raw.write(name, encoded, [np.array(["a"] * len(shapes), object)], ["id"], layer=layer, **place)


@pytest.mark.parametrize(
    ("name", "geometry_type"),
    [("e.gpkg", "Point"), ("e.gpkg", "Polygon"), ("e.gpkg", None), ("e.shp", "Polygon"), ("e.geojson", "Point")],
)
def test_an_empty_layer_is_called_empty_by_every_load(ws, name, geometry_type):
    write_layer(name, "e", geometry_type)
    into_surveys = [f"load {kind} {name} --survey s" for kind in ("points", "profiles", "results", "strata")]
    as_products = [f"load {kind} {name} --name p" for kind in ("map", "table", "track", "raster")]
    for command in (f"inspect {name}", f"load codes {name}", *into_surveys, *as_products):
        assert "empty" in ws.refusal(command), command


def test_a_geopackage_without_layers_is_called_empty(ws):
    write_layer("e.gpkg", "e", None)
    with closing(sqlite3.connect("e.gpkg")) as package:
        package.executescript("drop table e; delete from gpkg_contents")
    assert "e.gpkg is empty: it has no layers" in ws.refusal("inspect e.gpkg")


def test_an_empty_layer_gives_way_to_one_with_rows(ws):
    write_layer("two.gpkg", "draft", "Point")
    write_layer("two.gpkg", "final", "Point", [shapely.Point(200_000, 500_000)])
    assert "read the layer final, and not draft" in ws("load points two.gpkg --survey s")
    said = ws.refusal("inspect two.gpkg --layer draft")
    assert "The layer draft of two.gpkg is empty: it has no rows. Choose another with --layer: final." in said
    assert "There is no layer" in ws.refusal("inspect two.gpkg --layer other")


def test_a_geopackage_of_a_raster_is_called_that(ws):
    ws.write_raster("r.tif", HEIGHTS)
    rasterio.shutil.copy("r.tif", "r.gpkg", driver="GPKG")
    assert "holds only a raster" in ws.refusal("load points r.gpkg --survey s")
    assert "bis load raster r.gpkg" in ws("inspect r.gpkg")
    assert "same name, r" in ws.refusal("load raster r.tif r.gpkg")
