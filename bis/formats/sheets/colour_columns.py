"""A Munsell colour that stands in three columns: its hue, its value and its chroma."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from bis.errors import BisError
from bis.formats.cells.numbers import is_missing
from bis.formats.sheets.batches import Batch, column_batch
from bis.formats.tables.columns import Columns
from bis.formats.tables.table import Table
from bis.soil.munsell import is_hue
from bis.soil.properties import Property

_VALUE, _CHROMA = "munsell_value", "chroma"
"""The kinds under which these columns stand beside the hue in a batch."""
_PART_IN_A_TITLE = {"hue": "hue", _VALUE: "value|val", _CHROMA: "chroma|chrom|chro|chr"}
_FILLER_WORDS = re.compile(r"munsell|colou?r|col|matrix|mx|soil|horizon|hz|dominant|main")
_WORDS_BY_STATE = {"moist": {"moist", "m", "wet", "w", "humid", "mst"}, "dry": {"dry", "d"}}


class ColourColumns(NamedTuple):
    """The columns of one colour, and what their titles say of it."""

    hue: int
    value: int
    chroma: int
    state: str | None
    """'moist' or 'dry', if the titles say so."""
    is_of_the_matrix: bool
    """False if the titles say more than that, as those of mottles or of a second colour do."""

    def as_option_text(self, table: Table) -> str:
        """HUE+VALUE+CHROMA, for a command that is printed."""
        return "+".join(table.header[column] for column in (self.hue, self.value, self.chroma))

    def texts(self, table: Table) -> pd.Series:
        """Each row's colour as one text."""
        return _joined(table, (self.hue, self.value, self.chroma), ())


def names_colour_parts(table: Table, measured: Property, name: str) -> bool:
    """Whether an option names the parts of a colour, and not one column that has a plus in its title."""
    return measured.scale == "munsell" and "+" in name and name not in table.header


def colour_batch(table: Table, measured: Property, name: str, unit: str | None) -> Batch:
    """The batch of the columns that are named as HUE+VALUE+CHROMA."""
    columns = [table.column(title.strip()) for title in name.split("+")]
    if len(columns) != 3 or len(set(columns)) != 3:
        raise BisError(f"'{name}' does not name three columns.", "Write a colour's columns as HUE+VALUE+CHROMA.")
    hue, value, chroma = columns
    return replace(column_batch(table, hue, measured, unit), beside={_VALUE: value, _CHROMA: chroma})


def whole_colours(reader: Columns, batch: Batch) -> pd.Series | None:
    """Each row's three cells as one text, such as 10YR 3/2. None if the batch has its colours in one column."""
    if _CHROMA not in batch.beside:
        return None
    return _joined(reader.table, (batch.column, batch.beside[_VALUE], batch.beside[_CHROMA]), reader.options.missing)


def titles_of_parts(table: Table, batch: Batch) -> str | None:
    """HUE+VALUE+CHROMA, if the batch has its colours in three columns."""
    if _CHROMA not in batch.beside:
        return None
    return "+".join(table.header[column] for column in (batch.column, batch.beside[_VALUE], batch.beside[_CHROMA]))


def _joined(table: Table, columns: Sequence[int], missing: tuple[str, ...]) -> pd.Series:
    parts = (table.cells[column] for column in columns)
    hue, value, chroma = (cells.mask(is_missing(cells, missing), "").str.strip("/ ") for cells in parts)
    return (hue + " " + value + "/" + chroma).str.strip().replace("/", "")


def colour_state(title: str) -> tuple[str | None, bool]:
    """Whether a title in lower case says 'moist' or 'dry', and whether it is of the matrix, as it says no more."""
    words = set(_words_in(_FILLER_WORDS.sub(" ", title))) - {"1"}
    state = next((state for state, names in _WORDS_BY_STATE.items() if words & names), None)
    return state, not (words - _WORDS_BY_STATE[state] if state else words)


def _words_in(title: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", title)


def find_colour_columns(table: Table, taken: Collection[int] = ()) -> list[ColourColumns]:
    """The colours of a table: three titles that differ only in the part's name, of which the first holds hues."""
    hues, values, chromas = (_columns_by_remainder(table, taken, part) for part in _PART_IN_A_TITLE.values())
    colours = []
    for remainder, hue in hues.items():
        if remainder in values and remainder in chromas and _holds_hues(table.cells[hue]):
            colours.append(ColourColumns(hue, values[remainder], chromas[remainder], *colour_state(remainder)))
    return colours


def _columns_by_remainder(table: Table, taken: Collection[int], part: str) -> dict[str, int]:
    """The columns whose titles name a part, by what else they say: 'dry' for Dry_Hue."""
    column_by_remainder: dict[str, int] = {}
    for column, title in enumerate(table.header):
        remainder, count = re.subn(part, " ", title.casefold(), count=1)
        if count and column not in taken:
            column_by_remainder.setdefault(" ".join(_words_in(remainder)), column)
    return column_by_remainder


def _holds_hues(cells: pd.Series) -> bool:
    filled = cells[~is_missing(cells, ())]
    hues = [text for text in filled.unique() if is_hue(text)]
    return bool(len(filled) and filled.isin(hues).mean() > 0.5)
