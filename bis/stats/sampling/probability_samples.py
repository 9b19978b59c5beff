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
"""The fewest primary units from which a stratum's variance can be estimated."""


def polygon_parts(shapes: Any) -> tuple[Shapes, Integers]:
    """Split geometries into single polygons, and give the index of the geometry that each came from."""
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
    """Cut a polygon in half across its longer side, repeatedly, until no part is larger than `most_area`."""
    if polygon.area <= most_area:
        return [polygon]
    left, bottom, right, top = polygon.bounds
    x, y = (left + right) / 2, (bottom + top) / 2
    if right - left >= top - bottom:
        boxes = [(left, bottom, x, top), (x, bottom, right, top)]
    else:
        boxes = [(left, bottom, right, y), (left, y, right, top)]
    halves = polygon_parts(shapely.intersection(polygon, [shapely.box(*box) for box in boxes]))[0]
    return [section for half in halves for section in sections(half, most_area)]


def allocate(merits: Floats, total: int) -> Integers:
    """Allocate `total` units in proportion to `merits` (strata,) by largest remainders, with at least two each.

    >>> allocate(np.array([70.0, 29, 1]), 20)
    array([13,  5,  2])
    """
    floored = np.zeros(len(merits), bool)
    merits = merits + 1e-12 * (merits.max() or 1)
    while True:
        remaining = total - FEWEST_UNITS * floored.sum()
        shares = np.where(floored, FEWEST_UNITS, merits * remaining / merits[~floored].sum())
        if not (shares < FEWEST_UNITS - 1e-9).any():
            break
        floored |= shares < FEWEST_UNITS - 1e-9
    counts = np.floor(shares + 1e-9).astype(int)
    counts[np.argsort(counts - shares, kind="stable")[: total - counts.sum()]] += 1
    return counts


@dataclass(frozen=True)
class Draw:
    """A drawn sample of points (n, 2).

    The other arrays (n,) give each point's stratum, its primary unit (numbered from 0 within the stratum), its
    delineation and whether it is a spare.
    """

    xy: Floats
    stratum: Integers
    unit: Integers
    delineation: Integers
    is_spare: np.ndarray


class Frame:
    """The sampling frame: single polygons, called delineations, each in a stratum numbered from 0."""

    def __init__(self, delineations: Shapes, stratum: Integers) -> None:
        self.delineations, self.stratum = delineations, stratum
        self._area, self._members = shapely.area(delineations), groups(stratum)
        self.stratum_area: Floats = np.bincount(stratum, self._area).astype(float)

    def split(self, most_area: float) -> "Frame":
        """The same frame, with its delineations cut into sections no larger than `most_area`."""
        parts = [sections(polygon, most_area) for polygon in self.delineations]
        delineations = np.array([part for each in parts for part in each], object)
        return Frame(delineations, np.repeat(self.stratum, list(map(len, parts))))

    def _choose(self, stratum: int, count: int, random: np.random.Generator) -> Integers:
        """Draw delineations with replacement, with probability proportional to area."""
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
                for unit, each in enumerate(self._choose(stratum, count, random)):
                    rows += [(stratum, unit, each, nth >= per_unit) for nth in range(per_unit + extra)]
        strata, drawn, delineations, is_spare = np.array(sorted(rows, key=lambda row: row[3]), int).T
        xy = points_in(self.delineations[delineations], random)
        return Draw(xy, strata, drawn, delineations, is_spare.astype(bool))

    def mean_semivariances(
        self, variogram: Variogram, random: np.random.Generator, pairs: int = 4000
    ) -> tuple[Floats, Floats]:
        """Estimate two mean semivariances (strata,) from random pairs of points.

        The first is between two points anywhere in the stratum, and the second between two points in one delineation.
        """
        found = []
        for stratum in range(len(self.stratum_area)):
            first, second = (self._choose(stratum, pairs, random) for _ in range(2))
            drawn = [points_in(self.delineations[each], random) for each in (first, second, first)]
            own, apart, beside = map(variogram.isotropic, drawn)
            found.append([variogram.semivariance(np.hypot(*(own - other).T)).mean() for other in (apart, beside)])
        between, within = np.array(found).T
        return between, within


def expected_error(areas: Floats, between: Floats, within: Floats, units: Floats, per_unit: int = 1) -> float:
    """Predict the standard error of the mean (Eq. 2, and for two stages Domburg, de Gruijter and Brus 1994).

    All arrays are (strata,). `between` and `within` come from `Frame.mean_semivariances`.

    >>> expected_error(np.array([1.0, 1]), np.array([8.0, 8]), np.zeros(2), np.array([2, 2]))
    1.4142135623730951
    """
    return float(np.sqrt(np.sum((areas / areas.sum()) ** 2 * (between - (1 - 1 / per_unit) * within) / units)))


def effective_degrees(areas: Floats, units: Floats) -> float:
    """Satterthwaite's degrees of freedom of a stratified mean, if the strata (strata,) vary alike.

    >>> effective_degrees(np.array([1.0, 1]), np.array([4, 4]))
    6.0
    """
    terms = areas**2 / units
    return float(terms.sum() ** 2 / np.sum(terms**2 / (units - 1)))


def choose_by_size(sizes: Floats, random: np.random.Generator, count: int | None = None) -> np.ndarray:
    """Select items (n,) by systematic sampling in random order, and return a mask (n,).

    An item's inclusion probability is its size, capped at 1. With `count`, the probabilities are scaled to that sum.
    """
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
