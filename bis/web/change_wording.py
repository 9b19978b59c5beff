"""How the page says what a revision changes."""

from collections.abc import Iterable

from bis.errors import counted
from bis.store.revisions import RowCounts

_PLURALS = {"stratum": "strata", "property": "properties"}


def changes_in_words(row_counts: Iterable[RowCounts]) -> str:
    """Such as '2 sites, 5 observations changed'."""
    return ", ".join(map(_of_one_table, row_counts))


def _of_one_table(counts: RowCounts) -> str:
    added, removed = counts.added, counts.removed

    def rows(count: int) -> str:
        return counted(count, counts.table_name.replace("_", " "), _PLURALS.get(counts.table_name))

    if counts.table_name == "survey" and added > removed:  # a load may add a survey and then describe it
        return rows(added - removed)
    if added == removed:
        return f"{rows(added)} changed"
    if added and removed:
        return f"{rows(added)} in place of {removed:,}"
    return rows(added) if added else f"{rows(removed)} removed"
