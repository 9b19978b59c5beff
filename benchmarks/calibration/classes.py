"""Maps of classes, and their shares in a probability sample."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.calibration.maps import CELLS, GRID, load_land
from benchmarks.calibration.world import Trial, World, gaussian_field, repeats
from bis.stats.arrays import Integers

CODES = np.array(["poor", "moderate", "good"])


def _surveyed(world: World, name: str, count: int, random: np.random.Generator) -> Integers:
    """Load a simple random sample of a field of three classes, of which the last is rare. Returns the field."""
    truth = np.digitize(gaussian_field(random, CELLS, 0.1, 0.9, 300), [-0.2, 1.2])
    cells = random.integers(len(CELLS), size=count)
    xy = CELLS[cells] + random.uniform(-20, 20, (count, 2)).round(2)
    world.points(name, pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "wetness": CODES[truth[cells]]}))
    return truth


def trials(world: World, effort: float) -> Iterator[Trial]:
    load_land(world)
    world.soil.add_property("wetness", classes=list(CODES), ordered=True)
    for count in (30, 150):
        repetitions = []
        for repeat in repeats(30, effort):
            truth = _surveyed(world, name := f"m{count}_{repeat}", count, np.random.default_rng([count, repeat]))
            world.run(name="map", method="ensemble", property="wetness", surveys=[name], grid="slope", seed=1)
            checked = world.soil.sql("select value from report.metric where name = 'cv_map.accuracy'").value[0]
            is_right = world.cells("map/class") == truth + 1
            repetitions.append([is_right.mean(), world.cells("map/class_probability").mean(), checked])
        real, *stated = np.mean(repetitions, axis=0)
        for what, stated_share in zip(
            ("the probability of the mapped class", "`cv_map.accuracy`"), stated, strict=True
        ):
            yield Trial("ensemble", f"Three classes, {count} points: {what}", len(repetitions), stated_share / real - 1)
    shares = []
    pd.DataFrame({"stratum": ["all"], "area_ha": len(CELLS) * GRID.cell_area / 1e4}).to_csv("strata.csv", index=False)
    for repeat in repeats(200, effort):
        truth = _surveyed(world, name := f"s{repeat}", 60, np.random.default_rng([0, repeat]))
        world.soil.load_strata("strata.csv", survey=name)
        rare = world.soil.sql("select share, lower, upper from report.class_shares(%s, 'wetness')", [name]).iloc[-1]
        shares.append([np.mean(truth == 2), *rare])
    yield Trial.of("estimate", "The share of a rare class, from 60 sites", 0.95, shares)
