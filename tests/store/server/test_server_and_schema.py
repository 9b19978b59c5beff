import shutil
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from conftest import Workspace
from support.simulated_field import CLAY, fill_field

from bis.store import tables
from bis.store.postgres.private_server import PrivateServer
from bis.store.server import schema

SHAPE = """select conrelid::regclass::text, conname, pg_get_constraintdef(oid) from pg_constraint
    where connamespace = 'bis'::regnamespace and contype <> 't'
           union all select tablename, indexname, indexdef from pg_indexes where schemaname = 'bis'
           union all select table_name, column_name,
               concat_ws(' ', udt_name, is_nullable, is_identity, nullif(column_default, 'bis.open_revision()'))
           from information_schema.columns join pg_tables on (schemaname, tablename) = (table_schema, table_name)
               where table_schema = 'bis'"""


def test_the_migrations_build_the_tables_as_defined(workspace):
    migrated, built = workspace(), workspace(None)
    built.rows("create extension postgis; create extension postgis_raster; create schema bis")
    with schema.alchemy_transaction(built.url) as connection:
        tables.metadata(28992).create_all(connection)
    assert {row for row in migrated.rows(SHAPE) if "alembic" not in row[0]} == set(built.rows(SHAPE))
    with schema.alchemy_transaction(migrated.url) as connection:
        only_bis = {
            "include_schemas": True,
            "version_table_schema": "bis",
            "include_name": lambda name, kind, _: kind != "schema" or name == "bis",
        }
        assert compare_metadata(MigrationContext.configure(connection, opts=only_bis), tables.metadata(28992)) == []


@pytest.mark.exhaustive
def test_the_private_server_starts_on_demand_in_a_deep_closed_folder(tmp_path, monkeypatch):
    folder = tmp_path / ("a long name with 'quotes' and é " * 4) / "field"
    (folder / "inside").mkdir(parents=True)
    tmp_path.chmod(0o700)
    monkeypatch.chdir(folder)
    monkeypatch.delenv("BIS_DATABASE_URL", raising=False)
    project = Workspace(folder, None)
    try:
        project("init --crs EPSG:27700")
        assert "already" in project("init --crs 27700")
        assert "keeps its CRS" in project.attempt("init --crs 28992").stderr
        monkeypatch.chdir(folder / "inside")
        assert "Stopped" in project("server stop")
        assert project.csv("sql 'show listen_addresses'").isna().all(axis=None)
        project("property add zinc --unit mg/kg")
        subprocess.run(["cp", "-a", folder, tmp_path / "copy"], check=True)  # while its server runs
        monkeypatch.chdir(tmp_path / "copy")
        project("property add lead --unit mg/kg")
        monkeypatch.chdir(folder)
        assert list(project.csv("sql 'select name from report.property where not built_in'").name) == ["zinc"]
    finally:
        for place in (folder, tmp_path / "copy"):
            if (place / ".bis").exists():
                PrivateServer(place / ".bis").stop("immediate")


def test_what_is_missing_or_unreachable_is_explained(tmp_path, monkeypatch, server):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BIS_DATABASE_URL", raising=False)
    nowhere = Workspace(tmp_path, None)
    assert "bis init" in nowhere.attempt("status").stderr
    assert "projected CRS in metres" in nowhere.attempt("init --crs EPSG:4326").stderr
    assert "no bis schema" in nowhere.attempt(f"status --db '{server.url('postgres')}'").stderr
    for url in (f"postgresql://someone:hunter2@/bis?host={tmp_path}", "postgresql://someone:hunter2@[/bis"):
        done = nowhere.attempt(f"--db '{url}' status")
        assert (done.exit_code, "hunter2" in done.output) == (1, False)
    programs = tmp_path / "postgresql" / "bin"
    programs.mkdir(parents=True)
    monkeypatch.setenv("BIS_POSTGRES_BIN", str(programs))
    assert "PostgreSQL is not installed" in nowhere.attempt("init --crs 27700").stderr
    for name in ("pg_dump", "pg_ctl"):
        (programs / name).write_text("#!/bin/sh\necho 'pg_dump (PostgreSQL) 99.1'")
        (programs / name).chmod(0o755)
    assert "PostGIS is not installed" in nowhere.attempt("init --crs 27700").stderr
    assert not (tmp_path / ".bis").exists()


def test_a_client_and_a_schema_that_differ_refuse_each_other(ws):
    ws.rows("update bis.setting set schema_version = 99")
    assert "Install a newer bis" in ws.refusal("status")
    assert "Install a newer bis" in ws.refusal("upgrade")
    ws.rows("update bis.setting set schema_version = 0")
    assert "bis upgrade" in ws.refusal("status")
    assert "Upgraded" in ws("upgrade")


def test_an_upgrade_of_a_populated_database_is_whole_or_absent(field, monkeypatch, tmp_path):
    field.run(CLAY)
    field.rows("create view mine as select site from report.observation")
    field("run job.toml --queue")
    field.rows("comment on schema bis_queue is 'an older procrastinate'")
    content = (
        "select (select array_agg(o order by id)::text from report.observation o), (select array_agg(p "
        "order by name)::text from report.product p)"
    )
    before, shipped = field.rows(content), schema.shipped
    shutil.copytree(shipped("migrations"), tmp_path / "migrations")
    monkeypatch.setattr(schema, "shipped", lambda name: tmp_path / name if name == "migrations" else shipped(name))
    step = (
        "from alembic import op\nrevision, down_revision = 'next', '0006'\ndef upgrade():\n"
        "    op.execute('create table bis.extra (a int)')\n"
    )
    (tmp_path / "migrations/versions/next.py").write_text(step + "    op.execute('select 1 / 0')\n")
    assert "division by zero" in field.refusal("upgrade")
    assert field.value("select to_regclass('bis.extra')") is None
    (tmp_path / "migrations/versions/next.py").write_text(step)
    field("upgrade")
    assert field.rows("select to_regclass('bis.extra')::text, count(*) from mine") == [("bis.extra", 60)]
    assert (field.rows(content), field.state("clay")) == (before, "current")
    assert "clay" in field("job queue")
    field("reproduce clay")


@pytest.mark.exhaustive
def test_a_backup_restores_everything_and_only_into_an_empty_database(workspace):
    ws, blank, fresh = workspace(), workspace(None), workspace(27700)
    fill_field(ws)
    ws.run(CLAY)
    ws.rows("update bis.observation set value = 30 where id = 1; create table notes as select 'mine' as note")
    ws("backup all.dump")
    assert "not empty" in ws.refusal("restore all.dump")
    ws.write("cut.dump", Path("all.dump").read_bytes()[:-3000])
    assert fresh.attempt("restore cut.dump").exit_code == 1
    assert "EPSG:27700" in fresh("status")
    names = [
        row[0]
        for row in ws.rows(
            "select schemaname || '.' || tablename from pg_tables where schemaname = 'bis' or tablename = 'notes'"
        )
    ]
    for other in (blank, fresh):
        other("restore all.dump")
        for name in names:
            query = f"select t::text from {name} t order by 1"
            assert other.rows(query) == ws.rows(query), name
        assert other.state("clay") == "stale"
        other("reproduce clay")
        other("undo 4")
        assert other.state("clay") == "current"


@pytest.mark.exhaustive
def test_each_role_can_do_its_work_and_no_more(logins):
    owner, reader, surveyor, analyst = logins.values()
    fill_field(analyst)
    analyst.run(CLAY)
    surveyor.load("id,x,y,clay\nnew,200100,499900,30\n", "--survey s")
    assert "may not" in surveyor.refusal("load raster height.tif --name other")
    assert "may not" in surveyor.refusal("regenerate")
    analyst("regenerate")
    surveyor("undo 4")
    assert "_a_surveyor" in reader("log")
    for command in (
        "status",
        "lineage clay/mean",
        "export clay/mean m.tif",
        "reproduce clay@1",
        "diff clay/mean@1 clay/mean@2",
        "log --site new",
    ):
        reader(command)
    for command in (
        "load points sheet.csv --survey t",
        "undo 3",
        "run job.toml",
        "property add a --unit m",
        "prune",
        "upgrade",
        "user add b",
    ):
        assert "may not" in reader.refusal(command), command
    for query in (
        "delete from bis.observation",
        "select bis.open_revision()",
        "create table bis.t (a int)",
        "commit; update bis.site set name = name || 1",
    ):
        assert "may not" in reader.refusal(f'sql --write "{query}"')
    assert "--write" in owner.refusal('sql "delete from bis.observation"')
    for statement in (
        "update bis.product_version set checksum = ''",
        "delete from bis.tile",
        "insert into bis.tile (version_id, step, tile_row, tile_column, rast) select version_id, 1, 9, 9, rast "
        "from bis.tile limit 1",
        "update bis.run set log = null",
        "delete from bis.run",
        "insert into bis.metric select max(id), 'forged', 1 from bis.run",
        "delete from bis.observation_history",
        "update bis.revision set author = ''",
        "delete from bis.change",
        "alter table bis.observation disable trigger all",
    ):
        for login in (reader, surveyor, analyst):
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                login.rows(statement)
    analyst("regenerate --queue")
    analyst("worker --once")
    assert owner.state("clay") == "current"
    owner("prune")
    owner("backup all.dump")
    owner(f"user remove {reader.value('select current_user')}")
    assert "may not" in reader.attempt("status").stderr


def test_no_password_reaches_a_record_or_an_export(logins):
    analyst = logins["analyst"]
    password = analyst.url.split(":")[2].split("@")[0]
    fill_field(analyst)
    said = (
        analyst.run(CLAY)
        + analyst("lineage clay/mean --format prov")
        + analyst("export clay/mean m.tif")
        + analyst("doctor")
    )
    records = analyst.value(
        "select (select string_agg(r::text, '') from bis.run r) || (select string_agg(r::text, '') from bis.revision r)"
    )
    assert password not in said + records + Path("m.tif").read_text("latin-1")


def test_help_imports_no_heavy_library():
    code = (
        "import sys, bis.cli.main; print({'numpy', 'psycopg', 'pandas', 'rich', 'pydantic', 'sqlalchemy'} & "
        "set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"


def test_no_row_can_lose_or_lack_its_parent(ws):
    ws.load("id,x,y,top,bottom,clay\na,200000,500000,0,10,20\n", "--survey s", "profiles")
    ws.load("id,x,y,clay\nb,200000,500100,20\n", "--survey s")
    for statement in (
        "delete from bis.survey",
        "delete from bis.site where name = 'b'",
        "delete from bis.profile",
        "update bis.site set survey_id = 99",
        "update bis.profile set site_id = 99",
        "update bis.horizon set profile_id = 99",
        "update bis.observation set site_id = 99 where top_cm is null",
        "insert into bis.profile (site_id) values (99)",
    ):
        with pytest.raises(psycopg.errors.ForeignKeyViolation):
            ws.rows(statement)
    for table in ("site", "profile", "survey"):
        with pytest.raises(psycopg.Error):
            ws.rows(f"update bis.{table} set id = default")
        with pytest.raises(psycopg.Error):
            ws.rows(f"truncate bis.{table} cascade")
