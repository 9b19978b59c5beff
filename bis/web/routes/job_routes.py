"""The routes that make jobs, run them, and say how they fared."""

from collections.abc import Container
from copy import deepcopy
from dataclasses import replace as with_fields
from typing import Any

from fastapi import APIRouter
from pydantic import Field

from bis.errors import BisError, unknown
from bis.methods import method_module, method_names
from bis.reporting.answers import in_short
from bis.reporting.main_products import main_maps
from bis.runs.definitions import Job, checked_schedule, parse_job, remove_job
from bis.runs.job_check import check_job
from bis.runs.job_keys import as_toml, keys_of
from bis.runs.quick_map import Wishes, planned_job
from bis.runs.regeneration import release_models
from bis.runs.runner import register
from bis.store.database import Database
from bis.store.jobs import job_records, progress_labels, queue, run_records
from bis.store.page_queries import job_lists
from bis.store.products import product_versions
from bis.store.server import monitoring
from bis.web.job_forms import control_of, typed_value
from bis.web.routing import Answer, Flag, Option, OptionalInteger, RequestBody, Text, UserDatabase, as_sentence

router = APIRouter(prefix="/api")


class Regenerate(RequestBody):
    """The name of one job. Without it, all jobs are meant. With `refit`, a model that is held is fitted again."""

    job: Text | None = None
    refit: Flag = False


class NewJob(RequestBody):
    """`job` has the keys of a job file, none of which is read as a file name.

    `typed` has further keys as texts, such as {"above": "10; 20", "variogram.model": "spherical"}.
    """

    job: dict[str, Any]
    typed: dict[str, Text] = Field(default_factory=dict)
    replace: Flag = False

    def keys(self) -> dict[str, Any]:
        """All the keys of the job."""
        keys, method = deepcopy(self.job), str(self.job.get("method"))
        known = {".".join(key.path): key for key in keys_of(method_module(method).Parameters)} if self.typed else {}
        for path, text in self.typed.items():
            if path not in known:
                raise unknown("key", path, known)
            *tables, name = known[path].path
            table = keys
            for table_name in tables:
                if not isinstance(table := table.setdefault(table_name, {}), dict):
                    raise BisError(f"{table_name} must be a table.")
            table[name] = typed_value(text.strip(), known[path], method)
        return keys


class NamedJob(RequestBody):
    """A stored job."""

    job: Text


class Schedule(NamedJob):
    """A stored job, and a cron line."""

    schedule: Option = None


@router.get("/jobs")
def jobs(database: UserDatabase) -> Answer:
    """Each job's state and products.

    One that is in the queue has an `activity`, which is 'queued' or 'running', and `progress`: its step and percentage.
    """
    queued = queue.queued(database)
    has_worker = bool(queued) and monitoring.live_workers(database)

    def activity(name: str) -> dict[str, object]:
        if name not in queued:
            return {"activity": None, "progress": False}
        if step := progress_labels.progress_of(database, name):
            return {"activity": "running", "progress": step}
        waiting = "Waiting for a worker" if has_worker else "No worker is running. Ask an administrator to start one."
        return {"activity": "queued", "progress": (waiting, 0)}

    summaries = job_lists.job_summaries(database)
    return Answer([{**job, "why": as_sentence(job["why"]), **activity(job["name"])} for job in summaries])


def _recent_runs(database: UserDatabase, job: str | None, hours: int | None) -> list[dict[str, object]]:
    return [{**run, "error": as_sentence(run["error"])} for run in job_lists.recent_runs(database, job, hours)]


@router.get("/job")
def job(database: UserDatabase, name: str, version: OptionalInteger = None) -> Answer:
    """A job's keys and last runs. If it has a result: the `answer` in a few paragraphs, and its `main` product.

    Those, and the `notes` and `products`, are of its latest version unless another is asked for.
    """
    stored = job_records.stored_job(database, name)
    about: dict[str, Any] = {
        "keys": as_toml({"name": name, "schedule": stored.schedule, "keep": stored.keep} | stored.definition),
        "runs": _recent_runs(database, name, None),
        "definition": stored.definition,
    }
    state = job_records.job_state(database, name)
    if state and state.version:
        run = run_records.find_run(database, f"{name}@{version or state.version}")
        products = product_versions.products_of_run(database, run.run)
        maps = main_maps(products)
        main = maps[0] if maps else products.get("points") or next(iter(products.values()))
        if run.version != state.version:
            about["keys"] = as_toml({"name": name} | run.parameters)
        about |= {"version": run.version, "answer": in_short(database, run), "notes": run.notes, "main": str(main)}
        about["products"] = [product.name for product in products.values() if not product.is_pruned]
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
    return Answer({"about": module.__doc__, "keys": [control_of(key, method) for key in keys_of(module.Parameters)]})


@router.post("/run")
def run(database: UserDatabase, body: NewJob) -> Answer:
    """Store a job and queue it for a worker. A different job of the same name is replaced only with `replace`.

    It is first tried as far as reading its data, and is refused at once if that fails.
    """
    keys = body.keys()
    job = parse_job(keys)
    _refuse_taken_name(database, job, body.replace)
    check_job(database, job)
    _queue(database, job, body.replace, given=keys.keys())
    return Answer({"job": job.name})


def _refuse_taken_name(database: Database, job: Job, replace: bool) -> None:
    old = job_records.stored_jobs(database).get(job.name)
    if old and old.definition != job.definition and not replace:
        remedy = "Choose another “Name”, or tick “Replace a job of this name”."
        raise BisError(f"There is a job '{job.name}' with other parameters.", remedy)


def _queue(database: Database, job: Job, replace: bool, given: Container[str] = ()) -> None:
    """A job that is replaced leaves its `schedule` and its `keep`, unless they are among the keys `given`."""
    with database.transaction():
        _refuse_taken_name(database, job, replace)
        old = job_records.stored_jobs(database).get(job.name)
        unchanged = {key: getattr(old, key) for key in ("schedule", "keep") if old and key not in given}
        register(database, with_fields(job, **unchanged))
        queue.enqueue(database, job.name)


@router.post("/map")
def make_map(database: UserDatabase, body: Wishes, replace: bool = False) -> Answer:
    """Queue the job that `bis map` would run. The `notes` explain its choices.

    A job of the same name with other keys is replaced only with `replace`.
    """
    planned = planned_job(database, body)
    steps = [step.job for step in (*planned.earlier, planned)]
    check_job(database, steps[0])  # the others read what that makes
    with database.transaction():
        for step in steps:
            _queue(database, step, replace)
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
