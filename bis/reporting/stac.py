"""The documents of a STAC 1.1 catalogue. What no STAC extension has a field for starts with `bis:`."""

import datetime
import re
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from bis.formats.files import sha256_of
from bis.formats.gis.positions import box_in
from bis.soil.credits import Credit
from bis.store.database import Database
from bis.store.field.survey_records import product_credits
from bis.store.jobs import job_records
from bis.store.products.gis_layers import Features
from bis.store.products.product_versions import Version

Document = dict[str, Any]
_START = {"stac_version": "1.1.0"}
_EXTENSION = "https://stac-extensions.github.io/{}/schema.json"
_MEDIA_TYPES = {
    ".tif": "image/tiff; application=geotiff; profile=cloud-optimized",
    ".gpkg": "application/geopackage+sqlite3",
    ".csv": "text/csv",
    ".png": "image/png",
    ".qml": "application/xml",
    ".json": "application/json",
}
_ASSETS = {
    "data": ("The data", ["data"]),
    "preview": ("A picture of it", ["overview", "thumbnail"]),
    "style": ("Its style for QGIS", ["style"]),
    "lineage": ("What it was made from, as PROV-JSON", ["metadata"]),
}
_SPDX = re.compile(r"CC0-1\.0|CC-BY(-NC)?(-SA|-ND)?-[1-4]\.0|ODbL-1\.0|ODC-By-1\.0|PDDL-1\.0|OGL-UK-[1-3]\.0")


def collection_id(product: str) -> str:
    """The id and the folder of a product's collection. No name has a ~, so no two products share one."""
    return product.replace("/", "~")


def link(relation: str, address: str, **more: str) -> Document:
    """A link to another document of the catalogue."""
    media_type = "application/geo+json" if address.endswith("item.json") else "application/json"
    return {"rel": relation, "href": address, "type": media_type, **more}


def catalogue(name: str, links: list[Document]) -> Document:
    """The root of a catalogue."""
    about = {"id": name or "soil", "title": "Soil maps", "description": "Soil maps and tables, in all their versions."}
    links = [link("root", "./catalog.json"), *links]
    return {"type": "Catalog", **_START, **about, "bis:generator": "bis publish", "links": links}


def _licence(credits: list[Credit]) -> str:
    """The SPDX id of the licence if all the surveys have the same, and otherwise 'other'."""
    names = {re.sub(r"\s+", "-", each.licence or "") for each in credits}
    return name if len(names) == 1 and _SPDX.fullmatch(name := names.pop()) else "other"


def _asset(role: str, path: Path) -> Document:
    digest = sha256_of(path)
    title, roles = _ASSETS[role]
    found = {"href": f"./{path.name}", "type": _MEDIA_TYPES[path.suffix], "title": title, "roles": roles}
    return found | {"file:size": path.stat().st_size, "file:checksum": f"1220{digest}"}  # the multihash of SHA-256


def _of_the_run(database: Database, version: Version) -> Document:
    """The method, the depth and the accuracy. Of a job with several depths, only this layer's."""
    if version.run_id is None:
        return {}
    run, settled = job_records.run_by_id(database, version.run_id), version.content.details.get("settled", {})
    metrics, depth = job_records.metrics_of(database, run.run), settled.get("depth") or run.parameters.get("depth")
    ending = (
        re.search(r"_((?:minus)?\d[\d_]*(?:minus[\d_]+)?)$", version.name) if run.parameters.get("depths") else None
    )
    prefix = f"{ending[1]}." if ending and not version.suffix else f"{version.suffix[1:]}." if version.suffix else ""
    scores = {name.removeprefix(prefix): each for name, each in metrics.items() if name.startswith(f"{prefix}cv")}
    return {"bis:method": run.parameters["method"], "bis:depth_cm": depth, "bis:accuracy": scores or None}


def item(database: Database, version: Version, files: dict[str, Path]) -> Document:
    """The item of a version whose files, by their roles, are written."""
    content, details, credits = version.content, version.content.details, product_credits(database, str(version))
    assets, made = (
        {role: _asset(role, path) for role, path in files.items()},
        version.created_at.astimezone(datetime.UTC),
    )
    srid, bounds = database.srid, tuple[float, ...]()
    if content.kind == "raster":
        grid = version.grid
        srid, bounds = grid.srid, grid.bounds
        transform = [grid.cell_width, 0, grid.left, 0, -grid.cell_height, grid.top]
        assets["data"] |= {"proj:shape": [grid.height, grid.width], "proj:transform": transform}
        assets["data"] |= {"data_type": details["dtype"], "nodata": "nan"} | (
            {"unit": content.unit} if content.unit else {}
        )
    elif files["data"].suffix == ".gpkg":
        bounds = Features(version.name, version).bounds(database) or ()
    box = list(box_in(bounds, srid, 4326)) if bounds else None
    owners = dict.fromkeys(each.owner for each in credits if each.owner)
    properties = {
        "title": str(version),
        "description": str(details.get("description") or version.name).replace("_", " "),
        "datetime": made.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "version": str(version.version),
        "license": _licence(credits),
        "providers": [{"name": name, "roles": ["producer", "licensor"]} for name in owners] or None,
        "proj:code": f"EPSG:{srid}" if bounds else None,
        "bis:product": version.name,
        "bis:checksum": content.checksum,
        "bis:unit": content.unit,
        "bis:units": details.get("units") or None,
        "bis:classes": details.get("classes"),
        "bis:surveys": [vars(each) for each in credits],
        **_of_the_run(database, version),
    }
    extensions = ["file/v2.1.0", "version/v1.2.0", *["projection/v2.0.0"] * bool(bounds)]
    parents = [
        link("root", "../../catalog.json"),
        *(link(each, "../collection.json") for each in ("parent", "collection")),
    ]
    return {
        "type": "Feature",
        **_START,
        "stac_extensions": [_EXTENSION.format(each) for each in extensions],
        "id": f"{collection_id(version.name)}@{version.version}",
        "collection": collection_id(version.name),
        **({"bbox": box} if box else {}),
        "geometry": shapely.geometry.mapping(shapely.box(*box)) if box else None,
        "properties": {name: each for name, each in properties.items() if each is not None},
        "assets": assets,
        "links": parents,
    }


def collection(items: dict[str, Document]) -> Document:
    """The collection of a product's items, which are given by their addresses with the oldest version first."""
    (address, latest), facts = list(items.items())[-1], [each["properties"] for each in items.values()]
    boxes = np.array([each["bbox"] for each in items.values() if "bbox" in each] or [[-180, -90, 180, 90]])
    moments, licences = sorted(each["datetime"] for each in facts), {each["license"] for each in facts}
    links = [link("root", "../catalog.json"), link("parent", "../catalog.json"), link("latest-version", address)]
    return {
        "type": "Collection",
        **_START,
        "id": latest["collection"],
        "title": facts[-1]["bis:product"],
        "description": facts[-1]["description"],
        "license": licences.pop() if len(licences) == 1 else "other",
        "extent": {
            "spatial": {"bbox": [[*boxes[:, :2].min(axis=0).tolist(), *boxes[:, 2:].max(axis=0).tolist()]]},
            "temporal": {"interval": [[moments[0], moments[-1]]]},
        },
        "links": links + [link("item", each) for each in items],
    }
