"""Loading field sheets."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bis import progress
from bis.errors import BisError, counted, listing
from bis.formats.sheets.field_data import read_field_data
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.loading.correcting.old_exports import without_outdated
from bis.loading.fieldwork import join_plan, plan_of_sheet, visited_rows
from bis.loading.load_kinds import Handling
from bis.loading.storing import Load, Parts, store_parts
from bis.messages import Option, joined
from bis.soil.code_lists import with_standard
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field.property_records import all_properties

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
    tables = _read(paths, mapping, properties)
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
    store_design = join_plan(database, data, survey, plan, handling.replace) if plan else None
    summary = f"Loaded {listing(dict.fromkeys(path.name for path in paths))}"
    if mend_count:
        summary += f", with {counted(mend_count, 'cell')} corrected,"
    stems = _rejected_stems(paths, len(tables))
    parts = Parts([data], properties, summary, paths, stems, rejected_folder, before=store_design)
    return store_parts(database, parts, handling)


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
