"""Restoring a backup: all that bis stores in one transaction, and then whatever else the database held."""

import re
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

from bis.errors import BisError, listing
from bis.messages import Note, Option, RunCommand, joined
from bis.store.database import POSTGIS_SCHEMA, SCHEMA_VERSION, Database, mismatch, refusals
from bis.store.jobs.amendment_records import Amendments, refuse_later
from bis.store.server import schema
from bis.store.server.dump_files import SCHEMAS, Dump, Entry, connection_of, english, run

# Users' views on the schemas that are replaced are emptied first and filled again last, so that they survive.
_START = """
    BEGIN;
    SET client_min_messages = error;
    SET search_path = '';
    {empty_views};
    DROP SCHEMA IF EXISTS report, result, layer, bis_queue, bis CASCADE;
"""
_END = "{fill_views};\nCOMMIT;\n"


def check(path: Path, amendments: Amendments) -> None:
    """Refuse a file that is damaged, is no backup, or was made by a newer bis. It needs no database."""
    dump = Dump(path)
    dump.verify()
    for setting in dump.rows("bis", "setting"):
        if int(setting["schema_version"]) > SCHEMA_VERSION:
            raise mismatch(int(setting["schema_version"]))
    recorded = dump.rows("bis", "method_correction")
    refuse_later([(row["method"], int(row["revision"])) for row in recorded], amendments)


def restore(database: Database, path: Path, amendments: Amendments) -> list[Note]:
    """Restore a file that passed `check`, into a database in which bis has stored nothing.

    Returns notes on what was not restored. That is never anything of bis's own.
    """
    dump = Dump(path, database.major_version)
    is_in_use = """
        SELECT EXISTS (SELECT FROM bis.revision WHERE id > 1)
            OR EXISTS (SELECT FROM bis.job)
            OR EXISTS (SELECT FROM bis.column_mapping)"""
    if database.schema_version() is not None and database.value(is_in_use):
        raise BisError(
            "This database is not empty, and a restore would lose what it holds.",
            "Restore in an empty folder, or into a new database with " + Option("db", "URL") + ".",
        )
    views = _users_views(database)
    postgis = _install_postgis(database, dump)
    notes = _add_reference_systems(database, dump, postgis)
    # A user's trigger or view in one of bis's schemas may need something outside them, and then waits for that.
    inside = dump.in_schemas_of_bis()
    of_postgis = {"EXTENSION - postgis", "EXTENSION - postgis_raster", f"SCHEMA - {postgis}", "SCHEMA - public"}
    outside = [entry for entry in dump.entries if entry not in inside and entry.title not in of_postgis]
    others = dump.with_dependants(outside)
    _restore_atomically(database, dump, inside - others, views)
    database.forget_crs()
    try:
        notes += schema.upgrade(database, amendments)  # this database's own grants, and any later migrations
    except BisError as error:
        notes += _restore_others(database, dump, others, postgis)
        remedy = joined("\n", ["Correct this, and " + RunCommand("upgrade") + ".", *(note.words for note in notes)])
        raise BisError("The backup was restored, but not upgraded: " + error.note.words, remedy) from error
    notes += _restore_others(database, dump, others, postgis)
    database.execute("ANALYZE")
    return notes


def _install_postgis(database: Database, dump: Dump) -> str:
    """Have PostGIS in the schema in which the backup's tables and functions look for it. Returns that schema's name."""
    extension = {entry for entry in dump.entries if entry.title == "EXTENSION - postgis"}
    with dump.choosing(extension) as options:
        script = dump.read(*options, "--file=-")
    creation = re.search(r"^CREATE EXTENSION .* WITH SCHEMA (.*);$", script, re.MULTILINE)
    wanted = creation[1] if creation else "public"
    installed = database.value(POSTGIS_SCHEMA)
    if creation and installed not in (None, wanted):
        raise BisError(
            f"The backup needs PostGIS in schema {wanted}, and this database has it in {installed}.",
            "Restore in an empty folder, or into a new database in which a superuser has run: "
            + schema.postgis_statements(wanted),
        )
    schema.ensure_postgis(database, wanted)
    return str(database.value("SELECT (parse_ident(%s))[1]", [wanted]))


def _add_reference_systems(database: Database, dump: Dump, postgis: str) -> list[Note]:
    """Add the reference systems that users had added to PostGIS's, where this database lacks them."""
    rows = [row for row in dump.rows(postgis, "spatial_ref_sys") if not database.knows_crs(int(row["srid"]))]
    if not rows:
        return []
    if not database.value("SELECT has_table_privilege('spatial_ref_sys', 'INSERT')"):
        codes = listing(row["srid"] for row in rows)
        cause = f"Not restored: the reference systems {codes}, which only a superuser can add to spatial_ref_sys."
        return [Note(cause)]
    with refusals(), database.connection.cursor().copy("COPY spatial_ref_sys FROM STDIN") as copy:
        copy.write("".join("\t".join(row.values()) + "\n" for row in rows))
    return []


class _Dependant(NamedTuple):
    """Something outside the schemas of bis that needs them. `view` is its id if it is a view that the login owns."""

    description: str
    view: int | None


class _UsersView(NamedTuple):
    """The statements that replace a view by an empty one with the same columns, and that give it its query back."""

    empty: str
    fill: str


def _users_views(database: Database) -> list[_UsersView]:
    """The views that are built on bis's schemas. Anything else that needs those is refused."""
    of_dependants = """
        SELECT DISTINCT pg_describe_object(classid, objid, 0) AS description, view.oid AS view
        FROM pg_depend
        LEFT JOIN pg_rewrite rule ON classid = 'pg_rewrite'::regclass AND rule.oid = objid AND rulename = '_RETURN'
        LEFT JOIN pg_class view ON view.oid = ev_class AND relkind = 'v' AND pg_has_role(relowner, 'USAGE')
        WHERE deptype = 'n'
          AND (pg_identify_object(refclassid, refobjid, 0)).schema = ANY (%(schemas)s)
          AND coalesce((pg_identify_object(classid, objid, 0)).schema,
                       (pg_identify_object_as_address(classid, objid, 0)).object_names[1]) <> ALL (%(schemas)s)
        ORDER BY description"""
    statements = """
        SELECT head || 'SELECT ' || coalesce(nulls, '') AS empty, head || pg_get_viewdef(oid) AS fill
        FROM pg_class,
             concat('CREATE OR REPLACE VIEW ', oid::regclass,
                    ' WITH (' || array_to_string(reloptions, ', ') || ')', ' AS ') head,
             LATERAL (
                 SELECT string_agg(concat('NULL::', format_type(atttypid, atttypmod),
                                          ' COLLATE ' || nullif(attcollation, 0)::regcollation,
                                          ' AS ', quote_ident(attname)), ', ' ORDER BY attnum) AS nulls
                 FROM pg_attribute
                 WHERE attrelid = pg_class.oid) columns
        WHERE oid = ANY (%s::oid[])"""
    with database.transaction():
        database.execute("SET LOCAL search_path = ''")
        dependants = database.rows_as(_Dependant, of_dependants, {"schemas": list(SCHEMAS)})
        lost = [row.description.removeprefix("rule _RETURN on ") for row in dependants if row.view is None]
        if lost:
            raise BisError(
                "A restore replaces the schemas of bis, and this database would lose what is built on them: "
                f"{listing(lost)}.",
                "Drop that first, or restore into a new database.",
            )
        return database.rows_as(_UsersView, statements, [[row.view for row in dependants]])


def _restore_atomically(database: Database, dump: Dump, entries: set[Entry], views: list[_UsersView]) -> None:
    """Pipe the backup's SQL to psql, and commit only if all of it came. psql alone would commit half a file."""
    target, environment = connection_of(database)
    psql: list[str | Path] = [dump.programs / "psql", "--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1", *target]
    environment["PGCLIENTENCODING"] = "UTF8"
    with (
        dump.choosing(entries) as options,
        tempfile.TemporaryFile() as messages,
        subprocess.Popen(
            [dump.programs / "pg_restore", *options, "--file=-", dump.path],
            stdout=subprocess.PIPE,
            stderr=messages,
            env=english(),
        ) as reader,
        subprocess.Popen(
            psql, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=messages, env=environment, bufsize=0
        ) as writer,
    ):
        assert reader.stdout and writer.stdin
        with suppress(BrokenPipeError):
            writer.stdin.write(_START.format(empty_views=";".join(view.empty for view in views)).encode())
            _pass_script_on(reader.stdout, writer.stdin, database.major_version)
            if reader.wait() == 0:
                writer.stdin.write(_END.format(fill_views=";".join(view.fill for view in views)).encode())
        writer.stdin.close()
        reader.stdout.close()
        if writer.wait() or reader.wait():
            messages.seek(0)
            reason = messages.read().decode(errors="replace").strip()
            remedy = ""
            if dump.server_version > database.major_version:
                reason += (
                    f"\nThe backup is from PostgreSQL {dump.server_version}, and this server runs "
                    f"{database.major_version}."
                )
                remedy = f"Restore it on version {dump.server_version} or later."
            raise BisError(f"The restore failed, and the database is as it was.\n{reason}", remedy)


def _pass_script_on(script: IO[bytes], psql: IO[bytes], major_version: int) -> None:
    """Copy the script, without a setting at its top that servers before version 17 do not know."""
    for line in script:
        if not line.startswith(b"SET transaction_timeout") or major_version >= 17:
            psql.write(line)
        if line.startswith(b"-- Name: "):  # the first object, after which such a line could be data
            break
    shutil.copyfileobj(script, psql)


def _restore_others(database: Database, dump: Dump, entries: set[Entry], postgis: str) -> list[Note]:
    """Restore other schemas, extensions and users' objects one by one, and name each that cannot be restored."""
    wanted, kept = _wanted_and_kept(database, dump, entries, postgis)
    notes = [
        Note(f"Not restored: {_named(entry)}. This database has one of that name, which is kept.") for entry in kept
    ]
    privileges = {entry for entry in wanted if entry.title.startswith(("ACL ", "DEFAULT ACL "))}
    if wanted == privileges:
        return notes
    target, environment = connection_of(database)
    with dump.choosing(wanted) as options:
        arguments = [*options, "--verbose", "--no-data-for-failed-tables", *target]
        process = run(dump.programs / "pg_restore", *arguments, dump.path, environment=environment)
    errors = _errors_in(process.stderr)
    if process.returncode and "errors ignored on restore" not in process.stderr:
        reason = errors[-1].reason if errors else "pg_restore was ended."
        raise BisError(
            "All that bis stores was restored, but not all else that the backup holds.",
            f"Correct this, and restore into a new database: {reason}",
        )
    names = {str(entry.number): _named(entry) for entry in wanted}
    notes += [Note(f"Not restored: {names.get(number, 'a further part')} ({reason}).") for number, reason in errors]
    if errors:
        notes.append(Note("All that bis stores was restored.", "The rest is still in the backup, for pg_restore."))
    if privileges:
        notes.append(
            Note("What was restored outside the schemas of bis now belongs to your login, without its grants.")
        )
    return notes


def _wanted_and_kept(
    database: Database, dump: Dump, entries: set[Entry], postgis: str
) -> tuple[set[Entry], list[Entry]]:
    """The entries to restore, and those in whose place the database keeps a table or view of the same name."""
    present = """
        SELECT 'SCHEMA - ' || nspname FROM pg_namespace
        UNION ALL
        SELECT 'EXTENSION - ' || extname FROM pg_extension"""
    relations = """
        SELECT concat_ws(' ', kind, nspname, relname)
        FROM pg_class
        JOIN pg_namespace ON pg_namespace.oid = relnamespace
        CROSS JOIN unnest(ARRAY['TABLE', 'VIEW', 'MATERIALIZED VIEW', 'SEQUENCE', 'FOREIGN TABLE']) kind
        WHERE nspname !~ '^pg_'"""
    needless = {f"TABLE DATA {postgis} spatial_ref_sys", *database.column(present)}
    needless |= {f"COMMENT - {title.replace(' - ', ' ', 1)}" for title in needless}
    taken = set(database.column(relations))
    kept = [entry for entry in dump.entries if entry in entries and entry.title in taken]
    # Not what merely reads a table that is kept, but all that would change it: its rows, keys, triggers and counters.
    readers = ("VIEW ", "MATERIALIZED VIEW ", "FUNCTION ", "TABLE ")
    parts = {
        entry
        for entry in dump.with_dependants(kept)
        if entry.title.startswith("TABLE DATA ") or not entry.title.startswith(readers)
    }
    return {entry for entry in entries - parts - set(kept) if entry.title not in needless}, kept


class _RestoreError(NamedTuple):
    entry_number: str  # empty if pg_restore names no object
    reason: str


def _errors_in(messages: str) -> list[_RestoreError]:
    """The errors that pg_restore printed, but for that about a setting which an older server does not know."""
    pattern = r"^(?:pg_restore: from TOC entry (\d+);.*\n)?pg_restore: error: (.*)"
    return [
        _RestoreError(number, text.split("ERROR:")[-1].strip())
        for number, text in re.findall(pattern, messages, re.MULTILINE)
        if "transaction_timeout" not in text
    ]


def _named(entry: Entry) -> str:
    return entry.title.replace(" - ", " ", 1)
