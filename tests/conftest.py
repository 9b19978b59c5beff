"""One private server for the session, and a new database on it for each test."""

import csv
import gc
import io
import itertools
import os
import random
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psycopg
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner
from hypothesis import settings
from support.programs import INSTALLED
from support.projects import Project
from support.served import small_survey, small_survey_original  # noqa: F401
from support.visitors import browser, farm, opened, visit  # noqa: F401

import bis
from bis.cli.main import cli
from bis.messages import Words
from bis.methods.amendments import AMENDMENTS
from bis.runs import runner
from bis.stats.arrays import single_threaded
from bis.store.postgres import private_server
from bis.store.postgres.installations import client_programs, server_programs
from bis.store.postgres.private_server import PrivateServer
from bis.store.server.schema import initialise

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("quick")
single_threaded()
gc.set_threshold(300_000)  # as the command does
_numbers = itertools.count()
_QUICK_SERVER = """
fsync = off
full_page_writes = off
jit = off
shared_preload_libraries = 'plpgsql, postgis-3, postgis_raster-3'  # else each new connection takes 0.1 s to load GDAL
"""


def _refuse_f_string(message, _format):
    raise AssertionError(f"{message!r} was put in an f-string, which gives every front Python's words. Join it with +.")


Words.__format__ = _refuse_f_string
private_server._SETTINGS += _QUICK_SERVER  # also for the servers that a test makes by `bis init` or `bis restore`


# A job without a seed is given a random one. Each test and each fixture draws the same ones every time, in any order,
# so that none fails by chance. A command in a process of its own still draws truly random seeds.
_seeds = random.Random()
runner.randbits = _seeds.getrandbits


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup(fixturedef):
    _seeds.seed(fixturedef.argname)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    _seeds.seed(item.name)


@pytest.fixture(scope="session")
def shared():
    """The folder with the real data and R's answers on it, which is not part of this repository."""
    if not (SHARED / "data").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("The real data is not in ../shared/data.")
    return SHARED


@pytest.fixture(scope="session")
def data(shared):
    return shared / "data"


@pytest.fixture(scope="session")
def expected(shared):
    import json

    return json.loads((shared / "reference" / "values.json").read_text())


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    private = PrivateServer(tmp_path_factory.mktemp("server") / ".bis")
    private.create()
    private.start()
    yield private
    private.stop("immediate")


@pytest.fixture(scope="session")
def databases(server):
    """Opens a throw-away database: a copy of a new one in the CRS given, or a blank one with PostGIS or without."""
    templates = {}

    session = KeptSession(server.url("postgres"))

    def command(text):
        with session() as connection:
            connection.execute(text)

    @contextmanager
    def throw_away(srid):
        if srid and srid not in templates:
            templates[srid] = f"template_{srid}"
            command(f"create database {templates[srid]}")
            initialise(srid, server.url(templates[srid]), Path(), AMENDMENTS)
        name = f"test_{next(_numbers)}"
        command(f"create database {name} template {templates.get(srid, 'template1')} strategy file_copy")
        try:
            yield server.url(name)
        finally:
            command(f"drop database {name} with (force)")

    with closing(session):
        yield throw_away


class Workspace:
    """A folder and a database, driven through the command as a user would."""

    def __init__(self, folder, url, session=None):
        self.folder, self.url, self._session = folder, url, session

    def attempt(self, command, stdin=None):
        return CliRunner().invoke(
            cli, shlex.split(command), stdin, env={"BIS_DATABASE_URL": self.url}, catch_exceptions=False
        )

    def __call__(self, command, stdin=None):
        """All that a command prints. It must succeed."""
        done = self.attempt(command, stdin)
        assert done.exit_code == 0, done.output
        return done.output

    def refusal(self, command):
        """The message of a command that must be refused and store nothing."""
        count = (
            "select (select count(*) from bis.revision) + (select count(*) from bis.product_version) + "
            "(select count(*) from bis.job)"
        )
        before = self.value(count)
        done = self.attempt(command)
        assert done.exit_code == 1, done.output
        assert self.value(count) == before
        return done.stderr

    def process(self, command, **environment):
        """The command in a process of its own."""
        return subprocess.Popen(
            [sys.executable, "-m", "bis", *shlex.split(command)],
            env=os.environ | ({"BIS_DATABASE_URL": self.url} if self.url else {}) | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def connect(self):
        return psycopg.connect(self.url, autocommit=True)

    def rows(self, query, values=None):
        with self._session() if self._session else self.connect() as connection:
            cursor = connection.execute(query, values)
            return cursor.fetchall() if cursor.description else None

    def value(self, query, values=None):
        return self.rows(query, values)[0][0]

    def sql(self, query, values=None):
        with bis.connect(self.url) as connection:
            return connection.sql(query, values)

    def write(self, name, content):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False, quoting=csv.QUOTE_MINIMAL)
        (self.folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())

    def load(self, content, options, kind="points"):
        self.write("sheet.csv", content)
        return self(f"load {kind} sheet.csv {options}")

    def write_raster(self, name, cells, left=200_000, top=500_000, size=10, crs="EPSG:28992", **profile):
        cells = np.asarray(cells)
        bands = cells.reshape(-1, *cells.shape[-2:])
        profile = {"transform": Affine(size, 0, left, 0, -size, top), "crs": crs} | profile
        with rasterio.open(
            self.folder / name, "w", "GTiff", cells.shape[-1], cells.shape[-2], len(bands), dtype=cells.dtype, **profile
        ) as file:
            file.write(bands)

    def load_raster(self, name, cells, options="", **place):
        self.write_raster(f"{name}.tif", cells, **place)
        return self(f"load raster {name}.tif --name {name} {options}")

    def write_map(self, name, shapes, srid=28992, **columns):
        from bis.formats.tables.table_writing import write_layer

        (self.folder / name).unlink(missing_ok=True)
        write_layer(pd.DataFrame(columns | {"geometry": list(shapes)}), self.folder / name, srid, "units")

    def load_map(self, name, shapes, options="", srid=28992, **columns):
        self.write_map(f"{name}.gpkg", shapes, srid, **columns)
        return self(f"load map {name}.gpkg --name {name} {options}")

    def run(self, job):
        self.write("job.toml", job)
        return self("run job.toml")

    def refused_job(self, job):
        self.write("job.toml", job)
        return self.refusal("run job.toml")

    def metrics(self, job):
        return dict(self.rows("select name, value from report.metric where job = %s", [job]))

    def model(self, job):
        return self.value(
            "select model from report.run where job = %s and version is not null order by version desc", [job]
        )

    def state(self, job):
        return self.value("select state from report.job where name = %s", [job])

    def checksums(self, job):
        return dict(
            self.rows(
                "select split_part(name, '/', 2), checksum from report.product where job = %s and is_latest", [job]
            )
        )

    def table(self, product):
        with bis.connect(self.url) as connection:
            return connection.table(product)

    def raster(self, product):
        with bis.connect(self.url) as connection:
            return connection.raster(product)

    def cells(self, product):
        return self.raster(product).cells

    def at(self, product, places):
        raster = self.raster(product)
        return raster.cells[raster.grid.cell_of(places[["x", "y"]].to_numpy(float))]

    def csv(self, command):
        return pd.read_csv(io.StringIO(self.attempt(f"{command} --format csv").stdout))

    def until(self, query, values=None, seconds=90):
        """Wait for a query to be true."""
        end = time.monotonic() + seconds
        with self.connect() as connection:  # not the kept one, in which another thread may be waiting for a lock
            while not connection.execute(query, values).fetchone()[0]:
                assert time.monotonic() < end, f"Still false: {query}"
                time.sleep(0.02)


class KeptSession:
    """One connection for all of a test's own queries, as each new one has to read the catalogue again."""

    def __init__(self, url):
        self.url, self.connection = url, None

    @contextmanager
    def __call__(self):
        if self.connection:
            try:
                self.connection.execute("reset all; reset role; discard temp")
            except psycopg.Error:  # the test has ended all sessions, or left a transaction that failed
                self.close()
        self.connection = self.connection or psycopg.connect(self.url, autocommit=True, prepare_threshold=None)
        yield self.connection

    def close(self):
        if self.connection:
            self.connection.close()
        self.connection = None


@pytest.fixture
def workspace(databases, tmp_path, monkeypatch):
    """Makes workspaces in the test's folder. `data` in it is the real data."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BIS_DATABASE_URL", raising=False)
    (tmp_path / "data").symlink_to(SHARED / "data")

    def make(srid=28992):
        url = stack.enter_context(databases(srid))
        return Workspace(tmp_path, url, stack.enter_context(closing(KeptSession(url))) if srid else None)

    with ExitStack() as stack:
        yield make


@pytest.fixture
def ws(workspace):
    return workspace()


@pytest.fixture(scope="session")
def new_project(tmp_path_factory):
    """The folder of a project just after `bis init`, with its server stopped. Copying it is quicker than making one."""
    made = Project(tmp_path_factory.mktemp("new_project"))
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("BIS_DATABASE_URL", raising=False)
        made("init --crs EPSG:28992")
        made("server stop")
    return made.folder


@pytest.fixture
def private(new_project, tmp_path, monkeypatch):
    """A workspace with a private server of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BIS_DATABASE_URL", raising=False)
    shutil.copytree(new_project / ".bis", tmp_path / ".bis")
    workspace = Workspace(tmp_path, None)
    workspace("status")
    workspace.server = PrivateServer(tmp_path / ".bis")
    workspace.url = workspace.server.url()
    yield workspace
    workspace.server.stop("immediate")


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Makes projects in the test's folder, and stops their servers afterwards."""
    monkeypatch.delenv("BIS_DATABASE_URL", raising=False)
    made = []

    def make(name, **environment):
        (tmp_path / name).mkdir(exist_ok=True)
        made.append(Project(tmp_path / name, **environment))
        return made[-1]

    yield make
    for project in made:
        if (project.server.folder / "data" / "postmaster.pid").exists():
            project.attempt("server stop")


@pytest.fixture(scope="session")
def two_versions():
    """The folders of the oldest and the newest PostgreSQL with PostGIS."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("BIS_POSTGRES_BIN", raising=False)
        older = next(folder for _, folder in client_programs(15) if (folder / "pg_ctl").exists())
        newer = INSTALLED if (INSTALLED / "pg_ctl").exists() else server_programs()
    if older == newer:
        pytest.skip("Only one PostgreSQL is installed. `make test-exhaustive` installs another, if it has micromamba.")
    return older, newer


@pytest.fixture
def meuse(ws, data):
    ws("property add zinc --unit mg/kg")
    ws("load points data/meuse/points.csv --survey meuse --value zinc=zinc")
    ws("load raster data/meuse/root_distance.tif --name root_distance")
    ws("load raster data/meuse/flooding.tif --name flooding --categorical")
    return ws


@pytest.fixture
def voorst(ws, data):
    ws("load points data/voorst/stratified.csv --survey b --value organic_matter=som")
    ws("load strata data/voorst/strata.csv --survey b")
    ws("load raster data/voorst/old_map.tif --name old_map")
    return ws


@pytest.fixture
def field(ws):
    """A simulated field of 40 by 50 cells of 10 m: a raster `height`, and clay at 60 sites of the survey `s`."""
    from support.simulated_field import fill_field

    fill_field(ws)
    return ws


@pytest.fixture
def logins(workspace, server):
    """A database of an owner who is no superuser, with PostGIS in a schema of its own, and a login for each role."""
    admin = workspace(None)
    name = admin.value("select current_database()")
    admin.rows(
        f"""create role {name}_owner login createrole password 'owned'; alter database {name} owner to {name}_owner;
            create schema gis; grant usage on schema gis to public; create extension postgis schema gis;
                create extension postgis_raster schema gis"""
    )

    def login(role, password):
        return Workspace(admin.folder, f"postgresql://{name}_{role}:{password}@/{name}?host={server.socket_folder}")

    workspace_of = {"owner": login("owner", "owned")}
    workspace_of["owner"]("init --crs 28992")
    for role in ("reader", "surveyor", "analyst"):
        said = workspace_of["owner"](f"user add {name}_a_{role} --role {role}")
        workspace_of[role] = login(f"a_{role}", said.split()[-1])
    return workspace_of


@pytest.fixture(autouse=True)
def _numpy_prints_as_before():
    """`bis doctor` imports every library, and colour-science then changes how NumPy prints for the later tests."""
    with np.printoptions():
        yield
