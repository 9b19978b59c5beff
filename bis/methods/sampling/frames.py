"""The land that a sample is drawn from, and its strata."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError, counted, listing
from bis.messages import Note, Option
from bis.methods.base.parameters import Count, Keys, NotNegative, Positive, Product
from bis.methods.base.polygons import Area, map_units, read_area, refuse_overlaps
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only, Rules
from bis.stats.arrays import Mask
from bis.stats.geometry.coverage import traced
from bis.stats.sampling.probability_samples import Frame, polygon_parts
from bis.store.jobs.inputs import Inputs

_TWO_STAGE_FUSE_HA = 100.0
_NEGLIGIBLE_SHARE = 1e-4
"""Unsampled land under this share of the sampled land is taken for slivers, and gets no note."""


class FrameKeys(Keys):
    """The land to sample, and how it is divided."""

    area: Area | None = None
    """The land to sample: a loaded map or raster, a GIS file, or a polygon as well-known text."""
    strata: Product | list[Product] | None = None
    """A polygon map, by its map units, or a class raster. Several are crossed."""
    groups: dict[str, list[str]] | None = None
    """The classes of the first of `strata` that make each stratum. Other classes are not sampled."""
    exclude: list[Area] | None = None
    """Land that is not sampled."""
    buffer: NotNegative = 0.0
    """Metres along the area's edge in which no point is placed."""
    fuse_ha: NotNegative | None = None
    """Smaller strata join their nearest neighbour. By default 100 in two stages, and else 0."""
    split_ha: Positive = 100.0
    """In two stages, larger delineations are split."""
    points_per_unit: Count | None = None
    """In two stages, the points in each drawn delineation. By default 4."""

    rules: ClassVar[Rules] = (Only("groups", "fuse_ha").given("strata"),)


@dataclass(frozen=True)
class Land:
    """A frame with the names and groups of its strata."""

    frame: Frame
    names: list[str]
    groups: list[str]

    def table(self) -> pd.DataFrame:
        """Each stratum with its group and its area."""
        return pd.DataFrame({"stratum": self.names, "group": self.groups, "area_ha": self.frame.stratum_area / 1e4})


def read_land(
    keys: FrameKeys, inputs: Inputs, result: Result, two_stage: bool = False, default_area: str | None = None
) -> Land:
    """Cross the strata, cut them to the area and fuse the small ones. `default_area` serves if neither is given."""
    stratum_maps = [keys.strata] if isinstance(keys.strata, str) else keys.strata or []
    area_name = keys.area or (None if stratum_maps else default_area)
    if not stratum_maps and not area_name:
        raise BisError("Say where to sample, with area or strata.")
    area = read_area(inputs, area_name) if area_name else None
    delineations, unsampled_m2 = _stratified(keys, inputs, stratum_maps, area)

    if keys.buffer and len(delineations):
        outline = shapely.union_all(_shapes(delineations)) if area is None else area
        before_m2 = _area_m2(delineations)
        delineations = _within(delineations, _inner_area(outline, keys.buffer))
        unsampled_m2["in the buffer"] = before_m2 - _area_m2(delineations)
    before_m2 = _area_m2(delineations)
    for excluded in keys.exclude or ():
        remainders = shapely.difference(_shapes(delineations), read_area(inputs, excluded))
        delineations = _as_single_polygons(delineations, remainders)
    unsampled_m2["excluded"] = before_m2 - _area_m2(delineations)
    if not len(delineations):
        raise BisError(
            "No land is left to sample.", "Check that the area and the strata overlap, and what is excluded."
        )
    _note_unsampled(_area_m2(delineations), unsampled_m2, result)
    if empty_groups := sorted(set(keys.groups or ()) - set(delineations.group)):
        result.notes.append(Note(f"No land is left in {listing(empty_groups)}, so the design has no such stratum."))

    default_fuse_ha = _TWO_STAGE_FUSE_HA if two_stage else 0.0
    _fuse(delineations, 1e4 * (default_fuse_ha if keys.fuse_ha is None else keys.fuse_ha), result)
    names = sorted(delineations.stratum.unique(), key=lambda name: (len(name), name))  # so 9 comes before 10
    frame = Frame(_shapes(delineations), pd.Index(names).get_indexer(pd.Index(delineations.stratum)))
    groups = delineations.groupby("stratum").group.first()[names].tolist()
    return Land(frame.split(keys.split_ha * 1e4) if two_stage else frame, names, groups)


def _stratified(
    keys: FrameKeys, inputs: Inputs, stratum_maps: list[str], area: Any
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Single polygons with their stratum and group, and by its reason the land that none of them covers."""
    if stratum_maps:
        polygons = _read_classes(inputs, stratum_maps[0])
    else:
        polygons = pd.DataFrame({"stratum": ["all"], "geometry": [area]})
    total_m2 = _area_m2(polygons) if area is None else area.area
    ungrouped_m2 = 0.0
    if keys.groups:
        group_of_class = _group_of_each_class(keys.groups, polygons.stratum)
        is_grouped = polygons.stratum.isin(group_of_class)
        ungrouped = _shapes(polygons[~is_grouped])
        ungrouped_m2 = shapely.area(ungrouped if area is None else shapely.intersection(ungrouped, area)).sum()
        polygons = polygons.assign(stratum=polygons.stratum.map(group_of_class))[is_grouped]

    delineations = _as_single_polygons(polygons.assign(group=polygons.stratum), _shapes(polygons))
    for name in stratum_maps[1:]:
        delineations = _crossed(delineations, _read_classes(inputs, name))
    if stratum_maps and area is not None:
        delineations = _within(delineations, area)
    return delineations, {
        "in no group": ungrouped_m2,
        "in no stratum": total_m2 - ungrouped_m2 - _area_m2(delineations),
    }


def _read_classes(inputs: Inputs, name: str) -> pd.DataFrame:
    """A polygon map or a class raster, as polygons with their stratum."""
    content = inputs.version(name).expect("map", "raster").content
    if content.kind == "map":
        polygons = inputs.table(name, "map").frame
        refuse_overlaps(polygons, name)
        return pd.DataFrame({"stratum": map_units(polygons), "geometry": polygons.geometry})
    if not content.is_categorical:
        raise BisError(
            f"'{name}' does not hold classes, so it gives no strata.",
            "Load it with " + Option("categorical", True) + ", or reclassify it.",
        )
    grid = inputs.grid(name)
    shapes, codes = traced(inputs.raster(name).on(grid).read(grid.whole), grid)
    return pd.DataFrame({"stratum": pd.Series(codes.astype(int)).astype("str"), "geometry": shapes})


def _group_of_each_class(groups: dict[str, list[str]], classes: pd.Series) -> dict[str, str]:
    times_named = Counter(name for names in groups.values() for name in set(names))
    if repeated := sorted(name for name, count in times_named.items() if count > 1):
        raise BisError(f"More than one group has {listing(repeated)}.", "Keep each in one.")
    if absent := sorted(times_named.keys() - set(classes)):
        raise BisError(
            f"The groups name {listing(absent)}, which the strata lack.", f"They have {listing(classes.unique())}."
        )
    return {name: group for group, names in groups.items() for name in names}


def _shapes(polygons: pd.DataFrame) -> Any:
    return polygons.geometry.to_numpy()


def _area_m2(polygons: pd.DataFrame) -> float:
    return float(shapely.area(_shapes(polygons)).sum())


def _as_single_polygons(rows: pd.DataFrame, shapes: Any) -> pd.DataFrame:
    """A row for each polygon in each row's new shape. A row whose shape has no area is dropped."""
    parts, row_of_part = polygon_parts(shapes)
    return rows.iloc[row_of_part].assign(geometry=parts).reset_index(drop=True)


def _within(delineations: pd.DataFrame, area: Any) -> pd.DataFrame:
    return _as_single_polygons(delineations, shapely.intersection(_shapes(delineations), area))


def _crossed(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The overlaps of two sets of polygons, each named after both its strata."""
    in_first, in_second = shapely.STRtree(_shapes(second)).query(_shapes(first), "intersects")
    names = first.stratum.to_numpy()[in_first] + " / " + second.stratum.to_numpy()[in_second]
    overlaps = shapely.intersection(_shapes(first)[in_first], _shapes(second)[in_second])
    return _as_single_polygons(first.iloc[in_first].assign(stratum=names), overlaps)


def _inner_area(area: Any, buffer_m: float) -> Any:
    """The area less a buffer along its edge."""
    inner = area.buffer(-buffer_m)
    if not inner.area > 0:
        widest_m = shapely.maximum_inscribed_circle(area, tolerance=0.05).length
        raise BisError(
            f"A buffer of {buffer_m:g} m leaves no area.", f"It must be under {np.floor(widest_m * 10) / 10:g} m."
        )
    return inner


def _note_unsampled(sampled_m2: float, unsampled_m2: dict[str, float], result: Result) -> None:
    """Land in which no point can fall is in no estimate either."""
    parts = [
        f"{amount(area_m2 / 1e4, 'ha')} {reason}"
        for reason, area_m2 in unsampled_m2.items()
        if area_m2 > _NEGLIGIBLE_SHARE * sampled_m2
    ]
    if parts:
        result.notes.append(
            Note(
                f"No point can fall on {listing(parts)}. The sample, and any mean or total from it, stands only for "
                f"the other {amount(sampled_m2 / 1e4, 'ha')}."
            )
        )


def _fuse(delineations: pd.DataFrame, least_m2: float, result: Result) -> None:
    """Give the delineations of each small stratum to a neighbour, the smallest stratum first."""
    areas_m2 = pd.Series(shapely.area(_shapes(delineations)))
    fusions = []
    while True:
        stratum_m2 = areas_m2.groupby(delineations.stratum).sum()
        if len(stratum_m2) == 1 or stratum_m2.min() >= least_m2:
            break
        smallest = stratum_m2.idxmin()
        is_small = (delineations.stratum == smallest).to_numpy()
        neighbour = _neighbour_to_join(delineations, is_small)
        delineations.loc[is_small, "group"] = delineations.group[delineations.stratum == neighbour].iloc[0]
        delineations.loc[is_small, "stratum"] = neighbour
        fusions.append(f"{smallest} into {neighbour}")
    if fusions:
        result.notes.append(
            Note(
                f"Fused {counted(len(fusions), 'small stratum', 'small strata')}: {listing(fusions)}. An estimate for "
                "a stratum or a group includes the land that was fused into it."
            )
        )


def _neighbour_to_join(delineations: pd.DataFrame, is_small: Mask) -> str:
    """The stratum that most of a small one's edge touches, or else the nearest, within its group if it can."""
    shapes = _shapes(delineations)
    small_stratum = shapely.union_all(shapes[is_small])
    is_in_its_group = ~is_small & (delineations.group == delineations.group[is_small].iloc[0]).to_numpy()
    candidates = np.flatnonzero(is_in_its_group if is_in_its_group.any() else ~is_small)
    gaps_m = shapely.distance(shapes[candidates], small_stratum)
    nearest = candidates[gaps_m <= gaps_m.min() + 0.01]
    # The part of a neighbour within 1 m of the stratum has an area that is about the length of their common edge.
    common_edge_m = pd.Series(shapely.area(shapely.intersection(shapes[nearest], small_stratum.buffer(1.0))))
    return str(common_edge_m.groupby(delineations.stratum.to_numpy()[nearest]).sum().idxmax())
