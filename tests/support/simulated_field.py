"""Simulated data, and slow and obvious versions of what the product does quickly."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from bis.stats.geostatistics.variogram import Structure, Variogram

CLAY = """
name = "clay"
method = "kriging"
property = "clay"
grid = "height"
variogram = {nugget = 1, partial_sill = 8, range = 100}
"""


def model(nugget, partial_sill, reach, shape="exponential", **more):
    return Variogram(nugget, (Structure(shape, partial_sill, reach),), **more)


def simulate(xy, variogram, seed=0):
    """A Gaussian field at the points, nugget included."""
    return np.linalg.cholesky(variogram.among(xy, 1e-10)) @ np.random.default_rng(seed).normal(size=len(xy))


def fill_field(ws):
    rows, columns = np.mgrid[:40, :50]
    height = (np.sin(rows / 7) + columns / 20).astype("float32")
    ws.load_raster("height", height)
    xy = np.random.default_rng(1).uniform(0, 1, (60, 2)) * [500, 400]
    clay = 25 + 3 * height[(xy[:, 1] // 10).astype(int), (xy[:, 0] // 10).astype(int)] + simulate(xy, model(1, 8, 100))
    ws.points = pd.DataFrame(
        {"id": [f"p{n}" for n in range(60)], "x": 200_000 + xy[:, 0], "y": 500_000 - xy[:, 1], "clay": clay}
    ).round(2)
    ws.load(ws.points, "--survey s --value clay=clay")


def textbook_kriging(points, variogram, xy, design):
    """The bordered system, solved directly."""
    size = points.design.shape[1]
    left = np.block(
        [[variogram.among(points.xy, points.error_variance), points.design], [points.design.T, np.zeros((size, size))]]
    )
    right = np.vstack([variogram.between(points.xy, xy), design.T])
    weights = np.linalg.solve(left, right)
    return points.values @ weights[: len(points)], variogram.sill - np.sum(weights * right, axis=0)


def nearest_kriging(points, variogram, xy, count):
    """Ordinary kriging of each target from its nearest points."""
    nearest = np.argsort(cdist(xy, points.xy), axis=1)[:, :count]
    return np.array(
        [
            textbook_kriging(points.take(near), variogram, target[None], np.ones((1, 1)))[0][0]
            for target, near in zip(xy, nearest, strict=True)
        ]
    )
