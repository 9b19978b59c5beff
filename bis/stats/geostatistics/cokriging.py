"""Cokriging: kriging one property from its own points and from those of others, each with a trend of its own."""

from dataclasses import replace

import numpy as np

from bis.stats.arrays import Floats, Integers
from bis.stats.draws import Draws
from bis.stats.geostatistics.coregionalisation import BLOCK, Coregionalisation, Stack
from bis.stats.geostatistics.kriging import EXACT_TREND, Kriging, Neighbours, Source, least_squares
from bis.stats.geostatistics.lapack import Whitener
from bis.stats.geostatistics.likelihood import Trend, even_groups
from bis.stats.geostatistics.neighbourhoods import Neighbourhoods


class Cokriging(Kriging):
    """Predicts the first property of a `stack`. A target's design is zero in the columns of the other properties.

    A neighbourhood has the number of `neighbours` of each property, so that a dense one crowds no sparse one out.
    """

    def __init__(self, stack: Stack, model: Coregionalisation, neighbours: Neighbours = None) -> None:
        order = stack.points.canonical_order()
        self.stack, self.model = stack, model
        self._kinds = stack.kinds[order]
        self._samples = np.unique(stack.samples, return_inverse=True)[1][order]
        super().__init__(stack.points, model.direct(), neighbours)

    def whitener_of(self, chosen: Integers, invert: bool = False) -> Whitener:
        return Whitener(self.model.among(Stack(self.points, self._kinds, self._samples).take(chosen)), invert)

    def sources(self) -> list[Source]:
        shapes = self.model.shapes
        return [
            Source(replace(shapes, structures=(structure,)), column[self._kinds], float(column[0]))
            for structure, sills in zip(shapes.structures, self.model.sills[1:], strict=True)
            for column in _factor(sills).T
        ]

    def nuggets(self, draws: Draws) -> Floats:
        factor = _factor(self.model.sills[0])
        drawn = draws.normals((int(self._samples.max()) + 1) * len(factor))
        # The properties of one sample share their nugget's draws.
        by_sample = drawn.reshape(len(drawn), -1, len(factor))
        return np.sum(by_sample[:, self._samples] * factor[self._kinds], axis=2)

    def _neighbourhoods(self, count: int) -> Neighbourhoods:
        return Neighbourhoods(self.points.xy, count, self.variogram.isotropic(np.eye(2)), self._kinds)

    def _between(self, near: Integers | slice, targets: Floats, compact: bool) -> Floats:
        distances = self.model.distances(self.points.xy[near], targets)
        pairs = zip(self.model.shapes.structures, self.model.sills[1:, 0], strict=True)
        return np.sum(
            [structure.correlation(distances) * sills[self._kinds[near], None] for structure, sills in pairs], axis=0
        )

    def _stabilise(self, trend: Trend | None) -> None:
        """A fitted nugget has a floor already. With many points the trend is estimated from independent blocks."""
        points = self.points
        if trend is None and self._search and len(points) > EXACT_TREND:
            columns = np.column_stack([points.values, points.design])
            blocks = even_groups(points.xy, BLOCK)
            white = np.vstack([self.whitener_of(block).apply(columns[block]) for block in blocks])
            trend = least_squares(white[:, 1:], white[:, 0])
        self._solve(trend)


def _factor(sills: Floats) -> Floats:
    """The Cholesky factor of sills (k, k), with a ridge for properties that are perfectly correlated."""
    return np.linalg.cholesky(sills + 1e-12 * np.diag(sills.diagonal()))
