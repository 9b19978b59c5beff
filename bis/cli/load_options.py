"""The options that the commands for loading share."""

from typing import Any

import click

from bis.cli.common import dry_run_option, options


def column_option(flag: str, text: str) -> Any:
    """An option that names a column."""
    return click.option(f"--{flag}", metavar="COL", help=text)


def repeated_option(flag: str, form: str, text: str) -> Any:
    """An option that may be given several times."""
    return click.option(f"--{flag}", metavar=form, multiple=True, help=f"{text} May be repeated.")


name_option = click.option("--name", required=True, help="The product's name. Loading it again makes a new version.")
survey_option = click.option("--survey", required=True, help="The survey's name.")
crs_option = click.option(
    "--crs", help="The CRS of the coordinates. By default the file's own, or else the database's."
)
own_crs_option = click.option("--crs", help="The file's CRS, if it has none or a wrong one.")
anywhere_option = click.option(
    "--anywhere", is_flag=True, help="Accept positions outside the area of the database's CRS."
)
replace_option = click.option(
    "--replace", is_flag=True, help="Replace stored values that differ. The old ones stay in the history."
)
revision_options = options(
    dry_run_option, click.option("--reason", metavar="TEXT", help="Why it is loaded. This is stored with the revision.")
)
skip_option = click.option(
    "--skip-invalid", is_flag=True, help="Load the good rows, and write the others to FILE.rejected.csv."
)
value_option = repeated_option("value", "PROPERTY=COL[:UNIT]", "A column of values.")
label_option = repeated_option("label", "NAME=COL", "A column of text to keep.")
depth_options = options(
    column_option("top", "The depth of the layer's top; litter is negative."),
    column_option("bottom", "The depth of its bottom; empty if it was not reached."),
    click.option("--depth-unit", metavar="UNIT", help="The unit of the depths. By default the file's own, or else cm."),
)
reading_options = options(
    click.option(
        "--sheet", "--layer", "sheet", metavar="NAME", help="The sheet of a workbook, or the layer of a GIS file."
    ),
    click.option("--encoding", help="The text encoding, such as cp1250."),
    click.option("--separator", help="The character between cells, or tab."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    repeated_option("missing", "TEXT", "A code that means a missing value, such as -9999."),
    repeated_option("accept", "NUMBER", "A real value that looks like a missing-value code, such as 999."),
)
site_options = options(
    click.option("--survey", help="The survey's name. By default the file's column 'survey'."),
    column_option("id", "The site's id. Without one, or with '', a site is known by its position."),
    column_option("x", "The easting or longitude. DEG+MIN+SEC names an angle in three columns."),
    column_option("y", "The northing or latitude."),
    crs_option,
    column_option("zone", "Each row's UTM zone, such as 31N. --crs then gives only the datum."),
    anywhere_option,
    column_option("accuracy", "The position's accuracy in metres."),
    click.option("--date", metavar="COL|DATE", help="The date, month or year; or one for all rows, such as 2018-05."),
    column_option("month", "The month, if --date holds just the year."),
    column_option("day", "The day of the month."),
    click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 03/04/2018."),
    click.option("--century", type=click.Choice([1800, 1900, 2000]), help="How to read years of two digits."),
    click.option(
        "--date-span", type=click.Choice(["start", "end"]), help="Which year to store for a span such as 2017-2018."
    ),
    label_option,
    column_option("soil-code", "The soil classification code."),
    column_option("stratum", "The site's stratum in a sampling design."),
    column_option("primary-unit", "Its primary unit within the stratum."),
    click.option("--plan", metavar="JOB[@VERSION]", help="The sample job whose points these are, joined by id."),
    column_option("outcome", "What became of a planned point: sampled, refused or not soil."),
)
measurement_options = options(
    depth_options,
    click.option("--depth", metavar="COL|RANGE", help="Depth ranges such as 0-30 or 100+; or one for all rows."),
    column_option("share", "The share of each part of a composite horizon, such as B/C."),
    value_option,
    repeated_option("analyte", "PROPERTY=NAME[:UNIT]", "The property of an analyte, in a sheet with a row per result."),
    column_option("analyte-column", "The analyte's name, in a sheet with a row per result."),
    column_option("result-column", "The result, in such a sheet."),
    column_option("unit-column", "The unit of each row's value."),
    column_option("qualifier-column", "The qualifier of each row's value, such as < or ND."),
    repeated_option(
        "detection-limit",
        "[PROPERTY=]LIMIT[:UNIT]",
        "The detection limit for ND, <LOD or trace, or a column of limits.",
    ),
    repeated_option("ignore", "NAME", "An analyte to leave out, or a column not to recognise automatically."),
    repeated_option("sd", "PROPERTY=COL", "A column of standard deviations, in the unit of the values."),
    repeated_option("method", "PROPERTY=TEXT", "The lab method of a property."),
    column_option("lab-method", "The lab method of each row."),
    column_option("replicate", "The replicate's number."),
    click.option("--replicates", is_flag=True, help="Keep rows that repeat an id, date and depth, as replicates."),
    click.option(
        "--above-when", metavar="COL=TEXT,...", help="A depth or thickness is a lower limit where COL mentions TEXT."
    ),
    column_option("aliquot", "The id of a stored aliquot."),
    column_option("storage", "Where the aliquot is stored."),
)
handling_options = options(
    reading_options,
    click.option("--mapping", metavar="NAME", help="Start from a saved mapping of columns."),
    click.option("--save-mapping", metavar="NAME", help="Save this load's mapping for the next sheets."),
    revision_options,
    skip_option,
    replace_option,
)
