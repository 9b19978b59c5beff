"""Finding the columns that say when, by which lab and in which batch the values were analysed."""

from dataclasses import replace

from bis.errors import BisError, listing
from bis.formats.cells.date_titles import Event, event_named, holds_dates, is_titled_as_years
from bis.formats.cells.numbers import filled_cells
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.mapping import OBVIOUS
from bis.messages import Note, Option


def dated_columns(search: ColumnSearch, index: int) -> dict[int, Event]:
    """The columns of dates that have no meaning yet, each with its event."""
    table, taken = search.tables[index], search.taken(index)
    return {
        column: event_named(title)
        for column, title in enumerate(table.header)
        if column not in taken and holds_dates(title, table.cells[column])
    }


def find_date_of_analysis(search: ColumnSearch, any_date_will_do: bool = False) -> None:
    """Find the date of analysis, and keep all the lab's dates from being taken for that of the sampling.

    With `any_date_will_do`, a date counts unless it is titled as that of the sampling.
    """
    _drop_lab_date_as_date_of_sampling(search)
    for index, table in enumerate(search.tables):
        events = {} if table.export else dated_columns(search, index)
        candidates = {
            column: event
            for column, event in events.items()
            if event.is_in_the_lab or (any_date_will_do and event != Event.SAMPLING)
        }
        if search.mapping.analysed_on is None:
            exported_column = search.obvious(index, OBVIOUS["analysed_on"])
            if exported_column is not None:
                search.adopt(index, "analysed_on", exported_column)
            elif candidates:
                _adopt_the_best(search, index, candidates, must_choose=any_date_will_do)
        elif search.is_fixed("analysed_on"):
            rival_titles = [table.header[column] for column in sorted(candidates, key=candidates.__getitem__)]
            search.fix("analysed_on", index, rival_titles)
        else:
            search.find_role("analysed_on", [0, search.last], everywhere=True)
        search.layouts[index].ignored.update(candidates)
        if "analysed_on" in search.layouts[index].roles:
            search.layouts[index].ignored.add(search.layouts[index].roles["analysed_on"])


def _drop_lab_date_as_date_of_sampling(search: ColumnSearch) -> None:
    """If the option `date` names a date of the lab, go on without it. That date would make a visit of its own."""
    mapping = search.mapping
    if not mapping.date or search.is_fixed("date"):
        return
    index, column = search.named(mapping.date, [0, search.last])
    title = search.tables[index].header[column]
    if event_named(title).is_in_the_lab:
        search.mapping = replace(mapping, date=None, month=None, day=None)
        cause = f"'{title}' is a date in the lab, and so is not the date of sampling, although " + Option("date")
        search.notes.append(Note(cause + " names it.", "The lab's date is stored as the date of analysis."))


def _adopt_the_best(search: ColumnSearch, index: int, candidates: dict[int, Event], must_choose: bool) -> None:
    table = search.tables[index]
    ranks = {column: (event, is_titled_as_years(table.header[column])) for column, event in candidates.items()}
    best, *equally_good = (column for column, rank in ranks.items() if rank == min(ranks.values()))
    rivals = [column for column in equally_good if not table.cells[column].equals(table.cells[best])]
    if not rivals:
        search.adopt(index, "analysed_on", best)
        return
    titles = listing(f"'{table.header[column]}'" for column in (best, *rivals))
    cause = f"The columns {titles} of {table.name} could each be the date of analysis"
    remedy = "Name one with " + Option("analysed_on") + "."
    if must_choose:
        raise BisError(f"{cause}.", remedy)
    search.notes.append(Note(f"{cause}, and none is loaded.", remedy))


def find_lab_and_batch(search: ColumnSearch) -> None:
    """Find the columns of the lab and the batch. An option that names no column gives one name for all rows."""
    for role in ("lab", "lab_batch"):
        asked = getattr(search.mapping, role)
        if asked and any(table.matches(asked) for table in search.tables):
            search.find_role(role, [0, search.last], everywhere=True)
            continue
        for index in range(len(search.tables)):
            if asked:
                search.fix(role, index, OBVIOUS[role])
            elif asked is None:
                column = search.obvious(index, OBVIOUS[role])
                is_free = column is not None and column not in search.taken(index)
                if column is not None and is_free and not (role == "lab" and _numbers_samples(search, index, column)):
                    search.adopt(index, role, column)


def _numbers_samples(search: ColumnSearch, index: int, column: int) -> bool:
    """Whether a column titled 'lab' has the lab's number for each sample, and not the lab's name."""
    table, roles = search.tables[index], search.layouts[index].roles
    sample_column = roles.get("aliquot", roles.get("id"))
    sample_count = len(table) if sample_column is None else table.cells[sample_column].nunique()
    are_numbers = all(text[-2:].isdigit() for text in filled_cells(table.cells[column]))
    return not table.export and are_numbers and table.cells[column].nunique() >= max(sample_count, 2)
