"""Listing suspect data, and accepting findings. The rules themselves are in `sql/7_suspects/`."""

import datetime
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple

from psycopg import sql

from bis.errors import BisError, counted, listing, unknown
from bis.messages import Command, Text
from bis.store.database import Database, Rows
from bis.store.revisions import revising

RULES = (
    "texture",
    "carbon",
    "density",
    "neighbours",
    "depth",
    "position",
    "duplicate",
    "batch",
    "probe",
    "date",
    "visit",
)


@dataclass(frozen=True)
class Selection:
    """Which findings are meant. Whatever is left out selects all."""

    survey: str | None = None
    site: str | None = None
    property: str | None = None
    rule: str | None = None
    ids: Sequence[int] | None = None


class Finding(NamedTuple):
    """Something that is possible but suspect."""

    id: int
    survey: str
    site: str
    property: str | None
    rule: str
    message: str
    top_cm: float | None
    bottom_cm: float | None
    observed_on: datetime.date | None


class AcceptedFinding(NamedTuple):
    """A finding that somebody has declared to be true."""

    id: int
    survey: str
    site: str
    property: str | None
    rule: str
    message: str
    reason: str
    author: str
    created_at: datetime.datetime
    revision: int


@dataclass(frozen=True)
class Decision:
    """The findings that were accepted or withdrawn, and the revision that did it, which is None after a dry run."""

    findings: Rows
    revision: int | None


def suspects(database: Database, selection: Selection) -> Rows:
    """The findings that are not accepted, each a `Finding`."""
    query = """
        SELECT id, survey, site, property, rule, message, top_cm, bottom_cm, observed_on
        FROM report.suspect
        WHERE {}
        ORDER BY survey, rule, property, site, observed_on, top_cm, id"""
    return _select(database, Finding, query, selection)


def acceptances(database: Database, selection: Selection) -> Rows:
    """The findings that were accepted, each an `AcceptedFinding`."""
    query = """
        SELECT id, survey, site, property, rule, message, reason, author, created_at, revision
        FROM report.acceptance
        WHERE {}
        ORDER BY revision, survey, rule, property, site, id"""
    return _select(database, AcceptedFinding, query, selection)


def accept(database: Database, selection: Selection, reason: str, dry_run: bool = False) -> Decision:
    """Accept the selected findings as one revision. Other writers need not wait while they are being found."""
    insert = """
        INSERT INTO bis.acceptance (finding, site_id, property_id, rule, message, reason)
        SELECT f.id, s.id, p.id, f.rule, f.message, %s
        FROM unnest(%s::bigint[], %s::text[], %s::text[], %s::text[], %s::text[], %s::text[])
            AS f (id, survey, site, property, rule, message)
        JOIN report.site s USING (survey, site)
        LEFT JOIN bis.property p ON p.name = f.property
        ON CONFLICT (finding) DO NOTHING"""
    _require(reason)
    findings = suspects(database, selection)
    remedy = Command("check") + " lists them, and " + Command("check", accepted=True) + " the accepted ones."
    _refuse_missing(findings.rows, selection, "open", remedy)
    with revising(database, _summary("Accepted", findings.rows), dry_run=dry_run, reason=reason) as revision:
        names = ("id", "survey", "site", "property", "rule", "message")
        columns = [[getattr(finding, name) for finding in findings.rows] for name in names]
        if database.execute(insert, [reason.strip(), *columns]).rowcount != len(findings.rows):
            raise BisError("Someone else changed or accepted some of these findings meanwhile.", "Try again.")
    return Decision(findings, revision.number)


def withdraw(database: Database, selection: Selection, reason: str, dry_run: bool = False) -> Decision:
    """Take back the selected acceptances as one revision."""
    _require(reason)
    findings = acceptances(database, selection)
    _refuse_missing(findings.rows, selection, "accepted", Command("check", accepted=True) + " lists them.")
    summary = _summary("Withdrew the acceptance of", findings.rows)
    with revising(database, summary, dry_run=dry_run, reason=reason) as revision:
        ids = [finding.id for finding in findings.rows]
        database.execute("DELETE FROM bis.acceptance WHERE finding = ANY (%s)", [ids])
    return Decision(findings, revision.number)


def _require(reason: str) -> None:
    if not reason.strip():
        raise BisError("The reason is empty.", "Say what you checked, so that the next reader need not check it again.")


def _refuse_missing(
    findings: Sequence[Finding | AcceptedFinding], selection: Selection, state: str, remedy: Text
) -> None:
    missing_ids = set(selection.ids or ()) - {finding.id for finding in findings}
    if missing_ids:
        raise BisError(f"No {state} finding in this selection has the id {listing(sorted(missing_ids))}.", remedy)
    if not findings:
        raise BisError(f"No {state} finding matches.", remedy)


def _summary(verb: str, findings: Sequence[Finding | AcceptedFinding]) -> str:
    surveys = sorted({finding.survey for finding in findings})
    return f"{verb} {counted(len(findings), 'finding')} in survey {listing(surveys)}"


def _select(database: Database, row_type: type[Finding | AcceptedFinding], query: str, selection: Selection) -> Rows:
    _refuse_unknown_names(database, selection)
    values: dict[str, object] = {column: name for column, name in asdict(selection).items() if isinstance(name, str)}
    conditions: list[sql.Composable] = [
        sql.SQL("{} = {}").format(sql.Identifier(column), sql.Placeholder(column)) for column in values
    ]
    if selection.ids is not None:
        conditions.append(sql.SQL("id = ANY (%(ids)s)"))
        values["ids"] = list(selection.ids)
    where = sql.SQL(" AND ").join(conditions or [sql.SQL("true")])
    return Rows(list(row_type._fields), database.rows_as(row_type, sql.SQL(query).format(where), values))


def _refuse_unknown_names(database: Database, selection: Selection) -> None:
    """A mistyped name must not look like a clean result."""

    def check(what: str, name: object, known: Sequence[str]) -> None:
        if name not in known:
            raise unknown(what, str(name), known, "" if isinstance(name, str) else "Give it as text, in quotes.")

    if selection.survey is not None:
        check("survey", selection.survey, database.column("SELECT name FROM bis.survey ORDER BY name"))
    if selection.site is not None:
        query = "SELECT site FROM report.site WHERE survey = coalesce(%s, survey)"
        check("site", selection.site, database.column(query, [selection.survey]))
    if selection.property is not None:
        check("property", selection.property, database.column("SELECT name FROM bis.property ORDER BY name"))
    if selection.rule is not None:
        check("rule", selection.rule, RULES)
