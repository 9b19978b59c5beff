"""Judging a map's stated errors from simulated observations, of which some are censored."""

import numpy as np
import pytest
from pytest import approx

from bis.stats.sampling.stated_errors import Deviations


@pytest.mark.parametrize(("bias", "sd"), [(0, 1), (0, 0.6), (0.5, 1.8)])
def test_censoring_does_not_make_a_map_look_right(bias, sd):
    random = np.random.default_rng(0)
    scores, limits = random.normal(bias, sd, 20_000), random.normal(0.3, 1, 20_000)
    low, high = np.minimum(scores, limits), np.where(scores > limits, np.inf, scores)
    deviations, is_inside = Deviations.of(low, high), np.abs(scores) < 1.645
    assert deviations.squared(low, high).mean() == approx(np.mean(scores**2), rel=0.03)
    coverage = np.where(low == high, is_inside, deviations.chance_inside(low, high)).mean()
    assert coverage == approx(is_inside.mean(), abs=0.01)
