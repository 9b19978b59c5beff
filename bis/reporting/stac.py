"""The objects of a STAC catalogue. What no STAC extension has a field for starts with `bis:`.

All links are relative addresses that are never followed, so nothing is read here from a disk or a network.
"""

import datetime
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pystac
import shapely
from matplotlib.colors import to_hex
from pystac import Link, MediaType, ProviderRole, RelType
from pystac.extensions.classification import Classification
from pystac.extensions.version import VersionRelType

from bis.formats.files import sha256_of
from bis.formats.gis.geotiff import overview_of
from bis.formats.gis.positions import box_in
from bis.reporting.main_products import metric_prefix, title_of
from bis.reporting.pictures import legend_of
from bis.soil.credits import Credit
from bis.store.database import Database
from bis.store.field.survey_records import product_credits
from bis.store.jobs import run_records
from bis.store.products.gis_layers import Features
from bis.store.products.product_versions import Version

GENERATOR = "bis:generator"
"""The field by which a catalogue is known to be one of ours."""
_MEDIA_TYPES = {
    ".tif": MediaType.COG,
    ".gpkg": MediaType.GEOPACKAGE,
    ".csv": "text/csv",
    ".png": MediaType.PNG,
    ".txt": MediaType.TEXT,
    ".qml": MediaType.XML,
    ".json": MediaType.JSON,
}
_ASSETS = {
    "data": ("The data", ["data"]),
    "preview": ("A picture of it", ["overview", "thumbnail"]),
    "style": ("Its style for QGIS", ["style"]),
    "lineage": ("What it was made from, as PROV-JSON", ["metadata"]),
    "licence": ("The terms of each survey", ["metadata"]),
}
_SPDX = re.compile(r"CC0-1\.0|CC-BY(-NC)?(-SA|-ND)?-[1-4]\.0|ODbL-1\.0|ODC-By-1\.0|PDDL-1\.0|OGL-UK-[1-3]\.0")
_MULTIHASH_OF_SHA256 = "1220"  # the code of the function, and the length of its digest
_WHOLE_WORLD = [-180.0, -90.0, 180.0, 90.0]


def collection_id(product: str) -> str:
    """The id and the folder of a product's collection. No name has a ~, so no two products share one."""
    return product.replace("/", "~")


def catalogue(name: str) -> pystac.Catalog:
    """The root of a new catalogue."""
    root = pystac.Catalog(
        id=name or "soil",
        title="Soil maps",
        description="Soil maps and tables, in all their versions.",
        extra_fields={GENERATOR: "bis publish"},
    )
    root.clear_links()
    root.add_link(Link(RelType.ROOT, "./catalog.json", MediaType.JSON))
    return root


def set_children(root: pystac.Catalog, collections: Mapping[str, pystac.Collection]) -> None:
    """Let a catalogue link to just these collections, which are given by their addresses."""
    root.remove_links(RelType.CHILD)
    for address, child in collections.items():
        root.add_link(Link(RelType.CHILD, address, MediaType.JSON, child.title))


def collection(items: Mapping[str, pystac.Item]) -> pystac.Collection:
    """The collection of a product's items, which are given by their addresses with the oldest version first."""
    latest_address, latest = list(items.items())[-1]
    boxes = [item.bbox[:4] for item in items.values() if item.bbox]
    moments = [
        moment
        for item in items.values()
        for moment in (item.datetime, item.common_metadata.start_datetime, item.common_metadata.end_datetime)
        if moment
    ]
    licences = {item.properties["license"] for item in items.values()}
    name = latest.properties["bis:product"]
    product = pystac.Collection(
        id=collection_id(name),
        title=name,
        description=latest.properties["description"],
        license=licences.pop() if len(licences) == 1 else "other",
        extent=pystac.Extent(
            pystac.SpatialExtent([_box_around(boxes) if boxes else _WHOLE_WORLD]),
            pystac.TemporalExtent([[min(moments), max(moments)]]),
        ),
    )
    product.clear_links()
    product.add_link(Link(RelType.ROOT, "../catalog.json", MediaType.JSON))
    product.add_link(Link(RelType.PARENT, "../catalog.json", MediaType.JSON))
    product.add_link(Link(VersionRelType.LATEST, latest_address, MediaType.GEOJSON))
    if "licence" in latest.assets:
        address = latest_address.replace("item.json", Path(latest.assets["licence"].href).name)
        product.add_link(Link(RelType.LICENSE, address, MediaType.TEXT))
    elif product.license == "other" and latest.properties["license"] != "other":  # the versions differ
        product.add_link(Link(RelType.LICENSE, latest_address, MediaType.GEOJSON))
    product.add_links([Link(RelType.ITEM, address, MediaType.GEOJSON) for address in items])
    return product


def _box_around(boxes: Sequence[Sequence[float]]) -> list[float]:
    """A box across 180° has its west to the right of its east. Beside one, longitudes are counted from 0 to 360."""
    wests, souths, easts, norths = zip(*boxes, strict=True)
    if all(west <= east for west, east in zip(wests, easts, strict=True)):
        return [min(wests), min(souths), max(easts), max(norths)]
    return [min(wests, key=lambda west: west % 360), min(souths), max(easts, key=lambda east: east % 360), max(norths)]


def _footprint(west: float, south: float, east: float, north: float) -> dict[str, Any]:
    """GeoJSON cuts a shape in two at 180°."""
    if west <= east:
        return dict(shapely.geometry.mapping(shapely.box(west, south, east, north)))
    halves = [shapely.box(west, south, 180, north), shapely.box(-180, south, east, north)]
    return dict(shapely.geometry.mapping(shapely.MultiPolygon(halves)))


def _times(version: Version) -> dict[str, Any]:
    """The years that the data is of. STAC demands a time, so undated data has that of its making."""
    if not (years := version.content.subject.years):
        return {"datetime": _made_at(version)}
    start = datetime.datetime(years[0], 1, 1, tzinfo=datetime.UTC)
    end = datetime.datetime(years[1], 12, 31, 23, 59, 59, tzinfo=datetime.UTC)
    return {"datetime": None, "start_datetime": start, "end_datetime": end}


def _made_at(version: Version) -> datetime.datetime:
    return version.created_at.astimezone(datetime.UTC).replace(microsecond=0)


def item(database: Database, version: Version, files: Mapping[str, Path]) -> pystac.Item:
    """The item of a version whose files, by their roles, are written."""
    is_raster = version.content.kind == "raster"
    srid = version.grid.srid if is_raster else database.srid
    bounds = _bounds(database, version, files["data"])
    box = list(box_in(bounds, srid, 4326)) if bounds else None
    credits = product_credits(database, str(version))
    properties = _of_the_product(version, credits) | _of_the_run(database, version)
    published = pystac.Item(
        id=f"{collection_id(version.name)}@{version.version}",
        collection=collection_id(version.name),
        geometry=_footprint(*box) if box else None,
        bbox=box,
        **_times(version),
        properties={name: fact for name, fact in properties.items() if fact is not None},
    )
    published.add_link(Link(RelType.ROOT, "../../catalog.json", MediaType.JSON))
    published.add_link(Link(RelType.PARENT, "../collection.json", MediaType.JSON))
    published.add_link(Link(RelType.COLLECTION, "../collection.json", MediaType.JSON))

    common = published.common_metadata
    common.title = str(version)
    common.description = title_of(version)
    common.created = _made_at(version)
    common.license = _licence(credits)
    if "licence" in files:
        published.add_link(Link(RelType.LICENSE, f"./{files['licence'].name}", MediaType.TEXT))
    if owners := dict.fromkeys(credit.owner for credit in credits if credit.owner):
        roles = [ProviderRole.PRODUCER, ProviderRole.LICENSOR]
        common.providers = [pystac.Provider(owner, roles=roles) for owner in owners]

    published.ext.add("file")
    for role, path in files.items():
        _add_asset(published, role, path)
    published.ext.add("version")
    published.ext.version.version = str(version.version)
    if bounds:
        published.ext.add("proj")
        published.ext.proj.code = f"EPSG:{srid}"
    if is_raster:
        _describe_cells(published.assets["data"], version)
    if version.content.is_categorical:
        published.ext.add("classification")
        published.assets["data"].ext.classification.classes = _classes(version, files["data"])
    return published


def _bounds(database: Database, version: Version, data_file: Path) -> tuple[float, ...] | None:
    if version.content.kind == "raster":
        return version.grid.bounds
    if data_file.suffix == ".gpkg":
        return Features(version.name, version).bounds(database)
    return None


def _add_asset(published: pystac.Item, role: str, path: Path) -> None:
    title, roles = _ASSETS[role]
    asset = pystac.Asset(f"./{path.name}", title, media_type=_MEDIA_TYPES[path.suffix], roles=roles)
    published.add_asset(role, asset)
    asset.ext.file.size = path.stat().st_size
    asset.ext.file.checksum = _MULTIHASH_OF_SHA256 + sha256_of(path)


def _describe_cells(asset: pystac.Asset, raster: Version) -> None:
    grid = raster.grid
    asset.ext.proj.shape = [grid.height, grid.width]
    asset.ext.proj.transform = [grid.cell_width, 0, grid.left, 0, -grid.cell_height, grid.top]
    asset.extra_fields |= {"data_type": raster.content.details["dtype"], "nodata": "nan"}
    if raster.content.unit:
        asset.extra_fields["unit"] = raster.content.unit


def _classes(raster: Version, path: Path) -> list[Classification]:
    """A class's `name` is for programs, and may hold only letters, digits, hyphens and underscores."""
    legend = legend_of(raster, overview_of(path, raster.grid)[1])
    titles = legend.classes or {}
    colours = legend.colours(np.array(list(titles), float))
    return [
        Classification.create(
            code, re.sub(r"[^0-9A-Za-z_-]+", "_", title) or str(code), title, color_hint=to_hex(colour)[1:].upper()
        )
        for (code, title), colour in zip(titles.items(), colours, strict=True)
    ]


def _licence(credits: list[Credit]) -> str:
    """The SPDX id of the licence if all the surveys have the same, and otherwise 'other'."""
    names = {re.sub(r"\s+", "-", credit.licence or "") for credit in credits}
    name = names.pop() if len(names) == 1 else ""
    return name if _SPDX.fullmatch(name) else "other"


def needs_licence_text(credits: list[Credit]) -> bool:
    """Whether terms are stated that one SPDX id does not tell. 'other' without a link to them would mean private."""
    return any(credit.licence for credit in credits) and _licence(credits) == "other"


def _of_the_product(version: Version, credits: list[Credit]) -> dict[str, Any]:
    content, subject = version.content, version.content.subject
    return {
        "bis:product": version.name,
        "bis:checksum": content.checksum,
        "bis:property": subject.property,
        "bis:statistic": subject.statistic,
        "bis:depth_cm": subject.depth_cm,
        "bis:years": subject.years,
        "bis:unit": content.unit,
        "bis:units": content.details.get("units") or None,
        "bis:classes": content.details.get("classes"),
        "bis:surveys": [vars(credit) for credit in credits],
    }


def _of_the_run(database: Database, version: Version) -> dict[str, Any]:
    """The method and its accuracy. Of a job with several depth ranges, only the accuracy in this product's."""
    if version.run_id is None:
        return {}
    run = run_records.run_by_id(database, version.run_id)
    prefix = metric_prefix(run, version)
    metrics = run_records.metrics_of(database, run.run)
    scores = {name.removeprefix(prefix): score for name, score in metrics.items() if name.startswith(f"{prefix}cv")}
    return {"bis:method": run.parameters["method"], "bis:accuracy": scores or None}
