"""Moved to `bis.loading.correcting.typed_corrections`."""

from bis.loading.correcting.typed_corrections import Changes, delete_data, rename, selection_of, set_data

__all__ = ["Changes", "delete_data", "rename", "selection_of", "set_data"]
