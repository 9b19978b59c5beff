"""Commands that get results out."""

import ipaddress
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import (
    FILE,
    NUMBER,
    answer,
    database_option,
    example,
    format_option,
    print_rows,
    tell,
    with_database,
)
from bis.errors import BisError
from bis.shipped import install_command

if TYPE_CHECKING:
    from bis.store.database import Database


@click.command(
    epilog=example(
        "bis export peat/mean peat.tif",
        "bis export peat client.zip",
        "bis export observations all.xlsx --survey north",
        "bis export iso28258 north.gpkg --survey north",
        "bis export aliquots order.xlsx --survey north --waiting",
        "bis export qgis project.qgz",
    )
)
@click.argument("product")
@click.argument("file", type=FILE)
@click.option("--survey", help="Of field data, only this survey's.")
@click.option("--property", "measured", help="With observations: this property's values, including derived ones.")
@click.option("--depth", type=NUMBER, nargs=2, metavar="TOP BOTTOM", help="With --property: over this range, in cm.")
@click.option("--realisation", type=click.IntRange(1), metavar="N", help="Of a job's realisations, only this one.")
@click.option("--waiting", is_flag=True, help="With aliquots: only the samples that still wait for results.")
@click.option("--lab", metavar="NAME", help="With aliquots: only what is on order at this lab.")
@click.option(
    "--labels",
    type=click.Choice(["a4", "roll"]),
    help="With aliquots: 21 labels of 63.5 by 38.1 mm on A4, as by default, or a roll of 62 by 29 mm.",
)
@with_database
def export(
    database: "Database",
    product: str,
    file: Path,
    survey: str | None,
    measured: str | None,
    depth: tuple[float, float] | None,
    realisation: int | None,
    waiting: bool,
    lab: str | None,
    labels: str | None,
) -> None:
    """Write a product, or sites, horizons or observations, to a file.

    The extension chooses the format: .tif (Cloud Optimized GeoTIFF), .gpkg, .shp, .csv, .xlsx, .gpx, .png or .pdf. Only
    an earlier export that has not been edited is replaced, and a GeoPackage keeps its other layers. A job's name with
    .zip gives all its products and its report.

    In place of a product, `aqp` writes the tables of that R package, `iso28258` a GeoPackage of related tables that
    holds whole surveys, and `qgis` a project with the sites and the latest maps. `aliquots` writes the order sheet for
    a lab as .xlsx or .csv, and labels for the bags as .pdf. Neither holds a site or a position.
    """
    from bis.reporting.exports import export
    from bis.reporting.lab_exports import ForLab

    written = export(database, product, file, survey, measured, depth, realisation, ForLab(waiting, lab, labels))
    tell(*written.notes)
    answer(f"Wrote {written.what} to {' and '.join(map(str, written.files))}.")


@click.command(epilog=example("bis publish public peat/mean peat/p05 peat/p95", "bis publish public peat"))
@click.argument("folder", type=FILE)
@click.argument("products", metavar="PRODUCT...", nargs=-1, required=True)
@click.option("--with-sites", is_flag=True, help="Publish everything as it is, also what shows where the sites are.")
@click.option(
    "--background", metavar="ADDRESS", help="Map tiles to show behind, with {z}, {x} and {y}. '' removes them."
)
@click.option("--background-credit", metavar="TEXT", default="", help="Whom the page credits for those.")
@with_database
def publish(
    database: "Database",
    folder: Path,
    products: tuple[str, ...],
    with_sites: bool,
    background: str | None,
    background_credit: str,
) -> None:
    """Add products, or all those of a job, to a folder that any web host can serve.

    It has a page for the public, index.html, and a STAC catalogue. Publishing again adds the new versions, and rewrites
    none.
    """
    from bis.reporting.public_site import Background
    from bis.reporting.publishing import publish

    if background_credit and not background:
        raise click.UsageError("--background-credit goes with --background.")
    behind = None if background is None else Background(background, background_credit)
    published = publish(database, folder, products, with_sites, behind)
    tell(*published.notes)
    if published.kept:
        tell(f"Published already: {', '.join(published.kept)}.")
    answer(f"Added {', '.join(published.added)} to {published.catalogue}." if published.added else "Nothing was added.")
    answer(f"Put {folder} on a web host, and open index.html there.")


@click.command(epilog=example('bis sql "select survey, count(*) from report.site group by 1"'))
@click.argument("query")
@format_option
@click.option("--write", is_flag=True, help="Let the query change field data, as far as your role allows.")
@click.option("--reason", help="With --write: why, for the record.")
@with_database
def sql(database: "Database", query: str, style: str, write: bool, reason: str | None) -> None:
    """Run an SQL query; give - to read it from standard input. The schema `report` is the stable interface."""
    from bis.store.queries import user_query

    if reason and not write:
        raise click.UsageError("--reason goes with --write.")
    database.on_notice(tell)
    text = sys.stdin.read() if query == "-" else query
    rows, status = user_query(database, text, write=write, as_text=True, reason=reason)
    if rows.names:
        print_rows(*rows, style)
    else:
        tell(status or "The query is empty.")


@click.command(epilog=example("bis estimate monitoring organic_carbon --depth 0 30 --by-label land_use"))
@click.argument("survey")
@click.argument("property")
@click.option("--depth", type=(NUMBER, NUMBER), metavar="TOP BOTTOM", help="The depth range in cm.")
@click.option("--above", type=NUMBER, help="Estimate the fraction of the area above this value.")
@click.option("--by-label", metavar="NAME", help="Give an estimate for each value of this site label.")
@click.option("--by-strata", type=click.Choice(["stratum", "group"]), help="Give an estimate per stratum or group.")
@click.option("--by-map", metavar="PRODUCT", help="Give an estimate for each map unit or class of this map.")
@click.option("--post-map", metavar="PRODUCT", help="Post-stratify by this map.")
@click.option("--collapse", metavar="RULE", help='Merge strata with under two units: auto, or \'{"2": "1"}\'.')
@click.option(
    "--censored", type=click.Choice(["lower", "middle", "upper"]), help="The value to use for a range or limit."
)
@click.option("--years", type=(int, int), metavar="FIRST LAST", help="Use only these years.")
@click.option(
    "--quantile",
    "levels",
    type=NUMBER,
    multiple=True,
    help="Estimate this quantile instead of the mean. May be repeated.",
)
@format_option
@with_database
def estimate(
    database: "Database",
    depth: tuple[float, float] | None,
    years: tuple[int, int] | None,
    levels: tuple[float, ...],
    style: str,
    **arguments: Any,
) -> None:
    """Estimate a mean, fraction, total or quantile, or the shares of classes, from a probability sample."""
    from bis.store.queries import estimates, has_classes

    if levels and arguments["above"] is not None:
        raise click.UsageError("Give --above or --quantile, not both.")
    if depth:
        arguments["top_cm"], arguments["bottom_cm"] = depth
    if years:
        arguments["years"] = list(years)
    asks_for_numbers = arguments["above"] is not None or arguments["censored"] is not None
    if levels:
        estimator = "quantile"
        arguments["levels"] = list(levels)
    elif has_classes(database, arguments["property"]) and not asks_for_numbers:
        estimator = "class_shares"
    else:
        estimator = "estimate"  # which says why it cannot take classes
    database.on_notice(tell)
    print_rows(*estimates(database, estimator, arguments), style)


@click.command(epilog=example("bis report peat peat.html", "bis report peat carbon bog.html"))
@click.argument("references", metavar="JOB[@VERSION]...", nargs=-1, required=True)
@click.argument("file", type=FILE)
@with_database
def report(database: "Database", references: tuple[str, ...], file: Path) -> None:
    """Write the result of one job or of several as one self-contained web page, for a client."""
    from bis.reporting.destinations import exporting
    from bis.reporting.report import write_report

    with exporting(database, file) as scratch:
        write_report(database, references, scratch)
    answer(f"Wrote {file}.")


@click.command(epilog=example("bis serve"))
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", default=8150, show_default=True, help="The port to listen on.")
@click.option(
    "--allow-host",
    "names",
    metavar="NAME",
    multiple=True,
    help="A host name by which people reach the page. May be repeated.",
)
@click.option(
    "--trust-proxy",
    "proxies",
    type=ipaddress.ip_network,
    metavar="ADDRESS",
    multiple=True,
    help="The IP address or network of a proxy whose X-Forwarded headers are believed. May be repeated.",
)
@click.option(
    "--base-map",
    type=(str, str),
    metavar="URL LAYER",
    help="The usual background map: a WMS in the database's CRS, or web tiles with {z}/{x}/{y} and a name.",
)
@database_option
def serve(db: str | None, **settings: Any) -> None:
    """Serve the web page, and OGC API Features under /ogc. On a private server it also runs a worker."""
    try:
        from bis.web.app import serve
    except ImportError as error:
        raise BisError("The page needs bis's extra 'web'.", f"Install it: {install_command('web')}") from error
    serve(db, announce=answer, tell=tell, **settings)


COMMANDS = [export, publish, sql, estimate, report, serve]
