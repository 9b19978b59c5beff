"""A soil information system on PostGIS. The public names are those here, and `bis.stats`."""

from typing import TYPE_CHECKING, Any

from bis.errors import BisError

if TYPE_CHECKING:
    from bis.api import Connection, Raster, connect, init

__all__ = ["BisError", "Connection", "Raster", "connect", "init"]


def __getattr__(name: str) -> Any:
    if name in __all__:  # imported on first use, so that the command starts quickly
        from bis import api

        return getattr(api, name)
    raise AttributeError(f"module 'bis' has no attribute '{name}'")
