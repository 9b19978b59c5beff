"""OGC API Features, parts 1 (Core) and 2 (CRS), and rasters as web tiles. Every query runs under the user's login."""

import html
from contextlib import suppress
from typing import Any
from urllib.parse import quote, urlencode

import numpy as np
import shapely
from fastapi import APIRouter, Request, Response

from bis.errors import ForbiddenError
from bis.formats.gis.positions import box_in
from bis.soil.credits import in_full
from bis.store.database import Database
from bis.store.field.survey_records import product_credits, survey_credits
from bis.store.products.gis_layers import FIELD_LAYERS, Feature, Features, Layer, Wanted, product_layers
from bis.store.products.product_versions import Version
from bis.web import ogc_requests
from bis.web.access import RefusedError
from bis.web.ogc_requests import CRS84, Asked, Crs
from bis.web.proxy import FORWARDED_HOST
from bis.web.routing import Answer, UserDatabase
from bis.web.web_tiles import PAINTER

router = APIRouter(prefix="/ogc", include_in_schema=False)
Document = dict[str, Any]
_JSON, _GEOJSON, _OPENAPI = "application/json", "application/geo+json", "application/vnd.oai.openapi+json;version=3.0"
_CONFORMANCE = "http://www.opengis.net/spec/ogcapi-features-{}"
_CLASSES = (
    "1/1.0/conf/core",
    "1/1.0/conf/oas30",
    "1/1.0/conf/geojson",
    "2/1.0/conf/crs",
    "3/1.0/conf/queryables",
    "3/1.0/conf/queryables-query-parameters",
)
_SCHEMA, _RELATION = "application/schema+json", "http://www.opengis.net/def/rel/ogc/1.0/{}"
_JSON_TYPES = {"text": "string"}
_ABOUT = {
    "sites": "The sites of all surveys.",
    "observations": "What is known of a property at a site, depth and date.",
    "horizons": "The layers of each profile.",
}


def _root(request: Request) -> str:
    return f"{request.scope['scheme']}://{request.scope.get(FORWARDED_HOST) or request.headers['host']}/ogc"


def _link(relation: str, address: str, media_type: str = _JSON) -> Document:
    return {"rel": relation, "href": address, "type": media_type}


def _id(name: str) -> str:
    """A path cannot have a product's slash, so `peat/areas` is `peat:areas`."""
    return name.replace("/", ":")


def _layer(database: Database, name: str, *kinds: str) -> Layer:
    could_be_a_name = "\0" not in name  # PostgreSQL takes no text with that character
    layers = product_layers(database, name.replace(":", "/")) if could_be_a_name else []
    for layer in layers:
        if layer.kind in kinds:
            return layer
    raise RefusedError(404, f"There is no '{name}' here.", "/ogc/collections and /ogc/tiles list what there is.")


def _features(database: Database, name: str) -> Features:
    return Features(name) if name in FIELD_LAYERS else Features(name, _layer(database, name, "map", "points").version)


def _all_collections(database: Database) -> list[Features]:
    versions = [layer.version for layer in product_layers(database) if layer.kind != "raster"]
    return [*map(Features, FIELD_LAYERS), *(Features(_id(version.name), version) for version in versions)]


@router.get("")
@router.get("/")
def landing(request: Request) -> Answer:
    """Where a client starts."""
    root = _root(request)
    links = [_link("self", root), _link("service-desc", f"{root}/api", _OPENAPI)]
    links += [_link("conformance", f"{root}/conformance"), _link("data", f"{root}/collections")]
    about = {"title": "bis", "description": "Soil data and maps."}
    return Answer(about | {"links": [*links, _link("related", f"{root}/tiles") | {"title": "The rasters as tiles"}]})


@router.get("/conformance")
def conformance() -> Answer:
    """The parts of the standard that are met."""
    return Answer({"conformsTo": [_CONFORMANCE.format(name) for name in _CLASSES]})


@router.get("/api")
def definition(request: Request, database: UserDatabase) -> Answer:
    """The OpenAPI description, in which clients find the properties that they can filter by."""
    return Answer(ogc_requests.openapi(_root(request), _all_collections(database)), media_type=_OPENAPI)


def _described(request: Request, database: Database, features: Features) -> Document:
    address = f"{_root(request)}/collections/{quote(features.name, ':')}"
    version = features.version
    credits = product_credits(database, str(version)) if version else survey_credits(database)
    bounds = features.bounds(database)
    about = version.content.details["description"] if version else _ABOUT[features.name]
    extent = {"extent": {"spatial": {"bbox": [box_in(bounds, database.srid, 4326)], "crs": CRS84}}} if bounds else {}
    return {
        "id": features.name,
        "title": version.name if version else features.name,
        "description": f"{about}\n{in_full(credits)}".strip(),
        "itemType": "feature",
        "crs": list(Crs.offered(database.srid)),
        "storageCrs": ogc_requests.uri_of(database.srid),
        "links": [
            _link("self", address),
            _link("items", f"{address}/items", _GEOJSON),
            # GDAL 3.6 knows only the second spelling.
            *(_link(relation, f"{address}/feature-schema", _SCHEMA) for relation in ("describedby", "describedBy")),
            *(_link(_RELATION.format(kind), f"{address}/{kind}", _SCHEMA) for kind in ("schema", "queryables")),
        ],
    } | extent


@router.get("/collections")
def collections(request: Request, database: UserDatabase) -> Answer:
    """The field data, and the latest version of each polygon map and table of points."""
    descriptions = []
    for features in _all_collections(database):
        with suppress(ForbiddenError):  # what the login may not read is not listed
            descriptions.append(_described(request, database, features))
    return Answer({"collections": descriptions, "links": [_link("self", f"{_root(request)}/collections")]})


@router.get("/collections/{name}")
def collection(request: Request, database: UserDatabase, name: str) -> Answer:
    """One collection."""
    return Answer(_described(request, database, _features(database, name)))


def _object_with(request: Request, features: Features, properties: Document) -> Answer:
    head = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "$id": _root(request) + request.url.path.partition("/ogc")[2],
    }
    return Answer(head | {"title": features.name, "type": "object", "properties": properties}, media_type=_SCHEMA)


def _typed(features: Features, columns: dict[str, str]) -> Document:
    """A date is text, as it may be only a year or a month."""
    units = features.version.content.details["units"] if features.version else {}
    return {
        name: {"type": _JSON_TYPES.get(kind, kind)} | ({"x-ogc-unit": units[name]} if name in units else {})
        for name, kind in columns.items()
    }


@router.get("/collections/{name}/schema")
def schema(request: Request, database: UserDatabase, name: str) -> Answer:
    """The type of each property."""
    features = _features(database, name)
    shape = {"geometry": {"format": "geometry-any", "x-ogc-role": "primary-geometry"}}
    return _object_with(request, features, _typed(features, features.columns) | shape)


@router.get("/collections/{name}/feature-schema")
def feature_schema(request: Request, database: UserDatabase, name: str) -> Answer:
    """The same within a GeoJSON feature, where GDAL looks for it."""
    features = _features(database, name)
    return _object_with(
        request, features, {"properties": {"type": "object", "properties": _typed(features, features.columns)}}
    )


@router.get("/collections/{name}/queryables")
def queryables(request: Request, database: UserDatabase, name: str) -> Answer:
    """The properties that a request for items can filter by."""
    features = _features(database, name)
    return _object_with(request, features, _typed(features, ogc_requests.filterable(features)))


def _as_geojson(rows: list[Feature], srid: int, crs: Crs) -> list[Document]:
    shapes = shapely.orient_polygons(shapely.from_wkb(np.array([row["shape"] for row in rows], object)))
    shapes = shapely.transform(shapes, lambda xy: crs.written(xy, srid)) if rows else shapes
    return [
        {
            "type": "Feature",
            "id": row["id"],
            "geometry": shape and shape.__geo_interface__,
            "properties": row["properties"],
        }
        for row, shape in zip(rows, shapes, strict=True)
    ]


@router.get("/collections/{name}/items")
def items(request: Request, database: UserDatabase, name: str) -> Answer:
    """A page of features. Its link `next` goes on after its last id, so an edit between pages repeats or skips none."""
    features = _features(database, name)
    query = dict(request.query_params)
    asked = Asked.of(query, features, database)
    rows = features.page(database, asked.wanted, asked.after, asked.offset, asked.limit + 1)
    has_more = len(rows) > asked.limit
    rows = rows[: asked.limit]
    address = f"{_root(request)}/collections/{quote(name, ':')}/items"
    links = [_link("self", f"{address}?{urlencode(query)}".rstrip("?"), _GEOJSON)]
    if has_more:
        following = {key: text for key, text in query.items() if key != "offset"} | {"after": rows[-1]["id"]}
        links.append(_link("next", f"{address}?{urlencode(following)}", _GEOJSON))
    counts = {"numberReturned": len(rows)}
    if not asked.after:  # counting a large survey again for each page would take longer than reading it
        counts["numberMatched"] = features.count(database, asked.wanted) if has_more or asked.offset else len(rows)
    page = {
        "type": "FeatureCollection",
        "features": _as_geojson(rows, database.srid, asked.crs),
        **counts,
        "links": links,
    }
    return Answer(page, headers={"Content-Crs": f"<{asked.crs.uri}>"}, media_type=_GEOJSON)


@router.get("/collections/{name}/items/{number}")
def feature(request: Request, database: UserDatabase, name: str, number: str) -> Answer:
    """One feature."""
    features = _features(database, name)
    crs = Asked.of(dict(request.query_params), features, database).crs
    fits_a_bigint = number.isascii() and number.isdigit() and len(number) < 19
    rows = features.page(database, Wanted(id=int(number)), 0, 0, 1) if fits_a_bigint else []
    if not rows:
        raise RefusedError(404, f"{name} has no feature with the id {number}.")
    address = f"{_root(request)}/collections/{quote(name, ':')}"
    links = [_link("self", f"{address}/items/{number}", _GEOJSON), _link("collection", address)]
    geojson = _as_geojson(rows, database.srid, crs)[0] | {"links": links}
    return Answer(geojson, headers={"Content-Crs": f"<{crs.uri}>"}, media_type=_GEOJSON)


@router.get("/tiles")
def tile_sets(request: Request, database: UserDatabase) -> Answer:
    """Each raster as TileJSON. Its `tiles` has the address that QGIS takes for XYZ tiles."""
    rasters = [layer.version for layer in product_layers(database) if layer.kind == "raster"]
    return Answer({"tilesets": [_tile_json(request, database, raster) for raster in rasters]})


def _tile_json(request: Request, database: Database, raster: Version) -> Document:
    return {
        "tilejson": "3.0.0",
        "name": raster.name,
        "description": raster.content.details.get("description") or "",
        "attribution": html.escape(", ".join(credit.brief for credit in product_credits(database, str(raster)))),
        "bounds": box_in(raster.grid.bounds, raster.grid.srid, 4326),
        "tiles": [f"{_root(request)}/tiles/{quote(_id(raster.name), ':')}/{{z}}/{{x}}/{{y}}.png"],
    }


@router.get("/tiles/{name}/{z}/{x}/{y}.png")
def tile(database: UserDatabase, name: str, z: int, x: int, y: int) -> Response:
    """A tile of a raster's latest version in Web Mercator, counted from the top left."""
    version = _layer(database, name, "raster").version
    if not (0 <= z <= 24 and 0 <= min(x, y) <= max(x, y) < 2**z):
        raise RefusedError(404, "There is no such tile.")
    return Response(PAINTER.web_tile(database, version, (z, x, y)), media_type="image/png")
