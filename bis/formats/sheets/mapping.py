"""The options that name the columns of a field sheet, and the titles by which columns are found automatically."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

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


@dataclass(frozen=True)
class Mapping(ReadOptions):
    """The options of `bis load points` and `bis load profiles`.

    For a column, None means that it is found automatically, and '' means that there is no such column.
    """

    id: str | None = None
    x: str | None = None
    y: str | None = None
    crs: str | None = None
    zone: str | None = None
    accuracy: str | None = None
    anywhere: bool = False
    date: str | None = None
    month: str | None = None
    day: str | None = None
    top: str | None = None
    bottom: str | None = None
    depth: str | None = None
    depth_unit: str | None = None
    value: tuple[str, ...] = ()
    analyte: tuple[str, ...] = ()
    analyte_column: str | None = None
    result_column: str | None = None
    unit_column: str | None = None
    qualifier_column: str | None = None
    detection_limit: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    sd: tuple[str, ...] = ()
    method: tuple[str, ...] = ()
    lab_method: str | None = None
    replicate: str | None = None
    replicates: bool = False
    above_when: str | None = None
    label: tuple[str, ...] = ()
    stratum: str | None = None
    primary_unit: str | None = None
    outcome: str | None = None
    soil_code: str | None = None
    designation: str | None = None
    texture: str | None = None
    peat_type: str | None = None
    peat_when: str | None = None
    share: str | None = None
    aliquot: str | None = None
    storage: str | None = None
    horizon_sheet: str | None = None

    def wanted(self, properties: Sequence[str] = (), roles: Sequence[str] | None = None) -> list[str]:
        """Names that the header is likely to hold."""
        names: list[str] = []
        for role in roles or ("x", "y", *(OBVIOUS.keys() - {"depth", "share", "analyte_column", "result_column"})):
            given = getattr(self, role, None)
            axis = {"x": 0, "y": 1}.get(role)
            names += [given] if given else OBVIOUS[role] if axis is None else [pair[axis] for pair in COORDINATES]
        if roles is None:
            for text in self.value:
                column = text.partition("=")[2]
                names += [column, column.rpartition(":")[0]]
            names += [] if self.value else [*properties, "property", "analyte", "parameter", "value", "result"]
        return [name for name in names if name]

    def chosen(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        defaults = {each.name: each.default for each in fields(self)}
        return {name: getattr(self, name) for name, default in defaults.items() if getattr(self, name) != default}
