"""Reading each row's position, in the CRS given by an option, by the file, or else by the database."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyproj import CRS

from bis.errors import listing
from bis.formats.cells.angles import IS_ANGLE, parse_angle, side_of
from bis.formats.cells.crs_names import crs_in, zone_in
from bis.formats.cells.numbers import CellError, faults_by_text
from bis.formats.cells.titles import read_title
from bis.formats.gis.datums import datum_shift
from bis.formats.gis.positions import could_be_degrees, crs_name, parse_crs, place, reproject
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.zones import Groups, split_by_zone
from bis.formats.tables.columns import Columns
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


def _joined_angles(reader: Columns, columns: list[int]) -> pd.Series:
    """Degrees, minutes and perhaps seconds from their columns, as one text, with any hemisphere that they name."""
    texts = [reader.text(column) for column in columns]
    degrees, minutes, *seconds = (text.str.replace(r"[^-−\d.,]|\.0+$", "", regex=True) for text in texts)
    reader.blame((degrees.notna() & minutes.isna()).to_numpy(), columns[1], "the minutes are missing. Fill them in")
    reader.note(f"Read {listing(reader.table.header[each] or 'the next' for each in columns)} as one angle.")
    letters = (text.str.replace("[^NSEW]", "", regex=True) for text in texts)
    joined = (degrees + " " + minutes).str.cat([*seconds, *letters], " ", na_rep="")
    return joined.str.strip().mask(minutes.isna() | degrees.isna())


def _coordinate(reader: Columns, roles: dict[str, int], axis: int) -> Floats:
    """One axis as it was delivered, with angles as decimal degrees."""
    name = "xy"[axis]
    column, parts = roles[name], [roles[role] for role in (f"{name}_minutes", f"{name}_seconds") if role in roles]
    cells = _joined_angles(reader, [column, *parts]) if parts else reader.text(column)
    sides = reader.text(roles.get(f"{name}_side"))
    if titled := _SOUTH_OR_WEST.search(reader.table.header[column]):
        sides = sides.fillna(side_of(titled[1]))
    first = cells.head(5000)
    are_metres = not parts and first.str.fullmatch(r"\d{4,}(?:[.,]\d+)?|\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?").any()
    if are_metres or not (parts or sides.notna().any() or first.str.contains(IS_ANGLE).any()):
        return reader.numbers(column, "m")
    codes, distinct = pd.factorize(cells + " " + sides.mask(cells.str.contains("[NSEW]")).fillna(""))
    angles, problems = np.full(len(distinct) + 1, np.nan), {}  # the last is for the empty cells, whose code is -1
    for index, text in enumerate(distinct):
        try:
            angles[index] = parse_angle(text, axis)
        except CellError as error:
            problems[index] = error
    for positions, cause, remedy in faults_by_text(codes, pd.Series(distinct).str.strip(), problems):
        reader.blame(positions, column, cause, remedy)
    return angles[codes]


def _stated(reader: Columns, roles: dict[str, int]) -> tuple[list[CRS | None], Integers, str]:
    """The CRSs that the file states, the index of each row's CRS among them, and where the file states them."""
    table, none = reader.table, np.zeros(len(reader.table), int)
    if table.crs and table.has_geometry and roles["x"] == 0:
        return [parse_crs(table.crs)], none, table.name
    titles = [table.header[roles[axis]] for axis in "xy"]
    preamble = "".join(re.findall(r"(?i)epsg[ :]*\d+", table.preamble)[:1])
    for text in [*titles, *([] if "crs" in roles else [preamble])]:
        if code := crs_in(text):
            return [parse_crs(code)], none, f"'{text}'"
    if "crs" not in roles:
        return [None], none, ""
    codes, distinct = pd.factorize(reader.text(roles["crs"]))
    found = [crs_in(text, alone=True) for text in distinct]
    codes = np.where(codes < 0, 0 if len(found) == 1 else len(found), codes)
    systems = [parse_crs(code) if code else None for code in [*found, None]]
    return systems, codes, f"the column '{table.header[roles['crs']]}'"


def _systems(reader: Columns, roles: dict[str, int], mapping: Mapping, xy: Floats, srid: int | None) -> Groups:
    """The rows by their CRS, which is None if nothing gives one."""
    asked = parse_crs(mapping.crs) if mapping.crs else None
    systems, codes, source = _stated(reader, roles)
    found = []
    for rows in groups(codes):
        own = systems[codes[rows[0]]]
        if own and own.is_geographic and not could_be_degrees(xy[rows]).any() and source != reader.table.name:
            has_zone = "zone" in roles or zone_in(reader.table.header[roles["x"]])
            own = own if has_zone and not asked else None  # it names the datum alone, or is meant for other columns
        elif source and own is None and not asked:
            reader.blame_cells(rows, roles["crs"], "is not a CRS that bis knows. Write an EPSG code, or give --crs")
            continue
        if own and asked and not asked.equals(own, ignore_axis_order=True):
            reader.note(
                f"Warning: {source} says {crs_name(own)}, and the positions were read in {crs_name(asked)}, as asked."
            )
        elif own and not asked and source != reader.table.name:
            reader.note(f"Took {crs_name(own)} from {source}.")
        found += split_by_zone(reader, roles, mapping, xy, (asked or own, rows), srid)
    return found


def _in_axis_unit(reader: Columns, column: int, values: Floats, crs: CRS) -> Floats:
    """Convert coordinates to the unit of the CRS, if their title gives another unit such as km."""
    title = reader.table.header[column]
    metres = units.factor(read_title(title).unit or "", "m", held=False)
    by = metres / crs.axis_info[0].unit_conversion_factor if metres and crs.is_projected else 1
    if abs(by - 1) < 1e-4:  # the survey foot is a foot
        return values
    reader.note(f"Read '{title}' in {read_title(title).unit}.")
    return units.convert(values, by)


def read_positions(reader: Columns, roles: dict[str, int], mapping: Mapping, srid: int | None) -> Positions:
    """Read the positions and transform them to the CRS `srid`. Without one, as in `bis inspect`, no area is checked."""
    table, columns = reader.table, (roles["x"], roles["y"])
    delivered = np.column_stack([_coordinate(reader, roles, axis) for axis in (0, 1)])
    for axis, column in enumerate(columns):
        is_missing = np.isnan(delivered[:, axis]) & reader.is_unblamed(column)
        reader.blame(is_missing, column, "the coordinate is missing. Fill it in, or remove the row")
    xy, shift_m = np.full(delivered.shape, np.nan), np.full(len(table), np.nan)
    names = pd.Series(np.nan, range(len(table)), "str")
    for found, rows in _systems(reader, roles, mapping, delivered, srid):
        crs = found or (parse_crs(srid) if srid else None)
        if crs is None:
            xy[rows] = delivered[rows]
            continue
        names.iloc[rows] = crs_name(crs)
        for axis, column in enumerate(columns):
            delivered[rows, axis] = _in_axis_unit(reader, column, delivered[rows, axis], crs)
        if crs.is_geographic and (delivered[rows] % 1 == 0).all():
            reader.note("Warning: the positions are whole degrees, and so up to 100 km off. Are their minutes missing?")
        if srid is None:
            xy[rows] = reproject(delivered[rows], crs, _WORLD)
            continue
        in_degrees = bool(re.match(r"(?i)lon|lng", table.header[columns[0]])) or "x_minutes" in roles
        xy[rows], faults = place(delivered[rows], crs, srid, mapping.anywhere, in_degrees)
        for positions, reason, *remedy in faults:
            first = ", ".join(table.cells[column].iloc[rows[positions[0]]] for column in columns)
            more = ", like the others," if len(positions) > 1 else ""
            where = " and ".join(table.header[column] for column in columns)
            reader.ledger.add(reader.rows[rows[positions]], where, f"({first}){more} " + reason, *remedy)
            xy[rows[positions]] = np.nan
        shift_m[rows], notes = datum_shift(np.where(np.isnan(xy[rows]), np.nan, delivered[rows]), crs, srid)
        table.notes += [note for note in notes if note not in table.notes]
    xy[np.isnan(delivered).any(axis=1)] = np.nan
    return Positions(xy, delivered, names, shift_m)
