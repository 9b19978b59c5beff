"""Job files, and the order in which jobs depend on each other."""

import graphlib
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bis.errors import BisError, listing, nearest_name
from bis.formats.files import check_readable
from bis.messages import Key, Text, WithCommand, Words, joined
from bis.methods import method_module, method_names
from bis.store.database import Database
from bis.store.jobs import job_records
from bis.store.jobs.job_records import StoredJob

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

    from bis.methods.base.parameters import Keys

_TYPE_NAMES = ("int", "float", "str", "bool")
_MOST_BYTES = 2**20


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
    check_readable(path, _MOST_BYTES)
    from bis.formats.tables.delimited import encoding_of

    try:
        keys = tomllib.loads(path.read_text(encoding=encoding_of(path)))
        area = keys.get("area")
        if isinstance(area, str) and area.lower().endswith((".gpkg", ".shp", ".geojson")):
            from bis.formats.polygon_maps.soil_maps import read_outline

            keys["area"] = read_outline(path.parent / area, srid)
        return parse_job(keys)
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        remedy = 'Text needs straight quotes, as in name = "peat".'
        raise BisError(f"{path.name} is not valid TOML: {error}.", remedy) from error
    except BisError as error:
        raise BisError(f"{path.name}: " + error.cause, error.remedy) from error


def parse_job(keys: Mapping[str, Any]) -> Job:
    """Check a job's keys. A refusal reports everything that is wrong with them at once."""
    from pydantic import ValidationError

    from bis.store.products.product_versions import check_name

    method_keys = dict(keys)
    name, method, schedule, keep = (method_keys.pop(key, None) for key in ("name", "method", "schedule", "keep"))
    if not isinstance(name, str):
        raise _missing("name", '"peat"', method_keys)
    if not isinstance(method, str):
        raise _missing("method", f"one of {listing(method_names(), 30)}", method_keys)
    needs: set[str] = set()
    model = method_module(method).Parameters
    try:
        parameters = model.model_validate(method_keys, context=needs)
    except ValidationError as error:
        raise BisError(_explain(error.errors(), model, method)) from error
    if keep is not None and not (type(keep) is int and 0 < keep < 2**31):
        raise BisError(f"keep is the number of versions that keep their cells, such as 3. It cannot be {keep!r}.")
    return Job(check_name(name, "job"), method, parameters, sorted(needs), checked_schedule(schedule), keep)


def _missing(key: str, example: str, written_keys: Iterable[str]) -> BisError:
    remedy = f"Give it, as {example}."
    if misspelt := nearest_name(key, written_keys):
        remedy += f" Is '{misspelt}' meant for it?"
    return BisError(f"The key '{key}' is missing.", remedy)


def _explain(errors: "list[ErrorDetails]", model: "type[Keys]", method: str) -> Words:
    """Reword pydantic's errors as a sentence for each key of the job file."""
    faults_by_key: dict[str, list[Text]] = {}
    for error in errors:
        # Where a key takes several types, pydantic's location also names the type that it tried.
        path = [part for part in map(str, error["loc"]) if part.isidentifier() and part not in _TYPE_NAMES]
        faults_by_key.setdefault(".".join(path), []).append(_fault(error) + _advice(error, path, model))
    lines = []
    for key, faults in faults_by_key.items():
        sentence = joined("; or ", dict.fromkeys(faults))
        if not str(sentence).endswith((".", "?")):
            sentence += "."
        lines.append(Key(key, method) + ": " + sentence if key else sentence)
    return joined("\n  ", lines)


def _fault(error: "ErrorDetails") -> Text:
    """What is wrong with a key, in the words of a job file and not those of Python."""
    if error["type"] == "missing":
        return "it is missing"
    if error["type"] == "value_error":  # one of our own validators has worded it
        wording: Text = error["ctx"]["error"].args[0]
        return wording
    message = error["msg"].replace("Input should", "it should")
    message = message.replace("a valid dictionary or instance of", "a table like")
    message = re.sub(r"^List (should have .*) after validation, not \d+", r"it \1", message)
    return f"{message}, not {error['input']!r}"


def _advice(error: "ErrorDetails", path: list[str], model: "type[Keys]") -> str:
    """A hint at two usual slips: a misspelt schedule, and a key of the job that was written under a table's heading."""
    from bis.runs.job_keys import keys_of

    table = error["input"]
    if error["type"] != "value_error" or not isinstance(table, dict):
        return ""
    if not path:
        return " The key for a timetable is 'schedule'." if nearest_name("schedule", table) else ""
    known_paths = {key.path for key in keys_of(model)}
    strays = {name for name in table if (*path, name) not in known_paths}
    if strays & {*model.model_fields, "schedule", "keep"}:
        return f" A key of the job itself must stand above [{path[0]}]."
    return ""


def checked_schedule(schedule: object) -> str | None:
    """A cron line that comes due, or None."""
    if schedule is None:
        return None
    from croniter import croniter

    if isinstance(schedule, str) and len(schedule.split()) in (1, 5) and croniter.is_valid(schedule, strict=True):
        return schedule
    remedy = 'Write minute, hour, day, month and weekday, such as "0 3 * * *".'
    raise BisError(f"The schedule {schedule!r} is not a cron line that ever comes due.", remedy)


def as_job(stored: StoredJob) -> Job:
    """Check a stored definition again, to get a job that can be run."""
    try:
        return parse_job({"name": stored.name, "schedule": stored.schedule, "keep": stored.keep} | stored.definition)
    except BisError as error:
        cause = f"This bis refuses keys that were stored with {stored.name}. " + error.note.words
        raise BisError(cause, correcting_keys(stored.name)) from error


def correcting_keys(job: str) -> Words:
    """The remedy for a stored job whose keys are refused."""
    return "Get the job's keys " + WithCommand("job show", job, ">", f"{job}.toml") + ", correct them, and run it."


def upstream(job: StoredJob) -> list[str]:
    """The jobs whose latest products a job reads. A pinned version cannot change, so it does not count."""
    return sorted({need.partition("/")[0] for need in job.needs if "/" in need and "@" not in need})


def remove_job(database: Database, name: str) -> None:
    """Stop keeping a job up to date, unless another reads its products."""
    with job_records.exclusively(database, name):
        if readers := [job.name for job in job_records.stored_jobs(database).values() if name in upstream(job)]:
            raise BisError(f"{', '.join(readers)} read the products of '{name}'.", "Remove those jobs first.")
        job_records.save_job(database, replace(job_records.stored_job(database, name), is_retired=True))


def in_order(jobs: Mapping[str, StoredJob], wanted: Iterable[str] | None = None) -> list[str]:
    """The wanted jobs and those that they depend on, each after its inputs. Refuses a cycle."""
    graph: dict[str, list[str]] = {}
    waiting = list(jobs if wanted is None else wanted)
    while waiting:
        name = waiting.pop(0)
        if name not in graph:
            graph[name] = [source for source in upstream(jobs[name]) if source in jobs]
            waiting += graph[name]
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = " needs ".join(reversed(error.args[1]))
        remedy = "Remove one of these inputs, or pin it as NAME@VERSION."
        raise BisError(f"The jobs would form a cycle: {cycle}.", remedy) from error
