"""Checks of an installation. Each finding is a name, 'ok', 'note' or 'wrong', and the detail or the remedy."""

import importlib
import importlib.metadata
import importlib.util
import platform
import re
import shutil
from collections.abc import Iterator

from bis.errors import BisError
from bis.runs.connecting import open_database
from bis.store.database import Database
from bis.store.jobs import job_records, queue
from bis.store.postgres import installations
from bis.store.server import overview, users

Finding = tuple[str, str, str]
_MODULES = {
    "pillow": "PIL",
    "python-dateutil": "dateutil",
    "scikit-learn": "sklearn",
}
_EXTRAS = {"cubist": "cubist", "dask": "distributed", "web": "fastapi"}


def examine(url: str | None) -> Iterator[Finding]:
    """Check the libraries, the PostgreSQL programs, and the database at `url` or the default one."""
    yield "bis", "ok", f"{importlib.metadata.version('soil-bis')} on Python {platform.python_version()}"
    yield from _libraries()
    try:
        yield "private server", "ok", f"PostgreSQL with PostGIS in {installations.server_programs()}"
    except BisError as error:
        yield "private server", "note", str(error)
    try:
        with open_database(url) as database:
            yield from _database(database)
    except BisError as error:
        yield "database", "note" if "no database here" in str(error) else "wrong", str(error)


def _libraries() -> Iterator[Finding]:
    required = importlib.metadata.requires("soil-bis") or ()
    names = [re.split(r"[^\w-]", line)[0] for line in required if ";" not in line]
    broken = []
    for name in names:
        try:
            importlib.import_module(_MODULES.get(name, name))
        except (ImportError, OSError) as error:
            broken.append(f"{name} ({error})")
    if broken:
        yield "libraries", "wrong", f"Install bis again: {', '.join(broken)}"
    else:
        yield "libraries", "ok", f"all {len(names)} import"
    for extra, module in _EXTRAS.items():
        if importlib.util.find_spec(module):
            yield f"extra {extra}", "ok", "installed"
        else:
            yield f"extra {extra}", "note", f"not installed; pip install '.[{extra}]' adds it"


def _database(database: Database) -> Iterator[Finding]:
    found = overview.installation(database)
    versions = "PostgreSQL {postgresql}, PostGIS {postgis}".format(**overview.server_versions(database))
    yield "database", "ok", f"{found.name} as {found.login}, EPSG:{database.srid}, {found.size}, {versions}"
    if not found.is_durable:
        yield "durability", "note", "fsync is off, so a power cut can ruin the database. Turn it on."
    try:
        users.check_roles(database)
        yield "roles", "ok", f"{len(users.users(database))} logins"
    except BisError as error:
        yield "roles", "note", str(error)
    if database.server:
        free = shutil.disk_usage(database.server.folder).free / 2**30
        yield "disk", "ok" if free > 1 else "wrong", f"{free:,.1f} GB free"
    try:
        queue.check(database)
        yield "queue", "ok", "ready"
    except BisError as error:
        yield "queue", "wrong", str(error)
    yield _backup(database.major_version)
    if overdue := job_records.overdue_jobs(database):
        yield "worker", "note", f"No worker is keeping the schedule of {', '.join(overdue)}. Start `bis worker`."


def _backup(major: int) -> Finding:
    try:
        version, folder = installations.client_programs(major)[0]
    except BisError as error:
        return "backup", "note", str(error)
    if version > major:
        return "backup", "note", f"pg_dump {version} is newer than the server. Install pg_dump {major}, which matches."
    return "backup", "ok", f"ready, with pg_dump {version} in {folder}"
