"""Logins, and the three roles that they can have."""

import re
import secrets
from typing import Any

from psycopg import sql

from bis.errors import BisError
from bis.store.database import Database

ROLES = ("reader", "surveyor", "analyst")


def _role(database: Database, role: str) -> str:
    name = str(database.value("SELECT bis.role_name(%s)", [role]))
    if not database.value("SELECT count(*) FROM pg_roles WHERE rolname = %s", [name]):
        quoted = database.column("SELECT quote_ident(bis.role_name(role)) FROM unnest(%s::text[]) role", [list(ROLES)])
        statements = " ".join(f"CREATE ROLE {each};" for each in quoted)
        raise BisError(
            "This database's roles do not exist, as its owner may not create roles. "
            f"Have an administrator run: {statements} Then run `bis upgrade`."
        )
    return name


def add_user(database: Database, name: str, role: str, password: str | None = None) -> str | None:
    """Give a login this role and no other, creating it if need be. Returns the password if one was made up."""
    if not re.fullmatch(r"[\w.@-]+", name) or len(name.encode()) > 63:
        raise BisError(f"'{name}' cannot name a login. Use up to 63 letters, digits and . _ @ -")
    login, made_up = sql.Identifier(name), None
    with database.transaction():
        found = database.row("SELECT rolcanlogin, rolsuper FROM pg_roles WHERE rolname = %s", [name])
        if found and (found.rolsuper or not found.rolcanlogin):
            raise BisError(f"'{name}' is a superuser or a group, which no role would limit. Choose another name.")
        if not found:
            database.execute(sql.SQL("CREATE ROLE {} LOGIN").format(login))
            made_up = None if password else secrets.token_urlsafe(15)
        if secret := password or made_up:  # hashed here, so that it reaches no server log
            hashed = database.connection.pgconn.encrypt_password(secret.encode(), name.encode(), b"scram-sha-256")
            database.execute(sql.SQL("ALTER ROLE {} PASSWORD {}").format(login, hashed.decode()))
        _revoke(database, name)
        database.execute(sql.SQL("GRANT {} TO {}").format(sql.Identifier(_role(database, role)), login))
    return made_up


def remove_user(database: Database, name: str) -> None:
    """Take a login's roles in this database away. The login stays, as it may serve other databases."""
    if name not in [user.login for user in users(database)]:
        raise BisError(f"'{name}' has no role in this database. `bis user list` shows who has.")
    _revoke(database, name)


def _revoke(database: Database, name: str) -> None:
    for user in users(database):
        if user.login == name:
            role = sql.Identifier(_role(database, user.role))
            database.execute(sql.SQL("REVOKE {} FROM {}").format(role, sql.Identifier(name)))


def users(database: Database) -> list[Any]:
    """A row of `login` and `role` for each login that has a role in this database."""
    query = """
        SELECT pg_get_userbyid(member)::text AS login, role
        FROM unnest(%s::text[]) role
        JOIN pg_auth_members ON pg_get_userbyid(roleid) = bis.role_name(role)
        ORDER BY login, role"""
    return database.rows(query, [list(ROLES)])
