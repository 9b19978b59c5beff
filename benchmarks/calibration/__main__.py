"""Print the table of docs/calibration.md. Name some modules of this package to run only their trials."""

import argparse
import importlib
import pkgutil
from pathlib import Path

import bis
from benchmarks.calibration.world import HEADER, World
from benchmarks.harness import scratch_database

SUBJECTS = [each.name for each in pkgutil.iter_modules([str(Path(__file__).parent)])]
SUBJECTS = [name for name in SUBJECTS if name not in ("__main__", "world")]

parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
parser.add_argument("subjects", nargs="*", help=f"any of {', '.join(SUBJECTS)}; by default all")
parser.add_argument("--effort", type=float, default=1.0, help="multiplies the number of repeats")
asked = parser.parse_args()

modules = [importlib.import_module(f"benchmarks.calibration.{name}") for name in asked.subjects or SUBJECTS]
print(HEADER)
for module in modules:
    with scratch_database() as url, bis.connect(url) as soil:
        for trial in module.trials(World(soil), asked.effort):
            print(trial, flush=True)
