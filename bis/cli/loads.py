"""Commands that load files."""

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import (
    FILE,
    answer,
    dry_run_option,
    example,
    format_option,
    options,
    print_query,
    tell,
    with_database,
)

if TYPE_CHECKING:
    from bis.exchange.field_loads import Load
    from bis.store.database import Database


def _column(flag: str, text: str) -> Any:
    return click.option(f"--{flag}", metavar="COL", help=text)


def _repeated(flag: str, form: str, text: str) -> Any:
    return click.option(f"--{flag}", metavar=form, multiple=True, help=f"{text} May be repeated.")


_name = click.option("--name", required=True, help="The product's name. Loading it again makes a new version.")
_survey = click.option("--survey", required=True, help="The survey's name.")
_crs = click.option("--crs", help="The CRS of the coordinates. By default the file's own, or else the database's.")
_own_crs = click.option("--crs", help="The file's CRS, if it has none or a wrong one.")
_anywhere = click.option("--anywhere", is_flag=True, help="Accept positions outside the area of the database's CRS.")
_replace = click.option(
    "--replace", is_flag=True, help="Overrule stored values that differ. The old ones stay in history."
)
_skip = click.option(
    "--skip-invalid", is_flag=True, help="Load the good rows, and write the others to FILE.rejected.csv."
)
_value = _repeated("value", "PROPERTY=COL[:UNIT]", "A column of values.")
_label = _repeated("label", "NAME=COL", "A column of text to keep.")
_depths = options(
    _column("top", "The depth of the layer's top; litter is negative."),
    _column("bottom", "The depth of its bottom; empty is open."),
    click.option("--depth-unit", metavar="UNIT", help="The unit of the depths. By default the file's own, or else cm."),
)
reading_options = options(
    click.option(
        "--sheet", "--layer", "sheet", metavar="NAME", help="The sheet of a workbook, or the layer of a GIS file."
    ),
    click.option("--encoding", help="The text encoding, such as cp1250."),
    click.option("--separator", help="The character between cells, or tab."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    _repeated("missing", "TEXT", "What stands for no value, such as -9999."),
    _repeated("accept", "NUMBER", "A true value that looks like a code for none, such as 999."),
)
_site = options(
    click.option("--survey", help="The survey's name. By default the file's column 'survey'."),
    _column("id", "The site's id. Without one, or with '', a site is known by its position."),
    _column("x", "The easting or longitude. DEG+MIN+SEC names an angle in three columns."),
    _column("y", "The northing or latitude."),
    _crs,
    _column("zone", "Each row's UTM zone, such as 31N. --crs then gives only the datum."),
    _anywhere,
    _column("accuracy", "The position's accuracy in metres."),
    click.option("--date", metavar="COL|DATE", help="The date, month or year; or one for all rows, such as 2018-05."),
    _column("month", "The month, if --date holds just the year."),
    _column("day", "The day of that month."),
    click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 03/04/2018."),
    click.option("--century", type=click.Choice([1800, 1900, 2000]), help="How to read years of two digits."),
    click.option(
        "--date-span", type=click.Choice(["start", "end"]), help="The year to store of a span such as 2017-2018."
    ),
    _label,
    _column("soil-code", "The soil classification code."),
    _column("stratum", "The site's stratum in a sampling design."),
    _column("primary-unit", "Its primary unit within the stratum."),
    click.option("--plan", metavar="JOB[@VERSION]", help="The sample job whose points these are, joined by id."),
    _column("outcome", "What became of a planned point: sampled, refused or not soil."),
)
_measurements = options(
    _depths,
    click.option("--depth", metavar="COL|RANGE", help="Depth ranges such as 0-30 or 100+; or one for all rows."),
    _column("share", "The share of each part of a composite horizon, such as B/C."),
    _value,
    _repeated("analyte", "PROPERTY=NAME[:UNIT]", "What an analyte is, in a sheet with a row for each result."),
    _column("analyte-column", "The analytes of such a sheet."),
    _column("result-column", "Its results."),
    _column("unit-column", "The unit of each row's value."),
    _column("qualifier-column", "What qualifies it, such as < or ND."),
    _repeated(
        "detection-limit", "[PROPERTY=]LIMIT[:UNIT]", "The limit that ND, <LOD or trace is below, or a column of those."
    ),
    _repeated("ignore", "NAME", "An analyte to leave out, or a column that is not to be found unasked."),
    _repeated("sd", "PROPERTY=COL", "A column of standard deviations, in the unit of the values."),
    _repeated("method", "PROPERTY=TEXT", "The lab method of a property."),
    _column("lab-method", "The lab method of each row."),
    _column("replicate", "The replicate's number."),
    click.option("--replicates", is_flag=True, help="Keep rows that repeat an id, date and depth, as replicates."),
    click.option(
        "--above-when", metavar="COL=TEXT,...", help="A depth or thickness is a lower limit where COL mentions TEXT."
    ),
    _column("aliquot", "The id of a stored aliquot."),
    _column("storage", "Where it is stored."),
)
_handling = options(
    reading_options,
    click.option("--mapping", metavar="NAME", help="Start from a saved mapping of columns."),
    click.option("--save-mapping", metavar="NAME", help="Save this load's mapping for the next sheets."),
    dry_run_option,
    _skip,
    _replace,
)


def report(done: "Load", dry_run: bool) -> None:
    tell(*done.notes)
    if done.skipped:
        tell(
            *(f"  {fault}" for fault in done.skipped[:10]),
            *([f"  ... and {len(done.skipped) - 10:,} more."] if len(done.skipped) > 10 else []),
        )
    if done.rejected_files:
        tell(
            f"The skipped rows, with the reasons, are in {' and '.join(map(str, done.rejected_files))}. "
            "Mend and load them."
        )
    if not done.changes:
        answer("Nothing changed: all of it is stored already.")
    else:
        answer(f"Dry run, nothing stored: {done.changes}." if dry_run else f"Revision {done.revision}: {done.changes}.")


def _take(kind: Any, given: dict[str, Any]) -> Any:
    """The dataclass `kind`, from the options that are its fields."""
    return kind(**{each.name: given.pop(each.name) for each in fields(kind) if each.name in given})


@click.group(epilog=example("bis load points probes.csv --survey north --value peat_thickness=depth"))
def load() -> None:
    """Load field data, rasters and maps. A load is all or nothing."""


def _load_sheets(
    database: "Database",
    paths: list[Path],
    profiles: bool,
    survey: str | None,
    plan: str | None,
    mapping: str | None,
    save_mapping: str | None,
    **given: Any,
) -> None:
    from bis.exchange.field_loads import Handling, load_sheets
    from bis.formats.sheets.mapping import Mapping
    from bis.store import field_data

    handling = _take(Handling, given)
    chosen = Mapping(**(field_data.saved_mapping(database, mapping) if mapping else {}) | Mapping(**given).chosen())
    report(load_sheets(database, paths, survey, chosen, handling, profiles, plan), handling.dry_run)
    if save_mapping and not handling.dry_run:
        field_data.save_mapping(database, save_mapping, chosen.chosen())
        tell(f"Saved the mapping. Use it with --mapping {save_mapping}.")


@load.command(epilog=example("bis load points probes.csv --survey north --id probe --value peat_thickness=depth:m"))
@click.argument("file", type=FILE)
@options(_site, _measurements, _handling)
@with_database
def points(database: "Database", file: Path, **given: Any) -> None:
    """Load a sheet with a row for each site or sample.

    It may be CSV, Excel, OpenDocument, GeoPackage, shapefile, GeoJSON, GPX or KML, zipped or not. What it says of its
    columns, units and CRS is read unasked. `bis inspect` shows that first.
    """
    _load_sheets(database, [file], False, **given)


@load.command(epilog=example("bis load profiles sites.csv horizons.csv --survey farm --id profile --value clay=CLAY"))
@click.argument("sites", type=FILE)
@click.argument("horizons", type=FILE, required=False)
@options(
    _site,
    click.option("--horizon-sheet", metavar="NAME", help="The sheet or layer of the horizons."),
    _column("designation", "The horizon's designation."),
    _column("texture", "Its texture or lithology."),
    _column("peat-type", "Its kind of peat. Without --peat-when, a horizon that has one is peat."),
    click.option("--peat-when", metavar="COL=TEXT,...", help="A horizon is peat where COL is one of these."),
    _measurements,
    _handling,
)
@with_database
def profiles(database: "Database", sites: Path, horizons: Path | None, **given: Any) -> None:
    """Load sites and their horizons, from one file or two."""
    _load_sheets(database, [sites, horizons] if horizons else [sites], True, **given)


@load.command(epilog=example("bis load bro downloads/ --survey bro"))
@click.argument("path", type=FILE)
@options(_survey, dry_run_option, _skip, _replace)
@with_database
def bro(database: "Database", path: Path, survey: str, **given: Any) -> None:
    """Load soil boreholes and pits (BHR-P, SFR) from the Dutch registry: an XML file or a folder."""
    from bis.exchange.field_loads import Handling, load_bro

    report(load_bro(database, path, survey, Handling(**given)), given["dry_run"])


@load.command(epilog=example("bis load strata strata.csv --survey monitoring"))
@click.argument("file", type=FILE)
@options(
    _survey,
    click.option(
        "--purposive", is_flag=True, help="The sites were not drawn at random, so refuse design-based estimates."
    ),
)
@options(reading_options, dry_run_option, _replace)
@with_database
def strata(database: "Database", file: Path, survey: str, purposive: bool, **given: Any) -> None:
    """Load the strata of a design drawn elsewhere: columns stratum, area_ha and optionally group."""
    from bis.exchange.field_loads import Handling
    from bis.exchange.list_loads import load_strata
    from bis.formats.table import ReadOptions

    handling = _take(Handling, given)
    report(load_strata(database, file, survey, ReadOptions(**given), handling, not purposive), handling.dry_run)


@load.command(epilog=example("bis load codes codes.csv"))
@click.argument("file", type=FILE)
@options(reading_options, dry_run_option, _replace)
@with_database
def codes(database: "Database", file: Path, **given: Any) -> None:
    """Load what soil codes say of properties: columns code, property and value, such as 15-40."""
    from bis.exchange.field_loads import Handling
    from bis.exchange.list_loads import load_codes
    from bis.formats.table import ReadOptions

    handling = _take(Handling, given)
    report(load_codes(database, file, ReadOptions(**given), handling), handling.dry_run)


@load.command(epilog=example("bis load raster dem.tif --name elevation --unit m"))
@click.argument("file", type=FILE)
@_name
@click.option(
    "--categorical/--continuous", default=None, help="Whether its values are classes. By default, if it names them."
)
@click.option("--class-name", metavar="COL", help="The column of its attribute table that names the classes.")
@click.option("--unit", help="The unit of its values.")
@click.option("--variable", metavar="NAME", help="Which of several variables of a NetCDF file.")
@click.option("--band", help="Which of several bands: its number from 1, its name or its date.")
@_own_crs
@click.option("--nodata", type=float, multiple=True, help="A value that means no data, besides the file's own.")
@click.option("--accept", type=float, multiple=True, help="A true value that looks like a code for no data.")
@dry_run_option
@with_database
def raster(database: "Database", file: Path, **given: Any) -> None:
    """Load a raster. It keeps its own grid and CRS, and is resampled when a job reads it."""
    from bis.exchange.product_loads import load_raster

    report(load_raster(database, file, **given), given["dry_run"])


@load.command("map", epilog=example("bis load map soils.gpkg --name soils --map-unit code --value organic_carbon=oc:%"))
@click.argument("file", type=FILE)
@options(
    _name, _column("id", "The polygon's id."), _column("map-unit", "Its map unit."), _value, _label, _own_crs, _anywhere
)
@click.option(
    "--overlaps",
    type=click.Choice(["first", "last", "smallest", "keep"]),
    help="Which of two polygons that differ gets their overlap; or keep both whole.",
)
@options(
    click.option(
        "--components",
        metavar="TABLE",
        help="A table with the column of --map-unit, or else of --id, and a code a row.",
    ),
    _column("code", "Its codes."),
    _column("rank", "Their order."),
    _column("share", "Their shares of the unit."),
    click.option("--legend", metavar="TABLE", help="A table with a row for each code."),
    _column("legend-code", "Its codes."),
    _column("legend-name", "Their names."),
    click.option("--layers", metavar="TABLE", help="A table of the layers of the legend's typical profiles."),
    _column("profile", "The key that joins the legend to its layers."),
    _depths,
    _repeated("typical", "PROPERTY=COL[:UNIT]", "A column of typical values, in the layers or else in the legend."),
    reading_options,
    dry_run_option,
)
@with_database
def polygon_map(database: "Database", file: Path, **given: Any) -> None:
    """Load a polygon map, with its map units, their components and typical values.

    A TABLE is FILE, FILE#LAYER, or #LAYER in the map's own file. Invalid polygons are repaired.
    """
    from bis.exchange.product_loads import load_map

    report(load_map(database, file, **given), given["dry_run"])


@load.command(epilog=example("bis load table translation.csv --name translation"))
@click.argument("file", type=FILE)
@options(_name, reading_options, dry_run_option)
@with_database
def table(database: "Database", file: Path, name: str, dry_run: bool, **given: Any) -> None:
    """Load a look-up table for jobs, such as a translation of soil codes."""
    from bis.exchange.product_loads import load_table
    from bis.formats.table import ReadOptions

    report(load_table(database, file, name, ReadOptions(**given), dry_run), dry_run)


@load.command(epilog=example("bis load track em38.csv --name em38 --channel conductivity=EC1:mS/m"))
@click.argument("file", type=FILE)
@options(_name, _column("x", "The easting or longitude."), _column("y", "The northing or latitude."), _crs, _anywhere)
@options(
    _repeated("channel", "NAME=COL[:UNIT]", "A column of readings. By default all are."),
    reading_options,
    dry_run_option,
)
@with_database
def track(database: "Database", file: Path, name: str, channel: tuple[str, ...], dry_run: bool, **given: Any) -> None:
    """Load a sensor's readings along its tracks, compactly."""
    from bis.exchange.product_loads import load_track
    from bis.formats.sheets.mapping import Mapping

    report(load_track(database, file, name, Mapping(**given), channel, dry_run), dry_run)


@load.command(epilog=example("bis load spectra cores.csv --name cores --survey farm --top depth --kind reflectance"))
@click.argument("file", type=FILE)
@options(
    _name,
    _column("id", "The sample's id."),
    click.option("--survey", help="The survey of their sites. Without one they are a library."),
)
@options(_column("site", "The site's id."), _depths, _value, _label)
@click.option(
    "--kind",
    type=click.Choice(["reflectance", "absorbance"]),
    required=True,
    help="What the numbers are.",
)
@click.option("--percent", is_flag=True, help="Reflectance runs from 0 to 100, and not to 1.")
@options(reading_options, dry_run_option)
@with_database
def spectra(database: "Database", file: Path, name: str, **given: Any) -> None:
    """Load spectra: a row for each sample, and a column for each wavelength in nm or wavenumber (wn_3800).

    --top alone is a reading's depth.
    """
    from bis.exchange.product_loads import load_spectra
    from bis.formats.sheets.mapping import Mapping

    report(load_spectra(database, file, name, _take(Mapping, given), **given), given["dry_run"])


@click.command(epilog=example("bis template sheet.xlsx --profiles --property clay --property ph_kcl"))
@click.argument("file", type=FILE)
@click.option(
    "--property", "names", metavar="NAME", multiple=True, help="A property to give a column. May be repeated."
)
@click.option("--profiles", is_flag=True, help="A row for each horizon, and not for each site.")
@with_database
def template(database: "Database", file: Path, names: tuple[str, ...], profiles: bool) -> None:
    """Write a blank workbook that loads with no options but --survey."""
    from bis.exchange.exports import write_template

    write_template(database, file, names, profiles)
    answer(f"Wrote {file}.")


@click.group("property", epilog=example("bis property add zinc --unit mg/kg"))
def property_group() -> None:
    """List the properties that can be measured, or add one."""


@property_group.command("add", epilog=example("bis property add zinc --unit mg/kg --min 0"))
@click.argument("name")
@click.option("--unit", required=True, help="Its one unit; 1 if it has none.")
@click.option("--min", "minimum", type=float, help="The least possible value.")
@click.option("--max", "maximum", type=float, help="The greatest possible value.")
@click.option("--whole-profile", is_flag=True, help="It belongs to a profile, like a water table, and not to a layer.")
@click.option("--description", help="What it is.")
@click.option("--replace", is_flag=True, help="Change the bounds of a property that exists.")
@with_database
def add_property(database: "Database", description: str | None, replace: bool, **fields: Any) -> None:
    """Add a property."""
    from bis.formats.units import Property, listed, nearest
    from bis.store import properties

    revision = properties.add_property(database, Property(**fields), description, replace)
    if not listed(fields["unit"]):
        tell(
            f"Warning: '{fields['unit']}' is not on the list of units, so values in other units may not convert to it. "
            f"The nearest is {nearest(fields['unit'])}."
        )
    answer(
        f"Revision {revision.number}: {fields['name']} in {fields['unit']}."
        if revision.number
        else "Nothing changed: it is there already."
    )


@property_group.command("list", epilog=example("bis property list"))
@format_option
@with_database
def list_properties(database: "Database", style: str) -> None:
    """List the properties with their units and bounds."""
    print_query(
        database, "SELECT name, unit, minimum, maximum, description FROM report.property ORDER BY name", style=style
    )


COMMANDS = [load, template, property_group]
