"""Thresholds, areas, realisations and the next campaign, for every map method. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from pytest import approx
from scipy.special import ndtr

from benchmarks.calibration.world import all_centres, gaussian_field, square_grid

GRID = square_grid(24, 50)
CELLS = all_centres(GRID)
LEFT, BOTTOM, RIGHT, TOP = GRID.bounds
JOB = 'name = "m"\nproperty = "bedrock_depth"\nevaluate = false\n'
GIVEN = "variogram = {nugget = 10.0, partial_sill = 200.0, range = 200.0}\n"
KRIGING = JOB + 'method = "kriging"\ngrid = "land"\n'
METHODS = {
    "kriging": 'grid = "land"\ntransform = "log"',
    "two_step": 'grid = "land"\ncovariates = ["land"]\nsigns = {land = "-"}',
    "ensemble": 'grid = "land"\ntransform = "none"',
    "cubist_map": 'grid = "land"\ncovariates = ["land"]',
    "local_adaptation": 'map = "land"\nreach = 2000',
    "area_to_point": 'grid = "land"\nmap = "squares"\nsurveys = ["s"]',
}


def at(cells, **columns):
    return pd.DataFrame({"id": cells, "x": CELLS[cells, 0], "y": CELLS[cells, 1]} | columns)


def bands(ws, options="", product="m/realisations"):
    ws(f"export {product} drawn.tif {options}")
    with rasterio.open("drawn.tif") as file:
        return file.read()


@pytest.fixture
def truth(ws):
    trend = 80 + 10 * np.sin(CELLS[:, 0] / 200)
    values = trend + gaussian_field(np.random.default_rng(0), CELLS, 10, 200, 200)
    ws.load_raster("land", trend.reshape(24, 24), "--unit cm", size=50)
    sampled = np.random.default_rng(1).permutation(len(CELLS))[:70]
    ws.load(at(sampled, bedrock_depth=values[sampled].round(2)), "--survey s")
    halves = [shapely.box(LEFT + east_m, BOTTOM, LEFT + east_m + 600, TOP) for east_m in (0, 600)]
    ws.load_map("halves", halves, "--id id", id=["a", "b"])
    squares = [
        shapely.box(LEFT + x, TOP - y - 300, LEFT + x + 300, TOP - y)
        for y, x in np.mgrid[:1200:300, :1200:300].reshape(2, -1).T
    ]
    ws.load_map("squares", squares, "--value bedrock_depth=v", v=values.reshape(4, 6, 4, 6).mean(axis=(1, 3)).ravel())
    return values.reshape(24, 24)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.exhaustive
def test_layers_areas_and_realisations_tell_one_story(ws, truth, method):
    asked = 'above = [85, -1, 72.5]\nareas = "halves"\nrealisations = 400\nseed = 3\n'
    assert "with 90% limits" in ws.run(f'{JOB}{asked}method = "{method}"\n{METHODS[method]}')
    drawn, areas, chance = bands(ws), ws.table("m/areas"), ws.cells("m/above_85")
    assert np.abs((drawn > 85).mean(axis=0) - chance).mean() < 0.025
    assert np.mean((drawn > ws.cells("m/p05")) & (drawn < ws.cells("m/p95"))) == approx(0.9, abs=0.02)
    assert (ws.cells("m/above_minus1") == 1).all() and (ws.cells("m/above_72_5") >= chance).all()
    west, half = areas.iloc[0], drawn[:, :, :12]
    assert [west["mean"], west.above_85_ha] == approx([ws.cells("m/mean")[:, :12].mean(), chance[:, :12].sum() / 4])
    assert west.se == approx(half.mean(axis=(1, 2)).std(), rel=0.2)
    assert west.se > 1.5 * np.sqrt(half.var(axis=0).mean() / 288) or method == "area_to_point"
    assert west.p95 - west.p05 == approx(3.29 * west.se, rel=0.12) and west.volume_m3_p95 == approx(7200 * west.p95)
    assert west.above_85_ha_p05 < west.above_85_ha < west.above_85_ha_p95 and west.above_minus1_ha_p05 == 72
    assert ws.value("select count(*) from report.product_rows('m/areas')") == 2
    ws("reproduce m")


@pytest.mark.exhaustive
def test_realisations_are_those_of_their_version_and_can_be_had_one_by_one(ws, truth, monkeypatch):
    ws.run(KRIGING + GIVEN + "realisations = 130\nneighbours = 12")
    first, checksum = bands(ws), ws.checksums("m")["realisations"]
    assert len(np.unique(first[:, 0, 0])) == 130 and ws.value("select count(*) from bis.tile") < 15
    ws.load(at([5], bedrock_depth=[150]).assign(id="new"), "--survey s")
    ws("regenerate")
    assert ws.checksums("m")["realisations"] != checksum and not np.allclose(bands(ws), first, atol=1)
    monkeypatch.setenv("BIS_WORKERS", "1")
    assert np.array_equal(bands(ws, product="m/realisations@1"), first)
    monkeypatch.setattr("bis.methods.pipeline.realisations.SIDE", 7)
    assert bands(ws, "--realisation 117", "m/realisations@1")[0] == approx(first[116], abs=1e-3)
    ws("export m/realisations one.png --realisation 2")
    assert "from 1 to 130" in ws.refusal("export m/realisations x.tif --realisation 131")
    assert "--realisation" in ws.refusal("export m/realisations x.png") + ws.refusal(
        "export m/mean x.tif --realisation 1"
    )


def test_the_limits_of_a_kriged_area_are_those_of_block_kriging(ws, truth):
    ws.run(KRIGING + GIVEN + 'areas = "halves"\nabove = [85]')
    chance = ndtr((ws.cells("m/prediction") - 85) / np.sqrt(ws.cells("m/variance")))
    assert ws.cells("m/above_85") == approx(chance, abs=1e-5)
    areas = ws.table("m/areas")
    assert list((areas.p95 - areas["mean"]) / areas.se) == approx([1.645] * 2, abs=0.2)
    ws.run(KRIGING.replace('"m"', '"twin"') + GIVEN + 'areas = "halves"\nabove = [85]')
    assert ws.checksums("twin") == ws.checksums("m")


@pytest.mark.exhaustive
def test_awkward_polygons(ws, truth, monkeypatch):
    shapes = {
        "all": shapely.box(*GRID.bounds),
        "cell": shapely.box(LEFT + 10, TOP - 40, LEFT + 40, TOP - 10),
        "half out": shapely.box(LEFT - 600, BOTTOM, LEFT + 600, TOP),
        "sliver": shapely.box(LEFT + 1, TOP - 9, LEFT + 9, TOP - 1),
        "far": shapely.box(LEFT + 9000, TOP, LEFT + 9900, TOP + 900),
    }
    job = KRIGING + GIVEN + 'above = [85, 1e4]\nareas = "odd"\n'
    ws.load_map("odd", shapes.values(), "--id id", id=list(shapes))
    said, areas = ws.run(job), ws.table("m/areas").set_index("id")
    assert "only a part of 1 polygon (half out)" in said and "no cell in 1 polygon (far)" in said
    assert list(areas.loc["sliver", ["mapped_ha", "mean"]]) == approx([0.0064, ws.cells("m/mean")[0, 0]])
    assert areas.loc["far", ["mean", "p05", "above_85_ha", "above_85_ha_p95"]].isna().all(axis=None)
    assert areas.loc["cell", "above_85_ha_p95"] <= 0.09 and areas.loc["all", "above_10000_ha_p95"] == 0
    assert ws.table("m/areas").mapped_ha.max() == 144
    ws.run(job.replace('"land"', "{cell = 4}").replace('"m"', '"fine"'))
    columns = ["mean", "p05", "p95", "above_85_ha", "above_85_ha_p05", "above_85_ha_p95"]
    assert list(ws.table("fine/areas").set_index("id").loc["all", columns]) == approx(
        list(areas.loc["all", columns]), rel=0.07
    )


@pytest.mark.parametrize("transform", ["none", "log"])
def test_a_cell_counts_by_the_share_that_is_covered(ws, truth, transform):
    middle = shapely.Point(LEFT + 600, TOP - 600)
    shapes = [
        shapely.box(LEFT + 20, BOTTOM, LEFT + 30, TOP),
        shapely.box(LEFT + 45, BOTTOM, LEFT + 52, TOP),
        middle.buffer(333) - middle.buffer(310),
        shapely.Polygon([(LEFT + 3, BOTTOM + 7), (RIGHT - 11, BOTTOM + 90), (LEFT + 77, TOP - 400)]),
    ]
    ws.load_map("odd", shapes, "--id id", id=list("abcd"))
    ws.run(KRIGING + f'above = [85]\nareas = "odd"\ntransform = "{transform}"')
    boxes = shapely.box(*(CELLS - 25).T, *(CELLS + 25).T)
    hectares = np.array([shapely.area(boxes & shape) for shape in shapes]) / 1e4
    areas = ws.table("m/areas").sort_values("id")
    assert list(areas.mapped_ha) == approx(shapely.area(shapes) / 1e4)
    assert list(areas.volume_m3) == approx(100 * hectares @ ws.cells("m/mean").ravel(), rel=1e-6)
    assert list(areas.above_85_ha) == approx(hectares @ ws.cells("m/above_85").ravel(), rel=1e-5)
    zonal = ws.sql("select * from report.zonal('m/mean', 'odd')").sort_values("zone")
    assert list(areas["mean"]) == approx(list(zonal["mean"]), rel=1e-6)


def test_a_grid_within_polygons_holds_all_of_them(ws, truth):
    ws.load_map("strip", [shapely.box(LEFT + 10, BOTTOM + 5, LEFT + 20, TOP - 5)])
    ws.run(KRIGING.replace('"land"', '{cell = 50, within = "strip"}') + GIVEN + 'areas = "strip"')
    assert ws.table("m/areas").mapped_ha.item() == approx(1.19)


@pytest.mark.exhaustive
def test_the_hectares_of_skewed_values_need_no_named_transform(ws, truth):
    sampled = np.random.default_rng(2).permutation(len(CELLS))[:250]
    skewed = 30 * np.exp((truth - truth.mean()) / truth.std()).ravel()
    ws.load(at(sampled, bedrock_depth=skewed[sampled].round(1)), "--survey t")
    ws.run(KRIGING + 'surveys = ["t"]\nabove = [50]\nareas = "halves"')
    assert ws.table("m/areas").above_50_ha.sum() == approx(np.sum(skewed > 50) / 4, rel=0.1)
    assert ws.table("m/areas").above_50_ha_p05.sum() < np.sum(skewed > 50) / 4


def test_a_few_points_that_all_miss_a_rare_threshold_are_no_sign_of_a_wrong_shape(ws, truth):
    sampled = np.random.default_rng(2).permutation(len(CELLS))[:20]
    ws.load(at(sampled, bedrock_depth=np.linspace(60, 80, 20)), "--survey t")
    said = ws.run(KRIGING + GIVEN + 'surveys = ["t"]\nabove = [95]\nareas = "halves"')
    assert 0.01 < ws.cells("m/above_95").mean() < 0.1 and "held-out points exceed" not in said


@pytest.mark.parametrize("method", ["two_step", "ensemble"])
@pytest.mark.exhaustive
def test_realisations_have_zeros_where_the_points_have(ws, truth, method):
    sampled, peat = np.arange(0, len(CELLS), 5), np.where(truth > 80, truth - 60, 0).ravel()
    ws.load(at(sampled, peat_thickness=peat[sampled].round(1)), "--survey p")
    ws.run(
        JOB.replace("bedrock_depth", "peat_thickness")
        + f'method = "{method}"\ngrid = "land"\ntransform = "log"\nrealisations = 200'
    )
    drawn = bands(ws).reshape(200, -1)
    assert drawn.min() == 0 and np.abs((drawn > 0).mean(axis=0) - ws.cells("m/presence").ravel()).mean() < 0.03
    assert (drawn[:, sampled[peat[sampled] == 0]] == 0).mean() > 0.75 and drawn.mean() == approx(peat.mean(), rel=0.15)


def test_polygons_keep_their_means_in_every_realisation(ws, truth):
    job = 'name = "m"\nmethod = "area_to_point"\nproperty = "bedrock_depth"\ngrid = "land"\nmap = "squares"\n'
    ws.run(job + "realisations = 30\nvariogram = {nugget = 0.0, partial_sill = 200.0, range = 200.0}")
    drawn = bands(ws)
    means = drawn.reshape(30, 4, 6, 4, 6).mean(axis=(2, 4))
    assert np.abs(means - truth.reshape(4, 6, 4, 6).mean(axis=(1, 3))).max() < 0.01
    assert drawn.var(axis=0).mean() == approx(ws.cells("m/variance").mean(), rel=0.15)
    assert "no effect" in ws.refused_job(job + 'algorithm = "rasterise"\nabove = [3]')


@pytest.mark.exhaustive
def test_each_depth_has_its_own_answers(ws, truth):
    sampled = np.arange(0, len(CELLS), 9)
    layers = [
        at(sampled, top=top, bottom=top + 10, clay=truth.ravel()[sampled] / divisor)
        for top, divisor in ((0, 4), (10, 2))
    ]
    ws.load(pd.concat(layers), "--survey c")
    keys = 'depths = [[0, 10], [10, 20]]\nabove = [30]\nareas = "halves"\nrealisations = 20'
    ws.run(KRIGING.replace("bedrock_depth", "clay") + keys)
    assert ws.table("m/areas_0_10").above_30_ha.sum() < 5 < 120 < ws.cells("m/above_30_10_20").sum() / 4
    assert bands(ws, product="m/realisations_10_20").mean() == approx(truth.mean() / 2, rel=0.05)


PLAN = 'name = "next"\nmethod = "sample"\nalgorithm = "improve"\nmap = "m"\ncount = 15\n'


@pytest.mark.exhaustive
def test_the_next_campaign_gains_what_it_says_and_more_than_random_points(ws, truth):
    ws.run(KRIGING + GIVEN)
    before = ws.cells("m/variance").mean()
    assert "should fall from" in ws.run(PLAN)
    plan, said, gains = ws.table("next/points"), ws.metrics("next"), []
    assert plan.gain.is_monotonic_increasing and said["sd.before"] ** 2 == approx(before, rel=0.03)
    for name, rows in {"best": plan[["x", "y"]], "random": at(np.arange(15) * 37 + 20)}.items():
        ws.load(rows.assign(id=range(15), bedrock_depth=80), f"--survey {name}")
        ws.run(KRIGING.replace('"m"', '"after"') + GIVEN + f'surveys = ["s", "{name}"]')
        gains.append(1 - ws.cells("after/variance").mean() / before)
    assert gains[0] == approx(said["gain"], abs=0.003) and gains[0] > 1.3 * gains[1]


@pytest.mark.exhaustive
def test_a_campaign_for_a_threshold_goes_where_the_doubt_is(ws, truth):
    ws.run(KRIGING + GIVEN + "above = [95]")
    ws.run(PLAN + "above = 95\nmin_distance = 90")
    plan, chance = ws.table("next/points"), ws.cells("m/above_95")
    assert ws.at("m/above_95", plan).mean() > 1.5 * chance.mean()
    assert ws.metrics("next")["wrong_ha.before"] == approx(np.minimum(chance, 1 - chance).sum() / 4, rel=0.01)
    assert "no doubt" in ws.refused_job(PLAN + "above = 950") and "do not fit" in ws.refused_job(
        PLAN + "min_distance = 900"
    )
    ws.run(PLAN + f'area = "{shapely.box(LEFT, BOTTOM, LEFT + 300, TOP).wkt}"')
    assert ws.table("next/points").x.max() < LEFT + 300
    assert "map method" in ws.refused_job(PLAN.replace('"m"', '"land"'))


@pytest.mark.parametrize(("is_lognormal", "transform"), [(False, "log"), (False, "none"), (True, "log")])
@pytest.mark.exhaustive
def test_a_tail_that_the_known_values_contradict_is_warned_of_and_widens_the_limits(ws, truth, is_lognormal, transform):
    normal = np.random.default_rng(5).normal(size=len(CELLS))
    values = 60 * np.exp(0.6 * normal) if is_lognormal else np.maximum(100 + 45 * normal, 1)
    limit, sampled = round(np.quantile(values, 0.6)), np.arange(0, len(CELLS), 2)
    typed = [f">{limit}" if thickness > limit else f"{thickness:.2f}" for thickness in values[sampled]]
    ws.load(at(sampled, bedrock_depth=typed), "--survey short")
    said = ws.run(f'{KRIGING}surveys = ["short"]\nareas = "halves"\ntransform = "{transform}"')
    assert ("as much as the map assumes" in said) == (transform == "log" and not is_lognormal)
    west = ws.table("m/areas").iloc[0]
    assert west.p05 < values.reshape(24, 24)[:, :12].mean() < west.p95


def test_an_adapted_map_of_skewed_values_has_skewed_limits(ws, truth):
    sampled = np.arange(0, len(CELLS), 7)
    ws.load(
        at(sampled, bedrock_depth=np.random.default_rng(2).lognormal(3.5, 0.8, len(sampled)).round(1)),
        "--survey skewed",
    )
    ws.run(f'{JOB}method = "local_adaptation"\nmap = "land"\nsurveys = ["skewed"]')
    low, middle, high = (ws.cells(f"m/{percentile}") for percentile in ("p05", "p50", "p95"))
    assert (low > 0).all() and (high - middle > 2 * (middle - low)).all() and (middle < ws.cells("m/mean")).all()
