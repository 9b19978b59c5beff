"""The controls for a job's keys, and the check of a job before it is queued. The data is simulated."""

import pytest
from playwright.sync_api import expect
from support.farmland import CLAY, cores

from bis.errors import BisError
from bis.methods import method_module, method_names
from bis.runs.job_keys import keys_of
from bis.web.job_forms import control_of, typed_value

MAP = f'name = "map"\n{CLAY}'


def key_of(method, path):
    return next(key for key in keys_of(method_module(method).Parameters) if ".".join(key.path) == path)


@pytest.mark.parametrize(
    ("keys", "cause", "remedy"),
    [
        (
            "depth = [100, 200]",
            "None covers enough of 100 to 200 cm: the 90 stored were measured at 0 to 30, 30 to",
            "depth",
        ),
        ("depth = [0, 30]\nyears = [2015, 2015]", "None is from 2015: the 90 stored are from 2024.", "years"),
        ('depth = [0, 30]\nsurveys = ["sandy"]', "The 90 stored values are in farm, and none is in sandy.", "surveys"),
        ('depth = [0, 30]\nlab_methods = ["pipette"]', "None is by pipette.", "lab_methods"),
    ],
)
def test_a_job_without_data_is_told_which_choice_excluded_it(farm, keys, cause, remedy):
    farm.load("id,x,y,sand (%)\na,200100,499900,60\n", "--survey sandy")
    said = farm.refused_job(MAP + keys)
    assert cause in said and f"Change {remedy}" in said.replace("`", "")


def test_a_property_without_data_is_told_apart(farm):
    assert "None is stored." in farm.refused_job(MAP.replace('"clay"', '"silt"') + "depth = [0, 30]")


def test_no_required_key_of_land_depth_years_or_data_is_a_text_box():
    in_text_boxes = {
        key.path[-1]
        for method in method_names()
        for key in keys_of(method_module(method).Parameters)
        if not key.is_table and control_of(key, method)["control"] == "text"
    }
    named = {"grid", "area", "depth", "depths", "years", "covariates", "property", "surveys", "survey", "map"}
    assert in_text_boxes & named == set()


@pytest.mark.parametrize(
    ("path", "text", "value"),
    [
        ("above", "10; 20.5", [10, 20.5]),
        ("above", "10, 20", [10, 20]),
        ("above", "[10, 20]", [10, 20]),
        ("above", "10", [10]),
        ("neighbours", "all", "all"),
        ("neighbours", "40", 40),
        ("lab_methods", "1998", ["1998"]),
        ("grid", '{within = "boundary", cell = 10}', {"within": "boundary", "cell": 10}),
    ],
)
def test_a_value_is_typed_plainly_or_as_in_a_job_file(path, text, value):
    assert typed_value(text, key_of("kriging", path), "kriging") == value


def test_a_broken_list_names_its_control():
    with pytest.raises(BisError, match="“Above” cannot be read"):
        typed_value("[10, ", key_of("kriging", "above"), "kriging")


@pytest.mark.exhaustive
def test_a_form_offers_what_has_data_and_a_wrong_choice_is_refused_before_it_is_queued(farm, opened):
    farm.load(cores(2015, 2), "--survey old", "profiles")
    user = opened()
    user.open("run?method=kriging")
    expect(user.control("Property").locator("option")).to_have_text(["Choose…", "clay"])
    user.sees("180 values at 0 to 30, 30 to 60 cm, from 2015, 2024")
    user.choose("Land to map", "fields")
    user.fill("Cell size (m)", 20)
    user.control("height").check()
    user.fill("Top (cm)", 0)
    user.fill("Bottom (cm)", 30)
    user.unfold("More options")
    user.fill("Year", 2016)
    user.press("Run")
    user.sees("None is from 2016")
    assert farm.value("select count(*) from bis.job") == 0
    user.page.get_by_role("button", name="“Years”").click()
    expect(user.control("Year")).to_be_focused()
    user.fill("Year", 2015)
    user.press("Run")
    user.sees("At a depth of 0 to 30 cm")
    stored = farm.value("select definition from report.job")
    chosen = {"grid": {"within": "fields", "cell": 20}, "covariates": ["height"], "years": [2015, 2015]}
    assert {key: stored[key] for key in chosen} == chosen
