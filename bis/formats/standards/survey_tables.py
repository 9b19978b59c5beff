"""Whole surveys as plain tables, which the exchange formats are written from and read into."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bis.formats.sheets import exported
from bis.formats.sheets.field_data import FieldData, read_field_data
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.soil.properties import Property

SITE = ["survey", "site"]
VISIT = [*SITE, "observed_on"]
DEPTHS = ["top_cm", "bottom_cm"]
DESIGN = ["stratum", "primary_unit", "outcome"]
DELIVERED = ["delivered_x", "delivered_y", "delivered_crs"]
DESCRIPTION = ["designation", "texture", "peat_type", "is_peat", "parts"]
RESULT = ["kind", "value", "lower", "upper", "class", "sd", "replicate", "typed", "typed_unit"]


@dataclass
class SurveyTables:
    """The columns are those of the views in schema `report`, with x and y for `geom`, and a date as text: '2018-04'.

    `sites` also has a column for each label, as an export has. `profiles` has the soil codes.
    """

    srid: int
    surveys: pd.DataFrame
    sites: pd.DataFrame
    profiles: pd.DataFrame
    horizons: pd.DataFrame
    observations: pd.DataFrame
    properties: dict[str, Property]
    descriptions: dict[str, str] = field(default_factory=dict)
    strata: pd.DataFrame = field(default_factory=pd.DataFrame)
    aliquots: pd.DataFrame = field(default_factory=pd.DataFrame)

    def parts(self, file: str, properties: dict[str, Property], srid: int) -> dict[str, FieldData]:
        """The parts of a load, by what they hold. Each is read as an exported sheet is, and so gets the same checks."""
        mapping = Mapping(crs=f"EPSG:{self.srid}", anywhere=self.srid == srid, decimal=".", depth_unit="cm")

        def read(what: str, frame: pd.DataFrame, export: str) -> FieldData:
            table = Table.of(f"{file} ({what})", exported.with_quotes(_as_texts(frame)))
            table.export = export
            return read_field_data([table], mapping, None, properties, srid, what == "horizons")

        parts = {"sites": read("sites", self.sites.drop(columns=DELIVERED, errors="ignore"), "sites")}
        sites = parts["sites"].sites
        for column in self.sites.filter(DELIVERED).columns:
            sites[column] = self.sites[column].to_numpy()[sites.row]
        for what, frame, export in (
            ("profiles", self.profiles.dropna(subset="soil_code"), "sites"),
            ("horizons", self.horizons, "horizons"),
            ("aliquots", self.aliquots, "sites"),
        ):
            if len(frame):
                parts[what] = read(what, frame, export)
        rows = self.observations
        if not len(rows):
            return parts
        units = rows.property.map({name: measured.unit or None for name, measured in self.properties.items()})
        results = rows[[*VISIT, *DEPTHS, "property", "sd", "lab_method", "replicate", *rows.filter(exported.ANALYSIS)]]
        parts["results"] = read("results", results.assign(value=_written(rows), unit=units), "observations")
        if "typed" in rows:
            for frame in parts["results"].observations:
                frame["typed"] = rows.typed.to_numpy()[frame.row]
                frame["typed_unit"] = rows.typed_unit.fillna(units).to_numpy()[frame.row]
        return parts


def _as_texts(frame: pd.DataFrame) -> pd.DataFrame:
    numbers = frame.select_dtypes("float").map(repr, na_action="ignore")
    return frame.assign(**numbers).astype("str")


def _written(rows: pd.DataFrame) -> pd.Series:
    """Each result as a sheet has it: 12, 40 to 80, >120, <0.5 or a class."""
    value, lower, upper = (cells for _, cells in _as_texts(rows[["value", "lower", "upper"]]).items())
    forms = [rows["class"].astype("str"), value, lower + " to " + upper, ">" + lower, "<" + upper]
    return pd.Series(np.select([form.notna() for form in forms], forms, ""), rows.index, "str")
