"""The routes that show products, answer questions about them, and hand them out."""

from typing import Annotated, Any

import numpy as np
import shapely
from fastapi import APIRouter, Query, Request, Response
from matplotlib.colors import to_hex
from pydantic import Field, FiniteFloat

from bis.errors import BisError
from bis.reporting import exports, report
from bis.reporting.answers import main_maps
from bis.reporting.pictures import applicable_of
from bis.runs.comparison import compare
from bis.runs.lineage import lineage
from bis.store import browsing
from bis.store.database import Database
from bis.store.field.survey_records import product_credits, survey_credits
from bis.store.jobs import job_records
from bis.store.jobs.sampled_places import maps_of_the_same, sampled
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.web.routing import Answer, Option, OptionalNumber, RequestBody, Text, UserDatabase, as_file
from bis.web.web_tiles import PAINTER

router = APIRouter(prefix="/api")
_DOWNLOADS = ("tif", "gpkg", "csv", "xlsx", "gpx", "png", "pdf", "html")


class Question(RequestBody):
    """A map, and an area: its `corners` in the database's CRS, or a `polygon` of the polygon map `among`."""

    product: Text
    corners: list[tuple[FiniteFloat, FiniteFloat]] = Field(default_factory=list)
    among: Option = None
    polygon: Option = None
    above: OptionalNumber = None


def _standing(database: Database, version: Version) -> dict[str, Any]:
    """What a job's product is of, whether it is up to date, and the maps of the same at other depths and dates."""
    job, behind = version.name.partition("/")[0], sampled(database, version)
    state, made = job_records.job_state(database, job), product_versions.products_of_run(database, version.run_id or 0)
    found: dict[str, Any] = {
        "job": job,
        "depth": behind.depth,
        "years": behind.years,
        "made_on": version.created_at.date(),
    }
    if state is None or state.version != version.version:
        why = f"Version {state.version} is the latest." if state else "Its job was removed."
        found |= {"state": "earlier version" if state else "not kept up to date", "why": why}
    else:
        found |= {"state": state.state, "why": state.why}
    mains = [each for each in main_maps(made) if not each.content.is_categorical and version.name.endswith(each.suffix)]
    own = [each for each in mains if version.name.startswith(each.name.removesuffix(each.suffix))] or mains
    others = [product_versions.version_by_id(database, each) for each in maps_of_the_same(database, version)]
    related = [
        {"product": each.name, "depth": (it := sampled(database, each)).depth, "years": it.years} for each in others
    ]
    sister = applicable_of(version, made)
    is_ruled_out = sister and PAINTER.look(database, sister).has_zeros
    found["applicable"] = str(sister) if is_ruled_out else None
    return found | {"related": related, "answers": str(own[0]) if own else None}


@router.get("/layer")
def layer(database: UserDatabase, product: str) -> Answer:
    """The bounds and legend of a product, or of `sites`, and the products that show its uncertainty.

    A job's product also has its `depth`, the `years` of its data, its `state`, and the `related` maps.
    """
    version = None if product == "sites" else product_versions.find(database, product)
    look = PAINTER.look(database, version)
    legend, details, uncertainty = look.legend, {}, []
    if version:
        job, details = version.name.partition("/")[0], version.content.details
        uncertainty = [f"{job}/{name}@{version.version}" for name in details.get("uncertainty", ())]
    steps = np.linspace(legend.low, legend.high, 12) if legend.classes is None else list(legend.classes)[:40]
    colours = [to_hex(each) for each in legend.colours(np.array(steps, float))]
    classes = None if legend.classes is None else list(legend.classes.values())[:40]
    key = {"label": legend.label, "low": legend.low, "high": legend.high, "colours": colours, "classes": classes}
    key["clipped"] = legend.clipped
    credits = product_credits(database, str(version)) if version else survey_credits(database)
    about = {"description": details.get("description", "Sites"), "credits": [each.brief for each in credits]}
    about |= _standing(database, version) if version and version.run_id else {}
    return Answer({"bounds": look.bounds, "uncertainty": uncertainty, "legend": key} | about)


@router.get("/tile", response_class=Response)
def tile(
    database: UserDatabase,
    product: str,
    z: int,
    x: int,
    y: int,
    outline: str | None = None,
    like: str | None = None,
    hatch: bool = False,
) -> Response:
    """A PNG tile of a product, or of `sites`, in the database's CRS. A pixel is 2 ** -z metres wide.

    With `outline`, whatever its value, polygons are not filled. `like` names a product whose legend is used. With
    `hatch`, a raster's zeros are hatched and nothing else is drawn.
    """
    if not -14 <= z <= 6 or max(abs(x), abs(y)) > 2**30:
        raise BisError("There is no such tile.")
    version = None if product == "sites" else product_versions.find(database, product)
    other = None if like is None else product_versions.find(database, like)
    if hatch and version:
        content = PAINTER.hatching(database, version.expect("raster"), (z, x, y))
    else:
        content = PAINTER.tile(database, version, (z, x, y), outline is not None, other)
    headers = {"Cache-Control": "private, max-age=600"} if "@" in product else None
    return Response(content, media_type="image/png", headers=headers)


@router.get("/values_at")
def values_at(
    database: UserDatabase, x: float, y: float, reach: float, names: Annotated[str, Query(alias="products")]
) -> Answer:
    """The values at a place of `products`, separated by commas, and up to three sites within `reach` metres of it."""
    values = []
    for name in filter(None, names.split(",")):
        version = product_versions.find(database, name)
        if version.content.kind == "raster":
            value = browsing.raster_value(database, name, x, y)
            classes = version.content.details.get("classes") or {}
            shown = None if value is None else classes.get(f"{value:.15g}", value)
            values.append({"name": name, "value": shown, "unit": version.content.unit})
        else:
            row = browsing.nearest_row(database, version.id, x, y, reach)
            values += [
                {"of": name, "name": column, "value": cell} for column, cell in row.items() if column not in ("x", "y")
            ]
    return Answer({"values": values, "sites": browsing.nearest_sites(database, x, y, reach)})


@router.get("/product_lineage")
def product_lineage(database: UserDatabase, product: str) -> Answer:
    """The tree of runs, products, data and files from which a product was made."""
    return Answer(lineage(database, product_versions.find(database, product)))


@router.get("/polygons")
def polygons(database: UserDatabase, product: str) -> Answer:
    """The ids of a polygon map's first 1,000 polygons."""
    return Answer(browsing.polygon_ids(database, product_versions.find(database, product).expect("map").id))


@router.post("/area")
def area(request: Request, database: UserDatabase, body: Question) -> Answer:
    """An area's mean, total and hectares `above` a value, with 90% limits. It stores nothing."""
    if body.among:
        version = product_versions.find(database, body.among).expect("map")
        name, shape = (
            body.polygon or "",
            shapely.from_wkb(browsing.polygon_shape(database, version, body.polygon or "")),
        )
    elif len(body.corners) > 2:
        name, shape = "The drawn area", shapely.Polygon(body.corners)
    else:
        raise BisError("An area needs at least three corners.")
    found = request.state.session.questions().about(body.product, name, shape, body.above)
    return Answer(found | {"shape": shapely.geometry.mapping(shape)})


@router.get("/difference")
def difference(database: UserDatabase, old: str, new: str) -> Answer:
    """How much two versions of a product differ, and what was different when they were made, as `bis diff` says."""
    return Answer(vars(compare(database, product_versions.find(database, old), product_versions.find(database, new))))


@router.get("/download", response_class=Response)
def download(database: UserDatabase, product: str, format: str) -> Response:
    """A product as a file: tif, gpkg, csv, xlsx, gpx, png or pdf. With html, `product` names a job, for its report."""
    if format not in _DOWNLOADS:
        raise BisError(f"Choose one of the formats {', '.join(_DOWNLOADS)}.")
    write = report.write_report if format == "html" else exports.write_export
    return as_file(product, format, lambda path: write(database, product, path))
