"""Writing products and field data to files, by the file's extension."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bis.errors import BisError
from bis.formats.replacing import replacing
from bis.formats.sheets import exported
from bis.formats.sheets.mapping import LABEL_PREFIX
from bis.formats.tables.columns import known_property
from bis.formats.tables.quoting import unquoted
from bis.formats.tables.table_writing import layer_name, write_workbook
from bis.loading.correcting.old_exports import stamped
from bis.messages import COMMAND_LINE, Note, Option
from bis.reporting.destinations import exporting, exporting_layer
from bis.reporting.lab_exports import ALIQUOTS, EVERY_SAMPLE, ForLab, write_for_lab
from bis.reporting.product_files import write_product, write_rows
from bis.store.database import Database
from bis.store.field.field_records import FIELD_TABLES, site_values, stored_rows
from bis.store.field.property_records import all_properties
from bis.store.field.survey_records import survey_credits
from bis.store.products import product_versions

FOR_PROGRAMS = ("aqp", "iso28258", "qgis")
"""Exports that are no product. A loaded product that has such a name comes first."""


class Written(NamedTuple):
    """What an export wrote, in words, with its files and its notes."""

    what: str
    files: list[Path]
    notes: Sequence[Note] = ()


def export(
    database: Database,
    name: str,
    path: Path,
    survey: str | None = None,
    measured: str | None = None,
    depth: Sequence[float] | None = None,
    realisation: int | None = None,
    for_lab: ForLab = EVERY_SAMPLE,
) -> Written:
    """Write a product, one of FIELD_TABLES or FOR_PROGRAMS, or a survey's ALIQUOTS.

    With `measured`, the observations are that property's values as jobs read them: derived, or averaged over `depth`.
    """
    if path.suffix.lower() == ".gpkg" and not _is_for_a_program(database, name, path):
        destination = exporting_layer(database, path, layer_name(measured or name.partition("@")[0]))
    else:
        destination = exporting(database, path)
    with destination as scratch:
        written = write_export(database, name, scratch, survey, measured, depth, realisation, for_lab)
    return written._replace(files=[path.with_name(file.name) for file in written.files])


def write_export(
    database: Database,
    name: str,
    path: Path,
    survey: str | None = None,
    measured: str | None = None,
    depth: Sequence[float] | None = None,
    realisation: int | None = None,
    for_lab: ForLab = EVERY_SAMPLE,
) -> Written:
    """Like `export`, to a path in a scratch folder."""
    if (measured and name != "observations") or (depth and not measured):
        raise BisError(
            Option("property")
            + " goes with observations, and "
            + Option("depth")
            + " goes with "
            + Option("property")
            + "."
        )
    if realisation is not None and "realisations" not in name.partition("/")[2]:
        raise BisError(Option("realisation") + " goes with a job's realisations, as in peat/realisations.")
    if path.suffix.lower() == ".zip":
        from bis.reporting.job_archive import write_job_archive

        if survey or measured or realisation or for_lab != EVERY_SAMPLE:
            raise BisError("A .zip file holds a whole job.", "Name only the job and the file.")
        return Written(write_job_archive(database, name, path), [path])
    with database.transaction(snapshot=True):
        # No product is exported with a survey, so one that has this name can still be had.
        if name == ALIQUOTS and (survey or not product_versions.look_up(database, name)):
            what, notes = write_for_lab(database, survey, path, for_lab)
            return Written(what, [path], notes)
        if for_lab != EVERY_SAMPLE:
            named = Option("waiting") + ", " + Option("lab") + " and " + Option("labels")
            raise BisError(named + f" go with {ALIQUOTS} and " + Option("survey") + ".")
        if _is_for_a_program(database, name, path):
            return _for_a_program(database, name, path, survey)
        return Written(_write(database, name, path, survey, measured, depth, realisation), [path])


def _is_for_a_program(database: Database, name: str, path: Path) -> bool:
    return name in FOR_PROGRAMS and (path.suffix.lower() == ".qgz" or not product_versions.look_up(database, name))


def _for_a_program(database: Database, name: str, path: Path, survey: str | None) -> Written:
    if name == "qgis":
        from bis.reporting.qgis_project import write_qgis_project

        if survey:
            raise BisError(
                "A QGIS project shows all the surveys.",
                "Leave " + Option("survey") + " out, and filter its layer of sites.",
            )
        return Written("a QGIS project", [path], write_qgis_project(database, path))
    from bis.reporting.survey_exports import export_aqp, export_iso28258

    surveys = survey or "all the surveys"
    if name == "aqp":
        return Written(surveys, *export_aqp(database, path, survey))
    export_iso28258(database, path, survey)
    return Written(surveys, [path])


def _write(
    database: Database,
    name: str,
    path: Path,
    survey: str | None,
    measured: str | None,
    depth: Sequence[float] | None,
    realisation: int | None,
) -> str:
    if measured:
        known_property(measured, all_properties(database), classes=True)
        _write_field_rows(database, site_values(database, measured, depth, survey), path, measured)
        return measured
    if name in FIELD_TABLES:
        export_field_rows(database, name, path, survey)
        return name
    if survey:
        raise BisError(Option("survey") + " goes with sites, horizons and observations.", "Leave it out for a product.")
    return write_product(database, product_versions.find(database, name), path, realisation)


def _write_field_rows(database: Database, frame: pd.DataFrame, path: Path, name: str) -> None:
    shaped = {".xlsx": exported.for_a_workbook, ".gpkg": exported.for_a_gis, ".shp": exported.for_a_gis}.get(
        path.suffix.lower()
    )
    surveys = set(map(unquoted, frame.survey.unique()))
    credits = [credit for credit in survey_credits(database) if credit.survey in surveys]
    write_rows(shaped(frame) if shaped else frame, path, database.srid, name, credits)


def export_field_rows(
    database: Database, name: str, path: Path, survey: str | None, ids: list[int] | None = None
) -> None:
    """Write one of FIELD_TABLES, or the rows of it that have these ids, in their order."""
    rows = stored_rows(database, name, survey, ids)
    frame = stamped(database, rows if ids is None else rows.loc[ids])
    if "parts" in frame and frame.parts.isna().all():
        frame = frame.drop(columns="parts")
    last_titles = list(frame.filter(exported.ANALYSIS))  # a program may know the other columns by their places
    frame = frame[[*frame.columns.drop(last_titles), *last_titles]]
    _write_field_rows(database, exported.with_quotes(frame), path, name)


def write_template(database: Database, path: Path, names: Sequence[str], profiles: bool) -> None:
    """Write a blank workbook whose columns a load recognises, with a second sheet that explains them."""
    if path.suffix.lower() != ".xlsx" or path.exists():
        fault = "exists, and may hold field data" if path.exists() else "is not a workbook"
        raise BisError(f"{path} {fault}.", "Give a new name that ends in .xlsx.")
    usual_names = ["organic_carbon", "clay", "bulk_density"] if profiles else ["peat_thickness"]
    known_properties = all_properties(database)
    properties = [known_property(name, known_properties, classes=True) for name in names or usual_names]
    help_by_column = {
        "site": "The site's id. Repeat it on each of its rows.",
        "x": f"Easting in metres, in EPSG:{database.srid}.",
        "y": "Northing in metres.",
        "observed_on": "The date, as 2018-04-12, 2018-04 or 2018.",
    }
    if profiles or not all(measured.whole_profile for measured in properties):
        help_by_column["top_cm"] = "Depth below the surface. Litter is negative."
        help_by_column["bottom_cm"] = "Leave it empty if the bottom was not reached."
    if profiles:
        free = "In your own words."
        help_by_column |= {"designation": "Such as Ap.", "texture": free, "is_peat": "yes or no.", "peat_type": free}
    for measured in properties:
        if not measured.scale:
            help_by_column[f"{measured.name} ({measured.unit})"] = (
                "A number (12.5), a range (40-80) or a limit (>120, <0.5). Leave it empty if it was not measured."
            )
        elif measured.classes:
            help_by_column[measured.name] = f"One of: {', '.join(measured.classes)}."
        else:
            help_by_column[measured.name] = "A Munsell colour, such as 10YR 3/2."
    help_by_column[f"{LABEL_PREFIX}land_use"] = f"Any text. Add more columns whose names start with {LABEL_PREFIX}"

    survey_flag = COMMAND_LINE.option("survey", "NAME")
    shell_line = f"bis load {'profiles' if profiles else 'points'} {path.name} {survey_flag}"
    rows = [*((f"'{column}'", text) for column, text in help_by_column.items()), ("Load it with", shell_line)]
    sheets = {
        "data": pd.DataFrame(columns=list(help_by_column)),
        "help": pd.DataFrame(rows, columns=["Column", "What to write"]),
    }
    with replacing(path) as scratch:
        write_workbook(sheets, scratch, text_columns=True)
