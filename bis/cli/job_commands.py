"""Commands that run jobs and keep their products current."""

import shlex
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from bis.cli.common import (
    FILE,
    NUMBER,
    POSITIVE,
    STYLES,
    answer,
    database_option,
    dry_run_option,
    example,
    format_option,
    print_rows,
    printable,
    scheduler_option,
    tell,
    with_database,
)
from bis.errors import counted

if TYPE_CHECKING:
    from bis.runs.runner import Run
    from bis.store.database import Database

_queue_option = click.option("--queue", "later", is_flag=True, help="Queue the work for `bis worker` to do.")
_failure_option = click.option(
    "--on-failure",
    metavar="COMMAND",
    envvar="BIS_ON_FAILURE",
    help="A shell command to run when a job fails, with BIS_JOB and BIS_ERROR set. By default BIS_ON_FAILURE.",
)


@click.command(epilog=example("bis new kriging > zinc.toml"))
@click.argument("method")
def new(method: str) -> None:
    """Print a commented job file for a method."""
    from bis.runs.job_keys import commented_job

    click.echo(commented_job(method))


@click.command(epilog=example("bis run peat.toml", "bis run peat.toml --format csv > metrics.csv"))
@click.argument("file", type=FILE)
@click.option("--format", "style", type=STYLES, help="Print all the metrics in this format, instead of the summary.")
@scheduler_option
@_queue_option
@with_database
def run(database: "Database", file: Path, style: str | None, scheduler: str | None, later: bool) -> None:
    """Store a job and run it. If its inputs, parameters and method have not changed, no new version is made."""
    from bis.runs.definitions import read_job
    from bis.runs.runner import register, run_job
    from bis.store.jobs import job_records, queue

    if later and style:
        raise click.UsageError("A queued job has no metrics yet. Give --format or --queue, not both.")
    parsed = read_job(file, database.srid)
    if later:
        with database.transaction():
            register(database, parsed)
            queue.enqueue(database, parsed.name)
        answer(f"Queued {parsed.name}.")
        return
    done = run_job(database, parsed, scheduler)
    if done.is_new:
        tell(*done.notes)
    if style:
        print_rows(["name", "value"], done.metrics.items(), style)
    elif done.is_new:
        answer(_made(done), *done.summary, *_next_steps(database, done, file))
    elif (state := job_records.job_state(database, done.job)).state != "current":
        answer(f"Nothing changed, but {done.job}@{done.version} is out of date: {state.why}. Use `bis regenerate`.")
    else:
        answer(f"Nothing changed: {done.job}@{done.version} is still up to date.")


@click.command(
    "map", epilog=example("bis map clay", "bis map organic_carbon --standard-depths --within farm --cell 10")
)
@click.argument("property")
@click.option("--name", metavar="JOB", help="The job's name. By default the property's.")
@click.option("--survey", "surveys", metavar="NAME", multiple=True, help="Use only these surveys.")
@click.option("--depth", type=NUMBER, nargs=2, metavar="TOP BOTTOM", help="In cm. By default 0 to 30 if depths differ.")
@click.option("--standard-depths", is_flag=True, help="Map the ranges between 0, 5, 15, 30, 60, 100 and 200 cm.")
@click.option("--within", metavar="MAP", help="The polygon map to fill. By default the surroundings of the points.")
@click.option("--cell", type=POSITIVE, metavar="METRES", help="The side of a cell.")
@click.option(
    "--covariate",
    "covariates",
    metavar="RASTER",
    multiple=True,
    help="The rasters to predict from. By default the loaded ones that cover the area.",
)
@click.option("--no-covariates", is_flag=True, help="Predict from the positions of the points alone.")
@click.option("--above", type=NUMBER, metavar="VALUE", multiple=True, help="Map the probability of exceeding this.")
@click.option("--areas", metavar="MAP", help="A polygon map. Each polygon gets its mean, total and hectares above.")
@scheduler_option
@with_database
def make_map(
    database: "Database", covariates: tuple[str, ...], no_covariates: bool, scheduler: str | None, **wishes: Any
) -> None:
    """Map a property with no choices asked. It writes the job to NAME.toml, runs it, and draws NAME.png."""
    from bis.runs.quick_map import Wishes, quick_map

    if covariates and no_covariates:
        raise click.UsageError("Give --covariate or --no-covariates, not both.")
    chosen = covariates if covariates or no_covariates else None
    done = quick_map(database, Wishes(covariates=chosen, **wishes), Path(), scheduler)
    if done.is_new:
        tell(*done.notes)
        answer(_made(done), *done.summary)
    else:
        answer(f"Nothing changed: {done.job}@{done.version} was made from the same data.")
    steps = [step for step in _next_steps(database, done, Path(f"{done.job}.toml")) if ".png " not in step]
    answer(f"The picture is {done.job}.png. The job is {done.job}.toml, and `bis regenerate` keeps it current.", *steps)


def _made(done: "Run") -> str:
    return f"Made {done.job}@{done.version}: {', '.join(name.partition('/')[2] for name in done.products)}."


def _suggested_exports(database: "Database", names: list[str]) -> list[tuple[str, str, str]]:
    """The exports that suit the main one of a job's products: for each the product, a file name and its use.

    The main product is the map of the mean or the sampling plan, and otherwise the first that the job made.
    """
    from bis.store.products import product_versions

    if not names:
        return []
    made = [product_versions.find(database, name) for name in names]
    means = [each for each in made if each.layer == "mean"]
    plans = [each for each in made if "is_probability_sample" in each.content.details.get("facts", ())]
    main = (means or plans or made)[0]
    if main.content.kind == "raster":
        uses = {".tif": "the map, for a GIS", ".png": "a picture of it"}
    elif main.content.kind == "map" or {"x", "y"} <= dict(main.content.details["columns"]["rows"]).keys():
        uses = {".gpkg": "a layer for a GIS", ".png": "a picture of it"}
    else:
        uses = {".csv": "the table, for a spreadsheet"}
    return [(main.name, main.name.replace("/", "_") + suffix, use) for suffix, use in uses.items()]


def _next_steps(database: "Database", done: "Run", file: Path) -> list[str]:
    """Commands that can be pasted into a shell after a run, each with a comment on what it gives."""
    steps = {f"bis export {name} {path}": use for name, path, use in _suggested_exports(database, done.products)}
    if done.products:
        steps[f"bis report {done.job} {done.job}.html"] = "a report to hand on"
    if done.metrics:
        steps[f"bis run {shlex.quote(str(file))} --format table"] = "all the metrics, also in report.metric"
    width = max(map(len, steps), default=0)
    return ["Next:", *(f"  {command:<{width}}  # {use}" for command, use in steps.items())] if steps else []


@click.command(epilog=example("bis regenerate"))
@click.argument("names", metavar="[JOB]...", nargs=-1)
@click.option("--refit", is_flag=True, help="Fit the models again that the jobs hold with `hold_model`.")
@scheduler_option
@_queue_option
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
    outcomes, alert = [], partial(alerts.alert, on_failure, tell)
    for each in regeneration.regenerate(database, names, scheduler, dry_run or later, alert):
        outcomes.append(each.outcome)
        if each.outcome == "stale" and not dry_run:
            queue.enqueue(database, each.job)
        if each.outcome != "current":
            (tell if each.outcome in ("failed", "skipped") else answer)(f"{each.job}: {each.outcome}: {each.detail}")
        for note in each.notes:
            tell(f"{each.job}: {note}")
    words = {"stale": "stale" if dry_run else "queued"}
    counts = ", ".join(f"{outcomes.count(kind)} {words.get(kind, kind)}" for kind in dict.fromkeys(outcomes))
    tell(f"{counts or 'There are no jobs'}.")
    if "failed" in outcomes:
        raise click.exceptions.Exit(1)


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
        found = monitoring.problems(database)
        if found.rows or style != "table":
            print_rows(*found, style)
        else:
            answer("No job needs attention.")
        raise click.exceptions.Exit(1 if found.rows else 0)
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
    own = {"name": name, "method": None, "schedule": stored.schedule, "keep": stored.keep}
    click.echo(as_toml(own | stored.definition))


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
    working = Worker(db, scheduler, beat, partial(alert, on_failure, lambda said: log.warning("%s", printable(said))))
    working.work(once)
    if once and working.failures:
        raise click.exceptions.Exit(1)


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


COMMANDS = [make_map, new, run, status, regenerate, job, worker, override]
