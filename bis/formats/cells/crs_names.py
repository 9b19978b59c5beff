"""Coordinate reference systems as sheets name them: in a title or a cell, or by a UTM zone."""

import re
from functools import cache
from typing import NamedTuple

from pyproj import CRS
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import UTMConversion
from pyproj.exceptions import ProjError

ZONE = re.compile(r"(?i)(?:utm|mga)?[ _]?(?:zone)?[ _]?(-?)(0?[1-9]|[1-5]\d|60)(?:\.0)?[ _]?(north|south|[c-hj-np-x]|)")
"""A UTM zone's sign, number, and hemisphere or latitude band."""
_NAMES = {
    "wgs ?(?:19)?84": 4326, "etrs ?89": 4258, "nad ?83": 4269, "nad ?27": 4267, "gda ?94": 4283, "gda ?2020": 7844,
    "ed ?50": 4230, "agd ?66": 4202, "sirgas ?2000": 4674, "rd(?: new)?": 28992, "bng|british national grid": 27700,
}  # fmt: skip
_CODE = r"epsg[ :_]*(\d{4,5})|[ _(](?!19|20\d\d\b)(\d{4,5})(?=\)?$)"

# EPSG's codes for the parameters of a transverse Mercator projection, and the values that make it UTM.
_CENTRAL_MERIDIAN, _SCALE, _FALSE_EASTING, _FALSE_NORTHING = "8802", "8805", "8806", "8807"
_UTM_SCALE = 0.9996
UTM_FALSE_EASTING_M = 500_000
_SOUTHERN_FALSE_NORTHING_M = 10_000_000


class UtmZone(NamedTuple):
    """A UTM zone's number, from 1 to 60, and its hemisphere."""

    number: int
    is_south: bool


@cache
def _exists(code: int) -> bool:
    try:
        crs = CRS.from_epsg(code)
    except ProjError:
        return False
    return bool(crs.is_projected or crs.is_geographic)


def crs_in(text: str, alone: bool = False) -> int | None:
    """The EPSG code that a title names, as in `x_32721` or `lon (WGS84)`. With `alone`, a bare code counts too.

    >>> crs_in("x_32721"), crs_in("Lat (NAD27)"), crs_in("x_2018"), crs_in("4326", alone=True)
    (32721, 4267, None, 4326)
    """
    is_bare_code = alone and text[:1].isdigit()
    coded = re.search(f"(?i){_CODE}", f"epsg {text.removesuffix('.0')}" if is_bare_code else text)
    if coded:
        code = int(coded[1] or coded[2])
        if _exists(code):
            return code
    spaced = text.lower().replace("_", " ").replace("-", " ")
    for name, code in _NAMES.items():
        if re.search(rf"(?<![a-z])(?:{name})(?![a-z\d])", spaced):
            return code
    return None


def zone_in(title: str) -> str | None:
    """The UTM zone that a title names, as `easting_utm33n` and `UTM_E_ZONE33N` do."""
    named = re.search(
        r"(?i)utm(?:[ _.]?(?:[xe]|east|easting))?[ _.(]*(?:z|zone)?[ _]?(\d\d?[ _]?[c-x]?)(?![a-z\d])", title
    )
    return named[1] if named and ZONE.fullmatch(named[1]) else None


def zone_of(crs: CRS) -> UtmZone | None:
    """The UTM zone of a CRS, or None. UTM under another name, such as MGA, counts too."""
    operation = crs.coordinate_operation if crs.is_projected else None
    if not operation:
        return None
    parameters = {parameter.code: float(parameter.value) for parameter in operation.params}
    if parameters.get(_SCALE) != _UTM_SCALE or parameters.get(_FALSE_EASTING) != UTM_FALSE_EASTING_M:
        return None
    # The zones are 6 degrees wide, and the first is centred on 177 degrees west.
    number, remainder = divmod(parameters.get(_CENTRAL_MERIDIAN, 0) + 183, 6)
    if remainder:
        return None
    return UtmZone(int(number), parameters.get(_FALSE_NORTHING) == _SOUTHERN_FALSE_NORTHING_M)


@cache
def utm(datum: CRS, zone: int, is_south: bool) -> CRS:
    """A UTM zone on the datum of another CRS."""
    if zone_of(datum) == (zone, is_south):
        return datum
    hemisphere = "S" if is_south else "N"
    base = datum.geodetic_crs or datum
    name = f"{base.name} / UTM zone {zone}{hemisphere}"
    crs = ProjectedCRS(UTMConversion(str(zone), hemisphere), name, geodetic_crs=base)
    code = crs.to_epsg()
    return CRS.from_epsg(code) if code else CRS.from_wkt(crs.to_wkt())
