"""Areas made of a grid's cells, and the mean covariances between them, without ever forming all pairs of cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats, Integers, chunks
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.area_means import lag_covariance
from bis.stats.geostatistics.variogram import Variogram

_NODES = 3000  # the cells that stand for all the supports together
_NODES_OF_ONE = (12, 150)  # the fewest and the most for one support
_PATCHES = 5
_SPECTRA_KEPT, _LARGE_SPECTRA_KEPT = 24, 2
_LARGE_SPECTRUM = 2**19  # cells
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Support:
    """Some cells of a grid, by rows and columns (m,), and the support's centre (2,). Without cells it is a point."""

    rows: Integers
    columns: Integers
    centre: Floats

    @classmethod
    def of_cells(cls, grid: Grid, rows: Integers, columns: Integers) -> "Support":
        """The support of an area that consists of these cells (m,)."""
        return cls(rows, columns, grid.centres(rows, columns).mean(axis=0))

    @classmethod
    def point(cls, xy: Floats) -> "Support":
        """The support of a point observation at `xy` (2,)."""
        return cls(np.empty(0, int), np.empty(0, int), xy)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def box(self) -> Integers:
        """The first and last row, and the first and last column."""
        return np.array([self.rows.min(), self.rows.max(), self.columns.min(), self.columns.max()])

    @property
    def box_size(self) -> float:
        """The number of cells in the bounding box. It is infinite for a point."""
        if not len(self):
            return np.inf
        top, bottom, left, right = self.box
        return float((bottom - top + 1) * (right - left + 1))

    def drawn(self, grid: Grid, count: int, random: np.random.Generator) -> Floats:
        """The centres (count, 2) of cells drawn with replacement."""
        if not len(self):
            return np.tile(self.centre, (count, 1))
        chosen = random.integers(len(self), size=count)
        return grid.centres(self.rows[chosen], self.columns[chosen])

    def spread(self, grid: Grid, most: int) -> Floats:
        """The centres (m, 2) of at most `most` cells that are spread evenly over the support."""
        if not len(self):
            return self.centre[None]
        # The cells are walked in bands of rows, so that a run of them is about square, and each run gives one.
        band = max(round(np.sqrt(len(self) / most)), 1)
        order = np.lexsort((self.rows, self.columns, self.rows // band))
        count = min(most, len(self))
        runs = np.arange(count)
        within_run = (runs * _GOLDEN + 0.5) % 1 if count < len(self) else 0  # varied, so that they form no lines
        chosen = order[((runs + within_run) * len(self) / count).astype(int)]
        return grid.centres(self.rows[chosen], self.columns[chosen])


def mean_covariances(supports: Sequence[Support], variograms: Sequence[Variogram], grid: Grid) -> list[Floats]:
    """The mean covariances (n, n) between all supports under each variogram, from a sample of their cells.

    They leave out the nugget. They are good enough to fit a model, but not to preserve mass.
    """
    area_count = sum(len(support) > 0 for support in supports)
    most = int(np.clip(_NODES // max(area_count, 1), *_NODES_OF_ONE))
    nodes = [support.spread(grid, most) for support in supports]
    xy = np.vstack(nodes)
    sizes = np.array([len(of_support) for of_support in nodes])
    starts = np.cumsum(sizes) - sizes
    means = []
    for variogram in variograms:
        # Summed over the nodes of each support, first along the rows and then down the columns.
        rows = [np.add.reduceat(variogram.between(xy[part], xy), starts, axis=1) for part in chunks(len(xy), 256)]
        means.append(np.add.reduceat(np.vstack(rows), starts) / np.outer(sizes, sizes))
    return means


def patches(centres: Floats) -> Integers:
    """An order of places (n, 2) whose beginning forms a few compact patches, so that it holds neighbours."""
    order = np.lexsort(centres.T)
    seeds = centres[np.random.default_rng(0).permutation(order)[:_PATCHES]]
    return order[np.argsort(cdist(centres[order], seeds).min(axis=1), kind="stable")]


class Averager:
    """Computes the mean covariance between a support and cells, by convolving the support's mask with the FFT."""

    def __init__(self, variogram: Variogram, grid: Grid) -> None:
        self.variogram, self.grid = variogram, grid
        self._spectrum = lru_cache(_SPECTRA_KEPT)(self._transform)
        self._large_spectrum = lru_cache(_LARGE_SPECTRA_KEPT)(self._transform)

    def _transform(self, shape: tuple[int, int]) -> Floats:
        """The spectrum of the covariances in an array of this shape. It is real, as they are symmetric."""
        return np.ascontiguousarray(fft.rfft2(lag_covariance(self.variogram, self.grid, shape)).real)

    def to_cells(self, source: Support, rows: Integers, columns: Integers) -> Floats:
        """The mean covariance C(v, u) between the support v and each of the cells u (m,), without the nugget."""
        if not len(rows):
            return np.empty(0)
        if len(source) <= 2:
            places = self.grid.centres(source.rows, source.columns) if len(source) else source.centre[None]
            return np.asarray(self.variogram.between(places, self.grid.centres(rows, columns)).mean(axis=0))
        top, bottom, left, right = source.box
        # The array holds the longest offset in both directions, so that none wraps around onto another.
        height = _fast_size(2 * int(max(rows.max() - top, bottom - rows.min())) + 2)
        width = _fast_size(2 * int(max(columns.max() - left, right - columns.min())) + 2)
        mask = np.zeros((bottom - top + 1, right - left + 1))
        mask[source.rows - top, source.columns - left] = 1 / len(source)
        spectrum_of = self._spectrum if height * width < _LARGE_SPECTRUM else self._large_spectrum
        # One axis at a time, so that the rows of padding are not transformed.
        product = fft.fft(fft.rfft(mask, width), height, axis=0) * spectrum_of((height, width))
        field = fft.irfft2(product, (height, width))
        return np.asarray(field[rows - top, columns - left])  # a negative index wraps around, as the transform does


def _fast_size(least: int) -> int:
    """The next size for which the FFT is fast. There are few such sizes, so that their spectra can be cached."""
    power = 2 ** max(least.bit_length() - 3, 0)
    return next(size for size in (4 * power, 5 * power, 6 * power, 8 * power) if size >= least)
