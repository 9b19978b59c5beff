"""Opening a database whose schema, and whose record of the methods' amendments, are those of this bis."""

from bis.errors import BisError
from bis.methods.amendments import AMENDMENTS
from bis.store.database import Database
from bis.store.jobs import amendment_records


def open_database(url: str | None = None) -> Database:
    """Connect, and refuse a database that needs an upgrade or a newer bis."""
    database = Database(url)
    try:
        amendment_records.check(database, AMENDMENTS)
    except BisError:
        database.close()
        raise
    return database
