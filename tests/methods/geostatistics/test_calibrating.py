"""Kriging's limits in wide gaps, and its mean where the trend is in doubt."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from pytest import approx
from scipy.spatial import cKDTree
from support.simulated_field import model, simulate

from bis.stats.geostatistics.calibration import Calibration
from bis.stats.geostatistics.kriging import Kriging, Prediction
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.transforms import LOG


def test_limits_widen_where_the_held_out_errors_are_larger_and_nowhere_else():
    random = np.random.default_rng(0)
    distances_m = np.repeat([20.0, 200, 2000], 1500) * random.uniform(0.9, 1.1, 4500)
    values = random.normal(0, np.repeat([0.5, 1, 2], 1500))
    kriged = Prediction(np.zeros(4500), np.ones(4500))
    calibration = Calibration().with_gaps(kriged, values, distances_m, np.arange(4500))
    assert calibration(kriged, lambda: np.repeat([20.0, 200, 2000], 1500)).variance[::1500] == approx(
        [1, 1, 4], rel=0.12
    )
    assert Calibration().with_gaps(kriged, values / 2.2, distances_m, np.arange(4500)).is_neutral


def test_the_error_of_the_trend_does_not_raise_the_mean_of_a_lognormal_field():
    """Far from three simulated points, the map is its trend. The true mean there is exp(1/2)."""
    variogram, xy, far = model(0, 1, 10), np.array([[0.0, 0], [500, 0], [0, 500]]), np.array([[9000.0, 9000]])
    means = []
    for seed in range(1500):
        kriging = Kriging(Points.of(xy, simulate(xy, variogram, seed)), variogram)
        means.append([LOG.mean(kriged.predict(far))[0] for kriged in (kriging, kriging.unbiased_after(1.0))])
    assert np.mean(means, axis=0) == approx(np.exp([1 / 2 + 1 / 3, 1 / 2]), rel=0.04)
    assert LOG.curvature(np.arange(3.0)) == approx(1, rel=1e-3)


@pytest.mark.exhaustive
def test_the_limits_hold_real_elevations_in_gaps_of_kilometres(workspace, data):
    ws = workspace(27700)
    with rasterio.open(data / "dales/elevation.tif") as file:
        heights, corner, side_m = file.read(1, masked=True)[::4, ::4], file.bounds, 4 * file.res[0]
    ws.load_raster("land", heights.filled(np.nan), left=corner.left, top=corner.top, size=side_m, crs="EPSG:27700")
    rows, columns = np.nonzero(~np.ma.getmaskarray(heights))
    cells = pd.DataFrame({"x": corner.left + (columns + 0.5) * side_m, "y": corner.top - (rows + 0.5) * side_m})
    cells["height"] = heights.compressed().round(1)
    random = np.random.default_rng(2)
    is_surveyed = (random.random((50, 50)) < 0.45)[
        (rows * side_m // 3000).astype(int), (columns * side_m // 3000).astype(int)
    ]
    points = cells[is_surveyed].sample(1500, random_state=1)
    ws("property add height --unit m")
    ws.load(points.assign(id=range(1500)), "--survey s --value height=height")

    said = ws.run('name = "h"\nmethod = "kriging"\nproperty = "height"\ngrid = "land"')
    assert "further off than the variogram expects" in said
    is_inside = (ws.at("h/p05", cells) <= cells.height) & (cells.height <= ws.at("h/p95", cells))
    is_far = cKDTree(points[["x", "y"]]).query(cells[["x", "y"]])[0] > 800
    assert is_inside[is_far].mean() == approx(0.9, abs=0.06)
    assert ws.metrics("h")["cv_map.coverage"] == approx(0.9, abs=0.06)
