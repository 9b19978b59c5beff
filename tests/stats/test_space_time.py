"""Kriging in place and time, and errors that maps share. All data are simulated."""

from dataclasses import astuple

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import approx_fprime
from support.simulated_field import model, simulate

from bis.stats.draws import Draws, Share
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.points import Points
from bis.stats.simulation.conditional import Conditional, field_for
from bis.stats.simulation.coupling import coupling_of, mixing_weights
from bis.stats.space_time import covariance
from bis.stats.space_time.covariance import FIXED_VARIANCE, Calendar, SpaceTime
from bis.stats.space_time.dated_kriging import DatedKriging
from bis.stats.space_time.territories import territories

GRID = Grid(0, 1000, 50, 50, 20, 20, 28992)
MODEL = SpaceTime(0.6, 0.3, 0.1, 0.05, 0.2, 0.001, 200, 300, 20)
PLACES = np.random.default_rng(0).uniform(0, 1000, (300, 2))
XY, YEARS = np.vstack([PLACES[:40], PLACES[:15], PLACES[40:50]]), np.repeat([2000, 2015, np.nan], [40, 15, 10])
POINTS, CALENDAR = Points.of(XY, np.random.default_rng(1).normal(size=len(XY)), 0.01), Calendar(np.unique(YEARS))


def design_of(years):
    return np.column_stack([np.ones(len(years)), CALENDAR.design(years)])


def test_a_year_and_a_change_are_those_of_the_joint_normal_distribution_also_in_realisations():
    years = np.r_[YEARS, 2000, 2020]
    both = Points.of(np.vstack([XY, PLACES[[-1, -1]]]), 0 * years, np.r_[POINTS.error_variance, 0, 0])
    priors = np.r_[FIXED_VARIANCE, np.add(*MODEL.effect_variances(CALENDAR))]
    joint = MODEL.among(both, CALENDAR.on_axis(years)) + design_of(years) * priors @ design_of(years).T
    weights = np.linalg.solve(joint[:-2, :-2], joint[:-2, -2:])
    means, errors = POINTS.values @ weights, joint[-2:, -2:] - joint[-2:, :-2] @ weights

    kriging, designs = DatedKriging(POINTS, YEARS, CALENDAR, MODEL), design_of(years[-2:])
    later = kriging.of_years({2020: 1}, 1).predict(PLACES[-1:], designs[1:])
    change = kriging.of_years({2020: 1, 2000: -1}, 0).predict(PLACES[-1:], np.diff(designs, axis=0))
    assert [*later.mean, *later.variance] == approx([means[1], errors[1, 1]])
    assert [*change.mean, *change.variance] == approx([means[1] - means[0], errors.trace() - 2 * errors[0, 1]])
    each = kriging.in_years(PLACES[[-1, -1]], years[-2:], np.ones((2, 1)), 1)
    assert [*each.mean, *each.variance] == approx([*means, *errors.diagonal()])
    drawn = [
        Conditional(kriging.of_years({year: 1}, 1), Draws((1,), range(1500)), GRID).at(PLACES[-1:], design[None])
        for year, design in zip((2000, 2020), designs, strict=True)
    ]
    assert np.cov(np.hstack(drawn).T) == approx(errors, rel=0.15)


def test_the_slopes_of_the_likelihood_are_its_derivatives():
    block, logarithms = covariance._Block(POINTS, YEARS, CALENDAR), np.log(astuple(MODEL))
    numeric = approx_fprime(logarithms, lambda at: block.misfit(SpaceTime.at(at))[0], 1e-6)
    assert block.misfit(MODEL)[1:] == approx(numeric, rel=1e-3, abs=1e-4)


STRIP = (PLACES[:, 0] // 334).astype(int)
AT_RANDOM = np.random.default_rng(2).integers(10, size=300)


@pytest.mark.parametrize(
    ("years", "count"),
    [
        (1970 + 20 * STRIP, 3),
        (1970 + 20 * STRIP + AT_RANDOM, 3),
        (np.where(AT_RANDOM == 0, 2020, 1970 + 20 * STRIP), 3),
        (1970 + 5 * AT_RANDOM, 1),
        (np.where(AT_RANDOM == 0, 2020, 1970), 1),
    ],
    ids=["strips", "strips of a decade", "strips and a later network", "mingled", "a sparse new campaign"],
)
def test_territories_are_the_regions_with_years_of_their_own(years, count):
    numbers = territories(PLACES, years.astype(float))
    assert numbers.max() + 1 == count
    assert count == 1 or np.mean(numbers == STRIP) > 0.95


def test_a_visit_again_lies_in_the_territory_of_the_first():
    numbers = territories(np.vstack([PLACES, PLACES[:30]]), np.r_[1970.0 + 20 * STRIP, np.full(30, 2020)])
    assert np.array_equal(numbers[300:], numbers[:30]) and numbers.max() == 2


def test_a_shared_field_is_told_from_independent_lab_errors():
    couplings = []
    for repeat in range(8):
        field = simulate(PLACES[:150], model(0, 1, 200), repeat)
        residuals = field[:, None] + np.random.default_rng(repeat + 99).normal(0, 0.7, (150, 2))
        couplings.append(coupling_of(PLACES[:150], residuals, np.zeros((150, 2)), np.full(9, 40.0)))
    in_space, in_nugget, in_cells = np.mean(couplings, axis=0)
    assert in_space > 0.85 and abs(in_nugget) < 0.15 and 0.2 < in_cells < 0.5


def test_shared_fields_keep_their_own_variograms():
    variograms = model(0, 4, 150), model(0, 1, 300, "spherical", angle=90, ratio=0.5)
    xy, fields = np.array([[500.0, 500], [600, 500], [500, 600]]), []
    for variogram, weights in zip(variograms, mixing_weights(np.array([[1, -0.9], [-0.9, 1]])), strict=True):
        draws = Draws((1,), range(1500), Share(tuple(weights), (), ())).in_space("field")
        fields.append(field_for(variogram, draws, GRID).at(xy))
        assert np.cov(fields[-1].T) == approx(variogram.between(xy, xy), abs=0.1 * variogram.sill)
    assert -0.92 < np.corrcoef(fields[0][:, 0], fields[1][:, 0])[0, 1] < -0.7
