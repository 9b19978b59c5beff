"""The routes that find field data, and correct it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Response
from pydantic import Field

from bis.errors import BisError, counted, listing
from bis.loading.correcting import typed_corrections
from bis.methods.base.missing_values import Stored
from bis.reporting import exports
from bis.soil.code_lists import STANDARD
from bis.soil.munsell import screen_colour
from bis.store.corrections.effects import Correction
from bis.store.corrections.selections import Selection, located
from bis.store.corrections.site_changes import SiteChange, site_changes
from bis.store.corrections.undo import undo as undo_revision
from bis.store.database import Database
from bis.store.field import data_table, suspects
from bis.store.field.data_table import Filter
from bis.store.jobs.inputs import Inputs
from bis.store.page_queries import holdings, site_search
from bis.store.revisions import count_rows, latest_revision, samples_by_revision
from bis.web.access import RefusedError
from bis.web.change_wording import changes_in_words
from bis.web.routing import (
    Answer,
    Flag,
    Option,
    OptionalInteger,
    OptionalNumber,
    RequestBody,
    Text,
    UserDatabase,
    as_file,
)

router = APIRouter(prefix="/api")
MOST_FINDINGS = 500
_MOST_EFFECTS = 50
Wanted = Annotated[Filter, Depends()]


class Rows(RequestBody):
    """A site or a sample, what narrows it as in `bis set` and `bis delete`, and why it is changed.

    With `is_exact`, it means only a row with just that date and depth, or without a depth if none is given.
    `seen` is the revision at which the site was read. If it has changed since, the request is refused with 409.
    """

    survey: Text
    site: Text | None = None
    aliquot: Text | None = None
    reason: Text
    property: Option = None
    depth: tuple[float, float | None] | None = None
    on: Option = None
    lab_method: Text | None = None
    replicate: int | None = None
    is_exact: Flag = False
    seen: int | None = None
    dry_run: Flag = False

    def selection(self) -> Selection:
        """The rows that are meant."""
        if self.site is None and self.aliquot is None:
            raise BisError("Give a site or an aliquot.")
        keys = self.model_dump(include=set(Rows.model_fields) - {"reason", "is_exact", "seen", "dry_run"})
        return replace(typed_corrections.selection_of(**keys), is_exact=self.is_exact)

    def corrected(self, database: Database, correct: Callable[[Selection], Correction]) -> Correction:
        """Make a correction, unless somebody has changed the site since it was `seen`."""
        with database.transaction():
            selection = located(database, self.selection())
            correction = correct(selection)  # from here on, other writers wait
            if self.seen is not None and correction.changes:
                changes = site_changes(database, selection.survey, selection.site or "", self.seen)
                if others := [_in_words(change) for change in changes if change["revision"] != correction.revision]:
                    cause = f"Site {selection.site} has changed since this page showed it: {listing(others, 3)}."
                    raise RefusedError(409, cause)
        return correction


def _in_words(change: SiteChange) -> str:
    why = f" ({change['reason']})" if change["reason"] else ""
    before, after = change["before"] or "none", change["after"] or "none"
    return f"{change['author']} changed {change['item'].replace('_', ' ')} from {before} to {after}{why}"


class Change(Rows):
    """New values by their properties, a new position in the database's CRS, a new date, new depths, labels, or
    an outcome.

    A sample also takes another site, number or storage.
    """

    value: dict[str, Text] = Field(default_factory=dict)
    label: dict[str, Text] = Field(default_factory=dict)
    x: OptionalNumber = None
    y: OptionalNumber = None
    anywhere: Flag = False
    date: Option = None
    new_depth: tuple[float, float | None] | None = None
    new_site: Text | None = None
    new_aliquot: Text | None = None
    storage: Text | None = None
    outcome: Option = None


class Acceptance(RequestBody):
    """Findings of a survey by their ids, and why they are true."""

    survey: Text
    ids: list[int]
    reason: Text


class Join(RequestBody):
    """A survey or some of its sites, the options of `bis join`, and why their visits are joined."""

    survey: Text
    sites: list[Text] = Field(default_factory=list)
    into: Option = None
    any_delay: Flag = False
    reason: Text
    dry_run: Flag = False


class Undo(RequestBody):
    """A revision, and why it is reversed. With `dry_run`, nothing is stored."""

    revision: int
    reason: Option = None
    dry_run: Flag = False


def _effects(correction: Correction) -> dict[str, Any]:
    return {
        "revision": correction.revision,
        "changes": correction.changes,
        "notes": correction.notes,
        "rows": correction.rows.head(_MOST_EFFECTS).to_dict("records"),
        "jobs": correction.jobs.head(_MOST_EFFECTS).to_dict("records"),
    }


@router.get("/overview")
def overview(database: UserDatabase) -> Answer:
    """Your login and what it `may` do, the EPSG code of the CRS, and the surveys, properties and products."""
    return Answer(holdings.overview(database) | {"standard_lists": list(STANDARD)})


@router.get("/rows")
def rows(
    database: UserDatabase,
    wanted: Wanted,
    sort: Option = None,
    descending: bool = False,
    offset: Annotated[int, Query(ge=0, lt=2**40)] = 0,
) -> Answer:
    """Fifty of the observations or sites that pass the filters. `left` to `top` are a box in the database's CRS."""
    return Answer(data_table.page_of(database, wanted, sort, descending, offset))


@router.get("/download_rows", response_class=Response)
def download_rows(
    database: UserDatabase,
    wanted: Wanted,
    format: Literal["csv", "xlsx", "gpkg"],
    sort: Option = None,
    descending: bool = False,
) -> Response:
    """All the rows that pass the filters, as `bis export` writes them, so that they can be edited and loaded again."""
    with database.transaction(snapshot=True):
        ids = data_table.ids_of(database, wanted, sort, descending)
        return as_file(
            wanted.table, format, lambda path: exports.export_field_rows(database, wanted.table, path, None, ids)
        )


@router.get("/measured")
def measured(database: UserDatabase, property: str, survey: Option = None) -> Answer:
    """The `count` of a property's values, their commonest `depths`, their `years`, and all that `in_words`."""
    stored = Stored.of(Inputs(database, latest_revision(database), ""), property, surveys=[survey] if survey else None)
    count = len(stored.rows)
    in_words = f"{counted(count, 'value')} {stored.depths_in_words()}, {stored.years_in_words()}."
    years = sorted(set(stored.years.dropna().astype(int)))
    return Answer({"count": count, "depths": stored.depths[:20], "years": years, "in_words": count and in_words})


@router.get("/find_sites")
def find_sites(database: UserDatabase, text: str) -> Answer:
    """Up to 30 sites whose id contains `text`."""
    return Answer(site_search.matching_sites(database, text))


@router.get("/site")
def site(database: UserDatabase, survey: str, site: str) -> Answer:
    """A site's position, stratum and labels, with its horizons, samples, observations and history."""
    details = site_search.site_details(database, survey, site)
    for observation in details["observations"]:
        observation["colour"] = screen_colour(observation["shown"]) if observation["scale"] == "munsell" else None
    return Answer(details)


@router.get("/log")
def log(database: UserDatabase, before: OptionalInteger = None) -> Answer:
    """The last 50 revisions, or those `before` one, the newest first, with their `changes_in_words` and `samples`."""
    revisions = holdings.recent_revisions(database, before)
    row_counts = count_rows(database, [listed["revision"] for listed in revisions])

    def in_words(revision: int) -> str:
        return changes_in_words(counts for counts in row_counts if counts.revision == revision)

    samples = samples_by_revision(database, min((listed["revision"] for listed in revisions), default=0))
    return Answer(
        [
            {**listed, "changes_in_words": in_words(listed["revision"]), "samples": samples.get(listed["revision"])}
            for listed in revisions
        ]
    )


@router.get("/findings")
def findings(database: UserDatabase, survey: Option = None, property: Option = None, rule: Option = None) -> Answer:
    """The first 500 findings of `bis check` that are not accepted, and their `count`."""
    open_findings = suspects.suspects(database, suspects.Selection(survey, None, property, rule)).rows
    # The ids are texts, as JavaScript would round them.
    shown = [finding._asdict() | {"id": str(finding.id)} for finding in open_findings[:MOST_FINDINGS]]
    return Answer({"rows": shown, "count": len(open_findings), "rules": suspects.RULES})


@router.post("/accept")
def accept(database: UserDatabase, body: Acceptance) -> Answer:
    """Accept findings as true, so that they are not listed again."""
    findings = suspects.Selection(body.survey, ids=body.ids)
    return Answer({"revision": suspects.accept(database, findings, body.reason).revision})


@router.post("/correct")
def correct(database: UserDatabase, body: Change) -> Answer:
    """Correct a site's data, as `bis set` does. The answer has the `rows` that changed and the `jobs` affected."""
    changes = typed_corrections.Changes(**body.model_dump(exclude=set(Rows.model_fields)))
    setting = partial(
        typed_corrections.set_data,
        database,
        changes=changes,
        reason=body.reason,
        dry_run=body.dry_run,
        unit_is_shown=True,
    )
    return Answer(_effects(body.corrected(database, setting)))


@router.post("/delete")
def delete(database: UserDatabase, body: Rows) -> Answer:
    """Delete a site or some of its data, as `bis delete` does. It stays in the history."""
    deleting = partial(typed_corrections.delete_data, database, reason=body.reason, dry_run=body.dry_run)
    return Answer(_effects(body.corrected(database, deleting)))


@router.post("/join")
def join(database: UserDatabase, body: Join) -> Answer:
    """Join undated and split visits to the visits on which their samples were taken, as `bis join` does."""
    return Answer(_effects(typed_corrections.join_visits(database, **body.model_dump())))


@router.post("/undo")
def undo(database: UserDatabase, body: Undo) -> Answer:
    """Reverse a revision by making a new one, as `bis undo` does."""
    correction = undo_revision(database, body.revision, body.reason, body.dry_run)
    return Answer(_effects(correction) | {"number": correction.revision})
