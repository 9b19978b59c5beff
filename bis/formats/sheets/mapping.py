"""The options that name the columns of a field sheet, and the titles by which columns are found automatically."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bis.formats.declarations import Control, column, declarations, option, repeated, switch
from bis.formats.read_options import ReadOptions

LABEL_PREFIX = "label:"
PLAN_COLUMN = "plan"
"""In a field sheet, the column that names the sampling plan and its version."""
_SAMPLED = ("sampling", "sample", "sampled", "survey", "collection", "collected", "observation")
OBVIOUS = {
    "id": ("site", "site_id", "id"),
    "date": ("observed_on", "date", *(f"{word}_date" for word in _SAMPLED), *(f"date_{word}" for word in _SAMPLED)),
    "year": ("year", "yr", "jaar", "jahr", *(f"{word}_year" for word in _SAMPLED), "year_sampled"),
    "month": ("month", "maand", "monat"),
    "day": ("day", "dag"),
    "top": ("top_cm", "top", "top_depth", "upper_depth"),
    "bottom": ("bottom_cm", "bottom", "bottom_depth", "lower_depth"),
    "depth": ("depth", "depth_range", "depth_interval", "sample_depth", "sampling_depth", "soil_depth", "depths",
              "layer", "interval", "diepte", "tiefe", "profondeur"),
    "depth_units": ("depth_unit", "depth_units"),
    "accuracy": ("accuracy_m",),
    "share": ("share", "proportion", "percentage", "percent", "pct", "part_share",
              "component_share", "volume_percentage", "aandeel"),
    "analyte_column": ("property", "analyte", "parameter", "determinand", "determinant", "analyte_name",
                       "property_name", "parameter_name", "characteristic_name", "soil_property", "attribute",
                       "variable", "constituent", "test", "test_name", "analysis", "compound", "element"),
    "result_column": ("value_avg", "value", "result", "result_value", "result_measure_value", "concentration",
                      "measurement", "reading", "waarde", "resultaat", "wert", "messwert"),
    **{name: (name,) for name in ("designation", "texture", "peat_type", "is_peat", "parts", "soil_code", "aliquot")},
    **{name: (name,) for name in ("storage", "stratum", "primary_unit", "outcome", "lab_method", "replicate")},
}  # fmt: skip
"""Exports and the template use the first name of each role."""
OTHER_IDS = ("profile_id", "profile", "prof_id", "point_id", "point", "borehole", "borehole_id", "location_id",
             "plot_id", "plot", "core_id", "core", "station", "location", "sample_id", "sample", "name")  # fmt: skip
"""These titles are taken for the id only when a load needs an id and has no other."""
DEPTH_PAIRS = (
    *((f"depth_{top}", f"depth_{bottom}") for top, bottom in (("top", "bottom"), ("from", "to"), ("upper", "lower"))),
    *((f"{top}_depth", f"{bottom}_depth") for top, bottom in (("from", "to"), ("start", "end"), ("min", "max"))),
    *(("from", "to"), ("top", "base"), ("top", "bot"), ("ztop", "zbottom"), ("hzdept", "hzdepb"), ("uhdicm", "lhdicm")),
    *(("depth_min", "depth_max"), ("upper_boundary", "lower_boundary"), ("van", "tot"), ("von", "bis")),
)
_IN_DEGREES = (("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("lng", "lat"))
COORDINATES = (("x", "y"), ("easting", "northing"), *_IN_DEGREES)
_AXES = ("x", "y")
_OF_SOME_SHEETS = ("depth", "share", "analyte_column", "result_column")  # their titles are common words as well


@dataclass(frozen=True)
class Mapping(ReadOptions):
    """Which column of a sheet means what.

    For a column, None means that it is found automatically, and '' means that there is no such column.
    """

    id: str | None = column("The site's id. Without one, or with '', a site is known by its position.", "Site id")
    x: str | None = column("The easting or longitude. DEG+MIN+SEC names an angle in three columns.", "x or longitude")
    y: str | None = column("The northing or latitude.", "y or latitude")
    crs: str | None = option(
        "The CRS of the coordinates. By default the file's own, or else the database's.",
        control=Control("CRS of the positions", "An EPSG code. GPS degrees are EPSG:4326.", is_usual=True),
    )
    zone: str | None = column("Each row's UTM zone, such as 31N. --crs then gives only the datum.", "UTM zone")
    accuracy: str | None = column("The position's accuracy in metres.", "Accuracy of the position")
    anywhere: bool = switch(
        "Accept positions outside the area of the database's CRS.",
        control=Control("Allow positions outside the usual area"),
    )
    date: str | None = column(
        "The date, month or year; or one for all rows, such as 2018-05.",
        "Date or year",
        metavar="COL|DATE",
        control=Control("Date of all rows", "If no column has it: 2024, 2024-05 or 2024-05-14.", is_usual=True),
    )
    month: str | None = column("The month, if --date holds just the year.", "Month")
    day: str | None = column("The day of the month.", "Day")
    top: str | None = column("The depth of the layer's top; litter is negative.", "Top depth")
    bottom: str | None = column("The depth of its bottom; empty if it was not reached.", "Bottom depth")
    depth: str | None = column(
        "Depth ranges such as 0-30 or 100+; or one for all rows.",
        "Depth range",
        metavar="COL|RANGE",
        control=Control("Depth of all rows", "If no column has it: 0-30.", is_usual=True),
    )
    depth_unit: str | None = option(
        "The unit of the depths. By default the file's own, or else cm.",
        metavar="UNIT",
        control=Control("Unit of the depths", choices={unit: unit for unit in ("cm", "mm", "m", "in", "ft")}),
    )
    value: tuple[str, ...] = repeated("PROPERTY=COL[:UNIT]", "A column of values.")
    analyte: tuple[str, ...] = repeated(
        "PROPERTY=NAME[:UNIT]", "The property of an analyte, in a sheet with a row per result."
    )
    analyte_column: str | None = column("The analyte's name, in a sheet with a row per result.", "Name of the analyte")
    result_column: str | None = column("The result, in such a sheet.", "Result of the analyte")
    unit_column: str | None = column("The unit of each row's value.", "Unit of the result")
    qualifier_column: str | None = column(
        "The qualifier of each row's value, such as < or ND.", "Qualifier of the result"
    )
    detection_limit: tuple[str, ...] = repeated(
        "[PROPERTY=]LIMIT[:UNIT]",
        "The detection limit for ND, <LOD or trace, or a column of limits.",
        control=Control("Detection limits", "Such as zinc=0.5; lead=2"),
    )
    ignore: tuple[str, ...] = repeated("NAME", "An analyte to leave out, or a column not to recognise automatically.")
    sd: tuple[str, ...] = repeated(
        "PROPERTY=COL",
        "A column of standard deviations, in the unit of the values.",
        control=Control("Standard deviations", "The property and its column, such as clay=clay_sd"),
    )
    method: tuple[str, ...] = repeated(
        "PROPERTY=TEXT", "The lab method of a property.", control=Control("Lab methods", "Such as clay=pipette")
    )
    lab_method: str | None = column("The lab method of each row.", "Lab method")
    replicate: str | None = column("The replicate's number.", "Replicate number")
    replicates: bool = switch(
        "Keep rows that repeat an id, date and depth, as replicates.",
        control=Control("Keep repeated rows as replicates"),
    )
    above_when: str | None = option(
        "A depth or thickness is a lower limit where COL mentions TEXT.",
        metavar="COL=TEXT,...",
        control=Control("Rows that are lower limits", "A column and its text, such as reached_base=no"),
    )
    label: tuple[str, ...] = repeated("NAME=COL", "A column of text to keep.")
    stratum: str | None = column("The site's stratum in a sampling design.", "Stratum")
    primary_unit: str | None = column("Its primary unit within the stratum.", "Primary unit")
    outcome: str | None = column(
        "What became of a planned point: sampled, refused or not soil.", "Outcome of the visit"
    )
    soil_code: str | None = column("The soil classification code.", "Soil code")
    designation: str | None = column("The horizon's designation.", "Horizon name")
    texture: str | None = column("Its texture or lithology.", "Texture")
    peat_type: str | None = column(
        "Its kind of peat. Without --peat-when, a horizon that has one is peat.", "Peat type"
    )
    peat_when: str | None = option(
        "A horizon is peat where COL is one of these.",
        metavar="COL=TEXT,...",
        control=Control("Rows that are peat", "A column and its text, such as material=peat"),
    )
    share: str | None = column("The share of each part of a composite horizon, such as B/C.", "Share of the layer")
    aliquot: str | None = column("The id of a stored aliquot.", "Sample label")
    storage: str | None = column("Where the aliquot is stored.", "Place of storage")
    horizon_sheet: str | None = option(
        "The sheet or layer of the horizons.", metavar="NAME", control=Control("Sheet of the horizons")
    )

    def wanted(self, properties: Sequence[str] = (), roles: Sequence[str] | None = None) -> list[str]:
        """Titles that the header is likely to hold: those of some `roles`, or else of all roles and of the values."""
        titles: list[str] = []
        for role in roles or (*_AXES, *(role for role in OBVIOUS if role not in _OF_SOME_SHEETS)):
            titles += self._titles_of(role)
        if roles is None:
            for pair in self.value:
                title = pair.partition("=")[2]
                titles += [title, title.rpartition(":")[0]]  # what follows a colon may be a unit, or part of the title
            if not self.value:
                titles += [*properties, "property", "analyte", "parameter", "value", "result"]
        return [title for title in titles if title]

    def _titles_of(self, role: str) -> Sequence[str]:
        if named := getattr(self, role, None):
            return [named]
        if role in _AXES:
            return [pair[_AXES.index(role)] for pair in COORDINATES]
        return OBVIOUS[role]

    def chosen(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return {
            name: getattr(self, name)
            for name, declaration in declarations(self).items()
            if getattr(self, name) != declaration.default
        }
