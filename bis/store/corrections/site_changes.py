"""What has changed at one site, with each row as it was before and after."""

import datetime
from typing import Any, NamedTuple, TypedDict

from psycopg import sql

from bis.store.corrections.effects import described_change
from bis.store.database import Database

_OF_THE_SITE = {
    "site": "id = ANY (%(sites)s)",
    "profile": "site_id = ANY (%(sites)s)",
    "horizon": """profile_id IN (SELECT id FROM bis.profile WHERE site_id = ANY (%(sites)s)
                                 UNION SELECT id FROM bis.profile_history WHERE site_id = ANY (%(sites)s))""",
    "aliquot": "site_id = ANY (%(sites)s)",
    "observation": "site_id = ANY (%(sites)s)",
    "lab_order": "aliquot_id IN (SELECT id FROM bis.every_aliquot WHERE site_id = ANY (%(sites)s))",
}


class SiteChange(TypedDict):
    """A row that was added, changed or removed. `before` is empty for a new one, and `after` for one that is gone."""

    revision: int
    created_at: datetime.datetime
    author: str
    reason: str | None
    item: str
    before: str
    after: str


class _Versions(NamedTuple):
    revision: int
    created_at: datetime.datetime
    author: str
    reason: str | None
    before: dict[str, Any] | None
    after: dict[str, Any] | None


def site_changes(database: Database, survey: str, site: str, since: int = 0) -> list[SiteChange]:
    """The changes after the revision `since`, the newest first."""
    template = sql.SQL("""
        WITH versions AS (
            SELECT id, revision, NULL::integer AS retired_in, to_jsonb(t) AS content FROM {table} t WHERE {condition}
            UNION ALL
            SELECT id, revision, retired_in, to_jsonb(t) FROM {history} t WHERE {condition}
        )
        SELECT r.id AS revision, r.created_at, r.author, r.reason,
               bis.in_context(%(table)s, old_row.content, r.id - 1) AS before,
               bis.in_context(%(table)s, new_row.content, r.id) AS after
        FROM versions new_row
        FULL JOIN versions old_row ON (old_row.id, old_row.retired_in) = (new_row.id, new_row.revision)
        JOIN bis.revision r ON r.id = coalesce(new_row.revision, old_row.retired_in)
        WHERE r.id > %(since)s
        ORDER BY coalesce(new_row.id, old_row.id)""")
    sites = database.column("SELECT bis.sites_ever_named(%s, %s)", [survey, site])
    changes = []
    for table, condition in _OF_THE_SITE.items():
        tables = {"table": sql.Identifier("bis", table), "history": sql.Identifier("bis", f"{table}_history")}
        query = template.format(**tables, condition=sql.SQL(condition))
        for row in database.rows_as(_Versions, query, {"table": table, "sites": sites, "since": since}):
            change = described_change(table, row.before, row.after)
            if change.before != change.after:
                changes.append(
                    SiteChange(
                        revision=row.revision,
                        created_at=row.created_at,
                        author=row.author,
                        reason=row.reason,
                        item=change.item,
                        before=change.before,
                        after=change.after,
                    )
                )
    return sorted(changes, key=lambda change: -change["revision"])
