"""Loading field sheets."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bis import progress
from bis.errors import BisError, counted, listing
from bis.formats.finder.usual_titles import is_usual
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.site_rows import names_by_position
from bis.formats.sheets.visits import UNDATED
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.loading.correcting.old_exports import without_outdated
from bis.loading.fieldwork import join_plan, plan_of_sheet, visited_rows
from bis.loading.load_kinds import Handling
from bis.loading.result_recognition import refuse_results_astray, refuse_results_by_number
from bis.loading.storing import Load, Parts, store_parts
from bis.messages import Note, Option, WithCommand, joined
from bis.soil.code_lists import with_standard
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field.property_records import all_properties
from bis.store.field.sample_lookup import has_any_site

if TYPE_CHECKING:
    from bis.formats.standards.survey_tables import SurveyTables


class Mend(NamedTuple):
    """New text for a cell, by its row's number and its column's title. `table` names the file and its sheet."""

    row: int
    title: str
    text: str
    table: str | None = None


def properties_for(database: Database, mapping: Mapping) -> dict[str, Property]:
    """The database's properties, and the standard code lists that the options name."""
    return with_standard(all_properties(database), (*mapping.value, *mapping.analyte))


def read_sheets(
    paths: Sequence[Path],
    mapping: Mapping,
    properties: dict[str, Property],
    mended: Sequence[Mend] = (),
) -> list[Table]:
    """Read the table of sites, and the table of their horizons if that is a separate file or sheet."""
    return with_mends(_read(paths, mapping, properties), mended)


def with_mends(tables: list[Table], mended: Sequence[Mend]) -> list[Table]:
    """Write the corrected cells into the tables."""
    for mend in _mends_of(tables, mended):
        named = [table for table in tables if mend.table in (None, table.name)]
        table = next((table for table in reversed(named) if mend.title in table.header), named[-1])
        table.write(mend.row, table.column(mend.title), mend.text.strip())
    return tables


def _mends_of(tables: Sequence[Table], mended: Sequence[Mend]) -> list[Mend]:
    return [mend for mend in mended if mend.table in (None, *(table.name for table in tables))]


def _read(paths: Sequence[Path], mapping: Mapping, properties: dict[str, Property]) -> list[Table]:
    progress.report("Reading")
    wanted = mapping.wanted(list(properties))
    if len(paths) == 1 and not mapping.horizon_sheet:
        return [read_table(paths[0], mapping, wanted)]
    sites = read_table(paths[0], mapping, mapping.wanted(roles=["id", "x", "y"]))
    horizon_mapping = replace(mapping, sheet=mapping.horizon_sheet)
    return [sites, read_table(paths[-1], horizon_mapping, mapping.wanted(roles=["id", "top", "bottom"]))]


def load_sheets(
    database: Database,
    paths: Sequence[Path],
    survey: str | None,
    mapping: Mapping,
    handling: Handling,
    profiles: bool,
    plan: str | None = None,
    rejected_folder: Path = Path(),
    mended: Sequence[Mend] = (),
) -> Load:
    """Load points, or profiles from one table or two. With `plan`, the sites join the planned points of that job."""
    if mapping.leave_out:
        raise BisError(
            Option("leave_out") + " is for results by number.", "Load those " + WithCommand("load results") + "."
        )
    properties = properties_for(database, mapping)
    options = [*mapping.chosen(), "plan"] if plan else list(mapping.chosen())
    if len(paths) == 1 and paths[0].suffix.lower() == ".gpkg" and not mapping.sheet:
        from bis.formats.standards import iso28258

        if iso28258.is_package(paths[0]):
            return _load_export(database, iso28258.read_package(paths[0]), paths, survey, options, handling)
    tables = read_sheets(paths, mapping, properties, mended)
    if len(tables) == 2:
        from bis.formats.standards import aqp

        if aqp.is_aqp_export(tables):
            return _load_export(database, aqp.from_aqp(tables, properties), paths, survey, options, handling)
    progress.report("Checking")
    if len(tables) == 1 and not plan:
        refuse_results_by_number(database, tables[0], mapping, properties, survey)
    mend_count = len(_mends_of(tables, mended))
    tables = without_outdated(database, tables, mapping, survey, handling.replace)
    if not any(map(len, tables)):
        return Load(None, None, [note for table in tables for note in table.notes])
    if len(tables) > 1 and not len(tables[-1]):  # only sites are left
        tables, profiles = tables[:1], False
    if plan:
        plan = plan_of_sheet(database, paths[0], tables[0], plan)
        if len(tables) == 1:
            tables = [visited_rows(tables[0], mapping, properties, profiles)]
    data = read_field_data(tables, mapping, survey, properties, database.srid, profiles)
    moves_samples = handling.replace and "aliquot" in data.layouts[-1].roles
    if len(tables) == 1 and not plan and not moves_samples:
        refuse_results_astray(database, data, mapping, properties)
    if _is_stored_by_position(database, data):
        id_title = data.ledger.tables[0].header[data.layouts[0].roles["id"]]
        cause = "the survey has sites at these positions that are named by their position"
        if mapping.id is None:
            by_position = replace(mapping, id="")
            load = load_sheets(database, paths, survey, by_position, handling, profiles, plan, rejected_folder, mended)
            return replace(load, notes=[Note(f"'{id_title}' is not taken as the id, as {cause}."), *load.notes])
        data.notes.append(Note.warning(f"{cause}.", "If they are the same sites, load with " + Option("id", "") + "."))
    data.joins_visits = mapping.date != UNDATED
    store_design = join_plan(database, data, survey, plan, handling.replace) if plan else None
    summary = f"Loaded {listing(dict.fromkeys(path.name for path in paths))}"
    if mend_count:
        summary += f", with {counted(mend_count, 'cell')} corrected,"
    stems = _rejected_stems(paths, len(tables))
    parts = Parts([data], properties, summary, paths, stems, rejected_folder, before=store_design)
    return store_parts(database, parts, handling)


def _is_stored_by_position(database: Database, data: FieldData) -> bool:
    """Whether a sheet whose id has no usual title was loaded without it before, so that its sites would be doubled."""
    table, roles = data.ledger.tables[0], data.layouts[0].roles
    if len(data.layouts) > 1 or not {"id", "x"} <= roles.keys() or is_usual(table.titles[roles["id"]]):
        return False
    return any(
        has_any_site(database, names_by_position(sites).dropna().tolist(), str(survey))
        for survey, sites in data.sites.groupby("survey")
    )


def _rejected_stems(paths: Sequence[Path], table_count: int) -> list[str]:
    """How the files of rejected rows begin: as the loaded files do, if that tells the tables apart."""
    stems = [path.stem.removesuffix(".rejected") for path in paths]
    return stems if len(set(stems)) == table_count else [f"{stems[0]}-sites", f"{stems[0]}-horizons"]


def _load_export(
    database: Database,
    surveys: "SurveyTables",
    paths: Sequence[Path],
    survey: str | None,
    options: Iterable[str],
    handling: Handling,
) -> Load:
    from bis.loading.archive_loads import load_surveys

    if idle := [Option(name) for name in options if name not in ("sheet", "horizon_sheet")]:
        cause = f"{paths[0].name} was exported by bis, and says itself what it holds."
        raise BisError(cause, "Remove " + joined(", ", idle) + ".")
    return load_surveys(database, surveys, list(dict.fromkeys(paths)), survey, handling)
