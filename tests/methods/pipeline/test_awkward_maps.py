"""Maps of simulated data with limits, twins, an empty class and a tiny sample."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx
from scipy import stats
from support.simulated_field import CLAY, model, simulate

from bis.methods.pipeline import method
from bis.methods.pipeline.distributions import ZeroInflated
from bis.methods.pipeline.scores import checked_against, scores_of
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import NAMED

pytestmark = pytest.mark.exhaustive

JOB = 'name = "map"\nproperty = "bedrock_depth"\ngrid = "height"\n'
KRIGING = JOB + 'method = "kriging"\n'
LOG = KRIGING + 'transform = "log"\n'
LAYERS = ("mean", "p05", "p50", "p95")


def places(count, seed=0):
    return np.random.default_rng(seed).uniform([200_001, 499_601], [200_499, 499_999], (count, 2)).round(1)


def load(ws, xy, values, survey="depths", name="bedrock_depth"):
    rows = pd.DataFrame({"id": range(len(xy)), "x": xy[:, 0], "y": xy[:, 1], "depth": values})
    ws.load(rows, f"--survey {survey} --value {name}=depth:cm --replace")


def depths(xy):
    """Spatially correlated depths with just the quantiles of a lognormal distribution, so that its tail is known."""
    ranks = stats.rankdata(simulate(xy, model(0.03, 0.4, 80), seed=3))
    return stats.lognorm.ppf((ranks - 0.5) / len(xy), 0.65, scale=80).round(1)


def whole_field(ws):
    ws.load_map("all", [shapely.box(200_000, 499_600, 200_500, 500_000)], id=["all"])
    return 'areas = "all"\n'


@pytest.mark.parametrize(
    ("job", "side"),
    [
        (LOG, ">"),
        (LOG, "<"),
        (LOG + 'variogram = {fit = "wls"}', ">"),
        (LOG + 'local_mean = "prior"', ">"),
        (JOB + 'method = "two_step"', ">"),
    ],
    ids=["above", "below", "wls", "local_mean", "two_step"],
)
def test_a_map_from_half_censored_values_is_near_the_map_from_the_true_ones(field, job, side):
    xy = places(90)
    values, job = depths(xy), job + "\n"
    field.load_raster("prior", np.full((40, 50), 50.0))
    load(field, xy, values)
    field.run(job.replace("wls", "reml"))
    true_map = field.cells("map/mean")
    limit = np.median(values).round()
    load(field, xy, np.where(values > limit if side == ">" else values < limit, f"{side}{limit}", values))
    said = field.run(job)
    assert field.cells("map/mean").mean() == approx(true_map.mean(), rel=0.1)
    assert np.corrcoef(np.log(field.cells("map/mean")).ravel(), np.log(true_map).ravel())[0, 1] > 0.85
    metrics = field.metrics("map")
    assert (metrics["cv.n"], metrics["cv_blocks.n"]) == (90, 90)
    assert 0.8 < metrics["cv.coverage"] < 0.97
    assert ("fitted by REML" in said) == ("wls" in job)
    assert ("known only to exceed a limit" in said) == (side == ">")


@pytest.mark.parametrize("presence", [1, 0.7])
def test_the_expected_errors_of_censored_points_equal_their_true_errors(presence):
    random, count, measured = np.random.default_rng(0), 200_000, Property("depth", "cm")
    normal = Prediction(random.normal(4, 0.5, count), np.full(count, 0.2))
    distribution = ZeroInflated(normal, NAMED["log"], presence=np.full(count, presence))
    values = np.exp(random.normal(normal.mean, 0.2**0.5)) * (random.uniform(size=count) < presence)

    def scores(low, high):
        is_exact = low == high
        rows = pd.DataFrame({"lower": low, "upper": high, "observed": np.where(is_exact, low, np.nan)})
        rows = rows.assign(value=np.log(rows.observed.where(low > 0)), error_variance=0.0, presence=high > 0)
        return scores_of(checked_against(distribution, Training(rows, measured, None, NAMED["log"])))

    low, high = np.where(values < 30, 0, np.minimum(values, 80)), np.where(values > 80, np.inf, np.maximum(values, 30))
    exact, censored = scores(values, values), scores(low, high)
    assert censored.pop("me") == approx(exact.pop("me"), abs=0.5)
    assert censored == approx(exact, rel=0.03, abs=1e-3)


def test_censoring_makes_the_mean_of_an_area_less_certain(field):
    xy, job = places(90), LOG + whole_field(field)
    load(field, xy, values := depths(xy))
    field.run(job)
    exact = field.table("map/areas").iloc[0]
    load(field, xy, np.where(values > 70, ">70", values))
    field.run(job)
    censored = field.table("map/areas").iloc[0]
    assert censored.se > 1.5 * exact.se
    assert abs(censored["mean"] - exact["mean"]) < 2 * censored.se


def test_the_order_of_censored_rows_changes_nothing(field):
    xy = places(40)
    values = np.where(depths(xy) > 90, ">90", depths(xy))
    load(field, xy, values)
    field.run(LOG)
    first = field.cells("map/mean")
    load(field, xy[::-1], values[::-1], "reversed")
    field.run(LOG + 'surveys = ["reversed"]')
    assert field.cells("map/mean") == approx(first, rel=1e-5)


def test_a_class_with_only_censored_values_is_told_and_stays_finite(field):
    xy = places(60)
    field.load_raster("soil", np.tile(np.repeat([1, 2], [35, 15]), (40, 1)).astype("uint8"), "--categorical")
    load(field, xy, np.where(xy[:, 0] > 200_350, ">150", np.minimum(depths(xy), 140)))
    assert "class 2 of 'soil' has only" in field.run(LOG + 'covariates = ["soil"]')
    assert 150 < np.median(field.cells("map/p50")[:, 35:]) < 1000
    assert np.isfinite(field.cells("map/p95")).all()


@pytest.mark.parametrize("count", [60, 450])
def test_twins_do_not_predict_each_other(field, count):
    xy, values = places(count), np.random.default_rng(1).normal(100, 10, count).round(1)
    load(field, xy, values)
    load(field, np.add(xy, [0.1, 0]), values, "again")
    field.run(KRIGING)
    metrics = field.metrics("map")
    assert metrics["cv.rmse"] > 0.95 * values.std()
    assert metrics["cv.n"] == metrics["cv_blocks.n"] == 2 * count


def test_covariates_chosen_among_noise_explain_nothing(field):
    random, names = np.random.default_rng(2), [f"noise{number}" for number in range(12)]
    for name in names:
        field.load_raster(name, random.normal(size=(40, 50)))
    load(field, places(25), random.normal(100, 10, 25).round(1))
    field.run(
        KRIGING + f"covariates = {names}\nselect = true\nvariogram = {{nugget = 90, partial_sill = 9, range = 9}}"
    )
    assert len(field.model("map")["trend"]) > 1
    assert field.metrics("map")["cv.r2"] < 0


def test_points_that_cannot_be_scored_are_counted(field):
    classes, (row, column) = np.ones((40, 50), "uint8"), field.raster("height").grid.cell_of(places(1))
    classes[row, column] = 2
    field.load_raster("soil", classes, "--categorical")
    load(field, places(30), depths(places(30)))
    said = field.run(LOG + 'covariates = ["soil"]\nvariogram = {nugget = 0.1, partial_sill = 0.3, range = 80}')
    assert "Cross-validation could not score 1 point." in said
    assert (field.metrics("map")["cv.n"], field.metrics("map")["cv_blocks.n"]) == (29, 30)


def test_an_area_in_a_class_without_points_is_as_uncertain_as_its_cells(field):
    xy = places(120)
    xy = xy[xy[:, 0] < 200_300]
    field.load_raster("soil", np.tile(np.repeat([1, 2, 3, 4], [10, 10, 10, 20]), (40, 1)), "--categorical")
    field.load_map("east", [shapely.box(200_300, 499_600, 200_500, 500_000)], id=["east"])
    load(field, xy, (xy[:, 0] - 200_000) // 100 * 50 + 50 + np.random.default_rng(0).normal(0, 2, len(xy)).round(1))
    field.run(KRIGING + 'covariates = ["soil"]\nareas = "east"')
    assert field.table("map/areas").se[0] == approx(np.sqrt(field.cells("map/variance")[:, 30:].mean()), rel=0.02)
    assert field.table("map/areas").se[0] > 50


def test_means_and_percentiles_stay_within_the_bounds(field):
    field.load(field.points.assign(clay=np.clip((field.points.clay - 28) * 40 + 50, 0, 100)), "--survey s --replace")
    field.run(CLAY.partition("variogram")[0] + whole_field(field))
    cells = np.array([field.cells(f"clay/{name}") for name in LAYERS])
    assert (cells.min(), cells.max()) == (0, 100)
    assert field.table("clay/areas")["mean"][0] == approx(cells[0].mean())


@pytest.mark.parametrize(
    "job", [LOG, JOB + 'method = "two_step"\nthreshold = 0\ntransform = "log"'], ids=["kriging", "two_step"]
)
def test_the_mean_of_gamma_distributed_values_is_corrected(field, job):
    values = np.random.default_rng(4).gamma(1.2, 50, 450).round(2) + 0.01
    load(field, places(450), values)
    assert "are not normal" in field.run(job) and field.metrics("map")["calibration.bias"] > 0.1
    centre, variance = field.cells("map/prediction"), field.cells("map/variance")
    assert field.cells("map/mean") == approx(np.exp(centre + variance / 2), rel=1e-5)
    assert field.cells("map/p50") == approx(np.exp(centre), rel=1e-5)
    assert field.cells("map/mean").mean() == approx(values.mean(), rel=0.02)
    assert abs(field.metrics("map")["cv.me"]) < 0.02 * values.mean()


def test_a_tiny_sample_gets_wider_limits_and_says_so(field):
    load(field, places(6), depths(places(6)))
    said = field.run(LOG + whole_field(field))
    assert int(re.search(r"variances are enlarged by (\d+)%", said)[1]) > 30
    assert "accuracy is not known" in said
    assert np.isfinite([field.cells(f"map/{name}") for name in LAYERS]).all()
    assert field.table("map/areas").se[0] > 0


def test_zeros_behind_a_limit_are_not_taken_for_small_amounts(field):
    xy, job = places(120), JOB + 'method = "two_step"'
    values = np.where(xy[:, 0] < 200_200, 0, depths(xy))
    load(field, xy, values)
    field.run(job)
    presence, mean = field.cells("map/presence"), field.cells("map/mean")
    load(field, xy, np.where(values < 5, "<5", values))
    field.run(job)
    assert field.cells("map/presence") == approx(presence, abs=0.01)
    assert field.cells("map/mean").mean() == approx(mean.mean(), rel=0.01)


@pytest.mark.parametrize("transform", ["none", "log"])
def test_an_error_that_the_points_share_reaches_cells_and_areas(field, monkeypatch, transform):
    load(field, places(60), depths(places(60)))
    variogram = "{nugget = 0.01, partial_sill = 0.1, range = 200}"  # so that the area's error has a closed form
    job = KRIGING + f'transform = "{transform}"\nvariogram = {variogram}\n' + whole_field(field)
    field.run(job)
    mean, variance, area = field.cells("map/mean"), field.cells("map/variance"), field.table("map/areas").iloc[0]
    read = method.read_either
    monkeypatch.setattr(
        method, "read_either", lambda *given: (read(*given)[0].assign(calibration_sd=9), read(*given)[1])
    )
    assert "The points share an error" in field.run(job + 'surveys = ["depths"]')
    added = 81 if transform == "none" else np.log1p((9 / depths(places(60)).mean()) ** 2)
    assert field.cells("map/variance") == approx(variance + added, rel=1e-5)
    assert field.cells("map/mean") == approx(mean)
    assert field.table("map/areas").se[0] == approx(np.hypot(area.se, 9))
