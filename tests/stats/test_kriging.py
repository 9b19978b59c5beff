from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support.simulated_field import model, nearest_kriging, simulate, textbook_kriging

from bis.errors import BisError
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.area_means import area_mean
from bis.stats.geostatistics.kriging import Kriging
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.transforms import NAMED
from bis.stats.geostatistics.variogram import Structure, Variogram

GRID = Grid(0, 1000, 25, 25, 40, 40, 28992)
CELLS = tuple(np.mgrid[:40, :40].reshape(2, -1))
XY, LATTICE = GRID.centres(*CELLS), Lattice(0, 1000, 25, 25)
MODELS = [
    model(0.1, 1, 150),
    model(0.05, 1, 400, "spherical"),
    model(0.1, 1, 200, "gaussian"),
    Variogram(0.1, (Structure("matern", 0.6, 80, 1.3), Structure("exponential", 0.4, 600)), angle=30, ratio=0.4),
]


def sample(count, variogram, seed=0, drift=True):
    random = np.random.default_rng(seed)
    xy = random.uniform(0, 1000, (count, 2))
    design = np.column_stack([np.ones(count), xy[:, 0] / 1000])[:, : 1 + drift]
    return Points.of(
        xy, simulate(xy, variogram, seed) + design.sum(axis=1), random.uniform(0, 0.1, count) * drift, design
    )


@pytest.mark.parametrize("variogram", MODELS)
def test_all_points_equal_the_bordered_system(variogram):
    points, design = sample(80, variogram), np.column_stack([np.ones(len(XY)), XY[:, 0] / 1000])
    kriged = Kriging(points, variogram, "all").predict(XY, design)
    mean, variance = textbook_kriging(points, variogram, XY, design)
    assert kriged.mean == approx(mean, abs=1e-9)
    assert kriged.variance == approx(variance, abs=1e-9)


def test_matern_equals_the_bessel_function():
    from scipy import special

    h = np.array([1e-3, 0.1, 1, 4, 20])
    for nu in (0.3, 0.5, 1.0, 1.5, 2.5, 4.2):
        exact = 2 ** (1 - nu) / special.gamma(nu) * h**nu * special.kv(nu, h)
        assert Structure("matern", 1, 10, nu).correlation(h * 10) == approx(exact, abs=1e-9)


def test_the_angle_runs_clockwise_from_north():
    variogram = model(0, 1, 100, angle=30, ratio=0.5)
    along, across = np.radians([30, 120])
    offsets = np.array([[np.sin(along), np.cos(along)], [np.sin(across) / 2, np.cos(across) / 2]]) * 100
    assert variogram.between(np.zeros((1, 2)), offsets)[0] == approx(np.exp([-1, -1]))


def test_leave_one_out_equals_leaving_each_out():
    points = sample(40, MODELS[0])
    held_out = Kriging(points, MODELS[0]).leave_one_out()
    for index in range(40):
        mean, variance = textbook_kriging(
            points.take(np.arange(40) != index), MODELS[0], points.xy[[index]], points.design[[index]]
        )
        assert (held_out.mean[index], held_out.variance[index]) == approx(
            (mean[0], variance[0] + points.error_variance[index])
        )


def test_local_leave_one_out_is_close_to_the_exact_one():
    points = sample(900, MODELS[0])
    exact, local = (Kriging(points, MODELS[0], count).leave_one_out() for count in ("all", 48))
    assert local.mean == approx(exact.mean, abs=0.02)
    assert local.variance == approx(exact.variance, rel=0.01)


@pytest.mark.parametrize("variogram", MODELS[:3])
@pytest.mark.parametrize("clustered", [False, True])
def test_neighbourhoods_beat_the_nearest_points_in_error_and_in_seams(variogram, clustered):
    random = np.random.default_rng(3)
    xy = random.uniform(0, 1000, (400, 2))
    if clustered:
        xy[:360] = xy[:360] / 8 + random.uniform(0, 850, (4, 2)).repeat(90, axis=0)
    points = Points.of(xy, simulate(xy, variogram))
    exact = Kriging(points, variogram, "all").predict(XY).mean

    def faults(mean):
        error = (mean - exact).reshape(40, 40)
        return np.mean(error**2), max(np.abs(np.diff(error, axis=axis)).max() for axis in (0, 1))

    ours, theirs = (
        faults(Kriging(points, variogram, 16).predict(XY, None, LATTICE).mean),
        faults(nearest_kriging(points, variogram, XY, 16)),
    )
    assert ours[0] <= theirs[0]
    assert ours[1] <= theirs[1]


def test_no_digit_depends_on_the_order_of_the_rows():
    points = sample(300, MODELS[0], drift=False)
    shuffled = points.take(np.random.default_rng(0).permutation(300))
    for count in ("all", 12):
        first, second = (
            Kriging(ordered, MODELS[0], count).predict(XY, None, LATTICE) for ordered in (points, shuffled)
        )
        assert np.array_equal(first.mean, second.mean)
        assert np.array_equal(first.variance, second.variance)


@pytest.mark.parametrize("variogram", MODELS[:2])
def test_a_cell_does_not_depend_on_the_others_asked_with_it(variogram):
    kriging = Kriging(sample(300, variogram, drift=False), variogram, 12)
    assert kriging.predict(XY[::7], None, LATTICE).mean == approx(
        kriging.predict(XY, None, LATTICE).mean[::7], abs=1e-7
    )


def test_national_grid_coordinates_lose_no_digits():
    points, shift = sample(200, MODELS[2], drift=False), np.array([640_000.0, 6_660_000.0])
    moved = Points.of(points.xy + shift, points.values)
    for count in ("all", 20):
        near = Kriging(points, MODELS[2], count).predict(XY, None, LATTICE)
        far = Kriging(moved, MODELS[2], count).predict(XY + shift, None, Lattice(shift[0], shift[1] + 1000, 25, 25))
        assert far.mean == approx(near.mean, abs=1e-7)


def test_coincident_points_each_have_their_own_nugget():
    points = Points.of(np.zeros((2, 2)), np.array([1.0, 3.0]))
    kriged = Kriging(points, model(0.5, 1, 100)).predict(np.zeros((1, 2)))
    assert (kriged.mean[0], kriged.variance[0]) == approx((2, 0.5 + 0.25))


def test_coincident_points_without_a_nugget_are_regularised_and_reported():
    points = Points.of(np.array([[0.0, 0], [0, 0], [50, 0], [0, 80]]), np.array([1.0, 3, 2, 5]))
    kriging = Kriging(points, model(0, 1, 100))
    assert kriging.predict(np.zeros((1, 2))).mean[0] == approx(2, abs=1e-4)
    assert "coincident" in kriging.notes[0]


@pytest.mark.parametrize("count", ["all", 16])
def test_a_gaussian_model_without_nugget_stays_near_the_data(count):
    points = sample(150, MODELS[0], drift=False)
    kriging = Kriging(points, model(0, 1, 300, "gaussian"), count)
    kriged = kriging.predict(XY, None, LATTICE)
    assert np.abs(kriged.mean - points.values.mean()).max() < np.ptp(points.values)
    assert (kriged.variance > 0).all()
    assert "nugget was raised" in kriging.notes[0]


def test_a_model_without_nugget_interpolates_exactly():
    points = sample(50, MODELS[0], drift=False)
    kriging = Kriging(points, model(0, 1, 150))
    assert kriging.predict(points.xy).mean == approx(points.values, abs=1e-9)
    assert kriging.notes == []


@pytest.mark.exhaustive
def test_two_hundred_thousand_points_with_a_dense_cluster_beside_empty_land():
    random = np.random.default_rng(0)
    xy = np.vstack([random.uniform(0, 400, (150_000, 2)), random.normal(500, 3, (50_000, 2))])
    truth = lambda places: np.sin(places[:, 0] / 60)  # noqa: E731
    points = Points.of(xy, truth(xy) + random.normal(0, 0.1, len(xy)))
    kriged = Kriging(points, model(0.01, 0.5, 150)).predict(XY, None, LATTICE)
    inside = (XY < 400).all(axis=1)
    assert kriged.mean[inside] == approx(truth(XY)[inside], abs=0.2)
    assert np.abs(kriged.mean).max() < 1.3
    assert 0.01 < kriged.variance.min() < kriged.variance[inside].max() < 0.03 < 0.5 < kriged.variance.max()
    with pytest.raises(BisError, match="neighbours = 64"):
        Kriging(points, model(0.01, 0.5, 150), "all")


def test_a_block_is_the_mean_of_its_points_with_the_nugget_averaged_out():
    points, variogram = sample(60, MODELS[0], drift=False), MODELS[0]
    offsets = np.array([[-20.0, -20], [-20, 20], [20, -20], [20, 20]])
    kriging = Kriging(points, variogram)
    kriged = kriging.predict(XY[:1], block=offsets)
    left = np.block([[variogram.among(points.xy), np.ones((60, 1))], [np.ones((1, 60)), np.zeros((1, 1))]])
    right = np.append(variogram.between(points.xy, XY[0] + offsets).mean(axis=1), 1)
    assert kriged.mean[0] == approx(kriging.predict(XY[0] + offsets).mean.mean())
    assert kriged.variance[0] == approx(
        variogram.between(offsets, offsets).mean() - right @ np.linalg.solve(left, right)
    )


@pytest.mark.parametrize("transform", ["none", "log", "sqrt"])
def test_an_areas_standard_error_equals_that_of_conditional_simulations(transform):
    variogram = MODELS[3].scaled(0.3)
    points = sample(30, variogram, drift=False)
    points = replace(points, values=points.values + 3)
    cells = tuple(axis[(CELLS[0] < 20) & (CELLS[1] < 2 * CELLS[0])] for axis in CELLS)
    xy, kriging = GRID.centres(*cells), Kriging(points, variogram)
    mapped = kriging.predict(xy)
    left = np.block([[variogram.among(points.xy), np.ones((30, 1))], [np.ones((1, 30)), np.zeros((1, 1))]])
    right = np.vstack([variogram.between(points.xy, xy), np.ones(len(xy))])
    error = variogram.between(xy, xy) - right.T @ np.linalg.solve(left, right)
    draws = mapped.mean + np.random.default_rng(0).normal(size=(20_000, len(xy))) @ np.linalg.cholesky(error).T
    means = {"none": draws, "log": np.exp(draws + variogram.nugget / 2), "sqrt": draws**2 + variogram.nugget}[
        transform
    ].mean(axis=1)
    estimate = area_mean(kriging, NAMED[transform], GRID, cells, np.ones((len(xy), 1)), mapped)
    assert estimate.mean == approx(means.mean(), rel=0.005)
    assert estimate.se == approx(means.std(), rel=0.02)
    if transform == "none":
        assert estimate.se == approx(np.sqrt(error.mean()), rel=1e-9)


def test_ordinary_kriging_equals_gstat(shared):
    zinc, grid = pd.read_csv(shared / "data/meuse/points.csv"), pd.read_csv(shared / "reference/meuse_grid.csv")
    points = Points.of(zinc[["x", "y"]].to_numpy(), np.log(zinc.zinc.to_numpy()))
    kriged = Kriging(points, model(0.05, 0.59, 900, "spherical")).predict(grid[["x", "y"]].to_numpy(float))
    assert kriged.mean == approx(grid.ok.to_numpy(), rel=1e-8)
    assert kriged.variance == approx(grid.ok_variance.to_numpy(), rel=1e-8)


def test_a_whitener_gives_the_same_whether_or_not_it_inverts_its_factor():
    covariance, columns = MODELS[0].among(XY[::40]), np.random.default_rng(0).normal(size=(40, 3))
    expected = np.linalg.inv(np.linalg.cholesky(covariance))
    for invert in (True, False):
        whitener = Whitener(covariance.copy(), invert)
        assert whitener.apply(columns.copy()) == approx(expected @ columns)
        assert whitener.apply_transposed(columns.copy()) == approx(expected.T @ columns)
        assert whitener.matrix(5) == approx(expected[-5:, -5:])
        assert whitener.diagonal() == approx(expected.diagonal())
        assert whitener.precision() == approx(np.linalg.inv(covariance))
