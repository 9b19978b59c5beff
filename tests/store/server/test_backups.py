"""Backups, restores and upgrades, with what else a database or a folder may hold."""

import os
import shutil
import subprocess
import time
from pathlib import Path

import psycopg
import pytest
from conftest import Workspace
from support.projects import SHEET

from bis.store.database import SCHEMA_VERSION
from bis.store.postgres.installations import client_programs, server_programs
from bis.store.server import backup
from bis.store.server.dump_files import run

VALUES = "select site, value from report.observation order by site"
STORED = [("a", 30), ("b", 12)]


@pytest.fixture
def farm(ws):
    ws.load(SHEET, "--survey s")
    return ws


@pytest.fixture
def released(shared):
    return shared / "released" / "33feffc" / "database.dump"


def contents(place):
    """A digest of each table of schema bis."""
    names = place.rows("select tablename from pg_tables where schemaname = 'bis'")
    digest = "select md5(string_agg(md5(t::text), '' order by md5(t::text))) from bis.{} t"
    return {name: place.rows(digest.format(name)) for (name,) in names}


def test_a_view_of_the_release_shows_its_old_tiles_and_then_the_shared_ones(workspace, released):
    ws = workspace(None)
    ws(f"restore {released}")
    name = ws.value("select min(name) from bis.latest_version where kind = 'raster' and run_id is null")
    total, old = f"select sum((ST_SummaryStats(rast)).sum) from layer.{name}", ws.cells(name)
    assert ws.value(total) == pytest.approx(old[old == old].sum())
    ws.load_raster(name, [[1.0, 2.0], [3.0, 4.5]])
    assert ws.value(total) == 10.5


@pytest.mark.exhaustive
def test_only_an_earlier_backup_of_the_same_database_is_replaced(farm, workspace):
    other = workspace(27700)
    other("backup other.dump")
    dump = client_programs(15)[-1][1] / "pg_dump"
    subprocess.run([dump, "-Fc", "--schema=public", "--file=foreign.dump", farm.url], check=True)
    farm.write("empty.dump", "")
    farm.write("fake.dump", "PGDMP and no more")
    for name in ("sheet.csv", "empty.dump", "fake.dump", "foreign.dump", "other.dump"):
        before = Path(name).read_bytes()
        assert "is not replaced" in farm.refusal(f"backup {name}")
        assert Path(name).read_bytes() == before
    assert "is not replaced" in farm.refusal("backup .")
    assert "cannot be written" in farm.refusal("backup nowhere/all.dump")
    assert "nothing to back up" in workspace(None).attempt("backup blank.dump").stderr

    farm("backup all.dump")
    Path("all.dump").chmod(0o600)
    Path("link.dump").symlink_to("all.dump")
    farm("property add zinc --unit mg/kg")
    farm("backup link.dump")
    assert (Path("link.dump").is_symlink(), Path("all.dump").stat().st_mode & 0o777) == (True, 0o600)
    other("restore all.dump")
    assert contents(other) == contents(farm)
    other("backup all.dump")  # a restored database is the same one


@pytest.mark.parametrize("damage", [lambda data: data[:-200], lambda data: data[:2000], lambda data: b""])
def test_a_backup_that_cannot_be_read_back_replaces_nothing(farm, monkeypatch, damage):
    farm("backup all.dump")
    before = Path("all.dump").read_bytes()

    def on_a_bad_disk(*command, **options):
        done = run(*command, **options)
        (written,) = Path().glob(".bis-*/all.dump")
        written.write_bytes(damage(written.read_bytes()))
        return done

    monkeypatch.setattr(backup, "run", on_a_bad_disk)
    assert "could not be read back" in farm.refusal("backup all.dump")
    assert (Path("all.dump").read_bytes(), list(Path().glob(".bis-*"))) == (before, [])


@pytest.mark.exhaustive
def test_a_restore_makes_a_server_in_an_empty_folder_but_not_for_a_bad_file(farm, project):
    farm("backup all.dump")
    farm.write("cut.dump", Path("all.dump").read_bytes()[:-200])
    new = project("new")
    for name, words in (("cut.dump", "not a complete"), ("sheet.csv", "not a complete"), ("none", "does not exist")):
        assert words in new(f"restore ../{name}", 1)
    assert list(new.folder.iterdir()) == []
    assert "EPSG:28992" in new("restore ../all.dump")
    assert contents(new) == contents(farm)
    assert "not empty" in new("restore ../all.dump", 1)
    inner = project("new/trial")
    inner("restore ../../all.dump")
    assert inner.rows(VALUES) == STORED


OTHERS = """
    create extension postgis_topology; create extension pg_trgm;
    select topology.createtopology('parcels', 28992);
    select topology.topogeo_addpoint('parcels', st_point(1, 1, 28992));
    insert into spatial_ref_sys values (900001, 'farm', 1, e'two\\nlines', null);
    create schema "our own";
    create table "our own".notes (id serial primary key, note text);
    insert into "our own".notes (note) values (e'a\\n\\\\.\\nSET transaction_timeout = 0;');
    create view "our own".clay as select site, value from report.observation;
    create materialized view "our own".sites as select site from report.site;
    create view report.noted as select * from "our own".notes;
    create index by_likeness on bis.site using gin (name gin_trgm_ops)"""
OF_OTHERS = """
    select (select array_agg(n::text) from report.noted n), (select sum(value) from "our own".clay),
           (select count(*) from "our own".sites), (select array_agg(name) from topology.topology),
           (select count(*) from parcels.node), (select s::text from spatial_ref_sys s where srid = 900001),
           to_regclass('bis.by_likeness')::text, (select last_value from "our own".notes_id_seq)"""


@pytest.mark.parametrize("prepared", ["select 1", "create extension postgis_topology cascade"])
@pytest.mark.exhaustive
def test_other_schemas_and_extensions_come_back(farm, workspace, prepared):
    farm.rows(OTHERS)
    farm("backup all.dump")
    other = workspace(None)
    other.rows(prepared)
    assert "Not restored" not in other("restore all.dump")
    assert (contents(other), other.rows(OF_OTHERS)) == (contents(farm), farm.rows(OF_OTHERS))


@pytest.mark.exhaustive
def test_what_the_target_holds_is_kept_or_the_restore_is_refused(farm, workspace):
    farm.rows(OTHERS)
    farm("backup all.dump")
    other = workspace()
    other.rows("""
        create schema "our own";
        create table "our own".notes (id serial, note text);
        insert into "our own".notes (note) values ('x'), ('y');
        create view mine with (security_barrier) as select site, value, geom from report.observation
            where site like '%';
        create view on_mine as select sum(value) from mine;
        create materialized view frozen as select site from report.site""")
    assert "materialized view public.frozen" in other.refusal("restore all.dump")
    other.rows("drop materialized view frozen")
    assert "Not restored: TABLE our own notes" in other("restore all.dump")
    assert other.rows("select * from report.noted") == [(1, "x"), (2, "y")]
    assert other.value("""select nextval('"our own".notes_id_seq')""") == 3
    assert other.value("table on_mine") == 42
    assert other.value("select reloptions from pg_class where relname = 'mine'") == ["security_barrier=true"]


@pytest.mark.exhaustive
def test_an_owner_who_is_no_superuser_hears_what_is_left_out(logins, server, workspace, project):
    owner = logins["owner"]
    owner.load(SHEET, "--survey s")
    name = owner.value("select current_database()")
    with psycopg.connect(server.url(name)) as admin:
        admin.execute("""
            create extension pageinspect;
            create schema closed; create table closed."pay ""roll*" (id serial)""")
    owner.rows("create view mine as select site from report.site")
    said = owner("backup all.dump")
    assert 'closed.pay "roll*' in said
    assert f"{name}_a_reader" in said

    assert "CREATE EXTENSION postgis SCHEMA gis" in workspace().refusal("restore all.dump")
    new = project("new")
    new("restore ../all.dump")
    assert (new.rows(VALUES), new.rows("select count(*) from mine")) == (STORED, [(2,)])

    target = workspace(None)
    other = target.value("select current_database()")
    target.rows(f"""
        alter database {other} owner to {name}_owner; create schema gis; grant usage on schema gis to public;
        create extension postgis schema gis; create extension postgis_raster schema gis""")
    said = owner(f"restore all.dump --db '{owner.url.replace(f'/{name}?', f'/{other}?')}'")
    assert "Not restored: EXTENSION pageinspect (permission denied" in said
    assert (target.rows(VALUES), target.value("select count(*) from mine")) == (STORED, 2)


@pytest.mark.exhaustive
def test_topology_that_a_superuser_installed_does_not_hinder_the_owner(workspace, server):
    owners = []
    for admin in (workspace(None), workspace(None)):
        name = admin.value("select current_database()")
        admin.rows(f"""
            create role {name} login password 'owned'; alter database {name} owner to {name};
            create extension postgis_raster cascade; create extension postgis_topology""")
        owners.append(Workspace(admin.folder, f"postgresql://{name}:owned@/{name}?host={server.socket_folder}"))
    first, second = owners
    first("init --crs 28992")
    first.load(SHEET, "--survey s")
    is_readable = first.value("select has_sequence_privilege('topology.topology_id_seq', 'select')")  # from PostGIS 3.5
    assert ("topology.topology_id_seq" in first("backup all.dump")) != is_readable
    second("restore all.dump")
    assert contents(second) == contents(first)


def test_the_programs_that_match_the_server_are_picked(farm, tmp_path, monkeypatch):
    major = int(farm.value("show server_version_num")) // 10_000
    for version in (major - 1, major + 50):
        (tmp_path / str(version)).mkdir()
        (tmp_path / str(version) / "pg_dump").write_text(f"#!/bin/sh\necho 'pg_dump (PostgreSQL) {version}.1'")
        (tmp_path / str(version) / "pg_dump").chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path / str(version)}:{os.environ['PATH']}")
    farm("backup all.dump")
    assert client_programs(major)[0][0] == major
    assert client_programs(major + 49) == [(major + 50, tmp_path / str(major + 50))]


@pytest.mark.exhaustive
def test_a_killed_upgrade_leaves_the_released_version_whole_and_a_backup_of_it(project, released):
    old = project("old")
    old.server.create()
    old.server.start()
    with psycopg.connect(old.server.url("postgres"), autocommit=True) as maintenance:
        maintenance.execute("create database bis")
    raw = [server_programs() / "pg_restore", "--no-owner", "--no-acl", "-1", "--dbname", old.server.url(), released]
    subprocess.run(raw, check=True)
    shape = """
        select (select array_agg(attname order by attrelid, attnum) from pg_attribute
                where attrelid::regclass::text ~ '^(bis|report)[.]'),
               (select array_agg(prosrc order by oid) from pg_proc where pronamespace::regnamespace::text = 'bis')"""
    before = contents(old), old.rows(shape)

    # The upgrade waits at one of its last statements, when the tables and most functions have been changed.
    old.rows("""
        create function public.pause() returns event_trigger language plpgsql
            as $$ begin perform pg_advisory_xact_lock_shared(1); end $$;
        create event trigger pause on ddl_command_end when tag in ('GRANT') execute function public.pause()""")
    waiting = "select 1 from pg_locks where locktype = 'advisory' and not granted"
    for kill in (lambda process: process.kill(), lambda _: old.server.stop("immediate")):
        holder = psycopg.connect(old.server.url())
        holder.execute("select pg_advisory_lock(1)")
        with old.process("upgrade") as process:
            while not old.rows(waiting):
                assert process.poll() is None, process.stdout.read()
                time.sleep(0.05)
            kill(process)
        holder.close()
        assert process.returncode != 0
        assert "bis upgrade" in old("status", 1)
        assert (contents(old), old.rows(shape)) == before
    old.rows("drop function public.pause cascade")

    assert f"from version 1 to {SCHEMA_VERSION}" in old("upgrade --no-backup")
    first, _ = sorted((old.server.folder / "backups").iterdir())
    again = project("again")
    again(f"restore {first}")
    assert again.rows(VALUES + ", value") == old.rows(VALUES + ", value") != []


def test_an_upgrade_waits_for_its_backup(private, ws):
    assert "Kept a backup" in private("upgrade")  # the server is named by its URL here
    assert "No backup is made" in ws("upgrade")
    assert len(list(Path(".bis/backups").iterdir())) == 1
    private.rows("update bis.setting set schema_version = 1")
    shutil.rmtree(".bis/backups")
    Path(".bis/backups").write_text("in the way")
    assert "--no-backup" in private.refusal("upgrade")
    assert private.value("select schema_version from bis.setting") == 1


@pytest.mark.exhaustive
def test_a_server_whose_version_is_gone_is_refused_and_a_backup_replaces_it(project, new_project):
    farm = project("farm")
    shutil.copytree(new_project / ".bis", farm.folder / ".bis")
    (farm.folder / "sheet.csv").write_text(SHEET)
    for command in ("load points sheet.csv --survey s", "backup all.dump", "server stop"):
        farm(command)
    (farm.folder / ".bis/data/PG_VERSION").write_text("9\n")
    for command in ("status", "server start", "init --crs 28992", "upgrade", "restore all.dump", "doctor"):
        said = farm(command, 1)
        assert "needs PostgreSQL 9 with PostGIS" in said and "bis restore FILE" in said, command
    (farm.folder / ".bis").rename(farm.folder / ".bis-old")
    farm("restore all.dump")
    assert farm.rows(VALUES) == STORED


@pytest.mark.exhaustive
def test_the_move_to_a_new_major_version(project, two_versions, released):
    old, new = (project("farm", BIS_POSTGRES_BIN=programs) for programs in two_versions)
    old(f"restore {released}")
    old.rows(OTHERS)
    before = contents(old), old.rows(OF_OTHERS), old.rows("select name, state from report.job order by name")
    version = old.rows("show server_version")
    assert "pg_dump" not in new("backup all.dump")  # the older one, which matches the server
    old("server stop")
    assert "needs PostgreSQL" in new("status", 1)
    (old.folder / ".bis").rename(old.folder / ".bis-old")
    assert "Not restored" not in new("restore all.dump")
    assert new.rows("show server_version") != version
    assert (contents(new), new.rows(OF_OTHERS), new.rows("select name, state from report.job order by name")) == before
    new("upgrade")

    direct = project("direct", BIS_POSTGRES_BIN=two_versions[1])
    direct(f"restore {released}")
    assert direct.rows(VALUES + ", value") == new.rows(VALUES + ", value")


@pytest.mark.exhaustive
def test_a_backup_by_a_newer_pg_dump_restores_on_the_older_server(project, two_versions):
    older, newer = two_versions
    farm, other = project("farm", BIS_POSTGRES_BIN=older), project("other", BIS_POSTGRES_BIN=older)
    (farm.folder / "sheet.csv").write_text(SHEET)
    farm("init --crs 28992")
    farm("load points sheet.csv --survey s")
    farm.rows(OTHERS)
    subprocess.run([newer / "pg_dump", "-Fc", "--file", farm.folder / "all.dump", farm.server.url()], check=True)
    other.environment["PATH"] = f"{os.environ['PATH']}:{newer}"
    assert "Not restored" not in other("restore ../farm/all.dump")
    assert (contents(other), other.rows(OF_OTHERS)) == (contents(farm), farm.rows(OF_OTHERS))


def test_a_backup_in_a_format_that_is_too_new_is_explained(farm, workspace):
    farm("backup all.dump")
    farm.write("future.dump", b"PGDMP\x01\x63" + Path("all.dump").read_bytes()[7:])
    assert "newer PostgreSQL" in workspace().refusal("restore future.dump")


@pytest.mark.exhaustive
def test_an_upgrade_from_the_second_release_makes_stale_only_what_was_amended(workspace, shared):
    ws = workspace(None)
    ws(f"restore {shared / 'released/dca4e11/database.dump'}")
    assert ws.state("round1") == "current"
    amended = "select name from report.job where why like '%was amended%' order by 1"
    assert ws.rows(amended) == [(job,) for job in ("deep", "new_only", "nightly", "peat", "start", "today", "tonnes")]
    ws.write("nightly.csv", "an export of the night before the upgrade")
    founded = ws.value("select created_at from bis.revision where id = 1").timestamp()
    os.utime("nightly.csv", (founded + 1, founded + 1))
    ws("export sites nightly.csv")
    assert "export_row" in Path("nightly.csv").read_text()


def test_a_backup_is_private(farm):
    farm("backup all.dump")
    assert Path("all.dump").stat().st_mode & 0o777 == 0o600
    for before, after in ((0o644, 0o600), (0o640, 0o640)):
        Path("all.dump").chmod(before)
        farm("backup all.dump")
        assert Path("all.dump").stat().st_mode & 0o777 == after


def test_an_older_copy_never_replaces_a_later_backup(farm, workspace):
    farm("backup monday.dump")
    farm("set s a --value clay=31 --reason Friday")
    farm("backup all.dump")
    friday, copy = Path("all.dump").read_bytes(), workspace()
    copy("restore monday.dump")
    assert "lacks (revision 3)" in copy.refusal("backup all.dump")
    for value in (13, 14):  # it now has more revisions, though not Friday's
        copy(f"set s b --value clay={value} --reason elsewhere")
    assert "lacks (revision 3)" in copy.refusal("backup all.dump")
    assert Path("all.dump").read_bytes() == friday
