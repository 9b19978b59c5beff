"""Leaving out the rows of a lab's file that are of no sample: its blanks and standards, and its closing remarks."""

import re
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.cells.numbers import is_missing
from bis.formats.lab_results.known_samples import KnownSamples
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.messages import Note, Option
from bis.stats.arrays import Mask

_KIND_OF_ROW = re.compile(r"(?:sample|qc|qaqc)?type|qc(?:code)?")


def without_controls(table: Table, layout: Layout, mapping: Mapping, samples: KnownSamples) -> Table:
    """The table without the rows that the option `leave_out` names. A pattern never drops a stored sample."""
    if not mapping.leave_out:
        return table
    numbers = table.cells[layout.roles["aliquot"]]
    is_stored = samples.has(numbers)
    is_control = np.zeros(len(table), bool)
    names = numbers.copy()
    columns_of_kinds = [column for column, title in enumerate(table.titles) if _KIND_OF_ROW.fullmatch(title.key)]
    for pattern in mapping.leave_out:
        is_match = _matches(numbers, pattern)
        for _, cells in table.cells[is_missing(numbers)].items():  # without a number, its name is in another column
            named = cells[_matches(cells, pattern)]
            is_match[named.index] = True
            names[named.index] = named
        is_named_outright = (numbers.str.casefold() == pattern.casefold()).to_numpy()
        is_spared = is_match & is_stored & ~is_named_outright
        for column in columns_of_kinds:  # a spiked sample has the number of a real one
            is_of_kind = _matches(table.cells[column], pattern)
            is_match, is_spared = is_match | is_of_kind, is_spared & ~is_of_kind
            names = names.mask(is_of_kind, table.cells[column])
        option = Option("leave_out", [pattern])
        if not is_match.any():
            table.notes.append(Note(option + f" matches no row of {table.name}."))
        if is_spared.any():
            cause = (
                option
                + f" matches stored samples, whose results are loaded: {listing(numbers[is_spared].unique(), 5)}."
            )
            table.notes.append(Note.warning(cause, "To leave one out, give its whole number."))
        if (is_named_outright & is_stored).any():
            table.notes.append(Note.warning(f"{pattern} is a stored sample, and its results are left out, as asked."))
        is_control |= is_match & ~is_spared
    if not is_control.any():
        return table
    counts = [f"{name} ({count:,})" for name, count in names[is_control].value_counts(sort=False).items()]
    left_out = f"{counted(is_control.sum(), 'row')} of blanks and standards"
    if is_control.all():
        raise BisError(f"{table.name} has only {left_out}: {listing(counts)}.", "Check " + Option("leave_out") + ".")
    return table.take(np.flatnonzero(~is_control), Note(f"Left out {left_out}: {listing(counts)}."))


def _matches(cells: pd.Series, pattern: str) -> Mask:
    pattern = pattern.strip().casefold()
    texts = [text for text in cells.unique().tolist() if text]
    matching = [text for text in texts if text.casefold() == pattern or fnmatchcase(text.casefold(), pattern)]
    return cells.isin(matching).to_numpy(copy=True)


def without_remarks(table: Table, layout: Layout, samples: KnownSamples) -> Table:
    """The table without the rows that have neither a stored number nor a result, such as a signature."""
    is_remark = np.ones(len(table), bool)
    for column in layout.value_columns() | {layout.roles.get("result", -1)} - {-1}:
        is_remark &= (table.cells[column] == "").to_numpy()
    numbers = table.cells[layout.roles["aliquot"]]
    is_remark[is_remark] = ~samples.has(numbers[is_remark])
    if not is_remark.any() or is_remark.all():
        return table
    rows = [f"{row} {text[:30]}".strip() for row, text in zip(table.rows[is_remark], numbers[is_remark], strict=True)]
    cause = f"{table.name}: passed over {counted(len(rows), 'row')} without a result or a known number"
    return table.take(np.flatnonzero(~is_remark), Note(f"{cause} ({listing(rows, 5)})."))
