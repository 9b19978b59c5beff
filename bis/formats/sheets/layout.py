"""Finding which column of a field sheet holds what."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from bis.errors import BisError, listing
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.depth_columns import find_depths, find_designations_and_shares
from bis.formats.sheets.false_replicates import refuse_false_replicates
from bis.formats.sheets.id_columns import find_id, keep_other_ids
from bis.formats.sheets.lab_columns import find_date_of_analysis, find_lab_and_batch
from bis.formats.sheets.left_columns import tell_of_left_columns
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.site_columns import find_dates, find_labels, find_position
from bis.formats.sheets.value_columns import find_values, qualify_values
from bis.formats.tables.column_notes import LOAD_MORE, ColumnSummary, FoundOptions
from bis.formats.tables.columns import split_pair
from bis.formats.tables.table import Table
from bis.messages import Note, Option, joined
from bis.soil.properties import Property

__all__ = ["Layout", "find_layouts", "notes_on_columns", "search_so_far"]

_SITE_ROLES = ("accuracy", "stratum", "primary_unit", "outcome")
_SAMPLE_ROLES = ("lab_method", "replicate", "aliquot", "storage")
_HORIZON_ROLES = ("designation", "texture", "peat_type", "is_peat", "parts")


def find_layouts(
    tables: Sequence[Table], mapping: Mapping, properties: dict[str, Property], profiles: bool
) -> tuple[list[Layout], list[Note]]:
    """Find the layout of each table, with notes on the columns that were found automatically or are not used."""
    search = ColumnSearch(tables, mapping)
    for step in _steps(properties, profiles):
        step(search)
    return search.layouts, notes_on_columns(search)


def search_so_far(
    tables: Sequence[Table], mapping: Mapping, properties: dict[str, Property], profiles: bool, proposes: bool = False
) -> ColumnSearch:
    """The same search, going on past each step that would refuse the load. A person can then see what was found."""
    search = ColumnSearch(tables, mapping, proposes)
    for step in _steps(properties, profiles):
        with suppress(BisError):
            step(search)
    return search


def _steps(properties: dict[str, Property], profiles: bool) -> list[Callable[[ColumnSearch], None]]:
    # Values come first, so that a column such as `depth` is not taken for something else if it is named as a value.
    # The id comes late, since it is judged by how it goes with the position, the date and the depths.
    return [
        partial(find_values, properties=properties),
        find_position,
        find_date_of_analysis,
        find_dates,
        partial(find_depths, profiles=profiles),
        partial(_find_by_title, profiles=profiles),
        find_id,
        partial(find_designations_and_shares, profiles=profiles),
        find_labels,
        find_lab_and_batch,
        partial(qualify_values, properties=properties),
        refuse_false_replicates,
        keep_other_ids,
        tell_of_left_columns,
    ]


def _find_by_title(search: ColumnSearch, profiles: bool) -> None:
    """Find the roles that only an option or an obvious title gives."""
    sites, layers = 0, search.last
    for role in _SITE_ROLES:
        search.find_role(role, [sites])
    search.find_role("soil_code", [sites, layers] if search.tables[layers].export else [sites])
    for role in _SAMPLE_ROLES + _HORIZON_ROLES if profiles else _SAMPLE_ROLES:
        search.find_role(role, [layers])
    _find_condition(search, "peat_when", [layers])
    _find_condition(search, "above_when", [layers, sites])
    survey_column = search.obvious(sites, ["survey"])
    if survey_column is not None:
        search.layouts[sites].roles["survey"] = survey_column


def _find_condition(search: ColumnSearch, role: str, order: Sequence[int]) -> None:
    if condition := getattr(search.mapping, role):
        title, texts = split_pair(condition, role, "COLUMN=TEXT[,TEXT...]")
        index, column = search.named(title, order)
        search.layouts[index].roles[role] = column
        search.layouts[index].matches[role] = [text.strip() for text in texts.split(",")]


def notes_on_columns(search: ColumnSearch) -> list[Note]:
    """The notes of a finished search, with the columns that were found without an option and those not used."""
    notes: list[Note] = []
    if search.found_options:
        notes.append(FoundOptions("Found in the file: " + joined(" ", dict.fromkeys(search.found_options)) + "."))
    notes += search.notes
    if unused := _unused_titles(search):
        remedy = LOAD_MORE
        if search.layouts[0].is_by_number:
            remedy = Option("value") + " loads more."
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
