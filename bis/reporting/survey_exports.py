"""Writing whole surveys for other programs: as the tables that aqp takes, or after ISO 28258."""

from pathlib import Path

from bis.errors import BisError
from bis.formats.sheets.exported import with_quotes
from bis.formats.standards import aqp, iso28258
from bis.formats.tables.table_writing import write_table
from bis.store.database import Database
from bis.store.field.survey_records import survey_tables


def export_aqp(database: Database, path: Path, survey: str | None) -> tuple[list[Path], list[str]]:
    """For farm.csv, write farm_sites.csv and farm_horizons.csv. Returns them, with notes on what they cannot hold."""
    if path.suffix.lower() != ".csv":
        raise BisError("The tables for aqp are written as CSV. End the name in .csv.")
    *tables, notes = aqp.as_aqp(survey_tables(database, survey))
    paths = [path.with_stem(f"{path.stem}_{each}") for each in ("sites", "horizons")]
    for frame, each in zip(tables, paths, strict=True):
        flags = {name: cells.map({True: "TRUE", False: "FALSE"}) for name, cells in frame.select_dtypes("bool").items()}
        write_table(with_quotes(frame).assign(**flags), each, database.srid)
    return paths, notes + ["`bis export iso28258` keeps all as it is stored."] * bool(notes)


def export_iso28258(database: Database, path: Path, survey: str | None) -> None:
    """Write one survey, or all, as a GeoPackage of related tables."""
    if path.suffix.lower() != ".gpkg":
        raise BisError("The tables of ISO 28258 are written as a GeoPackage. End the name in .gpkg.")
    iso28258.write_package(survey_tables(database, survey), path)
