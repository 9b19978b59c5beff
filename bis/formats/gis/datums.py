"""How accurate the shift between two datums is, and which of PROJ's grids would improve it."""

import warnings
from contextlib import suppress

import numpy as np
from pyproj import CRS
from pyproj.exceptions import ProjError
from pyproj.transformer import AreaOfInterest, TransformerGroup

from bis.formats.gis.positions import crs_name, parse_crs, reproject, transformer
from bis.stats.arrays import Floats, groups

BALLPARK_M = 500.0
"""The error assumed when PROJ knows no datum shift. Datums from before satellites lie up to about this far apart."""
_GEOCENTRIC_M = 5.0  # modern datums share the ellipsoid of GPS, and differ only by continental drift
_AS_GOOD_AS_GPS_M = 3.0
_LATTICE = 12


def datum_shift(delivered: Floats, crs: CRS, srid: int) -> tuple[Floats, list[str]]:
    """The error in metres that the datum shift adds to each point (n, 2), and notes about it for the user.

    The error is NaN where it is no larger than that of a hand-held GPS receiver. PROJ chooses a shift for each point
    separately, so it is queried for one point in each cell of a lattice over the points.
    """
    errors, target = np.full(len(delivered), np.nan), parse_crs(srid)
    rows = np.flatnonzero(np.isfinite(delivered).all(axis=1))
    if not len(rows) or crs.geodetic_crs is None or crs.datum == target.datum:
        return errors, []
    shift, xy = transformer(crs, target), delivered[rows]
    cells = ((xy - xy.min(axis=0)) / np.maximum(np.ptp(xy, axis=0), 0.5 if crs.is_geographic else 5e4) * _LATTICE) // 1
    worst, where, is_ballpark = 0.0, xy[:1], False
    for cell in groups(cells @ [_LATTICE + 1, 1]):
        used = shift
        with suppress(ProjError):  # it has no record of the last one when there is only one
            reproject(xy[cell[:1]], crs, target)
            used = shift.get_last_used_operation()
        is_unknown = "ballpark" in used.description.lower()
        is_modern = all(each.ellipsoid and each.ellipsoid.semi_major_metre == 6378137 for each in (crs, target))
        error = (_GEOCENTRIC_M if is_modern else BALLPARK_M) if is_unknown else used.accuracy
        errors[rows[cell]] = error if error > _AS_GOOD_AS_GPS_M else np.nan
        if error > worst:
            worst, where, is_ballpark = error, xy[cell[:1]], is_unknown
    grids = _missing_grids(where, crs, target, worst) if worst >= 2 else []
    if worst <= _AS_GOOD_AS_GPS_M and not grids:
        return errors, []
    between = f"from {crs_name(crs)} to EPSG:{srid}"
    if is_ballpark:
        said = f"Warning: PROJ has only a ballpark datum shift {between} here, so positions may be {worst:g} m off."
    else:
        said = f"The datum shift {between} is accurate to {worst:g} m."
    if grids:
        commands = " and ".join(f"`pyproj sync --file {grid}`" for grid in grids)
        said += f" It would be better with {'these grids' if grids[1:] else 'this grid'} of PROJ's: run {commands}."
    elif is_ballpark:
        said += " It knows no grid that would help. Check --crs, or transform the positions with a local shift first."
    return errors, [said]


def _missing_grids(where: Floats, crs: CRS, target: CRS, error: float) -> list[str]:
    """The PROJ grids that are not installed, and that would make the shift at a point more accurate than `error`."""
    longitude, latitude = reproject(where, crs, crs.geodetic_crs or crs)[0]
    with warnings.catch_warnings(action="ignore"), suppress(ProjError):
        area = AreaOfInterest(longitude, latitude, longitude, latitude)
        for operation in TransformerGroup(crs, target, area_of_interest=area).unavailable_operations:
            if operation.accuracy < error:
                return [grid.short_name for grid in operation.grids if not grid.available]
    return []
