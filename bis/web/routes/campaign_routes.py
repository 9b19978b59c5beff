"""The routes of a sampling campaign: its sheet for the field, how far it has got, and its estimates."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from bis.errors import BisError
from bis.loading.fieldwork import planned_points, write_field_sheet
from bis.store import browsing
from bis.store.queries import has_classes
from bis.web.routing import Answer, Option, OptionalNumber, UserDatabase, as_file

router = APIRouter(prefix="/api")


@router.get("/field_sheet", response_class=Response)
def field_sheet(database: UserDatabase, plan: str, property: Annotated[list[str], Query()]) -> Response:
    """A workbook with a row for each point of a plan, and empty columns for its outcome, date and properties."""
    return as_file(plan.partition("@")[0], "xlsx", lambda path: write_field_sheet(database, plan, property, path))


@router.get("/fieldwork")
def fieldwork(database: UserDatabase, plan: str, survey: Option = None, property: Option = None) -> Answer:
    """The `surveys` that were loaded against a plan, and the `points` with their status in one of them.

    With `property`, a point that was sampled and has no value of it has the status 'no value'.
    """
    surveys = browsing.surveys_of_plan(database, plan)
    own = next((each for each in surveys if each["survey"] == survey), surveys[0] if surveys else {})
    version, planned = planned_points(database, own.get("plan", plan))
    points = planned.frame.filter(["site", "x", "y", "stratum"])
    points = points.assign(status=planned.frame.is_spare.map({True: "spare", False: "to do"})).to_dict("records")
    return Answer(
        {
            "plan": f"{plan.partition('@')[0]}@{version.version}",
            "is_probability_sample": planned.facts["is_probability_sample"],
            "surveys": [each["survey"] for each in surveys],
            "survey": own.get("survey"),
            "properties": own.get("properties") or [],
            "points": browsing.fieldwork(database, own["survey"], property) if own else points,
        }
    )


@router.get("/estimate")
def estimate(
    database: UserDatabase,
    survey: str,
    property: str,
    top_cm: OptionalNumber = None,
    bottom_cm: OptionalNumber = None,
    above: OptionalNumber = None,
    by_label: Option = None,
    by_strata: Option = None,
    collapse: Option = None,
    censored: Option = None,
) -> Answer:
    """The rows of `report.estimate` and, for up to eight domains, of `report.distribution`.

    For a property with classes they are those of `report.class_shares`. An empty parameter counts as absent.
    """
    arguments = {"survey": survey, "property": property, "top_cm": top_cm, "bottom_cm": bottom_cm}
    arguments |= {"by_label": by_label, "by_strata": by_strata, "collapse": collapse, "censored": censored}
    if above is None and has_classes(database, property):
        shares = browsing.estimator_rows(database, "class_shares", arguments | {"censored": None})
        return Answer({"rows": shares, "distribution": []})
    rows = browsing.estimator_rows(database, "estimate", arguments | {"above": above})
    try:
        curves = browsing.estimator_rows(database, "distribution", arguments) if len(rows) <= 8 else []
    except BisError:  # censored values can give the fraction above a threshold, and yet no whole distribution
        curves = []
    return Answer({"rows": rows, "distribution": curves})
