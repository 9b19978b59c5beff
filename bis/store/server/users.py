"""Logins, and the three roles that they can have."""

import re
import secrets
from contextlib import suppress
from typing import Any

from psycopg import sql

from bis.errors import BisError
from bis.store.database import Database

ROLES = ("reader", "surveyor", "analyst")
# From PostgreSQL 16 a role can be granted to one login by several others, or only to be handed out and not to be used.
_GRANTS = """
    SELECT pg_get_userbyid(member)::text AS login, role, bis.role_name(role) AS name,
           pg_get_userbyid(grantor)::text AS grantor
    FROM unnest(%(roles)s::text[]) role
    JOIN pg_auth_members given ON pg_get_userbyid(roleid) = bis.role_name(role)
    WHERE NOT to_jsonb(given) @> '{"inherit_option": false, "set_option": false}'
      AND NOT (admin_option AND member = (SELECT nspowner FROM pg_namespace WHERE nspname = 'bis'))"""


def check_roles(database: Database) -> None:
    """Refuse, with the statements that mend it, unless the roles exist and the database's owner can hand them out."""
    query = """
        SELECT quote_ident(bis.role_name(role)) AS name, quote_ident(owner.rolname) AS owner,
               made.oid IS NOT NULL AS is_made,
               has_schema_privilege(made.oid, 'bis', 'USAGE') AS has_rights,
               owner.rolsuper OR pg_has_role(owner.oid, made.oid, 'MEMBER WITH ADMIN OPTION')
                   OR owner.rolcreaterole AND current_setting('server_version_num')::int < 160000 AS is_managed
        FROM unnest(%s::text[]) WITH ORDINALITY AS roles (role, place)
        JOIN pg_roles owner ON owner.oid = (SELECT nspowner FROM pg_namespace WHERE nspname = 'bis')
        LEFT JOIN pg_roles made ON made.rolname = bis.role_name(role)
        ORDER BY place"""
    roles = database.rows(query, [list(ROLES)])
    grant = f"GRANT {', '.join(role.name for role in roles)} TO {roles[0].owner} WITH ADMIN OPTION;"
    if missing := " ".join(f"CREATE ROLE {role.name};" for role in roles if not role.is_made):
        raise BisError(
            f"This database's roles do not exist. Have an administrator run: {missing} {grant} Then run `bis upgrade`."
        )
    if not all(role.is_managed for role in roles) and not _may(database).rolsuper:
        raise BisError(f"The database's owner may not hand out its roles. Have an administrator run: {grant}")
    if not all(role.has_rights for role in roles):
        raise BisError("This database's roles have no rights in it yet. Have its owner run `bis upgrade`.")


def _may(database: Database) -> Any:
    return database.row("SELECT rolsuper, rolcreaterole FROM pg_roles WHERE rolname = current_user")


def add_user(database: Database, name: str, role: str, password: str | None = None) -> str | None:
    """Give a login this role and no other, creating it if need be. Returns the password if one was made up."""
    if not re.fullmatch(r"[\w.@-]+", name) or len(name.encode()) > 63:
        raise BisError(f"'{name}' cannot name a login. Use up to 63 letters, digits and . _ @ -")
    check_roles(database)
    login, made_up = sql.Identifier(name), None
    with database.transaction():
        found = database.row("SELECT rolcanlogin, rolsuper FROM pg_roles WHERE rolname = %s", [name])
        if found and (found.rolsuper or not found.rolcanlogin):
            raise BisError(f"'{name}' is a superuser or a group, which no role would limit. Choose another name.")
        if not found:
            if not any(_may(database)):
                raise BisError(
                    f"There is no login '{name}', and yours may not create one. Have an administrator run: "
                    f"CREATE ROLE {login.as_string()} LOGIN PASSWORD '...'; Then give this command again."
                )
            database.execute(sql.SQL("CREATE ROLE {} LOGIN").format(login))
            made_up = None if password else secrets.token_urlsafe(15)
        if secret := password or made_up:
            _set_password(database, name, secret)
        _revoke(database, name, but=role)
        granted = sql.Identifier(database.value("SELECT bis.role_name(%s)", [role]))
        database.execute(sql.SQL("GRANT {} TO {}").format(granted, login))
    return made_up


def _set_password(database: Database, name: str, password: str) -> None:
    """The password is hashed here, so that it reaches no server log."""
    hashed = database.connection.pgconn.encrypt_password(password.encode(), name.encode(), b"scram-sha-256")
    try:
        database.execute(sql.SQL("ALTER ROLE {} PASSWORD {}").format(sql.Identifier(name), hashed.decode()))
    except BisError as error:
        if getattr(error.__cause__, "sqlstate", None) != "42501":
            raise
        raise BisError(
            f"Your login may not change the password of '{name}'. Leave the password out, or ask an administrator."
        ) from error


def remove_user(database: Database, name: str) -> None:
    """Take a login's roles in this database away. The login stays, as it may serve other databases."""
    with database.transaction():
        had_role = bool(_grants(database, name))
        _revoke(database, name)
    if not had_role:
        raise BisError(f"'{name}' has no role in this database. `bis user list` shows who has.")


def _grants(database: Database, name: str, but: str | None = None) -> list[Any]:
    return [row for row in database.rows(_GRANTS, {"roles": list(ROLES)}) if row.login == name and row.role != but]


def _revoke(database: Database, name: str, but: str | None = None) -> None:
    """Take a login's roles away, and look whether they are gone: a REVOKE that does nothing is no error."""

    def statement(grant: Any) -> sql.Composed:
        text = "REVOKE {} FROM {} GRANTED BY {}" if database.major_version >= 16 else "REVOKE {} FROM {}"
        return sql.SQL(text).format(*map(sql.Identifier, (grant.name, name, grant.grantor)))

    for grant in _grants(database, name, but):
        with suppress(BisError), database.transaction():
            database.execute(statement(grant))
    if left := _grants(database, name, but):
        statements = " ".join(f"{statement(grant).as_string()} CASCADE;" for grant in left)
        raise BisError(
            f"Your login may not take the role {left[0].role} from '{name}', so nothing was changed. "
            f"Have an administrator run: {statements}"
        )
    through_groups = """
        SELECT team.rolname AS team, role
        FROM pg_auth_members given
        JOIN pg_roles team ON team.oid = roleid
        CROSS JOIN unnest(%(higher)s::text[]) role
        JOIN pg_roles own ON own.rolname = bis.role_name(role)
        WHERE pg_get_userbyid(member) = %(name)s AND team.oid <> own.oid AND pg_has_role(team.oid, own.oid, 'MEMBER')
          AND NOT to_jsonb(given) @> '{"inherit_option": false, "set_option": false}'"""
    higher = list(ROLES[ROLES.index(but) + 1 :] if but else ROLES)
    if found := database.row(through_groups, {"higher": higher, "name": name}):
        revoke = sql.SQL("REVOKE {} FROM {};").format(sql.Identifier(found.team), sql.Identifier(name))
        raise BisError(
            f"'{name}' would keep the role {found.role} as a member of {found.team}, so nothing was changed. "
            f"Have an administrator run: {revoke.as_string()}"
        )


def users(database: Database) -> list[Any]:
    """A row of `login` and `role` for each login that has a role in this database."""
    query = f"""
        SELECT DISTINCT login, role
        FROM ({_GRANTS}) grants
        ORDER BY login, role"""
    return database.rows(query, {"roles": list(ROLES)})
