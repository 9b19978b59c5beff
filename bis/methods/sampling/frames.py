"""The land that a sample is drawn from, and its strata."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError, counted, listing
from bis.methods.base.parameters import Count, Keys, NotNegative, Positive, Product
from bis.methods.base.polygons import Area, map_units, read_area, refuse_overlaps
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only, Rules
from bis.stats.geometry.coverage import traced
from bis.stats.sampling.probability_samples import Frame, polygon_parts
from bis.store.jobs.inputs import Inputs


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


def _classed(inputs: Inputs, name: str) -> pd.DataFrame:
    content = inputs.version(name).expect("map", "raster").content
    if content.kind == "map":
        polygons = inputs.table(name, "map").frame
        refuse_overlaps(polygons, name)
        return pd.DataFrame({"name": map_units(polygons), "geometry": polygons.geometry})
    if not content.is_categorical:
        raise BisError(
            f"'{name}' does not hold classes, so it gives no strata. Load it with --categorical, or reclassify it."
        )
    grid = inputs.grid(name)
    shapes, codes = traced(inputs.raster(name).on(grid).read(grid.whole), grid)
    return pd.DataFrame({"name": pd.Series(codes.astype(int)).astype("str"), "geometry": shapes})


def _single(rows: pd.DataFrame, shapes: Any) -> pd.DataFrame:
    parts, owner = polygon_parts(shapes)
    return rows.iloc[owner].assign(geometry=parts).reset_index(drop=True)


def inner_area(area: Any, buffer: float) -> Any:
    """The area less a buffer along its edge."""
    inner = area.buffer(-buffer) if buffer else area
    if not inner.area > 0:
        widest = shapely.maximum_inscribed_circle(area, tolerance=0.05).length
        raise BisError(f"A buffer of {buffer:g} m leaves no area. It must be under {np.floor(widest * 10) / 10:g} m.")
    return inner


def read_land(
    keys: FrameKeys, inputs: Inputs, result: Result, two_stage: bool = False, fallback: str | None = None
) -> Land:
    """Cross the strata, cut them to the area and fuse the small ones. `fallback` is the area if none is given."""
    layers = [keys.strata] if isinstance(keys.strata, str) else keys.strata or []
    given = keys.area or (None if layers else fallback)
    if not layers and not given:
        raise BisError("Say where to sample, with area or strata.")
    area = read_area(inputs, given) if given else None
    rows = _classed(inputs, layers[0]) if layers else pd.DataFrame({"name": ["all"], "geometry": [area]})
    whole, unsampled = _size(rows), {"in no group": 0.0}
    if keys.groups:
        named = pd.Series([name for names in keys.groups.values() for name in set(names)])
        if named.duplicated().any():
            raise BisError(
                f"More than one group has {listing(sorted(set(named[named.duplicated()])))}. Keep each in one."
            )
        grouped = {name: group for group, names in keys.groups.items() for name in names}
        if strange := sorted(grouped.keys() - set(rows.name)):
            raise BisError(
                f"The groups name {listing(strange)}, which the strata lack. They have {listing(rows.name.unique())}."
            )
        dropped = rows.geometry[~rows.name.isin(grouped)].to_numpy()
        unsampled["in no group"] = shapely.area(dropped if area is None else shapely.intersection(dropped, area)).sum()
        rows = rows.assign(name=rows.name.map(grouped)).dropna(subset="name")
    rows = _single(rows.assign(group=rows.name), rows.geometry.to_numpy())
    for other in (_classed(inputs, name) for name in layers[1:]):
        first, second = shapely.STRtree(other.geometry.to_numpy()).query(rows.geometry.to_numpy(), "intersects")
        crossed = rows.iloc[first].assign(name=rows.name.to_numpy()[first] + " / " + other.name.to_numpy()[second])
        rows = _single(
            crossed, shapely.intersection(rows.geometry.to_numpy()[first], other.geometry.to_numpy()[second])
        )
    if layers and given:
        rows = _single(rows, shapely.intersection(rows.geometry.to_numpy(), area))
    unsampled["in no stratum"] = (whole if area is None else area.area) - unsampled["in no group"] - _size(rows)
    if keys.buffer and len(rows):
        inner = inner_area(shapely.union_all(rows.geometry.to_numpy()) if area is None else area, keys.buffer)
        before, rows = _size(rows), _single(rows, shapely.intersection(rows.geometry.to_numpy(), inner))
        unsampled["in the buffer"] = before - _size(rows)
    before = _size(rows)
    for excluded in keys.exclude or ():
        rows = _single(rows, shapely.difference(rows.geometry.to_numpy(), read_area(inputs, excluded)))
    unsampled["excluded"] = before - _size(rows)
    if not len(rows):
        raise BisError("No land is left to sample. Check that the area and the strata overlap, and what is excluded.")
    _tell_unsampled(_size(rows), unsampled, result)
    if empty := sorted(set(keys.groups or ()) - set(rows.group)):
        result.notes.append(f"No land is left in {listing(empty)}, so the design has no such stratum.")
    _fuse(rows, 1e4 * (100.0 * two_stage if keys.fuse_ha is None else keys.fuse_ha), result)
    names = sorted(rows.name.unique(), key=lambda name: (len(name), name))
    frame = Frame(rows.geometry.to_numpy(), pd.Index(names).get_indexer(rows.name))
    groups = rows.groupby("name").group.first()[names].tolist()
    return Land(frame.split(keys.split_ha * 1e4) if two_stage else frame, names, groups)


def _size(rows: pd.DataFrame) -> float:
    return float(shapely.area(rows.geometry.to_numpy()).sum())


def _tell_unsampled(sampled: float, unsampled: dict[str, float], result: Result) -> None:
    """Land in which no point can fall is in no estimate either."""
    if parts := [f"{amount(size / 1e4, 'ha')} {why}" for why, size in unsampled.items() if size > 1e-4 * sampled]:
        result.notes.append(
            f"No point can fall on {listing(parts)}. The sample, and any mean or total from it, stands only for the "
            f"other {amount(sampled / 1e4, 'ha')}."
        )


def _fuse(rows: pd.DataFrame, least_area: float, result: Result) -> None:
    """Join each small stratum to the one that most of its edge touches, or the nearest, within its group if it can."""
    shapes, fused = rows.geometry.to_numpy(), []
    sizes = pd.Series(shapely.area(shapes))
    while len(areas := sizes.groupby(rows.name).sum()) > 1 and areas.min() < least_area:
        own = (rows.name == areas.idxmin()).to_numpy()
        alike = ~own & (rows.group == rows.group[own].iloc[0]).to_numpy()
        others, small = np.flatnonzero(alike if alike.any() else ~own), shapely.union_all(shapes[own])
        gaps = shapely.distance(shapes[others], small)
        nearest = others[gaps <= gaps.min() + 0.01]
        shared = pd.Series(shapely.area(shapely.intersection(shapes[nearest], small.buffer(1.0))))
        keeper = shared.groupby(rows.name.to_numpy()[nearest]).sum().idxmax()
        fused.append(f"{areas.idxmin()} into {keeper}")
        rows.loc[own, ["name", "group"]] = keeper, rows.group[rows.name == keeper].iloc[0]
    if fused:
        result.notes.append(
            f"Fused {counted(len(fused), 'small stratum', 'small strata')}: {listing(fused)}. An estimate for a "
            "stratum or a group includes the land that was fused into it."
        )
