"""Old borings whose peat has since decayed year by year, as in Eq. 1 of Kempen et al. (2015), and soil groups."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.calibration.world import LEFT, TOP, Trial, World, all_centres, gaussian_field, repeats, square_grid
from bis.stats.arrays import Floats

SITES, YEAR, WATER_TABLE = 300, 2020, 110
_surveys = (f"borings{number}" for number in count())
Record = Callable[[np.random.Generator, Floats], dict[str, Any]]


def decayed(thickness: Floats, exposed: np.ndarray, years: np.ndarray, fractions: Floats) -> Floats:
    above = np.minimum(thickness, exposed)
    below = thickness - above
    for year in range(int(years.max())):
        left = np.where(year < years, fractions, 1)
        above, below = np.where(below > 0, above, above * left), np.maximum(below - above * (1 - left), 0)
    return above + below


def exact(random: np.random.Generator, cm: Floats) -> dict[str, Any]:
    return {"peat_thickness": cm.round(2)}


def classes(random: np.random.Generator, cm: Floats) -> dict[str, Any]:
    return {"peat_thickness": [f"{low}-{low + 40}" if low else "<40" for low in (cm // 40 * 40).astype(int)]}


def noisy(random: np.random.Generator, cm: Floats) -> dict[str, Any]:
    seen = np.maximum(cm + random.normal(0, 8, len(cm)), 0).round()
    return {"peat_thickness": seen, "peat_thickness_sd": 8}


def auger(reach: int, record: Record = exact) -> Record:
    def recorded(random: np.random.Generator, cm: Floats) -> dict[str, Any]:
        seen = record(random, cm)["peat_thickness"]
        return {"peat_thickness": np.where(seen > reach, f">{reach}", seen.astype(str))}

    return recorded


def _load(world: World, survey: str, sheet: pd.DataFrame) -> None:
    world.points(survey, sheet.assign(x=LEFT + sheet.id, y=TOP))


def _update(world: World, **keys: Any) -> pd.DataFrame:
    world.run(name="today", method="peat_update", lowest_water_table=WATER_TABLE, **keys)
    return world.soil.table("today/points").astype({"site": int}).sort_values("site")


def _scored(truth: Floats, points: pd.DataFrame) -> list[Floats]:
    centre, reach = points.log_mean.to_numpy(), 1.645 * np.sqrt(points.log_variance.to_numpy())
    return [truth, points["mean"].to_numpy(), np.exp(centre - reach), np.exp(centre + reach)]


def _legacy(
    world: World, seed: int, record: Record, buried: bool = False, lognormal: bool = False, **keys: Any
) -> list[Floats]:
    random, survey = np.random.default_rng(seed), next(_surveys)
    then = random.lognormal(4.4, 0.7, SITES) if lognormal else 1 + random.gamma(2, 50, SITES)
    years, start = random.integers(5, 50, SITES), random.integers(0, 100, SITES) * buried
    sheet = {"id": range(SITES), "date": YEAR - years, "peat_start_depth": start} | record(random, then)
    _load(world, survey, pd.DataFrame(sheet))
    truth = decayed(then, WATER_TABLE - start, years, random.beta(69.2, 1.2, SITES))
    return _scored(truth, _update(world, surveys=[survey], year=YEAR, **keys))


def _revisited(world: World, seed: int, record: Record, pairs: int) -> list[Floats]:
    """The first sites were bored again, and the others are scored. The peat decays faster than by default."""
    random, survey = np.random.default_rng(seed), next(_surveys)
    then, fractions = 1 + random.gamma(2, 50, SITES), random.beta(48, 1.5, SITES)
    exposed, gaps = np.full(SITES, WATER_TABLE), random.integers(3, 30, SITES)
    again = decayed(then, exposed, gaps, fractions)[:pairs]
    first = exact(random, then)["peat_thickness"].astype(str)
    first = np.concatenate([np.asarray(record(random, then[:pairs])["peat_thickness"], str), first[pairs:]])
    later = record(random, again * (again >= 1))["peat_thickness"]
    visits = [
        pd.DataFrame({"id": range(SITES), "date": 1990, "peat_thickness": first}),
        pd.DataFrame({"id": range(pairs), "date": 1990 + gaps[:pairs], "peat_thickness": later}),
    ]
    _load(world, survey, pd.concat(visits))
    points = _update(world, surveys=[survey], year=YEAR, fit_decay=True)
    return _scored(decayed(then, exposed, np.full(SITES, YEAR - 1990), fractions)[pairs:], points[pairs:])


def _peat_soils(world: World, seed: int, by_class: bool) -> list[float]:
    """The share of peat soils: in truth, by the probabilities, and on the map of orders."""
    random, survey, grid = np.random.default_rng(seed), next(_surveys), square_grid(25)
    xy = all_centres(grid)
    cm = np.exp(3.7 + gaussian_field(random, xy, 0.1, 0.5, 200)) * (gaussian_field(random, xy, 0.2, 0.8, 200) > -0.6)
    start, seen = np.exp(3 + gaussian_field(random, xy, 0.1, 0.4, 200)), random.permutation(len(xy))[:200]
    cells = cm.round(1).astype(str).astype(object)
    if by_class:
        cells[(cm >= 5) & (cm < 40)] = "5-40"
    starts = np.where((cm > 0) & (random.random(len(xy)) > 0.4 * by_class), start.round(1), np.nan)
    sheet = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "peat_thickness": cells, "peat_start_depth": starts})
    world.points(survey, sheet.iloc[seen])
    for name in ("peat_thickness", "peat_start_depth"):
        variogram = {"model": "exponential"}
        keys = {"variogram": variogram, "presence": {"variogram": variogram}}
        world.run(name=name, method="two_step", property=name, surveys=[survey], grid="peatland", **keys)
    world.run(name="groups", method="soil_groups", thickness="peat_thickness", start_depth="peat_start_depth")
    chances = world.cells("groups/p_group_31") + world.cells("groups/p_group_32")
    return [np.mean((cm >= 40) & (start <= 40)), chances.mean(), np.mean(world.cells("groups/order") == 30)]


def trials(world: World, effort: float) -> Iterator[Trial]:
    cases: dict[str, tuple[Record, dict[str, Any]]] = {
        "Exact thicknesses, 5 to 50 years old": (exact, {}),
        "Buried peat": (exact, {"buried": True}),
        "Classes of 40 cm": (classes, {}),
        "A stated error of 8 cm": (noisy, {}),
        "30% beyond an auger of 120 cm": (auger(120), {}),
        "The same, with lognormal thickness": (auger(120), {"lognormal": True}),
        'The same, with `tail = "paper"`': (auger(120), {"lognormal": True, "tail": "paper"}),
        "60% beyond an auger of 70 cm": (auger(70), {}),
    }
    for case, (record, keys) in cases.items():
        yield Trial.of("peat_update", case, 0.9, [_legacy(world, seed, record, **keys) for seed in repeats(15, effort)])
    for case, record, pairs in (
        ("Decay fitted to 100 revisits", exact, 100),
        ("The same, with errors of 8 cm and an auger of 120 cm", auger(120, noisy), 100),
        ("Decay fitted to 8 revisits", exact, 8),
    ):
        repetitions = [_revisited(world, seed, record, pairs) for seed in repeats(25, effort)]
        yield Trial.of("peat_update", case, 0.9, repetitions)
    world.raster("peatland", square_grid(25), np.ones(625))
    for case, by_class in (("exact borings", False), ("thin peat as a class, 40% without a starting depth", True)):
        areas = [_peat_soils(world, seed, by_class) for seed in repeats(24, effort)]
        truth, expected, mapped = np.mean(areas, axis=0)
        yield Trial("soil_groups", f"Area of peat soils by the probabilities: {case}", len(areas), expected / truth - 1)
        yield Trial("soil_groups", f"Area of peat soils on the map: {case}", len(areas), mapped / truth - 1)
