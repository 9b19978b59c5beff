"""A QGIS project that shows the database live: the sites, and the latest maps in their own colours."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from bis.errors import BisError
from bis.formats.gis.positions import area_of_use
from bis.formats.gis.qgis import ProjectLayer, Style, write_project
from bis.reporting.pictures import colour_column, coloured_by, legend_for, preview
from bis.soil.credits import Credit, in_full
from bis.store.database import Database
from bis.store.field.survey_records import product_credits, survey_credits
from bis.store.products.gis_layers import Features, Layer, gis_address, product_layers
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import stored_grid
from bis.store.products.tabular import read_tabular

_TECHNICAL = ("prediction", "variance")


def style_of(database: Database, version: Version, kind: str, field: Callable[[str], str]) -> Style:
    """A product in the colours of its picture. `field` gives the QGIS expression for one of its columns."""
    if kind == "raster":
        return Style(kind, legend_for(database, version, preview(database, version, 1024)[1]))
    table = read_tabular(database, version)
    column, legend = colour_column(table), coloured_by(table)[1]
    if column is None or table.frame[column].isna().all():
        return Style(kind)
    by = f"to_real({field(column)})" if legend.classes is None else f"coalesce({field(column)}, 'no name')"
    return Style(kind, legend, by)


def _quoted(text: str) -> str:
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"


def _in_a_view(column: str) -> str:
    return f'"{column}"' if column in ("map_unit", "survey", "site") else f'map_get("attributes", {_quoted(column)})'


def write_qgis_project(database: Database, path: Path) -> None:
    """Write the project. Of the maps, only the main one of the latest run is switched on."""
    if path.suffix.lower() != ".qgz":
        raise BisError("A QGIS project's name ends in .qgz.")
    known = gis_address(database)
    address = " ".join(
        f"{name}={text if name in ('port', 'sslmode') else _quoted(text)}" for name, text in known.items()
    )

    def source(schema: str, view: str, kind: str, srid: int) -> str:
        if kind == "raster":
            return f"PG:{address} schema={schema} table={view} column=rast mode=2"
        shape = "Point" if kind == "points" else "MultiPolygon"
        return f"""{address} key='id' srid={srid} type={shape} table="{schema}"."{view}" (geom)"""

    def said(text: str, credits: list[Credit]) -> tuple[str, str]:
        return f"{text}\n{in_full(credits)}".strip(), ", ".join(each.brief for each in credits)

    def shown(layer: Layer, is_shown: bool) -> ProjectLayer:
        version, (job, _, name) = layer.version, layer.version.name.rpartition("/")
        srid = version.grid.srid if layer.kind == "raster" else database.srid
        style = style_of(database, version, layer.kind, _in_a_view)
        about = said(version.content.details.get("description") or "", product_credits(database, str(version)))
        return ProjectLayer(
            name, job or "Loaded", source("layer", layer.view, layer.kind, srid), srid, style, is_shown, *about
        )

    every = product_layers(database)
    with_means = {each.version.run_id for each in every if each.version.layer == "mean"}
    layers = [each for each in every if not (each.version.run_id in with_means and each.version.layer in _TECHNICAL)]
    main = min(
        layers, key=lambda each: (each.version.layer not in ("mean", "class"), each.kind != "raster"), default=None
    )
    sites = source("report", "site", "points", database.srid), database.srid, Style("points"), True
    listed = [ProjectLayer("Sites", "", *sites, *said("The sites of all surveys.", survey_credits(database)))]
    jobs = list(dict.fromkeys(each.version.run_id for each in layers))
    layers.sort(
        key=lambda each: (
            jobs.index(each.version.run_id),
            ("points", "map", "raster").index(each.kind),
            each is not main,
        )
    )
    listed += [shown(each, each is main) for each in layers]
    bounds = Features("sites").bounds(database) or area_of_use(database.srid)
    bounds = stored_grid(main.version, database.srid).bounds if main and main.kind == "raster" else bounds
    margin = 0.03 * max(bounds[2] - bounds[0], bounds[3] - bounds[1]) or 100
    write_project(path, known["dbname"], listed, database.srid, (bounds + margin * np.array([-1, -1, 1, 1])).tolist())
