"""Terrain attributes on surfaces whose answers are known."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

from bis.stats.geometry import terrain_attributes


def surface(width, height, shape=(21, 31)):
    rows, columns = np.indices(shape)
    return (columns - shape[1] // 2) * width * 1.0, (shape[0] // 2 - rows) * height * 1.0


def walked(dem, width, height):
    """Follow every drop of water down a surface that has no pits."""
    padded, counts = np.pad(dem, 1, constant_values=np.nan), np.zeros(dem.shape)
    for row, column in zip(*np.nonzero(~np.isnan(dem)), strict=True):
        while True:
            counts[row, column] += 1
            falls = {
                (down, across): (dem[row, column] - padded[row + 1 + down, column + 1 + across])
                / np.hypot(down * height, across * width)
                for down, across in itertools.product((-1, 0, 1), repeat=2)
                if down or across
            }
            if not (falls := {step: fall for step, fall in falls.items() if fall > 0}):
                break
            row, column = np.add((row, column), max(falls, key=falls.get))
    return np.where(np.isnan(dem), np.nan, counts)


@pytest.mark.parametrize(("width", "height"), [(10, 10), (10, 25), (30, 10)])
def test_flow_is_the_steepest_descent(width, height):
    x, y = surface(width, height)
    dem = 4000 + (0.3 * x + 0.1 * y + 8 * np.sin(x / 70) * np.cos(y / 50)) / 1000  # too fine for single precision
    dem[8:11, 12:14] = np.nan
    assert terrain_attributes.flow_accumulation(dem, width, height) == approx(walked(dem, width, height), nan_ok=True)


def test_all_water_leaves_a_surface_with_pits_and_flats():
    dem = np.round(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 40)), 2) * 20)
    dem = np.pad(dem, 1, constant_values=99)
    dem[0, 7] = -99
    assert terrain_attributes.flow_accumulation(dem)[0, 7] == dem.size


def test_water_crosses_a_flat_by_the_shortest_way_in_any_direction():
    dem = np.pad(np.zeros((1, 9)), 1, constant_values=5)
    dem[1, 0] = dem[1, -1] = -1
    for turns in range(4):
        accumulation = np.rot90(terrain_attributes.flow_accumulation(np.rot90(dem, turns)), -turns)
        assert (accumulation[1, 0] + accumulation[1, -1], abs(accumulation[1, 0] - accumulation[1, -1])) == (33, 3)


def test_the_smallest_rasters():
    assert terrain_attributes.flow_accumulation(np.array([[3.0, 2, 1]])).tolist() == [[1, 2, 3]]
    assert terrain_attributes.flow_accumulation(np.zeros((1, 1))).tolist() == [[1]]


@pytest.mark.parametrize(("aspect", "length"), [(0, 25), (90, 10), (180, 25), (270, 10)])
def test_a_plane_on_oblong_cells(aspect, length):
    x, y = surface(10, 25)
    dem = -0.1 * (x * np.sin(np.radians(aspect)).round() + y * np.cos(np.radians(aspect)).round())
    attributes = terrain_attributes.derivatives(dem, 10, 25)
    assert attributes["slope"] == approx(np.degrees(np.arctan(0.1)))
    assert attributes["aspect"] == approx(aspect)
    size = 250 / terrain_attributes.contour_width(attributes["aspect"], 10, 25)
    index = terrain_attributes.convergence_index(
        terrain_attributes.flow_accumulation(dem, 10, 25), attributes["slope"], size
    )
    assert index == approx(np.log(((dem.max() - dem) / 0.1 + length) / 0.1))


def test_a_bowl_on_oblong_cells():
    x, y = surface(4, 6)
    attributes = terrain_attributes.derivatives(-np.sqrt(500.0**2 - x**2 - y**2), 4, 6)
    at = {name: cells[5, 25] for name, cells in attributes.items()}  # 40 m east and 30 m north of the centre
    assert [at["slope"], at["aspect"]] == approx(np.degrees([np.arcsin(0.1), np.pi + np.arctan2(4, 3)]), rel=1e-3)
    curvatures = [at[f"{name}_curvature"] for name in ("profile", "tangential", "plan")]
    assert curvatures == approx([-1 / 500, -1 / 500, -1 / 50], rel=1e-3)
