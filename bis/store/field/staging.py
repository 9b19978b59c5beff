"""Moved to `bis.store.staging`."""

from bis.store.staging import Staging

__all__ = ["Staging"]
