"""What can be wrong with a cell, and the remedy."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bis.messages import Note, Text, Words
from bis.messages.words import as_words
from bis.stats.arrays import Integers, groups

MOST_QUOTED_CHARACTERS = 80


def as_sentence(text: Text) -> Words:
    """The text with a full stop, unless it has one or is empty."""
    words = as_words(text)
    ending = words.parts[-1] if words else "."
    return words if isinstance(ending, str) and ending.endswith((".", "?")) else words + "."


class CellError(ValueError):
    """Raised for a cell that cannot be read. The `cause` is read after the cell's text: 'is not a number.'"""

    def __init__(self, cause: Text, remedy: Text = "") -> None:
        self.cause, self.remedy = as_sentence(cause), as_sentence(remedy)
        super().__init__(Note(self.cause, self.remedy))


class CellFault(NamedTuple):
    """What is wrong at some positions in a column."""

    positions: Integers
    cause: Text
    remedy: Text = ""


def quoting_cell(text: str, cause: Text) -> Text:
    """A cause with the start of the cell's text before it."""
    return f"'{text[:MOST_QUOTED_CHARACTERS]}' " + cause


def faults_by_text(codes: Integers, texts: pd.Series, errors: dict[int, CellError]) -> list[CellFault]:
    """Turn the errors in a column's distinct `texts` into faults. `codes` gives the number of each cell's text."""
    if not errors:
        return []
    positions = np.flatnonzero(np.isin(codes, list(errors)))
    faults = []
    for of_text in groups(codes[positions]):
        code = int(codes[positions[of_text[0]]])
        error = errors[code]
        faults.append(CellFault(positions[of_text], quoting_cell(texts[code], error.cause), error.remedy))
    return faults
