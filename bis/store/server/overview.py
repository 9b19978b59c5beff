"""Summaries of a database and its server, for `bis status`, `bis doctor` and the record of a run."""

from typing import Any

from bis.store.database import Database


def holdings(database: Database) -> Any:
    """What the database holds, as one row.

    It has the latest `revision`, the numbers of `surveys`, `sites`, `observations`, `revisions` and product
    `versions`, and the names of the `loaded` products.
    """
    return database.row("""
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
                     ORDER BY name) AS loaded""")


def server_versions(database: Database) -> dict[str, str]:
    """The server's versions of `postgresql` and `postgis`."""
    row = database.row("SELECT split_part(current_setting('server_version'), ' ', 1), postgis_lib_version()")
    return {"postgresql": row[0], "postgis": row[1]}


def installation(database: Database) -> Any:
    """One row: the `login`, the database's `name` and `size`, and `is_durable` (fsync is on)."""
    return database.row("""
        SELECT current_user AS login,
               current_database() AS name,
               pg_size_pretty(pg_database_size(current_database())) AS size,
               current_setting('fsync')::boolean AS is_durable""")
