"""Maps that share their errors, and maps of a year: sums of layers, products of properties, and changes."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely

from benchmarks.calibration.world import Trial, World, all_centres, gaussian_field, repeats, square_grid
from bis.stats.arrays import Floats

GRID = square_grid(20)
CELLS = all_centres(GRID)
POINTS = 100
_Rows = dict[tuple[str, str], list[list[Any]]]


def trials(world: World, effort: float) -> Iterator[Trial]:
    """Each repeat scores the 400 cells of a new field, and the means of its four quarters."""
    random = np.random.default_rng(23)
    world.raster("plot", GRID, np.ones(len(CELLS)))
    left, bottom, right, _ = GRID.bounds
    half = (right - left) / 2
    quarters = [
        shapely.box(left + x, bottom + y, left + x + half, bottom + y + half) for y in (half, 0) for x in (0, half)
    ]
    world.polygons("quarters", quarters, {"id": list("abcd")}, id="id")
    for simulate in (_layers, _properties, _change, _no_change, _confounded):
        rows: _Rows = defaultdict(list)
        for repeat in repeats(40, effort):
            xy = np.vstack([random.uniform(GRID.bounds[:2], GRID.bounds[2:], (POINTS, 2)), CELLS])
            simulate(world, random, xy, f"{simulate.__name__.strip('_')}{repeat}", rows)
        for (method, case), scored in rows.items():
            yield _trial(method, case, np.array(scored))


def _trial(method: str, case: str, scored: Floats) -> Trial:
    """A change may be zero, so its bias is relative to the level of the property."""
    truth, estimate, low, high, level = np.moveaxis(scored, 1, 0)
    coverage = np.mean((low <= truth) & (truth <= high))
    return Trial(method, case, len(truth), np.mean(estimate - truth) / level.mean(), 0.9, coverage)


def _score(world: World, rows: _Rows, case: tuple[str, str], names: str, truth: Floats, level: Floats) -> None:
    """`names` is the job with the pattern of its products' names, such as 'm/change_{}'."""
    truth, level = truth[POINTS:], level[POINTS:]
    layers = [world.cells(names.format(name)) for name in ("mean", "p05", "p95")]
    rows[case[0], f"{case[1]}: cells"].append([truth, *layers, level])
    areas = world.soil.table(names.format("areas"))[["mean", "p05", "p95"]].to_numpy(float).T
    true_means, levels = (cells.reshape(2, 10, 2, 10).mean(axis=(1, 3)).ravel() for cells in (truth, level))
    rows[case[0], f"{case[1]}: areas"].append([true_means, *areas, levels])


def _sheet(xy: Floats, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"id": range(POINTS), "x": xy[:POINTS, 0], "y": xy[:POINTS, 1]} | columns)


def _map(world: World, survey: str, **keys: Any) -> None:
    usual = {"name": "m", "method": "ensemble", "property": "clay", "grid": "plot", "evaluate": False, "seed": 1}
    world.run(surveys=[survey], **usual | keys)


def _layers(world: World, random: np.random.Generator, xy: Floats, survey: str, rows: _Rows) -> None:
    """The layers share most of their field, and half of their nugget."""
    common = gaussian_field(random, xy, 2, 14, 200)
    layers = np.array([level + common + gaussian_field(random, xy, 2, 2, 200) for level in (25, 30, 35)])
    sheets = [_sheet(xy, top=10 * n, bottom=10 * n + 10, clay=layers[n, :POINTS].round(2)) for n in range(3)]
    world.points(survey, pd.concat(sheets), value={"clay": "clay:%"})
    _map(world, survey, depths=[[0, 10], [10, 20], [20, 30]])
    inputs = {"a": {"map": "m", "depth": [0, 30]}}
    world.run(name="c", method="calculate", expression="a", inputs=inputs, unit="%", areas="quarters")
    whole = layers.mean(axis=0)
    _score(world, rows, ("calculate", "The mean of three layers"), "c/{}", whole, whole)


def _properties(world: World, random: np.random.Generator, xy: Floats, survey: str, rows: _Rows) -> None:
    """Where there is more carbon, the soil is lighter."""
    humus = gaussian_field(random, xy, 0.2, 0.8, 200)
    carbon = 25 * np.exp(0.25 * humus)
    density = 1.2 * np.exp(-0.12 * humus + 0.06 * gaussian_field(random, xy, 0.5, 0.5, 200))
    sheet = _sheet(xy, c=carbon[:POINTS].round(2), d=density[:POINTS].round(3))
    world.points(survey, sheet, value={"organic_carbon": "c:g/kg", "bulk_density": "d:g/cm3"})
    _map(world, survey, name="carbon", property="organic_carbon")
    _map(world, survey, name="density", property="bulk_density", method="kriging", seed=None)
    inputs = {"c": "carbon", "d": "density"}
    world.run(name="c", method="calculate", expression="c * d", inputs=inputs, unit="kg/m3", areas="quarters")
    _score(world, rows, ("calculate", "Carbon times density"), "c/{}", carbon * density, carbon * density)


def _two_years(random: np.random.Generator, xy: Floats, change: Floats | float) -> tuple[Floats, Floats]:
    """A lasting field, and noise that is new at each visit."""
    lasting = 30 + gaussian_field(random, xy, 2, 14, 200)
    return lasting + random.normal(0, 1, len(xy)), lasting + change + random.normal(0, 1, len(xy))


def _score_years(
    world: World, xy: Floats, survey: str, rows: _Rows, case: str, truth: tuple[Floats, Floats], visited: Floats
) -> None:
    """`visited` (2, POINTS) says which points were sampled in 2000, and which in 2020."""
    sheets = [
        _sheet(xy, date=year, clay=values[:POINTS].round(2))[is_visited]
        for year, values, is_visited in zip((2000, 2020), truth, visited, strict=True)
    ]
    world.points(survey, pd.concat(sheets), value={"clay": "clay:%"})
    _map(world, survey, as_of=[2000, 2020], areas="quarters")
    _score(world, rows, ("ensemble", f"{case}, the change"), "m/change_{}", truth[1] - truth[0], truth[1])
    _score(world, rows, ("ensemble", f"{case}, the last year"), "m/{}_2020", truth[1], truth[1])


_A_THIRD_AGAIN = np.array([np.ones(POINTS, bool), np.arange(POINTS) % 3 == 0])


def _change(world: World, random: np.random.Generator, xy: Floats, survey: str, rows: _Rows) -> None:
    truth = _two_years(random, xy, 3 + gaussian_field(random, xy, 0, 3, 300))
    _score_years(world, xy, survey, rows, "A change, with a third sampled again", truth, _A_THIRD_AGAIN)


def _no_change(world: World, random: np.random.Generator, xy: Floats, survey: str, rows: _Rows) -> None:
    _score_years(world, xy, survey, rows, "No change", _two_years(random, xy, 0), _A_THIRD_AGAIN)


def _confounded(world: World, random: np.random.Generator, xy: Floats, survey: str, rows: _Rows) -> None:
    """The west was surveyed in 2000 and the east in 2020. All the land changed, by an amount that no point shows."""
    is_west = xy[:POINTS, 0] < np.median(CELLS[:, 0])
    truth = _two_years(random, xy, random.normal(0, 2) + gaussian_field(random, xy, 0, 0.5, 300))
    _score_years(world, xy, survey, rows, "West and east in different decades", truth, np.array([is_west, ~is_west]))
