"""Finding which column of a lab's file holds what, once that of the numbers is known."""

import re
from contextlib import suppress

from bis.errors import BisError
from bis.formats.cells.cell_faults import CellError
from bis.formats.cells.date_titles import Event, event_named, is_titled_as_dates
from bis.formats.cells.dates import parse_date
from bis.formats.cells.numbers import looks_numeric
from bis.formats.finder.depth_judge import speaks_of_depth
from bis.formats.finder.id_titles import names_sites
from bis.formats.lab_results.known_samples import KnownSamples
from bis.formats.lab_results.number_column import SITE_TITLES, USUAL_TITLES
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.depth_columns import find_depths
from bis.formats.sheets.lab_columns import dated_columns, find_date_of_analysis, find_lab_and_batch
from bis.formats.sheets.layout import notes_on_columns
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.value_columns import find_values, qualify_values
from bis.formats.tables.table import Table
from bis.messages import Note, Option, WithCommand
from bis.soil.properties import Property


def titles_wanted(mapping: Mapping, properties: dict[str, Property]) -> list[str]:
    """Titles that the header is likely to hold. Those of a date or a lab are not, as they often stand above it."""
    of_field_sheets = set(mapping.wanted()) - set(mapping.wanted(roles=["analyte_column", "result_column"]))
    of_values = [title for title in mapping.wanted(list(properties)) if title not in of_field_sheets]
    named_columns = [text.partition("=")[2] for text in mapping.value]
    named_columns += [title.rpartition(":")[0] for title in named_columns]
    numbers = [mapping.aliquot] if mapping.aliquot else USUAL_TITLES
    return [title for title in (*numbers, *of_values, *named_columns, "unit") if title]


def find_result_layout(
    table: Table,
    number_column: int,
    mapping: Mapping,
    properties: dict[str, Property],
    samples: KnownSamples,
) -> tuple[Layout, list[Note]]:
    """The layout, with its notes. The roles of a site, a depth and a date of sampling serve only for comparing."""
    search = ColumnSearch([table], mapping)
    layout = search.layouts[0]
    layout.is_by_number = True
    layout.roles["aliquot"] = number_column
    layout.ignored.add(number_column)  # so that it gets no second role
    if not mapping.aliquot:
        search.adopt(0, "aliquot", number_column)
    find_values(search, properties)
    find_date_of_analysis(search, any_date_will_do=True)
    if mapping.analysed_on is None and "analysed_on" not in layout.roles:
        _find_date_above_the_header(search)
    find_lab_and_batch(search)
    for role in ("lab_method", "replicate"):
        search.find_role(role, [0])
    _find_columns_to_compare(search, samples)
    qualify_values(search, properties)
    for batch in layout.batches:
        if batch.measured.whole_profile:
            raise BisError(
                f"'{batch.title.text}' is {batch.measured.name}, which belongs to a profile and not to a sample.",
                "Leave it out with "
                + Option("ignore", [batch.title.text])
                + ", and load it by site "
                + WithCommand("load points")
                + ".",
            )
    return layout, notes_on_columns(search)


def _find_date_above_the_header(search: ColumnSearch) -> None:
    """Take the date from a line such as 'Date of analysis: 2026-04-20'."""
    dated_lines = []
    for line in search.tables[0].preamble.splitlines():
        parts = re.fullmatch(r"(\D+?)[\s:;,=]+(\d.*?)[\s;,]*", line)
        if parts and is_titled_as_dates(parts[1]) and event_named(parts[1]) < Event.OTHER:
            with suppress(CellError):
                day, precision = parse_date(parts[2], search.mapping.date_order, search.mapping.century)
                if precision == "day":
                    dated_lines.append((event_named(parts[1]), day.isoformat(), line))
    if dated_lines:
        _, search.layouts[0].fixed["analysed_on"], line = min(dated_lines)
        search.notes.append(Note(f"Took the date of analysis from the line '{line}'."))


def _find_columns_to_compare(search: ColumnSearch, samples: KnownSamples) -> None:
    table, layout = search.tables[0], search.layouts[0]
    dates_of_sampling = [column for column, event in dated_columns(search, 0).items() if event == Event.SAMPLING]
    columns = {
        "survey": search.obvious(0, ["survey"]),
        "id": search.obvious(0, SITE_TITLES),
        "date": next(iter(dates_of_sampling), None),
    }
    for column in sorted(search.untaken(0), key=lambda column: not names_sites(table.titles[column])):
        # Under any other title of an id, the names may as well be the lab's own.
        cells, title = table.cells[column], table.titles[column]
        may_name_sites = names_sites(title) or (title.key == "id" and not cells.str.isdigit().all())
        if columns["id"] is None and may_name_sites and samples.rows.site.isin(cells.head(200)).any():
            columns["id"] = column
    layout.roles |= {role: column for role, column in columns.items() if column is not None}
    layout.roles |= _depth_roles(search)


def _depth_roles(search: ColumnSearch) -> dict[str, int]:
    """The columns of a depth range, or else one of single depths."""
    table = search.tables[0]
    among_the_rest = ColumnSearch([table], search.mapping)
    among_the_rest.layouts[0].ignored |= search.taken(0)
    with suppress(BisError):  # it has only a top, or only a bottom
        find_depths(among_the_rest, profiles=False)
        if among_the_rest.layouts[0].has_depths:
            return among_the_rest.layouts[0].roles
    titled = (column for column in among_the_rest.free(0) if speaks_of_depth(table.titles[column]))
    return next(({"depth": column} for column in titled if looks_numeric(table.cells[column])), {})
