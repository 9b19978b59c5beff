"""The 90% limits of the mean and of the hectares above a threshold, in the four quarters of a simulated field."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import shapely

from benchmarks.calibration.maps import (
    GRID,
    KRIGING,
    LOCAL,
    TWO_STEP,
    Case,
    gamma,
    load_land,
    surveyed,
    thinning_out,
    with_zeros,
)
from benchmarks.calibration.maps_with_limits import censored
from benchmarks.calibration.world import Trial, World, repeats
from bis.stats.arrays import Floats

THRESHOLD, THIRD = 100, censored(">", 1 / 3)
CUBIST = {"method": "cubist_map", "grid": "slope", "covariates": ["slope"], "seed": 1}


CASES = [
    Case("Lognormal", KRIGING, repeats=60),
    Case("15 points", KRIGING, count=15, repeats=200),
    Case("Each point twice", KRIGING, count=75, copies=2, repeats=60),
    Case("In six clusters, with wide gaps", KRIGING, clusters=6, repeats=60),
    Case("A third above a limit", KRIGING, typed=THIRD, repeats=60),
    Case("Gamma-distributed, a third above a limit", KRIGING, gamma, THIRD, repeats=60),
    Case("A third zeros", TWO_STEP, with_zeros, repeats=60),
    Case("The same, a third of the amounts above a limit", TWO_STEP, with_zeros, THIRD, repeats=60),
    Case("40 samples", LOCAL, count=40, slope=0.6, repeats=60),
    Case("Lognormal", CUBIST, slope=0.6, repeats=60),
    Case("Peat that thins out, a third of it above a limit", TWO_STEP, thinning_out, THIRD, repeats=60),
]


def load_quarters(world: World) -> None:
    left, bottom, right, top = GRID.bounds
    across, down = np.linspace(left, right, 3), np.linspace(top, bottom, 3)
    boxes = [shapely.box(across[j], down[i + 1], across[j + 1], down[i]) for i in (0, 1) for j in (0, 1)]
    world.polygons("quarters", boxes, {"id": list("abcd")}, id="id")


def answers(truth: Floats, table: pd.DataFrame, threshold: int) -> Floats:
    """For the mean and for the hectares: the truth, the estimate and its limits (2, 4, quarters)."""
    cells = truth.reshape(2, GRID.height // 2, 2, -1).swapaxes(1, 2).reshape(4, -1)
    table, hectares = table.sort_values("id"), (cells > threshold).sum(axis=1) * GRID.cell_area / 1e4
    above = (table[f"above_{threshold}_ha{suffix}"] for suffix in ("", "_p05", "_p95"))
    return np.array([[cells.mean(axis=1), table["mean"], table.p05, table.p95], [hectares, *above]])


def rows_of(method: str, title: str, repetitions: list[Floats]) -> Iterator[Trial]:
    for what, of_quantity in zip(("mean", "hectares above"), np.swapaxes(repetitions, 0, 1), strict=True):
        yield Trial.of(method, f"{title}: {what}", 0.9, of_quantity)


def trials(world: World, effort: float, cases: Sequence[Case] = CASES) -> Iterator[Trial]:
    load_land(world)
    load_quarters(world)
    asked = {"name": "map", "property": "bedrock_depth", "evaluate": False, "areas": "quarters", "above": [THRESHOLD]}
    for number, case in enumerate(cases):
        repetitions = []
        for repeat in repeats(case.repeats, effort):
            truth, survey = surveyed(world, case, f"s{number}_{repeat}", np.random.default_rng([number, repeat]))
            world.run(**case.job | asked, surveys=[survey])
            repetitions.append(answers(truth, world.soil.table("map/areas"), THRESHOLD))
        yield from rows_of(case.job["method"], case.title, repetitions)
