import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx

from bis.errors import BisError
from bis.stats.trends import selection
from bis.stats.trends.design_matrix import Design, Term
from bis.stats.trends.regression import fit_linear, fit_logistic
from bis.stats.trends.selection import select_terms

RANDOM = np.random.default_rng(2)
DATA = {name: RANDOM.normal(size=300) for name in "abcd"} | {"soil": RANDOM.integers(1, 4, 300) * 1.0}
DATA["a_rough"] = DATA["a"] + RANDOM.normal(size=300)
VALUES = 2 * DATA["a"] - DATA["b"] + 0.5 * DATA["b"] ** 2 + (DATA["soil"] == 3) + RANDOM.normal(size=300)
MATRIX = np.column_stack([np.ones(300), DATA["a"], DATA["b"]])
GROUPS = [
    [Term("a_rough"), Term("a")],
    [Term("b")],
    [Term("b", squared=True)],
    [Term("c"), Term("d")],
    [Term("soil", True)],
]


def linear(design):
    return fit_linear(design, VALUES)


def test_both_regressions_equal_statsmodels():
    weights = np.linspace(0.5, 2, 300)
    ours, theirs = fit_linear(MATRIX, VALUES, weights), sm.WLS(VALUES, MATRIX, weights).fit()
    assert (*ours.coefficients, ours.aic) == approx((*theirs.params, theirs.aic + 2))  # R counts the variance too
    ours, theirs = fit_logistic(MATRIX, (VALUES > 1) * 1.0), sm.Logit(VALUES > 1, MATRIX).fit(disp=0)
    assert (*ours.coefficients, ours.aic, ours.separated) == approx((*theirs.params, theirs.aic, False))


def test_separation_gives_firths_estimate():
    design = np.column_stack([np.ones(20), np.repeat([0.0, 1.0], 10)])
    fit = fit_logistic(design, np.r_[np.ones(3), np.zeros(7), np.ones(10)])
    assert fit.separated
    assert fit.probability(design[[0, -1]]) == approx([3.5 / 11, 10.5 / 11])  # a half is added to each count


@pytest.mark.parametrize("most", [100, 1])
def test_selection_finds_the_best_of_all_allowed_models(monkeypatch, most):
    monkeypatch.setattr(selection, "MOST_COMBINATIONS", most)
    models = [[term for term in choice if term] for choice in itertools.product(*([None, *group] for group in GROUPS))]
    best = min(models, key=lambda terms: linear(Design(terms, DATA, 300).matrix(DATA, 300)).aic)
    assert list(select_terms(GROUPS, DATA, 300, linear).terms) == best
    assert {"a", "b", "b^2", "soil"} <= {term.name for term in best}


def test_a_wrong_sign_passes_a_model_over():
    names = {term.name for term in select_terms(GROUPS, DATA, 300, linear, {"a": -1}).terms}
    assert "a" not in names
    assert "a_rough" in names


def test_coefficients_are_reported_in_the_covariates_own_units():
    design = Design([Term("a"), Term("b", squared=True), Term("soil", True)], DATA, 300)
    exact = 7 + 2 * DATA["a"] - 3 * DATA["b"] ** 2 + 5 * (DATA["soil"] == 3)
    coefficients = design.in_own_units(fit_linear(design.matrix(DATA, 300), exact).coefficients)
    assert coefficients == approx({"intercept": 7, "a": 2, "b^2": -3, "soil=2": 0, "soil=3": 5}, abs=1e-9)


def test_classes_with_long_codes_each_keep_their_coefficient():
    data = {"soil": DATA["soil"] + 2_345_670}
    design = Design([Term("soil", True)], data, 300)
    coefficients = design.in_own_units(fit_linear(design.matrix(data, 300), 7 + 5.0 * (DATA["soil"] == 2)).coefficients)
    assert coefficients == approx({"intercept": 7, "soil=2345672": 5, "soil=2345673": 0}, abs=1e-9)


def test_constant_and_collinear_covariates_are_named():
    data = DATA | {"flat": np.full(300, 4.0), "feet": (DATA["a"] * 3.28).astype("float32")}
    with pytest.raises(BisError, match="'flat' is constant"):
        Design([Term("flat")], data, 300)
    with pytest.raises(BisError, match="'a', 'feet' are collinear"):
        Design([Term("a"), Term("b"), Term("feet")], data, 300)
