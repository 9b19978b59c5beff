"""Surveys as a GeoPackage of related tables, after the concepts of ISO 28258. sql/geopackage has the tables."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from bis.errors import BisError, listing
from bis.formats.gis.geopackages import check_written, failing_like_a_file
from bis.formats.gis.positions import parse_crs
from bis.formats.sheets.exported import ANALYSIS
from bis.formats.sheets.mapping import LABEL_PREFIX
from bis.formats.standards.survey_tables import (
    DELIVERED,
    DEPTHS,
    DESCRIPTION,
    DESIGN,
    RESULT,
    SITE,
    VISIT,
    SurveyTables,
)
from bis.shipped import shipped
from bis.soil.properties import Property

_TABLES = (
    *("project", "stratum", "site", "site_label", "plot", "profile", "element", "specimen"),
    *("property", "code_list", "observation", "result"),
)
_OF_ISO = {
    "top_cm": "upper_depth_cm",
    "bottom_cm": "lower_depth_cm",
    "lab_method": "procedure",
    "analysed_on": "result_time",
}
_BOUNDS = ["unit", "minimum", "maximum", "scale", "whole_profile"]


def _numbered(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    return frame.reset_index(drop=True).assign(**{f"{name}_id": pd.array(range(1, len(frame) + 1), "Int64")})


def _linked(frame: pd.DataFrame, parent: pd.DataFrame, key: list[str], *ids: str) -> pd.DataFrame:
    """The rows with the ids of the parent's row that has the same `key`."""
    return frame.merge(parent[[*key, *ids]], "left", key, validate="many_to_one")


def _related(surveys: SurveyTables) -> dict[str, pd.DataFrame]:
    """Each table, with the columns that the GeoPackage has among others."""
    project = _numbered(surveys.surveys.assign(name=surveys.surveys.survey), "project")
    site = _numbered(_linked(surveys.sites.assign(code=surveys.sites.site), project, ["survey"], "project_id"), "site")
    site["plot_id"] = site.site_id
    labels = site.set_index("site_id").filter(regex=f"^{LABEL_PREFIX}")
    labels = labels.melt(var_name="name", value_name="text", ignore_index=False).dropna().reset_index()
    samples = pd.concat([rows[[*VISIT, *DEPTHS]] for rows in (surveys.observations, surveys.aliquots)])
    visits = pd.concat([surveys.profiles, samples[VISIT]]).drop_duplicates(VISIT).sort_values(VISIT)
    profile = _numbered(_linked(visits, site, SITE, "plot_id"), "profile")
    layers = pd.concat([surveys.horizons.assign(type="horizon"), samples.dropna(subset="top_cm").assign(type="layer")])
    layers = _linked(layers.drop_duplicates([*VISIT, *DEPTHS]), profile, VISIT, "profile_id")
    element = _numbered(layers.sort_values(["profile_id", *DEPTHS]), "element")
    measured = pd.DataFrame(map(vars, surveys.properties.values()), columns=["name", *_BOUNDS, "classes"])
    measured = _numbered(measured.assign(property=measured.name.astype("str")), "property")
    codes = measured.explode("classes").dropna(subset="classes")
    procedures = (
        surveys.observations[["property", "lab_method"]].drop_duplicates().sort_values(["property", "lab_method"])
    )
    observation = _numbered(_linked(procedures, measured, ["property"], "property_id"), "observation")

    def placed(rows: pd.DataFrame) -> pd.DataFrame:
        return _linked(_linked(rows, profile, VISIT, "profile_id"), element, [*VISIT, *DEPTHS], "element_id")

    specimen = _numbered(placed(surveys.aliquots.assign(code=surveys.aliquots.aliquot)), "specimen")
    result = _linked(placed(surveys.observations), observation, ["property", "lab_method"], "observation_id")
    return {
        "project": project,
        "stratum": _linked(surveys.strata.assign(name=surveys.strata.stratum), project, ["survey"], "project_id"),
        "site": site,
        "site_label": labels.assign(name=labels.name.astype("str").str.removeprefix(LABEL_PREFIX)),
        "plot": site.assign(geometry=shapely.to_wkb(shapely.points(site[["x", "y"]].to_numpy(float)))),
        "profile": profile,
        "element": element,
        "specimen": specimen,
        "property": measured.assign(
            description=measured.name.map(surveys.descriptions), unit=measured.unit.replace("", None)
        ),
        "code_list": codes.assign(code=codes.classes, position=codes.groupby("name").cumcount() + 1),
        "observation": observation,
        "result": _linked(result, specimen, ["survey", "aliquot"], "specimen_id"),
    }


def write_package(surveys: SurveyTables, path: Path) -> None:
    """Write the GeoPackage. Each table numbers its rows from 1, in the order in which they are added."""
    spatial = {"geometry_name": "geometry", "geometry_type": "Point", "crs": f"EPSG:{surveys.srid}"}
    with failing_like_a_file():
        options = {"dataset_options": {"VERSION": "1.2"}, "layer_options": {"FID": "plot_id"}}
        empty = pa.table({"geometry": pa.array([], pa.binary())})
        pyogrio.write_arrow(empty, path, layer="plot", driver="GPKG", **options, **spatial)
        with closing(sqlite3.connect(path)) as package:
            package.executescript((shipped("sql") / "geopackage/iso28258.sql").read_text(encoding="utf-8"))
        for name, frame in _related(surveys).items():
            frame = frame.rename(columns=_OF_ISO)
            titles = list(pyogrio.read_info(path, name)["fields"])
            geometry_options = {}
            if name == "plot":
                titles.append("geometry")
                geometry_options = spatial
            rows = pa.Table.from_pandas(frame[titles].dropna(axis=1, how="all"), preserve_index=False)
            if len(frame):
                pyogrio.write_arrow(rows, path, layer=name, driver="GPKG", append=True, **geometry_options)
            check_written(path, name, len(frame))


def is_package(path: Path) -> bool:
    """Whether a file has the tables that `write_package` writes."""
    try:
        return (
            path.suffix.lower() == ".gpkg" and path.is_file() and set(_TABLES) <= set(pyogrio.list_layers(path)[:, 0])
        )
    except DataSourceError:
        return False


def read_package(path: Path) -> SurveyTables:
    """Read a GeoPackage that `write_package` wrote. A row that refers to one which is not there is refused."""
    try:
        tables = {name: _read_table(path, name) for name in _TABLES}
        return _joined(path, tables)
    except (KeyError, AttributeError, DataLayerError, DataSourceError) as error:
        raise BisError(f"{path.name} is damaged, or lacks a column ({error}).", "Export it again.") from error


def _read_table(path: Path, name: str) -> pd.DataFrame:
    about, rows = pyogrio.read_arrow(path, name, return_fids=True)
    if name == "plot":
        shapes = shapely.from_wkb(rows[about["geometry_name"]].to_numpy(zero_copy_only=False))
        rows = rows.drop_columns(about["geometry_name"])
        rows = rows.append_column("x", [shapely.get_x(shapes)]).append_column("y", [shapely.get_y(shapes)])
    frame = rows.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}.get)
    return frame.rename(columns={title: column for column, title in _OF_ISO.items()}).set_index(f"{name}_id")


def _joined(path: Path, tables: dict[str, pd.DataFrame]) -> SurveyTables:
    def join(name: str, parent: str, columns: list[str]) -> pd.DataFrame:
        links = tables[name][f"{parent}_id"]
        is_lost = ~links.isin(tables[parent].index)
        if parent in ("element", "specimen"):  # what holds for the whole profile has neither
            is_lost &= links.notna()
        lost = links.index[is_lost]
        if len(lost):
            raise BisError(
                f"In {path.name}, the {name} with id {listing(lost, 5)} refers to a {parent} that is not there.",
                f"Correct its {parent}_id, or remove it.",
            )
        tables[name] = tables[name].join(tables[parent][columns], f"{parent}_id")
        return tables[name]

    for name, columns in {
        "project": {"name": "survey"},
        "site": {"code": "site"},
        "specimen": {"code": "aliquot"},
    }.items():
        tables[name] = tables[name].rename(columns=columns)
    tables["property"]["property"] = tables["property"].name
    join("site", "project", ["survey"])
    labels = join("site_label", "site", []).pivot_table("text", "site_id", "name", aggfunc="last")
    sites = join("plot", "site", [*SITE, *DESIGN]).join(labels.add_prefix(LABEL_PREFIX), "site_id")
    nowhere = tables["site"].site[~tables["site"].index.isin(sites.site_id)]
    if len(nowhere):
        raise BisError(f"In {path.name}, the site {listing(nowhere, 5)} has no plot.", "Add its plot, or remove it.")
    profiles = join("profile", "plot", SITE)
    elements = join("element", "profile", VISIT)
    codes = join("code_list", "property", []).sort_values("position").groupby("property_id").code.agg(tuple)
    join("observation", "property", ["property"])
    join("result", "observation", ["property", "lab_method"])
    if "specimen_id" in tables["result"]:
        join("result", "specimen", ["aliquot"])
    for name in ("result", "specimen"):
        join(name, "profile", VISIT)
        join(name, "element", DEPTHS)
    measured = tables["property"].astype(object).replace({np.nan: None, pd.NA: None})
    fields = measured[["name", *_BOUNDS]].fillna({"unit": ""}).to_dict("index")
    properties = {}
    for property_id, row in fields.items():
        keywords = {str(column): cell for column, cell in row.items()}
        properties[row["name"]] = Property(**keywords, classes=codes.get(property_id, ()))
    return SurveyTables(
        parse_crs(pyogrio.read_info(path, "plot")["crs"] or "").to_epsg() or 0,
        tables["project"],
        sites[[*SITE, "x", "y", "accuracy_m", *DESIGN, *DELIVERED, *sites.filter(regex=f"^{LABEL_PREFIX}")]],
        profiles[[*VISIT, "soil_code"]],
        elements.loc[elements.type == "horizon", [*VISIT, *DEPTHS, *DESCRIPTION]],
        tables["result"][[*VISIT, *DEPTHS, "property", "lab_method", *RESULT, *tables["result"].filter(ANALYSIS)]],
        properties,
        {row["name"]: row.description or "" for _, row in measured.iterrows()},
        join("stratum", "project", ["survey"]).rename(columns={"name": "stratum"}),
        tables["specimen"][[*VISIT, *DEPTHS, "aliquot", "storage"]],
    )
