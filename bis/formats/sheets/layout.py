"""Finding which column of a field sheet holds what."""

from collections.abc import Sequence

from bis.errors import listing
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.depth_columns import find_depths, find_designations_and_shares
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.site_columns import find_dates, find_id_and_position, find_labels
from bis.formats.sheets.value_columns import ValueChoice, find_values, qualify_values
from bis.formats.tables.column_notes import ColumnSummary, FoundOptions
from bis.formats.tables.columns import split_pair
from bis.formats.tables.table import Table
from bis.messages import Note, Option, joined
from bis.soil.properties import Property

__all__ = ["Layout", "find_layouts"]

_SITE_ROLES = ("accuracy", "stratum", "primary_unit", "outcome")
_SAMPLE_ROLES = ("lab_method", "replicate", "aliquot", "storage")
_HORIZON_ROLES = ("designation", "texture", "peat_type", "is_peat", "parts")


def find_layouts(
    tables: Sequence[Table],
    mapping: Mapping,
    properties: dict[str, Property],
    profiles: bool,
    guessed_values: Sequence[ValueChoice] = (),
) -> tuple[list[Layout], list[Note]]:
    """Find the layout of each table, with notes on the columns that were found automatically or are not used.

    The `guessed_values` count as if the mapping named them.
    """
    search = ColumnSearch(tables, mapping)
    sites, layers = 0, search.last
    # Values come first, so that a column such as `depth` is not taken for something else if it is named as a value.
    find_values(search, properties, guessed_values)
    find_id_and_position(search)
    find_dates(search)
    find_depths(search, profiles)
    for role in _SITE_ROLES:
        search.find_role(role, [sites])
    search.find_role("soil_code", [sites, layers] if tables[layers].export else [sites])
    for role in _SAMPLE_ROLES + _HORIZON_ROLES if profiles else _SAMPLE_ROLES:
        search.find_role(role, [layers])
    find_designations_and_shares(search, profiles)
    find_labels(search)
    _find_condition(search, "peat_when", [layers])
    _find_condition(search, "above_when", [layers, sites])
    survey_column = search.obvious(sites, ["survey"])
    if survey_column is not None:
        search.layouts[sites].roles["survey"] = survey_column
    qualify_values(search, properties)
    return search.layouts, _notes_on(search)


def _find_condition(search: ColumnSearch, role: str, order: Sequence[int]) -> None:
    if condition := getattr(search.mapping, role):
        title, texts = split_pair(condition, role, "COLUMN=TEXT[,TEXT...]")
        index, column = search.named(title, order)
        search.layouts[index].roles[role] = column
        search.layouts[index].matches[role] = [text.strip() for text in texts.split(",")]


def _notes_on(search: ColumnSearch) -> list[Note]:
    notes: list[Note] = []
    if search.found_options:
        notes.append(FoundOptions("Found in the file: " + joined(" ", dict.fromkeys(search.found_options)) + "."))
    notes += search.notes
    if unused := _unused_titles(search):
        remedy = Option("value") + " and " + Option("label") + " load more."
        notes.append(ColumnSummary(f"Columns not loaded: {listing(unused, 12)}.", remedy))
    return notes


def _unused_titles(search: ColumnSearch) -> list[str]:
    titles = []
    for table, layout in zip(search.tables, search.layouts, strict=True):
        used = layout.used() | ({0, 1} if table.has_geometry else set())
        for column, title in enumerate(table.header):
            if column not in used and (title or (table.cells[column] != "").any()):
                titles.append(title or f"the unnamed column {column + 1}")
    return list(dict.fromkeys(titles))
