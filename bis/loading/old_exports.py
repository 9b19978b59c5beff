"""Moved to `bis.loading.correcting.old_exports`."""

from bis.loading.correcting.old_exports import stamped, without_outdated

__all__ = ["stamped", "without_outdated"]
