"""Finding the stored rows that a correction means."""

import datetime
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Literal, NamedTuple

from bis.errors import BisError, listing, suggestion
from bis.formats.sheets.visits import UNDATED
from bis.formats.tables.columns import known_property
from bis.messages import Option, WithCommand, joined
from bis.soil.depth_ranges import Depth, shown_depth
from bis.store.database import Database
from bis.store.field.field_records import check_surveys
from bis.store.field.one_sample import unknown_number
from bis.store.field.property_records import all_properties

Facet = Literal["on", "depth", "lab_method", "replicate"]
"""Something that tells the rows of one site and property apart, by the option that chooses it."""
_MOST_READ_FOR_A_HINT = 5000
_MOST_CHOICES = 12

# The observations, horizons, profiles and aliquots of a selection, at any depth.
ROWS = """
    SELECT table_name, r.id, observed_on, top_cm, bottom_cm, lab_method, replicate,
           p.name AS property, p.whole_profile, (SELECT name FROM bis.aliquot WHERE id = aliquot_id) AS aliquot,
           coalesce(bis.shown_date(observed_on, date_precision), 'undated') AS visit
    FROM bis.site_row r
    LEFT JOIN bis.property p ON p.id = r.property_id
    WHERE site_id = ANY (%(sites)s::integer[])
      AND (%(aliquot)s::text IS NULL OR aliquot_id IN (SELECT id FROM bis.aliquot WHERE name = %(aliquot)s))
      AND (%(property)s::text IS NULL OR p.name = %(property)s)
      AND (%(lab_method)s::text IS NULL OR table_name = 'observation' AND coalesce(lab_method, '') = %(lab_method)s)
      AND (%(replicate)s::integer IS NULL OR replicate = %(replicate)s)
      AND (%(on)s::text IS NULL
           OR coalesce(bis.shown_date(observed_on, date_precision), 'undated') LIKE %(on)s || %(or_within)s)"""


@dataclass(frozen=True)
class SiteRow:
    """A row of the query `ROWS`. `visit` is its date as it is shown."""

    table_name: str
    id: int
    observed_on: datetime.date | None
    top_cm: float | None
    bottom_cm: float | None
    lab_method: str | None
    replicate: int | None
    property: str | None
    whole_profile: bool | None
    aliquot: str | None
    visit: str

    def in_words(self, facets: Sequence[Facet]) -> str:
        """Some of what tells it from others."""
        words_by_facet = {
            "on": self.visit,
            "depth": shown_depth(self.top_cm, self.bottom_cm),
            "lab_method": f"lab method '{self.lab_method}'" if self.lab_method else "",
            "replicate": f"replicate {self.replicate}",
        }
        return ", ".join(words_by_facet[facet] for facet in facets if words_by_facet[facet]) or "lab method ''"


@dataclass(frozen=True)
class Selection:
    """A survey or one of its sites, and what narrows it. `on` is a day, a month or a year in ISO form, or 'undated'.

    If it `is_exact`, it takes in no date or depth that only lies within its own, and no `depth` means rows without one.
    With `aliquot`, it is the sample of that number with its results, and `located` finds its survey and its site.
    """

    survey: str
    site: str | None = None
    property: str | None = None
    depth: Depth | None = None
    on: str | None = None
    lab_method: str | None = None
    replicate: int | None = None
    is_exact: bool = False
    aliquot: str | None = None

    def __str__(self) -> str:
        parts = {
            "{} of" if self.aliquot else "{} at": self.property,
            "the sample {} at": self.aliquot,
            "site {} of": self.site,
            "the survey {}": self.survey,
            "from {}": self.depth and shown_depth(*self.depth),
            "on {}": self.on if self.on != UNDATED else "the undated visit",
            "by the lab method '{}'": self.lab_method,
            "as replicate {}": self.replicate,
        }
        return " ".join(form.format(value) for form, value in parts.items() if value is not None)

    def is_narrowed(self) -> bool:
        """Whether it is less than a whole site or survey."""
        return self != Selection(self.survey, self.site, is_exact=self.is_exact)

    def is_of_observations(self) -> bool:
        """Whether it is narrowed by something that only observations have."""
        return (self.property, self.lab_method, self.replicate) != (None, None, None)


class _SampledSite(NamedTuple):
    survey: str
    site: str


def located(database: Database, selection: Selection) -> Selection:
    """The selection with the survey and the site of its sample, if it has one. An unknown number is refused."""
    number = selection.aliquot
    if number is None:
        return selection
    check_surveys(database, [selection.survey] if selection.survey else [])
    query = """
        SELECT survey, site
        FROM report.aliquot
        WHERE aliquot = %(aliquot)s AND %(survey)s IN ('', survey)
        ORDER BY survey"""
    places = database.rows_as(_SampledSite, query, asdict(selection))
    if not places:
        raise unknown_number(database, selection.survey or None, number)
    if len(places) > 1:
        surveys = listing(place.survey for place in places)
        raise BisError(f"The surveys {surveys} all have a sample '{number}'.", "Name the survey as well.")
    survey, site = places[0]
    if selection.site not in (None, site):
        raise BisError(f"The sample {number} is from site {site}, not from {selection.site}.", "Leave the site out.")
    return replace(selection, survey=survey, site=site)


def site_ids(database: Database, survey: str, site: str | None) -> list[int]:
    """The id of a site, or those of all the sites of a survey. An unknown name is refused."""
    check_surveys(database, [survey])
    query = """
        SELECT id
        FROM report.site
        WHERE survey = %(survey)s AND (%(site)s::text IS NULL OR site = %(site)s)"""
    ids = database.column(query, {"survey": survey, "site": site})
    if site is not None and not ids:
        query = "SELECT site FROM report.site WHERE survey = %s ORDER BY id LIMIT %s"
        known_sites = database.column(query, [survey, _MOST_READ_FOR_A_HINT])
        raise BisError(f"There is no site '{site}' in the survey {survey}.", suggestion(site, known_sites))
    return ids


def values_for(database: Database, selection: Selection) -> dict[str, object]:
    """The values of the query `ROWS`. A month or a year takes in all its visits, unless a site has just that date."""
    if selection.property is not None:
        known_property(selection.property, all_properties(database), classes=True)
    values = asdict(selection) | {"sites": site_ids(database, selection.survey, selection.site), "or_within": ""}
    if selection.is_exact:
        return values
    if selection.site is not None and database.value(f"SELECT EXISTS ({ROWS})", values):
        return values
    return values | {"or_within": "%"}


def rows_of(database: Database, selection: Selection) -> list[SiteRow]:
    """The selected rows of one site, with exactly the selection's depths. Finding none is refused."""
    rows = database.rows_as(SiteRow, f"{ROWS} ORDER BY visit, top_cm, id", values_for(database, selection))
    if selection.depth:
        rows = [row for row in rows if (row.top_cm, row.bottom_cm) == selection.depth]
    elif selection.is_exact:
        rows = [row for row in rows if (row.top_cm, row.bottom_cm) == (None, None)]
    if not rows:
        raise nothing_there(database, selection)
    return rows


def nothing_there(database: Database, selection: Selection) -> BisError:
    """The refusal of a selection without rows, which says what is stored nearby."""
    nearby = [f"({text})" if "," in text else text for text in _stored_nearby(database, selection)]
    there_is = f"There is: {listing(nearby, 8)}." if nearby else ""
    remedy = joined(" ", [there_is, "New data is added " + WithCommand("load") + "."])
    return BisError(f"Nothing is stored for {selection}.", remedy)


def _stored_nearby(database: Database, selection: Selection) -> list[str]:
    """The layers and visits that have the selection's property, or if none has, the properties that there are."""

    def rows_with(property_name: str | None) -> list[SiteRow]:
        wider = Selection(selection.survey, selection.site, property_name, aliquot=selection.aliquot)
        return database.rows_as(SiteRow, f"{ROWS} LIMIT {_MOST_READ_FOR_A_HINT}", values_for(database, wider))

    rows = rows_with(selection.property)
    if selection.property and not rows:
        rows = rows_with(None)
        if other_properties := {row.property for row in rows if row.property}:
            return sorted(other_properties)
    return sorted({row.in_words(["depth", "on", "lab_method"]) for row in rows})


def just_one(rows: list[SiteRow], selection: Selection, *facets: Facet) -> None:
    """Refuse rows that differ in any of the facets."""

    def choices_of(facets: Sequence[Facet]) -> list[str]:
        return list(dict.fromkeys(row.in_words(facets) for row in rows))

    differing = [facet for facet in facets if len(choices_of([facet])) > 1]
    if differing:
        choices = choices_of(differing)
        numbers = list(dict.fromkeys(row.aliquot for row in rows if row.aliquot))
        by_number = ", or with " + Option("aliquot") + f": {listing(numbers)}" if len(numbers) > 1 else ""
        raise BisError(
            f"This could mean {len(choices)} things for {selection}: {'; '.join(choices[:_MOST_CHOICES])}.",
            "Choose one with " + joined(" and ", map(Option, differing)) + by_number + ".",
        )
