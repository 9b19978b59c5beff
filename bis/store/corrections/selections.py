"""Finding the stored rows that a correction means."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from bis.errors import BisError, listing, suggestion
from bis.formats.tables.columns import known_property
from bis.store.corrections.effects import shown_depth
from bis.store.database import Database
from bis.store.field.field_records import check_surveys
from bis.store.field.property_records import all_properties

UNDATED = "undated"
Depth = tuple[float, float | None]
"""A top and a bottom in cm. None is an open bottom."""

# The observations, horizons, profiles and aliquots of a selection, at any depth.
ROWS = """
    SELECT r.*, p.name AS property, p.whole_profile,
           coalesce(bis.shown_date(observed_on, date_precision), 'undated') AS visit
    FROM bis.site_row r
    LEFT JOIN bis.property p ON p.id = r.property_id
    WHERE site_id = ANY (%(sites)s::integer[])
      AND (%(property)s::text IS NULL OR p.name = %(property)s)
      AND (%(lab_method)s::text IS NULL OR table_name = 'observation' AND coalesce(lab_method, '') = %(lab_method)s)
      AND (%(replicate)s::integer IS NULL OR replicate = %(replicate)s)
      AND (%(on)s::text IS NULL
           OR coalesce(bis.shown_date(observed_on, date_precision), 'undated') LIKE %(on)s || %(or_within)s)"""
_OPTIONS = {"visit": "--on", "depth": "--depth", "lab_method": "--lab-method", "replicate": "--replicate"}


@dataclass(frozen=True)
class Selection:
    """A survey or one of its sites, and what narrows it. `on` is a day, a month or a year in ISO form, or 'undated'.

    If it `is_exact`, it takes in no date or depth that only lies within its own, and no `depth` means rows without one.
    """

    survey: str
    site: str | None = None
    property: str | None = None
    depth: Depth | None = None
    on: str | None = None
    lab_method: str | None = None
    replicate: int | None = None
    is_exact: bool = False

    def __str__(self) -> str:
        parts = {
            "{} at": self.property,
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


def site_ids(database: Database, survey: str, site: str | None) -> list[int]:
    """The id of a site, or those of all the sites of a survey. An unknown name is refused."""
    check_surveys(database, [survey])
    query = """
        SELECT id
        FROM report.site
        WHERE survey = %(survey)s AND (%(site)s::text IS NULL OR site = %(site)s)"""
    found = database.column(query, {"survey": survey, "site": site})
    if site is not None and not found:
        known = database.column("SELECT site FROM report.site WHERE survey = %s ORDER BY id LIMIT 5000", [survey])
        raise BisError(f"There is no site '{site}' in the survey {survey}. {suggestion(site, known)}".strip())
    return found


def values_for(database: Database, selection: Selection) -> dict[str, Any]:
    """The values of the query `ROWS`. A month or a year takes in all its visits, unless a site has just that date."""
    if selection.property is not None:
        known_property(selection.property, all_properties(database), classes=True)
    values = asdict(selection) | {"sites": site_ids(database, selection.survey, selection.site), "or_within": ""}
    is_exact = selection.is_exact or (selection.site is not None and database.value(f"SELECT EXISTS ({ROWS})", values))
    return values | {"or_within": "" if is_exact else "%"}


def rows_of(database: Database, selection: Selection) -> list[Any]:
    """The selected rows of one site, with exactly the selection's depths. Finding none is refused."""
    rows = database.rows(f"{ROWS} ORDER BY visit, top_cm, id", values_for(database, selection))
    depth = selection.depth or ((None, None) if selection.is_exact else None)
    if rows := [row for row in rows if depth in (None, (row.top_cm, row.bottom_cm))]:
        return rows
    raise nothing_there(database, selection)


def nothing_there(database: Database, selection: Selection) -> BisError:
    """The refusal of a selection without rows, which says what is stored nearby."""
    whole = Selection(selection.survey, selection.site)
    for wider in (replace(whole, property=selection.property), whole):
        if rows := database.rows(f"{ROWS} LIMIT 5000", values_for(database, wider)):
            break
    stored = sorted({row.property for row in rows} - {None}) if wider == whole and selection.property else None
    stored = stored or sorted({_in_words(row, ("depth", "visit", "lab_method")) for row in rows})
    remedy = f"There is: {listing([f'({each})' if ',' in each else each for each in stored], 8)}." if stored else ""
    return BisError(f"Nothing is stored for {selection}. {remedy} New data is added by `bis load`.".replace("  ", " "))


def just_one(rows: list[Any], selection: Selection, *by: str) -> None:
    """Refuse rows that differ in any of visit, depth, lab_method and replicate that are named in `by`."""
    if differing := [facet for facet in by if len({_in_words(row, [facet]) for row in rows}) > 1]:
        choices = dict.fromkeys(_in_words(row, differing) for row in rows)
        raise BisError(
            f"This could mean {len(choices)} things for {selection}: {'; '.join(list(choices)[:12])}. "
            f"Choose one with {' and '.join(_OPTIONS[facet] for facet in differing)}."
        )


def _in_words(row: Any, facets: Any) -> str:
    words = {
        "visit": row.visit,
        "depth": shown_depth(row.top_cm, row.bottom_cm),
        "lab_method": f"lab method '{row.lab_method}'" if row.lab_method else "",
        "replicate": f"replicate {row.replicate}",
    }
    return ", ".join(filter(None, (words[facet] for facet in facets))) or "lab method ''"
