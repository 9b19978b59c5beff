"""Commands that load files."""

import csv
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import (
    FILE,
    NUMBER,
    answer,
    example,
    format_option,
    options,
    print_rows,
    tell,
    with_database,
)
from bis.cli.load_options import (
    anywhere_option,
    column_option,
    crs_option,
    depth_options,
    handling_options,
    label_option,
    measurement_options,
    name_option,
    own_crs_option,
    reading_options,
    repeated_option,
    replace_option,
    revision_options,
    site_options,
    skip_option,
    survey_option,
    value_option,
)

if TYPE_CHECKING:
    from bis.loading.storing import Load
    from bis.store.database import Database


def _report(done: "Load", dry_run: bool) -> None:
    """Print a load's notes, the rows that it skipped, and what it changed."""
    tell(*done.notes, *(f"  {fault}" for fault in done.skipped[:10]))
    if len(done.skipped) > 10:
        tell(f"  ... and {len(done.skipped) - 10:,} more.")
    if files := " and ".join(map(str, done.rejected_files)):
        tell(f"The skipped rows, with the reasons, are in {files}. Correct them there, and load them.")
    if not done.changes:
        answer("Nothing changed: all of it is stored already.")
    else:
        answer(f"Dry run, nothing stored: {done.changes}." if dry_run else f"Revision {done.revision}: {done.changes}.")


def _take(kind: Any, given: dict[str, Any]) -> Any:
    """Build the dataclass `kind` from the options that are its fields, and remove those from `given`."""
    return kind(**{each.name: given.pop(each.name) for each in fields(kind) if each.name in given})


@click.group(epilog=example("bis load points probes.csv --survey north --value peat_thickness=depth"))
def load() -> None:
    """Load field data, rasters and maps. A load is all or nothing."""


def _load_sheets(database: "Database", paths: list[Path], profiles: bool, **given: Any) -> None:
    from bis.formats.sheets.mapping import Mapping
    from bis.loading.field_loads import load_sheets
    from bis.loading.storing import Handling
    from bis.store.field import field_records

    survey, plan, mapping, save_mapping = (given.pop(name) for name in ("survey", "plan", "mapping", "save_mapping"))
    handling = _take(Handling, given)
    chosen = Mapping(**(field_records.saved_mapping(database, mapping) if mapping else {}) | Mapping(**given).chosen())
    _report(load_sheets(database, paths, survey, chosen, handling, profiles, plan), handling.dry_run)
    if save_mapping and not handling.dry_run:
        field_records.save_mapping(database, save_mapping, chosen.chosen())
        tell(f"Saved the mapping. Use it with --mapping {save_mapping}.")


@load.command(epilog=example("bis load points probes.csv --survey north --id probe --value peat_thickness=depth:m"))
@click.argument("file", type=FILE)
@options(site_options, measurement_options, handling_options)
@with_database
def points(database: "Database", file: Path, **given: Any) -> None:
    """Load a sheet with a row for each site or sample.

    It may be CSV, Excel, OpenDocument, GeoPackage, shapefile, GeoJSON, GPX or KML, zipped or not. Columns, units and
    the CRS are recognised automatically where the file states them. `bis inspect` shows what would be read.
    """
    _load_sheets(database, [file], False, **given)


@load.command(epilog=example("bis load profiles sites.csv horizons.csv --survey farm --id profile --value clay=CLAY"))
@click.argument("sites", type=FILE)
@click.argument("horizons", type=FILE, required=False)
@options(
    site_options,
    click.option("--horizon-sheet", metavar="NAME", help="The sheet or layer of the horizons."),
    column_option("designation", "The horizon's designation."),
    column_option("texture", "Its texture or lithology."),
    column_option("peat-type", "Its kind of peat. Without --peat-when, a horizon that has one is peat."),
    click.option("--peat-when", metavar="COL=TEXT,...", help="A horizon is peat where COL is one of these."),
    measurement_options,
    handling_options,
)
@with_database
def profiles(database: "Database", sites: Path, horizons: Path | None, **given: Any) -> None:
    """Load sites and their horizons, from one file or two. It also takes what `bis export iso28258` or `aqp` wrote."""
    _load_sheets(database, [sites, horizons] if horizons else [sites], True, **given)


@load.command(epilog=example("bis load bro downloads/ --survey bro"))
@click.argument("path", type=FILE)
@options(survey_option, revision_options, skip_option, replace_option)
@with_database
def bro(database: "Database", path: Path, survey: str, **given: Any) -> None:
    """Load soil boreholes and pits (BHR-P, SFR) from the Dutch registry, with their analyses: XML, or a folder."""
    from bis.loading.archive_loads import load_bro
    from bis.loading.storing import Handling

    _report(load_bro(database, path, survey, Handling(**given)), given["dry_run"])


@load.command(epilog=example("bis load wosis WoSIS_2023_December.zip --country Netherlands --skip-invalid"))
@click.argument("paths", metavar="PATH...", type=FILE, nargs=-1, required=True)
@click.option("--survey", help="Put all in this survey. By default each of its datasets becomes one.")
@click.option("--country", "countries", metavar="NAME", multiple=True, help="Only this country. May be repeated.")
@click.option("--dataset", "datasets", metavar="CODE", multiple=True, help="Only this dataset. May be repeated.")
@click.option(
    "--shift-litter/--no-shift-litter",
    default=True,
    help="Count depths from under an organic surface layer of under 40 cm (the default), or from its top.",
)
@options(revision_options, skip_option, replace_option)
@with_database
def wosis(database: "Database", **given: Any) -> None:
    """Load a WoSIS snapshot of 2019 or 2023: its zip file, its folder, or its table of profiles with some others.

    Profiles outside the area of the database's CRS are left out.
    """
    from bis.loading.archive_loads import load_wosis
    from bis.loading.storing import Handling

    handling = _take(Handling, given)
    _report(load_wosis(database, handling=handling, **given), handling.dry_run)


@load.command(epilog=example("bis load strata strata.csv --survey monitoring"))
@click.argument("file", type=FILE)
@survey_option
@click.option("--purposive", is_flag=True, help="The sites were not drawn at random, so refuse design-based estimates.")
@options(reading_options, revision_options, replace_option)
@with_database
def strata(database: "Database", file: Path, survey: str, purposive: bool, **given: Any) -> None:
    """Load the strata of a design drawn elsewhere: columns stratum, area_ha and optionally group."""
    from bis.formats.read_options import ReadOptions
    from bis.loading.list_loads import load_strata
    from bis.loading.storing import Handling

    handling = _take(Handling, given)
    _report(load_strata(database, file, survey, ReadOptions(**given), handling, not purposive), handling.dry_run)


@load.command(epilog=example("bis load codes codes.csv"))
@click.argument("file", type=FILE)
@options(reading_options, revision_options, replace_option)
@with_database
def codes(database: "Database", file: Path, **given: Any) -> None:
    """Load the ranges of properties that soil codes imply: columns code, property and value, such as 15-40."""
    from bis.formats.read_options import ReadOptions
    from bis.loading.list_loads import load_codes
    from bis.loading.storing import Handling

    handling = _take(Handling, given)
    _report(load_codes(database, file, ReadOptions(**given), handling), handling.dry_run)


@load.command(epilog=example("bis load raster dem.tif --name elevation --unit m"))
@click.argument("file", type=FILE)
@name_option
@click.option(
    "--categorical/--continuous", default=None, help="Whether its values are classes. By default yes if it names any."
)
@click.option("--class-name", metavar="COL", help="The column of its attribute table that names the classes.")
@click.option("--unit", help="The unit of its values.")
@click.option("--variable", metavar="NAME", help="Which of several variables of a NetCDF file.")
@click.option("--band", help="Which of several bands: its number from 1, its name or its date.")
@own_crs_option
@click.option("--nodata", type=float, multiple=True, help="A value that means no data, besides the file's own.")
@click.option("--accept", type=NUMBER, multiple=True, help="A real value that looks like a code for no data.")
@revision_options
@with_database
def raster(database: "Database", file: Path, **given: Any) -> None:
    """Load a raster. It keeps its own grid and CRS, and is resampled when a job reads it."""
    from bis.loading.product_loads import load_raster

    _report(load_raster(database, file, **given), given["dry_run"])


@load.command("map", epilog=example("bis load map soils.gpkg --name soils --map-unit code --value organic_carbon=oc:%"))
@click.argument("file", type=FILE)
@options(name_option, column_option("id", "The polygon's id."), column_option("map-unit", "Its map unit."))
@options(value_option, label_option, own_crs_option, anywhere_option)
@click.option(
    "--overlaps",
    type=click.Choice(["first", "last", "smallest", "keep"]),
    help="Where two different polygons overlap, which one gets the overlap. With keep, both stay whole.",
)
@options(
    click.option("--components", metavar="TABLE", help="A table with a row per soil code of a --map-unit or --id."),
    column_option("code", "The soil code of each component."),
    column_option("rank", "The component's rank in its map unit."),
    column_option("share", "The component's share of its map unit."),
    click.option("--legend", metavar="TABLE", help="A table with a row for each code."),
    column_option("legend-code", "The legend's soil codes."),
    column_option("legend-name", "The legend's soil names."),
    click.option("--layers", metavar="TABLE", help="A table of the layers of the legend's typical profiles."),
    column_option("profile", "The key that joins the legend to its layers."),
    depth_options,
    repeated_option("typical", "PROPERTY=COL[:UNIT]", "A column of typical values in the layers, or else the legend."),
    reading_options,
    revision_options,
)
@with_database
def polygon_map(database: "Database", file: Path, **given: Any) -> None:
    """Load a polygon map, with its map units, their components and typical values.

    A TABLE is FILE, FILE#LAYER, or #LAYER in the map's own file. Invalid polygons are repaired.
    """
    from bis.loading.product_loads import load_map

    _report(load_map(database, file, **given), given["dry_run"])


@load.command(epilog=example("bis load table translation.csv --name translation"))
@click.argument("file", type=FILE)
@options(name_option, reading_options, revision_options)
@with_database
def table(database: "Database", file: Path, name: str, dry_run: bool, reason: str | None, **given: Any) -> None:
    """Load a look-up table for jobs, such as a translation of soil codes."""
    from bis.formats.read_options import ReadOptions
    from bis.loading.product_loads import load_table

    _report(load_table(database, file, name, ReadOptions(**given), dry_run, reason), dry_run)


@load.command(epilog=example("bis load track em38.csv --name em38 --channel conductivity=EC1:mS/m"))
@click.argument("file", type=FILE)
@options(name_option, column_option("x", "The easting or longitude."), column_option("y", "The northing or latitude."))
@options(crs_option, anywhere_option)
@repeated_option("channel", "NAME=COL[:UNIT]", "A column of readings. By default all columns are loaded.")
@options(reading_options, revision_options)
@with_database
def track(database: "Database", file: Path, name: str, channel: tuple[str, ...], **given: Any) -> None:
    """Load a proximal sensor's readings along its tracks."""
    from bis.formats.sheets.mapping import Mapping
    from bis.loading.product_loads import load_track

    _report(load_track(database, file, name, _take(Mapping, given), channel, **given), given["dry_run"])


@load.command(epilog=example("bis load spectra cores.csv --name cores --survey farm --top depth --kind reflectance"))
@click.argument("file", type=FILE)
@options(name_option, column_option("id", "The sample's id."))
@click.option("--survey", help="The survey of the samples' sites. Without one they form a spectral library.")
@options(column_option("site", "The site's id."), depth_options, value_option, label_option)
@click.option("--kind", type=click.Choice(["reflectance", "absorbance"]), required=True, help="What was measured.")
@click.option("--percent", is_flag=True, help="Reflectance runs from 0 to 100, and not to 1.")
@click.option(
    "--wavenumbers/--wavelengths",
    default=None,
    help="Whether titles that are bare numbers are in cm-1 or in nm. It is needed if they look like wavenumbers.",
)
@options(reading_options, revision_options)
@with_database
def spectra(database: "Database", file: Path, name: str, **given: Any) -> None:
    """Load spectra: a row for each sample, and a column for each wavelength in nm or wavenumber (wn_3800).

    With --top and no --bottom, each spectrum was read at that one depth.
    """
    from bis.formats.sheets.mapping import Mapping
    from bis.loading.product_loads import load_spectra

    _report(load_spectra(database, file, name, _take(Mapping, given), **given), given["dry_run"])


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
    database: "Database", classes: str | None, description: str | None, replace: bool, **given: Any
) -> None:
    """Add a property, with a unit or with classes.

    These have standard classes, and need only their name: texture_class, structure, von_post, drainage, wrb_group,
    colour_moist and colour_dry.
    """
    from bis.soil.code_lists import STANDARD
    from bis.soil.units import listed, nearest
    from bis.store.field import property_records

    if given["unit"] is None and classes is None and not given["munsell"] and given["name"] not in STANDARD:
        raise click.UsageError("Missing option '--unit', or else '--classes' or '--munsell'.")
    new = property_records.defined(classes=None if classes is None else next(csv.reader([classes]), []), **given)
    revision = property_records.add_property(database, new, description, replace)
    if new.unit and not listed(new.unit):
        warning = f"Warning: '{new.unit}' is not on the list of units, so values in other units may not convert to it."
        tell(f"{warning} The nearest is {nearest(new.unit)}.")
    what = f"in {new.unit}" if new.unit else f"with {len(new.classes)} classes" if new.classes else "as a colour"
    answer(
        f"Revision {revision.number}: {new.name} {what}."
        if revision.number
        else "Nothing changed: it is there already."
    )


@property_group.command("list", epilog=example("bis property list"))
@format_option
@with_database
def list_properties(database: "Database", style: str) -> None:
    """List the properties with their units and bounds, or their classes."""
    from bis.store.field import property_records

    print_rows(*property_records.property_list(database), style)


COMMANDS = [load, template, property_group]
