"""The total of `bis map carbon_stock` on simulated archives, which lack most densities and stop short."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import shapely

from benchmarks.calibration.world import Trial, World, all_centres, gaussian_field, repeats, square_grid

GRID = square_grid(20, 100)
LAYERS = np.array([0, 10, 20, 30])
CASES = {
    "random": "Density at a quarter of the sites",
    "poor": "Density mostly on poor soils; rock, gaps and stops",
    "untold": "The same, and rock is not recorded",
}


def archive(seed: int, case: str, count: int = 200) -> tuple[pd.DataFrame, float]:
    """The horizons of some profiles, and the true total in tonnes."""
    random = np.random.default_rng([seed, list(CASES).index(case)])
    left, bottom, right, top = GRID.bounds
    xy = np.vstack([random.uniform([left, bottom], [right, top], (count, 2)), all_centres(GRID)])
    fall = np.exp(-0.3 * np.arange(3) + random.normal(0, 0.15, (len(xy), 3)))
    carbon = 30 * np.exp(gaussian_field(random, xy, 0.04, 0.2, 400))[:, None] * fall
    scatter = gaussian_field(random, xy, 0.002, 0.001, 600)[:, None] + random.normal(0, 0.04, carbon.shape)
    density = (0.8 + 0.85 * np.exp(-random.uniform(0.01, 0.025) * carbon)) * np.exp(scatter)
    # Where rock is not recorded, any share of the short profiles may have met it.
    rocky = {"random": 0, "poor": 1 / 6, "untold": random.uniform(0, 0.3)}[case]
    stopped = {"random": 0, "poor": 1 / 6, "untold": 0.3 - rocky}[case]
    rank = pd.Series(gaussian_field(random, xy, 0.5, 0.5, 300)).rank(pct=True).to_numpy()
    soil_layers = np.where(rank < rocky, random.integers(1, 3, len(xy)), 3)
    stocks = np.sum(carbon * density * (np.arange(3) < soil_layers[:, None]), axis=1)

    stops = (soil_layers == 3) & (random.random(len(xy)) < stopped / (1 - rocky))
    described = np.where(stops, random.integers(1, 3, len(xy)), soil_layers)[:count]
    chance = np.full(count, 0.25) if case == "random" else np.where(carbon[:count, 0] < 25, 0.5, 0.05)
    has_density = random.random(count) < chance
    site, layer = np.nonzero(np.arange(3) < described[:, None])
    rows = pd.DataFrame({"id": site, "x": xy[site, 0], "y": xy[site, 1], "top": LAYERS[layer], "horizon": "A"})
    rows = rows.assign(bottom=rows.top + 10, organic_carbon=carbon[site, layer].round(1))
    rows["bulk_density"] = np.where(has_density[site], density[site, layer].round(2), np.nan)
    if case != "random":
        rows.loc[(layer == 0) & (site % 10 == 0), "top"] = 3
    if case == "poor":
        last = rows.drop_duplicates("id", keep="last")
        rock = last[soil_layers[:count] < 3][["id", "x", "y"]].assign(top=last.bottom, horizon="R")
        rows = pd.concat([rows, rock]).sort_values(["id", "top"])
    return rows, float(stocks[count:].sum() * GRID.cell_area / 1e4)


def trials(world: World, effort: float) -> Iterator[Trial]:
    world.polygons("country", [shapely.box(*GRID.bounds)], {"id": ["country"]})
    for case, title in CASES.items():
        totals = []
        for seed in repeats(100, effort):
            rows, truth = archive(seed, case)
            rows.to_csv("archive.csv", index=False)
            world.soil.load_profiles("archive.csv", survey=f"{case}{seed}")
            world.soil.map("carbon_stock", surveys=[f"{case}{seed}"], depth=[0, 30], within="country", cell=100)
            whole = world.soil.table("carbon_stock/overall").iloc[0]
            totals.append([truth, whole.total, whole.total_p05, whole.total_p95])
        yield Trial.of("bis map carbon_stock", title, 0.9, totals)
