"""A simulated map of the Netherlands' area at 25 m, 54 million cells: making it, and regenerating it with its model.

Give a number, such as 2450, to map a square of so many cells a side.
"""

import sys

import pandas as pd

from benchmarks import harness
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid

JOB: dict[str, object] = {
    "name": "clay",
    "method": "kriging",
    "property": "clay",
    "grid": "height",
    "covariates": ["height"],
}
JOB |= {"variogram": {"nugget": 1, "partial_sill": 15, "range": 1500}, "hold_model": True}


def measure(side: int) -> None:
    grid = Grid(50_000, 560_000, 25, 25, side, side, 28992)
    height = harness.smooth_field(grid, 3000, 0)
    clay = 40 + 4 * height + 4 * harness.smooth_field(grid, 1500, 1)

    def load(xy: Floats, survey: str) -> None:
        rows = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "clay": clay[grid.cell_of(xy)]})
        harness.load_points(rows, f"--survey {survey}")

    load(harness.random_points(grid, side**2 // 1000, 0), "old")
    harness.show(f"Loading {side**2:,} cells", harness.load_raster("height", grid, height))
    before = harness.database_size()
    whole, size = harness.run(JOB), harness.database_size() - before
    harness.show(f"Kriging them from {side**2 // 1000:,} points", f"{whole}; the version takes {size:,.0f} MB")
    harness.show("Exporting one raster", harness.bis("export clay/mean clay.tif"))
    harness.show("Publishing the mean and its limits", harness.bis("publish site clay/mean clay/p05 clay/p95"))
    count = harness.bis("sql 'select count(*) from layer.clay_mean where ST_Width(rast) > 0'")
    harness.show("Reading all its tiles through its view, as a GIS does", count)
    costs = []
    for turn in range(3):
        left, top = harness.random_points(grid, 1, turn + 1)[0]
        district = Grid(min(left, grid.bounds[2] - 5000), max(top, grid.bounds[1] + 5000), 25, 25, 200, 200, 28992)
        load(harness.random_points(district, 10, turn), f"new{turn}")
        costs.append(harness.bis("regenerate"))
    again, added = harness.middle(costs), (harness.database_size() - before - size) / 3
    harness.show(
        "Regenerating after ten new points in 25 km²",
        f"{again}: {again.seconds / whole.seconds:.1%} of the time; {added:.0f} MB: {added / size:.1%} of the space",
    )
    harness.show(
        "`bis reproduce` computes every tile with that model, and finds the same", harness.bis("reproduce clay")
    )


if __name__ == "__main__":
    with harness.scratch_database():
        measure(int(sys.argv[1]) if len(sys.argv) > 1 else 7350)
