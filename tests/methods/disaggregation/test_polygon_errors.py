"""Area-to-point kriging of simulated maps that are coarse, biased, or made from the very points that are added."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx
from scipy.spatial.distance import cdist

from bis.stats.geometry.grid import Grid

JOB = 'name = "clay"\nmethod = "area_to_point"\nmap = "units"\nproperty = "clay"\ngrid = "dem"\n'
POINTS = JOB + 'surveys = ["s"]\n'
GRID = Grid(200_000, 500_000, 10, 10, 36, 36, 28992)
XY = GRID.centres(*np.mgrid[:36, :36].reshape(2, -1))


def field(random, nugget, partial_sill, reach=60):
    covariance = partial_sill * np.exp(-cdist(XY, XY) / reach) + (nugget + 1e-9) * np.eye(len(XY))
    return np.linalg.cholesky(covariance) @ random.normal(size=len(XY))


def squares(across):
    """Square polygons, and the one that each cell lies in."""
    side = 360 / across
    corners = [(200_000 + side * i, 500_000 - side * j) for j in range(across) for i in range(across)]
    shapes = [shapely.box(x, y - side, x + side, y) for x, y in corners]
    return shapes, (((500_000 - XY[:, 1]) // side) * across + (XY[:, 0] - 200_000) // side).astype(int)


def means(values, labels):
    return pd.Series(values).groupby(labels).mean().to_numpy()


def load(ws, shapes, values, units=None):
    ws.load_raster("dem", np.ones((36, 36)))
    columns = {"c": values} | ({} if units is None else {"unit": [f"u{unit}" for unit in units]})
    ws.load_map("units", shapes, "--value clay=c" + " --map-unit unit" * (units is not None), **columns)


def sample(ws, cells, values, survey="s"):
    ws.load(pd.DataFrame(XY[cells], columns=["x", "y"]).assign(id=range(len(cells)), clay=values), f"--survey {survey}")


def mapped(ws, layer="prediction", job="clay"):
    return ws.cells(f"{job}/{layer}").ravel()


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("across", [2, 3])
def test_a_few_zones_with_sharp_boundaries_stay_near_their_flat_values(ws, across):
    random, (shapes, owner) = np.random.default_rng(0), squares(across)
    truth = np.array([12, 45, 50, 14, 60, 11, 30, 13, 48])[owner] + field(random, 4, 4)
    values = means(truth, owner)
    load(ws, shapes, values)
    said = ws.run(JOB)
    assert "flat values" in said and "cannot show the nugget" in said
    assert means(mapped(ws), owner) == approx(values, rel=1e-6)
    ours = rmse(mapped(ws) - truth)
    assert ours < 1.05 * rmse(values[owner] - truth)
    ws("export clay/variogram variogram.png")
    ws.run(JOB + "variogram = {partial_sill = 300, range = 100}")
    assert rmse(mapped(ws) - truth) > 1.5 * ours


def test_both_bounds_hold_and_each_polygon_keeps_its_mean(ws):
    shapes, owner = squares(2)
    load(ws, shapes, [1.0, 99, 97, 2])
    assert "within the bounds" in ws.run(JOB + "variogram = {partial_sill = 900, range = 200}")
    assert (mapped(ws).min(), mapped(ws).max()) == (0, 100)
    assert means(mapped(ws), owner) == approx([1, 99, 97, 2], rel=1e-6)


@pytest.mark.parametrize("neighbours", ['"all"', "2"])
def test_a_map_unit_keeps_its_mean_while_its_polygons_differ(ws, neighbours):
    shapes, owner = squares(4)
    units = np.array([0, 0, 1, 1, 0, 2, 2, 1, 3, 2, 0, 3, 3, 1, 3, 3])
    values = np.array([20.0, 30, 40, 25])
    load(ws, shapes, values[units], units)
    ws.run(JOB + f'support = "unit"\nneighbours = {neighbours}\nvariogram = {{partial_sill = 50, range = 80}}')
    assert means(mapped(ws), units[owner]) == approx(values, rel=1e-6)
    assert np.ptp(means(mapped(ws), owner)[units == 0]) > 1
    if neighbours == '"all"':
        averaging = np.array([(units[owner] == unit) / np.sum(units[owner] == unit) for unit in range(4)])
        cross = averaging @ (50 * np.exp(-cdist(XY, XY) / 80))
        left = np.block([[cross @ averaging.T, np.ones((4, 1))], [np.ones((1, 4)), np.zeros((1, 1))]])
        assert mapped(ws) == approx(values @ np.linalg.solve(left, np.vstack([cross, np.ones(len(XY))]))[:4], rel=1e-6)
    ws.run(JOB)
    assert means(mapped(ws), owner) == approx(values[units], rel=1e-6)
    ws.run(JOB + 'classes = "map_unit"')
    assert mapped(ws) == approx(values[units][owner], rel=1e-6)
    assert mapped(ws, "variance").min() > 1


def test_what_cannot_be_done_is_refused_or_said(ws):
    shapes, _ = squares(2)
    load(ws, shapes, [20.0] * 4)
    assert "--map-unit" in ws.refused_job(JOB + 'support = "unit"')
    assert "surveys" in ws.refused_job(JOB + 'error_variance = "auto"')
    assert "no variance" in ws.run(JOB)
    assert (mapped(ws) == 20).all()
    load(ws, shapes, [20.0, 25, 30, 30], [0, 0, 1, 1])
    assert "u0 differ" in ws.refused_job(JOB + 'support = "unit"')
    sample(ws, [40], [22.0])
    assert "poorly known" in ws.run(POINTS)
    assert 20 < mapped(ws).mean() < 30


@pytest.mark.parametrize("neighbours", ['"all"', "12"])
@pytest.mark.exhaustive
def test_the_bias_and_the_error_of_an_old_map_are_found(ws, neighbours):
    random, (shapes, owner) = np.random.default_rng(1), squares(6)
    truth = 40 + field(random, 4, 30) + random.normal(0, 4, 36)[owner]
    errors = random.normal(0, 3, 36)
    load(ws, shapes, means(truth, owner) + 8 + errors)
    cells = random.permutation(len(XY))[:120]
    sample(ws, cells, truth[cells])
    assert "too high" in ws.run(POINTS + f"neighbours = {neighbours}")
    metrics, missed = ws.metrics("clay"), np.delete(mapped(ws) - truth, cells)
    assert metrics["polygons.bias"] == approx(8 + errors.mean(), abs=1)
    assert metrics["polygons.error_variance"] == approx(errors.var(), rel=0.5)
    assert metrics["polygons.overlap"] == 0
    assert 0.84 < np.mean(np.abs(missed) < 1.645 * np.sqrt(np.delete(mapped(ws, "variance"), cells))) < 0.96
    ws.run('name = "alone"\nmethod = "kriging"\nproperty = "clay"\ngrid = "dem"')
    assert rmse(missed) < rmse(np.delete(mapped(ws, job="alone") - truth, cells))


@pytest.mark.exhaustive
def test_values_made_from_the_same_points_do_not_flatter_cross_validation(ws):
    random, (shapes, owner) = np.random.default_rng(2), squares(6)
    truth = 40 + random.normal(0, 5, len(XY))  # nothing can be predicted
    cells = np.concatenate([random.permutation(np.flatnonzero(owner == polygon))[:2] for polygon in range(36)])
    load(ws, shapes, means(truth[cells], owner[cells]).round(1))
    sample(ws, cells, truth[cells])
    assert "no point counts twice" in ws.run(POINTS)
    assert ws.metrics("clay")["cv.rmse"] > 0.95 * truth[cells].std()
    assert ws.metrics("clay")["polygons.error_variance"] > 0
    assert rmse(mapped(ws) - truth) < 5.3  # the polygons have 5 √1.5
    assert "flatters" in ws.run(POINTS + "error_variance = 0\nevaluate = false")


@pytest.mark.exhaustive
def test_censored_points_are_conditioned_on(ws):
    random, (shapes, owner) = np.random.default_rng(3), squares(3)
    truth = 40 + field(random, 3, 60, 80)
    load(ws, shapes, means(truth, owner))
    cells, limit = random.permutation(len(XY))[:110], np.median(truth).round()
    sample(ws, cells, [f">{limit}" if clay > limit else str(clay) for clay in truth[cells]])
    sample(ws, cells, truth[cells], "exact")
    ws.run(JOB + 'surveys = ["exact"]')
    uncensored = mapped(ws)
    ws.run(POINTS)
    high = uncensored > limit
    assert uncensored[high].mean() > limit + 5
    assert mapped(ws)[high].mean() == approx(uncensored[high].mean(), abs=1.5)
    assert mapped(ws).mean() == approx(truth.mean(), abs=1)
    assert ws.metrics("clay")["cv.n"] == 110


def test_a_trend_keeps_its_detail_only_if_the_polygons_show_it(ws):
    random, (shapes, owner) = np.random.default_rng(4), squares(6)
    dem = field(random, 0, 25)
    for truth, least, most in ((40 + dem, 0.8, 1), (40 + random.normal(0, 5, 36)[owner], 0, 0.4)):
        load(ws, shapes, means(truth, owner))
        ws.load_raster("wet", dem.reshape(36, 36))
        ws.run(JOB + 'covariates = ["wet"]')
        detail = dem - means(dem, owner)[owner]
        assert least <= abs(mapped(ws) @ detail / (detail @ detail)) <= most


@pytest.mark.parametrize("keys", ["", "neighbours = 1", 'classes = "map_unit"\ncovariates = ["wet"]'])
@pytest.mark.exhaustive
def test_gaps_twins_and_a_sliver_leave_a_sound_map_in_any_row_order(ws, keys):
    random, (shapes, owner) = np.random.default_rng(5), squares(3)
    truth = 30 + field(random, 2, 20)
    values = [None, *means(truth, owner)[1:8], 30]  # one polygon has no value, and the last square is only a sliver
    shapes[8] = shapely.box(200_301, 499_651, 200_303, 499_653)
    load(ws, shapes, values, [0, 1, 1, 2, 2, 3, 3, 3, 4])
    ws.load_raster("wet", random.normal(size=(36, 36)))
    cells = np.repeat(random.permutation(len(XY))[:7], 2)
    observed = truth[cells] + random.normal(0, 1, 14)
    sample(ws, cells, observed)
    sample(ws, cells[::-1], observed[::-1], "reversed")
    ws.run(POINTS + keys)
    first = mapped(ws)
    assert rmse(first - truth) < 1.1 * truth.std()
    assert ws.metrics("clay")["cv.n"] == 14
    ws.run(JOB + 'surveys = ["reversed"]\n' + keys)
    assert mapped(ws) == approx(first, abs=1e-3)


@pytest.mark.exhaustive
def test_the_level_of_a_biased_map_is_only_as_sure_as_the_points_that_correct_it(ws):
    random, (shapes, owner) = np.random.default_rng(0), squares(6)
    truth = 30 + field(random, 9, 9)
    load(ws, shapes, means(truth, owner) + 10)
    cells = random.permutation(len(XY))[:25]
    sample(ws, cells, truth[cells])
    ws.run(POINTS + 'areas = "units"')
    misses = truth[cells] - means(truth, owner)[owner[cells]]
    assert ws.table("clay/overall").se[0] == approx(misses.std(ddof=1) / 5, rel=0.25)
