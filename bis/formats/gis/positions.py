"""Coordinate reference systems, transformations between them, and checks for impossible positions."""

import re
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from bis.errors import BisError
from bis.formats.cells.cell_faults import CellFault
from bis.messages import AddOption, Note, Option, Text
from bis.stats.arrays import Floats, Integers, Mask

_WEB_MERCATOR = 3857
_BEYOND_THE_EARTH_M = 1e8
_MARGIN_SHARE, _MARGIN_M = 0.15, 2e4  # around the area of a CRS
_ZONE_MARGIN_M = 5e5  # a country often keeps to one zone beyond its edge
_NEAR_THE_ORIGIN_M = 5000
_FEWEST_FOR_A_BULK = 4
_FAR_TIMES_THE_REACH, _NEVER_FAR_M = 8, 1000


def parse_crs(text: str | int) -> CRS:
    """Parse an EPSG code, WKT or a PROJ string. For a compound CRS, return its horizontal part."""
    try:
        crs = CRS.from_user_input(int(text) if re.fullmatch(r"\d+", str(text)) else text)
    except ProjError:
        raise BisError(f"There is no CRS '{str(text)[:80]}'.", "Give an EPSG code, such as EPSG:27700.") from None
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
            f"{crs.name} is not a projected CRS in metres with an EPSG code.",
            "Choose your national grid or UTM zone; data in other systems is transformed when it is loaded.",
        )
    if code == _WEB_MERCATOR:
        raise BisError("Web Mercator stretches distances and areas.", "Choose your national grid or UTM zone.")
    return int(code)


@lru_cache(maxsize=32)
def transformer(source: CRS, target: CRS) -> Transformer:
    """The transformer between two CRSs, easting or longitude first. It is cached, as finding one can take 0.3 s."""
    return Transformer.from_crs(source, target, always_xy=True)


def reproject(xy: Floats, source: CRS | int, target: CRS | int) -> Floats:
    """Transform points (n, 2), easting or longitude first. A point that cannot be transformed becomes infinite."""
    source, target = (parse_crs(crs) if isinstance(crs, int) else crs for crs in (source, target))
    if source == target:
        return xy
    if source.is_geographic:  # PROJ would look for a datum shift at 358 degrees east, and find none
        xy = np.where((xy > 180) & (xy <= 360) & [True, False], xy - 360, xy)
    try:
        return np.column_stack(transformer(source, target).transform(*xy.T.tolist()))
    except ProjError as error:
        remedy = "Give the right " + Option("crs") + "."
        raise BisError(f"{source.name} cannot be transformed to {target.name}.", remedy) from error


def box_in(bounds: Sequence[float], source: int, target: int) -> tuple[float, float, float, float]:
    """The box in one CRS that holds a box in another: left, bottom, right and top."""
    left, bottom, right, top = bounds
    return transformer(parse_crs(source), parse_crs(target)).transform_bounds(left, bottom, right, top)


@cache
def area_of_use(srid: int) -> tuple[float, float, float, float]:
    """The box in which a CRS is used, in its own metres, with a margin because surveys often reach beyond it."""
    crs = parse_crs(srid)
    if crs.area_of_use is None:
        return -_BEYOND_THE_EARTH_M, -_BEYOND_THE_EARTH_M, _BEYOND_THE_EARTH_M, _BEYOND_THE_EARTH_M
    # A shift of datum would be slow to look up, and is far smaller than the margin.
    to_metres = Transformer.from_crs(_degrees_from_greenwich(crs), crs, always_xy=True)
    bounds = to_metres.transform_bounds(*crs.area_of_use.bounds)
    left, bottom, right, top = np.nan_to_num(bounds, posinf=_BEYOND_THE_EARTH_M, neginf=-_BEYOND_THE_EARTH_M)
    across = _MARGIN_SHARE * (right - left) + _MARGIN_M
    along = _MARGIN_SHARE * (top - bottom) + _MARGIN_M
    is_a_zone = crs.utm_zone or top - bottom > 3 * (right - left)
    if is_a_zone:
        across, along = _ZONE_MARGIN_M, max(along, _ZONE_MARGIN_M)
    return left - across, bottom - along, right + across, top + along


def _degrees_from_greenwich(crs: CRS) -> CRS | int:
    """The geographic CRS on the same datum, or WGS 84 if that one counts in grads or from another meridian."""
    geographic = crs.geodetic_crs
    if geographic is None or geographic.axis_info[0].unit_name != "degree":
        return 4326
    return geographic if geographic.prime_meridian and not geographic.prime_meridian.longitude else 4326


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
    is_small = could_be_degrees(xy)
    if is_small.any() and (anywhere or (np.abs(xy[~is_small]).max(axis=1) < _NEAR_THE_ORIGIN_M).any()):
        as_given, swapped = xy[is_small], xy[is_small][:, ::-1]
        is_inside = in_area(reproject(as_given, 4326, srid), srid) | in_area(reproject(swapped, 4326, srid), srid)
        is_small[is_small] = is_inside & (not anywhere or is_inside.mean() > 0.5)
    return is_small


def refuse_degrees(name: str, bounds: Sequence[float], crs: CRS, detail: float) -> None:
    """Refuse a raster or a map whose bounds are degrees, in a CRS of metres. `detail` is the size of its cells."""
    if crs.is_projected and could_be_degrees(np.reshape(bounds, (2, 2)).astype(float)).all() and detail < 1:
        raise BisError(
            f"{name} lies between ({bounds[0]:g}, {bounds[1]:g}) and ({bounds[2]:g}, {bounds[3]:g}), which looks like "
            f"degrees, and {crs_name(crs)} is in metres.",
            "Give " + Option("crs", "EPSG:4326") + ", or the CRS of its own datum.",
        )


def chosen_crs(name: str, asked: str | None, stated: str | None, srid: int | None, notes: list[Note]) -> CRS:
    """The CRS of a raster or a map: the one `asked` for, with a warning if it overrules what the file `stated`."""
    if not (asked or stated):
        example = Option("crs", f"EPSG:{srid or 4326}")
        raise BisError(f"{name} has no CRS.", "Give it with " + Option("crs") + ", such as " + example + ".")
    crs = parse_crs(asked or stated or "")
    if asked and stated and not crs.equals(parse_crs(stated), ignore_axis_order=True):
        overruled = crs_name(parse_crs(stated))
        notes.append(Note.warning(f"{name} says that it is in {overruled}, and was read as {crs_name(crs)}, as asked."))
    return crs


def place(
    delivered: Floats, crs: CRS, srid: int, anywhere: bool = False, titled_degrees: bool = False
) -> tuple[Floats, list[CellFault]]:
    """Transform points (n, 2) to the database's CRS, and list the faulty ones. Rows with NaN are not checked."""
    xy = reproject(delivered, crs, srid)
    unblamed = np.flatnonzero(~np.isnan(delivered).any(axis=1))
    faults: list[CellFault] = []

    def blame(is_wrong: Mask, cause: Text, remedy: Text) -> None:
        nonlocal unblamed
        if is_wrong.any():
            faults.append(CellFault(unblamed[is_wrong], cause, remedy))
            unblamed = unblamed[~is_wrong]

    if not anywhere:
        is_origin = np.abs(delivered[unblamed]).sum(axis=1) == 0
        blame(is_origin, "is the origin, which stands for no position.", "Give the position.")
    if crs.is_projected:
        are_degrees = _are_degrees(delivered[unblamed], srid, anywhere and not titled_degrees)
        remedy = AddOption("crs", "EPSG:4326") + ", or the CRS of their own datum, with " + Option("x")
        blame(are_degrees, "looks like degrees.", remedy + " for the longitude.")
    if anywhere:
        is_possible = np.abs(xy[unblamed]).max(axis=1, initial=0) < _BEYOND_THE_EARTH_M
        blame(~is_possible, f"is not a position in {crs_name(crs)}.", "Check it and " + Option("crs") + ".")
        return xy, faults
    unblamed = unblamed[~in_area(xy[unblamed], srid)]
    if len(unblamed):
        outside = f"lies outside the area of EPSG:{srid}"
        is_swapped = in_area(reproject(delivered[unblamed, ::-1], crs, srid), srid)
        remedy = "Swap " + Option("x") + " and " + Option("y") + ", or the cells."
        blame(is_swapped, f"{outside}, and inside it with x and y swapped.", remedy)
        remedy = "Correct it, give its " + Option("crs") + ", or " + AddOption("anywhere", True) + "."
        blame(np.ones(len(unblamed), bool), f"{outside}.", remedy)
    return xy, faults


def far_from_the_rest(xy: Floats, others: Floats) -> tuple[Integers, Floats]:
    """Find the points of `xy` that lie far from the bulk of `xy` and `others`, and their distances to its centre."""
    bulk = others if len(others) >= _FEWEST_FOR_A_BULK else np.vstack([xy, others])
    if len(bulk) < _FEWEST_FOR_A_BULK:
        return np.empty(0, int), np.empty(0)
    centre = np.median(bulk, axis=0)
    reach_m = np.quantile(np.hypot(*(bulk - centre).T), 0.75, method="lower")
    distance_m = np.hypot(*(xy - centre).T)
    far = np.flatnonzero(distance_m > max(_FAR_TIMES_THE_REACH * reach_m, _NEVER_FAR_M))
    return far, distance_m[far]
