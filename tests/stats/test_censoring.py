"""Expectation propagation, holding out twins, and the check of the back-transform, against obvious versions."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.special import ndtr, ndtri
from support.simulated_field import model, simulate, textbook_kriging

from bis.stats.geostatistics.censoring import Propagation, ValueBounds, truncated_moments
from bis.stats.geostatistics.crossvalidation import number_places
from bis.stats.geostatistics.kriging import Kriging, Prediction
from bis.stats.geostatistics.lognormal import variance_factor
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.soft import Soft, moments, value_bounds_of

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
    guess = moments("none", soft)
    points, pseudo = Points.of(xy, low), Propagation(*guess, value_bounds_of("none", soft, guess[0], -np.inf, np.inf))
    assert pseudo.settle(
        lambda values, errors: Kriging(replace(points, values=values, error_variance=errors), VARIOGRAM).leave_one_out()
    )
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


def test_the_back_transform_is_corrected_for_gamma_and_not_for_lognormal_values():
    def checked(values):
        logs = np.log(values)
        return logs, *variance_factor(Prediction(np.full(500, logs.mean()), np.full(500, logs.var())), values)

    random = np.random.default_rng(3)
    assert checked(random.lognormal(0, 0.8, 500))[1] == 1
    logs, factor, bias = checked(values := random.gamma(1.5, 10, 500))
    assert bias > 0.05
    assert np.exp(logs.mean() + factor * logs.var() / 2) == approx(values.mean())
