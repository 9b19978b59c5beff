"""`bis map`, on a simulated field."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import shapely

import bis


@pytest.fixture
def cored(ws):
    east, south = np.random.default_rng(0).uniform(0, 400, (2, 14))
    rows = pd.DataFrame({"id": range(14), "x": 200_000 + east, "y": 500_000 - south, "clay": (15 + east / 40).round(1)})
    ws.load(pd.concat([rows.assign(top=0, bottom=30), rows.assign(top=30, bottom=60)]), "--survey s", "profiles")
    slope = np.add.outer(np.zeros(40), np.arange(40.0))
    for name, cells in {"slope": slope, "corner": slope[:15, :15], "mask": slope * 0}.items():
        ws.load_raster(name, cells)
    return ws


@pytest.mark.exhaustive
def test_it_explains_its_choices_and_leaves_an_ordinary_job(cored):
    cored.load_map("field", [shapely.box(200_000, 499_600, 200_400, 500_000)], id=["a"])
    said = cored("map clay --within field --cell 20 --areas field")
    for words in ("top 30 cm is mapped", "cover the area: slope.", "corner (it has a value at", "mask (it is the same"):
        assert words in said
    assert "Over its cells the map is off by" in said and (cored.folder / "clay.png").stat().st_size > 10_000
    keys = tomllib.loads((cored.folder / "clay.toml").read_text())
    assert (keys["grid"], keys["covariates"], keys["depth"]) == ({"within": "field", "cell": 20}, ["slope"], [0, 30])
    assert cored.table("clay/areas").mapped_ha[0] == 16
    assert "Nothing changed" in cored("run clay.toml") and "Nothing changed" in cored(
        "map clay --within field --cell 20 --areas field"
    )
    assert "Made clay@2" in cored("map clay --no-covariates --cell 20 --depth 30 60")
    assert "covariates" not in (cored.folder / "clay.toml").read_text()

    edited = (cored.folder / "clay.toml").read_text() + "neighbours = 5\n"
    cored.write("clay.toml", edited)
    assert "--name" in cored.refusal("map clay") and (cored.folder / "clay.toml").read_text() == edited


def test_what_it_cannot_do_is_refused_and_leaves_no_files(cored):
    cored.write("mine.png", "a photograph")
    cored.run('name = "old"\nmethod = "reclassify"\nsource = "slope"\nbreaks = [5.0]')
    for options, words in {
        "clai": "Did you mean 'clay'",
        "sand": "no observations of sand",
        "clay --depth 100 200": "no observations of clay",
        "clay --depth 30 0": "the bottom must be below the top",
        "clay --depth 0 30 --standard-depths": "not both",
        "clay --survey t": "survey",
        "clay --within nowhere": "nowhere",
        "clay --covariate slop": "Did you mean 'slope'",
        "clay --name mine": "would replace mine.png",
        "clay --name old": "another job called old",
        "clay --name ../up": "cannot name a job",
    }.items():
        assert words in cored.refusal(f"map {options}")
    assert not list(cored.folder.glob("clay.*"))


@pytest.mark.exhaustive
def test_python_makes_the_same_job_without_files(cored):
    with bis.connect(cored.url) as soil:
        done = soil.map("clay", surveys="s", cell=20, covariates="slope")
    assert done.metrics["cv_map.r2"] > 0.5 and not list(cored.folder.glob("clay.*"))
    assert "Nothing changed" in cored("map clay --survey s --cell 20 --covariate slope")


@pytest.mark.parametrize("number", ["nan", "inf", "1e999"])
def test_an_option_that_is_no_finite_number_is_refused(cored, number):
    for options in (f"--cell {number}", f"--depth 0 {number}"):
        done = cored.attempt(f"map clay {options}")
        assert done.exit_code and re.search("number|range", done.stderr)


@pytest.mark.exhaustive
def test_a_map_of_the_same_points_is_no_covariate(cored, workspace):
    cored("map clay --name first --cell 10 --no-covariates")
    cored("export first/mean old.tif")
    cored("load raster old.tif --name old")
    cored.run('name = "bent"\nmethod = "calculate"\nexpression = "2 * a"\ninputs = {a = "old"}\nunit = "%"')
    cored("map clay --name again --cell 10")
    assert "old" not in tomllib.loads((cored.folder / "again.toml").read_text())["covariates"]
    for name in ("old", "first/mean", "bent/mean"):
        assert "made from the same values at 14 sites" in cored.refusal(f"map clay --name third --covariate {name}")
    elsewhere = workspace()
    elsewhere("load raster old.tif --name old")
    elsewhere("load profiles sheet.csv --survey s")
    assert "old (" in elsewhere("map clay --name fourth --cell 10")
