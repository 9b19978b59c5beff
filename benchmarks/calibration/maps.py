"""Kriging, two_step and local_adaptation: the limits of their cells."""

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


def thinning_out(normal: Floats) -> Floats:
    """Peat that thins out to nothing at its edge, and whose logarithm has a long lower tail."""
    return np.maximum(60 + 140 * normal, 0)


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
    clusters: int = 0
    is_rolling: bool = False
    """Whether the field is smooth, which the default variogram is not."""
    repeats: int = field(default=60, kw_only=True)


KRIGING = {"method": "kriging", "grid": "slope"}
TWO_STEP = {"method": "two_step", "grid": "slope"}
LOCAL = {"method": "local_adaptation", "map": "old", "reach": 3000}
CASES = [
    Case("Lognormal, 150 points", KRIGING),
    Case("15 points", KRIGING, count=15, repeats=200),
    Case("Each point twice", KRIGING, count=75, copies=2),
    Case("Gamma-distributed", KRIGING, gamma),
    Case('Gamma-distributed, with `transform = "log"`', KRIGING | {"transform": "log"}, gamma),
    Case("In six clusters, with wide gaps", KRIGING, clusters=6),
    Case("A third zeros", TWO_STEP, with_zeros, repeats=30),
    Case("40 samples", LOCAL, count=40, slope=0.6),
    Case("A smooth field, 600 points in 15 clusters", KRIGING, count=600, clusters=15, is_rolling=True, repeats=30),
]


def load_land(world: World) -> None:
    world.raster("slope", GRID, SLOPE)
    world.raster("old", GRID, 80 + 30 * SLOPE, unit="cm")
    world.polygons("all", [shapely.box(*GRID.bounds)], {"id": ["all"]}, id="id")


def trials(world: World, effort: float, cases: Sequence[Case] = CASES) -> Iterator[Trial]:
    load_land(world)
    for number, case in enumerate(cases):
        cells = []
        for repeat in repeats(case.repeats, effort):
            truth, survey = surveyed(world, case, f"s{number}_{repeat}", np.random.default_rng([number, repeat]))
            world.run(name="map", property="bedrock_depth", surveys=[survey], evaluate=False, **case.job)
            cells.append([truth, *(world.cells(f"map/{layer}") for layer in ("mean", "p05", "p95"))])
        yield Trial.of(case.job["method"], case.title, 0.9, cells)


def _rolling(random: np.random.Generator, xy: Floats) -> Floats:
    """A standard normal field of waves that are some hundreds of metres long, with a nugget of 1%."""
    waves = np.cos(xy @ random.normal(0, 1 / 150, (2, 200)) + random.uniform(0, 2 * np.pi, 200))
    return np.sqrt(0.99 * 2 / 200) * waves.sum(axis=1) + random.normal(0, 0.1, len(xy))


def surveyed(world: World, case: Case, name: str, random: np.random.Generator) -> tuple[Floats, str]:
    """Simulate a field, load a sample of it, and give the truth in each cell."""
    xy = random.uniform(GRID.bounds[:2], GRID.bounds[2:], (case.count, 2)).round(2)
    if case.clusters:
        around = xy[random.integers(case.clusters, size=case.count)] + random.normal(0, 50, xy.shape)
        xy = np.clip(around, np.add(GRID.bounds[:2], 1), np.subtract(GRID.bounds[2:], 1)).round(2)
    rows, columns = GRID.cell_of(xy)
    trend = case.slope * np.concatenate([SLOPE, SLOPE[rows * GRID.width + columns]])
    places = np.vstack([CELLS, xy])
    normal = _rolling(random, places) if case.is_rolling else gaussian_field(random, places, 0.1, 0.9, 300)
    rest = np.sqrt(1 - case.slope**2) * normal
    truth, values = np.split(np.minimum(case.shape(trend + rest), 1900), [len(CELLS)])
    sheet = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "depth": case.typed(np.where(values > 0, values + 0.001, 0))})
    sheet = pd.concat([sheet] * case.copies)
    world.points(name, sheet.assign(id=range(len(sheet))), value={"bedrock_depth": "depth:cm"})
    return truth, name
