"""The job methods: one module each, named as in job files, in the folder of its workflow.

A method's module has a class `Parameters` and a function `run(parameters, inputs)` that returns a `Result`. A map
method needs no `run`; see `bis.methods.pipeline`. A method reads only through `inputs`, and never writes: the runner
stores what it returns and records what it read.
"""

import importlib
import re
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from bis.errors import unknown
from bis.messages import Note

if TYPE_CHECKING:
    from bis.methods.base.result import Result
    from bis.store.jobs.inputs import Inputs


@cache
def _modules() -> dict[str, str]:
    """Each method's import path. The sources are searched, as importing them all would take seconds."""
    modules = {}
    for folder in __path__:
        for path in Path(folder).rglob("[a-z]*.py"):
            if re.search(rb"(?m)^class Parameters\b", path.read_bytes()):
                modules[path.stem] = ".".join([__name__, *path.relative_to(folder).with_suffix("").parts])
    return modules


def method_names() -> list[str]:
    """The names that a job's `method` can take."""
    return sorted(_modules())


def method_module(name: str) -> ModuleType:
    """Import a method by its name in job files."""
    if name not in _modules():
        raise unknown("method", name, method_names())
    return importlib.import_module(_modules()[name])


def run_method(name: str, parameters: Any, inputs: "Inputs") -> "Result":
    """Run a method by its own `run`, or a map method by the map pipeline."""
    if not (run := getattr(method_module(name), "run", None)):
        from bis.methods.pipeline.map_making import make_map

        run = make_map
    result = run(parameters, inputs)
    # Careful users give every job a seed, so an idle one is not refused as other idle keys are.
    if getattr(parameters, "seed", None) is not None and not parameters.uses_seed():
        result.notes.append(Note("seed has no effect here, as this job draws no random numbers."))
    return result
