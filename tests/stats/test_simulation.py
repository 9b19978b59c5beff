"""Simulated fields have their variogram, and conditional ones the mean and the variance of kriging."""

import numpy as np
import pytest
from pytest import approx

from benchmarks.calibration.world import all_centres, gaussian_field, square_grid
from bis.stats.draws import Draws
from bis.stats.geostatistics.censoring import Propagation, ValueBounds
from bis.stats.geostatistics.cokriging import Cokriging
from bis.stats.geostatistics.coregionalisation import Coregionalisation, Stack, first_guess, fit_coregionalisation
from bis.stats.geostatistics.fitting import OpenStructure, OpenVariogram
from bis.stats.geostatistics.kriging import Kriging
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.plausible import plausible_variograms, widening
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Structure, Variogram
from bis.stats.simulation.conditional import Conditional, InTurns, field_for

GRID = square_grid(32, 25)
CELLS, LATTICE = all_centres(GRID), Lattice(GRID.left, GRID.top, 25, 25)
MODEL = Variogram(0.1, (Structure("exponential", 0.9, 150),))
MANY = Draws((1,), range(1000))


def scattered(count, seed=0):
    return np.random.default_rng(seed).uniform(GRID.bounds[:2], GRID.bounds[2:], (count, 2))


@pytest.mark.parametrize(
    "variogram",
    [
        *(
            Variogram(0, (Structure(model, 2, 200, 1.7),))
            for model in ("exponential", "spherical", "gaussian", "matern")
        ),
        Variogram(0, (Structure("exponential", 1, 5), Structure("spherical", 1, 5000)), angle=30, ratio=0.3),
    ],
)
def test_a_field_has_its_covariance(variogram):
    values = field_for(variogram, MANY, GRID).at(CELLS).reshape(-1, 32, 32).astype(float)
    assert values.var() == approx(2, rel=0.07)
    for down, across in ((0, 1), (1, 0), (3, 3), (0, 8)):
        semivariance = np.mean((values[:, down:, across:] - values[:, : 32 - down, : 32 - across]) ** 2) / 2
        assert semivariance == approx(2 - variogram.between(CELLS[:1], CELLS[[32 * down + across]])[0, 0], rel=0.05)
    assert values.mean(axis=(1, 2)).var() == approx(variogram.between(CELLS, CELLS).mean(), rel=0.15)


def test_noise_is_normal_and_independent():
    noise = MANY.noise(CELLS).astype(float)
    assert [noise.mean(), noise.var(), np.mean(noise**4) / 3] == approx([0, 1, 1], abs=0.01)
    assert [noise.mean(axis=0).var() * 1000, noise.mean(axis=1).var() * 1024] == approx([1, 1], abs=0.15)


def test_noise_is_the_same_however_many_positions_are_asked_for_at_once():
    xy, draws = scattered(40_000), Draws((1,), range(3))
    assert draws.noise(xy) == approx(np.hstack([draws.noise(half) for half in np.split(xy, 2)]), abs=1e-5)


@pytest.mark.parametrize("neighbours, model", [("all", "exponential"), (16, "exponential"), (16, "spherical")])
def test_realisations_agree_with_kriging_whatever_the_tiles(neighbours, model):
    xy, random = scattered(90), np.random.default_rng(1)
    design, at_cells = (
        np.column_stack([np.ones(len(places)), (places[:, 0] % 800 / 300) ** 2]) for places in (xy, CELLS)
    )
    points = Points.of(xy, gaussian_field(random, xy, 0.1, 0.9, 150), 0.3 * (np.arange(90) % 2), design)
    kriging = Kriging(points, Variogram(0.1, (Structure(model, 0.9, 150),)), neighbours)
    drawn = Conditional(kriging, MANY, GRID).at(CELLS, at_cells, LATTICE)
    kriged = kriging.predict(CELLS, at_cells, LATTICE)
    assert np.abs(drawn.mean(axis=0) - kriged.mean).max() < 0.12
    assert np.mean(drawn.var(axis=0) / kriged.variance) == approx(1, abs=0.02)
    some = random.permutation(len(CELLS))[:20]
    again = Conditional(kriging, Draws((1,), range(24, 27)), GRID).at(CELLS[some], at_cells[some], LATTICE)
    assert again == approx(drawn[24:27, some], abs=1e-4)


@pytest.mark.parametrize("neighbours", ["all", 24])
def test_exact_values_and_limits_are_honoured(neighbours):
    xy, model = CELLS[::13], Variogram(0, MODEL.structures)
    true = gaussian_field(np.random.default_rng(2), xy, 0, 0.9, 150)
    is_above = true > (limit := np.median(true))
    limits = ValueBounds(np.where(is_above, limit, true), np.where(is_above, np.inf, true), 0 * true)
    pseudo = Propagation(np.minimum(true, limit) + 0.5 * is_above, 0.3 * is_above, limits)
    pseudo.settle(lambda: Kriging(pseudo.of(Points.of(xy, true)), model).leave_one_out(), 1e-3)
    kriging = Kriging(Points.of(xy, pseudo.values, pseudo.error_variance), model, neighbours)
    drawn = Conditional(kriging, MANY, GRID, limits).at(xy, np.ones((len(xy), 1)), LATTICE)
    assert np.abs(drawn - true)[:, ~is_above].max() < 1e-3 and drawn[:, is_above].min() > limit - 1e-3
    assert drawn.mean(axis=0) == approx(pseudo.expected.mean, abs=0.08)


SILLS = np.array([[[0.2, 0.1], [0.1, 0.3]], [[1.0, -0.8], [-0.8, 1.0]]])
BOTH = Coregionalisation(Variogram(0, (Structure("exponential", 1, 150),)), SILLS)


def two_properties(first, second, shared, seed):
    places = scattered(first + second - shared, seed)
    samples, kinds = np.r_[:first, first - shared : len(places)], np.repeat([0, 1], [first, second])
    stack = Stack(Points.of(places[samples], 0.0 * kinds, 0, np.eye(2)[kinds]), kinds, samples)
    values = np.linalg.cholesky(BOTH.among(stack)) @ np.random.default_rng(seed).normal(size=len(kinds)) + 5 * kinds
    return Stack(Points.of(places[samples], values, 0, np.eye(2)[kinds]), kinds, samples)


def test_cokriging_solves_the_textbook_system_and_simulates_it():
    stack, design = two_properties(30, 200, 20, 3), np.tile([1.0, 0], (len(CELLS), 1))
    points = stack.points
    cross = SILLS[1, 0, stack.kinds, None] * BOTH.shapes.between(points.xy, CELLS)
    system = np.block([[BOTH.among(stack), points.design], [points.design.T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, right := np.vstack([cross, design.T]))
    cokriged = Cokriging(stack, BOTH).predict(CELLS, design)
    assert cokriged.mean == approx(points.values @ weights[:-2]) and cokriged.variance == approx(
        1.2 - sum(weights * right)
    )
    assert Cokriging(stack, BOTH, 32).predict(CELLS, design, LATTICE).mean == approx(cokriged.mean, abs=0.1)
    drawn = Conditional(Cokriging(stack, BOTH), MANY, GRID).at(CELLS, design)
    assert np.mean((drawn - cokriged.mean) ** 2 / cokriged.variance) == approx(1, abs=0.03)


@pytest.mark.parametrize("shared", [0, 150])
def test_a_fitted_coregionalisation_is_valid_and_near_the_truth(shared):
    fits = [fit_coregionalisation(two_properties(150, 350, shared, n), first_guess(MODEL, 2), [True]) for n in range(3)]
    sills = np.array([model.sills for model, _ in fits])
    assert np.linalg.eigvalsh(sills).min() > 0
    assert np.mean(sills[:, 1, 0, 1] / np.sqrt(sills[:, 1, 0, 0] * sills[:, 1, 1, 1])) == approx(-0.8, abs=0.1)
    assert sills[:, 0].mean(axis=0).diagonal() == approx([0.2, 0.3], abs=0.08)


def test_realisations_that_take_turns_with_plausible_variograms_are_the_same_in_any_batch():
    xy = CELLS[::47]
    points = Points.of(xy, gaussian_field(np.random.default_rng(3), xy, 0.1, 0.9, 150))
    plausible = plausible_variograms(points, OpenVariogram(), MODEL)
    krigings = [Kriging(points, variogram) for variogram in plausible]

    def drawn(numbers):
        return InTurns(krigings, Draws((1,), numbers), GRID).at(CELLS[:40], np.ones((40, 1)))

    assert drawn(range(5, 16)) == approx(drawn(range(30))[5:16], abs=1e-4)
    many = Points.of(CELLS[::13], gaussian_field(np.random.default_rng(3), CELLS[::13], 0.1, 0.9, 150))
    ranges = np.log([variogram.range for variogram in plausible_variograms(many, OpenVariogram(), MODEL)])
    assert ranges.mean() == approx(np.log(MODEL.range), abs=0.05) and ranges.std() > 0.2
    assert 1.05 < widening(points, MODEL, plausible) < 2
    assert plausible_variograms(points, OpenVariogram(0.1, (OpenStructure("exponential", 1, 9),)), MODEL) == []


def test_few_points_that_fit_a_pure_nugget_still_leave_room_for_spatial_errors():
    points = Points.of(CELLS[::71], np.random.default_rng(0).normal(size=len(CELLS[::71])))
    plausible = plausible_variograms(points, OpenVariogram(), Variogram(1, (Structure("exponential", 1e-6, 1),)))
    assert (
        np.median([1 - variogram.semivariance(np.array([50.0]))[0] / variogram.sill for variogram in plausible]) > 0.15
    )
