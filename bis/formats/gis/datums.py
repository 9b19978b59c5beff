"""How accurate the shift between two datums is, and which of PROJ's grids would improve it."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pyproj import CRS
from pyproj.exceptions import ProjError
from pyproj.transformer import AreaOfInterest, TransformerGroup

from bis.formats.gis.positions import crs_name, parse_crs, reproject, transformer
from bis.messages import Note, Option, Text
from bis.stats.arrays import Floats, groups

BALLPARK_M = 500.0
"""The error assumed when PROJ knows no datum shift. Datums from before satellites lie up to about this far apart."""
_GEOCENTRIC_M = 5.0  # modern datums share the ellipsoid of GPS, and differ only by continental drift
_AS_GOOD_AS_GPS_M = 3.0
_WORTH_A_GRID_M = 2.0
_GPS_SEMI_MAJOR_AXIS_M = 6378137
_LATTICE = 12
_LEAST_SPAN_M, _LEAST_SPAN_DEGREES = 5e4, 0.5  # of the lattice, so that a small survey takes few queries


class _Shift(NamedTuple):
    """The shift that PROJ makes at a point (1, 2). It is a ballpark one if PROJ knows none."""

    point: Floats
    error_m: float
    is_ballpark: bool


def datum_shift(delivered: Floats, crs: CRS, srid: int) -> tuple[Floats, list[Note]]:
    """The error in metres that the datum shift adds to each point (n, 2), and notes about it for the user.

    The error is NaN where it is no larger than that of a hand-held GPS receiver. PROJ chooses a shift for each point
    separately, so it is queried for one point in each cell of a lattice over the points.
    """
    errors_m, target = np.full(len(delivered), np.nan), parse_crs(srid)
    rows = np.flatnonzero(np.isfinite(delivered).all(axis=1))
    if not len(rows) or crs.geodetic_crs is None or crs.datum == target.datum:
        return errors_m, []
    xy = delivered[rows]
    span = np.maximum(np.ptp(xy, axis=0), _LEAST_SPAN_DEGREES if crs.is_geographic else _LEAST_SPAN_M)
    lattice_cells = ((xy - xy.min(axis=0)) / span * _LATTICE) // 1
    worst = _Shift(xy[:1], 0.0, is_ballpark=False)
    for in_cell in groups(lattice_cells @ [_LATTICE + 1, 1]):
        shift = _shift_at(xy[in_cell[:1]], crs, target)
        errors_m[rows[in_cell]] = shift.error_m if shift.error_m > _AS_GOOD_AS_GPS_M else np.nan
        if shift.error_m > worst.error_m:
            worst = shift
    grids = _missing_grids(worst, crs, target) if worst.error_m >= _WORTH_A_GRID_M else []
    if worst.error_m <= _AS_GOOD_AS_GPS_M and not grids:
        return errors_m, []
    return errors_m, [_note_on(worst, f"from {crs_name(crs)} to EPSG:{srid}", grids)]


def _shift_at(point: Floats, crs: CRS, target: CRS) -> _Shift:
    operation = transformer(crs, target)
    with suppress(ProjError):  # it has no record of the last one when there is only one
        reproject(point, crs, target)
        operation = operation.get_last_used_operation()
    if "ballpark" not in operation.description.lower():
        return _Shift(point, operation.accuracy, is_ballpark=False)
    ellipsoids = crs.ellipsoid, target.ellipsoid
    is_modern = all(ellipsoid and ellipsoid.semi_major_metre == _GPS_SEMI_MAJOR_AXIS_M for ellipsoid in ellipsoids)
    return _Shift(point, _GEOCENTRIC_M if is_modern else BALLPARK_M, is_ballpark=True)


def _note_on(shift: _Shift, between: str, grids: list[str]) -> Note:
    remedy: Text = ""
    if grids:
        commands = " and ".join(f"`pyproj sync --file {grid}`" for grid in grids)
        remedy = (
            f"It would be better with {'these grids' if len(grids) > 1 else 'this grid'} of PROJ's: run {commands}."
        )
    if not shift.is_ballpark:
        return Note(f"The datum shift {between} is accurate to {shift.error_m:g} m.", remedy)
    cause = f"PROJ has only a ballpark datum shift {between} here, so positions may be {shift.error_m:g} m off."
    if not grids:
        cause += " It knows no grid that would help."
        remedy = "Check " + Option("crs") + ", or transform the positions with a local shift first."
    return Note.warning(cause, remedy)


def _missing_grids(shift: _Shift, crs: CRS, target: CRS) -> list[str]:
    """The PROJ grids that are not installed, and that would make this shift more accurate."""
    longitude, latitude = reproject(shift.point, crs, crs.geodetic_crs or crs)[0]
    with warnings.catch_warnings(), suppress(ProjError):
        # pyproj warns of the very grids that are asked for here.
        warnings.filterwarnings("ignore", "Best transformation is not available", UserWarning)
        area = AreaOfInterest(longitude, latitude, longitude, latitude)
        for operation in TransformerGroup(crs, target, area_of_interest=area).unavailable_operations:
            if operation.accuracy < shift.error_m:
                return [grid.short_name for grid in operation.grids if not grid.available]
    return []
