"""Commands that run jobs and keep their products current."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bis.cli.common import (
    FILE,
    answer,
    chosen_url,
    database_option,
    dry_run_option,
    example,
    format_option,
    print_query,
    print_rows,
    scheduler_option,
    tell,
    with_database,
)
from bis.errors import BisError, counted

if TYPE_CHECKING:
    from bis.store.database import Database

_queue_option = click.option("--queue", "later", is_flag=True, help="Leave the work to `bis worker`.")


@click.command(epilog=example("bis new kriging > zinc.toml"))
@click.argument("method")
def new(method: str) -> None:
    """Print a commented job file for a method."""
    from bis.runs.job_keys import commented_job

    click.echo(commented_job(method))


@click.command(epilog=example("bis run peat.toml"))
@click.argument("file", type=FILE)
@scheduler_option
@_queue_option
@with_database
def run(database: "Database", file: Path, scheduler: str | None, later: bool) -> None:
    """Store a job and run it. With unchanged inputs and parameters it makes no new version."""
    from bis.runs.definitions import read_job
    from bis.runs.runner import register, run_job
    from bis.store import queue

    parsed = read_job(file, database.srid)
    if later:
        with database.transaction():
            register(database, parsed)
            queue.enqueue(database, parsed.name)
        answer(f"Queued {parsed.name}.")
        return
    done = run_job(database, parsed, scheduler)
    if not done.is_new:
        answer(f"Nothing changed: {done.job}@{done.version} stands.")
        return
    tell(*done.notes)
    answer(
        f"Made {done.job}@{done.version}: {', '.join(name.partition('/')[2] for name in done.products)}.",
        *_metric_lines(done.metrics),
    )


def _metric_lines(metrics: dict[str, float | None]) -> list[str]:
    """The metrics with one line for each prefix, and at most a screen of them."""
    groups: dict[str, list[str]] = {}
    for name, value in metrics.items():
        group, _, rest = name.partition(".")
        if value is not None and (value or group != "cells"):
            groups.setdefault(group if rest else "", []).append(
                f"{rest or group} {value:,.0f}" if abs(value) >= 1000 else f"{rest or group} {value:.4g}"
            )
    lines = [f"  {group}{': ' * bool(group)}{', '.join(parts)}" for group, parts in groups.items()]
    return lines if len(lines) <= 16 else [*lines[:15], "  ... and more in report.metric."]


@click.command(epilog=example("bis regenerate"))
@click.argument("names", metavar="[JOB]...", nargs=-1)
@scheduler_option
@_queue_option
@dry_run_option
@with_database
def regenerate(database: "Database", names: tuple[str, ...], scheduler: str | None, later: bool, dry_run: bool) -> None:
    """Run the stale jobs, in dependency order. Exits 1 if any failed."""
    from bis.runs import regeneration
    from bis.store import queue

    outcomes = []
    for each in regeneration.regenerate(database, names, scheduler, dry_run or later):
        outcomes.append(each.outcome)
        if each.outcome == "stale" and not dry_run:
            queue.enqueue(database, each.job)
        if each.outcome != "current":
            (tell if each.outcome in ("failed", "skipped") else answer)(f"{each.job}: {each.outcome}: {each.detail}")
    words = {"stale": "stale" if dry_run else "queued"}
    tell(
        ", ".join(f"{outcomes.count(kind)} {words.get(kind, kind)}" for kind in dict.fromkeys(outcomes)) + "."
        if outcomes
        else "There are no jobs."
    )
    if "failed" in outcomes:
        raise click.exceptions.Exit(1)


@click.command(epilog=example("bis status"))
@format_option
@with_database
def status(database: "Database", style: str) -> None:
    """Show what the database holds, and which jobs are stale and why."""
    if style == "table":
        held = database.row(
            """SELECT (SELECT max(id) FROM bis.revision) AS revision, (SELECT count(*) FROM bis.survey) AS surveys,
                      (SELECT count(*) FROM bis.site) AS sites,
                      (SELECT coalesce(sum(added - removed), 0) FROM bis.change
                          WHERE table_name = 'observation') AS observations,
                      ARRAY(SELECT name || '@' || version FROM bis.latest_version WHERE run_id IS NULL
                          ORDER BY name) AS loaded"""
        )
        counts = (
            f"{counted(held.surveys, 'survey')}, {counted(held.sites, 'site')}, "
            f"{counted(held.observations, 'observation')}"
        )
        answer(
            f"Revision {held.revision}, in EPSG:{database.srid}: {counts}.",
            f"Loaded products: {', '.join(held.loaded) or 'none'}.",
            "",
        )
    query = "SELECT name AS job, method, version, state, schedule, why FROM report.job ORDER BY name"
    print_query(database, query, style=style, empty="There are no jobs yet. `bis new METHOD` prints one to start from.")


@click.group(epilog=example("bis job add nightly.toml"))
def job() -> None:
    """Store, show or remove a job without running it."""


@job.command(epilog=example("bis job add nightly.toml"))
@click.argument("files", metavar="FILE...", type=FILE, nargs=-1, required=True)
@with_database
def add(database: "Database", files: tuple[Path, ...]) -> None:
    """Store jobs, for `bis regenerate` or the worker to run."""
    from bis.runs.definitions import read_job
    from bis.runs.runner import register

    with database.transaction():
        names = [register(database, read_job(file, database.srid))[0].name for file in files]
    answer(f"Stored {', '.join(names)}.")


@job.command(epilog=example("bis job show peat > peat.toml"))
@click.argument("name")
@with_database
def show(database: "Database", name: str) -> None:
    """Print a stored job as a job file."""
    from bis.runs.job_keys import as_toml
    from bis.store import jobs

    stored = jobs.stored_job(database, name)
    click.echo(as_toml({"name": name, "method": None, "schedule": stored.schedule} | stored.definition))


@job.command(epilog=example("bis job remove trial"))
@click.argument("name")
@with_database
def remove(database: "Database", name: str) -> None:
    """Stop keeping a job current. Its runs and products stay."""
    from bis.runs.definitions import upstream
    from bis.store import jobs

    with jobs.exclusively(database, name):
        if users := [each.name for each in jobs.stored_jobs(database).values() if name in upstream(each)]:
            raise BisError(f"{', '.join(users)} read the products of '{name}'. Remove those jobs first.")
        jobs.save_job(database, replace(jobs.stored_job(database, name), is_retired=True))
    answer(f"Removed {name}. Its products stay.")


@job.command("queue", epilog=example("bis job queue"))
@format_option
@with_database
def show_queue(database: "Database", style: str) -> None:
    """List the jobs that wait for a worker, or that one has in hand."""
    from bis.store import queue

    print_rows(
        ["job", "state"],
        [(name, "waiting" if state == "todo" else "in hand") for name, state in queue.queued(database).items()],
        style,
    )


@click.command(epilog=example("bis worker"))
@click.option("--once", is_flag=True, help="Stop when nothing is left to do, and exit 1 if a job failed.")
@click.option(
    "--beat",
    type=click.FloatRange(0.1),
    default=5.0,
    show_default=True,
    help="Seconds between looks at the schedules. Give all workers the same.",
)
@scheduler_option
@database_option
def worker(once: bool, beat: float, scheduler: str | None, db: str | None) -> None:
    """Run jobs as they come due or are queued. SIGTERM stops it after the job in hand."""
    import logging

    from bis.runs.worker import Worker, log

    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    logging.getLogger().addHandler(logging.NullHandler())  # the libraries' own logs may quote the connection's settings
    working = Worker(chosen_url(db), scheduler, beat)
    working.work(once)
    if once and working.failures:
        raise click.exceptions.Exit(1)


@click.command(epilog=example("bis override soils --polygon 41 --code vWz --reason 'Augered in May'"))
@click.argument("name", metavar="JOB")
@click.option("--polygon", required=True, help="The polygon's id in the job's latest map.")
@click.option("--code", help="The code that it should have. Without one, its override is removed.")
@click.option("--reason", default="", help="Why.")
@with_database
def override(database: "Database", name: str, polygon: str, code: str | None, reason: str) -> None:
    """Set the code of a polygon of an updated soil map. It holds in every later version."""
    from bis.store.field_data import set_override

    revision = set_override(database, name, polygon, code, reason)
    answer(
        f"Revision {revision.number}: {revision.changes}. `bis regenerate` applies it."
        if revision.number
        else "Nothing changed."
    )


COMMANDS = [new, run, status, regenerate, job, worker, override]
