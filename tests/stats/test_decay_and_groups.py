import numpy as np
import pytest
import shapely
from pytest import approx

from bis.stats.geometry import coverage
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.peat.decay import Decay, fit_decay, remaining_thickness, yearly_fractions
from bis.stats.peat.peat_groups import GROUPS, Mixture, choose_groups, group_of, group_probabilities, tune_thresholds


def year_by_year(thickness, exposed, years, fraction):
    """Kempen et al. 2015, Eq. 1, as printed."""
    above = np.minimum(thickness, exposed)
    below = thickness - above
    for _ in range(years):
        above, below = np.where(below > 0, above, above * fraction), np.maximum(below - above * (1 - fraction), 0)
    return above + below


@pytest.mark.parametrize("years", [0, 1, 7, 60])
def test_the_closed_form_equals_the_loop(years):
    thickness, exposed, fraction = np.random.default_rng(0).uniform([0, -20, 0.8], [300, 200, 1], (5000, 3)).T
    exposed = np.maximum(exposed, 0)
    assert remaining_thickness(thickness, exposed, np.array(years), fraction) == approx(
        year_by_year(thickness, exposed, years, fraction)
    )


@pytest.mark.parametrize(
    ("lower", "upper", "exposed"),
    [(100, 100, 500), (100, 100, 70), (40, 80, 60), (0, 15, 500), (120, np.inf, 90), (250, np.inf, 500)],
)
def test_quadrature_is_as_accurate_as_100_000_draws(lower, upper, exposed):
    random, count = np.random.default_rng(1), 1_000_000
    start = (
        np.minimum(lower * (1 + random.beta(2, 5, count)), 170 if lower < 170 else np.inf)
        if upper == np.inf
        else random.uniform(lower, upper, count)
    )
    draws = year_by_year(start, exposed, 30, random.beta(0.983 * 0.986 / 0.014, 0.017 * 0.986 / 0.014, count))
    updated = Decay(0.983, 0.014).update(
        np.array([lower, 170.0]), np.array([upper, 170.0]), np.full(2, float(exposed)), np.full(2, 30.0)
    )
    logs = np.log(draws)
    for ours, drawn in (
        (updated.mean, draws),
        (updated.log_mean, logs),
        (updated.log_variance, (logs - logs.mean()) ** 2),
    ):
        assert ours[0] == approx(drawn.mean(), abs=drawn.std() / np.sqrt(100_000))


def test_the_decay_is_recovered_from_revisits():
    random = np.random.default_rng(0)
    first, exposed, years, truth = (
        random.uniform(20, 200, 4000),
        np.full(4000, 90.0),
        np.full(4000, 25.0),
        random.beta(69.2, 1.2, 4000),
    )
    fractions = yearly_fractions(first, year_by_year(first, exposed, 25, truth), exposed, years)
    assert np.mean(np.abs(fractions - truth) < 1e-9) > 0.99  # Eq. 1 has steps, so a few losses have two solutions
    assert vars(fit_decay(fractions)) == approx({"fraction": 0.983, "dispersion": 0.014}, abs=1e-3)


@pytest.mark.parametrize("draws", [1000, 200_000])
def test_group_probabilities_equal_the_papers_draws(draws):
    random = np.random.default_rng(2)
    thickness, start = (
        Mixture(random.random(20), Prediction(random.uniform(*means, 20), random.uniform(0.05, 1, 20)))
        for means in ((2, 5), (2, 4))
    )
    drawn = [
        (random.random((draws, 20)) < mixture.presence)
        * np.exp(random.normal(mixture.amount.mean, np.sqrt(mixture.amount.variance), (draws, 20)))
        for mixture in (thickness, start)
    ]
    exact, counted = (
        group_probabilities(thickness, start),
        np.array([np.mean(group_of(*drawn) == code, axis=0) for code in GROUPS]),
    )
    assert exact.sum(axis=0) == approx(1)
    assert (np.abs(exact - counted) < 4 * np.sqrt(exact * (1 - exact) / draws) + 2 / draws).all()


def test_tuned_thresholds_give_the_observed_fractions():
    random = np.random.default_rng(3)
    probabilities, orders = random.dirichlet(np.ones(5), 200).T, random.choice([10, 20, 30], 200, p=[0.2, 0.5, 0.3])
    chosen = choose_groups(probabilities, *tune_thresholds(probabilities, orders)) // 10 * 10
    assert np.array_equal(np.sort(chosen), np.sort(orders))


@pytest.mark.parametrize("seed", range(6))
def test_smoothed_patches_are_a_valid_coverage_that_keeps_each_cell(seed):
    classes, grid = (
        np.random.default_rng(seed).choice([1.0, 2, 3], (14, 17), p=[0.6, 0.3, 0.1]),
        Grid(1000, 9000, 50, 50, 17, 14, 0),
    )
    patches, values = coverage.smooth_patches(classes, grid)
    assert shapely.is_valid(patches).all()
    assert shapely.coverage_is_valid(patches)
    assert shapely.area(patches).sum() == approx(shapely.Polygon(shapely.union_all(patches).exterior).area)
    centres = shapely.points(grid.centres(*np.mgrid[:14, :17].reshape(2, -1)))
    assert np.array_equal(values[coverage.holder_of(patches, centres)], classes.ravel())


def test_a_small_polygon_joins_its_longest_border_or_its_own_kind():
    faces = coverage.faces_of(
        shapely.boundary([shapely.box(0, 0, 10, 10), shapely.box(10, 0, 11, 3), shapely.box(10, 3, 20, 10)])
    )
    small = int(np.argmin(shapely.area(faces)))
    for kinds, area in (([0, 0, 0], 100), (list(shapely.area(faces) < 90), 70)):
        assert faces[coverage.merge_small(faces, "abc", kinds, 5)[small]].area == area
