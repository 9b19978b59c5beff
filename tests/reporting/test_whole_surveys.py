"""Surveys out to aqp and ISO 28258 and back, and their credits. All the data is made up."""

import json
import re
import shutil
import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
from conftest import ROOT
from PIL import Image
from support.programs import program

from bis.soil.munsell import screen_colour

PROFILES = """id,lon,lat,date,top,bottom,hz,is_peat,soil_code,clay,colour,wet,zn,zn_sd,label:land use
007,5.1,52.1,2018-04,-3,0,Oi,yes,Hn21,,10YR 2/1,poor,,,grass
007,5.1,52.1,2018-04,0,30,Ap,no,Hn21,12.345678901234,10yr3/2,poor,<0.5,,grass
007,5.1,52.1,2018-04,30,,C,no,Hn21,20-30,N 5/,poor,>100,,grass
007,5.1,52.1,2020-05-06,0,25,Ap,no,,13,,good,40,2.5,grass
=b,5.11,52.1,,0,40,"A,é",,,8,,,1e-05,,
"""
OPTIONS = "--value clay=clay --value colour_moist=colour --value wetness=wet --value zinc=zn --sd zinc=zn_sd"
VIEWS = {
    "survey": "survey, sites, is_probability_sample, title, owner, licence, citation",
    "site": "survey, site, stratum, primary_unit, outcome, labels::text, accuracy_m, st_x(geom), st_y(geom)",
    "profile": "survey, site, observed_on, date_precision, soil_code",
    "horizon": "survey, site, observed_on, top_cm, bottom_cm, designation, texture, peat_type, is_peat, parts",
    "observation": "survey, site, property, kind, value, lower, upper, class, unit, sd, top_cm, bottom_cm, "
    "observed_on, date_precision, lab_method, replicate",
}
FURTHER = {
    "site": "site, delivered_x, delivered_y, delivered_crs",
    "observation": "site, typed, typed_unit",
    "aliquot": "survey, site, aliquot, observed_on, top_cm, bottom_cm, storage",
    "stratum": "*",
    "property": "*",
}


def content(ws, views):
    return {view: sorted(ws.rows(f"select {columns} from report.{view}"), key=str) for view, columns in views.items()}


@pytest.fixture
def farm(ws):
    ws("property add zinc --unit mg/kg --min 0 --description 'Total zinc'")
    ws("property add wetness --classes poor,good --ordered --whole-profile")
    ws.load(PROFILES, f"--survey farm --crs EPSG:4326 --designation hz {OPTIONS} --method clay=pipette", "profiles")
    ws("survey set farm --title 'A <farm>' --owner 'Soil Institute' --licence CC-BY-4.0 --citation 'Report 7 (2021)'")
    return ws


@pytest.fixture
def archive(farm):
    samples = "id,date,top,bottom,aliquot,storage,oc\n007,2018-04,0,10,A1,shelf,2.5\n007,2018-04,5,40,A2,,1.5\n"
    farm.load(samples + "007,2018-04,15,15,A3,,2\n", "--survey farm --value organic_carbon=oc:%")
    farm.load(
        "id,date,top,bottom,oc\n007,2018-04,0,10,26\n007,2018-04,0,10,25\n",
        "--survey farm --value organic_carbon=oc:g/kg --replicates",
    )
    sites = "id,x,y,stratum,outcome,soil_code\n007,150000,450000,a,sampled,Zn\nx,150100,450000,a,refused,\n"
    farm.load(sites, "--survey other")
    farm.rows("update report.site set site = 'NA' where site = 'x'")
    farm.load("stratum,area_ha\na,12.5\n", "--survey other", "strata")
    return farm


@pytest.mark.exhaustive
def test_the_geopackage_loads_into_a_new_database_as_the_same_data(archive, workspace):
    archive("export iso28258 all.gpkg")
    new = workspace()
    assert "Warning" not in new("load profiles all.gpkg")
    assert content(new, VIEWS) == content(archive, VIEWS) and content(new, FURTHER) == content(archive, FURTHER)
    assert "Nothing changed" in new("load profiles all.gpkg") and "Nothing changed" in archive("load profiles all.gpkg")
    new("undo 2")
    assert new.value("select count(*) from report.survey") == 0


@pytest.mark.exhaustive
def test_the_geopackage_has_sound_relations_and_gdal_opens_it(archive):
    archive("export iso28258 farm.gpkg --survey farm")
    with closing(sqlite3.connect("farm.gpkg")) as package:
        assert not package.execute("pragma foreign_key_check").fetchall()
        query = "select type, count(*) from element group by 1 order by 1"
        assert package.execute(query).fetchall() == [("horizon", 5), ("layer", 3)]
    listed = subprocess.run(
        ["ogrinfo", "-so", "farm.gpkg", "plot", "result"], capture_output=True, text=True, check=True
    )
    assert "Feature Count: 2\n" in listed.stdout and "28992" in listed.stdout and not listed.stderr


@pytest.mark.exhaustive
def test_the_geopackage_goes_into_another_crs_and_under_another_name(farm, workspace):
    farm("export iso28258 farm.gpkg")
    new = workspace(32631)
    new("property add zinc --unit g/kg")
    new("load profiles farm.gpkg --survey copy")
    place = "select st_x(st_transform(geom, 4326)) from report.site where site = '007'"
    assert new.value(place) == pytest.approx(5.1, abs=1e-4)
    assert new.value("select max(value) from report.observation where property = 'zinc' and survey = 'copy'") == 0.04
    assert "Remove --x" in new.refusal("load profiles farm.gpkg --x a")


@pytest.mark.exhaustive
def test_a_damaged_geopackage_is_refused(farm, workspace):
    farm("export iso28258 farm.gpkg")
    new = workspace()
    for edit, complaint in [
        ("delete from profile where profile_id = 1", "refers to a profile that is not there"),
        ("update result set value = 400 where value = 13", "clay"),
        ("update result set class = 'damp' where class = 'good'", "is not a class of wetness"),
        ("alter table result drop column sd", "lacks a column"),
    ]:
        shutil.copy("farm.gpkg", "damaged.gpkg")
        with closing(sqlite3.connect("damaged.gpkg")) as package, package:
            package.execute(edit)
        assert complaint in new.refusal("load profiles damaged.gpkg"), edit


@pytest.mark.exhaustive
def test_a_survey_of_bare_sites_goes_out_and_back(ws, workspace):
    ws.load("id,x,y\na,150000,450000\n", "--survey s")
    ws("export iso28258 s.gpkg")
    ws("export aqp s.csv")
    new = workspace()
    new("load profiles s.gpkg")
    assert content(new, VIEWS) == content(ws, VIEWS)


@pytest.mark.exhaustive
def test_the_tables_for_aqp_load_back(farm, workspace):
    farm("export aqp farm.csv")
    horizons = pd.read_csv("farm_horizons.csv")
    assert list(horizons.loc[2, ["top", "bottom", "clay.above", "clay.below", "zinc.above"]]) == [30, 40, 20, 30, 100]
    assert np.isnan(horizons.clay[2]) and list(horizons.filter(like="colour_moist").loc[1]) == [
        "10YR 3/2",
        "10YR",
        3,
        2,
    ]
    new = workspace()
    assert "property add" in new.refusal("load profiles farm_sites.csv farm_horizons.csv")
    new("property add wetness --classes poor,good")
    new("load profiles farm_sites.csv farm_horizons.csv")
    assert content(new, VIEWS) == content(farm, VIEWS)


@pytest.mark.exhaustive
def test_samples_at_other_depths_than_the_horizons_cut_them_and_are_told_of(archive):
    said = archive("export aqp all.csv")
    assert all(words in said for words in ("1 profile: Their horizons", "1 result: They are of a point", "their mean"))
    first = pd.read_csv("all_horizons.csv").query("profile_id == 'farm 007 2018-04'")
    assert list(first.top) == [-3, 0, 5, 10, 30, 40] and list(first.designation) == ["Oi", "Ap", "Ap", "Ap", "C", "C"]
    assert list(first.organic_carbon.fillna(0)) == pytest.approx([0, 25.5, (26 + 25 + 15) / 3, 15, 15, 0])


@pytest.mark.exhaustive
def test_aqp_itself_takes_the_tables(archive):
    rscript = program("Rscript")
    if not rscript or subprocess.run([rscript, "-e", "library(aqp)"], capture_output=True).returncode:
        pytest.skip("R's package aqp is not installed. `make test-exhaustive` installs it, if it has micromamba.")
    archive("export aqp new.csv --survey farm")
    recipe = re.search(r"```r\n(.*?)```", (ROOT / "docs/exchange.md").read_text(), re.S)[1]
    script = (
        recipe
        + """
        writeLines("profile_id,top\\n1.1,0\\n1.10,0", "ids.csv"); stopifnot(!anyDuplicated(read("ids.csv")$profile_id))
        cat(length(soil), all(checkHzDepthLogic(soil)$valid), is.numeric(soil$clay), sort(soil$wetness), "\\n")
        colour <- munsell2rgb(soil$colour_moist.hue, soil$colour_moist.munsell_value, soil$colour_moist.chroma)
        cat(col2rgb(colour[which(soil$colour_moist == "10YR 3/2")[1]]))"""
    )
    archive.write("recipe.R", script)
    lines = subprocess.run([rscript, "recipe.R"], capture_output=True, text=True, check=True).stdout.splitlines()
    assert lines[0].split() == ["3", "TRUE", "TRUE", "good", "poor"]
    assert list(map(int, lines[1].split())) == pytest.approx(list(bytes.fromhex(screen_colour("10YR 3/2")[1:])), abs=8)


@pytest.mark.exhaustive
def test_every_export_names_the_surveys_behind_it(ws):
    random = np.random.default_rng(0)
    for survey in ("north", "south", "unused"):
        xy = random.uniform(0, 200, (12, 2)).round(1) + np.array([200_000, 499_800])
        ws.load(pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "clay": random.uniform(5, 30, 12)}), f"--survey {survey}")
    ws.load_raster("flat", np.ones((20, 20)))
    ws.run('name = "k"\nmethod = "kriging"\nproperty = "clay"\ngrid = "flat"\nsurveys = ["north", "south"]')
    ws.run('name = "twice"\nmethod = "calculate"\nexpression = "a * 2"\ninputs = {a = "k"}\nunit = "%"')
    ws("survey set north --owner 'Soil <Institute>' --license CC-BY-4.0")
    assert ws.state("k") == "current" and "Nothing changed" in ws("survey set north --licence CC-BY-4.0")
    assert ws.rows("select survey, licence from report.credits('twice/mean')") == [
        ("north", "CC-BY-4.0"),
        ("south", None),
    ]
    for command in (
        "twice/mean m.tif",
        "k/mean m.png",
        "k/mean m.pdf",
        *(f"k/cross_validation t.{suffix}" for suffix in ("csv", "xlsx", "gpkg", "gpx")),
    ):
        ws(f"export {command}")
    ws("report twice r.html")
    with rasterio.open("m.tif") as raster, Image.open("m.png") as picture:
        assert [credit["survey"] for credit in json.loads(raster.tags()["surveys"])] == ["north", "south"]
        texts = [raster.tags()["TIFFTAG_COPYRIGHT"], picture.info["Description"]]
    texts += [(ws.folder / name).read_text() for name in ("t.csv.credits.txt", "t.gpx", "r.html")]
    texts += [
        str(pyogrio.read_info("t.gpkg")["layer_metadata"]),
        pd.read_excel("t.xlsx", "credits", engine="openpyxl").to_csv(),
    ]
    assert all("CC-BY-4.0" in text and "south" in text and "unused" not in text for text in texts)
    assert "Soil &lt;Institute&gt;" in texts[4]
    for suffix in ("xlsx", "gpkg", "csv"):
        ws(f"export observations o.{suffix}")
        assert "Nothing changed" in ws(f"load points o.{suffix}")
    ws("survey set north --owner ''")
    ws("delete north --reason withdrawn")
    assert ws.rows("select survey, owner, licence from report.credits('k/mean')")[0] == ("north", None, "CC-BY-4.0")
