"""Connecting to a database on behalf of someone else, with their own login and password."""

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from bis.store.database import Database

_ADDRESS = ("host", "hostaddr", "port", "dbname", "sslmode", "sslrootcert")


def names_database(url: str) -> bool:
    """Whether the URL names a database. If it does not, PostgreSQL looks for one that is named after the login."""
    return "dbname" in conninfo_to_dict(url)


def url_for_login(url: str, login: str, password: str) -> str:
    """The same database under another login. Any password, password file or client certificate is left out."""
    address = {key: str(value) for key, value in conninfo_to_dict(url).items() if key in _ADDRESS}
    return make_conninfo("", **address, user=login, password=password)


def checks_password(url: str) -> bool:
    """Connect once, and say whether the server asked for the password. A wrong one raises `LoginRefusedError`."""
    with Database(url) as database:
        return database.connection.pgconn.used_password


def is_closed(database: Database) -> bool:
    """Whether the connection was closed or lost, so that it cannot be used again."""
    return database.connection.closed
