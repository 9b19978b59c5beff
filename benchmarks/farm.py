"""Directed sampling and local adaptation, with 500 points on a million simulated cells."""

import pandas as pd

from benchmarks.harness import load_points, load_raster, random_points, run, scratch_database, show, smooth_field
from bis.stats.geometry.grid import Grid

if __name__ == "__main__":
    with scratch_database():
        grid = Grid(200_000, 500_000, 2, 2, 1000, 1000, 28992)
        regional, xy = 40 + 5 * smooth_field(grid, 200, 0), random_points(grid, 500, 0)
        load_raster("regional", grid, regional)
        local = (regional + 3 * smooth_field(grid, 100, 1))[grid.cell_of(xy)]
        load_points(pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "clay": local}), "--survey farm")
        plan = {"name": "plan", "method": "sample", "algorithm": "directed", "guide": "regional", "count": 500}
        show("500 directed points", run(plan))
        show("Adaptation", run({"name": "local", "method": "local_adaptation", "map": "regional", "property": "clay"}))
