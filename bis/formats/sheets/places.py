"""Reading each row's position, in the CRS that the option, the file or the database gives it."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyproj import CRS

from bis.errors import listing
from bis.formats import units
from bis.formats.angles import IS_ANGLE, parse_angle, side_of
from bis.formats.columns import Columns
from bis.formats.datums import datum_shift
from bis.formats.numbers import CellError, faults_by_text
from bis.formats.positions import could_be_degrees, crs_name, in_area, parse_crs, place, reproject
from bis.formats.sheets.mapping import Mapping
from bis.formats.systems import ZONE, crs_in, utm, zone_in, zone_of
from bis.formats.titles import read_title
from bis.stats.arrays import Floats, Integers, groups

_WORLD = 4087  # equidistant, for telling positions apart when there is no database


@dataclass(frozen=True)
class Positions:
    """Each row's position (n, 2) in the database's CRS and as delivered, its CRS, and the error of its datum shift."""

    xy: Floats
    delivered: Floats
    crs: pd.Series
    shift_m: Floats


def _coordinate(reader: Columns, roles: dict[str, int], axis: int) -> Floats:
    """One axis as it was delivered, with angles as decimal degrees."""
    name = "xy"[axis]
    column, parts = roles[name], [roles[role] for role in (f"{name}_minutes", f"{name}_seconds") if role in roles]
    cells, title = reader.text(column), reader.table.header[column]
    titled = re.search(r"(?i)(?:°|deg(?:rees)?|\(|l(?:at|on)[a-z]*[ _]) ?(s|w|south|west)\)?$", title)
    side = side_of(titled[1]) if titled else ""
    has_sides = f"{name}_side" in roles and not cells.str.match(r"\d{4}").any()
    if not (parts or side or has_sides or cells.head(5000).str.contains(IS_ANGLE).any()):
        return reader.numbers(column, "m")
    if cells.str.match(r"\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?$").any():  # metres, with their thousands grouped
        return reader.numbers(column, "m")
    sides = reader.text(roles[f"{name}_side"]).fillna("") if has_sides else pd.Series(side, cells.index, "str")
    texts = [cells, *(reader.text(part) for part in parts)]
    for text in texts if parts else ():
        sides = sides.mask(sides == "", text.str.extract("([NSEW])", expand=False).fillna(""))
    if parts:
        degrees, *rest = (text.str.replace(r"[^-−\d.,]|\.0+$", "", regex=True) for text in texts)
        reader.blame((degrees.notna() & rest[0].isna()).to_numpy(), parts[0], "the minutes are missing. Fill them in")
        cells = degrees + " " + rest[0] + (" " + rest[1].fillna("") if rest[1:] else "")
        reader.note(
            f"Read {listing(reader.table.header[each] or 'the next' for each in (column, *parts))} as one angle."
        )
    codes, distinct = pd.factorize((cells + " " + sides.mask(cells.str.contains("[NSEW]"), "")).str.strip())
    angles, problems = np.full(len(distinct) + 1, np.nan), {}
    for index, text in enumerate(distinct):
        try:
            angles[index] = parse_angle(text, axis)
        except CellError as error:
            problems[index] = str(error)
    for positions, message in faults_by_text(codes, pd.Series(distinct), problems):
        reader.blame(positions, column, message)
    return angles[codes]


def _stated(reader: Columns, roles: dict[str, int]) -> tuple[list[CRS | None], Integers, str]:
    """The CRSs that the file states, the one of each row, and where it says so."""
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


def _zone(text: str, datum: CRS, xy: Floats, side: str, srid: int | None) -> CRS | None:
    """The CRS of a zone. Its letter is a hemisphere or a band of latitude, so S, like none, is settled by the place."""
    found = ZONE.fullmatch(text)
    if found is None:
        return None
    letter = side or found[3][:1].upper()
    is_south = bool(found[1]) or (letter < "N" if letter else None)
    if side or found[3].lower() == "south":
        is_south = letter == "S"
    elif not found[1] and letter in ("", "S"):
        could_be_north = not letter or 3.5e6 < np.nanmedian(xy[:, 1]) < 4.5e6
        choices = [False, True] if could_be_north else [True]
        if len(choices) > 1 and srid:
            lands = [
                in_area(reproject(xy[:20], utm(datum, int(found[2]), south), srid), srid).any() for south in choices
            ]
            choices = [south for south, landed in zip(choices, lands, strict=True) if landed] or choices
        is_south = choices[0] if len(choices) == 1 else (zone_of(datum) or (0, letter == "S"))[1]
    return utm(datum, int(found[2]), bool(is_south))


def _in_zones(
    reader: Columns,
    roles: dict[str, int],
    mapping: Mapping,
    xy: Floats,
    crs: CRS | None,
    rows: Integers,
    srid: int | None,
) -> list[tuple[CRS | None, Integers]]:
    """The rows by their UTM zones, if they have any. `crs` is what is known so far, and gives the datum."""
    table, eastings = reader.table, xy[rows, 0]
    titled = None if mapping.crs else zone_in(table.header[roles["x"]])
    if (
        not (titled or "zone" in roles)
        or not (np.abs(eastings - 5e5) < 4.5e5).any()
        or (table.has_geometry and not roles["x"])
    ):
        return [(crs, rows)]
    title = table.header[roles.get("zone", roles["x"])]
    texts = reader.text(roles["zone"]).iloc[rows] if "zone" in roles else pd.Series(titled, rows, "str")
    is_certain = bool(mapping.zone or titled or re.search("(?i)utm|mga", title))
    if crs and crs.is_projected and not zone_of(crs):
        if is_certain:
            reader.note(
                f"Warning: '{title}' names UTM zones, and the positions were read in {crs_name(crs)}, as asked."
            )
        return [(crs, rows)]
    own = parse_crs(srid) if srid else None
    datum = crs or (own if own and zone_of(own) else parse_crs(4326))
    sides = reader.text(roles.get("y_side")).iloc[rows].fillna("").map(lambda text: text and side_of(text))
    texts = texts.fillna(texts.dropna().iloc[0] if texts.nunique() == 1 else "")
    found = [
        (_zone(text, datum, xy[rows[part]], side, srid), rows[part])
        for (text, side), part in pd.Series(rows).groupby([texts.to_numpy(), sides.to_numpy()]).indices.items()
    ]
    if not is_certain:  # a column `zone` may as well number the zones of a field
        home = zone_of(datum)
        is_near = [
            abs((zone_of(each) or (0,))[0] - home[0]) <= 3 if home
            else in_area(reproject(xy[part[:20]], each, srid), srid).any() if srid
            else bool(texts.str.contains("[A-Za-z]").all())
            for each, part in found if each
        ]  # fmt: skip
        if not all(is_near) or (not home and srid and not crs and in_area(xy[rows], srid).all()):
            reader.note(f"The column '{title}' was not taken for UTM zones. If it holds those, add --zone '{title}'.")
            return [(crs, rows)]
    for each, part in found:
        reader.blame_cells(part[: len(part) * (each is None)], roles.get("zone", 0), "is no UTM zone. Write it as 31N")
    names = [crs_name(each) for each, _ in found if each]
    if mapping.crs and crs and crs.is_projected and set(names) != {crs_name(crs)}:
        reader.note(
            f"Warning: --crs names {crs_name(crs)}, and '{title}' has the zones {listing(texts.unique())}. Each row was "
            "read in its own zone, on the datum of --crs. --zone '' puts them all in --crs."
        )
    else:
        reader.note(f"Read the positions in {listing(dict.fromkeys(names))}, by the UTM zone in '{title}'.")
    return [(each, part) for each, part in found if each]


def _systems(
    reader: Columns, roles: dict[str, int], mapping: Mapping, xy: Floats, srid: int | None
) -> list[tuple[CRS | None, Integers]]:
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
            reader.blame_cells(rows, roles["crs"], "is no CRS that bis knows. Write an EPSG code, or give --crs")
            continue
        if own and asked and not asked.equals(own, ignore_axis_order=True):
            reader.note(
                f"Warning: {source} says {crs_name(own)}, and the positions were read in {crs_name(asked)}, as asked."
            )
        elif own and not asked and source != reader.table.name:
            reader.note(f"Took {crs_name(own)} from {source}.")
        found += _in_zones(reader, roles, mapping, xy, asked or own, rows, srid)
    return found


def _in_axis_unit(reader: Columns, column: int, values: Floats, crs: CRS) -> Floats:
    """Coordinates whose title gives another length than that of the CRS, such as km."""
    title = reader.table.header[column]
    metres = units.factor(read_title(title).unit or "", "m", held=False)
    by = metres / crs.axis_info[0].unit_conversion_factor if metres and crs.is_projected else 1
    if abs(by - 1) < 1e-4:  # the survey foot is a foot
        return values
    reader.note(f"Read '{title}' in {read_title(title).unit}.")
    return units.convert(values, by)


def read_positions(reader: Columns, roles: dict[str, int], mapping: Mapping, srid: int | None) -> Positions:
    """The positions in the CRS `srid`. Without one, as for `bis inspect`, they are not checked against any area."""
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
        for positions, reason in faults:
            first = ", ".join(table.cells[column].iloc[rows[positions[0]]] for column in columns)
            more = ", like the others," if len(positions) > 1 else ""
            where = " and ".join(table.header[column] for column in columns)
            reader.ledger.add(reader.rows[rows[positions]], where, f"({first}){more} {reason}")
            xy[rows[positions]] = np.nan
        shift_m[rows], notes = datum_shift(np.where(np.isnan(xy[rows]), np.nan, delivered[rows]), crs, srid)
        table.notes += [note for note in notes if note not in table.notes]
    xy[np.isnan(delivered).any(axis=1)] = np.nan
    return Positions(xy, delivered, names, shift_m)
