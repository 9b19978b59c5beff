"""Conditional simulation and cokriging beside gstat. Give `realisations` or `cokriging` to run one part."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

import bis
from benchmarks import harness
from benchmarks.calibration.world import gaussian_field
from benchmarks.harness import in_r, show
from bis.methods.pipeline.realisations import realised
from bis.methods.pipeline.refitting import fitted_again
from bis.stats.arrays import Floats, single_threaded
from bis.stats.geometry.grid import Grid
from bis.store.jobs.inputs import Inputs
from bis.store.revisions import latest_revision

MEUSE = Path(__file__).resolve().parents[2] / "shared" / "data" / "meuse"
GRID = Grid(200_000, 500_000, 25, 25, 400, 250, 28992)
LAGS = np.array([1, 2, 4, 8, 16, 32])
SEQUENTIAL = """suppressMessages(library(gstat)); p <- read.csv("points.csv"); g <- read.csv("cells.csv"); set.seed(1)
took <- system.time(s <- krige(z ~ 1, ~x + y, p, g, vgm(0.9, "Exp", 500, 0.1), nmax = 32, nsim = 100, debug.level = 0))
writeBin(as.vector(as.matrix(s[, -(1:2)])), "gstat.bin", size = 4); cat(took[["elapsed"]])"""


def off_the_variogram(cells: Floats) -> str:
    """How far the mean variogram along the rows of realisations (r, rows, columns) lies from the model."""
    semivariances = np.array([np.mean((cells[..., lag:] - cells[..., :-lag]) ** 2, dtype=float) / 2 for lag in LAGS])
    gaps = semivariances / (1 - 0.9 * np.exp(-LAGS * GRID.cell_width / 500)) - 1
    return f"{np.sqrt(np.mean(gaps**2)):.2%}"


def realisations() -> None:
    """100 realisations of 100,000 cells from 2,000 simulated points."""
    xy = harness.random_points(GRID, 2000, 0)
    rows = pd.DataFrame(
        {"x": xy[:, 0], "y": xy[:, 1], "z": gaussian_field(np.random.default_rng(0), xy, 0.1, 0.9, 500)}
    )
    job = {"name": "m", "method": "kriging", "property": "z", "grid": "land", "neighbours": 32, "evaluate": False}
    job |= {"variogram": {"nugget": 0.1, "partial_sill": 0.9, "range": 500}, "seed": 1}
    with harness.scratch_database() as url, bis.connect(url) as soil:
        soil.add_property("z", "1")
        harness.load_points(rows, "--survey s")
        harness.load_raster("land", GRID, np.ones(GRID.whole.shape))
        centres = GRID.centres(*np.indices(GRID.whole.shape).reshape(2, -1))
        pd.DataFrame(centres, columns=["x", "y"]).to_csv("cells.csv", index=False)
        (peer,) = in_r(SEQUENTIAL)
        show("gstat's sequential simulation with 32 neighbours, alone", f"{peer:.1f} s")
        soil.run(job | {"realisations": 100})
        inputs = Inputs(soil._database, latest_revision(soil._database), "")

        def draw() -> int:
            return sum(cells.size for *_, cells in realised(fitted_again(inputs, "m/realisations"), range(100)))

        with single_threaded():
            seconds = harness.median_of(3, draw)
        show("Reading the points and drawing", f"{seconds:.2f} s: {peer / seconds:.0f} times faster")
        cost = harness.bis("export m/realisations all.tif")
        show("The whole `bis export`", f"{cost}: {peer / cost.seconds:.1f} times faster")
        with rasterio.open("all.tif") as file:
            ours, theirs = file.read(), np.fromfile("gstat.bin", np.float32).reshape(100, *GRID.whole.shape)
        show(
            "RMS distance of the variogram from its model",
            f"{off_the_variogram(ours)}; gstat {off_the_variogram(theirs)}",
        )
        soil.run(job | {"realisations": 1000})
        show("Exporting ten times as many", harness.bis("export m/realisations all.tif"))


def cokriging() -> None:
    """Zinc at a third of Meuse's points, with organic matter at all. gstat takes the model that bis has fitted."""
    rows = pd.read_csv(MEUSE / "points.csv").assign(z=lambda rows: np.log(rows.zinc))
    rows = rows.assign(true=rows.z, z=rows.z.where(rows.index % 3 == 0), w=np.log(rows.om))
    with harness.scratch_database() as url, bis.connect(url) as soil:
        for name in "zw":
            soil.add_property(name, "1")
        harness.load_points(rows[["x", "y", "z", "w"]].dropna(subset=["z", "w"], how="all"), "--survey s")
        soil.load_raster(MEUSE / "root_distance.tif", name="land")
        job = {"name": "m", "method": "kriging", "property": "z", "grid": "land", "evaluate": False}
        for keys in ({}, {"secondary": ["w"]}):
            soil.run(job | {"variogram": {"model": "exponential"}} | keys)
            mean = soil.raster("m/prediction")
            errors = (mean.cells[mean.grid.cell_of(rows[["x", "y"]].to_numpy())] - rows.true)[rows.z.isna()]
            show(
                f"RMSE of log(zinc) at the other points, {'co' * bool(keys)}kriged", f"{np.mean(errors**2) ** 0.5:.3f}"
            )
        model = soil.sql("select model from report.run where version = 2").model[0]["coregionalisation"]
        cells = np.nonzero(~np.isnan(mean.cells))
        pd.DataFrame(mean.grid.centres(*cells), columns=["x", "y"]).to_csv("cells.csv", index=False)
        nugget, sill = np.array(model["sills"])
        of_z, of_w, cross = (
            f'vgm({sill[at]}, "Exp", {model["structures"][1]["range"]}, {nugget[at]})'
            for at in ((0, 0), (1, 1), (0, 1))
        )
        theirs = in_r(
            'suppressMessages(library(gstat)); p <- read.csv("points.csv")\n'
            f'g <- gstat(NULL, "z", z ~ 1, ~x + y, p[!is.na(p$z), ], model = {of_z})\n'
            f'g <- gstat(g, "w", w ~ 1, ~x + y, p[!is.na(p$w), ], model = {of_w})\n'
            f'g <- gstat(g, c("z", "w"), model = {cross})\n'
            'k <- predict(g, read.csv("cells.csv"), debug.level = 0); cat(format(c(k$z.pred, k$z.var), digits = 12))'
        )
        ratios = np.array([mean.cells[cells], soil.raster("m/variance").cells[cells]]) / np.reshape(theirs, (2, -1))
        show("Largest relative difference from gstat's predictions", f"{np.abs(ratios[0] - 1).max():.1e}")
        show("Variance over gstat's, which takes the model as known", f"{ratios[1].min():.5f} to {ratios[1].max():.5f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("realisations", "cokriging"):
        {"realisations": realisations, "cokriging": cokriging}[part]()
