"""The job methods, one module each.

A method's module has a class `Parameters` and a function `run(parameters, inputs)` that returns a `Result`. It reads
only through `inputs`, and never writes: the runner stores what it returns and records what it read.
"""

import importlib
import pkgutil
from types import ModuleType

from bis.errors import unknown


def method_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__) if not module.ispkg)


def method_module(name: str) -> ModuleType:
    if name not in method_names():
        raise unknown("method", name, method_names())
    return importlib.import_module(f"{__name__}.{name}")
