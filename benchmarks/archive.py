"""A simulated national archive: loading it beside ogr2ogr, and working inside it. Needs gdal-bin and postgis.

Give a share, such as 0.25, to run on that part of the 325,000 profiles.
"""

import shlex
import subprocess
import sys
from functools import partial
from statistics import median
from urllib.parse import urljoin
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import bis as api
from benchmarks.harness import (
    Cost,
    bis,
    database_size,
    in_r,
    load_points,
    median_of,
    middle,
    random_points,
    scratch_database,
    shell,
    show,
    smooth_field,
    write_raster,
)
from bis.stats.geometry.grid import Grid

COUNTRY = Grid(20_000, 610_000, 1000, 1000, 250, 290, 28992)
LOAD = (
    "load profiles sites.csv horizons.csv --survey archive --value organic_carbon=carbon --value clay=clay "
    "--value ph_kcl=ph"
)
_TABLE_VIEWS = (
    "offset=0",
    "site=P12345",
    "property=clay&least=59&top_cm=0&bottom_cm=30",
    "left=100000&bottom=400000&right=110000&top=410000",
    "table=sites&sort=site",
    "property=clay&sort=value&descending=true",
    "sort=site",
)


def write_archive(profiles: int) -> int:
    """Write sites.csv and horizons.csv, and return the number of values."""
    random, xy = np.random.default_rng(0), random_points(COUNTRY, profiles, 0)
    ids = np.char.add("P", np.arange(profiles).astype(str))
    days = np.datetime64("1960-01-01") + random.integers(0, 22_000, profiles)
    site = np.repeat(np.arange(profiles), random.integers(3, 8, profiles))
    thickness = random.integers(8, 45, len(site))
    bottom = pd.Series(thickness).groupby(site).cumsum().to_numpy()
    horizons = {
        "id": ids[site],
        "top": bottom - thickness,
        "bottom": bottom,
        "designation": random.choice(["Ap", "E", "Bh", "BC", "Cg"], len(site)),
    }
    horizons |= {
        "carbon": random.gamma(2, 10, len(site)).round(2),
        "clay": random.uniform(1, 60, len(site)).round(1),
        "ph": random.uniform(3.5, 8, len(site)).round(2),
    }
    for name, columns in (("sites", {"id": ids, "x": xy[:, 0], "y": xy[:, 1], "date": days}), ("horizons", horizons)):
        pyarrow.csv.write_csv(pa.table(columns), f"{name}.csv", pyarrow.csv.WriteOptions(quoting_style="none"))
    return 3 * len(site)


def load_archive(url: str, profiles: int) -> tuple[Cost, Cost]:
    """What bis and ogr2ogr take."""
    write_archive(profiles)
    copy = f"ogr2ogr -f PostgreSQL {shlex.quote('PG:' + url)} --config PG_USE_COPY YES -oo AUTODETECT_TYPE=YES"
    peer = shell(
        f"{copy} sites.csv -oo X_POSSIBLE_NAMES=x -oo Y_POSSIBLE_NAMES=y -a_srs EPSG:28992 && {copy} horizons.csv"
    )
    shell(f"psql -q {shlex.quote(url)} -c 'drop table sites, horizons'")
    return bis(LOAD), peer


def loading(url: str, profiles: int) -> None:
    turns, psql = [], f"psql -q {shlex.quote(url)}"
    for _ in range(2):
        with scratch_database() as other:
            turns.append(load_archive(other, profiles))
    ours, peer = map(middle, zip(*turns, load_archive(url, profiles), strict=True))
    show(f"Loading {profiles:,} profiles", f"{ours}: {ours.seconds / peer.seconds:.1f} times ogr2ogr's {peer}")
    show("The database's size", f"{database_size():,.0f} MB")

    square = Grid(100_000, 500_000, 5, 5, 4096, 4096, 28992)
    write_raster("square", square, smooth_field(square, 300, 0))
    peers, loads = [], []
    for turn in range(3):
        peers.append(shell(f"raster2pgsql -Y -s 28992 -t 256x256 square.tif peer{turn} | {psql}").seconds)
        loads.append(bis(f"load raster square.tif --name square{turn}").seconds)
    show(
        "A raster of 4096 x 4096",
        f"{median(loads):.2f} s: {median(loads) / median(peers):.2f} times raster2pgsql's {median(peers):.2f} s",
    )
    xy = random_points(COUNTRY, 100, 1)
    sheet = pd.DataFrame({"id": range(100), "x": xy[:, 0], "y": xy[:, 1], "silt": 20})
    show("A sheet of 100 rows into the archive", middle(load_points(sheet, f"--survey small{n}") for n in range(3)))


def keeping_current(url: str) -> None:
    write_raster("country", COUNTRY, np.ones(COUNTRY.whole.shape))
    bis("load raster country.tif --name country")
    job = {
        "method": "kriging",
        "grid": "country",
        "neighbours": 8,
        "variogram": {"nugget": 1, "partial_sill": 1, "range": 5000},
    }
    with api.connect(url) as connection:
        for number in range(50):  # each reads one year of the archive, so that making them all takes little time
            name = ("organic_carbon", "clay", "ph_kcl")[number % 3]
            connection.run(
                job | {"name": f"map{number}", "property": name, "depth": [0, 30], "years": [1965 + number] * 2}
            )
    sheet = pd.DataFrame({"id": range(100), "date": 2020, "top": 0, "bottom": 30, "clay": 20}).assign(
        x=150_000, y=450_000
    )
    for when in ("with 50 jobs", "after a load of clay that no job reads"):
        show(f"`bis status` {when}", bis("status"))
        show(f"`bis regenerate` {when}", bis("regenerate"))
        load_points(sheet, "--survey archive")


def estimating(url: str) -> None:
    xy, strata = random_points(COUNTRY, 2524, 2), [f"s{number}" for number in range(226)]
    sample = pd.DataFrame({"id": range(2524), "x": xy[:, 0], "y": xy[:, 1], "stratum": np.resize(strata, 2524)})
    sample = sample.assign(top=0, bottom=30, clay=np.random.default_rng(0).uniform(1, 60, 2524).round(1))
    load_points(sample, "--survey national --stratum stratum")
    pd.DataFrame({"stratum": strata, "area_ha": 10_000}).to_csv("strata.csv", index=False)
    bis("load strata strata.csv --survey national")
    script = """suppressMessages(library(survey)); d <- read.csv("points.csv")
        d$w <- 1 / ave(d$x, d$stratum, FUN = length)
        estimate <- function() svymean(~clay, svydesign(~1, strata = ~stratum, weights = ~w, data = d))
        cat(median(replicate(5, system.time(estimate())[["elapsed"]])), SE(estimate()))"""
    with api.connect(url) as connection:
        query = "select se from report.estimate('national', 'clay', top_cm => 0, bottom_cm => 30)"
        turns = [(median_of(5, lambda: connection.sql(query)), *in_r(script)) for _ in range(9)]
        ours, seconds, error = np.median(turns, axis=0)
        np.testing.assert_allclose(connection.sql(query).se[0], error, rtol=1e-6)
    show("An estimate from 2,524 sites in 226 strata", f"{ours * 1e3:.0f} ms; survey in memory {seconds * 1e3:.0f} ms")


def serving() -> None:
    command = [sys.executable, "-m", "bis", "serve", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            assert server.stdout
            link = server.stdout.readline().split()[-1]
            browser = build_opener(ProxyHandler({}), HTTPCookieProcessor())
            browser.open(link).read()

            def fetch(product: str, zoom: int, x: float, y: float) -> float:
                side = 256 * 2.0**-zoom
                address = urljoin(link, f"/api/tile?product={product}&z={zoom}&x={x // side:.0f}&y={-y // side:.0f}")
                return median_of(1, lambda: browser.open(address).read()) * 1e3

            places = np.random.default_rng(0).uniform([100_000, 480_000], [120_000, 500_000], (6, 2))
            for product in ("square0", "sites"):
                times = [fetch(product, zoom, x, y) for zoom in range(-10, -1) for x, y in places]
                show(f"A tile of {product}", f"median {np.median(times):.0f} ms, slowest {max(times):.0f} ms")
            for query in _TABLE_VIEWS:
                took = median_of(1, partial(browser.open, urljoin(link, f"/api/rows?{query}")))
                show(f"A page of the data table: {query}", f"{took * 1e3:.0f} ms")
        finally:
            server.terminate()


if __name__ == "__main__":
    with scratch_database() as address:
        loading(address, int(325_000 * float(sys.argv[1] if len(sys.argv) > 1 else 1)))
        estimating(address)
        serving()
        keeping_current(address)
