"""Means from plans drawn in an awkward area: a triangle with a pond, a gap in its strata, and a tiny stratum.

A job lays out the frame and allocates the points. The repeats are then drawn from that frame without the database.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from benchmarks.calibration.world import LEFT, TOP, Trial, World, all_centres, gaussian_field, repeats, square_grid
from bis.methods.sampling.field_plans import grid_random
from bis.stats.arrays import Floats
from bis.stats.sampling.estimators import Sample
from bis.stats.sampling.probability_samples import Frame, polygon_parts

GRID = square_grid(40)
AREA = shapely.Polygon([(LEFT + 13, TOP - 7), (LEFT + 1990, TOP - 333), (LEFT + 420, TOP - 1985)])
POND = shapely.Point(LEFT + 600, TOP - 600).buffer(170)
STRATIFIED = {"algorithm": "stratified", "strata": "zones"}
CASES: dict[str, dict[str, Any]] = {
    "Simple random, 60 points": {"algorithm": "simple_random", "count": 60},
    "Simple random, 5 points": {"algorithm": "simple_random", "count": 5},
    "Stratified, with a buffer and a tiny stratum": STRATIFIED | {"count": 60, "buffer": 40},
    "Stratified, with the tiny stratum fused": STRATIFIED | {"count": 60, "fuse_ha": 2},
    "Stratified, 2 points in each of unequal strata (warned of)": STRATIFIED | {"count": 8},
    "Two stages, in units of unequal size": STRATIFIED
    | {"algorithm": "two_stage", "count": 80, "fuse_ha": 2, "split_ha": 8},
    "A random point in each square, 60 points": {"algorithm": "grid_random", "count": 60},
    "A random point in each square of 300 m": {"algorithm": "grid_random", "grid_size": 300},
}


def _true_mean(truth: Floats, zones: Floats, keys: dict[str, Any]) -> float:
    x, y = all_centres(GRID).T
    land = AREA.buffer(-keys.get("buffer", 0)).difference(POND)
    weights = shapely.area(shapely.intersection(shapely.box(x - 25, y - 25, x + 25, y + 25), land))
    return float(np.average(truth.ravel(), weights=weights * (np.isfinite(zones.ravel()) | ("strata" not in keys))))


def _draws(world: World, keys: dict[str, Any], random: np.random.Generator) -> Iterator[tuple[Floats, Sample]]:
    world.run(name="plan", method="sample", area=AREA.wkt, exclude=[POND.wkt], seed=0, **keys)
    strata, per_unit = world.soil.table("plan/frame"), 4 if keys["algorithm"] == "two_stage" else None
    frame = Frame(*polygon_parts(strata.geometry.to_numpy())).split(keys.get("split_ha", np.inf) * 1e4)
    land, units = strata.geometry[0], strata.points.to_numpy(int) // (per_unit or 1)
    while keys["algorithm"] == "grid_random":
        side = keys.get("grid_size") or np.sqrt(land.area / keys["count"])
        xy = grid_random(land, keys.get("count"), side, 0, random).points.to_numpy()
        yield xy, Sample(np.zeros(len(xy), int), np.arange(len(xy)), np.ones(len(xy)))
    while True:
        draw = frame.draw(units, per_unit, 0 * units, random)
        unit = np.unique(draw.stratum * 1000 + draw.unit, return_inverse=True)[1]
        yield draw.xy, Sample(draw.stratum, unit, 1 / strata.inclusion_density.to_numpy()[draw.stratum])


def trials(world: World, effort: float) -> Iterator[Trial]:
    random = np.random.default_rng(0)
    zones = np.digitize(gaussian_field(random, all_centres(GRID), 0, 1, 300), [0.3, 1.2]).reshape(40, 40) + 1.0
    zones[20:24, 8:14], zones[5, 5] = np.nan, 4
    noise = gaussian_field(random, all_centres(GRID), 0.04, 0.08, 300).reshape(40, 40)
    truth = 20 * np.exp(0.3 * np.nan_to_num(zones, nan=5) + noise)
    world.raster("zones", GRID, zones, categorical=True)
    for case, keys in CASES.items():
        mean, repetitions = _true_mean(truth, zones, keys), []
        for _, (xy, sample) in zip(repeats(1500, effort), _draws(world, keys, random), strict=False):
            estimate = sample.mean(truth[GRID.cell_of(xy)])
            repetitions.append((mean, estimate.value, *estimate.limits()))
        yield Trial.of("sample", case, 0.95, repetitions)
