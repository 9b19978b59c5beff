"""Sampling plans for land with gaps, edges and tiny strata."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx

PLAN = 'name = "plan"\nmethod = "sample"\nseed = 1\n'
STRATIFIED = PLAN + 'algorithm = "stratified"\nstrata = "soil"\n'


def box(left, right, bottom=0, top=1000):
    return shapely.box(200_000 + left, 500_000 + bottom, 200_000 + right, 500_000 + top)


def said_by(ws, job):
    return " ".join(ws.run(job).split())


def test_land_on_which_no_point_can_fall_is_accounted_for(ws):
    ws.load_map("soil", [box(0, 500), box(500, 600), box(600, 700), box(700, 800)], map_unit=[*"abc", "water"])
    said = said_by(
        ws,
        STRATIFIED + f'count = 20\narea = "{box(0, 1000).wkt}"\nbuffer = 100\nexclude = ["{box(600, 700).wkt}"]\n'
        'groups = {a = ["a"], b = ["b"], c = ["c"]}',
    )
    assert "10 ha in no group, 20 ha in no stratum, 22 ha in the buffer, 8 ha excluded" in said
    assert "the other 40 ha" in said
    assert "No land is left in c" in said
    assert list(ws.table("plan/frame").area_ha) == approx([32, 8])
    assert "No point can fall" not in said_by(ws, STRATIFIED + "count = 20")


@pytest.mark.parametrize(
    "keys",
    [
        'algorithm = "simple_random"',
        'algorithm = "grid_random"',
        'algorithm = "stratified"\nstrata = "soil"\nallocation = "equal"',
        'algorithm = "two_stage"\nstrata = "soil"\nfuse_ha = 1\nsplit_ha = 3\npoints_per_unit = 2',
    ],
)
def test_points_fall_as_densely_as_their_weights_assume(ws, keys):
    cells = np.repeat([[1] * 7 + [2] * 3], 10, axis=0).astype("uint8")
    cells[8, 1] = 3
    ws.load_raster("soil", cells, "--categorical", size=100, top=501_000)
    area = shapely.Polygon([(200_013, 500_007), (200_990, 500_120), (200_800, 500_985)]) | box(0, 200, 0, 200)
    ws.run(PLAN + f'{keys}\narea = "{area.wkt}"\nbuffer = 15\ncount = 6000')
    points = ws.table("plan/points").query("not is_spare")
    x, y, land = points.x, points.y, area.buffer(-15)
    parts = {"all": land, "edge": land - land.buffer(-20), "west": land & box(0, 450), "north": land & box(0, 1e3, 600)}
    for part in parts.values():
        hectares = shapely.contains_xy(part, x, y) / points.inclusion_density
        error = np.sqrt(2 * np.sum(hectares**2))  # at most, as two points may share a primary unit
        assert hectares.sum() == approx(part.area / 1e4, abs=3 * error)
    assert np.sum(1 / points.inclusion_density) == approx(land.area / 1e4)


def test_an_estimate_from_a_plan_with_unequal_densities_is_the_areas_mean(ws):
    ws.load_map("soil", [box(0, 900), box(900, 990), box(990, 1000)], map_unit=[*"abc"])
    assert "They will be too narrow" in said_by(ws, STRATIFIED + "allocation = {a = 2, b = 10, c = 10}")
    points = ws.table("plan/points").query("not is_spare")
    sheet = pd.DataFrame({"site": points.site, "clay": points.stratum.map({"a": 10, "b": 20, "c": 60})})
    ws.load(sheet, "--survey s --plan plan")
    assert ws.value("select mean from report.estimate('s', 'clay')") == approx(9 + 1.8 + 0.6)
    assert "too narrow" not in said_by(ws, STRATIFIED + "count = 22")


def test_keys_that_would_be_ignored_are_refused(ws):
    ws.load_map("soil", [box(0, 500), box(500, 1000)], map_unit=[*"ab"])
    ws.load_map("sheet", [box(0, 1000)], map_unit=["W"])
    for keys, words in (
        ("sd = {a = 1, b = 2}", "no effect"),
        ("split_ha = 5", "no effect"),
        ('groups = {one = ["a", "b"], two = ["b"]}', "More than one group has b"),
    ):
        assert words in ws.refused_job(STRATIFIED + f"count = 10\n{keys}")
    crossed = STRATIFIED.replace('"soil"', '["soil", "sheet"]') + 'allocation = {"a / W" = 3, "b / W" = 3, a = 9}'
    assert "and no other" in ws.refused_job(crossed)


def test_a_guide_that_covers_part_of_the_area_is_told(ws):
    cells = np.random.default_rng(0).normal(size=(10, 8))
    cells[:, :2] = np.nan
    ws.load_raster("wet", cells, size=100, top=501_000)
    job = 'name = "plan"\nmethod = "sample"\n'
    job += f'algorithm = "directed"\ncount = 5\nguide = "wet"\narea = "{box(0, 1000).wkt}"'
    assert "no data on 40% of the land" in said_by(ws, job)
