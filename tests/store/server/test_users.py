"""Roles on a server that somebody else administers, where PostgreSQL 16 changed who may give and take them."""

import re

import pytest
from conftest import Workspace

from bis.store.postgres.private_server import PrivateServer


@pytest.fixture(scope="module", params=["installed", "newer"])
def host(request, tmp_path_factory):
    if request.param == "installed":
        yield request.getfixturevalue("server")
        return
    newer = request.getfixturevalue("two_versions")[1]
    private = PrivateServer(tmp_path_factory.mktemp("newer") / ".bis")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BIS_POSTGRES_BIN", str(newer))
        private.create()
        private.start()
        yield private
        private.stop("immediate")


def team(host, name, powers):
    """A database as its superuser and as its owner, who has installed bis."""
    maintenance = Workspace(None, host.url("postgres"))
    maintenance.rows(f"create role {name} login {powers} password 'owned'")
    maintenance.rows(f"create database {name} owner {name}")
    admin = Workspace(None, host.url(name))
    admin.rows("create extension postgis; create extension postgis_raster")
    owner = Workspace(None, f"postgresql://{name}:owned@/{name}?host={host.socket_folder}")
    owner("init --crs 28992")
    return admin, owner


def remedy(message):
    return re.search(r"administrator run: (.*;)", message)[1]


def listed(ws):
    return ws.csv("user list").to_numpy().tolist()


@pytest.mark.exhaustive
def test_the_remedies_let_an_owner_without_powers_hand_out_roles(host):
    admin, owner = team(host, "plain", "")
    admin.rows("create role plain_surveyor")
    statements = remedy(owner.refusal("user add plain_ann"))
    assert "WITH ADMIN OPTION" in statements
    admin.rows(statements)
    assert "bis upgrade" in owner.refusal("user add plain_ann")
    owner("upgrade")
    admin.rows(remedy(owner.refusal("user add plain_ann")))
    owner("user add plain_ann --role surveyor")
    assert listed(owner) == [["plain_ann", "surveyor"]]
    assert admin.value("select has_table_privilege('plain_ann', 'bis.site', 'insert')")
    assert "may not change the password" in owner.attempt("user add plain_ann --password-stdin", "new\n").stderr
    owner("user remove plain_ann")
    assert not admin.value("select has_schema_privilege('plain_ann', 'report', 'usage')")

    admin.rows("revoke plain_reader from plain")
    admin.rows(remedy(owner.refusal("user add plain_ann")))
    owner("user add plain_ann")


@pytest.mark.exhaustive
@pytest.mark.parametrize("command", ["user remove {}", "user add {} --role reader"])
def test_a_role_that_another_gave_is_taken_away_or_the_command_is_refused(host, command):
    name = "given_" + command.split()[1]
    admin, owner = team(host, name, "createrole")
    assert listed(owner) == []
    owner(f"user add {name}_ann --role analyst")
    admin.rows(f"grant {name}_analyst to {name}_ann")
    assert listed(owner) == [[f"{name}_ann", "analyst"]]
    command, is_analyst = command.format(f"{name}_ann"), f"select pg_has_role('{name}_ann', '{name}_analyst', 'member')"
    if int(admin.value("show server_version_num")) >= 160_000:
        statements = remedy(owner.refusal(command))
        assert listed(owner) == [[f"{name}_ann", "analyst"]]
        admin.rows(statements)
    owner(command)
    assert not admin.value(is_analyst)

    owner(f"user add {name}_ann --role analyst")
    admin(command)  # a superuser takes what the owner gave
    assert not admin.value(is_analyst)

    admin.rows(f"create role {name}_staff in role {name}_analyst role {name}_ann")
    admin.rows(remedy(owner.refusal(command)))
    assert not admin.value(is_analyst)
