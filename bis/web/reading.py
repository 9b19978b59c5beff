"""The routes that only read."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from matplotlib.colors import to_hex
from starlette.responses import Response

from bis.errors import BisError
from bis.exchange import exports, report
from bis.methods import method_module, method_names
from bis.runs.job_keys import keys_of
from bis.runs.lineage import lineage
from bis.store import products, queue
from bis.store.database import Database
from bis.store.products import Version
from bis.store.queries import estimator_call
from bis.web.tiles import Painter

_TYPES = {"png": "image/png", "pdf": "application/pdf"}
_DOWNLOADS = ("tif", "gpkg", "csv", "xlsx", "gpx", "png", "pdf", "html")


@dataclass(frozen=True)
class Call:
    """One request: its user's database and folder, its query or JSON body, and the painter."""

    database: Database
    folder: Path
    given: dict[str, Any]
    painter: Painter

    def rows(self, query: Any, values: Any = None) -> list[dict[str, Any]]:
        return [row._asdict() for row in self.database.rows(query, values)]

    def version(self, key: str = "product") -> Version:
        return products.find(self.database, str(self.given[key]))

    def version_or_sites(self) -> Version | None:
        return None if self.given["product"] == "sites" else self.version()


def overview(call: Call) -> dict[str, Any]:
    return {
        "login": call.database.value("SELECT session_user::text"),
        "srid": call.database.srid,
        "surveys": call.rows("SELECT name, is_probability_sample FROM bis.survey ORDER BY name"),
        "properties": call.rows("SELECT name, unit FROM report.property ORDER BY name"),
        "products": call.rows(
            """SELECT name, kind, max(version) FILTER (WHERE id IN (SELECT id FROM bis.latest_version)) AS latest,
                      array_agg(version ORDER BY version DESC) AS versions,
                      bool_or(kind IN ('raster', 'map') OR details->'columns'->'rows' @> '[["x", "number"]]') AS
                          is_spatial
               FROM bis.product_version WHERE pruned_at IS NULL GROUP BY 1, 2 ORDER BY 1"""
        ),
    }


def layer(call: Call) -> dict[str, Any]:
    version = call.version_or_sites()
    look = call.painter.look(call.database, version)
    legend, details = look.legend, version.content.details if version else {}
    values = (
        np.linspace(legend.low, legend.high, 12)
        if legend.classes is None
        else np.array(list(legend.classes)[:40], float)
    )
    job = version.name.partition("/")[0] if version else ""
    return {
        "bounds": look.bounds,
        "description": details.get("description", "Sites"),
        "uncertainty": [f"{job}/{name}@{version.version}" for name in details.get("uncertainty", ())]
        if version
        else [],
        "legend": {
            "label": legend.label,
            "low": legend.low,
            "high": legend.high,
            "colours": [to_hex(each) for each in legend.colours(values)],
        }
        | {"classes": legend.classes and list(legend.classes.values())[:40]},
    }


def tile(call: Call) -> Response:
    given = call.given
    place = int(given["z"]), int(given["x"]), int(given["y"])
    if not -14 <= place[0] <= 6 or max(map(abs, place)) > 2**30:
        raise BisError("There is no such tile.")
    content = call.painter.tile(
        call.database,
        call.version_or_sites(),
        place,
        "outline" in given,
        call.version("like") if "like" in given else None,
    )
    return Response(
        content,
        media_type="image/png",
        headers={"Cache-Control": "private, max-age=600"} if "@" in given["product"] else None,
    )


def values_at(call: Call) -> dict[str, Any]:
    """The values of some products at a place, and the site within `reach` metres of it."""
    place = {name: float(call.given[name]) for name in ("x", "y", "reach")} | {"srid": call.database.srid}
    point, found = "ST_Point(%(x)s, %(y)s, %(srid)s)", []
    for name in filter(None, call.given["products"].split(",")):
        version = products.find(call.database, name)
        asked, content = place | {"name": name, "id": version.id}, version.content
        if content.kind == "raster":
            value = call.database.value(f"SELECT report.value_at(%(name)s, {point})", asked)
            classes = content.details.get("classes") or {}
            found.append(
                {
                    "name": name,
                    "value": value if value is None else classes.get(f"{value:g}", value),
                    "unit": content.unit,
                }
            )
        else:
            nearest = (
                f"SELECT data FROM bis.product_row WHERE version_id = %(id)s AND ST_DWithin(geom, {point}, "
                f"%(reach)s) ORDER BY geom <-> {point} LIMIT 1"
            )
            found += [
                {"name": key, "value": value}
                for key, value in (call.database.value(nearest, asked) or {}).items()
                if key not in ("x", "y")
            ]
    sites = call.rows(
        f"SELECT survey, site FROM report.site WHERE ST_DWithin(geom, {point}, %(reach)s) ORDER BY geom <-> "
        f"{point} LIMIT 3",
        place,
    )
    return {"values": found, "sites": sites}


def find_sites(call: Call) -> list[dict[str, Any]]:
    return call.rows(
        "SELECT survey, site FROM report.site WHERE strpos(lower(site), lower(%(text)s)) > 0 ORDER BY "
        "length(site), 2, 1 LIMIT 30",
        call.given,
    )


def site(call: Call) -> dict[str, Any]:
    where = "WHERE survey = %(survey)s AND site = %(site)s"
    found = call.rows(f"SELECT ST_X(geom) AS x, ST_Y(geom) AS y, stratum, labels FROM report.site {where}", call.given)
    if not found:
        raise BisError("There is no such site, or not any more.")
    return found[0] | {
        "horizons": call.rows(
            f"SELECT observed_on, top_cm, bottom_cm, designation, texture, is_peat FROM report.horizon {where} "
            "ORDER BY 1, 2",
            call.given,
        ),
        "observations": call.rows(
            f"""SELECT observed_on, property, top_cm, bottom_cm, bis.shown(value, lower, upper) AS shown, unit, kind,
                value, lower, upper
                FROM report.observation {where} ORDER BY 1, 2, 3""",
            call.given,
        ),
        "history": call.rows("SELECT * FROM report.site_history(%(survey)s, %(site)s)", call.given),
    }


def log(call: Call) -> list[dict[str, Any]]:
    return call.rows("SELECT * FROM report.revision ORDER BY revision DESC LIMIT 50")


def jobs(call: Call) -> list[dict[str, Any]]:
    """Each job's state and products, and for one that is queued what the worker is doing."""
    waiting = queue.queued(call.database)
    rows = call.rows(
        """SELECT name, method, state, why, version, schedule,
                  (SELECT log FROM report.run r WHERE r.job = j.name AND r.version = j.version) AS notes,
                  (SELECT jsonb_object_agg(name, kind) FROM report.product p WHERE p.job = j.name
                      AND p.version = j.version) AS products
           FROM report.job j ORDER BY name"""
    )
    return [
        row
        | {
            "progress": row["name"] in waiting
            and (queue.progress_of(call.database, row["name"]) or ("Waiting for a worker", 0))
        }
        for row in rows
    ]


def product_lineage(call: Call) -> dict[str, Any]:
    return lineage(call.database, call.version())


def methods(call: Call) -> list[str]:
    return method_names()


def form(call: Call) -> dict[str, Any]:
    module = method_module(call.given["method"])
    return {"about": module.__doc__, "keys": [vars(key) for key in keys_of(module.Parameters)]}


def estimate(call: Call) -> dict[str, Any]:
    given = {
        name: call.given.get(name) or None
        for name in ("survey", "property", "top_cm", "bottom_cm", "by_label", "by_strata", "collapse", "censored")
    }
    above = {"above": call.given.get("above") or None}
    rows = call.rows(*estimator_call("estimate", given | above))
    try:
        curves = call.rows(*estimator_call("distribution", given)) if len(rows) <= 8 else []
    except BisError:  # a fraction can be known of censored values that have no distribution
        curves = []
    return {"rows": rows, "distribution": curves}


def download(call: Call) -> Response:
    name, suffix = str(call.given["product"]), call.given["format"]
    if suffix not in _DOWNLOADS:
        raise BisError(f"Choose one of the formats {', '.join(_DOWNLOADS)}.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"download.{suffix}"
        report.write_report(call.database, name, path) if suffix == "html" else exports.export(
            call.database, name, path
        )
        disposition = f"attachment; filename*=UTF-8''{quote(name.replace('/', '_'), safe='')}.{suffix}"
        return Response(
            path.read_bytes(),
            media_type=_TYPES.get(suffix, "application/octet-stream"),
            headers={"Content-Disposition": disposition},
        )


ROUTES = [
    overview,
    layer,
    tile,
    values_at,
    find_sites,
    site,
    log,
    jobs,
    product_lineage,
    methods,
    form,
    estimate,
    download,
]
