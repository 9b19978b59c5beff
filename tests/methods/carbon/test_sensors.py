"""Tracks, spectra, Cubist and strata on awkward simulated data."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bis
from benchmarks.calibration.carbon import spectra_of, track_trial
from benchmarks.calibration.world import Trial, World
from bis.stats.sensors import tracks
from bis.stats.sensors.calibration import completed, related
from bis.stats.trends.learners import CubistModel

MODEL = 'name = "m"\nmethod = "spectral_model"\nspectra = "scans"\nproperty = "organic_carbon"\nseed = 1\n'
PLS = MODEL + 'model = "pls"\n'
ENSEMBLE = MODEL + 'model = "ensemble"\n'
LAB = 'name = "lab"\nmethod = "lab_selection"\nspectra = "scans"\n'


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_cubist_is_unbiased_on_skewed_data(law):
    random = np.random.default_rng(0)
    features = random.normal(size=(1500, 2))
    noise = random.gamma(1.5, 1 / 1.5, 1500) if law == "gamma" else random.lognormal(-0.32, 0.8, 1500)
    mean = 20 * np.exp(0.4 * features[:, 0])
    model = CubistModel.fit(features[:1000], (mean * noise)[:1000], 5, 0)
    assert model.predict(features[1000:]).mean() == approx(mean[1000:].mean(), rel=0.06)


def test_spikes_are_flagged_and_a_hot_spot_and_gaps_are_not():
    random = np.random.default_rng(0)
    xy = np.indices((60, 60)).reshape(2, -1).T * 1.0
    signal = random.normal(size=3600) + 9 * np.exp(-np.sum((xy - 30) ** 2, axis=1) / 60)
    readings = np.column_stack([signal, signal + random.normal(0, 0.1, 3600)])
    readings[::3, 1] = np.nan
    readings[:500], readings[[700, 900, 3000], 0] = 9999, 12
    flagged = tracks.outliers(readings, 0.001, xy)
    assert (flagged[:500].all(), flagged[[700, 900, 3000]].all(), flagged.sum() < 515) == (True, True, True)
    assert not tracks.outliers(readings, 0, xy).any()


def test_the_sd_of_a_smoothed_channel_is_that_of_its_error(ws):
    with bis.connect(ws.url) as soil:
        trials = [track_trial(World(soil), seed, "smooth") for seed in range(3)]
    assert 0.8 < Trial.of("track", "", 0.9, trials).coverage < 0.97


def test_tracks_that_cannot_be_kriged_are_refused(ws):
    rows = pd.DataFrame({"x": 200_000 + np.arange(40.0), "y": 500_000, "flat": 1, "signal": np.sin(np.arange(40))})
    ws.load(rows, "--name lines", "track")
    ws.load_raster("far", np.ones((5, 5), "float32"), left=210_000)
    job = 'name = "t"\nmethod = "track"\ntrack = "lines"\n'
    assert "flat does not vary" in ws.refused_job(job + "cell_size = 2")
    assert "Too few" in ws.refused_job(job + 'cell_size = 300\nchannels = ["signal"]')
    assert "No reading lies" in ws.refused_job(job + 'grid = "far"')
    assert "reach" in ws.refused_job(job + 'grid = "far"\nreach = 5')


def test_repeated_scans_are_related_and_other_samples_are_not():
    features = np.array([[0.0], [0.1], [5], [9], [9.2], [9.1], [20]])
    groups = related(features, np.array([1, 1, 2, 3, 3, 3, 1.0]), np.array([0, 1, 2, 3, 4, 5, 2]))
    assert list(groups) == [0, 0, 1, 2, 2, 2, 1]


@pytest.mark.exhaustive
def test_the_error_variance_is_found_despite_censoring():
    random = np.random.default_rng(0)
    predicted = random.normal(10, 3, 3000)
    truth = predicted + random.normal(0, 2, 3000)
    values, variances = completed(predicted, np.where(truth < 10, -np.inf, truth), np.maximum(truth, 10))
    assert (values.mean(), np.mean((values - predicted) ** 2 + variances)) == approx((truth.mean(), 4), rel=0.05)


@pytest.mark.parametrize("model", [MODEL + "committees = 1\n", PLS, ENSEMBLE], ids=["cubist", "pls", "ensemble"])
@pytest.mark.exhaustive
def test_a_scan_is_not_predicted_from_its_repeat(ws, model):
    random = np.random.default_rng(0)
    noise = pd.DataFrame(random.uniform(0.3, 0.5, (30, 40)), columns=range(400, 800, 10))
    scans = pd.concat([noise + random.normal(0, 1e-3, noise.shape) for _ in range(3)])
    scans = scans.assign(c=np.tile(random.normal(30, 5, 30), 3))
    metrics = []
    for rows in (scans, scans[::-1]):
        ws.load(rows, "--name scans --kind reflectance --value organic_carbon=c", "spectra")
        ws.run(model + "preprocessing = {window = 0}" * (model != ENSEMBLE))
        metrics.append(ws.metrics("m"))
    assert metrics[0]["cv.r2"] < 0.1
    assert metrics[0] == approx(metrics[1])


@pytest.mark.exhaustive
def test_censored_lab_values_and_the_way_of_predictions_into_a_map(ws):
    random = np.random.default_rng(0)
    carbon = random.gamma(8, 2.5, 60)
    rows = pd.DataFrame({"site": range(60), "top": 0, "bottom": 10})
    places = {name: start + random.uniform(0, 100, 60) for name, start in (("x", 200_000), ("y", 499_900))}
    lab = np.where(carbon < 16, "<16", carbon.round(2).astype(str))
    ws.load(rows.assign(**places, organic_carbon=lab), "--survey s --id site")
    scans = pd.concat([rows.join(spectra_of(carbon, random))] * 2)
    ws.load(scans, "--name scans --kind reflectance --survey s --top top --bottom bottom", "spectra")
    assert "widened to 11" in " ".join(ws.run(PLS + "preprocessing = {window = 10, thin = 2}\ncomponents = 3").split())
    assert (ws.metrics("m")["cv.n"], ws.metrics("m")["cv.rmse"]) == (120, approx(1.6, rel=0.3))
    predictions = ws.table("m/predictions")
    assert predictions.predicted.mean() == approx(carbon.mean(), rel=0.03)
    assert predictions.calibration_sd[0] > 0.9 * np.sqrt(predictions.variance[0] / 60)
    ws.load_raster("grid", np.ones((10, 10), "float32"))
    ws.run('name = "b"\nmethod = "baseline"\nsurvey = "s"\npoints = "m/predictions"\ngrid = "grid"')
    assert ws.table("b/table").calibration_variance.item() == approx(predictions.calibration_sd[0] ** 2)
    ws.run(LAB + "count = 60")
    assert ws.table("lab/samples").site.nunique() == 60
    assert "only 60" in ws.refused_job(LAB + "count = 61")


def test_lab_values_of_an_earlier_visit_do_not_calibrate_todays_spectra(ws):
    random = np.random.default_rng(0)
    carbon = random.gamma(8, 2.5, 75)
    rows = pd.DataFrame({"site": np.repeat(range(25), 3), "top": [0, 10, 20] * 25, "bottom": [10, 20, 30] * 25})
    dates = ["2025-05-01", "2025-05-20", "2015-05-01"] * 25
    ws.load(
        rows.assign(x=200_000 + 10 * rows.site, y=500_000, date=dates, organic_carbon=carbon), "--survey s --id site"
    )
    options = "--name scans --kind reflectance --survey s --top top --bottom bottom"
    ws.load(rows.join(spectra_of(carbon, random)), options, "spectra")
    assert "Left out 25 lab values" in ws.run(PLS + "components = 3")
    assert ws.metrics("m")["cv.n"] == 50


def test_spectral_keys_that_cannot_apply_are_refused(ws):
    random = np.random.default_rng(0)
    carbon = random.gamma(8, 2.5, 25)
    options = "--name scans --kind reflectance --value organic_carbon=c --label part=part"
    ws.load(spectra_of(carbon, random).assign(c=carbon, part=["a"] * 10 + ["b"] * 15), options, "spectra")
    cases = {
        MODEL + "components = 3": "components",
        PLS + "committees = 3": "committees",
        PLS + 'lab_methods = ["x"]': "lab_methods",
        PLS + 'test = {part = "c"}': "a, b",
        PLS + 'test = {part = "a"}': "15 samples",
        PLS + 'group = "part"': "5 sites",
        LAB + "count = 5\ncomponents = 30": "only 24",
    }
    for job, cause in cases.items():
        assert cause in ws.refused_job(job)


def test_strata_of_few_kinds_of_cell_and_breaks_on_a_cells_value(ws):
    cells = np.tile(np.repeat(np.array([0.1, 0.7, 0.9], "float32"), 4), (12, 1))
    ws.load_raster("whole", cells)
    ws.load_raster("holed", np.where(np.eye(12), np.nan, cells).astype("float32"))
    job = 'name = "z"\nmethod = "strata"\ngrid = "whole"\ncovariates = ["holed"]\ncount = 20\nseed = 1\n'
    assert "missing in 12 cells" in " ".join(ws.run(job).split())
    assert (ws.metrics("z")["strata"], np.nanmax(ws.cells("z/classes"))) == (3, 3)
    assert "3 kinds" in ws.refused_job(job + "candidates = [5]")
    ws.run('name = "r"\nmethod = "reclassify"\nsource = "whole"\nbreaks = [0.7, 0.9, 5]')
    assert list(ws.cells("r/classes")[0, ::4]) == [1, 2, 3]


@pytest.mark.parametrize("typed", ["<0.02", ">0.4"])
def test_a_censored_transmission_gives_no_density(ws, typed):
    rows = pd.DataFrame({"id": "a", "x": 200_000, "y": 500_000, "top": [0, 10], "bottom": [10, 20]})
    ws.load(rows.assign(gamma_transmission=["0.3", typed], water_content=0.2), "--survey s")
    job = 'name = "d"\nmethod = "gamma_density"\ndiameter_cm = 10\nsoil_attenuation = 0.077\nwater_attenuation = 0.085'
    assert "beyond a limit in 1 reading (a)" in ws.refused_job(job)
