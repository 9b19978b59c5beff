"""Coordinate reference systems, transformations between them, and checks for impossible positions."""

import re
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from bis.errors import BisError
from bis.stats.arrays import Floats, Integers, Mask


def parse_crs(text: str | int) -> CRS:
    """Parse an EPSG code, WKT or a PROJ string. For a compound CRS, return its horizontal part."""
    try:
        crs = CRS.from_user_input(int(text) if re.fullmatch(r"\d+", str(text)) else text)
    except ProjError:
        raise BisError(f"There is no CRS '{str(text)[:80]}'. Give an EPSG code, such as EPSG:27700.") from None
    return crs.sub_crs_list[0] if crs.is_compound else crs


def crs_name(crs: CRS) -> str:
    """A CRS as messages name it: by its EPSG code, or by its name if it has no code."""
    code = crs.to_epsg()
    return f"EPSG:{code}" if code else crs.name


def database_srid(text: str) -> int:
    """The EPSG code of the CRS for a new database. A CRS that is not projected and in metres is refused."""
    crs = parse_crs(text)
    code = crs.to_epsg()
    if not crs.is_projected or crs.axis_info[0].unit_name != "metre" or code is None:
        raise BisError(
            f"{crs.name} is not a projected CRS in metres with an EPSG code. Choose your national grid or UTM zone; "
            "data in other systems is transformed when it is loaded."
        )
    if code == 3857:
        raise BisError("Web Mercator stretches distances and areas. Choose your national grid or UTM zone.")
    return int(code)


@lru_cache(maxsize=32)
def transformer(source: CRS, target: CRS) -> Transformer:
    """The transformer between two CRSs, easting or longitude first. It is cached, as finding one can take 0.3 s."""
    return Transformer.from_crs(source, target, always_xy=True)


def reproject(xy: Floats, source: CRS | int, target: CRS | int) -> Floats:
    """Transform points (n, 2), easting or longitude first. A point that cannot be transformed becomes infinite."""
    source, target = (parse_crs(each) if isinstance(each, int) else each for each in (source, target))
    if source == target:
        return xy
    if source.is_geographic:  # PROJ would look for a datum shift at 358 degrees east, and find none
        xy = np.where((xy > 180) & (xy <= 360) & [True, False], xy - 360, xy)
    try:
        return np.column_stack(transformer(source, target).transform(*xy.T.tolist()))
    except ProjError as error:
        raise BisError(f"{source.name} cannot be transformed to {target.name}. Give the right --crs.") from error


def box_in(bounds: Sequence[float], source: int, target: int) -> tuple[float, float, float, float]:
    """The box in one CRS that holds a box in another: left, bottom, right and top."""
    left, bottom, right, top = bounds
    return transformer(parse_crs(source), parse_crs(target)).transform_bounds(left, bottom, right, top)


@cache
def area_of_use(srid: int) -> tuple[float, float, float, float]:
    """The box in which a CRS is used, in its own metres, with a margin because surveys often reach beyond it."""
    crs = parse_crs(srid)
    if crs.area_of_use is None:
        return -1e8, -1e8, 1e8, 1e8
    own = crs.geodetic_crs  # a shift of datum would be slow to look up, and is far smaller than the margin
    is_plain = (
        own and own.axis_info[0].unit_name == "degree" and own.prime_meridian and not own.prime_meridian.longitude
    )
    bounds = Transformer.from_crs(own if is_plain else 4326, crs, always_xy=True).transform_bounds(
        *crs.area_of_use.bounds
    )
    left, bottom, right, top = np.nan_to_num(bounds, posinf=1e8, neginf=-1e8)
    across, along = 0.15 * (right - left) + 2e4, 0.15 * (top - bottom) + 2e4
    if crs.utm_zone or top - bottom > 3 * (right - left):  # a country often keeps to one zone beyond its edge
        across, along = 5e5, max(along, 5e5)
    return left - across, bottom - along, right + across, top + along


def in_area(xy: Floats, srid: int) -> Mask:
    """Flag the points (n, 2) that lie in or near the area where the CRS `srid` is used."""
    left, bottom, right, top = area_of_use(srid)
    return (left <= xy[:, 0]) & (xy[:, 0] <= right) & (bottom <= xy[:, 1]) & (xy[:, 1] <= top)


def could_be_degrees(xy: Floats) -> Mask:
    """The points (n, 2) whose numbers are small enough for a longitude and a latitude, in either order."""
    return np.asarray((np.abs(xy).max(axis=1, initial=0) <= 360) & (np.abs(xy).min(axis=1, initial=91) <= 90))


def _are_degrees(xy: Floats, srid: int, anywhere: bool) -> Mask:
    """Flag the points that were given as metres but are really degrees.

    Some CRSs have real places near their origin, but a survey there also has larger coordinates close by. With
    `anywhere`, small numbers may be a field's own grid, unless they fall in the database's area when read as degrees.
    """
    small = could_be_degrees(xy)
    if small.any() and (anywhere or (np.abs(xy[~small]).max(axis=1) < 5000).any()):
        lands = [in_area(reproject(each, 4326, srid), srid) for each in (xy[small], xy[small][:, ::-1])]
        is_inside = lands[0] | lands[1]
        small[small] = is_inside & (not anywhere or is_inside.mean() > 0.5)
    return small


def refuse_degrees(name: str, bounds: Sequence[float], crs: CRS, detail: float) -> None:
    """Refuse a raster or a map whose bounds are degrees, in a CRS of metres. `detail` is the size of its cells."""
    if crs.is_projected and could_be_degrees(np.reshape(bounds, (2, 2)).astype(float)).all() and detail < 1:
        raise BisError(
            f"{name} lies between ({bounds[0]:g}, {bounds[1]:g}) and ({bounds[2]:g}, {bounds[3]:g}), which looks like "
            f"degrees, and {crs_name(crs)} is in metres. Give --crs EPSG:4326, or the CRS of its own datum."
        )


def chosen_crs(name: str, given: str | None, own: str | None, srid: int | None, notes: list[str]) -> CRS:
    """The CRS of a raster or a map: the one `given`, with a warning if that overrules the file's `own`."""
    if not (given or own):
        raise BisError(f"{name} has no CRS. Give it with --crs, such as --crs EPSG:{srid or 4326}.")
    crs = parse_crs(given or own or "")
    if given and own and not crs.equals(parse_crs(own), ignore_axis_order=True):
        stated = crs_name(parse_crs(own))
        notes.append(f"Warning: {name} says that it is in {stated}, and was read as {crs_name(crs)}, as asked.")
    return crs


def place(
    delivered: Floats, crs: CRS, srid: int, anywhere: bool = False, titled_degrees: bool = False
) -> tuple[Floats, list[tuple[Integers, str]]]:
    """Transform points (n, 2) to the database's CRS, and list the faulty ones. Rows with NaN are not checked."""
    xy = reproject(delivered, crs, srid)
    open_rows = np.flatnonzero(~np.isnan(delivered).any(axis=1))
    faults: list[tuple[Integers, str]] = []

    def blame(wrong: Mask, reason: str) -> None:
        nonlocal open_rows
        if wrong.any():
            faults.append((open_rows[wrong], reason))
            open_rows = open_rows[~wrong]

    is_origin = np.abs(delivered[open_rows]).sum(axis=1) == 0
    blame(is_origin & (not anywhere), "is the origin, which stands for no position. Give the position")
    if crs.is_projected:
        remedy = "Add --crs EPSG:4326, or the CRS of their own datum, with --x for the longitude"
        are_degrees = _are_degrees(delivered[open_rows], srid, anywhere and not titled_degrees)
        blame(are_degrees, f"looks like degrees. {remedy}")
    if anywhere:
        is_possible = np.abs(xy[open_rows]).max(axis=1, initial=0) < 1e8
        blame(~is_possible, f"is not a position in {crs_name(crs)}. Check it and --crs")
        return xy, faults
    open_rows = open_rows[~in_area(xy[open_rows], srid)]
    if len(open_rows):
        swapped = in_area(reproject(delivered[open_rows, ::-1], crs, srid), srid)
        outside = f"lies outside the area of EPSG:{srid}"
        blame(swapped, f"{outside}, and inside it with x and y swapped. Swap --x and --y, or the cells")
        blame(np.ones(len(open_rows), bool), f"{outside}. Correct it, give its --crs, or add --anywhere")
    return xy, faults


def far_from_the_rest(xy: Floats, others: Floats) -> tuple[Integers, Floats]:
    """Find the points of `xy` that lie far from the bulk of `xy` and `others`, and their distances to its centre."""
    cloud = np.vstack([xy, others])
    if len(cloud) < 4:
        return np.empty(0, int), np.empty(0)
    centre = np.median(others if len(others) >= 4 else cloud, axis=0)
    reach = np.quantile(np.hypot(*((others if len(others) >= 4 else cloud) - centre).T), 0.75, method="lower")
    distance = np.hypot(*(xy - centre).T)
    far = np.flatnonzero(distance > max(8 * reach, 1000))
    return far, distance[far]
