"""Making a revision, and describing revisions."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import psycopg

from bis.formats.files import Source
from bis.store.database import Database


@dataclass
class Revision:
    """A revision under way. `number` is None afterwards if it changed nothing or was only tried."""

    number: int | None
    changes: str | None = None


@contextmanager
def revising(
    database: Database, summary: str, sources: Iterable[Source] = (), dry_run: bool = False, undoes: int | None = None
) -> Iterator[Revision]:
    """One atomic change. Other writers wait until it ends, and it leaves no trace unless it changed something."""
    with database.transaction():
        revision = Revision(database.value("SELECT bis.open_revision(%s, %s)", [summary, undoes]))
        yield revision
        revision.changes = database.value("SELECT changes FROM report.revision WHERE revision = %s", [revision.number])
        if dry_run or not revision.changes:
            revision.number = None
            raise psycopg.Rollback
        for source in sources:
            database.execute("SELECT bis.note_source(%s, %s, %s)", [source.name, source.sha256, source.size_bytes])


def latest_revision(database: Database) -> int:
    return int(database.value("SELECT max(id) FROM bis.revision"))


def describe_revisions(database: Database, numbers: Iterable[int]) -> list[Any]:
    """Each revision with its files, and for an undo the revisions whose rows it brought back."""
    return database.rows(
        """SELECT id AS revision, created_at, author, summary, undoes,
                  (SELECT coalesce(jsonb_agg(to_jsonb(f) - 'revision'), '[]') FROM report.source_file f
                   WHERE f.revision = r.id) AS files,
                  ARRAY(SELECT revision FROM bis.observation_history WHERE retired_in = r.undoes
                        UNION SELECT revision FROM bis.horizon_history WHERE retired_in = r.undoes
                        UNION SELECT revision FROM bis.site_history WHERE retired_in = r.undoes ORDER BY 1) AS restores
           FROM bis.revision r WHERE id = ANY (%s) ORDER BY id""",
        [list(numbers)],
    )
