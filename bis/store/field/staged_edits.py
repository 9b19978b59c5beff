"""Moved to `bis.store.corrections.spreadsheet_changes`."""

from bis.store.corrections.spreadsheet_changes import is_respelled

__all__ = ["is_respelled"]
