"""The database's record of the corrections of each method, by which SQL finds the jobs that predate one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import psycopg

from bis.errors import BisError, listing
from bis.store.database import Database


class Correction(NamedTuple):
    """A change in what a method gives. With a `job_key`, such as 'grid.within', it concerns only jobs that set it."""

    reason: str
    job_key: str | None = None

    def concerns(self, keys: Mapping[str, Any]) -> bool:
        """Whether it changes the result of a job with these keys."""
        value: Any = keys
        for name in self.job_key.split(".") if self.job_key else ():
            value = value.get(name) if isinstance(value, Mapping) else None
        return bool(value)


Corrections = Mapping[str, Sequence[Correction]]
"""The corrections of each method. The first made its revision 2."""


def _numbered(corrections: Corrections) -> dict[tuple[str, int], Correction]:
    return {
        (method, revision): correction
        for method, of_method in corrections.items()
        for revision, correction in enumerate(of_method, 2)
    }


def refuse_later(recorded: Iterable[tuple[str, int]], corrections: Corrections) -> None:
    """Refuse a database or a backup whose `recorded` methods and revisions include any that this bis lacks."""
    if later := sorted({method for method, _ in set(recorded) - _numbered(corrections).keys()}):
        raise BisError(
            f"The database was upgraded by a bis that has corrected {listing(later)}, and this bis lacks those "
            "corrections. Install a newer bis."
        )


def check(database: Database, corrections: Corrections) -> None:
    """Refuse a database that has recorded other corrections than these, as it would misjudge which jobs are current."""
    recorded = set(database.rows("SELECT method, revision FROM bis.method_correction"))
    refuse_later(recorded, corrections)
    if missing := sorted({method for method, _ in _numbered(corrections).keys() - recorded}):
        raise BisError(
            f"This bis has corrected {listing(missing)}, and the database has no record of that. "
            "Have its owner run `bis upgrade`."
        )


def record(connection: psycopg.Connection[Any], corrections: Corrections) -> None:
    """Store the corrections, as part of an installation or an upgrade."""
    refuse_later(connection.execute("SELECT method, revision FROM bis.method_correction"), corrections)
    upsert = """
        INSERT INTO bis.method_correction (method, revision, reason, job_key)
        VALUES (%s, %s, %s, %s)
        ON CONFLICT (method, revision) DO UPDATE SET reason = excluded.reason, job_key = excluded.job_key"""
    for (method, revision), correction in _numbered(corrections).items():
        connection.execute(upsert, [method, revision, *correction])


def affected_jobs(database: Database) -> list[Any]:
    """The `name` and `why` of each job whose latest version predates a correction, or that depends on such a job."""
    return database.rows("""
        WITH RECURSIVE affected AS (
            SELECT job.name
            FROM bis.job
            JOIN bis.run ON run.job_id = job.id
            WHERE NOT is_retired AND bis.corrected_since(run) IS NOT NULL
              AND run.version = (SELECT max(version) FROM bis.run WHERE job_id = job.id)
            UNION
            SELECT job.name
            FROM bis.job
            JOIN affected ON bis.depends_on(job.needs, affected.name)
        )
        SELECT name, why
        FROM report.job
        WHERE name IN (TABLE affected)
        ORDER BY name""")
