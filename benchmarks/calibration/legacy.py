"""Pedotransfer functions, and maps from a legend."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import shapely

from benchmarks.calibration.archives import archive
from benchmarks.calibration.world import LEFT, TOP, Trial, World, all_centres, gaussian_field, repeats, square_grid
from bis.stats.arrays import Floats

GRID = square_grid(24)
LEGENDS = {
    "legend": "A legend with percentiles",
    "points": "A legend that is 20% off, and 80 points",
    "censored": "The same, 30% of the points above a limit",
}


def density_trial(world: World, seed: int) -> tuple[Floats, Floats]:
    """The densities of the richer soils are mostly hidden. Gives the estimates in 100 layers, and their mean."""
    rows, random = archive(seed, "random", 600)[0].dropna(), np.random.default_rng(seed)
    topsoil = rows.groupby("id").organic_carbon.transform("first")
    is_hidden = random.random(600)[rows.id] > np.where(topsoil < 25, 0.6, 0.1)
    world.points(f"density{seed}", rows.assign(bulk_density=rows.bulk_density.mask(is_hidden)).drop(columns="horizon"))
    world.run(name="density", method="pedotransfer", property="bulk_density", surveys=[f"density{seed}"])
    values = world.soil.table("density/values")
    values = values.assign(id=values.site.astype(int), top=values.top_cm).merge(rows, on=["id", "top"])
    sd = np.sqrt(values.variance + np.sum(values.filter(like="shared_") ** 2, axis=1))
    layers = np.array(
        [values.bulk_density, values.predicted, values.predicted - 1.645 * sd, values.predicted + 1.645 * sd]
    )
    own_variance = values.variance.sum() + 2 * values.core_variance.sum()  # a site has three layers
    se = np.hypot(values.calibration_sd.mean(), np.sqrt(own_variance) / len(values))
    mean = values.predicted.mean()
    return layers[:, :100], np.array([values.bulk_density.mean(), mean, mean - 1.645 * se, mean + 1.645 * se])


def legend_trial(world: World, seed: int, case: str) -> tuple[Floats, Floats]:
    """Six units in 36 polygons. Gives the cells, and the four quarters of the map."""
    random, survey = np.random.default_rng(seed), f"{case}{seed}"
    xy = np.vstack([all_centres(GRID), random.uniform([LEFT, TOP - 1200], [LEFT + 1200, TOP], (80, 2))])
    unit_of_polygon = random.permutation(np.arange(36) % 6)
    unit = unit_of_polygon[((TOP - xy[:, 1]) // 200 * 6 + (xy[:, 0] - LEFT) // 200).astype(int)]
    typical, error_sd, within_sd = random.uniform(15, 60, 6), 0.15 if case == "legend" else 0.2, 0.26
    means = typical * np.exp(random.normal(-(error_sd**2) / 2, error_sd, 6))
    truth = means[unit] * np.exp(within_sd * gaussian_field(random, xy, 0.3, 0.7, 60) - within_sd**2 / 2)
    sd = np.hypot(0.15, within_sd)
    percentiles = {
        f"om_p{level}": typical * np.exp(score * sd - sd**2 / 2) for level, score in ((10, -1.2816), (90, 1.2816))
    }
    pd.DataFrame({"code": [*"abcdef"], "om": typical} | percentiles).to_csv("legend.csv", index=False)
    squares = [
        shapely.box(LEFT + x, TOP - y - 200, LEFT + x + 200, TOP - y)
        for y in range(0, 1200, 200)
        for x in range(0, 1200, 200)
    ]
    codes = np.array([*"abcdef"])[unit_of_polygon]
    world.polygons("soils", squares, {"map_unit": codes}, legend="legend.csv", typical={"organic_matter": "om:g/kg"})
    job: dict[str, object] = {
        "name": "om",
        "method": "map_units",
        "map": "soils",
        "property": "organic_matter",
        "areas": "quarters",
    }
    if case != "legend":
        values = truth[576:].round(1)
        limit = np.quantile(values, 0.7) if case == "censored" else np.inf
        written = np.where(values > limit, f">{limit:.1f}", values.astype(str))
        world.points(survey, pd.DataFrame(xy[576:], columns=["x", "y"]).assign(organic_matter=written))
        job |= {"surveys": [survey], "evaluate": False}
    world.run(**job, grid="land")
    cells = np.array([truth[:576], *(world.cells(f"om/{layer}") for layer in ("mean", "p05", "p95"))])
    quarters = truth[:576].reshape(2, 12, 2, 12).mean(axis=(1, 3)).ravel()
    return cells, np.vstack([quarters, world.soil.table("om/areas")[["mean", "p05", "p95"]].to_numpy().T])


def trials(world: World, effort: float) -> Iterator[Trial]:
    layers, means = zip(*(density_trial(world, seed) for seed in repeats(100, effort)), strict=True)
    yield Trial.of("pedotransfer", "Density measured mostly on poor soils: layers", 0.9, layers)
    yield Trial.of("pedotransfer", "The same: the mean of all the estimates", 0.9, means)
    quarters = [shapely.box(LEFT + x, TOP - y - 600, LEFT + x + 600, TOP - y) for y in (0, 600) for x in (0, 600)]
    world.raster("land", GRID, np.ones(576))
    world.polygons("quarters", quarters, {"id": [*"abcd"]})
    for case, title in LEGENDS.items():
        cells, areas = zip(*(legend_trial(world, seed, case) for seed in repeats(100, effort)), strict=True)
        yield Trial.of("map_units", f"{title}: cells", 0.9, cells)
        yield Trial.of("map_units", f"{title}: areas", 0.9, areas)
