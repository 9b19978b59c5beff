"""A simulated map of the Netherlands' area at 25 m, 54 million cells, beside one of a ninth of that."""

import pandas as pd

from benchmarks import harness
from bis.stats.geometry.grid import Grid

JOB = {"name": "clay", "method": "kriging", "property": "clay", "grid": "height", "covariates": ["height"]}

if __name__ == "__main__":
    for side in (2450, 7350):
        with harness.scratch_database():
            grid = Grid(50_000, 560_000, 25, 25, side, side, 28992)
            height, xy = harness.smooth_field(grid, 3000, 0), harness.random_points(grid, side**2 // 1000, 0)
            clay = (40 + 4 * height + 4 * harness.smooth_field(grid, 1500, 1))[grid.cell_of(xy)]
            harness.load_points(pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "clay": clay}), "--survey s")
            harness.show(f"Loading {side**2:,} cells", harness.load_raster("height", grid, height))
            variogram = {"nugget": 1, "partial_sill": 15, "range": 1500}
            harness.show(f"Kriging them from {len(xy):,} points", harness.run(JOB | {"variogram": variogram}))
            harness.show("Exporting one raster", harness.bis("export clay/mean clay.tif"))
            harness.show("The database's size", harness.database_size())
