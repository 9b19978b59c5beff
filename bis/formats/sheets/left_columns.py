"""Telling of each column that could be a date, a depth or a position and was not taken, whatever its title."""

from collections.abc import Iterator

from bis.formats.finder import date_judge, depth_judge, position_judge
from bis.formats.finder.questions import Question
from bis.formats.finder.verdicts import Sureness, Verdict
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.unsure_columns import may_be, options_for, typed
from bis.formats.tables.column_notes import ColumnSummary


def tell_of_left_columns(search: ColumnSearch) -> None:
    """Name them in the load's notes, and ask about those on which no option or other question speaks."""
    warned_of = {(index, verdict.column) for index, verdict in search.left if verdict.sureness is Sureness.LIKELY}
    for index, table in enumerate(search.tables):
        told: set[int] = set()
        for verdict, settings in _left_in(search, index):
            if "" in settings or told.intersection(verdict.columns):
                continue
            told.update(verdict.columns)
            options = options_for(table, verdict)
            cause, remedy = f"Not loaded, though {may_be(table, verdict)}.", "If so, give " + typed(options) + "."
            if (index, verdict.column) not in warned_of:
                search.notes.append(ColumnSummary(cause, remedy))
            if not any(settings) and (index, verdict.column) not in search.asked:
                search.questions.append(Question(cause, remedy, column=table.header[verdict.column]))


def _left_in(search: ColumnSearch, index: int) -> Iterator[tuple[Verdict, tuple[str | None, ...]]]:
    """Each verdict on a table's free columns, with the settings of the options that would settle it."""
    mapping, profile, layout = search.mapping, search.profiles[index], search.layouts[index]
    free = [column for column in search.free(index) if not (profile.table.has_geometry and column < 2)]
    unsure = [verdict for table_index, verdict in search.left if table_index == index and verdict.column in free]
    for verdict in unsure:
        if verdict.meaning in (date_judge.MONTH, date_judge.DAY):
            yield verdict, (None,)
    for column in free:
        if dated := date_judge.by_cells(profile[column]):
            yield dated, (mapping.date,)
    if index == search.last:
        for verdict in (*depth_judge.tops_and_bottoms(profile, free), *depth_judge.single_depths(profile, free)):
            if verdict.meaning != depth_judge.RANGE or depth_judge.holds_ranges(profile[verdict.column]):
                yield verdict, (mapping.top, mapping.depth)
    if index == 0:
        pairs = position_judge.positions(profile, free)
        for verdict in pairs if pairs or "x" in layout.roles else position_judge.by_numbers(profile, free):
            if profile[verdict.column].texts:
                yield verdict, (mapping.x,)
