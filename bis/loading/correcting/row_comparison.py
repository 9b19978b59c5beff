"""Whether a row of an exported file, still as text, was edited or only saved by a spreadsheet."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bis.formats.cells.numbers import EMPTY
from bis.formats.sheets.agreement import SAME_EXPORTED_PLACE_M
from bis.formats.sheets.mapping import LABEL_PREFIX
from bis.store.corrections.spreadsheet_changes import are_rounded
from bis.store.database import Database

_DATES = ("observed_on", "analysed_on")
Row = Mapping[Any, Any]
"""The cells of an export's row, by their titles."""
_NumberPair = tuple[float, float]
"""A number in the file, and the stored one."""


def unedited_positions(
    database: Database, rows: pd.DataFrame, candidates_by_position: Mapping[int, Sequence[Row]], is_text_file: bool
) -> set[int]:
    """The positions at which a row of the file says what one of its stored candidates does.

    Whether a number has only lost digits is left to the database, which judges the rows that are loaded too.
    """
    positions = list(candidates_by_position)
    near_matches = []
    for position, row in zip(positions, rows.loc[positions].to_dict("records"), strict=True):
        for stored in candidates_by_position[position]:
            number_pairs = _differing_numbers(row, stored)
            if number_pairs is not None:
                near_matches.append((position, number_pairs))
                if not number_pairs:
                    break
    doubtful = list({pair for _, number_pairs in near_matches for pair in number_pairs})
    verdicts = are_rounded(database, doubtful, is_text_file)
    rounded = {pair for pair, is_rounded in zip(doubtful, verdicts, strict=True) if is_rounded}
    return {position for position, number_pairs in near_matches if number_pairs <= rounded}


def _differing_numbers(row: Row, stored_row: Row) -> set[_NumberPair] | None:
    """The numbers in which two rows differ, or None if they differ in more. A label never stored counts as empty."""
    number_pairs = set()
    for title, text in row.items():
        stored = stored_row.get(title)
        is_compared = title in stored_row or title.startswith(LABEL_PREFIX)
        if not is_compared or _is_another_spelling(title, text, stored):
            continue
        number, stored_number = _number(text), _number(str(stored))
        if number is None or stored_number is None or title in _DATES:
            return None
        if title in ("x", "y"):
            if abs(number - stored_number) > SAME_EXPORTED_PLACE_M:
                return None
        elif number != stored_number:
            number_pairs.add((number, stored_number))
    return number_pairs


def _number(text: str) -> float | None:
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _is_another_spelling(title: str, text: str, stored: Any) -> bool:
    """Whether a cell is the exported one, as it was written or as a spreadsheet writes it."""
    if pd.isna(stored):
        return text in EMPTY
    if text == str(stored):
        return True
    if title in _DATES:
        return _is_same_date(text, stored)
    if title == "is_peat":
        return bool(text.lower() == stored)
    return title == "value" and text.replace(",", ".") == stored


def _is_same_date(text: str, stored: str) -> bool:
    """A spreadsheet may write a date in another order, and give a month or a year its first day."""
    parts = [int(digits) for digits in re.findall(r"\d+", text)]
    stored_parts = [int(digits) for digits in re.findall(r"\d+", stored)]
    first_day = [*stored_parts, 1, 1][:3]
    starts_with_the_year = text[4:5] == "-"
    return parts == first_day if starts_with_the_year else sorted(parts) == sorted(first_day)
