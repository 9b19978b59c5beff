"""Print the table of docs/calibration.md. Name some modules of this package to run only their trials."""

import argparse
import importlib
import os
import pkgutil
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import bis
from benchmarks.calibration.world import HEADER, World
from benchmarks.harness import scratch_database
from bis.stats.arrays import worker_count

SUBJECTS = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
SUBJECTS = [name for name in SUBJECTS if name not in ("__main__", "world")]


def print_rows(effort: float, subject: str) -> None:
    """Run one module's trials, which get a database and a core of their own. Each row is printed when it is ready."""
    module = importlib.import_module(f"benchmarks.calibration.{subject}")
    os.environ["BIS_WORKERS"] = "1"
    with scratch_database() as url, bis.connect(url) as soil:
        for trial in module.trials(World(soil), effort):
            print(trial, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("subjects", nargs="*", help=f"any of {', '.join(SUBJECTS)}; by default all")
    parser.add_argument("--effort", type=float, default=0.2, help="scales the repeats; the manual's table has 1")
    asked = parser.parse_args()
    print(HEADER, flush=True)
    with ProcessPoolExecutor(worker_count()) as pool:
        list(pool.map(partial(print_rows, asked.effort), asked.subjects or SUBJECTS))
