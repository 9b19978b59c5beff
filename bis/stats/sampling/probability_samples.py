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
_FEWEST_PROPOSALS = 256  # in a round of rejection sampling, so that the last thin polygons take few rounds


def polygon_parts(shapes: Any) -> tuple[Shapes, Integers]:
    """Split geometries into single polygons, and give the index of the geometry that each came from."""
    members, shape_of_member = shapely.get_parts(shapes, return_index=True)
    parts, member_of_part = shapely.get_parts(members, return_index=True)  # a collection may hold multipolygons
    has_area = shapely.area(parts) > 1e-6
    return parts[has_area], shape_of_member[member_of_part][has_area]


def points_in(polygons: Shapes, random: np.random.Generator) -> Floats:
    """A uniformly random point (n, 2) in each polygon, by rejection from its bounding box."""
    shapely.prepare(polygons)
    bounds = shapely.bounds(polygons)
    xy = np.empty((len(polygons), 2))
    waiting = np.arange(len(polygons))
    while len(waiting):
        tries = np.repeat(waiting, max(_FEWEST_PROPOSALS // len(waiting), 1))
        proposed = random.uniform(bounds[tries, :2], bounds[tries, 2:])
        inside = np.flatnonzero(shapely.contains_xy(polygons[tries], *proposed.T))
        hit, first_hit = np.unique(tries[inside], return_index=True)
        xy[hit] = proposed[inside[first_hit]]
        waiting = np.setdiff1d(waiting, hit, assume_unique=True)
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
    merits = merits + 1e-12 * (merits.max() or 1)  # so that strata that all have no merit share evenly
    while True:
        remaining = total - FEWEST_UNITS * floored.sum()
        shares = np.where(floored, FEWEST_UNITS, merits * remaining / merits[~floored].sum())
        has_too_few = shares < FEWEST_UNITS - 1e-9
        if not has_too_few.any():
            break
        floored |= has_too_few
    counts = np.floor(shares + 1e-9).astype(int)
    by_remainder = np.argsort(counts - shares, kind="stable")
    counts[by_remainder[: total - counts.sum()]] += 1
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
        delineations = np.array([part for of_polygon in parts for part in of_polygon], object)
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
        for stratum, (count, spare_count) in enumerate(zip(units.tolist(), spares.tolist(), strict=True)):
            if per_unit is None:
                chosen = self._choose(stratum, count + spare_count, random)
                rows += [(stratum, unit, delineation, unit >= count) for unit, delineation in enumerate(chosen)]
            else:
                for unit, delineation in enumerate(self._choose(stratum, count, random)):
                    rows += [(stratum, unit, delineation, nth >= per_unit) for nth in range(per_unit + spare_count)]
        # The spares are placed last, in a stable sort.
        strata, unit_numbers, delineations, is_spare = np.array(sorted(rows, key=lambda row: row[3]), int).T
        xy = points_in(self.delineations[delineations], random)
        return Draw(xy, strata, unit_numbers, delineations, is_spare.astype(bool))

    def mean_semivariances(
        self, variogram: Variogram, random: np.random.Generator, pairs: int = 4000
    ) -> tuple[Floats, Floats]:
        """Estimate two mean semivariances (strata,) from random pairs of points.

        The first is between two points anywhere in the stratum, and the second between two points in one delineation.
        """
        between, within = np.empty((2, len(self.stratum_area)))
        for stratum in range(len(self.stratum_area)):
            first = self.delineations[self._choose(stratum, pairs, random)]
            second = self.delineations[self._choose(stratum, pairs, random)]
            origin, anywhere, beside = (
                variogram.isotropic(points_in(polygons, random)) for polygons in (first, second, first)
            )
            between[stratum] = variogram.semivariance(np.hypot(*(origin - anywhere).T)).mean()
            within[stratum] = variogram.semivariance(np.hypot(*(origin - beside).T)).mean()
        return between, within


def expected_error(areas: Floats, between: Floats, within: Floats, units: Floats, per_unit: int = 1) -> float:
    """Predict the standard error of the mean (Eq. 2, and for two stages Domburg, de Gruijter and Brus 1994).

    All arrays are (strata,). `between` and `within` come from `Frame.mean_semivariances`.

    >>> expected_error(np.array([1.0, 1]), np.array([8.0, 8]), np.zeros(2), np.array([2, 2]))
    1.4142135623730951
    """
    area_shares = areas / areas.sum()
    variance_of_one_unit = between - (1 - 1 / per_unit) * within
    return float(np.sqrt(np.sum(area_shares**2 * variance_of_one_unit / units)))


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
            raise BisError(f"Only {np.count_nonzero(sizes)} strata can hold a point.", "Set count to that or less.")
        for _ in range(len(sizes)):
            is_certain = chances >= 1
            if abs(chances.sum() - count) < 1e-9 or not chances[~is_certain].any():
                break
            chances[~is_certain] = np.minimum(
                chances[~is_certain] * (count - is_certain.sum()) / chances[~is_certain].sum(), 1
            )
    order = random.permutation(len(sizes))
    # The chances are laid end to end from a random start. An item is selected if a whole number falls within it.
    marks = np.floor(np.concatenate([[0], np.cumsum(chances[order])]) + random.uniform(1e-6, 1 - 1e-6))
    return (np.diff(marks) > 0)[np.argsort(order)]
