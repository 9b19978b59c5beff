"""Checks of an installation."""

import importlib
import importlib.metadata
import importlib.util
import platform
import re
import shutil
from collections.abc import Iterator
from typing import Literal, NamedTuple

from bis.errors import BisError
from bis.messages import COMMAND_LINE
from bis.runs.connecting import open_database
from bis.shipped import install_command
from bis.store.database import Database, NoDatabaseError
from bis.store.jobs import job_records, queue_schema
from bis.store.postgres import installations
from bis.store.server import overview, users

_LEAST_FREE_GB = 1
_MODULES = {
    "charset-normalizer": "charset_normalizer",
    "pillow": "PIL",
    "python-dateutil": "dateutil",
    "scikit-learn": "sklearn",
    "xstatic-leaflet": "xstatic.pkg.leaflet",
}
_EXTRAS = {"cubist": "cubist", "dask": "distributed", "web": "fastapi"}


class Finding(NamedTuple):
    """The outcome of one check. Unless it is 'ok', the `detail` has the remedy."""

    check: str
    result: Literal["ok", "note", "wrong"]
    detail: str


def examine(url: str | None) -> Iterator[Finding]:
    """Check the libraries, the PostgreSQL programs, and the database at `url` or the default one."""
    yield Finding("bis", "ok", f"{importlib.metadata.version('soil-bis')} on Python {platform.python_version()}")
    yield from _libraries()
    try:
        yield Finding("private server", "ok", f"PostgreSQL with PostGIS in {installations.server_programs()}")
    except BisError as error:
        yield Finding("private server", "note", error.note.said(COMMAND_LINE))
    try:
        with open_database(url) as database:
            yield from _database(database)
    except NoDatabaseError as error:
        yield Finding("database", "note", error.note.said(COMMAND_LINE))
    except BisError as error:
        yield Finding("database", "wrong", error.note.said(COMMAND_LINE))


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
        yield Finding("libraries", "wrong", f"Install bis again: {', '.join(broken)}")
    else:
        yield Finding("libraries", "ok", f"all {len(names)} import")
    for extra, module in _EXTRAS.items():
        if importlib.util.find_spec(module):
            yield Finding(f"extra {extra}", "ok", "installed")
        else:
            yield Finding(f"extra {extra}", "note", f"not installed; {install_command(extra)} adds it")


def _database(database: Database) -> Iterator[Finding]:
    installation = overview.installation(database)
    versions = "PostgreSQL {postgresql}, PostGIS {postgis}".format(**overview.server_versions(database))
    yield Finding(
        "database",
        "ok",
        f"{installation.name} as {installation.login}, EPSG:{database.srid}, {installation.size}, {versions}",
    )
    if not installation.is_durable:
        yield Finding("durability", "note", "fsync is off, so a power cut can ruin the database. Turn it on.")
    try:
        users.check_roles(database)
        yield Finding("roles", "ok", f"{len(users.users(database))} logins")
    except BisError as error:
        yield Finding("roles", "note", error.note.said(COMMAND_LINE))
    if database.server:
        free_gb = shutil.disk_usage(database.server.folder).free / 2**30
        yield Finding("disk", "ok" if free_gb > _LEAST_FREE_GB else "wrong", f"{free_gb:,.1f} GB free")
    try:
        queue_schema.check(database)
        yield Finding("queue", "ok", "ready")
    except BisError as error:
        yield Finding("queue", "wrong", error.note.said(COMMAND_LINE))
    yield _backup(database.major_version)
    if overdue := job_records.overdue_jobs(database):
        yield Finding(
            "worker", "note", f"No worker is keeping the schedule of {', '.join(overdue)}. Start `bis worker`."
        )


def _backup(major: int) -> Finding:
    try:
        version, folder = installations.client_programs(major)[0]
    except BisError as error:
        return Finding("backup", "note", error.note.said(COMMAND_LINE))
    if version > major:
        return Finding(
            "backup", "note", f"pg_dump {version} is newer than the server. Install pg_dump {major}, which matches."
        )
    return Finding("backup", "ok", f"ready, with pg_dump {version} in {folder}")
