from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.distance import pdist
from support.simulated_field import model, simulate

from bis.errors import BisError
from bis.stats.geostatistics import experimental
from bis.stats.geostatistics.experimental import Lags, experimental_variogram
from bis.stats.geostatistics.fitting import OpenStructure, OpenVariogram, fit_reml, fit_wls
from bis.stats.geostatistics.likelihood import Likelihood
from bis.stats.geostatistics.points import Points

TRUTH = model(0.2, 1.0, 80)


def sample(count, variogram=TRUTH, error=0.0):
    random = np.random.default_rng(5)
    xy, covariate = random.uniform(0, 1000, (count, 2)), random.normal(size=count)
    values = simulate(xy, variogram) + 2 * covariate + random.normal(size=count) * np.sqrt(error)
    return Points.of(xy, values, error, np.column_stack([np.ones(count), covariate]))


def test_the_deviance_is_the_textbooks():
    points = sample(60, error=np.linspace(0, 0.3, 60))
    covariance = TRUTH.among(points.xy, points.error_variance)
    inverse, x, z = np.linalg.inv(covariance), points.design, points.values
    information = x.T @ inverse @ x
    residual = z - x @ np.linalg.solve(information, x.T @ inverse @ z)
    textbook = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1] + residual @ inverse @ residual
    assert Likelihood(points, exact=True).deviance(TRUTH) == approx(textbook)


@pytest.mark.parametrize("exact", [True, False])
def test_the_slopes_equal_differences(exact):
    likelihood = Likelihood(sample(300), exact)
    nudged = [
        model(0.2 + 1e-6, 1, 80),
        model(0.2, 1 + 1e-6, 80),
        model(0.2, 1, 80.0001),
        replace(TRUTH, ratio=1 - 1e-6),
    ]
    deviance, changes = likelihood.deviance_and_slopes(TRUTH, nudged)
    assert changes == approx([likelihood.deviance(variogram) - deviance for variogram in nudged], rel=1e-3)


@pytest.mark.exhaustive
def test_the_approximation_agrees_with_exact_reml():
    points = sample(1300)
    exact, rough = (fit_reml(points, OpenVariogram(), is_exact) for is_exact in (True, False))
    likelihood = Likelihood(points, exact=True)
    assert rough.method == "approximate reml"
    assert likelihood.deviance(rough.variogram) - exact.objective < 0.5  # one standard error in one parameter is 1
    assert rough.variogram.range == approx(exact.variogram.range, rel=0.1)
    trend, guess = likelihood.trend(TRUTH), Likelihood(points, exact=False).trend(TRUTH)
    assert (np.abs(guess.coefficients - trend.coefficients) < 0.3 * np.sqrt(trend.covariance.diagonal())).all()


def test_known_errors_are_not_taken_for_nugget():
    points = sample(700, error=np.tile([0.0, 2.0], 350))
    assert fit_reml(points, OpenVariogram()).variogram.nugget == approx(0.2, abs=0.15)
    assert fit_reml(replace(points, error_variance=np.zeros(700)), OpenVariogram()).variogram.nugget > 0.8


def test_anisotropy_is_recovered():
    fitted = fit_reml(
        sample(450, model(0.05, 1, 200, angle=60, ratio=0.3)), OpenVariogram(angle=None, ratio=None)
    ).variogram
    assert (fitted.angle, fitted.ratio) == (approx(60, abs=8), approx(0.3, abs=0.1))


@pytest.mark.exhaustive
def test_smoothness_is_recovered():
    from bis.stats.geostatistics.variogram import Structure, Variogram

    points = sample(350, Variogram(0.001, (Structure("matern", 1, 60, 1.5),)))
    assert fit_reml(points, OpenVariogram(structures=(OpenStructure("matern"),))).variogram.structures[
        0
    ].smoothness == approx(1.5, abs=0.4)


def test_given_parameters_are_kept_and_a_bound_is_reported():
    xy = np.random.default_rng(0).uniform(0, 1000, (80, 2))
    fit = fit_reml(Points.of(xy, xy[:, 0] / 100), OpenVariogram(nugget=0.01))
    assert fit.variogram.nugget == 0.01
    assert "range (upper bound)" in fit.on_bound


def test_the_fit_does_not_depend_on_the_unit():
    points = sample(120)
    first, second = (
        fit_reml(replace(points, values=points.values * by), OpenVariogram()).variogram for by in (1, 1e-4)
    )
    assert (second.range, second.nugget * 1e8) == approx((first.range, first.nugget), rel=1e-3)


def test_least_squares_recovers_an_exact_curve():
    truth, distance = model(0.3, 0.9, 350, "spherical"), np.linspace(30, 450, 15)
    lags = Lags(distance, truth.semivariance(distance), np.full(15, 100.0))
    fitted = fit_wls(sample(100), OpenVariogram(structures=(OpenStructure("spherical"),)), lags).variogram
    assert (fitted.nugget, fitted.partial_sill, fitted.range) == approx((0.3, 0.9, 350), rel=1e-3)


def test_experimental_variograms_equal_those_from_all_pairs():
    points = sample(150)
    distance, difference = pdist(points.xy), pdist(points.values[:, None])
    plain, robust = (experimental_variogram(points.xy, points.values, 300, 3, is_robust) for is_robust in (False, True))
    for lag in range(3):
        inside = difference[(distance > 100 * lag) & (distance <= 100 * (lag + 1))]
        assert (plain.pairs[lag], plain.semivariance[lag]) == approx((len(inside), np.mean(inside**2) / 2))
        assert robust.semivariance[lag] == approx(np.mean(np.sqrt(inside)) ** 4 / (0.914 + 0.988 / len(inside)))


def test_a_sample_of_the_pairs_stands_in_for_all(monkeypatch):
    points = sample(1500)
    whole = experimental_variogram(points.xy, points.values)
    monkeypatch.setattr(experimental, "MOST_PAIRS", 300_000)
    some = experimental_variogram(points.xy, points.values)
    assert some.pairs.sum() < whole.pairs.sum() / 3
    assert some.semivariance == approx(whole.semivariance, rel=0.06)


@pytest.mark.parametrize(("count", "constant", "message"), [(5, False, "Too few points"), (30, True, "constant")])
def test_hopeless_data_is_refused(count, constant, message):
    points = sample(count)
    with pytest.raises(BisError, match=message):
        fit_reml(replace(points, values=np.full(count, 7.0)) if constant else points, OpenVariogram())
