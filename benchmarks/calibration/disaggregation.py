"""Area-to-point kriging of simulated polygon maps, alone and with points. It is judged at the unsampled cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from benchmarks.calibration.world import Trial, World, all_centres, gaussian_field, repeats, square_grid
from bis.stats.arrays import Floats

GRID = square_grid(30)
XY = all_centres(GRID)


@dataclass(frozen=True)
class Case:
    """A landscape with steps between its map units, what the map says of it, and the sample."""

    polygons: int = 40
    units: int | None = None
    nugget: float = 9
    step_sd: float = 0
    points: int = 0
    bias: float = 0
    error_sd: float = 0
    is_from_points: bool = False
    censored: float = 0


CASES = {
    "80 exact polygons, no nugget": Case(80, nugget=0),
    "40 exact polygons, a nugget that they cannot show": Case(),
    "4 zones with sharp boundaries": Case(4, step_sd=8),
    "40 exact polygons and 60 points": Case(points=60),
    "an old, biased map of 6 units, and 60 points": Case(units=6, step_sd=4, points=60, bias=8, error_sd=3),
    "4 zones whose values are the means of the 60 points": Case(4, step_sd=8, points=60, is_from_points=True),
    "40 polygons with errors, and 10 points": Case(points=10, error_sd=3),
    "40 polygons with errors, and 60 points, 40% censored": Case(points=60, error_sd=3, censored=0.4),
}


def _once(world: World, case: Case, name: str, random: np.random.Generator) -> list[Floats]:
    seeds, box = (
        XY[random.permutation(len(XY))[: case.polygons]] + random.uniform(-9, 9, (case.polygons, 2)),
        shapely.box(*GRID.bounds),
    )
    shapes = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=box, ordered=True))
    count = case.units or case.polygons
    units = np.arange(case.polygons) % count
    unit = units[KDTree(seeds).query(XY)[1]]
    truth = 60 + gaussian_field(random, XY, case.nugget, 36, 250) + random.normal(0, case.step_sd, count)[unit]
    sampled, others = np.split(random.permutation(len(XY)), [case.points])
    source = sampled if case.is_from_points else slice(None)
    values = pd.Series(truth[source]).groupby(unit[source]).mean().reindex(range(count)).to_numpy()
    values = values + case.bias + random.normal(0, case.error_sd, count)
    columns = {"c": values[units], "unit": units.astype(str)}
    world.polygons(
        name, list(shapely.intersection(shapes, box)), columns, map_unit="unit", value={"organic_carbon": "c"}
    )
    job = {"name": "carbon", "method": "area_to_point", "map": name, "property": "organic_carbon", "grid": "grid"}
    if case.points:
        limit = np.quantile(truth[sampled], 1 - case.censored)
        texts = [f">{limit}" if true_value > limit else str(true_value) for true_value in truth[sampled]]
        world.points(name, pd.DataFrame(XY[sampled], columns=["x", "y"]).assign(organic_carbon=texts))
    world.run(**job, **({"surveys": [name]} if case.points else {}))
    return [truth[others], *(world.cells(f"carbon/{layer}")[others] for layer in ("mean", "p05", "p95"))]


def trials(world: World, effort: float) -> Iterator[Trial]:
    """One row for each case."""
    world.raster("grid", GRID, np.ones(len(XY)))
    for number, (title, case) in enumerate(CASES.items()):
        usual = 10 if case.points else 20
        repetitions = [
            _once(world, case, f"case{number}_{repeat}", np.random.default_rng([number, repeat]))
            for repeat in repeats(usual, effort)
        ]
        yield Trial.of("area_to_point", title, 0.9, repetitions)
