"""What every map method gets from the pipeline: grids, depths, a fitted transform, and the map's own accuracy."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from pytest import approx
from scipy.spatial import cKDTree

from benchmarks.calibration.world import all_centres, gaussian_field, square_grid
from bis.stats.geostatistics.map_folds import fold_distances, matched_folds

pytestmark = pytest.mark.exhaustive

GRID = square_grid(30, 20)
CELLS = all_centres(GRID)
KRIGING = 'name = "m"\nmethod = "kriging"\nproperty = "bedrock_depth"\n'
CLAY = 'name = "m"\nproperty = "clay"\n'


def at(cells, **columns):
    return pd.DataFrame({"id": cells, "x": CELLS[cells, 0], "y": CELLS[cells, 1]} | columns)


@pytest.fixture
def normal(ws):
    ws.load_raster("land", np.add.outer(np.arange(30.0), np.sin(np.arange(30))) + 20, "--unit %", size=20)
    return gaussian_field(np.random.default_rng(0), CELLS, 0.1, 0.9, 120)


@pytest.fixture
def some():
    return np.random.default_rng(1).permutation(len(CELLS))


def test_a_grid_is_laid_over_polygons_or_around_the_points(ws, normal, some):
    sampled = some[CELLS[some, 0] < 200_300][:60]
    ws.load(at(sampled, bedrock_depth=50 + 10 * normal[sampled]), "--survey s")
    shape = shapely.Polygon([(200_003, 499_503), (200_403, 499_503), (200_003, 499_903)])
    ws.load_map("field", [shape], id=["a"])
    ws.run(KRIGING + 'grid = {within = "field", cell = 5}\nevaluate = false')
    corners = np.mgrid[200_000:200_410:5, 499_500:499_910:5].reshape(2, -1)
    assert ws.metrics("m")["cells.mapped"] == np.count_nonzero(
        shapely.area(shapely.box(*corners, *corners + 5) & shape)
    )
    ws.load_map("field", [shape.buffer(20)], id=["a"])
    assert ws.state("m") == "stale"

    ws.run(KRIGING + "evaluate = false")
    mean = ws.raster("m/mean")
    distances = cKDTree(CELLS[sampled]).query(mean.grid.centres(*np.nonzero(~np.isnan(mean.cells))))[0]
    assert np.isfinite(ws.at("m/mean", at(sampled))).all() and 50 < distances.max() < 150 and len(distances) > 5000
    assert "Resampled" not in ws.run(KRIGING + 'covariates = ["land"]\ngrid.cell = 20\nevaluate = false')
    assert "larger cell" in ws.refused_job(KRIGING + "grid.cell = 0.001")
    assert "within" in ws.refused_job(KRIGING + 'grid.witin = "field"')


def test_a_stray_point_does_not_blow_up_the_surroundings(ws, normal, some):
    rows = at(some[:60], bedrock_depth=50 + 10 * normal[some[:60]])
    ws.load(pd.concat([rows, rows[:1].assign(id=-1, x=215_000)]), "--survey s")
    ws.run(KRIGING + "evaluate = false")
    assert ws.metrics("m")["cells.mapped"] * ws.raster("m/mean").grid.cell_area < 4 * 600**2


@pytest.mark.parametrize(
    ("shape", "powers"), [(lambda z: 20 * np.exp(1.1 * z), (-0.3, 0.3)), (lambda z: 200 - 25 * np.exp(z / 2), (1, 2.4))]
)
@pytest.mark.parametrize("method", ["kriging", "two_step"])
def test_the_transform_is_fitted_and_the_layers_stay_in_the_propertys_unit(ws, normal, some, shape, powers, method):
    ws.load(at(some[:200], bedrock_depth=shape(normal[some[:200]]).round(2)), "--survey s")
    job = KRIGING.replace("kriging", method) + 'grid = "land"\nevaluate = false\n'
    ws.run(job + "realisations = 200\nseed = 1")
    assert powers[0] < ws.metrics("m")["transform.upper_power"] < powers[1]
    assert ws.value("select unit from report.product where name = 'm/prediction'") == "cm"
    mean, low, high, variance = (ws.cells(f"m/{name}") for name in ("mean", "p05", "p95", "variance"))
    assert ws.cells("m/prediction") == approx(mean, rel=0.02)
    ws("export m/realisations drawn.tif")
    with rasterio.open("drawn.tif") as raster:
        drawn = raster.read().reshape(200, *mean.shape)
    assert drawn.mean() == approx(mean.mean(), rel=0.02) and drawn.var(axis=0).mean() == approx(variance.mean(), 0.15)
    is_inside = ((low <= drawn) & (drawn <= high)).reshape(200, -1)[:, some[200:]]  # at a point, the limits meet
    assert is_inside.mean() == approx(0.9, abs=0.015)

    ws.run(job + "variogram.range = 120")  # its parameters were meant for the method's usual scale
    assert "transform.upper_power" not in ws.metrics("m")
    unit = ws.value("select unit from report.product where name = 'm/prediction' order by version desc limit 1")
    assert unit == {"kriging": "cm", "two_step": "log(cm)"}[method]


@pytest.mark.parametrize("method", ["kriging", "two_step", "ensemble"])
def test_peat_that_thins_out_and_was_probed_with_a_short_auger_has_its_true_mean(ws, normal, some, method):
    truth = np.maximum(110 * (normal + 0.6), 0).round()
    limit, sampled = np.quantile(truth[truth > 0], 0.7), truth[some[:300]]
    ws.load(at(some[:300], bedrock_depth=np.where(sampled > limit, f">{limit}", sampled.astype(str))), "--survey s")
    said = ws.run(
        KRIGING.replace("kriging", method) + 'grid = "land"\nevaluate = false\nabove = [0]\nseed = 1\nrealisations = 1'
    )
    assert ws.cells("m/mean").mean() == approx(truth.mean(), rel=0.06) and "Warning" not in said
    assert ws.cells("m/above_0").mean() == approx(np.mean(truth > 0), abs=0.03)


@pytest.mark.parametrize("method", ["kriging", "two_step", "ensemble"])
def test_rows_that_were_loaded_twice_count_once(ws, normal, some, method):
    rows = at(some[:60], bedrock_depth=(90 * np.exp(0.7 * normal[some[:60]])).round(1))
    job = KRIGING.replace("kriging", method) + 'grid = "land"\nevaluate = false\nseed = 1\nrealisations = 1'
    ws.load(rows, "--survey s")
    ws.run(job)
    once = ws.cells("m/p95")
    ws.load(rows, "--survey again")
    assert "Left out 60 points: another has the same position and value" in ws.run(job)
    assert ws.cells("m/p95") == approx(once)


def test_the_accuracy_of_a_map_from_clusters_is_that_of_its_cells(ws, normal):
    truth, errors = 100 + 10 * normal, []
    for layout in range(4):
        centres = CELLS[np.random.default_rng(layout).choice(len(CELLS), 14)]
        sampled = np.unique(cKDTree(CELLS).query(centres, 13)[1])
        ws.load(at(sampled, bedrock_depth=truth[sampled]), f"--survey s{layout}")
        said, metrics = ws.run(KRIGING + f'grid = "land"\nsurveys = ["s{layout}"]'), ws.metrics("m")
        real = np.sqrt(np.mean(np.delete(ws.cells("m/mean").ravel() - truth, sampled) ** 2))
        errors.append([metrics["cv.rmse"] / real, metrics["cv_map.rmse"] / real])
    by_places, for_map = np.mean(errors, axis=0)
    assert by_places < 0.8 and for_map == approx(1, abs=0.15), errors
    assert said.index("Over its cells") < said.index("Near the points")


def test_folds_match_the_distances_of_the_cells():
    random = np.random.default_rng(0)
    cells, spread = random.random((2, 1500, 2))
    clustered = random.random((30, 2)).repeat(50, axis=0) + random.normal(0, 0.005, (1500, 2))
    for xy in (spread, clustered):
        wanted = cKDTree(xy).query(cells)[0]
        assert np.median(fold_distances(xy, matched_folds(xy, wanted, 5))) == approx(np.median(wanted), rel=0.25)


def test_far_cells_and_unlike_cells_are_guesses_and_pictures_hatch_them(ws, normal, some):
    wet = np.random.default_rng(0).normal(size=(30, 200))
    wet[:10, :10] += 12
    ws.load_raster("wet", wet, size=20)
    sampled = some[(some // 30 >= 10) | (some % 30 >= 10)][:150]
    ws.load(at(sampled, bedrock_depth=100 + 10 * wet[sampled // 30, sampled % 30] + normal[sampled]), "--survey s")
    assert "pictures hatch them" in ws.run(KRIGING + 'grid = "wet"\ncovariates = ["wet"]')
    applicable = ws.cells("m/applicable")
    assert applicable[10:, :30].mean() > 0.9 and applicable[:10, :10].max() == 0 and applicable[:, 60:].max() == 0
    import bis
    from bis.reporting.pictures import picture_of
    from bis.store.products import product_versions

    with bis.connect(ws.url) as soil:
        for name, count in (("m/p95", 1), ("m/applicable", 0), ("wet", 0)):
            figure = picture_of(soil._database, product_versions.find(soil._database, name))
            assert sum(bool(patch.get_hatch()) for patch in figure.axes[0].patches) == count


@pytest.fixture
def cores(ws, normal, some):
    """Clay at 0 to 30 cm at 150 sites, and at 30 to 60 cm at 25 of them. Gives the deeper truth."""
    deep = 30 + 6 * normal + np.random.default_rng(2).normal(0, 0.7, len(normal))
    upper = at(some[:150], top=0, bottom=30, clay=20 + 4 * normal[some[:150]])
    ws.load(pd.concat([upper, at(some[:25], top=30, bottom=60, clay=deep[some[:25]])]), "--survey s", "profiles")
    return deep


def test_standard_depths_share_a_grid_and_leave_out_those_without_data(ws, cores):
    said = ws.run(CLAY + 'method = "kriging"\ndepths = "standard"\ngrid.cell = 20\nevaluate = false')
    assert [name for name in sorted(ws.checksums("m")) if name[:4] == "mean"] == [
        *("mean_0_5", "mean_15_30", "mean_30_60", "mean_5_15")
    ]
    assert "60 to 100 cm was not mapped" in said and "bis export m/mean_0_5" in said
    assert (np.isnan(ws.cells("m/mean_0_5")) == np.isnan(ws.cells("m/p95_30_60"))).all()
    assert "At 60 to 90 cm" in ws.refused_job(CLAY + 'method = "kriging"\ndepths = [[0, 30], [60, 90]]')
    assert "twice" in ws.refused_job(CLAY + 'method = "kriging"\ndepths = [[0, 30], [0, 30]]')
    assert "without depth" in ws.refused_job(CLAY + 'method = "kriging"\ndepths = "standard"\ndepth = [0, 5]')


def test_a_standard_depth_is_left_out_only_for_want_of_data(ws, cores, some):
    ws.load(at(some[200:207], top=0, bottom=5, clay=0), "--survey sand", "profiles")
    job = CLAY + 'method = "kriging"\ndepths = "standard"\ngrid.cell = 20\nevaluate = false\ntransform = "log"'
    assert "At 0 to 5 cm" in ws.refused_job(job)


@pytest.mark.parametrize("method", ['"kriging"', '"ensemble"\nseed = 1\ntransform = "none"'])
def test_a_sparse_depth_borrows_from_a_dense_one(ws, cores, method):
    job = CLAY + f'grid = "land"\nmethod = {method}\n'
    ws.run(job + "depth = [30, 60]\nevaluate = false")
    alone = np.abs(ws.cells("m/mean").ravel() - cores).mean()
    assert "125 sites with no value at this depth" in ws.run(job + "depths = [[0, 30], [30, 60]]")
    assert np.abs(ws.cells("m/mean_30_60").ravel() - cores).mean() < 0.85 * alone
    metrics = ws.metrics("m")
    assert metrics["30_60.points.used"] == metrics["30_60.cv_map.n"] == len(ws.table("m/cross_validation_30_60")) == 25
    ws("report m m.html")
    assert "<th>30 to 60 cm<th>Over the whole map" in (ws.folder / "m.html").read_text()
    ws("reproduce m")


@pytest.mark.parametrize(
    "keys",
    [
        'method = "two_step"\ngrid = "land"\ntransform = "auto"',
        'method = "cubist_map"\ncovariates = ["land"]\ncommittees = 1\nseed = 1\ngrid = "land"\ntransform = "auto"',
        'method = "local_adaptation"\nmap = "land"\nreach = 900',
        'method = "area_to_point"\nmap = "units"\nsurveys = ["s"]\ngrid.cell = 40',
    ],
)
def test_each_method_makes_of_a_range_what_it_makes_of_that_depth(ws, cores, keys):
    strips = [shapely.box(200_000 + left, 499_400, 200_150 + left, 500_000) for left in range(0, 600, 150)]
    ws.load_map("units", strips, "--value clay=clay", clay=[18, 20, 23, 19])
    job = CLAY + keys + "\n"
    ws.run(job + "depth = [30, 60]")
    alone, error = ws.checksums("m"), ws.metrics("m")["cv_map.mae"]
    ws.run(job + "depths = [[0, 30], [30, 60]]")
    assert [ws.checksums("m")[f"{name}_30_60"] for name in ("mean", "p95", "applicable")] == [
        alone[name] for name in ("mean", "p95", "applicable")
    ]
    assert ws.metrics("m")["30_60.cv_map.mae"] == error
