"""The table of the field data on the page: filtered and sorted by the database, and read a page at a time."""

import datetime
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

from bis.errors import BisError, unknown
from bis.store.database import Database
from bis.store.revisions import latest_revision

PAGE, MOST_COUNTED = 50, 10_000
_OF_A_SITE = {
    "survey": "s.survey_id = (SELECT id FROM bis.survey WHERE name = %(survey)s)",
    "site": "strpos(lower(s.name), lower(%(site)s)) > 0",
    "left": "s.geom && ST_MakeEnvelope(%(left)s, %(bottom)s, %(right)s, %(top)s, %(srid)s)",
}
_OF_AN_OBSERVATION = {
    "property": "o.property_id = (SELECT id FROM bis.property WHERE name = %(property)s)",
    "aliquot": "o.aliquot_id IN (SELECT id FROM bis.aliquot WHERE strpos(lower(name), lower(%(aliquot)s)) > 0)",
    "least": "o.kind <> 'class' AND coalesce(o.value, o.upper, 'Infinity') >= %(least)s",
    "most": "o.kind <> 'class' AND coalesce(o.value, o.lower, '-Infinity') <= %(most)s",
    "top_cm": "o.top_cm IS NOT NULL AND (coalesce(o.bottom_cm, 'Infinity') > %(top_cm)s OR o.top_cm = %(top_cm)s)",
    "bottom_cm": "(o.top_cm < %(bottom_cm)s OR o.bottom_cm = %(bottom_cm)s)",
    "first_year": "o.observed_on >= make_date(%(first_year)s, 1, 1)",
    "last_year": "o.observed_on <= make_date(%(last_year)s, 12, 31)",
}
_SITE_ORDERS = {
    "survey": ["(SELECT name FROM bis.survey WHERE id = s.survey_id)"],
    "site": ["length(s.name)", 's.name COLLATE "C"'],  # so that 9 comes before 10
}
_ORDERS = {
    "sites": _SITE_ORDERS | {"x": ["ST_X(s.geom)"], "y": ["ST_Y(s.geom)"], "stratum": ["s.stratum"]},
    "observations": _SITE_ORDERS
    | {
        "property": ["array_position(ARRAY(SELECT id FROM bis.property ORDER BY name), o.property_id)"],
        "value": ["coalesce(o.value, o.lower, o.upper)", "o.class"],
        "depth": ["o.top_cm", "o.bottom_cm"],
        "date": ["o.observed_on"],
    },
}
_DETAILS = {
    "sites": """
        SELECT survey, site, ST_X(geom) AS x, ST_Y(geom) AS y, stratum, outcome, labels
        FROM report.site
        WHERE id = ANY (%(ids)s::integer[])
        ORDER BY array_position(%(ids)s::integer[], id)""",
    "observations": """
        SELECT survey, site, ST_X(geom) AS x, ST_Y(geom) AS y, property, unit, top_cm, bottom_cm, lab_method, replicate,
               coalesce(class, bis.shown(value, lower, upper)) AS shown, aliquot, lab, analysed_on,
               bis.shown_date(observed_on, date_precision) AS visit
        FROM report.observation
        WHERE id = ANY (%(ids)s::bigint[])
        ORDER BY array_position(%(ids)s::bigint[], id)""",
}


class _SiteLine(NamedTuple):
    survey: str
    site: str
    x: float
    y: float
    stratum: str | None
    outcome: str | None
    labels: dict[str, str]


class _ObservationLine(NamedTuple):
    survey: str
    site: str
    x: float
    y: float
    property: str
    unit: str | None
    top_cm: float | None
    bottom_cm: float | None
    lab_method: str | None
    replicate: int
    shown: str
    visit: str | None
    aliquot: str | None
    lab: str | None
    analysed_on: datetime.date | None


@dataclass(frozen=True)
class Filter:
    """Which rows are meant. A censored value passes `least` and `most` if its true value could lie between them.

    A site passes the filters of observations if one of its own does.
    """

    table: Literal["observations", "sites"] = "observations"
    survey: str | None = None
    site: str | None = None
    property: str | None = None
    aliquot: str | None = None
    least: float | None = None
    most: float | None = None
    top_cm: float | None = None
    bottom_cm: float | None = None
    first_year: int | None = None
    last_year: int | None = None
    left: float | None = None
    bottom: float | None = None
    right: float | None = None
    top: float | None = None

    def conditions(self, among: dict[str, str]) -> list[str]:
        """Those of the conditions whose value is given."""
        return [condition for name, condition in among.items() if getattr(self, name) is not None]


def _select(wanted: Filter, sort: str | None = None) -> str:
    """The query for the rows' ids. It joins the sites to the observations only if it must, as that takes longest."""
    of_site, of_observation = wanted.conditions(_OF_A_SITE), wanted.conditions(_OF_AN_OBSERVATION)
    if wanted.table == "sites":
        if of_observation:
            at_the_site = _all_of(["o.site_id = s.id", *of_observation])
            of_site.append(f"EXISTS (SELECT FROM bis.observation o WHERE {at_the_site})")
        return f"SELECT s.id FROM bis.site s WHERE {_all_of(of_site)}"
    if wanted.site:  # few sites will match, which the planner cannot know
        of_site = [f"o.site_id = ANY (ARRAY(SELECT id FROM bis.site s WHERE {_all_of(of_site)}))"]
    join = "JOIN bis.site s ON s.id = o.site_id" if of_site or sort in _SITE_ORDERS else ""
    return f"SELECT o.id FROM bis.observation o {join} WHERE {_all_of(of_site + of_observation)}"


def _in_order(wanted: Filter, sort: str | None, is_descending: bool) -> str:
    orders = _ORDERS[wanted.table]
    if sort and sort not in orders:
        raise unknown("column to sort by", sort, orders)
    direction = "DESC" if is_descending else "ASC"
    keys = [f"{key} {direction} NULLS LAST" for key in orders.get(sort or "", ())]
    keys += ["s.id"] if wanted.table == "sites" else ["o.site_id", "o.property_id", "o.observed_on", "o.top_cm", "o.id"]
    return f"{_select(wanted, sort)} ORDER BY {', '.join(keys)}"


def _all_of(conditions: list[str]) -> str:
    return " AND ".join(conditions) or "true"


def _values(database: Database, wanted: Filter) -> dict[str, Any]:
    for year in (wanted.first_year, wanted.last_year):
        if year is not None and not datetime.MINYEAR <= year <= datetime.MAXYEAR:
            raise BisError(f"There is no year {year}.", "Give one such as 2024.")
    return asdict(wanted) | {"srid": database.srid}


def page_of(database: Database, wanted: Filter, sort: str | None, is_descending: bool, offset: int) -> dict[str, Any]:
    """The `rows` of a page, and the `count` of all that pass, which stops at one more than MOST_COUNTED."""
    ordered = _in_order(wanted, sort, is_descending)
    values = _values(database, wanted) | {"offset": offset}
    with database.transaction(snapshot=True):
        database.execute("SET LOCAL jit = off")
        revision = latest_revision(database)
        ids = database.column(f"{ordered} LIMIT {PAGE} OFFSET %(offset)s", values)
        counting = f"SELECT count(*) FROM ({_select(wanted)} LIMIT %(offset)s::bigint + {MOST_COUNTED + 1}) passing"
        is_last_page = 0 < len(ids) < PAGE
        count = offset + len(ids) if is_last_page else database.value(counting, values)
        if wanted.table == "sites":
            rows = [site._asdict() for site in database.rows_as(_SiteLine, _DETAILS["sites"], {"ids": ids})]
        else:
            observations = database.rows_as(_ObservationLine, _DETAILS["observations"], {"ids": ids})
            rows = [observation._asdict() for observation in observations]
    is_all_counted = count <= offset + MOST_COUNTED
    return {"rows": rows, "count": count, "is_all_counted": is_all_counted, "page": PAGE, "revision": revision}


def ids_of(database: Database, wanted: Filter, sort: str | None, is_descending: bool) -> list[int]:
    """The ids of all the rows that pass, in the order of the table."""
    return database.column(_in_order(wanted, sort, is_descending), _values(database, wanted))
