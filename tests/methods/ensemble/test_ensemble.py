"""The ensemble, on simulated fields whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx
from scipy.optimize import approx_fprime

from benchmarks.calibration.world import all_centres, gaussian_field, square_grid
from bis.stats.ensemble import kernel
from bis.stats.ensemble.blend import Blend, Votes
from bis.stats.ensemble.curves import SCORES, at_level, share_above
from bis.stats.ensemble.process import Process
from bis.stats.geostatistics.transforms import IDENTITY

GRID = square_grid(24, 25)
CELLS = all_centres(GRID)
JOB = 'name = "m"\nmethod = "ensemble"\nproperty = "bedrock_depth"\ngrid = "wet"\nseed = 1\n'
QUICK = JOB + 'evaluate = false\ntransform = "none"\n'


@pytest.fixture
def truth(ws):
    """The depth rises with `wet`, is 25 cm more in class 2 of `kind`, and has nothing to do with `noise`."""
    random = np.random.default_rng(0)
    wet, noise = gaussian_field(random, CELLS, 0.3, 0.7, 100), random.normal(size=len(CELLS))
    kind = random.integers(1, 4, len(CELLS))
    for name, cells in {"wet": wet, "noise": noise, "kind": kind.astype("uint8")}.items():
        ws.load_raster(name, cells.reshape(24, 24), "--categorical" * (name == "kind"), size=25)
    return 100 + 15 * wet + 25 * (kind == 2) + 8 * gaussian_field(random, CELLS, 0.2, 0.8, 150)


@pytest.fixture
def few_trees(monkeypatch):
    """Smaller forests, for the tests that are not of the accuracy that the defaults give."""
    monkeypatch.setattr("bis.methods.ensemble.ensemble.TREES", 32)
    monkeypatch.setattr("bis.methods.ensemble.ensemble.TREES_IN_A_FOLD", 10)


def sampled(values, count=120):
    cored = np.random.default_rng(1).permutation(len(CELLS))[:count]
    rows = pd.DataFrame(
        {"id": cored, "x": CELLS[cored, 0], "y": CELLS[cored, 1], "bedrock_depth": values[cored].round(2)}
    )
    return rows, np.setdiff1d(np.arange(len(CELLS)), cored)


def layers(ws, cells, *names):
    return [ws.cells(f"m/{name}").ravel()[cells] for name in names or ("mean", "p05", "p95")]


@pytest.mark.exhaustive
def test_it_finds_the_covariates_that_matter_and_states_its_real_accuracy(ws, truth):
    rows, rest = sampled(truth)
    ws.load(rows, "--survey s")
    ws.load_map("half", [shapely.box(200_000, 499_400, 200_300, 500_000)], id=["west"])
    job = JOB + 'covariates = ["wet", "noise", "kind"]\nareas = "half"\n'
    said, metrics = ws.run(job), ws.metrics("m")
    mean, low, high = layers(ws, rest)
    error = np.sqrt(np.mean((mean - truth[rest]) ** 2))
    assert error < 0.4 * truth.std() and metrics["cv_map.rmse"] == approx(error, rel=0.2)
    assert 0.85 < np.mean((low <= truth[rest]) & (truth[rest] <= high)) < 0.97
    assert min(metrics["importance.wet"], metrics["importance.kind"]) > 5 * metrics["importance.noise"]
    assert "move the map most are wet" in said and "presence" not in ws.checksums("m")
    area = ws.table("m/areas").iloc[0]
    assert abs(area["mean"] - truth.reshape(24, 24)[:, :12].mean()) < 3 * area.se < 6
    before = ws.checksums("m")
    ws.run(job + "evaluate = false")
    assert ws.checksums("m") == {name: checksum for name, checksum in before.items() if name != "cross_validation"}


@pytest.mark.exhaustive
def test_noise_is_not_passed_off_as_skill(ws, truth):
    ws.load(sampled(np.random.default_rng(5).normal(100, 10, len(CELLS)), 40)[0], "--survey s")
    said = ws.run(JOB + 'covariates = ["wet", "noise", "kind"]')
    assert max(ws.metrics("m")[f"{scheme}.r2"] for scheme in ("cv", "cv_map")) < 0.05
    assert "no better than one mean" in said


@pytest.mark.usefixtures("few_trees")
@pytest.mark.exhaustive
def test_censored_values_and_known_errors_are_used_as_what_they_are(ws, truth):
    rows, rest = sampled(truth, 150)
    limit = round(np.quantile(truth, 0.6))
    ws.load(
        rows.assign(bedrock_depth=rows.bedrock_depth.astype(str).mask(rows.bedrock_depth > limit, f">{limit}")),
        "--survey short",
    )
    ws.run(QUICK + 'covariates = ["wet", "kind"]\nsurveys = ["short"]')
    mean, low, high = layers(ws, rest)
    assert np.minimum(truth, limit).mean() < truth.mean() - 5
    assert mean.mean() == approx(truth[rest].mean(), abs=2.5)
    assert np.mean((low <= truth[rest]) & (truth[rest] <= high)) > 0.8

    is_vague = rows.index % 2 == 0
    noisy = rows.bedrock_depth + np.random.default_rng(2).normal(0, 25, len(rows)).clip(-50, 50) * is_vague
    ws.load(rows.assign(bedrock_depth=noisy), "--survey silent")
    ws.load(rows.assign(bedrock_depth=noisy, error=25 * is_vague), "--survey stated --sd bedrock_depth=error")
    errors = []
    for survey in ("silent", "stated"):
        ws.run(QUICK + f'covariates = ["wet", "kind"]\nsurveys = ["{survey}"]')
        errors.append(np.abs(layers(ws, rest)[0] - truth[rest]).mean())
    assert errors[1] < 0.85 * errors[0]


@pytest.mark.usefixtures("few_trees")
@pytest.mark.exhaustive
def test_many_zeros_are_mapped_as_such(ws, truth):
    depth = np.maximum(truth - np.quantile(truth, 0.4), 0)
    rows, rest = sampled(depth, 220)
    ws.load(rows, "--survey s")
    assert "of the values are zero" in ws.run(JOB + 'covariates = ["wet", "kind"]\nevaluate = false')
    presence, mean, low, middle = layers(ws, rest, "presence", "mean", "p05", "p50")
    assert np.mean((presence - (depth[rest] > 0)) ** 2) < 0.1 and mean.mean() == approx(depth[rest].mean(), rel=0.1)
    assert (low[presence < 0.94] == 0).all() and (middle[presence < 0.49] == 0).all() and low.min() == 0


@pytest.mark.usefixtures("few_trees")
def test_the_order_and_names_of_rows_and_the_workers_change_nothing(ws, truth, monkeypatch):
    rows = sampled(truth, 30)[0]
    rows = pd.concat([rows, rows[:8].assign(id=rows.id[:8] + 1000), rows[:3].assign(id=[-1, -2, -3], bedrock_depth=90)])
    ws.load(rows, "--survey a")
    ws.load(rows[::-1].assign(id=range(len(rows))), "--survey b")
    checksums = []
    for survey, workers in (("a", "1"), ("b", "3")):
        monkeypatch.setenv("BIS_WORKERS", workers)
        ws.run(QUICK + f'covariates = ["wet"]\nsurveys = ["{survey}"]')
        checksums.append(ws.checksums("m"))
    assert checksums[0] == checksums[1]


@pytest.mark.usefixtures("few_trees")
@pytest.mark.exhaustive
def test_a_tiny_sample_on_a_line_is_mapped_and_less_is_refused(ws, truth):
    rows = pd.DataFrame(
        {"x": 200_010 + 60 * np.arange(8), "y": 499_800, "bedrock_depth": [40, 42, 50, 47, 60, 66, 61, 70]}
    )
    ws.load(rows, "--survey eight")
    ws.load(pd.concat([rows[:7]] * 3), "--survey seven")
    ws.load(rows.assign(bedrock_depth=50), "--survey flat")
    ws.run(JOB + 'surveys = ["eight"]\ncovariates = ["wet"]')
    mean, low, high = layers(ws, slice(None))
    assert 35 < mean.min() < mean.max() < 75 and (low < mean).all() and (mean < high).all()
    assert "at least 8" in ws.refused_job(JOB + 'surveys = ["seven"]')
    assert "the same at every point" in ws.refused_job(JOB + 'surveys = ["flat"]')


@pytest.mark.usefixtures("few_trees")
def test_a_class_without_points_is_mapped_as_a_guess(ws, truth):
    rows, kind = sampled(truth)[0], ws.cells("kind").ravel()
    ws.load(rows[kind[rows.id] != 3], "--survey s")
    ws.run(QUICK + 'covariates = ["wet", "kind"]')
    applicable, mean = layers(ws, slice(None), "applicable", "mean")
    assert applicable[kind == 3].max() == 0 and applicable[kind != 3].mean() > 0.8 and np.isfinite(mean).all()


@pytest.mark.usefixtures("few_trees")
@pytest.mark.exhaustive
def test_other_jobs_can_judge_its_map(ws, truth):
    rows = sampled(truth, 40)[0]
    ws.load(rows, "--survey s")
    ws.load(sampled(truth, 200)[0][40:], "--survey check")
    ws.load("stratum,area_ha\nall,36\n", "--survey check", "strata")
    ws.run(JOB + 'covariates = ["wet", "kind"]\nsurveys = ["s"]\nevaluate = false')
    ws.run('name = "v"\nmethod = "validate"\nsurvey = "check"\nmap = "m/mean"\nproperty = "bedrock_depth"')
    assert 0.8 < ws.metrics("v")["coverage"] <= 1
    ws.run('name = "c"\nmethod = "compare"\njobs = ["m"]\nsizes = [10, 30]\nrepeats = 3\nseed = 1')
    assert ws.table("c/curves").mae.is_monotonic_decreasing


@pytest.mark.usefixtures("few_trees")
@pytest.mark.exhaustive
def test_compare_takes_logarithms_with_zeros_and_breaks_in_any_order(ws, truth):
    ws.load(sampled(np.maximum(truth - 95, 0), 40)[0], "--survey s")
    assert "of the values are zero" in ws.run(QUICK.replace('"none"', '"log"'))
    job = 'name = "c"\nmethod = "compare"\njobs = ["m"]\nsizes = [20]\nrepeats = 2\nseed = 1\n'
    ws.run(job + "breaks = [5, 15, 25]")
    rising = ws.table("c/by_class")
    ws.run(job + "breaks = [5, 25, 15]")
    assert ws.table("c/by_class").equals(rising) and rising["class"].nunique() > 2


def some_kernel(logs):
    parameters = np.exp(logs)
    scales = np.sqrt(
        [[parameters[4], parameters[4], *parameters[5] * parameters[7:9]], [0, 0, *parameters[6] * parameters[9:]]]
    )
    return kernel.Kernel(
        parameters[0] + kernel.LEAST_NUGGET, parameters[1], parameters[2], parameters[3] ** 0.5, *scales
    )


def test_the_slopes_of_the_likelihood_are_its_derivatives():
    random = np.random.default_rng(0)
    data, logs = (random.normal(size=(30, 4)), random.normal(size=30), random.random(30)), random.normal(-1, 0.5, 11)
    numerical = approx_fprime(logs, lambda trial: kernel._misfit(some_kernel(trial), *data)[0], 1e-6)
    assert kernel._misfit(some_kernel(logs), *data)[1:] == approx(numerical, abs=1e-4)


def test_the_process_equals_the_textbook_and_its_neighbourhoods_come_close():
    random, known_kernel = np.random.default_rng(0), some_kernel(np.array([-3, -1, -1, 2, -1, -3, -2, 0, 0, 0, 0]))
    inputs, errors = random.normal(size=(420, 4)), random.random(400) / 10
    covariance = known_kernel.between(inputs, inputs) + known_kernel.nugget * np.eye(420)
    values = np.linalg.cholesky(covariance)[:400] @ random.normal(size=420)
    weights = np.linalg.solve(covariance[:400, :400] + np.diag(errors), covariance[:400, 400:])
    mean, variance = values @ weights, (covariance[400:, 400:] - covariance[400:, :400] @ weights).diagonal()
    exact, local = (Process(known_kernel, inputs[:400], values, errors, neighbours) for neighbours in (None, 32))
    assert (exact.predict(inputs[400:]).mean, exact.predict(inputs[400:]).variance) == (approx(mean), approx(variance))
    assert np.sqrt(np.mean((local.predict(inputs[400:]).mean - mean) ** 2 / variance)) < 0.25
    every = np.ones(400, bool)
    assert np.corrcoef(exact.leave_one_out(every).mean, local.leave_one_out(every).mean)[0, 1] > 0.98


def test_a_blend_trusts_the_better_member_and_mends_limits_that_are_too_narrow():
    random = np.random.default_rng(0)
    signal, ones = random.normal(size=4000), np.ones(4000)
    observed = signal + random.normal(0, 0.2, 4000)
    votes = Votes(signal, 0.1 * ones, np.tile(SCORES, (4000, 1)), ones)
    blend = Blend.fit(votes, observed, np.arange(4000), IDENTITY)
    curves, (band,) = blend.curves(votes), blend.bands
    assert band.weight > 0.95 and (band.below, band.above) == approx((2, 2), rel=0.1)
    assert share_above(curves, at_level(curves, 0.3)) == approx(0.7)


def test_a_blend_has_honest_limits_near_the_points_and_far_from_them():
    random = np.random.default_rng(1)
    distance_m = np.repeat([20.0, 200, 2000], [5000, 1500, 600]) * random.uniform(0.9, 1.1, 7100)
    observed = random.normal(0, np.sqrt(distance_m / 200))
    votes = Votes(np.zeros(7100), np.ones(7100), np.tile(SCORES, (7100, 1)), distance_m)
    curves = Blend.fit(votes, observed, np.arange(7100), IDENTITY).curves(votes)
    is_inside = (at_level(curves, 0.05) < observed) & (observed < at_level(curves, 0.95))
    assert [part.mean() for part in np.split(is_inside, [5000, 6500])] == approx([0.9] * 3, abs=0.025)
