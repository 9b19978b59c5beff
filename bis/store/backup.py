"""Backups in pg_dump's custom format, and restoring one in a single transaction."""

import os
import re
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from bis.errors import BisError
from bis.formats.files import check_readable, replacing
from bis.store import schema
from bis.store.database import SCHEMA_VERSION, Database, mismatch
from bis.store.method_corrections import Corrections, refuse_later
from bis.store.server import client_programs

_START = b"""
    BEGIN;
    SET client_min_messages = error;
    DROP SCHEMA IF EXISTS report, layer, bis_queue, bis CASCADE;
"""
# The target has its own extensions and public schema, and its owner may not be allowed to touch them.
_NOT_RESTORED = re.compile(
    r" (EXTENSION -|COMMENT - EXTENSION|SCHEMA - public|COMMENT - SCHEMA public|TABLE DATA \S+ spatial_ref_sys) "
)


class _Programs:
    """PostgreSQL's client programs. The password is passed in the environment, where other users cannot see it."""

    def __init__(self, database: Database) -> None:
        self.folder = client_programs(database.major_version)
        settings: dict[str, Any] = conninfo_to_dict(database.url)
        password = settings.pop("password", None)
        self.target = f"--dbname={make_conninfo(**settings)}"
        self.environment = os.environ | ({"PGPASSWORD": password} if password else {})

    def run(self, name: str, *arguments: str | Path, failure: str) -> str:
        done = subprocess.run([self.folder / name, *arguments], env=self.environment, capture_output=True, text=True)
        if done.returncode:
            raise BisError(f"{failure}\n{done.stderr.strip()}")
        return done.stdout


def backup(database: Database, path: Path) -> None:
    """Write the whole database, as of one moment. The file appears only when it is complete."""
    programs = _Programs(database)
    with replacing(path) as scratch:
        options = ["--format=custom", "--compress=1", "--no-password", f"--file={scratch.absolute()}", programs.target]
        programs.run("pg_dump", *options, failure="The backup failed, and no file was written.")


def restore(database: Database, path: Path, corrections: Corrections) -> None:
    """Restore into an empty database, or into one that `bis init` made and nothing was put in."""
    check_readable(path)
    path, programs = path.absolute(), _Programs(database)
    failure = f"{path.name} is not a complete backup made by `bis backup`."
    tables = ["--schema=bis", "--table=setting", "--table=method_correction"]
    setting = programs.run("pg_restore", "--data-only", *tables, "--file=-", path, failure=failure)
    version = re.search(r"^t\t\d+\t(\d+)$", setting, re.MULTILINE)
    if version is None:
        raise BisError(failure)
    if int(version[1]) > SCHEMA_VERSION:
        raise mismatch(int(version[1]))
    recorded = re.findall(r"^(\w{2,})\t(\d+)\t", setting, re.MULTILINE)
    refuse_later([(method, int(number)) for method, number in recorded], corrections)
    is_in_use = """
        SELECT EXISTS (SELECT FROM bis.revision WHERE id > 1)
            OR EXISTS (SELECT FROM bis.job)
            OR EXISTS (SELECT FROM bis.column_mapping)"""
    if database.schema_version() is not None and database.value(is_in_use):
        raise BisError("This database is not empty, and a restore would lose what it holds. Restore into a new one.")
    schema.ensure_postgis(database)
    contents = programs.run("pg_restore", "--list", path, failure=failure).splitlines()
    with tempfile.NamedTemporaryFile("w", suffix=".list") as listed:
        listed.write("\n".join(line for line in contents if not _NOT_RESTORED.search(line)))
        listed.flush()
        options = ["--no-owner", "--no-acl", f"--use-list={listed.name}", "--file=-"]
        _feed(programs, [programs.folder / "pg_restore", *options, path])
    vars(database).pop("srid", None)
    schema.upgrade(
        database, corrections
    )  # the grants, which are this database's own, and any migrations since the backup
    database.execute("ANALYZE")


def _feed(programs: _Programs, source: list[Any]) -> None:
    """Pipe the backup's SQL to psql, and commit only if all of it came. psql alone would commit half a file."""
    options = ["--no-psqlrc", "--quiet", "--no-password", "--set=ON_ERROR_STOP=1", programs.target]
    psql: list[Any] = [programs.folder / "psql", *options]
    with (
        tempfile.TemporaryFile() as messages,
        subprocess.Popen(source, stdout=subprocess.PIPE, stderr=messages) as reader,
        subprocess.Popen(
            psql, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=messages, env=programs.environment, bufsize=0
        ) as writer,
    ):
        assert reader.stdout and writer.stdin
        with suppress(BrokenPipeError):
            writer.stdin.write(_START)
            shutil.copyfileobj(reader.stdout, writer.stdin)
            if reader.wait() == 0:
                writer.stdin.write(b"COMMIT;\n")
        writer.stdin.close()
        reader.stdout.close()
        if writer.wait() or reader.wait():
            messages.seek(0)
            reason = messages.read().decode(errors="replace").strip()
            raise BisError(f"The restore failed, and the database is as it was.\n{reason}")
