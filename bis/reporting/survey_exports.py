"""Writing whole surveys for other programs: as the tables that aqp takes, or after ISO 28258."""

from pathlib import Path

from bis.errors import BisError
from bis.formats.sheets.exported import with_quotes
from bis.formats.standards import aqp, iso28258
from bis.formats.tables.table_writing import write_table
from bis.messages import Command, Note
from bis.store.database import Database
from bis.store.field.survey_records import survey_tables

_AS_IN_R = {True: "TRUE", False: "FALSE"}


def export_aqp(database: Database, path: Path, survey: str | None) -> tuple[list[Path], list[Note]]:
    """For farm.csv, write farm_sites.csv and farm_horizons.csv. Returns them, with notes on what they cannot hold."""
    if path.suffix.lower() != ".csv":
        raise BisError("The tables for aqp are written as CSV.", "End the name in .csv.")
    *tables, notes = aqp.as_aqp(survey_tables(database, survey))
    paths = [path.with_stem(f"{path.stem}_{table}") for table in ("sites", "horizons")]
    for frame, table_path in zip(tables, paths, strict=True):
        flags = {str(name): cells.map(_AS_IN_R) for name, cells in frame.select_dtypes("bool").items()}
        write_table(with_quotes(frame).assign(**flags), table_path, database.srid)
    if notes:
        notes.append(Note(Command("export", "iso28258") + " keeps all as it is stored."))
    return paths, notes


def export_iso28258(database: Database, path: Path, survey: str | None) -> None:
    """Write one survey, or all, as a GeoPackage of related tables."""
    if path.suffix.lower() != ".gpkg":
        raise BisError("The tables of ISO 28258 are written as a GeoPackage.", "End the name in .gpkg.")
    iso28258.write_package(survey_tables(database, survey), path)
