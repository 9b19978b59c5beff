"""Making a revision, and reading the history of revisions."""

import datetime
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bis.formats.files import Source
from bis.soil.analyses import Analyses
from bis.store.database import Database, Rows

# Every site that exists or once did, under each name that it and its survey have had.
EVERY_SITE = """
    SELECT s.id, s.name AS site, v.name AS survey
    FROM (SELECT id, name, survey_id FROM bis.site UNION ALL SELECT id, name, survey_id FROM bis.site_history) s
    JOIN (SELECT id, name FROM bis.survey UNION SELECT id, name FROM bis.survey_history) v ON v.id = s.survey_id"""


class RowCounts(NamedTuple):
    """How many rows a revision added to a table and removed from it. A row that is changed counts as both."""

    revision: int
    table_name: str
    added: int
    removed: int


@dataclass
class Revision:
    """A revision that is being made. Afterwards, `number` is None if it changed nothing or was a dry run."""

    number: int | None
    changes: str | None = None
    row_counts: list[RowCounts] = field(default_factory=list)


@dataclass(frozen=True)
class RevisionRecord:
    """A stored revision with its source `files`, and for an undo the revisions whose rows it `restores`."""

    revision: int
    created_at: datetime.datetime
    author: str
    summary: str
    undoes: int | None
    files: list[dict[str, Any]]
    restores: list[int]


@dataclass(frozen=True)
class _RevisedSamples(Analyses):
    revision: int
    first_analysis: datetime.date | None
    last_analysis: datetime.date | None

    def __str__(self) -> str:
        days = " to ".join(str(day) for day in dict.fromkeys([self.first_analysis, self.last_analysis]) if day)
        return super().__str__() + (f"; analysed {days}" if days else "")


class NamedSite(NamedTuple):
    """A site under one of the names that it and its survey have had."""

    id: int
    survey: str
    site: str


@contextmanager
def revising(
    database: Database,
    summary: str,
    sources: Iterable[Source] = (),
    dry_run: bool = False,
    undoes: int | None = None,
    reason: str | None = None,
) -> Iterator[Revision]:
    """Make the block's changes one revision. Other writers wait for it, and it is dropped if nothing changed."""
    with database.transaction():
        database.execute("SET LOCAL bis.is_checked = on")
        give_reason(database, reason)
        revision = Revision(database.value("SELECT bis.open_revision(%s, %s)", [summary, undoes]))
        yield revision
        revision.changes = database.value("SELECT changes FROM report.revision WHERE revision = %s", [revision.number])
        revision.row_counts = count_rows(database, [revision.number or 0])
        if dry_run or not revision.changes:
            revision.number = None
            database.roll_back()
        for source in sources:
            database.execute("SELECT bis.note_source(%s, %s, %s)", [source.name, source.sha256, source.size_bytes])


def count_rows(database: Database, revisions: list[int]) -> list[RowCounts]:
    """The counts for each table that these revisions changed, in the order in which they first did."""
    query = """
        SELECT revision, table_name, sum(added)::bigint AS added, sum(removed)::bigint AS removed
        FROM bis.change
        WHERE revision = ANY (%s)
        GROUP BY revision, table_name
        ORDER BY min(id)"""
    return database.rows_as(RowCounts, query, [revisions])


def give_reason(database: Database, reason: str | None) -> None:
    """Say why the current transaction changes data. It is stored with the revision that opens after this."""
    if reason:
        database.execute("SELECT set_config('bis.reason', %s, true)", [reason])


def latest_revision(database: Database) -> int:
    """The number of the newest revision that this connection can see."""
    return int(database.value("SELECT max(id) FROM bis.revision"))


def describe_revisions(database: Database, numbers: Iterable[int]) -> list[RevisionRecord]:
    """The revisions with these numbers, oldest first."""
    query = """
        SELECT id AS revision, created_at, author, summary, undoes,
               (SELECT coalesce(jsonb_agg(to_jsonb(f) - 'revision'), '[]')
                FROM report.source_file f
                WHERE f.revision = r.id) AS files,
               ARRAY(SELECT revision FROM bis.observation_history WHERE retired_in = r.undoes
                     UNION SELECT revision FROM bis.horizon_history WHERE retired_in = r.undoes
                     UNION SELECT revision FROM bis.site_history WHERE retired_in = r.undoes
                     ORDER BY revision) AS restores
        FROM bis.revision r
        WHERE id = ANY (%s)
        ORDER BY id"""
    return database.rows_as(RevisionRecord, query, [list(numbers)])


def revision_log(database: Database, limit: int | None) -> Rows:
    """The revisions, newest first: all of them, or at most `limit`."""
    query = """
        SELECT revision, created_at, author, summary, changes, reason
        FROM report.revision
        ORDER BY revision DESC
        LIMIT %s"""
    names, revisions = Rows.of(database.execute(query, [limit]))
    samples = samples_by_revision(database, min(number for number, *_ in revisions))
    return Rows([*names, "samples"], [(number, *cells, samples.get(number)) for number, *cells in revisions])


def samples_by_revision(database: Database, first: int) -> dict[int, str]:
    """In words, how many samples each revision from `first` on concerns, with their labs and dates of analysis."""
    query = "SELECT * FROM bis.samples_of_revisions(%s)"
    return {revised.revision: str(revised) for revised in database.rows_as(_RevisedSamples, query, [first])}


def site_history(database: Database, survey: str, site: str) -> Rows:
    """Every change to a site and its data, as `report.site_history` gives it, with its reason."""
    query = """
        SELECT h.*, (SELECT reason FROM bis.revision WHERE id = h.revision)
        FROM report.site_history(%s, %s) h"""
    return Rows.of(database.execute(query, [survey, site]))


def revision_mark(database: Database, revision: int) -> str | None:
    """A few characters that tell a revision from the same number in another database. A restore keeps them."""
    query = "SELECT left(md5(extract(epoch FROM created_at)::text), 6) FROM bis.revision WHERE id::bigint = %s"
    mark: str | None = database.value(query, [revision])
    return mark


def sites_changed_since(database: Database, revision: int) -> list[int] | None:
    """The ids of the sites at which a later revision changed or deleted anything. None means that any may be."""
    changes = "FROM bis.change WHERE revision > %s AND removed > 0"
    if database.value(f"SELECT EXISTS (SELECT {changes} AND table_name IN ('survey', 'property'))", [revision]):
        return None
    return database.column(f"SELECT DISTINCT unnest(site_ids) {changes}", [revision])


def sites_ever_changed(database: Database) -> list[NamedSite]:
    """Each site at which anything was ever changed or deleted, by all its names."""
    query = f"""
        SELECT DISTINCT id, survey, site
        FROM ({EVERY_SITE}) every
        WHERE id IN (SELECT unnest(site_ids) FROM bis.change WHERE removed > 0)"""
    return database.rows_as(NamedSite, query)
