"""Writing text in an export so that a load reads it back exactly."""

import json
import re
import unicodedata
from contextlib import suppress

from bis.formats.cells.numbers import EMPTY
from bis.formats.tables.headers import BLANKS

DITTO = ('"', "''", "〃", "ditto", "idem")
_FRAGILE = re.compile(r"(?s)[\x00-\x08\x0b-\x1f\ufffe\uffff]|\n.*,|,.*\n|\n# |^#(?![^\W_])|_x[0-9a-fA-F]{4}_|^<r>")


def quoted(text: str) -> str:
    """Write a text that a load would trim, change or take for an empty cell as a JSON string, and any other as it is.

    >>> print(quoted("NA"), quoted("007"), unquoted(quoted(" a ")) == " a ")
    "NA" 007 True
    """
    is_plain = text == unicodedata.normalize("NFC", text.strip(BLANKS)) and not _FRAGILE.search(text)
    if is_plain and text not in (*EMPTY, *DITTO) and unquoted(text) == text:
        return text
    return json.dumps(text).replace("_x", r"\u005fx")


def unquoted(cell: str) -> str:
    """Undo `quoted`. Quotes that it would not have written are part of the text."""
    if cell.startswith('"'):
        with suppress(ValueError):
            text = json.loads(cell)
            if quoted(text) == cell:
                return str(text)
    return cell
