"""Reading a column of UTM zones."""

import re

import numpy as np
import pandas as pd
from pyproj import CRS

from bis.errors import listing
from bis.formats.cells.angles import side_of
from bis.formats.cells.crs_names import ZONE, utm, zone_in, zone_of
from bis.formats.gis.positions import crs_name, in_area, parse_crs, reproject
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.columns import Columns
from bis.stats.arrays import Floats, Integers

Groups = list[tuple[CRS | None, Integers]]
"""Rows by their CRS, which is None where nothing gives one."""
_BAND_S_M = (3.5e6, 4.5e6)  # the northings of the latitude band S, from 32 to 40 degrees north


def _lands(xy: Floats, crs: CRS, srid: int) -> bool:
    return bool(in_area(reproject(xy[:20], crs, srid), srid).any())


def _zone_crs(text: str, side: str, datum: CRS, xy: Floats, srid: int | None) -> CRS | None:
    """The CRS of a zone's points. A letter may be a hemisphere or a latitude band, so S may mean either hemisphere."""
    found = ZONE.fullmatch(text)
    if found is None:
        return None
    number, letter = int(found[2]), found[3].upper()
    if found[1] or side == "S" or letter == "SOUTH" or "C" <= letter <= "M":
        return utm(datum, number, True)
    if side or letter not in ("", "S"):
        return utm(datum, number, False)
    if letter == "S" and not _BAND_S_M[0] < np.nanmedian(xy[:, 1]) < _BAND_S_M[1]:
        return utm(datum, number, True)
    home = zone_of(datum)
    likelier = home[1] if home else letter == "S"
    choices = [utm(datum, number, is_south) for is_south in (likelier, not likelier)]
    return next((crs for crs in choices if srid and _lands(xy, crs, srid)), choices[0])


def _are_utm(found: Groups, texts: pd.Series, xy: Floats, datum: CRS, srid: int | None) -> bool:
    """Whether a column `zone` holds UTM zones, and does not number the zones of a field."""
    zones = [(crs, rows) for crs, rows in found if crs]
    if home := zone_of(datum):
        return all(abs(zone[0] - home[0]) <= 3 for crs, _ in zones if (zone := zone_of(crs)))
    if srid is None:
        return bool(texts.str.contains("[A-Za-z]").all())
    return all(_lands(xy[rows], crs, srid) for crs, rows in zones)


def split_by_zone(
    reader: Columns,
    roles: dict[str, int],
    mapping: Mapping,
    xy: Floats,
    group: tuple[CRS | None, Integers],
    srid: int | None,
) -> Groups:
    """Split a group of rows by their UTM zones, if they have any. The group's own CRS gives the datum."""
    table, (crs, rows) = reader.table, group
    titled = None if mapping.crs else zone_in(table.header[roles["x"]])
    could_be_utm = (np.abs(xy[rows, 0] - 5e5) < 4.5e5).any() and not (table.has_geometry and roles["x"] == 0)
    if not (could_be_utm and (titled or "zone" in roles)):
        return [group]
    title = table.header[roles.get("zone", roles["x"])]
    is_certain = bool(mapping.zone or re.search("(?i)utm|mga", title))
    if crs and crs.is_projected and not zone_of(crs):
        if is_certain:
            reader.note(
                f"Warning: '{title}' names UTM zones, and the positions were read in {crs_name(crs)}, as asked."
            )
        return [group]
    own = parse_crs(srid) if srid else None
    datum = crs or (own if own and zone_of(own) else parse_crs(4326))
    texts = reader.text(roles["zone"]).iloc[rows] if "zone" in roles else pd.Series(titled, rows, "str")
    texts = texts.fillna(texts.dropna().iloc[0] if texts.nunique() == 1 else "")
    sides = reader.text(roles.get("y_side")).iloc[rows].fillna("").map(side_of)
    found: Groups = [
        (_zone_crs(text, side, datum, xy[rows[part]], srid), rows[part])
        for (text, side), part in pd.Series(rows).groupby([texts.to_numpy(), sides.to_numpy()]).indices.items()
    ]
    if not (is_certain or _are_utm(found, texts, xy, datum, srid)):
        reader.note(f"The column '{title}' was not taken for UTM zones. If it holds those, add --zone '{title}'.")
        return [group]
    for zone, part in found:
        if zone is None:
            reader.blame_cells(part, roles["zone"], "is not a UTM zone. Write it as 31N")
    names = list(dict.fromkeys(crs_name(zone) for zone, _ in found if zone))
    if mapping.crs and crs and crs.is_projected and names != [crs_name(crs)]:
        reader.note(
            f"Warning: --crs names {crs_name(crs)}, and '{title}' has the zones {listing(texts.unique())}. Each row "
            "was read in its own zone, on the datum of --crs. --zone '' puts them all in --crs."
        )
    else:
        reader.note(f"Read the positions in {listing(names)}, by the UTM zone in '{title}'.")
    return [(zone, part) for zone, part in found if zone]
