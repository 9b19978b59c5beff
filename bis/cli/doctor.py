"""Checks of an installation. Each finding is a name, 'ok', 'note' or 'wrong', and the detail or the remedy."""

import importlib
import importlib.metadata
import importlib.util
import platform
import re
import shutil
from collections.abc import Iterator

from bis.errors import BisError
from bis.store import queue, server, users
from bis.store.database import Database

Finding = tuple[str, str, str]
_MODULES = {
    "pillow": "PIL",
    "python-calamine": "python_calamine",
    "python-dateutil": "dateutil",
    "scikit-learn": "sklearn",
}
_EXTRAS = {"dask": "distributed", "web": "starlette"}


def examine(url: str | None) -> Iterator[Finding]:
    yield "bis", "ok", f"{importlib.metadata.version('soil-bis')} on Python {platform.python_version()}"
    yield from _libraries()
    try:
        yield "private server", "ok", f"PostgreSQL with PostGIS in {server.server_programs()}"
    except BisError as error:
        yield "private server", "note", str(error)
    try:
        with Database(url) as database:
            yield from _database(database)
    except BisError as error:
        yield "database", "note" if "no database here" in str(error) else "wrong", str(error)


def _libraries() -> Iterator[Finding]:
    names = [
        re.split(r"[^\w-]", line)[0] for line in importlib.metadata.requires("soil-bis") or () if "extra ==" not in line
    ]
    broken = []
    for name in names:
        try:
            importlib.import_module(_MODULES.get(name, name))
        except (ImportError, OSError) as error:
            broken.append(f"{name} ({error})")
    yield (
        ("libraries", "wrong", f"Install bis again: {', '.join(broken)}")
        if broken
        else ("libraries", "ok", f"all {len(names)} import")
    )
    for extra, module in _EXTRAS.items():
        found = importlib.util.find_spec(module)
        yield (
            f"extra {extra}",
            "ok" if found else "note",
            "installed" if found else f"not installed; pip install '.[{extra}]' adds it",
        )


def _database(database: Database) -> Iterator[Finding]:
    row = database.row(
        """SELECT current_user AS login, current_database() AS name,
            split_part(current_setting('server_version'), ' ', 1) AS version,
                  postgis_lib_version() AS postgis, pg_size_pretty(pg_database_size(current_database())) AS size,
                  current_setting('fsync')::boolean AS is_durable,
                      to_regrole(quote_ident(bis.role_name('reader'))) AS reader"""
    )
    yield (
        "database",
        "ok",
        f"{row.name} as {row.login}, EPSG:{database.srid}, {row.size}, PostgreSQL {row.version}, PostGIS {row.postgis}",
    )
    if not row.is_durable:
        yield "durability", "note", "fsync is off, so a power cut can ruin the database. Turn it on."
    yield (
        ("roles", "ok", f"{len(users.users(database))} logins")
        if row.reader
        else ("roles", "note", "They do not exist; `bis user add` says how to make them.")
    )
    if database.server:
        free = shutil.disk_usage(database.server.folder).free / 2**30
        yield "disk", "ok" if free > 1 else "wrong", f"{free:,.1f} GB free"
    for name, check in (
        ("queue", queue.check),
        ("backup", lambda _: server.client_programs(database.connection.info.server_version // 10_000)),
    ):
        try:
            check(database)
            yield name, "ok", "ready"
        except BisError as error:
            yield name, "wrong" if name == "queue" else "note", str(error)
    if overdue := database.column(
        "SELECT name FROM bis.job WHERE schedule IS NOT NULL AND NOT is_retired AND coalesce(due_at < now() - "
        "interval '1 hour', true)"
    ):
        yield "worker", "note", f"No worker is keeping the schedule of {', '.join(overdue)}. Start `bis worker`."
