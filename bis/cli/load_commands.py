"""Commands that load files."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import FILE, NUMBER, answer, example, format_option, print_rows, tell, with_database
from bis.cli.load_options import flags
from bis.loading import load_kinds
from bis.messages import Note

if TYPE_CHECKING:
    from bis.store.database import Database

_MOST_FAULTS_SHOWN = 10


def _load(database: "Database", kind: load_kinds.LoadKind, paths: Sequence[Path], options: dict[str, Any]) -> None:
    """Load files, and print the notes, the rows that were skipped, and what changed."""
    from bis.loading.any_load import load_files

    loaded = load_files(database, kind, paths, options)
    tell(*loaded.notes, *("  " + fault.words for fault in loaded.skipped[:_MOST_FAULTS_SHOWN]))
    if len(loaded.skipped) > _MOST_FAULTS_SHOWN:
        tell(f"  ... and {len(loaded.skipped) - _MOST_FAULTS_SHOWN:,} more.")
    if files := " and ".join(map(str, loaded.rejected_files)):
        tell(f"The skipped rows, with the reasons, are in {files}. Correct them there, and load them.")
    if not loaded.changes:
        answer("Nothing changed: all of it is stored already.")
    elif options["dry_run"]:
        answer(f"Dry run, nothing stored: {loaded.changes}.")
    else:
        answer(f"Revision {loaded.revision}: {loaded.changes}.")


@click.group(epilog=example("bis load points probes.csv --survey north --value peat_thickness=depth"))
def load() -> None:
    """Load field data, rasters and maps. A load is all or nothing."""


@load.command(epilog=example("bis load points probes.csv --survey north --id probe --value peat_thickness=depth:m"))
@click.argument("file", type=FILE)
@flags(load_kinds.POINTS.options)
@with_database
def points(database: "Database", file: Path, **options: Any) -> None:
    """Load a sheet with a row for each site or sample.

    It may be CSV, Excel, OpenDocument, GeoPackage, shapefile, GeoJSON, GPX or KML, zipped or not. Columns, units and
    the CRS are recognised automatically where the file states them. `bis inspect` shows what would be read.
    """
    _load(database, load_kinds.POINTS, [file], options)


@load.command(epilog=example("bis load profiles sites.csv horizons.csv --survey farm --id profile --value clay=CLAY"))
@click.argument("sites", type=FILE)
@click.argument("horizons", type=FILE, required=False)
@flags(load_kinds.PROFILES.options)
@with_database
def profiles(database: "Database", sites: Path, horizons: Path | None, **options: Any) -> None:
    """Load sites and their horizons, from one file or two. It also takes what `bis export iso28258` or `aqp` wrote."""
    _load(database, load_kinds.PROFILES, [sites, horizons] if horizons else [sites], options)


@load.command(epilog=example("bis load results report.xlsx --lab 'Soil Lab' --leave-out 'BLANK*'"))
@click.argument("file", type=FILE)
@flags(load_kinds.RESULTS.options)
@with_database
def results(database: "Database", file: Path, **options: Any) -> None:
    """Load a lab's results by the numbers of their samples, with a column for each property or a row for each result.

    A result gets the site, depths and date of its sample. A date in the file is that of the analysis. A second
    analysis of a sample is a replicate, or with --replace a correction.
    """
    _load(database, load_kinds.RESULTS, [file], options)


@load.command(epilog=example("bis load bro downloads/ --survey bro"))
@click.argument("path", type=FILE)
@flags(load_kinds.BRO.options)
@with_database
def bro(database: "Database", path: Path, **options: Any) -> None:
    """Load soil boreholes and pits (BHR-P, SFR) from the Dutch registry, with their analyses: XML, or a folder."""
    _load(database, load_kinds.BRO, [path], options)


@load.command(epilog=example("bis load wosis WoSIS_2023_December.zip --country Netherlands --skip-invalid"))
@click.argument("paths", metavar="PATH...", type=FILE, nargs=-1, required=True)
@flags(load_kinds.WOSIS.options)
@with_database
def wosis(database: "Database", paths: tuple[Path, ...], **options: Any) -> None:
    """Load tables of WoSIS, from a snapshot or from wosis_latest: a zip file, a folder, or some of the tables.

    Profiles outside the area of the database's CRS are left out.
    """
    _load(database, load_kinds.WOSIS, paths, options)


@load.command(epilog=example("bis load strata strata.csv --survey monitoring"))
@click.argument("file", type=FILE)
@flags(load_kinds.STRATA.options)
@with_database
def strata(database: "Database", file: Path, **options: Any) -> None:
    """Load the strata of a design drawn elsewhere: columns stratum, area_ha and optionally group."""
    _load(database, load_kinds.STRATA, [file], options)


@load.command(epilog=example("bis load codes codes.csv"))
@click.argument("file", type=FILE)
@flags(load_kinds.CODES.options)
@with_database
def codes(database: "Database", file: Path, **options: Any) -> None:
    """Load the ranges of properties that soil codes imply: columns code, property and value, such as 15-40."""
    _load(database, load_kinds.CODES, [file], options)


@load.command(
    epilog=example(
        "bis load raster dem.tif --name elevation --unit m",
        "bis load raster covariates/ --categorical-for geology --unit-for dem=m",
    )
)
@click.argument("paths", metavar="PATH...", type=FILE, nargs=-1, required=True)
@flags(load_kinds.RASTER.options)
@with_database
def raster(database: "Database", paths: tuple[Path, ...], **options: Any) -> None:
    """Load a raster, several, or all those in a folder, as one revision. Each is named after its file.

    A raster keeps its own grid and CRS, and is resampled when a job reads it. One that is stored already is left as it
    is. Without --name, it keeps the kind and the unit of its stored version.
    """
    _load(database, load_kinds.RASTER, paths, options)


@load.command("map", epilog=example("bis load map soils.gpkg --name soils --map-unit code --value organic_carbon=oc:%"))
@click.argument("file", type=FILE)
@flags(load_kinds.MAP.options)
@with_database
def polygon_map(database: "Database", file: Path, **options: Any) -> None:
    """Load a polygon map, with its map units, their components and typical values.

    A TABLE is FILE, FILE#LAYER, or #LAYER in the map's own file. Invalid polygons are repaired.
    """
    _load(database, load_kinds.MAP, [file], options)


@load.command(epilog=example("bis load table translation.csv --name translation"))
@click.argument("file", type=FILE)
@flags(load_kinds.TABLE.options)
@with_database
def table(database: "Database", file: Path, **options: Any) -> None:
    """Load a look-up table for jobs, such as a translation of soil codes."""
    _load(database, load_kinds.TABLE, [file], options)


@load.command(epilog=example("bis load track em38.csv --name em38 --channel conductivity=EC1:mS/m"))
@click.argument("file", type=FILE)
@flags(load_kinds.TRACK.options)
@with_database
def track(database: "Database", file: Path, **options: Any) -> None:
    """Load a proximal sensor's readings along its tracks."""
    _load(database, load_kinds.TRACK, [file], options)


@load.command(epilog=example("bis load spectra cores.csv --name cores --survey farm --top depth --kind reflectance"))
@click.argument("file", type=FILE)
@flags(load_kinds.SPECTRA.options)
@with_database
def spectra(database: "Database", file: Path, **options: Any) -> None:
    """Load spectra: a row for each sample, and a column for each wavelength in nm or wavenumber (wn_3800).

    With --top and no --bottom, each spectrum was read at that one depth.
    """
    _load(database, load_kinds.SPECTRA, [file], options)


@click.command(epilog=example("bis template sheet.xlsx --profiles --property clay --property ph_kcl"))
@click.argument("file", type=FILE)
@click.option("--property", "names", metavar="NAME", multiple=True, help="A property to include. May be repeated.")
@click.option("--profiles", is_flag=True, help="Have a row for each horizon instead of each site.")
@with_database
def template(database: "Database", file: Path, names: tuple[str, ...], profiles: bool) -> None:
    """Write a blank workbook that loads with no options but --survey."""
    from bis.reporting.exports import write_template

    write_template(database, file, names, profiles)
    answer(f"Wrote {file}.")


@click.group("property", epilog=example("bis property add zinc --unit mg/kg"))
def property_group() -> None:
    """List the properties that can be measured, or add one."""


@property_group.command(
    "add",
    epilog=example(
        "bis property add zinc --unit mg/kg --min 0",
        "bis property add wetness --classes poor,moderate,good --ordered",
        "bis property add von_post",
    ),
)
@click.argument("name")
@click.option("--unit", help="The unit in which it is stored; 1 if it has none.")
@click.option("--min", "minimum", type=NUMBER, help="The lowest possible value.")
@click.option("--max", "maximum", type=NUMBER, help="The highest possible value.")
@click.option("--classes", metavar="CODE,...", help="In place of a unit, the codes that it can have.")
@click.option("--ordered", is_flag=True, help="The classes run from least to most.")
@click.option("--munsell", is_flag=True, help="In place of a unit, it is a Munsell colour.")
@click.option("--whole-profile", is_flag=True, help="It belongs to a profile, like a water table, and not to a layer.")
@click.option("--description", help="A short description of the property.")
@click.option("--replace", is_flag=True, help="Change the bounds or the classes of a property that exists.")
@with_database
def add_property(
    database: "Database", classes: str | None, description: str | None, replace: bool, **definition: Any
) -> None:
    """Add a property, with a unit or with classes.

    These have standard classes, and need only their name: texture_class, structure, von_post, drainage, wrb_group,
    colour_moist and colour_dry.
    """
    from bis.soil.code_lists import STANDARD
    from bis.soil.units import listed, nearest
    from bis.store.field import property_records

    is_defined = definition["unit"] is not None or classes is not None or definition["munsell"]
    if not is_defined and definition["name"] not in STANDARD:
        raise click.UsageError("Missing option '--unit', or else '--classes' or '--munsell'.")
    codes = None if classes is None else next(csv.reader([classes]), [])  # a quoted code may hold a comma
    new = property_records.defined(classes=codes, **definition)
    revision = property_records.add_property(database, new, description, replace)
    if new.unit and not listed(new.unit):
        cause = f"'{new.unit}' is not on the list of units, so values in other units may not convert to it."
        tell(Note.warning(cause, f"The nearest is {nearest(new.unit)}."))
    if not revision.number:
        answer("Nothing changed: it is there already.")
    elif new.unit:
        answer(f"Revision {revision.number}: {new.name} in {new.unit}.")
    elif new.classes:
        answer(f"Revision {revision.number}: {new.name} with {len(new.classes)} classes.")
    else:
        answer(f"Revision {revision.number}: {new.name} as a colour.")


@property_group.command("list", epilog=example("bis property list"))
@format_option
@with_database
def list_properties(database: "Database", style: str) -> None:
    """List the properties with their units and bounds, or their classes."""
    from bis.store.field import property_records

    print_rows(*property_records.property_list(database), style)


COMMANDS = [load, template, property_group]
