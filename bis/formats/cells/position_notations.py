"""How the two numbers of a position are written: as they are, or as angles with their parts packed into one number.

A GPS receiver writes 50°59.1841' as 5059.1841N, and a surveyor writes a northing in metres as 5761234 N. Neither axis
tells which it is, as 0012.5N lies near the equator. So the positions are judged as pairs, and by most of the rows.
"""

import re
from collections.abc import Sequence
from enum import Enum

import pandas as pd

LETTERED_NUMBER = r"(?i)^(?P<before>[nsew] ?)?(?P<number>[-+]?\d+(?:[.,]\d+)?)(?P<after> ?m? ?[nsew])?$"
"""One number, with or without the letter of a hemisphere."""
_SAMPLED_ROWS = 2000
_LARGEST_DEGREES = (180, 90)
_TITLE_IN_DEGREES = re.compile(r"(?i)lat|lon|lng|nmea|breite|länge|breedte|lengte")
TITLE_ON_A_GRID = re.compile(r"(?i)easting|northing|utm|[(\[_ ]m\b")


class Notation(Enum):
    """The ways in which a position that is two single numbers can be meant."""

    PLAIN = "numbers, or decimal degrees"
    GRID = "a grid's coordinates, whose letters only name the axes"
    MINUTES = "degrees and minutes"
    SECONDS = "degrees, minutes and seconds"

    @property
    def packed_parts(self) -> int:
        """How many parts of two digits follow the degrees."""
        return {Notation.MINUTES: 1, Notation.SECONDS: 2}.get(self, 0)


def notation_of(
    cells: Sequence[pd.Series], titles: Sequence[str], has_side_column: bool, is_crs_geographic: bool | None
) -> Notation:
    """Judge the cells of x and of y. `is_crs_geographic` is None if nobody has named a CRS."""
    step = len(cells[0]) // _SAMPLED_ROWS + 1
    x, y = (axis_cells.iloc[::step].str.extract(LETTERED_NUMBER) for axis_cells in cells)
    x_size, y_size = (pd.to_numeric(axis.number.str.replace(",", ".")).abs() for axis in (x, y))
    is_position = x_size + y_size > 0  # a receiver without a fix writes zeros
    if not is_position.any():
        return Notation.PLAIN

    def mostly(is_so: pd.Series) -> bool:
        return bool(is_so[is_position].mean() > 0.5)

    def fit_when_packed(scale: int) -> bool:
        return mostly((x_size <= _LARGEST_DEGREES[0] * scale) & (y_size <= _LARGEST_DEGREES[1] * scale))

    has_letters = any(mostly(axis.before.notna() | axis.after.notna()) for axis in (x, y))
    has_hemispheres = has_letters or has_side_column
    is_padded = mostly(x.number.str.match(r"[-+]?0\d{3}") | y.number.str.match(r"[-+]?0\d{3}"))
    if not is_padded and mostly((x_size <= 360) & (y_size <= 360)):
        return Notation.PLAIN

    is_titled_as_degrees = all(_TITLE_IN_DEGREES.search(title) for title in titles)
    is_said_to_be_degrees = is_titled_as_degrees if is_crs_geographic is None else is_crs_geographic
    is_said_to_be_a_grid = not is_said_to_be_degrees and any(TITLE_ON_A_GRID.search(title) for title in titles)
    is_unlike_a_national_grid = is_said_to_be_degrees or (is_padded and is_crs_geographic is None)
    has_room_for_seconds = mostly(x.number.str.match(r"[-+]?\d{6}") & y.number.str.match(r"[-+]?\d{6}"))
    if fit_when_packed(100) and not has_room_for_seconds:
        if has_hemispheres and (is_padded or not is_said_to_be_a_grid):
            return Notation.MINUTES
        if is_said_to_be_degrees and mostly((x_size % 100 < 60) & (y_size % 100 < 60)):
            return Notation.MINUTES
    elif fit_when_packed(100 * 100) and has_hemispheres and is_unlike_a_national_grid:
        return Notation.SECONDS
    return Notation.GRID if has_letters else Notation.PLAIN
