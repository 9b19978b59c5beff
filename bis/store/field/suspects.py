"""Listing suspect data, and accepting findings. The rules themselves are in `sql/7_suspects/`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from psycopg import sql

from bis.errors import BisError, counted, listing, unknown
from bis.store.database import Database, Rows
from bis.store.revisions import revising

RULES = ("texture", "carbon", "density", "neighbours", "depth", "position", "duplicate", "batch", "probe", "date")


@dataclass(frozen=True)
class Selection:
    """Which findings are meant. Whatever is left out selects all."""

    survey: str | None = None
    site: str | None = None
    property: str | None = None
    rule: str | None = None
    ids: Sequence[int] | None = None


@dataclass(frozen=True)
class Decision:
    """The findings that were accepted or withdrawn, and the revision that did it, which is None after a dry run."""

    findings: Rows
    revision: int | None


def suspects(database: Database, selection: Selection) -> Rows:
    """The findings that are not accepted."""
    query = """
        SELECT id, survey, site, property, rule, message, top_cm, bottom_cm, observed_on
        FROM report.suspect
        WHERE {}
        ORDER BY survey, rule, property, site, observed_on, top_cm, id"""
    return _select(database, query, selection)


def acceptances(database: Database, selection: Selection) -> Rows:
    """The findings that were accepted, with who did so and why."""
    query = """
        SELECT id, survey, site, property, rule, message, reason, author, created_at, revision
        FROM report.acceptance
        WHERE {}
        ORDER BY revision, survey, rule, property, site, id"""
    return _select(database, query, selection)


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
    found = suspects(database, selection)
    _refuse_missing(found, selection, "open", "`bis check` lists them, and `bis check --accepted` the accepted ones.")
    with revising(database, _summary("Accepted", found), dry_run=dry_run, reason=reason) as revision:
        columns = [list(column) for column in zip(*found.rows, strict=True)]
        if database.execute(insert, [reason.strip(), *columns[:6]]).rowcount != len(found.rows):
            raise BisError("Someone else changed or accepted some of these findings meanwhile. Try again.")
    return Decision(found, revision.number)


def withdraw(database: Database, selection: Selection, reason: str, dry_run: bool = False) -> Decision:
    """Take back the selected acceptances as one revision."""
    _require(reason)
    found = acceptances(database, selection)
    _refuse_missing(found, selection, "accepted", "`bis check --accepted` lists them.")
    with revising(database, _summary("Withdrew the acceptance of", found), dry_run=dry_run, reason=reason) as revision:
        database.execute("DELETE FROM bis.acceptance WHERE finding = ANY (%s)", [[row.id for row in found.rows]])
    return Decision(found, revision.number)


def _require(reason: str) -> None:
    if not reason.strip():
        raise BisError("The reason is empty. Say what you checked, so that the next reader need not check it again.")


def _refuse_missing(found: Rows, selection: Selection, state: str, remedy: str) -> None:
    if missing := sorted(set(selection.ids or ()) - {row.id for row in found.rows}):
        raise BisError(f"No {state} finding in this selection has the id {listing(missing)}. {remedy}")
    if not found.rows:
        raise BisError(f"No {state} finding matches. {remedy}")


def _summary(verb: str, found: Rows) -> str:
    return (
        f"{verb} {counted(len(found.rows), 'finding')} in survey {listing(sorted({row.survey for row in found.rows}))}"
    )


def _select(database: Database, query: str, selection: Selection) -> Rows:
    _refuse_unknown_names(database, selection)
    given: dict[str, Any] = {name: value for name, value in asdict(selection).items() if isinstance(value, str)}
    conditions: list[sql.Composable] = [
        sql.SQL("{} = {}").format(sql.Identifier(name), sql.Placeholder(name)) for name in given
    ]
    if selection.ids is not None:
        conditions.append(sql.SQL("id = ANY (%(ids)s)"))
        given["ids"] = list(selection.ids)
    where = sql.SQL(" AND ").join(conditions or [sql.SQL("true")])
    return Rows.of(database.execute(sql.SQL(query).format(where), given))


def _refuse_unknown_names(database: Database, selection: Selection) -> None:
    """A mistyped name must not look like a clean result."""
    sites = """
        SELECT site
        FROM report.site
        WHERE survey = coalesce(%s, survey)"""
    for what, name, known in (
        ("survey", selection.survey, lambda: database.column("SELECT name FROM bis.survey ORDER BY name")),
        ("site", selection.site, lambda: database.column(sites, [selection.survey])),
        ("property", selection.property, lambda: database.column("SELECT name FROM bis.property ORDER BY name")),
        ("rule", selection.rule, lambda: RULES),
    ):
        if name is not None and name not in (names := known()):
            raise unknown(what, str(name), names, "" if isinstance(name, str) else "Give it as text, in quotes.")
