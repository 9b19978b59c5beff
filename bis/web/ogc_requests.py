"""The parameters of a request for OGC features: reading them, and describing them in OpenAPI."""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from bis.errors import listing
from bis.formats.gis.positions import box_in, parse_crs, reproject
from bis.stats.arrays import Floats
from bis.store.database import Database
from bis.store.products.gis_layers import Features, Wanted
from bis.web.access import RefusedError

CRS84 = "http://www.opengis.net/def/crs/OGC/1.3/CRS84"
USUAL_LIMIT = 1000
MOST = 10_000
_TEXT = {"type": "string"}
_PARAMETERS: dict[str, dict[str, Any]] = {
    "limit": {"type": "integer", "minimum": 1, "maximum": MOST, "default": USUAL_LIMIT},
    "offset": {"type": "integer", "minimum": 0},
    "after": {"type": "integer", "minimum": 0},
    "bbox": {"type": "array", "minItems": 4, "maxItems": 6, "items": {"type": "number"}},
    **dict.fromkeys(("bbox-crs", "crs", "datetime"), _TEXT),
    "f": {"type": "string", "enum": ["json", "geojson"]},
}


def uri_of(srid: int) -> str:
    """The OGC's name for an EPSG code."""
    return f"http://www.opengis.net/def/crs/EPSG/0/{srid}"


@dataclass(frozen=True)
class Crs:
    """A CRS that is offered. The standard wants its own order of axes, which may have the northing first."""

    uri: str
    srid: int

    @classmethod
    def offered(cls, srid: int) -> dict[str, "Crs"]:
        """By their names, those of a database in this CRS."""
        return {CRS84: cls(CRS84, 4326)} | {uri_of(code): cls(uri_of(code), code) for code in (srid, 4326, 3857)}

    @property
    def axes(self) -> slice:
        """What turns x and y into its own order, or back."""
        first, second = (axis.direction for axis in parse_crs(self.srid).axis_info[:2])
        has_northing_first = (first, second) == ("north", "east") and self.uri != CRS84
        return slice(None, None, -1 if has_northing_first else 1)

    def written(self, xy: Floats, srid: int) -> Floats:
        """Positions (n, 2) in the database's CRS, as this one has them."""
        return reproject(xy, srid, self.srid)[:, self.axes]


@dataclass(frozen=True)
class Asked:
    """A request that has been checked."""

    wanted: Wanted
    crs: Crs
    limit: int
    offset: int
    after: int

    @classmethod
    def of(cls, query: Mapping[str, str], features: Features, database: Database) -> "Asked":
        """A parameter that is unknown or cannot be read is refused with the status 400."""
        columns = filterable(features)
        systems = Crs.offered(database.srid)
        if strange := [name for name in query if name not in _PARAMETERS and name not in columns]:
            known = listing([*_PARAMETERS, *columns], 60)
            raise RefusedError(400, f"There is no parameter '{strange[0]}' here.", f"These are known: {known}.")

        def read(name: str, parse: Any, default: Any, form: str) -> Any:
            try:
                return parse(query[name]) if name in query else default
            except (ValueError, KeyError, OverflowError):
                raise RefusedError(400, f"{name} cannot be '{query[name]}'.", f"Give {form}.") from None

        crs = read("crs", systems.__getitem__, systems[CRS84], listing(systems))
        box_crs = read("bbox-crs", systems.__getitem__, systems[CRS84], listing(systems))
        read("f", _PARAMETERS["f"]["enum"].index, None, "json")  # only checked, as all its choices mean the same
        box = read("bbox", lambda text: _box(text, box_crs), None, "its lowest corner and then its highest, by commas")
        wanted = Wanted(
            {name: read(name, _TYPES[kind], None, f"a {kind}") for name, kind in columns.items() if name in query},
            box and _inside(box, box_crs, features.bounds(database), database.srid),
            read("datetime", _days, None, "a date as 2018-04-12, or two with / between them and .. for an open end"),
        )
        return cls(
            wanted,
            crs,
            limit=read("limit", lambda text: min(_whole(text, 1), MOST), USUAL_LIMIT, "a whole number from 1"),
            offset=read("offset", _whole, 0, "a whole number"),
            after=read("after", _whole, 0, "a whole number"),
        )


def _whole(text: str, least: int = 0) -> int:
    if not least <= int(text) < 2**63:
        raise ValueError(text)
    return int(text)


def _number(text: str) -> float:
    if not math.isfinite(float(text)):
        raise ValueError(text)
    return float(text)


def _text(text: str) -> str:
    if "\0" in text:
        raise ValueError(text)
    return text


_TYPES = {"text": _text, "number": _number, "integer": int, "boolean": {"true": True, "false": False}.__getitem__}


def filterable(features: Features) -> dict[str, str]:
    """The columns that a request can filter by, with their types."""
    return {name: kind for name, kind in features.columns.items() if name not in _PARAMETERS}


def _days(text: str) -> tuple[datetime.date, datetime.date]:
    """The first and the last day of a moment or a period."""
    first, last = text.split("/") if "/" in text else (text, text)
    start = _day(first, if_open=datetime.date.min)
    end = _day(last, if_open=datetime.date.max)
    if start > end:
        raise ValueError(text)
    return start, end


def _day(text: str, if_open: datetime.date) -> datetime.date:
    return if_open if text in ("", "..") else datetime.datetime.fromisoformat(text).date()


def _box(text: str, crs: Crs) -> list[float]:
    """Left, bottom, right and top. In degrees the left may be the greater, for a box across the 180th meridian."""
    corners = np.array([*map(_number, text.split(","))]).reshape(2, -1)
    if corners.shape[1] not in (2, 3):
        raise ValueError(text)
    left, bottom, right, top = corners[:, :2][:, crs.axes].ravel().tolist()
    if bottom > top or (left > right and crs.srid != 4326):
        raise ValueError(text)
    return [left, bottom, right, top]


def _inside(box: Sequence[float], crs: Crs, bounds: Sequence[float] | None, srid: int) -> bytes:
    """The box in the database's CRS. It is first cut to the features' bounds, as no projection holds the world."""

    def shape_of(left: float, bottom: float, right: float, top: float) -> Any:
        spans = [(left, right)] if left <= right else [(left, 180), (-180, right)]
        # A hull, and not a polygon, so that a box without width or height is a valid line or point.
        corners = [[[west, bottom], [east, bottom], [east, top], [west, top]] for west, east in spans]
        return shapely.union_all(shapely.convex_hull(shapely.multipoints(corners)))

    shape = shape_of(*box)
    if crs.srid != srid and bounds:
        with_margin = np.array(bounds) + np.array([-1, -1, 1, 1]) * 100
        shape &= shape_of(*box_in(with_margin.tolist(), srid, crs.srid))
        if shape.length:  # its straight sides are curves in the other CRS
            shape = shapely.segmentize(shape, shape.length / 2000)
        if not shape.is_empty:
            shape = shapely.transform(shape, lambda xy: reproject(xy, crs.srid, srid))
    return bytes(shapely.to_wkb(shapely.set_srid(shape, srid), include_srid=True))


def openapi(root: str, collections: Sequence[Features]) -> dict[str, Any]:
    """The description of the service, in OpenAPI 3.0."""

    def path(summary: str, parameters: Mapping[str, Any], *in_path: str) -> dict[str, Any]:
        listed = [{"name": name, "in": "path", "required": True, "schema": _TEXT} for name in in_path]
        listed += [
            {"name": name, "in": "query", "explode": False, "schema": schema} for name, schema in parameters.items()
        ]
        answers = {"200": {"description": summary}, "4XX": {"description": "A refusal, with its reason"}}
        return {"get": {"summary": summary, "parameters": listed, "responses": answers}}

    paths = {name: path(name.strip("/") or "The landing page", {}) for name in ("/", "/conformance", "/collections")}
    for features in collections:
        filters = {name: {"type": kind.replace("text", "string")} for name, kind in filterable(features).items()}
        paths[f"/collections/{features.name}"] = path("The collection", {})
        paths[f"/collections/{features.name}/items"] = path("A page of features", _PARAMETERS | filters)
        paths[f"/collections/{features.name}/items/{{featureId}}"] = path("One feature", {"crs": _TEXT}, "featureId")
    return {
        "openapi": "3.0.3",
        "info": {"title": "bis", "version": "1"},
        "servers": [{"url": root}],
        "security": [{"login": []}],
        "components": {"securitySchemes": {"login": {"type": "http", "scheme": "basic"}}},
        "paths": paths,
    }
