"""A sample that is asked for by its number: its history, or the refusal of a number that is not known."""

import pandas as pd

from bis.errors import BisError, listing
from bis.formats.lab_results.known_samples import plain_spelling
from bis.messages import Option
from bis.store.database import Database, Rows
from bis.store.field.sample_lookup import known_samples


def unknown_number(database: Database, survey: str | None, number: str) -> BisError:
    """The refusal of a number that no sample has, with the nearest ones."""
    (spelling,) = plain_spelling(pd.Series([number], dtype="str"))
    nearest = " or ".join(f"'{known}'" for known in known_samples(database).of_survey(survey).nearest(spelling, ()))
    where = f" in the survey {survey}" if survey else ""
    remedy = f"Did you mean {nearest}?" if nearest else "report.aliquot lists them."
    return BisError(f"There is no sample '{number}'{where}.", remedy)


def aliquot_history(database: Database, survey: str | None, number: str) -> Rows:
    """Every change to a sample, with its reason. `survey` is needed only if several have the number."""
    query = """
        SELECT DISTINCT survey
        FROM {} numbers
        WHERE aliquot = %(number)s AND (%(survey)s::text IS NULL OR survey = %(survey)s)
        ORDER BY survey"""
    asked = {"survey": survey, "number": number}
    surveys = database.column(query.format("report.aliquot"), asked)
    surveys = surveys or database.column(query.format("bis.every_sample_number"), asked)
    if not surveys:
        raise unknown_number(database, survey, number)
    if len(surveys) > 1:
        remedy = "Choose one with " + Option("survey") + "."
        raise BisError(f"The surveys {listing(surveys)} all have a sample '{number}'.", remedy)
    query = """
        SELECT h.*, (SELECT reason FROM bis.revision WHERE id = h.revision)
        FROM report.aliquot_history(%s, %s) h"""
    return Rows.of(database.execute(query, [surveys[0], number]))
