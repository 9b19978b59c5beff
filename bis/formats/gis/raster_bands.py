"""Choosing one of the variables of a raster file, and one of its bands."""

import datetime
import re
from pathlib import Path
from typing import Any

from bis.errors import ChoiceError, listing
from bis.messages import Option

_COORDINATES = re.compile(r"_(?:bnds|bounds)$|^(?:lat|lon)(?:g?itude)?$")
_TIME_UNIT = re.compile(
    r"(?P<step>days|hours|minutes|seconds) since "
    r"(?P<year>\d{4})-(?P<month>\d\d?)-(?P<day>\d\d?)(?:[ T](?P<hour>\d\d?))?"
)
_GREGORIAN_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
_LAST_JULIAN_YEAR = 1582


def chosen_variable(path: Path, source: Any, asked: str | None) -> str | None:
    """GDAL's name for a variable of a NetCDF file or a raster of a GeoPackage. None if `source` is that already."""
    subdatasets = {}
    for subdataset in [] if source.count else source.subdatasets:
        name = subdataset.rpartition(":")[2].lstrip("/")
        if not _COORDINATES.search(name):
            subdatasets[name] = subdataset
    if asked in subdatasets or (asked is None and len(subdatasets) == 1):
        return str(subdatasets[asked or next(iter(subdatasets))])
    only_variable = source.tags(1).get("NETCDF_VARNAME") if source.count else None
    if subdatasets or asked not in (None, only_variable):
        names = list(subdatasets) or [only_variable or "none"]
        remedy = "Choose one with " + Option("variable") + "."
        raise ChoiceError(f"{path.name} has the variables {listing(names, 30)}.", remedy, "variable", names)
    return None


def chosen_band(path: Path, source: Any, asked: int | str | None) -> int:
    """The number of the band that is asked for by its number, its name or the start of its date."""
    bands = [band for band, colour in zip(source.indexes, source.colorinterp, strict=True) if colour.name != "alpha"]
    if asked is None and len(bands) == 1:
        return int(bands[0])
    if str(asked) in map(str, source.indexes):
        return int(asked or 0)
    names = {band: _band_name(source, band) for band in bands}
    matching = [band for band, name in names.items() if name.lower() == str(asked).lower()]
    matching = matching or [band for band, name in names.items() if name.startswith((f"{asked}-", f"{asked}T"))]
    if len(matching) == 1:
        return int(matching[0])
    choices = matching or bands
    shown = listing((f"{band} ({names[band]})" if names[band] else band for band in choices), 30)
    remedy = "Choose one with " + Option("band") + ", by its number, name or date."
    raise ChoiceError(f"{path.name} has the bands {shown or 'none'}.", remedy, "band", list(map(str, choices)))


def _band_name(source: Any, band: int) -> str:
    """A band's description, or its time and depth in a NetCDF file."""
    positions = [
        _position_on_axis(source, tag.removeprefix("NETCDF_DIM_"), number)
        for tag, number in source.tags(band).items()
        if tag.startswith("NETCDF_DIM_")
    ]
    return ", ".join(positions) or source.descriptions[band - 1] or ""


def _position_on_axis(source: Any, axis: str, number: str) -> str:
    """A date if the axis counts time in our calendar, and else the number with its unit."""
    unit, calendar = (source.tags().get(f"{axis}#{fact}", "") for fact in ("units", "calendar"))
    since = _TIME_UNIT.match(unit)
    if since and int(since["year"]) > _LAST_JULIAN_YEAR and calendar.lower() in _GREGORIAN_CALENDARS:
        start = datetime.datetime(int(since["year"]), int(since["month"]), int(since["day"]), int(since["hour"] or 0))
        moment = start + datetime.timedelta(**{since["step"]: float(number)})
        return moment.isoformat().removesuffix("T00:00:00")
    return f"{axis} {number} {unit}".strip()
