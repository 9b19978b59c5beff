"""Thickness classes, soil groups and soil orders from peat thickness and starting depth (Kempen et al. 2015, 2.6).

A peat soil has at least 40 cm of peat that starts within 40 cm, and a peaty soil 5 to 40 cm. The rest is mineral.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from bis.stats.arrays import TINY, Floats, Integers
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import IDENTITY, LOG, Transform
from bis.stats.peat.decay import unit_nodes

THIN_CM, THICK_CM, BURIED_CM, DEEP_CM = 5.0, 40.0, 40.0, 120.0
"""The thicknesses from which a soil is peaty and peat, the depth below which peat is buried, and a boring's depth."""
CLASSES = {1: "under 5 cm", 2: "5 to 40 cm", 3: "40 cm or more"}
_MINERAL, _MINERAL_OVER_PEAT, _PEATY, _SHALLOW_PEAT, _DEEP_PEAT = 11, 12, 20, 31, 32
GROUPS = {
    _MINERAL: "mineral",
    _MINERAL_OVER_PEAT: "mineral over peat",
    _PEATY: "peaty",
    _SHALLOW_PEAT: "peat ending within 120 cm",
    _DEEP_PEAT: "peat beyond 120 cm",
}
"""The soil groups by their codes, whose tens are the code of their order."""
ORDERS = {10: "mineral", 20: "peaty", 30: "peat"}
_DEPTH_NODES = 32


@dataclass(frozen=True)
class Mixture:
    """A distribution at each of n places: zero with probability 1 - presence, and else normal after the transform."""

    presence: Floats
    amount: Prediction
    transform: Transform = LOG

    @classmethod
    def certain(cls, value: float, count: int) -> "Mixture":
        """The distribution of a value that is known exactly, and is the same at all `count` places."""
        return cls(np.full(count, float(value > 0)), Prediction(np.full(count, value), np.zeros(count)), IDENTITY)

    def above(self, limit: float | Floats) -> Floats:
        """The probability (n,) that the value is at least a positive `limit`."""
        return self.presence * self.transform.above(self.amount, np.maximum(limit, 0.0))


def class_probabilities(thickness: Mixture) -> Floats:
    """The probabilities (3, n) of the thickness classes, in the order of CLASSES."""
    thin, thick = thickness.above(THIN_CM), thickness.above(THICK_CM)
    return np.array([1 - thin, thin - thick, thick])


def group_probabilities(thickness: Mixture, start: Mixture) -> Floats:
    """The probabilities (5, n) of GROUPS, with thickness and starting depth independent as in the paper's draws."""
    absent, thin, thick = class_probabilities(thickness)
    start_sd = np.sqrt(start.amount.variance)
    to_buried = start.transform.forward(np.array(BURIED_CM)) - start.amount.mean
    # The chance that a cover, if there is one, is too thin to bury the peat.
    cover_is_thin = np.where(start_sd > 0, ndtr(to_buried / np.maximum(start_sd, 1e-150)), to_buried >= 0)

    # Peat reaches beyond 120 cm from the surface, or from under a thin cover, over whose thickness this integrates.
    deep = (1 - start.presence) * thickness.above(DEEP_CM)
    if start.presence.any():
        for level, weight in zip(*unit_nodes(_DEPTH_NODES), strict=True):
            score = ndtri(np.maximum(level * cover_is_thin, TINY))
            cover_cm = np.clip(start.transform.backward(start.amount.mean + start_sd * score), 0, BURIED_CM)
            deep += weight * start.presence * cover_is_thin * thickness.above(DEEP_CM - cover_cm)

    not_buried = 1 - start.presence * (1 - cover_is_thin)
    buried = (thin + thick) * (1 - not_buried)
    return np.array([absent, buried, thin * not_buried, np.maximum(thick * not_buried - deep, 0), deep])


def group_of(thickness: Floats, start: Floats) -> Integers:
    """The group of profiles whose thickness and starting depth are known.

    >>> group_of(np.array([0.0, 30, 30, 60, 110]), np.array([0.0, 50, 10, 10, 20]))
    array([11, 12, 20, 31, 32])
    """
    conditions = [thickness < THIN_CM, start > BURIED_CM, thickness < THICK_CM, thickness + start <= DEEP_CM]
    return np.select(conditions, [_MINERAL, _MINERAL_OVER_PEAT, _PEATY, _SHALLOW_PEAT], _DEEP_PEAT)


def order_shares(
    thickness: Mixture, start: Mixture, thickness_bounds: tuple[Floats, Floats], start_bounds: tuple[Floats, Floats]
) -> Floats:
    """The probabilities (3, n) of ORDERS at sites whose thickness and starting depth lie between bounds (n,).

    An interval excludes its ends, so 5 to 40 cm of peat is a peaty soil. Where the bounds allow several orders, the
    distributions share the site among them.
    """
    absent, thin, thick = _shares(thickness, *thickness_bounds, [THIN_CM, THICK_CM])
    shallow, buried = _shares(start, *start_bounds, [float(np.nextafter(BURIED_CM, np.inf))])
    return np.array([absent + (1 - absent) * buried, thin * shallow, thick * shallow])


def _shares(distribution: Mixture, lower: Floats, upper: Floats, breaks: list[float]) -> Floats:
    """The probability of each class between the breaks, given that the value lies between `lower` and `upper`."""
    edges = np.array([0, *breaks, np.inf])[:, None]
    low, high = np.maximum(edges[:-1], lower), np.minimum(edges[1:], upper)
    possible = np.where(lower == upper, (edges[:-1] <= lower) & (lower < edges[1:]), high - low > 1e-9)
    chances = np.where(low > 0, distribution.above(low), 1) - distribution.above(high)
    chances = possible * np.maximum(chances, 1e-12)  # the bounds prevail over a map that rules them out
    return chances / chances.sum(axis=0)


def _odds(probabilities: Floats) -> tuple[Floats, Floats]:
    """The probability of a peat soil, and that of a mineral soil given that the soil is not peat."""
    without_peat, buried, peaty, shallow_peat, deep_peat = probabilities
    mineral = without_peat + buried
    return shallow_peat + deep_peat, mineral / np.maximum(mineral + peaty, TINY)


def choose_groups(probabilities: Floats, peat_threshold: float, mineral_threshold: float) -> Integers:
    """Choose a group (n,) from probabilities (5, n): the thresholds set the order, and its likelier group is taken."""
    peat, mineral = _odds(probabilities)
    without_peat, buried, _, shallow_peat, deep_peat = probabilities
    peat_group = np.where(deep_peat > shallow_peat, _DEEP_PEAT, _SHALLOW_PEAT)
    mineral_group = np.where(buried > without_peat, _MINERAL_OVER_PEAT, _MINERAL)
    return np.select([peat > peat_threshold, mineral > mineral_threshold], [peat_group, mineral_group], _PEATY)


def tune_thresholds(probabilities: Floats, orders: Integers | Floats) -> tuple[float, float]:
    """Find the peat and mineral thresholds that make each soil order as frequent as in the observed `orders`.

    These are codes (n,), or the shares (3, n) from `order_shares`.
    """
    shares = orders if orders.ndim == 2 else orders == np.array(list(ORDERS))[:, None]

    def splitting(values: Floats, wanted: int) -> float:
        """The threshold that most nearly the `wanted` number of values exceed. Of several, it is the nearest to 0.5."""
        edges = np.unique(np.concatenate([[0.0, 1.0], values]))
        candidates = np.concatenate([(edges[1:] + edges[:-1]) / 2, [0.5, 1.0]])
        over = len(values) - np.searchsorted(np.sort(values), candidates, "right")
        return float(candidates[np.lexsort((np.abs(candidates - 0.5), np.abs(over - wanted)))[0]])

    peat, mineral = _odds(probabilities)
    mineral_sites, _, peat_sites = (round(of_order.sum()) for of_order in shares)
    peat_threshold = splitting(peat, peat_sites)
    return peat_threshold, splitting(mineral[peat <= peat_threshold], mineral_sites)
