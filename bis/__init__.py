"""A soil information system on PostGIS. The public names are those here, and those that the manual shows."""

from typing import TYPE_CHECKING, Any

from bis.errors import BisError
from bis.messages import Note

if TYPE_CHECKING:
    from bis.api import Connection, Raster, connect, init
    from bis.loading.storing import Load
    from bis.runs.regeneration import Outcome
    from bis.runs.runner import Run
    from bis.stats.geometry.grid import Grid
    from bis.store.corrections.effects import Correction
    from bis.store.field.sample_choice import SampleChange

__all__ = [
    "BisError",
    "Connection",
    "Correction",
    "Grid",
    "Load",
    "Note",
    "Outcome",
    "Raster",
    "Run",
    "SampleChange",
    "connect",
    "init",
]


def __getattr__(name: str) -> Any:
    if name in __all__:  # imported on first use, so that the command starts quickly
        from bis import api

        return getattr(api, name)
    raise AttributeError(f"module 'bis' has no attribute '{name}'")
