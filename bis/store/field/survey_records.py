"""Surveys as a whole: their titles, owners, licences and citations, and all their data at once."""

from collections.abc import Mapping

import pandas as pd

from bis.errors import BisError
from bis.formats.standards.survey_tables import SurveyTables
from bis.soil.credits import FIELDS, Credit
from bis.store.bulk import copy_out
from bis.store.database import Database, Rows
from bis.store.field.field_records import check_surveys, field_table
from bis.store.field.property_records import all_properties, descriptions
from bis.store.revisions import Revision, revising

_OF_SURVEY = "%(survey)s::text IS NULL OR survey = %(survey)s"
_VISIT = "survey, site, bis.shown_date(observed_on, date_precision)"
_TYPES = {
    **dict.fromkeys(("top_cm", "bottom_cm", "value", "lower", "upper", "sd", "area_ha"), "double"),
    **dict.fromkeys(("delivered_x", "delivered_y"), "double"),
    **dict.fromkeys(("is_peat", "is_probability_sample"), "bool"),
    "replicate": "int32",
}


def survey_list(database: Database) -> Rows:
    """A row for each survey, with its number of sites and its description."""
    query = "SELECT survey, sites, title, owner, licence, citation FROM report.survey ORDER BY survey"
    return Rows.of(database.execute(query))


def survey_credits(database: Database, survey: str | None = None) -> list[Credit]:
    """The credit of one survey, or of all."""
    query = f"SELECT survey, title, owner, licence, citation FROM report.survey WHERE {_OF_SURVEY} ORDER BY survey"
    return [Credit(*row) for row in database.rows(query, {"survey": survey})]


def product_credits(database: Database, reference: str) -> list[Credit]:
    """The credits of the surveys behind NAME or NAME@VERSION."""
    return [Credit(*row) for row in database.rows("SELECT * FROM report.credits(%s)", [reference])]


def describe_survey(database: Database, survey: str, given: Mapping[str, str | None], reason: str | None) -> Revision:
    """Set the fields that are not None. An empty text removes one."""
    if all(given[name] is None for name in FIELDS):
        raise BisError("Say what to set, with --title, --owner, --licence or --citation.")
    with revising(database, f"Described the survey {survey}", reason=reason) as revision:
        check_surveys(database, [survey])
        _update(database, survey, given)
    return revision


def _update(database: Database, survey: str, given: Mapping[str, str | None]) -> None:
    update = """
        UPDATE bis.survey
        SET title = nullif(btrim(coalesce(%(title)s, title)), ''),
            owner = nullif(btrim(coalesce(%(owner)s, owner)), ''),
            licence = nullif(btrim(coalesce(%(licence)s, licence)), ''),
            citation = nullif(btrim(coalesce(%(citation)s, citation)), '')
        WHERE name = %(survey)s"""
    database.execute(update, dict(given) | {"survey": survey})


def store_credit(database: Database, credit: Credit, replace: bool) -> list[str]:
    """Fill in a survey's description, in the open revision. Warnings name what differs and was kept."""
    notes = []
    for stored in survey_credits(database, credit.survey):
        pairs = {name: (getattr(credit, name), getattr(stored, name)) for name in FIELDS}
        kept = [name for name, (new, old) in pairs.items() if new and old and new != old and not replace]
        _update(database, credit.survey, {name: None if name in kept else new for name, (new, _) in pairs.items()})
        notes += [
            f"Warning: the {name} of {credit.survey} is '{pairs[name][0]}' here. '{pairs[name][1]}' was kept."
            for name in kept
        ]
    return notes


def survey_tables(database: Database, survey: str | None) -> SurveyTables:
    """All the data of one survey, or of all."""

    def rows(view: str, columns: str, order: str, dated: bool = True) -> pd.DataFrame:
        names = [*(["survey", "site", "observed_on"] if dated else []), *columns.split(", ")]
        query = f"""
            SELECT {f"{_VISIT}, " * dated}{columns}
            FROM report.{view}
            WHERE {_OF_SURVEY}
            ORDER BY survey, {order}"""
        frame = copy_out(database, query, {"survey": survey}, {name: _TYPES.get(name, "string") for name in names})
        return frame.astype({name: "boolean" for name in names if _TYPES.get(name) == "bool"})

    sites = field_table(database, "sites", survey).sort_values(["survey", "site"])
    if not len(sites):
        raise BisError("There are no sites to export. Load some first.")
    sites = sites.merge(rows("site", "survey, site, delivered_x, delivered_y, delivered_crs", "site", False))
    layer, order = "top_cm, bottom_cm", "site, observed_on, top_cm, bottom_cm"
    result = "property, lab_method, kind, value, lower, upper, class, sd, replicate, typed, typed_unit"
    observations = rows("observation", f"{layer}, {result}", f"{order}, property, lab_method, replicate")
    used = set(observations.property.unique())
    return SurveyTables(
        database.srid,
        rows("survey", "survey, title, owner, licence, citation, is_probability_sample", "1", False),
        sites,
        rows("profile", "soil_code", "site, observed_on"),
        rows("horizon", f"{layer}, designation, texture, peat_type, is_peat, parts", order),
        observations,
        {name: each for name, each in all_properties(database).items() if name in used},
        descriptions(database),
        rows("stratum", "survey, stratum, area_ha, stratum_group", "stratum", False),
        rows("aliquot", f"{layer}, aliquot, storage", "site, aliquot"),
    )
