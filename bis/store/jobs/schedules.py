"""Queueing the jobs whose schedule is due."""

import datetime
from collections.abc import Callable
from typing import NamedTuple

from bis.store.database import Database
from bis.store.jobs.queue import enqueue


class _Scheduled(NamedTuple):
    name: str
    schedule: str
    due_at: datetime.datetime | None  # None until a worker has seen the schedule
    now: datetime.datetime


def enqueue_due(database: Database, next_time: Callable[[str, datetime.datetime], datetime.datetime]) -> list[str]:
    """Queue each job that is due, once however many times it was missed, and note when it is due next."""
    query = """
        SELECT name, schedule, due_at, now()
        FROM bis.job
        WHERE schedule IS NOT NULL AND NOT is_retired AND (due_at IS NULL OR due_at <= now())
        ORDER BY name
        FOR NO KEY UPDATE SKIP LOCKED"""
    due = []
    with database.transaction():
        for job in database.rows_as(_Scheduled, query):
            next_due_at = next_time(job.schedule, job.now)
            database.execute("UPDATE bis.job SET due_at = %s WHERE name = %s", [next_due_at, job.name])
            if job.due_at is not None:
                enqueue(database, job.name)
                due.append(job.name)
    return due
