"""The mean of a kriged map over an area, with its standard error."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers, Mask, chunks
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.kriging import Kriging, Prediction
from bis.stats.geostatistics.transforms import Transform, back_mean
from bis.stats.geostatistics.variogram import Variogram

MOST_POINTS = 5000
_MOST_SAMPLED_CELLS = 800


@dataclass(frozen=True)
class AreaMean:
    """The mean of an area and its standard error.

    If the area had too many points to use them all, `thinned` is true and the standard error is an upper bound.
    """

    mean: float
    se: float
    thinned: bool
    measurement_variance: float
    """The part of the variance that comes from the observations' known errors."""


def lag_covariance(variogram: Variogram, grid: Grid, shape: tuple[int, int]) -> Floats:
    """The covariance at each offset between cells, wrapped around an array of `shape` as the FFT needs it."""
    rows, columns = (np.fft.fftfreq(size, 1 / size) for size in shape)
    offsets = np.stack(np.broadcast_arrays(columns * grid.cell_width, rows[:, None] * -grid.cell_height), axis=-1)
    return variogram.covariance(np.linalg.norm(variogram.isotropic(offsets), axis=-1))


def _self_covariance(variogram: Variogram, grid: Grid, rows: Integers, columns: Integers, weights: Floats) -> float:
    """The sum of weight times weight times covariance over all pairs of cells, without forming the pairs."""
    from scipy import fft

    rows, columns = rows - rows.min(), columns - columns.min()
    shape = fft.next_fast_len(2 * int(rows.max()) + 1, True), fft.next_fast_len(2 * int(columns.max()) + 1, True)
    field = np.zeros(shape)
    field[rows, columns] = weights
    return float(np.vdot(fft.irfft2(np.abs(fft.rfft2(field)) ** 2, shape), lag_covariance(variogram, grid, shape)))


def area_mean(
    kriging: Kriging,
    transform: Transform,
    grid: Grid,
    cells: tuple[Integers, Integers],
    design: Floats,
    mapped: Prediction,
    unseen: Iterable[tuple[Mask, float]] = (),
    shares: Floats | None = None,
) -> AreaMean:
    """The mean over `cells` (rows and columns, each (m,)), given their design (m, p) and their predictions.

    The mean is that of the cells' back-transformed means. Its variance is the block kriging variance, in which the
    nugget has averaged out. After a transform, each cell is weighted by the derivative of the back-transform, and the
    second-order term is estimated from a sample of the cells. `unseen` has the cells (m,) of each class that has no
    points, with the variance of the error that they share. `shares` (m,) says how much of each cell lies in the area;
    by default all of it.
    """
    variogram, xy = kriging.variogram, grid.centres(*cells)
    means = back_mean(transform, mapped)
    slopes = {"none": np.ones(len(xy)), "log": means, "sqrt": 2 * np.maximum(mapped.mean, 0)}[transform]
    of_area = np.full(len(xy), 1 / len(xy)) if shares is None else shares / shares.sum()
    weights = slopes * of_area
    near, thinned = points_around(kriging, xy)
    places, whitener = kriging.points.xy[near], kriging.whitener_of(near)
    white_design = whitener.apply(kriging.points.design[near])

    cross: Floats = np.zeros(len(near))
    for part in chunks(len(xy), max(2**19 // len(near), 64)):
        cross += variogram.between(places, xy[part]) @ weights[part]
    cross = whitener.apply(cross[:, None])[:, 0]
    gap = weights @ design - cross @ white_design
    variance = _self_covariance(variogram, grid, *cells, weights) - cross @ cross + gap @ kriging.trend.covariance @ gap

    for where, spread in unseen:
        variance += weights[where].sum() ** 2 * (np.expm1(spread) if transform == "log" else spread)

    point_weights = whitener.apply_transposed((cross + white_design @ kriging.trend.covariance @ gap)[:, None])[:, 0]
    from_errors = float(point_weights**2 @ kriging.points.error_variance[near])

    if transform != "none":
        some = np.random.default_rng(0).permutation(len(xy))[:_MOST_SAMPLED_CELLS]
        error = kriging.error_covariance(xy[some], design[some], near, whitener)
        rest = np.outer(means[some], means[some]) * (np.expm1(error) - error) if transform == "log" else 2 * error**2
        pairs = np.outer(of_area[some], of_area[some])
        alone = np.average(rest.diagonal(), weights=pairs.diagonal())
        np.fill_diagonal(pairs, 0)
        apart = np.average(rest, weights=pairs) if len(some) > 1 else 0.0
        same_cell = of_area @ of_area  # the chance that two places in the area lie in one cell
        variance += alone * same_cell + apart * (1 - same_cell)
    return AreaMean(float(of_area @ means), float(np.sqrt(max(variance, 0))), thinned, from_errors)


def points_around(kriging: Kriging, xy: Floats) -> tuple[Integers, bool]:
    """All the points, or with neighbourhoods those in and around the area."""
    places = kriging.points.xy
    if kriging.neighbours is None:
        return np.arange(len(places)), False
    probes = xy[:: max(len(xy) // 20_000, 1)]
    near = np.unique(cKDTree(places).query(probes, k=min(2 * kriging.neighbours, len(places)))[1])
    if len(near) <= MOST_POINTS:
        return near, False
    return np.sort(np.random.default_rng(0).permutation(near)[:MOST_POINTS]), True
