"""The ensemble beside a quantile forest. Give `dales`, `gaps`, `ranger`, `field` or `national` to run one part."""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from sklearn.ensemble import RandomForestRegressor

import bis
from benchmarks import harness
from benchmarks.calibration.world import World
from bis.methods.pipeline.depth_series import STANDARD
from bis.stats.arrays import Floats, chunks
from bis.stats.geometry.grid import Grid

DALES = Path(__file__).resolve().parents[2] / "shared" / "data" / "dales"


def quantile_forest(features: Floats, values: Floats, targets: Floats) -> Floats:
    """The 5th, 50th and 95th percentiles (3, m) by ranger's rule: one random value from each of 500 trees' leaves."""
    forest = RandomForestRegressor(500, min_samples_leaf=5, max_features=0.5, random_state=0, n_jobs=-1)
    leaves, random = forest.fit(features, values).apply(features), np.random.default_rng(0)
    kept = np.zeros((500, leaves.max() + 1))
    for tree, leaf_of_point in enumerate(leaves.T):
        order = random.permutation(len(values))
        kept[tree, leaf_of_point[order]] = values[order]
    drawn = (kept[range(500), forest.apply(targets[part])] for part in chunks(len(targets), 20_000))
    return np.hstack([np.quantile(of_cells, [0.05, 0.5, 0.95], axis=1) for of_cells in drawn])


def scores(limits: Floats, truth: Floats) -> str:
    low, middle, high = limits
    score = np.mean(high - low + 20 * (np.maximum(low - truth, 0) + np.maximum(truth - high, 0)))
    inside = np.mean((low <= truth) & (truth <= high))
    return f"interval score {score:.4g}, MAE of p50 {np.abs(middle - truth).mean():.3g}, {inside:.1%} inside"


def cells_at(soil: bis.Connection, names: list[str], xy: Floats) -> Floats:
    return np.array([(raster := soil.raster(name)).cells[raster.grid.cell_of(xy)] for name in names])


def dales() -> None:
    """A fifth of the 250 m squares of the real survey are held out."""
    rows = pd.read_csv(DALES / "peat_depth.csv").rename(columns={"lon": "x", "lat": "y"})
    unseen = ((rows.x // 250 * 7 + rows.y // 250 * 3) % 5 == 0).to_numpy()
    xy, depth = rows[["x", "y"]].to_numpy(), rows.PEAT_DEPTH.to_numpy(float)
    with harness.scratch_database(27700) as url, bis.connect(url) as soil:
        harness.load_points(rows[~unseen], "--survey dales --id source_row --value peat_thickness=PEAT_DEPTH")
        for name in ("elevation", "slope"):
            soil.load_raster(DALES / f"{name}.tif", name=name)
        harness.show("`bis map` of the Dales", harness.bis("map peat_thickness --name m --cell 50"))
        harness.show(
            "  in unseen squares", scores(cells_at(soil, ["m/p05", "m/p50", "m/p95"], xy[unseen]), depth[unseen])
        )
        features = np.column_stack([xy, *cells_at(soil, ["elevation", "slope"], xy)])
        quantiles = quantile_forest(features[~unseen], depth[~unseen], features[unseen])
        harness.show("  a quantile forest there", scores(quantiles, depth[unseen]))


def gaps() -> None:
    """A fifth of the 2 km squares are held out, which leaves wide gaps between dense points."""
    rows = pd.read_csv(DALES / "peat_depth.csv").rename(columns={"lon": "x", "lat": "y"})
    unseen = ((rows.x // 2000 * 7 + rows.y // 2000 * 3) % 5 == 0).to_numpy()
    xy, depth = rows[["x", "y"]].to_numpy()[unseen], rows.PEAT_DEPTH.to_numpy(float)[unseen]
    with harness.scratch_database(27700) as url, bis.connect(url) as soil:
        harness.load_points(rows[~unseen], "--survey dales --id source_row --value peat_thickness=PEAT_DEPTH")
        soil.load_raster(DALES / "elevation.tif", name="elevation")
        for method in ("ensemble", "kriging"):
            soil.run({"name": method, "method": method, "property": "peat_thickness", "grid": "elevation", "seed": 1})
            mean, *limits = cells_at(soil, [f"{method}/{layer}" for layer in ("mean", "p05", "p50", "p95")], xy)
            error = f"RMSE {np.sqrt(np.mean((mean - depth) ** 2)):.3g}"
            harness.show(f"{method} in gaps of 2 km", f"{scores(np.array(limits), depth)}, {error}")


def against_ranger() -> None:
    """All the Dales' points, and every cell of its rasters. Needs Debian's r-cran-ranger."""
    rows = pd.read_csv(DALES / "peat_depth.csv").rename(columns={"lon": "x", "lat": "y"})
    names = ["elevation", "slope"]
    job = {"method": "ensemble", "property": "peat_thickness", "grid": "elevation", "covariates": names, "seed": 1}
    with harness.scratch_database(27700) as url, bis.connect(url) as soil:
        harness.load_points(rows, "--survey dales --id source_row --value peat_thickness=PEAT_DEPTH")
        for name in names:
            soil.load_raster(DALES / f"{name}.tif", name=name)
        grid = soil.raster("elevation").grid
        cells = grid.centres(*np.indices(grid.whole.shape).reshape(2, -1))
        for file, xy, more in (("cells", cells, {}), ("points", rows[["x", "y"]].to_numpy(), {"z": rows.PEAT_DEPTH})):
            table = pd.DataFrame(np.column_stack([xy, *cells_at(soil, names, xy)]), columns=["x", "y", *names])
            table.assign(**more).to_csv(f"{file}.csv", index=False)
        Path("peer.R").write_text(
            """forest <- ranger::ranger(z ~ ., read.csv("points.csv"), num.trees = 500, quantreg = TRUE)
            quantiles <- predict(forest, read.csv("cells.csv"), type = "quantiles", quantiles = c(0.05, 0.5, 0.95))"""
        )
        peer = harness.middle(harness.shell("Rscript peer.R") for _ in range(3))
        harness.show(f"ranger's quantile forest on {len(cells):,} cells", peer)
        like_ranger = {"evaluate": False, "transform": "none"}
        for number, (title, keys) in enumerate((("as it comes", {}), ("on one scale, without metrics", like_ranger))):
            ours = harness.middle(harness.run(job | keys | {"name": f"m{number}_{turn}"}) for turn in range(3))
            harness.show(f"The ensemble {title}", f"{ours}: {ours.seconds / peer.seconds:.2f} times as long")


def simulated(title: str, side: int, cell: float, count: int, with_peer: bool) -> None:
    grid, names = Grid(50_000, 560_000, cell, cell, side, side, 28992), ["height", "wetness", "gamma"]
    reach, random = side * cell / count**0.5, np.random.default_rng(0)
    height, wetness, gamma, rest = (
        harness.smooth_field(grid, reach * multiple, n) for n, multiple in enumerate((8, 2, 4, 3))
    )
    xy = harness.random_points(grid, count + 2000, 0)
    clay = (0.25 * height + 0.2 * np.tanh(2 * wetness) * (gamma > 0) + 0.2 * rest)[grid.cell_of(xy)]
    clay = np.minimum(15 * np.exp(clay + random.normal(0, 0.1, len(xy))), 100).round(1)
    with harness.scratch_database() as url, bis.connect(url) as soil:
        harness.load_points(pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "clay": clay})[:count], "--survey s")
        for name, cells in zip(names, (height, wetness, gamma), strict=True):
            harness.load_raster(name, grid, cells)
        World(soil).polygons("land", [shapely.box(*grid.bounds)], {"id": ["all"]})
        within = "--within land" if with_peer else ""  # the surroundings of few points leave gaps
        cost = harness.bis(f"map clay --name m --cell {cell} {within}")
        harness.show(f"`bis map` of {title}: {count:,} points, {side**2:,} cells", cost)
        harness.show("  at new points", scores(cells_at(soil, ["m/p05", "m/p50", "m/p95"], xy[count:]), clay[count:]))
        if with_peer:
            everywhere = np.vstack([xy, grid.centres(*np.indices((side, side)).reshape(2, -1))])
            features, start = np.column_stack([everywhere, *cells_at(soil, names, everywhere)]), time.perf_counter()
            quantiles = quantile_forest(features[:count], clay[:count], features[count:])[:, :2000]
            ratio = cost.seconds / (time.perf_counter() - start)
            harness.show("  a quantile forest there", scores(quantiles, clay[count:]))
            harness.show("  time over that of the forest, which is neither cross-validated nor stored", f"{ratio:.1f}")


def profiles(side: int = 1000, count: int = 4000) -> None:
    """The six standard depths of simulated profiles, whose layers share most of their field."""
    grid, names = Grid(50_000, 560_000, 25, 25, side, side, 28992), ["height", "wetness", "gamma"]
    height, wetness, gamma, shallow, deep = (
        harness.smooth_field(grid, reach_m, n) for n, reach_m in enumerate((3000, 800, 1500, 1200, 1200))
    )
    xy, random, layers = harness.random_points(grid, count, 0), np.random.default_rng(0), []
    for number, (top, bottom) in enumerate(STANDARD):
        field = 0.25 * height + 0.2 * np.tanh(2 * wetness) * (gamma > 0) + 0.2 * shallow + 0.04 * number * deep
        carbon = 30 * np.exp(field[grid.cell_of(xy)] - number / 2 + random.normal(0, 0.15, count))
        columns = {"id": range(count), "x": xy[:, 0], "y": xy[:, 1], "top": top, "bottom": bottom}
        layers.append(pd.DataFrame(columns | {"organic_carbon": carbon.round(2)}))
    with harness.scratch_database():
        harness.load_points(pd.concat(layers), "--survey s", "profiles")
        for name, cells in zip(names, (height, wetness, gamma), strict=True):
            harness.load_raster(name, grid, cells)
        job = {"method": "ensemble", "property": "organic_carbon", "grid": "height", "covariates": names, "seed": 1}
        cost = harness.run(job | {"name": "m", "depths": "standard"})
        harness.show(f"Six depths of {count:,} profiles on {side**2:,} cells", cost)


PARTS = {
    "profiles": profiles,
    "dales": dales,
    "gaps": gaps,
    "ranger": against_ranger,
    "field": lambda: simulated("a simulated field", 317, 2, 200, with_peer=True),
    "national": lambda: simulated("a simulated country", 2237, 80, 75_000, with_peer=False),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
