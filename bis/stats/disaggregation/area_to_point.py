"""Area-to-point and area-and-point kriging on a grid (Kerry and others, 2.1; Goovaerts 2010).

An area's cells are its discretising points, and all of them use the same neighbours. That is why they average back
to its value exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bis import progress
from bis.errors import BisError
from bis.stats.arrays import Floats, Integers, chunks, parallel_map
from bis.stats.disaggregation.supports import Averager, Support
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.kriging import Prediction, least_squares
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.likelihood import Trend
from bis.stats.geostatistics.variogram import Variogram

MOST_ENTRIES = 150_000_000
"""Of cells times their neighbours, each of which takes 8 bytes."""


@dataclass(frozen=True)
class Areal:
    """The data: supports, and for each a value, an error variance, and its mean of the trend's design (n, p)."""

    supports: Sequence[Support]
    values: Floats
    error_variance: Floats
    design: Floats


class AreaKriging:
    """Predicts the cells of `targets`, of which the first n are the data's own supports.

    `near` holds each target's neighbours among the data, itself included if it is a datum; None means all. A point's
    nugget stays on its diagonal, and an area's has averaged out.
    """

    def __init__(
        self, data: Areal, targets: Sequence[Support], near: Sequence[Integers] | None, variogram: Variogram, grid: Grid
    ) -> None:
        self.data, self.targets, self.variogram = data, targets, variogram
        count = len(data.values)
        self._all = near is None
        self.near = [np.arange(count)] * len(targets) if near is None else [np.unique(each) for each in near]
        if sum(len(target) * len(each) for target, each in zip(targets, self.near, strict=True)) > MOST_ENTRIES or (
            self._all and count > 4000
        ):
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
        self._cross = [np.empty((size, len(target))) for size, target in zip(sizes, targets, strict=True)]
        self._rank = np.argsort(np.argsort([each.box_size for each in data.supports], kind="stable"))
        self._averager = Averager(variogram, grid)
        self._diagonal = data.error_variance + variogram.nugget * np.array([not len(each) for each in data.supports])
        self.is_regularised = False
        list(progress.track(parallel_map(self._average, range(count)), "Averaging covariances", count))
        self._whole = self._factorise(np.arange(count)) if self._all else None

    def _average(self, datum: int) -> None:
        """One datum's covariances with the cells that use it, and with the data that it shares a system with.

        A pair is done from the side with the larger box, so that one huge polygon does not enlarge every transform.
        """
        supports, count = self.data.supports, len(self.data.values)
        users = self._users.indices[self._users.indptr[datum] : self._users.indptr[datum + 1]]
        partners = self._partners.indices[self._partners.indptr[datum] : self._partners.indptr[datum + 1]].astype(
            np.int64
        )
        partners = partners[self._rank[partners] <= self._rank[datum]]
        wanted = np.union1d(users, partners).tolist()
        rows, columns = (
            np.concatenate([getattr(self.targets[each], axis) for each in wanted]) for axis in ("rows", "columns")
        )
        cuts = np.cumsum([len(self.targets[each]) for each in wanted])[:-1]
        found = dict(zip(wanted, np.split(self._averager.to_cells(supports[datum], rows, columns), cuts), strict=True))
        for user in users.tolist():
            self._cross[user][np.searchsorted(self.near[user], datum)] = found[user]
        means = self.variogram.between(
            supports[datum].centre[None], np.array([supports[each].centre for each in partners])
        )[0]
        for position, partner in enumerate(partners.tolist()):
            if len(found[partner]):
                means[position] = found[partner].sum() / len(found[partner])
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
                - np.einsum("ij,ij->j", solved, solved)
                + np.einsum("ij,ij->i", gap @ trend.covariance, gap)
            )
        return Prediction(mean, np.maximum(variance, 0))

    def leave_out(self, chosen: Integers, trend: Trend) -> Prediction:
        """Predict the true value of each chosen datum from the others, in closed form. The trend is kept."""
        data, (gaps, variance) = self.data, np.empty((2, len(chosen)))
        columns = np.column_stack([data.values - data.design @ trend.coefficients, data.design])
        for part in chunks(len(chosen), 1 if self._whole is None else 512):
            near = self.near[chosen[part.start]]
            whitener = self._whole or self._factorise(near)
            own = whitener.apply((near[:, None] == chosen[part]) * 1.0)
            precision = np.einsum("ij,ij->j", own, own)
            missed = own.T @ whitener.apply(columns[near]) / precision[:, None]
            from_trend = np.einsum("ij,ij->i", missed[:, 1:] @ trend.covariance, missed[:, 1:])
            gaps[part], variance[part] = missed[:, 0], 1 / precision + from_trend
        return Prediction(data.values[chosen] - gaps, np.maximum(variance - data.error_variance[chosen], 0))


def without_negatives(values: Floats) -> Floats:
    """The nearest values that are not negative and have the same sum.

    >>> without_negatives(np.array([-2.0, 3, 5]))
    array([0., 2., 4.])
    """
    if values.sum() <= 0:
        return np.zeros(len(values))
    ordered = np.sort(values)[::-1]
    shifts = (np.cumsum(ordered) - values.sum()) / np.arange(1, len(values) + 1)
    return np.maximum(values - shifts[ordered > shifts][-1], 0)
