"""Polygons that repeat or overlap, whose area must not count twice."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError, counted, listing, unknown
from bis.formats.polygon_maps.map_options import OVERLAP_RULES
from bis.messages import Note, Option
from bis.stats.arrays import Floats, Integers, Mask

M2_PER_HA = 1e4
_ROUNDING_M = 0.001  # an overlap up to this width is caused by rounded coordinates
_SLIVER_M = 1.0  # an overlap up to this width is caused by digitising, so either polygon may keep it
_SLIVER_SHARE = 0.05  # of the smaller polygon
_INTERIORS_SHARE_AN_AREA = "2********"  # in DE-9IM


@dataclass(frozen=True)
class _Overlaps:
    """The pairs (2, n) of polygons that overlap, with the area and the mean width of what each pair shares."""

    pairs: Integers
    areas_m2: Floats
    widths_m: Floats


def repeats(polygons: pd.DataFrame, content: pd.DataFrame, notes: list[Note]) -> Mask:
    """Flag the polygons that repeat an earlier one, both in shape and in the attributes that are loaded (`content`)."""
    shapes = polygons.geometry.to_numpy()
    is_repeat = content.assign(geometry=shapely.to_wkb(shapely.normalize(shapes))).duplicated().to_numpy()
    if is_repeat.any():
        area_ha = shapely.area(shapes[is_repeat]).sum() / M2_PER_HA
        left_out = f"Left out {counted(int(is_repeat.sum()), 'duplicate')} of an earlier polygon"
        notes.append(
            Note(f"{left_out} ({listing(polygons.id[is_repeat], 5)}), so that {area_ha:,.4f} ha do not count twice.")
        )
    return np.asarray(is_repeat)


def without_overlaps(
    name: str, polygons: pd.DataFrame, content: pd.DataFrame, rule: str | None, notes: list[Note]
) -> pd.DataFrame:
    """Remove the overlaps between polygons, by giving each overlap to one of the two.

    If both have the same `content`, or the overlap is a sliver, it does not matter which gets it. Otherwise `rule` has
    to choose.
    """
    if rule not in (None, *OVERLAP_RULES):
        raise unknown("rule for overlaps", str(rule), OVERLAP_RULES)
    polygons = polygons.reset_index(drop=True)
    shapes, ids = polygons.geometry.to_numpy(), polygons.id.to_numpy()
    overlaps = _find_overlaps(shapes)
    if not len(overlaps.areas_m2):
        return polygons
    is_disputed = _is_disputed(overlaps, shapes, content)
    if rule is None and is_disputed.any():
        raise BisError(
            f"{_described(name, ids, overlaps, is_disputed)}. Their attributes differ, so the overlap could belong to "
            "either.",
            "Give it to the first, the last or the smallest with "
            + Option("overlaps", "first")
            + ", last or smallest.",
        )
    description = _described(name, ids, overlaps, overlaps.areas_m2 > 0)
    if rule == "keep":
        cause = f"{description}. Each is kept whole, so do not add up their areas."
        notes.append(Note.warning(cause, Option("overlaps") + " gives other rules."))
        return polygons
    rule = rule or "first"
    trimmed = _trimmed(shapes, overlaps.pairs, rule)
    is_gone = shapely.area(trimmed) < 1e-6 * shapely.area(shapes)
    gone = f" Nothing is left of {listing(ids[is_gone], 5)}." if is_gone.any() else ""
    notes.append(Note(f"{description}. The {rule} of each pair keeps the overlap, so that it counts once.{gone}"))
    return polygons.assign(geometry=trimmed)[~is_gone].reset_index(drop=True)


def _find_overlaps(shapes: Any) -> _Overlaps:
    pairs = shapely.STRtree(shapes).query(shapes)
    pairs = pairs[:, pairs[0] < pairs[1]]
    pairs = pairs[:, shapely.relate_pattern(*shapes[pairs], _INTERIORS_SHARE_AN_AREA)]
    shared = shapely.intersection(*shapes[pairs])
    areas_m2 = shapely.area(shared)
    widths_m = 2 * areas_m2 / np.maximum(shapely.length(shared), 1e-12)  # a strip's perimeter is twice its length
    is_real = widths_m > _ROUNDING_M
    return _Overlaps(pairs[:, is_real], areas_m2[is_real], widths_m[is_real])


def _is_disputed(overlaps: _Overlaps, shapes: Any, content: pd.DataFrame) -> Mask:
    """Flag the overlaps for which it matters which polygon gets them."""
    # The constant column lets a map without any attribute be grouped too.
    kinds = content.assign(_=0).groupby([*content.columns, "_"], dropna=False).ngroup().to_numpy()
    smaller_m2 = shapely.area(shapes[overlaps.pairs]).min(axis=0)
    is_sliver = (overlaps.widths_m < _SLIVER_M) & (overlaps.areas_m2 < _SLIVER_SHARE * smaller_m2)
    return np.asarray((kinds[overlaps.pairs[0]] != kinds[overlaps.pairs[1]]) & ~is_sliver)


def _described(name: str, ids: Any, overlaps: _Overlaps, is_told: Mask) -> str:
    """How many of the pairs overlap, by how much, and the largest of them."""
    largest_first = np.argsort(-overlaps.areas_m2[is_told], kind="stable")
    areas_m2, pairs = overlaps.areas_m2[is_told][largest_first], overlaps.pairs.T[is_told][largest_first]
    named = (
        f"{ids[first]} and {ids[second]} ({area_m2 / M2_PER_HA:,.4f} ha)"
        for (first, second), area_m2 in zip(pairs, areas_m2, strict=True)
    )
    total_ha = areas_m2.sum() / M2_PER_HA
    return f"{counted(len(pairs), 'pair')} of polygons in {name} overlap, by {total_ha:,.4f} ha: {listing(named, 5)}"


def _trimmed(shapes: Any, pairs: Integers, rule: str) -> Any:
    """The shapes, each without the overlaps that the rule gives to another."""
    if rule == "smallest":
        rank = np.argsort(np.argsort(shapely.area(shapes), kind="stable"))
    else:
        rank = np.arange(len(shapes)) if rule == "first" else -np.arange(len(shapes))
    winners, losers = np.where(rank[pairs[0]] < rank[pairs[1]], pairs, pairs[::-1])
    trimmed = shapes.copy()
    for loser in np.unique(losers):
        trimmed[loser] = shapely.difference(shapes[loser], shapely.union_all(shapes[winners[losers == loser]]))
    return trimmed
