"""Two maps side by side, versions, thresholds, classes and backgrounds. The data is simulated."""

import io
import math

import numpy as np
import pyproj
import pytest
from matplotlib.image import imread, imsave
from playwright.sync_api import expect
from support.farmland import CLAY, HEIGHT, cores, fill_farm
from support.served import serving

pytestmark = pytest.mark.exhaustive
TOPSOIL = f'name = "clay"\ndepth = [0, 30]\n{CLAY}'


def test_two_maps_share_a_scale_that_covers_both_and_each_answers_for_the_area(farm, opened):
    farm.load(cores(2010, 2).assign(clay=lambda rows: rows.clay + 20), "--survey old", "profiles")
    for name, year in (("old", 2010), ("new", 2024)):
        farm.run(f'name = "{name}"\nyears = [{year}, {year}]\ndepth = [0, 30]\nareas = "fields"\n{CLAY}')
    user = opened()
    user.open("map?product=new/mean&beside=old/mean&polygons=fields&polygon=east")
    for index, name in enumerate(("new", "old")):
        mean = farm.table(f"{name}/areas").set_index("id").loc["east", "mean"]
        expect(user.page.locator(".figures").nth(index)).to_contain_text(f"{mean:.3g}")
    first, second = user.page.locator(".ends").all_inner_texts()
    low, _, high = (end.strip("≤≥ ") for end in first.splitlines())
    assert first == second
    assert float(low) < np.nanpercentile(farm.cells("new/mean"), 10)
    assert float(high) > np.nanpercentile(farm.cells("old/mean"), 90)
    user.look("side-by-side")


def test_a_layer_that_the_latest_version_lacks_opens_its_last_with_that_lineage(farm, opened):
    farm.run("above = [26]\n" + TOPSOIL)
    farm.run(TOPSOIL)
    user = opened()
    user.choose("Layer", "clay/above_26")
    user.sees("The latest version lacks this layer. This is version 1.")
    user.look("lacking")
    user.press("Its accuracy and lineage")
    user.sees("Version 2 is the latest.")
    expect(user.page.get_by_role("img", name="Lineage")).to_contain_text("run 1,")


def test_a_threshold_stays_with_its_unit_and_classes_are_counted(farm, opened):
    farm.load(cores().rename(columns={"clay": "organic_carbon (g/kg)"}), "--survey carbon", "profiles")
    farm.run(TOPSOIL)
    farm.run(TOPSOIL.replace('"clay"', '"organic_carbon"'))
    classes = (HEIGHT > 1).astype("uint8")
    farm.load_raster("cover", classes, "--categorical")
    user = opened()
    user.open("map?product=clay/mean&polygons=fields&polygon=west&above=26")
    user.sees("Above 26 %")
    user.choose("Map", "Organic carbon, 0–30 cm")
    user.sees("Mean (g/kg)")
    expect(user.control("Threshold")).to_have_value("")
    expect(user.page.locator(".figures")).not_to_contain_text("Above")
    user.choose("Map", "cover")
    expect(user.page.locator(".figures")).to_contain_text(f"Class 1 (ha){classes[:, :25].sum() / 100:.3g}")
    user.look("classes")


def test_a_street_map_is_one_choice_away_and_lies_where_it_should(logins, visit):
    """The tiles are made here: red west of the line between the two fields, and blue east of it."""
    fill_farm(logins["analyst"])
    longitude, _ = pyproj.Transformer.from_crs(28992, 4326, always_xy=True).transform(200_250, 499_800)

    def answer(route):
        zoom, column, _ = map(int, route.request.url.split("/")[-3:])
        is_east = ((column + np.arange(0.5, 256) / 256) / 2**zoom - 0.5) * 360 > longitude
        imsave(file := io.BytesIO(), np.where(is_east[:, None], [0.0, 0, 1], [1.0, 0, 0])[None].repeat(256, axis=0))
        route.fulfill(body=file.getvalue(), content_type="image/png")

    with serving(logins["owner"], "--base-map http://127.0.0.1:1/{z}/{x}/{y} Streets") as address:
        user = visit(f"{address}#map?product=sites&view=200250_499800_0")
        user.page.route("http://127.0.0.1:1/**", answer)
        user.sign_in(logins["reader"])
        place, background = user.page.locator(".map").first, user.control("Background").first

        def blue_share():
            user.settle()
            red, green, blue = np.moveaxis(imread(io.BytesIO(place.screenshot()))[..., :3], -1, 0)
            is_blue, is_red = blue - red > 0.3, red - green > 0.5
            return is_blue.sum() / (is_blue | is_red).sum() if is_blue.any() else math.nan

        expect(background).to_contain_text("OpenStreetMap")
        expect(place.locator("canvas.leaflet-tile").first).to_be_attached()
        assert blue_share() == pytest.approx(0.5, abs=0.01)
        background.select_option("No background")
        assert math.isnan(blue_share())
