"""Commands that explain and retrace what happened."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bis.cli.common import (
    FILE,
    answer,
    example,
    format_option,
    print_query,
    print_rows,
    scheduler_option,
    tell,
    with_database,
)
from bis.errors import BisError, listing

if TYPE_CHECKING:
    from bis.store.database import Database

_site = click.option("--site", help="A site's id.")
_survey = click.option("--survey", help="Its survey, if several have that id.")


def _survey_of(database: "Database", site: str, survey: str | None) -> str:
    """The survey that has, or once had, this site."""
    names = database.column(
        """SELECT DISTINCT v.name FROM (SELECT survey_id, name FROM bis.site UNION ALL SELECT survey_id, name
            FROM bis.site_history) s
           JOIN (SELECT id, name FROM bis.survey UNION SELECT id, name FROM bis.survey_history) v ON v.id = s.survey_id
           WHERE s.name = %(site)s AND (%(survey)s::text IS NULL OR v.name = %(survey)s) ORDER BY 1""",
        {"site": site, "survey": survey},
    )
    if not names:
        raise BisError(f"There is no site '{site}'{f' in {survey}' if survey else ''}. report.site lists them.")
    if len(names) > 1:
        raise BisError(f"The surveys {listing(names)} all have a site '{site}'. Choose one with --survey.")
    return str(names[0])


@click.command(epilog=example("bis log", "bis log --site P0012"))
@_site
@_survey
@click.option("--limit", type=click.IntRange(1), help="Show only this many of the newest revisions.")
@format_option
@with_database
def log(database: "Database", site: str | None, survey: str | None, limit: int | None, style: str) -> None:
    """List the revisions, or one site's history."""
    if site:
        print_query(
            database, "SELECT * FROM report.site_history(%s, %s)", [_survey_of(database, site, survey), site], style
        )
    elif survey:
        raise click.UsageError("--survey goes with --site.")
    else:
        print_query(
            database,
            "SELECT revision, created_at, author, summary, changes FROM report.revision ORDER BY 1 DESC LIMIT %s",
            [limit],
            style,
        )


@click.command(epilog=example("bis undo 12"))
@click.argument("revision", type=int)
@with_database
def undo(database: "Database", revision: int) -> None:
    """Add a revision that reverses an earlier one."""
    from bis.store.undo import undo

    done = undo(database, revision)
    answer(
        f"Revision {done.number} undid revision {revision}: {done.changes}."
        if done.number
        else "Nothing changed: there was nothing left to undo."
    )


@click.command(epilog=example("bis lineage peat/mean", "bis lineage --site P0012", "bis lineage --revision 3"))
@click.argument("product", required=False)
@_site
@_survey
@click.option("--revision", type=int, help="A load's revision.")
@click.option("--used-by", is_flag=True, help="List what was made from PRODUCT, in place of what it was made from.")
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
    from bis.store import jobs, products

    if sum(each is not None for each in (product, site, revision)) != 1:
        raise click.UsageError("Give one of PRODUCT, --site and --revision.")
    version = products.find(database, product) if product else None
    if version and not used_by:
        root = tree.lineage(database, version)
        answer(*tree.as_lines(root)) if style == "text" else click.echo(
            json.dumps(root if style == "json" else tree.as_prov(root), indent=1)
        )
        return
    if style == "prov":
        raise click.UsageError("PROV describes what a product was made from. Give a PRODUCT, without --used-by.")
    database.execute("SELECT bis.known_revision(%s)", [revision])
    rows = jobs.users_of(
        database, site and _survey_of(database, site, survey), site, revision, version.id if version else None
    )
    print_rows(["product", "version", "is_latest", "through"], rows, "table" if style == "text" else style)


@click.command(epilog=example("bis diff peat/mean@1 peat/mean@2 --export change.tif"))
@click.argument("old")
@click.argument("new")
@click.option("--export", "file", type=FILE, help="Write NEW minus OLD as .tif or .png.")
@click.option("--format", "style", type=click.Choice(["text", "json"]), default="text", help="How to print it.")
@with_database
def diff(database: "Database", old: str, new: str, file: Path | None, style: str) -> None:
    """Say which inputs and parameters changed between two versions, and how much the result moved."""
    from bis.exchange.exports import export_difference
    from bis.runs.comparison import compare
    from bis.store import products

    first, second = products.find(database, old), products.find(database, new)
    found = compare(database, first, second)
    if file:
        export_difference(database, first, second, file)
        tell(f"Wrote {file}.")
    if style == "json":
        click.echo(json.dumps(asdict(found), indent=1))
        return
    answer(f"{found.old} and {found.new} {'have the same content' if found.is_same else 'differ'}.")
    for title, lines in (("Parameters", found.parameters), ("Inputs", found.inputs), ("Software", found.software)):
        answer(f"{title}:{'' if lines else ' unchanged'}", *(f"  {line}" for line in lines))
    unit = f", in {second.content.unit}" if second.content.unit else ""
    if not found.is_same:
        moved = [
            f"  {name.replace('_', ' ')}: {value:,}"
            if isinstance(value, int)
            else f"  {name.replace('_', ' ')}: {value:.6g}"
            for name, value in found.movement.items()
        ]
        answer(f"New minus old{unit}:", *moved or ["  not known, as the cells were pruned"])


@click.command(epilog=example("bis reproduce peat@1"))
@click.argument("reference", metavar="JOB[@VERSION]")
@scheduler_option
@with_database
def reproduce(database: "Database", reference: str, scheduler: str | None) -> None:
    """Run a job again on the data as it then was, and store nothing. Exits 0 only if the checksums are equal."""
    from bis.runs.reproduction import reproduce

    found = reproduce(database, reference, scheduler)
    if found.is_equal:
        answer(f"Reproduced {found.run}: the checksums of all {len(found.products)} products are equal.")
        return
    answer(
        f"{found.run} did not reproduce.",
        *(f"  {name}: {verdict or 'equal'}" for name, verdict in found.products.items()),
    )
    answer(f"Software that changed:{'' if found.software else ' none'}", *(f"  {line}" for line in found.software))
    raise click.exceptions.Exit(1)


COMMANDS = [log, undo, lineage, diff, reproduce]
