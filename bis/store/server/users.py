"""Logins, and the three roles that they can have."""

import re
import secrets
from contextlib import suppress
from typing import NamedTuple

from psycopg import sql

from bis.errors import BisError, ForbiddenError
from bis.messages import Command, RunCommand
from bis.store.database import Database

ROLES = ("reader", "surveyor", "analyst")
"""From the fewest rights to the most."""
_LONGEST_NAME = 63  # bytes; PostgreSQL would cut a longer one short
# From PostgreSQL 16 a role can be granted to one login by several others, or only to be handed out and not to be used.
_GRANTS = """
    SELECT pg_get_userbyid(member)::text AS login, role, bis.role_name(role) AS name,
           pg_get_userbyid(grantor)::text AS grantor
    FROM unnest(%(roles)s::text[]) role
    JOIN pg_auth_members membership ON pg_get_userbyid(roleid) = bis.role_name(role)
    WHERE NOT to_jsonb(membership) @> '{"inherit_option": false, "set_option": false}'
      AND NOT (admin_option AND member = (SELECT nspowner FROM pg_namespace WHERE nspname = 'bis'))"""


class User(NamedTuple):
    """A login, and one of the ROLES."""

    login: str
    role: str


class _Grant(NamedTuple):
    login: str
    role: str
    name: str  # of that role on the server
    grantor: str


class _ServerRole(NamedTuple):
    """One of the ROLES on the server. Its name and that of the database's owner are quoted."""

    name: str
    owner: str
    exists: bool
    has_rights: bool | None
    is_managed: bool | None


class _Powers(NamedTuple):
    is_superuser: bool
    may_create_roles: bool


class _Membership(NamedTuple):
    """A group through which a login has one of the ROLES."""

    team: str
    role: str


def check_roles(database: Database) -> None:
    """Refuse, with the statements that mend it, unless the roles exist and the database's owner can hand them out."""
    query = """
        SELECT quote_ident(bis.role_name(role)) AS name, quote_ident(owner.rolname) AS owner,
               existing.oid IS NOT NULL AS "exists",
               has_schema_privilege(existing.oid, 'bis', 'USAGE') AS has_rights,
               owner.rolsuper OR pg_has_role(owner.oid, existing.oid, 'MEMBER WITH ADMIN OPTION')
                   OR owner.rolcreaterole AND current_setting('server_version_num')::int < 160000 AS is_managed
        FROM unnest(%s::text[]) WITH ORDINALITY AS roles (role, place)
        JOIN pg_roles owner ON owner.oid = (SELECT nspowner FROM pg_namespace WHERE nspname = 'bis')
        LEFT JOIN pg_roles existing ON existing.rolname = bis.role_name(role)
        ORDER BY place"""
    roles = database.rows_as(_ServerRole, query, [list(ROLES)])
    grant = f"GRANT {', '.join(role.name for role in roles)} TO {roles[0].owner} WITH ADMIN OPTION;"
    if creations := " ".join(f"CREATE ROLE {role.name};" for role in roles if not role.exists):
        remedy = f"Have an administrator run: {creations} {grant} Then " + RunCommand("upgrade") + "."
        raise BisError("This database's roles do not exist.", remedy)
    if not all(role.is_managed for role in roles) and not _powers(database).is_superuser:
        raise BisError("The database's owner may not hand out its roles.", f"Have an administrator run: {grant}")
    if not all(role.has_rights for role in roles):
        raise BisError(
            "This database's roles have no rights in it yet.", "Have its owner " + RunCommand("upgrade") + "."
        )


def _powers(database: Database) -> _Powers:
    query = """
        SELECT rolsuper AS is_superuser, rolcreaterole AS may_create_roles
        FROM pg_roles
        WHERE rolname = current_user"""
    return database.one_row_as(_Powers, query)


def add_user(database: Database, name: str, role: str, password: str | None = None) -> str | None:
    """Give a login this role and no other, creating it if need be. Returns the password if one was made up."""
    if not re.fullmatch(r"[\w.@-]+", name) or len(name.encode()) > _LONGEST_NAME:
        raise BisError(f"'{name}' cannot name a login.", f"Use up to {_LONGEST_NAME} letters, digits and . _ @ -")
    check_roles(database)
    new_password = None
    with database.transaction():
        query = "SELECT rolcanlogin AND NOT rolsuper FROM pg_roles WHERE rolname = %s"
        is_ordinary_login: bool | None = database.value(query, [name])
        if is_ordinary_login is None:
            _create_login(database, name)
            if not password:
                password = new_password = secrets.token_urlsafe(15)
        elif not is_ordinary_login:
            raise BisError(f"'{name}' is a superuser or a group, which no role would limit.", "Choose another name.")
        if password:
            _set_password(database, name, password)
        _revoke(database, name, but=role)
        granted = sql.Identifier(database.value("SELECT bis.role_name(%s)", [role]))
        database.execute(sql.SQL("GRANT {} TO {}").format(granted, sql.Identifier(name)))
    return new_password


def _create_login(database: Database, name: str) -> None:
    creation = sql.SQL("CREATE ROLE {} LOGIN").format(sql.Identifier(name))
    powers = _powers(database)
    if not (powers.is_superuser or powers.may_create_roles):
        raise BisError(
            f"There is no login '{name}', and yours may not create one.",
            f"Have an administrator run: {creation.as_string()} PASSWORD '...'; Then give this command again.",
        )
    database.execute(creation)


def _set_password(database: Database, name: str, password: str) -> None:
    """The password is hashed here, so that it reaches no server log."""
    hashed = database.connection.pgconn.encrypt_password(password.encode(), name.encode(), b"scram-sha-256")
    try:
        database.execute(sql.SQL("ALTER ROLE {} PASSWORD {}").format(sql.Identifier(name), hashed.decode()))
    except ForbiddenError as error:
        raise BisError(
            f"Your login may not change the password of '{name}'.", "Leave the password out, or ask an administrator."
        ) from error


def remove_user(database: Database, name: str) -> None:
    """Take a login's roles in this database away. The login stays, as it may serve other databases."""
    with database.transaction():
        had_role = bool(_grants(database, name))
        _revoke(database, name)
    if not had_role:
        raise BisError(f"'{name}' has no role in this database.", Command("user list") + " shows who has.")


def _grants(database: Database, name: str, but: str | None = None) -> list[_Grant]:
    grants = database.rows_as(_Grant, _GRANTS, {"roles": list(ROLES)})
    return [grant for grant in grants if grant.login == name and grant.role != but]


def _revoke(database: Database, name: str, but: str | None = None) -> None:
    """Take a login's roles away, and look whether they are gone: a REVOKE that does nothing is no error."""

    def statement(grant: _Grant) -> sql.Composed:
        text = "REVOKE {} FROM {} GRANTED BY {}" if database.major_version >= 16 else "REVOKE {} FROM {}"
        return sql.SQL(text).format(*map(sql.Identifier, (grant.name, name, grant.grantor)))

    for grant in _grants(database, name, but):
        with suppress(BisError), database.transaction():
            database.execute(statement(grant))
    if remaining := _grants(database, name, but):
        statements = " ".join(f"{statement(grant).as_string()} CASCADE;" for grant in remaining)
        raise BisError(
            f"Your login may not take the role {remaining[0].role} from '{name}', so nothing was changed.",
            f"Have an administrator run: {statements}",
        )
    _refuse_roles_through_groups(database, name, ROLES[ROLES.index(but) + 1 :] if but else ROLES)


def _refuse_roles_through_groups(database: Database, name: str, roles: tuple[str, ...]) -> None:
    query = """
        SELECT team.rolname AS team, role
        FROM pg_auth_members membership
        JOIN pg_roles team ON team.oid = roleid
        CROSS JOIN unnest(%(roles)s::text[]) role
        JOIN pg_roles of_bis ON of_bis.rolname = bis.role_name(role)
        WHERE pg_get_userbyid(member) = %(name)s AND team.oid <> of_bis.oid
          AND pg_has_role(team.oid, of_bis.oid, 'MEMBER')
          AND NOT to_jsonb(membership) @> '{"inherit_option": false, "set_option": false}'"""
    if membership := database.row_as(_Membership, query, {"roles": list(roles), "name": name}):
        revoke = sql.SQL("REVOKE {} FROM {};").format(sql.Identifier(membership.team), sql.Identifier(name))
        raise BisError(
            f"'{name}' would keep the role {membership.role} as a member of {membership.team}, so nothing was changed.",
            f"Have an administrator run: {revoke.as_string()}",
        )


def users(database: Database) -> list[User]:
    """Each login that has a role in this database."""
    query = f"""
        SELECT DISTINCT login, role
        FROM ({_GRANTS}) grants
        ORDER BY login, role"""
    return database.rows_as(User, query, {"roles": list(ROLES)})
