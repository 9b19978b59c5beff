"""Commands that make a job and run it, and say what to do next."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import (
    FILE,
    NUMBER,
    POSITIVE,
    STYLES,
    answer,
    example,
    print_rows,
    queue_option,
    scheduler_option,
    tell,
    with_database,
    worded,
)

if TYPE_CHECKING:
    from bis.runs.runner import Run
    from bis.store.database import Database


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
@queue_option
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
    job_run = run_job(database, parsed, scheduler)
    if job_run.is_new:
        tell(*job_run.notes)
    if style:
        print_rows(["name", "value"], job_run.metrics.items(), style)
        return
    if job_run.is_new:
        answer(_made(job_run), *job_run.summary, *_next_steps(database, job_run, file))
        return
    reference = f"{job_run.job}@{job_run.version}"
    state = job_records.job_state(database, job_run.job)
    if state and state.state != "current":
        answer(f"Nothing changed, but {reference} is out of date: {worded(state.why)}. Use `bis regenerate`.")
    else:
        answer(f"Nothing changed: {reference} is still up to date.")


@click.command(
    "map",
    epilog=example(
        "bis map clay",
        "bis map organic_carbon --standard-depths --within farm --cell 10",
        "bis map carbon_stock --depth 0 30 --areas regions",
    ),
)
@click.argument("property")
@click.option("--name", metavar="JOB", help="The job's name. By default the property's.")
@click.option("--survey", "surveys", metavar="NAME", multiple=True, help="Use only these surveys.")
@click.option("--depth", type=NUMBER, nargs=2, metavar="TOP BOTTOM", help="In cm. By default 0 to 30 if depths differ.")
@click.option("--standard-depths", is_flag=True, help="Map the ranges between 0, 5, 15, 30, 60, 100 and 200 cm.")
@click.option(
    "--as-of",
    type=int,
    metavar="YEAR",
    multiple=True,
    help="The year to map. By default the latest with enough data. Give it twice for the change between two years.",
)
@click.option("--within", metavar="MAP", help="The polygon map to fill. By default the land between the points.")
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
    """Map a property with no choices asked. It writes the job to NAME.toml, runs it, and draws NAME.png.

    PROPERTY may also be carbon_stock. That estimates the densities that are missing, sums each profile, and maps the
    stocks with their total.
    """
    from bis.reporting.quick_map_files import run_with_files
    from bis.runs.quick_map import Wishes, planned_job

    if covariates and no_covariates:
        raise click.UsageError("Give --covariate or --no-covariates, not both.")
    chosen = covariates if covariates or no_covariates else None
    job_run = run_with_files(database, planned_job(database, Wishes(covariates=chosen, **wishes)), Path(), scheduler)
    job = job_run.job
    if job_run.is_new:
        tell(*job_run.notes)
        answer(_made(job_run), *job_run.summary)
    else:
        answer(f"Nothing changed: {job}@{job_run.version} was made from the same data.")
    answer(f"The picture is {job}.png. The job is {job}.toml, and `bis regenerate` keeps it current.")
    answer(*_next_steps(database, job_run, Path(f"{job}.toml"), has_picture=True))


def _made(job_run: "Run") -> str:
    return f"Made {job_run.job}@{job_run.version}: {', '.join(name.partition('/')[2] for name in job_run.products)}."


def _suggested_exports(database: "Database", names: list[str], has_picture: bool) -> dict[str, str]:
    """The commands that export the main one of a job's products, each with what it gives.

    The main product is the map of the mean or the sampling plan, and otherwise the first that the job made.
    """
    from bis.store.products import product_versions

    products = [product_versions.find(database, name) for name in names]
    means = [version for version in products if version.layer == "mean"]
    plans = [version for version in products if "is_probability_sample" in version.content.details.get("facts", ())]
    main = (means or plans or products)[0]
    picture = {} if has_picture else {".png": "a picture of it"}
    if main.content.kind == "raster":
        uses = {".tif": "the map, for a GIS"} | picture
    elif main.content.kind == "map" or {"x", "y"} <= dict(main.content.details["columns"]["rows"]).keys():
        uses = {".gpkg": "a layer for a GIS"} | picture
    else:
        uses = {".csv": "the table, for a spreadsheet"}
    stem = main.name.replace("/", "_")
    return {f"bis export {main.name} {stem}{suffix}": use for suffix, use in uses.items()}


def _next_steps(database: "Database", job_run: "Run", file: Path, has_picture: bool = False) -> list[str]:
    """Commands that can be pasted into a shell after a run, each with a comment on what it gives."""
    steps = {}
    if job_run.products:
        steps = _suggested_exports(database, job_run.products, has_picture)
        steps[f"bis report {job_run.job} {job_run.job}.html"] = "a report to hand on"
    if job_run.metrics:
        steps[f"bis run {shlex.quote(str(file))} --format table"] = "all the metrics, also in report.metric"
    if not steps:
        return []
    width = max(map(len, steps))
    return ["Next:", *(f"  {command:<{width}}  # {use}" for command, use in steps.items())]
