"""How far a worker is with a job, for others to see while the run's transaction is open."""

import hashlib

from bis.store.database import Database

_LONGEST_APPLICATION_NAME = 63


def show_progress(database: Database, name: str, step: str, finished: int, total: int) -> None:
    """Show a job's progress in the connection's name, which others see at once and which ends with the connection."""
    one_percent = max(total // 100, 1)
    if finished == total or finished % one_percent == 0:
        label = f"{_progress_prefix(name)}{100 * finished // max(total, 1)} {step}"
        database.execute("SELECT set_config('application_name', %s, false)", [label[:_LONGEST_APPLICATION_NAME]])


def progress_of(database: Database, name: str) -> tuple[str, int] | None:
    """The step that a worker is at with a job, and its percentage."""
    query = """
        SELECT application_name
        FROM pg_stat_activity
        WHERE datname = current_database() AND starts_with(application_name, %s)"""
    prefix = _progress_prefix(name)
    label = database.value(query, [prefix]) or ""
    percent, _, step = label.removeprefix(prefix).partition(" ")
    return (step, int(percent)) if percent.isdecimal() else None


def _progress_prefix(name: str) -> str:
    """With a digest in place of the name, which may be long and need not be ASCII."""
    return f"bis {hashlib.sha256(name.encode()).hexdigest()[:8]} "
