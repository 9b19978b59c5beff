"""Expectation propagation, holding out twins, and the check of the back-transform, against obvious versions."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats
from scipy.special import ndtr, ndtri
from support.simulated_field import model, simulate, textbook_kriging

from bis.stats.geostatistics.calibration import Calibration
from bis.stats.geostatistics.censoring import Propagation, ValueBounds, truncated_moments
from bis.stats.geostatistics.crossvalidation import number_places
from bis.stats.geostatistics.kriging import Kriging, Prediction
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.soft import Soft, moments, value_bounds_of
from bis.stats.geostatistics.transforms import IDENTITY, LOG

VARIOGRAM = model(0.1, 0.9, 300)


@pytest.mark.parametrize("limits", [(-1, 2), (3, np.inf), (-np.inf, -12), (-np.inf, np.inf), (8, 9), (0.5, 0.504)])
def test_truncated_moments_equal_scipys(limits):
    moments = truncated_moments(*np.array(limits, float)[:, None])
    assert np.ravel(moments) == approx(np.array(stats.truncnorm.stats(*limits, moments="mv")), rel=1e-4, abs=1e-12)


def test_a_limit_far_out_in_the_tail_is_just_reached():
    mean, variance = truncated_moments(np.array([1e6, -np.inf]), np.array([np.inf, -500]))
    assert mean == approx([1e6, -500], abs=0.02)
    assert ((variance > 0) & (variance < 2e-4)).all()


def propagated(xy, low, high):
    soft = Soft(low, high, np.zeros(len(low)))
    guess = moments(IDENTITY, soft)
    points, pseudo = Points.of(xy, low), Propagation(*guess, value_bounds_of(IDENTITY, soft, guess[0], -np.inf, np.inf))
    pseudo.settle(lambda: Kriging(pseudo.of(points), VARIOGRAM).leave_one_out(), 1e-3)
    assert pseudo.is_settled
    return pseudo


def test_the_expected_values_equal_a_gibbs_samplers():
    random = np.random.default_rng(0)
    xy = random.uniform(0, 1000, (40, 2))
    values = simulate(xy, VARIOGRAM)
    limit = np.median(values)
    expected = propagated(xy, np.minimum(values, limit), np.where(values > limit, np.inf, values)).expected

    precision = np.linalg.inv(VARIOGRAM.among(xy))
    precision -= np.outer(precision.sum(axis=0), precision.sum(axis=0)) / precision.sum()
    chains = np.tile(np.where(values > limit, limit + 1, values), (2000, 1))
    for point in np.tile(np.flatnonzero(values > limit), 60):
        spread = precision[point, point] ** -0.5
        mean = chains[:, point] - chains @ precision[point] * spread**2
        chains[:, point] = mean - spread * ndtri(random.uniform(size=len(chains)) * ndtr((mean - limit) / spread))
    assert expected.mean == approx(chains.mean(axis=0), abs=0.05)
    assert expected.variance == approx(chains.var(axis=0), abs=0.05)


def test_fifty_censored_twins_settle_and_say_little_more_than_one():
    xy = np.vstack([np.random.default_rng(1).uniform(0, 1000, (30, 2)), np.full((50, 2), 500.0)])
    values = np.concatenate([simulate(xy[:30], VARIOGRAM), np.ones(50)])
    expected = propagated(xy, values, np.where(np.arange(80) < 30, values, np.inf)).expected
    assert np.ptp(expected.mean[30:]) < 1e-9
    assert 1.5 < expected.mean[30] < 2.6


def test_a_narrow_interval_is_its_middle():
    limits = ValueBounds(np.array([1.0, 2.0]), np.array([1.001, 2.0]), np.zeros(2))
    expected = limits.expected(Prediction(np.zeros(2), np.ones(2)))
    assert (expected.mean, expected.variance) == (approx([1.0005, 2]), approx([1e-6 / 12, 0]))


@pytest.mark.parametrize(("neighbours", "tolerance"), [("all", 1e-9), (16, 0.15)])
def test_a_place_is_held_out_as_a_whole(neighbours, tolerance):
    xy = np.random.default_rng(2).uniform(0, 1000, (150, 2))
    xy = np.vstack([xy, xy[:20] + 0.3, np.tile(xy[0], (60, 1))])
    points, places = Points.of(xy, simulate(xy, VARIOGRAM)), number_places(xy)
    assert (places[150:170] == places[:20]).all()
    held_out = Kriging(points, VARIOGRAM, neighbours).leave_one_out(places)
    for place in np.unique(places[[0, 5, 100]]):
        at_place = places == place
        mean, variance = textbook_kriging(points.take(~at_place), VARIOGRAM, xy[at_place], np.ones((at_place.sum(), 1)))
        assert held_out.mean[at_place] == approx(mean, abs=tolerance)
        assert held_out.variance[at_place] == approx(variance, abs=tolerance)


def test_the_readings_of_a_dense_track_are_not_one_place():
    xy = np.array([(along / 2, across) for along in range(400) for across in range(0, 200, 20)])
    assert number_places(xy).max() == len(xy) - 1


def test_log_kriging_is_calibrated_for_gamma_and_not_for_lognormal_values():
    def calibrated(values):
        logs = np.log(values)
        held_out = Prediction(np.full(500, logs.mean()), np.full(500, logs.var()))
        calibration = Calibration.of(LOG, 1.1, held_out, ValueBounds(logs, logs, np.zeros(500)))
        return calibration, calibration(held_out)

    random = np.random.default_rng(3)
    assert calibrated(random.lognormal(0, 0.8, 500))[0].shift == 0
    calibration, normal = calibrated(values := random.gamma(1.5, 10, 500))
    assert calibration.bias > 0.05
    assert LOG.mean(normal) == approx(values.mean()) and normal.variance == approx(1.1 * np.log(values).var())


def test_one_loop_fits_parameters_to_censored_values_as_maximum_likelihood_does():
    values = np.random.default_rng(4).normal(10, 2, 400)
    low, high = np.minimum(values, 10.5), np.where(values > 10.5, np.inf, values)
    pseudo = Propagation(low, 1.0 * (low < high), ValueBounds(low, high, np.zeros(400)))

    def fit(_):
        def misfit(parameters):
            return -stats.norm.logpdf(pseudo.values, parameters[0], np.hypot(parameters[1], pseudo.error_variance**0.5))

        return optimize.minimize(lambda parameters: misfit(parameters).sum(), [10, 1]).x

    fitted = pseudo.fit(
        fit, lambda normal: Prediction(0 * low + normal[0], normal[1] ** 2 + pseudo.error_variance), 1e-4
    )
    assert fitted == approx(stats.norm.fit(stats.CensoredData.right_censored(low, low < high)), rel=0.005)
