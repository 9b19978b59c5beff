"""Commands that follow samples to the lab and back."""

from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import (
    NUMBER,
    answer,
    dry_run_option,
    example,
    format_option,
    options,
    print_rows,
    tell,
    with_database,
)
from bis.errors import counted

if TYPE_CHECKING:
    from bis.store.database import Database
    from bis.store.field.sample_choice import SampleChange, SampleChoice

_MOST_SHOWN = 30
_narrowing = options(
    click.option("--site", metavar="ID", multiple=True, help="Only this site. May be repeated."),
    click.option("--on", metavar="DATE", help="Only the visits of this day, month or year, or the undated ones."),
    click.option("--depth", type=NUMBER, nargs=2, metavar="TOP BOTTOM", help="Only the layers within these depths."),
)
_aliquot_option = click.option("--aliquot", metavar="NUMBER", multiple=True, help="Only this sample. May be repeated.")
_recording = options(click.option("--reason", help="Why, for the record."), dry_run_option)


def _take_choice(keywords: dict[str, Any]) -> "SampleChoice":
    from bis.loading.typed_samples import choice_of

    names = [name for name in ("survey", "site", "on", "depth", "aliquot") if name in keywords]
    return choice_of(**{name: keywords.pop(name) for name in names})


def _show(change: "SampleChange", what_was_done: str, dry_run: bool) -> None:
    tell(*change.notes)
    if change.rows.empty:
        answer("Nothing changed.")
        return
    shown = change.rows.head(_MOST_SHOWN).astype(object)
    print_rows(list(shown.columns), shown.where(shown.notna(), None).to_numpy().tolist())
    if len(change.rows) > _MOST_SHOWN:
        answer(f"... and {len(change.rows) - _MOST_SHOWN:,} more.")
    if dry_run:
        answer("", f"Dry run: nothing was stored. It would have {what_was_done}.")
    else:
        answer("", f"Revision {change.revision}: {what_was_done}.")


def _analyses(change: "SampleChange") -> str:
    return f"{counted(len(change.rows), 'analysis', 'analyses')} of {counted(change.rows.aliquot.nunique(), 'sample')}"


@click.group(epilog=example("bis samples number north", "bis export aliquots labels.pdf --survey north"))
def samples() -> None:
    """Number samples, order their analyses, and see which results have yet to come."""


@samples.command(
    epilog=example(
        "bis samples number north --prefix N26- --on 2026",
        "bis samples number north --fixed-depth 0 30 --taken-on 2026-03-02",
    )
)
@click.argument("survey")
@click.option("--prefix", default="S-", show_default=True, help="What the numbers begin with.")
@_narrowing
@click.option(
    "--fixed-depth", type=NUMBER, nargs=2, metavar="TOP BOTTOM", help="One sample of this range at each visit, in cm."
)
@click.option("--taken-on", metavar="DATE", help="With --fixed-depth: one sample at each site, taken on this date.")
@_recording
@with_database
def number(database: "Database", **keywords: Any) -> None:
    """Give a number to each layer that has no sample yet.

    A visit's layers are its horizons, or else the depth ranges of its observations. The numbers continue after the
    highest with this prefix that any survey has ever had.
    """
    from bis.loading.typed_samples import number_samples

    change = number_samples(database, _take_choice(keywords), **keywords)
    numbers = list(change.rows.aliquot)
    first_and_last = " to ".join(dict.fromkeys(numbers[:1] + numbers[-1:]))
    _show(change, f"numbered {counted(len(numbers), 'sample')}, {first_and_last}", keywords["dry_run"])


@samples.command("list", epilog=example("bis samples list north"))
@click.argument("survey")
@format_option
@with_database
def list_samples(database: "Database", survey: str, style: str) -> None:
    """List the samples with their sites, dates and depths, and what each waits for."""
    from bis.store.field.sample_lists import FIRST_RESULTS, listed_samples

    rows = []
    for sample in listed_samples(database, survey):
        awaited = (", ".join(sample.waits_for) or FIRST_RESULTS) if sample.is_waiting else None
        place = (sample.site, sample.taken_on, sample.top_cm, sample.bottom_cm)
        rows.append((sample.aliquot, *place, awaited, sample.since))
    print_rows(["aliquot", "site", "taken_on", "top_cm", "bottom_cm", "waits_for", "since"], rows, style)


@samples.command(
    epilog=example(
        "bis samples order north organic_carbon clay --lab Eurolab --depth 0 30",
        "bis samples order north clay --aliquot S-0007 --again",
    )
)
@click.argument("survey")
@click.argument("properties", metavar="PROPERTY...", nargs=-1, required=True)
@click.option("--lab", metavar="NAME", help="The lab that is asked.")
@click.option("--ordered-on", metavar="DATE", help="The day of the order. By default it is today.")
@click.option("--again", is_flag=True, help="Also order a second analysis where a sample has a result.")
@_aliquot_option
@_narrowing
@_recording
@with_database
def order(database: "Database", **keywords: Any) -> None:
    """Order the analyses that samples lack. An open order takes the lab or the day that is given."""
    from bis.loading.typed_samples import order_analyses

    change = order_analyses(database, _take_choice(keywords), **keywords)
    _show(change, f"ordered {_analyses(change)}", keywords["dry_run"])


@samples.command(epilog=example("bis samples cancel north clay --aliquot S-0007 --reason 'The bag was lost'"))
@click.argument("survey")
@click.argument("properties", metavar="[PROPERTY...]", nargs=-1)
@click.option("--lab", metavar="NAME", help="Only the orders at this lab.")
@_aliquot_option
@_narrowing
@_recording
@with_database
def cancel(database: "Database", **keywords: Any) -> None:
    """Cancel open orders: those for some properties, or all."""
    from bis.loading.typed_samples import cancel_orders

    change = cancel_orders(database, _take_choice(keywords), **keywords)
    _show(change, f"cancelled {_analyses(change)}", keywords["dry_run"])


@samples.command(epilog=example("bis samples waiting north"))
@click.argument("survey", required=False)
@format_option
@with_database
def waiting(database: "Database", survey: str | None, style: str) -> None:
    """List the results that samples still wait for, and since when.

    An ordered property waits from the day of its order until a result of it comes in. A sample also waits, from the day
    on which it was taken, for what a lab has reported for other samples of its survey and year, unless that was ordered
    for them or measured on them over a year after their first results. Until a lab has reported on that year, a sample
    that has no order, and no results but those of the field, waits for its first results, unless it is a gap in an old
    archive.
    """
    from bis.store.field.sample_lists import FIRST_RESULTS, waiting_rows

    names, rows = waiting_rows(database, survey)
    if style != "table":
        print_rows(names, rows, style)
    elif rows:
        print_rows(names, [row._replace(property=row.property or FIRST_RESULTS) for row in rows])
    else:
        answer("No sample is waiting.")


COMMANDS = [samples]
