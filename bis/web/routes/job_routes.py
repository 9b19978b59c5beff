"""The routes that make jobs, run them, and say how they fared."""

from dataclasses import replace as with_fields
from typing import Any

from fastapi import APIRouter

from bis.errors import BisError
from bis.methods import method_module, method_names
from bis.reporting.answers import in_short
from bis.reporting.main_products import main_maps
from bis.runs.definitions import checked_schedule, parse_job, remove_job
from bis.runs.job_keys import Key, as_toml, keys_of
from bis.runs.quick_map import Wishes, planned_job
from bis.runs.regeneration import release_models
from bis.runs.runner import register
from bis.store.jobs import job_records, progress_labels, queue, run_records
from bis.store.page_queries import job_lists
from bis.store.products import product_versions
from bis.store.server import monitoring
from bis.web.routing import Answer, Flag, Option, RequestBody, Text, UserDatabase, as_sentence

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
    queued = queue.queued(database)

    def progress(name: str) -> object:
        if name not in queued:
            return False
        return progress_labels.progress_of(database, name) or ("Waiting for a worker", 0)

    summaries = job_lists.job_summaries(database)
    return Answer([{**job, "why": as_sentence(job["why"]), "progress": progress(job["name"])} for job in summaries])


def _recent_runs(database: UserDatabase, job: str | None, hours: int | None) -> list[dict[str, object]]:
    return [{**run, "error": as_sentence(run["error"])} for run in job_lists.recent_runs(database, job, hours)]


@router.get("/job")
def job(database: UserDatabase, name: str) -> Answer:
    """A job's keys and last runs. If it has a result: the `answer` in a few paragraphs, and its `main` product."""
    stored = job_records.stored_job(database, name)
    about: dict[str, Any] = {
        "keys": as_toml({"name": name, "keep": stored.keep} | stored.definition),
        "runs": _recent_runs(database, name, None),
        "definition": stored.definition,
    }
    state = job_records.job_state(database, name)
    if state and state.version:
        run = run_records.find_run(database, name)
        products = product_versions.products_of_run(database, run.run)
        maps = main_maps(products)
        main = maps[0] if maps else products.get("points") or next(iter(products.values()))
        about["answer"] = in_short(database, run)
        about["main"] = str(main)
        about["has_chart"] = bool(main.content.details.get("chart"))
    return Answer(about)


@router.get("/runs")
def runs(database: UserDatabase, hours: int = 24) -> Answer:
    """The last 200 `runs` of the past hours, the `problems` that `bis status` reports, and the live `workers`."""
    problems = [row._asdict() | {"detail": as_sentence(row.detail)} for row in monitoring.problems(database).rows]
    recent = _recent_runs(database, None, min(hours, 100_000))
    return Answer({"runs": recent, "problems": problems, "workers": monitoring.live_workers(database)})


@router.get("/methods")
def methods() -> Answer:
    """The names of the methods that a job can use."""
    return Answer(method_names())


@router.get("/form")
def form(method: str) -> Answer:
    """What a method does and which keys it takes, from which the page builds its form."""
    module = method_module(method)
    return Answer({"about": module.__doc__, "keys": [_as_control(key) for key in keys_of(module.Parameters)]})


def _as_control(key: Key) -> dict[str, Any]:
    """A key for the form. A rule that ties it to a choice is left out of its `help`, as the form hides it by that."""
    ties = [rule for rule in key.rules if rule.chooser]
    other_rules = [rule.sentence for rule in key.rules if not rule.chooser]
    return {
        "path": key.path,
        "form": key.form,
        "required": key.required,
        "default": key.default,
        "example": key.example,
        "description": key.description,
        "is_table": key.is_table,
        "help": " ".join([key.purpose, *other_rules]).replace("`", ""),  # the docs' mark for code
        "only_with": {"key": ties[0].chooser, "choices": ties[0].choices} if ties else None,
    }


@router.post("/run")
def run(database: UserDatabase, body: NewJob) -> Answer:
    """Store a job and queue it for a worker. A different job of the same name is replaced only with `replace`."""
    new = parse_job(body.job)
    with database.transaction():
        old = job_records.stored_jobs(database).get(new.name)
        if old and old.definition != new.definition and not body.replace:
            remedy = "Choose another name, or tick “Replace a job of this name”."
            raise BisError(f"There is a job '{new.name}' with other parameters.", remedy)
        unchanged = {key: getattr(old, key) for key in ("schedule", "keep") if old and key not in body.job}
        register(database, with_fields(new, **unchanged))
        queue.enqueue(database, new.name)
    return Answer({"job": new.name})


@router.post("/map")
def make_map(database: UserDatabase, body: Wishes, replace: bool = False) -> Answer:
    """Queue the job that `bis map` would run. The `notes` explain its choices.

    A job of the same name with other keys is replaced only with `replace`.
    """
    planned = planned_job(database, body)
    with database.transaction():
        for step in (*planned.earlier, planned):
            run(database, NewJob(job={"name": step.job.name} | step.job.definition, replace=replace))
    return Answer({"job": planned.job.name, "notes": planned.notes})


@router.post("/regenerate")
def regenerate(database: UserDatabase, body: Regenerate) -> Answer:
    """Queue the jobs that are stale, have failed or have never run, and return their names."""
    if body.refit:
        release_models(database, [body.job] if body.job else [])
    names = job_lists.jobs_to_run(database, body.job)
    for name in names:
        queue.enqueue(database, name)
    return Answer({"queued": names})


@router.post("/schedule")
def schedule(database: UserDatabase, body: Schedule) -> Answer:
    """Say when a worker brings a job up to date, as a cron line. Without one, the job has no schedule any more."""
    with database.transaction():
        job_records.hold_definitions(database)
        job = job_records.stored_job(database, body.job)
        job_records.save_job(database, with_fields(job, schedule=checked_schedule(body.schedule)))
    return Answer({"job": body.job})


@router.post("/remove")
def remove(database: UserDatabase, body: NamedJob) -> Answer:
    """Stop keeping a job up to date. Its runs and products are kept."""
    remove_job(database, body.job)
    return Answer({"job": body.job})
