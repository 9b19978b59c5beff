"""The peat methods on simulated data with limits, classes, gaps and revisits."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx

from benchmarks.calibration.peat_update import decayed
from bis.errors import BisError
from bis.stats.geometry import coverage
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.peat.decay import Decay
from bis.stats.peat.peat_groups import Mixture, group_of, order_shares
from bis.stats.peat.revisits import fit_revisits

UPDATE = 'name = "today"\nmethod = "peat_update"\nyear = 2020\n'
DRAINED = UPDATE + "lowest_water_table = 500\n"
GROUPS = 'name = "groups"\nmethod = "soil_groups"\nthickness = "peat_thickness"\nstart_depth = "peat_start_depth"\n'
POLYGONS = 'name = "soils"\nmethod = "map_update"\nmap = "old"\ngroups = "groups"\ntranslation = "codes"\n'


def borings(ws, survey="s", **columns):
    sheet = pd.DataFrame(columns)
    sheet["id"] = sheet.get("id", sheet.index)
    ws.load(sheet.assign(x=200_005, y=499_995), f"--survey {survey}")


def updated(ws):
    return ws.table("today/points").astype({"site": int}).sort_values("site", ignore_index=True)


def box(left, right, top=0, bottom=400):
    return shapely.box(200_000 + left, 500_000 - bottom, 200_000 + right, 500_000 - top)


@pytest.mark.parametrize(("shape", "parameters"), [("gamma", (2, 50)), ("lognormal", (4.4, 0.7))])
def test_peat_beyond_the_auger_is_not_taken_to_end_there(ws, shape, parameters):
    cm = getattr(np.random.default_rng(0), shape)(*parameters, 1500).round() + 1
    borings(ws, date=2020, peat_thickness=np.where(cm > 120, ">120", cm.astype(str)))
    assert "fitted to all the thicknesses" in ws.run(DRAINED)
    deep, truth = updated(ws)[cm > 120], cm[cm > 120]
    assert deep["mean"].mean() == approx(truth.mean(), rel=0.04)
    # A tail starts abruptly at its limit, so 92.5% of it lies within 1.645 standard deviations, and not 90%.
    is_inside = np.abs(np.log(truth) - deep.log_mean) < 1.645 * np.sqrt(deep.log_variance)
    assert is_inside.mean() == approx(0.925, abs=0.03)
    assert "too thin" in ws.run(DRAINED + 'tail = "paper"')
    assert updated(ws)["mean"][cm > 120].to_numpy() == approx(120 * 9 / 7)


def test_a_few_limits_get_the_papers_tail_and_peat_of_unknown_thickness_is_not_none(ws):
    borings(ws, date=2020, peat_thickness=[">0", "0"])
    assert "none says how much" in ws.refused_job(DRAINED)
    borings(ws, id=[2, 3, 4], date=2020, peat_thickness=[">140", "60", "<10"])
    ws.run(DRAINED)
    assert list(updated(ws)["mean"]) == approx([70, 0, 180, 60, 5])
    assert "not censored" in ws.refused_job(DRAINED + 'tail = "fitted"')


@pytest.mark.parametrize(("lower", "upper", "exposed"), [(100, 100, 60), (40, 40, 500), (0, 40, 500)])
def test_an_error_of_measurement_goes_through_the_decay(lower, upper, exposed):
    random, count = np.random.default_rng(0), 300_000
    spread = np.sqrt(np.log1p((10 / np.mean([lower, upper])) ** 2))
    then = random.uniform(lower, upper, count) * random.lognormal(-(spread**2) / 2, spread, count)
    now = decayed(then, np.array(exposed), np.array(30), random.beta(69.23, 1.197, count))
    updated = Decay(0.983, 0.014).update(*np.array([[lower], [upper], [exposed], [30], [10]], float))
    assert [updated.mean[0], updated.log_mean[0], updated.log_variance[0]] == approx(
        [now.mean(), np.log(now).mean(), np.log(now).var()], rel=0.02
    )


def test_the_starting_depth_is_that_of_the_same_visit_and_what_is_assumed_is_said(ws):
    borings(
        ws,
        id=[0, 0, 1, 2, 3, 4],
        date=[1990, 2024, 1990, 1990, 1990, None],
        peat_thickness=100,
        peat_start_depth=["80", "0", "<40", "20", None, "80"],
        lowest_water_table=["80", "80", "80", "80", ">80", "80"],
    )
    said = ws.run(UPDATE + 'lowest_water_table = "site"\nundated_year = 1970')
    mean = updated(ws)["mean"]
    assert (mean[0], mean[1]) == (100, mean[2])
    assert mean[3] < mean[2] < 100
    for words in ("to start at the surface", "taken at that limit", "taken to be from 1970"):
        assert words in " ".join(said.split())


def test_a_water_table_in_classes_or_metres_does_not_pass_for_cm(ws):
    borings(ws, date=[1990], peat_thickness=100)
    ws.load_raster("classes", np.full((2, 2), 3, "uint8"), "--categorical")
    assert "holds classes" in ws.refused_job(UPDATE + 'lowest_water_table = "classes"')
    assert all("nowhere deeper" in ws.run(UPDATE + f"lowest_water_table = {depth}") for depth in (1.2, -120))
    assert "no effect" in ws.refused_job(DRAINED + "fit_decay = true\ndispersion = 0.1")


def test_the_decay_is_recovered_from_noisy_censored_and_vanished_peat(ws):
    random = np.random.default_rng(0)
    then, years = 5 + random.gamma(2, 40, 500), random.integers(3, 40, 500)
    later = decayed(then, np.array(90), years, random.beta(48, 1.5, 500))
    seen = np.maximum(np.concatenate([then, later]) + random.normal(0, 6, 1000), 0).round()
    borings(
        ws,
        id=np.tile(range(500), 2),
        date=np.concatenate([np.full(500, 1980), 1980 + years]),
        peat_thickness=np.where(seen > 150, ">150", seen.astype(str)),
    )
    assert "The fit leaves out" in ws.run(UPDATE + "lowest_water_table = 90\nfit_decay = true")
    metrics = ws.metrics("today")
    assert 1 - metrics["decay.remaining_fraction"] == approx(1.5 / 49.5, rel=0.1)
    assert (metrics["decay.dispersion"], metrics["decay.measurement_sd"]) == approx((1 / 50.5, 6), rel=0.25)


def test_peat_that_grows_or_is_seldom_revisited_gives_no_decay(ws):
    first = np.linspace(50, 120, 8)
    with pytest.raises(BisError, match="no steady loss"):
        fit_revisits(first, first + 10, first + 10, np.full(8, 90.0), np.full(8, 20.0))
    borings(ws, date=1990, peat_thickness=first)
    assert "there are 0" in ws.refused_job(DRAINED + "fit_decay = true")
    borings(ws, date=2010, peat_thickness=first * np.linspace(0.5, 0.9, 8))
    assert "rests on 8 revisits" in ws.run(DRAINED + "fit_decay = true")


def test_the_order_of_a_site_follows_from_its_bounds_or_else_from_the_distributions():
    random = np.random.default_rng(0)
    cm, start = np.exp(random.normal(3.5, 1, 400_000)), np.exp(random.normal(3.4, 0.6, 400_000))
    cases = np.array(
        [[5, 40, 0, 40], [0, 5, 0, np.inf], [40, np.inf, 40, np.inf], [20, np.inf, 0, np.inf], [0, 60, 30, 50]]
    )
    mixtures = [
        Mixture(np.ones(5), Prediction(np.full(5, mean), np.full(5, sd**2))) for mean, sd in ((3.5, 1), (3.4, 0.6))
    ]
    shares, orders = order_shares(*mixtures, cases.T[:2], cases.T[2:]), group_of(cm, start) // 10
    for site_shares, (least, most, first, last) in zip(shares.T, cases, strict=True):
        possible_orders = orders[(least < cm) & (cm < most) & (first < start) & (start < last)]
        assert site_shares == approx(np.bincount(possible_orders, minlength=4)[1:] / len(possible_orders), abs=0.006)
    cm, start = np.array([0, 5, 40, 40, 4.9]), np.array([0, 40, 40, 41, 0.0])
    assert np.array_equal(order_shares(*mixtures, (cm, cm), (start, start)), np.eye(3)[[0, 1, 2, 0, 0]].T)


@pytest.mark.exhaustive
def test_thresholds_are_tuned_at_sites_with_classes_and_without_a_starting_depth_too(ws):
    random = np.random.default_rng(0)
    x, y = random.uniform(0, 400, (2, 200))
    cm = (np.exp(2.7 + x / 200 + random.normal(0, 0.4, 200)) * (random.random(200) < 0.75)).round(1)
    start = np.exp(random.normal(2.5, 0.3, 200))
    sheet = {
        "x": 200_000 + x,
        "y": 500_000 - y,
        "peat_thickness": np.select([cm < 5, cm < 40], ["<5", "5-40"], cm.astype(str)),
        "peat_start_depth": np.where((cm >= 5) & (random.random(200) < 0.5), start, np.nan),
    }
    ws.load(pd.DataFrame(sheet), "--survey s")
    ws.load_raster("peat_thickness_grid", np.ones((20, 20)), size=20)
    ws.load_raster("peat_start_depth_grid", np.ones((8, 6)), size=50)
    job = 'name = "{0}"\nmethod = "two_step"\nproperty = "{0}"\ngrid = "{0}_grid"\npresence.residuals = "none"\n'
    job += 'variogram.model = "exponential"\n'
    for name in ("peat_thickness", "peat_start_depth"):
        ws.run(job.format(name))
    assert "100 cells of the thickness map are empty" in ws.run(GROUPS)
    metrics = ws.metrics("groups")
    assert [metrics[f"cv.{name}"] for name in ("mineral", "peaty", "peat")] == approx(
        np.bincount(np.digitize(cm[x < 300], [5, 40])) / np.sum(x < 300), abs=0.01
    )
    assert sum(ws.cells(f"groups/p_group_{code}") for code in (11, 12, 20, 31, 32))[:, :15] == approx(1, abs=1e-6)
    assert "no points of typo" in ws.refused_job(GROUPS + 'surveys = ["s", "typo"]')
    assert "only without thresholds" in ws.refused_job(GROUPS + 'surveys = ["s"]\nthresholds = [0.5, 0.5]')
    ws.run(job.format("peat_thickness") + "threshold = 10")
    assert "at most 5" in ws.refused_job(GROUPS)


def test_a_map_update_says_what_it_left_and_its_areas_add_up(ws):
    shapes = [
        shapely.MultiPolygon([box(0, 300), box(600, 1400)]),
        box(300, 600).difference(box(400, 410, 100, 110)),
        box(400, 410, 100, 110),
        box(2000, 2300),
        box(2300, 2400),
    ]
    ws.load_map("old", shapes, map_unit=["01", "Hn", "01", "01", None])
    ws.load_raster("groups", np.full((8, 20), 20, "uint8"), "--categorical", size=50)
    ws.load("old_code,group,new_code,rank\n01,20,zW,1\n01,20,vW,1\n", "--name codes", "table")
    said = " ".join(ws.run(POLYGONS).split())
    for words in (
        "does not have their code: Hn, no code",
        "no soil group was mapped there: 01",
        "About 4 ha",
        "alphab",
    ):
        assert words in said
    new = ws.table("soils/map")
    areas = new.groupby(new.map_unit.fillna("none")).area_ha.sum().to_dict()
    assert areas == approx({"vW": 32.01, "01": 24, "Hn": 11.99, "none": 4}, abs=0.1)
    assert (new.area_ha.sum(), ws.table("soils/changes").area_ha.sum()) == approx((72, 72))
    ws(f"override soils --polygon {new.id[new.map_unit == 'Hn'].item()} --code aV --reason augered")
    ws.run(POLYGONS)
    assert ws.metrics("soils")["changed_ha"] == approx(areas["vW"] + 11.99)
    ws.load_raster("groups", np.full((8, 20), 20, "uint8"), "--categorical", size=50, left=210_000)
    assert "no soil group in any polygon" in ws.refused_job(POLYGONS)


def test_small_polygons_merge_with_numpy_labels():
    faces = coverage.faces_of(shapely.boundary([box(0, 100), box(100, 101), box(101, 200)]))
    assert len(set(coverage.merge_small(faces, np.array([1, 2, 1]), np.zeros(3), 1000))) == 1


def test_the_classes_of_a_polygon_map_are_unambiguous(ws):
    job = 'name = "c"\nmethod = "reclassify"\nsource = "old"\ngrid = "grid"\nclasses = {peat = ["2"]}'
    ws.load_raster("grid", np.ones((4, 4)), size=100)
    ws.load_map("old", [box(0, 100), box(100, 400)], id=["1", "2"], map_unit=["2", None])
    ws.run(job)
    assert np.sum(ws.cells("c/classes") == 1) == 4
    ws.load_map("old", [box(0, 200), box(100, 400)], "--overlaps keep", map_unit=["2", "2"])
    ws.run(job)
    ws.load_map("old", [box(0, 200), box(100, 400)], "--overlaps keep", map_unit=["2", "3"])
    assert "overlap" in ws.refused_job(job)
