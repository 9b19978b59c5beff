import re

import numpy as np
import pandas as pd
import pytest
import shapely
from conftest import ROOT
from pytest import approx
from scipy.spatial.distance import cdist, pdist
from support.simulated_field import model, textbook_kriging

from bis.stats.geostatistics.kriging import Kriging
from bis.stats.geostatistics.points import Points
from bis.stats.sampling.directed import directed_sample

PLAN = 'name = "plan"\nmethod = "sample"\n'
ADAPT = 'name = "local"\nmethod = "local_adaptation"\nmap = "old_map"\nproperty = "organic_matter"\n'
AREA = shapely.box(200_020, 499_620, 200_300, 499_980).difference(
    shapely.Point(200_150, 499_800).buffer(50)
) | shapely.box(200_350, 499_650, 200_480, 499_900)


def test_updating_only_changed_cells_equals_the_plain_algorithm():
    xy, guide = np.mgrid[:25, :30].reshape(2, -1).T * 10.0, np.random.default_rng(0).normal(size=750)
    picks, errors = [np.argmax(np.abs(guide - guide.mean()))], []
    while len(errors) < 60:
        squares = np.maximum(cdist(xy, xy[picks], "sqeuclidean"), 1e-100)
        near = np.argsort(squares, axis=1, kind="stable")[:, :8]
        weights = 1 / np.take_along_axis(squares, near, axis=1)
        misses = np.abs(guide - np.sum(weights * guide[picks][near], axis=1) / weights.sum(axis=1))
        picks.append(np.argmax(misses))
        errors.append(misses.mean())
    plan = directed_sample(xy, guide, 60)
    assert (list(plan.cells), plan.mae) == (picks[:60], approx(errors))


def test_both_halves_on_cookfarm(workspace, expected):
    ws = workspace(26911)
    ws("load raster data/cookfarm/eca_spring.tif --name conductivity")
    ws.run(PLAN + 'algorithm = "directed"\nguide = "conductivity"\ncount = 9')
    assert ws.table("plan/points")[["x", "y"]].to_dict("list") == {
        axis: approx(values) for axis, values in expected["directed"].items()
    }
    ws.run((ROOT / "jobs/farm/directed.toml").read_text().replace('"farm"', '"data/cookfarm/boundary.gpkg"'))
    assert pdist(ws.table("plan/points")[["x", "y"]]).min() >= 30
    ws("load map data/cookfarm/soil_units.gpkg --name units --value organic_carbon=carbon")
    ws("load profiles data/cookfarm/cores.csv --survey c --id ID2 --date Year --value organic_carbon=TocConc:%")
    ws.run(
        'name = "old"\nmethod = "area_to_point"\nalgorithm = "rasterise"\nmap = "units"\n'
        'property = "organic_carbon"\ngrid = "conductivity"'
    )
    said = ws.run(ADAPT.replace("old_map", "old/prediction").replace("matter", "carbon") + "depth = [0, 30]")
    assert "more than noise" in said
    assert "Use the original" not in said


@pytest.mark.parametrize("algorithm", ["directed", "stratified_directed", "regular_grid", "grid_random"])
def test_each_algorithm_keeps_to_the_area_its_buffer_and_the_distance(field, algorithm):
    field.load_map("farm", [AREA])
    field.load_raster("wet", np.random.default_rng(0).normal(size=(40, 50)) + field.cells("height"))
    job = (
        PLAN + f'algorithm = "{algorithm}"\narea = "farm"\n' + 'guide = ["height", "wet"]\n' * ("directed" in algorithm)
    )
    if algorithm not in ("directed", "regular_grid"):
        job += "seed = 1\n"
    field.run(job + "buffer = 10\ncount = 16\n" + "min_distance = 25" * (algorithm != "regular_grid"))
    xy = field.table("plan/points")[["x", "y"]].to_numpy()
    assert (len(xy), pdist(xy).min() >= 25) == (16, True)
    assert shapely.contains_xy(AREA.buffer(-9.9), *xy.T).all()
    if algorithm != "directed":
        assert (
            shapely.contains_xy(field.table("plan/strata").geometry.to_numpy()[:, None], *xy.T).sum(axis=1).max() == 1
        )
    field("export plan/points plan.png")
    field("reproduce plan")
    assert re.search(r"not both.*a count of 13", field.refused_job(job + "count = 9\ngrid_size = 100"))
    widest = float(re.search(r"under ([\d.]+) m", field.refused_job(job + "count = 9\nbuffer = 200"))[1])
    assert AREA.buffer(-widest + 0.1).area > 0 == AREA.buffer(-widest - 0.5).area
    if algorithm != "regular_grid":
        works = re.search(r"Set (count = \d+)", field.refused_job(job + "count = 60\nmin_distance = 120"))[1]
        field.run(job + f"{works}\nmin_distance = 120")


def test_a_clipped_square_is_sampled_by_its_share():
    from bis.methods.sampling.field_plans import grid_random

    random, strip = (
        np.random.default_rng(0),
        shapely.box(0, 0, 250, 100),
    )  # squares of which 0.75, 1 and 0.75 are inside
    x = np.concatenate([grid_random(strip, None, 100, 0, random).points.x for _ in range(600)])
    assert np.histogram(x, [0, 75, 175, 250])[0] / 600 == approx([0.75, 1, 0.75], abs=0.05)


def test_a_useless_guide_is_refused(field):
    field.load_raster("flat", np.ones((40, 50)))
    job = PLAN + 'algorithm = "directed"\ncount = 5\n'
    assert "constant" in field.refused_job(job + 'guide = "flat"')
    assert "no cell" in field.refused_job(
        job + f'guide = "height"\narea = "{shapely.box(210_000, 490_000, 211_000, 491_000).wkt}"'
    )


def test_adaptation_equals_gstat_and_can_advise_the_original(voorst, expected):
    assert "Use the original map" in voorst.run(ADAPT + "variogram = {range = 1000}")
    metrics = voorst.metrics("local")
    for kind, scores in expected["adaptation"].items():
        assert {name: metrics[f"{kind}.{name}"] for name in scores} == approx(scores, rel=1e-6)
    points, old = voorst.table("local/points"), voorst.raster("local/original")
    residuals, known = (points.observed - points.original).to_numpy(), ~np.isnan(old.cells)
    variogram = model(0.1, 0.9, 1000, "gaussian").scaled(residuals.var(ddof=1))
    mean, variance = textbook_kriging(
        Points.of(points[["x", "y"]].to_numpy(), residuals),
        variogram,
        old.grid.centres(*np.nonzero(known)),
        np.ones((known.sum(), 1)),
    )
    assert voorst.cells("local/residual")[known] == approx(old.cells[known] + mean, abs=1e-4)
    checked = Kriging(Points.of(points[["x", "y"]].to_numpy(), residuals), variogram).leave_one_out()
    ratio = np.mean((checked.mean - residuals) ** 2 / checked.variance)
    assert voorst.cells("local/residual_sd")[known] == approx(np.sqrt(variance * ratio), rel=1e-6)
    whole = voorst.raster("old_map")
    voorst.load_raster("old_map", whole.cells / 10, "--unit %", left=whole.grid.left, top=whole.grid.top, size=25)
    voorst.run(ADAPT)
    again = voorst.metrics("local")
    assert (again["original.mae"], again["variogram.range"]) == approx(
        (metrics["original.mae"], np.sqrt(again["area_ha"] * 1e4) / 2)
    )
    assert "Too few points" in voorst.refused_job(
        ADAPT + f'area = "{shapely.Point(points.x[0], points.y[0]).buffer(5).wkt}"'
    )


def test_adaptation_on_xuancheng_lists_the_points_off_the_map(workspace, data):
    ws = workspace(32650)
    ws("load raster data/xuancheng/som_forest.tif --name regional --unit g/kg")
    ws("load points data/xuancheng/probability_sample.csv --survey x --value organic_matter=som")
    ws(f"run {ROOT}/jobs/farm/adaptation.toml")
    assert (len(ws.table("local/off_the_map")), ws.metrics("local")["points.used"]) == (12, 50)
    samples = pd.read_csv(data / "xuancheng/probability_sample.csv")
    assert ws.metrics("local")["original.mae"] == approx(np.nanmean(np.abs(ws.at("regional", samples) - samples.som)))


def test_adaptation_tells_of_cells_beyond_what_the_property_can_be(field):
    field.load_raster("old_map", 30 * (field.cells("height") + 1))
    field.load(field.points[["id", "x", "y"]].assign(silt=field.points.clay / 10), "--survey s")
    assert "Load it again with --unit" in field.refused_job(ADAPT.replace("organic_matter", "silt"))
    field("load raster old_map.tif --name old_map --unit %")
    said = field.run(ADAPT.replace("organic_matter", "silt"))
    assert np.nanmin(field.cells("local/residual")) == 0
    below = int(np.sum(field.cells("local/residual") == 0))
    assert below > 0
    assert f"In {below} cells the residual map lay outside the bounds of silt" in said
