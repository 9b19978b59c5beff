"""Cubist and partial least squares, against the libraries that they call."""

import warnings

import numpy as np
import pandas as pd
from cubist import Cubist

from bis.stats.trends.learners import CubistModel, LinearModel


def test_cubist_predicts_what_the_library_does_from_the_standardised_features():
    random = np.random.default_rng(0)
    features = random.normal(size=(80, 40)).cumsum(axis=1)
    values = features[:, 5] + np.abs(features[:, 20]) + random.normal(size=80)
    standardised = ((features - features.mean(axis=0)) / features.std(axis=0)).round(6)
    standardised = pd.DataFrame(standardised).add_prefix("v")
    expected = Cubist(n_committees=2, unbiased=True, random_state=0).fit(standardised, values)
    with warnings.catch_warnings(action="error"):
        predicted = CubistModel.fit(features, values, 2, 0).predict(features)
    assert np.array_equal(predicted, expected.predict(standardised))


def test_partial_least_squares_is_quiet_when_fewer_components_fit_exactly():
    features = np.random.default_rng(0).normal(size=(30, 6))
    with warnings.catch_warnings(action="error"):
        model = LinearModel.fit(features, np.full(30, 4.0), 3, np.arange(30), 0)
    assert np.array_equal(model.predict(features), np.full(30, 4.0))
