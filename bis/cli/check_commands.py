"""Commands that find suspect data, and accept it."""

from collections import Counter, defaultdict
from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import answer, dry_run_option, example, format_option, options, print_rows, tell, with_database
from bis.errors import counted, listing

if TYPE_CHECKING:
    from bis.store.database import Database

_narrowing = options(
    click.option("--property", help="Only the findings about this property."),
    click.option(
        "--rule",
        help="Only the findings of this rule: texture, carbon, density, neighbours, depth, position, duplicate, batch, "
        "probe or date.",
    ),
)


@click.command(epilog=example("bis check", "bis check --survey farm --rule texture --format csv"))
@click.option("--survey", help="Check only this survey, which is quicker.")
@click.option("--site", help="Only the findings at this site.")
@_narrowing
@click.option("--accepted", is_flag=True, help="List the accepted findings instead, with who accepted them and why.")
@click.option("--strict", is_flag=True, help="Exit with status 1 if anything is suspect.")
@format_option
@with_database
def check(database: "Database", accepted: bool, strict: bool, style: str, **chosen: Any) -> None:
    """List stored data that is possible but suspect."""
    from bis.store.field import suspects

    if accepted and strict:
        raise click.UsageError("--strict is about open findings, so it does not go with --accepted.")
    selection = suspects.Selection(**chosen)
    quiet = suspects.acceptances(database, selection)
    if accepted:
        print_rows(*quiet, style)
        return
    found = suspects.suspects(database, selection)
    if style != "table":
        print_rows(*found, style)
    elif found.rows:
        _print_findings(found.rows)
    if found.rows:
        rules = listing(f"{rule} {n:,}" for rule, n in Counter(row.rule for row in found.rows).most_common())
        sites = counted(len({(row.survey, row.site) for row in found.rows}), "site")
        tell(f"{counted(len(found.rows), 'finding')} at {sites}: {rules}.")
        tell("Correct what is wrong, and use `bis accept` for what is right.")
    else:
        tell("Nothing is suspect.")
    if quiet.rows:
        tell(f"`bis check --accepted` lists {counted(len(quiet.rows), 'accepted finding')}.")
    if strict and found.rows:
        raise click.exceptions.Exit(1)


@click.command(
    epilog=example(
        "bis accept farm P12 --rule neighbours --reason 'An old ditch; the lab repeated it'",
        "bis accept farm --rule probe --reason 'The bedrock is level here'",
    )
)
@click.argument("survey")
@click.argument("site", required=False)
@_narrowing
@click.option("--id", "ids", type=int, multiple=True, help="Only the finding with this id. Can be repeated.")
@click.option("--reason", required=True, help="Why the data is right, or why the acceptance is withdrawn.")
@click.option("--withdraw", is_flag=True, help="Take back acceptances, so that their findings are listed again.")
@dry_run_option
@with_database
def accept(
    database: "Database", reason: str, withdraw: bool, dry_run: bool, ids: tuple[int, ...], **chosen: Any
) -> None:
    """Accept findings of `bis check`, so that they stay quiet until their data changes."""
    from bis.store.field import suspects

    selection = suspects.Selection(**chosen, ids=ids or None)
    done = (suspects.withdraw if withdraw else suspects.accept)(database, selection, reason, dry_run)
    _print_findings(done.findings.rows)
    what = counted(len(done.findings.rows), "acceptance" if withdraw else "finding")
    if dry_run:
        answer(f"This would {'withdraw' if withdraw else 'accept'} {what}. Nothing was stored.")
    else:
        answer(f"Revision {done.revision} {'withdrew' if withdraw else 'accepted'} {what}.")


def _print_findings(rows: list[Any]) -> None:
    """Print a line for each finding, but only one for a batch or a pile, with its first few sites."""
    groups = defaultdict(list)
    for row in rows:
        groups[row.survey, row.rule, row.message, None if row.rule in ("batch", "probe") else row.id].append(row.site)
    lines = [
        (number, survey, listing(dict.fromkeys(sites), 2), rule, message)
        for (survey, rule, message, number), sites in groups.items()
    ]
    print_rows(["id", "survey", "site", "rule", "message"], lines)


COMMANDS = [check, accept]
