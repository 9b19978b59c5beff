"""Job files, and the order in which jobs depend on each other."""

import graphlib
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bis.errors import BisError, listing, suggestion
from bis.formats.files import check_readable
from bis.methods import method_module, method_names
from bis.store.database import Database
from bis.store.jobs import job_records as store
from bis.store.jobs.job_records import StoredJob

if TYPE_CHECKING:
    from bis.methods.base.parameters import Keys

_TYPE_NAMES = ("int", "float", "str", "bool")


@dataclass(frozen=True)
class Job:
    """A checked job. `needs` names the products that it reads."""

    name: str
    method: str
    parameters: "Keys"
    needs: list[str]
    schedule: str | None = None
    keep: int | None = None

    @property
    def definition(self) -> dict[str, Any]:
        """What decides the result: the method and the keys that differ from their defaults."""
        return {"method": self.method} | self.parameters.model_dump(mode="json", exclude_defaults=True)


def read_job(path: Path, srid: int) -> Job:
    """Read a job file. An `area` that names a GIS file is replaced by its polygon, so the job no longer needs it."""
    check_readable(path, 2**20)
    from bis.formats.tables.delimited import encoding_of

    try:
        keys = tomllib.loads(path.read_text(encoding=encoding_of(path)))
        if isinstance(area := keys.get("area"), str) and area.lower().endswith((".gpkg", ".shp", ".geojson")):
            from bis.formats.polygon_maps.soil_maps import read_outline

            keys["area"] = read_outline(path.parent / area, srid)
        return parse_job(keys)
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        remedy = 'Text needs straight quotes, as in name = "peat".'
        raise BisError(f"{path.name} is not valid TOML: {error}. {remedy}") from error
    except BisError as error:
        raise BisError(f"{path.name}: {error}") from error


def parse_job(keys: Mapping[str, Any]) -> Job:
    """Check a job's keys. A refusal reports everything that is wrong with them at once."""
    from pydantic import ValidationError

    from bis.store.products.product_versions import check_name

    given = dict(keys)
    name, method, schedule, keep = (given.pop(key, None) for key in ("name", "method", "schedule", "keep"))
    for key, value, example in (("name", name, '"peat"'), ("method", method, f"one of {listing(method_names(), 30)}")):
        if not isinstance(value, str):
            near = suggestion(key, given)
            hint = f" Is '{near.split(chr(39))[1]}' meant for it?" if near.startswith("Did") else ""
            raise BisError(f"The key '{key}' is missing. Give it, as {example}.{hint}")
    needs: set[str] = set()
    model = method_module(method).Parameters
    try:
        parameters = model.model_validate(given, context=needs)
    except ValidationError as error:
        raise BisError(_explain(error.errors(), [*model.model_fields, "schedule", "keep"])) from error
    if keep is not None and not (type(keep) is int and 0 < keep < 2**31):
        raise BisError(f"keep is the number of versions that keep their cells, such as 3. It cannot be {keep!r}.")
    return Job(check_name(name, "job"), method, parameters, sorted(needs), checked_schedule(schedule), keep)


def _explain(errors: list[Any], top_keys: list[str]) -> str:
    """Reword pydantic's errors as a sentence for each key of the job file."""
    found: dict[str, list[str]] = {}
    for error in errors:
        keys = [part for part in error["loc"] if str(part).isidentifier() and part not in _TYPE_NAMES]
        message = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        message = message.replace("a valid dictionary or instance of", "a table like")
        message = re.sub(r"^List (should have .*) after validation, not \d+", r"it \1", message)
        message = "it is missing" if error["type"] == "missing" else message
        if error["type"] not in ("missing", "value_error"):
            message += f", not {error['input']!r}"
        if keys and isinstance(error["input"], dict) and any(f"no key '{key}'" in message for key in top_keys):
            message += f" A key of the job itself must stand above [{keys[0]}]."
        if not keys and any(suggestion(key, ["schedule"]).startswith("Did") for key in error["input"]):
            message += " The key for a timetable is 'schedule'."
        found.setdefault(".".join(keys), []).append(message)
    sentences = {key: "; or ".join(dict.fromkeys(said)).removesuffix(".") + "." for key, said in found.items()}
    return "\n  ".join(f"{key}: {text}" if key else text for key, text in sentences.items()).replace("?.", "?")


def checked_schedule(schedule: object) -> str | None:
    """A cron line that comes due, or None."""
    if schedule is None:
        return None
    from croniter import croniter

    if isinstance(schedule, str) and len(schedule.split()) in (1, 5) and croniter.is_valid(schedule, strict=True):
        return schedule
    remedy = 'Write minute, hour, day, month and weekday, such as "0 3 * * *".'
    raise BisError(f"The schedule {schedule!r} is not a cron line that ever comes due. {remedy}")


def as_job(stored: StoredJob) -> Job:
    """Check a stored definition again, to get a job that can be run."""
    try:
        return parse_job({"name": stored.name, "schedule": stored.schedule, "keep": stored.keep} | stored.definition)
    except BisError as error:
        raise BisError(
            f"This bis refuses keys that were stored with {stored.name}. {error} Write the job out with "
            f"`bis job show {stored.name} > {stored.name}.toml`, correct that file, and run it."
        ) from error


def upstream(job: StoredJob) -> list[str]:
    """The jobs whose latest products a job reads. A pinned version cannot change, so it does not count."""
    return sorted({need.partition("/")[0] for need in job.needs if "/" in need and "@" not in need})


def remove_job(database: Database, name: str) -> None:
    """Stop keeping a job up to date, unless another reads its products."""
    with store.exclusively(database, name):
        if users := [each.name for each in store.stored_jobs(database).values() if name in upstream(each)]:
            raise BisError(f"{', '.join(users)} read the products of '{name}'. Remove those jobs first.")
        store.save_job(database, replace(store.stored_job(database, name), is_retired=True))


def in_order(jobs: Mapping[str, StoredJob], wanted: Iterable[str] | None = None) -> list[str]:
    """The wanted jobs and those that they depend on, each after its inputs. Refuses a cycle."""
    graph: dict[str, list[str]] = {}
    waiting = list(jobs if wanted is None else wanted)
    while waiting:
        if (name := waiting.pop(0)) not in graph:
            graph[name] = [each for each in upstream(jobs[name]) if each in jobs]
            waiting += graph[name]
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = " needs ".join(reversed(error.args[1]))
        remedy = "Remove one of these inputs, or pin it as NAME@VERSION."
        raise BisError(f"The jobs would form a cycle: {cycle}. {remedy}") from error
