"""Loading field sheets."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from bis import progress
from bis.errors import BisError, counted, listing
from bis.exchange.fieldwork import join_plan, visited_rows
from bis.exchange.storing import Handling, Load, Parts, store_parts
from bis.formats.code_lists import with_standard
from bis.formats.reading import read_table
from bis.formats.sheets.field_data import read_field_data
from bis.formats.sheets.mapping import Mapping
from bis.formats.table import Table
from bis.formats.units import Property
from bis.store.database import Database
from bis.store.properties import all_properties

if TYPE_CHECKING:
    from bis.formats.survey_tables import SurveyTables


def properties_for(database: Database, mapping: Mapping) -> dict[str, Property]:
    """The database's properties, and the standard code lists that the options name."""
    return with_standard(all_properties(database), (*mapping.value, *mapping.analyte))


def read_sheets(
    paths: Sequence[Path],
    mapping: Mapping,
    properties: dict[str, Property],
    mended: Sequence[tuple[int, str, str]] = (),
) -> list[Table]:
    """Read the table of sites, and the table of their horizons if that is a separate file or sheet.

    Each of `mended` gives a cell a new text, by its row's number and its column's title.
    """
    tables = _read(paths, mapping, properties)
    for row, title, text in mended:
        table = table_with(tables, title)
        table.cells.loc[table.rows == row, table.column(title)] = text.strip()
    return tables


def table_with(tables: Sequence[Table], title: str) -> Table:
    """The table that a column's title refers to. That of the horizons comes first."""
    return next((each for each in reversed(tables) if title in each.header), tables[-1])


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
    mended: Sequence[tuple[int, str, str]] = (),
) -> Load:
    """Load points, or profiles from one table or two. With `plan`, the sites join the planned points of that job."""
    properties = properties_for(database, mapping)
    options = [*mapping.chosen(), *["plan"] * bool(plan)]
    if len(paths) == 1 and paths[0].suffix.lower() == ".gpkg" and not mapping.sheet:
        from bis.formats import iso28258

        if iso28258.is_package(paths[0]):
            return _load_export(database, iso28258.read_package(paths[0]), paths, survey, options, handling)
    tables = read_sheets(paths, mapping, properties, mended)
    if len(tables) == 2:
        from bis.formats import aqp

        if aqp.is_aqp_export(tables):
            return _load_export(database, aqp.from_aqp(tables, properties), paths, survey, options, handling)
    progress.report("Checking")
    if plan and len(tables) == 1:
        tables = [visited_rows(tables[0], mapping, properties, profiles)]
    data = read_field_data(tables, mapping, survey, properties, database.srid, profiles)
    before = join_plan(database, data, survey, plan, handling.replace) if plan else None
    stems = [path.stem.removesuffix(".rejected") for path in paths]
    stems = stems if len(set(stems)) == len(tables) else [f"{stems[0]}-sites", f"{stems[0]}-horizons"]
    summary = f"Loaded {listing(dict.fromkeys(path.name for path in paths))}"
    summary += f", with {counted(len(mended), 'cell')} corrected," if mended else ""
    return store_parts(database, Parts([data], properties, summary, paths, stems, rejected_folder, before), handling)


def _load_export(
    database: Database,
    found: "SurveyTables",
    paths: Sequence[Path],
    survey: str | None,
    options: Iterable[str],
    handling: Handling,
) -> Load:
    from bis.exchange.archive_loads import load_surveys

    if idle := [f"--{name.replace('_', '-')}" for name in options if name not in ("sheet", "horizon_sheet")]:
        raise BisError(f"{paths[0].name} was exported by bis, and says itself what it holds. Remove {listing(idle)}.")
    return load_surveys(database, found, list(dict.fromkeys(paths)), survey, handling)
