"""Kriging at the size of Kempen et al. 2015, beside gstat, PyKrige and nlme. Needs Debian's r-cran-gstat and
r-cran-nlme.
"""

import time

import numpy as np
import pandas as pd
from pykrige.ok import OrdinaryKriging
from scipy.linalg import cho_factor, cho_solve

from benchmarks.harness import (
    bis,
    in_r,
    load_points,
    load_raster,
    median_of,
    middle,
    random_points,
    run,
    scratch_database,
    show,
    smooth_field,
)
from bis.stats.arrays import Floats, chunks, parallel_map, single_threaded
from bis.stats.geometry.grid import Grid, Window
from bis.stats.geostatistics.fitting import OpenVariogram, fit_reml
from bis.stats.geostatistics.kriging import Kriging
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Structure, Variogram

GRID = Grid(100_000, 500_000, 50, 50, 866, 866, 28992)
MODEL = Variogram(0.16, (Structure("exponential", 0.25, 1500),))
SUBSET = Window(400, 400, 100, 100)  # the cells that gstat is timed on
JOB = """name = "{name}"
method = "kriging"
property = "z"
grid = "{grid}"
covariates = ["a", "b", "c"]
neighbours = 64
variogram = {{nugget = 0.16, partial_sill = 0.25, range = 1500}}
"""
R = (
    'suppressMessages({library(gstat); library(nlme)}); p <- read.csv("points.csv"); m <- vgm(0.25, "Exp", 1500, '
    "0.16)\n"
)


def residual_field(xy: Floats) -> Floats:
    """A field with the model's covariance, as a sum of waves."""
    random = np.random.default_rng(0)
    waves = random.normal(size=(2, 2000)) / np.abs(random.normal(size=2000)) / 1500
    phases = random.uniform(0, 2 * np.pi, 2000)
    field = np.concatenate([np.cos(xy[part] @ waves + phases).sum(axis=1) for part in chunks(len(xy), 2000)])
    return np.asarray(field * np.sqrt(2 * 0.25 / 2000) + random.normal(0, 0.4, len(xy)))


def all_points_answer(points: Points, xy: Floats, design: Floats) -> Floats:
    """By conjugate gradients, as the covariance matrix of 20,000 points is slow to factorise."""
    from scipy.sparse.linalg import LinearOperator, cg

    from bis.stats.geostatistics.likelihood import compact_groups

    parts = list(chunks(len(points), 500))
    matrix = np.empty((len(points), len(points)))
    for part, rows in zip(
        parts, parallel_map(lambda part: MODEL.between(points.xy[part], points.xy), parts), strict=True
    ):
        matrix[part] = rows
    matrix.flat[:: len(points) + 1] += MODEL.nugget
    blocks = [
        (members, cho_factor(matrix[np.ix_(members, members)]))
        for members in compact_groups(points.xy, np.arange(len(points)), 1250)
    ]

    def precondition(vector: Floats) -> Floats:
        solved = np.empty(len(vector))
        for members, factor in blocks:
            solved[members] = cho_solve(factor, vector[members], check_finite=False)
        return solved

    guess = LinearOperator(matrix.shape, precondition)
    solved = np.column_stack(
        [cg(matrix, column, rtol=1e-6, M=guess)[0] for column in (*points.design.T, points.values)]
    )
    trend = np.linalg.solve(points.design.T @ solved[:, :-1], points.design.T @ solved[:, -1])
    weights = solved[:, -1] - solved[:, :-1] @ trend
    return np.asarray(
        design @ trend + np.concatenate([MODEL.between(xy[part], points.xy) @ weights for part in chunks(len(xy), 500)])
    )


def kempen_size() -> Points:
    covariates = {
        name: smooth_field(GRID, metres, seed)
        for seed, (name, metres) in enumerate((("a", 3000), ("b", 800), ("c", 200)))
    }
    xy = random_points(GRID, 20_000, 0)

    def design_at(places: Floats) -> Floats:
        return np.column_stack([np.ones(len(places)), *(cells[GRID.cell_of(places)] for cells in covariates.values())])

    points = Points.of(xy, design_at(xy) @ [3, 0.4, -0.3, 0.2] + residual_field(xy), 0, design_at(xy))
    for name, cells in covariates.items():
        load_raster(name, GRID, cells)
    bis("property add z --unit 1")
    load_points(
        pd.DataFrame(np.column_stack([xy, points.values, points.design[:, 1:]]), columns=list("xyzabc")),
        "--survey s --value z=z",
    )
    subset = GRID.centres(*np.mgrid[SUBSET.slices].reshape(2, -1))
    pd.DataFrame(np.column_stack([subset, design_at(subset)[:, 1:]]), columns=list("xyabc")).to_csv(
        "cells.csv", index=False
    )
    script = (
        R + 'g <- read.csv("cells.csv"); k <- function() krige(z ~ a + b + c, ~x + y, p, g, m, nmax = 64, '
        'debug.level = 0); cat(median(replicate(3, system.time(k())[["elapsed"]])), k()$var1.pred)'
    )
    threaded = in_r(script)[0]  # the peer gets the quicker of two settings
    single, *theirs = in_r(script, "OPENBLAS_NUM_THREADS=1")
    wall = min(threaded, single)
    count = GRID.width * GRID.height
    whole = middle(run(JOB.format(name=f"z{turn}", grid="a")) for turn in range(3))
    plain = middle(run(JOB.format(name=f"y{turn}", grid="a") + "evaluate = false") for turn in range(3))
    show(
        f"gstat, timed on {len(subset):,} cells and scaled to {count:,}",
        f"{wall / len(subset) * count:.0f} s, {wall / len(subset) * 1e6:.0f} µs a cell",
    )
    for title, cost in (("The whole `bis run`", whole), ("The same with evaluate = false", plain)):
        show(title, f"{cost}: {wall / len(subset) * count / cost.seconds:.0f} times faster")

    kriging, lattice = Kriging(points, MODEL, 64), Lattice(GRID.left, GRID.top, 50, 50)
    tiles = [GRID.centres(*np.mgrid[window.slices].reshape(2, -1)) for window in GRID.tiles()]
    designs = [design_at(tile) for tile in tiles]
    threads = single_threaded()
    kernel = median_of(
        3,
        lambda: [kriging.predict(tile, design, lattice) for tile, design in zip(tiles, designs, strict=True)],
        time.process_time,
    )
    threads.restore_original_limits()
    show(
        "The kernel, in CPU time a cell",
        f"{kernel / count * 1e6:.2f} µs: {wall / len(subset) / (kernel / count):.0f} times faster",
    )
    exact = all_points_answer(points, subset, design_at(subset))
    errors = [
        np.sqrt(np.mean((means - exact) ** 2))
        for means in (kriging.predict(subset, design_at(subset), lattice).mean, np.array(theirs))
    ]
    show("Root mean square error against the all-points answer", f"bis {errors[0]:.4f}, gstat {errors[1]:.4f}")

    fine = Grid(GRID.left, GRID.top, 43_300 / 2739, 43_300 / 2739, 2739, 2739, 28992)
    load_raster("fine", fine, np.ones(fine.whole.shape))
    larger = run(JOB.format(name="larger", grid="fine"))
    show(
        "Ten times the cells, with the covariates resampled",
        f"{larger}: {larger.seconds / whole.seconds:.1f} times the time",
    )
    return points


def small_sets(points: Points) -> None:
    west = np.argsort(np.hypot(*(points.xy - [GRID.left, GRID.top]).T))
    some, targets = points.take(west[:2000]), GRID.centres(*np.mgrid[:200, :200].reshape(2, -1))
    ordinary = Points.of(some.xy, some.values)
    parts = list(chunks(len(targets), 4000))

    def ours() -> Floats:
        kriging = Kriging(ordinary, MODEL, "all")
        return np.concatenate(
            [prediction.mean for prediction in parallel_map(lambda part: kriging.predict(targets[part]), parts)]
        )

    def theirs() -> Floats:  # PyKrige's range is three times gstat's
        peer = OrdinaryKriging(*some.xy.T, some.values, "exponential", {"psill": 0.25, "range": 4500, "nugget": 0.16})
        return np.asarray(peer.execute("points", *targets.T, backend="vectorized")[0])

    answers = []
    with single_threaded():
        our_seconds = median_of(3, lambda: answers.append(ours()))
    peer = median_of(3, lambda: answers.append(theirs()))
    show(
        "All 2,000 points on 40,000 cells, against PyKrige",
        f"{our_seconds:.2f} s: {peer / our_seconds:.1f} times faster; "
        f"largest difference {np.abs(answers[0] - answers[-1]).max():.0e}",
    )

    single_threaded()
    pd.DataFrame(np.column_stack([some.xy, some.values, some.design[:, 1:]]), columns=list("xyzabc")).to_csv(
        "points.csv", index=False
    )
    our_seconds = median_of(5, lambda: Kriging(some.take(np.arange(400)), MODEL, "all").leave_one_out())
    peer = in_r(
        R + "cat(system.time(krige.cv(z ~ a + b + c, ~x + y, p[1:400, ], m, verbose = FALSE, debug.level = 0))[3])"
    )[0]
    show(
        "Leave-one-out of 400 points, against krige.cv",
        f"{our_seconds * 1000:.0f} ms: {peer / our_seconds:,.0f} times faster",
    )
    fits = []
    our_seconds = median_of(3, lambda: fits.append(fit_reml(some.take(np.arange(600)), OpenVariogram())))
    peer, reach = in_r(
        R + "cat(system.time(f <- gls(z ~ a + b + c, p[1:600, ], corExp(c(1000, 0.3), ~x + y, nugget = TRUE), "
        'method = "REML"))[3], coef(f$modelStruct$corStruct, FALSE)[1])'
    )
    show(
        "REML on 600 points, against nlme",
        f"{our_seconds:.2f} s: {peer / our_seconds:.1f} times faster; "
        f"range {fits[0].variogram.range:.1f} and {reach:.1f}",
    )


if __name__ == "__main__":
    with scratch_database():
        with single_threaded():
            simulated = kempen_size()
        small_sets(simulated)
