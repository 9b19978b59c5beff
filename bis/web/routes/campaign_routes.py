"""The routes of a sampling campaign: its sheet for the field, how far it has got, and its estimates."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response

from bis.errors import BisError
from bis.loading.fieldwork import planned_points, write_field_sheet
from bis.store.page_queries import plan_progress
from bis.store.queries import estimator_rows, has_classes
from bis.store.revisions import latest_revision
from bis.web.routing import Answer, Option, OptionalNumber, UserDatabase, as_file

router = APIRouter(prefix="/api")
_MOST_CURVES = 8  # the page has so many colours for them


@router.get("/field_sheet", response_class=Response)
def field_sheet(database: UserDatabase, plan: str, property: Annotated[list[str], Query()]) -> Response:
    """A workbook with a row for each point of a plan, and empty columns for its outcome, date and properties."""
    return as_file(plan.partition("@")[0], "xlsx", lambda path: write_field_sheet(database, plan, property, path))


@router.get("/fieldwork")
def fieldwork(database: UserDatabase, plan: str, survey: Option = None, property: Option = None) -> Answer:
    """The `surveys` that were loaded against a plan, and the `points` with their status in one of them.

    `plan` is JOB, or JOB@VERSION for that version alone. With `property`, a point that was sampled and has no value of
    it has the status 'no value'. `short_strata` have lost more points than they have spares.
    """
    job, revision = plan.partition("@")[0], latest_revision(database)
    surveys = plan_progress.surveys_of_plan(database, job)
    of_version = [candidate for candidate in surveys if plan in (job, candidate["plan"])]
    named = [candidate for candidate in surveys if candidate["survey"] == survey]
    shown = next(iter(named or of_version), None)
    version, planned = planned_points(database, shown["plan"] if shown else plan)
    points: Sequence[Mapping[Any, Any]]
    if shown:
        points = plan_progress.fieldwork(database, shown["survey"], property)
    else:
        statuses = planned.frame.is_spare.map({True: "spare", False: "to do"})
        columns = planned.frame.filter(["site", "x", "y", "stratum", "is_spare"])
        points = columns.assign(status=statuses).to_dict("records")
    return Answer(
        {
            "plan": f"{job}@{version.version}",
            "version": version.version,
            "revision": revision,
            "short_strata": _short_strata(points),
            "is_probability_sample": planned.facts["is_probability_sample"],
            "surveys": [candidate["survey"] for candidate in surveys],
            "survey": shown["survey"] if shown else None,
            "properties": shown["properties"] if shown else [],
            "points": points,
        }
    )


def _short_strata(points: Sequence[Mapping[Any, Any]]) -> list[dict[str, Any]]:
    """A spare replaces a point of its own stratum and primary unit."""
    lacking: Counter[tuple[str | None, str | None]] = Counter()
    for point in points:
        is_lost = point["status"] in ("refused", "not soil")
        lacking[point.get("stratum"), point.get("primary_unit")] += is_lost - point["is_spare"]
    return [{"stratum": stratum, "primary_unit": unit, "lacks": count} for (stratum, unit), count in (+lacking).items()]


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
        shares = estimator_rows(database, "class_shares", arguments | {"censored": None})
        return Answer({"rows": shares, "distribution": []})
    rows = estimator_rows(database, "estimate", arguments | {"above": above})
    try:
        curves = estimator_rows(database, "distribution", arguments) if len(rows) <= _MOST_CURVES else []
    except BisError:  # censored values can give the fraction above a threshold, and yet no whole distribution
        curves = []
    return Answer({"rows": rows, "distribution": curves})
