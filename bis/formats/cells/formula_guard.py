"""Keeping text from being run as a formula when a CSV file is opened in a spreadsheet."""

import re
from typing import Any

RISKY_START = r"'*[=+\-@#\t\r]"
_RISKY = re.compile(RISKY_START)
_HARMLESS = re.compile(r"-[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?")


def as_text(cell: Any) -> Any:
    """Put an apostrophe before a CSV cell that could be taken for a formula or a comment. The readers remove it."""
    if isinstance(cell, str) and _RISKY.match(cell) and not _HARMLESS.fullmatch(cell):
        return f"'{cell}"
    return cell
