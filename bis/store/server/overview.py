"""Summaries of a database and its server, for `bis status`, `bis doctor` and the record of a run."""

from typing import NamedTuple

from bis.store.database import Database


class Holdings(NamedTuple):
    """The latest `revision`, counts of what is stored (`versions` are those of products), and the `loaded` products."""

    revision: int
    revisions: int
    versions: int
    surveys: int
    sites: int
    observations: int
    loaded: list[str]


def holdings(database: Database) -> Holdings:
    """What the database holds."""
    query = """
        SELECT (SELECT max(id) FROM bis.revision) AS revision,
               (SELECT count(*) FROM bis.revision) AS revisions,
               (SELECT count(*) FROM bis.product_version) AS versions,
               (SELECT count(*) FROM bis.survey) AS surveys,
               (SELECT count(*) FROM bis.site) AS sites,
               (SELECT coalesce(sum(added - removed), 0)
                FROM bis.change
                WHERE table_name = 'observation') AS observations,
               ARRAY(SELECT name || '@' || version
                     FROM bis.latest_version
                     WHERE run_id IS NULL
                     ORDER BY name) AS loaded"""
    return database.one_row_as(Holdings, query)


def server_versions(database: Database) -> dict[str, str]:
    """The server's versions of `postgresql` and `postgis`."""
    query = """
        SELECT split_part(current_setting('server_version'), ' ', 1) AS postgresql,
               postgis_lib_version() AS postgis"""
    return database.one_row_as(dict[str, str], query)


class Installation(NamedTuple):
    """The login, and the database's name and size. It `is_durable` if fsync is on."""

    login: str
    name: str
    size: str
    is_durable: bool


def installation(database: Database) -> Installation:
    """Where this connection leads."""
    query = """
        SELECT current_user AS login,
               current_database() AS name,
               pg_size_pretty(pg_database_size(current_database())) AS size,
               current_setting('fsync')::boolean AS is_durable"""
    return database.one_row_as(Installation, query)
