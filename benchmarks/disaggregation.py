"""Area-to-point kriging of simulated polygons, beside pyinterpolate; and the jack-knife at the size of Kerry et al."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

import bis
from benchmarks import harness
from benchmarks.harness import median_of, ready_job, run, show
from bis.formats.tables.table_writing import write_layer
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid

JOB = ready_job("disaggregation", 1)


def landscape(side: int, count: int) -> tuple[Grid, Floats, pd.DataFrame]:
    """Load a grid and a map of `count` polygons, each with the mean of a simulated field."""
    grid = Grid(200_000, 500_000, 20, 20, side, side, 28992)
    truth, seeds = 40 + 6 * harness.smooth_field(grid, 400, 0), harness.random_points(grid, count, 0)
    owner = KDTree(seeds).query(grid.centres(*np.nonzero(truth)))[1]
    shapes = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds), ordered=True))
    units = pd.DataFrame({"geometry": shapely.intersection(shapes, shapely.box(*grid.bounds))})
    units = units.assign(carbon=pd.Series(truth.ravel()).groupby(owner).mean()).dropna()
    write_layer(units, Path(f"units{side}.gpkg"), grid.srid, "units")
    harness.bis(f"load map units{side}.gpkg --name units --value organic_carbon=carbon")
    harness.load_raster("dem", grid, np.ones(truth.shape))
    return grid, truth, units


def peer(grid: Grid, units: pd.DataFrame) -> None:
    """Deconvolution and a prediction for each cell. pyinterpolate's form is Poisson kriging, here with equal counts."""
    import geopandas
    import pyinterpolate

    frame = geopandas.GeoDataFrame(units.assign(id=units.index), crs=grid.srid)
    blocks = pyinterpolate.Blocks(frame, value_column_name="carbon", index_column_name="id")
    centres = shapely.points(grid.centres(*np.nonzero(np.ones(grid.whole.shape))))
    cells = geopandas.GeoDataFrame({"count": 1000.0, "geometry": centres}, crs=grid.srid)
    support = pyinterpolate.PointSupport(blocks, cells, None, None, "count", "geometry", verbose=False)
    deconvolution = pyinterpolate.Deconvolution(verbose=False)
    deconvolution.fit_transform(blocks, support, step_size=150, max_range=900)
    pyinterpolate.smooth_blocks(deconvolution.final_theoretical_model, support, 16, None, False, False, verbose=False)


def at_full_size() -> None:
    with harness.scratch_database():
        grid, truth, _ = landscape(1000, 5000)
        show("5,000 polygons on a million cells, with deconvolution", run(JOB))
        xy = harness.random_points(grid, 6862, 1)
        values = truth[grid.cell_of(xy)] + np.random.default_rng(0).normal(0, 2, len(xy))
        samples = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "top": 0, "bottom": 30, "organic_carbon": values})
        harness.load_points(samples, "--survey new")
        run(ready_job("disaggregation", 2))
        curves = ready_job("disaggregation", 4, jobs=["with_map"], repeats=100, sizes=list(range(100, 2001, 100)))
        show("100 subsets at each of 20 sizes, from 6,862 points", run(curves))


def beside_the_peer() -> None:
    with harness.scratch_database() as url, bis.connect(url) as connection:
        grid, _, units = landscape(70, 49)
        ours = median_of(1, lambda: connection.run(JOB | {"neighbours": 16}))
        theirs = median_of(1, lambda: peer(grid, units))
        show("49 polygons on 4,900 cells", f"{ours:.2f} s: {theirs / ours:.0f} times pyinterpolate's speed")


if __name__ == "__main__":
    at_full_size()
    beside_the_peer()
