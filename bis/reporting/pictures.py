"""A product as a picture: a map with its title, legend and scale bar, or a table's chart."""

import io
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bis.errors import BisError, listing
from bis.formats.gis import drawing
from bis.reporting.main_products import Products, title_of
from bis.soil.credits import Credit, in_full
from bis.stats.arrays import Floats, Mask
from bis.stats.geometry.grid import Grid
from bis.store.database import Database
from bis.store.jobs.sampled_places import sampled
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster, coarsened, stored_grid
from bis.store.products.tabular import GEOMETRY, Tabular, read_tabular

_PERCENTILES = ("p05", "p50", "p95")


def save(figure: Figure, path: Path, credits: Sequence[Credit] = ()) -> None:
    """Write a figure in the format of the path's extension, with the surveys behind it at its foot.

    Their citations are in the file's metadata.
    """
    metadata = None
    if credits:
        foot = textwrap.fill(f"Data: {listing((credit.brief for credit in credits), 20)}", 130)
        figure.text(0.012, 0, foot, va="top", fontsize=8, color="0.35", in_layout=True)
        metadata_key = "Subject" if path.suffix.lower() == ".pdf" else "Description"
        metadata = {metadata_key: in_full(credits)}
    content = io.BytesIO()  # a PDF that is cut off by a full disk would raise another error as it is closed
    figure.savefig(content, format=path.suffix[1:], dpi=130, bbox_inches="tight", pad_inches=0.15, metadata=metadata)
    path.write_bytes(content.getbuffer())


def preview(database: Database, version: Version, side: int = 2000) -> tuple[Grid, Floats]:
    """A raster's cells in the database's CRS, from the finest overview that is at most `side` cells across."""
    steps = [1, *version.content.details["steps"]]
    step = next((step for step in steps if max(version.grid.whole.shape) <= side * step), steps[-1])
    raster = StoredRaster(database, version, step)
    if raster.grid.srid == database.srid:
        return raster.grid, raster.read(raster.grid.whole)
    grid = coarsened(stored_grid(version, database.srid), step)
    return grid, raster.on(grid).read(grid.whole)


def legend_of(version: Version, cells: Floats) -> drawing.Legend:
    """The legend for a raster's cells: its named classes, or a colour scale in its unit."""
    content = version.content
    names = {int(code): name for code, name in (content.details.get("classes") or {}).items()}
    legend = drawing.Legend.for_values(cells, content.unit, names if content.is_categorical else None)
    return replace(legend, is_ordered=content.details.get("settled", {}).get("is_ordered", False))


def legend_for(database: Database, version: Version, cells: Floats, with_limits: bool = False) -> drawing.Legend:
    """A raster's legend. Percentiles always share one scale with their mean, which takes it `with_limits`."""
    is_percentile = version.content.subject.statistic in _PERCENTILES
    family = _mean_and_limits(database, version) if is_percentile or with_limits else []
    if not family or not (is_percentile or version.id == family[0].id):
        return legend_of(version, cells)
    mean, lower, upper = (preview(database, layer, 512)[1] for layer in family)
    may_diverge = legend_of(version, mean).ramp != "viridis"  # as a map of a difference does
    return drawing.Legend.for_values(np.ravel([mean, lower, upper]), version.content.unit, None, may_diverge)


def _mean_and_limits(database: Database, version: Version) -> list[Version]:
    """The mean and the two limits that a raster's run made of the same property and depth, if all have their cells."""
    subject = version.content.subject
    layers: dict[str | None, Version] = {}
    for layer in product_versions.products_of_run(database, version.run_id or 0).values():
        of_layer = layer.content.subject
        if layer.content.kind == "raster" and (of_layer.property, of_layer.depth_cm) == (
            subject.property,
            subject.depth_cm,
        ):
            layers.setdefault(of_layer.statistic, layer)
    family = [layers[name] for name in ("mean", "p05", "p95") if name in layers and not layers[name].is_pruned]
    return family if len(family) == 3 else []


def picture_of(
    database: Database, version: Version, in_a_report: bool = False, public: tuple[Grid, Floats] | None = None
) -> Figure:
    """Draw a product as a map or a chart. A table that has neither positions nor a chart is refused.

    In a report, a map shows its sites, and a mean has the colours of its limits. With `public` cells, a raster is drawn
    from those and without hatching, whose edge lies in rings around the sites.
    """
    title = title_of(version)
    title = title[:1].upper() + title[1:]
    source = f"run {version.run_id}" if version.run_id else f"revision {version.revision}"
    footer = f"{version}  ·  {source}  ·  {version.created_at:%Y-%m-%d}"
    if version.content.kind != "raster":
        return _picture_of_table(database, version, title, footer)

    grid, cells = public or preview(database, version)
    sites_xy = None
    if "settled" in version.content.details:
        places = sampled(database, version)
        if places.depth and not version.is_of_a_range:  # the title of one of several depth ranges has its depth already
            title += f", {places.depth}"
        if in_a_report:
            sites_xy = places.xy
    legend = legend_for(database, version, cells, in_a_report)
    hatched = None if public else _guesses(database, version)
    return drawing.raster_map(grid, cells, legend, title, f"{footer}  ·  EPSG:{grid.srid}", hatched, sites_xy)


def _picture_of_table(database: Database, version: Version, title: str, footer: str) -> Figure:
    table = read_tabular(database, version)
    if table.chart and not table.chart.get("field_map"):
        return drawing.chart(table.frame, table.chart, table.units, title, footer)
    footer += f"  ·  EPSG:{database.srid}"
    if table.chart:
        return _field_map(database, version, table, title, footer)
    if GEOMETRY in table.frame or "x" in table.frame:
        values, legend = coloured_by(table)
        return drawing.feature_map(table.frame, values, legend, title, footer)
    raise BisError(f"{version} is a table with no picture.", "Export it as .csv or .xlsx.")


def applicable_of(version: Version, products: Products) -> Version | None:
    """Among the products of its run, the layer that says where a map's stated accuracy holds."""
    is_a_flag = version.content.is_categorical and version.layer != "class"
    if is_a_flag or "settled" not in version.content.details:
        return None
    applicable = products.get(f"applicable{version.suffix}")
    return None if applicable is None or applicable.is_pruned else applicable


def _guesses(database: Database, version: Version) -> Mask | None:
    """The cells of a map's preview that its layer `applicable` rules out."""
    applicable = applicable_of(version, product_versions.products_of_run(database, version.run_id or 0))
    return None if applicable is None else preview(database, applicable)[1] == 0


def colour_column(table: Tabular) -> str | None:
    """The column that colours a table's features: its main one, its first with a unit, or its map units."""
    candidates = [table.facts.get("value"), *table.units]
    candidates += [name for name in ("map_unit", "stratum") if name in table.frame]
    if table.kind == "track":
        candidates += list(table.frame.columns.difference(["x", "y"], sort=False))
    return next(filter(None, candidates), None)


def coloured_by(table: Tabular) -> tuple[Floats, drawing.Legend]:
    """The values of a table's `colour_column`, and their legend."""
    column = colour_column(table)
    if column is None:
        alike = np.zeros(len(table.frame))
        return alike, drawing.Legend.for_values(alike, None, {0: "all"})
    cells = table.frame[column]
    if cells.dtype.kind in "fi":
        numbers = cells.to_numpy(float, na_value=np.nan)
        title = f"{column} ({table.units[column]})" if column in table.units else column
        return numbers, drawing.Legend.for_values(numbers, title, None)
    codes, names = cells.fillna("no name").factorize(sort=True)
    return codes.astype(float), drawing.Legend.for_values(codes.astype(float), None, dict(enumerate(names)))


def _field_map(database: Database, version: Version, table: Tabular, title: str, footer: str) -> Figure:
    """A sampling plan over its area and strata, for printing."""
    sisters = product_versions.products_of_run(database, version.run_id or 0)
    areas = [sisters[name] for name in ("frame", "strata") if name in sisters and sisters[name].content.kind == "map"]
    outlines = [read_tabular(database, area).frame[GEOMETRY].to_numpy() for area in areas]
    backdrop = None
    if "guide" in sisters and not sisters["guide"].is_pruned:
        grid, cells = preview(database, sisters["guide"])
        backdrop = grid, cells, legend_of(sisters["guide"], cells)
    return drawing.field_map(table.frame, outlines, backdrop, title, footer)
