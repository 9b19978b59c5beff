"""Opening a database whose schema, and whose record of the methods' corrections, are those of this bis."""

from bis.errors import BisError
from bis.methods.revisions import CORRECTIONS
from bis.store import method_corrections
from bis.store.database import Database


def open_database(url: str | None = None) -> Database:
    """Connect, and refuse a database that needs `bis upgrade` or a newer bis."""
    database = Database(url)
    try:
        method_corrections.check(database, CORRECTIONS)
    except BisError:
        database.close()
        raise
    return database
