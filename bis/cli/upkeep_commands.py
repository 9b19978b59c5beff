"""Commands that keep the products of the stored jobs current, once or unattended."""

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from bis.cli.common import (
    answer,
    database_option,
    dry_run_option,
    example,
    printable,
    queue_option,
    scheduler_option,
    tell,
    with_database,
    worded,
)

if TYPE_CHECKING:
    from bis.store.database import Database

_failure_option = click.option(
    "--on-failure",
    metavar="COMMAND",
    envvar="BIS_ON_FAILURE",
    help="A shell command to run when a job fails, with BIS_JOB and BIS_ERROR set. By default BIS_ON_FAILURE.",
)


@click.command(epilog=example("bis regenerate"))
@click.argument("names", metavar="[JOB]...", nargs=-1)
@click.option("--refit", is_flag=True, help="Fit the models again that the jobs hold with `hold_model`.")
@scheduler_option
@queue_option
@_failure_option
@dry_run_option
@with_database
def regenerate(
    database: "Database",
    names: tuple[str, ...],
    refit: bool,
    scheduler: str | None,
    later: bool,
    on_failure: str | None,
    dry_run: bool,
) -> None:
    """Run the jobs that are out of date (stale), each after those that it depends on. Exits 1 if any failed."""
    from bis.runs import alerts, regeneration
    from bis.store.jobs import queue

    if later and click.get_current_context().get_parameter_source("on_failure") == ParameterSource.COMMANDLINE:
        raise click.UsageError("A queued job is run by a worker. Give --on-failure to `bis worker` instead.")
    if refit and dry_run:
        raise click.UsageError("--refit changes the jobs, so it does not go with --dry-run.")
    if refit:
        regeneration.release_models(database, names)
    alert = partial(alerts.alert, on_failure, tell)
    counts: Counter[str] = Counter()
    for fate in regeneration.regenerate(database, names, scheduler, dry_run or later, alert):
        if fate.outcome == "stale" and not dry_run:
            queue.enqueue(database, fate.job)
            counts["queued"] += 1
        else:
            counts[fate.outcome] += 1
        line = f"{fate.job}: {fate.outcome}: {worded(fate.detail)}"
        if fate.outcome in ("failed", "skipped"):
            tell(line)
        elif fate.outcome != "current":
            answer(line)
        tell(*(f"{fate.job}: {worded(note)}" for note in fate.notes))
    tally = ", ".join(f"{count} {outcome}" for outcome, count in counts.items())
    tell(f"{tally or 'There are no jobs'}.")
    if counts["failed"]:
        raise click.exceptions.Exit(1)


@click.command(epilog=example("bis worker"))
@click.option(
    "--once", is_flag=True, help="Stop when nothing is left to do, and exit 1 if a job failed or could not be run."
)
@click.option(
    "--beat",
    type=click.FloatRange(0.1),
    default=5.0,
    show_default=True,
    help="Seconds between checks of the schedules.",
)
@scheduler_option
@_failure_option
@database_option
def worker(once: bool, beat: float, scheduler: str | None, on_failure: str | None, db: str | None) -> None:
    """Run jobs as they become due or are queued. On SIGTERM it finishes the current job and stops."""
    import logging

    from bis.runs.alerts import alert
    from bis.runs.worker import Worker, log

    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    logging.getLogger().addHandler(logging.NullHandler())  # the libraries' own logs may quote the connection's settings

    def log_warning(message: object) -> None:
        log.warning("%s", printable(worded(message)))

    working = Worker(db, scheduler, beat, partial(alert, on_failure, log_warning))
    working.work(once)
    if once and working.failures:
        raise click.exceptions.Exit(1)
