"""A whole job in one file, shapefiles, and a report on several jobs. The data is simulated."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely
from pytest import approx

from bis.formats.gis import drawing
from bis.stats.geometry.grid import Grid


@pytest.mark.exhaustive
def test_a_zip_file_holds_the_whole_job(small_survey):
    small_survey("export k client.zip")
    zipfile.ZipFile("client.zip").extractall("client")
    with rasterio.open("client/k_p05.tif") as file:
        assert np.array_equal(file.read(1), small_survey.cells("k/p05"), equal_nan=True)
    sheets = pd.read_excel("client/k.xlsx", sheet_name=None)
    assert (
        list(sheets["areas"]["mean"]) == list(small_survey.table("k/areas")["mean"])
        and "geometry" not in sheets["areas"]
    )
    assert all(Path("client", place.split()[-1]).exists() for place in sheets["What is here"]["where"] if "." in place)
    assert set(pyogrio.list_layers("client/k.gpkg")[:, 0]) == {"k_areas", "k_cross_validation"}
    assert Path("client/k_mean.qml").exists() and "Soil Institute" in Path("client/k.html").read_text()
    assert "Name the job, k" in small_survey.refusal("export k/mean one.zip")


def test_a_polygon_has_the_name_that_its_file_gives_it(ws):
    ws.load_map("bog", [shapely.Point(200_000, 500_000).buffer(50)], NAME=["West Moss"])
    assert list(ws.table("bog")["name"]) == ["West Moss"]


def test_a_long_outline_goes_to_a_shapefile_and_not_to_a_workbook(ws):
    outline = shapely.Point(200_000, 500_000).buffer(500, 2000)
    ws.load_map("bog", [outline], "--label name=naam --label a_very_long_title=naam", naam=["Fochteloërveen"])
    for suffix in ("xlsx", "csv", "shp", "shp"):
        ws(f"export bog out.{suffix}")
    assert (
        list(pd.read_excel("out.xlsx").columns)
        == list(pd.read_csv("out.csv").columns)
        == ["id", "map_unit", "name", "a_very_long_title"]
    )
    facts, _, shapes, columns = pyogrio.raw.read("out.shp")
    assert facts["crs"] == "EPSG:28992" and columns[2][0] == "Fochteloërveen"
    assert shapely.from_wkb(shapes[0]).area == approx(outline.area)
    assert list(pd.read_csv("out.columns.csv").iloc[-1]) == [facts["fields"][-1], "a_very_long_title"]
    ws.load("id,x,y,clay\n007,200000,500000,<5\n", "--survey s")
    ws("export observations clay.shp")
    assert pyogrio.read_info("clay.shp")["features"] == 1


@pytest.mark.exhaustive
def test_a_report_on_several_jobs_has_none_of_our_words(small_survey):
    said = small_survey.run('name = "zones"\nmethod = "reclassify"\nsource = "k/mean"\nbreaks = [25]')
    assert "too little land at either extreme" in said
    small_survey("report k zones both.html")
    page = Path("both.html").read_text()
    assert page.count("<article") == 2 and "All together" in page
    assert not [words for words in ("the layer", "Without itself", "× ha", "`") if words in page]


def test_the_scale_bar_covers_no_data():
    cells = np.ones((10, 10))
    figure = drawing.raster_map(Grid(0, 100, 10, 10, 10, 10, 28992), cells, drawing.Legend(""), "Title", "")
    figure.draw_without_rendering()
    (bar,) = figure.axes[0].artists
    assert not bar.get_window_extent().overlaps(figure.axes[0].get_window_extent())
