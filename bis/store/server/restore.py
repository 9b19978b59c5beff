"""Restoring a backup: all that bis stores in one transaction, and then whatever else the database held."""

import re
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from bis.errors import BisError, listing
from bis.store.database import POSTGIS_SCHEMA, SCHEMA_VERSION, Database, mismatch, refusals
from bis.store.jobs.amendment_records import Amendments, refuse_later
from bis.store.server import schema
from bis.store.server.dump_files import SCHEMAS, Archive, Entry, connection_of, english, run

# Users' views on the schemas that are replaced are emptied first and filled again last, so that they survive.
_START = """
    BEGIN;
    SET client_min_messages = error;
    SET search_path = '';
    {empty_views};
    DROP SCHEMA IF EXISTS report, layer, bis_queue, bis CASCADE;
"""
_END = "{fill_views};\nCOMMIT;\n"


def check(path: Path, amendments: Amendments) -> None:
    """Refuse a file that is damaged, is no backup, or was made by a newer bis. It needs no database."""
    archive = Archive(path)
    archive.verify()
    for setting in archive.rows("bis", "setting"):
        if int(setting["schema_version"]) > SCHEMA_VERSION:
            raise mismatch(int(setting["schema_version"]))
    recorded = archive.rows("bis", "method_correction")
    refuse_later([(row["method"], int(row["revision"])) for row in recorded], amendments)


def restore(database: Database, path: Path, amendments: Amendments) -> list[str]:
    """Restore a file that passed `check`, into a database in which bis has stored nothing.

    Returns notes on what was not restored. That is never anything of bis's own.
    """
    archive = Archive(path, database.major_version)
    is_in_use = """
        SELECT EXISTS (SELECT FROM bis.revision WHERE id > 1)
            OR EXISTS (SELECT FROM bis.job)
            OR EXISTS (SELECT FROM bis.column_mapping)"""
    if database.schema_version() is not None and database.value(is_in_use):
        raise BisError(
            "This database is not empty, and a restore would lose what it holds. Restore in an empty folder, or into "
            "a new database with --db URL."
        )
    views = _users_views(database)
    postgis = _install_postgis(database, archive)
    notes = _add_reference_systems(database, archive, postgis)
    # A user's trigger or view in one of bis's schemas may need something outside them, and then waits for that.
    inside = archive.in_own_schemas()
    of_postgis = {"EXTENSION - postgis", "EXTENSION - postgis_raster", f"SCHEMA - {postgis}", "SCHEMA - public"}
    outside = [entry for entry in archive.entries if entry not in inside and entry.title not in of_postgis]
    others = archive.with_dependants(outside)
    _restore_atomically(database, archive, inside - others, views)
    vars(database).pop("srid", None)
    try:
        schema.upgrade(database, amendments)  # the grants, which are this database's own, and any later migrations
    except BisError as error:
        notes += _restore_others(database, archive, others, postgis)
        said = [f"The backup was restored, but not upgraded: {error} Correct this, and run `bis upgrade`.", *notes]
        raise BisError("\n".join(said)) from error
    notes += _restore_others(database, archive, others, postgis)
    database.execute("ANALYZE")
    return notes


def _install_postgis(database: Database, archive: Archive) -> str:
    """Have PostGIS in the schema in which the backup's tables and functions look for it. Returns that schema's name."""
    extension = {entry for entry in archive.entries if entry.title == "EXTENSION - postgis"}
    with archive.choosing(extension) as options:
        found = re.search(r"^CREATE EXTENSION .* WITH SCHEMA (.*);$", archive.read(*options, "--file=-"), re.MULTILINE)
    wanted, installed = found[1] if found else "public", database.value(POSTGIS_SCHEMA)
    if found and installed not in (None, wanted):
        raise BisError(
            f"The backup needs PostGIS in schema {wanted}, and this database has it in {installed}. Restore in an "
            f"empty folder, or into a new database in which a superuser has run: {schema.postgis_statements(wanted)}"
        )
    schema.ensure_postgis(database, wanted)
    return str(database.value("SELECT (parse_ident(%s))[1]", [wanted]))


def _add_reference_systems(database: Database, archive: Archive, postgis: str) -> list[str]:
    """Add the reference systems that users had added to PostGIS's, where this database lacks them."""
    rows = [row for row in archive.rows(postgis, "spatial_ref_sys") if not database.knows_crs(int(row["srid"]))]
    if not rows:
        return []
    if not database.value("SELECT has_table_privilege('spatial_ref_sys', 'INSERT')"):
        codes = listing(row["srid"] for row in rows)
        return [f"Not restored: the reference systems {codes}, which only a superuser can add to spatial_ref_sys."]
    with refusals(), database.connection.cursor().copy("COPY spatial_ref_sys FROM STDIN") as copy:
        copy.write("".join("\t".join(row.values()) + "\n" for row in rows))
    return []


def _users_views(database: Database) -> list[Any]:
    """The statements that `empty` and `fill` each view on bis's schemas. Anything else that needs them is refused."""
    dependants = """
        SELECT DISTINCT pg_describe_object(classid, objid, 0) AS description, view.oid AS view
        FROM pg_depend
        LEFT JOIN pg_rewrite rule ON classid = 'pg_rewrite'::regclass AND rule.oid = objid AND rulename = '_RETURN'
        LEFT JOIN pg_class view ON view.oid = ev_class AND relkind = 'v' AND pg_has_role(relowner, 'USAGE')
        WHERE deptype = 'n'
          AND (pg_identify_object(refclassid, refobjid, 0)).schema = ANY (%(own)s)
          AND coalesce((pg_identify_object(classid, objid, 0)).schema,
                       (pg_identify_object_as_address(classid, objid, 0)).object_names[1]) <> ALL (%(own)s)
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
        found = database.rows(dependants, {"own": list(SCHEMAS)})
        if lost := [row.description.removeprefix("rule _RETURN on ") for row in found if row.view is None]:
            raise BisError(
                f"A restore replaces the schemas of bis, and this database would lose what is built on them: "
                f"{listing(lost)}. Drop that first, or restore into a new database."
            )
        return database.rows(statements, [[row.view for row in found]])


def _restore_atomically(database: Database, archive: Archive, entries: set[Entry], views: list[Any]) -> None:
    """Pipe the backup's SQL to psql, and commit only if all of it came. psql alone would commit half a file."""
    target, environment = connection_of(database)
    psql: list[Any] = [archive.programs / "psql", "--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1", *target]
    environment["PGCLIENTENCODING"] = "UTF8"
    with (
        archive.choosing(entries) as options,
        tempfile.TemporaryFile() as messages,
        subprocess.Popen(
            [archive.programs / "pg_restore", *options, "--file=-", archive.path],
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
            for line in reader.stdout:  # the settings at the top, of which an older server does not know this one
                if not line.startswith(b"SET transaction_timeout") or database.major_version >= 17:
                    writer.stdin.write(line)
                if line.startswith(b"-- Name: "):
                    break
            shutil.copyfileobj(reader.stdout, writer.stdin)
            if reader.wait() == 0:
                writer.stdin.write(_END.format(fill_views=";".join(view.fill for view in views)).encode())
        writer.stdin.close()
        reader.stdout.close()
        if writer.wait() or reader.wait():
            messages.seek(0)
            reason = messages.read().decode(errors="replace").strip()
            if archive.server_version > database.major_version:
                reason += (
                    f"\nThe backup is from PostgreSQL {archive.server_version}, and this server runs "
                    f"{database.major_version}. Restore it on version {archive.server_version} or later."
                )
            raise BisError(f"The restore failed, and the database is as it was.\n{reason}")


def _restore_others(database: Database, archive: Archive, entries: set[Entry], postgis: str) -> list[str]:
    """Restore other schemas, extensions and users' objects one by one, and name each that cannot be restored."""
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
    kept = [entry for entry in archive.entries if entry in entries and entry.title in taken]
    notes = [f"Not restored: {_named(entry)}. This database has one of that name, which is kept." for entry in kept]
    # Not what merely reads a table that is kept, but all that would change it: its rows, keys, triggers and counters.
    readers = ("VIEW ", "MATERIALIZED VIEW ", "FUNCTION ", "TABLE ")
    parts = {
        entry
        for entry in archive.with_dependants(kept)
        if entry.title.startswith("TABLE DATA ") or not entry.title.startswith(readers)
    }
    wanted = {entry for entry in entries - parts - set(kept) if entry.title not in needless}
    privileges = {entry for entry in wanted if entry.title.startswith(("ACL ", "DEFAULT ACL "))}
    if wanted == privileges:
        return notes
    target, environment = connection_of(database)
    with archive.choosing(wanted) as options:
        arguments = [*options, "--verbose", "--no-data-for-failed-tables", *target]
        done = run(archive.programs / "pg_restore", *arguments, archive.path, environment=environment)
    # Each error follows the number of its object. One without a number is not passed over either.
    errors = re.findall(
        r"^(?:pg_restore: from TOC entry (\d+);.*\n)?pg_restore: error: (.*)", done.stderr, re.MULTILINE
    )
    errors = [
        (number, text.split("ERROR:")[-1].strip()) for number, text in errors if "transaction_timeout" not in text
    ]
    if done.returncode and "errors ignored on restore" not in done.stderr:
        raise BisError(
            "All that bis stores was restored, but not all else that the backup holds. Correct this, and restore "
            f"into a new database: {errors[-1][1] if errors else 'pg_restore was ended.'}"
        )
    names = {str(entry.number): _named(entry) for entry in wanted}
    notes += [f"Not restored: {names.get(number, 'a further part')} ({reason})." for number, reason in errors]
    if errors:
        notes.append("All that bis stores was restored. The rest is still in the backup, for pg_restore.")
    if privileges:
        notes.append("What was restored outside the schemas of bis now belongs to your login, without its grants.")
    return notes


def _named(entry: Entry) -> str:
    return entry.title.replace(" - ", " ", 1)
