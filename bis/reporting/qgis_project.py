"""A QGIS project that shows the database live: the sites, and the latest maps in their own colours."""

from collections.abc import Callable
from pathlib import Path

from bis.errors import BisError
from bis.formats.gis.positions import area_of_use
from bis.formats.gis.qgis import ProjectLayer, Style, write_project
from bis.messages import Note
from bis.reporting.pictures import colour_column, coloured_by, legend_for, preview
from bis.soil.credits import Credit, in_full
from bis.store.database import Database
from bis.store.field.survey_records import product_credits, survey_credits
from bis.store.products.gis_layers import Features, Layer, gis_address, product_layers
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import stored_grid
from bis.store.products.tabular import read_tabular

_TECHNICAL = ("prediction", "variance")
STORED_LOGIN = "bissoil"
"""The id of the login in QGIS's own store that the rasters use. GDAL reads them, and cannot ask for a password."""
_SIGNING_IN = Note(
    "This server asks for a password, and QGIS cannot ask for that of a raster.",
    f"Under Settings, Options, Authentication, add your login as Basic authentication with the id {STORED_LOGIN}.",
)
_FROM_THE_TOP = ("points", "map", "raster")


def style_of(database: Database, version: Version, kind: str, field: Callable[[str], str]) -> Style:
    """A product in the colours of its picture. `field` gives the QGIS expression for one of its columns."""
    if kind == "raster":
        return Style(kind, legend_for(database, version, preview(database, version, 1024)[1]))
    table = read_tabular(database, version)
    column = colour_column(table)
    if column is None or table.frame[column].isna().all():
        return Style(kind)
    legend = coloured_by(table)[1]
    expression = f"to_real({field(column)})" if legend.classes is None else f"coalesce({field(column)}, 'no name')"
    return Style(kind, legend, expression)


def _quoted(text: str) -> str:
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"


def _in_a_view(column: str) -> str:
    return f'"{column}"' if column in ("map_unit", "survey", "site") else f'map_get("attributes", {_quoted(column)})'


def write_qgis_project(database: Database, path: Path) -> list[Note]:
    """Write the project, and say what QGIS needs to sign in. Only the latest run's main map is switched on."""
    if path.suffix.lower() != ".qgz":
        raise BisError("A QGIS project's name ends in .qgz.")
    settings = gis_address(database)
    address = " ".join(
        f"{name}={text if name in ('port', 'sslmode') else _quoted(text)}" for name, text in settings.items()
    )
    layers = _without_technical(product_layers(database))
    main = min(layers, key=_rank_as_main, default=None)
    run_ids = list(dict.fromkeys(layer.version.run_id for layer in layers))
    layers.sort(
        key=lambda layer: (run_ids.index(layer.version.run_id), _FROM_THE_TOP.index(layer.kind), layer is not main)
    )

    sites_source = _source(address, "report", "site", "points", database.srid)
    about_sites = _abstract_and_attribution("The sites of all surveys.", survey_credits(database))
    listed = [ProjectLayer("Sites", "", sites_source, database.srid, Style("points"), True, *about_sites)]
    needs_password = "user" not in settings
    listed += [_project_layer(database, address, layer, layer is main, needs_password) for layer in layers]
    write_project(path, settings["dbname"], listed, database.srid, _first_view(database, main))
    return [_SIGNING_IN] if needs_password and any(layer.kind == "raster" for layer in layers) else []


def _without_technical(layers: list[Layer]) -> list[Layer]:
    """Where a run has a mean, its kriging prediction and variance add nothing for a reader."""
    runs_with_mean = {layer.version.run_id for layer in layers if layer.version.layer == "mean"}
    return [
        layer for layer in layers if not (layer.version.run_id in runs_with_mean and layer.version.layer in _TECHNICAL)
    ]


def _rank_as_main(layer: Layer) -> tuple[bool, bool]:
    return layer.version.layer not in ("mean", "class"), layer.kind != "raster"


def _source(address: str, schema: str, view: str, kind: str, srid: int) -> str:
    """How QGIS names a view of the database as the source of a layer."""
    if kind == "raster":
        return f"PG:{address} schema={schema} table={view} column=rast mode=2"
    shape = "Point" if kind == "points" else "MultiPolygon"
    return f"""{address} key='id' srid={srid} type={shape} table="{schema}"."{view}" (geom)"""


def _abstract_and_attribution(description: str, credits: list[Credit]) -> tuple[str, str]:
    return f"{description}\n{in_full(credits)}".strip(), ", ".join(credit.brief for credit in credits)


def _project_layer(
    database: Database, address: str, layer: Layer, is_shown: bool, needs_password: bool
) -> ProjectLayer:
    version = layer.version
    job, _, name = version.name.rpartition("/")
    srid = version.grid.srid if layer.kind == "raster" else database.srid
    source = _source(address, "layer", layer.view, layer.kind, srid)
    if needs_password and layer.kind == "raster":
        source += f" authcfg='{STORED_LOGIN}'"
    style = style_of(database, version, layer.kind, _in_a_view)
    description = version.content.details.get("description") or ""
    about = _abstract_and_attribution(description, product_credits(database, str(version)))
    return ProjectLayer(name, job or "Loaded", source, srid, style, is_shown, *about)


def _first_view(database: Database, main: Layer | None) -> list[float]:
    """The bounds with which the project opens: those of the main raster or else of the sites, with a margin."""
    if main and main.kind == "raster":
        left, bottom, right, top = stored_grid(main.version, database.srid).bounds
    else:
        left, bottom, right, top = Features("sites").bounds(database) or area_of_use(database.srid)
    margin_m = 0.03 * max(right - left, top - bottom) or 100  # a single site has no extent
    return [float(left - margin_m), float(bottom - margin_m), float(right + margin_m), float(top + margin_m)]
