"""Kriging, two_step and local_adaptation: the limits of their cells, and of the mean of an area."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import stats

from benchmarks.calibration.world import Trial, World, all_centres, gaussian_field, repeats, square_grid
from bis.stats.arrays import Floats

GRID = square_grid(24, 60)
CELLS = all_centres(GRID)
SLOPE = np.sin(CELLS[:, 0] / 300) + np.cos(CELLS[:, 1] / 450)


def lognormal(normal: Floats) -> Floats:
    return 90 * np.exp(0.7 * normal)


def gamma(normal: Floats) -> Floats:
    return 40 * stats.gamma.ppf(stats.norm.cdf(normal), 1.5)


def with_zeros(normal: Floats) -> Floats:
    return np.where(normal > -0.4, lognormal(normal), 0)


def exactly(values: Floats) -> list[str]:
    return [f"{value:.3f}" for value in values]


@dataclass(frozen=True)
class Case:
    """`shape` turns a standard normal field into the truth, and `typed` writes the values as the sheet has them."""

    title: str
    job: dict[str, Any]
    shape: Callable[[Floats], Floats] = lognormal
    typed: Callable[[Floats], list[str]] = exactly
    count: int = 150
    copies: int = 1
    slope: float = 0.0
    repeats: int = field(default=60, kw_only=True)


LOG = {"method": "kriging", "transform": "log", "grid": "slope", "areas": "all"}
TWO_STEP = {"method": "two_step", "grid": "slope"}
LOCAL = {"method": "local_adaptation", "map": "old", "reach": 3000}
CASES = [
    Case("Lognormal, 150 points", LOG),
    Case("15 points", LOG, count=15),
    Case("Each point twice", LOG, count=75, copies=2),
    Case("Gamma-distributed", LOG, gamma),
    Case("A third zeros", TWO_STEP, with_zeros, repeats=30),
    Case("40 samples", LOCAL, count=40, slope=0.6),
]


def load_land(world: World) -> None:
    world.raster("slope", GRID, SLOPE)
    world.raster("old", GRID, 80 + 30 * SLOPE, unit="cm")
    world.polygons("all", [shapely.box(*GRID.bounds)], {"id": ["all"]}, id="id")


def trials(world: World, effort: float, cases: Sequence[Case] = CASES) -> Iterator[Trial]:
    load_land(world)
    for number, case in enumerate(cases):
        cells, areas = [], []
        for repeat in repeats(case.repeats, effort):
            truth, survey = surveyed(world, case, f"s{number}_{repeat}", np.random.default_rng([number, repeat]))
            world.run(name="map", property="bedrock_depth", surveys=[survey], evaluate=False, **case.job)
            cells.append([truth, *(world.cells(f"map/{layer}") for layer in ("mean", "p05", "p95"))])
            if "areas" in case.job:
                mean, se = world.soil.table("map/areas")[["mean", "se"]].to_numpy(float)[0]
                areas.append([truth.mean(), mean, mean - 1.96 * se, mean + 1.96 * se])
        yield Trial.of(case.job["method"], f"{case.title}: cells", 0.9, cells)
        if areas:
            yield Trial.of(case.job["method"], f"{case.title}: an area's mean", 0.95, areas)


def surveyed(world: World, case: Case, name: str, random: np.random.Generator) -> tuple[Floats, str]:
    """Simulate a field, load a sample of it, and give the truth in each cell."""
    xy = random.uniform(GRID.bounds[:2], GRID.bounds[2:], (case.count, 2)).round(2)
    rows, columns = GRID.cell_of(xy)
    trend = case.slope * np.concatenate([SLOPE, SLOPE[rows * GRID.width + columns]])
    rest = np.sqrt(1 - case.slope**2) * gaussian_field(random, np.vstack([CELLS, xy]), 0.1, 0.9, 300)
    truth, values = np.split(np.minimum(case.shape(trend + rest), 1900), [len(CELLS)])
    sheet = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "depth": case.typed(np.where(values > 0, values + 0.001, 0))})
    sheet = pd.concat([sheet] * case.copies)
    world.points(name, sheet.assign(id=range(len(sheet))), value={"bedrock_depth": "depth:cm"})
    return truth, name
