"""What the database knows of a file by its SHA-256: that bis wrote it, or that it was loaded."""

import datetime

from psycopg import errors

from bis.store.database import Database, refusals


def record_export(database: Database, sha256: str) -> None:
    """Note that bis wrote a file or a layer, so that a later export may replace it for as long as it stays the same."""
    with refusals():
        try:
            database.connection.execute("INSERT INTO bis.exported_file VALUES (%s) ON CONFLICT DO NOTHING", [sha256])
        except errors.ReadOnlySqlTransaction:  # a standby server still exports, and replaces nothing
            return


def is_exported(database: Database, sha256: str) -> bool:
    """Whether bis wrote a file or a layer with this content."""
    return bool(database.value("SELECT count(*) FROM bis.exported_file WHERE sha256 = %s", [sha256]))


def revision_that_loaded(database: Database, sha256: str) -> int | None:
    """The first revision that loaded a file with this content, if any did."""
    revision: int | None = database.value("SELECT min(revision) FROM bis.source_file WHERE sha256 = %s", [sha256])
    return revision


def may_predate_the_record(database: Database, name: str, written_at: datetime.datetime) -> bool:
    """Whether a file may be an export from the time when this database kept no record of them."""
    query = """
        SELECT %s BETWEEN (SELECT created_at FROM bis.revision WHERE id = 1) AND exports_recorded_since
               AND NOT EXISTS (SELECT FROM bis.source_file WHERE name = %s)
        FROM bis.setting"""
    return bool(database.value(query, [written_at, name]))
