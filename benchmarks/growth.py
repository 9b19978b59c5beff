"""How times grow with ten times the rows, revisions and jobs, and twenty people on the page during a load and a run.

Give `sheets`, `revisions`, `jobs` or `people` to run one part. All the data is simulated.
"""

import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event
from urllib.parse import urljoin
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import numpy as np
import pandas as pd
import psycopg

import bis as api
from benchmarks import archive
from benchmarks.harness import bis, load_points, load_raster, random_points, run, scratch_database, show, smooth_field
from bis.stats.geometry.grid import Grid

FIELD = Grid(150_000, 450_000, 50, 50, 20, 20, 28992)
JOB = {"method": "kriging", "property": "clay", "grid": "field", "evaluate": False}
JOB |= {"variogram": {"nugget": 1, "partial_sill": 9, "range": 300}}
Times = dict[str, float]


def sheet(count: int, seed: int = 0, grid: Grid = FIELD) -> pd.DataFrame:
    xy, clay = random_points(grid, count, seed), np.random.default_rng(seed).uniform(10, 30, count).round(1)
    return pd.DataFrame({"id": range(count), "x": xy[:, 0], "y": xy[:, 1], "clay": clay})


def timed(*commands: str) -> Times:
    return {f"`bis {command}`": bis(command).seconds for command in commands}


def compare(what: str, usual: int, measure: Callable[[str, int], Times]) -> None:
    times_by_size = []
    for size in (usual, 10 * usual):
        with scratch_database() as url:
            times_by_size.append(measure(url, size))
    for name, seconds in times_by_size[0].items():
        show(f"{name}, with {usual:,} and {10 * usual:,} {what}", f"{seconds:.2f} s and {times_by_size[1][name]:.2f} s")


def with_rows(url: str, count: int) -> Times:
    rows = sheet(count, grid=archive.COUNTRY)
    rows.to_excel("sheet.xlsx", index=False)
    times = timed("inspect sheet.xlsx", "load points sheet.xlsx --survey s")
    times["The same rows again"] = load_points(rows, "--survey s").seconds
    times["Every value replaced"] = load_points(rows.assign(clay=rows.clay + 1), "--survey s --replace").seconds
    return times | timed("check", "undo 3", "delete s --reason trial")


def with_revisions(url: str, count: int) -> Times:
    load_points(sheet(500), "--survey s")
    load_raster("field", FIELD, np.ones(FIELD.whole.shape))
    run(JOB | {"name": "clay"})
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("SET synchronous_commit = off")
        start = time.perf_counter()
        for number in range(count):
            connection.execute("UPDATE bis.observation SET value = value + 0.1 WHERE site_id = %s", [number % 500 + 1])
        times = {"Making them": time.perf_counter() - start}
    times |= timed("status", "regenerate", "reproduce clay@1", "lineage clay/mean", "log --site 7", "log")
    times["`bis undo` of the last"] = bis(f"undo {count + 3}").seconds
    return times | {"A sheet of 100 rows": load_points(sheet(100, 1), "--survey t").seconds}


def with_jobs(url: str, count: int) -> Times:
    load_points(sheet(10), "--survey s")
    load_raster("field", FIELD, np.ones(FIELD.whole.shape))
    start = time.perf_counter()
    with api.connect(url) as soil:
        for number in range(count):  # in chains of five, each on the grid of the one before
            grid = f"map{number - 1}/mean" if number % 5 else "field"
            soil.run(JOB | {"name": f"map{number}", "grid": grid, "surveys": ["s"]})
    times = {"Making them": time.perf_counter() - start} | timed("status", "regenerate")
    load_points(sheet(10, 1), "--survey t")
    times |= {
        f"{name} after a load that none reads": seconds for name, seconds in timed("status", "regenerate").items()
    }
    load_points(sheet(11), "--survey s --replace")
    return times | {"`bis status` with all stale": bis("status").seconds}


def people(count: int = 20) -> None:
    """Each asks for something new within two seconds of the last answer."""
    grid = Grid(100_000, 500_000, 50, 50, 1000, 1000, 28992)
    asked = ["jobs", "runs", "rows?offset=0", "job?name=clay", "rows?table=sites&sort=site"]
    asked += [f"tile?product={name}&z=-6&x={x}&y=-29" for name in ("clay/mean", "sites") for x in (6, 7, 8)]
    command, is_over = [sys.executable, "-m", "bis", "serve", "--port", "0"], Event()

    def browse(link: str, seed: int) -> list[tuple[str, float]]:
        browser, random, answers = (
            build_opener(ProxyHandler({}), HTTPCookieProcessor()),
            np.random.default_rng(seed),
            [],
        )
        browser.open(link).read()
        while not is_over.wait(random.uniform(0, 2)):
            start = time.perf_counter()
            try:
                outcome = browser.open(urljoin(link, f"/api/{random.choice(asked)}")).read() and "answered"
            except OSError as error:
                outcome = str(error)
            answers.append((outcome, time.perf_counter() - start))
        return answers

    with scratch_database():
        load_points(sheet(3000, grid=grid), "--survey s")
        load_raster("field", grid, smooth_field(grid, 1000, 0))
        run(JOB | {"name": "clay", "surveys": ["s"]})
        archive.write_archive(65_000)
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
            assert server.stdout
            link = server.stdout.readline().split()[-1]
            with ThreadPoolExecutor(count + 1) as pool:
                visits = pool.map(partial(browse, link), range(count))
                try:
                    loaded = pool.submit(bis, archive.LOAD)
                    run(JOB | {"name": "clay", "surveys": ["s"], "covariates": ["field"], "evaluate": True})
                    loaded.result()
                finally:
                    is_over.set()
                outcomes, seconds = zip(*(request for visit in visits for request in visit), strict=True)
            server.terminate()
    show(f"{count} people during a load and a run", dict(Counter(outcomes)))
    show("  their waits", f"median {np.median(seconds):.2f} s, longest {max(seconds):.1f} s")


PARTS: dict[str, Callable[[], None]] = {
    "sheets": partial(compare, "rows", 5000, with_rows),
    "revisions": partial(compare, "revisions", 1000, with_revisions),
    "jobs": partial(compare, "jobs", 50, with_jobs),
    "people": people,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
