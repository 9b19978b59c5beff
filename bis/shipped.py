"""Folders that sit beside the package in a checkout, and inside it in a wheel."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """The path of `sql`, `migrations` or `jobs`."""
    package = Path(__file__).parent
    inside = package / "_shipped" / folder
    return inside if inside.is_dir() else package.parent / folder
