"""Which of a survey's layers or samples are meant, and what was done to them."""

from dataclasses import dataclass, field

import pandas as pd

from bis.errors import unknown
from bis.messages import Note
from bis.soil.depth_ranges import Depth
from bis.store.database import Database
from bis.store.field.field_records import check_surveys

# Whether a row with a date, and one with depths, is among those of a choice.
IS_ON_THE_DATE = """
    (%(on)s::text IS NULL OR starts_with(coalesce(bis.shown_date(observed_on, date_precision), 'undated'), %(on)s))"""
IS_WITHIN_THE_DEPTHS = """
    (%(top_cm)s::float8 IS NULL
     OR top_cm >= %(top_cm)s AND coalesce(bottom_cm, 'Infinity') <= coalesce(%(bottom_cm)s::float8, 'Infinity'))"""


@dataclass(frozen=True)
class SampleChoice:
    """A survey, and what narrows it. `on` is a day, a month or a year in ISO form, or 'undated'."""

    survey: str
    sites: tuple[str, ...] = ()
    on: str | None = None
    depth: Depth | None = None
    numbers: tuple[str, ...] = ()


@dataclass
class SampleChange:
    """The samples that were numbered, or the analyses that were ordered or cancelled, as `rows`.

    `revision` is None in a dry run, and if nothing changed.
    """

    revision: int | None
    rows: pd.DataFrame = field(repr=False)
    notes: list[Note] = field(default_factory=list)


def survey_id(database: Database, survey: str) -> int:
    """The id of a survey. An unknown name is refused."""
    check_surveys(database, [survey])
    return int(database.value("SELECT id FROM bis.survey WHERE name = %s", [survey]))


def values_of(database: Database, choice: SampleChoice) -> dict[str, object]:
    """A choice as the values of a query. An unknown survey, site or number is refused."""
    chosen_survey = survey_id(database, choice.survey)
    _refuse_unknown(database, choice.survey, "site", choice.sites, "SELECT site FROM report.site WHERE survey = %s")
    numbers_query = "SELECT aliquot FROM report.aliquot WHERE survey = %s"
    _refuse_unknown(database, choice.survey, "sample", choice.numbers, numbers_query)
    top_cm, bottom_cm = choice.depth or (None, None)
    return {
        "survey_id": chosen_survey,
        "sites": list(choice.sites) or None,
        "numbers": list(choice.numbers) or None,
        "on": choice.on,
        "top_cm": top_cm,
        "bottom_cm": bottom_cm,
    }


def _refuse_unknown(database: Database, survey: str, what: str, names: tuple[str, ...], known_query: str) -> None:
    if not names:
        return
    known_names = database.column(known_query, [survey])
    if unknown_names := sorted(set(names) - set(known_names)):
        raise unknown(what, unknown_names[0], known_names)
