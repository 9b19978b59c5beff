"""The options that name the columns of a field sheet, and the titles that need no option."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bis.formats.declarations import Control, column, declarations, option, repeated, switch
from bis.formats.finder.role_titles import USUAL_TITLES
from bis.formats.read_options import ReadOptions

LABEL_PREFIX = "label:"
PLAN_COLUMN = "plan"
"""In a field sheet, the column that names the sampling plan and its version."""
OBVIOUS = {
    **USUAL_TITLES,
    "depth_units": ("depth_unit", "depth_units"),
    "accuracy": ("accuracy_m",),
    "share": ("share", "proportion", "percentage", "percent", "pct", "part_share",
              "component_share", "volume_percentage", "aandeel"),
    "analyte_column": ("property", "analyte", "parameter", "determinand", "determinant", "analyte_name",
                       "property_name", "parameter_name", "characteristic_name", "soil_property", "attribute",
                       "variable", "constituent", "test", "test_name", "analysis", "compound", "element"),
    "result_column": ("value_avg", "value", "result", "result_value", "result_measure_value", "concentration",
                      "measurement", "reading", "waarde", "resultaat", "wert", "messwert"),
    **{name: (name,) for name in ("texture", "peat_type", "is_peat", "parts", "soil_code", "aliquot")},
    **{name: (name,) for name in ("storage", "stratum", "primary_unit", "outcome", "lab_method", "replicate")},
    "analysed_on": ("analysed_on",),
    "lab": ("lab", "laboratory", "lab_name", "laboratory_name", "laboratorium", "labor", "laboratoire", "laboratorio"),
    "lab_batch": ("lab_batch", "batch", "batch_id", "batch_no", "batch_no.", "batch_nr", "batch_number", "batch_code",
                  "lab_batch_id", "analytical_batch", "analysis_batch", "batchnummer"),
}  # fmt: skip
"""By role. The roles that the finder does not judge have only these titles. Exports and the template use the first."""
_OF_SOME_SHEETS = ("depth", "share", "analyte_column", "result_column", "lab", "lab_batch")
"""Their titles are common words as well, which may stand above the header."""


@dataclass(frozen=True)
class Mapping(ReadOptions):
    """Which column of a sheet means what.

    For a column, None means that it is found automatically, and '' means that there is no such column.
    """

    id: str | None = column(
        "The site's id, or A+B for one in two columns. Without one, or with '', a site is known by its position.",
        "Site id",
    )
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
        "The date, month or year; or one for all rows, such as 2018-05 or undated.",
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
    depth_name: tuple[str, ...] = repeated(
        "NAME=RANGE",
        "The range of a depth that is given by a name, such as Topsoil=0-20.",
        control=Control("Ranges of named depths", "Such as Topsoil=0-20; Subsoil=20-50"),
    )
    negative_depths: str | None = option(
        "What lies at a depth of -10: litter above the surface, or soil below it. By default the file shows which.",
        choices=("litter", "soil"),
        control=Control("Negative depths", choices={"litter": "Litter, above the surface", "soil": "Soil, below it"}),
    )
    value: tuple[str, ...] = repeated(
        "PROPERTY=COL[:UNIT]", "A column of values. HUE+VALUE+CHROMA names a colour's three."
    )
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
        "A depth or thickness is a lower limit where COL mentions TEXT, or is \"TEXT\". With '', no remark makes one.",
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
    aliquot: str | None = column("The sample's number, as it stands on the bag.", "Sample number")
    analysed_on: str | None = column(
        "The date of analysis; or one for all rows.",
        "Date of analysis",
        metavar="COL|DATE",
        control=Control("Date of analysis of all rows", "If no column has it: 2024-05-14."),
    )
    lab: str | None = column(
        "The lab; or its name for all rows.", "Lab", metavar="COL|NAME", control=Control("Lab of all rows")
    )
    lab_batch: str | None = column(
        "The lab's batch; or one for all rows.", "Lab batch", metavar="COL|NAME", control=Control("Batch of all rows")
    )
    leave_out: tuple[str, ...] = repeated(
        "NAME",
        "A blank or a standard of the lab, by its name or by a pattern such as 'BLANK*'.",
        control=Control("Blanks and standards", "Their names, such as BLANK*; ISE 921", is_usual=True),
    )
    storage: str | None = column("Where the aliquot is stored.", "Place of storage")
    horizon_sheet: str | None = option(
        "The sheet or layer of the horizons.", metavar="NAME", control=Control("Sheet of the horizons")
    )

    def wanted(self, properties: Sequence[str] = (), roles: Sequence[str] | None = None) -> list[str]:
        """Titles that the header is likely to hold: those of some `roles`, or else of all roles and of the values."""
        titles: list[str] = []
        for role in roles or [role for role in OBVIOUS if role not in _OF_SOME_SHEETS]:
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
            return list(dict.fromkeys([named, *named.split("+")]))
        return OBVIOUS[role]

    def chosen(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return {
            name: getattr(self, name)
            for name, declaration in declarations(self).items()
            if getattr(self, name) != declaration.default
        }
