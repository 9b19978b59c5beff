"""Writing products and field data to files, by the file's extension."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.formats.replacing import replacing
from bis.formats.sheets import exported
from bis.formats.sheets.mapping import LABEL_PREFIX
from bis.formats.tables.columns import known_property
from bis.formats.tables.quoting import unquoted
from bis.formats.tables.table_writing import GEOMETRY, TABLE_SUFFIXES, layer_name, write_table, write_workbook
from bis.loading.correcting.old_exports import stamped
from bis.loading.fieldwork import with_plan
from bis.messages import COMMAND_LINE, Note, Option
from bis.reporting.destinations import exporting, exporting_layer
from bis.reporting.lab_exports import ALIQUOTS, EVERY_SAMPLE, ForLab, write_for_lab
from bis.soil.credits import Credit, in_full
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import TILE, Grid, Window
from bis.store.database import Database
from bis.store.field.field_records import FIELD_TABLES, site_values, stored_rows
from bis.store.field.property_records import all_properties
from bis.store.field.survey_records import product_credits, survey_credits
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster, coarsened
from bis.store.products.tabular import read_tabular

FOR_PROGRAMS = ("aqp", "iso28258", "qgis")
"""Exports that are no product. A loaded product that has such a name comes first."""
PICTURE_SUFFIXES = (".png", ".pdf")
RASTER_SUFFIXES = (".tif", ".tiff")
_MOST_CELLS_AS_ROWS = 20_000_000
_MOST_PIXELS_ACROSS = 2000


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


def write_product(database: Database, version: Version, path: Path, realisation: int | None = None) -> str:
    """Write one version in the format of the path's extension, and say what was written."""
    suffix = path.suffix.lower()
    content = version.content
    is_raster = content.kind == "raster"
    credits = product_credits(database, str(version))
    if "realisations_of" in content.details.get("facts", ()) and (realisation or suffix not in TABLE_SUFFIXES):
        from bis.reporting.realisation_exports import export_realisations

        return export_realisations(database, version, path, realisation, tags_of(version, credits))
    allowed = (*(RASTER_SUFFIXES if is_raster else ()), *TABLE_SUFFIXES, *PICTURE_SUFFIXES)
    if suffix not in allowed:
        remedy = f"End the name in {', '.join(allowed)}."
        raise BisError(f"{version} is a {content.kind}, which cannot be written as '{suffix}'.", remedy)
    if suffix in PICTURE_SUFFIXES:
        from bis.reporting.pictures import picture_of, save

        save(picture_of(database, version), path, credits)
    elif suffix in RASTER_SUFFIXES:
        from bis.formats.gis.geotiff import write_cog

        read = StoredRaster(database, version).read
        dtype = content.details["dtype"]
        write_cog(path, version.grid, read, dtype, content.is_categorical, content.unit, tags_of(version, credits))
    else:
        frame = _cells(database, version) if is_raster else read_tabular(database, version).frame
        if "is_probability_sample" in content.details.get("facts", ()):
            frame = with_plan(frame, version)
        _write_rows(frame, path, database.srid, version.name, credits)
    return str(version)


def export_difference(database: Database, old: Version, new: Version, path: Path) -> None:
    """Write new minus old, or for classes 1 where they differ, as a raster or a picture."""
    from bis.formats.gis import drawing
    from bis.formats.gis.geotiff import write_cog
    from bis.runs.comparison import cell_difference

    read = cell_difference(database, old, new)
    content = new.content
    title = f"{new} minus {old}"
    credits = list(dict.fromkeys([*product_credits(database, str(new)), *product_credits(database, str(old))]))
    if path.suffix.lower() in RASTER_SUFFIXES:
        tags = {"product": title, "unit": content.unit} | _credit_tags(credits)
        write_cog(path, new.grid, read, "float32", content.is_categorical, content.unit, tags)
    elif path.suffix.lower() in PICTURE_SUFFIXES:
        from bis.reporting.pictures import save

        grid, cells = _thinned(new.grid, read)
        if content.is_categorical:
            legend = drawing.Legend("", classes={0: "same", 1: "changed"})
        else:
            reach = float(np.nanquantile(np.abs(cells), 0.999)) or float(np.nanmax(np.abs(cells))) or 1.0
            legend = drawing.Legend(content.unit or "", -reach, reach, "RdBu_r", (True, True))
        save(drawing.raster_map(grid, cells, legend, title, f"EPSG:{grid.srid}"), path, credits)
    else:
        raise BisError(f"A difference cannot be written as '{path.suffix}'.", "End the name in .tif or .png.")


def _thinned(grid: Grid, read: Callable[[Window], Floats]) -> tuple[Grid, Floats]:
    """Every so many rows and columns of a raster, so that it fits a picture. The step divides the side of a tile."""
    step = 1
    while step < TILE and max(grid.whole.shape) > _MOST_PIXELS_ACROSS * step:
        step *= 2
    coarse_grid = coarsened(grid, step)
    cells = np.empty(coarse_grid.whole.shape)
    for window in grid.tiles():
        part = read(window)[::step, ::step]
        cells[Window(window.row // step, window.column // step, *part.shape).slices] = part
    return coarse_grid, cells


def tags_of(version: Version, credits: Sequence[Credit]) -> dict[str, Any]:
    """The metadata of an exported GeoTIFF, which says what it is and where it came from."""
    content = version.content
    classes = content.details.get("classes")
    return {
        "product": version.name,
        "version": version.version,
        "unit": content.unit,
        "description": content.details.get("description"),
        "classes": json.dumps(classes or {}) if classes or content.is_categorical else None,
        "run": version.run_id,
        "revision": version.revision,
        "checksum": content.checksum,
        **_credit_tags(credits),
    }


def _credit_tags(credits: Sequence[Credit]) -> dict[str, Any]:
    if not credits:
        return {}
    surveys = json.dumps([vars(credit) for credit in credits], ensure_ascii=False)
    return {"surveys": surveys, "TIFFTAG_COPYRIGHT": in_full(credits)}


def _write_rows(frame: pd.DataFrame, path: Path, srid: int, name: str, credits: Sequence[Credit]) -> None:
    if path.suffix.lower() in (".gpkg", ".shp") and GEOMETRY not in frame and "x" in frame:
        import shapely

        frame = frame.assign(**{GEOMETRY: shapely.points(frame[["x", "y"]].to_numpy(float))})
    write_table(frame, path, srid, name, credits)


def _write_field_rows(database: Database, frame: pd.DataFrame, path: Path, name: str) -> None:
    shaped = {".xlsx": exported.for_a_workbook, ".gpkg": exported.for_a_gis, ".shp": exported.for_a_gis}.get(
        path.suffix.lower()
    )
    surveys = set(map(unquoted, frame.survey.unique()))
    credits = [credit for credit in survey_credits(database) if credit.survey in surveys]
    _write_rows(shaped(frame) if shaped else frame, path, database.srid, name, credits)


def export_field_rows(
    database: Database, name: str, path: Path, survey: str | None, ids: list[int] | None = None
) -> None:
    """Write one of FIELD_TABLES, or the rows of it that have these ids."""
    frame = stamped(database, stored_rows(database, name, survey, ids))
    if "parts" in frame and frame.parts.isna().all():
        frame = frame.drop(columns="parts")
    last_titles = list(frame.filter(exported.ANALYSIS))  # a program may know the other columns by their places
    frame = frame[[*frame.columns.drop(last_titles), *last_titles]]
    _write_field_rows(database, exported.with_quotes(frame), path, name)


def _cells(database: Database, version: Version) -> pd.DataFrame:
    """A raster's cells with data, as points."""
    from bis.formats.gis.positions import reproject

    if version.content.details["cells"] > _MOST_CELLS_AS_ROWS:
        raise BisError(f"{version} has too many cells for a table.", "Export it as .tif.")
    raster = StoredRaster(database, version)
    parts = []
    for window in version.grid.tiles():
        cells = raster.read(window)
        rows, columns = np.nonzero(~np.isnan(cells))
        xy = version.grid.centres(rows + window.row, columns + window.column)
        parts.append(np.column_stack([reproject(xy, version.grid.srid, database.srid), cells[rows, columns]]))
    return pd.DataFrame(np.vstack(parts), columns=["x", "y", "value"])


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
