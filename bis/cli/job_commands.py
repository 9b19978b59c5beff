"""Commands that show and change the stored jobs, without running them."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from bis.cli.common import (
    FILE,
    answer,
    example,
    format_option,
    print_rows,
    tell,
    with_database,
)
from bis.errors import counted

if TYPE_CHECKING:
    from bis.store.database import Database


@click.command(epilog=example("bis status", "bis status --check"))
@click.option(
    "--check", is_flag=True, help="List only the jobs that failed, died, or are overdue or stuck. Exit 1 if any."
)
@format_option
@with_database
def status(database: "Database", check: bool, style: str) -> None:
    """Show what the database holds, and which jobs are out of date (stale) and why."""
    from bis.store.jobs import job_records
    from bis.store.server import monitoring, overview

    if check:
        problems = monitoring.problems(database)
        if problems.rows or style != "table":
            print_rows(*problems, style)
        else:
            answer("No job needs attention.")
        raise click.exceptions.Exit(1 if problems.rows else 0)
    if style == "table":
        held = overview.holdings(database)
        counts = counted(held.surveys, "survey"), counted(held.sites, "site"), counted(held.observations, "observation")
        answer(f"Revision {held.revision}, in EPSG:{database.srid}: {', '.join(counts)}.")
        answer(f"Loaded products: {', '.join(held.loaded) or 'none'}.", "")
    states = job_records.job_states(database)
    if states.rows or style != "table":
        print_rows(*states, style)
    else:
        tell("There are no jobs yet. `bis new METHOD` prints one to start from.")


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
    from bis.store.jobs import job_records

    stored = job_records.stored_job(database, name)
    first_keys = {"name": name, "method": stored.definition["method"], "schedule": stored.schedule, "keep": stored.keep}
    click.echo(as_toml(first_keys | stored.definition))


@job.command(epilog=example("bis job remove trial"))
@click.argument("name")
@with_database
def remove(database: "Database", name: str) -> None:
    """Stop keeping a job up to date. Its runs and products are kept."""
    from bis.runs.definitions import remove_job

    remove_job(database, name)
    answer(f"Removed {name}. Its products stay.")


@job.command("queue", epilog=example("bis job queue"))
@format_option
@with_database
def show_queue(database: "Database", style: str) -> None:
    """List the jobs that are waiting for a worker, or that a worker is running."""
    from bis.store.jobs import queue

    rows = [(name, "waiting" if state == "todo" else "in hand") for name, state in queue.queued(database).items()]
    print_rows(["job", "state"], rows, style)


@click.command(epilog=example("bis override soils --polygon 41 --code vWz --reason 'Augered in May'"))
@click.argument("name", metavar="JOB")
@click.option("--polygon", required=True, help="The polygon's id in the job's latest map.")
@click.option("--code", help="The code that it should have. Without one, its override is removed.")
@click.option("--reason", default="", help="Why the code is changed.")
@with_database
def override(database: "Database", name: str, polygon: str, code: str | None, reason: str) -> None:
    """Set the code of a polygon of an updated soil map. It applies to every later version."""
    from bis.store.field.field_records import set_override

    revision = set_override(database, name, polygon, code, reason)
    if revision.number:
        answer(f"Revision {revision.number}: {revision.changes}. `bis regenerate` applies it.")
    else:
        answer("Nothing changed.")
