"""Finding the columns that say of which site a row is, and of which date."""

import re

from bis.errors import BisError
from bis.formats.cells.numbers import filled_cells, looks_numeric
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.coordinates import find_coordinates, no_coordinates
from bis.formats.sheets.mapping import LABEL_PREFIX, OBVIOUS, OTHER_IDS
from bis.formats.tables.columns import split_pair
from bis.formats.tables.table import POINT_TITLES, Table
from bis.messages import Option


def _is_from_a_receiver(table: Table) -> bool:
    """Whether the table has the columns of GPX or KML, where `name` is the id and `time` the date."""
    return table.name.lower().endswith((".gpx", ".kml"))


def find_id_and_position(search: ColumnSearch) -> None:
    """Find the id and the coordinates. Without coordinates, or to join two tables, a less usual id is accepted."""
    mapping, sites = search.mapping, search.tables[0]
    search.find_role("id", [0, search.last], everywhere=True)
    position_roles = find_coordinates(sites, mapping, search.taken(0))
    search.layouts[0].roles |= position_roles
    if position_roles and not (mapping.x and mapping.y):
        x_title, y_title = sites.header[position_roles["x"]], sites.header[position_roles["y"]]
        if x_title.lower() not in ("x", POINT_TITLES[0]):
            search.found_options.append(Option("x", x_title) + " " + Option("y", y_title))

    are_joined = len(search.tables) > 1
    needs_id = are_joined or not position_roles
    if mapping.id is None and (needs_id or _is_from_a_receiver(sites)) and not _all_have_ids(search):
        _find_less_usual_id(search, must_be_unique=not needs_id)
    if not position_roles and "id" not in search.layouts[0].roles:
        raise no_coordinates(sites)
    if are_joined and not _all_have_ids(search):
        names = " and ".join(table.name for table in search.tables)
        raise BisError(f"{names} are joined by a column that both have.", "Name it with " + Option("id") + ".")


def _all_have_ids(search: ColumnSearch) -> bool:
    return all("id" in layout.roles for layout in search.layouts)


def _find_less_usual_id(search: ColumnSearch, must_be_unique: bool) -> None:
    for name in OTHER_IDS:
        candidates = [search.obvious(index, [name]) for index in range(len(search.tables))]
        columns = [column for column in candidates if column is not None]
        if len(columns) < len(search.tables):
            continue
        if must_be_unique and not search.tables[0].cells[columns[0]].is_unique:
            continue
        for index, column in enumerate(columns):
            search.adopt(index, "id", column)
        return


def find_dates(search: ColumnSearch) -> None:
    """Find a column of dates, or those of years, months and days, unless an option gives one date for all rows."""
    mapping, order = search.mapping, [0, search.last]
    if mapping.day and not mapping.month:
        raise BisError(Option("day") + " needs " + Option("month") + ", and " + Option("date") + " for the year.")
    if search.is_fixed("date"):
        search.fix("date", 0, OBVIOUS["date"] + OBVIOUS["year"])
        return
    search.find_role("date", order, everywhere=True)
    if mapping.date is None:
        for index in range(len(search.tables)):
            _find_less_usual_dates(search, index)
    for role, larger_role in (("month", "year"), ("day", "month")):
        has_larger = any(larger_role in layout.roles for layout in search.layouts)
        if getattr(mapping, role) or (mapping.date is None and has_larger):
            search.find_role(role, order, everywhere=True)


def _find_less_usual_dates(search: ColumnSearch, index: int) -> None:
    table = search.tables[index]
    year_column = search.obvious(index, OBVIOUS["year"])
    if year_column is not None:
        texts = filled_cells(table.cells[year_column])
        if any(re.search(r"\d{4}|^\d\d$", text) for text in texts):
            search.adopt(index, "year", year_column, option="date")
    # Datum is Dutch and German for date. A geodetic datum would not be numeric.
    column = search.obvious(index, ["time", "timestamp"] if _is_from_a_receiver(table) else ["datum"])
    if column is not None and "date" not in search.layouts[index].roles and looks_numeric(table.cells[column]):
        search.adopt(index, "date", column)


def find_labels(search: ColumnSearch) -> None:
    """Find the sites' labels: the columns whose titles say so, and those that the option `label` names."""
    sites, labels = search.tables[0], search.layouts[0].labels
    for column, title in enumerate(sites.header):
        if title.lower().startswith(LABEL_PREFIX):
            labels[title[len(LABEL_PREFIX) :].strip()] = column
    for text in search.mapping.label:
        name, title = split_pair(text, "label", "NAME=COLUMN")
        labels[name] = sites.column(title)
