"""Looking up the samples and the sites that a lab's file may name."""

from collections.abc import Sequence

from bis.formats.lab_results.known_samples import COLUMNS, KnownSamples
from bis.store.bulk import copy_out
from bis.store.database import Database


def known_samples(database: Database) -> KnownSamples:
    """All the stored samples."""
    query = """
        SELECT v.name, s.name, a.name, a.observed_on, a.date_precision, a.top_cm, a.bottom_cm
        FROM bis.aliquot a
        JOIN bis.site s ON s.id = a.site_id
        JOIN bis.survey v ON v.id = s.survey_id"""
    rows = copy_out(database, query, None, COLUMNS)
    return KnownSamples(rows.astype({"observed_on": "datetime64[s]"}))


def has_any_site(database: Database, names: Sequence[str], survey: str | None) -> bool:
    """Whether one of these names is that of a site in the survey, or with None in any survey."""
    query = """
        SELECT EXISTS (
            SELECT FROM bis.survey v
            JOIN bis.site s ON s.survey_id = v.id
            WHERE s.name = ANY (%(names)s) AND v.name = coalesce(%(survey)s, v.name))"""
    return bool(database.value(query, {"names": list(names), "survey": survey}))
