"""The few titles that say what a column is, whatever it holds. Faults in such a column are for the load to tell."""

from collections.abc import Collection, Sequence

from bis.formats.cells.titles import Title, key_of
from bis.formats.finder.role_titles import USUAL_TITLES
from bis.formats.finder.verdicts import DECISIVE, Reason
from bis.formats.tables.table import Table

_USUAL_KEYS = {key_of(title) for titles in USUAL_TITLES.values() for title in titles}
HAS_USUAL_TITLE = Reason("it has the usual title", DECISIVE)


def is_usual(title: Title) -> bool:
    """Whether a title is a usual one, apart from its unit."""
    return title.key in _USUAL_KEYS or (title.name_key in _USUAL_KEYS and not title.remarks)


def column_titled(table: Table, names: Sequence[str], free: Collection[int]) -> int | None:
    """The `free` column with the first of these names that just one has. Two with the very same title are refused."""
    for name in names:
        columns = [column for column in table.matches(name) if column in free and not table.titles[column].depth]
        if len(columns) == 1:
            return columns[0]
        if columns and table.titles[columns[0]].key == key_of(name):
            table.find(name)
    return None
