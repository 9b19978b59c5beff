"""The layouts. Each module has a list `LAYOUTS`. Very wide files keep only some of each run of similar columns."""

import importlib
import pkgutil
from collections.abc import Sequence

from benchmarks.layouts.layout import Layout


def all_layouts(names: Sequence[str] = ()) -> list[Layout]:
    """Those whose name or whose module's name starts with one of `names`, or else all."""
    starts = tuple(names) or ("",)
    return [
        layout
        for module in pkgutil.iter_modules(__path__)
        for layout in importlib.import_module(f"{__name__}.{module.name}").LAYOUTS
        if layout.name.startswith(starts) or module.name.startswith(starts)
    ]
