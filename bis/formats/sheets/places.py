"""Reading each row's position, in the CRS given by an option, by the file, or else by the database."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from bis.errors import listing
from bis.formats.cells.angles import IS_ANGLE, parse_angle, side_of
from bis.formats.cells.cell_faults import CellError, faults_by_text
from bis.formats.cells.crs_names import crs_in, zone_in
from bis.formats.cells.position_notations import LETTERED_NUMBER, TITLE_ON_A_GRID, Notation, notation_of
from bis.formats.gis.datums import datum_shift
from bis.formats.gis.positions import could_be_degrees, crs_name, parse_crs, place, reproject
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.zones import Groups, split_by_zone
from bis.formats.tables.columns import Columns
from bis.messages import Note, Option
from bis.soil import units
from bis.stats.arrays import Floats, Integers, groups

_SOUTH_OR_WEST = re.compile(r"(?i)(?:°|deg(?:rees)?|\(|l(?:at|on)[a-z]*[ _]) ?(s|w|south|west)\)?$")
_WORLD = 4087  # equidistant, for telling positions apart when there is no database


@dataclass(frozen=True)
class Positions:
    """Each row's position (n, 2) in the database's CRS and as delivered, its CRS, and the error of its datum shift."""

    xy: Floats
    delivered: Floats
    crs: pd.Series
    shift_m: Floats


class _StatedSystems(NamedTuple):
    """The CRSs that a file states, with None for one that is missing or unknown, and each row's number among them."""

    systems: list[CRS | None]
    codes: Integers
    source: str
    """Where the file states them, or ''."""
    is_of_geometry: bool = False
    """It is the CRS of a GIS layer's own points."""


def _joined_angles(reader: Columns, columns: list[int]) -> pd.Series:
    """Degrees, minutes and perhaps seconds from their columns, as one text, with any hemisphere that they name."""
    texts = [reader.text(column) for column in columns]
    degrees, minutes, *seconds = (text.str.replace(r"[^-−\d.,]|\.0+$", "", regex=True) for text in texts)
    reader.blame((degrees.notna() & minutes.isna()).to_numpy(), columns[1], "the minutes are missing.", "Fill them in.")
    titles = [reader.table.header[column] or "the next" for column in columns]
    reader.note(Note(f"Read {listing(titles)} as one angle."))
    letters = [text.str.replace("[^NSEW]", "", regex=True) for text in texts]
    angles = degrees + " " + minutes
    for part in (*seconds, *letters):
        angles = angles + " " + part.fillna("")
    return angles.str.strip().mask(minutes.isna() | degrees.isna())


def _notation(reader: Columns, roles: dict[str, int], crs: CRS | None) -> Notation:
    """How the positions are written, given the CRS that an option or the file names. Packed angles get a note."""
    table, columns = reader.table, (roles["x"], roles["y"])
    if "x_minutes" in roles or "y_minutes" in roles or (table.has_geometry and roles["x"] == 0):
        return Notation.PLAIN
    cells, titles = [reader.text(column) for column in columns], [table.header[column] for column in columns]
    has_side_column = "x_side" in roles or "y_side" in roles
    notation = notation_of(cells, titles, has_side_column, crs.is_geographic if crs else None)
    if notation.packed_parts:
        reader.note(Note(f"Read '{titles[0]}' and '{titles[1]}' as {notation.value}, as a GPS receiver writes them."))
    return notation


class _Axis(NamedTuple):
    """One axis as it was delivered, with angles as decimal degrees."""

    coordinates: Floats
    is_angle: bool
    """The cells themselves show that they are angles."""


def _axis(reader: Columns, roles: dict[str, int], axis: int, notation: Notation) -> _Axis:
    name = "y" if axis else "x"
    column = roles[name]
    part_columns = [roles[role] for role in (f"{name}_minutes", f"{name}_seconds") if role in roles]
    cells = _joined_angles(reader, [column, *part_columns]) if part_columns else reader.text(column)
    if notation is Notation.GRID:
        return _Axis(_grid_coordinates(reader, column, cells, axis), is_angle=False)
    sides = reader.text(roles.get(f"{name}_side"))
    if side_in_title := _SOUTH_OR_WEST.search(reader.table.header[column]):
        sides = sides.fillna(side_of(side_in_title[1]))
    if not (part_columns or notation.packed_parts):
        first_cells = cells.head(5000)
        are_metres = first_cells.str.fullmatch(r"\d{4,}(?:[.,]\d+)?|\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?").any()
        if are_metres or not (sides.notna().any() or first_cells.str.contains(IS_ANGLE).any()):
            return _Axis(reader.numbers(column, "m"), is_angle=False)
    cells = cells + " " + sides.mask(cells.str.contains("[NSEW]")).fillna("")
    is_titled_as_grid = bool(TITLE_ON_A_GRID.search(reader.table.header[column]))
    is_angle = bool(part_columns or notation.packed_parts) or not is_titled_as_grid
    return _Axis(_angles(reader, column, cells, axis, notation.packed_parts), is_angle)


def _grid_coordinates(reader: Columns, column: int, cells: pd.Series, axis: int) -> Floats:
    """Coordinates with a letter, as 663304 mE. South of the equator UTM writes an S, and yet counts northwards."""
    parts = cells.str.extract(LETTERED_NUMBER)
    letters = parts.before.fillna(parts.after).str.strip().str[-1].str.upper()
    is_southern_utm = (letters == "S") & parts.number.str.match(r"\d{7}")
    cells = (parts.number + letters.mask(is_southern_utm).fillna("")).fillna(cells)
    return _angles(reader, column, cells, axis)  # which reads a single number with its sign, and checks its letter


def _angles(reader: Columns, column: int, cells: pd.Series, axis: int, packed_parts: int = 0) -> Floats:
    codes, texts = pd.factorize(cells)
    degrees = np.full(len(texts) + 1, np.nan)  # the last is for the empty cells, whose code is -1
    errors = {}
    for code, text in enumerate(texts):
        try:
            degrees[code] = parse_angle(text, axis, packed_parts)
        except CellError as error:
            errors[code] = error
    for positions, cause, remedy in faults_by_text(codes, pd.Series(texts).str.strip(), errors):
        reader.blame(positions, column, cause, remedy)
    return degrees[codes]


def _stated_systems(reader: Columns, roles: dict[str, int]) -> _StatedSystems:
    table = reader.table
    all_the_first = np.zeros(len(table), int)
    if table.crs and table.has_geometry and roles["x"] == 0:
        return _StatedSystems([parse_crs(table.crs)], all_the_first, table.name, is_of_geometry=True)
    texts = [table.header[roles["x"]], table.header[roles["y"]]]
    in_preamble = re.search(r"(?i)epsg[ :]*\d+", table.preamble)
    if in_preamble and "crs" not in roles:
        texts.append(in_preamble[0])
    for text in texts:
        if epsg_code := crs_in(text):
            return _StatedSystems([parse_crs(epsg_code)], all_the_first, f"'{text}'")
    if "crs" not in roles:
        return _StatedSystems([None], all_the_first, "")
    codes, crs_texts = pd.factorize(reader.text(roles["crs"]))
    epsg_codes = [crs_in(text, alone=True) for text in crs_texts]
    systems = [parse_crs(epsg_code) if epsg_code else None for epsg_code in epsg_codes]
    # An empty cell has the CRS of the other rows if they agree, and else the None that is added here.
    code_if_empty = 0 if len(systems) == 1 else len(systems)
    codes = np.where(codes < 0, code_if_empty, codes)
    return _StatedSystems([*systems, None], codes, f"the column '{table.header[roles['crs']]}'")


def _rows_by_crs(
    reader: Columns, roles: dict[str, int], mapping: Mapping, stated: _StatedSystems, xy: Floats, srid: int | None
) -> Groups:
    """The rows by their CRS, which is None if nothing gives one."""
    asked = parse_crs(mapping.crs) if mapping.crs else None
    rows_by_crs = []
    for rows in groups(stated.codes):
        crs = stated.systems[stated.codes[rows[0]]]
        if crs and crs.is_geographic and not could_be_degrees(xy[rows]).any() and not stated.is_of_geometry:
            # It names the datum of UTM zones, or else it is meant for other columns.
            has_zone = "zone" in roles or zone_in(reader.table.header[roles["x"]])
            crs = crs if has_zone and not asked else None
        elif stated.source and crs is None and not asked:
            remedy = "Write an EPSG code, or give " + Option("crs") + "."
            reader.blame_cells(rows, roles["crs"], "is not a CRS that bis knows.", remedy)
            continue
        if crs and asked and not asked.equals(crs, ignore_axis_order=True):
            cause = f"{stated.source} says {crs_name(crs)}, and the positions were read in {crs_name(asked)}, as asked."
            reader.note(Note.warning(cause))
        elif crs and not asked and not stated.is_of_geometry:
            reader.note(Note(f"Took {crs_name(crs)} from {stated.source}."))
        rows_by_crs += split_by_zone(reader, roles, mapping, xy, (asked or crs, rows), srid)
    return rows_by_crs


def _in_axis_unit(reader: Columns, column: int, coordinates: Floats, crs: CRS) -> Floats:
    """Convert coordinates to the unit of the CRS, if their title gives another unit such as km."""
    title = reader.table.titles[column]
    metres_per_unit = units.factor(title.unit or "", "m", held=False)
    if not (metres_per_unit and crs.is_projected):
        return coordinates
    factor = metres_per_unit / crs.axis_info[0].unit_conversion_factor
    if abs(factor - 1) < 1e-4:  # the survey foot is a foot
        return coordinates
    reader.note(Note(f"Read '{title.text}' in {title.unit}."))
    return units.convert(coordinates, factor)


def _placed(
    reader: Columns,
    columns: tuple[int, int],
    rows: Integers,
    delivered: Floats,
    crs: CRS,
    srid: int,
    anywhere: bool,
    are_angles: bool,
) -> Floats:
    """The positions of some rows in the CRS `srid`. One that cannot be right is a fault, and is NaN."""
    table = reader.table
    is_titled_as_degrees = bool(re.match(r"(?i)lon|lng", table.header[columns[0]]))
    xy, faults = place(delivered, crs, srid, anywhere, are_angles or is_titled_as_degrees)
    xy = xy.copy()  # it may be `delivered` itself
    both_titles = " and ".join(table.header[column] for column in columns)
    for positions, cause, remedy in faults:
        first_position = ", ".join(table.cells[column].iloc[rows[positions[0]]] for column in columns)
        subject = f"({first_position}), like the others," if len(positions) > 1 else f"({first_position})"
        reader.ledger.add(reader.rows[rows[positions]], both_titles, f"{subject} " + cause, remedy)
        xy[positions] = np.nan
    return xy


def read_positions(reader: Columns, roles: dict[str, int], mapping: Mapping, srid: int | None) -> Positions:
    """Read the positions and transform them to the CRS `srid`. Without one, as in an inspection, no area is checked."""
    row_count, columns = len(reader.table), (roles["x"], roles["y"])
    stated = _stated_systems(reader, roles)
    # A file's own geographic CRS may be meant for other columns, so only that of the option speaks for degrees.
    stated_grid = next((crs for crs in stated.systems if crs and crs.is_projected), None)
    notation = _notation(reader, roles, parse_crs(mapping.crs) if mapping.crs else stated_grid)
    x, y = (_axis(reader, roles, axis, notation) for axis in (0, 1))
    delivered, are_angles = np.column_stack([x.coordinates, y.coordinates]), x.is_angle and y.is_angle
    for axis, column in enumerate(columns):
        is_missing = np.isnan(delivered[:, axis]) & reader.is_unblamed(column)
        reader.blame(is_missing, column, "the coordinate is missing.", "Fill it in, or remove the row.")
        reader.ledger.mark_unidentified(reader.rows[is_missing])
    xy = np.full(delivered.shape, np.nan)
    shift_m = np.full(row_count, np.nan)
    crs_names = np.full(row_count, None, object)
    for stated_crs, rows in _rows_by_crs(reader, roles, mapping, stated, delivered, srid):
        crs = stated_crs or (parse_crs(srid) if srid else None)
        if crs is None:
            xy[rows] = delivered[rows]
            continue
        crs_names[rows] = crs_name(crs)
        for axis, column in enumerate(columns):
            delivered[rows, axis] = _in_axis_unit(reader, column, delivered[rows, axis], crs)
        if crs.is_geographic and (delivered[rows] % 1 == 0).all():
            cause = "the positions are whole degrees, and so up to 100 km off."
            reader.note(Note.warning(cause, "Are their minutes missing?"))
        if srid is None:
            xy[rows] = reproject(delivered[rows], crs, _WORLD)
            continue
        xy[rows] = _placed(reader, columns, rows, delivered[rows], crs, srid, mapping.anywhere, are_angles)
        shift_m[rows], notes = datum_shift(np.where(np.isnan(xy[rows]), np.nan, delivered[rows]), crs, srid)
        for note in notes:
            reader.note(note)
    xy[np.isnan(delivered).any(axis=1)] = np.nan
    return Positions(xy, delivered, pd.Series(crs_names, dtype="str"), shift_m)
