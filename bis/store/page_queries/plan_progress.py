"""How far the fieldwork of a sampling plan has come."""

from typing import TypedDict

from bis.store.database import Database


class SurveyOfPlan(TypedDict):
    """A survey, the plan that it follows as JOB@VERSION, and the properties that it has values of."""

    survey: str
    plan: str
    properties: list[str]


class PlannedPoint(TypedDict):
    """A point of a plan. `offset_m` is how far from it the site was sampled."""

    site: str
    x: float
    y: float
    stratum: str | None
    primary_unit: str | None
    is_spare: bool
    offset_m: float | None
    status: str


def surveys_of_plan(database: Database, job: str) -> list[SurveyOfPlan]:
    """The surveys that were loaded against a job's plan, the newest first, with its version and their properties."""
    query = """
        SELECT v.name AS survey, split_part(p.name, '/', 1) || '@' || p.version AS plan,
               ARRAY(SELECT name
                     FROM bis.property
                     WHERE id IN (SELECT property_id
                                  FROM bis.observation
                                  JOIN bis.site s ON s.id = site_id
                                  WHERE s.survey_id = v.id)
                     ORDER BY name) AS properties
        FROM bis.survey v
        JOIN bis.product_version p ON p.id = v.plan_id
        WHERE split_part(p.name, '/', 1) = %s
        ORDER BY v.id DESC"""
    return database.rows_as(SurveyOfPlan, query, [job])


def fieldwork(database: Database, survey: str, property: str | None) -> list[PlannedPoint]:
    """The planned points of a survey. One that was sampled and lacks the property has the status 'no value'."""
    query = """
        SELECT site, ST_X(geom) AS x, ST_Y(geom) AS y, stratum, primary_unit, is_spare, offset_m,
               CASE WHEN status = 'sampled' AND %(property)s::text IS NOT NULL
                         AND site NOT IN (SELECT site
                                          FROM report.observation
                                          WHERE survey = %(survey)s AND property = %(property)s)
                    THEN 'no value' ELSE status END AS status
        FROM report.fieldwork(%(survey)s)"""
    return database.rows_as(PlannedPoint, query, {"survey": survey, "property": property})
