"""The routes that only read. Their docstrings are their descriptions in /api/openapi.json."""

import tempfile
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import numpy as np
from fastapi import APIRouter, Query, Response
from fastapi.routing import APIRoute
from matplotlib.colors import to_hex
from pydantic import BeforeValidator

from bis.errors import BisError
from bis.exchange import exports, report
from bis.formats.munsell import screen_colour
from bis.methods import method_module, method_names
from bis.runs.job_keys import keys_of
from bis.runs.lineage import lineage
from bis.store import browsing, products, queue
from bis.store.queries import has_classes
from bis.store.surveys import product_credits, survey_credits
from bis.web.routing import Answer, UserDatabase
from bis.web.tiles import PAINTER

router = APIRouter(prefix="/api")
_MEDIA_TYPES = {"png": "image/png", "pdf": "application/pdf"}
_DOWNLOADS = ("tif", "gpkg", "csv", "xlsx", "gpx", "png", "pdf", "html")
_EMPTY_IS_ABSENT = BeforeValidator(lambda text: text or None)
OptionalNumber = Annotated[float | None, _EMPTY_IS_ABSENT]
OptionalText = Annotated[str | None, _EMPTY_IS_ABSENT]


@router.get("/overview")
def overview(database: UserDatabase) -> Answer:
    """Your login, the EPSG code of the database's CRS, and its surveys, properties and products."""
    return Answer(browsing.overview(database))


@router.get("/layer")
def layer(database: UserDatabase, product: str) -> Answer:
    """The bounds and legend of a product, or of `sites`, and the products that show its uncertainty."""
    version = None if product == "sites" else products.find(database, product)
    look = PAINTER.look(database, version)
    legend, details, uncertainty = look.legend, {}, []
    if version:
        job, details = version.name.partition("/")[0], version.content.details
        uncertainty = [f"{job}/{name}@{version.version}" for name in details.get("uncertainty", ())]
    steps = np.linspace(legend.low, legend.high, 12) if legend.classes is None else list(legend.classes)[:40]
    colours = [to_hex(each) for each in legend.colours(np.array(steps, float))]
    classes = legend.classes and list(legend.classes.values())[:40]
    key = {"label": legend.label, "low": legend.low, "high": legend.high, "colours": colours, "classes": classes}
    credits = product_credits(database, str(version)) if version else survey_credits(database)
    about = {"description": details.get("description", "Sites"), "credits": [each.brief for each in credits]}
    return Answer({"bounds": look.bounds, "uncertainty": uncertainty, "legend": key} | about)


@router.get("/tile", response_class=Response)
def tile(
    database: UserDatabase, product: str, z: int, x: int, y: int, outline: str | None = None, like: str | None = None
) -> Response:
    """A PNG tile of a product, or of `sites`, in the database's CRS. A pixel is 2 ** -z metres wide.

    With `outline`, whatever its value, polygons are not filled. `like` names a product whose legend is used.
    """
    if not -14 <= z <= 6 or max(abs(x), abs(y)) > 2**30:
        raise BisError("There is no such tile.")
    version = None if product == "sites" else products.find(database, product)
    other = None if like is None else products.find(database, like)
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
        version = products.find(database, name)
        if version.content.kind == "raster":
            value = browsing.raster_value(database, name, x, y)
            classes = version.content.details.get("classes") or {}
            shown = None if value is None else classes.get(f"{value:g}", value)
            values.append({"name": name, "value": shown, "unit": version.content.unit})
        else:
            row = browsing.nearest_row(database, version.id, x, y, reach)
            values += [{"name": column, "value": cell} for column, cell in row.items() if column not in ("x", "y")]
    return Answer({"values": values, "sites": browsing.nearest_sites(database, x, y, reach)})


@router.get("/find_sites")
def find_sites(database: UserDatabase, text: str) -> Answer:
    """Up to 30 sites whose id contains `text`."""
    return Answer(browsing.matching_sites(database, text))


@router.get("/site")
def site(database: UserDatabase, survey: str, site: str) -> Answer:
    """A site's position, stratum and labels, with its horizons, observations and history."""
    found = browsing.site_details(database, survey, site)
    for each in found["observations"]:
        each["colour"] = screen_colour(each["shown"]) if each["scale"] == "munsell" else None
    return Answer(found)


@router.get("/log")
def log(database: UserDatabase) -> Answer:
    """The last 50 revisions, the newest first."""
    return Answer(browsing.recent_revisions(database))


@router.get("/jobs")
def jobs(database: UserDatabase) -> Answer:
    """Each job's state and products. `progress` is the step and percentage of a queued job, and false for the rest."""
    waiting, rows = queue.queued(database), browsing.job_summaries(database)
    for row in rows:
        name = row["name"]
        row["progress"] = name in waiting and (queue.progress_of(database, name) or ("Waiting for a worker", 0))
    return Answer(rows)


@router.get("/product_lineage")
def product_lineage(database: UserDatabase, product: str) -> Answer:
    """The tree of runs, products, data and files from which a product was made."""
    return Answer(lineage(database, products.find(database, product)))


@router.get("/methods")
def methods() -> Answer:
    """The names of the methods that a job can use."""
    return Answer(method_names())


@router.get("/form")
def form(method: str) -> Answer:
    """What a method does and which keys it takes, from which the page builds its form."""
    module = method_module(method)
    return Answer({"about": module.__doc__, "keys": [vars(key) for key in keys_of(module.Parameters)]})


@router.get("/estimate")
def estimate(
    database: UserDatabase,
    survey: str,
    property: str,
    top_cm: OptionalNumber = None,
    bottom_cm: OptionalNumber = None,
    above: OptionalNumber = None,
    by_label: OptionalText = None,
    by_strata: OptionalText = None,
    collapse: OptionalText = None,
    censored: OptionalText = None,
) -> Answer:
    """The rows of `report.estimate` and, for up to eight domains, of `report.distribution`.

    For a property with classes they are those of `report.class_shares`. An empty parameter counts as absent.
    """
    arguments = {"survey": survey, "property": property, "top_cm": top_cm, "bottom_cm": bottom_cm}
    arguments |= {"by_label": by_label, "by_strata": by_strata, "collapse": collapse, "censored": censored}
    if above is None and has_classes(database, property):
        shares = browsing.estimator_rows(database, "class_shares", arguments | {"censored": None})
        return Answer({"rows": shares, "distribution": []})
    rows = browsing.estimator_rows(database, "estimate", arguments | {"above": above})
    try:
        curves = browsing.estimator_rows(database, "distribution", arguments) if len(rows) <= 8 else []
    except BisError:  # censored values can give the fraction above a threshold, and yet no whole distribution
        curves = []
    return Answer({"rows": rows, "distribution": curves})


@router.get("/download", response_class=Response)
def download(database: UserDatabase, product: str, format: str) -> Response:
    """A product as a file: tif, gpkg, csv, xlsx, gpx, png or pdf. With html, `product` names a job, for its report."""
    if format not in _DOWNLOADS:
        raise BisError(f"Choose one of the formats {', '.join(_DOWNLOADS)}.")
    write = report.write_report if format == "html" else exports.export
    name = quote(product.replace("/", "_"), safe="")
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{name}.{format}"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"download.{format}"
        write(database, product, path)
        return Response(path.read_bytes(), 200, headers, _MEDIA_TYPES.get(format, "application/octet-stream"))


ROUTES = [route.endpoint for route in router.routes if isinstance(route, APIRoute)]
