"""The mean of a kriged map over an area, with its standard error."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers, Mask, chunks
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.kriging import Kriging, Prediction
from bis.stats.geostatistics.transforms import IDENTITY, LOG, Transform
from bis.stats.geostatistics.variogram import Variogram

MOST_POINTS = 5000
"""The most points in and around an area that are used for its standard error."""
_MOST_SAMPLED_CELLS = 800
_MOST_PROBES = 20_000
_COVARIANCES_AT_ONCE = 2**19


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
    products_by_lag = fft.irfft2(np.abs(fft.rfft2(field)) ** 2, shape)
    return float(np.vdot(products_by_lag, lag_covariance(variogram, grid, shape)))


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
    means = transform.mean(mapped)
    slopes = {"none": np.ones(len(xy)), "log": means, "sqrt": 2 * np.maximum(mapped.mean, 0)}[transform.name]
    area_shares = np.full(len(xy), 1 / len(xy)) if shares is None else shares / shares.sum()
    weights = slopes * area_shares
    near, thinned = points_around(kriging, xy)
    places, whitener = kriging.points.xy[near], kriging.whitener_of(near)
    white_design = whitener.apply(kriging.points.design[near])

    cross: Floats = np.zeros(len(near))
    for part in chunks(len(xy), max(_COVARIANCES_AT_ONCE // len(near), 64)):
        cross += variogram.between(places, xy[part]) @ weights[part]
    white_cross = whitener.apply(cross[:, None])[:, 0]
    design_gap = weights @ design - white_cross @ white_design
    prior_variance = _self_covariance(variogram, grid, *cells, weights)
    explained = white_cross @ white_cross
    from_trend = design_gap @ kriging.trend.covariance @ design_gap
    variance = prior_variance - explained + from_trend

    for in_class, class_variance in unseen:
        variance += weights[in_class].sum() ** 2 * (np.expm1(class_variance) if transform == LOG else class_variance)

    white_weights = white_cross + white_design @ kriging.trend.covariance @ design_gap
    point_weights = whitener.apply_transposed(white_weights[:, None])[:, 0]
    from_errors = float(point_weights**2 @ kriging.points.error_variance[near])

    if transform != IDENTITY:
        sample = np.random.default_rng(0).permutation(len(xy))[:_MOST_SAMPLED_CELLS]
        errors = kriging.error_covariance(xy[sample], design[sample], near, whitener)
        variance += _beyond_first_order(
            transform, errors, means[sample], area_shares[sample], area_shares @ area_shares
        )
    return AreaMean(float(area_shares @ means), float(np.sqrt(max(variance, 0))), thinned, from_errors)


def _beyond_first_order(
    transform: Transform, errors: Floats, means: Floats, area_shares: Floats, same_cell: float | Floats
) -> float:
    """The variance of an area's mean that the slope of the back-transform misses, from a sample of k cells.

    `errors` (k, k) has their covariances on the transformed scale. `same_cell` is the chance that two places in the
    area lie in one cell.
    """
    missed = np.outer(means, means) * (np.expm1(errors) - errors) if transform == LOG else 2 * errors**2
    pair_weights = np.outer(area_shares, area_shares)
    within_a_cell = np.average(missed.diagonal(), weights=pair_weights.diagonal())
    np.fill_diagonal(pair_weights, 0)
    between_cells = np.average(missed, weights=pair_weights) if len(means) > 1 else 0.0
    return float(within_a_cell * same_cell + between_cells * (1 - same_cell))


def points_around(kriging: Kriging, xy: Floats) -> tuple[Integers, bool]:
    """The numbers of all the points, or with neighbourhoods of those around cells (m, 2), and whether some were cut."""
    places = kriging.points.xy
    if kriging.neighbours is None:
        return np.arange(len(places)), False
    probes = xy[:: max(len(xy) // _MOST_PROBES, 1)]
    near = np.unique(cKDTree(places).query(probes, k=min(2 * kriging.neighbours, len(places)))[1])
    if len(near) <= MOST_POINTS:
        return near, False
    return np.sort(np.random.default_rng(0).permutation(near)[:MOST_POINTS]), True
