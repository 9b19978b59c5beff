"""Commands that correct stored data."""

from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import NUMBER, answer, dry_run_option, example, options, print_rows, tell, with_database

if TYPE_CHECKING:
    from bis.store.corrections.effects import Correction
    from bis.store.database import Database

_MOST_SHOWN = 30
_REASON = "Why, for the record."
_NARROWING = ("property", "depth", "on", "lab_method", "replicate", "aliquot")
_narrowing = options(
    click.option("--aliquot", metavar="NUMBER", help="Only this sample. It needs no SITE, and seldom a SURVEY."),
    click.option("--on", metavar="DATE", help="Only the visit of this day, month or year, or the one that is undated."),
    click.option("--lab-method", metavar="NAME", help="Only the observations by this lab method; '' for none."),
    click.option("--replicate", type=int, metavar="NUMBER", help="Only the observations with this replicate number."),
    click.option("--reason", required=True, help=_REASON),
    dry_run_option,
)


def _pairs(context: click.Context, option: click.Parameter, typed_pairs: tuple[str, ...]) -> dict[str, str]:
    text_by_name = {}
    for pair in typed_pairs:
        name, equals_sign, text = pair.partition("=")
        name = name.strip()
        if not (name and equals_sign) or name in text_by_name:
            raise click.BadParameter(f"Write it as {option.metavar}, once for each name.")
        text_by_name[name] = text
    return text_by_name


def _print_changed_rows(correction: "Correction") -> None:
    """Print the first few rows of each kind, so that many of one kind do not hide the others."""
    rows = correction.rows.dropna(axis="columns", how="all").fillna("")
    if rows.empty:
        return
    rank_in_kind = rows.groupby(rows.assign(kind=correction.kinds).kind).cumcount()
    shown = rows.loc[rank_in_kind.sort_values(kind="stable").index[:_MOST_SHOWN]].sort_index()
    print_rows(list(shown.columns), shown.to_numpy().tolist())
    if len(rows) > _MOST_SHOWN:
        answer("... and more of these kinds.")
    answer("")


def _lines_on_jobs(correction: "Correction", dry_run: bool) -> list[str]:
    lines = []
    for job, state_before, state, why in correction.jobs.fillna("").to_numpy():
        verb = "would be" if dry_run else "is now"
        if state == state_before:
            verb = "stays"
        reason = f": {why}" if why else ""
        lines.append(f"The job {job} {verb} {state}{reason}.")
    return lines or ["No job is affected."]


def _show(correction: "Correction", dry_run: bool) -> None:
    if not correction.changes:
        answer("Nothing changed: that is what is stored.")
        return
    _print_changed_rows(correction)
    answer(*_lines_on_jobs(correction, dry_run))
    tell(*correction.notes)
    if dry_run:
        answer(f"Dry run: nothing was stored. It would make these changes: {correction.changes}.")
    else:
        answer(f"Revision {correction.revision}: {correction.changes}.")


@click.command(
    "set",
    epilog=example(
        "bis set farm 007 --value clay=21 --depth 0 30 --reason 'Field book, page 4'",
        "bis set farm 007 --date 2023-03-14 --reason 'The year was mistyped'",
        "bis set --aliquot S-1002 --new-depth 25 50 --reason 'The label on the bag'",
    ),
)
@click.argument("survey", required=False)
@click.argument("site", required=False)
@click.option(
    "--value", metavar="PROPERTY=TEXT", multiple=True, callback=_pairs, help="The right value: 21, '2.4 %' or '<0.5'."
)
@click.option("--x", help="The right easting or longitude.")
@click.option("--y", help="The right northing or latitude.")
@click.option("--crs", help="The CRS of --x and --y. By default it is the database's.")
@click.option("--anywhere", is_flag=True, help="Accept a position outside the area of the database's CRS.")
@click.option("--date", metavar="DATE", help="The right day, month or year of a visit, or undated.")
@click.option("--new-depth", type=NUMBER, nargs=2, metavar="TOP BOTTOM", help="The right depths of a layer, in cm.")
@click.option("--label", metavar="NAME=TEXT", multiple=True, callback=_pairs, help="The right label. NAME= removes it.")
@click.option("--outcome", metavar="TEXT", help="What became of a planned point: sampled, refused or not soil.")
@click.option("--new-site", metavar="ID", help="With --aliquot: the site of its survey that the sample is from.")
@click.option("--new-aliquot", metavar="NUMBER", help="With --aliquot: the sample's right number.")
@click.option("--storage", metavar="TEXT", help="With --aliquot: where the sample is kept. An empty text removes that.")
@click.option("--property", metavar="NAME", help="With --date or --new-depth: only this property's observations.")
@click.option("--depth", type=NUMBER, nargs=2, metavar="TOP BOTTOM", help="Only this layer; inf is an open bottom.")
@_narrowing
@with_database
def set_command(
    database: "Database", survey: str | None, site: str | None, reason: str, dry_run: bool, **keywords: Any
) -> None:
    """Correct a value, position, date, depth, label or sample of a site. It is refused if it could mean several."""
    from bis.loading.correcting.typed_corrections import Changes, selection_of, set_data

    if site is None and keywords["aliquot"] is None:
        raise click.UsageError("Give SURVEY and SITE, or --aliquot.")
    selection = selection_of(survey, site, **{name: keywords.pop(name) for name in _NARROWING})
    _show(set_data(database, selection, Changes(**keywords), reason, dry_run), dry_run)


@click.command(
    epilog=example(
        "bis delete farm 007 --property clay --depth 30 60 --reason 'The sample was spilled'",
        "bis delete farm 007 --on 2024-03-14 --reason 'This was another site' --dry-run",
        "bis delete --aliquot S-1002 --reason 'The bag tore'",
    )
)
@click.argument("survey", required=False)
@click.argument("site", required=False)
@click.option("--property", metavar="NAME", help="Only this property's observations.")
@click.option("--depth", type=NUMBER, nargs=2, metavar="TOP BOTTOM", help="Only the layers within these depths, in cm.")
@_narrowing
@with_database
def delete(
    database: "Database", survey: str | None, site: str | None, reason: str, dry_run: bool, **keywords: Any
) -> None:
    """Remove observations, a sample, a layer, a visit, a site or a survey. They stay in the history."""
    from bis.loading.correcting.typed_corrections import delete_data, selection_of

    if survey is None and keywords["aliquot"] is None:
        raise click.UsageError("Give SURVEY, or --aliquot.")
    _show(delete_data(database, selection_of(survey, site, **keywords), reason, dry_run), dry_run)


@click.command(
    epilog=example(
        "bis join farm --reason 'The dates were those of the lab' --dry-run",
        "bis join farm 007 012 --into 2024-03 --reason 'The samples of March, says the lab'",
    )
)
@click.argument("survey")
@click.argument("sites", metavar="[SITE]...", nargs=-1)
@click.option(
    "--into", metavar="DATE", help="Join only to visits of this day, month or year, where several could be meant."
)
@click.option("--any-delay", is_flag=True, help="Also join visits over half a year later, as stored samples give.")
@click.option("--reason", required=True, help=_REASON)
@dry_run_option
@with_database
def join(database: "Database", **keywords: Any) -> None:
    """Join lab results that are undated, or dated by their analysis, to the visit on which they were sampled."""
    from bis.loading.correcting.typed_corrections import join_visits

    correction = join_visits(database, **keywords)
    if correction.changes:
        _show(correction, keywords["dry_run"])
    else:
        answer("Nothing was joined.")
        tell(*correction.notes)


@click.command(epilog=example("bis rename site 007 P007 --survey farm", "bis rename product dem elevation"))
@click.argument("what", type=click.Choice(["site", "survey", "product"]))
@click.argument("old")
@click.argument("new")
@click.option("--survey", help="The survey of the site.")
@click.option("--merge", is_flag=True, help="NEW exists, and takes over the data of the site or survey OLD.")
@click.option("--reason", help=_REASON)
@dry_run_option
@with_database
def rename(database: "Database", what: str, old: str, new: str, **keywords: Any) -> None:
    """Rename a site, a survey or a loaded product, or merge two sites or two surveys."""
    from bis.loading.correcting.typed_corrections import rename

    _show(rename(database, what, old, new, **keywords), keywords["dry_run"])


@click.command(epilog=example("bis undo 12 --dry-run"))
@click.argument("revision", type=int)
@click.option("--reason", help=_REASON)
@dry_run_option
@with_database
def undo(database: "Database", revision: int, reason: str | None, dry_run: bool) -> None:
    """Add a revision that reverses an earlier one."""
    from bis.store.corrections.undo import undo

    correction = undo(database, revision, reason, dry_run)
    if not correction.changes:
        answer("Nothing changed: there was nothing left to undo.")
    elif dry_run:
        _show(correction, dry_run)
    else:  # scripts read the one line that an undo prints, so the rest goes to standard error
        answer(f"Revision {correction.revision} undid revision {revision}: {correction.changes}.")
        tell(*_lines_on_jobs(correction, dry_run), *correction.notes)


COMMANDS = [set_command, delete, join, rename, undo]
