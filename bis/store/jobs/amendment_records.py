"""The database's record of the amendments of each method, by which SQL finds the jobs that predate one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import psycopg

from bis.errors import BisError, listing
from bis.messages import RunCommand
from bis.store.database import Database


class Amendment(NamedTuple):
    """A change in what a method gives. With a `job_key`, such as 'grid.within', it concerns only jobs that set it."""

    reason: str
    job_key: str | None = None

    def concerns(self, keys: Mapping[str, Any]) -> bool:
        """Whether it changes the result of a job with these keys."""
        setting: Any = keys
        for name in self.job_key.split(".") if self.job_key else ():
            setting = setting.get(name) if isinstance(setting, Mapping) else None
        return bool(setting)


Amendments = Mapping[str, Sequence[Amendment]]
"""The amendments of each method. The first made its edition 2."""


class _Edition(NamedTuple):
    method: str
    number: int


# The table has its released name, by which backups are read.
_RECORDED = "SELECT method, revision AS number FROM bis.method_correction"


def _numbered(amendments: Amendments) -> dict[_Edition, Amendment]:
    return {
        _Edition(method, number): amendment
        for method, of_method in amendments.items()
        for number, amendment in enumerate(of_method, 2)
    }


def refuse_later(recorded: Iterable[tuple[str, int]], amendments: Amendments) -> None:
    """Refuse a database or a backup whose `recorded` methods and editions include any that this bis lacks."""
    if later := sorted({method for method, _ in set(recorded) - _numbered(amendments).keys()}):
        raise BisError(
            f"The database was upgraded by a bis that has amended {listing(later)}, and this bis lacks those "
            "amendments.",
            "Install a newer bis.",
        )


def check(database: Database, amendments: Amendments) -> None:
    """Refuse a database that has recorded other amendments than these, as it would misjudge which jobs are current."""
    recorded = set(database.rows_as(_Edition, _RECORDED))
    refuse_later(recorded, amendments)
    if missing := sorted({method for method, _ in _numbered(amendments).keys() - recorded}):
        raise BisError(
            f"This bis has amended {listing(missing)}, and the database has no record of that.",
            "Have its owner " + RunCommand("upgrade") + ".",
        )


def record(connection: psycopg.Connection[Any], amendments: Amendments) -> None:
    """Store the amendments, as part of an installation or an upgrade."""
    refuse_later(connection.execute(_RECORDED), amendments)
    upsert = """
        INSERT INTO bis.method_correction (method, revision, reason, job_key)
        VALUES (%s, %s, %s, %s)
        ON CONFLICT (method, revision) DO UPDATE SET reason = excluded.reason, job_key = excluded.job_key"""
    for edition, amendment in _numbered(amendments).items():
        connection.execute(upsert, [*edition, *amendment])


class AffectedJob(NamedTuple):
    """A job, and why it is stale."""

    name: str
    why: str


def affected_jobs(database: Database) -> list[AffectedJob]:
    """Each job whose latest version predates an amendment, or that depends on such a job."""
    query = """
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
        ORDER BY name"""
    return database.rows_as(AffectedJob, query)
