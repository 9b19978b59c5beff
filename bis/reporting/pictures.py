"""A product as a picture: a map with its title, legend and scale bar, or a table's chart."""

import io
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bis.errors import BisError, listing
from bis.formats.gis import drawing
from bis.soil.credits import Credit, in_full
from bis.stats.arrays import Floats, Mask
from bis.stats.geometry.grid import Grid
from bis.store.database import Database
from bis.store.jobs.sampled_places import sampled
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster, coarsened, stored_grid
from bis.store.products.tabular import GEOMETRY, Tabular, read_tabular

_PERCENTILE = re.compile(r"_?p(?:05|50|95)$")


def save(figure: Figure, path: Path, credits: Sequence[Credit] = ()) -> None:
    """Write a figure in the format of the path's extension, with the surveys behind it at its foot.

    Their citations are in the file's metadata.
    """
    if credits:
        named = textwrap.fill(f"Data: {listing((each.brief for each in credits), 20)}", 130)
        figure.text(0.012, 0, named, va="top", fontsize=8, color="0.35", in_layout=True)
    about = {"Subject" if path.suffix.lower() == ".pdf" else "Description": in_full(credits)} if credits else None
    content = io.BytesIO()  # a PDF that is cut off by a full disk would raise another error as it is closed
    figure.savefig(content, format=path.suffix[1:], dpi=130, bbox_inches="tight", pad_inches=0.15, metadata=about)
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
    is_percentile = bool(_PERCENTILE.search(version.layer))
    if not version.run_id or not (is_percentile or with_limits):
        return legend_of(version, cells)
    stem = _PERCENTILE.sub("", version.layer).removesuffix("mean")
    made = product_versions.products_of_run(database, version.run_id)
    names = [stem or "mean", *(f"{stem}_{each}".lstrip("_") for each in ("p05", "p95"))]
    family = [made.get(name + version.suffix) for name in names]
    if not all(each and each.content.grid and not each.is_pruned for each in family):
        return legend_of(version, cells)
    mean, *limits = (preview(database, each, 512)[1] for each in family if each)
    may_diverge = legend_of(version, mean).ramp != "viridis"  # as a map of a difference does
    return drawing.Legend.for_values(np.ravel([mean, *limits]), version.content.unit, None, may_diverge)


def picture_of(
    database: Database, version: Version, in_a_report: bool = False, public: tuple[Grid, Floats] | None = None
) -> Figure:
    """Draw a product as a map or a chart. A table that has neither positions nor a chart is refused.

    In a report, a map shows its sites, and a mean has the colours of its limits. With `public` cells, a raster is drawn
    from those and without hatching, whose edge lies in rings around the sites.
    """
    source = f"run {version.run_id}" if version.run_id else f"revision {version.revision}"
    title = str(version.content.details.get("description") or version.name).replace("_", " ")
    title, footer = title[:1].upper() + title[1:], f"{version}  ·  {source}  ·  {version.created_at:%Y-%m-%d}"
    if version.content.kind == "raster":
        grid, cells = public or preview(database, version)
        footer += f"  ·  EPSG:{grid.srid}"
        behind = sampled(database, version) if "settled" in version.content.details else None
        title += f", {behind.depth}" if behind and behind.depth and not version.suffix else ""
        legend, sites = legend_for(database, version, cells, in_a_report), behind.xy if behind and in_a_report else None
        return drawing.raster_map(
            grid, cells, legend, title, footer, None if public else _guesses(database, version), sites
        )
    table = read_tabular(database, version)
    if table.chart and not table.chart.get("field_map"):
        return drawing.chart(table.frame, table.chart, table.units, title, footer)
    footer += f"  ·  EPSG:{database.srid}"
    if table.chart:
        return _field_map(database, version, table, title, footer)
    if GEOMETRY in table.frame or "x" in table.frame:
        values, legend = coloured_by(table)
        return drawing.feature_map(table.frame, values, legend, title, footer)
    raise BisError(f"{version} is a table with no picture. Export it as .csv or .xlsx.")


def applicable_of(version: Version, made: dict[str, Version]) -> Version | None:
    """Among the products of its run, the layer that says where a map's stated accuracy holds."""
    if (version.content.is_categorical and version.layer != "class") or "settled" not in version.content.details:
        return None
    sister = made.get(f"applicable{version.suffix}")
    return None if sister is None or sister.is_pruned else sister


def _guesses(database: Database, version: Version) -> Mask | None:
    """The cells of a map's preview that its layer `applicable` rules out."""
    sister = applicable_of(version, product_versions.products_of_run(database, version.run_id or 0))
    return None if sister is None else preview(database, sister)[1] == 0


def colour_column(table: Tabular) -> str | None:
    """The column that colours a table's features: its main one, its first with a unit, or its map units."""
    named = (name for name in ("map_unit", "stratum") if name in table.frame)
    column = table.facts.get("value") or next(iter(table.units), None) or next(named, None)
    if column is None and table.kind == "track":
        column = table.frame.columns.difference(["x", "y"], sort=False)[0]
    return column


def coloured_by(table: Tabular) -> tuple[Floats, drawing.Legend]:
    """The values of a table's `colour_column`, and their legend."""
    frame, column = table.frame, colour_column(table)
    if column is not None and frame[column].dtype.kind in "fi":
        values = frame[column].to_numpy(float, na_value=np.nan)
        title = f"{column} ({table.units[column]})" if column in table.units else column
        return values, drawing.Legend.for_values(values, title, None)
    codes, names = frame[column].fillna("no name").factorize(sort=True) if column else (np.zeros(len(frame)), ["all"])
    return codes * 1.0, drawing.Legend.for_values(codes * 1.0, None, dict(enumerate(names)))


def _field_map(database: Database, version: Version, table: Tabular, title: str, footer: str) -> Figure:
    """A sampling plan over its area and strata, for printing."""
    sisters = product_versions.products_of_run(database, version.run_id or 0)
    areas = [sisters[name] for name in ("frame", "strata") if name in sisters and sisters[name].content.kind == "map"]
    outlines = [read_tabular(database, each).frame[GEOMETRY].to_numpy() for each in areas]
    backdrop = None
    if "guide" in sisters and not sisters["guide"].is_pruned:
        grid, cells = preview(database, sisters["guide"])
        backdrop = grid, cells, legend_of(sisters["guide"], cells)
    return drawing.field_map(table.frame, outlines, backdrop, title, footer)
