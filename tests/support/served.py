"""A small simulated survey with a map, and the page's server in a process of its own."""

import copy
import itertools
import signal
import socket
from contextlib import chdir, contextmanager, suppress

import numpy as np
import pandas as pd
import psycopg
import pytest
import shapely

from support.warm_processes import WarmProcess, started

TOKEN = "a-token-for-the-tests"
_numbers = itertools.count()
JOB = 'name = "k"\nmethod = "kriging"\nproperty = "clay"\ngrid = "height"\ncovariates = ["height"]\nareas = "fields"\n'


def small_map(ws):
    """40 sites on a raster of 300 by 300 cells with a corner missing, two fields, and a kriging job."""
    random, (down, across) = np.random.default_rng(0), np.mgrid[:300, :300]
    height = np.where(down + across < 60, np.nan, np.sin(down / 40) + np.cos(across / 60))
    rows, columns = random.integers(35, 300, (2, 40))
    clay = (25 + 6 * height[rows, columns] + random.normal(0, 1, 40)).round(1)
    sheet = {"id": range(1, 41), "x": 200_005 + 10 * columns, "y": 499_995 - 10 * rows, "clay": clay}
    ws.points = pd.DataFrame(sheet | {"date": ["2018"] * 10 + ["2020-05-06"] * 30, "top": 0, "bottom": 30})
    ws.load(ws.points, "--survey north", "profiles")
    ws.load_raster("height", height, "--unit m")
    boxes = [shapely.box(left, 497_200, left + 1200, 499_000) for left in (200_200, 201_500)]
    ws.load_map("fields", boxes, "--id id --map-unit crop", id=["a", "b"], crop=["maize", "<grass>"])
    ws.run(JOB + "depth = [0, 30]")
    ws("survey set north --owner 'Soil Institute' --licence 'CC BY 4.0'")
    return ws


@pytest.fixture(scope="session")
def small_survey_original(databases, tmp_path_factory):
    from conftest import Workspace

    folder = tmp_path_factory.mktemp("small_survey")
    with databases(28992) as url:
        with chdir(folder):
            original = small_map(Workspace(folder, url))
        yield original


@pytest.fixture
def small_survey(small_survey_original, server, workspace, tmp_path):
    """A workspace with a copy of `small_map`, which is much quicker than mapping it again."""
    template, name = small_survey_original.value("select current_database()"), f"copy_{next(_numbers)}"
    ws = copy.copy(small_survey_original)
    ws.folder, ws.url = tmp_path, server.url(name)
    with psycopg.connect(server.url("postgres"), autocommit=True) as administrator:
        administrator.execute(f"create database {name} template {template} strategy file_copy")
        yield ws
        administrator.execute(f"drop database {name} with (force)")


@contextmanager
def until_terminated(process):
    """Stops a process afterwards. It must not have failed on the way."""
    try:
        yield process
    finally:
        process.terminate()
        output = process.communicate(timeout=60)[0]
        assert "Traceback" not in output, output


@contextmanager
def serving(ws, options=""):
    """Yields the link that `bis serve` prints."""
    with until_terminated(started(ws, f"serve --port 0 {options}")) as process:
        yield process.stdout.readline().split()[-1]


def _serve_to_holder_of_token(url):
    from bis.web.access import Access
    from bis.web.app import application, http_server

    access, listener = Access(url, TOKEN), socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        http_server(application(access, [])).run([listener])
    access.close()


@contextmanager
def serving_by_token(ws):
    """Yields the address of a server that takes the TOKEN, as that of a private database does, but on any database."""
    with until_terminated(WarmProcess(_serve_to_holder_of_token, ws.url)) as process:
        yield process.stdout.readline().strip()
