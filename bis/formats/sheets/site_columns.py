"""Finding the columns that say where and when a row's site was visited, and its labels."""

from dataclasses import replace

from bis.errors import BisError
from bis.formats.finder import date_judge
from bis.formats.finder.role_titles import USUAL_TITLES
from bis.formats.finder.usual_titles import is_usual
from bis.formats.finder.verdicts import Sureness
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.coordinates import given_pair, position_roles, position_verdicts
from bis.formats.sheets.mapping import LABEL_PREFIX
from bis.formats.tables.columns import split_pair
from bis.formats.tables.table import POINT_TITLES, Table
from bis.messages import Option


def is_from_a_receiver(table: Table) -> bool:
    """Whether the table has the columns of GPX or KML, where `name` is the id and `time` the date."""
    return table.name.lower().endswith((".gpx", ".kml"))


def find_position(search: ColumnSearch) -> None:
    """Find the coordinates, if the sites have any."""
    mapping, sites, profile = search.mapping, search.tables[0], search.profiles[0]
    untaken = sorted(set(range(len(sites.titles))) - search.taken(0))
    pair = given_pair(profile, mapping, untaken)
    if pair is None:
        verdict = search.weigh(0, position_verdicts(profile, mapping, untaken))
        pair = [[column] for column in verdict.columns] if verdict else []
    if not pair:
        return
    search.layouts[0].roles |= position_roles(sites, mapping, pair, untaken)
    x_title, y_title = (sites.header[columns[0]] for columns in pair)
    if not (mapping.x and mapping.y) and x_title.lower() not in ("x", POINT_TITLES[0]):
        search.found_options.append(Option("x", x_title) + " " + Option("y", y_title))


def find_dates(search: ColumnSearch) -> None:
    """Find a column of dates, or those of years, months and days, unless an option gives one date for all rows."""
    mapping, order = search.mapping, [0, search.last]
    if mapping.day and not mapping.month:
        raise BisError(Option("day") + " needs " + Option("month") + ", and " + Option("date") + " for the year.")
    if search.is_fixed("date"):
        search.fix("date", 0, USUAL_TITLES["date"] + USUAL_TITLES["year"])
        return
    if mapping.date is None:
        _judge_dates(search)
    else:
        search.find_role("date", order, everywhere=True)
    for role, larger_role in (("month", "year"), ("day", "month")):
        has_larger = any(larger_role in layout.roles for layout in search.layouts)
        if getattr(mapping, role) or (mapping.date is None and has_larger):
            search.find_role(role, order, everywhere=True)
    for index in dict.fromkeys(order):
        _complete_years(search, index)


def _complete_years(search: ColumnSearch, index: int) -> None:
    """Find the month and the day of bare years under other titles than the usual. Only an option takes those."""
    table, profile, roles = search.tables[index], search.profiles[index], search.layouts[index].roles
    year_column = roles.get("date", roles.get("year"))
    if year_column is None or not date_judge.holds_years(profile[year_column]):
        return
    for part in (date_judge.MONTH, date_judge.DAY):
        if part in roles:
            continue
        verdict = date_judge.part_of_date(profile, search.free(index), year_column, part)
        if verdict is None or getattr(search.mapping, part) is not None:
            return
        if not search.weigh(index, [replace(verdict, at_most=Sureness.LIKELY)]):
            return
        search.adopt(index, part, verdict.column)
        search.proposed["date"] = table.header[year_column]
        search.proposed |= {role: table.header[roles[role]] for role in ("month", "day") if role in roles}


def _judge_dates(search: ColumnSearch) -> None:
    """Take the sure dates of each table. Only if there are none is a less sure one considered."""
    unsure = {}
    for index, table in enumerate(search.tables):
        verdicts = date_judge.dates(search.profiles[index], _may_be_dates(search, index), is_from_a_receiver(table))
        for verdict in verdicts:
            if verdict.is_sure:
                search.adopt(index, verdict.meaning, verdict.column, option="date")
        if verdicts:
            unsure[index] = verdicts
    if not unsure or any(layout.has_dates for layout in search.layouts):
        return
    index = max(unsure, key=lambda index: unsure[index][0].sureness)
    if likely := search.weigh(index, unsure[index]):
        search.adopt(index, likely.meaning, likely.column, option="date")
        # Beside the option that names this column, a month and a day need their options too.
        if likely.meaning == date_judge.YEAR:
            _complete_years(search, index)


def _may_be_dates(search: ColumnSearch, index: int) -> list[int]:
    """The free columns, and those with a usual title, which may be a label as well."""
    titles = search.tables[index].titles
    return sorted({*search.free(index), *(column for column in search.untaken(index) if is_usual(titles[column]))})


def find_labels(search: ColumnSearch) -> None:
    """Find the sites' labels: the columns whose titles say so, and those that the option `label` names."""
    sites, labels = search.tables[0], search.layouts[0].labels
    for column, title in enumerate(sites.header):
        if title.lower().startswith(LABEL_PREFIX):
            labels[title[len(LABEL_PREFIX) :].strip()] = column
    named: dict[str, int] = {}
    for text in search.mapping.label:
        name, title = split_pair(text, "label", "NAME=COLUMN")
        column = sites.column(title)
        if named.setdefault(name, column) != column:
            both = f"'{sites.header[named[name]]}' and '{sites.header[column]}'"
            raise BisError(f"The columns {both} would both be the label '{name}'.", "Give each its own name.")
    labels |= named
