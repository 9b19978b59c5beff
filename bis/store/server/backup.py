"""Writing a backup. It replaces only an earlier backup of the same database, and only once it has been read back."""

import datetime
import stat
from pathlib import Path
from typing import NamedTuple

from bis.errors import BisError, listing
from bis.formats.replacing import replacing
from bis.messages import Command, Note, Option
from bis.store.database import Database
from bis.store.postgres.installations import client_programs
from bis.store.postgres.private_server import PrivateServer
from bis.store.server import users
from bis.store.server.dump_files import SCHEMAS, Dump, connection_of, run

_PRIVATE = 0o600


def backup(database: Database, path: Path) -> list[Note]:
    """Write the whole database, as of one moment. Returns notes on what the file does not hold."""
    if database.schema_version() is None:
        remedy = "Check " + Option("db") + " and the folder."
        raise BisError("This database has no bis schema, so there is nothing to back up.", remedy)
    version, programs = client_programs(database.major_version)[0]
    if path.exists():
        _check_replaceable(database, path)
    exclusions, notes = _unreadable(database)
    target, environment = connection_of(database)
    with replacing(path) as scratch:
        options = ["--format=custom", "--compress=1", "--encoding=UTF8", f"--file={scratch.absolute()}"]
        dumping = run(programs / "pg_dump", *options, *exclusions, *target, environment=environment)
        if dumping.returncode:
            raise BisError(f"The backup failed, and no file was written or replaced.\n{dumping.stderr.strip()}")
        try:
            Dump(scratch, version).verify()
        except BisError as error:
            cause = "The new backup could not be read back, so no file was written or replaced.\n" + error.cause
            raise BisError(cause, "Check the disk.") from error
        # It holds every site, so it is private. A group that was given the earlier backup alone gets this one too.
        scratch.chmod(_PRIVATE)
        if path.exists() and path.stat().st_mode & stat.S_IRWXO:
            path.chmod(_PRIVATE)
    if logins := dict.fromkeys(user.login for user in users.users(database)):
        remedy = "After a restore, " + Command("user add") + f" gives a role to {listing(logins)}."
        notes.append(Note("Logins are not in a backup.", remedy))
    if version != database.major_version:
        mismatch = (
            f"pg_dump {database.major_version}, which matches the server, is not installed, so pg_dump {version} wrote "
            "this backup."
        )
        notes.append(Note(mismatch, f"Restoring it needs the programs of PostgreSQL {version} or later."))
    return notes


def private_server_of(database: Database) -> PrivateServer | None:
    """The private server of this folder, if the database is on it, also when it was named by its URL."""
    server = database.server or PrivateServer.nearest(Path.cwd())
    return server if server and server.listens_at(database.connection.info.host) else None


def path_before_upgrade(server: PrivateServer) -> Path:
    """A new name for the backup that precedes an upgrade, so that a second attempt never replaces the first."""
    folder = server.folder / "backups"
    folder.mkdir(0o700, exist_ok=True)
    return folder / f"before-upgrade-{datetime.datetime.now():%Y%m%d-%H%M%S-%f}.dump"


def _check_replaceable(database: Database, path: Path) -> None:
    remedy = "Choose another name, or move the file away yourself."
    try:
        dump = Dump(path, database.major_version)
        revisions, runs = dump.rows("bis", "revision"), dump.rows("bis", "run")
    except BisError as error:
        raise BisError(
            f"{path} exists and cannot be read as a backup made by bis, so it is not replaced.", remedy
        ) from error
    # A database is known by the moment of its first revision, which a restore or a copy keeps.
    founded = next((row["created_at"] for row in revisions if row["id"] == "1"), None)
    if database.value("SELECT created_at <> %s::timestamptz FROM bis.revision WHERE id = 1", [founded]):
        raise BisError(f"{path} is the backup of another database, so it is not replaced.", remedy)
    # A copy that is older, or has gone its own way, lacks some of what the backup has.
    finished = [run for run in runs if run["outcome"] == "succeeded"]
    for table, moment, rows in (("revision", "created_at", revisions), ("run", "started_at", finished)):
        query = f"""
            SELECT id
            FROM (SELECT * FROM unnest(%s::integer[], %s::timestamptz[]) AS backed_up (id, moment)
                  EXCEPT
                  SELECT id, {moment} FROM bis.{table}) lacking
            ORDER BY id"""
        if lacking := database.column(query, [[row["id"] for row in rows], [row[moment] for row in rows]]):
            raise BisError(
                f"{path} holds work that this database lacks ({table} {listing(lacking, 5)}), so it is not replaced. "
                "This may be an older copy of the database.",
                remedy,
            )


class _Relation(NamedTuple):
    schema: str
    name: str
    is_sequence: bool


def _unreadable(database: Database) -> tuple[list[str], list[Note]]:
    """pg_dump's options to leave out other people's tables that this login may not read, and a note of them."""
    query = """
        SELECT nspname AS schema, relname AS name, relkind = 'S' AS is_sequence
        FROM pg_class
        JOIN pg_namespace ON pg_namespace.oid = relnamespace
        WHERE relkind IN ('r', 'p', 'S')
          AND nspname <> ALL (%s) AND nspname <> 'information_schema' AND nspname !~ '^pg_'
          AND (NOT has_schema_privilege(relnamespace, 'USAGE')
               OR NOT has_table_privilege(pg_class.oid, 'SELECT')
               OR row_security_active(pg_class.oid))
        ORDER BY nspname, relname"""
    relations = database.rows_as(_Relation, query, [list(SCHEMAS)])
    if not relations:
        return [], []
    options = []
    for relation in relations:
        exclusion = "--exclude-table-data" if relation.is_sequence else "--exclude-table"
        options.append(f"{exclusion}={_literally(relation.schema)}.{_literally(relation.name)}")
    names = ", ".join(f"{relation.schema}.{relation.name}" for relation in relations)
    note = Note(f"Left out, because your login may not read them: {names}.", "A superuser's backup would hold them.")
    return options, [note]


def _literally(name: str) -> str:
    """The pattern by which pg_dump matches just this name."""
    return '"' + name.replace('"', '""') + '"'
