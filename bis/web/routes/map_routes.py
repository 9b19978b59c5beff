"""The routes that show products, answer questions about them, and hand them out."""

from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from matplotlib.colors import to_hex

from bis.errors import BisError
from bis.formats.gis.drawing import Legend
from bis.reporting import exports, report
from bis.reporting.main_products import Products, main_maps
from bis.reporting.pictures import applicable_of
from bis.runs.comparison import compare
from bis.runs.lineage import lineage
from bis.store.database import Database
from bis.store.field.survey_records import product_credits, survey_credits
from bis.store.jobs import job_records, run_records
from bis.store.jobs.sampled_places import maps_of_the_same, sampled
from bis.store.page_queries import map_lookups, site_search
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.web.routes.area_routes import asked_area
from bis.web.routing import Answer, Option, UserDatabase, as_file, as_sentence
from bis.web.web_tiles import PAINTER, corners_on_the_web

router = APIRouter(prefix="/api")
_DOWNLOADS = ("tif", "gpkg", "csv", "xlsx", "gpx", "png", "pdf", "html", "zip")
_COLOURS_IN_A_RAMP = 12
_MOST_CLASSES = 40


def _state_of(database: Database, job: str, version: Version) -> dict[str, Any]:
    """Whether a job's product is up to date, and if not, why."""
    state = job_records.job_state(database, job)
    if state is None:
        return {"state": "not kept up to date", "why": "Its job was removed."}
    if state.version != version.version:
        return {"state": "earlier version", "why": f"Version {state.version} is the latest."}
    return {"state": state.state, "why": as_sentence(state.why)}


def _answering_map(version: Version, products: Products) -> Version | None:
    """The map that answers for areas while this product is shown. It has its depth, and if it can its subject."""
    if version.content.is_categorical and version.layer not in ("applicable", "extrapolated"):
        return version
    maps = main_maps(products)
    subject = version.content.subject
    of_depth = [main for main in maps if not main.suffix or main.content.subject.depth_cm == subject.depth_cm]
    itself = [main for main in of_depth if main.id == version.id]
    of_property = [main for main in of_depth if main.content.subject.property == subject.property]
    of_year = [main for main in of_property if main.content.subject.years == subject.years]
    return next(iter(itself or of_year or of_property or of_depth), None)


def _related_maps(database: Database, version: Version) -> list[dict[str, Any]]:
    """The maps of the same at other depths and dates, with those in words and as numbers to sort by."""
    related = []
    for version_id in maps_of_the_same(database, version):
        other = product_versions.version_by_id(database, version_id)
        places = sampled(database, other)
        related.append(
            {
                "product": other.name,
                "depth": places.depth,
                "years": str(other.year) if other.year else places.years,
                "top_cm": places.top_cm,
                "first_year": other.year or (places.year_span[0] if places.year_span else None),
            }
        )
    return related


def _standing(database: Database, version: Version, run_id: int) -> dict[str, Any]:
    """What a job's product is of, whether it is up to date, and the maps that go with it."""
    job = version.name.partition("/")[0]
    places = sampled(database, version)
    products = product_versions.products_of_run(database, run_id)
    applicable = applicable_of(version, products)
    answering = _answering_map(version, products)
    title = version.content.details.get("description") or version.name
    # The description of a product of one of several depth ranges has its depth already.
    keys = run_records.run_by_id(database, run_id).parameters
    is_one_of_several = bool(keys.get("depths"))
    has_numbers = answering and not answering.content.is_categorical
    return {
        "job": job,
        "title": f"{title}, {places.depth}" if places.depth and not is_one_of_several else title,
        "depth": places.depth,
        "years": str(version.year) if version.year else places.years,
        "sampled": places.years,
        "has_depths": bool(has_numbers and (keys.get("depth") or is_one_of_several)),
        "made_on": version.created_at.date(),
        **_state_of(database, job, version),
        "applicable": str(applicable) if applicable and PAINTER.look(database, applicable).has_zeros else None,
        "related": _related_maps(database, version),
        **_about_answers(answering),
    }


def _about_answers(answering: Version | None) -> dict[str, Any]:
    if answering is None:
        return {"answers": None}
    content = answering.content
    about = {"answers_unit": content.unit, "answers_property": content.subject.property}
    return about | {"answers": str(answering), "answers_classes": content.is_categorical}


def _legend_for_the_page(legend: Legend) -> dict[str, Any]:
    if legend.classes is None:
        steps = np.linspace(legend.low, legend.high, _COLOURS_IN_A_RAMP)
        classes = None
    else:
        steps = np.array(list(legend.classes)[:_MOST_CLASSES], float)
        classes = list(legend.classes.values())[:_MOST_CLASSES]
    return {
        "label": legend.label,
        "low": legend.low,
        "high": legend.high,
        "colours": [to_hex(colour) for colour in legend.colours(steps)],
        "classes": classes,
        "clipped": legend.clipped,
    }


@router.get("/layer")
def layer(database: UserDatabase, product: str) -> Answer:
    """The bounds and legend of a product, or of `sites`, and the products that show its uncertainty.

    A job's product also has its `depth`, the `years` of its data, its `state`, and the `related` maps.
    """
    version = None if product == "sites" else product_versions.find(database, product)
    look = PAINTER.look(database, version)
    credits = product_credits(database, str(version)) if version else survey_credits(database)
    about: dict[str, Any] = {
        "bounds": look.bounds,
        "legend": _legend_for_the_page(look.legend),
        "credits": [credit.brief for credit in credits],
    }
    if version is None:
        return Answer(about | {"description": "Sites", "uncertainty": []})
    job = version.name.partition("/")[0]
    details = version.content.details
    about["description"] = details.get("description", "")
    about["property"] = version.content.subject.property
    about["statistic"] = version.content.subject.statistic
    about["uncertainty"] = [f"{job}/{name}@{version.version}" for name in details.get("uncertainty", ())]
    if version.run_id:
        about |= _standing(database, version, version.run_id)
    elif version.content.is_categorical:
        about |= _about_answers(version)
    return Answer(about)


@router.get("/legend")
def shared_legend(database: UserDatabase, like: Annotated[list[str], Query(min_length=1)]) -> Answer:
    """The one scale that covers the values of several products."""
    return Answer(_legend_for_the_page(_legend_like(database, like)))


def _legend_like(database: Database, references: list[str]) -> Legend:
    versions = [product_versions.find(database, reference) for reference in references]
    return Legend.covering([PAINTER.look(database, version).legend for version in versions])


@router.get("/web_corners")
def web_corners(database: UserDatabase, z: int, x: int, y: int) -> Answer:
    """Where a tile lies on the square of web maps, from 0 to 1: its top left, top right and bottom left corners."""
    return Answer(corners_on_the_web(database, _checked_tile(z, x, y)))


def _checked_tile(z: int, x: int, y: int) -> tuple[int, int, int]:
    if not -14 <= z <= 6 or max(abs(x), abs(y)) > 2**30:
        raise BisError("There is no such tile.")
    return z, x, y


@router.get("/tile", response_class=Response)
def tile(
    database: UserDatabase,
    product: str,
    z: int,
    x: int,
    y: int,
    outline: str | None = None,
    like: Annotated[list[str] | None, Query()] = None,
    hatch: bool = False,
) -> Response:
    """A PNG tile of a product, or of `sites`, in the database's CRS. A pixel is 2 ** -z metres wide.

    With `outline`, whatever its value, polygons are not filled. `like` names products whose shared scale is used.
    With `hatch`, a raster's zeros are hatched and nothing else is drawn.
    """
    place = _checked_tile(z, x, y)
    version = None if product == "sites" else product_versions.find(database, product)
    legend = _legend_like(database, like) if like else None
    if hatch and version:
        content = PAINTER.hatching(database, version.expect("raster"), place)
    else:
        content = PAINTER.tile(database, version, place, outline is not None, legend)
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
            value = map_lookups.raster_value(database, name, x, y)
            classes = version.content.details.get("classes") or {}
            shown = None if value is None else classes.get(f"{value:.15g}", value)
            values.append({"name": name, "value": shown, "unit": version.content.unit})
        else:
            row = map_lookups.nearest_row(database, version.id, x, y, reach)
            values += [
                {"of": name, "name": column, "value": cell} for column, cell in row.items() if column not in ("x", "y")
            ]
    return Answer({"values": values, "sites": site_search.nearest_sites(database, x, y, reach)})


@router.get("/profile_at")
def profile_at(database: UserDatabase, product: str, x: float, y: float) -> Answer:
    """At a place, the `mean`, `p05` and `p95` of each depth range of the job that made a layer of means."""
    version = product_versions.find(database, product).expect("raster")
    products = product_versions.products_of_run(database, version.run_id or 0)
    layers = []
    for other in main_maps(products):
        if (other.layer, other.named_year) != (version.layer, version.named_year) or not other.content.subject.depth_cm:
            continue
        top_cm, bottom_cm = other.content.subject.depth_cm
        sisters = product_versions.sister_names(other, products)
        shown = {name: products[sisters[name]] for name in ("p05", "p95") if name in sisters} | {"mean": other}
        values = {name: map_lookups.raster_value(database, str(layer), x, y) for name, layer in shown.items()}
        if len(values) == 3 and None not in values.values():
            layers.append({"top_cm": top_cm, "bottom_cm": bottom_cm} | values)
    return Answer({"unit": version.content.unit, "layers": sorted(layers, key=lambda layer: layer["top_cm"])})


@router.get("/product_lineage")
def product_lineage(database: UserDatabase, product: str) -> Answer:
    """The tree of runs, products, data and files from which a product was made."""
    return Answer(lineage(database, product_versions.find(database, product)))


@router.get("/polygons")
def polygons(database: UserDatabase, product: str) -> Answer:
    """The ids of a polygon map's first 1,000 polygons."""
    return Answer(map_lookups.polygon_ids(database, product_versions.find(database, product).expect("map").id))


@router.get("/difference")
def difference(database: UserDatabase, old: str, new: str) -> Answer:
    """How much two versions of a product differ, and what was different when they were made, as `bis diff` says."""
    return Answer(vars(compare(database, product_versions.find(database, old), product_versions.find(database, new))))


@router.get("/download", response_class=Response)
def download(request: Request, database: UserDatabase, product: str, format: str, question: Option = None) -> Response:
    """A product as a file: tif, gpkg, csv, xlsx, gpx, png or pdf. With html or zip, `product` names a job.

    A report includes the answer to a `question` about an area, which is given as JSON.
    """
    if format not in _DOWNLOADS:
        raise BisError(f"Choose one of the formats {', '.join(_DOWNLOADS)}.")
    if format == "html":
        asked = asked_area(request, database, question) if question else None
        return as_file(product, format, lambda path: report.write_report(database, [product], path, asked))
    return as_file(product, format, lambda path: exports.write_export(database, product, path))
