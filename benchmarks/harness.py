"""Timing commands in a scratch database, and making simulated inputs."""

import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
from scipy import ndimage

from bis.formats.gis.geotiff import affine_of
from bis.runs.job_keys import as_toml
from bis.shipped import shipped
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    output: str
    cpu_seconds: float = 0.0

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


# A child's peak memory starts from its parent's, so a small process stands between.
_MEASURE = """import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1], shell=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(f"\\n{time.perf_counter() - start} {used.ru_maxrss / 1024} {used.ru_utime + used.ru_stime}")
sys.exit(code)"""


def shell(command: str) -> Cost:
    """The wall time, the CPU time and the peak memory of a command, the database server's aside."""
    done = subprocess.run([sys.executable, "-S", "-c", _MEASURE, command], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{command}\n{done.stdout}{done.stderr}")
    output, _, last = done.stdout.rstrip().rpartition("\n")
    seconds, megabytes, cpu_seconds = map(float, last.split())
    return Cost(seconds, megabytes, output.strip(), cpu_seconds)


def bis(command: str) -> Cost:
    return shell(f"{shlex.quote(sys.executable)} -m bis {command}")


def run(job: str | dict[str, Any]) -> Cost:
    Path("job.toml").write_text(job if isinstance(job, str) else as_toml(job))
    return bis("run job.toml")


def ready_job(workflow: str, step: int, **changes: Any) -> dict[str, Any]:
    (path,) = (shipped("jobs") / workflow).glob(f"{step}_*.toml")
    return tomllib.loads(path.read_text()) | changes


def run_chain(title: str, jobs: Iterable[dict[str, Any]]) -> None:
    costs = []
    for job in jobs:
        costs.append(run(job))
        show(f"  {job['name']} ({job['method']})", costs[-1])
    show(title, Cost(sum(cost.seconds for cost in costs), max(cost.megabytes for cost in costs), ""))


def database_size() -> float:
    """In megabytes."""
    return int(bis("sql 'select pg_database_size(current_database())' --format csv").output.splitlines()[-1]) / 2**20


def median_of(times: int, work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    def once() -> float:
        start = clock()
        work()
        return clock() - start

    return statistics.median(once() for _ in range(times))


def middle(costs: Iterable[Cost]) -> Cost:
    """The one that took the median time."""
    ordered = sorted(costs, key=lambda cost: cost.seconds)
    return ordered[len(ordered) // 2]


def in_r(script: str, settings: str = "") -> list[float]:
    """The numbers that an R script prints."""
    Path("peer.R").write_text(script)
    return [float(word) for word in shell(f"{settings} Rscript peer.R").output.split()]


def show(what: str, figure: object) -> None:
    print(f"{what:<72} {figure}", flush=True)


@contextmanager
def scratch_database(srid: int = 28992) -> Iterator[str]:
    """Work in a new folder with a private server as `bis init` makes it. Gives its URL."""
    os.environ.pop("BIS_DATABASE_URL", None)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        bis(f"init --crs {srid}")
        try:
            yield bis("server url").output
        finally:
            bis("server stop")


def smooth_field(grid: Grid, metres: float, seed: int) -> Floats:
    """A field of mean 0 and about unit variance that varies over `metres`."""
    step = max(metres / grid.cell_width / 4, 1)
    coarse = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(int(grid.height / step) + 3, int(grid.width / step) + 3)),
        metres / grid.cell_width / step / 2,
    )
    coarse = ((coarse - coarse.mean()) / coarse.std()).astype("float32")
    return np.asarray(ndimage.affine_transform(coarse, [1 / step, 1 / step], output_shape=grid.whole.shape, order=1))


def write_raster(name: str, grid: Grid, cells: Floats) -> None:
    with rasterio.open(
        f"{name}.tif",
        "w",
        "GTiff",
        grid.width,
        grid.height,
        1,
        f"EPSG:{grid.srid}",
        affine_of(grid),
        "float32",
        tiled=True,
    ) as file:
        file.write(cells.astype("float32"), 1)


def load_raster(name: str, grid: Grid, cells: Floats, options: str = "") -> Cost:
    write_raster(name, grid, cells)
    return bis(f"load raster {name}.tif --name {name} {options}")


def load_points(rows: pd.DataFrame, options: str, kind: str = "points") -> Cost:
    rows.to_csv("points.csv", index=False)
    return bis(f"load {kind} points.csv {options}")


def random_points(grid: Grid, count: int, seed: int) -> Floats:
    left, bottom, right, top = grid.bounds
    return np.random.default_rng(seed).uniform([left + 1, bottom + 1], [right - 1, top - 1], (count, 2)).round(2)
