"""The database's record of the amendments of each method, by which SQL finds the jobs that predate one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import psycopg

from bis.errors import BisError, listing
from bis.store.database import Database


class Amendment(NamedTuple):
    """A change in what a method gives. With a `job_key`, such as 'grid.within', it concerns only jobs that set it."""

    reason: str
    job_key: str | None = None

    def concerns(self, keys: Mapping[str, Any]) -> bool:
        """Whether it changes the result of a job with these keys."""
        value: Any = keys
        for name in self.job_key.split(".") if self.job_key else ():
            value = value.get(name) if isinstance(value, Mapping) else None
        return bool(value)


Amendments = Mapping[str, Sequence[Amendment]]
"""The amendments of each method. The first made its revision 2."""


def _numbered(amendments: Amendments) -> dict[tuple[str, int], Amendment]:
    return {
        (method, revision): amendment
        for method, of_method in amendments.items()
        for revision, amendment in enumerate(of_method, 2)
    }


def refuse_later(recorded: Iterable[tuple[str, int]], amendments: Amendments) -> None:
    """Refuse a database or a backup whose `recorded` methods and revisions include any that this bis lacks."""
    if later := sorted({method for method, _ in set(recorded) - _numbered(amendments).keys()}):
        raise BisError(
            f"The database was upgraded by a bis that has corrected {listing(later)}, and this bis lacks those "
            "amendments. Install a newer bis."
        )


def check(database: Database, amendments: Amendments) -> None:
    """Refuse a database that has recorded other amendments than these, as it would misjudge which jobs are current."""
    recorded = set(database.rows("SELECT method, revision FROM bis.method_correction"))
    refuse_later(recorded, amendments)
    if missing := sorted({method for method, _ in _numbered(amendments).keys() - recorded}):
        raise BisError(
            f"This bis has corrected {listing(missing)}, and the database has no record of that. "
            "Have its owner run `bis upgrade`."
        )


def record(connection: psycopg.Connection[Any], amendments: Amendments) -> None:
    """Store the amendments, as part of an installation or an upgrade."""
    refuse_later(connection.execute("SELECT method, revision FROM bis.method_correction"), amendments)
    upsert = """
        INSERT INTO bis.method_correction (method, revision, reason, job_key)
        VALUES (%s, %s, %s, %s)
        ON CONFLICT (method, revision) DO UPDATE SET reason = excluded.reason, job_key = excluded.job_key"""
    for (method, revision), amendment in _numbered(amendments).items():
        connection.execute(upsert, [method, revision, *amendment])


def affected_jobs(database: Database) -> list[Any]:
    """The `name` and `why` of each job whose latest version predates a amendment, or that depends on such a job."""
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
