"""The first column of a table from R or pandas, which has no title and names or numbers the rows."""

import csv
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bis.formats.cells.numbers import mostly_numbers
from bis.formats.cells.titles import read_title
from bis.formats.tables.table import Table
from bis.messages import Note

_TITLE_OF_AN_ID = re.compile(r"(?i)(?:.*[ _.])?(?:id|nr|no|site|sample|point|plot)")


def header_line(lines: Sequence[str]) -> int | None:
    """The position of the first line that is neither empty nor a comment."""
    return next((position for position, line in enumerate(lines) if line.strip() and line[0] != "#"), None)


def is_one_title_short(lines: Sequence[str], separator: str) -> bool:
    """Whether these lines are as `write.table` writes them: each starts with a row's name, and the header does not.

    A row also has a cell too many if a number has a bare decimal comma, or if the last column has lost its title.
    """
    try:
        titles, *rows = filter(None, csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError):
        return False
    if not rows or any(len(cells) != len(titles) + 1 for cells in rows) or not any(cells[-1] for cells in rows):
        return False
    names, first_values = [cells[0] for cells in rows], [cells[1] for cells in rows]
    if len(set(names)) < len(names):
        return False
    are_counted = names == [str(number + 1) for number in range(len(names))]
    are_quoted = all(line.startswith('"') for line in lines if line.strip())
    if separator == "," and not any(re.fullmatch(r"-?\d+\.\d+", cell) for cells in rows for cell in cells):
        return are_quoted and all(name.isdecimal() for name in names)  # only R puts quotes around a number
    names_may_be_ids = _TITLE_OF_AN_ID.fullmatch(titles[0]) and mostly_numbers(first_values) and first_values != names
    return are_quoted or (are_counted and not names_may_be_ids)


def with_titled_row_names(table: Table) -> Table:
    """The table with a title on its rows' names, by which an option can name them. A mere count needs none."""
    names = table.cells[0]
    if table.header[0] or (names == "").any() or not names.is_unique:
        return table
    title = "row_name"
    if names.str.fullmatch(r"0|[1-9][0-9]{0,14}").all():
        numbers = names.astype(int).to_numpy()
        if numbers[0] <= 1 and (np.diff(numbers) == 1).all():
            return table
        title = "row"
    if table.matches(title):
        return table
    table.notes.append(Note(f"{table.name}: the first column has no title, and is called {title}."))
    return replace(table, titles=[read_title(title), *table.titles[1:]])
