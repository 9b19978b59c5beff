"""Commands that back a database up, restore it and upgrade it."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bis.cli.common import FILE, answer, database_option, example, tell, with_database
from bis.errors import BisError, counted
from bis.messages import RunCommand

if TYPE_CHECKING:
    from bis.store.database import Database

_any_version = functools.partial(with_database, check=False)


@click.command(epilog=example("bis backup all.dump"))
@click.argument("file", type=FILE)
@_any_version
def backup(database: "Database", file: Path) -> None:
    """Write the whole database to one file, and verify it. Only an earlier backup of this database is replaced."""
    from bis.store.server import backup

    notes = backup.backup(database, file)
    answer(f"Wrote {file} ({file.stat().st_size / 2**20:,.1f} MB).")
    tell(*notes)


@click.command(epilog=example("bis restore all.dump"))
@click.argument("file", type=FILE)
@database_option
def restore(file: Path, db: str | None) -> None:
    """Restore a backup in an empty folder or database. Restore only files that you trust: they hold SQL."""
    from bis.methods.amendments import AMENDMENTS
    from bis.store.database import URL_VARIABLE, Database
    from bis.store.postgres.private_server import FOLDER, PrivateServer
    from bis.store.server import overview, restore, schema

    restore.check(file, AMENDMENTS)
    here = Path.cwd()
    if not (db or os.environ.get(URL_VARIABLE)):
        if not any(here.iterdir()) or PrivateServer.nearest(here) is None:
            db = schema.private_database(here)
            tell(f"Made a private server in {here / FOLDER}.")
        elif PrivateServer(here / FOLDER).exists:
            db = schema.private_database(here)  # an interrupted attempt may have left it without its database
    with Database(db, check=False) as database:
        notes = restore.restore(database, file, AMENDMENTS)
        holdings = overview.holdings(database)
        counts = f"{counted(holdings.revisions, 'revision')} and {counted(holdings.versions, 'product version')}"
        answer(f"Restored {counts}, in EPSG:{database.srid}.")
        tell(*notes)
        _tell_consequences(database)


@click.command(epilog=example("bis upgrade"))
@click.option("--no-backup", is_flag=True, help="Do not back a private server up first.")
@_any_version
def upgrade(database: "Database", no_backup: bool) -> None:
    """Bring the database to this version of bis, in one transaction. A private server is backed up first."""
    from bis.methods.amendments import AMENDMENTS
    from bis.store.database import SCHEMA_VERSION
    from bis.store.server import schema

    installed = schema.upgradable_version(database)
    if not no_backup:
        _back_up_first(database)
    tell(*schema.upgrade(database, AMENDMENTS))
    if installed < SCHEMA_VERSION:
        answer(f"Upgraded the schema from version {installed} to {SCHEMA_VERSION}.")
    else:
        answer(f"The schema is at version {installed}, the latest.")
    _tell_consequences(database)


def _back_up_first(database: "Database") -> None:
    from bis.store.server import backup

    server = backup.private_server_of(database)
    if server is None:
        tell("No backup is made first, as this is not the private server of this folder.")
        return
    try:
        path = backup.path_before_upgrade(server)
        notes = backup.backup(database, path)
    except (BisError, OSError) as error:
        cause = error.note.words if isinstance(error, BisError) else str(error)
        remedy = "If you have a backup elsewhere, " + RunCommand("upgrade", no_backup=True) + "."
        raise BisError(cause + "\nNothing was upgraded.", remedy) from error
    tell(f"Kept a backup of the database as it was, in {path}.", *notes)


def _tell_consequences(database: "Database") -> None:
    """Say what an upgrade means for the jobs and properties that were stored before it."""
    from bis.store.field import property_records
    from bis.store.jobs import amendment_records

    for usual_name, new_name in property_records.renamed_derived(database).items():
        answer(f"Your own property {usual_name} is unchanged. The one that bis derives is named {new_name}.")
    if affected := amendment_records.affected_jobs(database):
        answer(f"Amendments of methods have made {counted(len(affected), 'job')} out of date (stale):")
        answer(*(f"  {name}: {why}" for name, why in affected))
        answer("`bis regenerate` makes new versions, and keeps the old. `bis reproduce JOB` shows what would change.")
