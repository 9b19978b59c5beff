"""Polygons that repeat or overlap, whose area must not count twice."""

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError, counted, listing, unknown
from bis.stats.arrays import Mask

RULES = ("first", "last", "smallest", "keep")
_ROUNDING_M = 0.001  # an overlap up to this width is caused by rounded coordinates
_SLIVER_M = 1.0  # an overlap up to this width is caused by digitising, so either polygon may keep it


def repeats(polygons: pd.DataFrame, content: pd.DataFrame, notes: list[str]) -> Mask:
    """Flag the polygons that repeat an earlier one, both in shape and in the attributes that are loaded (`content`)."""
    shapes = polygons.geometry.to_numpy()
    is_repeat = content.assign(geometry=shapely.to_wkb(shapely.normalize(shapes))).duplicated().to_numpy()
    if is_repeat.any():
        notes.append(
            f"Left out {counted(int(is_repeat.sum()), 'duplicate')} of an earlier polygon "
            f"({listing(polygons.id[is_repeat], 5)}), so that {shapely.area(shapes[is_repeat]).sum() / 1e4:,.4f} ha "
            "do not count twice."
        )
    return np.asarray(is_repeat)


def without_overlaps(
    name: str, polygons: pd.DataFrame, content: pd.DataFrame, rule: str | None, notes: list[str]
) -> pd.DataFrame:
    """Remove the overlaps between polygons, by giving each overlap to one of the two.

    If both have the same `content`, or the overlap is a sliver, it does not matter which gets it. Otherwise `rule` has
    to choose.
    """
    if rule not in (None, *RULES):
        raise unknown("rule for overlaps", str(rule), RULES)
    polygons = polygons.reset_index(drop=True)
    shapes, ids = polygons.geometry.to_numpy().copy(), polygons.id.to_numpy()
    pairs = shapely.STRtree(shapes).query(shapes)
    pairs = pairs[:, pairs[0] < pairs[1]]
    pairs = pairs[:, shapely.relate_pattern(*shapes[pairs], "2********")]
    shared = shapely.intersection(*shapes[pairs])
    widths = 2 * shapely.area(shared) / np.maximum(shapely.length(shared), 1e-12)
    pairs, areas, widths = (each[..., widths > _ROUNDING_M] for each in (pairs, shapely.area(shared), widths))
    if not len(areas):
        return polygons
    kinds = content.assign(_=0).groupby([*content.columns, "_"], dropna=False).ngroup().to_numpy()
    is_sliver = (widths < _SLIVER_M) & (areas < 0.05 * shapely.area(shapes[pairs]).min(axis=0))
    matters = (kinds[pairs[0]] != kinds[pairs[1]]) & ~is_sliver
    told = np.flatnonzero(matters if rule is None and matters.any() else areas)
    told = told[np.argsort(-areas[told], kind="stable")]
    named = listing((f"{ids[pairs[0, at]]} and {ids[pairs[1, at]]} ({areas[at] / 1e4:,.4f} ha)" for at in told), 5)
    said = f"{counted(len(told), 'pair')} of polygons in {name} overlap, by {areas[told].sum() / 1e4:,.4f} ha: {named}"
    if rule == "keep":
        notes.append(
            f"Warning: {said}. Each is kept whole, so do not add up their areas. --overlaps gives other rules."
        )
        return polygons
    if rule is None and matters.any():
        raise BisError(
            f"{said}. Their attributes differ, so the overlap could belong to either. Give it to the first, "
            "the last or the smallest with --overlaps first, last or smallest."
        )
    order = np.arange(len(shapes))
    by_area = np.argsort(np.argsort(shapely.area(shapes), kind="stable"))
    rank = {"last": -order, "smallest": by_area}.get(rule or "", order)
    winners, losers = np.where(rank[pairs[0]] < rank[pairs[1]], pairs, pairs[::-1])
    whole = shapes.copy()
    for loser in np.unique(losers):
        shapes[loser] = shapely.difference(whole[loser], shapely.union_all(whole[winners[losers == loser]]))
    is_gone = shapely.area(shapes) < 1e-6 * shapely.area(whole)
    gone = f" Nothing is left of {listing(ids[is_gone], 5)}." if is_gone.any() else ""
    notes.append(f"{said}. The {rule or 'first'} of each pair keeps the overlap, so that it counts once.{gone}")
    return polygons.assign(geometry=shapes)[~is_gone].reset_index(drop=True)
