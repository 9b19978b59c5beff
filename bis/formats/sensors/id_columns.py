"""The columns that look like ids in a sensor's file. They are always kept, as text."""

import re
from collections.abc import Collection, Iterable

import pandas as pd

from bis.formats.finder.column_profiles import ColumnProfile, TableProfile
from bis.formats.finder.id_judge import sample_ids
from bis.formats.finder.id_titles import Named, id_title, names_sites
from bis.formats.tables.columns import Columns
from bis.formats.tables.table import Table


def id_like_columns(table: Table, taken: Collection[int]) -> list[int]:
    """The columns whose titles speak of ids of any kind, such as a line or a farm. A number with decimals is no id."""
    return [
        cells.column
        for cells in TableProfile(table)
        if cells.column not in taken and id_title(cells.title) and cells.texts and _has_no_decimals(cells)
    ]


def _has_no_decimals(cells: ColumnProfile) -> bool:
    return cells.is_whole or not len(cells.filled_numbers)


def sample_id_columns(table: Table, taken: Collection[int]) -> list[int]:
    """The columns that may name the samples, the likeliest first. The titles `sample` and `id` are bis's own."""
    columns = [verdict.column for verdict in sample_ids(TableProfile(table), taken)]
    usual_column = table.first_of(["sample", "id"])
    return columns if usual_column is None else list(dict.fromkeys([usual_column, *columns]))


def may_name_repeated_scans(table: Table, column: int) -> bool:
    """Whether rows with one name here are of one sample. Those of one site are not, nor are all the first scans."""
    ids = id_title(table.titles[column])
    if not ids or ids.named not in (Named.SAMPLE, Named.LAYER, Named.UNSTATED) or ids.word in ("scan", "spectrum"):
        return False
    site_columns = [other for other, title in enumerate(table.titles) if names_sites(title)]
    return bool((table.cells[site_columns].groupby(table.cells[column]).nunique() <= 1).all(axis=None))


def shown_title(table: Table, column: int) -> str:
    """A column's title or, as R's row names have none, its number."""
    return table.header[column] or f"column {column + 1}"


def read_labels(reader: Columns, columns: Iterable[int], names_in_use: Collection[str]) -> dict[str, pd.Series]:
    """The text of some columns, under names that are made of their titles."""
    labels: dict[str, pd.Series] = {}
    for column in columns:
        name = re.sub(r"\W+", "_", shown_title(reader.table, column)).strip("_") or "label"
        while name in names_in_use or name in labels:
            name += "_in_file"
        labels[name] = reader.text(column)
    return labels
