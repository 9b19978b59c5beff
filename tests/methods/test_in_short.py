"""What the first sentences of a report say of the data behind a result. The data is simulated."""

import pytest
from support import key_world
from support.farmland import CLAY, HEIGHT, cores
from support.key_cases import VARIANTS

from bis.errors import BisError
from bis.reporting.answers import in_short
from bis.store.jobs import run_records

pytestmark = pytest.mark.exhaustive


@pytest.fixture(scope="module")
def soil(databases, tmp_path_factory):
    with key_world.connected(databases, tmp_path_factory.mktemp("in_short")) as connection:
        yield connection


def said(soil, name, **keys):
    soil.run({"name": name} | keys)
    return list(map(str, in_short(soil._database, run_records.find_run(soil._database, name))))


def test_a_map_of_stocks_has_their_depth_and_only_the_cores_that_it_used(soil):
    keys = {"method": "kriging", "points": "stocks/points", "grid": "height", "variogram": key_world.GIVEN}
    cores = soil.table("stocks/points").query("survey == 'b' and observed_on.str.startswith('2010')")
    opening, answer = said(soil, "old", property="stock", surveys=["b"], years=[2010, 2010], **keys)
    assert f"It rests on {len(cores)} sites of the survey “b”, sampled in 2010." in opening
    assert answer.startswith("At a depth of 0 to 30 cm, the mapped carbon stock")

    opening, answer = said(soil, "doubled", method="calculate", expression="2 * a", inputs={"a": "old"}, unit="t/ha")
    assert f"It rests on {len(cores)} sites of the survey “b”, sampled in 2010." in opening
    assert answer.startswith("At a depth of 0 to 30 cm, the")


def test_sites_that_lack_a_covariate_are_not_counted(soil):
    keys = {"method": "kriging", "property": "bedrock_depth", "grid": "height", "variogram": key_world.GIVEN}
    opening = said(soil, "northern", covariates=["north"], **keys)[0]
    used = len(soil.table("northern/cross_validation"))
    assert used < 60
    assert f"It rests on {used} sites" in opening
    for name, more in (("held", {"hold_model": True}), ("untested", {"evaluate": False})):
        assert f"It rests on {used} points from the " in said(soil, name, covariates=["north"], **keys | more)[0]


def test_each_depth_has_its_own_sites_and_share_of_guesses_and_blocks_are_explained(ws):
    rows = cores()
    ws.load(rows[(rows.x < 200_200) & ((rows.top == 0) | (rows.y > 499_750))], "--survey west", "profiles")
    ws.load_raster("height", HEIGHT)
    ws.run(f'name = "clay"\ndepths = [[0, 30], [30, 60]]\nblock = 20\n{CLAY}')
    ws("report clay clay.html")
    page, metrics = (ws.folder / "clay.html").read_text(), ws.metrics("clay")
    assert f"This rests on {len(ws.table('clay/cross_validation_30_60'))} of the sites." in page
    assert f"On {metrics['cells.0_30.not_applicable'] / HEIGHT.size:.0%} of the land, which is hatched" in page
    assert "the mean of a square of 20 m" in page and "At nine spots in ten" not in page


def test_a_version_that_was_pruned_says_so(soil):
    keys = {"method": "kriging", "property": "bedrock_depth", "grid": "height", "variogram": key_world.GIVEN, "keep": 1}
    for neighbours in (8, 9):
        said(soil, "pruned", neighbours=neighbours, **keys)
    assert "were pruned" in in_short(soil._database, run_records.find_run(soil._database, "pruned@1"))[1]


def test_a_change_rests_on_both_rounds(soil):
    data = said(soil, "change", method="stock_change", **VARIANTS["stock_change"]["pairs"])[1]
    assert "sampled from 2010 to 2020" in data


def test_a_baseline_opens_with_its_mean(soil):
    answer, data = said(soil, "base", method="baseline", **VARIANTS["baseline"]["points"])
    assert answer.startswith("The design-based mean is")
    assert "of the survey “a”" in data and data.endswith("Its depth is 0 to 30 cm.")


def test_each_fraction_of_a_texture_has_its_own_accuracy_and_an_adapted_map_is_told_once(soil):
    paragraphs = said(soil, "texture", method="texture", **[*VARIANTS["texture"].values()][-1])[1:]
    errors = dict(soil.sql("select name, value from report.metric where job = 'texture'").to_numpy())
    assert f"off by {errors['cv_map.silt.mae']:.3g} percentage points" in paragraphs[1]
    assert f"{errors['cv_map.class.right']:.0%} of the time" in paragraphs[3]
    assert len(in_short(soil._database, run_records.find_run(soil._database, "adapted"))) == 2


def test_a_map_is_not_checked_by_the_labels_of_the_sites_behind_it(soil):
    classes = {"1": ["mineral"], "2": ["peat", "peaty"]}
    soil.run({"name": "two", "method": "reclassify", "source": "groups/order", "classes": classes})
    keys = VARIANTS["validate"]["label"] | {"map": "two/classes"}
    with pytest.raises(BisError, match="went into 'two/classes', so they cannot test it"):
        said(soil, "checked", method="validate", **keys)
