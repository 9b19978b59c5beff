"""Surveys as a whole: their titles, owners, licences and citations, and all their data at once."""

from collections.abc import Mapping

import pandas as pd

from bis.errors import BisError
from bis.formats.standards.survey_tables import SurveyTables
from bis.messages import Note, Option, joined
from bis.soil.credits import FIELDS, Credit
from bis.store.bulk import copy_out
from bis.store.database import Database, Rows
from bis.store.field.field_records import check_surveys, field_table
from bis.store.field.property_records import all_properties, descriptions
from bis.store.revisions import Revision, revising

_OF_SURVEY = "%(survey)s::text IS NULL OR survey = %(survey)s"
_TYPES = {
    **dict.fromkeys(("top_cm", "bottom_cm", "value", "lower", "upper", "sd", "area_ha"), "double"),
    **dict.fromkeys(("delivered_x", "delivered_y"), "double"),
    **dict.fromkeys(("is_peat", "is_probability_sample"), "bool"),
    "replicate": "int32",
}
_AS_TEXT = {
    "observed_on": "bis.shown_date(observed_on, date_precision)",
    "analysed_on": "bis.shown_date(analysed_on, 'day')",
}


def survey_list(database: Database) -> Rows:
    """A row for each survey, with its number of sites and its description."""
    query = "SELECT survey, sites, title, owner, licence, citation FROM report.survey ORDER BY survey"
    return Rows.of(database.execute(query))


def survey_credits(database: Database, survey: str | None = None) -> list[Credit]:
    """The credit of one survey, or of all."""
    query = f"SELECT survey, title, owner, licence, citation FROM report.survey WHERE {_OF_SURVEY} ORDER BY survey"
    return database.rows_as(Credit, query, {"survey": survey})


def product_credits(database: Database, reference: str) -> list[Credit]:
    """The credits of the surveys behind NAME or NAME@VERSION."""
    return database.rows_as(Credit, "SELECT * FROM report.credits(%s)", [reference])


def describe_survey(database: Database, survey: str, texts: Mapping[str, str | None], reason: str | None) -> Revision:
    """Set the fields that are not None. An empty text removes one."""
    if all(texts[name] is None for name in FIELDS):
        *options, last_option = map(Option, FIELDS)
        raise BisError("Say what to set, with " + joined(", ", options) + " or " + last_option + ".")
    with revising(database, f"Described the survey {survey}", reason=reason) as revision:
        check_surveys(database, [survey])
        _update(database, survey, texts)
    return revision


def _update(database: Database, survey: str, texts: Mapping[str, str | None]) -> None:
    update = """
        UPDATE bis.survey
        SET title = nullif(btrim(coalesce(%(title)s, title)), ''),
            owner = nullif(btrim(coalesce(%(owner)s, owner)), ''),
            licence = nullif(btrim(coalesce(%(licence)s, licence)), ''),
            citation = nullif(btrim(coalesce(%(citation)s, citation)), '')
        WHERE name = %(survey)s"""
    database.execute(update, dict(texts) | {"survey": survey})


def store_credit(database: Database, credit: Credit, replace: bool) -> list[Note]:
    """Fill in a survey's description, in the open revision. Warnings name what differs and was kept."""
    notes = []
    for stored in survey_credits(database, credit.survey):
        texts = {name: getattr(credit, name) for name in FIELDS}
        for name in FIELDS:
            new, old = texts[name], getattr(stored, name)
            if new and old and new != old and not replace:
                texts[name] = None
                notes.append(Note.warning(f"the {name} of {credit.survey} is '{new}' here. '{old}' was kept."))
        _update(database, credit.survey, texts)
    return notes


def survey_tables(database: Database, survey: str | None) -> SurveyTables:
    """All the data of one survey, or of all."""

    def read(view: str, columns: str, order: str) -> pd.DataFrame:
        names = columns.split(", ")
        query = f"""
            SELECT {", ".join(_AS_TEXT.get(name, name) for name in names)}
            FROM report.{view}
            WHERE {_OF_SURVEY}
            ORDER BY {order}"""
        frame = copy_out(database, query, {"survey": survey}, {name: _TYPES.get(name, "string") for name in names})
        return frame.astype({name: "boolean" for name in names if _TYPES.get(name) == "bool"})

    sites = field_table(database, "sites", survey).sort_values(["survey", "site"])
    if not len(sites):
        raise BisError("There are no sites to export.", "Load some first.")
    visit = "survey, site, observed_on"
    layer = f"{visit}, top_cm, bottom_cm"
    result = "property, lab_method, kind, value, lower, upper, class, sd, replicate, typed, typed_unit"
    analysis = "aliquot, lab, analysed_on, lab_batch"
    observations = read("observation", f"{layer}, {result}, {analysis}", f"{layer}, property, lab_method, replicate")
    used = set(observations.property.unique())
    return SurveyTables(
        srid=database.srid,
        surveys=read("survey", "survey, title, owner, licence, citation, is_probability_sample", "survey"),
        sites=sites.merge(read("site", "survey, site, delivered_x, delivered_y, delivered_crs", "survey, site")),
        profiles=read("profile", f"{visit}, soil_code", visit),
        horizons=read("horizon", f"{layer}, designation, texture, peat_type, is_peat, parts", layer),
        observations=observations,
        properties={name: measured for name, measured in all_properties(database).items() if name in used},
        descriptions=descriptions(database),
        strata=read("stratum", "survey, stratum, area_ha, stratum_group", "survey, stratum"),
        aliquots=read("aliquot", f"{layer}, aliquot, storage", "survey, site, aliquot"),
    )
