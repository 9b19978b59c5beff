"""Transforms, against sums over simulated values, and the fit of a power to values of several shapes."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import gamma, norm

from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.power_fit import Tail, fitted_power
from bis.stats.geostatistics.soft import Soft, as_latent, moments
from bis.stats.geostatistics.transforms import IDENTITY, LOG, NAMED, Power, stored_transform

POWERS = [
    Power(0.25, 0.75, typical=3, smallest=0.1),
    Power(-1, 0, typical=3, smallest=2.5, has_zeros=True),
    Power(1.5, 1.5, typical=3, smallest=0.1, most=3.5),
]
SHAPES = {
    "lognormal": lambda normal: 90 * np.exp(0.7 * normal),
    "gamma": lambda normal: 40 * gamma.ppf(norm.cdf(normal), 1.5),
    "normal": lambda normal: 200 + 35 * normal,
    "thinning": lambda normal: np.maximum(0, 110 * (normal + 0.45)),
    "patchy": lambda normal: np.where(normal > -0.4, 90 * np.exp(0.7 * normal), 0),
}


def evenly_normal(mean, sd, count):
    """A normal sample without sampling error."""
    return norm.ppf((np.arange(count) + 0.5) / count, mean, sd)


@pytest.mark.parametrize("transform", [*NAMED.values(), *POWERS])
def test_the_way_back_equals_draws(transform):
    normal, scaled = Prediction(np.array([3.0]), np.array([0.4])), evenly_normal(3, np.sqrt(0.4), 400_000)
    draws = transform.backward(scaled)
    assert transform.mean(normal)[0] == approx(draws.mean(), rel=0.001)
    for level in (0.05, 0.5, 0.95):
        assert transform.quantile(normal, level)[0] == approx(np.quantile(draws, level), rel=0.01)
    for limit in (-1, 0, 1, draws.mean(), 3.5):
        assert transform.above(normal, limit)[0] == approx(np.mean(draws > limit), abs=0.003)
    beyond = transform.mean_between(normal, np.array([3.2]), np.array([np.inf]))
    assert beyond[0] == approx(draws[scaled > 3.2].mean(), rel=0.002)
    wider = transform.widened(normal, np.array([0.5]))
    assert (transform.mean(wider)[0], wider.variance[0]) == approx((draws.mean(), 0.5), rel=0.001)


@pytest.mark.parametrize("power", POWERS)
def test_the_layers_of_a_fitted_transform_are_in_the_propertys_unit_and_give_its_distribution_back(power):
    normal = Prediction(np.array([3.0, 2.4, 3.3, 3.0]), np.array([0.4, 0.3, 0.05, 0.0]))
    shown = power.shown(normal)
    draws = power.backward(evenly_normal(normal.mean[:3, None], normal.variance[:3, None] ** 0.5, 200_000))
    assert shown.mean == approx([*draws.mean(axis=1), 3], rel=0.002)
    assert shown.variance == approx([*draws.var(axis=1), 0], rel=0.005, abs=1e-9)
    again = stored_transform(power.as_stored()).from_shown(shown)
    assert again.mean == approx(normal.mean, abs=0.02) and again.variance == approx(normal.variance, rel=0.06, abs=1e-6)


def probed(values, share=0.3):
    limit = np.quantile(values[values > 0], 1 - share)
    return Soft(np.minimum(values, limit), np.where(values > limit, np.inf, values), np.zeros(len(values)))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_fitted_power_finds_the_mean_of_values_of_which_a_third_are_censored(shape):
    values = SHAPES[shape](evenly_normal(0, 1, 1000))
    soft = probed(values)
    power = fitted_power(soft, np.empty((1000, 0)), 2000)
    scaled, variance = moments(power, as_latent(power, soft), 0, 2000)
    whole = Prediction(scaled.mean(keepdims=True), scaled.var(keepdims=True) + variance.mean())
    assert power.mean(whole)[0] == approx(values.mean(), rel=0.08)
    assert power.above(whole, 0)[0] == approx(np.mean(values > 0), abs=0.02)
    assert fitted_power(soft.take(np.arange(1000)[::-1]), np.empty((1000, 0)), 2000) == power


def test_the_power_is_that_of_the_values_around_their_trend():
    random = np.random.default_rng(0)
    covariate = random.lognormal(0, 0.7, 500)
    values = 20 + 30 * covariate + random.normal(0, 4, 500)
    soft = Soft(values, values, np.zeros(500))
    assert fitted_power(soft, covariate[:, None], np.inf).upper_power == approx(1, abs=0.15)
    assert fitted_power(soft, np.empty((500, 0)), np.inf).lower_power < 0


@pytest.mark.parametrize("values", [np.arange(-3.0, 30), np.tile([0.0, 1], 20), np.full(20, 7.0), np.zeros(20)])
def test_signed_values_and_codes_are_left_as_they_are(values):
    assert fitted_power(Soft(values, values, 0 * values), np.empty((len(values), 0)), np.inf) == IDENTITY


def test_a_tail_is_in_more_doubt_the_less_is_known_and_a_wrong_one_is_told():
    few, many = (probed(SHAPES["gamma"](evenly_normal(0, 1, count))) for count in (100, 1000))
    fitted = fitted_power(many, np.empty((1000, 0)), 2000)
    assert Tail.of(few, fitted, 2000).doubt > 2 * Tail.of(many, fitted, 2000).doubt
    assert Tail.of(many, fitted, 2000).ratio == 1 and Tail.of(many, LOG, 2000).ratio < 0.7
    drawn = Tail(100, 0.3).drawn(np.tile([50.0, 150], (4000, 1)), evenly_normal(0, 1, 4000)[:, None])
    assert drawn.mean(axis=0) == approx([50, 150], rel=1e-3) and np.log(drawn[:, 1] - 100).std() == approx(0.3, 0.01)


@pytest.mark.parametrize("transform", NAMED.values())
@pytest.mark.parametrize("lower", [0.0, 40.0])
def test_an_interval_is_uniform(transform, lower):
    draws = transform.forward(np.linspace(lower, 80, 2_000_001)[1::2])
    mean, variance = moments(transform, Soft(np.array([lower]), np.array([80.0]), np.zeros(1)))
    assert (mean[0], variance[0]) == approx((draws.mean(), draws.var()), rel=1e-4)


def test_censored_values_get_the_moments_of_their_tail():
    truth = np.exp(evenly_normal(3, 1, 40_000))
    above, below = truth > 50, truth < 4
    lower, upper = np.select([above, below], [50, -np.inf], truth), np.select([above, below], [np.inf, 4], truth)
    mean, variance = moments(LOG, Soft(lower, upper, np.zeros(len(truth))), least=0)
    for tail in (above, below):
        assert (mean[tail][0], variance[tail][0]) == approx(
            (np.log(truth[tail]).mean(), np.log(truth[tail]).var()), rel=0.005
        )
    assert (variance[~above & ~below] == 0).all()
