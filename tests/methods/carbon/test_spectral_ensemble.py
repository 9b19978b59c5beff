"""The ensemble for spectra, uneven bands and unlike spectra, on simulated data and on NIRsoil."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.signal import savgol_filter
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from benchmarks.calibration.carbon import WAVELENGTHS, spectra_of
from bis.methods.carbon.job_spectra import Preprocessing, Spectra, preprocessed
from bis.stats.sensors import averaged_processes, bands, processes
from bis.stats.sensors.calibration import grouped_samples
from bis.stats.sensors.views import views_of
from bis.stats.trends import learners

JOB = 'name = "m"\nmethod = "spectral_model"\nspectra = "scans"\nproperty = "organic_carbon"\nseed = 1\n'
ENSEMBLE, PLS = JOB + 'model = "ensemble"\n', JOB + 'model = "pls"\n'
LAB = "--kind reflectance --value organic_carbon=c"
TWO_DETECTORS = np.r_[np.arange(400, 1000, 8), 1080 + np.cumsum(np.linspace(30, 15, 60))].round(1)


def library(count, wavelengths=WAVELENGTHS, seed=0):
    random = np.random.default_rng(seed)
    carbon = random.gamma(8, 2.5, count)
    return spectra_of(carbon, random, wavelengths).assign(c=carbon)


def words(text):
    return " ".join(text.split())


def test_a_process_equals_scikit_learns(monkeypatch):
    random = np.random.default_rng(0)
    rows, asked, values = random.normal(size=(40, 3)), random.normal(size=(5, 3)), random.normal(size=(40, 1))
    monkeypatch.setattr(processes, "_NOISES", np.array([0.3]))
    process = processes.Process.fit(rows, values, 4.0)
    theirs = GaussianProcessRegressor(ConstantKernel(16 / 3) * Matern(4.0, nu=1.5), alpha=0.3, optimizer=None)
    mean, sd = theirs.fit(rows, values).predict(asked, return_std=True)
    assert np.hstack(process.predict(asked)) == approx(np.column_stack([mean, (sd**2 + 0.3) * process.signal]))


def test_anchors_that_span_the_rows_give_the_exact_process():
    random = np.random.default_rng(0)
    rows = np.tile(random.normal(size=(30, 3)), (2, 1))
    values = rows[:, :1] - rows[:, 0].mean() + random.normal(0, 0.3, (60, 1))
    exact, through = (processes.Process.fit(rows, values, 4.0, anchors) for anchors in (None, np.arange(30)))
    assert np.hstack(through.predict(rows + 0.2)) == approx(np.hstack(exact.predict(rows + 0.2)), rel=1e-5)
    assert through.evidence == approx(exact.evidence)


def test_a_large_library_is_fitted_in_bounded_size_and_gains_from_all_its_samples(monkeypatch):
    monkeypatch.setattr(averaged_processes, "MOST_COMPARED", 40)
    monkeypatch.setattr(averaged_processes, "MOST_ANCHORS", 60)
    random = np.random.default_rng(0)
    features = random.normal(size=(900, 12))
    values = features.sum(axis=1) + random.normal(0, 2, 900)
    few, many = (
        averaged_processes.EnsembleModel.fit(features[:n], values[:n], {"all": np.arange(12)}, 0) for n in (60, 600)
    )
    assert {len(process.anchors) for _, process in many.members} == {60}
    errors = [np.std(model.predict(features[600:]) - features[600:].sum(axis=1)) for model in (few, many)]
    assert errors[1] < 0.6 * errors[0]
    assert list(many.shares()["transforms"]) == ["none"]  # some values are negative


def test_a_view_is_a_savitzky_golay_filter():
    values = np.random.default_rng(0).normal(size=(3, 100))
    views = views_of(values, [60, 40])
    expected = np.hstack([savgol_filter(part, 7, 2, 1) for part in (values[:, :60], values[:, 60:])])
    assert views.features[:, views.sets["wide slope"]] == approx(expected)
    snv = (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)
    assert views.features[:, views.sets["SNV smoothed"]][:, :60] == approx(savgol_filter(snv[:, :60], 5, 2))


def test_the_quick_path_of_pls_equals_the_librarys_own():
    rows = library(40)
    features, values = rows.iloc[:, :40].to_numpy(), rows.c.to_numpy()
    for ours, theirs in zip(
        *(f(features, values, 12) for f in (learners._quick_pls_path, learners._pls_path)), strict=True
    ):
        assert ours == approx(theirs, rel=1e-5)
    assert learners._quick_pls_path(np.tile(features[:, :2], 3), values, 5) is None


def test_the_slope_of_uneven_bands_is_right_and_ignores_a_jump_in_a_gap():
    values = TWO_DETECTORS[None] / 1000 + (TWO_DETECTORS > 1050)
    slopes = preprocessed(Spectra("s", pd.DataFrame(), {}, TWO_DETECTORS, values), Preprocessing())
    assert slopes.features == approx(np.full((1, len(TWO_DETECTORS) - 20), 0.001))
    assert ("gap (992 to 1110 nm)" in slopes.notes[0], "resampled" in slopes.notes[1]) == (True, True)


def test_bands_that_are_even_in_wavenumber_stay_and_wider_steps_are_no_gap():
    wavelengths = (1e7 / np.arange(4000, 600, -1.929).round(1)).round(3)
    (stretch,) = bands.even_stretches(wavelengths)
    assert (np.array_equal(stretch.wavelengths, wavelengths), stretch.step) == (True, approx(1.929, rel=1e-4))
    assert len(bands.split_at_gaps(np.r_[400:1000:1, 1000:2500:10])) == 1
    assert [len(part) for part in bands.split_at_gaps(np.r_[400:420, 450, 500:520])] == [20, 1, 20]


@pytest.mark.parametrize("job", [PLS, ENSEMBLE], ids=["pls", "ensemble"])
@pytest.mark.exhaustive
def test_gaps_and_a_calibration_with_other_bands(ws, job):
    ws.load(library(50), f"--name known {LAB}", "spectra")
    rows = library(60, TWO_DETECTORS, seed=1)
    ws.load(rows, f"--name scans {LAB}", "spectra")
    assert "1 gap" in words(ws.run(job))
    assert "two instruments" in words(ws.run(job + 'calibration = "known"'))
    assert np.sqrt(np.mean((ws.table("m/predictions").predicted - rows.c) ** 2)) < 2.2  # the simulated noise is 1.5
    ws.load(library(30, np.arange(2400, 9000, 50)), f"--name scans --wavelengths {LAB}", "spectra")
    assert "share too little" in words(ws.refusal("regenerate"))


@pytest.mark.parametrize("job", [JOB + "committees = 1\n", PLS, ENSEMBLE], ids=["cubist", "pls", "ensemble"])
def test_every_model_flags_an_unlike_spectrum(ws, job):
    ws.load(library(50), f"--name known {LAB}", "spectra")
    rows = library(30, seed=1)
    rows.iloc[3, 60:70] *= 0.8
    ws.load(rows.assign(id=[f"s{number}" for number in range(30)]), "--name scans --kind reflectance", "spectra")
    assert "1 spectrum is unlike" in words(said := ws.run(job + 'calibration = "known"'))
    table = ws.table("m/predictions")
    assert (list(table["sample"][table.is_unlike]), "(s3)" in said) == (["s3"], True)
    assert (table.variance[3] > 2 * table.variance.median()) == (job == ENSEMBLE)


def test_twins_count_once_whatever_the_order_of_the_rows(ws):
    rows, random = library(24), np.random.default_rng(1)
    scans = pd.concat([rows] * 3, ignore_index=True)
    scans.iloc[24:48, :-1] += random.normal(0, 1e-5, (24, len(WAVELENGTHS)))
    predictions = []
    for loaded in (rows, scans, scans[::-1]):
        ws.load(loaded, f"--name scans {LAB}", "spectra")
        said = words(ws.run(ENSEMBLE))
        predictions.append(ws.table("m/predictions"))
    assert "72 spectra with a lab value appear to be of 24 samples" in said
    assert predictions[1].predicted[:24].to_numpy() == approx(predictions[0].predicted.to_numpy(), abs=0.05)
    assert predictions[1].variance.mean() == approx(predictions[0].variance.mean(), rel=0.25)
    assert predictions[2].predicted[::-1].to_numpy() == approx(predictions[1].predicted.to_numpy())


def test_samples_that_merely_share_a_value_or_a_batch_are_not_averaged():
    features, values = np.r_[0:15, 100, 101, 101.9, 200, 200.1][:, None], np.r_[[0.0] * 15, 1, 1, 2, 3, 3]
    groups, samples = grouped_samples(features, values, values, [], [np.arange(20) // 17])
    assert (len(set(groups)), len(set(samples)), samples[-1]) == (2, 19, samples[-2])


def test_the_ensemble_claims_no_skill_on_noise(ws):
    rows = library(40)
    ws.load(rows.assign(c=np.random.default_rng(1).permutation(rows.c)), f"--name scans {LAB}", "spectra")
    ws.run(ENSEMBLE)
    assert ws.metrics("m")["cv.r2"] < 0.1
    assert ws.table("m/predictions").variance.mean() > 0.9 * rows.c.var()


@pytest.mark.exhaustive
def test_limits_and_the_way_of_the_ensemble_into_stocks(ws):
    scans, random = library(60), np.random.default_rng(1)
    rows = pd.DataFrame({"site": np.repeat(range(20), 3), "top": [0, 10, 20] * 20, "bottom": [10, 20, 30] * 20})
    lab = np.where(scans.c < 16, "<16", scans.c.round(2).astype(str))
    places = {"x": 200_000 + 10 * rows.site, "y": 500_000}
    ws.load(rows.assign(**places, organic_carbon=lab, bulk_density=1.0), "--survey s --id site")
    again = scans * random.normal(1, 1e-4, scans.shape)
    options = "--name scans --kind reflectance --survey s --top top --bottom bottom"
    ws.load(pd.concat([rows.join(scans), rows.join(again)]), options, "spectra")
    assert "of 60 samples" in words(ws.run(ENSEMBLE))
    table, metrics = ws.table("m/predictions"), ws.metrics("m")
    assert (table.predicted.mean(), metrics["cv.rmse"]) == (approx(scans.c.mean(), rel=0.03), approx(1.7, rel=0.3))
    assert 0.8 < metrics["cv.coverage"] < 0.98
    assert table.calibration_sd[0] > 0.9 * metrics["cv.rmse"] / 60**0.5
    assert "vertical.correlation" in metrics
    ws.run('name = "sums"\nmethod = "stock"\ndepth = [0, 30]\ncontent = "m/predictions"')
    assert ws.table("sums/points").stock.mean() == approx(3 * scans.c.mean(), rel=0.03)
    ws("reproduce m")


def test_a_tiny_sample_of_three_bands_with_zeros_and_what_is_refused(ws):
    rows = library(21, np.array([900, 1000, 1900]))
    rows = rows.assign(c=np.maximum(rows.c - 13, 0), part=["a"] * 20 + [""])
    rows.iloc[0, :3] = 0.3
    ws.load(rows, f"--name scans {LAB} --label part=part", "spectra")
    ws.run(ENSEMBLE)
    table = ws.table("m/predictions")
    assert ((table.predicted >= 0).all(), np.isfinite(table.variance).all()) == (True, True)
    assert sum(ws.model("m")["views"].values()) == approx(1)
    assert "left for the test" in words(ws.refused_job(ENSEMBLE + 'test = {part = "b"}'))
    assert "its own filters" in words(ws.refused_job(ENSEMBLE + "preprocessing = {window = 5}"))
    assert "window = 0" in words(ws.refused_job(PLS))
    ws.load(library(19), f"--name scans {LAB}", "spectra")
    assert "needs 20" in words(ws.refusal("regenerate"))
    ws.load(
        pd.DataFrame({"400": 0.3, "500": 0.4, "600": 0.5, "c": np.arange(25) + 10}), f"--name scans {LAB}", "spectra"
    )
    assert "all alike" in words(ws.refusal("regenerate"))


@pytest.mark.exhaustive
def test_the_ensemble_on_a_part_of_nirsoil(ws, data):
    rows = pd.read_csv(data / "nirsoil/nirsoil.csv").dropna(subset="Ciso")
    rows = pd.concat([rows[rows.train == 1][::6], rows[rows.train == 0]])
    ws.load(rows, "--name scans --kind absorbance --value organic_carbon=Ciso:% --label train=train", "spectra")
    metrics = []
    for job in (PLS, ENSEMBLE):
        ws.run(job + 'test = {train = "0"}')
        metrics.append(ws.metrics("m"))
    print(*metrics, sep="\n")
    assert metrics[1]["test.rmse"] < metrics[0]["test.rmse"]
    assert 0.8 < metrics[1]["test.coverage"] < 0.98
