"""Installing and upgrading the schema, each in one transaction."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from psycopg import sql
from psycopg.rows import tuple_row

from bis.errors import BisError
from bis.formats.gis.positions import area_of_use
from bis.messages import Note
from bis.shipped import shipped
from bis.store.database import POSTGIS_SCHEMA, SCHEMA_VERSION, URL_VARIABLE, WITH_INIT, Database, mismatch, refusals
from bis.store.field.property_records import add_built_in
from bis.store.jobs import queue_schema
from bis.store.jobs.amendment_records import Amendments, record
from bis.store.postgres.installations import OLDEST_POSTGRESQL
from bis.store.postgres.private_server import FOLDER, PrivateServer


def initialise(srid: int, url: str | None, folder: Path, amendments: Amendments) -> tuple[str, bool]:
    """Install bis at `url`, or in a private server in `folder`. Returns the URL, and whether it was new."""
    url = url or os.environ.get(URL_VARIABLE) or private_database(folder)
    with Database(url, check=False) as database:
        if database.schema_version() is None:
            ensure_postgis(database)
            _migrate(database, srid, amendments)
            return url, True
        if database.srid != srid:
            raise BisError(
                f"This database exists already, in EPSG:{database.srid}.",
                f"A database keeps its CRS, so make another one for EPSG:{srid}.",
            )
        return url, False


def private_database(folder: Path) -> str:
    """The URL of the database on the private server in `folder`. Both are made if need be, without the schema."""
    server = PrivateServer(folder / FOLDER)
    server.create()
    server.start()
    with Database(server.url("postgres"), check=False) as maintenance:
        if not maintenance.value("SELECT count(*) FROM pg_database WHERE datname = 'bis'"):
            maintenance.execute("CREATE DATABASE bis")
    return server.url()


def upgradable_version(database: Database) -> int:
    """The version of the installed schema. One that this bis cannot upgrade is refused."""
    installed = database.schema_version()
    if installed is None:
        raise BisError("This database has no bis schema to upgrade.", "Install it " + WITH_INIT + ".")
    if installed > SCHEMA_VERSION:
        raise mismatch(installed)
    return installed


def upgrade(database: Database, amendments: Amendments) -> list[Note]:
    """Bring the schema to this program's version, and record the methods' amendments. Tells of changed data."""
    upgradable_version(database)
    return [Note(remark) for remark in _migrate(database, database.srid, amendments)]


def postgis_statements(schema: str) -> str:
    """The statements by which a superuser installs PostGIS in a schema, whose name is quoted already."""
    if schema == "public":
        return "CREATE EXTENSION postgis; CREATE EXTENSION postgis_raster;"
    return (
        f"CREATE SCHEMA IF NOT EXISTS {schema}; GRANT USAGE ON SCHEMA {schema} TO PUBLIC; "
        f"CREATE EXTENSION postgis SCHEMA {schema}; CREATE EXTENSION postgis_raster SCHEMA {schema};"
    )


def ensure_postgis(database: Database, schema: str = "public") -> None:
    """Create the two extensions where they are missing: beside the other one, or else in this quoted schema."""
    schema = database.value(POSTGIS_SCHEMA) or schema
    if database.major_version < OLDEST_POSTGRESQL:
        remedy = f"Use version {OLDEST_POSTGRESQL} or later."
        raise BisError(f"The server runs PostgreSQL {database.major_version}.", remedy)
    for name in ("postgis", "postgis_raster"):
        query = "SELECT installed_version IS NOT NULL FROM pg_available_extensions WHERE name = %s"
        is_installed: bool | None = database.value(query, [name])
        if is_installed is None:
            raise BisError(f"The server does not have the extension {name}.", "Install PostGIS on it, and try again.")
        if is_installed:
            continue
        if not database.value("SELECT current_setting('is_superuser')::boolean"):
            remedy = "Have one run: " + postgis_statements(schema)
            raise BisError("This database lacks PostGIS, which only a superuser can add.", remedy)
        if database.value("SELECT to_regnamespace(%s)", [schema]) is None:
            database.execute(sql.SQL("CREATE SCHEMA {0}; GRANT USAGE ON SCHEMA {0} TO PUBLIC").format(sql.SQL(schema)))
        database.execute(sql.SQL("CREATE EXTENSION {} SCHEMA {}").format(sql.Identifier(name), sql.SQL(schema)))
    database.prepare_session()


def sql_files() -> list[Path]:
    """The files of `sql/`, in the order in which they are applied."""
    return sorted(shipped("sql").glob("[0-9]_*/*.sql"))


@contextmanager
def alchemy_transaction(url: str) -> Iterator[sa.Connection]:
    """A SQLAlchemy connection in a transaction, with PostGIS on its search path."""
    with Database(url, check=False) as database:
        database.connection.autocommit = False
        database.connection.row_factory = tuple_row
        engine = sa.create_engine("postgresql+psycopg://", creator=lambda: database.connection, poolclass=sa.NullPool)
        with refusals():
            try:
                with engine.begin() as connection:
                    yield connection
            except sa.exc.DBAPIError as error:
                raise error.orig or error from None


def _migrate(database: Database, srid: int, amendments: Amendments) -> list[str]:
    """Returns what the migrations have to say of the stored data."""
    if not database.knows_crs(srid):
        raise BisError(
            f"The server's PostGIS does not know EPSG:{srid}.", "Add it to spatial_ref_sys, or choose another CRS."
        )
    with alchemy_transaction(database.url) as connection:
        raw = connection.connection.driver_connection
        assert raw is not None
        raw.execute("SELECT pg_advisory_xact_lock(hashtext('bis.schema'))")
        # Functions keep this path, so that they find PostGIS in any session, a restore included.
        raw.execute(f"SELECT set_config('search_path', ({POSTGIS_SCHEMA}) || ', pg_temp', true)")
        raw.execute("CREATE SCHEMA IF NOT EXISTS bis")
        after_sql_files: list[str] = []  # a migration adds the statements that need this release's functions
        remarks: list[str] = []
        shared = {"connection": connection, "srid": srid, "after_sql_files": after_sql_files, "remarks": remarks}
        config = Config(attributes=shared)
        config.set_main_option("script_location", str(shipped("migrations")).replace("%", "%%"))
        command.upgrade(config, "head")
        upsert = """
            INSERT INTO bis.setting (srid, schema_version)
            VALUES (%s, %s)
            ON CONFLICT (only_row) DO UPDATE SET schema_version = excluded.schema_version"""
        raw.execute(upsert, [srid, SCHEMA_VERSION])
        raw.execute("UPDATE bis.setting SET extent = %s", [[float(side) for side in area_of_use(srid)]])
        record(raw, amendments)
        queue_schema.install(raw)
        for path in sql_files():
            raw.execute(path.read_text(encoding="utf-8"))
        for statement in after_sql_files:
            raw.execute(statement)
        add_built_in(raw)
        # At the private server's wal_level, a sequence that is used in the transaction that made it hands out its next
        # numbers without logging them, and so again after a crash or in a copy. Setting it makes it log them.
        raw.execute("""
            SELECT setval(seqrelid, pg_sequence_last_value(seqrelid))
            FROM pg_sequence
            WHERE xmin = pg_current_xact_id()::xid""")
    return remarks
