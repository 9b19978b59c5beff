"""Cokriging, texture, a calculated stock, a change in stock, and the areas of a disaggregated map."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree
from scipy.special import expit, ndtr

from benchmarks.calibration.areas import answers, load_quarters, rows_of
from benchmarks.calibration.maps import CELLS, GRID, load_land
from benchmarks.calibration.world import Trial, World, gaussian_field, repeats
from bis.stats.arrays import Floats
from bis.stats.trends.compositions import usda_class

MAP = {"grid": "slope", "evaluate": False}


def _fields(random: np.random.Generator, count: int) -> tuple[pd.DataFrame, Floats, Floats]:
    """Some places, and three independent fields in the cells and at those places."""
    xy = random.uniform(GRID.bounds[:2], GRID.bounds[2:], (count, 2)).round(2)
    fields = np.array([gaussian_field(random, np.vstack([CELLS, xy]), 0.1, 0.9, 300) for _ in range(3)])
    return pd.DataFrame(xy, columns=["x", "y"]), fields[:, : len(CELLS)], fields[:, len(CELLS) :]


def _cokriging(world: World, effort: float) -> Iterator[Trial]:
    cells, areas = [], []
    for repeat in repeats(200, effort):
        rows, truth, known = _fields(np.random.default_rng([0, repeat]), 200)
        carbon = (40 + 6 * known[0] + 3 * known[1])[:40]
        world.points(f"c{repeat}", rows.assign(clay=30 + 5 * known[0], organic_carbon=pd.Series(carbon)).round(2))
        job = {"method": "kriging", "property": "organic_carbon", "secondary": ["clay"], "surveys": [f"c{repeat}"]}
        world.run(name="map", areas="quarters", above=[42], **job, **MAP)
        true = 40 + 6 * truth[0] + 3 * truth[1]
        cells.append([true, *(world.cells(f"map/{layer}") for layer in ("mean", "p05", "p95"))])
        areas.append(answers(true, world.soil.table("map/areas"), 42))
    yield Trial.of("kriging", "40 points, with a `secondary` at 200: cells", 0.9, cells)
    yield from rows_of("kriging", "The same, in an area", areas)


def _texture(world: World, effort: float) -> Iterator[Trial]:
    cells, areas, classes = [], [], []
    for repeat in repeats(200, effort):
        rows, *fields = _fields(np.random.default_rng([1, repeat]), 90)
        parts = (np.exp(field * [[0.4], [0.3], [0.7]]) * [[1], [2], [2]] for field in fields)
        truth, known = (100 * amounts / amounts.sum(axis=0) for amounts in parts)
        world.points(f"t{repeat}", rows.assign(clay=known[0], silt=known[1], sand=known[2]).round(1))
        world.run(name="texture", method="texture", surveys=[f"t{repeat}"], areas="quarters", above=[20], **MAP)
        cells.append([truth[0], *(world.cells(f"texture/clay{suffix}") for suffix in ("", "_p05", "_p95"))])
        areas.append(answers(truth[0], world.soil.table("texture/clay_areas"), 20))
        is_right = world.cells("texture/class") == usda_class(*truth)
        classes.append([world.cells("texture/class_probability").mean(), is_right.mean()])
    yield Trial.of("texture", "90 points: clay in the cells", 0.9, cells)
    yield from rows_of("texture", "The same, in an area", areas)
    stated, real = np.mean(classes, axis=0)
    yield Trial("texture", "The same: the probability of the mapped class", len(classes), stated / real - 1)


def _calculated(world: World, effort: float) -> Iterator[Trial]:
    cells, areas = [], []
    for repeat in repeats(200, effort):
        rows, *fields = _fields(random := np.random.default_rng([2, repeat]), 100)
        truth, known = (np.exp(field[:2] * [[0.6], [0.3]]) * [[60], [100]] for field in fields)
        world.points(f"p{repeat}", rows.assign(peat_thickness=known[0], organic_carbon=known[1]).round(2))
        for name in ("peat_thickness", "organic_carbon"):
            world.run(name=name, method="kriging", property=name, surveys=[f"p{repeat}"], transform="log", **MAP)
        inputs = {"a": "peat_thickness", "b": "organic_carbon", "c": {"value": 0.3, "sd": 0.02, "unit": "g/cm3"}}
        job = {"method": "calculate", "expression": "a * b * c", "inputs": inputs, "unit": "t/ha"}
        world.run(name="stock", areas="quarters", above=[200], **job)
        true = truth[0] * truth[1] * random.normal(0.3, 0.02) / 10
        cells.append([true, *(world.cells(f"stock/{layer}") for layer in ("mean", "p05", "p95"))])
        areas.append(answers(true, world.soil.table("stock/areas"), 200))
    yield Trial.of("calculate", "Two maps times an uncertain constant: cells", 0.9, cells)
    yield from rows_of("calculate", "The same, in an area", areas)


def _disaggregated(world: World, effort: float) -> Iterator[Trial]:
    areas, box = [], shapely.box(*GRID.bounds)
    for repeat in repeats(200, effort):
        rows, truth, known = _fields(random := np.random.default_rng([4, repeat]), 60)
        seeds = CELLS[random.permutation(len(CELLS))[:20]] + random.uniform(-9, 9, (20, 2))
        shapes = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=box, ordered=True))
        true, name = 60 + 6 * truth[0], f"d{repeat}"
        values = pd.Series(true).groupby(KDTree(seeds).query(CELLS)[1]).mean() + random.normal(0, 3, 20)
        world.polygons(name, list(shapely.intersection(shapes, box)), {"c": values}, value={"organic_carbon": "c"})
        world.points(name, rows.assign(organic_carbon=60 + 6 * known[0]).round(2))
        job = {"method": "area_to_point", "map": name, "property": "organic_carbon", "surveys": [name]}
        world.run(name="map", areas="quarters", above=[62], **job, **MAP)
        areas.append(answers(true, world.soil.table("map/areas"), 62))
    yield from rows_of("area_to_point", "20 polygons with errors and 60 points, in an area", areas)


def _cores(random: np.random.Generator, level: Floats, density: float, thickness: int) -> pd.DataFrame:
    """Cores in which carbon falls with the mass of soil above, so that compaction does not change the stock."""
    edges, packed = np.arange(0, 31, thickness), density * random.lognormal(0, 0.06, (len(level), 1))
    carbon = level[:, None] * -np.diff(np.exp(-edges * packed / 40)) * 40 / (thickness * packed)
    site, layer = np.indices(carbon.shape).reshape(2, -1)
    rows = {"id": site, "x": GRID.left + 100 * site, "y": GRID.top, "top": edges[layer], "bottom": edges[layer + 1]}
    measured = (carbon * random.normal(1, 0.05, carbon.shape)).ravel()
    return pd.DataFrame(rows | {"organic_carbon": measured, "bulk_density": packed[site, 0]})


def _finer_than(size_um: float, fields: Floats) -> Floats:
    """The percentage of a soil of two lognormal populations, a fine one and a sand, whose share and sizes vary."""
    fine_share, fine_um, sand_um = (
        expit(0.3 + 0.8 * fields[0]),
        8 * np.exp(0.4 * fields[1]),
        150 * np.exp(0.4 * fields[2]),
    )
    fine, sand = ndtr(np.log(size_um / fine_um) / 1.8), ndtr(np.log(size_um / sand_um) / 0.7)
    return 100 * (fine_share * fine + (1 - fine_share) * sand)


def _converted_silt(world: World, effort: float) -> Iterator[Trial]:
    for limit_um in (63, 20):
        cells = []
        for repeat in repeats(100, effort):
            rows, in_cells, at_points = _fields(np.random.default_rng([limit_um, repeat]), 90)
            survey, clay = f"silt{limit_um}_{repeat}", _finer_than(2, at_points)
            rows = rows.assign(id=rows.index)
            world.points(survey, rows.assign(clay=clay.round(1)))
            silt = (_finer_than(limit_um, at_points) - clay).round(1)
            world.points(survey, rows.assign(silt=silt, lab_method=f"2-{limit_um} µm"))
            world.run(name="texture", method="texture", surveys=[survey], **MAP)
            truth = _finer_than(50, in_cells) - _finer_than(2, in_cells)
            cells.append([truth, *(world.cells(f"texture/silt{layer}") for layer in ("", "_p05", "_p95"))])
        yield Trial.of(
            "texture", f"90 points with silt of 2 to {limit_um} µm: the USDA's silt in the cells", 0.9, cells
        )


def _changes(world: World, effort: float) -> Iterator[Trial]:
    cases = {
        "30 pairs, compacted by 10%, in layers of 10 cm": (True, 10),
        "Twice 30 other sites, compacted by 10%, in layers of 10 cm": (False, 10),
    }
    for number, (title, (is_paired, thickness)) in enumerate(cases.items()):
        repetitions = []
        for repeat in repeats(200, effort):
            random, name = np.random.default_rng([3, number, repeat]), f"r{number}_{repeat}"
            first, second = random.gamma(25, 1, (2, 30))
            later = _cores(random, (first if is_paired else second) + random.normal(3, 2, 30), 1.32, thickness)
            world.points(name, _cores(random, first, 1.2, thickness))
            world.points(f"{name}b", later.assign(id=later.id + 100 * (not is_paired)))
            world.run(name="change", method="stock_change", survey=name, later_survey=f"{name}b", depth=[0, 30])
            row = world.soil.table("change/change").iloc[0]
            repetitions.append([3 * 4 * -np.expm1(-row.soil_mass / 4000), row.change, row.lower, row.upper])
        yield Trial.of("stock_change", title, 0.95, repetitions)


def trials(world: World, effort: float) -> Iterator[Trial]:
    load_land(world)
    load_quarters(world)
    for trials_of in (_changes, _calculated, _cokriging, _texture, _converted_silt, _disaggregated):
        yield from trials_of(world, effort)
