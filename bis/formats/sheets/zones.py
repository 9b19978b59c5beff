"""Reading a column of UTM zones."""

import re

import numpy as np
import pandas as pd
from pyproj import CRS

from bis.errors import listing
from bis.formats.cells.angles import side_of
from bis.formats.cells.crs_names import UTM_FALSE_EASTING_M, ZONE, utm, zone_in, zone_of
from bis.formats.gis.positions import crs_name, in_area, parse_crs, reproject
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.columns import Columns
from bis.messages import AddOption, Note, Option
from bis.stats.arrays import Floats, Integers

Groups = list[tuple[CRS | None, Integers]]
"""Rows by their CRS, which is None where nothing gives one."""
_BAND_S_M = (3.5e6, 4.5e6)  # the northings of the latitude band S, from 32 to 40 degrees north
_WIDEST_HALF_ZONE_M = 4.5e5
_MOST_ZONES_AWAY = 3


def _lands(xy: Floats, crs: CRS, srid: int) -> bool:
    """Whether any of the first points lies in the database's area, if it is in this CRS."""
    return bool(in_area(reproject(xy[:20], crs, srid), srid).any())


def _zone_crs(text: str, side: str, datum: CRS, xy: Floats, srid: int | None) -> CRS | None:
    """The CRS of a zone's points. A letter may be a hemisphere or a latitude band, so S may mean either hemisphere."""
    zone = ZONE.fullmatch(text)
    if zone is None:
        return None
    minus, number, letter = zone[1], int(zone[2]), zone[3].upper()
    is_southern_band = "C" <= letter <= "M"
    if minus or side == "S" or letter == "SOUTH" or is_southern_band:
        return utm(datum, number, True)
    if side or letter not in ("", "S"):
        return utm(datum, number, False)
    if letter == "S" and not _BAND_S_M[0] < np.nanmedian(xy[:, 1]) < _BAND_S_M[1]:
        return utm(datum, number, True)
    home_zone = zone_of(datum)
    is_likelier_south = home_zone.is_south if home_zone else letter == "S"
    likelier_first = [utm(datum, number, is_south) for is_south in (is_likelier_south, not is_likelier_south)]
    return next((crs for crs in likelier_first if srid and _lands(xy, crs, srid)), likelier_first[0])


def _are_utm(rows_by_zone: Groups, texts: pd.Series, xy: Floats, datum: CRS, srid: int | None) -> bool:
    """Whether a column `zone` holds UTM zones, and does not number the zones of a field."""
    readable = [(crs, rows) for crs, rows in rows_by_zone if crs]
    if home_zone := zone_of(datum):
        zones = [zone_of(crs) for crs, _ in readable]
        return all(abs(zone.number - home_zone.number) <= _MOST_ZONES_AWAY for zone in zones if zone)
    if srid is None:
        return bool(texts.str.contains("[A-Za-z]").all())
    return all(_lands(xy[rows], crs, srid) for crs, rows in readable)


def _rows_by_zone(
    texts: pd.Series, sides: pd.Series, rows: Integers, datum: CRS, xy: Floats, srid: int | None
) -> Groups:
    """Some rows by the CRS of their zone's text and hemisphere, which is None if the text is no zone."""
    rows_by_zone = []
    for positions in pd.Series(rows).groupby([texts.to_numpy(), sides.to_numpy()]).indices.values():
        first, zone_rows = positions[0], rows[positions]
        rows_by_zone.append((_zone_crs(texts.iloc[first], sides.iloc[first], datum, xy[zone_rows], srid), zone_rows))
    return rows_by_zone


def split_by_zone(
    reader: Columns,
    roles: dict[str, int],
    mapping: Mapping,
    xy: Floats,
    group: tuple[CRS | None, Integers],
    srid: int | None,
) -> Groups:
    """Split a group of rows by their UTM zones, if they have any. The group's own CRS gives the datum."""
    table = reader.table
    crs, rows = group
    zone_in_title = None if mapping.crs else zone_in(table.header[roles["x"]])
    has_utm_eastings = (np.abs(xy[rows, 0] - UTM_FALSE_EASTING_M) < _WIDEST_HALF_ZONE_M).any()
    is_geometry = table.has_geometry and roles["x"] == 0
    if is_geometry or not has_utm_eastings or not (zone_in_title or "zone" in roles):
        return [group]
    title = table.header[roles.get("zone", roles["x"])]
    is_certain = bool(mapping.zone or re.search("(?i)utm|mga", title))
    if crs and crs.is_projected and not zone_of(crs):
        if is_certain:
            cause = f"'{title}' names UTM zones, and the positions were read in {crs_name(crs)}, as asked."
            reader.note(Note.warning(cause))
        return [group]

    datum = crs or _default_datum(srid)
    texts = reader.text(roles["zone"]).iloc[rows] if "zone" in roles else pd.Series(zone_in_title, rows, "str")
    texts = texts.fillna(texts.dropna().iloc[0] if texts.nunique() == 1 else "")  # one zone may be written only once
    sides = reader.text(roles.get("y_side")).iloc[rows].fillna("").map(side_of)
    rows_by_zone = _rows_by_zone(texts, sides, rows, datum, xy, srid)
    if not (is_certain or _are_utm(rows_by_zone, texts, xy, datum, srid)):
        remedy = "If it holds those, " + AddOption("zone", title) + "."
        reader.note(Note(f"The column '{title}' was not taken for UTM zones.", remedy))
        return [group]
    for zone_crs, zone_rows in rows_by_zone:
        if zone_crs is None:
            reader.blame_cells(zone_rows, roles["zone"], "is not a UTM zone.", "Write it as 31N.")
    names = list(dict.fromkeys(crs_name(zone_crs) for zone_crs, _ in rows_by_zone if zone_crs))
    if mapping.crs and crs and crs.is_projected and names != [crs_name(crs)]:
        option = Option("crs")
        conflict = option + f" names {crs_name(crs)}, and '{title}' has the zones {listing(texts.unique())}."
        outcome = " Each row was read in its own zone, on the datum of " + option + "."
        reader.note(Note.warning(conflict + outcome, Option("zone", "") + " puts them all in " + option + "."))
    else:
        reader.note(Note(f"Read the positions in {listing(names)}, by the UTM zone in '{title}'."))
    return [(zone_crs, zone_rows) for zone_crs, zone_rows in rows_by_zone if zone_crs]


def _default_datum(srid: int | None) -> CRS:
    """The database's CRS if that is a UTM zone, and else WGS 84."""
    if srid and zone_of(parse_crs(srid)):
        return parse_crs(srid)
    return parse_crs(4326)
