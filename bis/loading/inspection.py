"""`bis inspect`: what a file holds, and the command that loads it. A database only adds what it knows."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bis.errors import BisError, ChoiceError, counted
from bis.formats.finder.column_profiles import TableProfile
from bis.formats.finder.id_judge import joining_ids, referring_ids
from bis.formats.finder.id_titles import id_title
from bis.formats.finder.questions import Question
from bis.formats.lab_results.known_samples import KnownSamples
from bis.formats.lab_results.number_column import find_number_column
from bis.formats.lab_results.result_data import read_results
from bis.formats.lab_results.result_layout import find_result_layout
from bis.formats.sheets import coordinates, preview
from bis.formats.sheets.cell_proposals import propose_readings
from bis.formats.sheets.layout import Layout, search_so_far
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.value_proposals import propose_values
from bis.formats.sheets.word_proposals import without_unknown_limits
from bis.formats.tables import workbook
from bis.formats.tables.column_notes import ColumnSummary
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.loading.inspection_results import (
    Inspection,
    LoadCommand,
    first_choice_taken,
    first_rows,
    name_for,
    will_be_refused,
)
from bis.loading.result_loads import read_lab_file
from bis.loading.result_recognition import numbers_in
from bis.loading.sensor_inspection import (
    holds_spectra,
    inspect_instruments_file,
    inspect_spectra,
)
from bis.loading.sheet_inspection import Sheets, inspect_field_sheets
from bis.loading.unclear_tables import questions_on_kind, unclear_numbers, unclear_position
from bis.messages import Option, Text
from bis.soil.catalogue import BUILT_IN
from bis.soil.code_lists import with_standard
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field.sample_lookup import has_any_site, known_samples

_MOST_NEIGHBOURS = 20
_LARGEST_NEIGHBOUR_BYTES = 200 * 2**20
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".gpkg", ".shp", *workbook.SUFFIXES)


def inspect_sheet(
    path: Path,
    mapping: Mapping,
    properties: dict[str, Property],
    srid: int | None,
    others: Sequence[Path] | None = None,
    guess_units: bool = True,
    database: Database | None = None,
) -> Inspection:
    """Look at a table or a layer of points; `inspect_map` takes the other files. `srid` is the database's, if any.

    The sites of a table of horizons are looked for in `others`, by default the files of its folder. The numbers
    in a lab's file are looked for in the `database`.
    """
    if of_an_instrument := inspect_instruments_file(path, mapping, properties, srid):
        return of_an_instrument
    wanted = mapping.wanted(list(properties))
    doubt_of_sheet = None
    try:
        table = read_table(path, mapping, wanted)
    except ChoiceError as error:
        mapping = replace(mapping, sheet=error.choices[0])
        table = read_table(path, mapping, wanted)
        doubt_of_sheet = first_choice_taken(error)
    inspection = _inspect_table(path, table, mapping, properties, srid, others, guess_units, database)
    reads_two_sheets = inspection.command and inspection.command.options.get("horizon_sheet")
    if doubt_of_sheet and not reads_two_sheets:
        inspection.doubts.insert(0, doubt_of_sheet)
    return inspection


def _inspect_table(
    path: Path,
    table: Table,
    mapping: Mapping,
    properties: dict[str, Property],
    srid: int | None,
    others: Sequence[Path] | None,
    guess_units: bool,
    database: Database | None,
) -> Inspection:
    size = f"{counted(len(table), 'row')} of {counted(len(table.titles), 'column')}"
    facts: dict[str, Text] = {"Table": f"{table.name}, {size}"}
    is_placed = coordinates.is_placed(table, mapping)
    if not is_placed and table.matches("stratum") and table.matches("area_ha"):
        return _inspect_strata(path, table, mapping, facts)
    if not is_placed and holds_spectra(table):
        return inspect_spectra(path, mapping, properties)
    if not is_placed:
        samples = known_samples(database) if database else KnownSamples.none()
        if numbers_in(table, mapping, properties, samples, database):
            return _inspect_results(path, mapping, properties, samples, facts, guess_units)
    sheets = _with_other_half(path, table, mapping, is_placed, others)
    if len(sheets.tables) > 1:
        both = " and ".join(f"{half.name} ({counted(len(half), 'row')})" for half in sheets.tables)
        facts["Table"] = f"{both}, joined by {sheets.mapping.id}"
    elif not is_placed:
        layout = search_so_far([table], mapping, properties, profiles=False, proposes=True).layouts[0]
        if numbers := None if "id" in layout.roles else unclear_numbers(table, mapping, properties, samples):
            inspection = _inspect_results(path, numbers.mapping, properties, samples, facts, guess_units)
            inspection.doubts[:0] = numbers.questions
            return inspection
        if not _is_of_known_sites(table, layout, database):
            place = unclear_position(table, mapping, properties, srid)
            if place is None:
                return _inspect_table_without_sites(path, table, mapping, properties, facts, layout.has_depths)
            inspection = _inspect_table(path, table, place.mapping, properties, srid, others, guess_units, database)
            inspection.doubts[:0] = place.questions
            return inspection
    return inspect_field_sheets(sheets, properties, srid, facts, guess_units)


def _is_of_known_sites(table: Table, layout: Layout, database: Database | None) -> bool:
    """Whether a table without positions is field data: its id is clearly titled as one, or names stored sites."""
    if "id" not in layout.roles:
        return False
    column = layout.roles["id"]
    is_stored = database and has_any_site(database, table.cells[column].unique().tolist(), None)
    ids = id_title(table.titles[column])
    return bool((ids and ids.is_clear) or is_stored)


def _inspect_results(
    path: Path,
    mapping: Mapping,
    properties: dict[str, Property],
    samples: KnownSamples,
    facts: dict[str, Text],
    guess_units: bool,
) -> Inspection:
    mapping = replace(mapping, crs=None)
    table = read_lab_file(path, mapping, properties)
    facts["Holds"] = "a lab's results, by the numbers of their samples"
    try:
        column = find_number_column(table, mapping, properties, samples)
        mapping = replace(mapping, aliquot=table.header[column])
        layout, _ = find_result_layout(table, column, mapping, properties, samples)
        proposed, questions = propose_values([table], [layout], mapping, properties, guess_units)
        properties = with_standard(properties, (*proposed.value, *proposed.analyte))
        layout, _ = find_result_layout(table, column, proposed, properties, samples)
        proposed, on_cells = propose_readings([table], [layout], proposed)
        if not mapping.value and not mapping.analyte:
            proposed, questions = without_unknown_limits([table], [layout], proposed, questions)
        data = read_results(read_lab_file(path, proposed, properties), proposed, None, properties, samples, path.name)
    except BisError as error:
        command = LoadCommand("results", [path], mapping.chosen())
        return Inspection(facts, command, rows=first_rows(table), doubts=[will_be_refused(error)])
    command = LoadCommand("results", [path], proposed.chosen())
    notes = [note for note in data.notes if not isinstance(note, ColumnSummary)]
    inspection = Inspection(facts, command, preview.columns_of(data), notes=notes, doubts=[*questions, *on_cells])
    inspection.doubts += preview.on_numbers_left(data, questions)
    inspection.faults = data.ledger.faults()
    if len(data.sites):
        inspection.facts |= preview.facts_of(data)
        inspection.rows = preview.rows_as_stored(data, properties)
    else:
        inspection.faults = [fault for fault in inspection.faults if fault.column != mapping.aliquot]
        cause = f"It has no coordinates, so '{mapping.aliquot}' must have the numbers of stored samples."
        inspection.doubts.append(Question(cause, "Load their field sheet first."))
    return inspection


def _inspect_strata(path: Path, table: Table, mapping: Mapping, facts: dict[str, Text]) -> Inspection:
    facts["Holds"] = "the strata of a sampling design"
    command = LoadCommand("strata", [path], {"survey": name_for(path)} | mapping.chosen() | {"crs": None})
    doubt = Question("Give the " + Option("survey") + " of the sites that were drawn from these strata.")
    return Inspection(facts, command, rows=first_rows(table), doubts=[doubt])


def _inspect_table_without_sites(
    path: Path,
    table: Table,
    mapping: Mapping,
    properties: dict[str, Property],
    facts: dict[str, Text],
    has_depths: bool,
) -> Inspection:
    facts["Holds"] = "horizons of no known site, which can only be kept as a table" if has_depths else "a look-up table"
    command = LoadCommand("table", [path], {"name": name_for(path)} | mapping.chosen() | {"crs": None})
    return Inspection(facts, command, rows=first_rows(table), doubts=questions_on_kind(table, properties))


def _with_other_half(
    path: Path, table: Table, mapping: Mapping, is_placed: bool, others: Sequence[Path] | None
) -> Sheets:
    """The table alone, or the sites and the horizons of which it is one, with the options that join them."""
    for other_path, other_table in _neighbours(path, table, mapping, is_placed, others):
        paths = [path, other_path] if is_placed else [other_path, path]
        sites, layers = (table, other_table) if is_placed else (other_table, table)
        shared_id = _shared_id(sites, layers, mapping)
        if not shared_id:
            continue
        if other_path == path:
            joining = replace(mapping, id=shared_id, sheet=sites.sheet, horizon_sheet=layers.sheet)
        elif is_placed:
            joining = replace(mapping, id=shared_id, horizon_sheet=None)
        else:
            joining = replace(mapping, id=shared_id, sheet=None, horizon_sheet=mapping.sheet)
        return Sheets(paths, [sites, layers], joining)
    return Sheets([path], [table], mapping)


def _neighbours(
    path: Path, table: Table, mapping: Mapping, is_placed: bool, others: Sequence[Path] | None
) -> Iterator[tuple[Path, Table]]:
    """The tables that may hold the other half of profiles: other sheets, and for horizons also other files."""
    if others is None and not is_placed:
        others = sorted(file for file in path.parent.iterdir() if file.suffix.lower() in _TABLE_SUFFIXES)
    sources: list[tuple[Path, str | None]] = [(path, sheet) for sheet in table.other_sheets]
    for file in others or ():
        if file.name != path.name and file.is_file() and file.stat().st_size < _LARGEST_NEIGHBOUR_BYTES:
            sources.append((file, None))
    wanted = mapping.wanted(roles=["id", "x", "y", "top", "bottom"])
    for file, sheet in sources[:_MOST_NEIGHBOURS]:
        with suppress(BisError):
            neighbour = read_table(file, replace(mapping, sheet=sheet), wanted)
            if coordinates.is_placed(neighbour, mapping) != is_placed and ".rejected" not in file.name:
                yield file, neighbour


def _shared_id(sites: Table, layers: Table, mapping: Mapping) -> str | None:
    """The column that joins layers to sites: nearly every layer names a site in it."""
    profiles = TableProfile(sites), TableProfile(layers)
    for column in (*(verdict.column for verdict in joining_ids(*profiles)), *referring_ids(*profiles)):
        title = layers.header[column]
        search = search_so_far([sites, layers], replace(mapping, id=title), BUILT_IN, profiles=True, proposes=True)
        if search.layouts[1].has_depths or any(batch.has_own_depth for batch in search.layouts[1].batches):
            return title
    return None
