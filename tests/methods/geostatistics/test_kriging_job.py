import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx
from support.simulated_field import CLAY, model, simulate

from bis.methods.geostatistics.spatial_model import SpatialModel

ZINC = 'name = "zinc"\nmethod = "kriging"\nproperty = "zinc"\ngrid = "root_distance"\ntransform = "log"\n'


def test_drift_and_leave_one_out_equal_gstat(meuse, shared, expected):
    grid = pd.read_csv(shared / "reference/meuse_grid.csv")
    meuse.run(
        ZINC
        + 'covariates = ["root_distance", "flooding"]\nvariogram = {nugget = 0.05, partial_sill = 0.15, range = 200}'
    )
    assert meuse.at("zinc/prediction", grid) == approx(grid.ked.to_numpy(), rel=1e-6)
    assert meuse.at("zinc/variance", grid) == approx(grid.ked_variance.to_numpy(), rel=1e-6)
    assert meuse.at("zinc/mean", grid) == approx(np.exp(grid.ked + grid.ked_variance / 2).to_numpy(), rel=1e-6)
    assert meuse.at("zinc/p95", grid) == approx(
        np.exp(grid.ked + 1.644853627 * grid.ked_variance**0.5).to_numpy(), rel=1e-6
    )
    metrics = meuse.metrics("zinc")
    assert [metrics[f"cv.{name}"] for name in ("msdr", "median_sdr")] == approx(
        [expected["meuse"]["ked_cv"][name] for name in ("msdr", "median_sdr")]
    )
    assert metrics["cv_blocks.rmse"] > metrics["cv.rmse"]
    meuse("export zinc/variogram variogram.png")


@pytest.mark.exhaustive
def test_the_default_fit_equals_nlme(meuse, expected):
    meuse.run(ZINC + 'covariates = ["root_distance"]')
    metrics, truth = meuse.metrics("zinc"), expected["meuse"]["reml"]
    for name in ("nugget", "partial_sill", "range"):
        assert metrics[f"variogram.{name}"] == approx(truth[name], rel=1e-3)
    assert list(meuse.model("zinc")["trend"].values()) == approx(truth["coefficients"], rel=1e-4)


def test_rare_and_unseen_classes_leave_no_hole_and_no_wild_value(field):
    classes = np.ones((40, 50), "uint8")
    classes[:, 25:] = 2
    rows, columns = field.raster("height").grid.cell_of(field.points[["x", "y"]].to_numpy())
    classes[:4, :8] = 4
    classes[rows, columns] = np.where(columns < 25, 1, 2)
    classes[rows[0], columns[0]] = 3
    field.load_raster("soil", classes, "--categorical")
    said = field.run(CLAY + 'covariates = ["soil"]\nneighbours = 4')
    mean, variance = field.cells("clay/mean"), field.cells("clay/variance")
    assert field.points.clay.min() - 3 < mean.min() < mean.max() < field.points.clay.max() + 3
    assert variance.min() > 0
    assert np.array_equal(field.cells("clay/extrapolated") == 1, classes == 4)
    assert f"{(classes == 4).sum()} cells have a covariate outside" in said


def test_a_cell_is_empty_only_where_a_covariate_is_and_that_is_counted(field):
    cells = np.random.default_rng(0).normal(size=(40, 50))
    cells[:10] = np.nan
    field.load_raster("wet", cells)
    field.run(CLAY + 'covariates = ["wet", "wet^2"]')
    assert np.array_equal(np.isnan(field.cells("clay/p50")), np.isnan(cells))
    metrics = field.metrics("clay")
    assert (metrics["cells.no_covariate"], metrics["points.left_out"]) == (500, (field.points.y > 499_900).sum())


def test_an_uncertain_observation_pulls_less(field):
    def pull(value, options=""):
        field.load(
            f"id,x,y,clay,sd\nodd,200255,499795,{value},10\n", f"--survey t --value clay=clay --replace {options}"
        )
        field.run(CLAY + "evaluate = false")
        return field.cells("clay/mean")[20, 25]

    exact, interval, censored, rough = pull(60), pull("40-80"), pull(">60"), pull(60, "--sd clay=sd")
    assert exact > rough + 10
    assert exact > interval + 10
    assert censored > interval


def test_selection_keeps_what_matters(field):
    random = np.random.default_rng(4)
    field.load_raster("noise", random.normal(size=(40, 50)))
    field.load_raster("rough", field.cells("height") + random.normal(0, 3, (40, 50)))
    field.run(CLAY + 'covariates = [["rough", "height"], "noise"]\nsigns = {height = "+"}')
    assert set(field.model("clay")["trend"]) == {"intercept", "height"}


def test_blocks_and_polygons_average_the_map(field):
    field.load_map(
        "parts",
        [shapely.box(200_000, 499_600, 200_200, 500_000), shapely.box(209_000, 499_000, 209_100, 499_100)],
        id=["west", "away"],
    )
    assert "(away)" in field.run(CLAY + 'areas = "parts"')
    west, variance = field.table("clay/areas").iloc[0], field.cells("clay/variance")
    assert (west["mean"], west.mapped_ha) == approx((field.cells("clay/mean")[:, :20].mean(), 8))
    assert "total" not in west  # a content cannot be summed
    assert 0 < west.se < np.sqrt(variance.min())
    field.run(CLAY + "block = 40")
    assert field.cells("clay/variance").mean() < variance.mean() - 1  # by more than the nugget


@pytest.mark.exhaustive
def test_nested_anisotropic_and_least_squares_variograms_run(field):
    head = CLAY.partition("variogram")[0]
    field.run(
        head + 'variogram = {nugget = 1, angle = 45, ratio = 0.5, structures = [{model = "spherical", range = 80}, '
        '{model = "matern", smoothness = 1.5, range = 200}]}\nevaluate = false'
    )
    metrics = field.metrics("clay")
    assert (metrics["variogram.1.range"], metrics["variogram.2.smoothness"], metrics["variogram.ratio"]) == (
        80,
        1.5,
        0.5,
    )
    field.run(head + 'variogram = {fit = "wls", robust = true, cutoff = 300, lags = 8}')
    assert field.model("clay")["variogram"]["fit"] == "wls"
    assert (field.table("clay/variogram").series == "experimental").sum() == 8


def test_constant_data_gives_a_flat_map_or_a_refusal(field):
    field.load(field.points.assign(clay=20), "--survey s --value clay=clay --replace")
    assert "constant" in field.refused_job(CLAY.partition("variogram")[0])
    field.run(CLAY)
    assert field.cells("clay/mean") == approx(20)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("covariats = []", "Did you mean 'covariates'"),
        ('covariates = ["hight"]', "Did you mean 'height'"),
        ('covariates = ["height", "feet"]', "collinear"),
        ('covariates = ["flat"]', "'flat' is constant"),
        ('surveys = ["two"]', "Too few points"),
        ('surveys = ["tow"]', "no survey 'tow'"),
        ('transform = "log"', "Leave transform out"),
        ('transform = "ln"', "'log'"),
        ("neighbours = 0", "neighbours"),
        ("depth = [30, 0]", "below the top"),
        ("[variogram.x]", "not valid TOML"),
        ('schedule = "nightly"', "cron"),
        ('covariates = ["clay/mean"]', "cycle"),
    ],
)
def test_a_bad_job_is_explained_and_stores_nothing(field, change, words):
    field.load_raster("feet", field.cells("height") * 3.28)
    field.load_raster("flat", np.ones((40, 50)))
    field.load("id,x,y,clay\na,200100,499900,0\nb,200200,499900,9\n", "--survey two")
    assert words in field.refused_job(CLAY + change)
    assert field.value("select count(*) from bis.run") == 0


@pytest.mark.parametrize("has_local_class", [False, True])
@pytest.mark.exhaustive
def test_a_trend_is_kept_in_the_folds_only_where_fitting_it_again_changes_nothing(ws, monkeypatch, has_local_class):
    random = np.random.default_rng(0)
    height, soil = random.normal(size=(100, 100)).astype("float32"), np.ones((100, 100), "uint8")
    soil[:, ::2] = 2
    soil[2:8, 2:8] = 3 if has_local_class else 1  # it lies within one square, so one fold holds all of it
    rows, columns = np.divmod(random.permutation(10_000)[:3600], 100)
    xy = np.column_stack([200_005 + 10.0 * columns, 499_995 - 10.0 * rows])
    clay = 20 + 2 * height[rows, columns] + 5 * soil[rows, columns] + simulate(xy, model(1, 1, 20))
    ws.load_raster("height", height)
    ws.load_raster("soil", soil, "--categorical")
    ws.load(pd.DataFrame({"id": range(3600), "x": xy[:, 0], "y": xy[:, 1], "clay": clay}), "--survey s")
    keys = """method = "kriging"\nproperty = "clay"\ngrid = "height"\ncovariates = ["height", "soil"]
              variogram = {nugget = 1, partial_sill = 1, range = 20}"""
    ws.run(f'name = "quick"\n{keys}')
    monkeypatch.setattr(SpatialModel, "_has_firm_trend", lambda *_: False)
    ws.run(f'name = "full"\n{keys}')
    quick, full = (ws.metrics(name)["cv_blocks.rmse"] for name in ("quick", "full"))
    assert quick != full
    assert quick == approx(full, rel=0.003)
