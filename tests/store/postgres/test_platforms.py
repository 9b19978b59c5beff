"""What can be tried on Linux of Windows and macOS."""

import subprocess
import sys

import pytest

from bis.errors import BisError
from bis.store.postgres import installations
from bis.store.postgres.private_server import PrivateServer

# The libraries are loaded first, as they have their own ways on Windows.
AS_ON_WINDOWS = """
import importlib, os, pkgutil, sys
import bis, click.testing, psycopg, pandas, pyproj, rasterio, procrastinate, rich.console
sys.modules.update(fcntl=None, pwd=None)
for module in pkgutil.walk_packages(bis.__path__, "bis."):
    importlib.import_module(module.name)
for name in ("geteuid", "killpg", "chown", "sched_getaffinity"):
    delattr(os, name)
sys.platform = "win32"
for command in sys.argv[1:]:
    done = click.testing.CliRunner().invoke(bis.cli.main.cli, command.split(), catch_exceptions=False)
    print(done.exit_code, done.output)
"""


@pytest.mark.exhaustive
def test_a_client_needs_none_of_the_modules_that_windows_lacks(ws):
    ws.write("sheet.csv", "id,x,y,clay\na,200000,500000,20\n")
    commands = [
        f"load points sheet.csv --survey s --db {ws.url}",
        f"status --db {ws.url}",
        "status",
        "init --crs 28992",
    ]
    done = subprocess.run([sys.executable, "-c", AS_ON_WINDOWS, *commands], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert ws.value("select count(*) from report.site") == 1
    assert "no database here" in done.stdout and "1 Error: A private server cannot be made on Windows" in done.stdout
    assert not PrivateServer(ws.folder / ".bis").folder.exists()


@pytest.mark.parametrize(
    ("programs", "shared"),
    [
        ("opt/homebrew/opt/postgresql@17/bin", "opt/homebrew/share/postgresql@17"),
        ("usr/local/opt/postgresql/bin", "usr/local/share/postgresql@17"),
        ("Applications/Postgres.app/Contents/Versions/17/bin", "Applications/Postgres.app/share/postgresql"),
    ],
)
def test_the_programs_are_found_where_a_mac_has_them(tmp_path, monkeypatch, programs, shared):
    monkeypatch.setattr(installations, "_ROOT", tmp_path)
    monkeypatch.setenv("PATH", "/nowhere")
    monkeypatch.delenv("BIS_POSTGRES_BIN", raising=False)
    (tmp_path / programs).mkdir(parents=True)
    for name, said in {
        "pg_dump": "pg_dump (PostgreSQL) 17.2 (Homebrew)",
        "pg_ctl": "",
        "pg_config": tmp_path / shared,
    }.items():
        (tmp_path / programs / name).write_text(f"#!/bin/sh\necho '{said}'\n")
        (tmp_path / programs / name).chmod(0o755)
    assert installations.client_programs(15) == [(17, tmp_path / programs)]
    with pytest.raises(BisError, match="PostGIS is not installed"):
        installations.server_programs()
    (tmp_path / shared / "extension").mkdir(parents=True)
    (tmp_path / shared / "extension/postgis_raster.control").touch()
    assert installations.server_programs() == tmp_path / programs


def test_without_cubist_its_jobs_say_what_to_do(field, monkeypatch):
    monkeypatch.setitem(sys.modules, "cubist", None)
    job = 'name = "rules"\nmethod = "cubist_map"\nproperty = "clay"\ngrid = "height"\ncovariates = ["height"]'
    assert "pip install cubist" in field.refused_job(job)
