"""Commands that find suspect data, and accept it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import answer, dry_run_option, example, format_option, options, print_rows, tell, with_database
from bis.errors import counted, listing
from bis.messages import Command

if TYPE_CHECKING:
    from bis.store.database import Database
    from bis.store.field.suspects import AcceptedFinding, Finding

_RULES_ABOUT_MANY_SITES = ("batch", "probe")
_narrowing = options(
    click.option("--property", help="Only the findings about this property."),
    click.option(
        "--rule",
        help="Only the findings of this rule: texture, carbon, density, neighbours, depth, position, duplicate, batch, "
        "probe, date or visit.",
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
def check(database: "Database", accepted: bool, strict: bool, style: str, **narrowing: Any) -> None:
    """List stored data that is possible but suspect."""
    from bis.store.field import suspects

    if accepted and strict:
        raise click.UsageError("--strict is about open findings, so it does not go with --accepted.")
    selection = suspects.Selection(**narrowing)
    acceptances = suspects.acceptances(database, selection)
    if accepted:
        print_rows(*acceptances, style)
        return
    findings = suspects.suspects(database, selection)
    if style != "table":
        print_rows(*findings, style)
    elif findings.rows:
        _print_findings(findings.rows)
    _tell_counts(findings.rows)
    if acceptances.rows:
        tell(f"`bis check --accepted` lists {counted(len(acceptances.rows), 'accepted finding')}.")
    if strict and findings.rows:
        raise click.exceptions.Exit(1)


def _tell_counts(findings: Sequence["Finding"]) -> None:
    if not findings:
        tell("Nothing is suspect.")
        return
    count_by_rule = Counter(finding.rule for finding in findings)
    rules = listing(f"{rule} {count:,}" for rule, count in count_by_rule.most_common())
    sites = counted(len({(finding.survey, finding.site) for finding in findings}), "site")
    tell(f"{counted(len(findings), 'finding')} at {sites}: {rules}.")
    for survey in sorted({finding.survey for finding in findings if finding.rule == "visit"}):
        tell(Command("join", survey, reason="TEXT", dry_run=True) + " shows how its visits would be joined.")
    tell("Correct what is wrong, and use `bis accept` for what is right.")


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
    database: "Database", reason: str, withdraw: bool, dry_run: bool, ids: tuple[int, ...], **narrowing: Any
) -> None:
    """Accept findings of `bis check`, so that they stay quiet until their data changes."""
    from bis.store.field import suspects

    selection = suspects.Selection(**narrowing, ids=ids or None)
    decide = suspects.withdraw if withdraw else suspects.accept
    decision = decide(database, selection, reason, dry_run)
    _print_findings(decision.findings.rows)
    what = counted(len(decision.findings.rows), "acceptance" if withdraw else "finding")
    if dry_run:
        answer(f"This would {'withdraw' if withdraw else 'accept'} {what}. Nothing was stored.")
    else:
        answer(f"Revision {decision.revision} {'withdrew' if withdraw else 'accepted'} {what}.")


def _print_findings(findings: Sequence["Finding | AcceptedFinding"]) -> None:
    """Print a line for each finding, but only one for a batch or a pile, with its first few sites."""
    groups = defaultdict(list)
    for finding in findings:
        number = None if finding.rule in _RULES_ABOUT_MANY_SITES else finding.id
        groups[finding.survey, finding.rule, finding.message, number].append(finding)
    lines = []
    for (survey, rule, message, _), group in groups.items():
        sites = listing(dict.fromkeys(finding.site for finding in group), 2)
        lines.append((group[0].id if len(group) == 1 else None, survey, sites, rule, message))
    print_rows(["id", "survey", "site", "rule", "message"], lines)


COMMANDS = [check, accept]
