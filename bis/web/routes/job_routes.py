"""The routes that make jobs, run them, and say how they fared."""

from dataclasses import replace as with_fields
from typing import Any

from fastapi import APIRouter

from bis.errors import BisError
from bis.methods import method_module, method_names
from bis.reporting.answers import in_short, main_maps
from bis.runs.definitions import checked_schedule, parse_job, remove_job
from bis.runs.job_keys import as_toml, keys_of
from bis.runs.quick_map import Wishes, planned_job
from bis.runs.regeneration import release_models
from bis.runs.runner import register
from bis.store import browsing
from bis.store.jobs import job_records as stored
from bis.store.jobs import queue
from bis.store.products import product_versions
from bis.store.server import monitoring
from bis.web.routing import Answer, Flag, Option, RequestBody, Text, UserDatabase

router = APIRouter(prefix="/api")


class Regenerate(RequestBody):
    """The name of one job. Without it, all jobs are meant. With `refit`, a model that is held is fitted again."""

    job: Text | None = None
    refit: Flag = False


class NewJob(RequestBody):
    """`job` has the keys of a job file, none of which is read as a file name."""

    job: dict[str, Any]
    replace: Flag = False


class NamedJob(RequestBody):
    """A stored job."""

    job: Text


class Schedule(NamedJob):
    """A stored job, and a cron line."""

    schedule: Option = None


@router.get("/jobs")
def jobs(database: UserDatabase) -> Answer:
    """Each job's state and products. `progress` is the step and percentage of a queued job, and false for the rest."""
    waiting, rows = queue.queued(database), browsing.job_summaries(database)
    for row in rows:
        name = row["name"]
        row["progress"] = name in waiting and (queue.progress_of(database, name) or ("Waiting for a worker", 0))
    return Answer(rows)


@router.get("/job")
def job(database: UserDatabase, name: str) -> Answer:
    """A job's keys and last runs. If it has a result: the `answer` in a few paragraphs, and its `main` product."""
    own = stored.stored_job(database, name)
    definition = own.definition
    found: dict[str, Any] = {
        "keys": as_toml({"name": name, "keep": own.keep} | definition),
        "runs": browsing.recent_runs(database, name, None),
    }
    found["definition"] = definition
    if not stored.job_state(database, name).version:
        return Answer(found)
    run = stored.find_run(database, name)
    made = product_versions.products_of_run(database, run.run)
    main = (main_maps(made) or [made.get("points") or next(iter(made.values()))])[0]
    return Answer(
        found
        | {"answer": in_short(database, run), "main": str(main), "has_chart": bool(main.content.details.get("chart"))}
    )


@router.get("/runs")
def runs(database: UserDatabase, hours: int = 24) -> Answer:
    """The last 200 `runs` of the past hours, the `problems` that `bis status` reports, and the live `workers`."""
    problems = [row._asdict() for row in monitoring.problems(database).rows]
    recent = browsing.recent_runs(database, None, min(hours, 100_000))
    return Answer({"runs": recent, "problems": problems, "workers": monitoring.live_workers(database)})


@router.get("/methods")
def methods() -> Answer:
    """The names of the methods that a job can use."""
    return Answer(method_names())


@router.get("/form")
def form(method: str) -> Answer:
    """What a method does and which keys it takes, from which the page builds its form."""
    module = method_module(method)
    return Answer({"about": module.__doc__, "keys": [vars(key) for key in keys_of(module.Parameters)]})


@router.post("/run")
def run(database: UserDatabase, body: NewJob) -> Answer:
    """Store a job and queue it for a worker. A different job of the same name is replaced only with `replace`."""
    new = parse_job(body.job)
    with database.transaction():
        old = stored.stored_jobs(database).get(new.name)
        if old and old.definition != new.definition and not body.replace:
            remedy = "Choose another name, or tick 'Replace'."
            raise BisError(f"There is a job '{new.name}' with other parameters. {remedy}")
        unchanged = {key: getattr(old, key) for key in ("schedule", "keep") if old and key not in body.job}
        register(database, with_fields(new, **unchanged))
        queue.enqueue(database, new.name)
    return Answer({"job": new.name})


@router.post("/map")
def make_map(database: UserDatabase, body: Wishes, replace: bool = False) -> Answer:
    """Queue the job that `bis map` would run. The `notes` explain its choices.

    A job of the same name with other keys is replaced only with `replace`.
    """
    new, _, notes = planned_job(database, body)
    run(database, NewJob(job={"name": new.name} | new.definition, replace=replace))
    return Answer({"job": new.name, "notes": notes})


@router.post("/regenerate")
def regenerate(database: UserDatabase, body: Regenerate) -> Answer:
    """Queue the jobs that are stale, have failed or have never run, and return their names."""
    if body.refit:
        release_models(database, [body.job] if body.job else [])
    names = browsing.jobs_to_run(database, body.job)
    for name in names:
        queue.enqueue(database, name)
    return Answer({"queued": names})


@router.post("/schedule")
def schedule(database: UserDatabase, body: Schedule) -> Answer:
    """Say when a worker brings a job up to date, as a cron line. Without one, the job has no schedule any more."""
    with database.transaction():
        stored.hold_definitions(database)
        job = stored.stored_job(database, body.job)
        stored.save_job(database, with_fields(job, schedule=checked_schedule(body.schedule)))
    return Answer({"job": body.job})


@router.post("/remove")
def remove(database: UserDatabase, body: NamedJob) -> Answer:
    """Stop keeping a job up to date. Its runs and products are kept."""
    remove_job(database, body.job)
    return Answer({"job": body.job})
