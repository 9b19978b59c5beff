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
from bis.stats.arrays import Floats, Integers, chunks, groups, parallel_map, ranks_of
from bis.stats.disaggregation.supports import Averager, Support
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.kriging import Prediction, least_squares
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.likelihood import Trend
from bis.stats.geostatistics.variogram import Variogram

MOST_ENTRIES = 150_000_000
"""Of cells times their neighbours, each of which takes 8 bytes."""
_MOST_DATA_AT_ONCE = 4000
_LARGE_BOX = 10_000  # cells
_RIDGES = (0, 1e-10, 1e-8, 1e-6)  # the shares of the sill that are tried in turn on the diagonal
_WORST_CONDITION = 1e11  # the sill over the variance of a datum given the earlier ones
_CELLS_AT_ONCE = 2**14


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
        self.steps = steps or Steps(0.0, np.zeros(len(targets), int))
        self.is_regularised = False
        self._first = first
        self._uses_all = near is None
        count = len(data.values)
        self.near = [np.arange(count)] * len(targets) if near is None else [np.unique(numbers) for numbers in near]

        shapes = [
            (len(self.near[number]), len(target) if number >= first else 0) for number, target in enumerate(targets)
        ]
        entries = sum(rows * columns for rows, columns in shapes)
        if entries > MOST_ENTRIES or (self._uses_all and count > _MOST_DATA_AT_ONCE):
            raise BisError(
                "So many cells with so many neighbours need too much memory.",
                "Lower neighbours, or use a coarser grid.",
            )
        self._cross = [np.empty(shape) for shape in shapes]
        """For each target, the covariances of its neighbours with its cells."""

        # A datum's users are the targets that have it as a neighbour. Its partners are the data in a system with it.
        sizes = [len(numbers) for numbers in self.near]
        uses = sparse.csr_array(
            (np.ones(sum(sizes), bool), np.concatenate(self.near), np.cumsum([0, *sizes])), (len(targets), count)
        )
        self._users = uses.tocsc()
        self._partners = sparse.csr_array(np.ones((count, count), bool)) if self._uses_all else (uses.T @ uses).tocsr()
        self._partners.sort_indices()
        # The covariance of the partners i and j is kept under the key i * count + j. The keys ascend.
        self._pair_keys = np.repeat(np.arange(count), np.diff(self._partners.indptr)) * count + self._partners.indices
        self._pair_covariances = np.zeros(len(self._pair_keys))

        box_sizes = [support.box_size if len(support) or not first else _LARGE_BOX for support in data.supports]
        self._rank_by_box = ranks_of(np.array(box_sizes))
        self._centres = np.array([support.centre for support in data.supports])
        self._is_point = np.array([not len(support) for support in data.supports])
        self._averager = Averager(variogram, grid)
        list(progress.track(parallel_map(self._average, range(count)), "Averaging covariances", count))
        self.revalue(data.values, data.error_variance)

    def revalue(self, values: Floats, error_variance: Floats) -> None:
        """Give the data other values and error variances (n,). The averaged covariances are kept."""
        self.data = replace(self.data, values=values, error_variance=error_variance)
        self._diagonal = error_variance + self.variogram.nugget * self._is_point
        self._whitener_of_all = self._factorise(np.arange(len(values))) if self._uses_all else None

    def _average(self, datum: int) -> None:
        """One datum's covariances with the cells that use it, and with the data that it shares a system with.

        A pair is done from the side with the larger box, so that one huge polygon does not enlarge every transform.
        """
        source, count, zones = self.data.supports[datum], len(self.data.values), self.steps.zones
        users = self._users.indices[self._users.indptr[datum] : self._users.indptr[datum + 1]]
        users = [user for user in users[users >= self._first].tolist() if len(self.targets[user])]
        partners = self._partners.indices[self._partners.indptr[datum] : self._partners.indptr[datum + 1]]
        partners = partners[self._rank_by_box[partners] <= self._rank_by_box[datum]].astype(np.int64)
        is_point = self._is_point[partners]
        partner_areas = partners[~is_point].tolist()
        partner_xy = self._centres[partners[is_point]]

        # One convolution serves the cells of all these areas and, if the datum is an area, those of the points.
        areas = sorted({*users, *partner_areas})
        cells = [(self.targets[area].rows, self.targets[area].columns) for area in areas]
        cells.append(self._averager.grid.cell_of(partner_xy if len(source) else partner_xy[:0]))
        all_rows, all_columns = (np.concatenate(axis) for axis in zip(*cells, strict=True))
        averaged = self._averager.to_cells(source, all_rows, all_columns)
        *at_areas, at_points = np.split(averaged, np.cumsum([len(rows) for rows, _ in cells])[:-1])
        with_cells_of = dict(zip(areas, at_areas, strict=True))

        for user in users:
            step = self.steps.variance * (zones[user] == zones[datum])
            self._cross[user][np.searchsorted(self.near[user], datum)] = with_cells_of[user] + step
        means = self.steps.variance * (zones[partners] == zones[datum])
        means[is_point] += at_points if len(source) else self.variogram.between(source.centre[None], partner_xy)[0]
        means[~is_point] += [with_cells_of[area].sum() / len(with_cells_of[area]) for area in partner_areas]
        for keys in (datum * count + partners, partners * count + datum):
            self._pair_covariances[np.searchsorted(self._pair_keys, keys)] = means

    def _factorise(self, chosen: Integers) -> Whitener:
        """The whitener of some data, with the smallest ridge that makes it well conditioned."""
        keys = chosen[:, None] * len(self.data.values) + chosen
        matrix = self._pair_covariances[np.searchsorted(self._pair_keys, keys)]
        for ridge in _RIDGES:
            try:
                whitener = Whitener(matrix + np.diag(self._diagonal[chosen] + ridge * self.variogram.sill))
            except np.linalg.LinAlgError:
                continue
            if whitener.diagonal().max() ** 2 * self.variogram.sill < _WORST_CONDITION:
                self.is_regularised |= ridge > 0
                return whitener
        raise BisError(
            "The polygons' covariances are singular under this variogram.",
            "Use an exponential model with a positive partial_sill.",
        )

    def trend(self) -> Trend:
        """The trend by generalised least squares.

        With neighbourhoods, each datum is conditioned on its earlier neighbours, in a random order (Vecchia 1988).
        """
        columns = np.column_stack([self.data.values, self.data.design])
        if self._whitener_of_all is not None:
            white = self._whitener_of_all.apply(columns)
        else:
            turn = np.random.default_rng(0).permutation(len(columns))
            white = np.empty(columns.shape)
            for datum, near in enumerate(self.near[: len(columns)]):
                itself_last = np.append(near[turn[near] < turn[datum]], datum)
                white[datum] = self._factorise(itself_last).apply(columns[itself_last])[-1]
        return least_squares(white[:, 1:], white[:, 0])

    def predict(self, target: int, design: Floats, trend: Trend) -> Prediction:
        """The cells of one target, given their design (m, p)."""
        near, cross = self.near[target], self._cross[target]
        whitener = self._whitener_of_all or self._factorise(near)
        residuals = self.data.values[near] - self.data.design[near] @ trend.coefficients
        white = whitener.apply(np.column_stack([residuals, self.data.design[near]]))
        white_residuals, white_design = white[:, 0], white[:, 1:]
        prior_variance = self.variogram.sill + self.steps.variance
        mean, variance = np.empty((2, len(design)))
        for part in chunks(len(design), _CELLS_AT_ONCE):
            white_cross = whitener.apply(cross[:, part].copy())
            design_gap = design[part] - white_cross.T @ white_design
            explained = np.einsum("ij,ij->j", white_cross, white_cross)
            from_trend = np.einsum("ij,ij->i", design_gap @ trend.covariance, design_gap)
            mean[part] = design[part] @ trend.coefficients + white_residuals @ white_cross
            variance[part] = prior_variance - explained + from_trend
        return Prediction(mean, np.maximum(variance, 0))

    def weighted(self, target: int, columns: Floats, cells: Integers) -> Floats:
        """Simple kriging (m, k) of columns (n, k) of data, at some of a target's own cells."""
        near = self.near[target]
        whitener = self._whitener_of_all or self._factorise(near)
        return self._cross[target][:, cells].T @ whitener.apply_transposed(whitener.apply(columns[near]))

    def leave_out(self, chosen: Integers, trend: Trend, places: Integers | None = None) -> Prediction:
        """Predict the true value of each chosen datum from the others, in closed form. The trend is kept.

        Chosen data that have the same number in `places` are left out together.
        """
        data = self.data
        columns = np.column_stack([data.values - data.design @ trend.coefficients, data.design])
        precision_of_all = None if self._whitener_of_all is None else self._whitener_of_all.precision()
        errors, variance = np.empty((2, len(chosen)))
        for together in groups(np.arange(len(chosen)) if places is None else places):
            near = self.near[chosen[together[0]]]
            among_near = np.searchsorted(near, chosen[together])
            if not np.array_equal(near[np.minimum(among_near, len(near) - 1)], chosen[together]):
                raise ValueError("Data that are left out together must be each other's neighbours.")
            precision = self._factorise(near).precision() if precision_of_all is None else precision_of_all
            rows = precision[among_near]
            covariance = np.linalg.inv(rows[:, among_near])  # Dubrule 1983
            missed = covariance @ rows @ columns[near]
            from_trend = np.einsum("ij,ij->i", missed[:, 1:] @ trend.covariance, missed[:, 1:])
            errors[together] = missed[:, 0]
            variance[together] = covariance.diagonal() + from_trend
        return Prediction(data.values[chosen] - errors, np.maximum(variance - data.error_variance[chosen], 0))


def within_bounds(values: Floats, low: float, high: float) -> Floats:
    """The nearest values between two bounds that have the same mean, or the bound that the mean lies beyond.

    >>> within_bounds(np.array([-2.0, 3, 9, 14]), 0, 10).round(9)
    array([ 0.,  4., 10., 10.])
    """
    mean = values.mean()
    if not low < mean < high:
        return np.full(len(values), np.clip(mean, low, high))
    span = np.ptp(values)
    if not span:
        return values

    def gain_in_mean(shift: float) -> float:
        return np.clip(values + shift, low, high).mean() - mean

    shift = brentq(gain_in_mean, -2 * span, 2 * span, xtol=1e-14 * span)
    return np.asarray(np.clip(values + shift, low, high))
