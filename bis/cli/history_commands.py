"""Commands that explain and retrace what happened."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bis.cli.common import FILE, answer, example, format_option, print_rows, scheduler_option, tell, with_database

if TYPE_CHECKING:
    from bis.store.database import Database

_site = click.option("--site", help="A site's id.")
_survey = click.option("--survey", help="The survey, if several have a site with that id or a sample with that number.")


@click.command(epilog=example("bis log", "bis log --site P0012", "bis log --aliquot S-1002"))
@_site
@click.option("--aliquot", metavar="NUMBER", help="A sample's number, or one that it once had.")
@_survey
@click.option("--limit", type=click.IntRange(1), help="Show only this many of the newest revisions.")
@format_option
@with_database
def log(
    database: "Database", site: str | None, aliquot: str | None, survey: str | None, limit: int | None, style: str
) -> None:
    """List the revisions, or the history of one site or sample."""
    from bis.store import revisions
    from bis.store.field import field_records, one_sample

    if site and aliquot:
        raise click.UsageError("Give --site or --aliquot, not both.")
    if aliquot:
        print_rows(*one_sample.aliquot_history(database, survey, aliquot), style)
    elif site:
        print_rows(*revisions.site_history(database, field_records.survey_of_site(database, site, survey), site), style)
    elif survey:
        raise click.UsageError("--survey goes with --site or --aliquot.")
    else:
        print_rows(*revisions.revision_log(database, limit), style)


@click.command(epilog=example("bis lineage peat/mean", "bis lineage --site P0012", "bis lineage --revision 3"))
@click.argument("product", required=False)
@_site
@_survey
@click.option("--revision", type=int, help="List the products that used the data of this revision.")
@click.option("--used-by", is_flag=True, help="List what was made from PRODUCT, instead of what it was made from.")
@click.option(
    "--format", "style", type=click.Choice(["text", "json", "prov"]), default="text", help="prov is W3C PROV-JSON."
)
@with_database
def lineage(
    database: "Database",
    product: str | None,
    site: str | None,
    survey: str | None,
    revision: int | None,
    used_by: bool,
    style: str,
) -> None:
    """Show what a product was made from, or which products used a site or a load."""
    from bis.runs import lineage as tree
    from bis.store.field import field_records
    from bis.store.jobs import run_records
    from bis.store.products import product_versions

    if [product, site, revision].count(None) != 2:
        raise click.UsageError("Give one of PRODUCT, --site and --revision.")
    version = product_versions.find(database, product) if product else None
    if version and not used_by:
        root = tree.lineage(database, version)
        if style == "text":
            answer(*tree.as_lines(root))
        else:
            click.echo(json.dumps(root if style == "json" else tree.as_prov(root), indent=1))
        return
    if style == "prov":
        raise click.UsageError("PROV describes what a product was made from. Give a PRODUCT, without --used-by.")
    survey = site and field_records.survey_of_site(database, site, survey)
    users = run_records.users_of(database, survey, site, revision, version.id if version else None)
    print_rows(*users, "table" if style == "text" else style)


@click.command(epilog=example("bis diff peat/mean@1 peat/mean@2 --export change.tif"))
@click.argument("old")
@click.argument("new")
@click.option("--export", "file", type=FILE, help="Write NEW minus OLD as .tif or .png.")
@click.option("--format", "style", type=click.Choice(["text", "json"]), default="text", help="How to print it.")
@with_database
def diff(database: "Database", old: str, new: str, file: Path | None, style: str) -> None:
    """Compare two versions: which inputs and parameters changed, and how much the result changed."""
    from bis.reporting.destinations import exporting
    from bis.reporting.product_files import export_difference
    from bis.runs.comparison import compare
    from bis.store.products import product_versions

    old_version = product_versions.find(database, old)
    new_version = product_versions.find(database, new)
    difference = compare(database, old_version, new_version)
    if file:
        with exporting(database, file) as scratch:
            export_difference(database, old_version, new_version, scratch)
        tell(f"Wrote {file}.")
    if style == "json":
        click.echo(json.dumps(asdict(difference), indent=1))
        return
    answer(f"{difference.old} and {difference.new} {'have the same content' if difference.is_same else 'differ'}.")
    _section("Method", difference.method)
    _section("Parameters", difference.parameters, if_empty="unchanged")
    _section("Inputs", difference.inputs, if_empty="unchanged")
    _section("Software", difference.software, if_empty="unchanged")
    if not difference.is_same:
        in_unit = f", in {new_version.content.unit}" if new_version.content.unit else ""
        sizes = [_movement_line(name, size) for name, size in difference.movement.items()]
        _section(f"New minus old{in_unit}", sizes or ["not known, as the cells were pruned"])


def _movement_line(name: str, size: float) -> str:
    number = f"{size:,}" if isinstance(size, int) else f"{size:.6g}"
    return f"{name.replace('_', ' ')}: {number}"


def _section(title: str, lines: list[str], if_empty: str | None = None) -> None:
    """Print lines under a title. Without any, the title is printed only if there is a word for that."""
    if lines:
        answer(f"{title}:", *(f"  {line}" for line in lines))
    elif if_empty:
        answer(f"{title}: {if_empty}")


@click.command(epilog=example("bis reproduce peat@1"))
@click.argument("reference", metavar="JOB[@VERSION]")
@scheduler_option
@with_database
def reproduce(database: "Database", reference: str, scheduler: str | None) -> None:
    """Run a job again on the data as it was then, and store nothing. Exits 0 only if the results are equal."""
    from bis.runs.reproduction import reproduce

    again = reproduce(database, reference, scheduler)
    if again.is_equal:
        answer(f"Reproduced {again.run}: the checksums of all {len(again.products)} products are equal.")
    else:
        answer(f"{again.run} did not reproduce.")
        answer(*(f"  {name}: {verdict or 'equal'}" for name, verdict in again.products.items()))
    _section("The method has changed since this version was made", again.method)
    _section("Keys that this bis reads differently", again.parameters)
    _section("Metrics that changed", again.metrics)
    _section("New, and not stored with this version", again.added)
    if not again.is_equal:
        _section("Software that changed", again.software, if_empty="none")
        raise click.exceptions.Exit(1)


COMMANDS = [log, lineage, diff, reproduce]
