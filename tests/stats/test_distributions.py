import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.soft import Soft, moments
from bis.stats.geostatistics.transforms import (
    back_mean,
    back_quantile,
    backward,
    forward,
    mixture_above,
    mixture_quantile,
)


def evenly_normal(mean, sd, count):
    """A normal sample without sampling error."""
    return norm.ppf((np.arange(count) + 0.5) / count, mean, sd)


@pytest.mark.parametrize("transform", ["none", "log", "sqrt"])
def test_the_way_back_equals_draws(transform):
    normal = Prediction(np.array([3.0]), np.array([0.4]))
    draws = backward(transform, evenly_normal(3, np.sqrt(0.4), 400_000))
    mixed = draws * (np.arange(len(draws)) % 10 < 7)
    assert back_mean(transform, normal)[0] == approx(draws.mean(), rel=0.005)
    for level in (0.05, 0.5, 0.95):
        assert back_quantile(transform, normal, level)[0] == approx(np.quantile(draws, level), rel=0.01)
        assert mixture_quantile(transform, np.array([0.7]), normal, level)[0] == approx(
            np.quantile(mixed, level), rel=0.01
        )
    limit = draws.mean()
    assert mixture_above(transform, np.array([0.7]), normal, limit)[0] == approx(np.mean(mixed >= limit), abs=0.003)


@pytest.mark.parametrize("transform", ["none", "log", "sqrt"])
@pytest.mark.parametrize("lower", [0.0, 40.0])
def test_an_interval_is_uniform(transform, lower):
    draws = forward(transform, np.linspace(lower, 80, 2_000_001)[1::2])
    mean, variance = moments(transform, Soft(np.array([lower]), np.array([80.0]), np.zeros(1)))
    assert (mean[0], variance[0]) == approx((draws.mean(), draws.var()), rel=1e-4)


def test_censored_values_get_the_moments_of_their_tail():
    truth = np.exp(evenly_normal(3, 1, 40_000))
    above, below = truth > 50, truth < 4
    lower, upper = np.select([above, below], [50, -np.inf], truth), np.select([above, below], [np.inf, 4], truth)
    mean, variance = moments("log", Soft(lower, upper, np.zeros(len(truth))), least=0)
    for tail in (above, below):
        assert (mean[tail][0], variance[tail][0]) == approx(
            (np.log(truth[tail]).mean(), np.log(truth[tail]).var()), rel=0.005
        )
    assert (variance[~above & ~below] == 0).all()
