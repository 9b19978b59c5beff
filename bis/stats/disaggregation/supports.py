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

_NODES = 3000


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
        return float((self.box[1] - self.box[0] + 1) * (self.box[3] - self.box[2] + 1)) if len(self) else np.inf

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
        band = max(round(np.sqrt(len(self) / most)), 1)
        order = np.lexsort((self.rows, self.columns, self.rows // band))
        count = min(most, len(self))
        starts, golden = np.arange(count), (np.sqrt(5) - 1) / 2
        chosen = order[((starts + (starts * golden + 0.5) % 1 * (count < len(self))) * len(self) / count).astype(int)]
        return grid.centres(self.rows[chosen], self.columns[chosen])


def mean_covariances(supports: Sequence[Support], variograms: Sequence[Variogram], grid: Grid) -> list[Floats]:
    """The mean covariances (n, n) between all supports under each variogram, from a sample of their cells.

    They leave out the nugget. They are good enough to fit a model, but not to preserve mass.
    """
    most = int(np.clip(_NODES // max(sum(len(each) > 0 for each in supports), 1), 12, 150))
    nodes = [each.spread(grid, most) for each in supports]
    sizes, xy = np.array([len(each) for each in nodes]), np.vstack(nodes)
    starts, found = np.cumsum(sizes) - sizes, []
    for variogram in variograms:
        rows = [np.add.reduceat(variogram.between(xy[part], xy), starts, axis=1) for part in chunks(len(xy), 256)]
        found.append(np.add.reduceat(np.vstack(rows), starts) / np.outer(sizes, sizes))
    return found


def patches(centres: Floats) -> Integers:
    """An order of places (n, 2) whose beginning forms a few compact patches, so that it holds neighbours."""
    order = np.lexsort(centres.T)
    seeds = centres[np.random.default_rng(0).permutation(order)[:5]]
    return order[np.argsort(cdist(centres[order], seeds).min(axis=1), kind="stable")]


class Averager:
    """Computes the mean covariance between a support and cells, by convolving the support's mask with the FFT."""

    def __init__(self, variogram: Variogram, grid: Grid) -> None:
        self.variogram, self.grid = variogram, grid
        self._spectrum = lru_cache(24)(self._transform)
        self._large_spectrum = lru_cache(2)(self._transform)

    def _transform(self, shape: tuple[int, int]) -> Floats:
        return np.ascontiguousarray(fft.rfft2(lag_covariance(self.variogram, self.grid, shape)).real)

    def to_cells(self, source: Support, rows: Integers, columns: Integers) -> Floats:
        """The mean covariance C(v, u) between the support v and each of the cells u (m,), without the nugget."""
        if not len(rows):
            return np.empty(0)
        if len(source) <= 2:
            places = self.grid.centres(source.rows, source.columns) if len(source) else source.centre[None]
            return np.asarray(self.variogram.between(places, self.grid.centres(rows, columns)).mean(axis=0))
        top, bottom, left, right = source.box
        reach = max(rows.max() - top, bottom - rows.min()), max(columns.max() - left, right - columns.min())
        height, width = (_fast_size(2 * int(each) + 2) for each in reach)
        mask = np.zeros((bottom - top + 1, right - left + 1))
        mask[source.rows - top, source.columns - left] = 1 / len(source)
        spectrum = (self._spectrum if height * width < 2**19 else self._large_spectrum)((height, width))
        field = fft.irfft2(fft.fft(fft.rfft(mask, width), height, axis=0) * spectrum, (height, width))
        return np.asarray(field[rows - top, columns - left])  # a negative index wraps around, as the transform does


def _fast_size(least: int) -> int:
    """The next size for which the FFT is fast. There are few such sizes, so that their spectra can be cached."""
    power = 2 ** max(least.bit_length() - 3, 0)
    return next(size for size in (4 * power, 5 * power, 6 * power, 8 * power) if size >= least)
