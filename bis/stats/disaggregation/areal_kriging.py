"""Area-to-point and area-and-point kriging on a grid (Kerry and others, 2.1; Goovaerts 2010).

An area's cells are its discretising points, and all of them use the same neighbours. That is why they average back
to its value exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from bis import progress
from bis.errors import BisError
from bis.stats.arrays import Floats, Integers, chunks, groups, parallel_map
from bis.stats.disaggregation.supports import Averager, Support
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.kriging import Prediction, least_squares
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.likelihood import Trend
from bis.stats.geostatistics.variogram import Variogram

MOST_ENTRIES = 150_000_000
"""Of cells times their neighbours, each of which takes 8 bytes."""
_LARGE_BOX = 10_000


@dataclass(frozen=True)
class Areal:
    """The data: supports, and for each a value, an error variance, and its mean of the trend's design (n, p)."""

    supports: Sequence[Support]
    values: Floats
    error_variance: Floats
    design: Floats


def with_points(data: Areal, values: Floats, error_variance: Floats) -> Areal:
    """The same data with other values and error variances (m,) for its last m, which are the points."""
    count = len(data.values) - len(values)
    errors = np.append(data.error_variance[:count], error_variance)
    return replace(data, values=np.append(data.values[:count], values), error_variance=errors)


@dataclass(frozen=True)
class Steps:
    """A part of the property that is constant within each zone: its variance, and the zone of each target."""

    variance: float
    zones: Integers


class AreaKriging:
    """Predicts the cells of `targets`, of which the first n are the data's own supports.

    `near` holds each target's neighbours among the data, itself included if it is a datum; None means all. A point's
    nugget stays on its diagonal, and an area's has averaged out. The targets before `first` are not predicted, which
    saves their memory. If there are such, a large area's covariance with a point is that with the point's cell.
    """

    def __init__(
        self,
        data: Areal,
        targets: Sequence[Support],
        near: Sequence[Integers] | None,
        variogram: Variogram,
        grid: Grid,
        steps: Steps | None = None,
        first: int = 0,
    ) -> None:
        self.data, self.targets, self.variogram = data, targets, variogram
        self.steps, self._first = steps or Steps(0.0, np.zeros(len(targets), int)), first
        count = len(data.values)
        self._all = near is None
        self.near = [np.arange(count)] * len(targets) if near is None else [np.unique(each) for each in near]
        shapes = [(len(self.near[number]), len(each) * (number >= first)) for number, each in enumerate(targets)]
        if sum(rows * columns for rows, columns in shapes) > MOST_ENTRIES or (self._all and count > 4000):
            raise BisError(
                "So many cells with so many neighbours need too much memory. Lower neighbours, or use a coarser grid."
            )
        sizes = [len(each) for each in self.near]
        uses = sparse.csr_array(
            (np.ones(sum(sizes), bool), np.concatenate(self.near), np.cumsum([0, *sizes])), (len(targets), count)
        )
        self._users = uses.tocsc()
        self._partners = sparse.csr_array(np.ones((count, count), bool)) if self._all else (uses.T @ uses).tocsr()
        self._partners.sort_indices()
        self._keys = np.repeat(np.arange(count), np.diff(self._partners.indptr)) * count + self._partners.indices
        self._pairs = np.zeros(len(self._keys))
        self._cross = [np.empty(shape) for shape in shapes]
        boxes = [each.box_size if len(each) or not first else _LARGE_BOX for each in data.supports]
        self._rank = np.argsort(np.argsort(boxes, kind="stable"))
        self._centres = np.array([each.centre for each in data.supports])
        self._is_point = np.array([not len(each) for each in data.supports])
        self._averager = Averager(variogram, grid)
        self.is_regularised = False
        list(progress.track(parallel_map(self._average, range(count)), "Averaging covariances", count))
        self.revalue(data.values, data.error_variance)

    def revalue(self, values: Floats, error_variance: Floats) -> None:
        """Give the data other values and error variances (n,). The averaged covariances are kept."""
        self.data = replace(self.data, values=values, error_variance=error_variance)
        self._diagonal = error_variance + self.variogram.nugget * self._is_point
        self._whole = self._factorise(np.arange(len(values))) if self._all else None

    def _average(self, datum: int) -> None:
        """One datum's covariances with the cells that use it, and with the data that it shares a system with.

        A pair is done from the side with the larger box, so that one huge polygon does not enlarge every transform.
        """
        source, count, zones = self.data.supports[datum], len(self.data.values), self.steps.zones
        users = self._users.indices[self._users.indptr[datum] : self._users.indptr[datum + 1]]
        users = [user for user in users[users >= self._first].tolist() if len(self.targets[user])]
        partners = self._partners.indices[self._partners.indptr[datum] : self._partners.indptr[datum + 1]]
        partners = partners[self._rank[partners] <= self._rank[datum]].astype(np.int64)
        is_point = self._is_point[partners]
        wanted = sorted({*users, *partners[~is_point].tolist()})
        cells = [(self.targets[each].rows, self.targets[each].columns) for each in wanted]
        points = self._centres[partners[is_point]]
        cells.append(self._averager.grid.cell_of(points if len(source) else points[:0]))
        averaged = self._averager.to_cells(source, *(np.concatenate(axis) for axis in zip(*cells, strict=True)))
        *parts, at_points = np.split(averaged, np.cumsum([len(rows) for rows, _ in cells])[:-1])
        found = dict(zip(wanted, parts, strict=True))
        for user in users:
            step = self.steps.variance * (zones[user] == zones[datum])
            self._cross[user][np.searchsorted(self.near[user], datum)] = found[user] + step
        means = self.steps.variance * (zones[partners] == zones[datum])
        means[is_point] += at_points if len(source) else self.variogram.between(source.centre[None], points)[0]
        means[~is_point] += [found[each].sum() / len(found[each]) for each in partners[~is_point].tolist()]
        for keys in (datum * count + partners, partners * count + datum):
            self._pairs[np.searchsorted(self._keys, keys)] = means

    def _factorise(self, chosen: Integers) -> Whitener:
        matrix = self._pairs[np.searchsorted(self._keys, chosen[:, None] * len(self.data.values) + chosen)]
        for ridge in (0, 1e-10, 1e-8, 1e-6):
            try:
                whitener = Whitener(matrix + np.diag(self._diagonal[chosen] + ridge * self.variogram.sill))
            except np.linalg.LinAlgError:
                continue
            if whitener.diagonal().max() ** 2 * self.variogram.sill < 1e11:
                self.is_regularised |= ridge > 0
                return whitener
        raise BisError(
            "The polygons' covariances are singular under this variogram. "
            "Use an exponential model with a positive partial_sill."
        )

    def trend(self) -> Trend:
        """By generalised least squares. With neighbourhoods, each datum is conditioned on its neighbours that precede
        it.
        """
        columns = np.column_stack([self.data.values, self.data.design])
        if self._whole is not None:
            white = self._whole.apply(columns)
        else:
            turn = np.random.default_rng(0).permutation(len(columns))
            orders = (
                np.append(near[turn[near] < turn[datum]], datum) for datum, near in enumerate(self.near[: len(columns)])
            )
            white = np.array([self._factorise(order).apply(columns[order])[-1] for order in orders])
        return least_squares(white[:, 1:], white[:, 0])

    def predict(self, target: int, design: Floats, trend: Trend) -> Prediction:
        """The cells of one target, given their design (m, p)."""
        near, cross = self.near[target], self._cross[target]
        whitener = self._whole or self._factorise(near)
        white = whitener.apply(
            np.column_stack(
                [self.data.values[near] - self.data.design[near] @ trend.coefficients, self.data.design[near]]
            )
        )
        mean, variance = np.empty((2, len(design)))
        for part in chunks(len(design), 2**14):
            solved = whitener.apply(cross[:, part].copy())
            gap = design[part] - solved.T @ white[:, 1:]
            mean[part] = design[part] @ trend.coefficients + white[:, 0] @ solved
            variance[part] = (
                self.variogram.sill
                + self.steps.variance
                - np.einsum("ij,ij->j", solved, solved)
                + np.einsum("ij,ij->i", gap @ trend.covariance, gap)
            )
        return Prediction(mean, np.maximum(variance, 0))

    def weighted(self, target: int, columns: Floats, cells: Integers) -> Floats:
        """Simple kriging (m, k) of columns (n, k) of data, at some of a target's own cells."""
        near = self.near[target]
        whitener = self._whole or self._factorise(near)
        return self._cross[target][:, cells].T @ whitener.apply_transposed(whitener.apply(columns[near]))

    def leave_out(self, chosen: Integers, trend: Trend, places: Integers | None = None) -> Prediction:
        """Predict the true value of each chosen datum from the others, in closed form. The trend is kept.

        Chosen data that have the same number in `places` are left out together.
        """
        data, (gaps, variance) = self.data, np.empty((2, len(chosen)))
        columns = np.column_stack([data.values - data.design @ trend.coefficients, data.design])
        whole = None if self._whole is None else self._whole.precision()
        for together in groups(np.arange(len(chosen)) if places is None else places) if len(chosen) else ():
            near = self.near[chosen[together[0]]]
            own = np.searchsorted(near, chosen[together])
            if not np.array_equal(near[np.minimum(own, len(near) - 1)], chosen[together]):
                raise ValueError("Data that are left out together must be each other's neighbours.")
            rows = (self._factorise(near).precision() if whole is None else whole)[own]
            covariance = np.linalg.inv(rows[:, own])
            missed = covariance @ rows @ columns[near]
            from_trend = np.einsum("ij,ij->i", missed[:, 1:] @ trend.covariance, missed[:, 1:])
            gaps[together], variance[together] = missed[:, 0], covariance.diagonal() + from_trend
        return Prediction(data.values[chosen] - gaps, np.maximum(variance - data.error_variance[chosen], 0))


def within_bounds(values: Floats, low: float, high: float) -> Floats:
    """The nearest values between two bounds that have the same mean, or the bound that the mean lies beyond.

    >>> within_bounds(np.array([-2.0, 3, 9, 14]), 0, 10).round(9)
    array([ 0.,  4., 10., 10.])
    """
    mean = values.mean()
    if not low < mean < high:
        return np.full(len(values), np.clip(mean, low, high))
    reach = np.ptp(values)
    if not reach:
        return values
    shift = brentq(lambda by: np.clip(values + by, low, high).mean() - mean, -2 * reach, 2 * reach, xtol=1e-14 * reach)
    return np.asarray(np.clip(values + shift, low, high))


def without_negatives(values: Floats) -> Floats:
    """The nearest values that are not negative and have the same sum.

    >>> without_negatives(np.array([-2.0, 3, 5])).round(9)
    array([0., 2., 4.])
    """
    return within_bounds(values, 0, np.inf)
