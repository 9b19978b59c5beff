"""Probability samples from polygons, and their expected error (Visschers, Finke and de Gruijter, 3.2, 3.3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from bis.errors import BisError
from bis.stats.arrays import Floats, Integers, groups
from bis.stats.geometry.coverage import Shapes
from bis.stats.geostatistics.variogram import Variogram

FEWEST_UNITS = 2
"""In a stratum, for its variance to be estimable."""


def polygon_parts(shapes: Any) -> tuple[Shapes, Integers]:
    """The single polygons in any geometries, and the number of the geometry that each came from."""
    parts, first = shapely.get_parts(shapes, return_index=True)
    parts, second = shapely.get_parts(parts, return_index=True)
    real = shapely.area(parts) > 1e-6
    return parts[real], first[second][real]


def points_in(polygons: Shapes, random: np.random.Generator) -> Floats:
    """A uniformly random point (n, 2) in each polygon, by rejection from its bounding box."""
    shapely.prepare(polygons)
    bounds, xy, left = shapely.bounds(polygons), np.empty((len(polygons), 2)), np.arange(len(polygons))
    while len(left):
        tries = np.repeat(left, max(256 // len(left), 1))
        proposed = random.uniform(bounds[tries, :2], bounds[tries, 2:])
        inside = np.flatnonzero(shapely.contains_xy(polygons[tries], *proposed.T))
        done, first = np.unique(tries[inside], return_index=True)
        xy[done], left = proposed[inside[first]], np.setdiff1d(left, done, assume_unique=True)
    return xy


def sections(polygon: Any, most_area: float) -> list[Any]:
    """A polygon, halved across its longer side until no part is larger than `most_area`."""
    if polygon.area <= most_area:
        return [polygon]
    left, bottom, right, top = polygon.bounds
    x, y = (left + right) / 2, (bottom + top) / 2
    wide = right - left >= top - bottom
    boxes = (
        [(left, bottom, x, top), (x, bottom, right, top)] if wide else [(left, bottom, right, y), (left, y, right, top)]
    )
    halves = polygon_parts(shapely.intersection(polygon, [shapely.box(*box) for box in boxes]))[0]
    return [section for half in halves for section in sections(half, most_area)]


def allocate(merits: Floats, total: int) -> Integers:
    """Share `total` units in proportion to `merits` by largest remainders, with at least FEWEST_UNITS for each.

    >>> allocate(np.array([70.0, 29, 1]), 20)
    array([13,  5,  2])
    """
    floored = np.zeros(len(merits), bool)
    merits = merits + 1e-12 * (merits.max() or 1)
    while True:
        shares = np.where(
            floored, FEWEST_UNITS, merits * (total - FEWEST_UNITS * floored.sum()) / merits[~floored].sum()
        )
        if not (shares < FEWEST_UNITS - 1e-9).any():
            break
        floored |= shares < FEWEST_UNITS - 1e-9
    counts = np.floor(shares + 1e-9).astype(int)
    counts[np.argsort(counts - shares, kind="stable")[: total - counts.sum()]] += 1
    return counts


@dataclass(frozen=True)
class Draw:
    """Points (n, 2) with their stratum, their draw within it from 0, their delineation, and which are spares."""

    xy: Floats
    stratum: Integers
    unit: Integers
    delineation: Integers
    is_spare: np.ndarray


class Frame:
    """The land that can be sampled: single polygons, called delineations, each in a stratum numbered from 0."""

    def __init__(self, delineations: Shapes, stratum: Integers) -> None:
        self.delineations, self.stratum = delineations, stratum
        self._area, self._members = shapely.area(delineations), groups(stratum)
        self.stratum_area: Floats = np.bincount(stratum, self._area).astype(float)

    def split(self, most_area: float) -> "Frame":
        parts = [sections(polygon, most_area) for polygon in self.delineations]
        return Frame(
            np.array([part for each in parts for part in each], object), np.repeat(self.stratum, list(map(len, parts)))
        )

    def _choose(self, stratum: int, count: int, random: np.random.Generator) -> Integers:
        """Delineations by area, with replacement."""
        members = self._members[stratum]
        return random.choice(members, count, p=self._area[members] / self._area[members].sum())

    def draw(self, units: Integers, per_unit: int | None, spares: Integers, random: np.random.Generator) -> Draw:
        """Draw `units` (strata,) points, or with `per_unit` that many delineations with `per_unit` points in each.

        `spares` (strata,) more points follow in each stratum, or in each drawn delineation.
        """
        rows = []
        for stratum, (count, extra) in enumerate(zip(units.tolist(), spares.tolist(), strict=True)):
            if per_unit is None:
                chosen = self._choose(stratum, count + extra, random)
                rows += [(stratum, unit, each, unit >= count) for unit, each in enumerate(chosen)]
            else:
                chosen = self._choose(stratum, count, random)
                rows += [
                    (stratum, unit, each, nth >= per_unit)
                    for unit, each in enumerate(chosen)
                    for nth in range(per_unit + extra)
                ]
        strata, drawn, delineations, is_spare = np.array(sorted(rows, key=lambda row: row[3]), int).T
        return Draw(
            points_in(self.delineations[delineations], random), strata, drawn, delineations, is_spare.astype(bool)
        )

    def mean_semivariances(
        self, variogram: Variogram, random: np.random.Generator, pairs: int = 4000
    ) -> tuple[Floats, Floats]:
        """For each stratum, the mean semivariance of two random points in it, and of two in one of its delineations."""
        found = []
        for stratum in range(len(self.stratum_area)):
            first, second = (self._choose(stratum, pairs, random) for _ in range(2))
            own, apart, beside = (
                variogram.isotropic(points_in(self.delineations[each], random)) for each in (first, second, first)
            )
            found.append([variogram.semivariance(np.hypot(*(own - other).T)).mean() for other in (apart, beside)])
        between, within = np.array(found).T
        return between, within


def expected_error(areas: Floats, between: Floats, within: Floats, units: Floats, per_unit: int = 1) -> float:
    """The sampling error of the mean (Eq. 2, and for two stages Domburg, de Gruijter and Brus 1994).

    >>> expected_error(np.array([1.0, 1]), np.array([8.0, 8]), np.zeros(2), np.array([2, 2]))
    1.4142135623730951
    """
    return float(np.sqrt(np.sum((areas / areas.sum()) ** 2 * (between - (1 - 1 / per_unit) * within) / units)))


def choose_by_size(sizes: Floats, random: np.random.Generator, count: int | None = None) -> np.ndarray:
    """A systematic choice (n,) in which each item's chance is its size, at most 1; scaled to give `count` if given."""
    chances = np.minimum(sizes, 1.0)
    if count is not None:
        if np.count_nonzero(sizes) < count:
            raise BisError(f"Only {np.count_nonzero(sizes)} strata can hold a point. Set count to that or less.")
        for _ in range(len(sizes)):
            full = chances >= 1
            if abs(chances.sum() - count) < 1e-9 or not chances[~full].any():
                break
            chances[~full] = np.minimum(chances[~full] * (count - full.sum()) / chances[~full].sum(), 1)
    order = random.permutation(len(sizes))
    marks = np.floor(np.concatenate([[0], np.cumsum(chances[order])]) + random.uniform(1e-6, 1 - 1e-6))
    return (np.diff(marks) > 0)[np.argsort(order)]
